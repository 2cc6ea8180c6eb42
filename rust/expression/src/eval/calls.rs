//! Evaluates a run of `Call` nodes, with one call of each function and derivative in it.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::function::Call;
use crate::{Id, Program};

/// The values of a run of calls, and estimates of their errors.
pub(crate) struct CallValues {
    pub values: Vec<f64>,
    pub errors: Vec<f64>,
}

impl Program {
    /// Whether it calls a function that is not made of the elementary operations.
    pub fn has_calls(&self) -> bool {
        !self.call_runs.is_empty()
    }

    /// Whether one of those may be a user's code.
    pub fn has_callables(&self) -> bool {
        self.has_calls() && self.functions.iter().any(|function| !function.is_native())
    }

    /// The run of calls that begins at this slot.
    pub(crate) fn calls_from(&self, slot: usize) -> Option<Range<usize>> {
        let found = self.call_runs.binary_search_by_key(&slot, |run| run.start);
        found.ok().map(|at| self.call_runs[at].clone())
    }

    #[cold]
    pub(crate) fn evaluate_calls(&self, run: Range<usize>, value_of: impl Fn(Id) -> f64) -> CallValues {
        let mut call = Call::default();
        // For each function and derivative: the positions in the run, and the arguments call after call.
        let mut groups = BTreeMap::<(usize, Vec<usize>), (Vec<usize>, Vec<f64>)>::new();
        for (at, slot) in run.clone().enumerate() {
            call.read(self, slot as Id);
            let (positions, arguments) = groups.entry((call.function, call.orders.clone())).or_default();
            positions.push(at);
            arguments.extend(call.arguments.iter().map(|&id| value_of(id)));
        }
        let mut found = CallValues { values: vec![f64::NAN; run.len()], errors: vec![0.0; run.len()] };
        for ((function, orders), (positions, by_call)) in groups {
            let Some(function) = self.functions.get(function) else { continue };
            let by_argument = (0..orders.len()).flat_map(|k| by_call.iter().skip(k).step_by(orders.len()));
            let mut values = vec![f64::NAN; positions.len()];
            let mut errors = vec![0.0; positions.len()];
            function.evaluate(&orders, &by_argument.copied().collect::<Vec<_>>(), &mut values, &mut errors);
            for (k, at) in positions.into_iter().enumerate() {
                found.values[at] = values[k];
                found.errors[at] = errors[k];
            }
        }
        found
    }

    /// Adds to each output a first-order bound on the error that derivatives by differences leave in it.
    pub fn add_difference_errors(&self, values: &[f64], out: &mut [f64]) {
        if !self.has_callables() {
            return;
        }
        let mut errors = vec![0.0; self.node_count()];
        for run in &self.call_runs {
            errors[run.clone()]
                .copy_from_slice(&self.evaluate_calls(run.clone(), |id| values[id as usize]).errors);
        }
        for slot in self.constants_end()..self.node_count() {
            let mut inherited = 0.0;
            self.for_partials(slot, values, |operand, partial| {
                // An undefined term that a zero has switched off has no error.
                inherited += (partial * errors[operand]).abs().max(0.0);
            });
            errors[slot] += inherited;
        }
        for (out, &slot) in out.iter_mut().zip(&self.outputs) {
            *out += errors[slot as usize];
        }
    }
}

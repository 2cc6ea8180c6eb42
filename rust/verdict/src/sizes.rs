//! The sizes of a nonlinear operator's terms: read from a model's tape, and probed for any other function.
//!
//! ```text
//! sᵢ = |Fᵢ(x)| + (|J| |x|)ᵢ          as for matrix data, with each occurrence of a variable counted by itself
//! vᵢ ← max(0, vᵢ − rᵢ)               rᵢ is the tape's bound on the rounding error of Fᵢ
//! ```
//!
//! Occurrences can cancel: p / (1 + p) − 1 has terms of size one, but hardly responds to a large p. So |J| |x| counts as
//! at most 64 times the derivative along one pseudo-random direction of the size of x.

use equipoise_linalg::TermSizes;
use equipoise_linalg::vector::{larger, max_abs, smaller, uniform_hash};
use equipoise_problem::bifunction::{Section, Structure};
use equipoise_problem::error::defined;
use equipoise_problem::precision::{LAST_DIGITS, ROUNDING};
use equipoise_problem::{Context, Options, Problem, Result};

use crate::fading::{UNDERFLOW, faded_force};
use crate::probes::{Probes, min_length};
use crate::verdict::Candidate;

const MAX_CANCELLATION: f64 = 64.0;
/// A force is flat if its size is at most this multiple of its rounding error.
const FLAT: f64 = 1e3;

#[derive(Default)]
pub(crate) struct OperatorSizes {
    pub probes: Probes,
    /// The terms of each force at the last point, with the variables on their bounds as constants. Empty if the
    /// operator was probed.
    pub terms: Vec<TermSizes>,
}

/// The conditions of the variables: v and s, of which the latter holds the terms outside the operator at first.
pub(crate) struct ForceConditions<'a> {
    pub violations: &'a mut [f64],
    pub sizes: &'a mut [f64],
}

impl OperatorSizes {
    /// Completes s, and lowers v by what rounding explains. Returns whether a function's precision is to blame for the
    /// rest. `Some(0.0)` as `tol` asks for rough sizes only.
    pub fn measure(
        &mut self,
        problem: &Problem,
        at: Candidate,
        mut forces: ForceConditions,
        tol: Option<f64>,
        cx: Context,
    ) -> Result<bool> {
        let step = tol.filter(|tol| *tol > 0.0).unwrap_or(Options::DEFAULT_TOL);
        let lacks_precision = !self.read_tape(problem, at, &mut forces, step, cx)?
            && self.probes.measure(problem, at, forces.violations, forces.sizes, tol, cx)?;
        if tol != Some(0.0) {
            forgive_poles(problem, at, forces.violations, cx)?;
        }
        Ok(lacks_precision)
    }

    /// A force that is zero only because it has faded, at the last point, whose sizes these are.
    pub fn faded_force(
        &self,
        problem: &Problem,
        x: &[f64],
        sizes: &[f64],
        cx: Context,
    ) -> Result<Option<usize>> {
        let noise = |i: usize| self.terms.get(i).map_or(0.0, |terms| terms.rounding);
        let is_flat = |i: usize| {
            sizes[i] < UNDERFLOW.max(FLAT * noise(i)) || (self.terms.is_empty() && self.probes.is_noise(i))
        };
        faded_force(problem, x, is_flat, noise, cx)
    }

    /// False if there is no tape to read.
    fn read_tape(
        &mut self,
        problem: &Problem,
        at: Candidate,
        forces: &mut ForceConditions,
        tol: f64,
        cx: Context,
    ) -> Result<bool> {
        let Some(tape) = problem.f.kernel.structure() else { return Ok(false) };
        let kink_weights = tape.kink_weights();
        let min_length = min_length(at.x);
        let of_variable = |j: usize| {
            let x = at.x[j];
            let is_on_bound = x == cx.lower[j] || x == cx.upper[j];
            // The bounds of the weights of a kink's pieces are not the user's data, and carry no error.
            let is_kink_bound = is_on_bound && kink_weights.contains(&j);
            // A variable that its force holds at zero has not underflowed. A root would magnify any length given to it.
            let is_held = at.force[j] != 0.0 && x == bound_ahead(at, j, cx);
            let least = if is_held { 0.0 } else { min_length };
            let length = if is_kink_bound { 0.0 } else { larger(x.abs(), least) };
            let random = uniform_hash(j + 1) - 0.5;
            let net = length * (random + 0.5f64.copysign(random));
            TermSizes {
                varying: length,
                net,
                constant: if is_on_bound { x.abs() } else { 0.0 },
                ..TermSizes::default()
            }
        };
        self.terms.resize(at.x.len(), TermSizes::default());
        if !tape.term_sizes(at.x, &of_variable, tol, &mut self.terms)? {
            self.terms.clear();
            return Ok(false);
        }
        let mut fails_only_without_constants = None;
        for (i, terms) in self.terms.iter().enumerate() {
            forces.sizes[i] += at.force[i].abs() + smaller(terms.varying, MAX_CANCELLATION * terms.net.abs());
            forces.violations[i] = larger(0.0, forces.violations[i] - terms.rounding);
            if forces.violations[i] > tol * forces.sizes[i] {
                *fails_only_without_constants.get_or_insert(true) &= terms.constant == 0.0;
            }
        }
        if fails_only_without_constants == Some(true) {
            self.forgive_vanishing_terms(tape, at, forces, tol, cx)?;
        }
        Ok(true)
    }

    /// The allowance of [`crate::groups`] for a force without a constant, all of whose terms may vanish. It is the
    /// effect of changing each variable by an amount that is lost in the rounding of the forces that have constants.
    fn forgive_vanishing_terms(
        &self,
        tape: &dyn Structure,
        at: Candidate,
        forces: &mut ForceConditions,
        tol: f64,
        cx: Context,
    ) -> Result<()> {
        let x = at.x;
        let weight =
            |i: usize| if self.terms[i].constant > 0.0 { 1.0 / forces.sizes[i].max(UNDERFLOW) } else { 0.0 };
        let weights: Vec<f64> = (0..x.len()).map(weight).collect();
        let mut influences = vec![0.0; x.len()];
        tape.add_influences(x, &weights, &mut influences)?;
        let largest = max_abs(x);
        let of_variable = |j: usize| {
            // A variable that its force holds on a bound is exact.
            let is_held = at.force[j].abs() > tol * forces.sizes[j] && x[j] == bound_ahead(at, j, cx);
            let is_explained = influences[j] > 0.0 && cx.lower[j] < cx.upper[j] && !is_held;
            TermSizes {
                varying: if is_explained { smaller(1.0 / influences[j], largest) } else { 0.0 },
                ..TermSizes::default()
            }
        };
        let mut effects = self.terms.clone();
        tape.term_sizes(x, &of_variable, ROUNDING, &mut effects)?;
        for i in (0..x.len()).filter(|&i| self.terms[i].constant == 0.0) {
            forces.violations[i] = larger(0.0, forces.violations[i] - ROUNDING * effects[i].varying);
        }
        Ok(())
    }
}

/// The bound that its force pushes a variable towards.
fn bound_ahead(at: Candidate, i: usize, cx: Context) -> f64 {
    if at.force[i] > 0.0 { cx.lower[i] } else { cx.upper[i] }
}

/// Forgives a force that pushes its variable towards a bound that is only a last digit away, if F is undefined on that
/// bound, as log(1 − x / capacity) is. No floating-point number is then nearer to the solution.
fn forgive_poles(problem: &Problem, at: Candidate, violations: &mut [f64], cx: Context) -> Result<()> {
    let is_beside = |i: usize| {
        violations[i] > 0.0 && (at.x[i] - bound_ahead(at, i, cx)).abs() <= LAST_DIGITS * at.x[i].abs()
    };
    let beside: Vec<usize> = (0..at.x.len()).filter(|&i| is_beside(i)).collect();
    if beside.is_empty() {
        return Ok(());
    }
    let mut x = at.x.to_vec();
    for &i in &beside {
        x[i] = bound_ahead(at, i, cx);
    }
    if defined(problem.f.operator_at(&x, &mut Section::at(&x), &mut x.clone(), cx))?.is_none() {
        for i in beside {
            violations[i] = 0.0;
        }
    }
    Ok(())
}

//! Sparse Jacobians in reverse mode: one sweep per row, over only the junctions that this row depends on. Where most
//! rows depend on many of the junctions, several rows share one sweep over all of them.

use std::ops::Range;

use equipoise_linalg::TooLarge;
use equipoise_linalg::memory::{Result, filled, reserve};
use equipoise_linalg::vector::simd;

use crate::derivative::forecast::{self, PatternSize, WORTH_FORECASTING};
use crate::derivative::junctions::{
    JunctionKind, Junctions, LANES, NO_JUNCTION, is_contiguous, scatter_adjoint,
};
use crate::{Id, Leaf, MAX_TERMS, Program, Scratch};

/// No row or column.
const NONE: u32 = u32::MAX;

/// The pattern in compressed rows, and the sweeps that fill it.
pub struct SparseJacobian {
    pub starts: Vec<usize>,
    pub columns: Vec<usize>,
    junctions: Junctions,
    /// For each entry, the slot of the leaf or aggregate whose adjoint it is.
    leaves: Vec<Id>,
    /// For each row, whether it has many leaves, in consecutive slots.
    is_contiguous: Vec<bool>,
    /// The junctions that each row's sweep visits, row after row. `sweep_ends` delimits the rows. Both are empty
    /// if rows share their sweeps.
    sweeps: Vec<u32>,
    sweep_ends: Vec<u32>,
    outputs: Vec<Id>,
}

/// Finds the sparsity pattern and the sweep of a row, by a breadth-first search from its output.
struct RowTracer<'a> {
    program: &'a Program,
    junctions: &'a Junctions,
    junction_of: &'a [u32],
    outputs: &'a [Id],
    aggregate_columns: &'a [u32],
    /// The row of the first aggregate.
    first_aggregate: u32,
    keep_going: &'a dyn Fn(usize) -> bool,
}

impl RowTracer<'_> {
    /// Appends a row's columns and leaves to `entries`, and its junctions to `sweeps`. `last_row` holds, for each
    /// junction, the last row that visited it.
    fn trace(
        &self,
        row: usize,
        last_row: &mut [u32],
        entries: &mut Vec<(u32, Id)>,
        sweeps: &mut Vec<u32>,
    ) -> Result<()> {
        let Self { program, junctions, junction_of, outputs, aggregate_columns, first_aggregate, keep_going } =
            *self;
        let first = sweeps.len();
        let mut operands = &outputs[row..=row];
        let row = row as u32;
        for next in first.. {
            reserve(sweeps, operands.len(), MAX_TERMS)?;
            for index in
                operands.iter().map(|&id| junction_of[id as usize]).filter(|&index| index != NO_JUNCTION)
            {
                if std::mem::replace(&mut last_row[index as usize], row) != row {
                    let is_own = row >= first_aggregate && next == first;
                    let column = aggregate_columns.get(index as usize).filter(|&&own| own != NONE && !is_own);
                    match (&junctions.all[index as usize], column) {
                        (leaf, _) if leaf.kind == JunctionKind::Leaf => entries.push((leaf.start, leaf.slot)),
                        (aggregate, Some(&column)) => entries.push((column, aggregate.slot)),
                        _ => sweeps.push(index),
                    }
                }
            }
            let Some(&index) = sweeps.get(next) else { break };
            operands = junctions.operands(program, &junctions.all[index as usize]);
        }
        keep_going(16 * (entries.len() + sweeps.len() - first)).then_some(()).ok_or(TooLarge { bytes: 0 })
    }

    fn require_memory(&self, rows: Range<usize>) -> Result<()> {
        let mut last_row = filled(self.junctions.all.len(), NONE)?;
        let (mut entries, mut sweeps) = (Vec::new(), Vec::new());
        forecast::require_memory(rows.len(), |row| {
            entries.clear();
            sweeps.clear();
            self.trace(rows.start + row, &mut last_row, &mut entries, &mut sweeps)?;
            Ok(PatternSize { entries: entries.len(), steps: sweeps.len() })
        })
    }
}

impl SparseJacobian {
    /// Of the outputs `rows`, in the leaves to which `column` gives a column. `keep_going` is called with the work done
    /// for each row, and interrupts with an error if it returns false.
    pub fn new(
        program: &Program,
        rows: Range<usize>,
        column: impl Fn(Leaf, usize) -> Option<usize>,
        keep_going: &dyn Fn(usize) -> bool,
    ) -> Result<Self> {
        let outputs = program.outputs[rows].to_vec();
        let (junctions, junction_of) = Junctions::new(program, &outputs, column)?;
        Self::traced(program, junctions, &junction_of, outputs, &[], keep_going)
    }

    /// The bordered Jacobian of the first outputs F in the first variables x, or `None` without aggregates.
    ///
    /// An aggregate is a node s that depends on many variables and that many outputs use. Each gets a further column
    /// and row, so that the matrix is `[∂F/∂x, ∂F/∂s; ∂s/∂x, ∂s/∂s]`, which is sparse where dF/dx is dense.
    pub fn with_aggregates(
        program: &Program,
        [rows, n]: [usize; 2],
        keep_going: &dyn Fn(usize) -> bool,
    ) -> Result<Option<Self>> {
        let mut outputs = program.outputs[..rows].to_vec();
        let column = |kind: Leaf, i: usize| (kind == Leaf::Variable && i < n).then_some(i);
        let (aggregates, _) = program.aggregates([rows, n])?;
        if aggregates.is_empty() {
            return Ok(None);
        }
        let (junctions, junction_of) = Junctions::new(program, &outputs, column)?;
        let mut columns = filled(junctions.all.len(), NONE)?;
        for (column, &slot) in (n as u32..).zip(&aggregates) {
            columns[junction_of[slot as usize] as usize] = column;
        }
        outputs.extend(&aggregates);
        Self::traced(program, junctions, &junction_of, outputs, &columns, keep_going).map(Some)
    }

    /// `aggregate_columns` has the column of each junction that is an aggregate. A sweep stops there as at a leaf,
    /// except in the aggregate's own row.
    fn traced(
        program: &Program,
        junctions: Junctions,
        junction_of: &[u32],
        outputs: Vec<Id>,
        aggregate_columns: &[u32],
        keep_going: &dyn Fn(usize) -> bool,
    ) -> Result<Self> {
        let mut starts = vec![0];
        let mut columns = Vec::new();
        let mut leaves = Vec::new();
        let mut sweeps = Vec::new();
        let mut sweep_ends = Vec::with_capacity(outputs.len());
        let mut last_row = filled(junctions.all.len(), NONE)?;
        let mut entries = Vec::new();
        let tracer = RowTracer {
            program,
            junctions: &junctions,
            junction_of,
            outputs: &outputs,
            aggregate_columns,
            first_aggregate: (outputs.len() - aggregate_columns.iter().filter(|own| **own != NONE).count())
                as u32,
            keep_going,
        };
        let mut is_forecast = false;
        for row in 0..outputs.len() {
            if !is_forecast && columns.len() + sweeps.len() > WORTH_FORECASTING {
                is_forecast = true;
                tracer.require_memory(row..outputs.len())?;
            }
            let first = sweeps.len();
            tracer.trace(row, &mut last_row, &mut entries, &mut sweeps)?;
            sweeps[first..].sort_unstable();
            entries.sort_unstable_by_key(|entry| entry.0);
            reserve(&mut columns, entries.len(), MAX_TERMS)?;
            reserve(&mut leaves, entries.len(), MAX_TERMS)?;
            columns.extend(entries.iter().map(|entry| entry.0 as usize));
            leaves.extend(entries.drain(..).map(|entry| entry.1));
            starts.push(columns.len());
            sweep_ends.push(sweeps.len() as u32);
        }
        let is_contiguous = starts.windows(2).map(|ends| is_contiguous(&leaves[ends[0]..ends[1]])).collect();
        let shared_steps = outputs.len().div_ceil(LANES) * junctions.all.len();
        if aggregate_columns.is_empty() && shared_steps < sweeps.len() {
            (sweeps, sweep_ends) = Default::default();
        }
        Ok(Self { starts, columns, junctions, leaves, is_contiguous, sweeps, sweep_ends, outputs })
    }

    /// The length of the [`Scratch`] of an evaluation.
    pub fn scratch_size(&self) -> usize {
        self.junctions.scratch_size() * if self.sweep_ends.is_empty() { 1 + LANES } else { 1 }
    }

    /// Writes the entries, from the nodes' values. `scratch` must not be shared with another Jacobian.
    pub fn evaluate(&self, program: &Program, values: &[f64], scratch: &mut Scratch, entries: &mut [f64]) {
        self.junctions.linearize(program, values, scratch);
        if self.sweep_ends.is_empty() {
            return simd(
                #[inline(always)]
                || self.sweep_together(program, scratch, entries),
            );
        }
        let (adjoints, partials) = scratch.parts(program);
        let mut first = 0;
        for (row, (&output, &end)) in self.outputs.iter().zip(&self.sweep_ends).enumerate() {
            adjoints[output as usize] = 1.0;
            // Nodes that are fixed gather adjoints too, which nothing reads.
            for &index in &self.sweeps[std::mem::replace(&mut first, end as usize)..end as usize] {
                let junction = &self.junctions.all[index as usize];
                let adjoint = std::mem::take(&mut adjoints[junction.slot as usize]);
                let (weights, operands) = self.junctions.edges(program, partials, junction);
                scatter_adjoint(adjoint, weights, operands, junction.is_contiguous, adjoints);
            }
            let span = self.starts[row]..self.starts[row + 1];
            let leaves = &self.leaves[span.clone()];
            if self.is_contiguous[row] {
                let run = &mut adjoints[leaves[0] as usize..][..leaves.len()];
                entries[span].copy_from_slice(run);
                run.fill(0.0);
                continue;
            }
            for (entry, &leaf) in entries[span].iter_mut().zip(leaves) {
                *entry = std::mem::take(&mut adjoints[leaf as usize]);
            }
        }
    }

    #[inline(always)]
    fn sweep_together(&self, program: &Program, scratch: &mut Scratch, entries: &mut [f64]) {
        let mut adjoints = std::mem::take(&mut scratch.lanes);
        adjoints.resize(program.node_count(), [0.0; LANES]);
        let partials = scratch.parts(program).1;
        for (block, outputs) in self.outputs.chunks(LANES).enumerate() {
            for (lane, &output) in outputs.iter().enumerate() {
                adjoints[output as usize][lane] = 1.0;
            }
            for junction in &self.junctions.all {
                let adjoint = adjoints[junction.slot as usize];
                if junction.kind == JunctionKind::Leaf
                    || adjoint.iter().fold(0, |any, own| any | own.to_bits()) == 0
                {
                    continue;
                }
                adjoints[junction.slot as usize] = [0.0; LANES];
                let (weights, operands) = self.junctions.edges(program, partials, junction);
                for (&weight, &operand) in weights.iter().zip(operands) {
                    // A row that doesn't depend on this junction must not get 0 · ∞ from it.
                    let products = adjoint.map(|own| if own == 0.0 { 0.0 } else { own * weight });
                    let sums = &mut adjoints[operand as usize];
                    *sums = std::array::from_fn(|lane| sums[lane] + products[lane]);
                }
            }
            for (lane, ends) in self.starts[block * LANES..].windows(2).take(LANES).enumerate() {
                let span = ends[0]..ends[1];
                for (entry, &leaf) in entries[span.clone()].iter_mut().zip(&self.leaves[span]) {
                    *entry = std::mem::take(&mut adjoints[leaf as usize][lane]);
                }
            }
        }
        scratch.lanes = adjoints;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{BeyondBreaks, Binary, Spline, Tape, Unary};

    /// Both kinds of derivative of every operation agree with each other and with differences.
    #[test]
    fn derivatives_agree() {
        let mut tape = Tape::default();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        let mut roots: Vec<Id> = Unary::ALL
            .iter()
            .filter(|&&op| op != Unary::Call)
            .map(|&op| tape.unary(op, if op == Unary::Acosh { y } else { x }).unwrap())
            .collect();
        let first = |op: Binary| if matches!(op, Binary::Polygamma | Binary::Gate) { crate::ONE } else { x };
        let spline = Spline::new(vec![0.0, 2.0], vec![1.0, -1.0, 0.5, 2.0], BeyondBreaks::Undefined).unwrap();
        let number = tape.add_function(std::sync::Arc::new(spline));
        roots.push(tape.binary(Binary::Multiply, x, y).and_then(|both| tape.call(number, &[both])).unwrap());
        let elementary = Binary::ALL.iter().filter(|op| !matches!(op, Binary::Pack | Binary::Slope));
        roots.extend(elementary.map(|&op| tape.binary(op, first(op), y).unwrap()));
        for root in roots {
            let gradient = tape.gradient(&[(1.0, root)], &[x, y], &mut |_, _| Ok(None)).unwrap();
            let program = Program::new(&tape, &[root, gradient[0], gradient[1]]).unwrap();
            let mut values = program.values().unwrap();
            let mut at = |point: [f64; 2]| {
                let mut out = [0.0; 3];
                program.run(Leaf::Variable, &point, &mut values);
                program.read(&values, 0, &mut out);
                out
            };
            let differences = [[1e-6, 0.0], [0.0, 1e-6]]
                .map(|[a, b]| (at([0.6 + a, 1.7 + b])[0] - at([0.6 - a, 1.7 - b])[0]) / 2e-6);
            let exact = at([0.6, 1.7]);
            let jacobian = SparseJacobian::new(&program, 0..1, |_, index| Some(index), &|_| true).unwrap();
            let mut entries = vec![0.0; jacobian.columns.len()];
            jacobian.evaluate(&program, &values, &mut Scratch::default(), &mut entries);
            for (&column, entry) in jacobian.columns.iter().zip(entries) {
                assert!(
                    (entry - exact[1 + column]).abs() < 1e-14 && (entry - differences[column]).abs() < 1e-8,
                    "{:?}",
                    tape.node(root)
                );
            }
        }
    }
}

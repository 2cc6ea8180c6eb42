//! Exact sparse Jacobians: one reverse sweep per output, over the junctions that this output is made of.

use std::ops::Range;

use equipoise_linalg::TooLarge;
use equipoise_linalg::memory::{Result, filled, reserve};

use crate::derivative::forecast::{self, WORTH_FORECASTING};
use crate::derivative::junctions::{Junctions, Kind, NONE, is_run};
use crate::{Id, Leaf, MAX_TERMS, Program, Scratch};

/// The pattern in compressed rows, and the sweeps that fill it.
pub struct Jacobian {
    pub starts: Vec<usize>,
    pub columns: Vec<usize>,
    junctions: Junctions,
    /// The leaf behind each entry.
    leaves: Vec<Id>,
    /// Whether a row has many leaves, which follow each other.
    is_run: Vec<bool>,
    /// Each row's junctions in their order, and where they end.
    sweeps: Vec<u32>,
    sweep_ends: Vec<u32>,
    outputs: Vec<Id>,
}

/// Hands a sum's adjoint on to its operands, which may be a run of neighbours.
#[inline(always)]
pub(crate) fn spread(adjoint: f64, (weights, operands): (&[f64], &[Id]), is_run: bool, adjoints: &mut [f64]) {
    if is_run {
        let run = &mut adjoints[operands[0] as usize..];
        run.iter_mut().zip(weights).for_each(|(sum, weight)| *sum += adjoint * weight);
    } else {
        weights.iter().zip(operands).for_each(|(weight, &id)| adjoints[id as usize] += adjoint * weight);
    }
}

/// Finds what each row is made of.
struct Tracer<'a> {
    program: &'a Program,
    junctions: &'a Junctions,
    numbers: &'a [u32],
    outputs: &'a [Id],
    own_columns: &'a [u32],
    pause: &'a dyn Fn(usize) -> bool,
}

impl Tracer<'_> {
    /// Appends a row's columns and leaves to `entries`, and its junctions to `sweeps`. `last_row` marks those met.
    fn trace(
        &self,
        row: usize,
        last_row: &mut [u32],
        entries: &mut Vec<(u32, Id)>,
        sweeps: &mut Vec<u32>,
    ) -> Result<()> {
        let Self { program, junctions, numbers, outputs, own_columns, pause } = *self;
        let first = sweeps.len();
        let mut operands = &outputs[row..=row];
        let row = row as u32;
        for next in first.. {
            reserve(sweeps, operands.len(), MAX_TERMS)?;
            for number in operands.iter().map(|&id| numbers[id as usize]).filter(|&number| number != NONE) {
                if std::mem::replace(&mut last_row[number as usize], row) != row {
                    let column = own_columns.get(number as usize).filter(|&&own| own != NONE && own != row);
                    match (&junctions.all[number as usize], column) {
                        (leaf, _) if leaf.kind == Kind::Leaf => entries.push((leaf.start, leaf.slot)),
                        (aggregate, Some(&column)) => entries.push((column, aggregate.slot)),
                        _ => sweeps.push(number),
                    }
                }
            }
            let Some(&number) = sweeps.get(next) else { break };
            operands = junctions.operands(program, &junctions.all[number as usize]);
        }
        pause(16 * (entries.len() + sweeps.len() - first)).then_some(()).ok_or(TooLarge { bytes: 0 })
    }

    fn require_room(&self, rows: Range<usize>) -> Result<()> {
        let mut last_row = filled(self.junctions.all.len(), NONE)?;
        let (mut entries, mut sweeps) = (Vec::new(), Vec::new());
        forecast::require_room(rows.len(), |row| {
            entries.clear();
            sweeps.clear();
            self.trace(rows.start + row, &mut last_row, &mut entries, &mut sweeps)?;
            Ok([entries.len(), sweeps.len()])
        })
    }
}

impl Jacobian {
    /// Of some of a program's outputs, in the leaves to which `column` gives one. It fails once `pause`, which
    /// is told of the work done, says no.
    pub fn new(
        program: &Program,
        rows: Range<usize>,
        column: impl Fn(Leaf, usize) -> Option<usize>,
        pause: &dyn Fn(usize) -> bool,
    ) -> Result<Self> {
        let outputs = program.outputs[rows].to_vec();
        let (junctions, numbers) = Junctions::new(program, &outputs, column)?;
        Self::swept(program, (junctions, &numbers), (outputs, &[]), pause)
    }

    /// Of the first n outputs in the first n variables, with the *aggregates* in further columns and then in further
    /// rows. Those are the values that gather many variables and that many outputs use, and would make it dense.
    pub fn with_aggregates(
        program: &Program,
        n: usize,
        pause: &dyn Fn(usize) -> bool,
    ) -> Result<Option<Self>> {
        let mut outputs = program.outputs[..n].to_vec();
        let column = |kind: Leaf, i: usize| (kind == Leaf::Variable && i < n).then_some(i);
        let (junctions, numbers) = Junctions::new(program, &outputs, column)?;
        let aggregates = junctions.aggregates(program, (&outputs, &numbers))?;
        let mut columns = filled(junctions.all.len(), NONE)?;
        (n as u32..)
            .zip(&aggregates)
            .for_each(|(column, &slot)| columns[numbers[slot as usize] as usize] = column);
        outputs.extend(&aggregates);
        let swept = || Self::swept(program, (junctions, &numbers), (outputs, &columns), pause);
        (!aggregates.is_empty()).then(swept).transpose()
    }

    /// A sweep ends at the junctions that have `own_columns`, except in the row of that number.
    fn swept(
        program: &Program,
        (junctions, numbers): (Junctions, &[u32]),
        (outputs, own_columns): (Vec<Id>, &[u32]),
        pause: &dyn Fn(usize) -> bool,
    ) -> Result<Self> {
        let mut starts = vec![0];
        let mut columns = Vec::new();
        let mut leaves = Vec::new();
        let mut sweeps = Vec::new();
        let mut sweep_ends = Vec::with_capacity(outputs.len());
        let mut last_row = filled(junctions.all.len(), NONE)?;
        let mut entries = Vec::new();
        let tracer =
            Tracer { program, junctions: &junctions, numbers, outputs: &outputs, own_columns, pause };
        let mut is_forecast = false;
        for row in 0..outputs.len() {
            if !is_forecast && columns.len() + sweeps.len() > WORTH_FORECASTING {
                is_forecast = true;
                tracer.require_room(row..outputs.len())?;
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
        let is_run = starts.windows(2).map(|ends| is_run(&leaves[ends[0]..ends[1]])).collect();
        Ok(Self { starts, columns, junctions, leaves, is_run, sweeps, sweep_ends, outputs })
    }

    /// The numbers that an evaluation keeps in its room.
    pub fn scratch_size(&self) -> usize {
        self.junctions.scratch_size()
    }

    /// Writes the entries, from the values of a program that has been run. `room` is for this Jacobian alone.
    pub fn evaluate(&self, program: &Program, values: &[f64], room: &mut Scratch, entries: &mut [f64]) {
        self.junctions.linearize(program, values, room);
        let (adjoints, slopes) = room.parts(program);
        let mut first = 0;
        for (row, (&output, &end)) in self.outputs.iter().zip(&self.sweep_ends).enumerate() {
            adjoints[output as usize] = 1.0;
            // Nodes that are fixed gather adjoints too, which nothing reads.
            for &number in &self.sweeps[std::mem::replace(&mut first, end as usize)..end as usize] {
                let junction = &self.junctions.all[number as usize];
                let adjoint = std::mem::take(&mut adjoints[junction.slot as usize]);
                spread(adjoint, self.junctions.edges(program, slopes, junction), junction.is_run, adjoints);
            }
            let span = self.starts[row]..self.starts[row + 1];
            let leaves = &self.leaves[span.clone()];
            if self.is_run[row] {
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
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Binary, Tape, Unary};

    /// Both kinds of derivative of every operation agree with each other and with differences.
    #[test]
    fn slopes_agree() {
        let mut tape = Tape::default();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        let mut roots: Vec<Id> = Unary::ALL
            .iter()
            .map(|&op| tape.unary(op, if op == Unary::Acosh { y } else { x }).unwrap())
            .collect();
        let first = |op: Binary| if matches!(op, Binary::Polygamma | Binary::Gate) { crate::ONE } else { x };
        roots.extend(Binary::ALL.iter().map(|&op| tape.binary(op, first(op), y).unwrap()));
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
            let jacobian = Jacobian::new(&program, 0..1, |_, index| Some(index), &|_| true).unwrap();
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

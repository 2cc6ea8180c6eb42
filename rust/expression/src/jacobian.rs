//! Exact sparse Jacobians: one reverse sweep per output, over the nodes that this output is made of.

use std::ops::Range;

use crate::room::{Result, filled, reserve};
use crate::{Binary, Graph, Id, Leaf, MAX_TERMS, Node, Program, TooLarge};

/// From this length on, a run of neighbouring nodes is worth vector instructions.
const LONG: usize = 16;

/// The pattern in compressed rows, and the sweeps that fill it.
pub struct Jacobian {
    pub starts: Vec<usize>,
    pub columns: Vec<usize>,
    /// The leaf behind each entry.
    leaves: Vec<Id>,
    /// Whether a row has many leaves, which follow each other.
    is_run: Vec<bool>,
    /// Each row's operations in falling order, and where they end.
    sweeps: Vec<Id>,
    sweep_ends: Vec<usize>,
    outputs: Vec<Id>,
    /// The operations that depend on a leaf with a column and whose slopes vary, with whether their second operand does.
    curved: Vec<(Id, bool)>,
}

/// For each node: its adjoint, and its slopes in its two operands.
#[derive(Default)]
pub struct Room {
    adjoints: Vec<f64>,
    slopes: Vec<[f64; 2]>,
}

/// An infinite slope, as of √x at zero, says nothing about any step of finite length. The slope over a step of
/// length one takes its place, which for a power is one.
#[inline]
pub(crate) fn finite(slope: f64) -> f64 {
    let substitute = f64::from(slope > 0.0) - f64::from(slope < 0.0);
    if slope.abs() < f64::INFINITY { slope } else { substitute }
}

/// Hands a sum's adjoint on to its operands.
#[inline]
pub(crate) fn spread(adjoint: f64, (weights, operands): (&[f64], &[Id]), adjoints: &mut [f64]) {
    match *operands {
        [first, .., last] if operands.len() >= LONG && (last - first) as usize + 1 == operands.len() => {
            adjoints[first as usize..]
                .iter_mut()
                .zip(weights)
                .for_each(|(sum, weight)| *sum += adjoint * weight)
        }
        _ => weights.iter().zip(operands).for_each(|(weight, &id)| adjoints[id as usize] += adjoint * weight),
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
        let column_of = |id: Id| match program.nodes[id as usize] {
            Node::Leaf(kind, index) => column(kind, index as usize),
            _ => None,
        };
        let mut is_active = filled(program.nodes.len(), false)?;
        for id in 0..program.nodes.len() as Id {
            let mut is_own = column_of(id).is_some();
            program.for_operands(id, |operand| is_own |= is_active[operand as usize]);
            is_active[id as usize] = is_own;
        }
        let outputs = program.outputs[rows].to_vec();
        let mut starts = vec![0];
        let mut columns = Vec::new();
        let mut leaves = Vec::new();
        let mut sweeps = Vec::new();
        let mut sweep_ends = Vec::new();
        let mut last_row = filled(program.nodes.len(), Id::MAX)?;
        let mut waiting = Vec::new();
        let mut entries = Vec::new();
        for (row, &output) in (0..).zip(&outputs) {
            let first = sweeps.len();
            waiting.extend(is_active[output as usize].then_some(output));
            while let Some(id) = waiting.pop() {
                if let Some(column) = column_of(id) {
                    entries.push((column, id));
                    continue;
                }
                reserve(&mut sweeps, 1, MAX_TERMS)?;
                sweeps.push(id);
                program.for_operands(id, |operand| {
                    if is_active[operand as usize]
                        && std::mem::replace(&mut last_row[operand as usize], row) != row
                    {
                        waiting.push(operand);
                    }
                });
            }
            sweeps[first..].sort_unstable_by(|a, b| b.cmp(a));
            entries.sort_unstable();
            pause(16 * (entries.len() + sweeps.len() - first)).then_some(()).ok_or(TooLarge(0))?;
            reserve(&mut columns, entries.len(), MAX_TERMS)?;
            reserve(&mut leaves, entries.len(), MAX_TERMS)?;
            for (column, id) in entries.drain(..) {
                columns.push(column);
                leaves.push(id);
            }
            starts.push(columns.len());
            sweep_ends.push(sweeps.len());
        }
        let mut curved = Vec::new();
        for (id, node) in (0..).zip(&program.nodes).filter(|(id, _)| is_active[*id as usize]) {
            reserve(&mut curved, 1, usize::MAX)?;
            match *node {
                Node::Binary(Binary::Add | Binary::Subtract, ..) => {}
                Node::Unary(..) => curved.push((id, false)),
                Node::Binary(_, _, b) => curved.push((id, is_active[b as usize])),
                _ => {}
            }
        }
        let is_run =
            |leaves: &[Id]| leaves.len() >= LONG && leaves.windows(2).all(|pair| pair[0] + 1 == pair[1]);
        let is_run = starts.windows(2).map(|ends| is_run(&leaves[ends[0]..ends[1]])).collect();
        Ok(Self { starts, columns, leaves, is_run, sweeps, sweep_ends, outputs, curved })
    }

    /// Writes the entries, from the values of a program that has been run. `room` may start empty, and is for
    /// this Jacobian alone.
    pub fn evaluate(&self, program: &Program, values: &[f64], room: &mut Room, entries: &mut [f64]) {
        if room.adjoints.is_empty() {
            let of_sums =
                |node: &Node| [1.0, if let Node::Binary(Binary::Add, ..) = node { 1.0 } else { -1.0 }];
            *room = Room {
                adjoints: vec![0.0; values.len()],
                slopes: program.nodes.iter().map(of_sums).collect(),
            };
        }
        let adjoints = &mut room.adjoints[..];
        let slopes = &mut room.slopes[..];
        for &(id, wants_second) in &self.curved {
            let value = values[id as usize];
            slopes[id as usize] = match program.nodes[id as usize] {
                Node::Unary(operation, a) => [finite(operation.slope(values[a as usize], value)), 0.0],
                Node::Binary(operation, a, b) => {
                    let [by_a, by_b] =
                        operation.slopes(values[a as usize], values[b as usize], value, wants_second);
                    [finite(by_a), finite(by_b)]
                }
                _ => continue,
            };
        }
        let mut first = 0;
        for (row, (&output, &end)) in self.outputs.iter().zip(&self.sweep_ends).enumerate() {
            adjoints[output as usize] = 1.0;
            // Nodes that are not active gather adjoints too, which nothing reads.
            for &id in &self.sweeps[std::mem::replace(&mut first, end)..end] {
                let adjoint = std::mem::take(&mut adjoints[id as usize]);
                match program.nodes[id as usize] {
                    Node::Binary(_, a, b) => {
                        adjoints[a as usize] += adjoint * slopes[id as usize][0];
                        adjoints[b as usize] += adjoint * slopes[id as usize][1];
                    }
                    Node::Unary(_, a) => adjoints[a as usize] += adjoint * slopes[id as usize][0],
                    Node::Sum(start, len) => spread(adjoint, program.terms(start, len), adjoints),
                    Node::Constant(..) | Node::Leaf(..) => {}
                }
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
    use crate::{Tape, Unary};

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
            jacobian.evaluate(&program, &values, &mut Room::default(), &mut entries);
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

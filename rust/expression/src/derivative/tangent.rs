//! Matrix-free products with the Jacobian J in the variables: the JVP J v in forward mode, and the VJP Jᵀ w in reverse
//! mode. The edges between junctions are computed once per point, and each product is one sweep over them.

use std::ops::Range;

use equipoise_linalg::memory;
use equipoise_linalg::memory::{Result, filled, reserve};

use crate::derivative::junctions::{Junction, JunctionKind, Junctions, NO_JUNCTION, scatter_adjoint};
use crate::eval::weighted_sum;
use crate::graph::{MANY_OWNERS, NO_OWNER, common_owner};
use crate::{Id, Leaf, Program, Scratch};

/// Junctions with at most this many edges are computed in batches.
const FEW_EDGES: u32 = 4;

/// Consecutive junctions with the same number of edges, stored consecutively, so that one unrolled loop serves all.
struct JunctionBatch {
    first: Junction,
    /// Their range in [`MatrixFreeJacobian::slots`].
    positions: Range<usize>,
}

#[inline(always)]
fn short_sums<const COUNT: usize>(partials: &[f64], operands: &[Id], slots: &[Id], tangents: &mut [f64]) {
    let edges = partials.as_chunks::<COUNT>().0.iter().zip(operands.as_chunks::<COUNT>().0);
    for (&slot, (partials, operands)) in slots.iter().zip(edges) {
        tangents[slot as usize] = (0..COUNT).map(|k| partials[k] * tangents[operands[k] as usize]).sum();
    }
}

/// The Jacobian of a program's first outputs, as an operator. A [`Scratch`] holds its partials at one point.
pub struct MatrixFreeJacobian {
    pub(crate) junctions: Junctions,
    /// See [`Junctions::new`].
    pub(crate) junction_of: Vec<u32>,
    /// The slots of the junctions, ascending.
    slots: Vec<Id>,
    batches: Vec<JunctionBatch>,
}

impl MatrixFreeJacobian {
    pub fn new(program: &Program, rows: usize) -> Result<Self> {
        let column = |kind: Leaf, i: usize| (kind == Leaf::Variable).then_some(i);
        let (junctions, junction_of) = Junctions::new(program, &program.outputs[..rows], column)?;
        memory::require::<[f64; 2]>(junctions.scratch_size() / 2 + junctions.all.len())?;
        let slots = junctions.all.iter().rev().map(|junction| junction.slot).collect();
        let mut batches = Vec::<JunctionBatch>::new();
        for (at, &own) in junctions.all.iter().rev().enumerate() {
            let joins = |JunctionBatch { first, positions }: &JunctionBatch| {
                let is_alike =
                    (first.kind, first.len) == (own.kind, own.len) && (1..=FEW_EDGES).contains(&own.len);
                is_alike && first.start + own.len * positions.len() as u32 == own.start
            };
            reserve(&mut batches, 1, usize::MAX)?;
            match batches.last_mut() {
                Some(last) if joins(last) => last.positions.end += 1,
                _ => batches.push(JunctionBatch { first: own, positions: at..at + 1 }),
            }
        }
        Ok(Self { junctions, junction_of, slots, batches })
    }

    /// Prepares the products at the point where the nodes have these values.
    pub fn linearize(&self, program: &Program, values: &[f64], scratch: &mut Scratch) {
        self.junctions.linearize(program, values, scratch);
    }

    /// The JVP: out = J · direction.
    pub fn jvp(&self, program: &Program, scratch: &mut Scratch, direction: &[f64], out: &mut [f64]) {
        let (tangents, partials) = scratch.parts(program);
        for JunctionBatch { first, positions } in &self.batches {
            let whole = Junction { len: first.len * positions.len() as u32, ..*first };
            let (weights, operands) = self.junctions.edges(program, partials, &whole);
            let slots = &self.slots[positions.clone()];
            match (first.kind, first.len) {
                (JunctionKind::Leaf, _) => {
                    tangents[first.slot as usize] =
                        direction.get(first.start as usize).copied().unwrap_or(f64::NAN)
                }
                (_, 1) => short_sums::<1>(weights, operands, slots, tangents),
                (_, 2) => short_sums::<2>(weights, operands, slots, tangents),
                (_, 3) => short_sums::<3>(weights, operands, slots, tangents),
                (_, 4) => short_sums::<4>(weights, operands, slots, tangents),
                _ => {
                    tangents[first.slot as usize] =
                        weighted_sum(weights, operands, first.is_contiguous, tangents)
                }
            }
        }
        program.read(tangents, 0, out);
    }

    /// The VJP: out = Jᵀ · weights.
    pub fn vjp(&self, program: &Program, scratch: &mut Scratch, weights: &[f64], out: &mut [f64]) {
        let (adjoints, partials) = scratch.parts(program);
        adjoints.fill(0.0);
        for (&slot, weight) in program.outputs.iter().zip(weights) {
            adjoints[slot as usize] += weight;
        }
        out.fill(0.0);
        for junction in &self.junctions.all {
            let adjoint = adjoints[junction.slot as usize];
            match junction.kind {
                JunctionKind::Leaf => out[junction.start as usize] = adjoint,
                _ => {
                    let (partials, operands) = self.junctions.edges(program, partials, junction);
                    scatter_adjoint(adjoint, partials, operands, junction.is_contiguous, adjoints);
                }
            }
        }
        // A forward product expects the tangents of the nodes that are fixed to be zero.
        adjoints.fill(0.0);
    }

    /// How many aggregates [`crate::SparseJacobian::with_aggregates`] would find.
    pub fn aggregate_count(&self, program: &Program, rows: usize) -> Result<usize> {
        Ok(self.junctions.aggregates(program, &program.outputs[..rows], &self.junction_of)?.len())
    }

    /// For each junction, the only variable that it depends on, or [`MANY_OWNERS`].
    fn variables(&self, program: &Program) -> Result<Vec<u32>> {
        let mut variables = filled(self.junctions.all.len(), NO_OWNER)?;
        for (index, junction) in self.junctions.all.iter().enumerate().rev() {
            let own = if junction.kind == JunctionKind::Leaf { junction.start } else { NO_OWNER };
            let operands = self.junctions.operands(program, junction).iter();
            let theirs = operands.filter_map(|&id| variables.get(self.junction_of[id as usize] as usize));
            variables[index] = theirs.copied().fold(own, common_owner);
        }
        Ok(variables)
    }

    /// An approximate diagonal of J, in two sweeps: ∂Fᵢ/∂xᵢ without the paths through junctions that depend on several
    /// variables and also serve several rows. Fixed-point methods scale their steps by it.
    pub fn direct_partials(&self, program: &Program, scratch: &mut Scratch, out: &mut [f64]) -> Result<()> {
        self.jvp(program, scratch, &vec![1.0; out.len()], out);
        let (tangents, partials) = scratch.parts(program);
        let variables = self.variables(program)?;
        // For each junction, the one row that it is in, and its adjoint.
        let mut adjoints = filled(variables.len(), (NO_OWNER, 0.0))?;
        out.fill(0.0);
        let outputs = &program.outputs[..out.len()];
        let mut add = |row: u32, adjoint: f64, to: Id, adjoints: &mut [(u32, f64)]| {
            let index = self.junction_of[to as usize];
            if index == NO_JUNCTION {
                return;
            }
            if variables[index as usize] == MANY_OWNERS {
                let (owner, sum) = &mut adjoints[index as usize];
                *owner = common_owner(*owner, row);
                *sum += adjoint;
            } else if variables[index as usize] == row {
                out[row as usize] += adjoint * tangents[to as usize];
            }
        };
        for (row, &slot) in (0..).zip(outputs) {
            add(row, 1.0, slot, &mut adjoints);
        }
        for (index, junction) in self.junctions.all.iter().enumerate() {
            let (row, adjoint) = adjoints[index];
            if row != NO_OWNER {
                let (partials, operands) = self.junctions.edges(program, partials, junction);
                for (partial, &id) in partials.iter().zip(operands) {
                    add(row, adjoint * partial, id, &mut adjoints);
                }
            }
        }
        Ok(())
    }

    /// The slot must be a junction's.
    pub(crate) fn junction(&self, slot: Id) -> &Junction {
        &self.junctions.all[self.junction_of[slot as usize] as usize]
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use equipoise_linalg::vector::uniform_hash;

    use super::*;
    use crate::{Binary, SparseJacobian, Tape, Unary};

    pub const N: usize = 40;

    /// 3 xᵢ − log(softmax(x)ᵢ) / xᵢ₊₁, with its values at a point and its Jacobian there.
    pub fn example() -> (Program, Vec<f64>, Vec<f64>) {
        let mut tape = Tape::default();
        let x: Vec<Id> = (0..N).map(|i| tape.leaf(Leaf::Variable, i).unwrap()).collect();
        let powers: Vec<Id> = x.iter().map(|&x| tape.unary(Unary::Exp, x).unwrap()).collect();
        let total = tape.sum(powers.iter().map(|&power| (1.0, power))).unwrap();
        let row = |i: usize| {
            let log = tape
                .binary(Binary::Divide, powers[i], total)
                .and_then(|share| tape.unary(Unary::Log, share))?;
            let ratio = tape.binary(Binary::Divide, log, x[(i + 1) % N])?;
            tape.sum([(3.0, x[i]), (-1.0, ratio)])
        };
        let outputs: Vec<Id> = (0..N).map(row).collect::<Result<_>>().unwrap();
        let program = Program::new(&tape, &outputs).unwrap();
        let mut values = program.values().unwrap();
        program.run(Leaf::Variable, &(0..N).map(|i| 1.0 + uniform_hash(i)).collect::<Vec<_>>(), &mut values);
        let mut entries = vec![0.0; N * N];
        let jacobian = SparseJacobian::new(&program, 0..N, |_, i| Some(i), &|_| true).unwrap();
        jacobian.evaluate(&program, &values, &mut Scratch::default(), &mut entries);
        (program, values, entries)
    }

    #[test]
    fn products_are_those_of_the_jacobian() {
        let (program, values, entries) = example();
        let direction: Vec<f64> = (0..N).map(|i| uniform_hash(N + i) - 0.5).collect();
        let (tangent, mut scratch) = (MatrixFreeJacobian::new(&program, N).unwrap(), Scratch::default());
        let mut out = vec![0.0; N];
        tangent.linearize(&program, &values, &mut scratch);
        tangent.jvp(&program, &mut scratch, &direction, &mut out);
        for (row, found) in entries.chunks(N).zip(&out) {
            assert!((equipoise_linalg::vector::dot(row, &direction) - found).abs() < 1e-13);
        }
        tangent.vjp(&program, &mut scratch, &direction, &mut out);
        for (j, found) in out.iter().enumerate() {
            assert!(((0..N).map(|i| entries[i * N + j] * direction[i]).sum::<f64>() - found).abs() < 1e-13);
        }
        tangent.direct_partials(&program, &mut scratch, &mut out).unwrap();
        assert!((0..N).all(|i| (out[i] - (3.0 - 1.0 / (1.0 + uniform_hash((i + 1) % N)))).abs() < 1e-14));
        assert_eq!(program.row_estimate(N).unwrap()[1], N as f64);
    }
}

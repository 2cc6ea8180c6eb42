//! Products with a program's Jacobian in the variables, which is never formed.

use std::ops::Range;

use equipoise_linalg::memory;
use equipoise_linalg::memory::{Result, filled, reserve};
use equipoise_linalg::vector::uniform_hash;

use super::jacobian::spread;
use crate::derivative::junctions::{Junction, Junctions, Kind, NONE};
use crate::eval::{Run, weighted_sum};
use crate::graph::{MANY, NOBODY, joined};
use crate::{Id, Leaf, Node, Program, Scratch, Subgraph};

/// The most rows that stand for all in an estimate.
const SAMPLES: usize = 16;
/// Junctions with at most this many edges are computed in stretches.
const FEW_EDGES: u32 = 4;

/// Junctions that follow each other, with equally many edges that do so too.
struct Stretch {
    first: Junction,
    numbers: Range<usize>,
}

#[inline(always)]
fn short_sums<const COUNT: usize>((slopes, operands): (&[f64], &[Id]), slots: &[Id], rates: &mut [f64]) {
    let edges = slopes.as_chunks::<COUNT>().0.iter().zip(operands.as_chunks::<COUNT>().0);
    for (&slot, (slopes, operands)) in slots.iter().zip(edges) {
        rates[slot as usize] = (0..COUNT).map(|k| slopes[k] * rates[operands[k] as usize]).sum();
    }
}

/// The derivative of a program's first outputs. A [`Scratch`] holds its slopes at one point.
pub struct Tangent {
    pub(crate) junctions: Junctions,
    /// Each node's position among them.
    pub(crate) numbers: Vec<u32>,
    /// The junctions in rising order.
    slots: Vec<Id>,
    stretches: Vec<Stretch>,
}

impl Tangent {
    pub fn new(program: &Program, rows: usize) -> Result<Self> {
        let column = |kind: Leaf, i: usize| (kind == Leaf::Variable).then_some(i);
        let (junctions, numbers) = Junctions::new(program, &program.outputs[..rows], column)?;
        memory::require::<[f64; 2]>(junctions.scratch_size() / 2 + junctions.all.len())?;
        let slots = junctions.all.iter().rev().map(|junction| junction.slot).collect();
        let mut stretches = Vec::<Stretch>::new();
        for (at, &own) in junctions.all.iter().rev().enumerate() {
            let joins = |Stretch { first, numbers }: &Stretch| {
                let is_alike =
                    (first.kind, first.len) == (own.kind, own.len) && (1..=FEW_EDGES).contains(&own.len);
                is_alike && first.start + own.len * numbers.len() as u32 == own.start
            };
            reserve(&mut stretches, 1, usize::MAX)?;
            match stretches.last_mut() {
                Some(last) if joins(last) => last.numbers.end += 1,
                _ => stretches.push(Stretch { first: own, numbers: at..at + 1 }),
            }
        }
        Ok(Self { junctions, numbers, slots, stretches })
    }

    /// From the values of a program that has been run.
    pub fn linearize(&self, program: &Program, values: &[f64], room: &mut Scratch) {
        self.junctions.linearize(program, values, room);
    }

    /// The rates of the outputs, for these rates of the variables.
    pub fn multiply(&self, program: &Program, room: &mut Scratch, direction: &[f64], out: &mut [f64]) {
        let (rates, slopes) = room.parts(program);
        for Stretch { first, numbers } in &self.stretches {
            let whole = Junction { len: first.len * numbers.len() as u32, ..*first };
            let edges = self.junctions.edges(program, slopes, &whole);
            let slots = &self.slots[numbers.clone()];
            match (first.kind, first.len) {
                (Kind::Leaf, _) => {
                    rates[first.slot as usize] =
                        direction.get(first.start as usize).copied().unwrap_or(f64::NAN)
                }
                (_, 1) => short_sums::<1>(edges, slots, rates),
                (_, 2) => short_sums::<2>(edges, slots, rates),
                (_, 3) => short_sums::<3>(edges, slots, rates),
                (_, 4) => short_sums::<4>(edges, slots, rates),
                _ => rates[first.slot as usize] = weighted_sum(edges, first.is_run, rates),
            }
        }
        program.read(rates, 0, out);
    }

    /// The gradient in the variables of the outputs' weighted sum: one reverse sweep.
    pub fn multiply_transposed(
        &self,
        program: &Program,
        room: &mut Scratch,
        weights: &[f64],
        out: &mut [f64],
    ) {
        let (adjoints, slopes) = room.parts(program);
        adjoints.fill(0.0);
        for (&slot, weight) in program.outputs.iter().zip(weights) {
            adjoints[slot as usize] += weight;
        }
        out.fill(0.0);
        for junction in &self.junctions.all {
            let adjoint = adjoints[junction.slot as usize];
            match junction.kind {
                Kind::Leaf => out[junction.start as usize] = adjoint,
                _ => spread(
                    adjoint,
                    self.junctions.edges(program, slopes, junction),
                    junction.is_run,
                    adjoints,
                ),
            }
        }
        // A forward product expects the rates of the nodes that are fixed to be zero.
        adjoints.fill(0.0);
    }

    /// How many aggregates [`crate::Jacobian::with_aggregates`] would find.
    pub fn aggregate_count(&self, program: &Program, rows: usize) -> Result<usize> {
        Ok(self.junctions.aggregates(program, (&program.outputs[..rows], &self.numbers))?.len())
    }

    /// For each junction, the one variable behind it.
    fn variables(&self, program: &Program) -> Result<Vec<u32>> {
        let mut variables = filled(self.junctions.all.len(), NOBODY)?;
        for (number, junction) in self.junctions.all.iter().enumerate().rev() {
            let own = if junction.kind == Kind::Leaf { junction.start } else { NOBODY };
            let operands = self.junctions.operands(program, junction).iter();
            let theirs = operands.filter_map(|&id| variables.get(self.numbers[id as usize] as usize));
            variables[number] = theirs.copied().fold(own, joined);
        }
        Ok(variables)
    }

    /// Each output's slope in the variable of the same number, without what passes through nodes that several of both
    /// share. That is the part which fixed-point methods divide by, and it takes two sweeps for all.
    pub fn direct_partials(&self, program: &Program, room: &mut Scratch, out: &mut [f64]) -> Result<()> {
        self.multiply(program, room, &vec![1.0; out.len()], out);
        let (rates, slopes) = room.parts(program);
        let variables = self.variables(program)?;
        // For each junction, the one row that it is in, and its adjoint.
        let mut inflows = filled(variables.len(), (NOBODY, 0.0))?;
        out.fill(0.0);
        let outputs = &program.outputs[..out.len()];
        let mut pass = |(row, adjoint): (u32, f64), to: Id, inflows: &mut [(u32, f64)]| match self.numbers
            [to as usize]
        {
            NONE => {}
            number if variables[number as usize] == MANY => {
                let own = &mut inflows[number as usize];
                *own = (joined(own.0, row), own.1 + adjoint);
            }
            number if variables[number as usize] == row => out[row as usize] += adjoint * rates[to as usize],
            _ => {}
        };
        (0..).zip(outputs).for_each(|(row, &slot)| pass((row, 1.0), slot, &mut inflows));
        for (number, junction) in self.junctions.all.iter().enumerate() {
            let (row, adjoint) = inflows[number];
            if row != NOBODY {
                let (slopes, operands) = self.junctions.edges(program, slopes, junction);
                slopes
                    .iter()
                    .zip(operands)
                    .for_each(|(slope, &id)| pass((row, adjoint * slope), id, &mut inflows));
            }
        }
        Ok(())
    }

    /// The slot must be a junction's.
    pub(crate) fn junction(&self, slot: Id) -> &Junction {
        &self.junctions.all[self.numbers[slot as usize] as usize]
    }
}

impl Program {
    fn work_of(&self, slot: usize) -> usize {
        if let Node::Sum(_, len) = self.nodes[slot] { len as usize } else { 1 }
    }

    /// The operations in one product with the Jacobian.
    pub fn product_work(&self) -> usize {
        let of_run = |run: &Run| match self.nodes[run.span().start] {
            Node::Sum(..) => run.span().map(|slot| self.work_of(slot)).sum(),
            _ => run.span().len(),
        };
        self.runs[Leaf::Variable as usize].iter().map(of_run).sum()
    }

    /// The mean number of operations and of variables behind one of the first `rows` outputs. It looks at no more of
    /// them than one product would cost.
    pub fn row_estimate(&self, rows: usize) -> Result<[f64; 2]> {
        let budget = self.product_work();
        let mut part = Subgraph::default();
        let mut totals = [0; 2];
        let mut count = 0;
        while count < SAMPLES && 2 * totals[0] < budget {
            count += 1;
            let row = (uniform_hash(count) * rows as f64) as usize;
            part.find(self, &self.outputs[row..=row], |slot| !self.is_fixed(slot))?;
            totals[0] += part.order.iter().map(|&slot| self.work_of(slot as usize)).sum::<usize>();
            totals[1] +=
                part.order.partition_point(|&slot| matches!(self.nodes[slot as usize], Node::Leaf(..)));
        }
        Ok(totals.map(|total| total as f64 / count.max(1) as f64))
    }

    /// The width of a band that the square Jacobian of this order is like. It is how many variables a third step from
    /// row to variables newly reaches, or all of them if few steps reach most.
    pub fn width_estimate(&self, order: usize) -> Result<usize> {
        let mut part = Subgraph::default();
        let mut reached = vec![self.outputs[(uniform_hash(1) * order as f64) as usize]];
        let mut before = 0;
        for _ in 0..3 {
            part.find(self, &reached, |slot| !self.is_fixed(slot))?;
            let row = |&slot: &Id| {
                if let Node::Leaf(_, i) = self.nodes[slot as usize] {
                    self.outputs.get(i as usize)
                } else {
                    None
                }
            };
            before = reached.len();
            reached = part.order.iter().map_while(row).copied().collect();
            if 2 * reached.len() >= order {
                return Ok(order);
            }
        }
        Ok(reached.len().saturating_sub(before))
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::{Binary, Jacobian, Tape, Unary};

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
        let jacobian = Jacobian::new(&program, 0..N, |_, i| Some(i), &|_| true).unwrap();
        jacobian.evaluate(&program, &values, &mut Scratch::default(), &mut entries);
        (program, values, entries)
    }

    #[test]
    fn products_are_those_of_the_jacobian() {
        let (program, values, entries) = example();
        let direction: Vec<f64> = (0..N).map(|i| uniform_hash(N + i) - 0.5).collect();
        let (tangent, mut room) = (Tangent::new(&program, N).unwrap(), Scratch::default());
        let mut out = vec![0.0; N];
        tangent.linearize(&program, &values, &mut room);
        tangent.multiply(&program, &mut room, &direction, &mut out);
        for (row, found) in entries.chunks(N).zip(&out) {
            assert!((equipoise_linalg::vector::dot(row, &direction) - found).abs() < 1e-13);
        }
        tangent.multiply_transposed(&program, &mut room, &direction, &mut out);
        for (j, found) in out.iter().enumerate() {
            assert!(((0..N).map(|i| entries[i * N + j] * direction[i]).sum::<f64>() - found).abs() < 1e-13);
        }
        tangent.direct_partials(&program, &mut room, &mut out).unwrap();
        assert!((0..N).all(|i| (out[i] - (3.0 - 1.0 / (1.0 + uniform_hash((i + 1) % N)))).abs() < 1e-14));
        assert_eq!(program.row_estimate(N).unwrap()[1], N as f64);
    }
}

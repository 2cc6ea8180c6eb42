//! Products with a program's Jacobian in the variables, which is never formed.

use equipoise_linalg::vector::scatter;

use crate::graph::{MANY, NOBODY, joined};
use crate::jacobian::finite;
use crate::program::Run;
use crate::room::{Result, filled, room_for};
use crate::{Binary, Id, Leaf, Node, Owners, Program, Subgraph, Unary};

/// The most rows that stand for all in an estimate.
const SAMPLES: usize = 16;

/// The slopes of each node in its two operands at one point, unless they are constant, and room for its rate.
#[derive(Default)]
pub struct Tangent {
    pub(crate) slopes: [Vec<f64>; 2],
    rates: Vec<f64>,
    /// The one variable behind each node, once that has been needed.
    variables: Owners,
}

/// The slopes of a node that has the same ones everywhere. A sum has its weights.
#[inline]
pub(crate) fn constant_slopes(node: Node) -> Option<[f64; 2]> {
    match node {
        Node::Binary(Binary::Add, ..) | Node::Sum(..) | Node::Leaf(..) | Node::Constant(..) => {
            Some([1.0, 1.0])
        }
        Node::Binary(Binary::Subtract, ..) => Some([1.0, -1.0]),
        Node::Unary(Unary::Negative, _) => Some([-1.0, 0.0]),
        _ => None,
    }
}

impl Tangent {
    /// From the values of a program that has been run.
    pub fn linearize(&mut self, program: &Program, values: &[f64]) -> Result<()> {
        if self.rates.is_empty() {
            room_for::<[f64; 3]>(values.len())?;
            // Zeroed pages are free until they are written.
            let [first, second, rates] = [(); 3].map(|()| vec![0.0; values.len()]);
            *self = Self { slopes: [first, second], rates, ..Self::default() };
        }
        for run in &program.runs[Leaf::Variable as usize] {
            let at = (program, values);
            match program.nodes[run.span().start] {
                node if constant_slopes(node).is_some() => {}
                Node::Binary(Binary::Multiply, ..) => self.store(run, at, |a, b, _| [b, a]),
                Node::Binary(Binary::Divide, ..) => self.store(run, at, |_, b, v| [1.0 / b, -v / b]),
                Node::Binary(operation, ..) => {
                    self.store(run, at, |a, b, v| operation.slopes(a, b, v, run.varies[1]))
                }
                Node::Unary(Unary::Exp, _) => self.store(run, at, |_, _, v| [v, 0.0]),
                Node::Unary(operation, _) => self.store(run, at, |a, _, v| [operation.slope(a, v), 0.0]),
                _ => {}
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn store(
        &mut self,
        run: &Run,
        (program, values): (&Program, &[f64]),
        slopes: impl Fn(f64, f64, f64) -> [f64; 2],
    ) {
        let own = &values[run.span()];
        let [first, second] = self.slopes.each_mut().map(|slopes| &mut slopes[run.span()]);
        run.for_chunks(
            &program.nodes,
            values,
            #[inline(always)]
            |span, a, b| {
                let all = || a.iter().zip(b).zip(&own[span.clone()]).map(|((a, b), v)| slopes(*a, *b, *v));
                if run.varies[0] {
                    first[span.clone()]
                        .iter_mut()
                        .zip(all())
                        .for_each(|(out, slopes)| *out = finite(slopes[0]));
                }
                if run.varies[1] {
                    second[span.clone()]
                        .iter_mut()
                        .zip(all())
                        .for_each(|(out, slopes)| *out = finite(slopes[1]));
                }
            },
        );
    }

    /// The rates of the first outputs, for these rates of the variables.
    pub fn multiply(&mut self, program: &Program, direction: &[f64], out: &mut [f64]) {
        for run in &program.runs[Leaf::Variable as usize] {
            if constant_slopes(program.nodes[run.span().start]).is_some() {
                run.compute(program, direction, &mut self.rates);
                continue;
            }
            let (earlier, rates) = self.rates.split_at_mut(run.span().start);
            let [first, second] = self.slopes.each_ref().map(|slopes| &slopes[run.span()]);
            run.for_chunks(
                &program.nodes,
                earlier,
                #[inline(always)]
                |span, a, b| {
                    let rates = rates[span.clone()].iter_mut();
                    let [by_a, by_b] = [(a, first), (b, second)].map(|(rates, slopes)| {
                        rates.iter().zip(&slopes[span.clone()]).map(|(rate, slope)| rate * slope)
                    });
                    match run.varies {
                        [_, false] => rates.zip(by_a).for_each(|(rate, own)| *rate = own),
                        [false, _] => rates.zip(by_b).for_each(|(rate, own)| *rate = own),
                        _ => rates.zip(by_a.zip(by_b)).for_each(|(rate, (a, b))| *rate = a + b),
                    }
                },
            );
        }
        program.read(&self.rates, 0, out);
    }

    /// Each output's slope in the variable of the same number, without what passes through nodes that several of both
    /// share. That is the part which fixed-point methods divide by, and it takes two sweeps for all.
    pub fn direct_slopes(&mut self, program: &Program, out: &mut [f64]) -> Result<()> {
        self.multiply(program, &vec![1.0; out.len()], out);
        if self.variables.0.is_empty() {
            self.variables = Owners::new(program, Some)?;
        }
        let variables = &self.variables.0;
        let mut rows = filled(program.nodes.len(), NOBODY)?;
        let mut adjoints = filled(program.nodes.len(), 0.0)?;
        out.fill(0.0);
        let count = out.len();
        let mut pass = |(row, adjoint): (u32, f64), to: Id, rows: &mut [u32], adjoints: &mut [f64]| {
            let to = to as usize;
            if variables[to] == MANY {
                rows[to] = joined(rows[to], row);
                adjoints[to] += adjoint;
            } else if variables[to] == row {
                out[row as usize] += adjoint * self.rates[to];
            }
        };
        (0..)
            .zip(&program.outputs[..count])
            .for_each(|(row, &slot)| pass((row, 1.0), slot, &mut rows, &mut adjoints));
        for slot in (program.ends[1]..program.nodes.len()).rev() {
            let (row, adjoint, node) = (rows[slot], adjoints[slot], program.nodes[slot]);
            let mut to =
                |slope: f64, operand: Id| pass((row, adjoint * slope), operand, &mut rows, &mut adjoints);
            let slope = |side: usize| {
                constant_slopes(node).map_or_else(|| self.slopes[side][slot], |slopes| slopes[side])
            };
            match node {
                _ if row == NOBODY => {}
                Node::Unary(_, a) => to(slope(0), a),
                Node::Binary(_, a, b) => {
                    [a, b].into_iter().enumerate().for_each(|(side, id)| to(slope(side), id))
                }
                Node::Sum(start, len) => {
                    let (weights, operands) = program.terms(start, len);
                    weights.iter().zip(operands).for_each(|(weight, &id)| to(*weight, id));
                }
                Node::Constant(..) | Node::Leaf(..) => {}
            }
        }
        Ok(())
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
            let row = (scatter(count) * rows as f64) as usize;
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
        let mut reached = vec![self.outputs[(scatter(1) * order as f64) as usize]];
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
    use crate::{Jacobian, Room, Tape};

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
        program.run(Leaf::Variable, &(0..N).map(|i| 1.0 + scatter(i)).collect::<Vec<_>>(), &mut values);
        let mut entries = vec![0.0; N * N];
        let jacobian = Jacobian::new(&program, 0..N, |_, i| Some(i), &|_| true).unwrap();
        jacobian.evaluate(&program, &values, &mut Room::default(), &mut entries);
        (program, values, entries)
    }

    #[test]
    fn products_are_those_of_the_jacobian() {
        let (program, values, entries) = example();
        let direction: Vec<f64> = (0..N).map(|i| scatter(N + i) - 0.5).collect();
        let mut tangent = Tangent::default();
        let mut out = vec![0.0; N];
        tangent.linearize(&program, &values).unwrap();
        tangent.multiply(&program, &direction, &mut out);
        for (row, found) in entries.chunks(N).zip(&out) {
            assert!((equipoise_linalg::vector::dot(row, &direction) - found).abs() < 1e-13);
        }
        tangent.direct_slopes(&program, &mut out).unwrap();
        assert!((0..N).all(|i| (out[i] - (3.0 - 1.0 / (1.0 + scatter((i + 1) % N)))).abs() < 1e-14));
        assert_eq!(program.row_estimate(N).unwrap()[1], N as f64);
    }
}

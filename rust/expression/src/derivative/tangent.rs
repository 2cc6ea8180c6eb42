//! Matrix-free products with a program's Jacobian J: the JVP J v in forward mode, and the VJP Jᵀ w in reverse mode.
//! The partial derivatives that take arithmetic are computed once per point, and each product is one sweep.

use std::ops::Range;

use equipoise_linalg::memory::{Result, filled, reserve, zeros};
use equipoise_linalg::vector::{all_finite, scale, simd};

use super::partials::{self, ArraySide, constant_partials};
use crate::array::{ArrayFormula, IdList};
use crate::eval::{EMPTY_BUFFERS, WindowFactors, add_products, finite_partial, sum};
use crate::graph::owners::{MANY_OWNERS, NO_OWNER, common_owner};
use crate::graph::{CHUNK, Stretch, windows};
use crate::{Binary, Id, Leaf, Level, Node, Owners, Program, Unary};

/// The partial derivatives at one point, and room for a sweep. It serves one program.
pub struct LinearizedProgram {
    partials: StoredPartials,
    /// A tangent or an adjoint for each node. Those of the nodes that don't vary are zero between sweeps.
    of_nodes: Vec<f64>,
}

struct StoredPartials {
    /// The lowest level whose leaves vary.
    level: Level,
    /// Where the partials of each run begin. Single nodes have two each, and an array has one side after the other.
    starts: Vec<usize>,
    /// Without those that are constant, or at hand among the values.
    numbers: Vec<f64>,
    are_values_finite: bool,
}

/// An array at the point of a linearization.
struct LinearizedArray<'a> {
    formula: &'a ArrayFormula,
    span: &'a Range<usize>,
    /// The nodes' values, if all are finite.
    values: Option<&'a [f64]>,
    stored: &'a [f64],
}

/// Edges from nodes to their operands, with the partial derivatives.
enum Edges<'a> {
    /// A slot and its operand.
    One(usize, Id, f64),
    /// One side of a window of the array that begins at the slot `first`.
    Window { first: usize, window: Range<usize>, operands: &'a IdList, partials: WindowFactors<'a> },
}

/// The slots whose values are the partials on one side, if those can be read as fast as stored ones.
#[inline(always)]
fn partials_at_hand(formula: &ArrayFormula, span: &Range<usize>, side: usize) -> Option<IdList> {
    match formula {
        ArrayFormula::Binary(Binary::Multiply, both) if !both[1 - side].is_listed() => {
            Some(both[1 - side].clone())
        }
        ArrayFormula::Unary(Unary::Exp, _) => Some(IdList::consecutive(span.clone())),
        _ => None,
    }
}

impl LinearizedArray<'_> {
    #[inline(always)]
    fn partials<'a>(
        &'a self,
        side: usize,
        window: &Range<usize>,
        buffer: &'a mut [f64],
    ) -> WindowFactors<'a> {
        if let Some(weights) = constant_partials(self.formula, side) {
            return WindowFactors::of(weights, window);
        }
        WindowFactors::Each(match (self.values, partials_at_hand(self.formula, self.span, side)) {
            (Some(values), Some(slots)) => slots.read(window.start, values, &mut buffer[..window.len()]),
            _ => &self.stored[side * self.span.len()..][window.clone()],
        })
    }
}

/// The sides of an array whose operands vary, with those.
#[inline(always)]
fn varying_sides(formula: &ArrayFormula, first_varying: usize) -> impl Iterator<Item = (usize, &IdList)> {
    formula.operands().enumerate().filter(move |(_, ids)| ids.get(0) as usize >= first_varying)
}

impl StoredPartials {
    /// The runs that vary, ascending, each with its stored partials.
    fn runs<'a>(
        &'a self,
        program: &'a Program,
    ) -> impl DoubleEndedIterator<Item = (&'a Range<usize>, &'a [f64])> {
        program.runs_from(self.level).iter().zip(self.starts.iter().map(|&start| &self.numbers[start..]))
    }

    /// Visits the edges from the last node to the first, with their finite partials.
    /// A hot `visit` must be inlined, since a call for each edge doubles the time of a sweep.
    #[inline(always)]
    fn for_edges_backward(&self, program: &Program, values: &[f64], mut visit: impl FnMut(Edges)) {
        let first_varying = program.start_of(self.level);
        let values = self.are_values_finite.then_some(values);
        let mut buffer = [0.0; CHUNK];
        for (span, stored) in self.runs(program).rev() {
            match program.stretch(span) {
                Stretch::Singles(nodes @ [Node::Unary(..) | Node::Binary(..), ..]) => {
                    for ((slot, node), partials) in span.clone().zip(nodes).zip(stored.as_chunks::<2>().0) {
                        visit(Edges::One(slot, node.operands()[0], partials[0]));
                        if let Node::Binary(_, _, b) = *node {
                            visit(Edges::One(slot, b, partials[1]));
                        }
                    }
                }
                Stretch::Singles(_) => span.clone().for_each(|slot| {
                    program
                        .terms(slot as Id)
                        .for_each(|(weight, id)| visit(Edges::One(slot, id, finite_partial(weight))))
                }),
                Stretch::Array(formula) => {
                    let array = LinearizedArray { formula, span, values, stored };
                    for window in windows(span.len()) {
                        for (side, ids) in varying_sides(formula, first_varying) {
                            let partials = array.partials(side, &window, &mut buffer);
                            visit(Edges::Window {
                                first: span.start,
                                window: window.clone(),
                                operands: ids,
                                partials,
                            });
                        }
                    }
                }
            }
        }
    }
}

impl LinearizedProgram {
    /// For derivatives in the leaves of this level and the later ones. [`Self::linearize`] comes next.
    pub fn new(program: &Program, level: Level) -> Result<Self> {
        let partials =
            StoredPartials { level, starts: Vec::new(), numbers: Vec::new(), are_values_finite: true };
        Ok(Self { partials, of_nodes: zeros(program.node_count())? })
    }

    fn at(program: &Program, level: Level, values: &[f64]) -> Result<Self> {
        let mut own = Self::new(program, level)?;
        own.linearize(program, values).map(|()| own)
    }

    /// Prepares the products at the point where the nodes have these values. Each product needs the same values again.
    pub fn linearize(&mut self, program: &Program, values: &[f64]) -> Result<()> {
        let StoredPartials { level, starts, numbers, are_values_finite } = &mut self.partials;
        *are_values_finite = program.arrays.is_empty() || all_finite(&values[program.constants_end()..]);
        let first_varying = program.start_of(*level);
        let mut buffers = EMPTY_BUFFERS;
        starts.clear();
        let mut end = 0;
        for span in program.runs_from(*level) {
            let start = end;
            starts.push(start);
            let mut room_for = |count: usize| {
                end = start + count;
                reserve(numbers, end.saturating_sub(numbers.len()), usize::MAX)
                    .map(|()| numbers.resize(end.max(numbers.len()), 0.0))
            };
            match program.stretch(span) {
                Stretch::Singles(nodes @ [Node::Unary(..) | Node::Binary(..), ..]) => {
                    room_for(2 * span.len())?;
                    for ((node, value), out) in
                        nodes.iter().zip(&values[span.clone()]).zip(numbers[start..].as_chunks_mut().0)
                    {
                        *out = partials::of_single(*node, *value, values, first_varying);
                    }
                }
                Stretch::Array(formula) => {
                    let is_stored = |side: &usize| {
                        let is_at_hand =
                            *are_values_finite && partials_at_hand(formula, span, *side).is_some();
                        constant_partials(formula, *side).is_none() && !is_at_hand
                    };
                    let sides =
                        || varying_sides(formula, first_varying).map(|(side, _)| side).filter(is_stored);
                    room_for(sides().last().map_or(0, |last| (last + 1) * span.len()))?;
                    for side in sides() {
                        let out = &mut numbers[start + side * span.len()..][..span.len()];
                        ArraySide { formula, slots: &IdList::consecutive(span.clone()), side }.write(
                            values,
                            &mut buffers,
                            out,
                        );
                    }
                }
                Stretch::Singles(_) => {}
            }
        }
        Ok(())
    }

    /// The JVP: writes the tangents of the first outputs, from those of the leaves.
    pub fn jvp(
        &mut self,
        program: &Program,
        values: &[f64],
        of_leaf: impl Fn(Leaf, usize) -> f64,
        out: &mut [f64],
    ) {
        let first_varying = program.start_of(self.partials.level);
        let values = self.partials.are_values_finite.then_some(values);
        let mut buffer = [0.0; CHUNK];
        for (span, stored) in self.partials.runs(program) {
            let (earlier, own) = self.of_nodes[..span.end].split_at_mut(span.start);
            match program.stretch(span) {
                Stretch::Singles(nodes @ [Node::Unary(..) | Node::Binary(..), ..]) => {
                    for ((own, node), [by_a, by_b]) in own.iter_mut().zip(nodes).zip(stored.as_chunks().0) {
                        let [a, b] = node.operands().map(|id| earlier[id as usize]);
                        *own = by_a * a + by_b * b;
                    }
                }
                Stretch::Array(formula) if !matches!(formula, ArrayFormula::Leaves(..)) => {
                    let array = LinearizedArray { formula, span, values, stored };
                    array_tangents(&array, first_varying, earlier, own, &mut buffer)
                }
                stretch => stretch.for_nodes(|k, node| match node {
                    Node::Leaf(kind, index) => own[k] = of_leaf(kind, index as usize),
                    Node::Sum(start, len) => own[k] = tangent_of_sum(program.row(start, len), earlier),
                    _ => {}
                }),
            }
        }
        program.read(&self.of_nodes, 0, out);
    }

    /// The VJP: calls `to_leaf` with each nonzero derivative of Σ weight · output in a leaf.
    pub fn vjp(
        &mut self,
        program: &Program,
        values: &[f64],
        weights: &[f64],
        to_leaf: impl FnMut(Leaf, usize, f64),
    ) {
        self.sweep_backward(program, values, weights, |partial| partial, to_leaf)
    }

    /// Adds Σᵢ weightsᵢ |∂outputᵢ/∂leafⱼ| to `out[j]`, with each occurrence of a leaf counted by itself.
    pub fn add_influences(&mut self, program: &Program, values: &[f64], weights: &[f64], out: &mut [f64]) {
        self.sweep_backward(program, values, weights, f64::abs, |_, j, influence| out[j] += influence)
    }

    /// A VJP with `factor` applied to each partial.
    #[inline(always)]
    fn sweep_backward(
        &mut self,
        program: &Program,
        values: &[f64],
        weights: &[f64],
        factor: impl Fn(f64) -> f64,
        mut to_leaf: impl FnMut(Leaf, usize, f64),
    ) {
        let adjoints = &mut self.of_nodes[..];
        adjoints.fill(0.0);
        for (&slot, weight) in program.outputs.iter().zip(weights) {
            adjoints[slot as usize] += weight;
        }
        let mut products = [0.0; CHUNK];
        self.partials.for_edges_backward(
            program,
            values,
            #[inline(always)]
            |edges| match edges {
                Edges::One(slot, operand, partial) => {
                    adjoints[operand as usize] += adjoints[slot] * factor(partial)
                }
                Edges::Window { first, window, operands, partials } => simd(
                    #[inline(always)]
                    || {
                        let products = &mut products[..window.len()];
                        products.copy_from_slice(&adjoints[first..][window.clone()]);
                        match partials {
                            WindowFactors::Same(partial) => scale(factor(partial), products),
                            WindowFactors::Each(all) => products
                                .iter_mut()
                                .zip(all)
                                .for_each(|(own, partial)| *own *= factor(*partial)),
                        }
                        operands.scatter(window.start, products, adjoints, |sum, product| *sum += product);
                    },
                ),
            },
        );
        for span in program.runs_from(self.partials.level) {
            let stretch = program.stretch(span);
            if let Node::Leaf(..) = stretch.first() {
                stretch.for_nodes(|k, node| match (node, adjoints[span.start + k]) {
                    (Node::Leaf(kind, index), adjoint) if adjoint != 0.0 => {
                        to_leaf(kind, index as usize, adjoint)
                    }
                    _ => {}
                });
            }
        }
        adjoints[..program.start_of(self.partials.level)].fill(0.0);
    }

    /// An approximate diagonal of J, in two sweeps: ∂Fᵢ/∂xᵢ without the paths through nodes that depend on several
    /// variables and also serve several rows. Fixed-point methods scale their steps by it.
    pub fn direct_partials(&mut self, program: &Program, values: &[f64], out: &mut [f64]) -> Result<()> {
        let Owners(variables) = Owners::new(program, Some)?;
        let mut rows = filled(variables.len(), NO_OWNER)?;
        // A node with one variable keeps its tangent, and one with several gets its adjoint in its one row.
        self.jvp(program, values, |_, _| 1.0, out);
        let of_nodes = &mut self.of_nodes[..];
        for (entry, variable) in of_nodes.iter_mut().zip(&variables) {
            *entry = if *variable == MANY_OWNERS { 0.0 } else { *entry };
        }
        out.fill(0.0);
        let outputs = &program.outputs[..out.len()];
        let mut add = |row: u32, adjoint: f64, to: usize, rows: &mut [u32], of_nodes: &mut [f64]| {
            if variables[to] == MANY_OWNERS {
                rows[to] = common_owner(rows[to], row);
                of_nodes[to] += adjoint;
            } else if variables[to] == row {
                out[row as usize] += adjoint * of_nodes[to];
            }
        };
        for (row, &slot) in (0..).zip(outputs) {
            add(row, 1.0, slot as usize, &mut rows, of_nodes);
        }
        let mut pass_on = |slot: usize, operand: Id, partial: f64| {
            if rows[slot] != NO_OWNER {
                add(rows[slot], of_nodes[slot] * partial, operand as usize, &mut rows, of_nodes);
            }
        };
        let mut ids = [0; CHUNK];
        self.partials.for_edges_backward(program, values, |edges| match edges {
            Edges::One(slot, operand, partial) => pass_on(slot, operand, partial),
            Edges::Window { first, window, operands, partials } => {
                operands.write(window.start, &mut ids[..window.len()]);
                window
                    .zip(ids)
                    .enumerate()
                    .for_each(|(k, (at, id))| pass_on(first + at, id, partials.get(k)));
            }
        });
        Ok(())
    }
}

fn array_tangents(
    array: &LinearizedArray,
    first_varying: usize,
    earlier: &[f64],
    own: &mut [f64],
    buffer: &mut [f64],
) {
    simd(
        #[inline(always)]
        || {
            for window in windows(own.len()) {
                let out = &mut own[window.clone()];
                for (number, (side, ids)) in varying_sides(array.formula, first_varying).enumerate() {
                    add_products(
                        number == 0,
                        array.partials(side, &window, buffer),
                        ids,
                        window.start,
                        earlier,
                        out,
                    );
                }
            }
        },
    )
}

#[inline(always)]
fn tangent_of_sum((weights, operands): (&[f64], &[Id]), tangents: &[f64]) -> f64 {
    match sum(weights, operands, tangents) {
        tangent if tangent.is_finite() => tangent,
        // An infinite limit is the weight of a constant.
        _ => weights
            .iter()
            .zip(operands)
            .map(|(weight, &id)| finite_partial(*weight) * tangents[id as usize])
            .sum(),
    }
}

/// Single products, in any leaves.
impl Program {
    /// The tangents of the outputs, from those of the leaves.
    pub fn jvp(&self, values: &[f64], of_leaf: impl Fn(Leaf, usize) -> f64) -> Result<Vec<f64>> {
        let mut tangents = zeros(self.outputs.len())?;
        LinearizedProgram::at(self, Level::Parameter, values)?.jvp(self, values, of_leaf, &mut tangents);
        Ok(tangents)
    }

    /// See [`LinearizedProgram::vjp`].
    pub fn vjp(&self, values: &[f64], weights: &[f64], to_leaf: impl FnMut(Leaf, usize, f64)) -> Result<()> {
        LinearizedProgram::at(self, Level::Parameter, values)?.vjp(self, values, weights, to_leaf);
        Ok(())
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use equipoise_linalg::vector::uniform_hash;

    use super::*;
    use crate::{Scratch, SparseJacobian, Tape};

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
        let mut linearized = LinearizedProgram::at(&program, Level::Variable, &values).unwrap();
        let mut out = vec![0.0; N];
        linearized.vjp(&program, &values, &direction, |_, j, found| out[j] = found);
        for (j, found) in out.iter().enumerate() {
            assert!(((0..N).map(|i| entries[i * N + j] * direction[i]).sum::<f64>() - found).abs() < 1e-13);
        }
        linearized.jvp(&program, &values, |_, j| direction[j], &mut out);
        for (row, found) in entries.chunks(N).zip(&out) {
            assert!((equipoise_linalg::vector::dot(row, &direction) - found).abs() < 1e-13);
        }
        linearized.direct_partials(&program, &values, &mut out).unwrap();
        assert!((0..N).all(|i| (out[i] - (3.0 - 1.0 / (1.0 + uniform_hash((i + 1) % N)))).abs() < 1e-14));
        assert_eq!(program.row_estimate(N).unwrap()[1], N as f64);
    }
}

//! The sizes of the terms of each output, by one forward sweep. `term_rules` has the step for one node.

use std::ops::Range;

use equipoise_linalg::TermSizes;
use equipoise_linalg::memory::{Result, zeros};
use equipoise_linalg::vector::simd;

use super::term_rules::{ROUNDING_MARGIN, are_finite, binary_sizes, completed, unary_sizes};
use crate::array::{ArrayFormula, IdList, TermArray};
use crate::eval::{EMPTY_BUFFERS, WindowBuffers, WindowFactors, add_products};
use crate::graph::places::ScratchPlaces;
use crate::graph::{CHUNK, Stretch, windows};
use crate::{Binary, Id, Leaf, Node, Program, Unary};

/// Each field of [`TermSizes`] has a table of its own, so that arrays take vector instructions.
const FIELDS: usize = 5;
const NET: usize = 1;

#[inline(always)]
fn from_fields(field: impl Fn(usize) -> f64) -> TermSizes {
    TermSizes {
        varying: field(0),
        net: field(NET),
        constant: field(2),
        nonlinear: field(3),
        rounding: field(4),
    }
}

#[inline(always)]
fn to_fields(TermSizes { varying, net, constant, nonlinear, rounding }: TermSizes) -> [f64; FIELDS] {
    [varying, net, constant, nonlinear, rounding]
}

/// The sizes of one window of an array.
type WindowSizes = [[f64; CHUNK]; FIELDS];

struct WindowScratch {
    /// Of the two operands.
    values: WindowBuffers,
    operands: [WindowSizes; 2],
    found: WindowSizes,
}

impl WindowScratch {
    fn new() -> Box<Self> {
        let zeros = [[0.0; CHUNK]; FIELDS];
        Box::new(Self { values: EMPTY_BUFFERS, operands: [zeros; 2], found: zeros })
    }
}

struct SizeSweep<'a> {
    program: &'a Program,
    places: &'a ScratchPlaces,
    values: &'a [f64],
    of_variable: &'a dyn Fn(usize) -> TermSizes,
    tol: f64,
    tables: [&'a mut [f64]; FIELDS],
}

impl SizeSweep<'_> {
    #[inline(always)]
    fn of(&self, slot: Id) -> (f64, TermSizes) {
        let place = self.places.of(self.program, slot);
        (self.values[slot as usize], from_fields(|field| self.tables[field][place]))
    }

    fn single(&mut self, slot: usize) {
        self.of_node(slot, self.program.node(slot as Id))
    }

    #[inline(always)]
    fn of_node(&mut self, slot: usize, node: Node) {
        let Self { program, tol, .. } = *self;
        let value = self.values[slot];
        let own = match node {
            Node::Leaf(Leaf::Variable, index) => (self.of_variable)(index as usize),
            Node::Constant(..) | Node::Leaf(..) => TermSizes::default(),
            Node::Unary(operation, a) => {
                unary_sizes::<false>(operation, || operation.value(0.0), self.of(a), value, tol)
            }
            Node::Binary(operation, a, b) => {
                let operands = [self.of(a), self.of(b)];
                let partials = operation.partials(operands[0].0, operands[1].0, value, !program.is_fixed(b));
                binary_sizes::<false>(operation, operands, value, partials, tol)
            }
            Node::Sum(..) => {
                let mut sum = TermSizes::default();
                program.terms(slot as Id).for_each(|(weight, id)| sum.add(weight, self.of(id).1));
                sum
            }
        };
        // An infinite datum, or a term that a zero has switched off, excuses nothing.
        let own = Some(completed(own, value, program.is_fixed(slot as Id))).filter(|own| are_finite(*own));
        let place = self.places.of(program, slot as Id);
        for (table, field) in self.tables.iter_mut().zip(to_fields(own.unwrap_or_default())) {
            table[place] = field;
        }
    }

    /// Stores a window of an array at these slots. The entries that a quick rule has left open go one by one.
    #[inline(always)]
    fn store(
        &mut self,
        slots: Range<usize>,
        found: &mut WindowSizes,
        rule: impl Fn(usize, f64, &WindowSizes) -> TermSizes,
    ) {
        let is_fixed = self.program.is_fixed(slots.start as Id);
        let mut is_done = true;
        for (k, value) in (0..CHUNK).zip(&self.values[slots.clone()]) {
            let own = completed(rule(k, *value, found), *value, is_fixed);
            is_done &= are_finite(own);
            (0..FIELDS).for_each(|field| found[field][k] = to_fields(own)[field]);
        }
        let first = self.places.of(self.program, slots.start as Id);
        for (table, found) in self.tables.iter_mut().zip(&*found) {
            table[first..][..slots.len()].copy_from_slice(&found[..slots.len()]);
        }
        for (k, slot) in slots.enumerate().take_while(|_| !is_done) {
            if !are_finite(from_fields(|field| found[field][k])) {
                self.single(slot);
            }
        }
    }

    /// For a unary or a binary operation. `quick_rule` gets the operands and the value.
    #[inline(always)]
    fn elementwise(
        &mut self,
        span: Range<usize>,
        formula: &ArrayFormula,
        scratch: &mut WindowScratch,
        quick_rule: impl Fn([(f64, TermSizes); 2], f64) -> TermSizes,
    ) {
        let places: Vec<IdList> =
            formula.operands().map(|ids| self.places.of_all(self.program, ids)).collect();
        simd(
            #[inline(always)]
            || {
                let WindowScratch { values, operands, found } = scratch;
                for window in windows(span.len()) {
                    let count = window.len();
                    for (side, (ids, places)) in formula.operands().zip(&places).enumerate() {
                        ids.gather(window.start, self.values, &mut values[side][..count], |out, entry| {
                            *out = entry
                        });
                        for (table, field) in self.tables.iter().zip(&mut operands[side]) {
                            places
                                .gather(window.start, table, &mut field[..count], |out, entry| *out = entry);
                        }
                    }
                    self.store(
                        span.start + window.start..span.start + window.end,
                        found,
                        #[inline(always)]
                        |k, value, _| {
                            let operand = |side: usize| {
                                (values[side][k], from_fields(|field| operands[side][field][k]))
                            };
                            quick_rule([operand(0), operand(1)], value)
                        },
                    );
                }
            },
        )
    }

    fn sums(&mut self, span: Range<usize>, terms: &[TermArray], found: &mut WindowSizes) {
        let places: Vec<IdList> =
            terms.iter().map(|terms| self.places.of_all(self.program, &terms.ids)).collect();
        let mut magnitudes = [0.0; CHUNK];
        simd(
            #[inline(always)]
            || {
                for window in windows(span.len()) {
                    found.iter_mut().for_each(|sums| sums[..window.len()].fill(0.0));
                    for (terms, places) in terms.iter().zip(&places) {
                        let weights = WindowFactors::of(&terms.weights, &window);
                        let magnitudes = match weights {
                            WindowFactors::Same(weight) => WindowFactors::Same(weight.abs()),
                            WindowFactors::Each(weights) => {
                                magnitudes
                                    .iter_mut()
                                    .zip(weights)
                                    .for_each(|(out, weight)| *out = weight.abs());
                                WindowFactors::Each(&magnitudes)
                            }
                        };
                        for (field, sums) in found.iter_mut().enumerate() {
                            let factors = if field == NET { weights } else { magnitudes };
                            add_products(
                                false,
                                factors,
                                places,
                                window.start,
                                self.tables[field],
                                &mut sums[..window.len()],
                            );
                        }
                    }
                    self.store(span.start + window.start..span.start + window.end, found, |k, _, sums| {
                        from_fields(|field| sums[field][k])
                    });
                }
            },
        )
    }

    /// The commonest operations have loops of their own, which are vectorized.
    fn array(&mut self, span: Range<usize>, formula: &ArrayFormula, scratch: &mut WindowScratch) {
        let tol = self.tol;
        macro_rules! unary {
            ($operation:expr) => {{
                let at_zero = $operation.value(0.0);
                self.elementwise(
                    span,
                    formula,
                    scratch,
                    #[inline(always)]
                    |[a, _], value| unary_sizes::<true>($operation, || at_zero, a, value, tol),
                )
            }};
        }
        macro_rules! binary {
            ($operation:expr) => {
                binary!($operation, |a, b, value| $operation.partials(a, b, value, true))
            };
            ($operation:expr, $partials:expr) => {
                self.elementwise(
                    span,
                    formula,
                    scratch,
                    #[inline(always)]
                    |[a, b], value| {
                        binary_sizes::<true>($operation, [a, b], value, $partials(a.0, b.0, value), tol)
                    },
                )
            };
        }
        match formula {
            ArrayFormula::Sums(terms) => self.sums(span, terms, &mut scratch.found),
            ArrayFormula::Unary(Unary::Negative, _) => unary!(Unary::Negative),
            ArrayFormula::Unary(Unary::Square, _) => unary!(Unary::Square),
            ArrayFormula::Unary(Unary::Exp, _) => unary!(Unary::Exp),
            ArrayFormula::Unary(Unary::Log, _) => unary!(Unary::Log),
            ArrayFormula::Binary(Binary::Add, _) => binary!(Binary::Add),
            ArrayFormula::Binary(Binary::Subtract, _) => binary!(Binary::Subtract),
            ArrayFormula::Binary(Binary::Multiply, _) => binary!(Binary::Multiply),
            ArrayFormula::Binary(Binary::Divide, _) => binary!(Binary::Divide),
            ArrayFormula::Binary(Binary::Power, [_, exponents])
                if self.program.is_fixed(exponents.get(0)) =>
            {
                binary!(Binary::Power, |a: f64, b: f64, value: f64| [
                    if value.abs() >= f64::MIN_POSITIVE { b * value / a } else { f64::NAN },
                    0.0
                ])
            }
            ArrayFormula::Constants(_) | ArrayFormula::Leaves(Leaf::Parameter, _) => {
                for window in windows(span.len()) {
                    self.store(
                        span.start + window.start..span.start + window.end,
                        &mut scratch.found,
                        |_, _, _| TermSizes::default(),
                    );
                }
            }
            _ => span.for_each(|slot| self.single(slot)),
        }
    }
}

impl Program {
    /// Writes the sizes of the first outputs, from the `values` of a run and the sizes of the variables. `tol` is the
    /// fraction of their lengths over which the variables' effects must be valid.
    pub fn term_sizes(
        &self,
        values: &[f64],
        of_variable: &dyn Fn(usize) -> TermSizes,
        tol: f64,
        scratch: &mut Vec<f64>,
        out: &mut [TermSizes],
    ) -> Result<()> {
        let places = self.scratch_places.get_or_init(|| ScratchPlaces::new(self, &self.outputs));
        if scratch.len() < FIELDS * places.count {
            *scratch = zeros(FIELDS * places.count)?;
        }
        let mut rest = &mut scratch[..];
        let tables = [(); FIELDS].map(|()| rest.split_off_mut(..places.count).unwrap_or_default());
        let mut sweep = SizeSweep { program: self, places, values, of_variable, tol, tables };
        let mut window = None;
        for (span, stretch) in self.stretches() {
            match stretch {
                Stretch::Array(formula) => {
                    sweep.array(span, formula, window.get_or_insert_with(WindowScratch::new))
                }
                Stretch::Singles(nodes) => {
                    span.zip(nodes).for_each(|(slot, node)| sweep.of_node(slot, *node))
                }
            }
        }
        for (out, &slot) in out.iter_mut().zip(&self.outputs) {
            *out = sweep.of(slot).1;
            out.rounding *= ROUNDING_MARGIN;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ONE, Tape};

    /// The sizes of φ(x − y − shift) + 3.
    fn sizes_of(operation: Unary, shift: f64, point: [f64; 2]) -> TermSizes {
        let mut tape = Tape::default();
        let [x, y] = [0, 1].map(|i| tape.leaf(Leaf::Variable, i).unwrap());
        let argument = tape.sum([(1.0, x), (-1.0, y), (-shift, ONE)]).unwrap();
        let function = tape.unary(operation, argument).unwrap();
        let output = tape.sum([(1.0, function), (3.0, ONE)]).unwrap();
        let program = Program::new(&tape, &[output]).unwrap();
        let mut values = program.values().unwrap();
        program.run(Leaf::Variable, &point, &mut values);
        let mut out = [TermSizes::default()];
        let of_variable = |i: usize| TermSizes::of_variable(point[i]);
        program.term_sizes(&values, &of_variable, 1e-8, &mut Vec::new(), &mut out).unwrap();
        out[0]
    }

    #[test]
    fn terms_that_cancel_count_in_full_except_in_the_net_effect() {
        let sizes = sizes_of(Unary::Square, 0.0, [5.0, 4.0]);
        assert_eq!((sizes.varying, sizes.net, sizes.constant), (18.0, 2.0, 3.0));
    }

    #[test]
    fn an_offset_does_not_let_a_function_leave_its_range() {
        for operation in [Unary::Exp, Unary::Cosh, Unary::Square, Unary::Abs, Unary::Tanh] {
            let sizes = sizes_of(operation, 1e10, [1e10 + 0.5, 0.0]);
            assert!(1e-8 * sizes.varying < 1.0, "{operation:?}");
        }
        assert!(1e-8 * sizes_of(Unary::Sinh, 1e10, [1e10 + 0.5, 0.0]).varying > 1e6);
    }
}

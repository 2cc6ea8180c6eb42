//! Builds a [`Description`] from arithmetic on expressions, and reads results from its solver.

use std::cell::{RefCell, RefMut};
use std::ops::{Add, Div, Mul, Sub};
use std::sync::Arc;

use equipoise_expression::{Binary, Id, Leaf, Tape, Unary, ZERO};
use equipoise_problem::bifunction::Section;
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Options, Problem, Status, Watch};
use equipoise_solver::HasSolver;

use crate::{Constraint, Description, ModelOutcome, ModelSolver, Player};

pub const INFINITY: f64 = f64::INFINITY;

pub struct Builder {
    model: RefCell<Description>,
    parameters: RefCell<Vec<f64>>,
}

/// A node on a builder's tape.
#[derive(Clone, Copy)]
pub struct Formula<'a> {
    builder: &'a Builder,
    pub id: Id,
}

impl Builder {
    pub fn new() -> Self {
        let model = Description {
            tape: Tape::default().into(),
            lower: Vec::new(),
            upper: Vec::new(),
            start: Vec::new(),
            within: Vec::new(),
            forces: Vec::new(),
            players: Vec::new(),
            constraints: Vec::new(),
            leader: None,
            definitions: Vec::new(),
        };
        Self { model: model.into(), parameters: RefCell::default() }
    }

    pub fn model(&self) -> RefMut<'_, Description> {
        self.model.borrow_mut()
    }

    fn record(&self, node: impl FnOnce(&mut Tape) -> Id) -> Formula<'_> {
        Formula { builder: self, id: node(self.model().tape.make_mut().unwrap()) }
    }

    pub fn constant(&self, value: f64) -> Formula<'_> {
        self.record(|tape| tape.constant(value).unwrap())
    }

    pub fn leaf(&self, kind: Leaf, index: usize) -> Formula<'_> {
        self.record(|tape| tape.leaf(kind, index).unwrap())
    }

    pub fn sum(&self, terms: &[Formula]) -> Formula<'_> {
        self.record(|tape| tape.sum(terms.iter().map(|term| (1.0, term.id))).unwrap())
    }

    pub fn parameter(&self, value: f64) -> Formula<'_> {
        let mut parameters = self.parameters.borrow_mut();
        parameters.push(value);
        self.leaf(Leaf::Parameter, parameters.len() - 1)
    }

    /// Variables are numbered in the order in which they are declared, and start at zero.
    pub fn variable(&self, lower: f64, upper: f64) -> Formula<'_> {
        let index = self.model().dim();
        let lower = self.constant(lower);
        let upper = self.constant(upper);
        self.model().lower.push(lower.id);
        self.model().upper.push(upper.id);
        self.model().start.push(0.0);
        self.model().forces.push(ZERO);
        self.leaf(Leaf::Variable, index)
    }

    pub fn free(&self) -> Formula<'_> {
        self.variable(-INFINITY, INFINITY)
    }

    pub fn within(&self, first: usize, set: Region) {
        self.model().within.push((first, Arc::new(set)));
    }

    pub fn complement(&self, variable: usize, force: Formula) {
        self.model().forces[variable] = force.id;
    }

    pub fn player(&self, controls: &[usize], loss: Formula) {
        self.model().players.push(Player { controls: controls.to_vec(), loss: loss.id, is_general: false });
    }

    pub fn leader(&self, controls: &[usize], loss: Formula) {
        self.model().leader = Some(Player { controls: controls.to_vec(), loss: loss.id, is_general: false });
    }

    /// `value` ≤ 0, for one player or for all.
    pub fn inequality(&self, value: Formula, player: Option<usize>) {
        self.model().constraints.push(Constraint::new(value.id, false, player));
    }

    /// `value` = 0, for one player or for all.
    pub fn equation(&self, value: Formula, player: Option<usize>) {
        self.model().constraints.push(Constraint::new(value.id, true, player));
    }

    /// Firms with these unit costs, which sell at the price 100 − Σ xᵢ. Returns their outputs.
    pub fn cournot(&self, costs: &[Formula]) -> Vec<Formula<'_>> {
        let x: Vec<Formula> = costs.iter().map(|_| self.variable(0.0, INFINITY)).collect();
        let price = self.constant(100.0) - self.sum(&x);
        for (i, &cost) in costs.iter().enumerate() {
            self.player(&[i], x[i] * (cost - price));
        }
        x
    }

    pub fn compile(&self, options: Options) -> equipoise_problem::Result<ModelSolver> {
        ModelSolver::new(self.model().clone(), self.parameters.borrow().clone(), options, &Watch::default())
    }

    pub fn solver(&self) -> ModelSolver {
        self.compile(Options { max_iter: 2000, ..Options::default() }).unwrap()
    }
}

impl Formula<'_> {
    pub fn unary(self, operation: Unary) -> Self {
        self.builder.record(|tape| tape.unary(operation, self.id).unwrap())
    }

    pub fn binary(self, operation: Binary, other: Formula) -> Self {
        self.builder.record(|tape| tape.binary(operation, self.id, other.id).unwrap())
    }

    pub fn square(self) -> Self {
        self.unary(Unary::Square)
    }

    pub fn abs(self) -> Self {
        self.unary(Unary::Abs)
    }

    pub fn max(self, other: Self) -> Self {
        self.binary(Binary::Maximum, other)
    }

    pub fn power(self, exponent: f64) -> Self {
        self.binary(Binary::Power, self.builder.constant(exponent))
    }
}

macro_rules! arithmetic {
    ($name:ident, $method:ident, $operation:ident) => {
        impl $name<Formula<'_>> for Formula<'_> {
            type Output = Self;

            fn $method(self, other: Formula) -> Self {
                self.binary(Binary::$operation, other)
            }
        }

        impl $name<f64> for Formula<'_> {
            type Output = Self;

            fn $method(self, other: f64) -> Self {
                self.binary(Binary::$operation, self.builder.constant(other))
            }
        }
    };
}

arithmetic!(Add, add, Add);
arithmetic!(Sub, sub, Subtract);
arithmetic!(Mul, mul, Multiply);
arithmetic!(Div, div, Divide);

/// Solves, and insists on the status `solved`.
#[track_caller]
pub fn solved(solver: &mut ModelSolver) -> ModelOutcome {
    let found = solver.solve(None, &Watch::default()).unwrap();
    assert_eq!(found.outcome.status, Status::Solved, "{}", found.outcome.message);
    found
}

/// The problem that the model was compiled into.
pub fn problem(solver: &mut ModelSolver) -> &Problem {
    &solver.solver().problem
}

pub fn context<'a>(region: &'a Region, watch: &'a Watch) -> Context<'a> {
    Context { watch, lower: &region.lower, upper: &region.upper, length: 1.0 }
}

pub fn forces_at(problem: &Problem, z: &[f64]) -> equipoise_problem::Result<Vec<f64>> {
    let watch = Watch::default();
    let mut forces = vec![0.0; z.len()];
    problem.f.operator_at(z, &mut Section::new(z.len()), &mut forces, context(&problem.region, &watch))?;
    Ok(forces)
}

/// By rows.
pub fn jacobian_at(problem: &Problem, z: &[f64]) -> Vec<f64> {
    let watch = Watch::default();
    let jacobian = problem.f.kernel.jacobian(z, context(&problem.region, &watch)).unwrap().unwrap();
    jacobian.to_dense().unwrap().values
}

#[track_caller]
pub fn assert_close(found: &[f64], expected: &[f64]) {
    let is_close = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-6 * (1.0 + b.abs());
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(is_close),
        "found {found:?}, but expected {expected:?}"
    );
}

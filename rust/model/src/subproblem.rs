//! The subproblem of a model's bifunction, as a model of its own: one player minimizes f(a, y) + ‖y − c‖² / 2ρ over K.
//! The default method solves that, with the epigraphs of its kinks. Divided by ρ, the loss keeps their weights constant.

use std::sync::Arc;

use equipoise_expression::{Binary, Id, Leaf, SharedTape, Unary, ZERO};
use equipoise_linalg::memory;
use equipoise_problem::bifunction::ProxData;
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Error, Options, Result, Status, Watch};

use crate::compile::Compiled;
use crate::description::{Description, Player};
use crate::instance::ModelInstance;

/// It is solved almost to rounding, since the paper's inequalities assume that it is exact.
const TOL: f64 = 1e-12;
/// If its conditions can't be met to this, cutting planes take over. They need only that f(x, ·) is convex.
const ACCEPTABLE_RESIDUAL: f64 = 1e-8;
const ITERATIONS: usize = 300;

pub(crate) struct SubproblemSolver {
    tape: SharedTape,
    root: Id,
    parameters: Vec<f64>,
    /// The solver for the last K. Its parameters are ρ, a, c and then the model's.
    kept: Option<(Arc<Region>, ModelInstance)>,
}

impl SubproblemSolver {
    /// `root` is f(x, y), with the variables as x and the deviations as y.
    pub fn new(tape: SharedTape, root: Id, parameters: &[f64]) -> Self {
        Self { tape, root, parameters: parameters.to_vec(), kept: None }
    }

    fn compile(&self, data: ProxData, inputs: &[f64], watch: &Watch) -> Result<Compiled> {
        let n = data.anchor.len();
        let mut tape = self.tape.try_clone()?;
        let mut leaves = |kind: Leaf, count: usize| {
            (0..count).map(|i| tape.leaf(kind, i)).collect::<memory::Result<Vec<_>>>()
        };
        let given = leaves(Leaf::Parameter, inputs.len())?;
        let y = leaves(Leaf::Variable, n)?;
        let section = tape.substitute(&[self.root], |kind, i| match kind {
            Leaf::Parameter => Some(given[1 + 2 * n + i]),
            Leaf::Variable => Some(given[1 + i]),
            Leaf::Deviation => Some(y[i]),
            Leaf::Price => None,
        })?[0];
        let mut squares = Vec::new();
        for i in 0..n {
            let offset = tape.binary(Binary::Subtract, y[i], given[1 + n + i])?;
            squares.push((0.5, tape.unary(Unary::Square, offset)?));
        }
        let proximal_term = tape.sum(squares).and_then(|sum| tape.binary(Binary::Divide, sum, given[0]))?;
        let loss = tape.binary(Binary::Add, section, proximal_term)?;
        let mut constants = |values: &[f64]| {
            values.iter().map(|&value| tape.constant(value)).collect::<memory::Result<Vec<_>>>()
        };
        let model = Description {
            lower: constants(&data.region.lower[..n])?,
            upper: constants(&data.region.upper[..n])?,
            tape: tape.into(),
            start: data.anchor.to_vec(),
            within: (data.region.row_count() > 0 || !data.region.is_polyhedral())
                .then(|| (0, data.region.clone()))
                .into_iter()
                .collect(),
            forces: vec![ZERO; n],
            players: vec![Player { controls: (0..n).collect(), loss, is_general: false }],
            constraints: Vec::new(),
            leader: None,
            definitions: Vec::new(),
        };
        Compiled::new(model, inputs, watch)
    }

    /// False if it has not found the solution.
    pub fn solve(&mut self, data: ProxData, out: &mut [f64], cx: Context) -> Result<bool> {
        cx.count();
        let inputs = [&[data.rho], data.anchor, data.center, &self.parameters].concat();
        let mut solver = match self.kept.take() {
            Some((region, mut solver)) if Arc::ptr_eq(&region, data.region) => {
                solver.update(&inputs).map(|()| solver)?
            }
            _ => {
                let compiled = self.compile(data, &inputs, cx.watch)?;
                ModelInstance::of(
                    compiled.into(),
                    inputs,
                    Options { tol: TOL, max_iter: ITERATIONS, ..Options::default() },
                )?
            }
        };
        let found = cx.watch.nested(|watch| solver.solve_conditions(None, watch))?;
        self.kept = Some((data.region.clone(), solver));
        out.copy_from_slice(&found.x[..out.len()]);
        match found.status {
            Status::TimeLimit | Status::Infeasible => Err(Error::halt(found.status)),
            _ => Ok(found.residual <= ACCEPTABLE_RESIDUAL),
        }
    }
}

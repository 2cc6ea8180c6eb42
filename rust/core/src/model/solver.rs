//! A model that is compiled once and solved for changing parameters.

use std::sync::Arc;
use std::time::{Duration, Instant};

use equipoise_linalg::vector::all_finite;
use equipoise_problem::bifunction::Bifunction;
use equipoise_problem::error::require;
use equipoise_problem::set::Region;
use equipoise_problem::{Change, Error, Method, Options, Outcome, Problem, Result, Status, Watch, check};

use super::compiled::{Compiled, Form, Limits};
use super::conditions::Price;
use super::leader::Leading;
use super::operator::Forces;
use super::{Description, section};
use crate::{Solver, Solving};

/// A limit too short for any compiling still gets a solve's own account of its start.
const LEAST_COMPILING: Duration = Duration::from_millis(100);

pub struct ModelSolver {
    pub(super) compiled: Arc<Compiled>,
    pub(super) parameters: Arc<Vec<f64>>,
    pub(super) solver: Solver,
    pub(super) forces: Arc<Forces>,
    pub(super) limits: Limits,
    /// The bounds and rows, before the sets of single variables.
    polyhedron: Option<Region>,
    pub(super) leading: Leading,
}

/// An outcome for the declared variables.
pub struct ModelOutcome {
    pub outcome: Outcome,
    /// The multiplier of each constraint.
    pub prices: Vec<f64>,
    /// Where each was found. Empty if the model was never compiled.
    pub places: Arc<[Price]>,
    pub parameters: Arc<Vec<f64>>,
}

impl AsRef<Outcome> for ModelOutcome {
    fn as_ref(&self) -> &Outcome {
        &self.outcome
    }
}

impl Solving for ModelSolver {
    type Answer = ModelOutcome;

    /// The solver of the conditions, whose unknowns begin with the declared variables.
    fn solver(&mut self) -> &mut Solver {
        &mut self.solver
    }

    fn solve_from(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<ModelOutcome> {
        self.solve(start, watch)
    }
}

fn require_ordered(region: &Region) -> Result<()> {
    for (i, (lower, upper)) in region.lower.iter().zip(&region.upper).enumerate() {
        require!(lower <= upper, "lower must not exceed upper, but for x[{i}] they are {lower} and {upper}");
    }
    Ok(())
}

impl ModelSolver {
    pub fn new(
        model: Description,
        parameters: Vec<f64>,
        mut options: Options,
        watch: &Watch,
    ) -> Result<Self> {
        options.validate()?;
        let n = model.dim();
        if let Some(callback) = options.callback.take() {
            options.callback =
                Some(Arc::new(move |seen| callback(equipoise_problem::Glimpse { x: &seen.x[..n], ..seen })));
        }
        let compiled = Arc::new(Compiled::new(model, options.method != Method::Auto, &parameters, watch)?);
        let solver = Self::of(compiled, parameters, options)?;
        solver.polyhedron.iter().try_for_each(require_ordered)?;
        Ok(solver)
    }

    pub(super) fn of(compiled: Arc<Compiled>, parameters: Vec<f64>, options: Options) -> Result<Self> {
        let forces = Arc::new(Forces::new(compiled.clone()));
        let mut limits = Limits::default();
        let mut polyhedron = compiled.polyhedron(&parameters, &mut limits, None)?;
        let f = match &compiled.form {
            Form::Conditions(_) | Form::Sampled(_) => {
                forces.load(&parameters)?;
                forces.fix_pressed(&mut polyhedron)?;
                forces.bifunction(&polyhedron)?
            }
            Form::Sections(sections) => section::bifunction(&compiled, sections, &parameters)?,
        };
        let region = Arc::new(compiled.region(polyhedron.clone())?);
        let mut solver = Solver::of(Problem::new(f, region)?, options);
        if compiled.conditions.start.iter().any(|start| *start != 0.0) {
            solver.set_start(&compiled.conditions.start, false)?;
        }
        Ok(Self {
            compiled,
            parameters: Arc::new(parameters),
            solver,
            forces,
            limits,
            polyhedron: Some(polyhedron),
            leading: Leading::default(),
        })
    }

    /// For one solve, whose time limit holds for the compiling too. If that uses it up, there is only an outcome.
    pub fn in_time(
        model: Description,
        parameters: Vec<f64>,
        options: Options,
        watch: &Watch,
    ) -> Result<std::result::Result<Self, ModelOutcome>> {
        options.validate()?;
        let began = Instant::now();
        let start = model.start.clone();
        let prices = vec![f64::NAN; model.constraints.len()];
        let settings = (options.method, options.tol);
        watch.deadline.set(options.deadline().map(|deadline| deadline.max(began + LEAST_COMPILING)));
        match Self::new(model, parameters.clone(), options, watch) {
            Err(Error::Halt(Status::TimeLimit, _)) => {
                let outcome = Outcome::out_of_time(start, settings, began.elapsed().as_secs_f64());
                Ok(Err(ModelOutcome {
                    outcome,
                    prices,
                    places: Arc::default(),
                    parameters: parameters.into(),
                }))
            }
            solver => {
                let mut solver = solver?;
                let left = |limit: f64| (limit - began.elapsed().as_secs_f64()).max(f64::MIN_POSITIVE);
                solver.solver.options.time_limit = solver.solver.options.time_limit.map(left);
                Ok(Ok(solver))
            }
        }
    }

    /// The model's own bifunction and set.
    pub fn problem(
        model: Description,
        parameters: Vec<f64>,
        watch: &Watch,
    ) -> Result<(Bifunction, Arc<Region>)> {
        let Problem { f, region, .. } = Self::new(
            model,
            parameters,
            Options { method: Method::Extragradient, ..Options::default() },
            watch,
        )?
        .solver
        .problem;
        Ok((f, region))
    }

    pub fn parameters(&self) -> &[f64] {
        &self.parameters
    }

    pub fn prices(&self) -> &[Price] {
        &self.compiled.conditions.prices
    }

    /// Takes new values of all parameters. A refused update changes nothing.
    pub fn update(&mut self, parameters: &[f64]) -> Result<()> {
        check::length("the parameters", parameters, self.parameters.len())?;
        self.apply(parameters, false).inspect_err(|_| drop(self.forces.load(&self.parameters)))
    }

    /// Keeps whatever the new values leave as it was.
    pub(super) fn apply(&mut self, parameters: &[f64], tolerate_crossing: bool) -> Result<()> {
        let compiled = &self.compiled;
        let old = self.polyhedron.as_ref();
        let has_conditions = !matches!(compiled.form, Form::Sections(_));
        let may_press =
            !(all_finite(parameters) && all_finite(&self.parameters)) || compiled.has_infinite_constants;
        let is_new =
            may_press || compiled.set_parameters.iter().any(|&i| parameters[i] != self.parameters[i]);
        let mut polyhedron =
            is_new.then(|| compiled.polyhedron(parameters, &mut self.limits, old)).transpose()?;
        if has_conditions {
            self.forces.load(parameters)?;
            polyhedron
                .iter_mut()
                .filter(|_| may_press)
                .try_for_each(|bounds| self.forces.fix_pressed(bounds))?;
        }
        polyhedron.iter().filter(|_| !tolerate_crossing).try_for_each(require_ordered)?;
        let region = polyhedron.clone().map(|polyhedron| compiled.region(polyhedron)).transpose()?;
        let mut f = None;
        let mut q = None;
        let bounds = region.as_ref().unwrap_or(&self.solver.problem.region);
        match &compiled.form {
            Form::Sections(sections) => f = Some(section::bifunction(compiled, sections, parameters)?),
            Form::Conditions(_) | Form::Sampled(_) => {
                if !compiled.forces.is_nonlinear && compiled.forces.on_parameters {
                    q = Some(self.forces.constant(bounds)?);
                    if compiled.forces.has_varying_slopes
                        && self.solver.problem.f.matrix() != Some(&self.forces.matrix()?)
                    {
                        f = Some(self.forces.bifunction(bounds)?);
                    }
                }
            }
        }
        let same_rows = |new: &Region| {
            let is_same = |old: &Region| {
                old.row_blocks()
                    .iter()
                    .zip(new.row_blocks())
                    .all(|(old, new)| new.rhs.is_empty() || Arc::ptr_eq(&old.matrix, &new.matrix))
            };
            old.is_some_and(is_same)
                && region
                    .as_ref()
                    .is_some_and(|region| region.row_count() == self.solver.problem.region.row_count())
        };
        let keeps_rows = polyhedron.as_ref().is_none_or(same_rows);
        q.iter().try_for_each(|q| check::finite("the model's constants", q))?;
        self.solver.replace(f, region.map(Arc::new), keeps_rows)?;
        self.solver.update(None, Change { q: q.as_deref(), ..Change::default() })?;
        self.polyhedron = polyhedron.or(self.polyhedron.take());
        Arc::make_mut(&mut self.parameters).copy_from_slice(parameters);
        Ok(())
    }

    /// Solves from `start`, which holds the declared variables, or else from the last solution.
    pub fn solve(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<ModelOutcome> {
        let n = self.compiled.model.dim();
        start.iter().try_for_each(|start| check::vector("x0", start, n))?;
        let start = start.map(|start| self.with_other_unknowns(start));
        let mut outcome = self.solve_unknowns(start.as_deref(), watch)?;
        let prices = self.prices_at(&outcome, watch)?;
        outcome.keep_leading(n);
        let places = self.compiled.conditions.prices.clone();
        Ok(ModelOutcome { outcome, prices, places, parameters: self.parameters.clone() })
    }

    pub(super) fn solve_unknowns(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<Outcome> {
        let has_leader = self.compiled.model.leader.is_some();
        let mut outcome =
            if has_leader { self.lead(start, watch) } else { self.solve_conditions(start, watch) }?;
        self.compiled.define(&mut outcome.x, &self.parameters)?;
        Ok(outcome)
    }

    /// A start of the declared variables, followed by the usual one of the prices and the kinks.
    pub(super) fn with_other_unknowns(&self, start: &[f64]) -> Vec<f64> {
        [start, &self.compiled.conditions.start[start.len()..]].concat()
    }

    pub(super) fn prices_at(&mut self, outcome: &Outcome, watch: &Watch) -> Result<Vec<f64>> {
        if self.compiled.model.leader.is_some() {
            return Ok(self.leading.prices.clone());
        }
        self.conditions_prices(outcome, watch)
    }

    /// Those of the leader's constraints are zero.
    pub(super) fn conditions_prices(&mut self, outcome: &Outcome, watch: &Watch) -> Result<Vec<f64>> {
        let needs_rows = outcome.multipliers.is_none()
            && outcome.status == Status::Solved
            && self.compiled.conditions.rows.iter().any(|rows| !rows.is_empty());
        let found = if needs_rows { self.solver.row_multipliers(watch)? } else { Vec::new() };
        let rows = outcome.multipliers.as_ref().map_or(&found, |multipliers| &multipliers.values);
        let row = |row: usize| rows.get(row).copied().unwrap_or(f64::NAN);
        let price = |price: &Price| match *price {
            Price::Inequality(k) => row(k),
            Price::Equation(k) => row(self.solver.problem.region.ineq.rhs.len() + k),
            Price::Unknown(i) => outcome.x[i],
            Price::Leader(_) => 0.0,
        };
        Ok(self.prices().iter().map(price).collect())
    }
}

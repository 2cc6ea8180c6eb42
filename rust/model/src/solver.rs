//! A model that is compiled once and solved for changing parameters.

use std::sync::Arc;
use std::time::{Duration, Instant};

use equipoise_linalg::vector::all_finite;
use equipoise_problem::bifunction::Bifunction;
use equipoise_problem::set::Region;
use equipoise_problem::{Error, Method, Options, Outcome, Problem, Result, Status, Watch, check};
use equipoise_solver::{HasSolver, Solver};

use crate::check::Findings;
use crate::compile::conditions::MultiplierPlace;
use crate::compile::{Compiled, LinearForm, Parametrized};
use crate::description::Description;
use crate::instance::{ModelInstance, ShadowPrices};
use crate::leader::{Leading, SharedLevels};
use crate::presolve::Presolve;
use crate::sections::Sections;

/// Compiling gets at least this long, so that a small model with a tiny time limit still reaches the solver, which
/// reports on its start.
const LEAST_COMPILING: Duration = Duration::from_millis(100);

pub struct ModelSolver {
    pub(crate) instance: ModelInstance,
    pub(crate) leading: Option<Leading>,
    pub(crate) presolve: Presolve,
}

/// An outcome for the declared variables.
pub struct ModelOutcome {
    pub outcome: Outcome,
    /// The multiplier of each constraint.
    pub multipliers: Vec<f64>,
    /// The unknowns that the constraints have added, and then those of the kinks.
    pub constraint_unknowns: Vec<f64>,
    pub kink_weights: Vec<f64>,
    /// Where each multiplier is stored. Empty if the model was never compiled.
    pub multiplier_places: Arc<[MultiplierPlace]>,
    pub parameters: Arc<Vec<f64>>,
}

impl AsRef<Outcome> for ModelOutcome {
    fn as_ref(&self) -> &Outcome {
        &self.outcome
    }
}

impl HasSolver for ModelSolver {
    type Answer = ModelOutcome;

    /// The solver of the conditions, whose unknowns begin with the declared variables.
    fn solver(&mut self) -> &mut Solver {
        &mut self.instance.solver
    }

    fn solve_from(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<ModelOutcome> {
        self.solve(start, watch)
    }

    fn forget(&mut self, start: Option<&[f64]>) -> Result<()> {
        self.presolve.forget()?;
        self.leading.iter_mut().for_each(Leading::forget);
        self.instance.solver.forget(start)
    }
}

impl ModelSolver {
    pub fn new(
        mut model: Description,
        parameters: Vec<f64>,
        mut options: Options,
        watch: &Watch,
    ) -> Result<Self> {
        options.validate()?;
        let n = model.dim();
        if let Some(callback) = options.callback.take() {
            options.callback = Some(Arc::new(move |seen| {
                callback(equipoise_problem::IterationReport { x: &seen.x[..n], ..seen })
            }));
        }
        model.prepare()?;
        let sections: Option<Arc<dyn Parametrized>> = match options.method {
            Method::Auto => None,
            _ => Some(Arc::new(Sections::new(&mut model, watch)?)),
        };
        let leading = SharedLevels::of(&model, None).map(Leading::new);
        // The paper's methods project on K, and a leader's methods read the followers' rows.
        let is_free = sections.is_none() && leading.is_none();
        let form = if is_free { LinearForm::Augmented } else { LinearForm::Explicit };
        let compiled = Arc::new(Compiled::in_form(model, sections, form, &parameters, watch)?);
        let instance = ModelInstance::of(compiled, parameters, options)?;
        instance.require_ordered_bounds()?;
        if leading.is_some() {
            instance.require_sets_with_formulas()?;
            instance.require_attainable_limits(&instance.parameters)?;
        }
        let presolve = Presolve::new(&instance);
        Ok(Self { instance, leading, presolve })
    }

    /// Compiles for a single solve, whose time limit includes the compiling. If compiling uses it up, the inner `Err`
    /// is the outcome to report.
    pub fn in_time(
        model: Description,
        parameters: Vec<f64>,
        options: Options,
        watch: &Watch,
    ) -> Result<std::result::Result<Self, ModelOutcome>> {
        options.validate()?;
        let began = Instant::now();
        let start = model.start.clone();
        let multipliers = vec![f64::NAN; model.constraints.len()];
        let settings = (options.method, options.tol);
        watch.deadline.set(options.deadline().map(|deadline| deadline.max(began + LEAST_COMPILING)));
        match Self::new(model, parameters.clone(), options, watch) {
            Err(Error::Halt(Status::TimeLimit, _)) => {
                let outcome = Outcome::out_of_time(start, settings, began.elapsed().as_secs_f64());
                Ok(Err(ModelOutcome {
                    outcome,
                    multipliers,
                    constraint_unknowns: Vec::new(),
                    kink_weights: Vec::new(),
                    multiplier_places: Arc::default(),
                    parameters: parameters.into(),
                }))
            }
            solver => {
                let mut solver = solver?;
                let left = |limit: f64| (limit - began.elapsed().as_secs_f64()).max(f64::MIN_POSITIVE);
                solver.instance.solver.options.time_limit =
                    solver.instance.solver.options.time_limit.map(left);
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
        .instance
        .solver
        .problem;
        Ok((f, region))
    }

    pub fn parameters(&self) -> &[f64] {
        &self.instance.parameters
    }

    /// Where each constraint's multiplier is stored.
    pub fn multiplier_places(&self) -> &[MultiplierPlace] {
        self.instance.multiplier_places()
    }

    /// Takes new values of all parameters. A refused update changes nothing.
    pub fn update(&mut self, parameters: &[f64]) -> Result<()> {
        if self.leading.is_some() && !all_finite(parameters) {
            self.instance.require_attainable_limits(parameters)?;
        }
        if let Some(leading) = &mut self.leading {
            // A solution that was installed, as by loading a pickle, is as good a start as one that was found here.
            leading.is_warm = leading.is_warm_in(&self.instance);
        }
        self.instance.update(parameters)
    }

    pub(crate) fn solve_whole(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<ModelOutcome> {
        let start = start.map(|start| self.instance.with_other_unknowns(start));
        let mut outcome = self.solve_unknowns(start.as_deref(), watch)?;
        let multipliers = self.multipliers_at(&outcome, watch)?;
        let n = self.instance.compiled.model.dim();
        let others = outcome.x[n..].to_vec();
        outcome.keep_leading(n);
        Ok(self.reported(outcome, multipliers, others))
    }

    /// `others` are the unknowns after the declared variables.
    pub(crate) fn reported(
        &self,
        outcome: Outcome,
        multipliers: Vec<f64>,
        mut others: Vec<f64>,
    ) -> ModelOutcome {
        let conditions = &self.instance.compiled.conditions;
        ModelOutcome {
            outcome,
            multipliers,
            kink_weights: others.split_off(conditions.multipliers.len().min(others.len())),
            constraint_unknowns: others,
            multiplier_places: conditions.multiplier_places.clone(),
            parameters: self.instance.parameters.clone(),
        }
    }

    /// [`Self::solve`], with a hint in the message of a failure if a variable is unused or undetermined.
    pub fn solve_and_explain(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<ModelOutcome> {
        let mut found = self.solve(start, watch)?;
        let ModelOutcome { outcome, multipliers, kink_weights, .. } = &mut found;
        let has_conditions = self.instance.solver.options.method == Method::Auto;
        let is_unexplained = matches!(
            outcome.status,
            Status::Stalled | Status::Diverged | Status::NoSolution | Status::MaxIter
        );
        if has_conditions && is_unexplained && outcome.error.is_finite() {
            let others = [&multipliers[..], kink_weights].concat();
            match self.instance.diagnosis(&outcome.x, &others, watch) {
                Ok(Some(hint)) => outcome.message = format!("{}; {hint}", outcome.message).into(),
                Ok(None) | Err(Error::Halt(..) | Error::Input(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(found)
    }

    /// For the last solve, which must have given this solution. `None` if it has no multipliers.
    pub fn shadow_prices(
        &mut self,
        x: &[f64],
        multipliers: &[f64],
        kinks: &[f64],
        watch: &Watch,
    ) -> Result<Option<ShadowPrices>> {
        check::vector("x", x, self.instance.compiled.model.dim())?;
        match &mut self.leading {
            Some(leading) => leading.shadow_prices(&mut self.instance, watch),
            None if all_finite(multipliers) => self.instance.shadow_prices(x, multipliers, kinks).map(Some),
            None => Ok(None),
        }
    }

    /// The errors at x, the unused variables and the undetermined ones. See [`ModelInstance::check`] for `others`.
    pub fn check(
        &self,
        x: Option<&[f64]>,
        others: &[f64],
        watch: &Watch,
    ) -> Result<(Findings, Vec<usize>, Vec<usize>)> {
        let mut start = self.instance.compiled.conditions.start.clone();
        self.instance.solver.region().clip(&mut start);
        let x = x.unwrap_or(&start[..self.instance.compiled.model.dim()]);
        let findings = self.instance.check(x, others, watch)?;
        let undetermined = self.instance.undetermined(x, &findings, watch)?;
        Ok((findings, self.instance.unused()?, undetermined))
    }

    /// Each variable's force with those of the constraints' prices, at a result. NaN if it has no condition.
    pub fn marginals(&self, x: &[f64], others: &[f64], watch: &Watch) -> Result<Vec<f64>> {
        Ok(self.instance.check(x, others, watch)?.marginals)
    }

    fn solve_unknowns(&mut self, start: Option<&[f64]>, watch: &Watch) -> Result<Outcome> {
        if self.instance.compiled.has_callables && self.instance.solver.problem.f.kernel.structure().is_some()
        {
            // What was computed before may stem from a call that raised an exception.
            self.instance.forces.load(&self.instance.parameters)?;
        }
        let mut outcome = match &mut self.leading {
            Some(leading) => leading.lead(&mut self.instance, start, watch),
            None => self.instance.solve_conditions(start, watch),
        }?;
        self.instance.compiled.define(&mut outcome.x, &self.instance.parameters)?;
        Ok(outcome)
    }

    fn multipliers_at(&mut self, outcome: &Outcome, watch: &Watch) -> Result<Vec<f64>> {
        match &self.leading {
            Some(leading) => Ok(leading.multipliers.clone()),
            None => self.instance.constraint_multipliers(outcome, watch),
        }
    }
}

//! Solves a large model without what doesn't bind, and with its limits on maxima split. One nonlinear constraint turns
//! an affine problem into a nonlinear one, and a few dense rows fill the factors, however far they are from the solution.
//!
//! The relaxation only proposes a point. The verdict judges that on the whole model, with zero multipliers for what was
//! left out. What the point breaks is taken back in, and stays in for later solves.

mod omission;
mod relaxed;
mod splits;

use std::sync::{Arc, Mutex, PoisonError};

use equipoise_problem::set::FEWEST_TO_PRESOLVE;
use equipoise_problem::{Error, Options, Outcome, Result, Status, Watch};
use equipoise_solver::Sensitivity;

use self::omission::Omission;
use self::relaxed::{RelaxedForm, RelaxedModel};
use crate::instance::ModelInstance;
use crate::leader::{LeaderOutputs, Leading, Product};

/// A model with few unknowns is large too if its forces take this many operations.
const LEAST_WORK: usize = 100_000;
/// A cheaper form of a model may have no solution, and cannot prove so. At first it gets only the iterations that a direct
/// attempt needs.
pub(crate) const TRIAL_ITERATIONS: usize = 50;
/// A form that has the same solutions gets enough for a long descent too.
const MOST_EQUIVALENT_ITERATIONS: usize = 1000;

#[derive(Default)]
pub(crate) struct Presolve {
    /// `None` until the first solve shows the start.
    omission: Option<Omission>,
    relaxation: Option<RelaxedModel>,
    pub is_on: bool,
    /// Each relaxation costs a compilation, so after a second point that breaks something, the rest is taken back too.
    has_taken_back: bool,
    /// Whether the trial iterations have ended within all that was left out. The model is then just slow to solve.
    has_passed_trial: bool,
    /// Those for which a leader's constraints were last searched for remote ones. An update may have lifted a limit.
    last_parameters: Option<Vec<f64>>,
}

/// The relaxation with which every row of a batch begins, so that none depends on what another has taken back.
#[derive(Default)]
pub(crate) struct BatchPresolve(Option<(Omission, Option<Arc<RelaxedForm>>)>);

impl BatchPresolve {
    /// It is chosen at the solver's own start and parameters, which no row affects.
    pub fn new(whole: &ModelInstance, watch: &Watch) -> Result<Self> {
        let mut first = Presolve::new(whole);
        first.prepare(whole, None, watch)?;
        Ok(Self(first.omission.map(|omission| (omission, first.relaxation.map(|relaxed| relaxed.form)))))
    }

    pub fn for_worker(&self, parameters: &[f64]) -> Result<Presolve> {
        let Some((omission, form)) = &self.0 else { return Ok(Presolve::default()) };
        Ok(Presolve {
            omission: Some(omission.clone()),
            relaxation: form.clone().map(|form| RelaxedModel::of(form, parameters)).transpose()?,
            is_on: true,
            ..Presolve::default()
        })
    }

    /// Whether a worker still has this relaxation.
    pub fn is_kept_by(&self, worker: &Presolve) -> bool {
        let own = self.0.as_ref().and_then(|(_, form)| form.as_ref()).map(Arc::as_ptr);
        !(worker.has_taken_back || worker.has_passed_trial)
            && own == worker.relaxation.as_ref().map(|relaxed| Arc::as_ptr(&relaxed.form))
    }
}

/// Some outputs, as expressions of the last relaxation in which they were differentiated.
#[derive(Default)]
pub(crate) struct RelaxedOutputs(Mutex<Option<(Arc<RelaxedForm>, Arc<LeaderOutputs>)>>);

/// The result of a relaxed solve. Its outcome has the declared variables alone.
pub(crate) enum Relaxed {
    /// With the whole model's unknowns and the multipliers of its constraints.
    Accepted(Outcome, Vec<f64>, Vec<f64>),
    /// It has failed or has broken something. One that leaves out less may do better, or the same with more iterations.
    Abandoned(Outcome),
    /// It has met a limit, or has failed although nothing was left out. It is kept for later solves.
    Failed(Outcome),
}

impl Presolve {
    /// The paper's methods get the whole.
    pub fn new(whole: &ModelInstance) -> Self {
        let compiled = &whole.compiled;
        let is_large = compiled.dim() >= FEWEST_TO_PRESOLVE || whole.forces.work() >= LEAST_WORK;
        // A leader's search costs dozens of solves at any size.
        let is_worthwhile = (is_large || compiled.model.leader.is_some()) && compiled.operator().is_ok();
        Self { is_on: is_worthwhile, ..Self::default() }
    }

    /// Discards what earlier solves have left in the relaxation's solver.
    pub fn forget(&mut self) -> Result<()> {
        self.last_parameters = None;
        self.relaxation.iter_mut().try_for_each(RelaxedModel::forget)
    }

    /// Whether there is a relaxation to solve from x, which is compiled here if need be.
    pub fn prepare(&mut self, whole: &ModelInstance, x: Option<&[f64]>, watch: &Watch) -> Result<bool> {
        if let Some(omission) = &mut self.omission
            && !omission.keep_only_zero_terms(whole)?
        {
            self.relaxation = None;
        }
        let has_leader = whole.compiled.model.leader.is_some();
        let may_have_remote =
            self.omission.is_none() || has_leader && self.last_parameters.as_ref() != Some(&whole.parameters);
        if self.is_on && (self.relaxation.is_none() || may_have_remote) {
            let mut start = x.or(whole.solver.start().0).unwrap_or(&whole.compiled.conditions.start).to_vec();
            whole.solver.region().clip(&mut start);
            let omission = match &mut self.omission {
                Some(known) => known,
                none => none.insert(Omission::new(whole, &start)?),
            };
            if may_have_remote {
                self.last_parameters = has_leader.then(|| whole.parameters.to_vec());
                self.has_taken_back = false;
                if omission.choose_remote(whole, &start)? {
                    self.relaxation = None;
                }
            }
            if self.relaxation.is_none() {
                let form = RelaxedForm::new(whole, omission, watch)?;
                self.relaxation = form.map(|form| RelaxedModel::of(form, &whole.parameters)).transpose()?;
            }
        }
        if self.relaxation.is_none() && !has_leader {
            *self = Self::default();
        }
        Ok(self.relaxation.is_some())
    }

    /// The iterations that the prepared relaxation may take. One that only splits constraints is the model itself, and
    /// a leader's search ends by itself once it differs from that on the whole model.
    pub fn most_iterations(&self) -> usize {
        let Some(RelaxedForm { compiled, .. }) = self.relaxation.as_ref().map(|relaxed| &*relaxed.form)
        else {
            return 0;
        };
        let is_equivalent = (self.has_passed_trial || self.omission.as_ref().is_some_and(Omission::is_empty))
            && !compiled.has_spare_matrix;
        if is_equivalent || compiled.model.leader.is_some() {
            MOST_EQUIVALENT_ITERATIONS
        } else {
            TRIAL_ITERATIONS
        }
    }

    /// A leader's JVP or VJP on the relaxation, if that has the same. A term with a zero weight has a derivative in that.
    pub fn differentiate(
        &mut self,
        whole: &ModelInstance,
        leading: &Leading,
        product: Product,
        (stated, known): (&LeaderOutputs, &RelaxedOutputs),
        watch: &Watch,
    ) -> Result<Option<Sensitivity>> {
        self.prepare(whole, None, watch)?;
        let keeps_losses = self.omission.as_ref().is_some_and(Omission::keeps_losses);
        let Some(relaxation) = self.relaxation.as_mut().filter(|_| keeps_losses) else { return Ok(None) };
        let outputs = match &mut *known.0.lock().unwrap_or_else(PoisonError::into_inner) {
            Some((form, outputs)) if Arc::ptr_eq(form, &relaxation.form) => outputs.clone(),
            other => {
                other.insert((relaxation.form.clone(), relaxation.outputs(whole, stated)?.into())).1.clone()
            }
        };
        relaxation.differentiate(whole, leading, product, &outputs, watch)
    }

    /// After [`Self::prepare`].
    pub fn solve(
        &mut self,
        whole: &mut ModelInstance,
        leading: Option<&mut Leading>,
        x: Option<&[f64]>,
        options: Options,
        watch: &Watch,
    ) -> Result<Relaxed> {
        let is_capped = options.max_iter >= self.most_iterations();
        let is_trial = self.most_iterations() == TRIAL_ITERATIONS;
        let (Some(omission), Some(relaxation)) = (&mut self.omission, &mut self.relaxation) else {
            return Err(Error::stalled("the model has no relaxation"));
        };
        let mut outcome = relaxation.solve(whole, leading.as_deref(), x, options, watch)?;
        let n = whole.compiled.model.dim();
        let is_solved = outcome.status == Status::Solved;
        let has_ended_trial = outcome.status == Status::MaxIter
            && is_capped
            && is_trial
            && !relaxation.form.compiled.has_spare_matrix;
        let mut is_broken = false;
        if let Some(x) =
            relaxation.take_departure().as_ref().or((is_solved || has_ended_trial).then_some(&outcome.x))
        {
            is_broken = !omission.keep_only_what_holds(whole, &x[..n], |value| value <= 0.0)?;
            if is_broken {
                omission.choose_remote(whole, &x[..n])?;
            }
        }
        let accepted = if is_solved && !is_broken {
            relaxation.offer(whole, leading, &mut outcome, watch)?
        } else {
            None
        };
        outcome.keep_leading(n);
        if let Some((z, multipliers)) = accepted {
            return Ok(Relaxed::Accepted(outcome, z, multipliers));
        }
        if has_ended_trial && !is_broken {
            self.has_passed_trial = true;
            relaxation.forget()?;
            return Ok(Relaxed::Abandoned(outcome));
        }
        let is_at_limit = matches!(outcome.status, Status::TimeLimit | Status::Stopped)
            || (outcome.status == Status::MaxIter && !is_capped);
        if is_at_limit || (!is_broken && omission.is_empty()) {
            return Ok(Relaxed::Failed(outcome));
        }
        if !is_broken || std::mem::replace(&mut self.has_taken_back, true) {
            omission.take_back();
        }
        self.relaxation = None;
        Ok(Relaxed::Abandoned(outcome))
    }
}

//! Solves a large model without what doesn't bind. One nonlinear constraint turns an affine problem into a nonlinear
//! one, and a few dense rows fill the factors, however far they are from the solution.
//!
//! The relaxation only proposes a point. The verdict judges that on the whole model, with zero multipliers for what was
//! left out. What the point breaks is taken back in, and stays in for later solves.

mod omission;

use std::collections::HashMap;
use std::sync::Arc;

use equipoise_problem::set::FEWEST_TO_PRESOLVE;
use equipoise_problem::{Error, Options, Outcome, Result, Status, Watch};
use equipoise_solver::Offered;

use self::omission::Omission;
use crate::compile::{Compiled, LinearForm};
use crate::instance::ModelInstance;

/// A cheaper form of a model may have no solution, and cannot prove so. It gets only the iterations that a direct
/// attempt needs.
pub(crate) const TRIAL_ITERATIONS: usize = 50;
/// The relaxations that a solver may compile.
const MOST_RELAXATIONS: usize = 2;

pub(crate) struct Presolve {
    /// `None` until the first solve shows the start.
    omission: Option<Omission>,
    relaxation: Option<RelaxedModel>,
    relaxations_left: usize,
}

struct RelaxedModel {
    instance: ModelInstance,
    /// For each of its constraints, the number in the whole model.
    constraints: Vec<usize>,
    /// The whole model's unknowns at the last solution.
    last_solution: Vec<f64>,
}

/// The result of a relaxed solve. Its outcome has the declared variables alone.
pub(crate) enum Relaxed {
    /// With the whole model's unknowns and the multipliers of its constraints.
    Accepted(Outcome, Vec<f64>, Vec<f64>),
    /// It has failed, has broken something, or has met a limit.
    Abandoned(Outcome),
}

impl Presolve {
    pub fn off() -> Self {
        Self { omission: None, relaxation: None, relaxations_left: 0 }
    }

    /// A model that uses a constraint's price needs that constraint.
    pub fn new(whole: &ModelInstance) -> Self {
        let compiled = &whole.compiled;
        let is_worthwhile = compiled.dim() >= FEWEST_TO_PRESOLVE && compiled.conditions.prices.is_empty();
        Self { relaxations_left: if is_worthwhile { MOST_RELAXATIONS } else { 0 }, ..Self::off() }
    }

    pub fn is_on(&self) -> bool {
        self.relaxation.is_some() || self.relaxations_left > 0
    }

    /// Whether there is a relaxation to solve from x, which is compiled here if need be.
    pub fn prepare(&mut self, whole: &ModelInstance, x: Option<&[f64]>, watch: &Watch) -> Result<bool> {
        if self.relaxation.is_none() && self.relaxations_left > 0 {
            self.relaxations_left -= 1;
            let mut start = x.or(whole.solver.start().0).unwrap_or(&whole.compiled.conditions.start).to_vec();
            whole.solver.region().clip(&mut start);
            let omission = match self.omission.take() {
                Some(known) => known,
                None => Omission::new(whole, &start, watch)?,
            };
            self.relaxation = RelaxedModel::new(whole, &omission, watch)?;
            self.omission = Some(omission);
        }
        if self.relaxation.is_none() {
            *self = Self::off();
        }
        Ok(self.relaxation.is_some())
    }

    /// After [`Self::prepare`].
    pub fn solve(
        &mut self,
        whole: &mut ModelInstance,
        x: Option<&[f64]>,
        options: Options,
        watch: &Watch,
    ) -> Result<Relaxed> {
        let (Some(omission), Some(relaxation)) = (&mut self.omission, &mut self.relaxation) else {
            return Err(Error::stalled("the model has no relaxation"));
        };
        let is_capped = options.max_iter >= TRIAL_ITERATIONS;
        let mut outcome = relaxation.solve(whole, x, options, watch)?;
        let n = whole.compiled.model.dim();
        let mut accepted = None;
        match outcome.status {
            Status::Solved
                if !omission.keep_only_what_holds(whole, &outcome.x[..n], |value| value <= 0.0, watch)? =>
            {
                self.relaxation = None
            }
            Status::Solved => {
                accepted = relaxation.offer(whole, &mut outcome, watch)?;
                if accepted.is_none() {
                    *self = Self::off();
                }
            }
            Status::TimeLimit | Status::Stopped => {}
            Status::MaxIter if !is_capped => {}
            _ => *self = Self::off(),
        }
        outcome.keep_leading(n);
        Ok(match accepted {
            Some((z, multipliers)) => Relaxed::Accepted(outcome, z, multipliers),
            None => Relaxed::Abandoned(outcome),
        })
    }
}

impl RelaxedModel {
    /// `None` if nothing is left out.
    fn new(whole: &ModelInstance, omission: &Omission, watch: &Watch) -> Result<Option<Self>> {
        if omission.is_empty() {
            return Ok(None);
        }
        let (model, constraints) = omission.applied_to(whole)?;
        let compiled = Compiled::in_form(model, None, LinearForm::Augmented, &whole.parameters, watch)?;
        let instance = ModelInstance::of(Arc::new(compiled), whole.parameters.to_vec(), Options::default())?;
        Ok(Some(Self { instance, constraints, last_solution: Vec::new() }))
    }

    fn solve(
        &mut self,
        whole: &ModelInstance,
        x: Option<&[f64]>,
        options: Options,
        watch: &Watch,
    ) -> Result<Outcome> {
        let own = &mut self.instance;
        if own.parameters != whole.parameters || own.compiled.has_callables {
            own.apply(&whole.parameters, true)?;
        }
        own.solver.options = options;
        let other_start = whole.solver.start().0.filter(|start| *start != self.last_solution);
        let start =
            x.or(other_start).map(|start| own.with_other_unknowns(&start[..own.compiled.model.dim()]));
        own.solve_conditions(start.as_deref(), watch)
    }

    /// The whole model's unknowns and multipliers, if the verdict accepts this solution there. The outcome then gets the
    /// residual on the whole model.
    fn offer(
        &mut self,
        whole: &mut ModelInstance,
        outcome: &mut Outcome,
        watch: &Watch,
    ) -> Result<Option<(Vec<f64>, Vec<f64>)>> {
        let mut multipliers = vec![0.0; whole.multiplier_places().len()];
        for (&k, multiplier) in
            self.constraints.iter().zip(self.instance.constraint_multipliers(outcome, watch)?)
        {
            multipliers[k] = multiplier;
        }
        let n = whole.compiled.model.dim();
        let mut z = whole.unknowns(&outcome.x[..n], &multipliers, &[])?;
        let solved: HashMap<_, _> = self.instance.compiled.conditions.kink_unknowns.iter().cloned().collect();
        for (kink, unknowns) in &whole.compiled.conditions.kink_unknowns {
            if let Some(own) = solved.get(kink).filter(|own| own.len() == unknowns.len()) {
                z[unknowns.clone()].copy_from_slice(&outcome.x[own.clone()]);
            }
        }
        let region = &whole.solver.problem.region;
        let of_rows = outcome.multipliers.as_ref().filter(|own| own.row_count == region.row_count());
        let dual = of_rows
            .map(|own| [&vec![0.0; region.width() - region.dim], &own.values[..own.row_count]].concat());
        let residual = match whole.solver.offer(&z, dual, watch) {
            Ok(Offered::Solved(residual)) => residual,
            Ok(_) | Err(Error::Halt(..)) => return Ok(None),
            Err(error) => return Err(error),
        };
        self.last_solution = whole.solver.start().0.unwrap_or_default().to_vec();
        outcome.x[..n].copy_from_slice(&self.last_solution[..n]);
        outcome.residual = residual;
        Ok(Some((self.last_solution.clone(), multipliers)))
    }
}

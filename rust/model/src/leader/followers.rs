//! The lower level: the followers' answer to given controls, and what it means for the leader.
//!
//! The followers are compiled as a model of their own, in which the controls are parameters. So they are solved and
//! differentiated as any model is.

use std::sync::{Arc, OnceLock};

use equipoise_expression::{Id, Leaf, Tape, ZERO};
use equipoise_linalg::vector::{abs_dot, all_finite, clip, dot, larger};
use equipoise_linalg::{Dense, TermSizes};
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Change, Error, Options, Outcome, Result, Status, Watch};
use equipoise_solver::Offered;

use super::omitted::OmittedLimits;
use crate::compile::conditions::MultiplierPlace;
use crate::compile::{Compiled, sets};
use crate::description::{Constraint, Description};
use crate::instance::ModelInstance;
use crate::instance::sensitivity::OutputProgram;
use crate::once::once;

/// The iterations that the followers get for an answer near a known one.
const WARM_ITERATIONS: usize = 100;
/// The followers try for this fraction of the tolerance, since the leader compares their answers.
const FINER: f64 = 1e-4;
/// They get at least this many iterations for that.
const FINER_ITERATIONS: usize = 3;
/// The relative error of an answer is taken to be this multiple of its residual.
const CONDITIONING: f64 = 100.0;

/// What is compiled of the lower level. The workers of a batch share it.
pub(super) struct LowerLevel {
    /// The model as it was stated, with its prices still as leaves.
    stated: Description,
    pub omitted: Option<OmittedLimits>,
    compiled: OnceLock<CompiledFollowers>,
}

struct CompiledFollowers {
    /// Its parameters are the model's and then the controls. Each control is also a variable that is fixed there.
    model: Arc<Compiled>,
    /// The leader's loss, its constraints, and those of the sets that hold only its controls.
    stakes: OutputProgram,
    is_equation: Vec<bool>,
    /// For each of the followers' constraints, by its number in the whole model, its multiplier's position.
    positions: Vec<usize>,
}

/// An equilibrium of the followers.
#[derive(Clone)]
pub(super) struct Answer {
    /// The declared variables, the controls among them.
    pub x: Vec<f64>,
    /// One for each constraint of the model.
    pub multipliers: Vec<f64>,
    pub kinks: Vec<f64>,
    pub residual: f64,
    /// The leader's loss, and then the values of its constraints.
    pub stakes: Vec<f64>,
    sizes: Vec<TermSizes>,
}

impl Answer {
    pub fn loss(&self) -> f64 {
        self.stakes[0]
    }

    /// The relative error of its variables.
    pub fn precision(&self) -> f64 {
        CONDITIONING * self.residual.max(ROUNDING)
    }

    /// How far a stake may be off if the variables have this relative error.
    pub fn allowance(&self, stake: usize, relative_error: f64) -> f64 {
        relative_error * self.sizes[stake].varying + ROUNDING / f64::EPSILON * self.sizes[stake].rounding
    }

    pub fn noise(&self, stake: usize) -> f64 {
        self.allowance(stake, self.precision())
    }
}

#[derive(PartialEq)]
pub(super) enum Regularity {
    /// The answer and the stakes are differentiable in the controls.
    Smooth,
    /// There is no other equilibrium nearby.
    Isolated,
    Unknown,
}

/// The derivatives of the stakes in the controls, along the followers' answer.
pub(super) struct Slopes {
    /// A row for each stake.
    pub jacobian: Dense,
    /// For each control, the sum of the magnitudes of the terms in the slope of the loss.
    pub terms: Vec<f64>,
    /// For each control, the move that changes the variables that it affects by about their own size.
    pub reach: Vec<f64>,
}

impl LowerLevel {
    pub fn new(stated: Description, omitted: Option<OmittedLimits>) -> Self {
        Self { stated, omitted, compiled: OnceLock::new() }
    }

    fn compile(&self, parameters: &[f64], count: usize, watch: &Watch) -> Result<CompiledFollowers> {
        let stated = &self.stated;
        let is_control = stated.is_leaders_control();
        let mut model = Description { leader: None, definitions: Vec::new(), ..stated.clone() };
        let (mut own, theirs): (Vec<Constraint>, _) =
            stated.constraints.iter().cloned().partition(|each| stated.is_leaders(each));
        model.constraints = theirs;
        let tape: &mut Tape = model.tape.make_mut()?;
        for (first, set) in
            model.within.extract_if(.., |(first, set)| !is_control[*first..*first + set.dim].contains(&false))
        {
            own.extend(sets::as_constraints(tape, first, &set)?);
        }
        let mut controls = vec![None; stated.dim()];
        for (at, &i) in stated.leader.iter().flat_map(|leader| &leader.controls).enumerate() {
            let parameter = tape.leaf(Leaf::Parameter, count + at)?;
            [model.lower[i], model.upper[i]] = [parameter; 2];
            controls[i] = Some(parameter);
        }
        // The followers' constraints get new numbers. The leader's prices are never used, so any number will do.
        let mut numbers = Vec::new();
        let mut prices = Vec::new();
        let mut next = 0;
        for constraint in &stated.constraints {
            numbers.push(next);
            prices.push(tape.leaf(Leaf::Price, next)?);
            next += usize::from(!stated.is_leaders(constraint));
        }
        model.substitute(|kind, i| match kind {
            Leaf::Variable => controls[i],
            Leaf::Price => Some(prices[i]),
            _ => None,
        })?;
        let compiled = Compiled::new(model, parameters, watch)?;
        let positions = compiled.multiplier_positions();
        let positions: Vec<usize> = numbers.iter().map(|&k| positions.get(k).copied().unwrap_or(0)).collect();
        let loss = stated.leader.as_ref().map_or(ZERO, |leader| leader.loss);
        let stakes: Vec<Id> = [loss].into_iter().chain(own.iter().map(|each| each.value)).collect();
        Ok(CompiledFollowers {
            stakes: OutputProgram::new(&compiled.model.tape, &[], &stakes, &positions)?,
            positions,
            model: Arc::new(compiled),
            is_equation: [false].into_iter().chain(own.iter().map(|each| each.is_equation)).collect(),
        })
    }
}

/// The followers, for the present parameters.
pub(super) struct Followers<'a> {
    /// The whole model, in which the controls are variables.
    pub whole: &'a mut ModelInstance,
    pub level: &'a LowerLevel,
    /// Their solver, which is kept from one solve to the next.
    pub instance: &'a mut Option<Box<ModelInstance>>,
    /// The first answer that the omitted limits might have changed. It cancels the search.
    pub departure: &'a mut Option<Vec<f64>>,
    pub watch: &'a Watch,
}

impl<'a> Followers<'a> {
    pub fn controls(&self) -> &'a [usize] {
        self.level.stated.leader.as_ref().map_or(&[], |leader| &leader.controls)
    }

    pub fn controls_of(&self, x: &[f64]) -> Vec<f64> {
        self.controls().iter().map(|&i| x[i]).collect()
    }

    /// The lower and the upper bounds of the controls.
    pub fn bounds(&self) -> [Vec<f64>; 2] {
        let region = self.whole.solver.region();
        [self.controls_of(&region.lower), self.controls_of(&region.upper)]
    }

    fn controls_within_bounds(&self, x: &[f64]) -> Vec<f64> {
        let [lower, upper] = self.bounds();
        self.controls_of(x)
            .iter()
            .enumerate()
            .map(|(j, &control)| clip(control, lower[j], upper[j]))
            .collect()
    }

    fn compiled(&self, controls: &[f64]) -> Result<&'a CompiledFollowers> {
        let own = &self.whole.parameters;
        once(&self.level.compiled, || self.level.compile(&[own, controls].concat(), own.len(), self.watch))
    }

    /// By how much each stake after the loss breaks its constraint.
    pub fn violations(&self, stakes: &[f64]) -> Vec<f64> {
        let violation =
            |(k, value): (usize, &f64)| if self.is_equation(k) { value.abs() } else { value.max(0.0) };
        stakes.iter().enumerate().skip(1).map(violation).collect()
    }

    /// It is known once there has been an answer.
    pub fn is_equation(&self, stake: usize) -> bool {
        self.level.compiled.get().is_some_and(|compiled| compiled.is_equation[stake])
    }

    /// Gives their solver these controls. False if the model is undefined there.
    fn load(&mut self, controls: &[f64]) -> Result<bool> {
        let model = &self.compiled(controls)?.model;
        let parameters = [&self.whole.parameters, controls].concat();
        let options = self.whole.solver.options.for_batch_member();
        let loaded = match &mut self.instance {
            Some(instance) => instance.apply(&parameters, true).map(|()| instance.solver.options = options),
            none => {
                ModelInstance::of(model.clone(), parameters, options).map(|new| **none = Some(Box::new(new)))
            }
        };
        match loaded {
            Err(Error::Input(_)) => Ok(false),
            loaded => loaded.map(|()| true),
        }
    }

    /// The entries of `multipliers` that belong to the followers' constraints.
    pub fn their_multipliers(&self, multipliers: &[f64]) -> Vec<f64> {
        let places = self.whole.multiplier_places().iter().zip(multipliers);
        places
            .filter(|(place, _)| !matches!(place, MultiplierPlace::Leader(_)))
            .map(|(_, value)| *value)
            .collect()
    }

    pub fn set_leaders_multipliers(&self, answer: &mut Answer, own: &[f64]) {
        for (multiplier, place) in answer.multipliers.iter_mut().zip(self.whole.multiplier_places()) {
            if let MultiplierPlace::Leader(number) = *place {
                *multiplier = own[number];
            }
        }
    }

    /// The values of the stakes' nodes, and the point of the followers' model that they were computed from.
    fn evaluate(&self, x: &[f64], multipliers: &[f64], kinks: &[f64]) -> Result<(Vec<f64>, Vec<f64>)> {
        let CompiledFollowers { model, stakes, .. } = self.compiled(&self.controls_of(x))?;
        let mut point = x.to_vec();
        point.resize(model.conditions.multipliers.end, 0.0);
        point.extend(kinks);
        point.resize(model.dim() + model.conditions.rows.iter().map(Vec::len).sum::<usize>(), 0.0);
        for (at, multiplier) in
            model.multiplier_positions().into_iter().zip(self.their_multipliers(multipliers))
        {
            point[at] = if multiplier.is_finite() { multiplier } else { 0.0 };
        }
        let mut values = stakes.0.values()?;
        stakes.0.run(Leaf::Parameter, &self.whole.parameters, &mut values);
        stakes.0.run(Leaf::Variable, &point, &mut values);
        Ok((values, point))
    }

    /// An equilibrium with the leader's stakes in it, unless they are undefined.
    pub fn appraise(
        &self,
        x: Vec<f64>,
        multipliers: Vec<f64>,
        kinks: Vec<f64>,
        residual: f64,
    ) -> Result<Option<Answer>> {
        let program = &self.compiled(&self.controls_of(&x))?.stakes.0;
        let (values, point) = self.evaluate(&x, &multipliers, &kinks)?;
        let mut stakes = vec![0.0; program.output_count()];
        program.read(&values, 0, &mut stakes);
        // A variable that should be zero may be off by the rounding errors of the others. The controls are given exactly.
        let is_control = self.level.stated.is_leaders_control();
        let theirs = x.iter().zip(&is_control).filter(|(_, is_control)| !**is_control);
        let rounding = f64::EPSILON * theirs.map(|(x, _)| x.abs()).fold(0.0, larger);
        let of_variable = |i: usize| match is_control.get(i) {
            Some(true) => TermSizes::of_variable(point[i]),
            _ => TermSizes { rounding, ..TermSizes::of_variable(point[i]) },
        };
        let mut sizes = vec![TermSizes::default(); stakes.len()];
        program.term_sizes(
            &values,
            &of_variable,
            self.whole.solver.options.tol,
            &mut Vec::new(),
            &mut sizes,
        )?;
        let is_defined = stakes[0].is_finite() && all_finite(&self.violations(&stakes));
        Ok(is_defined.then_some(Answer { x, multipliers, kinks, residual, stakes, sizes }))
    }

    /// Their answer to the controls in x, which is also their start.
    pub fn answer_from(&mut self, x: &[f64], max_iter: usize) -> Result<Option<Answer>> {
        let controls = self.controls_within_bounds(x);
        let x = &x[..self.level.stated.dim()];
        if !(all_finite(x) && self.load(&controls)?) {
            return Ok(None);
        }
        self.instance
            .iter_mut()
            .try_for_each(|own| own.solver.set_start(&own.with_other_unknowns(x), false))?;
        self.solve(max_iter)
    }

    /// Their answer to these controls, sought from their answer to others.
    pub fn answer(&mut self, controls: &[f64], near: &Answer) -> Result<Option<Answer>> {
        if !(all_finite(controls) && self.load(controls)?) {
            return Ok(None);
        }
        let multipliers = self.their_multipliers(&near.multipliers);
        let mut x = near.x.clone();
        self.controls().iter().zip(controls).for_each(|(&i, &control)| x[i] = control);
        let Some(instance) = self.instance else { return Ok(None) };
        let Some(start) = attempt(instance.unknowns(&x, &multipliers, &near.kinks))? else { return Ok(None) };
        instance.solver.set_warm_start(&start);
        self.solve(WARM_ITERATIONS)
    }

    /// Their answer to the controls in an equilibrium of the whole model, which may be one for other parameters.
    pub fn answer_again(&mut self, unknowns: &[f64], multipliers: &[f64]) -> Result<Option<Answer>> {
        let compiled = &self.whole.compiled;
        let x = unknowns[..compiled.model.dim()].to_vec();
        let kinks = unknowns[compiled.conditions.multipliers.end..].to_vec();
        let controls = self.controls_within_bounds(&x);
        let near = Answer {
            x,
            multipliers: multipliers.to_vec(),
            kinks,
            residual: 0.0,
            stakes: Vec::new(),
            sizes: Vec::new(),
        };
        self.answer(&controls, &near)
    }

    fn solve(&mut self, max_iter: usize) -> Result<Option<Answer>> {
        let Some(instance) = self.instance else { return Ok(None) };
        let watch = self.watch;
        let Options { tol, atol, .. } = instance.solver.options;
        let mut solve = |tol: f64, atol: f64, max_iter: usize, start: Option<&[f64]>| -> Result<Outcome> {
            start.iter().for_each(|start| instance.solver.set_warm_start(start));
            let options = &mut instance.solver.options;
            (options.tol, options.atol, options.max_iter) = (tol, atol, max_iter);
            let outcome = watch.nested(|watch| instance.solve_conditions(None, watch))?;
            watch.check_now().map(|()| outcome)
        };
        let mut outcome = solve(tol, atol, max_iter, None)?;
        let finer = larger(FINER * tol, ROUNDING);
        if outcome.status == Status::Solved && outcome.residual > finer {
            let refined = solve(finer, 0.0, outcome.iterations.max(FINER_ITERATIONS), None)?;
            outcome = if refined.status == Status::Solved {
                refined
            } else {
                solve(tol, atol, max_iter, Some(&outcome.x))?
            };
        }
        if let Some(limits) = &self.level.omitted {
            // Followers who have no answer without the limits may have one with them, unless their rows conflict.
            let is_same = outcome.status == Status::Infeasible
                || outcome.status == Status::Solved
                    && limits.are_slack_at(&self.whole.parameters, &outcome.x)?;
            if !is_same {
                *self.departure = Some(outcome.x);
                return Err(Error::Cancelled);
            }
        }
        if outcome.status != Status::Solved {
            return Ok(None);
        }
        let mut theirs = instance.constraint_multipliers(&outcome, watch)?.into_iter();
        let multiplier = |place: &MultiplierPlace| match place {
            MultiplierPlace::Leader(_) => 0.0,
            _ => theirs.next().unwrap_or(f64::NAN),
        };
        let multipliers = self.whole.multiplier_places().iter().map(multiplier).collect();
        let kinks = outcome.x[instance.compiled.conditions.multipliers.end..].to_vec();
        outcome.x.truncate(self.level.stated.dim());
        self.appraise(outcome.x, multipliers, kinks, outcome.residual.min(tol))
    }

    /// The slopes at the last answer, by implicit differentiation. At a kink they are those of one side.
    pub fn slopes(&mut self, last: &Answer) -> Result<Option<Slopes>> {
        let stakes = &self.compiled(&[])?.stakes;
        let (values, point) = self.evaluate(&last.x, &last.multipliers, &last.kinks)?;
        let first = self.whole.parameters.len();
        let count = self.controls().len();
        let Some(instance) = self.instance else { return Ok(None) };
        let Some(tangents) = attempt(instance.tangents(first..first + count, stakes, self.watch))? else {
            return Ok(None);
        };
        let mut gradient = vec![0.0; point.len()];
        stakes.0.vjp(&values, &[1.0], |kind, i, partial| {
            if kind == Leaf::Variable {
                gradient[i] += partial;
            }
        })?;
        let mut slopes = Slopes {
            jacobian: Dense::zeros(last.stakes.len(), count)?,
            terms: Vec::new(),
            reach: Vec::new(),
        };
        for (j, mut tangent) in tangents.into_iter().enumerate() {
            let column =
                stakes.0.jvp(&values, |kind, i| if kind == Leaf::Variable { tangent[i] } else { 0.0 })?;
            column.iter().enumerate().for_each(|(stake, slope)| slopes.jacobian.row_mut(stake)[j] = *slope);
            slopes.terms.push(abs_dot(&gradient, &tangent));
            tangent[self.controls()[j]] = 0.0;
            slopes.reach.push(abs_dot(&tangent, &point) / dot(&tangent, &tangent));
        }
        Ok(all_finite(&slopes.jacobian.values).then_some(slopes))
    }

    /// The gradient of the weighted stakes at the last answer, in the parameters and then in the controls.
    pub fn gradient(&mut self, weights: &[f64]) -> Result<Option<Vec<f64>>> {
        let stakes = &self.compiled(&[])?.stakes;
        let Some(instance) = self.instance else { return Ok(None) };
        let weights = [weights, &vec![0.0; instance.multiplier_places().len()]].concat();
        let found = attempt(instance.adjoint(&weights, stakes, &|_| false, self.watch))?;
        Ok(found.map(|found| found.values).filter(|gradient| all_finite(gradient)))
    }

    /// Some expressions of the whole model, as outputs of theirs.
    pub fn outputs(&self, tape: &Tape, ids: &[Id]) -> Result<OutputProgram> {
        let CompiledFollowers { positions, .. } = self.compiled(&[])?;
        OutputProgram::new(tape, &self.level.stated.definitions, ids, positions)
    }

    /// Whether the leader has nothing to choose among the equilibria near the last answer.
    pub fn is_determined(&mut self, last: &Answer) -> Result<bool> {
        let stakes = &self.compiled(&[])?.stakes;
        let sizes: Vec<f64> = last.sizes.iter().map(|sizes| sizes.varying).collect();
        let Some(instance) = self.instance else { return Ok(false) };
        Ok(attempt(instance.determines(stakes, &sizes, false, self.watch))? == Some(true))
    }

    /// How regular the last answer is. Probes can miss a kink that takes several controls to leave, and a continuum of
    /// equilibria can bend, so both are read from the followers' linearization.
    pub fn regularity(&mut self, last: &Answer) -> Result<Regularity> {
        let stakes = &self.compiled(&[])?.stakes;
        let first = self.whole.parameters.len();
        let sizes: Vec<f64> = last.sizes.iter().map(|sizes| sizes.varying).collect();
        let Some(instance) = self.instance else { return Ok(Regularity::Unknown) };
        if attempt(instance.determines(stakes, &sizes, true, self.watch))? != Some(true) {
            return Ok(Regularity::Unknown);
        }
        let change: Vec<f64> = (0..instance.parameters.len()).map(|i| f64::from(i >= first)).collect();
        let is_smooth = attempt(instance.derivative(&change, stakes, self.watch))?
            .is_some_and(|found| found.caveat.is_none());
        Ok(if is_smooth { Regularity::Smooth } else { Regularity::Isolated })
    }

    /// [`Self::is_determined`] for an earlier answer.
    pub fn is_determined_at(&mut self, answer: &Answer) -> Result<bool> {
        match self.answer(&self.controls_of(&answer.x), answer)? {
            Some(last) => self.is_determined(&last),
            None => Ok(false),
        }
    }

    /// The usual verdict on them, at a point of the MPEC. A point that passes becomes the start of the whole model.
    pub fn judge(&mut self, x: &[f64]) -> Result<Offered> {
        let controls = self.controls();
        let ModelInstance { compiled, solver, .. } = &mut *self.whole;
        let n = compiled.dim();
        let rows: usize = compiled.conditions.rows.iter().map(Vec::len).sum();
        let has_all_multipliers = rows > 0 && compiled.conditions.within.is_empty();
        let dual = has_all_multipliers.then(|| x[n..n + rows].to_vec());
        solver.restore_rows();
        let stated = solver.problem.region.clone();
        // A control that feels no force stays free, so that its terms count in the sizes of the conditions.
        let mut is_forced = vec![stated.has_callables(); stated.width()];
        (0..stated.row_count()).for_each(|row| stated.for_row(row, |i, _| is_forced[i] = true));
        let [mut lower, mut upper] = [&stated.lower, &stated.upper].map(|bounds| bounds[..n].to_vec());
        for &i in controls.iter().filter(|&&i| is_forced[i] || compiled.conditions.forces[i] != ZERO) {
            [lower[i], upper[i]] = [clip(x[i], lower[i], upper[i]); 2];
        }
        solver
            .problem
            .apply(Change { lower: Some(&lower), upper: Some(&upper), ..Change::default() }, true)?;
        let offered = solver.offer(&x[..n], dual, self.watch);
        solver.replace(None, Some(stated), true)?;
        let found = solver.start().0.unwrap_or(x);
        if controls.iter().all(|&i| found[i] == x[i]) { offered } else { offered.map(|_| Offered::Refused) }
    }
}

/// `None` where the model is undefined or has no derivative, which rules out only the point in question.
fn attempt<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Input(_)) => Ok(None),
        other => equipoise_problem::error::attempt(other),
    }
}

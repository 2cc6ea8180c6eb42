//! Descent in the leader's controls alone: the implicit programming of Outrata, Kočvara and Zowe (1998). Each trial
//! costs one solve of the followers, so every iterate is an equilibrium.
//!
//! The loss is smooth in pieces. Steps use the gradient of the present piece, a quasi-Newton matrix, and a bundle of cuts
//! from earlier samples, which make them land on kinks. A *round* begins with a probe to either side along each axis.
//! The probes give a fresh Hessian and fresh cuts, by which the point is judged. If it fails, steps follow.

use equipoise_linalg::Dense;
use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{abs_dot, axpy, clip, dot, larger, max_abs, norm};
use equipoise_problem::Result;

use super::followers::{Answer, Followers, Regularity};
use super::polls::{self, FAR, NEAR};
use super::reduced::{self, Sample, Secant, difference, product};
use super::step::{ControlStep, Plane, StepProblem};
use super::tracker::Tracker;

const MAX_ROUNDS: usize = 12;
/// The most steps in a round, and how many more for each control.
const MAX_STEPS: usize = 80;
const STEPS_PER_CONTROL: usize = 10;
/// A round also ends after this many steps whose gain is lost in the errors of the loss.
const MAX_BLIND_STEPS: usize = 4;
/// The radius of the trust region, in units of the controls' lengths.
const FIRST_RADIUS: f64 = 0.5;
const MAX_RADIUS: f64 = 4.0;
/// The steps of a round end at this fraction of the tolerance.
const FINEST: f64 = 0.01;
/// A step must achieve this fraction of the decrease that its model predicts.
const SUFFICIENT: f64 = 0.1;
/// A smaller relative curvature may be an error of the differences.
const FLAT: f64 = 1e-6;
/// A control that has shrunk to this fraction of its length is a zero, and keeps that length.
const VANISHED: f64 = 1e-10;
/// A control that has grown to this multiple of its first length has run away.
const RUNAWAY: f64 = 1e12;

pub(super) enum DescentEnd {
    Stationary(StationaryAnswer),
    /// At the start the leader has a choice among equilibria, which the descent can't make.
    Undetermined,
    /// The last iterate.
    Stuck(Answer),
    /// The same, with the position of the control that has run away.
    Diverged(Answer, usize),
}

/// It has the leader's multipliers and residual too.
pub(super) struct StationaryAnswer {
    pub answer: Answer,
    pub lengths: Vec<f64>,
    /// Whether the probes have seen all ways to gain: there is one control and no other equilibrium nearby, or the loss
    /// is smooth and curves up.
    pub is_proven: bool,
    /// Whether there is no other equilibrium nearby, which polls could not see.
    pub is_isolated: bool,
}

struct ControlDescent<'a, 'f, 'run> {
    followers: &'a mut Followers<'f>,
    tracker: &'a mut Tracker<'run>,
    here: Sample,
    bundle: Vec<Sample>,
    lengths: Vec<f64>,
    curvature: Dense,
    /// A one for the loss, and then the multipliers of the leader's constraints.
    weights: Vec<f64>,
    /// The size of each stake, by which the penalty divides its violation.
    sizes: Vec<f64>,
    penalty: f64,
}

/// Takes the slopes at the followers' last answer.
fn sample(followers: &mut Followers, last: Option<Answer>) -> Result<Option<Sample>> {
    let Some(answer) = last else { return Ok(None) };
    let controls = followers.controls_of(&answer.x);
    Ok(followers.slopes(&answer)?.map(|slopes| Sample { controls, answer, slopes }))
}

/// `start` must be the followers' last answer.
pub(super) fn descend(followers: &mut Followers, tracker: &mut Tracker, start: Answer) -> Result<DescentEnd> {
    let Some(here) = sample(followers, Some(start.clone()))? else { return Ok(DescentEnd::Stuck(start)) };
    let k = here.controls.len();
    let mut weights = vec![0.0; start.stakes.len()];
    weights[0] = 1.0;
    tracker.stage = "controls";
    let curvature = Dense::zeros(k, k)?;
    ControlDescent {
        followers,
        tracker,
        here,
        bundle: Vec::new(),
        lengths: vec![0.0; k],
        curvature,
        weights,
        sizes: Vec::new(),
        penalty: 0.0,
    }
    .run()
}

impl ControlDescent<'_, '_, '_> {
    fn run(mut self) -> Result<DescentEnd> {
        self.measure();
        let limits: Vec<f64> = self.lengths.iter().map(|length| RUNAWAY * length.max(1.0)).collect();
        let is_determined = self.followers.is_determined(&self.here.answer)?;
        for round in 0..MAX_ROUNDS {
            self.measure();
            self.probe()?;
            if round == 0 && !is_determined && !self.are_probes_determined()? {
                return Ok(DescentEnd::Undetermined);
            }
            // The Hessian depends on the multipliers, which the first pass finds.
            self.fit_curvature()?;
            self.residual()?;
            let (hessian, has_kink) = self.fit_curvature()?;
            let (residual, is_on_kink) = self.residual()?;
            if residual <= self.tracker.options.tol {
                let (curvature, flattest) = self.least_curvature(&hessian);
                match self.better_nearby((curvature < 0.0).then_some(flattest))? {
                    Some(better) => self.here = better,
                    None => return self.conclude(residual, curvature > FLAT && !(has_kink || is_on_kink)),
                }
                continue;
            }
            let before = self.here.controls.clone();
            let runaway = self.take_steps(&limits)?;
            if let Some(j) = runaway {
                return Ok(DescentEnd::Diverged(self.here.answer, j));
            }
            if self.here.controls == before {
                break;
            }
        }
        Ok(DescentEnd::Stuck(self.here.answer))
    }

    /// Sets the lengths of the controls and the sizes of the stakes.
    fn measure(&mut self) {
        let Sample { controls, slopes, answer } = &self.here;
        let [lower, upper] = self.followers.bounds();
        for (j, length) in self.lengths.iter_mut().enumerate() {
            let bounds = [lower[j], upper[j]];
            let old = if *length > 0.0 {
                *length
            } else {
                polls::control_length(0.0, 0.0, bounds).max(f64::MIN_POSITIVE)
            };
            let new = polls::control_length(controls[j], slopes.reach[j], bounds);
            *length = if new > VANISHED * old { new } else { old };
        }
        let violations = [vec![0.0], self.followers.violations(&answer.stakes)].concat();
        let size =
            |(stake, violation): (usize, f64)| abs_dot(slopes.jacobian.row(stake), &self.lengths) + violation;
        self.sizes = violations
            .into_iter()
            .enumerate()
            .map(size)
            .map(|size| if size.is_normal() { size } else { 1.0 })
            .collect();
        self.penalty = 0.0;
    }

    fn sample_at(&mut self, change: &[f64]) -> Result<Option<Sample>> {
        let [lower, upper] = self.followers.bounds();
        let moved = |(j, old): (usize, &f64)| match change[j] {
            // A step that ends on a bound must do so exactly.
            step if step == (lower[j] - old) / self.lengths[j] => lower[j],
            step if step == (upper[j] - old) / self.lengths[j] => upper[j],
            step => clip(old + step * self.lengths[j], lower[j], upper[j]),
        };
        let controls: Vec<f64> = self.here.controls.iter().enumerate().map(moved).collect();
        if controls == self.here.controls {
            return Ok(None);
        }
        let answer = self.followers.answer(&controls, &self.here.answer)?;
        sample(self.followers, answer)
    }

    /// Replaces the bundle by the probes.
    fn probe(&mut self) -> Result<()> {
        self.bundle.clear();
        let k = self.lengths.len();
        for axis in polls::axes(k) {
            for sign in [1.0, -1.0] {
                let change: Vec<f64> = axis.iter().map(|entry| sign * NEAR * entry).collect();
                let probe = self.sample_at(&change)?;
                self.bundle.extend(probe);
            }
        }
        Ok(())
    }

    /// Returns the Hessian of the Lagrangian from the probes, and whether they have crossed a kink.
    fn fit_curvature(&mut self) -> Result<(Dense, bool)> {
        let secants: Vec<Secant> =
            self.bundle.iter().map(|probe| self.here.secant_to(probe, &self.weights)).collect();
        let hessian = reduced::hessian(self.lengths.len(), &secants)?;
        self.curvature = reduced::made_positive(&hessian, &self.lengths)?;
        Ok((hessian, secants.iter().any(|secant| secant.has_kink)))
    }

    fn in_lengths(&self, slopes: &[f64], factor: f64) -> Vec<f64> {
        slopes.iter().zip(&self.lengths).map(|(slope, length)| factor * slope * length).collect()
    }

    /// The piece of the loss that another sample lies on, continued to here with the present curvature. `None` if the
    /// kink between them is concave, since the piece then says nothing of the way down.
    fn cut(&self, other: &Sample) -> Option<Plane> {
        let step = difference(&self.here.controls, &other.controls);
        let bent = product(&self.curvature, &step);
        let mut jump = difference(&other.gradient(&self.weights), &self.here.gradient(&self.weights));
        axpy(1.0, &bent, &mut jump);
        let continued = other.lagrangian(&self.weights)
            + dot(&other.gradient(&self.weights), &step)
            + 0.5 * dot(&step, &bent);
        let gap = (self.here.lagrangian(&self.weights) - continued).abs();
        (dot(&jump, &step) < 0.0).then(|| Plane { value: -gap, slopes: self.in_lengths(&jump, 1.0) })
    }

    /// Each side of each constraint that has a finite limit, as its stake and a sign.
    fn sides(&self) -> Vec<(usize, f64)> {
        let stakes = (1..self.sizes.len()).filter(|&stake| self.here.answer.stakes[stake].is_finite());
        let signs =
            |stake: usize| [1.0, -1.0].into_iter().take(1 + usize::from(self.followers.is_equation(stake)));
        stakes.flat_map(|stake| signs(stake).map(move |sign| (stake, sign))).collect()
    }

    fn step_problem(&self, radius: f64) -> StepProblem {
        let Sample { controls, answer, slopes } = &self.here;
        let constraint = |(stake, sign): (usize, f64)| {
            let factor = sign / self.sizes[stake];
            Plane {
                value: factor * answer.stakes[stake],
                slopes: self.in_lengths(slopes.jacobian.row(stake), factor),
            }
        };
        let [lower, upper] = self.followers.bounds().map(|bounds| {
            (0..controls.len())
                .map(|j| clip((bounds[j] - controls[j]) / self.lengths[j], -radius, radius))
                .collect()
        });
        StepProblem {
            gradient: self.in_lengths(slopes.jacobian.row(0), 1.0),
            curvature: reduced::scaled(&self.curvature, &self.lengths),
            cuts: self.bundle.iter().filter_map(|other| self.cut(other)).collect(),
            constraints: self.sides().into_iter().map(constraint).collect(),
            lower,
            upper,
        }
    }

    /// Also takes the step's multipliers, unless it can't meet the constraints.
    fn step(&mut self, problem: &StepProblem) -> Result<Option<ControlStep>> {
        let step = problem.solve_and_steer(&mut self.penalty, self.tracker.watch)?;
        if let Some(step) = step.as_ref().filter(|step| step.violation == 0.0) {
            self.weights[1..].fill(0.0);
            for ((stake, sign), multiplier) in self.sides().into_iter().zip(&step.multipliers) {
                self.weights[stake] += sign * multiplier / self.sizes[stake];
            }
        }
        Ok(step)
    }

    /// The largest violation of a constraint, as a fraction of its size.
    fn violation(&self, answer: &Answer) -> f64 {
        let violations = self.followers.violations(&answer.stakes);
        violations.iter().zip(&self.sizes[1..]).map(|(violation, size)| violation / size).fold(0.0, larger)
    }

    /// Whether all that a step could gain is within the errors of the slopes.
    fn is_noise(&self, step: &ControlStep) -> bool {
        let errors = self.in_lengths(&self.here.slopes.terms, self.here.answer.precision());
        step.gain.abs() <= abs_dot(&errors, &step.change)
    }

    /// The relative length of Newton's step on the present piece. If that is too long and kinks stop it, the gain that
    /// is left instead, relative to the jump in the slopes there. The flag says which it is.
    fn residual(&mut self) -> Result<(f64, bool)> {
        let with_cuts = self.step_problem(FAR);
        let answer = &self.here.answer;
        let tol = self.tracker.options.tol;
        let is_met = |(stake, violation): (usize, f64)| {
            violation <= answer.allowance(stake, tol).max(self.tracker.options.atol)
        };
        let is_feasible = (1..).zip(self.followers.violations(&answer.stakes)).all(is_met);
        let smooth = self.step(&StepProblem { cuts: Vec::new(), ..with_cuts.clone() })?;
        let length = match smooth {
            Some(step) if is_feasible && self.is_noise(&step) => 0.0,
            Some(step) if is_feasible => max_abs(&step.change),
            _ => return Ok((1.0, false)),
        };
        if length <= tol {
            return Ok((length, false));
        }
        let noise = self.here.noise(&self.weights);
        let kinked = self.step(&with_cuts)?.filter(|step| step.jump > 0.0 && tol * step.jump > noise);
        Ok(kinked.map_or((length, false), |step| (step.gain.abs() / step.jump, true)))
    }

    /// A better point beside a stationary one: among the probes, farther along the axes, or along a direction of
    /// negative curvature.
    fn better_nearby(&mut self, downward_bend: Option<Vec<f64>>) -> Result<Option<Sample>> {
        let base = self.here.answer.clone();
        let k = self.lengths.len();
        if let Some(at) =
            self.bundle.iter().position(|probe| self.followers.gains(&base, &probe.answer, base.precision()))
        {
            return Ok(Some(self.bundle.swap_remove(at)));
        }
        let axes = polls::axes(k).map(|axis| (axis, false));
        for (direction, is_tangent) in axes.chain(downward_bend.map(|bend| (bend, true))) {
            for sign in [1.0, -1.0] {
                let answer =
                    self.followers.answer_move(&base, |j| sign * FAR * direction[j], &self.lengths)?;
                let answer = answer
                    .filter(|answer| is_tangent || self.followers.gains(&base, answer, base.precision()));
                let Some(new) = sample(self.followers, answer)? else { continue };
                // Along the active constraints, the Lagrangian changes as the loss does on a feasible arc.
                let noise = self.here.noise(&self.weights) + new.noise(&self.weights);
                if !is_tangent || new.lagrangian(&self.weights) < self.here.lagrangian(&self.weights) - noise
                {
                    return Ok(Some(new));
                }
            }
        }
        Ok(None)
    }

    /// The least curvature along the active bounds and constraints, relative to the loss's size, and its direction.
    fn least_curvature(&self, hessian: &Dense) -> (f64, Vec<f64>) {
        /// This multiple of the Hessian's size, as the curvature across a constraint, keeps the direction along it.
        const STIFFNESS: f64 = 1e6;
        let mut matrix = reduced::scaled(hessian, &self.lengths);
        let size =
            larger(max_abs(&matrix.values), max_abs(&self.in_lengths(self.here.slopes.jacobian.row(0), 1.0)));
        let stiffness = STIFFNESS * size;
        let [lower, upper] = self.followers.bounds();
        let gradient = self.in_lengths(&self.here.gradient(&self.weights), STIFFNESS * STIFFNESS);
        for (j, &control) in self.here.controls.iter().enumerate() {
            let is_held = (control == lower[j] || control == upper[j]) && gradient[j].abs() > stiffness;
            matrix.row_mut(j)[j] += if is_held || lower[j] == upper[j] { stiffness } else { 0.0 };
        }
        for stake in (1..self.weights.len())
            .filter(|&stake| self.weights[stake] != 0.0 || self.followers.is_equation(stake))
        {
            let normal = self.in_lengths(self.here.slopes.jacobian.row(stake), 1.0);
            reduced::add_outer(
                &mut matrix,
                stiffness / norm(&normal).powi(2).max(f64::MIN_POSITIVE),
                &normal,
            );
        }
        eigen(&matrix)
            .map_or((f64::NAN, Vec::new()), |(values, vectors)| (values[0] / size, vectors.row(0).to_vec()))
    }

    fn are_probes_determined(&mut self) -> Result<bool> {
        for probe in &self.bundle {
            if !self.followers.is_determined_at(&probe.answer)? {
                return Ok(false);
            }
        }
        Ok(!self.bundle.is_empty())
    }

    fn conclude(self, residual: f64, curves_up: bool) -> Result<DescentEnd> {
        let is_determined = self.followers.is_determined_at(&self.here.answer)?;
        let regularity =
            if is_determined { self.followers.regularity(&self.here.answer)? } else { Regularity::Unknown };
        let is_proven = match regularity {
            Regularity::Unknown => false,
            _ if self.lengths.len() == 1 => true,
            _ => regularity == Regularity::Smooth && curves_up,
        };
        let is_isolated = regularity != Regularity::Unknown;
        let mut answer = self.here.answer;
        self.followers.set_leaders_multipliers(&mut answer, &self.weights[1..]);
        answer.residual = larger(answer.residual, residual);
        Ok(DescentEnd::Stationary(StationaryAnswer { answer, lengths: self.lengths, is_proven, is_isolated }))
    }

    /// The steps of one round. Returns the position of a control that has passed its limit.
    fn take_steps(&mut self, limits: &[f64]) -> Result<Option<usize>> {
        let k = self.lengths.len();
        let mut radius = FIRST_RADIUS;
        let mut blind_steps = 0;
        for _ in 0..MAX_STEPS + STEPS_PER_CONTROL * k {
            let problem = self.step_problem(radius);
            let Some(step) = self.step(&problem)? else { break };
            let length = max_abs(&step.change);
            let restored = self.violation(&self.here.answer) - step.violation;
            if length <= FINEST * self.tracker.options.tol || restored <= 0.0 && self.is_noise(&step) {
                break;
            }
            let wanted = SUFFICIENT * (step.gain + self.penalty * restored);
            let mut trial = self.sample_at(&step.change)?;
            if let Some(first) = trial.as_ref().filter(|trial| self.decrease(trial)[1] < wanted) {
                trial = self.corrected(problem, &step, first)?.or(trial);
            }
            radius = 0.25 * length;
            if let Some(mut trial) = trial {
                let secant = self.here.secant_to(&trial, &self.weights);
                if !secant.has_kink {
                    reduced::update_curvature(&mut self.curvature, &secant);
                }
                let [least, most] = self.decrease(&trial);
                if most >= wanted {
                    blind_steps += usize::from(least < wanted);
                    std::mem::swap(&mut self.here, &mut trial);
                }
                radius = if most >= wanted { MAX_RADIUS.min(4.0 * length.max(NEAR)) } else { 0.5 * length };
                self.bundle.push(trial);
                self.bundle.drain(..self.bundle.len().saturating_sub(2 * k + 2));
            }
            self.tracker.step(&self.here.answer.x, length)?;
            for (length, control) in self.lengths.iter_mut().zip(&self.here.controls) {
                *length = larger(*length, control.abs());
            }
            if let Some(j) = (0..k).find(|&j| self.here.controls[j].abs() > limits[j]) {
                return Ok(Some(j));
            }
            if blind_steps == MAX_BLIND_STEPS {
                break;
            }
        }
        Ok(None)
    }

    /// The least and the most by which the loss plus the penalty has fallen from here to a trial, given their errors.
    fn decrease(&self, trial: &Sample) -> [f64; 2] {
        let merit = |answer: &Answer| answer.loss() + self.penalty * self.violation(answer);
        let decrease = merit(&self.here.answer) - merit(&trial.answer);
        let noise = self.here.noise(&self.weights) + trial.noise(&self.weights);
        [decrease - noise, decrease + noise]
    }

    /// A second-order correction: where the constraints' curvature has spoilt a trial, a step that allows for it.
    fn corrected(
        &mut self,
        mut problem: StepProblem,
        step: &ControlStep,
        trial: &Sample,
    ) -> Result<Option<Sample>> {
        if self.violation(&trial.answer) <= step.violation {
            return Ok(None);
        }
        for (constraint, (stake, sign)) in problem.constraints.iter_mut().zip(self.sides()) {
            constraint.value =
                sign * trial.answer.stakes[stake] / self.sizes[stake] - dot(&constraint.slopes, &step.change);
        }
        match problem.solve(self.penalty, self.tracker.watch)? {
            Some(corrected) => self.sample_at(&corrected.change),
            None => Ok(None),
        }
    }
}

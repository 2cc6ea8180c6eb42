//! Anderson acceleration (Anderson, 1965) of the forward-backward iteration x⁺ = prox(x − ρ F(x)).
//!
//! It needs no Jacobian, and a step takes one evaluation. `equipoise_prox::anderson` takes the steps, and this file
//! decides when to ask for the verdict and when to give up. An iterate's *motion* is the length of its plain step.

use equipoise_linalg::vector::{distance, norm};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::attempt;
use equipoise_problem::{Error, Result, Status};
use equipoise_prox::anderson::{AndersonIterate, ForwardBackward, accelerate};

use crate::run::{Ending, Run};

/// The distance covered counts as at least this fraction of x, or a good start would ask for more than rounding allows.
const MIN_DISTANCE: f64 = 1e-4;

struct AndersonReporter<'a, 'run> {
    run: &'a mut Run<'run>,
    section: Section,
    start: Vec<f64>,
    /// The steps see each force times its weight, if there are any.
    weights: Vec<f64>,
    /// The motion, as a fraction of the distance covered, below which the next verdict is asked for.
    threshold: f64,
    /// The least motion / ρ so far, and its iterate.
    best: Option<(f64, AndersonIterate)>,
    steps_left: usize,
    is_first: bool,
    ending: Ending,
}

fn weigh(force: &mut [f64], weights: &[f64]) {
    force.iter_mut().zip(weights).for_each(|(force, weight)| *force *= weight);
}

fn visit_unweighted(run: &mut Run, iterate: &AndersonIterate, weights: &[f64]) {
    if weights.is_empty() {
        return run.visit(&iterate.x, &iterate.force);
    }
    let mut force = iterate.force.clone();
    force.iter_mut().zip(weights).for_each(|(force, weight)| *force /= weight);
    run.visit(&iterate.x, &force);
}

impl ForwardBackward for AndersonReporter<'_, '_> {
    fn forward(&mut self, x: &[f64], out: &mut [f64]) -> Result<()> {
        self.run.problem.f.operator_at(x, &mut self.section, out, self.run.cx)?;
        weigh(out, &self.weights);
        Ok(())
    }

    fn backward(&mut self, point: &[f64], step: f64, out: &mut [f64]) -> Result<()> {
        self.run.backward(point, step, out)
    }

    fn restore(&mut self, x: &mut [f64]) -> Result<()> {
        let outside = x.to_vec();
        self.run.project(&outside, x)
    }

    fn visit(&mut self, iterate: &AndersonIterate, step: f64) -> Result<bool> {
        if std::mem::take(&mut self.is_first) {
            return Ok(false);
        }
        let run = &mut *self.run;
        let rate = iterate.residual / step;
        self.steps_left -= 1;
        if self.best.as_ref().is_none_or(|(least, _)| rate < *least) {
            self.best = Some((rate, iterate.clone()));
        }
        // Measured by the distance covered, the accuracy is the same wherever the origin lies.
        let size = norm(&iterate.x);
        let covered = distance(&iterate.x, &self.start)
            .min(size.max(run.options.tol * norm(&self.start)))
            .max(MIN_DISTANCE * size);
        let motion = iterate.residual / covered;
        visit_unweighted(run, iterate, &self.weights);
        if motion <= self.threshold || iterate.residual == 0.0 {
            self.ending = run.settle()?;
            self.threshold = motion * (run.options.tol / run.judge()?.residual).clamp(0.01, 0.5);
        }
        run.record(&iterate.x)?;
        if !self.ending.is_solved() {
            run.check_limit()?;
        }
        Ok(!self.ending.is_failed() || self.steps_left == 0)
    }
}

pub(super) fn solve(run: &mut Run) -> Result<Ending> {
    let mut step = run.natural_step()?;
    let n = run.problem.dim();
    let start = run.x().to_vec();
    let weights = run.step_weights()?;
    let mut force = run.force().to_vec();
    weigh(&mut force, &weights);
    // A Jacobian by differences costs n evaluations, so a larger problem gets more patience.
    let size = if run.problem.is_explicit() { n } else { n + 200 };
    let patience = 6 + size.min(600) / 8;
    let mut reporter = AndersonReporter {
        threshold: 0.05 * run.options.tol,
        run,
        section: Section::new(n),
        start: start.clone(),
        weights,
        best: None,
        steps_left: 40 + 4 * size.min(1000),
        is_first: true,
        ending: Ending::Failed,
    };
    match attempt(accelerate(&mut reporter, &start, &force, &mut step, patience)) {
        Ok(_) | Err(Error::Halt(Status::Diverged, _)) => {}
        Err(error) => return Err(error),
    }
    let AndersonReporter { ending, best, weights, .. } = reporter;
    if let Some((_, best)) = best.filter(|_| !ending.is_solved()) {
        visit_unweighted(run, &best, &weights);
    }
    Ok(ending)
}

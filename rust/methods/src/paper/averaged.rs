//! Algorithm 1 with restarts from the average of its points y, weighted by ρ. Only the default method takes these steps.
//!
//! On a matrix game or a linear program the iterates circle the solution, and their average is far closer to it. With
//! restarts it converges linearly (Applegate, Hinder, Lu and Lubin, 2023). A point's *error* is ‖x − prox(x, x)‖ / ρ.

use equipoise_linalg::vector::distance;
use equipoise_problem::Result;
use equipoise_problem::bifunction::Section;

use super::{Algorithm, Extragradient, PaperIteration, StepBudget, StepGrowth};
use crate::run::{Ending, Run};

/// The average's error costs half a step, so it is found once in this many steps.
const STEPS_PER_TEST: usize = 32;
/// The steps restart once the error is this fraction of that at the last restart.
const SUFFICIENT_DECREASE: f64 = 0.2;
/// They also restart once the average spans this fraction of all steps, since its early points then only hold it back.
const LONGEST_SPAN: f64 = 0.36;
/// At equal errors the average has a far smaller duality gap. So a solve that runs out of time returns it, unless its error is
/// this many times that of the iterate.
const AVERAGE_ALLOWANCE: f64 = 3.0;

/// The steps over which the rate of convergence is measured.
const STEPS_PER_FORECAST: usize = 12;

/// How much of their budget the steps use if they converge slowly.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Persistence {
    ToTheEnd,
    /// They stop once their present rate would not reach the tolerance within the budget.
    WhileOnCourse,
}

pub(crate) struct Averaged {
    steps: Extragradient,
    average: Section,
    /// The sum of ρ over the points in the average, and their number.
    weight: f64,
    span: usize,
    count: usize,
    /// The errors of the iterate and of the point of the last restart.
    error: f64,
    restart_error: f64,
    /// The average's error over that of the iterate, at the last test since a restart.
    error_ratio: f64,
}

impl Algorithm for Averaged {
    fn new(run: &mut Run, growth: StepGrowth) -> Result<Self> {
        Ok(Self {
            steps: Extragradient::new(run, growth)?,
            average: Section::new(run.problem.dim()),
            weight: 0.0,
            span: 0,
            count: 0,
            error: f64::INFINITY,
            restart_error: f64::INFINITY,
            error_ratio: f64::INFINITY,
        })
    }

    fn regularize(&mut self, run: &mut Run) -> Result<f64> {
        let length = self.steps.regularize(run)?;
        self.error = length / self.steps.rho();
        Ok(length)
    }

    fn step(&mut self, run: &mut Run) -> Result<bool> {
        self.steps.step(run)?;
        let (y, rho) = self.steps.last_step();
        self.weight += rho;
        let share = rho / self.weight;
        for (average, y) in self.average.point.iter_mut().zip(y) {
            *average += share * (y - *average);
        }
        self.span += 1;
        self.count += 1;
        if self.span.is_multiple_of(STEPS_PER_TEST) {
            self.restart_if_due(run)?;
        }
        Ok(true)
    }
}

impl Averaged {
    fn restart_if_due(&mut self, run: &mut Run) -> Result<()> {
        let rho = self.steps.rho();
        let mut image = vec![0.0; run.problem.dim()];
        run.problem.region.clip(&mut self.average.point);
        run.problem.f.anchor(&mut self.average, run.cx)?;
        run.prox_around(&self.average, &self.average.point, rho, &mut image)?;
        let average_error = distance(&self.average.point, &image) / rho;
        self.error_ratio = average_error / self.error;
        let error = average_error.min(self.error);
        let is_old = self.span as f64 >= LONGEST_SPAN * self.count as f64;
        if is_old || error <= SUFFICIENT_DECREASE * self.restart_error {
            if std::mem::replace(&mut self.error_ratio, f64::INFINITY) < 1.0 {
                run.advance_to(&mut self.average);
            }
            self.average.point.fill(0.0);
            (self.weight, self.span, self.restart_error) = (0.0, 0, error);
        }
        Ok(())
    }
}

impl PaperIteration<Averaged> {
    pub fn advance_with(&mut self, run: &mut Run, budget: usize, persistence: Persistence) -> Result<Ending> {
        let of = |iterations| StepBudget { iterations, stops_at_deviation: true };
        if persistence == Persistence::ToTheEnd {
            return self.advance(run, of(budget), None);
        }
        let mut ending = self.advance(run, of(1), None)?;
        let goal = run.options.tol * self.algorithm.error;
        for rounds_left in (0..budget / STEPS_PER_FORECAST).rev() {
            if !ending.is_failed() {
                break;
            }
            let before = self.algorithm.error;
            ending = self.advance(run, of(STEPS_PER_FORECAST), None)?;
            let error = self.algorithm.error;
            if error * (error / before).powi(rounds_left as i32) > goal {
                break;
            }
        }
        Ok(ending)
    }

    /// Makes the average the iterate if it is the better point, for a run that ends between two restarts.
    pub fn finish(self, run: &mut Run, is_out_of_time: bool) {
        let Averaged { mut average, error_ratio, .. } = self.algorithm;
        let allowance = if is_out_of_time { AVERAGE_ALLOWANCE } else { 1.0 };
        if error_ratio < allowance {
            run.problem.region.clip(&mut average.point);
            run.move_to(&average.point);
        }
    }
}

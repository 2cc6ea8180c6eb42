//! Algorithm 2 of Quoc and Muu, which needs no Lipschitz constant: a line search between x and y = prox(x, x), and
//! then a projected subgradient step.
//!
//! ```text
//! z  = (1 − t) x + t y,   for the largest t = θᵐ with ρ f(z, y) + ½ α ‖y − x‖² ≤ 0     (4.3)
//! x⁺ = Pₖ(x − γ σ g),     for g in ∂f(z, ·) at z, and σ = −t f(z, y) / ((1 − t) ‖g‖²)   (4.4)
//! ```
//!
//! Pₖ is the projection on K, that on the part of K that `cut` leaves, or the user's own map.

use equipoise_linalg::vector::{add_scaled, between, distance_squared, dot};
use equipoise_problem::bifunction::Section;
use equipoise_problem::context::ensure_defined;
use equipoise_problem::outcome::append;
use equipoise_problem::{Error, Method, Projection, Result, Stop};

use super::cut::CutProjector;
use super::step_size::StepSize;
use super::{Algorithm, StepGrowth};
use crate::run::Run;

/// A derived ρ is this fraction of 1 / ‖P − Q‖.
const RHO_FRACTION: f64 = 0.95;
const SEARCH_FAILED: &str = "the line search found no step, as rounding hides the decrease";
/// At a smaller t, z equals x.
const MIN_T: f64 = 1e-15;

pub(crate) struct LineSearch {
    step: StepSize,
    y: Vec<f64>,
    z: Section,
    g: Vec<f64>,
    target: Vec<f64>,
    next: Section,
    cut: CutProjector,
}

impl Algorithm for LineSearch {
    fn new(run: &mut Run, growth: StepGrowth) -> Result<Self> {
        let n = run.problem.dim();
        let step = StepSize::new(run, RHO_FRACTION, growth)?;
        let y = vec![0.0; n];
        let g = vec![0.0; n];
        let target = vec![0.0; n];
        Ok(Self { step, y, z: Section::new(n), g, target, next: Section::new(n), cut: CutProjector::new(n) })
    }

    fn regularize(&mut self, run: &mut Run) -> Result<f64> {
        self.step.regularize(run, &mut self.y)
    }

    fn step(&mut self, run: &mut Run) -> Result<bool> {
        let (t, value) = self.search(run)?;
        run.problem.f.force(&self.z, &mut self.g);
        run.problem.f.add_term_subgradients(&self.z.point, &mut self.g, run.cx)?;
        let g_squared = dot(&self.g, &self.g);
        if run.options.stop == Stop::Step && g_squared.sqrt() <= run.options.tol {
            return Ok(false);
        }
        let sigma = -t * value / ((1.0 - t) * g_squared);
        if !sigma.is_finite() {
            return Err(Error::stalled(SEARCH_FAILED));
        }
        let gamma = run.options.gamma_at(run.iterations())?;
        let gamma = self.subgradient_step(run, gamma, sigma)?;

        run.begin_stage("linesearch");
        run.advance_to(&mut self.next);
        let is_chosen = run.options.method == Method::LineSearch;
        if let Some(history) = run.history().filter(|_| is_chosen) {
            append(&mut history.z, &self.z.point)?;
            append(&mut history.g, &self.g)?;
            append(&mut history.sigma, &[sigma])?;
            append(&mut history.gamma, &[gamma])?;
        }
        run.record_step(&self.y, self.step.rho)?;
        self.step.adapt_to_search(run, t / run.options.theta)?;
        Ok(true)
    }
}

impl LineSearch {
    /// The largest t = θᵐ that passes test (4.3), with f(z, y) there. The test can't hold at m = 0.
    fn search(&mut self, run: &mut Run) -> Result<(f64, f64)> {
        let rho = self.step.rho;
        let theta = run.options.theta;
        let required = -0.5 * run.options.alpha * distance_squared(&self.y, run.x());
        self.cut.find_normal(run, &self.y, rho)?;
        let mut t = theta;
        let mut trials = 0;
        while t > MIN_T {
            trials += 1;
            between(run.x(), t, &self.y, &mut self.z.point);
            run.problem.region.clip(&mut self.z.point);
            let value = run
                .problem
                .f
                .anchor(&mut self.z, run.cx)
                .and_then(|()| self.cut.value(run, &self.z, &self.y));
            match run.back_off(value)? {
                Some(value) if rho * value <= required => return Ok((t, value)),
                // A θ very near one would otherwise search almost for ever.
                _ => t *= if trials < 1000 { theta } else { theta.min(0.5) },
            }
        }
        Err(Error::stalled(SEARCH_FAILED))
    }

    /// x⁺ = Pₖ(x − γσg). Where f is undefined at x⁺, γ shrinks; the γ that was used is returned.
    fn subgradient_step(&mut self, run: &mut Run, mut gamma: f64, sigma: f64) -> Result<f64> {
        let mut halvings = 0;
        loop {
            add_scaled(run.x(), -gamma * sigma, &self.g, &mut self.target);
            let next = &mut self.next.point;
            match &run.options.projection {
                Projection::Cut if halvings == 0 => {
                    self.cut.project(run, &self.z, &self.g, &self.target, next)?
                }
                Projection::Cut | Projection::Plain => run.project(&self.target, next)?,
                Projection::Custom(project) => {
                    project(&self.target, next)?;
                    ensure_defined("projection", next, &self.target)?;
                    run.problem.region.clip(next);
                }
            }
            match run.problem.f.anchor(&mut self.next, run.cx) {
                Err(Error::Undefined { .. }) if halvings < 40 => gamma *= 0.5,
                done => return done.map(|()| gamma),
            }
            halvings += 1;
        }
    }
}

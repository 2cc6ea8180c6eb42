//! Algorithm 1 of Quoc and Muu, which extends Korpelevich's extragradient method (1976) to bifunctions:
//!
//! ```text
//! y = prox(x, x),   x⁺ = prox(y, x).
//! ```
//!
//! It converges for a pseudomonotone f if 2ρc < 1, where c is the constant of the Lipschitz-type condition
//!
//! ```text
//! f(x, y) + f(y, z) ≥ f(x, z) − c ‖y − x‖² − c ‖z − y‖².   (3.3)
//! ```
//!
//! Since c is seldom known, a ρ that the user has not fixed is halved until that holds at z = x⁺.

use equipoise_linalg::vector::{axpy, distance_squared, dot, dot_step};
use equipoise_problem::Result;
use equipoise_problem::bifunction::Section;

use super::step_size::StepSize;
use super::{Algorithm, StepGrowth};
use crate::run::Run;

/// A chosen ρ keeps 2ρc at or below this, so that (3.4) holds with coefficients of at least 1 − MAX_RATIO.
const MAX_RATIO: f64 = 0.9;
/// Squared moves, as fractions of the squared size of x: those that are rounding, those below the error of differenced
/// gradients, and those long enough to show in the values of f.
const ROUNDING_MOVE: f64 = 1e-29;
const DIFFERENCED_MOVE: f64 = 1e-22;
const VISIBLE_MOVE: f64 = 1e-10;

pub(crate) struct Extragradient {
    step: StepSize,
    y: Section,
    next: Section,
    gradients: [Vec<f64>; 2],
    /// The ρ of the last step. The next one may have another.
    last_rho: f64,
}

impl Algorithm for Extragradient {
    fn new(run: &mut Run, growth: StepGrowth) -> Result<Self> {
        let n = run.problem.dim();
        let step = StepSize::new(run, MAX_RATIO, growth)?;
        Ok(Self {
            step,
            y: Section::new(n),
            next: Section::new(n),
            gradients: [Vec::new(), Vec::new()],
            last_rho: 0.0,
        })
    }

    fn regularize(&mut self, run: &mut Run) -> Result<f64> {
        self.step.regularize(run, &mut self.y.point)
    }

    fn step(&mut self, run: &mut Run) -> Result<bool> {
        let ratio = loop {
            let trial = self.extra_step(run);
            match run.back_off(trial)? {
                Some(ratio) if ratio <= MAX_RATIO => break ratio,
                _ => self.step.shrink(run)?,
            }
            self.regularize(run)?;
        };
        run.begin_stage("extragradient");
        run.advance_to(&mut self.next);
        run.record_step(&self.y.point, self.step.rho)?;
        self.last_rho = self.step.rho;
        self.step.prepare_next(run, ratio < 0.5 * MAX_RATIO)?;
        Ok(true)
    }
}

impl Extragradient {
    pub fn rho(&self) -> f64 {
        self.step.rho
    }

    /// The y and the ρ of the step that has just been taken.
    pub fn last_step(&self) -> (&[f64], f64) {
        (&self.y.point, self.last_rho)
    }

    /// Step 2: x⁺ = prox(y, x). Returns the 2ρc that condition (3.3) needs at x, y and x⁺.
    #[inline]
    fn extra_step(&mut self, run: &mut Run) -> Result<f64> {
        let f = &run.problem.f;
        f.anchor(&mut self.y, run.cx)?;
        run.prox(Some(&self.y), self.step.rho, &mut self.next.point)?;
        let ratio = if self.step.is_fixed() { 0.0 } else { self.lipschitz_ratio(run)? };
        if ratio <= MAX_RATIO {
            f.anchor(&mut self.next, run.cx)?;
        }
        Ok(ratio)
    }

    /// 2ρ (f(x, x⁺) − f(x, y) − f(y, x⁺)) over ‖y − x‖² + ‖x⁺ − y‖². The terms of f cancel in it.
    fn lipschitz_ratio(&mut self, run: &Run) -> Result<f64> {
        let f = &run.problem.f;
        let here = run.section();
        let cx = run.cx;
        let y = &self.y.point;
        let next = &self.next.point;
        let rho = self.step.rho;
        let lengths = distance_squared(y, &here.point) + distance_squared(next, y);
        let size = dot(y, y) + rho * rho * dot(&here.slope, &here.slope);
        if lengths <= ROUNDING_MOVE * size {
            return Ok(0.5 * MAX_RATIO);
        }
        let excess = if f.is_quadratic(here) && f.is_quadratic(&self.y) {
            (0..y.len()).map(|i| (here.slope[i] - self.y.slope[i]) * (next[i] - y[i])).sum()
        } else if lengths > VISIBLE_MOVE * size || here.values.is_some() || self.y.values.is_some() {
            let value = |section, at| f.kernel_value(section, at, cx);
            value(here, next)? - value(here, y)? - value(&self.y, next)?
        } else {
            // Differences of values this close are only rounding errors, so the sections' gradients are compared.
            let [from_x, from_y] = &mut self.gradients;
            from_x.resize(y.len(), 0.0);
            from_y.resize(y.len(), 0.0);
            f.kernel_gradient(here, y, from_x, cx)?;
            f.force(&self.y, from_y);
            axpy(-1.0, from_y, from_x);
            if f.is_differenced() && lengths <= DIFFERENCED_MOVE * size {
                return Ok(0.5 * MAX_RATIO);
            }
            dot_step(from_x, y, next)
        };
        Ok(2.0 * rho * excess / lengths)
    }
}

//! Algorithm 1 of Quoc and Muu: y = prox(x, x), then x⁺ = prox(y, x).

use equipoise_linalg::vector::{axpy, distance_squared, dot, dot_step};
use equipoise_problem::Result;
use equipoise_problem::bifunction::Section;

use super::step_size::StepSize;
use super::{Algorithm, Steps};
use crate::run::Run;

/// A chosen ρ keeps 2ρc at or below this, so that (3.4) holds with coefficients of at least 1 − MARGIN.
const MARGIN: f64 = 0.9;
/// Squared moves, as shares of the squared size of x: those that are rounding, those below the error of differenced
/// gradients, and those long enough to show in the values of f.
const ROUNDING_MOVE: f64 = 1e-29;
const DIFFERENCED_MOVE: f64 = 1e-22;
const VISIBLE_MOVE: f64 = 1e-10;

pub(crate) struct Extragradient {
    step: StepSize,
    y: Section,
    next: Section,
    gradients: [Vec<f64>; 2],
}

impl Algorithm for Extragradient {
    fn new(run: &mut Run, steps: Steps) -> Result<Self> {
        let n = run.problem.dim();
        let step = StepSize::new(run, MARGIN, steps)?;
        Ok(Self { step, y: Section::new(n), next: Section::new(n), gradients: [Vec::new(), Vec::new()] })
    }

    fn regularize(&mut self, run: &mut Run) -> Result<f64> {
        self.step.regularize(run, &mut self.y.point)
    }

    fn step(&mut self, run: &mut Run) -> Result<bool> {
        let strain = loop {
            let trial = self.extra_step(run);
            match run.back_off(trial)? {
                Some(strain) if strain <= MARGIN => break strain,
                _ => self.step.shrink(run)?,
            }
            self.regularize(run)?;
        };
        run.begin_stage("extragradient");
        run.advance_to(&mut self.next);
        run.record_step(&self.y.point, self.step.rho)?;
        self.step.settle(run, strain < 0.5 * MARGIN)?;
        Ok(true)
    }
}

impl Extragradient {
    /// Step 2: x⁺ = prox(y, x). Returns the 2ρc that condition (3.3) needs at x, y and x⁺.
    #[inline]
    fn extra_step(&mut self, run: &mut Run) -> Result<f64> {
        let f = &run.problem.f;
        f.anchor(&mut self.y, run.cx)?;
        run.prox(Some(&self.y), self.step.rho, &mut self.next.point)?;
        let strain = if self.step.is_fixed() { 0.0 } else { self.strain(run)? };
        if strain <= MARGIN {
            f.anchor(&mut self.next, run.cx)?;
        }
        Ok(strain)
    }

    /// 2ρ (f(x, x⁺) − f(x, y) − f(y, x⁺)) over ‖y − x‖² + ‖x⁺ − y‖². The terms of f cancel in it.
    fn strain(&mut self, run: &Run) -> Result<f64> {
        let f = &run.problem.f;
        let here = run.section();
        let cx = run.cx;
        let y = &self.y.point;
        let next = &self.next.point;
        let rho = self.step.rho;
        let lengths = distance_squared(y, &here.point) + distance_squared(next, y);
        let size = dot(y, y) + rho * rho * dot(&here.slope, &here.slope);
        if lengths <= ROUNDING_MOVE * size {
            return Ok(0.5 * MARGIN);
        }
        let excess = if f.is_quadratic(here) && f.is_quadratic(&self.y) {
            (0..y.len()).map(|i| (here.slope[i] - self.y.slope[i]) * (next[i] - y[i])).sum()
        } else if lengths > VISIBLE_MOVE * size || here.values.is_some() || self.y.values.is_some() {
            let value = |section, at| f.kernel_value(section, at, cx);
            value(here, next)? - value(here, y)? - value(&self.y, next)?
        } else {
            // Values this close drown in rounding, but the change of gradients between the sections doesn't.
            let [from_x, from_y] = &mut self.gradients;
            from_x.resize(y.len(), 0.0);
            from_y.resize(y.len(), 0.0);
            f.kernel_gradient(here, y, from_x, cx)?;
            f.force(&self.y, from_y);
            axpy(-1.0, from_y, from_x);
            if f.is_differenced() && lengths <= DIFFERENCED_MOVE * size {
                return Ok(0.5 * MARGIN);
            } else {
                dot_step(from_x, y, next)
            }
        };
        Ok(2.0 * rho * excess / lengths)
    }
}

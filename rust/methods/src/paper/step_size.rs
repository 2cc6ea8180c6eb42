//! The choice of ρ.

use equipoise_linalg::vector::{distance, max_abs};
use equipoise_problem::{Error, Result};

use crate::run::Run;

/// At this fraction of the first ρ, or of the ρ that moves x by its own size, a step is lost in the rounding of x.
const MIN_RHO_FRACTION: f64 = 1e-14;
/// ρ grows no further than this, or than a step of this multiple of x, which only adds rounding errors.
const MAX_RHO: f64 = 1e100;
const MAX_RELATIVE_STEP: f64 = 30.0;
/// In a step of this multiple of x, half the digits of x are lost.
const HALF_THE_DIGITS: f64 = 1e8;
/// A line search shortens its own steps, so its ρ stays above this multiple of the least ρ.
const SEARCH_FLOOR: f64 = 1e10;

/// Whether a ρ that is derived from ‖P − Q‖ may grow.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum StepGrowth {
    Forbidden,
    Allowed,
}

/// The step ρ of a run: given, derived from ‖P − Q‖, or adapted as the run goes.
pub(crate) struct StepSize {
    pub rho: f64,
    is_fixed: bool,
    min_rho: f64,
    can_grow: bool,
}

impl StepSize {
    /// A derived ρ is `fraction` / ‖P − Q‖.
    pub fn new(run: &mut Run, fraction: f64, growth: StepGrowth) -> Result<Self> {
        let of =
            |rho: f64, is_fixed, can_grow| Self { rho, is_fixed, min_rho: MIN_RHO_FRACTION * rho, can_grow };
        if let Some(rho) = run.options.rho_at(run.iterations())? {
            return Ok(of(rho, true, false));
        }
        if let Some(linear) = run.problem.f.kernel.linear() {
            let norm =
                *run.known_steps().coupling_norm.get_or_insert_with(|| linear.coupling().spectral_norm());
            if (fraction / norm).is_normal() {
                return Ok(of(fraction / norm, false, growth == StepGrowth::Allowed));
            }
        }
        let rho = match run.known_steps().last {
            Some(rho) => rho,
            None => run.natural_step()?,
        };
        Ok(of(rho, false, true))
    }

    pub fn is_fixed(&self) -> bool {
        self.is_fixed
    }

    pub fn shrink(&mut self, run: &mut Run) -> Result<()> {
        self.rho *= 0.5;
        if self.rho >= self.min_rho {
            return Ok(());
        }
        let collapse = "no step is short enough for f's Lipschitz-type condition";
        Err(run.take_undefined().unwrap_or(Error::stalled(collapse)))
    }

    /// Prepares the next iteration. ρ grows if the last one `is_easy`, until it would only add rounding errors.
    #[inline]
    pub fn prepare_next(&mut self, run: &mut Run, is_easy: bool) -> Result<()> {
        if self.is_fixed && run.iterations() < run.options.max_iter {
            self.rho = run.options.rho_at(run.iterations())?.unwrap_or(self.rho);
        }
        if self.can_grow {
            // The operator may have grown by many orders since the start, so ρ and its least value follow it down.
            let unit_step = run.size() / max_abs(&run.section().slope);
            if unit_step.is_normal() {
                self.min_rho = self.min_rho.min(MIN_RHO_FRACTION * unit_step);
                self.rho = self.rho.min(HALF_THE_DIGITS * unit_step);
            }
            let is_moderate = self.rho < MAX_RHO.min(MAX_RELATIVE_STEP * unit_step);
            if is_easy && is_moderate && !run.subproblems().was_slow {
                self.rho *= 1.5;
            }
            run.known_steps().last = Some(self.rho);
        }
        Ok(())
    }

    /// Steers ρ toward line searches that end at their first trial, where `shortening` is one.
    pub fn adapt_to_search(&mut self, run: &mut Run, shortening: f64) -> Result<()> {
        if self.can_grow && shortening < 1.0 {
            self.rho = (self.rho * shortening.max(0.25)).max(SEARCH_FLOOR * self.min_rho);
        }
        self.prepare_next(run, shortening >= 1.0)
    }

    /// y = prox(x, x), with a shorter step wherever f is undefined. Returns ‖x − y‖.
    #[inline]
    pub fn regularize(&mut self, run: &mut Run, y: &mut [f64]) -> Result<f64> {
        loop {
            let solved = run.prox(None, self.rho, y);
            if run.back_off(solved)?.is_some() {
                return Ok(distance(run.x(), y));
            }
            self.shrink(run)?;
        }
    }
}

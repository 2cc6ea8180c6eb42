//! The choice of ρ.

use equipoise_linalg::vector::{distance, max_abs};
use equipoise_problem::{Error, Result};

use crate::run::Run;

/// At this share of the first ρ, a step is lost in the rounding of x.
const COLLAPSE: f64 = 1e-14;
/// ρ grows no further than this, or than a step of this multiple of x, which only adds rounding errors.
const LARGEST: f64 = 1e100;
const LONGEST_STEP: f64 = 30.0;
/// A line search shortens its own steps, so its ρ stays this far above the collapse.
const SEARCH_FLOOR: f64 = 1e10;

/// Whether a ρ that is derived from ‖P − Q‖ may grow.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Steps {
    OfTheTheory,
    AsLongAsTheyWork,
}

/// The step ρ of a run: given, derived from ‖P − Q‖, or adapted as the run goes.
pub(crate) struct StepSize {
    pub rho: f64,
    is_fixed: bool,
    least: f64,
    can_grow: bool,
}

impl StepSize {
    /// A derived ρ is `share` / ‖P − Q‖.
    pub fn new(run: &mut Run, share: f64, steps: Steps) -> Result<Self> {
        let of = |rho: f64, is_fixed, can_grow| Self { rho, is_fixed, least: COLLAPSE * rho, can_grow };
        if let Some(rho) = run.options.rho_at(run.iterations())? {
            return Ok(of(rho, true, false));
        }
        if let Some(linear) = run.problem.f.kernel.linear() {
            let norm =
                *run.known_steps().coupling_norm.get_or_insert_with(|| linear.coupling().spectral_norm());
            if (share / norm).is_normal() {
                return Ok(of(share / norm, false, steps == Steps::AsLongAsTheyWork));
            }
        }
        Ok(of(run.known_steps().last.map_or_else(|| run.natural_step(), Ok)?, false, true))
    }

    pub fn is_fixed(&self) -> bool {
        self.is_fixed
    }

    pub fn shrink(&mut self, run: &mut Run) -> Result<()> {
        self.rho *= 0.5;
        if self.rho >= self.least {
            return Ok(());
        }
        let collapse = "no step is short enough for f's Lipschitz-type condition";
        Err(run.take_undefined().unwrap_or(Error::stalled(collapse)))
    }

    /// Prepares the next iteration. ρ grows if there `is_room`, until it would only add rounding errors.
    #[inline]
    pub fn settle(&mut self, run: &mut Run, is_room: bool) -> Result<()> {
        if self.is_fixed && run.iterations() < run.options.max_iter {
            self.rho = run.options.rho_at(run.iterations())?.unwrap_or(self.rho);
        }
        if self.can_grow {
            let is_moderate =
                self.rho < LARGEST && self.rho * max_abs(&run.section().slope) < LONGEST_STEP * run.size();
            if is_room && is_moderate && !run.subproblems().is_strained {
                self.rho *= 1.5;
            }
            run.known_steps().last = Some(self.rho);
        }
        Ok(())
    }

    /// Steers ρ toward line searches that end at their first trial, where `shortening` is one.
    pub fn adapt_to_search(&mut self, run: &mut Run, shortening: f64) -> Result<()> {
        if self.can_grow && shortening < 1.0 {
            self.rho = (self.rho * shortening.max(0.25)).max(SEARCH_FLOOR * self.least);
        }
        self.settle(run, shortening >= 1.0)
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

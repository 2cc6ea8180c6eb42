//! The rules against runaways of a function: errors count against the forces at the start of the run.
//!
//! If a problem has no solution, the iterates may run off along a ray. The terms sᵢ then grow while the violations vᵢ
//! stay, so the backward error passes any tolerance in the end. Matrix data show their constants, and `cancellation`
//! compares with those. A function does not, so F⁰, its value at the start, stands in for them. With
//! eᵢ = max(vᵢ, ε sᵢ), and γ the factor by which x has grown, a point is refused if a force is
//!
//! ```text
//! lost in cancellation:  γ > G  and  eᵢ > r |F⁰ᵢ|  and  |F⁰ᵢ| > ROUNDING sᵢ / γ
//! unreduced:             a fallback has run  and  eᵢ > ROUNDING sᵢ  and  eᵢ > max(r, 100 tol) |F⁰ᵢ| > 0
//!
//! G = 1e4, or 16 after a fallback
//! r = 1e-6 if eᵢ > ROUNDING sᵢ. Otherwise rounding explains the error, and r = 1e-2, or 1e-5 after a fallback
//! ```
//!
//! Since sᵢ / γ estimates the terms at the start, the first rule exempts a force that began as a rounding error. The
//! second needs no growth, because γ does not show a runaway of variables that are small in their units.

use equipoise_linalg::vector::larger;
use equipoise_problem::precision::{ROUNDING, RUNAWAY};

/// When a point is suspected of having run away, and what clears it.
pub struct GrowthLimit {
    /// G: the factor by which x may grow without suspicion.
    pub growth: f64,
    /// r: beyond that, the largest fraction of a starting force that a rounding error in that force may be.
    pub resolved: f64,
}

pub const GROWTH_LIMIT: GrowthLimit = GrowthLimit { growth: 1e4, resolved: 1e-2 };
pub(crate) const FALLBACK_GROWTH_LIMIT: GrowthLimit = GrowthLimit { growth: 16.0, resolved: RUNAWAY };

/// The point at which a run began, and what has happened since.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub x: &'a [f64],
    pub force: &'a [f64],
    /// γ: the factor by which x has grown since.
    pub growth: f64,
    /// Whether the direct attempt has failed, as it must if there is no solution. The fallbacks range much farther, so
    /// their points are suspected sooner.
    pub after_fallback: bool,
}

impl Origin<'_> {
    /// Whether a force's terms have grown so large that they could hide the value that it had at the start.
    pub(crate) fn is_lost_in_cancellation(&self, force: &ForceError) -> bool {
        let ForceError { index, error, size } = *force;
        let limit = if self.after_fallback { FALLBACK_GROWTH_LIMIT } else { GROWTH_LIMIT };
        let initial = self.force[index].abs();
        let allowed = force.allowed_fraction(limit.resolved);
        self.growth > limit.growth && error > initial * allowed && initial * self.growth > ROUNDING * size
    }

    /// Whether, after a fallback, a force's error is neither rounding nor far below its value at the start.
    pub(crate) fn is_unreduced(&self, force: &ForceError, tol: f64) -> bool {
        let initial = self.force[force.index].abs();
        self.after_fallback
            && force.exceeds_rounding()
            && initial != 0.0
            && force.is_large_beside(initial, tol)
    }
}

/// The absolute error in a force that no active bound balances.
#[derive(Clone, Copy)]
pub(crate) struct ForceError {
    pub index: usize,
    /// eᵢ = max(vᵢ, ε sᵢ). A force that evaluates to zero is still known only to the last digit of its terms.
    pub error: f64,
    /// sᵢ
    pub size: f64,
}

impl ForceError {
    pub(crate) fn new(index: usize, violation: f64, size: f64) -> Self {
        Self { index, error: larger(violation, f64::EPSILON * size), size }
    }

    fn exceeds_rounding(&self) -> bool {
        self.error > ROUNDING * self.size
    }

    /// r: the fraction of a constant that the error may reach. It is `if_rounding` if rounding explains the error.
    fn allowed_fraction(&self, if_rounding: f64) -> f64 {
        if self.exceeds_rounding() { 0.1 * RUNAWAY } else { if_rounding }
    }

    /// Whether eᵢ > max(r, 100 tol) · constant, which is more than a solution to `tol` may leave. Here r is that after
    /// a fallback.
    pub(crate) fn is_large_beside(&self, constant: f64, tol: f64) -> bool {
        self.error > self.allowed_fraction(RUNAWAY).max(100.0 * tol) * constant
    }
}

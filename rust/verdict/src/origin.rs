//! A function can't show its constants, and far along a ray its terms hide any error. Only the forces at the start of
//! a run show how large the constants are.

use equipoise_linalg::vector::larger;
use equipoise_problem::precision::{ROUNDING, RUNAWAY};

/// A point that has grown by `growth` may have run away, unless its forces are known to the share `resolved` of the
/// first ones.
pub struct GrowthLimit {
    pub growth: f64,
    pub resolved: f64,
}

pub const GROWTH_LIMIT: GrowthLimit = GrowthLimit { growth: 1e4, resolved: 1e-2 };
pub(crate) const FALLBACK_GROWTH_LIMIT: GrowthLimit = GrowthLimit { growth: 16.0, resolved: RUNAWAY };

/// Where a point has come from.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub x: &'a [f64],
    pub force: &'a [f64],
    /// The factor by which x has grown since.
    pub growth: f64,
    /// Whether methods that range widely have led here, which a problem without a solution always reaches.
    pub after_fallback: bool,
}

impl Origin<'_> {
    /// Whether a force's terms have grown so large that they would hide the value that it had.
    pub(crate) fn is_lost_in_cancellation(&self, force: &Uncertainty) -> bool {
        let Uncertainty { index, error, size } = *force;
        let flight = if self.after_fallback { FALLBACK_GROWTH_LIMIT } else { GROWTH_LIMIT };
        let first = self.force[index].abs();
        let resolved = force.resolved_share(flight.resolved);
        self.growth > flight.growth && error > first * resolved && first * self.growth > ROUNDING * size
    }

    /// Whether a force's error is neither rounding nor far below the value that it had. Growth in small units doesn't
    /// show beside the other variables, so after roaming the forces must have fallen.
    pub(crate) fn is_unreduced(&self, force: &Uncertainty, tol: f64) -> bool {
        let first = self.force[force.index].abs();
        self.after_fallback && force.exceeds_rounding() && first != 0.0 && force.is_notable_beside(first, tol)
    }
}

/// A force that nothing holds, the error that it may hide, and the size of its terms.
#[derive(Clone, Copy)]
pub(crate) struct Uncertainty {
    pub index: usize,
    pub error: f64,
    pub size: f64,
}

impl Uncertainty {
    pub(crate) fn new(index: usize, violation: f64, size: f64) -> Self {
        Self { index, error: larger(violation, f64::EPSILON * size), size }
    }

    fn exceeds_rounding(&self) -> bool {
        self.error > ROUNDING * self.size
    }

    /// The share of a constant that the error may reach. More is allowed if rounding explains it.
    fn resolved_share(&self, for_rounding: f64) -> f64 {
        if self.exceeds_rounding() { 0.1 * RUNAWAY } else { for_rounding }
    }

    /// Whether the error is a larger share of this constant than a solution to `tol` may leave.
    pub(crate) fn is_notable_beside(&self, constant: f64, tol: f64) -> bool {
        self.error > self.resolved_share(RUNAWAY).max(100.0 * tol) * constant
    }
}

//! The lengths over which a player's curvature is examined.

/// A solved point may be off by this share of each variable, so curvature counts only as far as it lasts that long.
pub(super) const BLUR: f64 = 1e-6;
/// A variable that rests at zero has no size of its own. Its curvature must last for this share of the others'.
pub(super) const LASTING: f64 = 2e-3;

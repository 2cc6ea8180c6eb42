//! The lengths over which a player's curvature is examined.

/// The relative error that a solved point may have. Curvature counts only if it persists over that distance.
pub(super) const POINT_ERROR: f64 = 1e-6;
/// The same for a variable between its bounds. Beside an inflection the force is quadratic in the distance, so the
/// error is a few times the square root of the default tolerance.
pub(super) const INTERIOR_ERROR: f64 = 5e-4;
/// A variable at zero has no size of its own. Its curvature must persist over this fraction of the others' size.
pub(super) const CURVATURE_RANGE: f64 = 2e-3;

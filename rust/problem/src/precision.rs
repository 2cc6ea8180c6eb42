//! The limits of double precision that solvers, proofs and the verdict share.

/// The share of a sum's terms that rounding may leave in it, with room for sums of thousands of terms.
pub const ROUNDING: f64 = 64.0 * f64::EPSILON;

/// Even rounding does not excuse an error of this share of the constants: the point is exact only by being huge.
pub const RUNAWAY: f64 = 1e-5;

/// Larger numbers would overflow when squared.
pub const LARGEST_SQUARABLE: f64 = 1e150;

/// A condition's value below this share of its terms is rounding, and calls for no step.
pub const LAST_DIGITS: f64 = 2.0 * f64::EPSILON;

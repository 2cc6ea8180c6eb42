//! The limits of double precision that solvers, proofs and the verdict share.

/// The share of a sum's terms that rounding may leave in it, with room for sums of thousands of terms.
pub const ROUNDING: f64 = 64.0 * f64::EPSILON;

/// Even rounding does not excuse an error of this share of the constants: the point is exact only by being huge.
pub const RUNAWAY: f64 = 1e-5;

/// Larger numbers would overflow when squared.
pub const LARGEST_SQUARABLE: f64 = 1e150;

/// A condition's value below this share of its terms is rounding, and calls for no step.
pub const LAST_DIGITS: f64 = 2.0 * f64::EPSILON;

/// The share by which a number may be off after a few operations in single precision.
pub const SINGLE_ROUNDING: f64 = 2.0 * f32::EPSILON as f64;

/// Whether a number has been rounded to single precision, to judge by its bits. Whole numbers and simple fractions
/// fit into it without any rounding.
pub fn is_rounded_single(value: f64) -> bool {
    /// A rounded number has no more bits than this once in four thousand.
    const SIMPLE: i32 = 12;
    let bits = f64::MANTISSA_DIGITS as i32 - (value.to_bits() | 1 << 52).trailing_zeros() as i32;
    let is_fine = (value * 512.0).fract() != 0.0
        || (bits >= 22 && (value.fract() != 0.0 || value.abs() > 2f64.powi(24)));
    value.is_finite() && f64::from(value as f32) == value && bits > SIMPLE && is_fine
}

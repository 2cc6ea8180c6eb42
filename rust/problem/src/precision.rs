//! The limits of double precision that solvers, proofs and the verdict share.

/// The rounding error of a sum, relative to its terms' magnitudes. It allows for sums of thousands of terms.
pub const ROUNDING: f64 = 64.0 * f64::EPSILON;

/// The largest error, relative to the problem's constants, that rounding may excuse. Without this limit, a diverging
/// point would pass as soon as its terms were large enough to hide the constants.
pub const RUNAWAY: f64 = 1e-5;

/// A solved point meets each constraint to this fraction of the constraint's terms, whatever the tolerance.
pub const FEASIBILITY_TOL: f64 = 1e-10;

/// Larger numbers would overflow when squared.
pub const LARGEST_SQUARABLE: f64 = 1e150;

/// A residual below this fraction of its terms' magnitudes is rounding, and calls for no step.
pub const LAST_DIGITS: f64 = 2.0 * f64::EPSILON;

/// The relative error after a few operations in single precision.
pub const SINGLE_ROUNDING: f64 = 2.0 * f32::EPSILON as f64;

/// Whether a number has been rounded to single precision, to judge by its bits. Whole numbers and simple fractions
/// fit into it without any rounding.
pub fn is_rounded_single(value: f64) -> bool {
    /// Only one rounded number in about four thousand has this few significant bits.
    const FEW_BITS: i32 = 12;
    let bits = f64::MANTISSA_DIGITS as i32 - (value.to_bits() | 1 << 52).trailing_zeros() as i32;
    let is_simple_fraction = (value * 512.0).fract() == 0.0;
    let fills_mantissa = bits >= 22 && (value.fract() != 0.0 || value.abs() > 2f64.powi(24));
    let fits_single = value.is_finite() && f64::from(value as f32) == value;
    fits_single && bits > FEW_BITS && (!is_simple_fraction || fills_mantissa)
}

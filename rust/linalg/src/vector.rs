//! Operations on vectors (level 1 BLAS and the like), and a few on single numbers.
//!
//! The kernels are inlined, so they are compiled for the instruction set of the enclosing call of [`simd`].

/// [`max_abs`] chooses an instruction set only for vectors at least this long, since the choice takes time too.
const MIN_DISPATCH_LEN: usize = 32;

/// Runs `job` compiled for the best instruction set of this processor.
#[inline(always)]
pub fn simd<R>(job: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(job)
}

/// Sums `term` over pairs in independent lanes, which lets the compiler vectorize the sum.
#[inline(always)]
fn sum_pairs(a: &[f64], b: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
    let (a_blocks, a_rest) = a.as_chunks::<8>();
    let (b_blocks, b_rest) = b[..a.len()].as_chunks::<8>();
    let mut total = 0.0;
    if !a_blocks.is_empty() {
        let mut lanes = [0.0; 8];
        for (a, b) in a_blocks.iter().zip(b_blocks) {
            for lane in 0..8 {
                lanes[lane] += term(a[lane], b[lane]);
            }
        }
        total = sum_lanes(lanes);
    }
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        total += term(a, b);
    }
    total
}

/// Out of line, because a visible reduction makes the compiler shuffle lanes inside the hot loop.
#[inline(never)]
fn sum_lanes(lanes: [f64; 8]) -> f64 {
    ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6])) + ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7]))
}

#[inline(always)]
pub fn total(a: &[f64]) -> f64 {
    sum_pairs(a, a, |a, _| a)
}

#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    sum_pairs(a, b, |a, b| a * b)
}

/// Σ |aᵢ bᵢ|, the size of the terms of a dot product.
#[inline(always)]
pub fn abs_dot(a: &[f64], b: &[f64]) -> f64 {
    sum_pairs(a, b, |a, b| (a * b).abs())
}

#[inline(always)]
pub fn distance_squared(a: &[f64], b: &[f64]) -> f64 {
    sum_pairs(a, b, |a, b| (a - b) * (a - b))
}

#[inline(always)]
pub fn distance(a: &[f64], b: &[f64]) -> f64 {
    distance_squared(a, b).sqrt()
}

#[inline(always)]
pub fn norm(a: &[f64]) -> f64 {
    dot(a, a).sqrt()
}

/// The larger number, or NaN if either is: `f64::max` would hide it.
#[inline(always)]
pub fn max_or_nan(a: f64, b: f64) -> f64 {
    if a >= b || a.is_nan() { a } else { b }
}

/// The larger number, in one instruction. If either is NaN, the result is `a`.
#[inline(always)]
pub fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

/// The smaller number, in one instruction. If either is NaN, the result is `a`.
#[inline(always)]
pub fn smaller(a: f64, b: f64) -> f64 {
    if b < a { b } else { a }
}

/// The smallest and the largest of some magnitudes, leaving out zeros and infinities.
#[derive(Clone, Copy)]
pub struct Magnitudes {
    pub smallest: f64,
    pub largest: f64,
}

impl Magnitudes {
    /// The empty range.
    pub const NONE: Self = Self { smallest: f64::INFINITY, largest: 0.0 };

    /// The range, widened to include the magnitudes of `values`.
    #[inline(always)]
    pub fn with(self, values: impl IntoIterator<Item = f64>) -> Self {
        // Nonnegative floats are ordered as their bit patterns are. A wrapping subtraction turns zero into the largest
        // pattern for the minimum, and infinity into the smallest for the maximum, so both drop out without a branch.
        const INFINITE: u64 = f64::INFINITY.to_bits();
        let start = (self.smallest.to_bits() - 1, self.largest.to_bits().wrapping_sub(INFINITE));
        let (low, high) =
            values.into_iter().map(|value| value.abs().to_bits()).fold(start, |(low, high), bits| {
                (low.min(bits.wrapping_sub(1)), high.max(bits.wrapping_sub(INFINITE)))
            });
        Self { smallest: f64::from_bits(low + 1), largest: f64::from_bits(high.wrapping_add(INFINITE)) }
    }
}

/// The largest magnitude; NaN if any entry is.
#[inline(always)]
pub fn max_abs(a: &[f64]) -> f64 {
    // Nonnegative floats are ordered as their bit patterns are, and NaN's pattern is above infinity's.
    let fold = |a: &[f64]| {
        f64::from_bits(a.iter().fold(0, |largest, v| largest.max(v.abs().to_bits() as i64)) as u64)
    };
    if a.len() < MIN_DISPATCH_LEN {
        return fold(a);
    }
    simd(
        #[inline(always)]
        || fold(a),
    )
}

#[inline(always)]
pub fn all_finite(a: &[f64]) -> bool {
    a.iter().fold(true, |finite, v| finite & (v.abs() < f64::INFINITY))
}

/// y += alpha x
#[inline(always)]
pub fn axpy(alpha: f64, x: &[f64], y: &mut [f64]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += alpha * x;
    }
}

/// out = a + alpha b
#[inline(always)]
pub fn add_scaled(a: &[f64], alpha: f64, b: &[f64], out: &mut [f64]) {
    for ((out, a), b) in out.iter_mut().zip(a).zip(b) {
        *out = a + alpha * b;
    }
}

/// out = a + t (b − a)
#[inline(always)]
pub fn between(a: &[f64], t: f64, b: &[f64], out: &mut [f64]) {
    for ((out, a), b) in out.iter_mut().zip(a).zip(b) {
        *out = a + t * (b - a);
    }
}

/// ⟨g, to − from⟩. The difference is taken first, so that a short step is not lost in cancellation.
#[inline(always)]
pub fn dot_step(g: &[f64], from: &[f64], to: &[f64]) -> f64 {
    g.iter().zip(from).zip(to).map(|((g, from), to)| g * (to - from)).sum()
}

/// x *= alpha
#[inline(always)]
pub fn scale(alpha: f64, x: &mut [f64]) {
    for x in x {
        *x *= alpha;
    }
}

/// The projection onto an interval. Unlike `f64::clamp`, this cannot panic; NaN stays NaN.
#[inline(always)]
pub fn clip(value: f64, lower: f64, upper: f64) -> f64 {
    let raised = if value < lower { lower } else { value };
    if raised > upper { upper } else { raised }
}

#[inline(always)]
pub fn clip_all(x: &mut [f64], lower: &[f64], upper: &[f64]) {
    for ((x, &lower), &upper) in x.iter_mut().zip(lower).zip(upper) {
        *x = clip(*x, lower, upper);
    }
}

/// The largest power of two at or below a positive number. Scaling by it is exact.
pub fn power_of_two(value: f64) -> f64 {
    const EXPONENT_BITS: u64 = 0x7FF << 52;
    f64::from_bits(value.to_bits() & EXPONENT_BITS)
}

/// The fractional part of the golden ratio. Its multiples modulo 1 are a low-discrepancy sequence: however many are
/// taken, they are spread nearly evenly over [0, 1).
pub const GOLDEN_FRACTION: f64 = 0.618_033_988_749_895;

/// The SplitMix64 hash of a number.
#[inline]
pub fn mixed_bits(number: u64) -> u64 {
    let mut bits = number.wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^ (bits >> 31)
}

/// A fixed pseudo-random number in [0, 1) for each index.
#[inline]
pub fn uniform_hash(index: usize) -> f64 {
    (mixed_bits(index as u64) >> 11) as f64 / (1u64 << 53) as f64
}

/// The median magnitude, leaving out zeros, subnormal numbers and what is not finite. Unlike a mean, it is not
/// distorted by a few values that are rounding errors or huge bounds.
pub fn typical_magnitude(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut sizes: Vec<u64> =
        values.filter(|value| value.is_normal()).map(|value| value.abs().to_bits()).collect();
    if sizes.is_empty() {
        return None;
    }
    let middle = sizes.len() / 2;
    let (_, median, _) = sizes.select_nth_unstable(middle);
    Some(f64::from_bits(*median))
}

//! The exponential and the logarithm of whole arrays, without branches, so that they take vector instructions.
//! Both are within one unit in the last place, and the functions that are made of them within a few. Entries at the
//! ends of the range are left to the system's library.

use std::f64::consts::{LOG2_E, SQRT_2};

use equipoise_linalg::vector::simd;

use crate::{Binary, Unary};

/// ln 2 = `LN_2_HIGH` + `LN_2_LOW`. The high part has so few bits that its product with any exponent is exact.
const LN_2_HIGH: f64 = f64::from_bits(0x3FE6_2E42_FEE0_0000);
const LN_2_LOW: f64 = 1.908_214_929_270_587_7e-10;
/// Adding this rounds a number to an integer, which is then in the low bits of the mantissa.
const ROUNDER: f64 = (3u64 << 51) as f64;
/// Below this magnitude, an exponential is a normal number.
const LARGEST_EXPONENT: f64 = 700.0;

/// 1/2!, 1/3!, and so on.
const EXP_SERIES: [f64; 12] = {
    let mut series = [0.5; 12];
    let mut k = 1;
    while k < series.len() {
        series[k] = series[k - 1] / (k + 2) as f64;
        k += 1;
    }
    series
};

/// 2/3, 2/5, and so on.
const LOG_SERIES: [f64; 10] = {
    let mut series = [0.0; 10];
    let mut k = 0;
    while k < series.len() {
        series[k] = 2.0 / (2 * k + 3) as f64;
        k += 1;
    }
    series
};

/// Horner's rule in x² over pairs of terms, which halves the chain of dependent operations.
#[inline(always)]
fn polynomial(series: &[f64], x: f64) -> f64 {
    let square = x * x;
    series.as_chunks().0.iter().rfold(0.0, |sum, [low, high]| sum * square + (low + high * x))
}

/// Applies `formula` to all entries, and then corrects with `library` those that are outside its range.
#[inline(always)]
fn apply(
    given: &[f64],
    out: &mut [f64],
    is_ordinary: impl Fn(f64) -> bool,
    formula: impl Fn(f64) -> f64,
    library: fn(f64) -> f64,
) {
    let are_ordinary = simd(
        #[inline(always)]
        || {
            out.iter_mut().zip(given).for_each(|(out, x)| *out = formula(*x));
            given.iter().fold(true, |all, x| all & is_ordinary(*x))
        },
    );
    if !are_ordinary {
        for (out, &x) in out.iter_mut().zip(given) {
            if !is_ordinary(x) {
                *out = library(x);
            }
        }
    }
}

/// eˣ = 2ᵏ eʳ, where x = k ln 2 + r and |r| ≤ ½ ln 2.
#[inline(always)]
fn ordinary_exp(x: f64) -> f64 {
    let rounded = x * LOG2_E + ROUNDER;
    let k = rounded - ROUNDER;
    let [high, low] = [x - k * LN_2_HIGH, k * LN_2_LOW];
    let r = high - low;
    let near_one = 1.0 + (high + (r * r * polynomial(&EXP_SERIES, r) - low));
    f64::from_bits(near_one.to_bits().wrapping_add(rounded.to_bits() << 52))
}

/// ln x = k ln 2 + ln(1 + f), where 1/√2 ≤ 1 + f < √2. With s = f / (2 + f), ln(1 + f) = 2 atanh(s).
#[inline(always)]
fn ordinary_log(x: f64) -> f64 {
    let exponent = x.to_bits().wrapping_add(1f64.to_bits() - (SQRT_2 / 2.0).to_bits()) >> 52;
    let k = f64::from_bits(ROUNDER.to_bits() | exponent) - (ROUNDER + 1023.0);
    let f = f64::from_bits(x.to_bits().wrapping_sub(exponent << 52).wrapping_add(1f64.to_bits())) - 1.0;
    let s = f / (2.0 + f);
    let half_square = 0.5 * f * f;
    let rest = s * (half_square + s * s * polynomial(&LOG_SERIES, s * s)) + k * LN_2_LOW;
    k * LN_2_HIGH + (f - (half_square - rest))
}

pub(crate) fn exp(given: &[f64], out: &mut [f64]) {
    apply(given, out, |x| x.abs() < LARGEST_EXPONENT, ordinary_exp, f64::exp);
}

pub(crate) fn log(given: &[f64], out: &mut [f64]) {
    apply(given, out, |x| (f64::MIN_POSITIVE..=f64::MAX).contains(&x), ordinary_log, f64::ln);
}

pub(crate) fn logistic(given: &[f64], out: &mut [f64]) {
    let formula = |x: f64| 1.0 / (1.0 + ordinary_exp(-x));
    apply(given, out, |x| x.abs() < LARGEST_EXPONENT, formula, |x| Unary::Logistic.value(x));
}

pub(crate) fn log_add_exp(first: &[f64], second: &[f64], out: &mut [f64]) {
    let pairs = || first.iter().zip(second);
    simd(
        #[inline(always)]
        || {
            for (out, (a, b)) in out.iter_mut().zip(pairs()) {
                let share = ordinary_exp(-(a - b).abs());
                let total = 1.0 + share;
                // The last term restores what rounding took from the total.
                *out = a.max(*b) + (ordinary_log(total) + (share - (total - 1.0)) / total);
            }
        },
    );
    let is_ordinary = |a: f64, b: f64| (a - b).abs() < LARGEST_EXPONENT;
    for (out, (a, b)) in out.iter_mut().zip(pairs()).filter(|(_, (a, b))| !is_ordinary(**a, **b)) {
        *out = Binary::LogAddExp.value(*a, *b);
    }
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::vector::uniform_hash;

    use super::*;

    #[test]
    fn both_agree_with_the_library_to_the_last_place() {
        let drawn = (0..200_000).map(|i| (uniform_hash(i) - 0.5) * [1e-9, 1.0, 30.0, 1600.0][i % 4]);
        let special = [0.0, 1.0, -1.0, 5e-324, f64::MAX, f64::INFINITY, f64::NEG_INFINITY, f64::NAN];
        let given: Vec<f64> = drawn.flat_map(|x| [x, x.exp()]).chain(special).collect();
        let mut out = given.clone();
        for (own, library) in [(exp as fn(&[f64], &mut [f64]), f64::exp as fn(f64) -> f64), (log, f64::ln)] {
            own(&given, &mut out);
            for (x, found) in given.iter().zip(&out) {
                let is_near = found.to_bits().abs_diff(library(*x).to_bits()) <= 1;
                assert!(is_near || (found.is_nan() && library(*x).is_nan()), "{x}");
            }
        }
    }

    #[test]
    fn the_functions_made_of_them_agree_with_their_scalar_forms() {
        let drawn = (0..100_000).map(|i| (uniform_hash(i) - 0.5) * [1e-9, 1.0, 90.0, 1600.0][i % 4]);
        let given: Vec<f64> = drawn.chain([0.0, f64::INFINITY, f64::NEG_INFINITY, f64::NAN]).collect();
        let is_near = |a: f64, b: f64| a.to_bits().abs_diff(b.to_bits()) <= 4 || (a.is_nan() && b.is_nan());
        let mut out = given.clone();
        logistic(&given, &mut out);
        assert!(given.iter().zip(&out).all(|(x, found)| is_near(*found, Unary::Logistic.value(*x))));
        for other in [0.0, 3.0, f64::INFINITY] {
            log_add_exp(&given, &vec![other; given.len()], &mut out);
            for (x, found) in given.iter().zip(&out) {
                assert!(is_near(*found, Binary::LogAddExp.value(*x, other)), "{x} and {other}");
            }
        }
    }
}

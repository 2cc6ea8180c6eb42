//! Gradients by finite differences that stay inside the bounds, and find their own steps.

use equipoise_linalg::vector::{clip, max_abs};

use crate::{Context, Error, Result};

/// The first step, as a share of the variable. It is no power of two, so that values which fit single
/// precision show a function of single precision.
const FIRST_STEP: f64 = 0.003_7;
/// The error to aim at, as a share of the slope's terms: a hundredth of what the default tolerance needs.
const AIM: f64 = 1e-11;
/// Two quotients that differ by more than this share of the values show a feature within the step, not noise.
const NOISIEST: f64 = 1e-5;
/// Step lengths that one partial derivative may try.
const MAX_TRIALS: usize = 12;
/// A bend below this share of the first rise doesn't spoil the estimate of the error.
const SLIGHT_BEND: f64 = 1e-3;
/// A variable below this share of its step can't be told from zero.
const UNSEEN: f64 = 1e-4;
/// The most that a step grows at once where the function is straight.
const STRAIGHT_GROWTH: f64 = 1e3;

/// How a partial derivative was found.
#[derive(Debug, Clone, Copy, Default)]
pub struct Quotient {
    /// An estimate of its error, from truncation and from rounding.
    pub error: f64,
    pub step: f64,
}

/// Fourth-order quotients at one step and at twice that step, combined.
#[derive(Clone, Copy)]
struct Estimate {
    slope: f64,
    curvature: f64,
    truncation: f64,
    rounding: f64,
    step: f64,
    /// Whether the function bends within the step, so that the error can't be estimated.
    is_bent: bool,
    is_flat: bool,
}

impl Estimate {
    fn error(&self) -> f64 {
        self.truncation + self.rounding
    }

    /// `value` takes an offset from x, where the function is `center`.
    fn new(
        center: f64,
        step: f64,
        is_central: bool,
        mut value: impl FnMut(f64) -> Result<f64>,
    ) -> Result<Self> {
        let offsets =
            if is_central { [1.0, -1.0, 2.0, -2.0, 4.0, -4.0] } else { [1.0, 2.0, 3.0, 4.0, 6.0, 8.0] };
        let mut values = [0.0; 6];
        for (out, offset) in values.iter_mut().zip(offsets) {
            *out = value(offset * step)?;
        }
        let [a, b, c, d, e, f] = values.map(|value| value - center);
        let ([fine, coarse], [bend, wide_bend], spread) = if is_central {
            ([8.0 * (a - b) - (c - d), 4.0 * (c - d) - 0.5 * (e - f)], [a + b, 0.25 * (c + d)], 0.5)
        } else {
            let slopes = [48.0 * a - 36.0 * b + 16.0 * c - 3.0 * d, 24.0 * b - 18.0 * d + 8.0 * e - 1.5 * f];
            (slopes, [b - 2.0 * a, 0.25 * (d - 2.0 * b)], 3.0)
        };
        let is_flat = values.iter().all(|value| *value == center);
        let is_single = !is_flat && values.iter().all(|&value| f64::from(value as f32) == value);
        let noise = max_abs(&values) * if is_single { f32::EPSILON.into() } else { f64::EPSILON };
        let fine = fine / (12.0 * step);
        let coarse = coarse / (12.0 * step);
        Ok(Self {
            slope: fine + (fine - coarse) / 15.0,
            curvature: (bend.abs() - 4.0 * noise).max(0.0) / (step * step),
            truncation: (fine - coarse).abs() / 4.0,
            rounding: spread * noise / step.abs(),
            step: step.abs(),
            is_bent: (bend - wide_bend).abs() > 0.2 * bend.abs() + SLIGHT_BEND * a.abs() + 16.0 * noise
                || ((fine - coarse) * step).abs() > NOISIEST * (center.abs() + a.abs()) + 16.0 * noise,
            is_flat,
        })
    }
}

/// The derivative at x of a function of one variable within bounds, whose value there is `center`.
fn derivative(
    mut value: impl FnMut(f64) -> Result<f64>,
    (x, center): (f64, f64),
    (lower, upper): (f64, f64),
) -> Result<(f64, Quotient)> {
    let below = x - lower;
    let above = upper - x;
    let longest = below.max(above) / 8.0;
    let shortest = 8.0 * f64::EPSILON * x.abs();
    let mut step = (FIRST_STEP * if x == 0.0 { 1.0 } else { x.abs() }).min(longest);
    let mut best: Option<Estimate> = None;
    let mut undefined = None;
    let mut has_grown = false;
    for _ in 0..MAX_TRIALS {
        step = (x + step) - x;
        if step <= shortest {
            break;
        }
        let toward = if above >= below { step } else { -step };
        let stencils =
            [(step, true), (toward, false), (-toward, false)].into_iter().filter(|&(step, is_central)| {
                if is_central {
                    4.0 * step < below.min(above)
                } else {
                    (-below..=above).contains(&(8.0 * step))
                }
            });
        let mut found = None;
        for (step, is_central) in stencils {
            match Estimate::new(center, step, is_central, |offset| value(clip(x + offset, lower, upper))) {
                Ok(estimate) => found = Some(estimate),
                Err(error @ Error::Undefined { .. }) => undefined = Some(error),
                Err(error) => return Err(error),
            }
            if found.is_some() {
                break;
            }
        }
        let is_better = |new: &Estimate| {
            best.is_none_or(|old| {
                (old.is_bent && new.step < old.step) || (!new.is_bent && new.error() < old.error())
            })
        };
        let factor = match (found.filter(is_better), best) {
            (Some(new), _) => {
                best = Some(new);
                let aim = AIM
                    * (new.slope.abs()
                        + new.curvature * x.abs().max(if x.abs() < UNSEEN * step { step } else { 0.0 }));
                match new {
                    _ if new.is_bent => 1.0 / 16.0,
                    // A variable may be the rounding error of a zero, and then any number of digits too small.
                    _ if new.is_flat && step < f64::EPSILON => FIRST_STEP / step,
                    _ if new.error() <= aim => break,
                    _ if new.truncation > 4.0 * new.rounding => {
                        clip(0.7 * (aim.max(new.rounding) / new.truncation).powf(0.25), 1.0 / 64.0, 0.5)
                    }
                    _ => clip(
                        2.0 * new.rounding / aim,
                        2.0,
                        if new.curvature > 0.0 { 8.0 } else { STRAIGHT_GROWTH },
                    ),
                }
            }
            (None, None) => 1.0 / 64.0,
            // What looked like truncation may be noise from inside the function, which a longer step lessens.
            (None, Some(old)) if step < old.step && !has_grown => 8.0 * old.step / step,
            (None, Some(old)) if step > 16.0 * old.step => (old.step / step).sqrt(),
            (None, Some(_)) => break,
        };
        has_grown |= factor > 1.0;
        if factor > 1.0 && step >= 0.9 * longest {
            break;
        }
        step = (step * factor).min(longest);
    }
    match (best, undefined) {
        (None, Some(error)) => Err(error),
        (None, None) => Ok((0.0, Quotient::default())),
        (Some(best), _) => Ok((
            best.slope,
            Quotient { error: if best.is_flat { 0.0 } else { best.error() }, step: best.step },
        )),
    }
}

/// The partial derivatives of `value` at `point`, for the variables from `first` on that `out` has room for.
/// How each was found is appended to `quotients`.
pub fn gradient(
    mut value: impl FnMut(&[f64]) -> Result<f64>,
    (point, first): (&[f64], usize),
    out: &mut [f64],
    quotients: &mut Vec<Quotient>,
    cx: Context,
) -> Result<()> {
    let mut probe = point.to_vec();
    let center = value(point)?;
    for (i, out) in (first..).zip(out) {
        let along = |entry: f64| {
            probe[i] = entry;
            value(&probe)
        };
        let (slope, quotient) = derivative(along, (point[i], center), (cx.lower[i], cx.upper[i]))?;
        *out = slope;
        probe[i] = point[i];
        quotients.push(quotient);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_error_estimate_covers_the_error_whatever_the_shift_or_the_constant() {
        for (shift, constant, unit) in
            [(0.0, 0.0, 1.0), (1e6, 0.0, 1.0), (0.0, 1e6, 1.0), (0.0, 1.0, 1e-7), (5e3, 1e3, 1.0)]
        {
            let x = shift + 0.7 * unit;
            let whole_line = (f64::NEG_INFINITY, f64::INFINITY);
            let value = |x: f64| constant + ((x - shift) / unit).cosh();
            let finite = |x: f64| crate::context::ensure_defined("f", &[value(x)], &[x]).map(|()| value(x));
            let (slope, quotient) = derivative(finite, (x, value(x)), whole_line).unwrap();
            let error = (slope - ((x - shift) / unit).sinh() / unit).abs();
            assert!(
                error <= quotient.error && quotient.error * unit < 1e-5,
                "{shift} {constant} {error} {quotient:?}"
            );
        }
    }
}

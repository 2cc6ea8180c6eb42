//! Gradients by finite differences that stay inside the bounds, with an adaptive step for each variable.
//!
//! D(h) is a fourth-order difference quotient: central if the bounds allow, and else one-sided. Richardson
//! extrapolation gives
//!
//! ```text
//! derivative = D(h) + (D(h) − D(2h)) / 15.
//! ```
//!
//! |D(h) − D(2h)| estimates the truncation error, and ε |f| / h the rounding error. The step shrinks while the first
//! dominates and grows while the second does.

use equipoise_linalg::vector::{clip, max_abs};

use crate::{Context, Error, Result};

/// The first step, relative to the variable. With a power of two, a function in double precision could return values
/// that fit single precision, and be mistaken for one in single precision.
const FIRST_STEP: f64 = 0.003_7;
/// The error to aim at, relative to |f′| + |f″ x|. It is a hundredth of what the default tolerance needs.
const TARGET_ERROR: f64 = 1e-11;
/// If h |D(h) − D(2h)| exceeds this fraction of the values, the cause is the function's shape and not noise.
const LARGEST_NOISE: f64 = 1e-5;
/// Step lengths that one partial derivative may try.
const MAX_TRIALS: usize = 12;
/// The second differences at h and 2h may disagree by this fraction of the first difference.
const CURVATURE_TOLERANCE: f64 = 1e-3;
/// A variable below this fraction of its step counts as zero.
const NEGLIGIBLE_VARIABLE: f64 = 1e-4;
/// The most that a step grows at once where the function is linear.
const LINEAR_GROWTH: f64 = 1e3;

/// A derivative is resolved if it is this many times its error.
pub const RESOLVED: f64 = 64.0;

/// How a partial derivative was found.
#[derive(Debug, Clone, Copy, Default)]
pub struct Quotient {
    /// An estimate of its error, from truncation and from rounding.
    pub error: f64,
    /// It is zero if the function was flat to rounding at every step, since the step then says nothing of its scale.
    pub step: f64,
}

/// The derivative from D(h) and D(2h).
#[derive(Clone, Copy)]
struct Extrapolation {
    derivative: f64,
    curvature: f64,
    truncation: f64,
    rounding: f64,
    step: f64,
    /// Whether the curvature changes within the stencil, so that the error estimate is unreliable.
    is_step_too_long: bool,
    is_constant: bool,
}

impl Extrapolation {
    fn error(&self) -> f64 {
        self.truncation + self.rounding
    }

    /// The factor for the next step, or `None` if this one is accurate enough.
    fn step_factor(&self, x: f64) -> Option<f64> {
        if self.is_step_too_long {
            return Some(1.0 / 16.0);
        }
        // x may be a zero with a rounding error. A step relative to it is then too short by any number of digits.
        if self.is_constant && self.step < f64::EPSILON {
            return Some(FIRST_STEP / self.step);
        }
        let length = if x.abs() < NEGLIGIBLE_VARIABLE * self.step { self.step } else { 0.0 };
        let target = TARGET_ERROR * (self.derivative.abs() + self.curvature * x.abs().max(length));
        if self.error() <= target {
            None
        } else if self.truncation > 4.0 * self.rounding {
            Some(clip(0.7 * (target.max(self.rounding) / self.truncation).powf(0.25), 1.0 / 64.0, 0.5))
        } else {
            let most = if self.curvature > 0.0 { 8.0 } else { LINEAR_GROWTH };
            Some(clip(2.0 * self.rounding / target, 2.0, most))
        }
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
        // `fine` and `coarse` are 12 h D(h) and 12 h D(2h). Both second differences estimate h² f″.
        let (fine, coarse, second, coarse_second, noise_gain);
        if is_central {
            fine = 8.0 * (a - b) - (c - d);
            coarse = 4.0 * (c - d) - 0.5 * (e - f);
            second = a + b;
            coarse_second = 0.25 * (c + d);
            noise_gain = 0.5;
        } else {
            fine = 48.0 * a - 36.0 * b + 16.0 * c - 3.0 * d;
            coarse = 24.0 * b - 18.0 * d + 8.0 * e - 1.5 * f;
            second = b - 2.0 * a;
            coarse_second = 0.25 * (d - 2.0 * b);
            noise_gain = 3.0;
        }
        let is_constant = values.iter().all(|value| *value == center);
        let is_single = !is_constant && values.iter().all(|&value| f64::from(value as f32) == value);
        let noise = max_abs(&values) * if is_single { f32::EPSILON.into() } else { f64::EPSILON };
        let fine = fine / (12.0 * step);
        let coarse = coarse / (12.0 * step);
        Ok(Self {
            derivative: fine + (fine - coarse) / 15.0,
            curvature: (second.abs() - 4.0 * noise).max(0.0) / (step * step),
            truncation: (fine - coarse).abs() / 4.0,
            rounding: noise_gain * noise / step.abs(),
            step: step.abs(),
            is_step_too_long: (second - coarse_second).abs()
                > 0.2 * second.abs() + CURVATURE_TOLERANCE * a.abs() + 16.0 * noise
                || ((fine - coarse) * step).abs() > LARGEST_NOISE * (center.abs() + a.abs()) + 16.0 * noise,
            is_constant,
        })
    }
}

/// The derivative at x of a function of one variable within bounds, whose value there is `center`.
fn derivative(
    mut value: impl FnMut(f64) -> Result<f64>,
    x: f64,
    center: f64,
    lower: f64,
    upper: f64,
) -> Result<(f64, Quotient)> {
    let below = x - lower;
    let above = upper - x;
    let longest = below.max(above) / 8.0;
    let shortest = 8.0 * f64::EPSILON * x.abs();
    let mut step = (FIRST_STEP * if x == 0.0 { 1.0 } else { x.abs() }).min(longest);
    let mut best: Option<Extrapolation> = None;
    let mut undefined = None;
    let mut has_grown = false;
    for _ in 0..MAX_TRIALS {
        step = (x + step) - x;
        if step <= shortest {
            break;
        }
        let toward = if above >= below { step } else { -step };
        let mut found = None;
        for (step, is_central) in [(step, true), (toward, false), (-toward, false)] {
            let is_within_bounds = if is_central {
                4.0 * step < below.min(above)
            } else {
                (-below..=above).contains(&(8.0 * step))
            };
            if !is_within_bounds {
                continue;
            }
            match Extrapolation::new(center, step, is_central, |offset| value(clip(x + offset, lower, upper)))
            {
                Ok(estimate) => found = Some(estimate),
                Err(error @ Error::Undefined { .. }) => undefined = Some(error),
                Err(error) => return Err(error),
            }
            if found.is_some() {
                break;
            }
        }
        let is_better = |new: &Extrapolation| {
            best.is_none_or(|old| {
                (old.is_step_too_long && new.step < old.step)
                    || (!new.is_step_too_long && new.error() < old.error())
            })
        };
        let factor = match (found.filter(is_better), best) {
            (Some(new), _) => {
                best = Some(new);
                let Some(factor) = new.step_factor(x) else { break };
                factor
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
        (Some(best), _) => {
            let error = if best.is_constant { 0.0 } else { best.error() };
            let is_resolved = best.derivative.abs().max(best.curvature * best.step) > RESOLVED * error;
            Ok((best.derivative, Quotient { error, step: if is_resolved { best.step } else { 0.0 } }))
        }
    }
}

/// The partial derivatives of `value` at `point`, for the `out.len()` variables from `first` on.
/// How each was found is appended to `quotients`.
pub fn gradient(
    mut value: impl FnMut(&[f64]) -> Result<f64>,
    point: &[f64],
    first: usize,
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
        let (partial, quotient) = derivative(along, point[i], center, cx.lower[i], cx.upper[i])?;
        *out = partial;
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
            let value = |x: f64| constant + ((x - shift) / unit).cosh();
            let finite = |x: f64| crate::context::ensure_defined("f", &[value(x)], &[x]).map(|()| value(x));
            let (slope, quotient) =
                derivative(finite, x, value(x), f64::NEG_INFINITY, f64::INFINITY).unwrap();
            let error = (slope - ((x - shift) / unit).sinh() / unit).abs();
            assert!(
                error <= quotient.error && quotient.error * unit < 1e-5,
                "{shift} {constant} {error} {quotient:?}"
            );
        }
    }
}

//! Finite differences that stay inside the bounds.

use equipoise_linalg::Dense;
use equipoise_linalg::vector::{clip, max_abs, power_of_two};

use crate::error::defined;
use crate::{Context, Error, Result};

/// Fourth-order stencils as (offset, weight × 12).
const CENTRAL: &[(f64, f64)] = &[(-2.0, 1.0), (-1.0, -8.0), (1.0, 8.0), (2.0, -1.0)];
const ONE_SIDED: &[(f64, f64)] = &[(0.0, -25.0), (1.0, 48.0), (2.0, -36.0), (3.0, 16.0), (4.0, -3.0)];

/// The partial derivatives of `value` at `point`, for the variables from `first` on that `out` has room for.
pub(crate) fn gradient(
    mut value: impl FnMut(&[f64]) -> Result<f64>,
    point: &[f64],
    first: usize,
    out: &mut [f64],
    cx: Context,
) -> Result<()> {
    let (mut probe, typical) = (point.to_vec(), 0.1 * max_abs(point).max(cx.length));
    for (i, out) in (first..).zip(out) {
        let (below, above) = (point[i] - cx.lower[i], cx.upper[i] - point[i]);
        let mut step = point[i].abs().max(typical) / 1024.0;
        // Functions are often singular on a bound, so the step shrinks near one.
        step = power_of_two(clip(below.min(above) / 256.0, step / 64.0, step).min(below.max(above) / 4.0));
        if step <= 4.0 * f64::EPSILON * point[i].abs() {
            *out = 0.0;
            continue;
        }
        let mut last = None;
        let mut found = None;
        for (stencil, step) in [(CENTRAL, step), (ONE_SIDED, step), (ONE_SIDED, -step)] {
            if !stencil.iter().all(|(offset, _)| (-below..=above).contains(&(offset * step))) {
                continue;
            }
            let sum = stencil.iter().try_fold(0.0, |sum, (offset, weight)| {
                probe[i] = clip(point[i] + offset * step, cx.lower[i], cx.upper[i]);
                Ok(sum + weight * value(&probe)?)
            });
            match sum {
                Ok(sum) => {
                    found = Some(sum / (12.0 * step));
                    break;
                }
                Err(error @ Error::Undefined { .. }) => last = Some(error),
                Err(error) => return Err(error),
            }
        }
        probe[i] = point[i];
        *out = match (found, last) {
            (None, Some(error)) => return Err(error),
            _ => found.unwrap_or(0.0),
        };
    }
    Ok(())
}

/// The Jacobian of `operator` at `point`, where its value is `force`, by steps of `steps[j]`.
///
/// With `central`, both sides are used where they can be. A column that can't be probed is zero.
pub(crate) fn jacobian(
    mut operator: impl FnMut(&[f64], &mut [f64]) -> Result<()>,
    (point, force): (&[f64], &[f64]),
    steps: &[f64],
    central: bool,
    cx: Context,
) -> Result<Dense> {
    let n = point.len();
    let (mut jacobian, mut probe, mut value) = (Dense::zeros(n, n)?, point.to_vec(), vec![0.0; n]);
    for j in 0..n {
        let toward = if cx.upper[j] - point[j] >= steps[j].min(point[j] - cx.lower[j]) { 1.0 } else { -1.0 };
        let mut span = 0.0;
        for side in [toward, -toward] {
            probe[j] = clip(point[j] + side * steps[j], cx.lower[j], cx.upper[j]);
            if probe[j] != point[j] && defined(operator(&probe, &mut value))?.is_some() {
                span += (probe[j] - point[j]).abs();
                (0..n).for_each(|i| jacobian[(i, j)] += side * (value[i] - force[i]));
                if !central {
                    break;
                }
            }
        }
        probe[j] = point[j];
        if span > 0.0 {
            (0..n).for_each(|i| jacobian[(i, j)] /= span);
        }
    }
    Ok(jacobian)
}

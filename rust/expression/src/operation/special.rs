//! The special functions that `libm` lacks.

use std::f64::consts::{FRAC_1_SQRT_2, PI, TAU};

/// For x < −`TAIL_START`, a continued fraction of `TAIL_TERMS` terms gives the normal tail to rounding.
const TAIL_START: f64 = 5.0;
const TAIL_TERMS: u32 = 40;
/// From here on, the asymptotic series with these Bernoulli numbers B₂, B₄, … is exact to rounding.
const ASYMPTOTIC: f64 = 16.0;
const BERNOULLI: [f64; 7] =
    [1.0 / 6.0, -1.0 / 30.0, 1.0 / 42.0, -1.0 / 30.0, 5.0 / 66.0, -691.0 / 2730.0, 7.0 / 6.0];
/// No derivative that a solver takes needs a higher one.
const HIGHEST_ORDER: f64 = 8.0;

/// hazard(−t) − t = 1 / (t + 2 / (t + 3 / (t + …))), which has no cancellation.
fn tail_excess(t: f64) -> f64 {
    (1..=TAIL_TERMS).rev().fold(0.0, |rest, k| f64::from(k) / (t + rest))
}

/// The logarithm of the normal distribution function Φ.
pub(crate) fn log_ndtr(x: f64) -> f64 {
    if x < -TAIL_START {
        -0.5 * (x * x + TAU.ln()) - hazard(x).ln()
    } else if x < 0.0 {
        (0.5 * libm::erfc(-x * FRAC_1_SQRT_2)).ln()
    } else {
        (-0.5 * libm::erfc(x * FRAC_1_SQRT_2)).ln_1p()
    }
}

/// Φ′ / Φ
pub(crate) fn hazard(x: f64) -> f64 {
    if x < -TAIL_START {
        tail_excess(-x) - x
    } else {
        2.0 * (-0.5 * x * x).exp() / (TAU.sqrt() * libm::erfc(-x * FRAC_1_SQRT_2))
    }
}

pub(crate) fn hazard_derivative(x: f64, hazard: f64) -> f64 {
    -hazard * if x < -TAIL_START { tail_excess(-x) } else { x + hazard }
}

/// ψ⁽ⁿ⁾(x), the derivative of order n + 1 of log Γ. A negative x is reflected to 1 − x. The recurrence ψ(x + 1) = ψ(x)
/// + 1/x then moves x up to where the asymptotic series holds.
pub(crate) fn polygamma(order: f64, x: f64) -> f64 {
    if !(0.0..=HIGHEST_ORDER).contains(&order) || x.is_nan() || (x <= 0.0 && x == x.floor()) {
        return f64::NAN;
    }
    let n = order as i32;
    let sign = if n % 2 == 0 { -1.0 } else { 1.0 };
    if x < 0.0 {
        return -sign * polygamma(order, 1.0 - x)
            - PI.powi(n + 1) * cotangent_derivative(n, PI * (x - x.round()));
    }
    let factorial = |k: i32| (1..=k).map(f64::from).product::<f64>();
    let steps = (ASYMPTOTIC - x).ceil().max(0.0);
    let far = x + steps;
    let near: f64 = (0..steps as i32).map(|k| (x + f64::from(k)).powi(-n - 1)).sum();
    let leading = if n == 0 { -far.ln() } else { factorial(n - 1) * far.powi(-n) };
    let term =
        |(k, number): (i32, f64)| number * factorial(2 * k + n - 1) / factorial(2 * k) * far.powi(-2 * k - n);
    let series: f64 = (1..).zip(BERNOULLI).map(term).sum();
    sign * (leading + factorial(n) * (near + 0.5 * far.powi(-n - 1)) + series)
}

/// Each derivative of the cotangent c is a polynomial in c, since c′ = −1 − c².
fn cotangent_derivative(order: i32, angle: f64) -> f64 {
    let mut coefficients = vec![0.0, 1.0];
    for _ in 0..order {
        let mut next = vec![0.0; coefficients.len() + 1];
        for (power, coefficient) in coefficients.iter().enumerate().skip(1) {
            next[power - 1] -= power as f64 * coefficient;
            next[power + 1] -= power as f64 * coefficient;
        }
        coefficients = next;
    }
    coefficients.iter().rev().fold(0.0, |sum, coefficient| sum / angle.tan() + coefficient)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_values() {
        let euler = 0.577_215_664_901_532_9;
        assert!((polygamma(0.0, 1.0) + euler).abs() < 1e-15);
        assert!((polygamma(1.0, 1.0) - PI * PI / 6.0).abs() < 1e-15);
        assert!((polygamma(1.0, -0.5) - (PI * PI / 2.0 + 4.0)).abs() < 1e-14);
    }

    #[test]
    fn both_forms_of_the_normal_tail_meet() {
        let [inner, outer] = [-TAIL_START, (-TAIL_START).next_down()];
        assert!((hazard(inner) / hazard(outer) - 1.0).abs() < 1e-14);
        assert!((log_ndtr(inner) / log_ndtr(outer) - 1.0).abs() < 1e-14);
    }
}

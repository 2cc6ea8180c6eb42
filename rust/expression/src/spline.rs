//! Piecewise polynomials of one variable.

use crate::Function;

/// What a spline does beyond its first and last break.
#[derive(Clone, Copy, PartialEq)]
pub enum BeyondBreaks {
    Undefined,
    Polynomial,
    Periodic,
}

pub struct Spline {
    /// Rising. Piece k is a polynomial in x − breaks[k].
    breaks: Vec<f64>,
    /// Piece after piece, each from the constant term up.
    coefficients: Vec<f64>,
    extrapolation: BeyondBreaks,
}

impl Spline {
    /// `None` unless the breaks rise, and each piece has as many coefficients.
    pub fn new(breaks: Vec<f64>, coefficients: Vec<f64>, extrapolation: BeyondBreaks) -> Option<Self> {
        let fits = breaks.len() > 1
            && breaks.is_sorted_by(|a, b| a < b)
            && !coefficients.is_empty()
            && coefficients.len().is_multiple_of(breaks.len() - 1);
        fits.then_some(Self { breaks, coefficients, extrapolation })
    }

    fn derivative(&self, order: usize, x: f64) -> f64 {
        let pieces = self.breaks.len() - 1;
        let [first, last] = [self.breaks[0], self.breaks[pieces]];
        let x = match self.extrapolation {
            _ if (first..=last).contains(&x) => x,
            BeyondBreaks::Polynomial if !x.is_nan() => x,
            BeyondBreaks::Periodic if x.is_finite() => first + (x - first).rem_euclid(last - first),
            _ => return f64::NAN,
        };
        let piece = self.breaks[1..pieces].partition_point(|start| *start <= x);
        let width = self.coefficients.len() / pieces;
        let own = &self.coefficients[piece * width..][..width];
        // Horner's rule. The derivative of tᵏ has the factor k (k − 1) ⋯ (k − order + 1).
        let mut value = 0.0;
        for power in (order..width).rev() {
            let factor: f64 = (power - order + 1..=power).map(|k| k as f64).product();
            value = value * (x - self.breaks[piece]) + factor * own[power];
        }
        value
    }
}

impl Function for Spline {
    fn evaluate(&self, orders: &[usize], arguments: &[f64], values: &mut [f64], _errors: &mut [f64]) {
        for (value, &x) in values.iter_mut().zip(arguments) {
            *value = if let [order] = orders { self.derivative(*order, x) } else { f64::NAN };
        }
    }

    fn is_native(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_and_derivatives_inside_and_beyond() {
        // x² on [0, 1], and 1 + 2 (x − 1) on [1, 3].
        let of = |kind| Spline::new(vec![0.0, 1.0, 3.0], vec![0.0, 0.0, 1.0, 1.0, 2.0, 0.0], kind).unwrap();
        let spline = of(BeyondBreaks::Polynomial);
        assert_eq!([0, 1, 2, 3].map(|order| spline.derivative(order, 0.5)), [0.25, 1.0, 2.0, 0.0]);
        assert_eq!([-2.0, 3.0, 4.0].map(|x| spline.derivative(0, x)), [4.0, 5.0, 7.0]);
        assert_eq!(of(BeyondBreaks::Periodic).derivative(0, -2.5), 0.25);
        assert!(of(BeyondBreaks::Undefined).derivative(0, 4.0).is_nan());
    }
}

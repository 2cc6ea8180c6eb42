//! Tests of progress that the iterative methods share: Armijo's line search (1966) and stall detection.

use crate::Result;

/// The σ of Armijo's rule.
pub const SUFFICIENT_DECREASE: f64 = 1e-4;

/// A backtracking line search by Armijo's rule: the first t of 1, ½, ¼, … with
///
/// ```text
/// merit(t) ≤ reference + σ t slope.
/// ```
#[derive(Clone, Copy)]
pub struct Armijo {
    /// The merit at t = 0, or for a nonmonotone search the largest of the last few.
    pub reference: f64,
    /// The merit's derivative in t at zero.
    pub slope: f64,
    pub trials: usize,
}

impl Armijo {
    /// For the norm of a residual, which a full Newton step predicts to be zero.
    pub fn for_newton(reference: f64, trials: usize) -> Self {
        Self { reference, slope: -reference, trials }
    }

    /// `merit` gives NaN where the function is undefined. The accepted t is that of its last call.
    #[inline]
    pub fn search(self, mut merit: impl FnMut(f64) -> Result<f64>) -> Result<Option<f64>> {
        let mut t = 1.0;
        for _ in 0..self.trials {
            if merit(t)? <= self.reference + SUFFICIENT_DECREASE * t * self.slope {
                return Ok(Some(t));
            }
            t *= 0.5;
        }
        Ok(None)
    }
}

/// Counts the steps since a measure last fell by a given factor.
pub struct Stall {
    factor: f64,
    least: f64,
    idle: usize,
}

impl Stall {
    /// A value is progress if it is below `factor` times the last value that was progress.
    pub fn new(factor: f64) -> Self {
        Self { factor, least: f64::INFINITY, idle: 0 }
    }

    /// Takes one step's value, and returns the steps without progress.
    pub fn note(&mut self, value: f64) -> usize {
        if value < self.factor * self.least {
            self.least = value;
            self.idle = 0;
        } else {
            self.idle += 1;
        }
        self.idle
    }

    /// The last value that was progress.
    pub fn least(&self) -> f64 {
        self.least
    }
}

#[cfg(test)]
mod tests {
    use super::{Armijo, Stall};

    #[test]
    fn the_search_backs_off_from_undefined_points_and_from_too_small_a_fall() {
        let merit = |t: f64| {
            Ok(if t > 0.6 {
                f64::NAN
            } else if t > 0.3 {
                1.0 - 1e-9
            } else {
                0.9
            })
        };
        assert_eq!(Armijo::for_newton(1.0, 3).search(merit).unwrap(), Some(0.25));
        assert_eq!(Armijo::for_newton(1.0, 2).search(merit).unwrap(), None);
    }

    #[test]
    fn small_falls_add_up_to_progress() {
        let mut stall = Stall::new(0.5);
        assert_eq!([8.0, 6.0, 5.0, f64::NAN, 3.9, 3.0].map(|value| stall.note(value)), [0, 1, 2, 3, 0, 1]);
    }
}

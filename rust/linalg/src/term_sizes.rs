//! How large the terms are that add up to a computed value.

/// Sums over the terms of a value, to first order. A model's tape carries them, and the verdict reads them.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct TermSizes {
    /// Σ |∂v/∂xⱼ| ℓⱼ, for given lengths ℓ of the variables. Each occurrence of a variable counts by itself.
    pub varying: f64,
    /// The directional derivative along a given direction, in which the occurrences may cancel.
    pub net: f64,
    /// The sum of the magnitudes of the terms that have no variable as a factor.
    pub constant: f64,
    /// The sum of |v| + `varying` over the terms v that are not linear in the variables.
    pub nonlinear: f64,
    /// A bound on the rounding error, if each number on the way is off by its last digit.
    pub rounding: f64,
}

impl TermSizes {
    /// Those of a number that is part of the data.
    pub fn of_constant(value: f64) -> Self {
        Self { constant: value.abs(), rounding: f64::EPSILON * value.abs(), ..Self::default() }
    }

    /// Those of a variable, which moves in proportion to itself.
    pub fn of_variable(value: f64) -> Self {
        Self { varying: value.abs(), net: value, rounding: f64::EPSILON * value.abs(), ..Self::default() }
    }

    /// Adds those of a multiple of another value.
    #[inline(always)]
    pub fn add(&mut self, weight: f64, other: Self) {
        self.varying += weight.abs() * other.varying;
        self.net += weight * other.net;
        self.constant += weight.abs() * other.constant;
        self.nonlinear += weight.abs() * other.nonlinear;
        self.rounding += weight.abs() * other.rounding;
    }
}

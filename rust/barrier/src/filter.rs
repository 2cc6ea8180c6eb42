//! Wächter and Biegler's filter, and their rules for accepting a trial point.
//!
//! The filter holds pairs (θ, φ), and refuses a point that is worse than one of them in both. A step d of length α from
//! (θ, φ) to a pair (θ⁺, φ⁺) that the filter admits is then judged by these conditions:
//!
//! ```text
//! switching:            ∇φᵀd < 0   and   α (−∇φᵀd)^s_φ > θ^s_θ
//! Armijo:               φ⁺ ≤ φ + η_φ α ∇φᵀd
//! sufficient decrease:  θ⁺ < (1 − γ_θ) θ   or   φ⁺ ≤ φ − γ_φ θ
//! ```
//!
//! If θ ≤ θ_min and the switching condition holds, the step must meet Armijo's. Any other needs a sufficient decrease.

use equipoise_linalg::vector::{larger, smaller};

/// γ_θ and γ_φ: the fractions of θ by which a step must lower θ or φ.
const GAMMA_THETA: f64 = 1e-5;
const GAMMA_PHI: f64 = 1e-8;
/// η_φ: the fraction of the predicted decrease that Armijo's condition asks for.
const ETA_PHI: f64 = 1e-8;
/// s_φ and s_θ: the exponents of the switching condition.
const S_PHI: f64 = 2.3;
const S_THETA: f64 = 1.1;
/// θ_min and θ_max lie this factor below and above the reference violation.
const THETA_RANGE: f64 = 1e4;
/// γ_α: the safety factor in α_min.
const GAMMA_ALPHA: f64 = 0.05;

/// The constraint violation and the barrier objective of a point.
#[derive(Clone, Copy)]
pub(crate) struct FilterPair {
    pub theta: f64,
    pub phi: f64,
}

pub(crate) struct Filter {
    /// The pairs of earlier iterates, less their margins.
    entries: Vec<FilterPair>,
    /// θ at the start, but at least one.
    reference_theta: f64,
}

/// Whether a ≤ b, but for the rounding errors of `size`.
fn is_at_most(a: f64, b: f64, size: f64) -> bool {
    a - b <= 10.0 * f64::EPSILON * size.abs()
}

impl Filter {
    pub fn new(first_theta: f64) -> Self {
        Self { entries: Vec::new(), reference_theta: larger(1.0, first_theta) }
    }

    /// Drops the entries, and keeps θ_min and θ_max.
    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// Forbids a return to this pair, and drops the entries that it dominates.
    pub fn augment(&mut self, here: FilterPair) {
        let theta = (1.0 - GAMMA_THETA) * here.theta;
        let phi = here.phi - GAMMA_PHI * here.theta;
        self.entries.retain(|old| old.theta < theta || old.phi < phi);
        self.entries.push(FilterPair { theta, phi });
    }

    /// Whether θ ≤ θ_max, and no entry dominates the pair.
    pub fn admits(&self, trial: FilterPair) -> bool {
        let improves_on =
            |old: &FilterPair| trial.theta < old.theta || is_at_most(trial.phi, old.phi, old.phi);
        trial.phi.is_finite()
            && trial.theta <= THETA_RANGE * self.reference_theta
            && self.entries.iter().all(improves_on)
    }

    /// Judges a step of length α, with `slope` = ∇φᵀd. If it is accepted, `here` enters the filter, unless the step meets
    /// both the switching condition and Armijo's.
    pub fn accepts(&mut self, here: FilterPair, trial: FilterPair, alpha: f64, slope: f64) -> bool {
        let meets_switching = slope < 0.0 && alpha * (-slope).powf(S_PHI) > here.theta.powf(S_THETA);
        let meets_armijo = is_at_most(trial.phi, here.phi + ETA_PHI * alpha * slope, here.phi);
        let decreases_enough = trial.theta < (1.0 - GAMMA_THETA) * here.theta
            || is_at_most(trial.phi, here.phi - GAMMA_PHI * here.theta, here.phi);
        let makes_progress =
            if meets_switching && self.is_nearly_feasible(here) { meets_armijo } else { decreases_enough };
        let is_accepted = self.admits(trial) && makes_progress;
        if is_accepted && !(meets_switching && meets_armijo) {
            self.augment(here);
        }
        is_accepted
    }

    /// Whether θ ≤ θ_min.
    fn is_nearly_feasible(&self, here: FilterPair) -> bool {
        THETA_RANGE * here.theta <= self.reference_theta
    }

    /// α_min, at which the line search gives up: γ_α times the shortest step that linear models of θ and φ would pass.
    pub fn min_step_length(&self, here: FilterPair, slope: f64) -> f64 {
        let mut alpha = GAMMA_THETA;
        if slope < 0.0 {
            alpha = smaller(alpha, GAMMA_PHI * here.theta / -slope);
            if self.is_nearly_feasible(here) {
                alpha = smaller(alpha, here.theta.powf(S_THETA) / (-slope).powf(S_PHI));
            }
        }
        GAMMA_ALPHA * alpha
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair(theta: f64, phi: f64) -> FilterPair {
        FilterPair { theta, phi }
    }

    /// The answer of an empty filter with θ_min = 10⁻⁴.
    fn accepts(here: FilterPair, trial: FilterPair, alpha: f64, slope: f64) -> bool {
        Filter::new(1.0).accepts(here, trial, alpha, slope)
    }

    #[test]
    fn a_point_must_improve_on_every_entry_in_theta_or_in_phi() {
        let mut filter = Filter::new(1.0);
        filter.augment(pair(1.0, 5.0));
        filter.augment(pair(3.0, 2.0));
        for (theta, phi) in [(0.5, 100.0), (2.0, 4.0), (100.0, 1.0)] {
            assert!(filter.admits(pair(theta, phi)), "({theta}, {phi})");
        }
        for (theta, phi) in [(2.0, 6.0), (4.0, 3.0), (1.0, 5.0), (3.0, 2.0)] {
            assert!(!filter.admits(pair(theta, phi)), "({theta}, {phi})");
        }
        filter.clear();
        assert!(filter.admits(pair(4.0, 6.0)));
    }

    #[test]
    fn an_entry_has_margins_in_proportion_to_its_theta() {
        let mut filter = Filter::new(1.0);
        filter.augment(pair(100.0, 0.0));
        assert!(filter.admits(pair(100.0 - 2e-3, 1.0)));
        assert!(!filter.admits(pair(100.0 - 0.5e-3, 1.0)));
        assert!(filter.admits(pair(200.0, -2e-6)));
        assert!(!filter.admits(pair(200.0, -0.5e-6)));
    }

    #[test]
    fn a_new_entry_replaces_only_those_that_it_dominates() {
        let mut filter = Filter::new(1.0);
        for (theta, phi) in [(1.0, 9.0), (4.0, 6.0), (9.0, 1.0), (3.0, 3.0)] {
            filter.augment(pair(theta, phi));
        }
        let thetas: Vec<f64> = filter.entries.iter().map(|entry| entry.theta.round()).collect();
        assert_eq!(thetas, [1.0, 9.0, 3.0]);
    }

    #[test]
    fn an_empty_filter_refuses_a_huge_theta_and_an_undefined_phi() {
        for (first_theta, theta_max) in [(0.0, 1e4), (50.0, 5e5)] {
            let filter = Filter::new(first_theta);
            assert!(filter.admits(pair(theta_max, 0.0)));
            assert!(!filter.admits(pair(1.01 * theta_max, -1e9)));
        }
        for phi in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
            assert!(!Filter::new(1.0).admits(pair(0.0, phi)));
        }
    }

    #[test]
    fn far_from_feasibility_a_step_may_lower_either_measure() {
        let here = pair(1.0, 0.0);
        // The switching condition holds with this slope, but counts only below θ_min.
        assert!(accepts(here, pair(0.5, 7.0), 1.0, -10.0));
        assert!(accepts(here, pair(2.0, -2e-8), 1.0, -10.0));
        assert!(!accepts(here, pair(1.0 - 0.5e-5, -0.5e-8), 1.0, -10.0));
    }

    #[test]
    fn near_feasibility_a_descent_direction_must_meet_armijos_condition() {
        let here = pair(1e-6, 0.0);
        assert!(accepts(here, pair(1e-5, -2e-8), 1.0, -1.0));
        assert!(!accepts(here, pair(0.0, -0.5e-8), 1.0, -1.0));
        assert!(accepts(here, pair(0.0, -0.5e-8), 0.25, -1.0));
    }

    /// With θ = 10⁻⁶, the switching condition needs α (−slope)^2.3 > 2.5 · 10⁻⁷.
    #[test]
    fn without_the_switching_condition_a_lower_theta_is_enough() {
        let passes = |alpha, slope| accepts(pair(1e-6, 0.0), pair(0.0, 1.0), alpha, slope);
        assert!(passes(1.0, 1.0));
        assert!(passes(1.0, -1e-3));
        assert!(!passes(1.0, -2e-3));
        assert!(passes(2e-7, -1.0));
        assert!(!passes(3e-7, -1.0));
    }

    #[test]
    fn the_filter_grows_only_after_an_accepted_step_that_is_no_armijo_step() {
        let here = pair(1e-6, 0.0);
        let mut filter = Filter::new(1.0);
        assert!(filter.accepts(here, pair(1e-6, -1.0), 1.0, -1.0));
        assert!(!filter.accepts(here, pair(1.0, 1.0), 1.0, 1.0));
        assert!(filter.admits(here));

        let next = pair(1e-7, 1.0);
        assert!(filter.accepts(here, next, 1.0, 1.0));
        // The way back meets Armijo's condition, so only the filter prevents a cycle.
        assert!(accepts(next, here, 1.0, -1.0));
        assert!(!filter.accepts(next, here, 1.0, -1.0));
    }

    #[test]
    fn a_rise_of_phi_within_its_rounding_is_forgiven() {
        let here = pair(0.0, 1e6);
        assert!(accepts(here, pair(0.0, 1e6 + 1e-9), 1.0, -1e-12));
        assert!(!accepts(here, pair(0.0, 1e6 + 1e-8), 1.0, -1e-12));
    }

    #[test]
    fn the_least_step_length_follows_the_condition_that_is_easiest_to_meet() {
        let cases = [
            // A direction of ascent can only lower θ.
            (1.0, 1.0, 5e-7),
            // A direction of descent can lower φ by γ_φ θ.
            (1.0, -10.0, 5e-11),
            // Below θ_min it can meet the switching condition, here from α = 10⁻¹¹ / 10²³ on.
            (1e-10, -1e10, 5e-36),
            (1.0, -1e10, 5e-20),
        ];
        for (theta, slope, expected) in cases {
            let found = Filter::new(1.0).min_step_length(pair(theta, 0.0), slope);
            assert!((found / expected - 1.0).abs() < 1e-12, "{found} for θ = {theta} and slope {slope}");
        }
    }
}

//! The pairs of infeasibility and merit that no later point may be worse than in both.

use equipoise_linalg::vector::{larger, smaller};

/// A point must gain these shares of the infeasibility, in that or in the merit.
const MARGINS: [f64; 2] = [1e-5, 1e-8];
/// The share of its slope that a step for the merit must realize.
const ARMIJO: f64 = 1e-8;
/// A step is for the merit if its slope to the first power exceeds the infeasibility to the second.
const SWITCH: [f64; 2] = [2.3, 1.1];
/// Beside the first infeasibility, one this many times smaller is small and one this many times larger is too large.
const RANGE: f64 = 1e4;
/// The share of the shortest step that could still pass at which a search gives up.
const SHORTEST: f64 = 0.05;

#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub infeasibility: f64,
    pub merit: f64,
}

pub(crate) struct Filter {
    barred: Vec<Standing>,
    first: f64,
}

/// Whether a ≤ b, but for the rounding errors of `size`.
fn is_at_most(a: f64, b: f64, size: f64) -> bool {
    a - b <= 10.0 * f64::EPSILON * size.abs()
}

impl Filter {
    pub fn new(infeasibility: f64) -> Self {
        Self { barred: Vec::new(), first: larger(1.0, infeasibility) }
    }

    pub fn clear(&mut self) {
        self.barred.clear();
    }

    pub fn bar(&mut self, here: Standing) {
        let infeasibility = (1.0 - MARGINS[0]) * here.infeasibility;
        let merit = here.merit - MARGINS[1] * here.infeasibility;
        self.barred.retain(|old| old.infeasibility < infeasibility || old.merit < merit);
        self.barred.push(Standing { infeasibility, merit });
    }

    pub fn admits(&self, trial: Standing) -> bool {
        let beats = |old: &Standing| {
            trial.infeasibility < old.infeasibility || is_at_most(trial.merit, old.merit, old.merit)
        };
        trial.merit.is_finite() && trial.infeasibility <= RANGE * self.first && self.barred.iter().all(beats)
    }

    /// Judges a step of length t, along which the merit has this slope. An accepted one may bar its origin.
    pub fn accepts(&mut self, here: Standing, trial: Standing, t: f64, slope: f64) -> bool {
        let is_for_merit = slope < 0.0 && t * (-slope).powf(SWITCH[0]) > here.infeasibility.powf(SWITCH[1]);
        let falls = is_at_most(trial.merit, here.merit + ARMIJO * t * slope, here.merit);
        let gains = trial.infeasibility < (1.0 - MARGINS[0]) * here.infeasibility
            || is_at_most(trial.merit, here.merit - MARGINS[1] * here.infeasibility, here.merit);
        let is_accepted =
            self.admits(trial) && if is_for_merit && self.is_small(here) { falls } else { gains };
        if is_accepted && !(is_for_merit && falls) {
            self.bar(here);
        }
        is_accepted
    }

    fn is_small(&self, here: Standing) -> bool {
        RANGE * here.infeasibility <= self.first
    }

    pub fn shortest_step(&self, here: Standing, slope: f64) -> f64 {
        let mut least = MARGINS[0];
        if slope < 0.0 {
            least = smaller(least, MARGINS[1] * here.infeasibility / -slope);
        }
        if slope < 0.0 && self.is_small(here) {
            least = smaller(least, here.infeasibility.powf(SWITCH[1]) / (-slope).powf(SWITCH[0]));
        }
        SHORTEST * least
    }
}

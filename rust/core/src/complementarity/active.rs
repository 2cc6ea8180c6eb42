//! The primal-dual active-set iteration: semismooth Newton steps that end in an exact solve.

use equipoise_linalg::vector::{axpy, larger, max_abs};

use super::{CLOSE, EXACT, Engine, Monitor, Side, System};
use crate::Result;

/// Wrong signs below this share of the point's size are rounding.
const SIGN_NOISE: f64 = 4e-15;
const REFINEMENTS: usize = 12;

impl Engine {
    /// Tries at most `rounds` active sets, starting from `sides` and staying near `z`.
    pub(super) fn active_set(&mut self, rounds: usize, monitor: &mut dyn Monitor) -> Result<bool> {
        self.center.copy_from_slice(&self.z);
        let (mut fewest, mut setbacks) = (usize::MAX, 0);
        for round in 0..rounds {
            self.pin();
            if !self.basis.select(&self.system, &self.sides, monitor.watch())? {
                return Ok(false);
            }
            if self.solve_on_sides(monitor)? {
                return Ok(true);
            }
            // Exchanging every wrong index at once can cycle; exchanging the worst alone rarely does.
            let changes = self.exchange(setbacks >= 2);
            (fewest, setbacks) = if changes < fewest { (changes, 0) } else { (fewest, setbacks + 1) };
            monitor.step(&self.system, &self.z)?;
            if changes == 0 || (setbacks >= 2 && changes > rounds - round) {
                break;
            }
            // A singular active set throws z far away, so each set starts from the same point.
            self.z.copy_from_slice(&self.center);
        }
        Ok(false)
    }

    fn pin(&mut self) {
        for (i, (side, z)) in self.sides.iter_mut().zip(&mut self.z).enumerate() {
            let (lower, upper) = (self.system.lower[i], self.system.upper[i]);
            if lower == upper {
                *side = Side::Lower;
            }
            let pinned = [lower, *z, upper][*side as usize];
            if pinned.is_finite() { *z = pinned } else { *side = Side::Free }
        }
        self.system.slack(&self.z, &mut self.w);
    }

    /// Solves the free indices' equations by proximal steps, while the signs look right.
    fn solve_on_sides(&mut self, monitor: &mut dyn Monitor) -> Result<bool> {
        let mut previous = f64::INFINITY;
        for _ in 0..REFINEMENTS {
            monitor.watch().poll(8 * self.system.work())?;
            self.step
                .iter_mut()
                .zip(&self.w)
                .zip(&self.sides)
                .for_each(|((step, w), side)| *step = -w * side.freedom());
            self.basis.solve_closely(&self.system, Some(&self.sides), &mut self.step);
            axpy(1.0, &self.step, &mut self.z);
            self.system.slack(&self.z, &mut self.w);

            let size = self.system.size(&self.z);
            if !size.is_finite() {
                self.faults.fill(0.0);
                break;
            }
            let (mut imbalance, mut wrong) = (0.0, 0.0);
            let System { lower, upper, .. } = &self.system;
            let points = self.z.iter().zip(&self.w).zip(lower.iter().zip(upper));
            for ((fault, side), ((z, w), (lower, upper))) in
                self.faults.iter_mut().zip(&self.sides).zip(points)
            {
                // How far a free index is outside its bounds, or how hard a pinned one pulls inward.
                *fault = larger(larger(lower - z, z - upper), side.outward() * w * f64::from(lower < upper));
                (imbalance, wrong) = (larger(imbalance, w.abs() * side.freedom()), larger(wrong, *fault));
            }
            let (error, is_slow) = (larger(imbalance, wrong) / size, imbalance > 0.2 * previous);
            // A large point that has stopped moving, and balances to rounding, is not running away.
            if size > self.trusted_growth * self.system.largest
                && imbalance <= SIGN_NOISE * size
                && max_abs(&self.step) <= 1e-5 * size
                && imbalance <= 1e-6 * self.system.largest
            {
                self.trusted_growth = 10.0 * size / self.system.largest;
            }
            let signs_are_wrong = wrong > (1e3 * imbalance).max(SIGN_NOISE * size);
            if (error <= EXACT || (error <= CLOSE && (is_slow || signs_are_wrong)))
                && self.offer(error, monitor)?
            {
                return Ok(true);
            }
            if signs_are_wrong || imbalance == 0.0 {
                if error < 1e-3 {
                    self.remember(error);
                }
                break;
            }
            previous = imbalance;
            if is_slow {
                // The updates may have lost their accuracy, or δ may hide a small eigenvalue.
                let sharper = 1e-3 * self.basis.usual_delta;
                let can_sharpen = self.basis.delta > sharper && wrong <= SIGN_NOISE * size;
                if imbalance <= SIGN_NOISE * size || !(self.basis.is_updated() || can_sharpen) {
                    break;
                }
                if !self.basis.is_updated() {
                    self.basis.set_delta(sharper);
                }
                if !self.basis.refactor(&self.system, &self.sides, monitor.watch())? {
                    break;
                }
                previous = f64::INFINITY;
            }
        }
        self.basis.set_delta(self.basis.usual_delta);
        Ok(false)
    }

    /// Moves the indices with wrong signs, or the worst one, to their other side. Counts the wrong ones.
    fn exchange(&mut self, worst_only: bool) -> usize {
        let noise = SIGN_NOISE * self.system.size(&self.z);
        let least = if worst_only { self.faults.iter().copied().fold(0.0, larger) } else { 0.0 };
        let mut count = 0;
        for (i, &wrong) in self.faults.iter().enumerate() {
            count += usize::from(wrong > noise);
            if wrong > noise && wrong >= least {
                self.sides[i] = match self.sides[i] {
                    Side::Free if self.z[i] < self.system.lower[i] => Side::Lower,
                    Side::Free => Side::Upper,
                    _ => Side::Free,
                };
            }
        }
        count
    }
}

//! The primal-dual active-set iteration: semismooth Newton steps that end in an exact solve.

use equipoise_linalg::vector::{axpy, larger};
use equipoise_problem::Result;

use crate::search::Search;
use crate::side::Side;
use crate::system::System;
use crate::tolerance::{CLOSE, EXACT};

/// Wrong signs below this share of the point's size are rounding.
const SIGN_NOISE: f64 = 4e-15;
/// Signs are wrong for good once they exceed the remaining imbalance by this factor.
const DECISIVE: f64 = 1e3;
/// A refinement that leaves more than this share of the imbalance has stalled.
const SLOW: f64 = 0.2;
const REFINEMENTS: usize = 12;
/// The share of its residual that a solve by GMRES may leave, which the next refinement takes up.
const ROUGH: f64 = 1e-3;
/// Rounds without fewer wrong signs, after which only the worst is exchanged.
const SETBACKS: usize = 2;

/// A point with its slack T z + q, and the side that each index is taken to be on.
pub(crate) struct Face {
    pub z: Vec<f64>,
    pub w: Vec<f64>,
    pub sides: Vec<Side>,
    /// Where the last [`Self::solve`] started.
    pub center: Vec<f64>,
    step: Vec<f64>,
    /// By how much each index has a wrong sign.
    faults: Vec<f64>,
}

impl Face {
    pub fn new(n: usize) -> Self {
        let room = || vec![0.0; n];
        Self {
            z: room(),
            w: room(),
            sides: vec![Side::Free; n],
            center: room(),
            step: room(),
            faults: room(),
        }
    }

    /// Moves to z, and guesses the sides from there.
    pub fn seed(&mut self, system: &System, z: &[f64]) {
        self.z.copy_from_slice(z);
        system.slack(&self.z, &mut self.w);
        for (i, side) in self.sides.iter_mut().enumerate() {
            *side = Side::of(self.z[i] - self.w[i], system.lower[i], system.upper[i]);
        }
    }

    /// Tries at most `rounds` active sets, starting from `sides` and staying near `z`.
    pub fn solve(&mut self, search: &mut Search, rounds: usize) -> Result<bool> {
        self.solve_near(search, rounds, f64::INFINITY)
    }

    /// The same for a z that is known to be near a solution: a sign that is wrong by more than `reach` ends the search.
    pub fn solve_near(&mut self, search: &mut Search, rounds: usize, reach: f64) -> Result<bool> {
        self.center.copy_from_slice(&self.z);
        let mut fewest = usize::MAX;
        let mut setbacks = 0;
        for round in 0..rounds {
            if !self.select(search)? {
                return Ok(false);
            }
            if self.solve_on_sides(search)? {
                return Ok(true);
            }
            // Exchanging every wrong index at once can cycle; exchanging the worst alone rarely does.
            let changes = self.exchange(search.system, setbacks >= SETBACKS);
            let is_lost = changes > fewest.saturating_mul(4).saturating_add(rounds)
                || self.faults.iter().any(|fault| *fault > reach);
            (fewest, setbacks) = if changes < fewest { (changes, 0) } else { (fewest, setbacks + 1) };
            search.step(&self.z)?;
            if changes == 0 || is_lost || (setbacks >= SETBACKS && changes > rounds - round) {
                break;
            }
            // A singular active set throws z far away, so each set starts from the same point. GMRES would
            // have failed on such a set, and gains from what the last one has solved.
            if !search.kkt.is_iterative() {
                self.z.copy_from_slice(&self.center);
            }
        }
        Ok(false)
    }

    /// Turns a direction of growth into one that meets the free indices' equations exactly, as a proof must.
    pub fn prove(&mut self, search: &mut Search, direction: &[f64]) -> Result<()> {
        const REFINEMENTS: usize = 3;
        let system = search.system;
        if !self.select(search)? {
            return Ok(());
        }
        self.z
            .iter_mut()
            .zip(direction)
            .zip(&self.sides)
            .for_each(|((z, entry), side)| *z = entry * side.freedom());
        for _ in 0..REFINEMENTS {
            system.mul(&self.z, &mut self.step);
            self.step.iter_mut().zip(&self.sides).for_each(|(step, side)| *step *= -side.freedom());
            search.solve(&mut self.step, ROUGH)?;
            axpy(1.0, &self.step, &mut self.z);
        }
        search.suspect(&self.z)
    }

    /// Prepares solves on the present sides. False if that fails.
    pub fn select(&mut self, search: &mut Search) -> Result<bool> {
        self.pin(search.system);
        search.kkt.select(search.system, &self.sides, search.monitor.watch())
    }

    /// Moves the pinned indices onto their bounds.
    pub fn pin(&mut self, system: &System) {
        for (i, (side, z)) in self.sides.iter_mut().zip(&mut self.z).enumerate() {
            let lower = system.lower[i];
            let upper = system.upper[i];
            if lower == upper {
                *side = Side::Lower;
            }
            let pinned = [lower, *z, upper][*side as usize];
            if pinned.is_finite() { *z = pinned } else { *side = Side::Free }
        }
        system.slack(&self.z, &mut self.w);
    }

    /// The largest error in the free indices' equations, and the largest wrong sign.
    fn survey(&mut self, System { lower, upper, .. }: &System) -> (f64, f64) {
        let mut imbalance = 0.0;
        let mut wrong = 0.0;
        let points = self.z.iter().zip(&self.w).zip(lower.iter().zip(upper));
        for ((fault, side), ((z, w), (lower, upper))) in self.faults.iter_mut().zip(&self.sides).zip(points) {
            // How far a free index is outside its bounds, or how hard a pinned one pulls inward.
            *fault = larger(larger(lower - z, z - upper), side.outward() * w * f64::from(lower < upper));
            imbalance = larger(imbalance, w.abs() * side.freedom());
            wrong = larger(wrong, *fault);
        }
        (imbalance, wrong)
    }

    /// Solves the free indices' equations by proximal steps, while the signs look right.
    pub fn solve_on_sides(&mut self, search: &mut Search) -> Result<bool> {
        let system = search.system;
        let mut previous = f64::INFINITY;
        let mut is_closely = false;
        for _ in 0..REFINEMENTS {
            search.poll(8)?;
            self.step
                .iter_mut()
                .zip(&self.w)
                .zip(&self.sides)
                .for_each(|((step, w), side)| *step = -w * side.freedom());
            if is_closely {
                search.kkt.solve_refined(
                    system,
                    Some(&self.sides),
                    &[],
                    &mut self.step,
                    search.monitor.watch(),
                )?;
            } else {
                search.solve(&mut self.step, ROUGH)?;
            }
            axpy(1.0, &self.step, &mut self.z);
            system.slack(&self.z, &mut self.w);
            let size = system.size(&self.z);
            if !size.is_finite() {
                self.faults.fill(0.0);
                break;
            }
            let (imbalance, wrong) = self.survey(system);
            let error = larger(imbalance, wrong) / size;
            let is_slow = imbalance > SLOW * previous;
            let signs_are_wrong = wrong > (DECISIVE * imbalance).max(SIGN_NOISE * size);
            if (error <= EXACT || (error <= CLOSE && (is_slow || signs_are_wrong)))
                && search.offer(&self.z, error)?
            {
                return Ok(true);
            }
            if signs_are_wrong
                || imbalance == 0.0
                || (is_slow && (imbalance <= SIGN_NOISE * size || wrong > imbalance))
            {
                search.remember(&self.z, error);
                break;
            }
            previous = if is_slow { f64::INFINITY } else { imbalance };
            // The updates may have lost their accuracy, or the regularization may hide a small eigenvalue.
            match is_slow {
                false => {}
                true if search.kkt.is_updated() => {
                    _ = search.kkt.refactor(system, &self.sides, &[], search.monitor.watch())?
                }
                true if !is_closely => is_closely = true,
                true => {
                    search.remember(&self.z, error);
                    // Equations without a solution push z along a null vector, which may be a proof.
                    return search.suspect(&self.step).map(|()| false);
                }
            }
        }
        Ok(false)
    }

    /// Moves the indices with wrong signs, or the worst one, to their other side. Counts the wrong ones.
    fn exchange(&mut self, system: &System, worst_only: bool) -> usize {
        let noise = SIGN_NOISE * system.size(&self.z);
        let least = if worst_only { self.faults.iter().copied().fold(0.0, larger) } else { 0.0 };
        let mut count = 0;
        for (i, &wrong) in self.faults.iter().enumerate() {
            count += usize::from(wrong > noise);
            if wrong > noise && wrong >= least {
                self.sides[i] = match self.sides[i] {
                    Side::Free if self.z[i] < system.lower[i] => Side::Lower,
                    Side::Free => Side::Upper,
                    _ => Side::Free,
                };
            }
        }
        count
    }
}

//! Where a run starts: a point of K at which f is defined.

use equipoise_linalg::vector::{all_finite, between, max_abs, uniform_hash};
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Error, Result};

use super::Run;

/// The sizes of a scattered start's moves, relative to its centre. They are used in turn.
const SCATTER_RADII: [f64; 5] = [1.0, 0.1, 10.0, 1e-3, 100.0];
/// This many scattered starts move each variable away from its nearer bound. The later ones are pseudo-random.
pub(crate) const INWARD_STARTS: usize = 5;

impl Run<'_> {
    /// Moves the iterate into K, to a point where f is defined, and makes its section.
    pub(crate) fn enter(&mut self) -> Result<()> {
        if !self.is_entered {
            let start = self.x().to_vec();
            let mut point = vec![0.0; self.problem.dim()];
            if self.problem.region.contains(&start) {
                point.copy_from_slice(&start);
            } else {
                self.project(&start, &mut point)?;
            }
            self.move_to(&point);
            self.is_entered = true;
            if let Err(error) = self.anchor() {
                self.leave_undefined_start(error)?;
            }
        }
        self.anchor()
    }

    pub(crate) fn is_entered(&self) -> bool {
        self.is_entered
    }

    /// Moves to x and then into K, unless x is known to be inside.
    pub(crate) fn enter_at(&mut self, x: &[f64], is_inside: bool) -> Result<()> {
        self.move_to(x);
        self.is_entered = is_inside;
        self.enter()
    }

    /// Moves the last iterate of a failed run into K if that is cheap, and otherwise within the bounds.
    pub fn enter_if_cheap(&mut self) -> Result<()> {
        let region = &self.problem.region;
        // A point that the verdict finds feasible keeps its multipliers.
        let is_feasible =
            self.verdict().is_some_and(|verdict| verdict.error.is_some() && verdict.excess <= 1.0);
        let is_inside = is_feasible || (self.is_entered && !self.is_trial() && self.dual().is_none());
        if is_inside || !region.projects_cheaply() || !all_finite(self.x()) || region.contains(self.x()) {
            self.clip_unused_start();
            return Ok(());
        }
        let outside = self.x().to_vec();
        let mut point = outside.clone();
        self.clip_unused_start();
        self.project(&outside, &mut point)?;
        self.move_to(&point);
        self.mark_as_trial();
        Ok(())
    }

    /// Clips the start to the bounds, if no method has moved or judged it.
    pub fn clip_unused_start(&mut self) {
        if !self.is_entered && self.verdict().is_none() {
            let region = &self.problem.region;
            let mut clipped = self.x().to_vec();
            region.clip(&mut clipped);
            if clipped != self.x() {
                self.move_to(&clipped);
            }
        }
    }

    fn leave_undefined_start(&mut self, mut error: Error) -> Result<()> {
        let Error::Undefined { entry, .. } = &mut error else { return Err(error) };
        let start = self.x().to_vec();
        let mut mean = start.clone();
        for number in 0..40 {
            let point = self.scattered_start(&start, number)?;
            // The mean of many points is off every face that one of them is off.
            between(&mean.clone(), 1.0 / (number + 2) as f64, &point, &mut mean);
            for point in [&point, &mean].into_iter().filter(|point| **point != start) {
                self.move_to(point);
                match self.anchor() {
                    // An entry that is undefined well inside K says more than one on its boundary.
                    Err(Error::Undefined { entry: inside, .. }) => *entry = inside,
                    other => return other,
                }
            }
        }
        self.move_to(&start);
        Err(error)
    }

    /// A point of K with the proportions of `start`, but so small that steep nonlinear terms hardly count.
    pub(crate) fn shrunk_start(&mut self, start: &[f64]) -> Result<Vec<f64>> {
        const FRACTION: f64 = 0.01;
        let target: Vec<f64> = start.iter().map(|x| FRACTION * x).collect();
        let mut point = vec![0.0; start.len()];
        self.project(&target, &mut point).map(|()| point)
    }

    /// The point of K with this number in a fixed sequence around `center`.
    pub(crate) fn scattered_start(&mut self, center: &[f64], number: usize) -> Result<Vec<f64>> {
        let n = center.len();
        let Context { lower, upper, length, .. } = self.cx;
        let radius = max_abs(center).max(length) * SCATTER_RADII[number % SCATTER_RADII.len()];
        let moved = |i: usize| {
            let below = radius.min(0.9 * (center[i] - lower[i]));
            let above = radius.min(0.9 * (upper[i] - center[i]));
            match number {
                0..INWARD_STARTS if above >= below => center[i] + above.min(0.5 * (upper[i] - center[i])),
                0..INWARD_STARTS => center[i] - below.min(0.5 * (center[i] - lower[i])),
                _ => center[i] - below + uniform_hash(number * n + i) * (below + above),
            }
        };
        let mut target: Vec<f64> = (0..n).map(moved).collect();
        let mut point = vec![0.0; n];
        self.project(&target, &mut point)?;
        // A projection's rounding errors are no move off a face.
        let noise = ROUNDING * (radius + max_abs(center));
        for (point, center) in point.iter_mut().zip(center) {
            if (*point - center).abs() <= noise {
                *point = *center;
            }
        }
        // Halfway back, the point is off every face that either end is off.
        if number % 2 == 1 {
            between(center, 0.5, &point, &mut target);
            return Ok(target);
        }
        Ok(point)
    }
}

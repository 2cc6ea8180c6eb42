//! Newton steps on an active set, without a barrier. They land on the bounds, and converge to the last digits.

use equipoise_linalg::vector::{clip, larger, max_abs};
use equipoise_problem::Result;

use crate::state::{Point, SIGNS, State};

/// Where the curvature vanishes at the solution, each step gains only a constant factor.
const MOST_STEPS: usize = 100;
/// Steps that may fail to take the error below this share of the least so far.
const PATIENCE: (usize, f64) = (3, 0.7);
/// Steps from a start have gone astray once the error is this many times the least, and above one.
const ASTRAY: f64 = 10.0;
/// A point is offered once a step has moved it by less than the first share, or its error is below the second number.
const AT_REST: [f64; 2] = [1e-7, 1e-11];
/// A price of the wrong sign below this share of the forces is the error of a zero.
const NOISE: f64 = 1e-11;
/// Each entry is held by this stiffness, so that a step doesn't roam among solutions that tie.
const ANCHOR: f64 = 1e-2;
/// Rows give way by this share of the error, so that dependent ones keep small prices.
const SOFTNESS: f64 = 1e-6;
/// An entry that a step takes below this share of itself was meant to be zero. If not, the next step finds it again.
const CANCELLED: f64 = 1e-9;

/// For each entry of w: the side of the bound that it is held on.
type Sides = Vec<Option<usize>>;

fn advance(values: &mut [f64], step: &[f64]) {
    for (value, change) in values.iter_mut().zip(step) {
        let moved = *value + change;
        *value = if moved.abs() <= CANCELLED * value.abs() { 0.0 } else { moved };
    }
}

impl State<'_> {
    /// From an interior point. The state is left as it was.
    pub fn finish(&mut self, walls: &[(usize, usize)]) -> Result<Option<Point>> {
        let mut sides = vec![None; self.here.w.len()];
        for &(side, i) in
            walls.iter().filter(|&&(side, i)| self.held[side][i] > self.gap(&self.here.w, (side, i)))
        {
            sides[i] = Some(side).filter(|_| self.held[side][i] >= self.held[1 - side][i]).or(sides[i]);
        }
        let kept = (self.here.clone(), self.prices.clone(), self.bounds.clone());
        let found = self.follow_sides(sides, &kept.2, true);
        (self.here, self.prices, self.bounds) = kept;
        self.evaluated(self.here.w.clone());
        self.find_slopes();
        found
    }

    /// From the solution of a problem nearby, for as long as the objective curves up.
    pub fn finish_from_start(&mut self) -> Result<Option<Point>> {
        let mut sides = vec![None; self.here.w.len()];
        let forces = self.forces(1.0);
        for (side, i) in self.walls() {
            let gap = self.gap(&self.here.w, (side, i));
            sides[i] = Some(side).filter(|_| gap == 0.0 || SIGNS[side] * forces[i] > gap).or(sides[i]);
        }
        self.follow_sides(sides, &self.bounds.clone(), false)
    }

    /// A start that is a solution should stay, although the barrier would lead to another.
    pub fn offer_if_at_rest(&mut self) -> Result<Option<Point>> {
        let is_held = |(i, (x, slope)): (usize, (&f64, &f64))| {
            clip(x - slope, self.bounds[0][i], self.bounds[1][i]) == *x
        };
        let is_at_rest = max_abs(&self.here.misses) == 0.0
            && self.here.w.iter().zip(&self.gradient).enumerate().all(is_held);
        let point = self.point();
        Ok((is_at_rest && self.monitor.offer(&point)?).then_some(point))
    }

    /// Puts each held entry on its bound and frees the others. False if the program is undefined there.
    fn hold(&mut self, sides: &Sides, bounds: &[Vec<f64>; 2]) -> bool {
        let mut w = self.here.w.clone();
        for i in (0..w.len()).filter(|&i| bounds[0][i] < bounds[1][i]) {
            w[i] = sides[i].map_or(clip(w[i], bounds[0][i], bounds[1][i]), |side| bounds[side][i]);
            let own = sides[i].map_or([bounds[0][i], bounds[1][i]], |_| [w[i]; 2]);
            (0..2).for_each(|side| self.bounds[side][i] = own[side]);
        }
        let Some(place) = self.evaluated(w) else { return false };
        self.here = place;
        self.find_slopes();
        for i in self.n..sides.len() {
            if !self.is_fixed(i) {
                self.here.w[i] += std::mem::take(&mut self.here.misses[i - self.n]);
                self.prices[i - self.n] = 0.0;
            }
        }
        true
    }

    /// Holds what has crossed a bound, and lets go of what is pulled off one. Returns whether anything changed.
    fn exchange(&self, sides: &mut Sides, bounds: &[Vec<f64>; 2]) -> bool {
        let forces = self.forces(1.0);
        let noise = NOISE * larger(max_abs(&self.gradient), max_abs(&self.prices));
        let mut has_changed = false;
        for (i, &w) in self.here.w.iter().enumerate().filter(|&(i, _)| bounds[0][i] < bounds[1][i]) {
            let side = match sides[i] {
                Some(side) => (SIGNS[side] * forces[i] >= -noise).then_some(side),
                None => (0..2).find(|&side| {
                    let gap = SIGNS[side] * (w - bounds[side][i]);
                    gap < 0.0 || (gap == 0.0 && SIGNS[side] * forces[i] > 0.0)
                }),
            };
            has_changed |= std::mem::replace(&mut sides[i], side) != side;
        }
        has_changed
    }

    fn follow_sides(
        &mut self,
        mut sides: Sides,
        bounds: &[Vec<f64>; 2],
        may_lift: bool,
    ) -> Result<Option<Point>> {
        let mut least = f64::INFINITY;
        let mut setbacks = 0;
        let mut was_refused = false;
        let mut length = f64::INFINITY;
        let mut shortest = length;
        for number in 0..MOST_STEPS {
            if !self.hold(&sides, bounds) {
                break;
            }
            let has_changed = number > 0 && self.exchange(&mut sides, bounds);
            if has_changed && !self.hold(&sides, bounds) {
                break;
            }
            let mut forces = self.forces(1.0);
            (0..forces.len()).filter(|&i| self.is_fixed(i)).for_each(|i| forces[i] = 0.0);
            let error = larger(max_abs(&forces), max_abs(&self.here.misses));
            if number > 0 {
                self.report(error)?;
            }
            // The error shows no gain in entries that are tiny beside the others, but the steps do.
            let is_refining = was_refused && length < PATIENCE.1 * shortest;
            setbacks += usize::from(error >= PATIENCE.1 * least && !is_refining);
            shortest = shortest.min(length);
            least = least.min(error);
            if number > 0 && (length <= AT_REST[0] || error <= AT_REST[1]) {
                let point = self.point();
                if self.monitor.offer(&point)? {
                    return Ok(Some(point));
                }
                was_refused = true;
            }
            if setbacks > PATIENCE.0 || (!may_lift && error > larger(ASTRAY * least, 1.0)) {
                break;
            }
            self.stiffness.fill(0.0);
            self.stiffness[..self.n].fill(ANCHOR * error.min(1.0).powi(2));
            self.find_curvature(Some(1.0));
            if !self.factor([SOFTNESS * error.min(1.0); 2], may_lift)? {
                break;
            }
            let mut misses = self.here.misses.clone();
            // What is left then lies in tiny entries. Where solutions tie, the others' rounding would drive long steps.
            if was_refused {
                self.drop_noise(&mut forces, &mut misses);
            }
            let step = self.solve(&forces, &misses);
            length = max_abs(&step.w[..self.n]) / max_abs(&self.here.w[..self.n]).max(f64::MIN_POSITIVE);
            advance(&mut self.here.w, &step.w);
            advance(&mut self.prices, &step.prices);
        }
        Ok(None)
    }
}

//! The size of the terms of a force that is known only by its values: how much it changes when each variable
//! moves by a small share of itself.
//!
//! A size counts only once a move has really taken the force through zero. So neither a pole, nor a steep bend, nor an
//! offset, nor a wrong Jacobian can excuse a point.

mod rounding;

use equipoise_linalg::vector::{clip, larger, max_abs, smaller, uniform_hash};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Problem, Result};

use crate::fading::{UNDERFLOW, faded_force};
use crate::verdict::{Candidate, Obstacle, share};

/// The first move, as a share of each variable: the default tolerance, which is far above rounding.
const FIRST_MOVE: f64 = 1e-8;
/// The factor by which a move grows when it has changed nothing.
const WIDENING: f64 = 64.0;
/// A force that changes by this multiple of its violation passes through zero. One that only fades changes by less.
const CROSSING: f64 = 2.0;
/// An error above this is no matter of precision.
const COARSEST: f64 = 1e-4;
/// Directions tried for each move. The first is x itself; terms can cancel along one, but hardly along all.
const DIRECTIONS: usize = 6;
/// More directions rarely raise a size by more than this factor.
const HOPELESS: f64 = 100.0;
/// Variables below this share of the largest may be the rounding errors of a zero.
const SMALL: f64 = 1e-4;
/// No variable's length is below this share of the largest. A solution that decays along a chain underflows in the end,
/// and long before that the squares in the methods' norms do.
const VANISHING: f64 = 1e-120;
/// The number of the direction in which the variables at their bounds move, if there are any.
const INWARD: usize = 1;
/// The second move as a share of the first. No staircase of a few rounding errors has this ratio.
const SHORTER: f64 = 0.618;
/// Two changes that are in proportion to their moves to this share are no rounding errors.
const STRAIGHT: f64 = 5e-3;

/// The side on which a variable has room for a move, if it lacks that on the other.
fn inward(i: usize, x: f64, length: f64, cx: Context) -> Option<f64> {
    let sign = if x - cx.lower[i] < cx.upper[i] - x { 1.0 } else { -1.0 };
    (x - length < cx.lower[i] || x + length > cx.upper[i]).then_some(sign)
}

#[derive(Default)]
pub(crate) struct Probes {
    section: Section,
    /// The size of each variable.
    lengths: Vec<f64>,
    /// A bound on the error in each force.
    errors: Vec<f64>,
    /// The operator at the last two points.
    ends: [Vec<f64>; 2],
    changes: Vec<f64>,
    sizes: Vec<f64>,
    /// The part of the sizes that was known without a move.
    bases: Vec<f64>,
    is_confirmed: Vec<bool>,
    /// Whether each force has changed in proportion to some move.
    is_straight: Vec<bool>,
    /// Whether some force has risen on both sides by more than its value, and whether such changes count.
    has_turned: bool,
    counts_turns: bool,
    radial: Vec<f64>,
    /// A force that is zero only by underflow.
    pub underflowed: Option<usize>,
}

impl Probes {
    /// The derivative of the operator along x, if the last measurement found it.
    pub fn radial(&self) -> Option<&[f64]> {
        Some(&self.radial[..]).filter(|radial| !radial.is_empty())
    }

    /// The sizes of the last measurement, if there was one.
    pub fn sizes_or<'a>(&'a self, other: &'a [f64]) -> &'a [f64] {
        if self.sizes.is_empty() { other } else { &self.sizes }
    }

    /// Evaluates the operator at the point with these entries, clipped, into one of the ends.
    fn visit(
        &mut self,
        problem: &Problem,
        end: usize,
        entry: impl Fn(usize, f64) -> f64,
        cx: Context,
    ) -> Result<bool> {
        for (i, (point, length)) in self.section.point.iter_mut().zip(&self.lengths).enumerate() {
            *point = clip(entry(i, *length), cx.lower[i], cx.upper[i]);
        }
        let evaluated = problem.f.anchor(&mut self.section, cx);
        Ok(defined(evaluated.and_then(|()| problem.f.operator(&self.section, &mut self.ends[end], cx)))?
            .is_some())
    }

    fn prepare(&mut self, problem: &Problem, at: Candidate, cx: Context) -> Result<()> {
        let n = at.x.len();
        if self.lengths.len() != n {
            let room = || vec![0.0; n];
            self.section = Section::new(n);
            self.ends = [room(), room()];
            self.is_confirmed = vec![false; n];
            self.is_straight = vec![false; n];
            self.lengths = room();
            self.errors = room();
            self.changes = room();
            self.sizes = room();
            self.bases = room();
        }
        self.lengths.iter_mut().zip(at.x).for_each(|(length, x)| *length = x.abs());
        // The bounds of a kink's shares are no data, so a share that is on one is exact.
        for i in problem.f.kernel.shares().filter(|&i| at.x[i] == cx.lower[i] || at.x[i] == cx.upper[i]) {
            self.lengths[i] = 0.0;
        }
        self.is_confirmed.fill(false);
        self.is_straight.fill(false);
        self.has_turned = false;
        // Differences carry their own errors, which no sign survives.
        self.counts_turns = problem.f.is_differenced();
        self.radial.clear();
        self.underflowed = None;
        if problem.f.is_differenced() && self.visit(problem, 0, |i, _| at.x[i], cx)? {
            for (i, quotient) in self.section.quotients.iter().enumerate() {
                self.errors[i] = quotient.error;
                // A variable that the function can't tell from zero has the length that it can tell.
                if at.x[i].abs() < SMALL * quotient.step {
                    self.lengths[i] = quotient.step;
                }
            }
        }
        Ok(())
    }

    /// Sets `changes` to the change of each force over a move by the share `step`, as far as it leads through x.
    ///
    /// The lesser of the two sides counts, as one may cross a kink. A force that rises on both sides has no zero in
    /// between, and so hasn't changed at all. Variables at their bounds have one side, and a direction of their own.
    fn swing(
        &mut self,
        problem: &Problem,
        at: Candidate,
        (direction, step): (usize, f64),
        cx: Context,
    ) -> Result<()> {
        let n = at.x.len();
        let is_inward = direction == INWARD && self.has_cornered(at.x, step, cx);
        // Where only one side is defined, a shorter move on that side takes the other's place.
        let sides: &[f64] = if is_inward { &[1.0, SHORTER] } else { &[1.0, -SHORTER, SHORTER, -1.0] };
        let mut first = None;
        for &side in sides {
            let moved = |reach: f64| {
                move |i: usize, length: f64| {
                    let x = at.x[i];
                    let draw = 2.0 * uniform_hash(direction * n + i) - 1.0;
                    let part =
                        if direction == 0 { 1f64.copysign(x) } else { 0.5 * draw + 0.5f64.copysign(draw) };
                    match (inward(i, x, step * length, cx), is_inward) {
                        (None, false) => x + reach * step * part * length,
                        (Some(sign), true) => x + sign * reach * step * part.abs() * length,
                        _ => x,
                    }
                }
            };
            if !self.visit(problem, 0, moved(side), cx)? {
                continue;
            }
            // A slope may jump at x itself, at a kink or in a corner. The change over a second step is free of that.
            let is_smooth = problem.f.kernel.black_box().is_none() && !problem.f.may_have_kinks();
            if is_smooth {
                self.ends[1].copy_from_slice(at.force);
            } else if !self.visit(problem, 1, moved(2.0 * side), cx)? {
                continue;
            }
            let [near, other] = &self.ends;
            let changes = near.iter().zip(other).map(|(near, other)| (near - other) / side);
            let Some(first) = first else {
                first = Some(side);
                self.changes.iter_mut().zip(changes).for_each(|(change, new)| *change = new);
                if direction == 0 && self.radial.is_empty() && !problem.f.is_differenced() {
                    self.radial.extend((0..n).map(|i| (near[i] - at.force[i]) / (side * step)));
                }
                continue;
            };
            for (i, (change, new)) in self.changes.iter_mut().zip(changes).enumerate() {
                let lesser = new.abs().min(change.abs());
                let is_straight = (new - *change).abs() <= STRAIGHT * new.abs();
                let is_through = is_straight || (first * side < 0.0 && (new > 0.0) == (*change > 0.0));
                self.is_straight[i] |= is_straight && new != 0.0;
                self.has_turned |= !is_through && lesser > at.force[i].abs();
                *change = if is_through || self.counts_turns { lesser } else { 0.0 };
            }
            return Ok(());
        }
        self.changes.fill(f64::NAN);
        Ok(())
    }

    /// A force that has shown nothing but rounding errors is as flat as one that has shown nothing.
    fn is_noise(&self, problem: &Problem, i: usize) -> bool {
        !(self.is_straight[i] || self.bases[i] > FIRST_MOVE * self.sizes[i] || problem.f.is_differenced())
    }

    fn has_cornered(&self, x: &[f64], step: f64, cx: Context) -> bool {
        (0..x.len()).any(|i| inward(i, x[i], step * self.lengths[i], cx).is_some())
    }

    /// The sizes of a function with kinks: its subgradients around x, and its slope beyond any jump at x.
    pub fn beside_kinks(
        &mut self,
        problem: &Problem,
        at: Candidate,
        step: f64,
        cx: Context,
    ) -> Result<Vec<f64>> {
        self.prepare(problem, at, cx)?;
        self.counts_turns = true;
        let mut sizes = vec![0.0; at.x.len()];
        for direction in 0..3 {
            self.swing(problem, at, (direction, step), cx)?;
            for (i, size) in sizes.iter_mut().enumerate() {
                let beside = if self.changes[i].is_nan() {
                    0.0
                } else {
                    self.changes[i] / step + self.ends[0][i].abs()
                };
                *size = larger(*size, at.force[i].abs() + beside);
            }
        }
        self.sizes.copy_from_slice(&sizes);
        Ok(sizes)
    }

    /// Adds the operator's terms to `sizes`, and its errors to `violations`.
    pub fn measure(
        &mut self,
        problem: &Problem,
        at: Candidate,
        (violations, sizes): (&mut [f64], &mut [f64]),
        tol: Option<f64>,
        cx: Context,
    ) -> Result<Option<Obstacle>> {
        self.prepare(problem, at, cx)?;
        let n = violations.len();
        let least_length = VANISHING * max_abs(at.x);
        for i in 0..n {
            if at.x[i] != 0.0 || violations[i] > 0.0 {
                self.lengths[i] = larger(self.lengths[i], least_length);
            }
            sizes[i] += at.force[i].abs();
            let is_held = violations[i] == 0.0 && at.force[i].abs() > self.errors[i];
            let is_on_bound = at.x[i] == cx.lower[i] || at.x[i] == cx.upper[i];
            violations[i] += if is_held && is_on_bound { 0.0 } else { self.errors[i] };
        }
        self.bases.copy_from_slice(sizes);
        let is_coarse = self.climb(problem, at, (violations, sizes), tol, cx)?;
        sizes.copy_from_slice(&self.sizes);
        let errors = || (0..n).map(|i| (i, share(violations[i], sizes[i])));
        let (worst, error) =
            errors().fold((0, 0.0), |worst, next| if next.1 > worst.1 { next } else { worst });
        let is_imprecise = (is_coarse && error <= COARSEST) || 4.0 * self.errors[worst] >= violations[worst];
        if error > tol.unwrap_or(ROUNDING) && tol != Some(0.0) {
            if self.has_turned {
                self.forgive_touching(problem, at, violations, cx)?;
            }
            if is_coarse {
                self.forgive_unresolved(problem, at, violations, cx)?;
            }
        }
        if tol.is_none_or(|tol| (0..n).all(|i| violations[i] <= tol * sizes[i])) {
            self.underflowed =
                faded_force(problem, at.x, |i| sizes[i] < UNDERFLOW || self.is_noise(problem, i), cx)?;
        }
        let precision = (is_imprecise && error > 0.0).then_some(Obstacle::Precision);
        Ok(self.underflowed.map(|_| Obstacle::Underflow).or(precision))
    }

    /// Tries ever longer moves, until each force has changed by its violation. Returns whether the worst
    /// force did not respond to the first move at all.
    fn climb(
        &mut self,
        problem: &Problem,
        at: Candidate,
        (violations, base): (&[f64], &[f64]),
        tol: Option<f64>,
        cx: Context,
    ) -> Result<bool> {
        let mut step = FIRST_MOVE;
        let mut missed = 0.0;
        let mut is_coarse = false;
        loop {
            (0..base.len()).filter(|&i| !self.is_confirmed[i]).for_each(|i| self.sizes[i] = base[i]);
            let mut worst = 0;
            let mut error = 0.0;
            for direction in 0..DIRECTIONS {
                self.swing(problem, at, (direction, step), cx)?;
                let before = error;
                worst = 0;
                error = 0.0;
                for i in (0..base.len()).filter(|&i| !self.is_confirmed[i]) {
                    let change = larger(0.0, self.changes[i] - self.errors[i]);
                    // The zero is no nearer than the last move, which missed it, however steep the force gets.
                    let most = if missed > 0.0 { CROSSING * violations[i] / missed } else { f64::INFINITY };
                    self.sizes[i] = larger(self.sizes[i], base[i] + smaller(change / step, most));
                    if share(violations[i], self.sizes[i]) > error {
                        worst = i;
                        error = share(violations[i], self.sizes[i]);
                    }
                }
                let is_hopeless = direction > INWARD
                    && tol.is_some_and(|tol| error > HOPELESS * tol || error == before)
                    || direction == INWARD
                        && error < 1.0
                        && tol.is_some_and(|tol| error > HOPELESS * HOPELESS * tol);
                // A homogeneous force that is zero at x is so all along x, without being flat.
                let is_blank =
                    |i: usize| at.x[i] != 0.0 && (self.sizes[i] == 0.0 || self.is_noise(problem, i));
                let looks_flat = direction <= INWARD && (0..base.len()).any(is_blank);
                if (error <= tol.unwrap_or(0.0) && !looks_flat) || is_hopeless {
                    break;
                }
            }
            let is_unmoved = self.sizes[worst] == base[worst];
            is_coarse |= step == FIRST_MOVE && is_unmoved && max_abs(&self.lengths) > 0.0;
            let next = if is_unmoved { WIDENING * step } else { larger(2.0 * CROSSING * error, 4.0 * step) };
            if CROSSING * error <= step
                || next > 1.0
                || tol.is_some_and(|tol| {
                    if is_unmoved { tol == 0.0 || step > tol.max(COARSEST / WIDENING) } else { error > tol }
                })
            {
                return Ok(is_coarse);
            }
            (0..base.len())
                .for_each(|i| self.is_confirmed[i] |= CROSSING * violations[i] <= step * self.sizes[i]);
            missed = std::mem::replace(&mut step, next);
        }
    }
}

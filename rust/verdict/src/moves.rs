//! A direct search for a small move by which one player lowers its loss.
//!
//! It uses values alone, so it finds gains that derivatives don't show: where the loss is flat to second order, as
//! −x₀ x₁ x₂ is at zero, or on a concave kink such as that of −|x|. A move t d is clipped to the bounds and made feasible,
//! and its change Δ of the loss is compared with the uncertainty u of that change:
//!
//! ```text
//! Δ < −u     a gain, which refutes the point
//! Δ >  u     the loss rises, and the direction is given up
//! otherwise  the loss is flat so far: t ← max(10 t, 0.01), while t ≤ 1
//! ```
//!
//! A direction d is about as long as the variables, so t is a relative step. If those are all inexact zeros, no such move
//! shows in the loss. So while Δ is uncertain but not zero, t goes on until the move has the length one.
//!
//! The search tries the caller's directions, the coordinate axes, and pseudo-random directions. It ends with a compass
//! search around the flattest direction so far. It is deterministic, and finding nothing proves nothing.

use equipoise_linalg::vector::{abs_dot, axpy, dot, larger, max_abs, norm, scale, uniform_hash};
use equipoise_problem::Result;

/// The longest relative step that counts as small. A longer one is tried only where a shorter one was flat.
const SMALL_STEP: f64 = 1e-2;
/// The steps at which the caller's directions are tried, and every other of them for the axes. The shortest is for
/// variables whose size is mostly an offset.
const STEP_LADDER: [f64; 5] = [SMALL_STEP, 1e-3, 1e-5, 1e-7, 1e-10];
/// The steps of the pseudo-random directions, in turn. A gain on a flat shows best in a long move, and one on a kink in
/// a short move.
const RANDOM_STEPS: [f64; 5] = [SMALL_STEP, 1e-3, SMALL_STEP, 1e-6, SMALL_STEP];
/// The factor by which a step grows while the loss is flat.
const STEP_GROWTH: f64 = 10.0;
/// The entries of a pseudo-random direction spread over up to this many powers of ten, since a gain may need x₀ ≈ x₁².
const DECADES: f64 = 4.0;

/// What a move does to a player's loss.
#[derive(Clone, Copy)]
pub struct Effect {
    /// Δ
    pub change: f64,
    /// u: how much of a change the rounding errors and the point's own error may explain.
    pub doubt: f64,
}

/// One player's own minimization problem around a point, with the other players fixed.
pub trait PlayerProblem {
    /// Replaces `step` by a feasible move nearby, and evaluates that. `None` if there is none, or if the loss is
    /// undefined there. With `keeps_active` the move stays on the constraints that have a nonzero multiplier, since
    /// leaving those raises the loss to first order.
    fn effect(&mut self, step: &mut [f64], keeps_active: bool) -> Result<Option<Effect>>;
}

/// For each of a player's variables: how far it can move, and the length that its moves are relative to.
pub struct Neighbourhood {
    /// [lower − x, upper − x]
    pub distances_to_bounds: Vec<[f64; 2]>,
    /// |x|, or the common length if x is zero. It is at most upper − lower.
    pub lengths: Vec<f64>,
    /// One length for all of the player's variables. It serves those that are zero, or may be inexact zeros.
    pub common: f64,
}

impl Neighbourhood {
    /// `variables` holds the indices of the player's variables in x and in the bounds.
    pub fn new(variables: &[usize], x: &[f64], lower: &[f64], upper: &[f64]) -> Self {
        let offsets: Vec<[f64; 2]> = variables.iter().map(|&i| [lower[i] - x[i], upper[i] - x[i]]).collect();
        // The width of a finite interval shows that a tiny x is near zero, and not just in small units. It counts only up
        // to one, since a distant bound may stand for infinity.
        let widths = offsets.iter().map(|[down, up]| up - down).filter(|width| width.is_finite());
        let magnitudes = variables.iter().map(|&i| x[i].abs());
        let largest = magnitudes.chain(widths.map(|width| width.min(1.0))).fold(0.0, larger);
        let common = if largest > 0.0 { largest } else { 1.0 };
        let mut lengths = Vec::with_capacity(variables.len());
        for (&i, [down, up]) in variables.iter().zip(&offsets) {
            let length = if x[i] == 0.0 { common } else { x[i].abs() };
            lengths.push(length.min(up - down));
        }
        Self { distances_to_bounds: offsets, lengths, common }
    }

    /// The relative step of a move of length one, or one if that is more.
    fn longest_step(&self) -> f64 {
        larger(1.0, 1.0 / self.common)
    }

    /// A direction's `entry` for variable i, with its sign reversed if a bound blocks it.
    pub fn inward(&self, i: usize, entry: f64) -> f64 {
        if self.is_blocked(i, entry) { -entry } else { entry }
    }

    /// Whether variable i is on the bound that `entry` points to.
    pub fn is_blocked(&self, i: usize, entry: f64) -> bool {
        let [down, up] = self.distances_to_bounds[i];
        if entry > 0.0 { up == 0.0 } else { down == 0.0 }
    }

    pub(crate) fn is_on_bound(&self, i: usize) -> bool {
        self.distances_to_bounds[i].contains(&0.0)
    }

    pub(crate) fn is_fixed(&self, i: usize) -> bool {
        self.distances_to_bounds[i] == [0.0; 2]
    }

    /// Gives the common length to the variables whose own is below this fraction of it. False if there are none.
    pub(crate) fn raise_short_lengths(&mut self, fraction: f64) -> bool {
        let mut has_raised = false;
        for i in 0..self.lengths.len() {
            if self.lengths[i] < fraction * self.common_length_of(i) {
                self.lengths[i] = self.common_length_of(i);
                has_raised = true;
            }
        }
        has_raised
    }

    /// The common length, as far as the bounds of variable i allow.
    fn common_length_of(&self, i: usize) -> f64 {
        let [down, up] = self.distances_to_bounds[i];
        self.common.min(up - down)
    }
}

/// How steeply the loss rises along a direction. The fields are compared in their order, and less is flatter.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Steepness {
    /// −t, for the step at which the loss rose. A direction that stays flat for longer is flatter.
    negated_step: f64,
    /// Δ over the squared length of that move.
    curvature: f64,
}

#[derive(Clone)]
struct FlatDirection {
    direction: Vec<f64>,
    steepness: Steepness,
}

pub struct MoveSearch<'a> {
    around: &'a Neighbourhood,
    player: &'a mut dyn PlayerProblem,
    /// The last move that was tried.
    trial: Vec<f64>,
    /// How many pseudo-random numbers have been drawn.
    draws: usize,
    /// The least steep of the directions in which the loss rose at a step of [`SMALL_STEP`] or more.
    flattest: Option<FlatDirection>,
    /// A move that gains, once one is found. No further moves are then evaluated.
    pub found: Option<Vec<f64>>,
}

impl<'a> MoveSearch<'a> {
    pub fn new(around: &'a Neighbourhood, player: &'a mut dyn PlayerProblem) -> Self {
        Self {
            around,
            player,
            trial: vec![0.0; around.distances_to_bounds.len()],
            draws: 0,
            flattest: None,
            found: None,
        }
    }

    /// The next pseudo-random number in [0, 1).
    fn draw(&mut self) -> f64 {
        self.draws += 1;
        uniform_hash(self.draws)
    }

    /// Evaluates the move `step · direction`, clipped to the bounds.
    fn evaluate(&mut self, direction: &[f64], step: f64, keeps_active: bool) -> Result<Option<Effect>> {
        for ((trial, entry), [down, up]) in
            self.trial.iter_mut().zip(direction).zip(&self.around.distances_to_bounds)
        {
            *trial = (step * entry).max(*down).min(*up);
        }
        if max_abs(&self.trial) == 0.0 { Ok(None) } else { self.player.effect(&mut self.trial, keeps_active) }
    }

    /// Tries one move, and longer ones while the loss is flat. Returns whether the loss clearly rises in a small one.
    pub(crate) fn try_move(
        &mut self,
        direction: &[f64],
        first_step: f64,
        keeps_active: bool,
    ) -> Result<bool> {
        let mut step = first_step;
        let mut longest = 1.0;
        while self.found.is_none() && step <= longest {
            let Some(effect) = self.evaluate(direction, step, keeps_active)? else { break };
            if effect.change < -effect.doubt {
                self.extend_gain(direction, step, effect.change, keeps_active)?;
            } else if effect.change > effect.doubt {
                let curvature = effect.change / max_abs(&self.trial).powi(2);
                let steepness = Steepness { negated_step: -step, curvature };
                if step >= SMALL_STEP && self.flattest.as_ref().is_none_or(|best| steepness < best.steepness)
                {
                    self.flattest = Some(FlatDirection { direction: direction.to_vec(), steepness });
                }
                return Ok(step <= SMALL_STEP);
            }
            longest = if effect.change == 0.0 { 1.0 } else { self.around.longest_step() };
            step = larger(STEP_GROWTH * step, SMALL_STEP);
        }
        Ok(false)
    }

    /// Records the last move as found, and doubles it for as long as it gains more. The solver goes on from the end of
    /// that move, and from too near x it would only return to x.
    fn extend_gain(
        &mut self,
        direction: &[f64],
        mut step: f64,
        mut best_change: f64,
        keeps_active: bool,
    ) -> Result<()> {
        let longest = 2.0 * if step > 1.0 { self.around.longest_step() } else { 1.0 };
        loop {
            self.found = Some(self.trial.clone());
            step *= 2.0;
            match self.evaluate(direction, step, keeps_active)? {
                Some(Effect { change, .. }) if change < best_change && step <= longest => {
                    best_change = change
                }
                _ => return Ok(()),
            }
        }
    }

    /// Tries each direction to both sides, at steps of all lengths. Returns those that are not zero, with the common length.
    pub fn try_directions(&mut self, directions: &[Vec<f64>]) -> Result<Vec<Vec<f64>>> {
        let common = self.around.common;
        let scaled = |own: &Vec<f64>| own.iter().map(|entry| entry / max_abs(own) * common).collect();
        let directions: Vec<Vec<f64>> =
            directions.iter().filter(|own| max_abs(own).is_normal()).map(scaled).collect();
        for own in &directions {
            // The common length may be far beyond those of the variables that this direction moves.
            let share = abs_dot(own, &self.around.lengths) / dot(own, own);
            let shorter =
                [SMALL_STEP * share, 0.1 * SMALL_STEP * share].into_iter().filter(|_| share < SMALL_STEP);
            for sign in [1.0, -1.0] {
                let direction: Vec<f64> = own.iter().map(|entry| sign * entry).collect();
                for step in STEP_LADDER.into_iter().chain(shorter.clone()) {
                    self.try_move(&direction, step, true)?;
                }
            }
        }
        Ok(directions)
    }

    /// Runs the whole search. `hints` are directions in which the loss is likely to be flat, such as those of least
    /// curvature. `effort` is the number of pseudo-random directions, and the other parts are limited in proportion.
    pub fn run(&mut self, hints: &[Vec<f64>], effort: usize) -> Result<()> {
        let around = self.around;
        let n = around.distances_to_bounds.len();
        let hints = orthogonalized(self.try_directions(hints)?);
        self.try_axes(effort / 4 + 1)?;
        // With one variable, the axes have covered both directions.
        if n > 1 {
            self.try_random_directions(&hints, effort)?;
        }
        self.refine_flattest(hints.len(), effort / 4, |k, amount, direction| {
            axpy(amount / max_abs(&hints[k]), &hints[k], direction)
        })?;
        self.refine_flattest(n, effort / 2, |i, amount, direction| direction[i] += amount)
    }

    /// Tries up to `max_axes` coordinate axes, evenly spaced among the variables, to both sides.
    fn try_axes(&mut self, max_axes: usize) -> Result<()> {
        let n = self.around.distances_to_bounds.len();
        let mut axis = vec![0.0; n];
        for i in (0..n).step_by(n.div_ceil(max_axes).max(1)) {
            for sign in [1.0, -1.0] {
                axis[i] = sign * self.around.common_length_of(i);
                for &step in STEP_LADDER.iter().step_by(2) {
                    self.try_move(&axis, step, false)?;
                }
            }
            axis[i] = 0.0;
        }
        Ok(())
    }

    /// Takes turns among three kinds of direction: unrestricted ones, combinations of the hints, and variations of the
    /// flattest so far. Every fourth move may leave the active constraints.
    fn try_random_directions(&mut self, hints: &[Vec<f64>], rounds: usize) -> Result<()> {
        for round in 0..rounds {
            if self.found.is_some() {
                break;
            }
            let base = match round % 3 {
                1 if !hints.is_empty() => Some(self.random_combination(hints)),
                2 => self.flattest.as_ref().map(|flattest| flattest.direction.clone()),
                _ => None,
            };
            // Every other time, the base is varied only within the span of the hints. Outside a flat subspace, even a
            // little positive curvature outweighs a gain of higher order.
            let direction = match base {
                Some(combination) if round % 6 == 1 => combination,
                Some(mut flattest) if round % 6 == 2 && hints.len() > 1 => {
                    let amount = self.draw().powi(2);
                    axpy(amount, &self.random_combination(hints), &mut flattest);
                    flattest
                }
                base => self.random_direction(base),
            };
            let keeps_active = round % 4 != 3;
            self.try_move(&direction, RANDOM_STEPS[round % RANDOM_STEPS.len()], keeps_active)?;
        }
        Ok(())
    }

    /// A compass search for a flatter direction than the flattest so far, since random ones miss a narrow cone of
    /// descent. `add(k, amount, direction)` adds a multiple of the k-th of `count` search directions. The amount is
    /// halved whenever all of those have failed, with both signs.
    fn refine_flattest(
        &mut self,
        count: usize,
        rounds: usize,
        add: impl Fn(usize, f64, &mut [f64]),
    ) -> Result<()> {
        if count <= 1 {
            return Ok(());
        }
        let mut fraction = 0.5;
        let mut failures = 0;
        for round in 0..rounds {
            if self.found.is_some() {
                break;
            }
            let Some(FlatDirection { mut direction, steepness: before }) = self.flattest.clone() else {
                break;
            };
            let largest = max_abs(&direction);
            let amount = if round % 2 == 0 { fraction * largest } else { -fraction * largest };
            add(round / 2 % count, amount, &mut direction);
            scale(largest / max_abs(&direction), &mut direction);
            self.try_move(&direction, SMALL_STEP, true)?;
            let has_improved = self.flattest.as_ref().is_some_and(|best| best.steepness < before);
            failures = if has_improved { 0 } else { failures + 1 };
            if failures == 2 * count {
                fraction *= 0.5;
                failures = 0;
            }
        }
        Ok(())
    }

    /// A pseudo-random direction in the span of the hints, whose largest entry has the common length.
    fn random_combination(&mut self, hints: &[Vec<f64>]) -> Vec<f64> {
        let mut combination = vec![0.0; self.trial.len()];
        for hint in hints {
            axpy(2.0 * self.draw() - 1.0, hint, &mut combination);
        }
        scale(self.around.common / max_abs(&combination).max(f64::MIN_POSITIVE), &mut combination);
        combination
    }

    /// A pseudo-random direction that no bound blocks. If a `base` is given, it is a perturbation of that or of its
    /// opposite.
    fn random_direction(&mut self, base: Option<Vec<f64>>) -> Vec<f64> {
        let around = self.around;
        // The kind of direction is drawn first: the lengths that it is relative to, the spread of its entries' sizes, and
        // the fraction of them that are not zero.
        let uses_common_length = self.draw() < 0.75;
        let decades = if self.draw() < 0.5 { 0.0 } else { DECADES };
        let density = if self.draw() < 0.5 { 1.0 } else { 0.6 };
        let base_sign = if self.draw() < 0.25 { -1.0 } else { 1.0 };
        let amplitude = if base.is_some() { 0.1f64.powf(DECADES * self.draw().powi(2)) } else { 1.0 };
        let mut direction = base.unwrap_or_else(|| vec![0.0; around.distances_to_bounds.len()]);
        for (i, entry) in direction.iter_mut().enumerate() {
            let length = if uses_common_length { around.common_length_of(i) } else { around.lengths[i] };
            let size = if self.draw() < density { 0.1f64.powf(decades * self.draw().powi(2)) } else { 0.0 };
            let perturbation = amplitude * length * size * (2.0 * self.draw() - 1.0);
            *entry = around.inward(i, base_sign * *entry + perturbation);
        }
        let largest = max_abs(&direction);
        if uses_common_length && largest > 0.0 {
            for entry in &mut direction {
                *entry *= around.common / largest;
            }
        }
        direction
    }
}

/// Orthogonal directions of equal length with the same span, by modified Gram-Schmidt. Random combinations of those cover
/// the span evenly.
fn orthogonalized(directions: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
    /// A direction is dropped if less than this fraction of it lies outside the span of the earlier ones.
    const DEPENDENCE_TOL: f64 = 1e-3;
    let mut basis = Vec::<Vec<f64>>::new();
    for mut direction in directions {
        let length = norm(&direction);
        for axis in &basis {
            axpy(-dot(axis, &direction) / dot(axis, axis), axis, &mut direction);
        }
        if norm(&direction) > DEPENDENCE_TOL * length {
            let wanted_length = basis.first().map_or(length, |first| norm(first));
            scale(wanted_length / norm(&direction), &mut direction);
            basis.push(direction);
        }
    }
    basis
}

#[cfg(test)]
mod tests {
    use super::*;

    struct TestLoss(fn(&[f64]) -> f64);

    impl PlayerProblem for TestLoss {
        fn effect(&mut self, step: &mut [f64], _: bool) -> Result<Option<Effect>> {
            Ok(Some(Effect { change: self.0(step), doubt: 0.0 }))
        }
    }

    fn gains_at_the_origin(lower: f64, loss: fn(&[f64]) -> f64) -> bool {
        let around = Neighbourhood::new(&[0, 1, 2], &[0.0; 3], &[lower; 3], &[f64::INFINITY; 3]);
        let mut player = TestLoss(loss);
        let mut search = MoveSearch::new(&around, &mut player);
        search.run(&[], 200).unwrap();
        search.found.is_some()
    }

    #[test]
    fn finds_gains_on_flats_on_peaks_and_in_narrow_valleys() {
        assert!(gains_at_the_origin(0.0, |x| -x[0] * x[1] * x[2]));
        assert!(gains_at_the_origin(-1.0, |x| x[0] * x[0] + x[1] * x[1] - x[2].abs()));
        assert!(gains_at_the_origin(-1.0, |x| x[0] * x[0] - 3.0 * x[0] * x[1] * x[1]));
    }

    #[test]
    fn finds_no_gain_at_a_local_minimum() {
        assert!(!gains_at_the_origin(0.0, |x| x[0] * x[1] * x[2]));
        assert!(!gains_at_the_origin(-1.0, |x| x.iter().map(|x| x.powi(4) - 2.0 * x.powi(5)).sum()));
    }
}

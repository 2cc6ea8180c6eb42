//! Tests a leader's choice by the definition: move the controls, let the followers answer, and compare the loss. In
//! direct search (Kolda, Lewis and Torczon, 2003) such a trial move is called a poll.

use equipoise_linalg::vector::{clip, larger, max_abs, uniform_hash};
use equipoise_problem::Result;

use super::followers::{Answer, Followers};

/// The lengths of the moves, as fractions of the controls' lengths.
pub(super) const FAR: f64 = 1e-2;
pub(super) const NEAR: f64 = 1e-4;

/// The iterations that the followers get from a start beside an equilibrium.
const ITERATIONS: usize = 20;

/// A move that gains.
pub(super) struct Gain {
    pub answer: Answer,
    /// Whether the loss doesn't rise on the way there. Otherwise the move may have left a true local minimum.
    pub refutes: bool,
}

/// The typical size of a control. `reach` is a move that changes the followers' answer by about its own size. That is
/// huge for a control that hardly affects them, so it is not trusted beyond one.
pub(super) fn control_length(value: f64, reach: f64, [lower, upper]: [f64; 2]) -> f64 {
    let most = (upper - lower).min(1.0);
    larger(value.abs(), if reach > 0.0 { reach.min(most) } else { most })
}

pub(super) fn axes(k: usize) -> impl Iterator<Item = Vec<f64>> {
    (0..k).map(move |axis| (0..k).map(|j| f64::from(j == axis)).collect())
}

/// The axes of k controls, unless they are too many, and then up to `mixed` pseudo-random directions.
pub(super) fn directions(k: usize, most_axes: usize, mixed: usize) -> impl Iterator<Item = Vec<f64>> {
    let direction = move |number: usize| -> Vec<f64> {
        let entries: Vec<f64> = (0..k).map(|j| uniform_hash(number * k + j) - 0.5).collect();
        entries.iter().map(|entry| entry / max_abs(&entries)).collect()
    };
    axes(if k <= most_axes { k } else { 0 }).chain((0..if k > 1 { mixed } else { 0 }).map(direction))
}

impl Followers<'_> {
    /// Their answer after the controls have moved by `step` times their lengths, unless the bounds leave no move.
    pub fn answer_move(
        &mut self,
        from: &Answer,
        step: impl Fn(usize) -> f64,
        lengths: &[f64],
    ) -> Result<Option<Answer>> {
        let [lower, upper] = self.bounds();
        let old = self.controls_of(&from.x);
        let new: Vec<f64> =
            (0..old.len()).map(|j| clip(old[j] + step(j) * lengths[j], lower[j], upper[j])).collect();
        if new == old { Ok(None) } else { self.answer(&new, from) }
    }

    /// Whether the leader's constraints hold at `new` as well as they do at `old`.
    fn is_allowed(&self, old: &Answer, new: &Answer) -> bool {
        let pairs = self.violations(&old.stakes).into_iter().zip(self.violations(&new.stakes));
        (1..).zip(pairs).all(|(stake, (before, after))| after <= before + new.allowance(stake, 0.0))
    }

    /// Whether the leader prefers `new` by more than the errors of both answers, and than this relative error of `old`.
    pub fn gains(&self, old: &Answer, new: &Answer, relative_error: f64) -> bool {
        let margin = old.allowance(0, relative_error) + new.noise(0);
        new.loss() < old.loss() - margin && self.is_allowed(old, new)
    }

    /// A better equilibrium for the same controls, sought from beside this one. A continuum of equilibria may bend
    /// towards the leader's gain, which no slope shows.
    pub fn poll_equilibria(&mut self, base: &Answer, relative_error: f64) -> Result<Option<Gain>> {
        let reach = FAR * max_abs(&base.x);
        for sign in [1.0, -1.0] {
            let mut start: Vec<f64> =
                base.x.iter().enumerate().map(|(i, x)| x + sign * reach * (uniform_hash(i) - 0.5)).collect();
            self.controls().iter().for_each(|&i| start[i] = base.x[i]);
            if let Some(answer) =
                self.answer_from(&start, ITERATIONS)?.filter(|new| self.gains(base, new, relative_error))
            {
                let refutes = answer.x.iter().zip(&base.x).all(|(new, old)| (new - old).abs() <= reach);
                return Ok(Some(Gain { answer, refutes }));
            }
        }
        Ok(None)
    }

    /// The first move along these directions or against them that gains more than the relative error of `base` explains.
    pub fn poll(
        &mut self,
        base: &Answer,
        relative_error: f64,
        lengths: &[f64],
        directions: impl Iterator<Item = Vec<f64>>,
    ) -> Result<Option<Gain>> {
        let controls = self.controls_of(&base.x);
        let [lower, upper] = self.bounds();
        let mut beyond_a_rise = None;
        for direction in directions {
            for sign in [1.0, -1.0] {
                // In a corner of the bounds, nearly every direction would otherwise be cut to a face.
                let is_axis = direction.iter().filter(|entry| **entry != 0.0).count() == 1;
                let is_blocked =
                    |j: usize| controls[j] == if sign * direction[j] > 0.0 { upper[j] } else { lower[j] };
                let along =
                    |j: usize| sign * direction[j] * if is_blocked(j) && !is_axis { -1.0 } else { 1.0 };
                let Some(near) = self.answer_move(base, |j| NEAR * along(j), lengths)? else {
                    continue;
                };
                if !self.is_allowed(base, &near) {
                    continue;
                }
                let far = self.answer_move(base, |j| FAR * along(j), lengths)?;
                let refutes = near.loss() <= base.loss() + base.noise(0) + near.noise(0);
                let gaining = far.into_iter().chain([near]).find(|new| self.gains(base, new, relative_error));
                match gaining {
                    Some(answer) if refutes => return Ok(Some(Gain { answer, refutes })),
                    Some(answer) => beyond_a_rise = Some(Gain { answer, refutes }),
                    None => {}
                }
            }
        }
        Ok(beyond_a_rise)
    }
}

//! The search for a small move by which one player gains. It needs only values, so it sees flats and kinks.

use equipoise_linalg::vector::{axpy, dot, larger, max_abs, norm, scale, uniform_hash};
use equipoise_problem::Result;

/// Moves up to this share of the variables' lengths are small. A longer one counts only if the shorter was flat.
const SMALL: f64 = 1e-2;
/// The lengths at which a chosen direction is tried. The shortest is for variables far from the origin.
const LADDER: [f64; 5] = [SMALL, 1e-3, 1e-5, 1e-7, 1e-10];
/// Those of the drawn directions, in turn. Flats show best in long moves, and kinks in short ones.
const DRAWN: [f64; 5] = [SMALL, 1e-3, SMALL, 1e-6, SMALL];
/// The factor by which a move grows while it changes nothing.
const WIDENING: f64 = 10.0;
/// The entries of a drawn direction spread over this many powers of ten, since a gain may need x₀ ≈ x₁².
const DECADES: f64 = 4.0;

/// What a move does to a player's loss.
#[derive(Clone, Copy)]
pub struct Effect {
    pub change: f64,
    /// The part of it that rounding and the point's own error may explain.
    pub doubt: f64,
}

/// One player's own problem around a point.
pub trait Choice {
    /// Turns `step` into a feasible move nearby. `None` if there is none, or if the loss is undefined there.
    /// With `keeps_active` the move stays on the constraints that have a price, since leaving them costs.
    fn effect(&mut self, step: &mut [f64], keeps_active: bool) -> Result<Option<Effect>>;
}

/// A player's variables: how far each can move, and what a long move is for it.
pub struct Surroundings {
    /// The distances to the lower and the upper bounds, with their signs.
    pub room: Vec<[f64; 2]>,
    /// Each variable's own size, unless it is zero.
    pub lengths: Vec<f64>,
    /// The size of them all, for those that are zero or may be the rounding errors of a zero.
    pub common: f64,
}

impl Surroundings {
    pub fn new(own: &[usize], x: &[f64], (lower, upper): (&[f64], &[f64])) -> Self {
        let room: Vec<[f64; 2]> = own.iter().map(|&i| [lower[i] - x[i], upper[i] - x[i]]).collect();
        // Bounds show that tiny values are no matter of units. Far bounds show nothing more.
        let widths = room.iter().map(|[down, up]| up - down).filter(|width| width.is_finite());
        let sizes = own.iter().map(|&i| x[i].abs()).chain(widths.map(|width| width.min(1.0)));
        let common = Some(sizes.fold(0.0, larger)).filter(|size| *size > 0.0).unwrap_or(1.0);
        let length = |(&i, [down, up]): (&usize, &[f64; 2])| {
            (if x[i] == 0.0 { common } else { x[i].abs() }).min(up - down)
        };
        Self { lengths: own.iter().zip(&room).map(length).collect(), room, common }
    }

    /// The entry, turned round if a bound blocks it.
    pub fn inward(&self, i: usize, entry: f64) -> f64 {
        if self.is_blocked(i, entry) { -entry } else { entry }
    }

    pub fn is_blocked(&self, i: usize, entry: f64) -> bool {
        self.room[i][usize::from(entry > 0.0)] == 0.0
    }

    /// Gives the common size to the variables whose lengths are below this share of it. False if there are none.
    pub fn widen_below(&mut self, share: f64) -> bool {
        let mut has_widened = false;
        for i in 0..self.lengths.len() {
            if self.lengths[i] < share * self.wide_length(i) {
                self.lengths[i] = self.wide_length(i);
                has_widened = true;
            }
        }
        has_widened
    }

    fn wide_length(&self, i: usize) -> f64 {
        self.common.min(self.room[i][1] - self.room[i][0])
    }
}

pub struct Search<'a> {
    around: &'a Surroundings,
    choice: &'a mut dyn Choice,
    step: Vec<f64>,
    draws: usize,
    /// The direction along which the loss rose latest and least: minus that length, and the rise per squared length.
    flattest: Option<(Vec<f64>, [f64; 2])>,
    /// The move that gains, once one is found.
    pub found: Option<Vec<f64>>,
}

impl<'a> Search<'a> {
    pub fn new(around: &'a Surroundings, choice: &'a mut dyn Choice) -> Self {
        Self { around, choice, step: vec![0.0; around.room.len()], draws: 0, flattest: None, found: None }
    }

    fn draw(&mut self) -> f64 {
        self.draws += 1;
        uniform_hash(self.draws)
    }

    fn effect(&mut self, direction: &[f64], length: f64, keeps_active: bool) -> Result<Option<Effect>> {
        for ((step, entry), [down, up]) in self.step.iter_mut().zip(direction).zip(&self.around.room) {
            *step = (length * entry).max(*down).min(*up);
        }
        if max_abs(&self.step) == 0.0 { Ok(None) } else { self.choice.effect(&mut self.step, keeps_active) }
    }

    /// Tries one move, and longer ones while the loss is flat. Returns whether a small one plainly costs.
    pub fn try_move(&mut self, direction: &[f64], first: f64, keeps_active: bool) -> Result<bool> {
        let mut length = first;
        while self.found.is_none() && length <= 1.0 {
            let Some(Effect { change, doubt }) = self.effect(direction, length, keeps_active)? else { break };
            if change < -doubt {
                self.follow(direction, (length, change), keeps_active)?;
            } else if change > doubt {
                let rise = [-length, change / max_abs(&self.step).powi(2)];
                if length >= SMALL && self.flattest.as_ref().is_none_or(|(_, least)| rise < *least) {
                    self.flattest = Some((direction.to_vec(), rise));
                }
                return Ok(length <= SMALL);
            }
            length = larger(WIDENING * length, SMALL);
        }
        Ok(false)
    }

    /// Takes the last move, or a longer one that gains more. A method that starts near x would return to it.
    fn follow(
        &mut self,
        direction: &[f64],
        (mut length, mut best): (f64, f64),
        keeps_active: bool,
    ) -> Result<()> {
        loop {
            self.found = Some(self.step.clone());
            length *= 2.0;
            match self.effect(direction, length, keeps_active)? {
                Some(Effect { change, .. }) if change < best && length <= 2.0 => best = change,
                _ => return Ok(()),
            }
        }
    }

    /// Tries directions in which the loss curves least, each axis, and about `effort` drawn moves.
    pub fn run(&mut self, hints: &[Vec<f64>], effort: usize) -> Result<()> {
        let around = self.around;
        let n = around.room.len();
        let scaled =
            |hint: &Vec<f64>| hint.iter().map(|entry| entry / max_abs(hint) * around.common).collect();
        let hints: Vec<Vec<f64>> =
            hints.iter().filter(|hint| max_abs(hint).is_normal()).map(scaled).collect();
        for (hint, sign) in hints.iter().flat_map(|hint| [(hint, 1.0), (hint, -1.0)]) {
            let direction: Vec<f64> = hint.iter().map(|entry| sign * entry).collect();
            LADDER.iter().try_for_each(|&length| self.try_move(&direction, length, true).map(drop))?;
        }
        let hints = independent(hints);
        let mut axis = vec![0.0; n];
        for i in (0..n).step_by(n.div_ceil(effort / 4 + 1).max(1)) {
            for sign in [1.0, -1.0] {
                axis[i] = sign * around.wide_length(i);
                LADDER
                    .iter()
                    .step_by(2)
                    .try_for_each(|&length| self.try_move(&axis, length, false).map(drop))?;
            }
            axis[i] = 0.0;
        }
        for round in 0..if n > 1 { effort } else { 0 } {
            if self.found.is_some() {
                break;
            }
            let base = match round % 3 {
                1 if !hints.is_empty() => Some(self.mixed(&hints)),
                2 => self.flattest.as_ref().map(|(direction, _)| direction.clone()),
                _ => None,
            };
            // Off a flat, even a trace of curvature outweighs a gain of higher order.
            let direction = match base {
                Some(flat) if round % 6 == 1 => flat,
                Some(mut flattest) if round % 6 == 2 && hints.len() > 1 => {
                    let reach = self.draw().powi(2);
                    axpy(reach, &self.mixed(&hints), &mut flattest);
                    flattest
                }
                base => self.drawn(base),
            };
            let keeps_active = round % 4 != 3;
            self.try_move(&direction, DRAWN[round % DRAWN.len()], keeps_active)?;
        }
        self.turn_flattest(hints.len(), effort / 4, |k, turn, direction| {
            axpy(turn / max_abs(&hints[k]), &hints[k], direction)
        })?;
        self.turn_flattest(n, effort / 2, |i, turn, direction| direction[i] += turn)
    }

    /// Turns the flattest direction towards each of n others, while that makes it flatter. Draws miss a narrow cone.
    fn turn_flattest(&mut self, n: usize, effort: usize, add: impl Fn(usize, f64, &mut [f64])) -> Result<()> {
        let mut turn = 0.5;
        let mut idle = 0;
        for round in 0..if n > 1 { effort } else { 0 } {
            let Some((mut direction, before)) = self.flattest.clone().filter(|_| self.found.is_none()) else {
                break;
            };
            let largest = max_abs(&direction);
            add(round / 2 % n, if round % 2 == 0 { turn * largest } else { -turn * largest }, &mut direction);
            scale(largest / max_abs(&direction), &mut direction);
            self.try_move(&direction, SMALL, true)?;
            idle = if self.flattest.as_ref().is_some_and(|(_, rise)| *rise < before) { 0 } else { idle + 1 };
            if idle == 2 * n {
                turn *= 0.5;
                idle = 0;
            }
        }
        Ok(())
    }

    fn mixed(&mut self, hints: &[Vec<f64>]) -> Vec<f64> {
        let mut mix = vec![0.0; self.step.len()];
        hints.iter().for_each(|hint| axpy(2.0 * self.draw() - 1.0, hint, &mut mix));
        scale(self.around.common / max_abs(&mix).max(f64::MIN_POSITIVE), &mut mix);
        mix
    }

    /// A direction that is near `base` or its opposite, if one is given, and that no bound blocks.
    fn drawn(&mut self, base: Option<Vec<f64>>) -> Vec<f64> {
        let around = self.around;
        let is_wide = self.draw() < 0.75;
        let decades = if self.draw() < 0.5 { 0.0 } else { DECADES };
        let density = if self.draw() < 0.5 { 1.0 } else { 0.6 };
        let sign = if self.draw() < 0.25 { -1.0 } else { 1.0 };
        let reach = if base.is_some() { 0.1f64.powf(DECADES * self.draw().powi(2)) } else { 1.0 };
        let mut direction = base.unwrap_or_else(|| vec![0.0; around.room.len()]);
        for (i, entry) in direction.iter_mut().enumerate() {
            let length = if is_wide { around.wide_length(i) } else { around.lengths[i] };
            let size = if self.draw() < density { 0.1f64.powf(decades * self.draw().powi(2)) } else { 0.0 };
            *entry = around.inward(i, sign * *entry + reach * length * size * (2.0 * self.draw() - 1.0));
        }
        let largest = max_abs(&direction);
        if is_wide && largest > 0.0 {
            direction.iter_mut().for_each(|entry| *entry *= around.common / largest);
        }
        direction
    }
}

/// Orthogonal directions of equal length with the same span, so that their mixes cover it evenly.
fn independent(directions: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
    /// A direction that adds less than this share of itself adds only errors.
    const NEW: f64 = 1e-3;
    let mut basis = Vec::<Vec<f64>>::new();
    for mut direction in directions {
        let length = norm(&direction);
        basis.iter().for_each(|axis| axpy(-dot(axis, &direction) / dot(axis, axis), axis, &mut direction));
        if norm(&direction) > NEW * length {
            scale(basis.first().map_or(length, |first| norm(first)) / norm(&direction), &mut direction);
            basis.push(direction);
        }
    }
    basis
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Loss(fn(&[f64]) -> f64);

    impl Choice for Loss {
        fn effect(&mut self, step: &mut [f64], _: bool) -> Result<Option<Effect>> {
            Ok(Some(Effect { change: self.0(step), doubt: 0.0 }))
        }
    }

    fn gains_at_the_origin(lower: f64, loss: fn(&[f64]) -> f64) -> bool {
        let around = Surroundings::new(&[0, 1, 2], &[0.0; 3], (&[lower; 3], &[f64::INFINITY; 3]));
        let mut choice = Loss(loss);
        let mut search = Search::new(&around, &mut choice);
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
    fn a_local_least_stands() {
        assert!(!gains_at_the_origin(0.0, |x| x[0] * x[1] * x[2]));
        assert!(!gains_at_the_origin(-1.0, |x| x.iter().map(|x| x.powi(4) - 2.0 * x.powi(5)).sum()));
    }
}

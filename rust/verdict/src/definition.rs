//! Tries the definition itself where f has values: is f defined at x, and is there a y nearby with f(x, y) < 0?
//!
//! Each value is a call of the user's function. So the search runs only for a player whose loss does not plainly rise,
//! out of its corner and along its least curvature.

use equipoise_linalg::Dense;
use equipoise_linalg::krylov::least_eigenvector;
use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{between, larger, max_abs, uniform_hash};
use equipoise_problem::bifunction::{Balance, BlackBox, Objection, Section};
use equipoise_problem::error::{attempt, defined};
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Problem, Result};
use equipoise_prox::Subproblems;

use crate::moves::{Choice, Effect, Search, Surroundings};
use crate::verdict::FEASIBLE;

/// The move over which curvature is taken, as a share of each variable's length.
const BEND: f64 = 1e-3;
/// A slope may jump in a corner, and a gain there may be of any size.
const CORNER_MOVES: [f64; 3] = [1e-2, 1e-6, 1e-10];
/// A gain counts once it exceeds this share of the terms of the slope along the move.
const NOTICEABLE: f64 = 1e-6;
/// A true gain changes by less than a tenth when the move shrinks by this factor; rounding errors don't.
const NUDGE: f64 = 1.0 - 1.0 / 128.0;
/// The most free variables of one player whose curvature is taken from values, at half their number squared.
const LARGEST_CURVED: usize = 24;
/// Beyond those, the gradients that are spent on the direction of least curvature.
const GRADIENTS: usize = 12;
/// Curvatures below this share of the largest may be those of a flat. This many of them are looked at.
const SLIGHT: f64 = 0.1;
const FLATTEST: usize = 3;
/// Higher powers below this share of the square don't overtake it in a move ten times as long.
const PARABOLIC: f64 = 0.05;
/// Drawn moves per variable, and the most variables that count.
const EFFORT: [usize; 2] = [40, 4];

/// The free ones among a player's `len` variables, each with its signed length.
struct Axes {
    free: Vec<(usize, f64)>,
    len: usize,
}

impl Axes {
    fn step(&self, weights: &[f64], share: f64) -> Vec<f64> {
        let mut step = vec![0.0; self.len];
        self.free.iter().zip(weights).for_each(|(&(k, length), weight)| step[k] = share * weight * length);
        step
    }
}

/// The directions in which f(x, ·) curves least, and whether it plainly curves up in them.
struct Flattest {
    directions: Vec<Vec<f64>>,
    /// `None` if that has not been measured.
    curves_up: Option<bool>,
}

struct Deviations<'a> {
    problem: &'a Problem,
    subproblems: &'a mut Subproblems,
    section: &'a Section,
    at: Balance<'a>,
    player: usize,
    own: &'a [usize],
    cx: Context<'a>,
}

pub(crate) fn objection(
    (problem, black_box): (&Problem, &dyn BlackBox),
    subproblems: &mut Subproblems,
    at: Balance,
    cx: Context,
) -> Result<Option<Objection>> {
    let section = Section::at(at.x);
    for (player, own) in black_box.players(at.x.len()).iter().enumerate() {
        if defined(black_box.require_loss(&section, player, cx))?.is_none() {
            return Ok(Some(Objection { player, better: None }));
        }
        let mut deviations = Deviations { problem, subproblems, section: &section, at, player, own, cx };
        if let Some(step) = deviations.gainful_move(black_box)? {
            return Ok(Some(Objection { player, better: Some(deviations.moved(&step)) }));
        }
    }
    Ok(None)
}

impl Deviations<'_> {
    fn moved(&self, step: &[f64]) -> Vec<f64> {
        let mut y = self.at.x.to_vec();
        self.own.iter().zip(step).for_each(|(&i, step)| y[i] += step);
        self.problem.region.clip(&mut y);
        y
    }

    fn gainful_move(&mut self, black_box: &dyn BlackBox) -> Result<Option<Vec<f64>>> {
        let mut around = Surroundings::new(self.own, self.at.x, (self.cx.lower, self.cx.upper));
        let found = self.gainful_move_in(&around, black_box)?;
        // An entry far below the others may be a zero with an error. Its own length would hide a flat that it is part of.
        if found.is_none() && around.widen_below(BEND) {
            return self.gainful_move_in(&around, black_box);
        }
        Ok(found)
    }

    fn gainful_move_in(
        &mut self,
        around: &Surroundings,
        black_box: &dyn BlackBox,
    ) -> Result<Option<Vec<f64>>> {
        let n = self.own.len();
        let (free, bound): (Vec<usize>, Vec<usize>) = (0..n).partition(|&k| !around.room[k].contains(&0.0));
        let mut corner = vec![0.0; n];
        bound.iter().for_each(|&k| corner[k] = around.inward(k, around.lengths[k]));
        let is_held = |&k: &usize| {
            let i = self.own[k];
            around.room[k] == [0.0; 2] || self.at.gradient[i].abs() > NOTICEABLE * self.at.sizes[i]
        };
        let mut is_firm = bound.iter().all(is_held);
        // Each axis points to the side with more room, so that no bound cuts its moves short.
        let axis =
            |k: usize| (k, around.lengths[k].copysign(around.room[k][0].max(-f64::MAX) + around.room[k][1]));
        let axes = Axes { free: free.into_iter().map(axis).collect(), len: n };
        let Flattest { mut directions, curves_up } = self.flattest(black_box, &axes)?;
        let hint = directions[0].clone();
        let opposite: Vec<f64> = hint.iter().map(|entry| -entry).collect();
        let mut search = Search::new(around, self);
        if max_abs(&corner) > 0.0 {
            is_firm &= search.try_move(&corner, CORNER_MOVES[0], false)?;
            CORNER_MOVES[1..]
                .iter()
                .try_for_each(|&length| search.try_move(&corner, length, false).map(drop))?;
        }
        for direction in [&hint, &opposite].into_iter().filter(|direction| max_abs(direction) > 0.0) {
            is_firm &= search.try_move(direction, BEND, false)? || curves_up == Some(true);
        }
        if !is_firm || curves_up == Some(false) {
            directions.push(corner);
            search.run(&directions, EFFORT[0] * n.min(EFFORT[1]))?;
        }
        Ok(search.found)
    }

    /// The kernel's value after a move of the free variables by these multiples of their axes.
    fn value_along(
        &self,
        black_box: &dyn BlackBox,
        axes: &Axes,
        weights: &[f64],
        length: f64,
    ) -> Result<f64> {
        let y = self.moved(&axes.step(weights, length));
        Ok(attempt(black_box.value(self.section, &y, self.cx))?.unwrap_or(f64::NAN))
    }

    /// Whether a square outweighs the higher powers in small moves along a direction. One-sided differences can't tell.
    fn is_parabola(&self, black_box: &dyn BlackBox, axes: &Axes, weights: &[f64]) -> Result<bool> {
        let parts = |length: f64| -> Result<[f64; 2]> {
            let ahead = self.value_along(black_box, axes, weights, length)?;
            let behind = self.value_along(black_box, axes, weights, -length)?;
            Ok([ahead + behind, ahead - behind])
        };
        let [even, odd] = parts(BEND)?;
        let [near_even, near_odd] = parts(0.5 * BEND)?;
        Ok((even - 4.0 * near_even).abs() + (odd - 2.0 * near_odd).abs() < PARABOLIC * even)
    }

    fn curvature_by_values(&self, black_box: &dyn BlackBox, axes: &Axes) -> Result<Option<Flattest>> {
        let count = axes.free.len();
        let value = |chosen: &[usize]| {
            let mut weights = vec![0.0; count];
            chosen.iter().for_each(|&axis| weights[axis] += 1.0);
            self.value_along(black_box, axes, &weights, BEND)
        };
        let singles = (0..count).map(|axis| value(&[axis])).collect::<Result<Vec<f64>>>()?;
        let mut curvature = Dense::zeros(count, count)?;
        for (j, k) in (0..count).flat_map(|j| (0..=j).map(move |k| (j, k))) {
            curvature[(j, k)] = value(&[j, k])? - singles[j] - singles[k];
            curvature[(k, j)] = curvature[(j, k)];
        }
        let Some((values, vectors)) =
            max_abs(&curvature.values).is_normal().then(|| eigen(&curvature)).flatten()
        else {
            return Ok(None);
        };
        // Differences to one side take a cube for a square. The other side shows by how much.
        let mut errors = vec![0.0; count];
        for (axis, error) in errors.iter_mut().enumerate() {
            let behind: Vec<f64> = (0..count).map(|k| -f64::from(k == axis)).collect();
            let centred = singles[axis] + self.value_along(black_box, axes, &behind, BEND)?;
            *error = (centred - curvature[(axis, axis)]).abs();
        }
        let error = |k: usize| {
            vectors.row(k).iter().zip(&errors).map(|(part, error)| part.abs() * error).sum::<f64>()
        };
        let may_be_flat =
            |&k: &usize| k == 0 || values[k] < SLIGHT * max_abs(&values) || SLIGHT * values[k] < error(k);
        let mut found = Flattest { directions: Vec::new(), curves_up: Some(true) };
        for k in (0..count).filter(may_be_flat).take(FLATTEST) {
            found.curves_up =
                Some(found.curves_up == Some(true) && self.is_parabola(black_box, axes, vectors.row(k))?);
            found.directions.push(axes.step(vectors.row(k), 1.0));
        }
        Ok(Some(found))
    }

    fn curvature_by_gradients(&self, black_box: &dyn BlackBox, axes: &Axes) -> Result<Option<Flattest>> {
        let mut here = vec![0.0; self.at.x.len()];
        let mut there = here.clone();
        black_box.gradient(self.section, self.at.x, &mut here, self.cx)?;
        let found = least_eigenvector(axes.free.len(), GRADIENTS, |weights, image| {
            let y = self.moved(&axes.step(weights, BEND));
            black_box.gradient(self.section, &y, &mut there, self.cx).map(|()| {
                let bend = |&(k, length): &(usize, f64)| (there[self.own[k]] - here[self.own[k]]) * length;
                image.iter_mut().zip(&axes.free).for_each(|(image, axis)| *image = bend(axis));
            })
        })?;
        Ok(found.map(|(weights, least)| Flattest {
            directions: vec![axes.step(&weights, 1.0)],
            curves_up: (least <= 0.0).then_some(false),
        }))
    }

    fn flattest(&self, black_box: &dyn BlackBox, axes: &Axes) -> Result<Flattest> {
        let count = axes.free.len();
        let is_few = (2..=LARGEST_CURVED).contains(&count);
        let found = match count {
            _ if is_few => self.curvature_by_values(black_box, axes)?,
            2.. if !black_box.is_differenced() => {
                attempt(self.curvature_by_gradients(black_box, axes))?.flatten()
            }
            _ => None,
        };
        // With one variable there is one direction, and with many the search would only guess.
        let weights: Vec<f64> = (0..count).map(|k| 0.5 + 0.5 * uniform_hash(k)).collect();
        Ok(found.unwrap_or_else(|| Flattest {
            directions: vec![axes.step(&weights, 1.0)],
            curves_up: is_few.then_some(false),
        }))
    }

    fn value(&self, y: &[f64]) -> Result<Option<f64>> {
        attempt(self.problem.f.value(self.section, y, self.cx))
    }
}

impl Choice for Deviations<'_> {
    fn effect(&mut self, step: &mut [f64], keeps_active: bool) -> Result<Option<Effect>> {
        let Balance { x, force, sizes, residual, .. } = self.at;
        let mut target = self.moved(step);
        let strongest = self.own.iter().map(|&i| force[i].abs()).fold(0.0, larger);
        if keeps_active && self.own.iter().any(|&i| force[i].abs() > NOTICEABLE * sizes[i]) {
            // The force presses the move back on whatever holds it.
            let push = 4.0 * max_abs(step) / strongest;
            self.own.iter().for_each(|&i| target[i] -= push * force[i]);
        }
        let mut y = x.to_vec();
        if attempt(self.subproblems.project(self.problem, &target, &mut y, self.cx.watch))?.is_none() {
            return Ok(None);
        }
        step.iter_mut().zip(self.own).for_each(|(step, &i)| *step = y[i] - x[i]);
        let Some(change) = self.value(&y)? else { return Ok(None) };
        // The projection's rounding errors move y along the forces too.
        let slack =
            |i: usize| larger(NOTICEABLE, 10.0 * residual) * (y[i] - x[i]).abs() + FEASIBLE * x[i].abs();
        // In a corner the slopes may jump, which makes their sizes meaningless.
        let is_inside = |i: usize| self.cx.lower[i] < x[i] && x[i] < self.cx.upper[i];
        let size = |i: usize| if is_inside(i) { sizes[i] } else { force[i].abs() };
        let explained: f64 = (0..x.len()).filter(|&i| y[i] != x[i]).map(|i| size(i) * slack(i)).sum();
        let doubt = explained + ROUNDING * self.section.loss(self.player).abs();
        if change < -doubt {
            between(x, NUDGE, &y, &mut target);
            let difference = self.value(&target)?.map_or(0.0, |nearer| (nearer - change).abs());
            if !(difference > 0.0 && difference < -0.1 * change) {
                return Ok(Some(Effect { change, doubt: f64::INFINITY }));
            }
        }
        Ok(Some(Effect { change, doubt }))
    }
}

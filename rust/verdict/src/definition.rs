//! Tries the definition itself where f has values: is there a y in K with f(x, y) < 0?
//!
//! Slopes can't show that at a flat corner, or at a player's own maximum. Both lie outside the assumption
//! that f(x, ·) is convex and smooth, and both occur in ordinary models.

use std::ops::Range;

use equipoise_linalg::Dense;
use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{between, larger, max_abs, scatter};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::attempt;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Problem, Result};
use equipoise_prox::Subproblems;

use crate::verdict::{Candidate, Place, Verdict};

/// The moves that are tried, as shares of each variable's length. A variable at zero has no length of its
/// own, so the moves away from a corner reach far down.
const MOVES: [f64; 3] = [1.0, 3e-2, 1e-3];
const CORNER_MOVES: [f64; 5] = [1.0, 1e-2, 1e-4, 1e-7, 1e-10];
/// A gain counts once it exceeds this share of the terms of the slope along the move.
const NOTICEABLE: f64 = 1e-6;
/// A true gain changes by less than a tenth when the move shrinks by this factor; rounding errors don't.
const NUDGE: f64 = 1.0 - 1.0 / 128.0;
/// The most free variables of one player whose curvature is taken, at half their number squared in values.
const LARGEST_CURVED: usize = 24;

struct Trial<'a> {
    problem: &'a Problem,
    subproblems: &'a mut Subproblems,
    section: Section,
    force: &'a [f64],
    sizes: &'a [f64],
    residual: f64,
    cx: Context<'a>,
}

/// Refuses x if one of a few deviations gains.
pub(crate) fn object(
    problem: &Problem,
    subproblems: &mut Subproblems,
    (at, sizes): (Candidate, &[f64]),
    verdict: &mut Verdict,
    cx: Context,
) -> Result<()> {
    let Some(black_box) = problem.f.kernel.black_box().filter(|_| verdict.residual < 1.0) else {
        return Ok(());
    };
    let mut trial = Trial {
        problem,
        subproblems,
        section: Section::at(at.x),
        force: at.force,
        sizes,
        residual: verdict.residual,
        cx,
    };
    for (player, block) in black_box.players(at.x.len()).into_iter().enumerate() {
        verdict.objection = trial.deviation(player, block)?;
        if verdict.objection.is_some() {
            verdict.note(1.0, Place::Player(player));
            break;
        }
    }
    Ok(())
}

impl Trial<'_> {
    fn deviation(&mut self, player: usize, block: Range<usize>) -> Result<Option<Vec<f64>>> {
        let x = self.section.point.clone();
        let Context { lower, upper, .. } = self.cx;
        let fallback = Some(max_abs(&x[block.clone()])).filter(|size| *size > 0.0).unwrap_or(1.0);
        let length =
            |i: usize| (if x[i] == 0.0 { fallback } else { x[i].abs() }).min(0.5 * (upper[i] - lower[i]));
        let inward = |i: usize| f64::from(x[i] == lower[i]) - f64::from(x[i] == upper[i]);
        let (free, bound): (Vec<usize>, Vec<usize>) =
            block.partition(|&i| lower[i] < x[i] && x[i] < upper[i]);

        let corner: Vec<_> = bound.iter().map(|&i| (i, inward(i) * length(i))).collect();
        if let Some(y) = self.along(player, &corner, &CORNER_MOVES)? {
            return Ok(Some(y));
        }
        let mut direction: Vec<_> = free.iter().map(|&i| (i, length(i))).collect();
        let weights = self.least_curved(&direction)?;
        direction.iter_mut().zip(weights).for_each(|((_, length), weight)| *length *= weight);
        self.along(player, &direction, &[MOVES, MOVES.map(|step| -step)].concat())
    }

    /// The weights of the axes along which f(x, ·) curves least, or fixed ones if that can't be told.
    fn least_curved(&mut self, axes: &[(usize, f64)]) -> Result<Vec<f64>> {
        let count = axes.len();
        let step = MOVES[2];
        let arbitrary = (0..count).map(|k| 0.5 + 0.5 * scatter(k)).collect();
        if !(2..=LARGEST_CURVED).contains(&count) {
            return Ok(arbitrary);
        }
        let value = |moves: &[(usize, f64)]| {
            let mut y = self.section.point.clone();
            moves.iter().for_each(|&(i, length)| y[i] += step * length);
            self.problem.region.clip(&mut y);
            Ok(attempt(self.problem.f.kernel_value(&self.section, &y, self.cx))?.unwrap_or(f64::NAN))
        };
        let singles = axes.iter().map(|axis| value(&[*axis])).collect::<Result<Vec<f64>>>()?;
        let mut curvature = Dense::zeros(count, count)?;
        for (j, k) in (0..count).flat_map(|j| (0..=j).map(move |k| (j, k))) {
            curvature[(j, k)] = value(&[axes[j], axes[k]])? - singles[j] - singles[k];
            curvature[(k, j)] = curvature[(j, k)];
        }
        let found = max_abs(&curvature.values).is_normal().then(|| eigen(&curvature)).flatten();
        Ok(found.map_or(arbitrary, |(_, axes)| axes.row(0).to_vec()))
    }

    fn along(
        &mut self,
        player: usize,
        direction: &[(usize, f64)],
        moves: &[f64],
    ) -> Result<Option<Vec<f64>>> {
        let problem = self.problem;
        let x = &self.section.point;
        let mut y = x.clone();
        let mut nearer = x.clone();
        for step in moves.iter().filter(|_| direction.iter().any(|(_, length)| *length != 0.0)) {
            let mut target = x.clone();
            direction.iter().for_each(|&(i, length)| target[i] += step * length);
            if attempt(self.subproblems.project(problem, &target, &mut y, self.cx.watch))?.is_none() {
                continue;
            }
            let value = |y: &[f64]| {
                Ok::<_, equipoise_problem::Error>(
                    attempt(problem.f.value(&self.section, y, self.cx))?.unwrap_or(0.0),
                )
            };
            let gain = -value(&y)?;
            // The projection's rounding errors move y along the forces too.
            let moved = |i: usize| larger(NOTICEABLE, 10.0 * self.residual) * (y[i] - x[i]).abs();
            let slack =
                |i: usize| moved(i) + if y[i] == x[i] { 0.0 } else { crate::verdict::FEASIBLE * x[i].abs() };
            // In a corner the slopes may jump, which makes their sizes meaningless.
            let is_inside = |i: usize| self.cx.lower[i] < x[i] && x[i] < self.cx.upper[i];
            let size = |i: usize| if is_inside(i) { self.sizes[i] } else { self.force[i].abs() };
            let explained: f64 = (0..x.len()).map(|i| size(i) * slack(i)).sum();
            if gain > explained + ROUNDING * self.section.loss(player).abs() {
                between(x, NUDGE, &y, &mut nearer);
                let change = (gain + value(&nearer)?).abs();
                if change > 0.0 && change < 0.1 * gain {
                    return Ok(Some(y));
                }
            }
        }
        Ok(None)
    }
}

//! The residual that decides `solved`: a relative error of a point on the original problem.
//!
//! Each condition's violation is divided by the size of the terms that it is made of, so neither ρ nor
//! the units of f, of a row or of x can change it.

use equipoise_linalg::vector::{
    add_scaled, all_finite, exact_inverse, larger, max_abs, power_of_two, smaller, worst,
};

use crate::bifunction::Section;
use crate::error::attempt;
use crate::problem::Problem;
use crate::subproblem::Subproblems;
use crate::units::Units;
use crate::{Context, Multipliers, Result};

/// A point within the bounds, with the operator there and the rows' multipliers if they are known.
#[derive(Clone, Copy)]
pub(crate) struct Candidate<'a> {
    pub x: &'a [f64],
    pub force: &'a [f64],
    pub rows: Option<&'a [f64]>,
}

pub(crate) struct Judge {
    pub units: Units,
    /// Of the last point, if the problem has multipliers.
    pub multipliers: Multipliers,
    /// The largest relative violation of a row at the last point.
    pub infeasibility: f64,
    target: Vec<f64>,
    image: Vec<f64>,
    slacks: Vec<f64>,
    row_sizes: Vec<f64>,
}

impl Judge {
    pub fn new(problem: &Problem) -> Self {
        let (n, ineq_count, row_count) =
            (problem.dim(), problem.region.ineq.rhs.len(), problem.region.row_count());
        Self {
            units: Units::new(problem),
            multipliers: Multipliers { values: vec![0.0; row_count + n], ineq_count, row_count },
            infeasibility: 0.0,
            target: vec![0.0; n],
            image: vec![0.0; n],
            slacks: vec![0.0; row_count],
            row_sizes: vec![0.0; row_count],
        }
    }

    /// The residual. Above `tol` it may rest on sizes that were probed at an earlier point.
    pub fn residual(
        &mut self,
        problem: &Problem,
        subproblems: &mut Subproblems,
        candidate: Candidate,
        tol: f64,
        cx: Context,
    ) -> Result<f64> {
        let mut residual = f64::INFINITY;
        for insist in [false, true] {
            self.units.measure(problem, (candidate.x, candidate.force), insist, cx)?;
            residual = if problem.has_multipliers() {
                self.by_multipliers(problem, subproblems, candidate, cx)?
            } else {
                let step = self.aim(candidate);
                let solved =
                    attempt(subproblems.backward(problem, &self.target, step, &mut self.image, cx.watch))?;
                solved.map_or(f64::INFINITY, |()| self.by_displacement(candidate.x, step, subproblems.error))
            };
            if residual > tol || self.units.is_fresh(candidate.x) {
                break;
            }
        }
        if residual > tol && subproblems.is_nonsmooth {
            residual = residual.min(self.by_true_prox(problem, subproblems, candidate, cx)?);
            self.multipliers.values.fill(f64::NAN);
        }
        Ok(if residual.is_nan() { f64::INFINITY } else { residual })
    }

    /// A force's error relative to the size of its terms. Past the cap only rounding is forgiven.
    #[inline]
    fn relative(error: f64, size: f64, cap: f64) -> f64 {
        if size <= cap {
            return error / (size + f64::MIN_POSITIVE);
        }
        // Huge terms can cancel exactly, and swallow the others.
        let rounding = f64::EPSILON * size;
        worst(error / size, (worst(error, 0.1 * rounding) - (16.0 * rounding).min(1e-7 * cap)) / cap)
    }

    /// Sets the target x − τ F(x), for the τ that turns a force of typical size into a step of typical size.
    fn aim(&mut self, Candidate { x, force, .. }: Candidate) -> f64 {
        let step = max_abs(&self.units.weights)
            / (0..x.len()).map(|i| self.units.sizes[i].min(self.units.cap(i))).fold(max_abs(force), f64::max);
        let step = if step.is_normal() && step < 1e290 { power_of_two(step) } else { 1.0 };
        add_scaled(x, -step, force, &mut self.target);
        step
    }

    /// Raises every size by a share of the largest that `counts`, and by the share `noise` of the very largest.
    fn level_sizes(&mut self, counts: impl Fn(usize, f64, f64) -> bool, noise: f64) {
        let Units { weights, sizes, share, unit, .. } = &mut self.units;
        let (mut floor, mut floor_in_units) = (0.0, 0.0);
        for (i, (&size, &weight)) in sizes.iter().zip(&*weights).enumerate() {
            let raise = size * [noise, *share][usize::from(counts(i, size, weight))];
            (floor, floor_in_units) = (larger(floor, raise), larger(floor_in_units, raise * unit[i]));
        }
        sizes
            .iter_mut()
            .zip(&*unit)
            .for_each(|(size, unit)| *size += smaller(floor, floor_in_units * exact_inverse(*unit)));
    }

    /// How far the subproblem's solution lies from x.
    fn by_displacement(&mut self, x: &[f64], step: f64, error: f64) -> f64 {
        self.level_sizes(|_, _, _| true, 0.0);
        let units @ Units { weights, sizes, .. } = &self.units;
        (0..x.len()).fold(error / max_abs(weights), |residual, i| {
            let motion = (x[i] - self.image[i]).abs();
            let as_force =
                if sizes[i] > 0.0 { Self::relative(motion / step, sizes[i], units.cap(i)) } else { 0.0 };
            worst(residual, worst(motion / weights[i], as_force))
        })
    }

    /// At a kink no single subgradient need be small, so the whole section is used.
    fn by_true_prox(
        &mut self,
        problem: &Problem,
        subproblems: &mut Subproblems,
        at: Candidate,
        cx: Context,
    ) -> Result<f64> {
        self.units.measure(problem, (at.x, at.force), true, cx)?;
        let (step, mut section) = (self.aim(at), Section::at(at.x));
        let was_strained = subproblems.is_strained;
        let solved = problem.f.anchor(&mut section, cx);
        let solved = attempt(
            solved.and_then(|()| subproblems.prox(problem, (&section, at.x), step, &mut self.image, cx)),
        )?;
        subproblems.is_strained = was_strained;
        Ok(solved.map_or(f64::INFINITY, |()| self.by_displacement(at.x, step, subproblems.error)))
    }

    /// The backward error of the KKT conditions.
    fn by_multipliers(
        &mut self,
        problem: &Problem,
        subproblems: &mut Subproblems,
        at: Candidate,
        cx: Context,
    ) -> Result<f64> {
        let (region, x) = (&*problem.region, at.x);
        let (ineq_count, row_count) = (self.multipliers.ineq_count, self.multipliers.row_count);
        if let Some(rows) = at.rows {
            self.multipliers.values[..row_count].copy_from_slice(rows);
        } else if row_count > 0 {
            let step = self.aim(at);
            if attempt(subproblems.project(problem, &self.target, &mut self.image, cx.watch))?.is_none() {
                return Ok(f64::INFINITY);
            }
            let found = subproblems.projection_multipliers(problem);
            self.multipliers.values.iter_mut().zip(found).for_each(|(out, value)| *out = value / step);
        }
        let (rows, gradient) = (&mut self.multipliers.values[..row_count], &mut self.target);
        rows[..ineq_count].iter_mut().for_each(|value| *value = worst(*value, 0.0));
        gradient.copy_from_slice(at.force);
        for (block, span) in [(&region.ineq, 0..ineq_count), (&region.eq, ineq_count..row_count)] {
            if !span.is_empty() {
                block.matrix.add_transposed(1.0, &rows[span.clone()], gradient);
                block.matrix.add_abs_transposed(&rows[span.clone()], &mut self.units.sizes);
                block.matrix.mul(x, &mut self.slacks[span.clone()]);
                block.matrix.abs_mul(&self.units.weights, &mut self.row_sizes[span]);
            }
        }
        // Forces that a bound holds are left out of the floor: a huge cost on an unused variable says
        // nothing about the rest. Multipliers carry rounding errors from all of them, though.
        let gradient = std::mem::take(&mut self.target);
        let mut room = std::mem::take(&mut self.image);
        for (i, room) in room.iter_mut().enumerate() {
            *room = [region.upper[i] - x[i], x[i] - region.lower[i]][usize::from(gradient[i] > 0.0)];
        }
        let noise = if row_count > 0 { 1e-7 } else { 0.0 };
        self.level_sizes(|i, size, weight| room[i] * size >= gradient[i].abs() * weight, noise);

        let units @ Units { weights, sizes, .. } = &self.units;
        let (rows, on_bounds) = self.multipliers.values.split_at_mut(row_count);
        let mut residual = if all_finite(&gradient) && all_finite(sizes) { 0.0 } else { f64::INFINITY };
        for i in 0..x.len() {
            let (unbalanced, distance) =
                (Self::relative(gradient[i].abs(), sizes[i], units.cap(i)), room[i].abs() / weights[i]);
            on_bounds[i] = -gradient[i] * f64::from(distance < unbalanced);
            residual = larger(residual, smaller(unbalanced, distance));
        }
        self.infeasibility = 0.0;
        for (row, rhs) in region.ineq.rhs.iter().chain(&region.eq.rhs).enumerate() {
            let slack = rhs - self.slacks[row];
            let distance = smaller(1.0, slack.abs() / (rhs.abs() + self.row_sizes[row] + f64::MIN_POSITIVE));
            let is_violated = !(slack >= 0.0 && row < ineq_count);
            self.infeasibility = larger(self.infeasibility, distance * f64::from(is_violated));
            if !is_violated & (rows[row] > 0.0) & (distance > larger(residual, 1e-15)) {
                let mut influence = 0.0;
                region.ineq.matrix.for_row(row, |i, value| {
                    influence =
                        worst(influence, Self::relative((rows[row] * value).abs(), sizes[i], units.cap(i)));
                });
                residual = worst(residual, distance.min(influence));
            }
        }
        (self.target, self.image) = (gradient, room);
        Ok(worst(residual, self.infeasibility))
    }
}

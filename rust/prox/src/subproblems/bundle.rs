//! The inner method for a black box with kinks: a proximal bundle method.
//!
//! The model lies below the black box, so the answer satisfies the subproblem's optimality inequality
//! up to ρ times the gap between the two, which is all that (3.4) and (4.7) need of it.

use equipoise_linalg::vector::{abs_dot, axpy, between, distance_squared, dot};
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::error::defined;
use equipoise_problem::progress::Stall;
use equipoise_problem::term::{largest, max_affine};
use equipoise_problem::{Error, Result, Status};

use super::{Inner, Parts, Subproblems};
use crate::program::Program;

/// Backing off from an undefined point ends at this share of the step.
const SHORTEST_REACH: f64 = 1e-9;
/// A gap that has stopped falling is accepted at this share of the squared step.
const ROUGH: f64 = 1e-2;

/// The planes slope · y + offset.
struct Bundle {
    slopes: Dense,
    offsets: Vec<f64>,
}

impl Bundle {
    fn height(&self, k: usize, y: &[f64]) -> f64 {
        dot(self.slopes.row(k), y) + self.offsets[k]
    }

    fn top(&self, y: &[f64]) -> (usize, f64) {
        largest(self.offsets.len(), |k| self.height(k, y))
    }

    /// Adds a plane. A full bundle loses the one that is lowest at y, but never the anchor's.
    fn add(&mut self, slope: &[f64], offset: f64, y: &[f64]) {
        if self.offsets.len() < 2 * y.len() + 12 {
            self.slopes.values.extend_from_slice(slope);
            self.slopes.rows += 1;
            self.offsets.push(offset);
        } else {
            let lowest = 1 + largest(self.offsets.len() - 1, |k| -self.height(k + 1, y)).0;
            self.slopes.row_mut(lowest).copy_from_slice(slope);
            self.offsets[lowest] = offset;
        }
    }
}

impl Subproblems {
    /// Solves the subproblem with the model in place of the black box.
    fn solve_master(&mut self, inner: Inner, bundle: &Bundle, newest: &[f64], y: &mut [f64]) -> Result<()> {
        let Inner { problem, center, rho, cx, .. } = inner;
        let mut target = center.to_vec();
        axpy(-rho, newest, &mut target);
        // If the newest plane is the highest at its own minimizer, the others don't matter.
        self.backward(problem, &target, rho, y, cx.watch)?;
        if bundle.slopes.row(bundle.top(y).0) == newest {
            return Ok(());
        }
        // With that plane in the target, the model is small near a smooth solution.
        let mut relative = bundle.slopes.clone();
        (0..relative.rows).for_each(|k| axpy(-1.0, newest, relative.row_mut(k)));
        let model = max_affine(Matrix::Dense(relative), bundle.offsets.clone())
            .map_err(|_| Error::halt(Status::Diverged))?;
        let base = self.solver(problem, Parts { curvature: false, terms: true });
        let terms = base.program.terms.iter().cloned().chain([model]).collect();
        let mut master =
            base.around(Program::new(problem.region.clone(), None, terms, base.program.subsolver));
        master.solve(None, rho, &target, y, cx.watch)?;
        self.error = master.error;
        Ok(())
    }

    pub(super) fn solve_by_bundle(&mut self, inner: Inner, y: &mut [f64]) -> Result<()> {
        let Inner { section, center, rho, .. } = inner;
        let n = y.len();
        let mut bundle =
            Bundle { slopes: Dense { rows: 0, cols: n, values: Vec::new() }, offsets: Vec::new() };
        let mut point = section.point.clone();
        let mut slope = vec![0.0; n];
        let mut value = inner.value(&point)?;
        inner.gradient(&point, &mut slope)?;
        y.copy_from_slice(&point);
        let mut stall = Stall::new(0.9);
        for step in 0..200 + 30 * n {
            bundle.add(&slope, value - dot(&slope, &point), y);
            self.solve_master(inner, &bundle, &slope, y)?;
            self.is_strained = step > 15 + 3 * n;

            let last_good = point.clone();
            let mut reach = 1.0;
            point.copy_from_slice(y);
            value = loop {
                let found =
                    inner.value(&point).and_then(|value| inner.gradient(&point, &mut slope).map(|()| value));
                if reach < SHORTEST_REACH {
                    break found?;
                }
                if let Some(value) = defined(found)? {
                    break value;
                }
                reach *= 0.5;
                between(&last_good, reach, y, &mut point);
            };
            if reach < 1.0 {
                continue;
            }
            let gap = value - bundle.top(y).1;
            let noise = 4.0 * f64::EPSILON * (value.abs() + abs_dot(&slope, y));
            let idle = stall.note(gap);
            let share = if idle > 5 + n { ROUGH } else { self.accuracy };
            if rho * (gap - noise) <= share * distance_squared(y, center) || idle > 20 + 4 * n {
                break;
            }
        }
        if point != y {
            return Err(Error::Undefined {
                name: "f(x, ·)",
                entry: None,
                point: y.to_vec(),
                is_infinite: true,
            });
        }
        Ok(())
    }
}

//! The inner method for a black box with kinks: a bundle method with cutting planes (Kelley, 1960) and a fixed
//! proximal term. Each step solves the master problem
//!
//! ```text
//! minimize over y in K:  ρ maxₖ (gₖᵀy + offsetₖ) + ½‖y − c‖²,
//! ```
//!
//! and adds the plane at its solution. The model lies below the black box, so the answer satisfies the subproblem's
//! optimality inequality up to ρ times the gap between the two, which is all that (3.4) and (4.7) need of it.

use equipoise_linalg::vector::{abs_dot, axpy, between, distance_squared, dot};
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::error::defined;
use equipoise_problem::progress::Stall;
use equipoise_problem::term::{largest, max_affine};
use equipoise_problem::{Error, Result, Status};

use super::{BlackBoxSubproblem, IncludedParts, Subproblems};
use crate::structured::StructuredProgram;

/// Backing off from an undefined point ends at this fraction of the step.
const SHORTEST_FRACTION: f64 = 1e-9;
/// A gap that has stopped falling is accepted at this fraction of the squared step.
const STALLED_ACCURACY: f64 = 1e-2;

/// The planes subgradient · y + offset.
struct CuttingPlanes {
    subgradients: Dense,
    offsets: Vec<f64>,
}

impl CuttingPlanes {
    fn height(&self, k: usize, y: &[f64]) -> f64 {
        dot(self.subgradients.row(k), y) + self.offsets[k]
    }

    fn highest(&self, y: &[f64]) -> (usize, f64) {
        largest(self.offsets.len(), |k| self.height(k, y))
    }

    /// Adds a plane. A full bundle loses the one that is lowest at y, but never the anchor's.
    fn add(&mut self, subgradient: &[f64], offset: f64, y: &[f64]) {
        if self.offsets.len() < 2 * y.len() + 12 {
            self.subgradients.values.extend_from_slice(subgradient);
            self.subgradients.rows += 1;
            self.offsets.push(offset);
        } else {
            let lowest = 1 + largest(self.offsets.len() - 1, |k| -self.height(k + 1, y)).0;
            self.subgradients.row_mut(lowest).copy_from_slice(subgradient);
            self.offsets[lowest] = offset;
        }
    }
}

impl Subproblems {
    /// Solves the subproblem with the model in place of the black box.
    fn solve_master(
        &mut self,
        subproblem: BlackBoxSubproblem,
        bundle: &CuttingPlanes,
        newest: &[f64],
        y: &mut [f64],
    ) -> Result<()> {
        let BlackBoxSubproblem { problem, center, rho, cx, .. } = subproblem;
        let mut target = center.to_vec();
        axpy(-rho, newest, &mut target);
        // If the newest plane is the highest at its own minimizer, the others don't matter.
        self.backward(problem, &target, rho, y, cx.watch)?;
        if bundle.subgradients.row(bundle.highest(y).0) == newest {
            return Ok(());
        }
        // The newest subgradient is in the target and is subtracted from the others, which keeps the model small near a
        // smooth solution.
        let mut relative = bundle.subgradients.clone();
        for k in 0..relative.rows {
            axpy(-1.0, newest, relative.row_mut(k));
        }
        let model = max_affine(Matrix::Dense(relative), bundle.offsets.clone())
            .map_err(|_| Error::halt(Status::Diverged))?;
        let base = self.solver(problem, IncludedParts { curvature: false, terms: true });
        let terms = base.program.terms.iter().cloned().chain([model]).collect();
        let mut master = base.with_program(StructuredProgram::new(
            problem.region.clone(),
            None,
            terms,
            base.program.subsolver,
        ));
        master.solve(None, rho, &target, y, cx.watch)?;
        self.error = master.error;
        Ok(())
    }

    pub(super) fn solve_by_bundle(&mut self, subproblem: BlackBoxSubproblem, y: &mut [f64]) -> Result<()> {
        let BlackBoxSubproblem { section, center, rho, .. } = subproblem;
        let n = y.len();
        let mut bundle = CuttingPlanes {
            subgradients: Dense { rows: 0, cols: n, values: Vec::new() },
            offsets: Vec::new(),
        };
        let mut point = section.point.clone();
        let mut subgradient = vec![0.0; n];
        let mut value = subproblem.value(&point)?;
        subproblem.gradient(&point, &mut subgradient)?;
        y.copy_from_slice(&point);
        let mut stall = Stall::new(0.9);
        for step in 0..200 + 30 * n {
            bundle.add(&subgradient, value - dot(&subgradient, &point), y);
            self.solve_master(subproblem, &bundle, &subgradient, y)?;
            self.was_slow = step > 15 + 3 * n;

            let last_good = point.clone();
            let mut fraction = 1.0;
            point.copy_from_slice(y);
            value = loop {
                let found = subproblem
                    .value(&point)
                    .and_then(|value| subproblem.gradient(&point, &mut subgradient).map(|()| value));
                if fraction < SHORTEST_FRACTION {
                    break found?;
                }
                if let Some(value) = defined(found)? {
                    break value;
                }
                fraction *= 0.5;
                between(&last_good, fraction, y, &mut point);
            };
            if fraction < 1.0 {
                continue;
            }
            let gap = value - bundle.highest(y).1;
            let noise = 4.0 * f64::EPSILON * (value.abs() + abs_dot(&subgradient, y));
            let idle = stall.note(gap);
            let accuracy = if idle > 5 + n { STALLED_ACCURACY } else { self.accuracy };
            if rho * (gap - noise) <= accuracy * distance_squared(y, center) || idle > 20 + 4 * n {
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

//! Levenberg-Marquardt steps on Φ(z) = 0, projected on the bounds (Kanzow, Yamashita and Fukushima, 2004). With H an
//! element of the generalized Jacobian of Φ, a step is
//!
//! ```text
//! Δz = argmin ‖Φ + H Δz‖² + μ min(1, ‖Φ‖) ‖Δz‖².
//! ```
//!
//! The other stages regularize by the diagonal of J, which helps only if the operator is nearly monotone. These steps
//! don't depend on the sign of an equation or on the variable that it is paired with, and H may be singular.
//!
//! Each unknown is measured relative to itself, above a floor, and each condition relative to its largest term.

use equipoise_linalg::Sparse;
use equipoise_linalg::least_squares::DampedLeastSquares;
use equipoise_linalg::vector::{larger, max_abs};
use equipoise_problem::Result;
use equipoise_problem::progress::Stall;

use super::state::SemismoothState;
use crate::run::{Ending, Run};

/// The floors that are tried. The first suits unknowns that start at zero for want of a guess, as multipliers do. The
/// second keeps fractions, such as those of a mixture, from being overrun.
pub(crate) const FLOORS: [f64; 2] = [1.0, 1e-2];
const MAX_STEPS: usize = 150;
/// Steps in a row that may fail to lower the merit by a tenth.
const PATIENCE: usize = 40;
/// The scaling is renewed after this many steps. In between, a step must improve on the merit at the last renewal.
const STEPS_PER_SCALING: usize = 10;
const MAX_TRIALS: usize = 25;
const FIRST_MU: f64 = 1e-4;
const MIN_MU: f64 = 1e-12;
/// The factor by which μ grows after a poor or a rejected step, and shrinks after a good one.
const MU_FACTOR: f64 = 5.0;
/// A step is poor or good if it gains these fractions of what the linearization predicts.
const POOR_GAIN: f64 = 0.1;
const GOOD_GAIN: f64 = 0.6;
/// The least weight of ‖Δz‖², at which the factors need no pivoting.
const MIN_WEIGHT: f64 = 1e-12;

impl SemismoothState {
    fn rescale(&mut self, run: &Run, floor: f64) {
        let system = &mut self.system;
        let mut columns: Vec<f64> =
            self.here.z.iter().zip(&system.scale).map(|(z, scale)| larger(z.abs(), floor) / scale).collect();
        let mut rows = vec![0.0; columns.len()];
        system.matrix.largest_terms(&columns, &mut rows);
        // Without a floor, each unknown gets the length at which it would first lead a condition.
        if floor == 0.0 {
            let mut influences = vec![0.0; columns.len()];
            system.matrix.for_each(|i, j, entry| {
                if rows[i] > 0.0 {
                    influences[j] = larger(influences[j], entry.abs() / rows[i]);
                }
            });
            for (column, influence) in columns.iter_mut().zip(influences) {
                *column = if influence.is_normal() { 1.0 / influence } else { 1.0 };
            }
        }
        for (i, row) in rows.iter_mut().enumerate() {
            *row = if row.is_normal() { 1.0 / *row } else { 1.0 };
            system.weight[i] *= *row;
            system.scale[i] *= columns[i];
        }
        system.matrix.scale_rows_and_columns(&rows, &columns);
        self.remeasure(run.problem);
    }

    /// H and −Φ. An unknown on a bound stays there if the merit's gradient pushes it outward.
    fn linearized_residual(&self, run: &Run) -> (Sparse, Vec<f64>) {
        let n = self.step.len();
        let mut matrix = Sparse::with_cols(n);
        let mut target = vec![0.0; n];
        let mut descent = vec![0.0; n];
        let mut row = Vec::new();
        for (i, target) in target.iter_mut().enumerate() {
            let residual = self.here.residual(run.problem, &self.system, i);
            *target = -residual.value;
            row.push((i, residual.by_unknown));
            self.system.matrix.for_row(i, |j, entry| {
                if entry != 0.0 {
                    row.push((j, residual.by_condition * entry));
                }
            });
            for &(j, entry) in &row {
                descent[j] += entry * *target;
            }
            matrix.push_row(&mut row);
        }
        for (entry, &j) in matrix.values.iter_mut().zip(&matrix.indices) {
            let (lower, upper) = run.problem.region.kkt_bounds(j);
            if self.here.z[j] == if descent[j] < 0.0 { lower } else { upper } {
                *entry = 0.0;
            }
        }
        (matrix, target)
    }

    /// Raises μ until a step leaves `next` with a merit below `reference`. False if none does.
    fn find_damped_step(&mut self, run: &mut Run, mu: &mut f64, reference: f64) -> Result<bool> {
        let (matrix, target) = self.linearized_residual(run);
        let mut solver = DampedLeastSquares::new(&matrix)?;
        for _ in 0..MAX_TRIALS {
            let weight = larger(*mu * self.here.merit.min(1.0), MIN_WEIGHT);
            run.cx.watch.poll(8 * matrix.values.len())?;
            let is_factored = run.cx.watch.pausing(|pause| solver.factor(weight.sqrt(), pause))?;
            self.step.fill(0.0);
            if is_factored {
                solver.solve(&target, &mut self.step);
            }
            if is_factored
                && max_abs(&self.step).is_finite()
                && self.try_length(run, 1.0)?
                && self.next.merit < reference
            {
                let taken = |j: usize| (self.next.z[j] - self.here.z[j]) / self.system.scale[j];
                let left =
                    |i: usize| matrix.row(i).map(|(j, entry)| entry * taken(j)).sum::<f64>() - target[i];
                let before = self.here.merit.powi(2);
                let predicted = before - (0..target.len()).map(|i| left(i).powi(2)).sum::<f64>();
                *mu = match (before - self.next.merit.powi(2)) / larger(predicted, f64::MIN_POSITIVE) {
                    GOOD_GAIN.. => larger(*mu / MU_FACTOR, MIN_MU),
                    POOR_GAIN.. => *mu,
                    _ => *mu * MU_FACTOR,
                };
                return Ok(true);
            }
            *mu *= MU_FACTOR;
        }
        Ok(false)
    }

    pub(super) fn minimize_residual(&mut self, run: &mut Run, floor: f64) -> Result<Ending> {
        let n = run.problem.dim();
        // Rows and columns get different scales.
        self.system.is_symmetric = false;
        let mut mu = FIRST_MU;
        let mut reference = 0.0;
        let mut stall = Stall::new(0.9);
        for number in 0..MAX_STEPS {
            run.check_limit()?;
            self.relinearize(run.problem, &run.jacobian()?)?;
            if number % STEPS_PER_SCALING == 0 {
                self.rescale(run, floor);
                reference = self.here.merit;
            }
            if !self.find_damped_step(run, &mut mu, reference)? {
                break;
            }
            std::mem::swap(&mut self.here, &mut self.next);
            self.keep_as_best();
            run.visit(&self.here.z, &self.here.force);
            let ending = run.end_iteration(&self.here.z[..n], self.here.merit <= run.options.tol)?;
            if !ending.is_failed() || (floor > 0.0 && stall.note(self.here.merit) > PATIENCE) {
                return Ok(ending);
            }
        }
        Ok(Ending::Failed)
    }
}

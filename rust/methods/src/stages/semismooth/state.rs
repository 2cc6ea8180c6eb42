//! The points and the linearization that semismooth steps work on, and the merit of a point.

use equipoise_affine::{KktSolver, System};
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::clip;
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::linear::Jacobian;
use equipoise_problem::precision::LAST_DIGITS;
use equipoise_problem::{Problem, Result};

use super::fischer::{FischerResidual, box_residual};
use crate::run::Run;

#[derive(Clone)]
pub(super) struct MeritPoint {
    /// x and the rows' multipliers, in the problem's units.
    pub z: Vec<f64>,
    pub force: Vec<f64>,
    /// G(z), scaled.
    pub conditions: Vec<f64>,
    pub merit: f64,
}

impl MeritPoint {
    /// Φᵢ, in the scaled units of `system`.
    #[inline(always)]
    pub fn residual(&self, problem: &Problem, system: &System, i: usize) -> FischerResidual {
        let (lower, upper) = problem.region.kkt_bounds(i);
        let z = self.z[i];
        let inverse = 1.0 / system.scale[i];
        box_residual((z - lower) * inverse, (upper - z) * inverse, self.conditions[i])
    }
}

pub(crate) struct SemismoothState {
    /// J, with the scaling.
    pub(super) system: System,
    pub(super) kkt: KktSolver,
    /// The iterate, the trial point, and the point that a failed stage ends at.
    pub(super) here: MeritPoint,
    pub(super) next: MeritPoint,
    pub(super) best: MeritPoint,
    /// The last accepted trial point, while a longer step is tried.
    pub(super) shorter: MeritPoint,
    /// Δz, scaled.
    pub(super) step: Vec<f64>,
    /// |J| |z|: the scaled size of each condition's terms.
    pub(super) term_sizes: Vec<f64>,
    pub(super) section: Section,
    /// For each variable, whether its force is infinite on its lower bound. Empty outside the `geometric` stage.
    pub(super) has_pole: Vec<bool>,
    /// Whether `system` is the linearization at `here`.
    pub(super) is_linearized_here: bool,
    /// Whether the last step went so well that its factors are tried for the next.
    pub(super) may_reuse_factors: bool,
}

impl SemismoothState {
    /// `jacobian` is that at the run's iterate, and decides the scaling.
    pub(super) fn new(run: &Run, jacobian: &Jacobian) -> Result<Self> {
        let n = run.problem.dim();
        let constants = jacobian.intercept(run.x(), run.force());
        let system = System::of(&jacobian.matrix, &jacobian.form, &constants, &run.problem.region)?;
        let zeros = || vec![0.0; system.len()];
        let point = || MeritPoint { z: zeros(), force: vec![0.0; n], conditions: zeros(), merit: 0.0 };
        Ok(Self {
            kkt: KktSolver::new(&system),
            here: point(),
            next: point(),
            best: point(),
            shorter: point(),
            step: zeros(),
            term_sizes: zeros(),
            section: Section::new(n),
            has_pole: Vec::new(),
            is_linearized_here: true,
            may_reuse_factors: false,
            system,
        })
    }

    /// Takes the run's iterate. If that has no multipliers, those of the last solution stay.
    pub(super) fn start_at_iterate(&mut self, run: &Run) {
        let n = run.problem.dim();
        self.next.z[n..].copy_from_slice(run.dual().unwrap_or(&self.here.z[n..]));
        self.next.z[..n].copy_from_slice(run.x());
        self.next.force.copy_from_slice(run.force());
        for i in n..self.next.z.len() {
            let (lower, upper) = run.problem.region.kkt_bounds(i);
            self.next.z[i] = clip(self.next.z[i], lower, upper);
        }
        self.term_sizes.fill(0.0);
        self.measure_next(run.problem);
        std::mem::swap(&mut self.here, &mut self.next);
        self.keep_as_best();
    }

    pub(super) fn keep_as_best(&mut self) {
        self.best.z.copy_from_slice(&self.here.z);
        self.best.force.copy_from_slice(&self.here.force);
        self.best.merit = self.here.merit;
    }

    /// Takes a new Jacobian, and keeps the scaling.
    pub(super) fn relinearize(&mut self, problem: &Problem, jacobian: &Jacobian) -> Result<()> {
        // Without rows, a dense J is the operator's Jacobian itself, and is overwritten in place.
        if problem.region.row_count() == 0
            && self.system.form.is_explicit()
            && let (Matrix::Dense(own), Matrix::Dense(new)) = (&mut self.system.matrix, &jacobian.matrix)
        {
            own.values.copy_from_slice(&new.values);
            self.system.matrix.scale_rows_and_columns(&self.system.weight, &self.system.scale);
            self.kkt.forget_pattern();
            return Ok(());
        }
        let system = self.system.relinearized(jacobian, &problem.region)?;
        self.kkt = std::mem::take(&mut self.kkt).succeeded_by(&self.system, &system);
        self.system = system;
        Ok(())
    }

    /// Sets the conditions and the merit of `next`, from its z and its force.
    pub(super) fn measure_next(&mut self, problem: &Problem) {
        let region = &problem.region;
        let n = problem.dim();
        let MeritPoint { z, force, conditions, .. } = &mut self.next;
        conditions[..n].copy_from_slice(force);
        for (row, rhs) in region.ineq.rhs.iter().chain(&region.eq.rhs).enumerate() {
            conditions[n + row] = if rhs.is_finite() { *rhs } else { 0.0 };
            region.for_row(row, |i, entry| {
                conditions[n + row] -= entry * z[i];
                conditions[i] += entry * z[n + row];
            });
        }
        // A value within the rounding errors of its terms counts as zero.
        for ((value, weight), size) in conditions.iter_mut().zip(&self.system.weight).zip(&self.term_sizes) {
            *value = if (*value * weight).abs() <= LAST_DIGITS * size { 0.0 } else { *value * weight };
        }
        // No solution lies on a pole, so below the upper bound such a variable's condition is an equation.
        let residual = |i: usize| match self.has_pole.get(i) {
            Some(true) if self.next.z[i] < region.upper[i] => self.next.conditions[i],
            _ => self.next.residual(problem, &self.system, i).value,
        };
        self.next.merit = (0..self.step.len()).map(|i| residual(i).powi(2)).sum::<f64>().sqrt();
    }

    /// Marks the variables whose force is −∞ when all are on their lower bounds. The line search may find more.
    pub(super) fn find_poles(&mut self, run: &Run) -> Result<()> {
        let lowest = |(x, lower): (&f64, &f64)| if lower.is_finite() { *lower } else { *x };
        let corner: Vec<f64> = run.x().iter().zip(run.cx.lower).map(lowest).collect();
        defined(run.problem.f.operator_at(&corner, &mut self.section, &mut self.next.force, run.cx))?;
        let is_pole = |i: usize| self.section.slope[i] == f64::NEG_INFINITY && run.x()[i] > corner[i];
        self.has_pole = (0..corner.len()).map(is_pole).collect();
        self.remeasure(run.problem);
        Ok(())
    }

    pub(super) fn pole_count(&self) -> usize {
        self.has_pole.iter().filter(|has_pole| **has_pole).count()
    }

    /// Returns the iterate's new merit, after new poles have changed its definition.
    pub(super) fn remeasure(&mut self, problem: &Problem) -> f64 {
        self.next.clone_from(&self.here);
        self.measure_next(problem);
        std::mem::swap(&mut self.here, &mut self.next);
        self.keep_as_best();
        self.here.merit
    }
}

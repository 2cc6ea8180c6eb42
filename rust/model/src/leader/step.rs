//! The subproblem of a step in the controls: sequential quadratic programming (SQP) with a trust region, an exact
//! penalty, and cutting planes for the kinks of the loss.
//!
//! ```text
//! minimize   gᵀd + ½ dᵀB d + t + ν σ
//! such that  t ≥ 0,   t ≥ (gⱼ − g)ᵀd − eⱼ   for each cut j,
//!            σ ≥ 0,   σ ≥ cᵢ + aᵢᵀd          for each constraint i, and with both signs for an equation,
//!            lower ≤ d ≤ upper.
//! ```
//!
//! The step d is in units of the controls' lengths, and each constraint is divided by its size.

use equipoise_linalg::vector::{dot, larger, max_abs};
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::set::{self, Limit};
use equipoise_problem::{Options, Result, Status, Watch, bifunction};
use equipoise_solver::Solver;

/// This multiple of the identity, relative to the other data, makes the step unique.
const REGULARIZATION: f64 = 1e-12;
const MAX_ITERATIONS: usize = 200;

/// An affine function of the step.
#[derive(Clone)]
pub(super) struct Plane {
    pub value: f64,
    pub slopes: Vec<f64>,
}

impl Plane {
    fn at(&self, step: &[f64]) -> f64 {
        self.value + dot(&self.slopes, step)
    }
}

#[derive(Clone)]
pub(super) struct StepProblem {
    pub gradient: Vec<f64>,
    /// B, which is positive semidefinite.
    pub curvature: Dense,
    /// −eⱼ and gⱼ − g.
    pub cuts: Vec<Plane>,
    /// Each must be at most zero. An equation has two.
    pub constraints: Vec<Plane>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

pub(super) struct ControlStep {
    pub change: Vec<f64>,
    /// The decrease of the model of the loss.
    pub gain: f64,
    /// σ
    pub violation: f64,
    /// One for each of [`StepProblem::constraints`].
    pub multipliers: Vec<f64>,
    /// The size of the jump in the gradient at the kinks that stop the step.
    pub jump: f64,
}

impl StepProblem {
    /// The size of the gradient and the curvature, or one if both vanish.
    pub fn size(&self) -> f64 {
        let cuts = self.cuts.iter().map(|cut| max_abs(&cut.slopes));
        let size = cuts.fold(larger(max_abs(&self.gradient), max_abs(&self.curvature.values)), larger);
        if size.is_normal() { size } else { 1.0 }
    }

    pub fn violation_at(&self, step: &[f64]) -> f64 {
        self.constraints.iter().map(|constraint| constraint.at(step)).fold(0.0, larger)
    }

    /// `penalty` is ν. `None` if the solver fails.
    pub fn solve(&self, penalty: f64, watch: &Watch) -> Result<Option<ControlStep>> {
        let k = self.gradient.len();
        let size = self.size();
        // The unknowns are d, t and σ.
        let mut matrix = Dense::zeros(k + 2, k + 2)?;
        for j in 0..k {
            matrix
                .row_mut(j)
                .iter_mut()
                .zip(self.curvature.row(j))
                .for_each(|(entry, own)| *entry = own / size);
            matrix.row_mut(j)[j] += REGULARIZATION;
        }
        let q: Vec<f64> = self.gradient.iter().chain(&[size, penalty]).map(|entry| entry / size).collect();
        let cuts = self.cuts.iter().map(|cut| (cut, size, k));
        let planes: Vec<_> =
            self.constraints.iter().map(|constraint| (constraint, 1.0, k + 1)).chain(cuts).collect();
        let mut rows = Dense::zeros(planes.len(), k + 2)?;
        let mut limits = Vec::new();
        for (i, (plane, size, above)) in planes.into_iter().enumerate() {
            rows.row_mut(i).iter_mut().zip(&plane.slopes).for_each(|(entry, slope)| *entry = slope / size);
            rows.row_mut(i)[above] = -1.0;
            limits.push(-plane.value / size);
        }
        let bounds = [(&self.lower, 0.0), (&self.upper, f64::INFINITY)]
            .map(|(own, other)| Some(Limit::Each([&own[..], &[other; 2]].concat())));
        let region = set::polyhedron((Some(Matrix::Dense(rows)), Some(limits)), (None, None), bounds)?;
        let options = Options { max_iter: MAX_ITERATIONS, threads: Some(1), ..Options::default() };
        let mut solver = Solver::new(bifunction::affine(Matrix::Dense(matrix), q)?, region.into(), options)?;
        let found = watch.nested(|watch| solver.solve(None, watch))?;
        if found.status != Status::Solved {
            return Ok(None);
        }
        let mut multipliers = found.multipliers.map_or(Vec::new(), |found| found.ineq().to_vec());
        multipliers.resize(self.constraints.len() + self.cuts.len(), 0.0);
        let weights = multipliers.split_off(self.constraints.len());
        let change = found.x[..k].to_vec();
        let mut bent = vec![0.0; k];
        self.curvature.mul(&change, &mut bent);
        let kinks = self.cuts.iter().map(|cut| cut.at(&change)).fold(0.0, larger);
        Ok(Some(ControlStep {
            gain: -(dot(&self.gradient, &change) + 0.5 * dot(&change, &bent) + kinks),
            violation: found.x[k + 1],
            multipliers: multipliers.iter().map(|multiplier| multiplier * size).collect(),
            jump: self.cuts.iter().zip(weights).map(|(cut, weight)| weight * max_abs(&cut.slopes)).sum(),
            change,
        }))
    }

    /// Raises the penalty until the step does at least half of what a step could do for the constraints, and all if
    /// they can be met (Byrd, Nocedal and Waltz, 2008).
    pub fn solve_and_steer(&self, penalty: &mut f64, watch: &Watch) -> Result<Option<ControlStep>> {
        /// ν is never raised beyond this multiple of the size of the loss's slopes.
        const MAX_PENALTY: f64 = 1e6;
        if *penalty == 0.0 {
            *penalty = self.size();
        }
        let mut step = self.solve(*penalty, watch)?;
        if step.as_ref().is_none_or(|step| step.violation == 0.0) {
            return Ok(step);
        }
        let Some(ControlStep { violation: least, .. }) = self.solve(MAX_PENALTY * self.size(), watch)? else {
            return Ok(step);
        };
        let enough = if least == 0.0 {
            0.0
        } else {
            0.5 * (least + self.violation_at(&vec![0.0; self.gradient.len()]))
        };
        while step.as_ref().is_some_and(|step| step.violation > enough)
            && *penalty < MAX_PENALTY * self.size()
        {
            *penalty *= 10.0;
            step = self.solve(*penalty, watch)?;
        }
        Ok(step)
    }
}

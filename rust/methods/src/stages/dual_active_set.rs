//! Small strictly convex quadratic programs, by the subproblems' dual active-set solver. It starts from the
//! unconstrained solution, or from the last active set, and each change of that costs no factorization.

use equipoise_affine::ActiveSet;
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::axpy;
use equipoise_problem::Result;

use crate::run::{Ending, Run};

/// Beyond this many variables, the engine's few factorizations cost less than one update per constraint.
const LARGEST: usize = 120;

#[derive(Default)]
pub(super) enum Quadratic {
    #[default]
    Untried,
    /// The matrix is not positive definite.
    Unsuited,
    Kept(Box<Kept>),
}

pub(super) struct Kept {
    solver: ActiveSet,
    /// Scratch for the point with its multipliers, and for the force.
    point: Vec<f64>,
    force: Vec<f64>,
}

pub(super) fn suits(run: &Run, memory: &Quadratic) -> bool {
    let problem = run.problem;
    match memory {
        Quadratic::Untried => {
            problem.dim() <= LARGEST
                && problem.has_multipliers()
                && ActiveSet::suits(&problem.region, problem.f.matrix())
                && problem.f.matrix().is_some_and(Matrix::is_symmetric)
        }
        Quadratic::Unsuited => false,
        Quadratic::Kept(_) => true,
    }
}

pub(super) fn solve(run: &mut Run, memory: &mut Quadratic) -> Result<Ending> {
    let problem = run.problem;
    let region = &problem.region;
    let n = problem.dim();
    let Some(matrix) = problem.f.matrix() else { return Ok(Ending::Failed) };
    // It is put back only after a success, since a failure leaves it in no state to be used again.
    let mut kept = match std::mem::take(memory) {
        Quadratic::Kept(kept) => kept,
        _ => {
            let Some(solver) = ActiveSet::with_hessian(region, matrix.to_dense()?)? else {
                *memory = Quadratic::Unsuited;
                return Ok(Ending::Failed);
            };
            Box::new(Kept { solver, point: vec![0.0; n + region.row_count()], force: vec![0.0; n] })
        }
    };
    let Kept { solver, point, force } = &mut *kept;
    let (x, multipliers) = point.split_at_mut(n);
    force.iter_mut().zip(&problem.f.q).for_each(|(target, q)| *target = -q);
    solver.expect_change();
    if !solver.solve(region, force, x, multipliers, run.cx.watch)? {
        return Ok(Ending::Failed);
    }
    matrix.mul(x, force);
    axpy(1.0, &problem.f.q, force);
    run.cx.count();
    run.visit(point, force);
    let ending = run.settle()?;
    if ending.is_solved() {
        run.record(&point[..n])?;
    }
    *memory = Quadratic::Kept(kept);
    Ok(ending)
}

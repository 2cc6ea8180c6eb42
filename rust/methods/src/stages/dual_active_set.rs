//! The dual active-set method of Goldfarb and Idnani (1983), for a small affine problem whose matrix M is symmetric
//! and positive definite. That is the quadratic program: minimize ½ xᵀM x + qᵀx over K.
//!
//! It starts from the unconstrained minimum or from the last active set, and adds one violated constraint at a time.
//! Each change updates the factors. The solver is the one that the subproblems use.

use equipoise_affine::DualActiveSet;
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::axpy;
use equipoise_problem::Result;

use crate::run::{Ending, Run};

/// Beyond this many variables, the engine's few factorizations cost less than one update per constraint.
const MAX_VARIABLES: usize = 120;

#[derive(Default)]
pub(super) enum ActiveSetMemory {
    #[default]
    Untried,
    /// The matrix is not positive definite.
    Unsuited,
    Factored(Box<FactoredProgram>),
}

pub(super) struct FactoredProgram {
    solver: DualActiveSet,
    /// Scratch for the point with its multipliers, and for the force.
    point: Vec<f64>,
    force: Vec<f64>,
}

pub(super) fn suits(run: &Run, memory: &ActiveSetMemory) -> bool {
    let problem = run.problem;
    match memory {
        ActiveSetMemory::Untried => {
            problem.dim() <= MAX_VARIABLES
                && problem.has_multipliers()
                && DualActiveSet::suits(&problem.region, problem.f.matrix())
                && problem.f.matrix().is_some_and(Matrix::is_symmetric)
        }
        ActiveSetMemory::Unsuited => false,
        ActiveSetMemory::Factored(_) => true,
    }
}

pub(super) fn solve(run: &mut Run, memory: &mut ActiveSetMemory) -> Result<Ending> {
    let problem = run.problem;
    let region = &problem.region;
    let n = problem.dim();
    let Some(matrix) = problem.f.matrix() else { return Ok(Ending::Failed) };
    // It is put back only after a success, since a failure leaves it in no state to be used again.
    let mut kept = match std::mem::take(memory) {
        ActiveSetMemory::Factored(kept) => kept,
        _ => {
            let Some(solver) = DualActiveSet::with_hessian(region, matrix.to_dense()?)? else {
                *memory = ActiveSetMemory::Unsuited;
                return Ok(Ending::Failed);
            };
            Box::new(FactoredProgram {
                solver,
                point: vec![0.0; n + region.row_count()],
                force: vec![0.0; n],
            })
        }
    };
    let FactoredProgram { solver, point, force } = &mut *kept;
    let (x, multipliers) = point.split_at_mut(n);
    // Until the solve, `force` holds the right-hand side −q.
    for (rhs, q) in force.iter_mut().zip(&problem.f.q) {
        *rhs = -q;
    }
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
    *memory = ActiveSetMemory::Factored(kept);
    Ok(ending)
}

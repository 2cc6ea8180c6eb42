//! Small strictly convex quadratic programs, by the subproblems' dual active-set solver. It starts from the
//! unconstrained solution, or from the last active set, and each change of that costs no factorization.

use equipoise_affine::ActiveSet;
use equipoise_linalg::vector::axpy;
use equipoise_problem::Result;

use crate::run::Run;

/// Beyond this many variables, the engine's few factorizations cost less than one update per constraint.
const LARGEST: usize = 120;

#[derive(Default)]
pub enum Quadratic {
    #[default]
    Untried,
    Unsuited,
    /// The solver, and room for the point with its multipliers and for the force.
    Kept(Box<(ActiveSet, Vec<f64>, Vec<f64>)>),
}

pub(crate) fn dual_active_set(run: &mut Run) -> Result<bool> {
    let (problem, n) = (run.problem, run.problem.dim());
    let (region, Some(matrix)) = (&problem.region, problem.f.matrix()) else { return Ok(false) };
    // A failed solve leaves the solver in no state to be used again.
    let mut kept = match std::mem::replace(&mut run.work.quadratic, Quadratic::Unsuited) {
        Quadratic::Kept(kept) => kept,
        Quadratic::Untried
            if n <= LARGEST
                && problem.has_multipliers()
                && ActiveSet::suits(region, Some(matrix))
                && matrix.is_symmetric() =>
        {
            let Some(solver) = ActiveSet::with_hessian(region, matrix.to_dense()?)? else { return Ok(false) };
            Box::new((solver, vec![0.0; n + region.row_count()], vec![0.0; n]))
        }
        _ => return Ok(false),
    };
    run.work.quadratic = Quadratic::Untried;
    let (solver, point, force) = &mut *kept;
    let (x, multipliers) = point.split_at_mut(n);
    force.iter_mut().zip(&problem.f.q).for_each(|(target, q)| *target = -q);
    solver.expect_change();
    if !solver.solve(region, force, x, multipliers, run.cx.watch)? {
        return Ok(false);
    }
    matrix.mul(x, force);
    axpy(1.0, &problem.f.q, force);
    run.cx.count();
    run.visit(point, force);
    let is_solved = run.conclude()?;
    if is_solved {
        run.stage = "affine";
        run.record(&point[..n], f64::NAN)?;
    }
    run.work.quadratic = Quadratic::Kept(kept);
    Ok(is_solved)
}

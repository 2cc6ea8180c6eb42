//! The default method's first attempt, on a relaxation of K. It only proposes a point, which is judged on K itself.
//!
//! The subproblems use the same relaxations, so the paper's methods gain from them too.

use equipoise_problem::error::attempt;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::set::{Expected, RelaxedSet};
use equipoise_problem::{Error, Problem, Result, Status};

use crate::run::{Run, Workspace};
use crate::stages::{Memory, RelaxedMemory};

type Method = fn(&mut Run, &mut Memory) -> Result<()>;

/// The verdict measures the forces on a lone ball against the largest of them, and elsewhere each against its own terms.
/// So a relaxation that is only a ball is solved to this fraction of the tolerance.
const CURVED_TOLERANCE: f64 = 1e-4;

/// A descent takes its rows from a model's tape, and so needs all of them.
fn suits(run: &Run) -> bool {
    let Problem { f, region, .. } = run.problem;
    region.is_worth_presolving() && f.kernel.losses().is_none()
}

/// Whether it has solved the problem. If not, the iterate is the start again, or a point of K that nearly solves it.
pub(crate) fn solve(run: &mut Run, memory: &mut Memory, method: Method) -> Result<bool> {
    if !suits(run) {
        return Ok(false);
    }
    let Memory { relaxations, relaxed, .. } = memory;
    let (start, size) = (run.x().to_vec(), run.unconstrained_size());
    while let Some(RelaxedSet { region, .. }) =
        relaxations.around(&run.problem.region, run.x(), Expected::OfSize(size))?
    {
        let problem = Problem::new(run.problem.f.clone(), region.clone())?;
        relaxed.take_if(|kept| !kept.region.has_rows_of(region));
        let RelaxedMemory { work, memory, .. } = &mut **relaxed.get_or_insert_with(|| {
            let work = Workspace::new(&problem, run.options);
            Box::new(RelaxedMemory { region: region.clone(), work, memory: Memory::default() })
        });
        memory.leave_solution();
        if run.has_own_start() {
            work.forget_step();
        }
        let mut options = run.options.clone();
        if problem.has_curved_projection() && !run.problem.has_curved_projection() {
            options.tol = options.tol.min(ROUNDING.max(CURVED_TOLERANCE * options.tol));
        }
        let mut multipliers = Vec::new();
        let ending = run.hand_over(&problem, &options, work, run.start_at(&start), |other| {
            method(other, memory)?;
            multipliers.extend(other.dual().unwrap_or_default());
            Ok(())
        });
        run.forget_other_set();
        run.assume_kinks(work.has_met_kinks());
        match ending {
            Ok(()) => {}
            Err(Error::Halt(Status::MaxIter | Status::TimeLimit, _)) => return ending.map(|()| false),
            Err(Error::Halt(..) | Error::Undefined { .. }) => {
                run.move_to(&start);
                relaxations.stop_guessing();
                continue;
            }
            Err(error) => return Err(error),
        }
        if let Some(relaxation) = relaxations.confirm(run.x())? {
            if is_accepted(run, relaxation, &multipliers)? {
                return Ok(true);
            }
            relaxations.give_up();
            *relaxed = None;
            return Ok(false);
        }
    }
    *relaxed = None;
    run.move_to(&start);
    Ok(false)
}

/// The verdict on the whole problem, with zero multipliers for what was left out.
fn is_accepted(run: &mut Run, relaxation: &RelaxedSet, multipliers: &[f64]) -> Result<bool> {
    if run.problem.has_multipliers() {
        run.find_force()?;
        let mut dual = vec![0.0; run.problem.region.row_count()];
        relaxation.write_multipliers(run.x(), &mut run.force().to_vec(), multipliers, &mut dual);
        run.set_dual(Some(dual));
    }
    Ok(attempt(run.settle())?.is_some_and(|ending| ending.is_solved()))
}

//! Turns the end of a run into an [`Outcome`]: its status, its message and any caveat.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use equipoise_linalg::vector::max_abs;
use equipoise_methods::Run;
use equipoise_problem::error::attempt;
use equipoise_problem::{Error, Outcome, Result, Status};

use crate::advice;

/// Time beyond the limit in which a run that is out of time may still judge its point.
const GRACE: Duration = Duration::from_millis(100);

pub(crate) fn outcome(mut run: Run, ending: Result<()>) -> Result<Outcome> {
    let is_cancelled = matches!(ending, Err(Error::Cancelled));
    let (status, message) = status_and_message(&mut run, ending)?;
    Ok(Outcome {
        caveat: if status == Status::Solved { fixed_point_caveat(&mut run)? } else { None },
        settings: (run.options.method, run.options.tol),
        x: run.x().to_vec(),
        status,
        is_cancelled,
        message,
        residual: run.verdict().map_or(f64::INFINITY, |verdict| verdict.residual),
        iterations: run.iterations(),
        evaluations: run.cx.watch.evaluations.get(),
        multipliers: run.multipliers(),
        history: run.take_history(),
        ray: run.take_ray().filter(|_| status == Status::NoSolution),
        solve_time: run.seconds(),
    })
}

/// However the run ended, this is the one place where it becomes `solved`.
fn status_and_message(run: &mut Run, ending: Result<()>) -> Result<(Status, Cow<'static, str>)> {
    let failure = ending.err();
    let status = match failure {
        None | Some(Error::Undefined { .. }) => Status::Stalled,
        Some(Error::Cancelled) => Status::Stopped,
        Some(Error::Halt(status, _)) => status,
        Some(error) => return Err(error),
    };
    run.clip_unused_start();
    if status == Status::Infeasible {
        run.forget_verdict();
    } else if run.verdict().is_none() {
        let deadline = &run.cx.watch.deadline;
        deadline.set(deadline.get().map(|deadline| deadline.max(Instant::now() + GRACE)));
        match attempt(run.judge()) {
            Err(proof @ Error::Halt(Status::Infeasible, _)) => return status_and_message(run, Err(proof)),
            Ok(_) | Err(Error::Halt(..)) => {}
            Err(error) => return Err(error),
        }
    }
    let may_be_solved = matches!(status, Status::MaxIter | Status::TimeLimit | Status::Stalled);
    if may_be_solved && run.is_solved() && !run.is_trial() {
        return Ok((Status::Solved, Status::Solved.meaning().into()));
    }
    let failure = failure.unwrap_or(Error::halt(status));
    let undefined = run.take_undefined();
    let diagnosis = advice::Diagnosis {
        failure: &failure,
        undefined: undefined.as_ref(),
        verdict: run.verdict(),
        ray: run.ray(),
    };
    Ok((status, advice::message(run.problem, run.options, status, diagnosis).into()))
}

/// The solution of a fixed-point problem on the boundary of K need not be a fixed point.
fn fixed_point_caveat(run: &mut Run) -> Result<Option<&'static str>> {
    const MOVED: &str = "x solves the equilibrium problem, but T(x) ≠ x, because T leaves K there: x is the point of K \
                         nearest to T(x). For a fixed point, T must map K into K";
    if !run.problem.f.kernel.is_fixed_point() || !run.problem.f.terms.is_empty() {
        return Ok(None);
    }
    run.cx.watch.deadline.set(None);
    run.find_force()?;
    let size = max_abs(run.force());
    let relative_margin = run.options.tol.sqrt();
    let margin = relative_margin * (max_abs(run.x()) + size).max(relative_margin * run.cx.length);
    if size <= margin {
        return Ok(None);
    }
    run.anchor()?;
    let values = run.section().values.as_ref();
    let is_moved = values.map_or(Ok(true), |values| values.is_away_from_zero(margin, run.cx.watch))?;
    Ok(is_moved.then_some(MOVED))
}

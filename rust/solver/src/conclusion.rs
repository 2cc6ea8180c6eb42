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
    let Conclusion { status, message, error } = conclude(&mut run, ending)?;
    Ok(Outcome {
        caveat: if status == Status::Solved { fixed_point_caveat(&mut run)? } else { None },
        settings: (run.options.method, run.options.tol),
        x: run.x().to_vec(),
        status,
        is_cancelled,
        message,
        residual: run.verdict().map_or(f64::INFINITY, |verdict| verdict.residual),
        error,
        iterations: run.iterations(),
        evaluations: run.cx.watch.evaluations.get(),
        multipliers: run.multipliers(),
        history: run.take_history(error),
        ray: run.take_ray().filter(|_| status == Status::NoSolution),
        solve_time: run.seconds(),
    })
}

struct Conclusion {
    status: Status,
    message: Cow<'static, str>,
    error: f64,
}

/// However the run ended, this is the one place where it becomes `solved`.
fn conclude(run: &mut Run, ending: Result<()>) -> Result<Conclusion> {
    let failure = ending.err();
    let status = match failure {
        None | Some(Error::Undefined { .. }) => Status::Stalled,
        Some(Error::Cancelled) => Status::Stopped,
        Some(Error::Halt(status, _)) => status,
        Some(error) => return Err(error),
    };
    let mut error = f64::INFINITY;
    if status == Status::Infeasible {
        run.clip_unused_start();
        run.forget_verdict();
    } else {
        let deadline = &run.cx.watch.deadline;
        deadline.set(deadline.get().map(|deadline| deadline.max(Instant::now() + GRACE)));
        let entered = if run.is_solved() { Ok(()) } else { run.enter_if_cheap() };
        match attempt(entered).and_then(|_| attempt(run.error())) {
            Err(proof @ Error::Halt(Status::Infeasible, _)) => return conclude(run, Err(proof)),
            Ok(found) => error = found.unwrap_or(error),
            Err(Error::Halt(..)) => {}
            Err(error) => return Err(error),
        }
    }
    // A stage passes through points that it would not offer, as on its way out along a ray.
    let may_be_solved = matches!(status, Status::MaxIter | Status::TimeLimit | Status::Stalled);
    if may_be_solved && run.is_solved() && !run.is_trial() {
        return Ok(Conclusion { status: Status::Solved, message: Status::Solved.meaning().into(), error });
    }
    let failure = failure.unwrap_or(Error::halt(status));
    let undefined = run.take_undefined();
    let diagnosis = advice::Diagnosis {
        failure: &failure,
        undefined: undefined.as_ref(),
        verdict: run.verdict(),
        error,
        ray: run.ray(),
    };
    Ok(Conclusion {
        status,
        message: advice::message(run.problem, run.options, status, diagnosis).into(),
        error,
    })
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

//! The default method: second-order steps, with the paper's steps to fall back on.
//!
//! A second-order point replaces the iterate only if it halves the least residual so far. If that
//! happens without end, the residual tends to zero. If not, the run is the paper's method from some
//! point on, and converges wherever that does.

use super::driver::{Progress, drive};
use super::extragradient::Extragradient;
use super::linesearch::LineSearch;
use super::newton::newton;
use super::quasi_newton::quasi_newton;
use super::{Run, affine};
use crate::{Error, Result, Status};

/// The paper's steps between two second-order attempts start at this count, and double each time.
const FIRST_BUDGET: usize = 20;
const RESTARTS_PER_ROUND: usize = 3;
const RESTARTS: usize = 15;

pub(super) fn solve(run: &mut Run) -> Result<()> {
    let is_affine = run.problem.is_affine();
    if !is_affine || run.options.is_observed() || run.options.max_iter == 0 {
        affine::find_units(run)?;
        run.enter()?;
        run.judge()?;
        if run.is_solved() {
            return Ok(());
        }
    }
    run.check_limit()?;
    if if is_affine { affine::solve(run)? } else { second_order(run)? } {
        return Ok(());
    }
    run.enter()?;
    let (start, mut restarts) = (run.x().to_vec(), 0..RESTARTS);
    let (mut extragradient, mut line_search) = (Extragradient::new(run)?, None);
    let (mut progress, mut budget) = (Progress::default(), FIRST_BUDGET);
    loop {
        run.enter()?;
        let driven = match &mut line_search {
            None => drive(&mut extragradient, run, &mut progress, budget),
            Some(method) => drive(method, run, &mut progress, budget),
        };
        let failure = match driven {
            Ok(true) => return Ok(()),
            Ok(false) => None,
            Err(error @ (Error::Halt(Status::Stalled | Status::Diverged, _) | Error::Undefined { .. })) => {
                Some(error)
            }
            Err(error) => return Err(error),
        };
        let has_diverged = matches!(failure, Some(Error::Halt(Status::Diverged, _)));
        if run.is_solved()
            || (!has_diverged && if is_affine { affine::polish(run)? } else { second_order(run)? })
        {
            return Ok(());
        }
        // A problem that is not monotone may need another start altogether.
        let is_last = failure.is_some() && (has_diverged || line_search.is_some());
        if !is_affine && !run.work.subproblems.is_nonsmooth {
            for number in restarts.by_ref().take(if is_last { RESTARTS } else { RESTARTS_PER_ROUND }) {
                let point = run.scattered(&start, number + 4)?;
                if newton(run, &point)? {
                    return Ok(());
                }
            }
        }
        match failure {
            Some(error) if is_last => return Err(error),
            Some(_) => {
                run.enter()?;
                run.work.rho = None;
                (line_search, progress) = (Some(LineSearch::new(run)?), Progress::default());
            }
            None => budget = budget.saturating_mul(2),
        }
    }
}

/// Without a Jacobian, the steps that cost one evaluation each come first.
fn second_order(run: &mut Run) -> Result<bool> {
    let has_jacobian = run.problem.f.kernel.jacobian().is_some() && run.problem.is_explicit();
    if !has_jacobian && quasi_newton(run)? {
        return Ok(true);
    }
    let start = run.x().to_vec();
    Ok(!run.work.subproblems.is_nonsmooth && newton(run, &start)?)
}

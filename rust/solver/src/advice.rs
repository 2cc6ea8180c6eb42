//! The message of a failed solve: what happened, where, and which remedies have not been tried yet.

use equipoise_problem::conflict::row_name;
use equipoise_problem::{Error, Method, Options, Problem, Status};
use equipoise_verdict::{Place, Reason, Verdict};

/// A residual below this is that of a rough solution.
const CLOSE: f64 = 1e-3;

pub(crate) struct Diagnosis<'a> {
    pub failure: &'a Error,
    /// The last error from an undefined function value during the run.
    pub undefined: Option<&'a Error>,
    pub verdict: Option<&'a Verdict>,
    /// The point's largest error in the problem's own units.
    pub error: f64,
    pub ray: Option<&'a [f64]>,
}

/// Names the conditions in the support of a Farkas certificate, those with the largest entries first.
fn unmet_conditions(ray: &[f64]) -> String {
    const MOST_NAMED: usize = 4;
    let mut support: Vec<usize> = (0..ray.len()).filter(|&i| ray[i].abs() > f64::EPSILON.sqrt()).collect();
    support.sort_by(|&a, &b| ray[b].abs().total_cmp(&ray[a].abs()));
    let [forces, variables] = ["F", "x"].map(|kind| {
        let names: Vec<String> = support.iter().take(MOST_NAMED).map(|i| format!("{kind}[{i}]")).collect();
        names.join(", ") + if support.len() > MOST_NAMED { " and others" } else { "" }
    });
    format!("{forces} can't be balanced by any change of {variables}")
}

fn worst_condition(problem: &Problem, verdict: &Verdict) -> Option<String> {
    let place = match verdict.worst {
        Place::Player(player) => {
            return Some(format!(
                "the slopes vanish at x, but player[{player}] gains by moving, so its problem is not convex or not smooth there"
            ));
        }
        Place::Loss(player) => return Some(format!("the loss of player[{player}] is NaN or infinite at x")),
        Place::Force(i) if i < problem.dim() => format!("F[{i}]"),
        Place::Row(row) if problem.f.terms.is_empty() => row_name(&problem.region, row),
        _ => return None,
    };
    Some(match verdict.reason {
        Reason::Faded => {
            format!("{place} is zero only because it has faded below the precision of its values")
        }
        Reason::Runaway => {
            format!(
                "the worst condition is {place}, whose error is small only beside large terms that cancel"
            )
        }
        _ => format!("the worst condition is {place}, with a relative error of {:.1e}", verdict.residual),
    })
}

/// If the constraints can't be met, stationarity usually fails too, and may have the larger error. So the most violated
/// constraint is named separately.
fn worst_constraint(problem: &Problem, verdict: &Verdict) -> Option<String> {
    let place = match verdict.most_violated {
        place if place == verdict.worst || verdict.excess <= 1.0 => return None,
        Place::Force(i) => format!("F[{i}]"),
        Place::Row(row) if problem.f.terms.is_empty() => row_name(&problem.region, row),
        _ => return None,
    };
    Some(format!("the most violated constraint is {place}"))
}

fn remedies(
    problem: &Problem,
    options: &Options,
    status: Status,
    diagnosis: &Diagnosis,
) -> Vec<&'static str> {
    let lacks_precision = diagnosis.verdict.is_some_and(|verdict| verdict.lacks_precision);
    let is_undefined = matches!(diagnosis.failure, Error::Undefined { .. });
    let is_slow = matches!(status, Status::MaxIter | Status::TimeLimit | Status::Stalled) && !is_undefined;
    let reason = diagnosis.verdict.map(|verdict| verdict.reason);
    let has_run_away = status == Status::Diverged || matches!(reason, Some(Reason::Runaway | Reason::Faded));
    // A looser tolerance is no remedy for a point that is far from any solution.
    let is_close =
        diagnosis.verdict.is_some_and(|verdict| verdict.residual <= CLOSE && verdict.excess <= 1.0);
    let has_small_error = diagnosis.error <= options.tol && reason == Some(Reason::BackwardError);
    let may_break_assumptions = matches!(status, Status::MaxIter | Status::Stalled | Status::Diverged)
        && !(is_undefined || lacks_precision || is_close || has_small_error);
    let candidates = [
        (is_undefined, "give an x0 and bounds where it is defined"),
        (
            is_slow && !problem.can_linearize(),
            "for Newton steps at this size, state the problem as a Model or give jacobian or sparsity",
        ),
        (status == Status::MaxIter, "raise max_iter"),
        (status == Status::TimeLimit, "raise time_limit"),
        (is_slow && (is_close || lacks_precision), "raise tol"),
        (is_slow && has_small_error, "set atol if that error is small enough"),
        (is_slow && lacks_precision && problem.f.is_differenced(), "give the gradient"),
        (is_slow && lacks_precision, "compute in double precision and without large constants"),
        (is_slow && !lacks_precision && !is_close, "try another x0"),
        (has_run_away, "bound K"),
        (status == Status::Diverged && options.rho.is_some(), "lower rho"),
        ((is_slow || may_break_assumptions) && options.method != Method::Auto, "use method=\"auto\""),
        (may_break_assumptions, "run check_assumptions"),
        (status == Status::NoSolution, "bound K in that direction"),
        (status == Status::NoSolution, "check the signs of the data"),
    ];
    candidates.into_iter().filter_map(|(applies, remedy)| applies.then_some(remedy)).collect()
}

pub(crate) fn message(problem: &Problem, options: &Options, status: Status, diagnosis: Diagnosis) -> String {
    let mut parts = vec![diagnosis.failure.to_string()];
    if matches!(status, Status::MaxIter | Status::TimeLimit | Status::Stalled | Status::Diverged) {
        if diagnosis.verdict.is_some_and(|verdict| verdict.lacks_precision) {
            parts.push("the precision of the function's values is too low for tol".into());
        }
        parts.extend(diagnosis.verdict.and_then(|verdict| worst_condition(problem, verdict)));
        if diagnosis.error.is_finite() {
            parts.push(format!("the largest absolute error is {:.1e}", diagnosis.error));
        }
        parts.extend(diagnosis.verdict.and_then(|verdict| worst_constraint(problem, verdict)));
        let on_the_way =
            diagnosis.undefined.filter(|_| !matches!(diagnosis.failure, Error::Undefined { .. }));
        parts.extend(on_the_way.map(|undefined| format!("on the way, {undefined}")));
    }
    parts.extend(diagnosis.ray.filter(|_| status == Status::NoSolution).map(unmet_conditions));
    match &remedies(problem, options, status, &diagnosis)[..] {
        [] => {}
        [only] => parts.push((*only).into()),
        [others @ .., last] => parts.push(format!("{}, or {last}", others.join(", "))),
    }
    parts.join("; ")
}

//! The stage for Coulomb friction, which De Saxcé's form turns into a variational inequality on cones.
//!
//! That operator has a kink at every contact that sticks. The contact velocity, which `law` recovers from it, has
//! none. So `proximal` takes its steps on the velocity. They would solve the same problem for any operator, but are
//! faster only where the velocity is affine.

mod law;
mod proximal;

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{add_scaled, distance, max_abs, uniform_hash};
use equipoise_problem::error::defined;
use equipoise_problem::linear::JacobianChoice;
use equipoise_problem::{Problem, Result};

use self::law::{Contact, CoulombLaw};
use self::proximal::ProximalSteps;
use crate::run::{Ending, Run};

/// The velocity counts as affine if its linearization errs by less than this fraction of the operator's.
const AFFINE_ERROR_RATIO: f64 = 1e-3;
/// Impulses may drift among redundant contacts for a hundred steps with no fall in the residual, so only a count ends
/// the stage.
const MAX_STEPS: usize = 400;

pub(super) fn suits(problem: &Problem) -> bool {
    problem.has_curved_projection()
        && problem.has_cheap_jacobian()
        && problem.jacobian_form() == JacobianChoice::Explicit
}

pub(super) fn solve(run: &mut Run) -> Result<Ending> {
    let problem = run.problem;
    let Some(law) = CoulombLaw::on(&problem.region) else { return Ok(Ending::Failed) };
    run.enter()?;
    let start = run.x().to_vec();
    let mobility = defined(affine_mobility(run, &law));
    run.move_to(&start);
    run.anchor()?;
    let Some(mobility) = mobility?.flatten() else { return Ok(Ending::Failed) };
    let Some(mut steps) = ProximalSteps::new(law, &mobility, &start)? else { return Ok(Ending::Failed) };
    let ending = run.settle()?;
    if !ending.is_failed() {
        return Ok(ending);
    }
    for _ in 0..MAX_STEPS {
        run.check_limit()?;
        run.find_force()?;
        let Some(motion) = steps.advance(run.force(), run.cx.watch)? else { break };
        run.move_to(&steps.center);
        if defined(run.find_force())?.is_none() {
            run.move_to(&start);
            break;
        }
        // Far along a ray the residual is small too, but the steps are not.
        run.mark_as_trial();
        let ending = run.end_iteration(&steps.center, motion <= run.options.tol.sqrt())?;
        if !ending.is_failed() || motion == 0.0 {
            return Ok(ending);
        }
    }
    Ok(Ending::Failed)
}

/// The velocity's Jacobian, if that is constant. Moves the iterate to a point at which all contacts slide, since a
/// user's Jacobian may hold anything at a kink.
fn affine_mobility(run: &mut Run, law: &CoulombLaw) -> Result<Option<Matrix>> {
    let radius = (run.natural_step()? * max_abs(run.force())).max(max_abs(run.x()));
    let start = run.x().to_vec();
    let force = run.force().to_vec();
    let mut probe: Vec<f64> = (0..start.len()).map(|i| start[i] + radius * (uniform_hash(i) - 0.5)).collect();
    for Contact { span, slope } in &law.contacts {
        probe[span.start] = start[span.start] + radius * (1.0 + (span.len() as f64).sqrt() / slope);
    }
    law.region.clip(&mut probe);
    run.move_to(&probe);
    run.find_force()?;
    let jacobian = run.jacobian()?.matrix;
    let mobility = Matrix::Sparse(law.mobility(&jacobian, run.force()));

    let mut to_start = vec![0.0; start.len()];
    add_scaled(&start, -1.0, &probe, &mut to_start);
    let prediction_error = |matrix: &Matrix, from: &[f64], to: &[f64]| {
        let predicted: Vec<f64> =
            (0..to_start.len()).map(|i| from[i] + matrix.row_dot(i, &to_start)).collect();
        distance(&predicted, to)
    };
    let at_probe = law.velocity(run.force());
    let at_start = law.velocity(&force);
    let is_affine = prediction_error(&mobility, &at_probe, &at_start)
        < AFFINE_ERROR_RATIO * prediction_error(&jacobian, run.force(), &force);
    Ok(is_affine.then_some(mobility))
}

//! Two ways in which a linearization misleads although its matrix is regular: at a multiple root, and next to a pole.

use equipoise_affine::Engine;
use equipoise_linalg::TermSizes;
use equipoise_linalg::vector::{larger, max_abs, uniform_hash};
use equipoise_methods::Run;
use equipoise_problem::Result;
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::{attempt, defined};
use equipoise_problem::linear::Jacobian;

/// A derivative is doubtful if the error in x can change it by this fraction.
const MAX_CHANGE: f64 = 1e-2;
/// A variable within this fraction of ‖x‖∞ from a bound may be next to a pole.
const NEAR_BOUND: f64 = 1e-6;

/// Drops each bound that the iterate is near, and on which its force is infinite. The variable can never reach that
/// bound, as a logit share can't, so being near it is no degeneracy.
pub(super) fn drop_bounds_at_poles(run: &Run, engine: &mut Engine) -> Result<()> {
    let x = run.x();
    let limit = NEAR_BOUND * max_abs(x);
    let near_bound =
        |i: usize| [run.cx.lower[i], run.cx.upper[i]].into_iter().find(|bound| (x[i] - bound).abs() <= limit);
    let on_bounds: Vec<f64> = (0..x.len()).map(|i| near_bound(i).unwrap_or(x[i])).collect();
    let mut section = Section::at(&on_bounds);
    if on_bounds == x || defined(run.problem.f.anchor(&mut section, run.cx))?.is_some() {
        return Ok(());
    }
    for i in (0..x.len()).filter(|&i| on_bounds[i] != x[i] && section.slope[i].is_infinite()) {
        if on_bounds[i] < x[i] {
            engine.system.lower[i] = f64::NEG_INFINITY;
        } else {
            engine.system.upper[i] = f64::INFINITY;
        }
    }
    Ok(())
}

/// The rounding error of each force: from a model's tape, or else from how far F strays from its linearization over
/// moves that are too short for it to bend.
fn rounding_errors(run: &Run, jacobian: &Jacobian) -> Result<Vec<f64>> {
    const SAMPLES: usize = 4;
    const STEP: f64 = 1e-10;
    let x = run.x();
    let n = x.len();
    let mut terms = vec![TermSizes::default(); n];
    if let Some(model) = run.problem.f.kernel.structure()
        && model.term_sizes(x, &|j| TermSizes::of_variable(x[j]), STEP, &mut terms)?
    {
        return Ok(terms.iter().map(|terms| terms.rounding).collect());
    }
    let mut errors = vec![0.0; n];
    let mut forces = vec![0.0; n];
    let mut predicted = vec![0.0; n];
    for sample in 0..SAMPLES {
        let mut point: Vec<f64> =
            (0..n).map(|j| x[j] * (1.0 + STEP * uniform_hash(sample * n + j))).collect();
        run.problem.region.clip(&mut point);
        let step: Vec<f64> = point.iter().zip(x).map(|(point, x)| point - x).collect();
        jacobian.mul(&step, &mut predicted);
        if defined(run.problem.f.operator_at(&point, &mut Section::at(&point), &mut forces, run.cx))?
            .is_some()
        {
            for i in 0..n {
                errors[i] = larger(errors[i], (forces[i] - run.force()[i] - predicted[i]).abs());
            }
        }
    }
    Ok(errors)
}

/// Kantorovich's test. At a multiple root, x is off by a root of its residual, and the Jacobian there is regular. But
/// it changes noticeably over the Newton step d that the residual and the rounding errors call for:
///
/// ```text
/// ‖J⁻¹ (J(x + d) − J(x)) d‖ > 0.01 ‖d‖
/// ```
///
/// A kink at x would show the same, so the test must hold between x + d and x + 2 d too. This moves the run's iterate.
pub(super) fn is_multiple_root(run: &mut Run, jacobian: &Jacobian, engine: &mut Engine) -> Result<bool> {
    let x = run.x().to_vec();
    let n = x.len();
    let watch = run.cx.watch;
    let mut errors = engine.conditions();
    errors[n..].fill(0.0);
    for (i, (error, rounding)) in errors.iter_mut().zip(rounding_errors(run, jacobian)?).enumerate() {
        *error += rounding.copysign(if *error == 0.0 { uniform_hash(i) - 0.5 } else { *error });
    }
    let mut step = engine.rough_jvp(errors.clone(), watch)?;
    // A bound would hold both probes at one point, and the test works as well in the opposite direction.
    let blocked = |multiple: f64| {
        let is_inside =
            |&i: &usize| (run.cx.lower[i]..=run.cx.upper[i]).contains(&(x[i] + multiple * step[i]));
        n - (0..n).filter(is_inside).count()
    };
    if blocked(-2.0) < blocked(2.0) {
        step.iter_mut().for_each(|entry| *entry = -*entry);
    }
    let length = max_abs(&engine.system.scaled(&step[..n]));
    let mut last_image = vec![0.0; n];
    jacobian.mul(&step[..n], &mut last_image);
    for multiple in [1.0, 2.0] {
        let mut point: Vec<f64> = (0..n).map(|i| x[i] + multiple * step[i]).collect();
        run.problem.region.clip(&mut point);
        run.move_to(&point);
        let Some(Some(moved)) = attempt(run.find_force().and_then(|()| run.known_jacobian()))? else {
            return Ok(false);
        };
        let mut image = vec![0.0; n];
        moved.mul(&step[..n], &mut image);
        let mut change: Vec<f64> = image.iter().zip(&last_image).map(|(new, old)| new - old).collect();
        if (0..n).all(|i| change[i].abs() <= MAX_CHANGE * errors[i].abs()) {
            return Ok(false);
        }
        change.resize(errors.len(), 0.0);
        let effect = engine.rough_jvp(change, watch)?;
        if max_abs(&engine.system.scaled(&effect[..n])) <= MAX_CHANGE * length {
            return Ok(false);
        }
        last_image = image;
    }
    Ok(true)
}

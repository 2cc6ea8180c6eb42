//! Josephy's Newton method (1979). With J the Jacobian at x, each step solves the affine variational inequality
//!
//! ```text
//! find y in K with ⟨F(x) + (J + damping · D)(y − x), w − y⟩ ≥ 0 for all w in K,
//! ```
//!
//! and searches along y − x. The merit is the norm of the natural residual of the KKT conditions. D is a nonnegative
//! diagonal, and the damping grows when a step fails. A Jacobian by differences is kept up by Broyden's update (1965).
//!
//! The unknown of each affine problem is the step y − x, so that it also refines a point that is almost exact.

use std::borrow::Cow;
use std::collections::VecDeque;

use equipoise_affine::{Engine, System, phases};
use equipoise_linalg::vector::{axpy, between, distance, dot, max_abs, norm};
use equipoise_linalg::{Matrix, Sparse};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::linear::Jacobian;
use equipoise_problem::precision::{LARGEST_SQUARABLE, LAST_DIGITS};
use equipoise_problem::progress::Armijo;
use equipoise_problem::{Error, Problem, Result, Status};

use crate::run::{Ending, Run};

pub(super) const NAME: &str = "linearized";
const MAX_STEPS: usize = 150;
/// Steps in a row that may fail to lower the merit.
const PATIENCE: usize = 30;
/// A merit below this fraction of an earlier one has been lowered.
const PROGRESS_FRACTION: f64 = 0.8;
/// The first damping at a start from which Newton steps without any have just failed.
const FIRST_DAMPING: f64 = 0.1;
/// After a full step the damping falls to this fraction.
const DAMPING_DECREASE: f64 = 0.3;
/// The least damping after a step that failed, and after one that was cut short.
const DAMPING_AFTER_FAILURE: f64 = 1e-2;
const DAMPING_AFTER_CUT: f64 = 1e-3;
/// A smaller damping is set to zero.
const MIN_DAMPING: f64 = 1e-8;
/// Above this the steps are too short to help, and the stage gives up.
const MAX_DAMPING: f64 = 1e4;
/// In D, a variable counts as at least this fraction of the largest.
const MIN_RELATIVE_SIZE: f64 = 1e-3;
/// A step this many times longer than the point is trusted only if it is exact and not regularized.
const MAX_RELATIVE_STEP: f64 = 1e6;
/// The search is nonmonotone: a step must improve on the largest of this many recent merits.
const MERIT_WINDOW: usize = 3;
/// The step lengths that are tried.
const MAX_TRIALS: usize = 12;
/// The linearization holds along a step if it predicts the change of F to this fraction.
const ACCURATE_PREDICTION: f64 = 0.2;
/// A linearization that is solved to this error still gives a direction.
const USABLE_ERROR: f64 = 1e-6;
/// From this many variables on, the first affine problem is solved from a cold start if its multipliers are unknown.
const MIN_COLD_START_SIZE: usize = 200;
/// Dense kernels do this many multiplications in the time that one of the paper's steps spends on a variable.
const STEP_WORK_PER_VARIABLE: usize = 400;

/// The variables and multipliers, and the operator there.
#[derive(Clone)]
struct JosephyPoint {
    z: Vec<f64>,
    force: Vec<f64>,
}

struct Josephy<'a> {
    problem: &'a Problem,
    engine: Option<Engine>,
    jacobian: Jacobian,
    /// The regularization, as a fraction of the operator's scale.
    damping: f64,
    /// The newest first. A step must improve on the worst of them.
    recent: VecDeque<JosephyPoint>,
    section: Section,
}

pub(super) fn suits(run: &Run) -> bool {
    !run.has_met_kinks() && run.problem.is_explicit() && run.problem.can_linearize()
}

/// A Jacobian by differences takes n evaluations, and its factors n³ / 3 multiplications. A step takes two evaluations.
pub(super) fn price(problem: &Problem) -> usize {
    let n = problem.dim();
    if problem.has_cheap_jacobian() { 0 } else { n / 2 + n * n / (3 * STEP_WORK_PER_VARIABLE) }
}

/// `old_jacobian` keeps the Jacobian by differences with which the last solution was found.
pub(super) fn solve(run: &mut Run, old_jacobian: &mut Option<Matrix>, after_newton: bool) -> Result<Ending> {
    // From the last solution, it is more likely that they only had the wrong active set.
    let damping = if after_newton && !run.is_warm() { FIRST_DAMPING } else { 0.0 };
    solve_with(run, old_jacobian, None, damping)
}

/// Finishes for another stage, with the symbolic analysis of its engine if that is for the same system.
pub(super) fn refine(run: &mut Run, engine: Option<Engine>) -> Result<Ending> {
    run.begin_stage(NAME);
    solve_with(run, &mut None, engine, 0.0)
}

fn solve_with(
    run: &mut Run,
    old_jacobian: &mut Option<Matrix>,
    engine: Option<Engine>,
    damping: f64,
) -> Result<Ending> {
    let Some(mut method) = Josephy::new(run)? else { return Ok(Ending::Failed) };
    (method.engine, method.damping) = (engine, damping);
    let kept = old_jacobian.take().filter(|_| !run.has_own_start());
    let is_stale = kept.is_some();
    if let Some(jacobian) = kept {
        method.jacobian = jacobian.into();
    }
    match method.iterate(run, is_stale) {
        Ok(Ending::Solved) if !run.problem.has_cheap_jacobian() => {
            *old_jacobian = Some(method.jacobian.matrix);
            Ok(Ending::Solved)
        }
        Err(Error::Halt(Status::Diverged | Status::Stalled, _)) => Ok(Ending::Failed),
        done => done,
    }
}

/// The auxiliary variables and multipliers that fit the iterate best: those of a projected step, in which each variable
/// has its own length. A Newton step would not do, since a linearization that is not monotone can have far solutions.
pub fn dual_at(run: &mut Run) -> Result<Option<Vec<f64>>> {
    let Some(mut method) = Josephy::new(run)? else { return Ok(None) };
    let here = method.recent[0].clone();
    method.linearize(run, &here)?;
    let positive = |scale: f64| if scale.is_normal() { scale } else { 1.0 };
    let diagonal = method.damping_scales(run, &here).into_iter().map(positive).collect();
    method.jacobian = Matrix::Sparse(Sparse::diagonal(diagonal)).into();
    Ok(method.solve_linearization(run, &here)?.map(|target| target[here.force.len()..].to_vec()))
}

impl<'a> Josephy<'a> {
    fn new(run: &mut Run<'a>) -> Result<Option<Self>> {
        let problem = run.problem;
        if !(problem.is_explicit() && problem.can_linearize()) || defined(run.find_force())?.is_none() {
            return Ok(None);
        }
        let mut point = JosephyPoint { z: run.x().to_vec(), force: run.force().to_vec() };
        point.z.extend(run.dual().unwrap_or_default());
        point.z.resize(problem.lifted_region().width() + problem.lifted_region().row_count(), 0.0);
        let jacobian = Matrix::without_rows(0).into();
        let section = Section::new(problem.dim());
        Ok(Some(Self { problem, engine: None, jacobian, damping: 0.0, recent: [point].into(), section }))
    }

    fn linearize(&mut self, run: &mut Run, here: &JosephyPoint) -> Result<()> {
        let x = &here.z[..here.force.len()];
        self.jacobian = run.jacobian_at(x, &here.force)?;
        Ok(())
    }

    /// |J| |x| + |F|: the size of the terms in each force.
    fn term_sizes(&self, point: &JosephyPoint) -> Vec<f64> {
        let mut terms = point.force.clone();
        self.jacobian.abs_mul(&point.z[..terms.len()], &mut terms);
        for (term, force) in terms.iter_mut().zip(&point.force) {
            *term += force.abs();
        }
        terms
    }

    /// With `is_stale`, the first step uses the present Jacobian, which is that of another point.
    fn iterate(&mut self, run: &mut Run, mut is_stale: bool) -> Result<Ending> {
        let n = run.problem.dim();
        let tol = run.options.tol;
        let mut needs_jacobian = !is_stale;
        let mut best = self.recent[0].clone();
        let mut idle = 0;
        let mut peak_size = 0.0f64;
        let mut last_step = f64::INFINITY;
        let mut short_steps = 0;
        for _ in 0..MAX_STEPS {
            run.check_limit()?;
            let here = self.recent[0].clone();
            if needs_jacobian {
                self.linearize(run, &here)?;
                is_stale = false;
            }

            let target = self.solve_linearization(run, &here)?;
            let Some(Engine { system, .. }) = &self.engine else { break };
            let size = max_abs(&system.scaled(&here.z));
            peak_size = peak_size.max(size);
            if let Some(target) = &target {
                let step: Vec<f64> = (0..n).map(|i| target[i] - here.z[i]).collect();
                let size = size.max(tol.sqrt() * peak_size).max(f64::MIN_POSITIVE);
                // A regularized step is short even where no solution is near.
                if self.damping == 0.0 {
                    last_step = max_abs(&system.scaled(&step)) / size;
                }
            }
            let step = match target {
                Some(target) => self.line_search(run, &here, &target, is_stale)?,
                None => None,
            };
            let Some((next, t)) = step else {
                run.record(&here.z[..n])?;
                needs_jacobian = is_stale;
                // An old Jacobian is replaced before the damping is raised.
                if !is_stale {
                    self.damping = (10.0 * self.damping).max(DAMPING_AFTER_FAILURE);
                }
                if self.damping > MAX_DAMPING || (!is_stale && last_step <= tol) {
                    break;
                }
                continue;
            };
            let merit = self.merit(&next);
            let before = self.merit(&here);
            // Far from the origin a step can be short relative to x and still lower the merit. Such a step isn't
            // counted.
            short_steps = if last_step <= tol {
                short_steps + usize::from(merit >= PROGRESS_FRACTION * before)
            } else {
                0
            };
            let has_converged = merit <= 0.1 * before && last_step.min(1.0) * merit <= 0.1 * tol * before;
            // Where solutions are not isolated, or the steps are damped, only the merit shows that one has been reached.
            let has_settled = merit > 0.1 * before && merit <= tol * size;
            run.visit(&next.z, &next.force);
            let ending = run.end_iteration(&next.z[..n], has_converged || has_settled || short_steps > 0)?;
            if !ending.is_failed() || merit == 0.0 {
                return Ok(ending);
            }
            needs_jacobian = self.problem.has_jacobian() || t < 1.0 || merit > 0.5 * before;
            if !needs_jacobian {
                self.broyden_update(&here, &next);
                is_stale = true;
            }
            self.damping = match t {
                1.0 if self.damping < MIN_DAMPING => 0.0,
                1.0 => DAMPING_DECREASE * self.damping,
                0.1.. => self.damping,
                _ => (10.0 * self.damping).max(DAMPING_AFTER_CUT),
            };
            if merit < PROGRESS_FRACTION * self.merit(&best) {
                best = next.clone();
                idle = 0;
            } else {
                idle += 1;
            }
            if idle > PATIENCE {
                break;
            }
            self.recent.push_front(next);
            self.recent.truncate(MERIT_WINDOW);
        }
        run.visit(&best.z, &best.force);
        if last_step <= tol.sqrt() { run.settle() } else { Ok(Ending::Failed) }
    }

    /// The values of the KKT conditions, with those that are only rounding set to zero.
    fn conditions(&self, point: &JosephyPoint) -> Vec<f64> {
        let region = self.problem.lifted_region();
        let mut sizes = self.term_sizes(point);
        let mut values = [&point.force, self.problem.auxiliary_cost()].concat();
        sizes.extend(self.problem.auxiliary_cost().iter().map(|cost| cost.abs()));
        for (row, rhs) in region.row_blocks().iter().flat_map(|rows| &rows.rhs).enumerate() {
            let multiplier = point.z[region.width() + row];
            let rhs = if rhs.is_finite() { *rhs } else { 0.0 };
            let mut slack = rhs;
            let mut size = rhs.abs();
            region.for_row(row, |i, entry| {
                slack -= entry * point.z[i];
                size += (entry * point.z[i]).abs();
                values[i] += entry * multiplier;
                sizes[i] += (entry * multiplier).abs();
            });
            values.push(slack);
            sizes.push(size);
        }
        for (value, size) in values.iter_mut().zip(sizes) {
            if value.abs() <= LAST_DIGITS * size {
                *value = 0.0;
            }
        }
        values
    }

    /// D. Each variable is regularized on the scale of its own force, so that their units don't matter.
    fn damping_scales(&self, run: &Run, here: &JosephyPoint) -> Vec<f64> {
        let size = run.size();
        let mut scales = self.term_sizes(here);
        for (i, (scale, &x)) in scales.iter_mut().zip(&here.z).enumerate() {
            let length = if x == 0.0 { size } else { x.abs().max(MIN_RELATIVE_SIZE * size) };
            *scale = self.jacobian.diagonal(i).abs().max(*scale / length);
        }
        scales
    }

    /// The solution of the regularized linearization at `here`.
    fn solve_linearization(&mut self, run: &mut Run, here: &JosephyPoint) -> Result<Option<Vec<f64>>> {
        let n = here.force.len();
        let region = self.problem.lifted_region();
        let mut watch = run.cx.watch;
        let x = &here.z[..n];
        let mut center = here.clone();
        let first_cone = here.z.len() - region.conic.rhs.len();
        center.z[first_cone..].fill(0.0);
        // A sparse matrix gets its diagonal in any case, so that its pattern stays.
        let matrix = if self.damping == 0.0 && !self.jacobian.matrix.is_sparse() {
            Cow::Borrowed(&self.jacobian.matrix)
        } else {
            Cow::Owned(self.jacobian.plus_diagonal(self.damping, self.damping_scales(run, here))?)
        };
        let values = self.conditions(&center);
        if !(0.0..LARGEST_SQUARABLE).contains(&max_abs(&values).max(max_abs(matrix.values()))) {
            return Err(Error::halt(Status::Diverged));
        }
        let is_first = self.engine.is_none();
        let mut system = System::of(
            &matrix,
            &self.jacobian.form,
            &[&here.force, self.problem.auxiliary_cost()].concat(),
            region,
        )?;
        system.center_at(&center.z, &values);
        let engine = Engine::after(self.engine.take(), system);
        let engine = self.engine.insert(engine);
        if !is_first || run.dual().is_some() || here.z.len() == n || n < MIN_COLD_START_SIZE {
            let start: Vec<f64> = here.z.iter().zip(&center.z).map(|(z, center)| z - center).collect();
            engine.seed(&engine.system.scaled(&start));
        }
        let is_exact = engine.solve(phases::LINEARIZATION, &mut watch)?;
        let system = &engine.system;
        let mut target = center.z;
        for (i, (target, step)) in target.iter_mut().zip(&engine.best.z).enumerate() {
            *target = match i < region.width() {
                true if *step == system.lower[i] => region.lower[i],
                true if *step == system.upper[i] => region.upper[i],
                _ => *target + step * system.scale[i],
            };
        }
        let is_sensible = max_abs(&target[..n]) <= MAX_RELATIVE_STEP * max_abs(x).max(run.data_size());
        let is_usable = is_exact || engine.best.error < USABLE_ERROR;
        let is_trusted = is_sensible || (self.damping == 0.0 && is_exact);
        Ok((is_usable && is_trusted).then_some(target))
    }

    /// The norm of the KKT system's natural residual, in the units of the last linearization.
    fn merit(&self, point: &JosephyPoint) -> f64 {
        let Some(Engine { system, .. }) = &self.engine else { return f64::NAN };
        let region = self.problem.lifted_region();
        let z = system.scaled(&point.z);
        let mut residual = self.conditions(point);
        for (i, value) in residual.iter_mut().enumerate() {
            let (lower, upper) = region.kkt_bounds(i);
            *value = (*value * system.weight[i])
                .max(z[i] - upper / system.scale[i])
                .min(z[i] - lower / system.scale[i]);
        }
        for (start, cone) in &system.cones {
            let span = *start..start + cone.len();
            for i in span.clone() {
                residual[i] = z[i] - residual[i];
            }
            cone.project_dual(&mut residual[span.clone()], 0.0);
            for i in span {
                residual[i] = z[i] - residual[i];
            }
        }
        norm(&residual)
    }

    /// Backtracks toward `here` until the merit falls or the linearization is accurate.
    fn line_search(
        &mut self,
        run: &mut Run,
        here: &JosephyPoint,
        target: &[f64],
        is_stale: bool,
    ) -> Result<Option<(JosephyPoint, f64)>> {
        let n = here.force.len();
        let window = if is_stale { 1 } else { MERIT_WINDOW };
        let reference = self.recent.iter().take(window).map(|point| self.merit(point)).fold(0.0, f64::max);
        let direction: Vec<f64> = (0..n).map(|i| target[i] - here.z[i]).collect();
        let mut predicted = vec![0.0; n];
        let mut next = here.clone();
        self.jacobian.mul(&direction, &mut predicted);
        let Some(weight) = self.engine.as_ref().map(|engine| engine.system.weight.clone()) else {
            return Ok(None);
        };
        let t = Armijo::for_newton(reference, if is_stale { 1 } else { MAX_TRIALS }).search(|t| {
            if t == 1.0 {
                next.z.copy_from_slice(target)
            } else {
                between(&here.z, t, target, &mut next.z)
            }
            self.problem.lifted_region().remove_small_violations(&mut next.z)?;
            let evaluated =
                run.problem.f.operator_at(&next.z[..n], &mut self.section, &mut next.force, run.cx);
            if run.back_off(evaluated)?.is_none() {
                return Ok(f64::NAN);
            }
            let expected: Vec<f64> = (0..n).map(|i| weight[i] * t * predicted[i]).collect();
            let actual: Vec<f64> = (0..n).map(|i| weight[i] * (next.force[i] - here.force[i])).collect();
            // The natural residual may rise along a step on which the linearization holds. Such a step is good anyway.
            let is_accurate =
                !is_stale && distance(&actual, &expected) <= ACCURATE_PREDICTION * norm(&expected);
            Ok(if is_accurate { f64::NEG_INFINITY } else { self.merit(&next) })
        })?;
        Ok(t.map(|t| (next, t)))
    }

    /// Broyden's update, with each variable measured in the units of the last linearization.
    fn broyden_update(&mut self, here: &JosephyPoint, next: &JosephyPoint) {
        let (Matrix::Dense(jacobian), Some(Engine { system, .. })) =
            (&mut self.jacobian.matrix, &self.engine)
        else {
            return;
        };
        let n = here.force.len();
        let step: Vec<f64> = (0..n).map(|i| next.z[i] - here.z[i]).collect();
        let weighted: Vec<f64> = (0..n).map(|i| step[i] / system.scale[i].powi(2)).collect();
        let length = dot(&step, &weighted);
        if !length.is_normal() {
            return;
        }
        for i in 0..n {
            let secant_residual = next.force[i] - here.force[i] - dot(jacobian.row(i), &step);
            axpy(secant_residual / length, &weighted, jacobian.row_mut(i));
        }
    }
}

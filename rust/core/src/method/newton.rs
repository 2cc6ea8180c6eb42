//! Josephy's Newton method: each step solves the problem with F replaced by its linearization, plus a
//! quadratic regularization that grows when the linearization misleads.

use std::collections::VecDeque;

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{axpy, between, dot, max_abs, norm};

use super::Run;
use crate::bifunction::Section;
use crate::complementarity::{Engine, System};
use crate::error::defined;
use crate::problem::Problem;
use crate::residual::Candidate;
use crate::subproblem::Lifted;
use crate::{Context, Error, Result, Status, difference};

/// Above this size a Jacobian by differences costs more than the paper's steps.
const LARGEST_DIFFERENCED: usize = 3000;
const MAX_STEPS: usize = 150;
/// Steps in a row that may fail to lower the merit.
const PATIENCE: usize = 10;

/// The operator's Jacobian, from the user's function if it covers the whole operator and is defined.
pub(crate) fn jacobian_at(
    problem: &Problem,
    at: (&[f64], &[f64]),
    central: bool,
    cx: Context,
) -> Result<Matrix> {
    let (f, x) = (&problem.f, at.0);
    if !f.has_black_box_terms()
        && let Some(jacobian) = defined(f.jacobian(x, cx))?.flatten()
    {
        return Ok(jacobian);
    }
    let share = if f.is_differenced() {
        1e-4
    } else if central {
        1e-5
    } else {
        1e-7
    };
    let least = if f.is_differenced() { 1e-2 } else { 1e-4 } * max_abs(x).max(cx.length);
    let steps: Vec<f64> =
        x.iter().map(|x| share * (x.abs() + if *x == 0.0 { 1e2 * least } else { least })).collect();
    let mut section = Section::new(x.len());
    let operator = |point: &[f64], out: &mut [f64]| f.operator_at(point, &mut section, out, cx);
    Ok(Matrix::Dense(difference::jacobian(operator, at, &steps, central, cx)?))
}

/// The variables and multipliers, and the operator there.
#[derive(Clone)]
struct Point {
    z: Vec<f64>,
    force: Vec<f64>,
}

struct Newton {
    lifted: Lifted,
    engine: Option<Engine>,
    jacobian: Matrix,
    /// The regularization, as a share of the operator's scale.
    damping: f64,
    /// The newest first. A step must improve on the worst of them.
    recent: VecDeque<Point>,
    section: Section,
}

/// Runs from `start`, a point of K, and returns whether the run is solved.
pub(super) fn newton(run: &mut Run, start: &[f64]) -> Result<bool> {
    let (problem, n) = (run.problem, start.len());
    let is_given = problem.f.kernel.jacobian().is_some() && !problem.f.has_black_box_terms();
    if !problem.is_explicit() || (!is_given && n > LARGEST_DIFFERENCED) {
        return Ok(false);
    }
    let lifted = Lifted::new(&problem.region, &problem.f.terms);
    let mut point = Point { z: start.to_vec(), force: vec![0.0; n] };
    point.z.resize(lifted.region.width() + lifted.region.row_count(), 0.0);
    let mut section = Section::new(n);
    if defined(problem.f.operator_at(start, &mut section, &mut point.force, run.cx))?.is_none() {
        return Ok(false);
    }
    let jacobian = Matrix::without_rows(0);
    let mut newton = Newton { lifted, engine: None, jacobian, damping: 0.0, recent: [point].into(), section };
    match newton.iterate(run, is_given) {
        Err(Error::Halt(Status::Diverged | Status::Stalled, _)) => Ok(false),
        done => done,
    }
}

impl Newton {
    fn iterate(&mut self, run: &mut Run, is_given: bool) -> Result<bool> {
        let (n, mut is_stale, mut needs_jacobian) = (run.problem.dim(), false, true);
        let (mut best, mut idle) = (self.recent[0].clone(), 0);
        for _ in 0..MAX_STEPS {
            run.check_limit()?;
            let here = self.recent[0].clone();
            if needs_jacobian {
                self.jacobian = jacobian_at(run.problem, (&here.z[..n], &here.force), false, run.cx)?;
                is_stale = false;
            }
            let step = match self.solve_model(run, &here)? {
                Some(target) => self.search(run, &here, &target, is_stale)?,
                None => None,
            };
            let Some((next, t)) = step else {
                run.record(&here.z[..n], f64::NAN)?;
                needs_jacobian = is_stale;
                self.damping = if is_stale { self.damping } else { (10.0 * self.damping).max(1e-2) };
                if self.damping > 1e4 {
                    break;
                }
                continue;
            };
            if max_abs(&next.z[..n]) > 1e15 * run.work.judge.units.reach() {
                break;
            }
            run.check_fading(&next.force)?;
            let rows = &next.z[self.lifted.region.width()..];
            run.offer(Candidate { x: &next.z[..n], force: &next.force, rows: Some(rows) })?;
            run.record(&next.z[..n], f64::NAN)?;
            if run.is_solved() {
                return Ok(true);
            }
            let merit = self.merit(&next);
            needs_jacobian = is_given || t < 1.0 || merit > 0.5 * self.merit(&here);
            if !needs_jacobian {
                self.update_by_secant(&here, &next);
                is_stale = true;
            }
            self.damping = match t {
                1.0 if self.damping < 1e-8 => 0.0,
                1.0 => 0.1 * self.damping,
                0.1.. => self.damping,
                _ => (10.0 * self.damping).max(1e-3),
            };
            (best, idle) = if merit < 0.8 * self.merit(&best) { (next.clone(), 0) } else { (best, idle + 1) };
            if idle > PATIENCE {
                break;
            }
            self.recent.push_front(next);
            self.recent.truncate(3);
        }
        Ok(false)
    }

    /// The solution of the regularized linearization at `here`.
    fn solve_model(&mut self, run: &mut Run, here: &Point) -> Result<Option<Vec<f64>>> {
        let (n, mut watch) = (here.force.len(), run.cx.watch);
        let x = &here.z[..n];
        let stiffness =
            max_abs(self.jacobian.values()).max(max_abs(&here.force) / max_abs(x).max(run.cx.length));
        let matrix = self.jacobian.plus(self.damping * stiffness, &Matrix::scalar(n, 1.0))?;
        let mut linear = vec![0.0; n];
        matrix.mul(x, &mut linear);
        linear.iter_mut().zip(&here.force).for_each(|(linear, force)| *linear = force - *linear);
        linear.extend(&self.lifted.cost);
        if !(0.0..1e150).contains(&max_abs(&linear).max(max_abs(matrix.values()))) {
            return Err(Error::halt(Status::Diverged));
        }
        let is_first = self.engine.is_none();
        let engine = Engine::after(self.engine.take(), System::new(&matrix, &linear, &self.lifted.region)?);
        let engine = self.engine.insert(engine);
        if run.problem.has_multipliers() && !run.problem.f.is_differenced() {
            run.work.judge.units.adopt(&engine.system, false);
        }
        if is_first && (here.z.len() == n || n < 200) {
            engine.seed(&engine.system.scaled(&here.z));
        }
        let is_exact = engine.resume(&mut watch)? || engine.restart(&mut watch)?;
        let is_found = is_exact || engine.best_error < 1e-9 || (n <= 100 && engine.persist(1, &mut watch)?);
        let mut target = vec![0.0; here.z.len()];
        engine.system.unscale(&engine.best, &mut target);
        let is_sensible = max_abs(&target[..n]) <= 1e6 * max_abs(x).max(run.work.judge.units.reach());
        Ok(((is_found || engine.best_error < 1e-6) && (is_sensible || self.damping == 0.0 && is_exact))
            .then_some(target))
    }

    /// The norm of the KKT system's natural residual, in the units of the last model.
    fn merit(&self, point: &Point) -> f64 {
        let Some(Engine { system, .. }) = &self.engine else { return f64::NAN };
        let (n, z) = (point.force.len(), system.scaled(&point.z));
        let (mut slack, mut residual) = (vec![0.0; z.len()], vec![0.0; z.len()]);
        system.slack(&z, &mut slack);
        // The forces' rows take the true operator in place of the model.
        let multipliers: Vec<f64> = z.iter().enumerate().map(|(i, z)| if i < n { 0.0 } else { *z }).collect();
        (0..n).for_each(|i| {
            slack[i] = system.matrix.row_dot(i, &multipliers) + system.scale[i] * point.force[i]
        });
        system.natural(&z, &slack, 0.0, &mut residual);
        norm(&residual)
    }

    /// Backtracks toward `here` until the merit falls or the linearization is accurate.
    fn search(
        &mut self,
        run: &mut Run,
        here: &Point,
        target: &[f64],
        is_stale: bool,
    ) -> Result<Option<(Point, f64)>> {
        let n = here.force.len();
        let reference =
            self.recent.iter().take(if is_stale { 1 } else { 3 }).map(|p| self.merit(p)).fold(0.0, f64::max);
        let direction: Vec<f64> = (0..n).map(|i| target[i] - here.z[i]).collect();
        let (mut predicted, mut next, mut t) = (vec![0.0; n], here.clone(), 1.0);
        self.jacobian.mul(&direction, &mut predicted);
        for _ in 0..if is_stale { 1 } else { 9 } {
            if t == 1.0 {
                next.z.copy_from_slice(target)
            } else {
                between(&here.z, t, target, &mut next.z)
            }
            self.lifted.region.clip(&mut next.z);
            let evaluated =
                run.problem.f.operator_at(&next.z[..n], &mut self.section, &mut next.force, run.cx);
            if run.back_off(evaluated)?.is_some() {
                let surprise: Vec<f64> =
                    (0..n).map(|i| next.force[i] - here.force[i] - t * predicted[i]).collect();
                let is_accurate = !is_stale && norm(&surprise) <= 0.2 * t * norm(&predicted);
                if is_accurate || self.merit(&next) <= (1.0 - 1e-4 * t) * reference {
                    return Ok(Some((next, t)));
                }
            }
            t *= if t > 0.2 { 0.5 } else { 0.25 };
        }
        Ok(None)
    }

    /// Broyden's update, with each variable measured against its own size.
    fn update_by_secant(&mut self, here: &Point, next: &Point) {
        let Matrix::Dense(jacobian) = &mut self.jacobian else { return };
        let n = here.force.len();
        let step: Vec<f64> = (0..n).map(|i| next.z[i] - here.z[i]).collect();
        let least = 1e-3 * max_abs(&next.z[..n]);
        let weighted: Vec<f64> =
            (0..n).map(|i| step[i] / (next.z[i].abs() + here.z[i].abs() + least).powi(2)).collect();
        let length = dot(&step, &weighted);
        for i in (0..n).filter(|_| length.is_normal()) {
            let surprise = next.force[i] - here.force[i] - dot(jacobian.row(i), &step);
            axpy(surprise / length, &weighted, jacobian.row_mut(i));
        }
    }
}

//! A primal-dual interior method for a nonlinear operator. It needs no start in K.
//!
//! On the central path, each distance to a bound times its multiplier equals μ. Each iteration linearizes F anew, and
//! takes one Newton step toward that path with a smaller μ. The engine takes the steps, and this file gives it the
//! linearizations and the verdicts.

use equipoise_affine::{Engine, InfeasibilityMonitor, Monitor, NonlinearOperator, System};
use equipoise_linalg::vector::max_abs;
use equipoise_problem::bifunction::Section;
use equipoise_problem::linear::Jacobian;
use equipoise_problem::{Problem, Result, Watch};

use super::linearized::refine;
use crate::run::{Ending, Run};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum PathStart {
    /// The engine's own start. Only the scaling comes from the iterate.
    Cold,
    /// At a stored point of the path that led to the last solution.
    Solution,
}

/// Whether it is the stage of choice: on a large set with rows or cones, one step of `linearized` would
/// cost as much as the whole path.
pub(crate) fn suits(problem: &Problem) -> bool {
    let region = problem.lifted_region();
    region.is_large()
        && (region.row_count() > 0 || !problem.f.kernel.multipliers().is_empty())
        && region.cones.iter().all(|cone| cone.is_symmetric())
        && problem.is_explicit()
        && problem.has_cheap_jacobian()
}

/// Makes the engine's points the run's iterates.
struct PathOperator<'a, 'run> {
    run: &'a mut Run<'run>,
    section: Section,
    point: Vec<f64>,
    force: Vec<f64>,
    /// Of the last point that the engine offered.
    ending: Ending,
}

pub(super) fn solve(run: &mut Run, memory: &mut Option<Box<Engine>>, start: PathStart) -> Result<Ending> {
    let n = run.problem.dim();
    let region = run.problem.lifted_region();
    let point = run.x().to_vec();
    let mut operator =
        PathOperator { run, section: Section::new(n), point, force: vec![0.0; n], ending: Ending::Failed };
    let Some((jacobian, constants)) = operator.linearization()? else { return Ok(Ending::Failed) };
    let kept =
        memory.take().filter(|kept| start == PathStart::Solution && kept.system.is_shaped_like(region));
    operator.point.resize(region.width() + region.row_count(), 0.0);
    let mut engine = match kept {
        Some(kept) => {
            let mut system = kept.system.relinearized(&jacobian, region)?;
            system.load(&constants, region);
            Engine::after(Some(*kept), system)
        }
        None => Engine::new(System::of(&jacobian.matrix, &jacobian.form, &constants, region)?),
    };
    drop(jacobian);
    let is_accepted = match start {
        PathStart::Cold => engine.follow_path(&mut operator)?,
        PathStart::Solution => engine.rejoin_path(&mut operator)?,
    };
    if is_accepted {
        let is_kept = operator.ending.is_solved() && region.is_large();
        *memory = is_kept.then(|| Box::new(engine));
        return Ok(operator.ending);
    }
    engine.system.unscale(&engine.best.z, &mut operator.point);
    if start != PathStart::Solution && engine.best.error.is_finite() && operator.visit()? {
        refine(run, Some(engine))
    } else {
        Ok(Ending::Failed)
    }
}

impl PathOperator<'_, '_> {
    /// False if the operator is undefined at the point.
    fn visit(&mut self) -> Result<bool> {
        let Self { run, section, point, force, .. } = self;
        run.problem.region.remove_small_violations(point)?;
        if !max_abs(point).is_finite() {
            return Ok(false);
        }
        let evaluated = run.problem.f.operator_at(&point[..force.len()], section, force, run.cx);
        let is_defined = run.back_off(evaluated)?.is_some();
        if is_defined {
            run.visit(point, force);
        }
        Ok(is_defined)
    }

    /// The matrix and the constants of the linearization at the point.
    fn linearization(&mut self) -> Result<Option<(Jacobian, Vec<f64>)>> {
        if !self.visit()? {
            return Ok(None);
        }
        let jacobian = self.run.jacobian()?;
        let mut constants = jacobian.intercept(self.run.x(), &self.force);
        constants.extend_from_slice(self.run.problem.auxiliary_cost());
        Ok(max_abs(&constants).is_finite().then_some((jacobian, constants)))
    }

    fn record(&mut self) -> Result<()> {
        self.run.record(&self.point[..self.force.len()])
    }
}

impl Monitor for PathOperator<'_, '_> {
    fn watch(&self) -> &Watch {
        self.run.cx.watch
    }

    fn accept(&mut self, system: &System, z: &[f64], _: f64) -> Result<bool> {
        system.unscale(z, &mut self.point);
        self.ending = if self.visit()? { self.run.settle()? } else { Ending::Failed };
        if self.ending.is_solved() {
            self.record()?;
            if self.run.takes_extra_step() {
                self.ending = Ending::Failed;
            }
        }
        Ok(!self.ending.is_failed())
    }

    fn check_certificate(&mut self, system: &System, direction: &[f64]) -> Result<()> {
        InfeasibilityMonitor::of_set(self.run.problem.lifted_region(), self.watch())
            .check_certificate(system, direction)
    }
}

impl NonlinearOperator for PathOperator<'_, '_> {
    fn linearize(&mut self, system: &System, z: &[f64]) -> Result<Option<System>> {
        system.unscale(z, &mut self.point);
        let Some((jacobian, constants)) = self.linearization()? else { return Ok(None) };
        self.record()?;
        self.run.check_limit()?;
        let mut system = system.relinearized(&jacobian, self.run.problem.lifted_region())?;
        system.load_linear(&constants);
        Ok(Some(system))
    }
}

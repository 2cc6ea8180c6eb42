//! The central path of a nonlinear operator. It needs no start in the set.

use equipoise_affine::{Curved, Engine, Monitor, Prover, System};
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::max_abs;
use equipoise_problem::bifunction::Section;
use equipoise_problem::jacobian::tangent_constants;
use equipoise_problem::{Problem, Result, Watch};

use super::newton::newton_with;
use crate::run::Run;

/// Whether it is the stage of choice: on a large set with rows or cones, each Newton step would cost as much.
pub(crate) fn suits(problem: &Problem) -> bool {
    let region = problem.lifted_region();
    region.is_large()
        && region.row_count() > 0
        && region.cones.iter().all(|cone| cone.is_symmetric())
        && problem.is_explicit()
        && problem.has_cheap_jacobian()
}

/// Makes the engine's points the run's iterates.
struct Operator<'a, 'run> {
    run: &'a mut Run<'run>,
    section: Section,
    point: Vec<f64>,
    force: Vec<f64>,
}

/// Follows the central path, and returns whether the run is solved. Unless the path starts near the iterate,
/// which `is_warm` asks for, it takes only the scales from it.
pub(crate) fn interior(run: &mut Run, is_warm: bool) -> Result<bool> {
    let (n, region, point) = (run.problem.dim(), run.problem.lifted_region(), run.x().to_vec());
    let mut operator = Operator { run, section: Section::new(n), point, force: vec![0.0; n] };
    let Some((jacobian, constants)) = operator.tangent()? else { return Ok(false) };
    let mut engine = Engine::new(System::new(&jacobian, &constants, region)?);
    operator.point.resize(engine.system.len(), 0.0);
    operator.run.stage = "interior";
    // On its bounds an operator often has no slope, so the scales are taken again from inside.
    if !is_warm && (0..n).any(|i| jacobian.get(i, i) == 0.0) && engine.scout_path(&mut operator)? {
        let Some((jacobian, constants)) = operator.tangent()? else { return Ok(false) };
        engine = Engine::after(Some(engine), System::new(&jacobian, &constants, region)?);
    }
    let warm = is_warm.then(|| engine.system.scaled(&operator.point));
    if engine.follow_path(warm, &mut operator)? {
        return Ok(true);
    }
    engine.system.unscale(&engine.best.z, &mut operator.point);
    Ok(engine.best.error.is_finite() && operator.visit()? && newton_with(run, Some(engine))?)
}

impl Operator<'_, '_> {
    /// False if the operator is undefined at the point.
    fn visit(&mut self) -> Result<bool> {
        let Self { run, section, point, force } = self;
        run.problem.region.tidy(point)?;
        if !max_abs(point).is_finite() {
            return Ok(false);
        }
        let evaluated = run.problem.f.operator_at(&point[..force.len()], section, force, run.cx);
        Ok(run.back_off(evaluated)?.map(|()| run.visit(point, force)).is_some())
    }

    /// The matrix and the constants of the linearization at the point.
    fn tangent(&mut self) -> Result<Option<(Matrix, Vec<f64>)>> {
        if !self.visit()? {
            return Ok(None);
        }
        let jacobian = self.run.jacobian()?;
        let mut constants = tangent_constants(&jacobian, self.run.x(), &self.force);
        constants.extend_from_slice(self.run.problem.auxiliary_cost());
        Ok(max_abs(&constants).is_finite().then_some((jacobian, constants)))
    }

    fn record(&mut self) -> Result<()> {
        self.run.record(&self.point[..self.force.len()], f64::NAN)
    }
}

impl Monitor for Operator<'_, '_> {
    fn watch(&self) -> &Watch {
        self.run.cx.watch
    }

    fn accept(&mut self, system: &System, z: &[f64], _: f64) -> Result<bool> {
        system.unscale(z, &mut self.point);
        let is_solved = self.visit()? && self.run.conclude()?;
        if is_solved { self.record().map(|()| true) } else { Ok(false) }
    }

    fn refute(&mut self, system: &System, direction: &[f64]) -> Result<()> {
        Prover::of_set(self.run.problem.lifted_region(), self.watch()).refute(system, direction)
    }
}

impl Curved for Operator<'_, '_> {
    fn linearize(&mut self, system: &System, z: &[f64]) -> Result<Option<System>> {
        system.unscale(z, &mut self.point);
        let Some((jacobian, constants)) = self.tangent()? else { return Ok(None) };
        self.record()?;
        self.run.check_limit()?;
        let mut system = system.relinearized(&jacobian, self.run.problem.lifted_region())?;
        system.load_linear(&constants);
        Ok(Some(system))
    }
}

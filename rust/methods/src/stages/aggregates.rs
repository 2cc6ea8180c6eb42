//! Steps for an operator whose Jacobian is dense only through a few aggregates, which become further unknowns.
//!
//! They are unknowns of the linear systems alone. The operator is always evaluated and judged on x, as it was stated.

use equipoise_affine::{Curved, Engine, Monitor, Prover, System, phases};
use equipoise_linalg::vector::{all_finite, between, max_abs, norm};
use equipoise_problem::aggregates::AggregatedTangent;
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::set::Region;
use equipoise_problem::{Result, Watch};

use crate::run::{Ending, Run};

const MAX_STEPS: usize = 30;
/// The shares of a Newton step that are tried. Each must remove half as large a share of the error.
const LENGTHS: [f64; 3] = [1.0, 0.5, 0.2];

pub(super) fn suits(run: &Run) -> bool {
    let problem = run.problem;
    problem.f.kernel.may_have_aggregates()
        && problem.is_explicit()
        && problem.lifted_region().cones.iter().all(|cone| cone.is_symmetric())
}

/// Makes the engine's points the run's iterates.
struct Operator<'a, 'run> {
    run: &'a mut Run<'run>,
    /// K, with the aggregates as free variables after x.
    region: Region,
    section: Section,
    /// x, the aggregates, and then the auxiliary variables and the multipliers.
    point: Vec<f64>,
    force: Vec<f64>,
    /// Of the last point that the engine offered.
    ending: Ending,
}

pub(super) fn solve(run: &mut Run, memory: &mut Option<Box<Engine>>) -> Result<Ending> {
    let kept = memory.take().filter(|_| run.is_warm());
    let Some((mut operator, mut engine)) = Operator::new(run, kept)? else { return Ok(Ending::Failed) };
    let start = engine.system.scaled(&operator.point);
    let mut is_accepted = operator.newton(&mut engine)?;
    if !is_accepted && engine.system.has_pairs() && operator.restart(&mut engine, &start)? {
        is_accepted = engine.rejoin_path(&mut operator)?
            || operator.restart(&mut engine, &start)? && engine.follow_path(None, &mut operator)?;
        if !is_accepted && engine.best.error.is_finite() {
            let end = engine.best.z.clone();
            is_accepted = operator.restart(&mut engine, &end)? && operator.newton(&mut engine)?;
        }
    }
    *memory = operator.ending.is_solved().then_some(engine);
    Ok(if is_accepted { operator.ending } else { Ending::Failed })
}

impl<'a, 'run> Operator<'a, 'run> {
    /// Also an engine for the linearization at the iterate, with the multipliers and the scaling of the kept one.
    fn new(run: &'a mut Run<'run>, kept: Option<Box<Engine>>) -> Result<Option<(Self, Box<Engine>)>> {
        let Run { problem, cx, .. } = *run;
        let mut start = run.x().to_vec();
        problem.region.clip(&mut start);
        run.move_to(&start);
        if defined(run.find_force())?.is_none() {
            return Ok(None);
        }
        let Some(tangent) = problem.aggregated_tangent((run.x(), run.force()), cx)? else { return Ok(None) };
        let region = problem.aggregated_region(&tangent)?;
        let AggregatedTangent { jacobian, constants, mut point } = tangent;
        point.resize(region.width() + region.row_count(), 0.0);
        let engine = match kept.filter(|kept| kept.system.is_shaped_like(&region)) {
            None => Engine::new(System::new(&jacobian, &constants, &region)?),
            Some(kept) => {
                (region.dim..point.len()).for_each(|i| point[i] = kept.best.z[i] * kept.system.scale[i]);
                let mut system = kept.system.relinearized(&jacobian, &region)?;
                system.load(&constants, &region);
                Engine::after(Some(*kept), system)
            }
        };
        let section = Section::new(problem.dim());
        Ok(Some((
            Self { run, region, section, point, force: vec![0.0; problem.dim()], ending: Ending::Failed },
            Box::new(engine),
        )))
    }

    /// False if the operator is undefined at the point.
    fn visit(&mut self) -> Result<bool> {
        let Self { run, region, section, point, force, .. } = self;
        let n = force.len();
        let mut own = [&point[..n], &point[region.dim..]].concat();
        run.problem.region.tidy(&mut own)?;
        point[..n].copy_from_slice(&own[..n]);
        if !all_finite(point) {
            return Ok(false);
        }
        let evaluated = run.problem.f.operator_at(&own[..n], section, force, run.cx);
        Ok(run.back_off(evaluated)?.map(|()| run.visit(&own, force)).is_some())
    }

    /// The linearization at z, in the units of `system`. The point's aggregates get their true values.
    fn system_at(&mut self, system: &System, z: &[f64]) -> Result<Option<System>> {
        system.unscale(z, &mut self.point);
        if !self.visit()? {
            return Ok(None);
        }
        let Run { problem, cx, .. } = *self.run;
        let Some(tangent) = problem.aggregated_tangent((self.run.x(), &self.force), cx)? else {
            return Ok(None);
        };
        self.point[..self.region.dim].copy_from_slice(&tangent.point);
        let mut system = system.relinearized(&tangent.jacobian, &self.region)?;
        system.load_linear(&tangent.constants);
        Ok(Some(system))
    }

    /// Moves the point and the engine to z. False if the operator is undefined there.
    fn restart(&mut self, engine: &mut Engine, z: &[f64]) -> Result<bool> {
        let Some(system) = self.system_at(&engine.system, z)? else { return Ok(false) };
        engine.relinearize(system);
        engine.best.z.copy_from_slice(z);
        Ok(true)
    }

    /// The natural residual of the point, for the linearization there.
    fn residual(&self, system: &System) -> Vec<f64> {
        let z = system.scaled(&self.point);
        let [mut slack, mut residual] = [(); 2].map(|()| vec![0.0; z.len()]);
        system.slack(&z, &mut slack);
        system.natural(&z, &slack, 0.0, &mut residual);
        residual
    }

    /// Newton steps from the point, for as long as a few active sets solve each. True if they end in a verdict.
    fn newton(&mut self, engine: &mut Engine) -> Result<bool> {
        let mut error = norm(&self.residual(&engine.system));
        'steps: for _ in 0..MAX_STEPS {
            self.run.check_limit()?;
            let here = engine.system.scaled(&self.point);
            engine.seed(&here);
            if !engine.solve(phases::FACE, &mut self.watch())? {
                break;
            }
            let mut trial = engine.best.z.clone();
            for length in LENGTHS {
                if length < 1.0 {
                    between(&here, length, &engine.best.z, &mut trial);
                }
                let Some(system) = self.system_at(&engine.system, &trial)? else { continue };
                let residual = self.residual(&system);
                let is_near = max_abs(&residual) <= self.run.options.tol * system.size(&trial);
                let has_fallen = norm(&residual) < (1.0 - length / 2.0) * error;
                if is_near || has_fallen {
                    error = norm(&residual);
                    engine.relinearize(system);
                    self.ending = self.run.end_iteration(&self.point[..self.force.len()], is_near)?;
                    if !(self.ending.is_failed() && has_fallen) {
                        break 'steps;
                    }
                    continue 'steps;
                }
            }
            break;
        }
        Ok(!self.ending.is_failed())
    }
}

impl Monitor for Operator<'_, '_> {
    fn watch(&self) -> &Watch {
        self.run.cx.watch
    }

    fn accept(&mut self, system: &System, z: &[f64], _: f64) -> Result<bool> {
        system.unscale(z, &mut self.point);
        self.ending = if self.visit()? { self.run.settle()? } else { Ending::Failed };
        if self.ending.is_solved() {
            self.run.record(&self.point[..self.force.len()])?;
        }
        Ok(!self.ending.is_failed())
    }

    fn refute(&mut self, system: &System, direction: &[f64]) -> Result<()> {
        Prover::of_set(&self.region, self.watch()).refute(system, direction)
    }
}

impl Curved for Operator<'_, '_> {
    fn linearize(&mut self, system: &System, z: &[f64]) -> Result<Option<System>> {
        let Some(system) = self.system_at(system, z)? else { return Ok(None) };
        self.run.record(&self.point[..self.force.len()])?;
        self.run.check_limit().map(|()| Some(system))
    }
}

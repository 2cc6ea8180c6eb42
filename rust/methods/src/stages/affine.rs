//! The stages for an affine operator, whose KKT conditions are one complementarity problem for the engine.

use std::cell::OnceCell;
use std::sync::Arc;

use equipoise_affine::{
    CLOSE, Engine, Horizon, InfeasibilityMonitor, Monitor, Phases, System, no_solution_ray, phases,
    proven_ray,
};
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{axpy, max_abs};
use equipoise_problem::linear::{Jacobian, JacobianChoice};
use equipoise_problem::set::Region;
use equipoise_problem::{Error, Problem, Result, Status, Watch};
use equipoise_verdict::BALANCED;

use super::lifted_price::PRODUCTS_PER_STEP;
use super::linearized::refine;
use crate::run::{Ending, Run};

/// The products of a larger point with the data could overflow.
const MAX_POINT_SIZE: f64 = 1e100;

/// The engine with its factors and active set, kept between solves.
pub(super) struct EngineMemory {
    engine: Engine,
    /// The region whose data the engine holds.
    region: Arc<Region>,
    /// The region's time periods, once they have been looked for. A warm start may be shifted along them.
    horizon: OnceCell<Option<Horizon>>,
    point: Vec<f64>,
    force: Vec<f64>,
    /// Whether its scaling was chosen for the data of an earlier solve.
    pub is_reused: bool,
    is_at_solution: bool,
}

impl EngineMemory {
    pub(super) fn is_warm(&self) -> bool {
        self.engine.is_warm
    }

    /// An engine for the problem's present data, from the kept one if there is one.
    fn load(kept: Option<Box<Self>>, problem: &Problem, watch: &Watch) -> Result<Box<Self>> {
        let f = &problem.f;
        let region = problem.region.clone();
        let lifted_data = || ([&f.q[..], problem.auxiliary_cost()].concat(), problem.lifted_region());
        if let Some(mut kept) = kept {
            if Arc::ptr_eq(&kept.region, &region) {
                kept.engine.system.load_linear(&f.q);
            } else {
                let (linear, lifted) = lifted_data();
                kept.engine.system.load(&linear, lifted);
            }
            if kept.engine.is_warm
                && kept.engine.system.matrix.is_sparse()
                && let Some(horizon) = kept.horizon.get_or_init(|| Horizon::of(problem.lifted_region()))
            {
                kept.engine.roll(horizon);
            }
            kept.region = region;
            return Ok(kept);
        }
        let (linear, lifted) = lifted_data();
        let system =
            match f.kernel.structure().filter(|_| problem.jacobian_form() == JacobianChoice::Augmented) {
                Some(structure) => {
                    let Jacobian { matrix, form } =
                        structure.formed_jacobian(&vec![0.0; problem.dim()], watch)?;
                    System::of(&matrix, &form, &linear, lifted)?
                }
                None => explicit_system(problem)?,
            };
        let engine = Engine::new(system);
        let point = vec![0.0; engine.system.len()];
        let force = vec![0.0; problem.dim()];
        Ok(Box::new(Self {
            engine,
            region,
            horizon: OnceCell::new(),
            point,
            force,
            is_reused: false,
            is_at_solution: false,
        }))
    }

    /// An engine for a problem with another bifunction, which starts from the old one's solution.
    pub fn after(old: Self, problem: &Problem) -> Result<Box<Self>> {
        let mut kept = Self::load(None, problem, &Watch::default())?;
        kept.engine = Engine::after(Some(old.engine), kept.engine.system);
        Ok(kept)
    }

    pub fn leave_solution(&mut self) {
        self.is_reused = true;
        self.is_at_solution = false;
    }

    pub fn at_solution(&mut self) -> Option<&mut Engine> {
        self.is_at_solution.then_some(&mut self.engine)
    }
}

fn explicit_system(problem: &Problem) -> Result<System> {
    let linear = [&problem.f.q[..], problem.auxiliary_cost()].concat();
    System::new(problem.f.matrix().unwrap_or(&Matrix::without_rows(0)), &linear, problem.lifted_region())
}

/// Passes the engine's points to the run, which records and judges them.
struct EngineReporter<'a, 'run> {
    run: &'a mut Run<'run>,
    point: &'a mut [f64],
    force: &'a mut [f64],
    /// Of the last point that the engine offered.
    ending: Ending,
}

impl EngineReporter<'_, '_> {
    /// Takes a point into the original units and into the bounds. False if it is too large to evaluate.
    fn read(&mut self, system: &System, z: &[f64]) -> Result<bool> {
        system.unscale(z, self.point);
        let is_moderate = (0.0..MAX_POINT_SIZE).contains(&max_abs(self.point));
        if is_moderate {
            self.run.problem.region.remove_small_violations(self.point)?;
        }
        Ok(is_moderate)
    }

    /// Makes a point the iterate. False if it is too large to evaluate.
    fn visit(&mut self, system: &System, z: &[f64]) -> Result<bool> {
        if !self.read(system, z)? {
            return Ok(false);
        }
        let problem = self.run.problem;
        if let Some(matrix) = problem.f.matrix() {
            matrix.mul(&self.point[..problem.dim()], self.force);
        }
        axpy(1.0, &problem.f.q, self.force);
        self.run.cx.count();
        self.run.visit(self.point, self.force);
        Ok(true)
    }

    fn record(&mut self) -> Result<()> {
        self.run.record(&self.point[..self.force.len()])
    }
}

impl Monitor for EngineReporter<'_, '_> {
    fn watch(&self) -> &Watch {
        self.run.cx.watch
    }

    fn problem(&self) -> Option<&Problem> {
        Some(self.run.problem)
    }

    fn allows(&self, phase: &str) -> bool {
        self.run.options.allows(phase)
    }

    fn begin(&mut self, phase: &'static str) {
        self.run.begin_stage(phase);
    }

    fn step(&mut self, system: &System, z: &[f64]) -> Result<()> {
        if !system.cones.is_empty() {
            system.unscale(z, self.point);
            self.run.require_balance(self.point, BALANCED * BALANCED)?;
        }
        let is_shown = self.run.is_observed() && self.read(system, z)?;
        let recorded = if is_shown { self.run.record_passing(self.point) } else { self.record() };
        let ending = recorded.and_then(|()| self.run.check_limit());
        if matches!(ending, Err(Error::Cancelled | Error::Halt(Status::MaxIter, _))) {
            self.visit(system, z)?;
        }
        ending
    }

    fn accept(&mut self, system: &System, z: &[f64], _: f64) -> Result<bool> {
        self.ending = if self.visit(system, z)? { self.run.settle()? } else { Ending::Failed };
        if self.ending.is_solved() {
            self.record()?;
        }
        Ok(!self.ending.is_failed())
    }

    fn check_certificate(&mut self, system: &System, direction: &[f64]) -> Result<()> {
        let problem = self.run.problem;
        InfeasibilityMonitor::of_set(problem.lifted_region(), self.watch())
            .check_certificate(system, direction)?;
        proven_ray(problem, system, direction).map_or(Ok(()), |ray| self.run.end_without_solution(ray))
    }
}

/// The paper's steps that cost as much as the factors of a cold start.
pub(super) fn price(run: &Run, kept: &mut Option<Box<EngineMemory>>) -> Result<usize> {
    let problem = run.problem;
    // A general-sum game is solved by pivots, without factors.
    if !problem.region.is_large() || problem.finite_game().is_some_and(|game| !game.is_zero_sum) {
        return Ok(0);
    }
    let kept = match kept {
        Some(kept) => kept,
        None => kept.insert(EngineMemory::load(None, problem, run.cx.watch)?),
    };
    Ok(kept.engine.products_per_factorization(run.cx.watch)? / PRODUCTS_PER_STEP)
}

/// Runs these phases of the engine, from its warm start if it has one.
pub(super) fn search(run: &mut Run, kept: &mut Option<Box<EngineMemory>>, phases: Phases) -> Result<Ending> {
    with_engine(run, kept, |engine, reporter| engine.solve(phases, reporter))
}

/// Runs `phases` on the kept engine, which stays usable however they end.
///
/// A point that is close in the engine's units may still be refused, and then Newton steps refine it.
fn with_engine(
    run: &mut Run,
    kept: &mut Option<Box<EngineMemory>>,
    phases: impl FnOnce(&mut Engine, &mut EngineReporter) -> Result<bool>,
) -> Result<Ending> {
    let loaded = EngineMemory::load(kept.take(), run.problem, run.cx.watch)?;
    let EngineMemory { engine, point, force, is_at_solution, .. } = &mut **kept.insert(loaded);
    let mut reporter = EngineReporter { run, point, force, ending: Ending::Failed };
    let searched = phases(engine, &mut reporter);
    let is_over = matches!(searched, Ok(true) | Err(Error::Halt(Status::Infeasible | Status::NoSolution, _)));
    if !is_over && engine.best.error.is_finite() {
        reporter.visit(&engine.system, &engine.best.z)?;
    }
    searched?;
    *is_at_solution = reporter.ending.is_solved();
    engine.is_warm = *is_at_solution;
    match reporter.ending {
        Ending::Failed if engine.best.error <= CLOSE => refine(run, None),
        ending => Ok(ending),
    }
}

/// Tries to finish from the iterate: the caller's start, or where the paper's steps have led.
pub(super) fn polish(run: &mut Run, kept: &mut Option<Box<EngineMemory>>) -> Result<Ending> {
    run.find_force()?;
    run.find_multipliers()?;
    run.check_limit()?;
    with_engine(run, kept, |engine, reporter| {
        let (x, dual) = reporter.point.split_at_mut(reporter.force.len());
        x.copy_from_slice(reporter.run.x());
        match reporter.run.dual() {
            Some(known) => dual.copy_from_slice(known),
            None => dual.fill(0.0),
        }
        engine.seed(&engine.system.scaled(reporter.point));
        engine.solve(phases::POLISH, reporter)
    })
}

/// Fails with `infeasible` or `no_solution` if the problem is affine and has a Farkas certificate of either.
pub(super) fn refute(run: &mut Run, kept: &mut Option<Box<EngineMemory>>) -> Result<()> {
    if !run.problem.is_affine() {
        return Ok(());
    }
    run.examine_set()?;
    let loaded = EngineMemory::load(kept.take(), run.problem, run.cx.watch)?;
    let system = &kept.insert(loaded).engine.system;
    // The search for a proof reads the entries of the matrix.
    let system = if system.is_explicit() { system } else { &explicit_system(run.problem)? };
    no_solution_ray(run.problem, system, run.cx.watch)?.map_or(Ok(()), |ray| run.end_without_solution(ray))
}

//! The default method's second-order phase for an affine operator: one complementarity problem.

use std::sync::Arc;

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{axpy, max_abs};

use super::Run;
use super::newton::newton;
use super::zero_sum::zero_sum_start;
use crate::complementarity::{EXACT, Engine, Monitor, System, no_solution_ray};
use crate::error::attempt;
use crate::problem::Problem;
use crate::set::Region;
use crate::{Error, Result, Status, Watch};

/// Pivoting paths and random starts that a problem gets before the paper's steps take over.
const TRIES: usize = 12;

/// The engine with its factors and active set, kept between solves.
pub(crate) struct Kept {
    pub engine: Engine,
    /// The region whose data the engine holds.
    region: Arc<Region>,
    point: Vec<f64>,
    force: Vec<f64>,
    /// Whether the scaling was chosen for other data.
    is_reused: bool,
}

impl Kept {
    /// An engine for the problem's present data, from the kept one if there is one.
    pub fn load(kept: Option<Box<Self>>, problem: &Problem) -> Result<Box<Self>> {
        let (f, region) = (&problem.f, problem.region.clone());
        let lift = || ([&f.q[..], problem.auxiliary_cost()].concat(), problem.lifted_region());
        if let Some(mut kept) = kept {
            if Arc::ptr_eq(&kept.region, &region) {
                kept.engine.system.load_linear(&f.q);
            } else {
                let (linear, lifted) = lift();
                kept.engine.system.load(&linear, lifted);
            }
            (kept.region, kept.is_reused) = (region, true);
            return Ok(kept);
        }
        let ((linear, lifted), none) = (lift(), Matrix::without_rows(0));
        let engine = Engine::new(System::new(f.matrix().unwrap_or(&none), &linear, lifted)?);
        let (point, force) = (vec![0.0; engine.system.len()], vec![0.0; problem.dim()]);
        Ok(Box::new(Self { engine, region, point, force, is_reused: false }))
    }

    /// An engine for a problem with another bifunction, which starts from the old one's solution.
    pub fn after(old: Self, problem: &Problem) -> Result<Box<Self>> {
        let mut kept = Self::load(None, problem)?;
        kept.engine = Engine::after(Some(old.engine), kept.engine.system);
        Ok(kept)
    }
}

/// Makes the engine's points the run's iterates.
struct Reporter<'a, 'run> {
    run: &'a mut Run<'run>,
    point: &'a mut [f64],
    force: &'a mut [f64],
}

impl Reporter<'_, '_> {
    /// False for a point that is too large to evaluate.
    fn visit(&mut self, system: &System, z: &[f64]) -> Result<bool> {
        let problem = self.run.problem;
        system.unscale(z, self.point);
        if !(0.0..1e100).contains(&max_abs(self.point)) {
            return Ok(false);
        }
        problem.region.tidy(self.point)?;
        problem.f.matrix().iter().for_each(|matrix| matrix.mul(&self.point[..problem.dim()], self.force));
        axpy(1.0, &problem.f.q, self.force);
        self.run.cx.count();
        self.run.visit(self.point, self.force);
        Ok(true)
    }

    fn record(&mut self) -> Result<()> {
        self.run.record(&self.point[..self.force.len()], f64::NAN)
    }
}

impl Monitor for Reporter<'_, '_> {
    fn watch(&self) -> &Watch {
        self.run.cx.watch
    }

    fn step(&mut self, system: &System, z: &[f64]) -> Result<()> {
        if self.run.options.is_observed() || self.run.iterations + 1 == self.run.options.max_iter {
            self.visit(system, z)?;
        }
        self.record()?;
        self.run.check_limit()
    }

    /// A point that is exact in the engine's units ends its search. If the verdict refuses it, Newton steps go on.
    fn accept(&mut self, system: &System, z: &[f64], error: f64) -> Result<bool> {
        let is_final = self.visit(system, z)? && (self.run.conclude()? || error <= EXACT);
        if is_final {
            self.record()?;
        }
        Ok(is_final)
    }
}

/// Runs `search` on the kept engine, which stays usable however the search ends.
fn with_engine(
    run: &mut Run,
    search: impl FnOnce(&mut Engine, &mut Reporter) -> Result<bool>,
) -> Result<bool> {
    let mut kept = Kept::load(run.work.affine.take(), run.problem)?;
    let Kept { engine, point, force, .. } = &mut *kept;
    run.stage = "affine";
    let found = search(engine, &mut Reporter { run, point, force });
    run.work.affine = Some(kept);
    found
}

/// Whether the engine's point is solved, at once or after refinement.
fn refine(run: &mut Run, is_found: bool) -> Result<bool> {
    run.work.is_engine_current = is_found && run.is_solved();
    Ok(is_found && (run.is_solved() || newton(run)?))
}

pub(super) fn solve(run: &mut Run) -> Result<bool> {
    let region = &run.problem.region;
    let is_known = |kept: &Kept| kept.engine.is_warm && Arc::ptr_eq(&kept.region, region);
    if !run.work.affine.as_deref().is_some_and(is_known) && region.has_crossed_bounds() {
        run.examine_set()?;
    }
    // Using a start takes a projection, which on a large set with rows costs as much as a solve.
    if run.has_own_start && (region.pieces.is_some() || region.width() + region.row_count() <= 500) {
        if attempt(run.enter())?.is_some() && polish(run)? {
            return Ok(true);
        }
    }
    let is_found = with_engine(run, |engine, reporter| {
        if engine.resume(reporter)? {
            return Ok(true);
        }
        if let Some(start) = zero_sum_start(reporter.run.problem, reporter.watch())? {
            engine.seed(&engine.system.scaled(&start));
        }
        Ok(engine.resume(reporter)? || engine.restart(reporter)?)
    })?;
    if refine(run, is_found)? {
        return Ok(true);
    }
    if run.work.affine.take_if(|kept| kept.is_reused).is_some() {
        let is_found = with_engine(run, |engine, reporter| engine.restart(reporter))?;
        if refine(run, is_found)? {
            return Ok(true);
        }
    }
    refute(run)?;
    let is_found = with_engine(run, |engine, reporter| engine.persist(TRIES, reporter))?;
    refine(run, is_found)
}

/// Tries to finish from the iterate: the caller's start, or where the paper's steps have led.
pub(super) fn polish(run: &mut Run) -> Result<bool> {
    run.find_force()?;
    run.find_multipliers()?;
    run.check_limit()?;
    let is_found = with_engine(run, |engine, reporter| {
        let run = &reporter.run;
        reporter.point.fill(0.0);
        reporter.point[..run.x().len()].copy_from_slice(run.x());
        if run.has_dual {
            reporter.point[run.x().len()..].copy_from_slice(&run.work.dual);
        }
        engine.seed(&engine.system.scaled(reporter.point));
        engine.resume(reporter)
    })?;
    refine(run, is_found)
}

/// Fails with `infeasible` or `no_solution` if either can be proved.
pub(super) fn refute(run: &mut Run) -> Result<()> {
    run.examine_set()?;
    with_engine(run, |engine, reporter| {
        reporter.run.ray = no_solution_ray(reporter.run.problem, &engine.system, reporter.run.cx.watch)?;
        Ok(false)
    })?;
    if run.ray.is_some() {
        let origin = vec![0.0; run.problem.dim()];
        run.move_to(&origin);
        run.is_entered = false;
        // The ray only proves something about a set that has a point, which entering K finds.
        run.enter()?;
        return Err(Error::halt(Status::NoSolution));
    }
    Ok(())
}

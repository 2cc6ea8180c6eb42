//! The default method's second-order phase for an affine operator: one complementarity problem.

use std::sync::Arc;

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{axpy, max_abs};

use super::Run;
use super::zero_sum::zero_sum_start;
use crate::complementarity::{Engine, Monitor, System, no_solution_ray};
use crate::error::attempt;
use crate::problem::Problem;
use crate::residual::Candidate;
use crate::set::Region;
use crate::subproblem::Lifted;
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
        let lift = || {
            let lifted = Lifted::new(&problem.region, &f.terms);
            ([&f.q[..], &lifted.cost].concat(), lifted.region)
        };
        if let Some(mut kept) = kept {
            if Arc::ptr_eq(&kept.region, &region) {
                kept.engine.system.load_linear(&f.q);
            } else {
                let (linear, lifted) = lift();
                kept.engine.system.load(&linear, &lifted);
            }
            (kept.region, kept.is_reused) = (region, true);
            return Ok(kept);
        }
        let ((linear, lifted), none) = (lift(), Matrix::without_rows(0));
        let engine = Engine::new(System::new(f.matrix().unwrap_or(&none), &linear, &lifted)?);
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

/// Puts the engine's points before the run's safeguard.
struct Reporter<'a, 'run> {
    run: &'a mut Run<'run>,
    point: &'a mut [f64],
    force: &'a mut [f64],
}

impl Reporter<'_, '_> {
    fn offer(&mut self, system: &System, z: &[f64]) -> Result<bool> {
        let problem = self.run.problem;
        system.unscale(z, self.point);
        problem.region.clip(self.point);
        let (x, rows) = (&self.point[..problem.dim()], &self.point[system.primal..]);
        if !(0.0..1e100).contains(&max_abs(self.point)) {
            return Ok(false);
        }
        problem.f.matrix().iter().for_each(|matrix| matrix.mul(x, self.force));
        axpy(1.0, &problem.f.q, self.force);
        self.run.cx.count();
        self.run.offer(Candidate { x, force: self.force, rows: Some(rows) })?;
        Ok(self.run.is_solved())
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
        // Watching must not change the answer, so a point that is merely good enough doesn't end the search.
        if self.run.options.is_observed() || self.run.iterations + 1 == self.run.options.max_iter {
            self.offer(system, z)?;
        }
        self.record()?;
        self.run.check_limit()
    }

    fn accept(&mut self, system: &System, z: &[f64], _: f64) -> Result<bool> {
        let before = self.run.residual.take();
        let is_solved = self.offer(system, z)?;
        self.run.residual = self.run.residual.or(before);
        if is_solved {
            self.record()?;
        }
        Ok(is_solved)
    }
}

/// Runs `search` on the kept engine, which stays usable however the search ends.
fn with_engine(
    run: &mut Run,
    search: impl FnOnce(&mut Engine, &mut Reporter) -> Result<bool>,
) -> Result<bool> {
    let mut kept = Kept::load(run.work.affine.take(), run.problem)?;
    let Kept { engine, point, force, .. } = &mut *kept;
    run.work.judge.units.adopt(&engine.system, true);
    let found = search(engine, &mut Reporter { run, point, force });
    run.work.affine = Some(kept);
    found
}

/// Tells the residual the natural units of the variables, before any point is judged.
pub(crate) fn find_units(run: &mut Run) -> Result<()> {
    // A level diagonal shows that the variables have like units.
    let is_level = |matrix: &Matrix| {
        let diagonal = (0..matrix.rows()).map(|i| matrix.get(i, i).abs());
        1e3 * diagonal.clone().fold(f64::INFINITY, f64::min) > diagonal.fold(0.0, f64::max)
    };
    if run.problem.is_affine() && !run.problem.f.matrix().is_some_and(is_level) {
        with_engine(run, |_, _| Ok(false)).map(drop)
    } else {
        Ok(())
    }
}

pub(super) fn solve(run: &mut Run) -> Result<bool> {
    let region = &run.problem.region;
    let is_known = |kept: &Kept| kept.engine.is_warm && Arc::ptr_eq(&kept.region, region);
    if !run.work.affine.as_deref().is_some_and(is_known) && region.has_crossed_bounds() {
        return Err(Error::halt(Status::Infeasible));
    }
    // Using a start takes a projection, which on a large set with rows costs as much as a solve.
    if run.has_own_start && (region.pieces.is_some() || region.width() + region.row_count() <= 500) {
        find_units(run)?;
        if attempt(run.enter())?.is_some() && polish(run)? {
            return Ok(true);
        }
    }
    let mut is_solved = with_engine(run, |engine, reporter| {
        if engine.resume(reporter)? {
            return Ok(true);
        }
        if let Some(start) = zero_sum_start(reporter.run.problem, reporter.watch())? {
            engine.seed(&engine.system.scaled(&start));
        }
        Ok(engine.resume(reporter)? || engine.restart(reporter)?)
    })?;
    if !is_solved && run.work.affine.take_if(|kept| kept.is_reused).is_some() {
        is_solved = with_engine(run, |engine, reporter| engine.restart(reporter))?;
    }
    let is_doubtful = run.work.affine.as_ref().is_some_and(|kept| kept.engine.is_doubtful());
    if !is_solved || is_doubtful {
        refute(run)?;
    }
    Ok(is_solved || with_engine(run, |engine, reporter| engine.persist(TRIES, reporter))?)
}

/// Tries to finish from the iterate: the caller's start, or where the paper's steps have led.
pub(super) fn polish(run: &mut Run) -> Result<bool> {
    run.judge()?;
    run.check_limit()?;
    with_engine(run, |engine, reporter| {
        let (run, primal) = (&reporter.run, engine.system.primal);
        reporter.point.fill(0.0);
        reporter.point[..run.x().len()].copy_from_slice(run.x());
        if let Some(multipliers) = &run.multipliers {
            reporter.point[primal..].copy_from_slice(&multipliers.values[..multipliers.row_count]);
        }
        engine.seed(&engine.system.scaled(reporter.point));
        engine.resume(reporter)
    })
}

/// Fails with `infeasible` or `no_solution` if either can be proved.
pub(super) fn refute(run: &mut Run) -> Result<()> {
    run.examine_set()?;
    with_engine(run, |engine, reporter| {
        reporter.run.ray = no_solution_ray(&engine.system, reporter.force.len(), reporter.run.cx.watch)?;
        Ok(false)
    })?;
    if run.ray.is_some() {
        (run.is_anchored, run.residual) = (false, None);
        // The ray only proves something about a set that has a point, which entering K finds.
        run.enter()?;
        return Err(Error::halt(Status::NoSolution));
    }
    Ok(())
}

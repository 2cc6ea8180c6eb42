//! What all phases share: the system, its linear solver, the best point so far, and the caller's monitor.

use equipoise_linalg::vector::{clip_all, max_abs};
use equipoise_problem::precision::RUNAWAY;
use equipoise_problem::{Problem, Result, Watch};

use crate::kkt::KktSolver;
use crate::system::System;
use crate::tolerance::{CLOSE, EXACT};

/// An entry that is within this multiple of a point's absolute error may be a perturbed zero.
const NOISE_FACTOR: f64 = 4.0;

/// The caller's side of a search: it observes the iterates, and decides which point ends the search. Points are in the
/// system's scaled units.
pub trait Monitor {
    /// The time limit and the interrupt.
    fn watch(&self) -> &Watch;

    /// The problem that the system was built from, for phases that need more of its structure than the system has.
    fn problem(&self) -> Option<&Problem> {
        None
    }

    /// Whether the phase of this name may run.
    fn allows(&self, _phase: &str) -> bool {
        true
    }

    /// Receives the name of the phase that the next iterations belong to.
    fn begin(&mut self, _phase: &'static str) {}

    /// Receives the iterate at the end of each iteration but the last.
    fn step(&mut self, _system: &System, _z: &[f64]) -> Result<()> {
        Ok(())
    }

    /// Whether the search may end at z, whose relative error is given.
    fn accept(&mut self, _system: &System, _z: &[f64], error: f64) -> Result<bool> {
        Ok(error <= EXACT)
    }

    /// Checks whether `direction`, which is in the original units, is a Farkas certificate. If it is, this ends the
    /// search by an error that carries the status.
    fn check_certificate(&mut self, _system: &System, _direction: &[f64]) -> Result<()> {
        Ok(())
    }
}

/// The plainest monitor, which accepts the first exact point.
impl Monitor for &Watch {
    fn watch(&self) -> &Watch {
        self
    }
}

/// The point that the monitor accepted, or else the point of least error so far.
pub struct BestKktPoint {
    pub z: Vec<f64>,
    /// Infinite until there is a point.
    pub error: f64,
    scratch: Vec<f64>,
}

impl BestKktPoint {
    pub fn new(n: usize) -> Self {
        Self { z: vec![0.0; n], error: f64::INFINITY, scratch: vec![0.0; n] }
    }
}

/// One run of a list of phases on one system.
pub(crate) struct EngineSearch<'a> {
    pub system: &'a System,
    pub kkt: &'a mut KktSolver,
    pub best: &'a mut BestKktPoint,
    pub monitor: &'a mut dyn Monitor,
    /// Whether the working set holds a warm start.
    pub is_warm: bool,
}

impl EngineSearch<'_> {
    /// Counts the work of this many products with T, and fails on an interrupt or at the time limit.
    pub fn check_interrupt(&self, products: usize) -> Result<()> {
        self.monitor.watch().poll(products * self.system.work())
    }

    /// Solves with the prepared matrix in place. `accuracy` is the relative tolerance for GMRES.
    #[inline]
    pub fn solve(&mut self, x: &mut [f64], accuracy: f64) -> Result<()> {
        self.kkt.solve(self.system, x, accuracy, self.monitor.watch())
    }

    /// Reports an iterate to the monitor.
    pub fn end_iteration(&mut self, z: &[f64]) -> Result<()> {
        self.monitor.step(self.system, z)
    }

    /// The largest entry of the natural residual at z, whose slack is w, relative to the size of z.
    pub fn error(&mut self, z: &[f64], w: &[f64]) -> f64 {
        self.system.natural_residual(z, w, 0.0, &mut self.best.scratch);
        max_abs(&self.best.scratch) / self.system.size(z)
    }

    /// Whether the monitor has refused an exact point. No other phase could then do better in this scaling.
    pub fn has_refused_exact_point(&self) -> bool {
        self.best.error <= EXACT
    }

    /// The error, raised above [`CLOSE`] if it is small only because z is huge. That is so if the absolute error, or the
    /// rounding of z, is not small beside the system's constants.
    fn safeguarded_error(&self, z: &[f64], error: f64) -> f64 {
        let absolute_error = (error * self.system.size(z)).max(f64::EPSILON * max_abs(z));
        if absolute_error > RUNAWAY * self.system.largest_constant { error.max(2.0 * CLOSE) } else { error }
    }

    /// Keeps the point, clipped to its bounds, if it is the best so far.
    pub fn remember(&mut self, z: &[f64], error: f64) {
        let error = self.safeguarded_error(z, error);
        if error < self.best.error {
            self.best.error = error;
            self.best.z.copy_from_slice(z);
            clip_all(&mut self.best.z, &self.system.lower, &self.system.upper);
        }
    }

    /// Asks the monitor to end the search at this point, clipped to its bounds. Returns whether it agreed.
    pub fn offer(&mut self, z: &[f64], error: f64) -> Result<bool> {
        let system = self.system;
        self.best.scratch.copy_from_slice(z);
        clip_all(&mut self.best.scratch, &system.lower, &system.upper);
        let mut is_accepted =
            self.monitor.accept(system, &self.best.scratch, self.safeguarded_error(z, error))?;

        // The verdict measures a condition against its own terms. If those are all zero at the solution, any noise in
        // them is a large relative error. So an exact point gets a second try, with its tiny entries set to zero.
        let noise = NOISE_FACTOR * (error * system.size(z)).max(f64::EPSILON * system.typical_datum);
        let is_noise = |entry: f64| entry != 0.0 && entry.abs() <= noise;
        if !is_accepted && error <= EXACT && self.best.scratch.iter().any(|&entry| is_noise(entry)) {
            for entry in &mut self.best.scratch {
                if is_noise(*entry) {
                    *entry = 0.0;
                }
            }
            clip_all(&mut self.best.scratch, &system.lower, &system.upper);
            is_accepted =
                self.monitor.accept(system, &self.best.scratch, self.safeguarded_error(z, error))?;
        }

        if is_accepted {
            std::mem::swap(&mut self.best.z, &mut self.best.scratch);
            self.best.error = error;
        } else {
            self.remember(z, error);
        }
        Ok(is_accepted)
    }

    /// Offers a direction in which the iterates diverge as a Farkas certificate. Fails if the monitor confirms it.
    pub fn offer_certificate(&mut self, direction: &[f64]) -> Result<()> {
        let system = self.system;
        for candidate in system.recession_candidates(direction) {
            self.monitor.check_certificate(system, &candidate)?;
        }
        Ok(())
    }
}

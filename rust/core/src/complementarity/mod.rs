//! Second-order solvers for an affine variational inequality on a region, through its KKT system.
//!
//! With z = (x, multipliers) that system is a complementarity problem on a box and some cones. Every
//! phase solves it by quadratically regularized Newton steps on one set of factors.

mod active;
mod basis;
mod certificate;
mod interior;
mod leveling;
mod pivoting;
mod response;
mod scaling;
mod smoothing;
mod splitting;
mod system;

pub(crate) use certificate::{no_solution_ray, require_a_point};
use equipoise_linalg::vector::{clip, clip_all, max_abs, scatter};
pub(crate) use system::System;

use self::basis::Basis;
use crate::{Result, Watch};

/// A relative error that counts as exact.
pub(crate) const EXACT: f64 = 1e-12;
/// A relative error at which a point that can't be improved is still worth offering.
pub(crate) const CLOSE: f64 = 1e-8;
/// A point this much larger than the data may only seem to solve the problem, through rounding.
const RUNAWAY: f64 = 1e4;

/// The caller's view of a search. Points are in the system's scaled units.
pub(crate) trait Monitor {
    fn watch(&self) -> &Watch;

    /// Ends an iteration that is not the last.
    fn step(&mut self, _system: &System, _z: &[f64]) -> Result<()> {
        Ok(())
    }

    /// Whether the search may end at this point, whose relative error is given.
    fn accept(&mut self, system: &System, z: &[f64], error: f64) -> Result<bool>;
}

impl Monitor for &Watch {
    fn watch(&self) -> &Watch {
        self
    }

    fn accept(&mut self, _: &System, _: &[f64], error: f64) -> Result<bool> {
        Ok(error <= EXACT)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Lower,
    Free,
    Upper,
}

impl Side {
    /// One if free and zero if pinned. Tables keep the loops over sides free of unpredictable branches.
    #[inline(always)]
    fn freedom(self) -> f64 {
        [0.0, 1.0, 0.0][self as usize]
    }

    #[inline(always)]
    fn outward(self) -> f64 {
        [-1.0, 0.0, 1.0][self as usize]
    }

    /// The bound that `target` is projected on.
    fn of(target: f64, lower: f64, upper: f64) -> Self {
        match target {
            _ if target <= lower => Self::Lower,
            _ if target >= upper => Self::Upper,
            _ => Self::Free,
        }
    }
}

pub(crate) struct Engine {
    pub system: System,
    basis: Basis,
    /// The current point, and its slack T z + q.
    z: Vec<f64>,
    w: Vec<f64>,
    sides: Vec<Side>,
    step: Vec<f64>,
    center: Vec<f64>,
    /// By how much each index has a wrong sign on the present active set.
    faults: Vec<f64>,
    /// The point of least error since the last [`Self::resume`], or the accepted one.
    pub best: Vec<f64>,
    pub best_error: f64,
    /// Whether `z` and `sides` are a good start.
    pub is_warm: bool,
    /// [`RUNAWAY`], or more once a larger point has been accepted.
    trusted_growth: f64,
}

impl Engine {
    pub fn new(system: System) -> Self {
        let n = system.len();
        Self {
            basis: Basis::new(&system),
            system,
            z: vec![0.0; n],
            w: vec![0.0; n],
            sides: vec![Side::Free; n],
            step: vec![0.0; n],
            center: vec![0.0; n],
            faults: vec![0.0; n],
            best: vec![0.0; n],
            best_error: f64::INFINITY,
            is_warm: false,
            trusted_growth: RUNAWAY,
        }
    }

    /// An engine that keeps the active set and any symbolic analysis of one for a system of the same size.
    pub fn after(old: Option<Self>, system: System) -> Self {
        let Some(mut old) = old.filter(|old| old.z.len() == system.len()) else { return Self::new(system) };
        old.z
            .iter_mut()
            .zip(&old.system.scale)
            .zip(&system.scale)
            .for_each(|((z, old), new)| *z *= old / new);
        old.basis = old.basis.succeeded_by(&old.system, &system);
        Self { system, ..old }
    }

    /// The multiplications in a symmetric factorization of the system, and the numbers in its factor.
    pub fn cost(&mut self, watch: &Watch) -> Result<(f64, usize)> {
        watch.pausing(|pause| self.basis.factor.cost(&self.system.matrix, pause))
    }

    /// Sets the start from a point in scaled units.
    pub fn seed(&mut self, z: &[f64]) {
        self.z.copy_from_slice(z);
        self.system.slack(&self.z, &mut self.w);
        self.guess_sides();
        self.is_warm = true;
    }

    fn guess_sides(&mut self) {
        for (i, side) in self.sides.iter_mut().enumerate() {
            *side = Side::of(self.z[i] - self.w[i], self.system.lower[i], self.system.upper[i]);
        }
    }

    /// Tries a few steps from the last solution or seed. Call it first whenever the data have changed.
    pub fn resume(&mut self, monitor: &mut dyn Monitor) -> Result<bool> {
        self.best_error = f64::INFINITY;
        if !std::mem::take(&mut self.is_warm) {
            return Ok(false);
        }
        if self.system.cones.is_empty() {
            self.active_set(12, monitor)
        } else {
            self.smoothing(true, monitor)
        }
    }

    /// Solves from scratch, as suits a monotone problem.
    pub fn restart(&mut self, monitor: &mut dyn Monitor) -> Result<bool> {
        self.go_to_origin();
        if self.error() == 0.0 && self.offer(0.0, monitor)? {
            self.guess_sides();
            return Ok(true);
        }
        if !self.system.cones.is_empty() {
            return self.smoothing(false, monitor);
        }
        if self.suits_splitting() && self.split(monitor)? {
            return Ok(true);
        }
        self.go_to_origin();
        self.interior_point(1e-3, monitor)
    }

    fn go_to_origin(&mut self) {
        self.z.fill(0.0);
        self.system.project(&mut self.z, 0.0);
        self.system.slack(&self.z, &mut self.w);
    }

    /// The slower means, for a problem that is not monotone or that defeated [`Self::restart`].
    pub fn persist(&mut self, tries: usize, monitor: &mut dyn Monitor) -> Result<bool> {
        if self.best_error <= CLOSE && self.accept_best(monitor)? {
            return Ok(true);
        }
        // Having come close, the interior-point method may succeed on a more cautious path.
        if self.best_error <= 1e-4 && self.system.cones.is_empty() {
            self.go_to_origin();
            if self.interior_point(0.3, monitor)? {
                return Ok(true);
            }
        }
        let n = self.z.len();
        for attempt in 0..tries {
            if self.pivot(attempt, monitor)? {
                return Ok(true);
            }
            if attempt > 0 && n > pivoting::LARGEST {
                break;
            }
            let reach = self.system.typical * (attempt as f64).min(4.0).exp2() * f64::from(attempt > 0);
            for (i, z) in self.z.iter_mut().enumerate() {
                *z = clip(
                    reach * (scatter(attempt * n + i) - 0.3),
                    self.system.lower[i],
                    self.system.upper[i],
                );
            }
            if self.smoothing(false, monitor)? {
                return Ok(true);
            }
        }
        Ok(self.best_error <= CLOSE && self.accept_best(monitor)?)
    }

    fn accept_best(&mut self, monitor: &mut dyn Monitor) -> Result<bool> {
        let accepted = monitor.accept(&self.system, &self.best, self.best_error)?;
        if accepted {
            self.trusted_growth = self.trusted_growth.max(10.0 * max_abs(&self.best) / self.system.largest);
            self.seed(&self.best.clone());
        }
        Ok(accepted)
    }

    /// The natural residual of the current point, relative to its size.
    fn error(&mut self) -> f64 {
        self.system.natural(&self.z, &self.w, 0.0, &mut self.step);
        max_abs(&self.step) / self.system.size(&self.z)
    }

    /// Remembers the current point if it is the best so far.
    fn remember(&mut self, error: f64) {
        // A huge point makes any error look small, so it only ranks above points that are plainly wrong.
        let error = if self.is_runaway() { error.max(0.5 * (CLOSE + error)) } else { error };
        if error < self.best_error {
            self.best_error = error;
            self.best.copy_from_slice(&self.z);
            clip_all(&mut self.best, &self.system.lower, &self.system.upper);
        }
    }

    fn is_runaway(&self) -> bool {
        max_abs(&self.z) > self.trusted_growth * self.system.largest
    }

    /// Asks the monitor to end the search at the current point.
    fn offer(&mut self, error: f64, monitor: &mut dyn Monitor) -> Result<bool> {
        self.step.copy_from_slice(&self.z);
        clip_all(&mut self.step, &self.system.lower, &self.system.upper);
        self.is_warm = !self.is_runaway() && monitor.accept(&self.system, &self.step, error)?;
        if self.is_warm {
            std::mem::swap(&mut self.best, &mut self.step);
            self.best_error = error;
        } else {
            self.remember(error);
        }
        Ok(self.is_warm)
    }
}

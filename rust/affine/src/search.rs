//! What all phases share: the system, its factors, the best point so far, and the caller who judges points.

use equipoise_linalg::vector::{clip_all, max_abs};
use equipoise_problem::precision::RUNAWAY;
use equipoise_problem::{Problem, Result, Watch};

use crate::kkt::KktSolver;
use crate::system::System;
use crate::tolerance::{CLOSE, EXACT};

/// Entries within this multiple of a point's error may stand for zeros.
const NOISE: f64 = 4.0;

/// The caller's view of a search. Points are in the system's scaled units.
pub trait Monitor {
    fn watch(&self) -> &Watch;

    /// The problem whose system this is, for phases that use more of it than the system shows.
    fn problem(&self) -> Option<&Problem> {
        None
    }

    /// Whether a phase of this name may run.
    fn allows(&self, _phase: &str) -> bool {
        true
    }

    /// Is told which phase the next iterations belong to.
    fn begin(&mut self, _phase: &'static str) {}

    /// Ends an iteration that is not the last.
    fn step(&mut self, _system: &System, _z: &[f64]) -> Result<()> {
        Ok(())
    }

    /// Whether the search may end at this point, whose relative error is given.
    fn accept(&mut self, _system: &System, _z: &[f64], error: f64) -> Result<bool> {
        Ok(error <= EXACT)
    }

    /// Fails with its status if this direction, in the original units, proves that there is no solution.
    fn refute(&mut self, _system: &System, _direction: &[f64]) -> Result<()> {
        Ok(())
    }
}

impl Monitor for &Watch {
    fn watch(&self) -> &Watch {
        self
    }
}

pub struct Best {
    pub z: Vec<f64>,
    pub error: f64,
    room: Vec<f64>,
}

impl Best {
    pub fn new(n: usize) -> Self {
        Self { z: vec![0.0; n], error: f64::INFINITY, room: vec![0.0; n] }
    }
}

pub(crate) struct Search<'a> {
    pub system: &'a System,
    pub kkt: &'a mut KktSolver,
    pub best: &'a mut Best,
    pub monitor: &'a mut dyn Monitor,
    /// Whether the face is a good start.
    pub is_warm: bool,
}

impl Search<'_> {
    pub fn poll(&self, products: usize) -> Result<()> {
        self.monitor.watch().poll(products * self.system.work())
    }

    /// Solves with the prepared matrix in place. GMRES may leave the share `accuracy` of the residual.
    #[inline]
    pub fn solve(&mut self, x: &mut [f64], accuracy: f64) -> Result<()> {
        self.kkt.solve(self.system, x, accuracy, self.monitor.watch())
    }

    pub fn step(&mut self, z: &[f64]) -> Result<()> {
        self.monitor.step(self.system, z)
    }

    /// The natural residual of a point with the slack w, relative to its size.
    pub fn error(&mut self, z: &[f64], w: &[f64]) -> f64 {
        self.system.natural(z, w, 0.0, &mut self.best.room);
        max_abs(&self.best.room) / self.system.size(z)
    }

    /// Whether an exact point has been refused, so that no other phase could do better in these units.
    pub fn is_spent(&self) -> bool {
        self.best.error <= EXACT
    }

    /// A huge point makes any error look small, so its error and its rounding count against the constants too.
    fn honest(&self, z: &[f64], error: f64) -> f64 {
        let violation = (error * self.system.size(z)).max(f64::EPSILON * max_abs(z));
        if violation > RUNAWAY * self.system.largest_constant { error.max(2.0 * CLOSE) } else { error }
    }

    /// Keeps the point if it is the best so far.
    pub fn remember(&mut self, z: &[f64], error: f64) {
        let error = self.honest(z, error);
        if error < self.best.error {
            self.best.error = error;
            self.best.z.copy_from_slice(z);
            clip_all(&mut self.best.z, &self.system.lower, &self.system.upper);
        }
    }

    /// Asks the monitor to end the search at this point.
    pub fn offer(&mut self, z: &[f64], error: f64) -> Result<bool> {
        self.best.room.copy_from_slice(z);
        clip_all(&mut self.best.room, &self.system.lower, &self.system.upper);
        let mut is_accepted = self.monitor.accept(self.system, &self.best.room, self.honest(z, error))?;
        // A condition whose terms should all vanish is only met by exact zeros.
        let noise = NOISE * (error * self.system.size(z)).max(f64::EPSILON * self.system.typical);
        let is_noise = |z: f64| z != 0.0 && z.abs() <= noise;
        if !is_accepted && error <= EXACT && self.best.room.iter().any(|&z| is_noise(z)) {
            self.best.room.iter_mut().filter(|z| is_noise(**z)).for_each(|z| *z = 0.0);
            clip_all(&mut self.best.room, &self.system.lower, &self.system.upper);
            is_accepted = self.monitor.accept(self.system, &self.best.room, self.honest(z, error))?;
        }
        if is_accepted {
            std::mem::swap(&mut self.best.z, &mut self.best.room);
            self.best.error = error;
        } else {
            self.remember(z, error);
        }
        Ok(is_accepted)
    }

    /// Offers a direction in which the iterates grow as a proof of failure.
    pub fn suspect(&mut self, direction: &[f64]) -> Result<()> {
        let system = self.system;
        system.recessions(direction).try_for_each(|direction| self.monitor.refute(system, &direction))
    }
}

//! Where a run on a function began. Far along a ray a function's terms hide any error, and only this shows how far
//! the iterate has come.

use equipoise_linalg::vector::max_abs;
use equipoise_problem::Problem;
use equipoise_problem::precision::RUNAWAY;
use equipoise_verdict::{Candidate, Judge};

/// An iterate that has grown by `growth` may have run away, unless its forces are known to the share `resolved` of
/// the first ones.
pub(crate) struct Flight {
    pub growth: f64,
    pub resolved: f64,
}

pub(crate) const FLIGHT: Flight = Flight { growth: 1e4, resolved: 1e-2 };
/// For the stages that range widely, which a problem without a solution always reaches.
const ROAMING_FLIGHT: Flight = Flight { growth: 16.0, resolved: RUNAWAY };

#[derive(Clone, Default)]
pub(super) struct Origin {
    /// The size from which the iterates have grown. A tiny start says nothing about units, and at zero the first step
    /// does.
    size: Option<f64>,
    force: Vec<f64>,
    /// Whether the direct way from the start has failed.
    pub is_roaming: bool,
}

impl Origin {
    pub fn clear(&mut self) {
        self.size = None;
        self.is_roaming = false;
    }

    /// Takes this point, if it is the first.
    pub fn note_point(&mut self, problem: &Problem, at: Candidate) {
        if self.size.is_some() || problem.is_affine() {
            return;
        }
        let size = max_abs(at.x);
        self.size = Some(if size > 0.0 { size.max(1.0) } else { 0.0 });
        self.force.clear();
        self.force.extend_from_slice(at.force);
        // The forces on a ball or a cone share their errors.
        for piece in problem.region.pieces.iter().flatten().filter(|piece| piece.eq_row.is_none()) {
            let forces = &mut self.force[piece.span.clone()];
            forces.fill(max_abs(forces));
        }
    }

    #[inline]
    pub fn note_step(&mut self, end: &[f64]) {
        if self.size == Some(0.0) {
            self.size = Some(max_abs(end).min(1.0));
        }
    }

    pub fn growth(&self, x: &[f64]) -> Option<f64> {
        self.size.map(|first| max_abs(x) / if first > 0.0 { first } else { 1.0 })
    }

    /// A force at x, which the judge saw last, whose error only the way from here shows.
    pub fn runaway_force(&self, problem: &Problem, judge: &Judge, x: &[f64], tol: f64) -> Option<usize> {
        let growth = self.growth(x)?;
        let flight = if self.is_roaming { ROAMING_FLIGHT } else { FLIGHT };
        let has_flown = growth > flight.growth;
        let swamped = has_flown.then(|| judge.swamped_force(&self.force, growth, flight.resolved)).flatten();
        // Growth in small units doesn't show beside the other variables, so there the forces must have fallen.
        let must_fall = self.is_roaming && !problem.f.is_differenced();
        swamped.or_else(|| must_fall.then(|| judge.unreduced_force(&self.force, tol)).flatten())
    }
}

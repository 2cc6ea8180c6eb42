//! The first point of a run on a nonlinear operator.
//!
//! Far along a ray the operator's terms are so large that any error is small relative to them. So the verdict also
//! needs to know by how much the iterate has grown.

use equipoise_linalg::vector::max_abs;
use equipoise_problem::Problem;
use equipoise_verdict::Candidate;

#[derive(Clone, Default)]
pub(super) struct FirstPoint {
    /// The size from which the iterates have grown. It is at least one, since a tiny start says nothing about units.
    /// From a start at zero, it is the size of the first step, and at most one.
    size: Option<f64>,
    x: Vec<f64>,
    force: Vec<f64>,
    /// Whether the direct attempts have failed.
    pub is_in_fallback: bool,
}

impl FirstPoint {
    pub fn clear(&mut self) {
        self.size = None;
        self.is_in_fallback = false;
    }

    /// Takes this point, if it is the first.
    pub fn note_point(&mut self, problem: &Problem, at: Candidate) {
        if self.size.is_some() || problem.is_affine() {
            return;
        }
        let size = max_abs(at.x);
        self.size = Some(if size > 0.0 { size.max(1.0) } else { 0.0 });
        self.x.clear();
        self.x.extend_from_slice(at.x);
        self.force.clear();
        self.force.extend_from_slice(at.force);
        // The verdict measures the forces on a ball or a cone together, so each gets the size of the largest.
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

    /// What the verdict on x needs to know of the first point.
    pub fn seen_from(&self, x: &[f64]) -> Option<equipoise_verdict::Origin<'_>> {
        let growth = self.growth(x)?;
        Some(equipoise_verdict::Origin {
            x: &self.x,
            force: &self.force,
            growth,
            after_fallback: self.is_in_fallback,
        })
    }
}

//! Where a run on a function began. Far along a ray a function's terms hide any error, and only this shows how far
//! the iterate has come.

use equipoise_linalg::vector::max_abs;
use equipoise_problem::Problem;
use equipoise_verdict::Candidate;

#[derive(Clone, Default)]
pub(super) struct Origin {
    /// The size from which the iterates have grown. A tiny start says nothing about units, and at zero the first step
    /// does.
    size: Option<f64>,
    x: Vec<f64>,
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
        self.x.clear();
        self.x.extend_from_slice(at.x);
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

    /// The same as the verdict on x takes it.
    pub fn seen_from(&self, x: &[f64]) -> Option<equipoise_verdict::Origin<'_>> {
        let growth = self.growth(x)?;
        Some(equipoise_verdict::Origin {
            x: &self.x,
            force: &self.force,
            growth,
            after_fallback: self.is_roaming,
        })
    }
}

//! What the stages keep from one solve to the next.

use std::sync::Arc;

use equipoise_affine::Engine;
use equipoise_linalg::Matrix;
use equipoise_problem::Problem;

use super::affine::Kept;
use super::dual_active_set::Quadratic;
use super::{descent, semismooth};

/// Each part belongs to one stage.
#[derive(Default)]
pub struct Memory {
    pub(super) engine: Option<Box<Kept>>,
    pub(super) quadratic: Quadratic,
    pub(super) semismooth: semismooth::Kept,
    /// The Jacobian by differences with which Newton steps found the last solution.
    pub(super) differenced: Option<Matrix>,
    pub(super) descent: descent::Kept,
    /// The engine whose central path has led to the last solution.
    pub(super) path: Option<Box<Engine>>,
}

impl Memory {
    /// For a problem whose matrices are new. They need new factors, but the old active set is still a good guess.
    pub fn adopted(self, old: &Problem, new: &Problem) -> Self {
        let has_same_unknowns = Arc::ptr_eq(&new.region, &old.region) && new.f.terms.is_empty();
        Self {
            engine: self.engine.filter(|_| new.is_affine()).and_then(|kept| Kept::after(*kept, new).ok()),
            quadratic: Quadratic::Untried,
            semismooth: semismooth::Kept {
                linearization: self.semismooth.linearization.filter(|_| has_same_unknowns),
                starts_in_corner: false,
            },
            differenced: self.differenced.filter(|_| has_same_unknowns && !new.has_cheap_jacobian()),
            // Only a model descends, and its patterns never change.
            descent: descent::Kept {
                kkt: self.descent.kkt.filter(|_| new.f.kernel.losses().is_some()),
                ..self.descent
            },
            path: self.path.filter(|_| !new.is_affine() && new.has_cheap_jacobian()),
        }
    }

    /// The last solution no longer counts: another solve begins, or the caller has given a start.
    pub fn leave_solution(&mut self) {
        self.engine.iter_mut().for_each(|kept| kept.leave_solution());
    }

    /// The engine, if it rests at the last solution.
    pub fn engine_at_solution(&mut self) -> Option<&mut Engine> {
        self.engine.as_mut()?.at_solution()
    }
}

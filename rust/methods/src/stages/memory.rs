//! What the stages keep from one solve to the next.

use std::sync::Arc;

use equipoise_affine::Engine;
use equipoise_linalg::Matrix;
use equipoise_problem::Problem;
use equipoise_problem::set::{Region, RelaxedSets};

use super::affine::EngineMemory;
use super::descent::DescentMemory;
use super::dual_active_set::ActiveSetMemory;
use super::semismooth::SemismoothMemory;
use crate::run::Workspace;

/// Each part belongs to one stage, or to the presolve.
#[derive(Default)]
pub struct Memory {
    pub(super) engine: Option<Box<EngineMemory>>,
    pub(super) dual_active_set: ActiveSetMemory,
    pub(super) semismooth: SemismoothMemory,
    /// The Jacobian by differences with which Newton steps found the last solution.
    pub(super) old_jacobian: Option<Matrix>,
    pub(super) descent: DescentMemory,
    /// The engine whose central path has led to the last solution.
    pub(super) interior: Option<Box<Engine>>,
    pub(crate) relaxations: RelaxedSets,
    pub(crate) relaxed: Option<Box<RelaxedMemory>>,
}

/// The warm start on a relaxation. It serves all that have the rows of this region.
pub(crate) struct RelaxedMemory {
    pub region: Arc<Region>,
    pub work: Workspace,
    pub memory: Memory,
}

impl Memory {
    /// For a problem whose matrices are new. They need new factors, but the old active set is still a good guess.
    pub fn for_new_matrices(self, old: &Problem, new: &Problem) -> Self {
        let has_same_unknowns = Arc::ptr_eq(&new.region, &old.region) && new.f.terms.is_empty();
        Self {
            engine: self
                .engine
                .filter(|_| new.is_affine())
                .and_then(|kept| EngineMemory::after(*kept, new).ok()),
            dual_active_set: ActiveSetMemory::Untried,
            semismooth: SemismoothMemory {
                state: self.semismooth.state.filter(|_| has_same_unknowns),
                ..SemismoothMemory::default()
            },
            old_jacobian: self.old_jacobian.filter(|_| has_same_unknowns && !new.has_cheap_jacobian()),
            // Only a model has losses to descend on, and its sparsity patterns never change.
            descent: DescentMemory {
                kkt: self.descent.kkt.filter(|_| new.f.kernel.losses().is_some()),
                ..self.descent
            },
            interior: self.interior.filter(|_| !new.is_affine() && new.has_cheap_jacobian()),
            relaxations: if new.region.has_rows_of(&old.region) {
                self.relaxations
            } else {
                RelaxedSets::default()
            },
            relaxed: None,
        }
    }

    /// The last solution no longer counts: another solve begins, or the caller has given a start.
    pub fn leave_solution(&mut self) {
        if let Some(engine) = &mut self.engine {
            engine.leave_solution();
        }
    }

    /// The engine, if its factors and active set are those of the last solution.
    pub fn engine_at_solution(&mut self) -> Option<&mut Engine> {
        self.engine.as_mut()?.at_solution()
    }
}

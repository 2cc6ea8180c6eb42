//! The phases that continue from a good start: the last solution, the caller's point, or another phase's proposal.

use equipoise_problem::Result;

use super::interior::{self, interior_point};
use super::smoothing::smoothing;
use crate::phase::{self, Phase};
use crate::search::EngineSearch;
use crate::working_set::WorkingSet;

/// The most working sets that are tried from a warm start, and from the origin.
const WARM_ROUNDS: usize = 12;
const COLD_ROUNDS: usize = 30;

pub(super) const WARM: &[Phase] = &[ACTIVE_SET, WARM_INTERIOR, WARM_SMOOTHING];

const ACTIVE_SET: Phase = Phase {
    name: "active set",
    suits: |search| search.is_warm && search.system.cones.is_empty(),
    run: |search, working| working.solve(search, WARM_ROUNDS),
};

/// If a solve costs much less than forming or factoring T, the same method is worth a try from the origin.
pub(super) const COLD_ACTIVE_SET: Phase = Phase {
    suits: |EngineSearch { system, kkt, .. }| {
        (kkt.is_iterative() || !system.is_explicit()) && system.cones.is_empty()
    },
    run: |search, working| working.solve(search, COLD_ROUNDS),
    ..ACTIVE_SET
};

const WARM_INTERIOR: Phase = Phase {
    name: "warm interior",
    suits: |search| (ACTIVE_SET.suits)(search) && search.system.matrix.is_sparse() && interior::suits(search),
    run: |search, working| interior_point(search, Some(working.start.clone()), working),
};

const WARM_SMOOTHING: Phase = Phase {
    name: "warm smoothing",
    suits: |search| search.is_warm && !search.system.cones.is_empty(),
    run: |search, working| smoothing(search, working.z.clone(), true, working),
};

/// Finishes from a proposal in scaled units.
pub(super) fn finish_from(
    start: &[f64],
    search: &mut EngineSearch,
    working: &mut WorkingSet,
) -> Result<bool> {
    working.seed(search.system, start);
    search.is_warm = true;
    phase::run(&[WARM], search, working)
}

//! The phases that go on from a good start: the last solution, the caller's point, or another phase's proposal.

use equipoise_problem::Result;

use super::interior::{self, interior_point};
use super::smoothing::smoothing;
use crate::face::Face;
use crate::phase::{self, Phase};
use crate::search::Search;

/// Active sets that a warm start may try while they keep improving.
const WARM_ROUNDS: usize = 12;
const COLD_ROUNDS: usize = 30;

pub(super) const WARM: &[Phase] = &[ACTIVE_SET, WARM_INTERIOR, WARM_SMOOTHING];

const ACTIVE_SET: Phase = Phase {
    name: "active set",
    suits: |search| search.is_warm && search.system.cones.is_empty(),
    run: |search, face| face.solve(search, WARM_ROUNDS),
};

/// Where each solve is cheap beside forming or factoring T, the same steps are worth a try from the origin.
pub(super) const COLD_ACTIVE_SET: Phase = Phase {
    suits: |Search { system, kkt, .. }| {
        (kkt.is_iterative() || !system.is_explicit()) && system.cones.is_empty()
    },
    run: |search, face| face.solve(search, COLD_ROUNDS),
    ..ACTIVE_SET
};

const WARM_INTERIOR: Phase = Phase {
    name: "warm interior",
    suits: |search| (ACTIVE_SET.suits)(search) && search.system.matrix.is_sparse() && interior::suits(search),
    run: |search, face| interior_point(search, Some(face.center.clone()), face),
};

const WARM_SMOOTHING: Phase = Phase {
    name: "warm smoothing",
    suits: |search| search.is_warm && !search.system.cones.is_empty(),
    run: |search, face| smoothing(search, face.z.clone(), true, face),
};

/// Finishes from a proposal in scaled units.
pub(super) fn finish_from(start: &[f64], search: &mut Search, face: &mut Face) -> Result<bool> {
    face.seed(search.system, start);
    search.is_warm = true;
    phase::run(&[WARM], search, face)
}

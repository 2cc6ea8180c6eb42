//! Multistart, for a problem that is not monotone or on which the other phases have failed. Each attempt runs Lemke's
//! method with a new covering vector, and then the smoothing method from a new pseudo-random start.

mod lemke;

use equipoise_linalg::vector::uniform_hash;
use equipoise_problem::Result;

use super::smoothing::smoothing;
use crate::phase::Phase;
use crate::search::EngineSearch;
use crate::working_set::WorkingSet;

/// The attempts that a problem gets before the caller turns to its next stage.
const MAX_ATTEMPTS: usize = 12;

pub(super) const PERSIST: Phase =
    Phase { name: "persist", suits: |_| true, run: |search, working| persist(MAX_ATTEMPTS, search, working) };

pub(super) const PERSIST_ONCE: Phase =
    Phase { run: |search, working| persist(1, search, working), ..PERSIST };

fn persist(attempts: usize, search: &mut EngineSearch, working: &mut WorkingSet) -> Result<bool> {
    let system = search.system;
    let n = system.len();
    let attempts = if n > lemke::MAX_UNKNOWNS { 1 } else { attempts };
    for attempt in 0..attempts {
        // The first start is the origin. The radius of the later ones doubles, up to 16 times the typical datum.
        let radius = system.typical_datum * (attempt as f64).min(4.0).exp2() * f64::from(attempt > 0);
        let mut start: Vec<f64> = (0..n).map(|i| radius * (uniform_hash(attempt * n + i) - 0.3)).collect();
        system.project(&mut start, 0.0);
        if lemke::solve(search, attempt, working)? || smoothing(search, start, false, working)? {
            return Ok(true);
        }
    }
    Ok(false)
}

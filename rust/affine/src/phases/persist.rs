//! The slow means, for a problem that is not monotone or that has defeated the other phases: pivoting paths, and
//! smoothing from scattered starts.

use equipoise_linalg::vector::uniform_hash;
use equipoise_problem::Result;

use super::pivoting::{self, pivot};
use super::smoothing::smoothing;
use crate::face::Face;
use crate::phase::Phase;
use crate::search::Search;

/// The paths and starts that a problem gets before the paper's steps take over.
const TRIES: usize = 12;

pub(super) const PERSIST: Phase =
    Phase { name: "persist", suits: |_| true, run: |search, face| persist(TRIES, search, face) };

pub(super) const PERSIST_ONCE: Phase = Phase { run: |search, face| persist(1, search, face), ..PERSIST };

fn persist(tries: usize, search: &mut Search, face: &mut Face) -> Result<bool> {
    let n = search.system.len();
    for attempt in 0..if n > pivoting::LARGEST { 1 } else { tries } {
        let reach = search.system.typical * (attempt as f64).min(4.0).exp2() * f64::from(attempt > 0);
        let mut start: Vec<f64> = (0..n).map(|i| reach * (uniform_hash(attempt * n + i) - 0.3)).collect();
        search.system.project(&mut start, 0.0);
        if pivot(search, attempt, face)? || smoothing(search, start, false, face)? {
            return Ok(true);
        }
    }
    Ok(false)
}

//! A phase of the engine, and how a list of them is run.

use equipoise_problem::Result;

use crate::face::Face;
use crate::search::Search;

pub struct Phase {
    /// As `verbose` and the manual show it.
    pub(crate) name: &'static str,
    pub(crate) suits: fn(&Search) -> bool,
    pub(crate) run: fn(&mut Search, &mut Face) -> Result<bool>,
}

/// Phases in their order. The inner lists only let callers share runs of them.
pub type Phases = &'static [&'static [Phase]];

/// Runs those that suit, until the monitor accepts a point or has refused an exact one.
pub(crate) fn run(phases: &[&[Phase]], search: &mut Search, face: &mut Face) -> Result<bool> {
    for phase in phases.iter().copied().flatten() {
        if search.is_spent() {
            break;
        }
        if search.monitor.allows(phase.name) && (phase.suits)(search) {
            search.monitor.begin(phase.name);
            if (phase.run)(search, face)? {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

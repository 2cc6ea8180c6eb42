//! What a phase of the engine is, and how a list of phases is run.

use equipoise_problem::Result;

use crate::search::EngineSearch;
use crate::working_set::WorkingSet;

/// One method for the complementarity problem.
pub struct Phase {
    /// The name that `verbose` prints and that the manual uses.
    pub(crate) name: &'static str,
    /// Whether the method applies to the system.
    pub(crate) suits: fn(&EngineSearch) -> bool,
    /// Runs the method, and returns whether the monitor accepted one of its points.
    pub(crate) run: fn(&mut EngineSearch, &mut WorkingSet) -> Result<bool>,
}

/// Phases in the order in which they run. The nesting has no effect on that: it lets lists share their parts.
pub type Phases = &'static [&'static [Phase]];

/// Runs the phases that suit the system, until the monitor accepts a point or has refused an exact one. Returns whether
/// it accepted one.
pub(crate) fn run(phases: &[&[Phase]], search: &mut EngineSearch, working: &mut WorkingSet) -> Result<bool> {
    for phase in phases.iter().copied().flatten() {
        if search.has_refused_exact_point() {
            break;
        }
        if search.monitor.allows(phase.name) && (phase.suits)(search) {
            search.monitor.begin(phase.name);
            if (phase.run)(search, working)? {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

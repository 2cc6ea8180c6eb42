//! The phases for systems that need no search: those that zero solves, and those without inequalities.

use equipoise_problem::Result;

use crate::phase::Phase;
use crate::search::EngineSearch;
use crate::working_set::WorkingSet;

/// Accepts the origin if that is a solution. It also seeds the working set for the phases after it.
pub(super) const ORIGIN: Phase = Phase { name: "origin", suits: |_| true, run: try_origin };

pub(super) const EQUATIONS: Phase =
    Phase { name: "equations", suits: |search| !search.system.has_pairs(), run: solve_equations };

fn try_origin(search: &mut EngineSearch, working: &mut WorkingSet) -> Result<bool> {
    let origin = search.system.origin();
    working.seed(search.system, &origin);
    Ok(search.error(&working.z, &working.w) == 0.0 && search.offer(&origin, 0.0)?)
}

fn solve_equations(search: &mut EngineSearch, working: &mut WorkingSet) -> Result<bool> {
    let system = search.system;
    working.seed(system, &system.origin());
    working.solve(search, 1)
}

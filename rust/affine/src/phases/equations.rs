//! The phases for systems that need no search: those that zero solves, and those without inequalities.

use equipoise_problem::Result;

use crate::face::Face;
use crate::phase::Phase;
use crate::search::Search;

/// It also gives the phases after it their start.
pub(super) const ORIGIN: Phase = Phase { name: "origin", suits: |_| true, run: try_origin };

pub(super) const EQUATIONS: Phase =
    Phase { name: "equations", suits: |search| !search.system.has_pairs(), run: solve_equations };

fn try_origin(search: &mut Search, face: &mut Face) -> Result<bool> {
    let origin = search.system.origin();
    face.seed(search.system, &origin);
    Ok(search.error(&face.z, &face.w) == 0.0 && search.offer(&origin, 0.0)?)
}

fn solve_equations(search: &mut Search, face: &mut Face) -> Result<bool> {
    let system = search.system;
    face.seed(system, &system.origin());
    face.solve(search, 1)
}

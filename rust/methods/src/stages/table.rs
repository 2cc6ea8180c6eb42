//! Every stage with its name, the problems that it suits, and the part of the memory that it gets.

use equipoise_affine::phases;
use equipoise_problem::Result;
use equipoise_problem::error::attempt;

use super::interior::Entry;
use super::semismooth::Course;
use super::{Memory, affine, descent, dual_active_set, friction, interior, newton, quasi_newton, semismooth};
use crate::run::{Ending, Run};

pub(crate) struct Stage {
    /// As `verbose` and the manual show it.
    pub name: &'static str,
    /// Deciding may take long, and so may be interrupted.
    pub suits: fn(&Run, &Memory) -> Result<bool>,
    pub run: fn(&mut Run, &mut Memory) -> Result<Ending>,
    /// Whether the next stage starts where this one did, rather than where it ended.
    pub is_detour: bool,
}

/// What the stages below leave unsaid.
const ALWAYS: Stage =
    Stage { name: "", suits: |_, _| Ok(true), run: |_, _| Ok(Ending::Failed), is_detour: false };

// For players who state their losses.

pub(crate) const DESCENT: Stage = Stage {
    name: descent::NAME,
    suits: |run, _| descent::comes_first(run),
    run: |run, memory| descent::descend_on_potential(run, &mut memory.descent, &mut memory.semismooth),
    ..ALWAYS
};

/// The same for a convex potential, once Newton steps have failed.
pub(crate) const LATE_DESCENT: Stage = Stage { suits: |run, _| descent::has_potential(run), ..DESCENT };

pub(crate) const RESPONSES: Stage = Stage {
    name: descent::RESPONSES,
    suits: |run, _| descent::needs_responses(run),
    run: |run, memory| descent::respond(run, &mut memory.descent, &mut memory.semismooth),
    ..ALWAYS
};

// For an affine operator.

pub(crate) const DUAL_ACTIVE_SET: Stage = Stage {
    name: "dual active set",
    suits: |run, memory| Ok(dual_active_set::suits(run, &memory.quadratic)),
    run: |run, memory| dual_active_set::solve(run, &mut memory.quadratic),
    ..ALWAYS
};

pub(crate) const OWN_START: Stage = Stage {
    name: "own start",
    suits: |run, _| Ok(run.has_own_start() && run.problem.region.projects_cheaply()),
    run: |run, memory| match attempt(run.enter())? {
        Some(()) => affine::polish(run, &mut memory.engine),
        None => Ok(Ending::Failed),
    },
    ..ALWAYS
};

pub(crate) const ENGINE: Stage = Stage {
    name: "engine",
    run: |run, memory| affine::search(run, &mut memory.engine, phases::PROBLEM),
    ..ALWAYS
};

/// A kept engine's scaling was chosen for earlier data, and may not suit the present ones.
pub(crate) const RESCALED: Stage = Stage {
    name: "rescaled",
    suits: |run, memory| Ok(!run.has_own_start() && memory.engine.as_ref().is_some_and(|kept| kept.is_reused)),
    run: |run, memory| {
        memory.engine = None;
        affine::search(run, &mut memory.engine, phases::PROBLEM)
    },
    ..ALWAYS
};

pub(crate) const PROOF: Stage = Stage {
    name: "proof",
    run: |run, memory| affine::refute(run, &mut memory.engine).map(|()| Ending::Failed),
    ..ALWAYS
};

pub(crate) const PERSIST: Stage = Stage {
    name: "persist",
    run: |run, memory| affine::search(run, &mut memory.engine, phases::NONMONOTONE),
    ..ALWAYS
};

pub(crate) const POLISH: Stage =
    Stage { name: "polish", run: |run, memory| affine::polish(run, &mut memory.engine), ..ALWAYS };

// For a nonlinear operator.

pub(crate) const FRICTION: Stage = Stage {
    name: "friction",
    suits: |run, _| Ok(friction::suits(run.problem)),
    run: |run, _| friction::solve(run),
    ..ALWAYS
};

/// A Jacobian by differences costs so much that only the steps which make the most of each one are worth it.
pub(crate) const SEMISMOOTH: Stage = Stage {
    name: semismooth::NAME,
    suits: |run, _| Ok(run.is_entered() && run.problem.has_multipliers() && run.problem.has_cheap_jacobian()),
    run: |run, memory| semismooth::follow(run, &mut memory.semismooth, Course::Descent),
    ..ALWAYS
};

pub(crate) const GEOMETRIC: Stage = Stage {
    name: "geometric",
    suits: |run, memory| Ok(run.has_met_undefined() && (SEMISMOOTH.suits)(run, memory)?),
    run: |run, memory| semismooth::follow(run, &mut memory.semismooth, Course::Geometric),
    ..ALWAYS
};

pub(crate) const FLOW: Stage = Stage {
    name: "flow",
    suits: |run, _| Ok(run.problem.has_multipliers() && run.problem.can_linearize() && !run.has_met_kinks()),
    run: |run, memory| semismooth::follow(run, &mut memory.semismooth, Course::Flow),
    ..ALWAYS
};

pub(crate) const QUASI_NEWTON: Stage = Stage {
    name: "quasi-newton",
    suits: |run, _| Ok(run.is_entered() && !(run.problem.has_cheap_jacobian() && run.problem.is_explicit())),
    run: |run, _| quasi_newton::solve(run),
    ..ALWAYS
};

pub(crate) const LINEARIZED: Stage = Stage {
    name: newton::NAME,
    suits: |run, _| Ok(newton::suits(run)),
    run: |run, memory| newton::solve(run, &mut memory.differenced),
    ..ALWAYS
};

/// A Jacobian by differences is so dear that an old one comes before any cheaper steps.
pub(crate) const OLD_JACOBIAN: Stage = Stage {
    name: "old jacobian",
    suits: |run, memory| Ok(memory.differenced.is_some() && !run.has_own_start()),
    ..LINEARIZED
};

/// The central path is the same from any point, so a failure says nothing about where to go on.
pub(crate) const INTERIOR: Stage = Stage {
    name: "interior",
    suits: |run, memory| Ok(interior::suits(run.problem) || memory.semismooth.starts_in_corner),
    run: |run, memory| interior::follow(run, &mut memory.path, Entry::Cold),
    is_detour: true,
};

/// A problem that the path has solved takes it again, from near the last solution and with the same analysis.
pub(crate) const WARM_INTERIOR: Stage = Stage {
    name: "warm interior",
    suits: |run, memory| Ok(run.is_warm() && memory.path.is_some()),
    run: |run, memory| interior::follow(run, &mut memory.path, Entry::Solution),
    is_detour: true,
};

/// A path from the iterate keeps off the corners, where the other stages' merit functions have local minima.
pub(crate) const CENTERED: Stage = Stage {
    name: "centered",
    suits: |run, _| Ok(interior::suits_warm(run)),
    run: |run, memory| interior::follow(run, &mut memory.path, Entry::Iterate),
    ..ALWAYS
};

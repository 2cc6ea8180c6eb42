//! Every stage with its name, the problems that it suits, and the part of the memory that it gets.
//!
//! Each constant is named after what `verbose` prints for it.

use equipoise_affine::phases;
use equipoise_problem::Result;
use equipoise_problem::error::attempt;
use equipoise_problem::linear::JacobianChoice;

use super::interior::PathStart;
use super::semismooth::SemismoothVariant;
use super::{
    Memory, affine, descent, dual_active_set, friction, interior, linearized, quasi_newton, semismooth,
};
use crate::run::{Ending, Run};

pub(crate) struct Stage {
    /// As `verbose` and the manual show it.
    pub name: &'static str,
    /// Deciding may take long, and so may be interrupted.
    pub suits: fn(&Run, &Memory) -> Result<bool>,
    pub run: fn(&mut Run, &mut Memory) -> Result<Ending>,
    /// Whether, after a failure, the next stage starts where this one did rather than where it ended.
    pub restores_start: bool,
    /// The number of the paper's steps that cost as much as its first Jacobian and factors, where those are expensive.
    pub price: fn(&Run, &mut Memory) -> Result<usize>,
    /// Whether it would start cold on the lifted matrix of K's cones and the terms' epigraphs.
    pub lifts: fn(&Memory) -> bool,
}

/// The values of the fields that a stage below leaves out.
const DEFAULTS: Stage = Stage {
    name: "",
    suits: |_, _| Ok(true),
    run: |_, _| Ok(Ending::Failed),
    restores_start: false,
    price: |_, _| Ok(0),
    lifts: |_| false,
};

// For players who state their losses.

pub(crate) const DESCENT: Stage = Stage {
    name: descent::NAME,
    suits: |run, _| descent::comes_first(run),
    run: |run, memory| descent::descend_on_potential(run, &mut memory.descent, &mut memory.semismooth),
    ..DEFAULTS
};

/// The same for a convex potential, once Newton steps have failed.
pub(crate) const LATE_DESCENT: Stage = Stage { suits: |run, _| descent::has_potential(run), ..DESCENT };

pub(crate) const RESPONSES: Stage = Stage {
    name: descent::RESPONSES_NAME,
    suits: |run, _| descent::needs_responses(run),
    run: |run, memory| descent::best_responses(run, &mut memory.descent, &mut memory.semismooth),
    ..DEFAULTS
};

// For an affine operator.

pub(crate) const DUAL_ACTIVE_SET: Stage = Stage {
    name: "dual active set",
    suits: |run, memory| Ok(dual_active_set::suits(run, &memory.dual_active_set)),
    run: |run, memory| dual_active_set::solve(run, &mut memory.dual_active_set),
    ..DEFAULTS
};

pub(crate) const OWN_START: Stage = Stage {
    name: "own start",
    suits: |run, _| Ok(run.has_own_start() && run.problem.region.projects_cheaply()),
    run: |run, memory| match attempt(run.enter())? {
        Some(()) => affine::polish(run, &mut memory.engine),
        None => Ok(Ending::Failed),
    },
    lifts: |_| true,
    ..DEFAULTS
};

pub(crate) const ENGINE: Stage = Stage {
    name: "engine",
    price: |run, memory| affine::price(run, &mut memory.engine),
    lifts: |memory| !memory.engine.as_ref().is_some_and(|kept| kept.is_warm()),
    run: |run, memory| affine::search(run, &mut memory.engine, phases::PROBLEM),
    ..DEFAULTS
};

/// A kept engine's scaling was chosen for earlier data, and may not suit the present ones.
pub(crate) const RESCALED: Stage = Stage {
    name: "rescaled",
    suits: |run, memory| Ok(!run.has_own_start() && memory.engine.as_ref().is_some_and(|kept| kept.is_reused)),
    run: |run, memory| {
        memory.engine = None;
        affine::search(run, &mut memory.engine, phases::PROBLEM)
    },
    ..DEFAULTS
};

pub(crate) const PROOF: Stage = Stage {
    name: "proof",
    run: |run, memory| affine::refute(run, &mut memory.engine).map(|()| Ending::Failed),
    ..DEFAULTS
};

pub(crate) const PERSIST: Stage = Stage {
    name: "persist",
    run: |run, memory| affine::search(run, &mut memory.engine, phases::NONMONOTONE),
    ..DEFAULTS
};

pub(crate) const POLISH: Stage =
    Stage { name: "polish", run: |run, memory| affine::polish(run, &mut memory.engine), ..DEFAULTS };

// For a nonlinear operator.

pub(crate) const FRICTION: Stage = Stage {
    name: "friction",
    suits: |run, _| Ok(friction::suits(run.problem)),
    run: |run, _| friction::solve(run),
    ..DEFAULTS
};

/// It needs a Jacobian for almost every step, so it is skipped if that takes n evaluations.
pub(crate) const SEMISMOOTH: Stage = Stage {
    name: semismooth::NAME,
    suits: |run, _| Ok(run.is_entered() && run.problem.has_multipliers() && run.problem.has_cheap_jacobian()),
    run: |run, memory| semismooth::solve(run, &mut memory.semismooth, SemismoothVariant::Newton),
    ..DEFAULTS
};

pub(crate) const GEOMETRIC: Stage = Stage {
    name: "geometric",
    suits: |run, memory| Ok(run.has_met_undefined() && (SEMISMOOTH.suits)(run, memory)?),
    run: |run, memory| semismooth::solve(run, &mut memory.semismooth, SemismoothVariant::Geometric),
    ..DEFAULTS
};

pub(crate) const FLOW: Stage = Stage {
    name: "flow",
    suits: |run, _| Ok(run.problem.has_multipliers() && run.problem.can_linearize() && !run.has_met_kinks()),
    run: |run, memory| semismooth::solve(run, &mut memory.semismooth, SemismoothVariant::Flow),
    ..DEFAULTS
};

pub(crate) const QUASI_NEWTON: Stage = Stage {
    name: "quasi-newton",
    suits: |run, _| Ok(run.is_entered() && !(run.problem.has_cheap_jacobian() && run.problem.is_explicit())),
    run: |run, _| quasi_newton::solve(run),
    ..DEFAULTS
};

pub(crate) const LINEARIZED: Stage = Stage {
    name: linearized::NAME,
    suits: |run, _| Ok(linearized::suits(run)),
    run: |run, memory| {
        linearized::solve(run, &mut memory.old_jacobian, std::mem::take(&mut memory.semismooth.has_failed))
    },
    price: |run, _| Ok(linearized::price(run.problem)),
    lifts: |_| true,
    ..DEFAULTS
};

/// A Jacobian by differences takes n evaluations, so one that is left from the last solve is used first.
pub(crate) const OLD_JACOBIAN: Stage = Stage {
    name: "old jacobian",
    suits: |run, memory| Ok(memory.old_jacobian.is_some() && !run.has_own_start()),
    price: DEFAULTS.price,
    lifts: DEFAULTS.lifts,
    ..LINEARIZED
};

/// The central path is the same from any point, so a failure says nothing about where to go on.
pub(crate) const INTERIOR: Stage = Stage {
    name: "interior",
    suits: |run, memory| Ok(interior::suits(run.problem) || memory.semismooth.starts_in_corner),
    run: |run, memory| interior::solve(run, &mut memory.interior, PathStart::Cold),
    lifts: |_| true,
    restores_start: true,
    ..DEFAULTS
};

/// After `interior` has solved the problem, a re-solve joins its path near the last solution, with the same analysis.
pub(crate) const WARM_INTERIOR: Stage = Stage {
    name: "warm interior",
    suits: |run, memory| Ok(run.is_warm() && memory.interior.is_some()),
    run: |run, memory| interior::solve(run, &mut memory.interior, PathStart::Solution),
    restores_start: true,
    ..DEFAULTS
};

/// Its matrix has twice the order, and all entries of the Jacobian.
pub(crate) const LEAST_SQUARES: Stage = Stage {
    name: "least squares",
    suits: |run, _| {
        Ok(run.problem.jacobian_form() == JacobianChoice::Explicit
            && run.problem.has_multipliers()
            && run.problem.has_cheap_jacobian())
    },
    run: |run, _| semismooth::solve_least_squares(run, &semismooth::FLOORS),
    ..DEFAULTS
};

/// The same without a floor, for a point that fails only in conditions with tiny terms, as the market of a vanishing
/// sector has. The other stages' merits don't show those.
pub(crate) const RELATIVE_LEAST_SQUARES: Stage = Stage {
    run: |run, _| match attempt(run.error())? {
        Some(error) if error <= run.options.tol => semismooth::solve_least_squares(run, &[0.0]),
        _ => Ok(Ending::Failed),
    },
    ..LEAST_SQUARES
};

//! The default method as a table: the stages that each kind of problem gets, in their order.

use equipoise_problem::Problem;

use crate::stages::Stage;
use crate::stages::affine::{ENGINE, OWN_START, PERSIST, POLISH, PROOF, RESCALED};
use crate::stages::dual_active_set::DUAL_ACTIVE_SET;
use crate::stages::friction::{LARGE_FRICTION, SMALL_FRICTION};
use crate::stages::interior::{self, COLD_PATH, WARM_PATH};
use crate::stages::newton::{NEWTON, OLD_JACOBIAN, ROAMING_NEWTON};
use crate::stages::quasi_newton::QUASI_NEWTON;
use crate::stages::semismooth::{FLOW, SEMISMOOTH};

/// The stages that suit run in turn, each from where the last one ended.
pub(crate) type Excursion = &'static [Stage];

pub(crate) struct Plan {
    /// Whether the start must be moved into K first, which can cost as much as the solve.
    pub needs_entry: fn(&Problem, &[f64]) -> bool,
    /// Excursions from the start.
    pub direct: &'static [Excursion],
    /// Further ones, which may range widely.
    pub roaming: &'static [Excursion],
    /// From the paper's iterate, after each round of its steps.
    pub between: Excursion,
    /// From other starts, in turn.
    pub restarts: &'static [Excursion],
}

static AFFINE: Plan = Plan {
    needs_entry: |problem, _| problem.region.has_crossed_bounds(),
    direct: &[&[DUAL_ACTIVE_SET, OWN_START, ENGINE, RESCALED, PROOF, PERSIST]],
    roaming: &[],
    between: &[POLISH],
    restarts: &[],
};

static NONLINEAR: Plan = Plan {
    needs_entry: |problem, start| {
        problem.region.projects_cheaply() || !interior::suits(problem) || problem.region.contains(start)
    },
    direct: &[&[LARGE_FRICTION], &[OLD_JACOBIAN, SEMISMOOTH, QUASI_NEWTON, COLD_PATH, NEWTON]],
    roaming: &[&[SMALL_FRICTION], &[FLOW, ROAMING_NEWTON], &[WARM_PATH], &[ROAMING_NEWTON]],
    between: &[SEMISMOOTH, QUASI_NEWTON, NEWTON],
    restarts: &[&[NEWTON], &[FLOW, NEWTON], &[WARM_PATH]],
};

impl Plan {
    pub fn of(problem: &Problem) -> &'static Self {
        if problem.is_affine() { &AFFINE } else { &NONLINEAR }
    }
}

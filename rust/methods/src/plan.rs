//! The default method as a table: the stages that each kind of problem gets, in their order.

use equipoise_problem::{Problem, Result};

use crate::run::Run;
use crate::stages::table::*;
use crate::stages::{descent, interior};

/// A list of stages. Those that suit the problem run in turn, each from where the last one ended. If all fail, the
/// driver returns to the point from which the attempt began.
pub(crate) type Attempt = &'static [Stage];

pub(crate) struct StagePlan {
    /// Whether the start must be moved into K first, which can cost as much as the solve.
    pub needs_entry: fn(&Run) -> Result<bool>,
    /// Attempts from the start.
    pub direct: &'static [Attempt],
    /// Further attempts from the start, if the direct ones fail. They may move far from it.
    pub fallback: &'static [Attempt],
    /// From the paper's iterate, after each round of its steps.
    pub between: Attempt,
    /// From other starts, in turn.
    pub restarts: &'static [Attempt],
}

static AFFINE: StagePlan = StagePlan {
    needs_entry: |run| Ok(run.problem.region.has_crossed_bounds()),
    direct: &[&[DESCENT], &[DUAL_ACTIVE_SET, OWN_START, ENGINE, RESCALED, PROOF, PERSIST]],
    fallback: &[&[RESPONSES], &[LEAST_SQUARES]],
    between: &[POLISH],
    restarts: &[],
};

static NONLINEAR: StagePlan = StagePlan {
    needs_entry: |run| {
        let region = &run.problem.region;
        let is_due = region.projects_cheaply() || !interior::suits(run.problem) || region.contains(run.x());
        Ok(region.has_crossed_bounds() || (is_due && !descent::comes_first(run)?))
    },
    direct: &[
        &[FRICTION],
        &[DESCENT],
        &[
            OLD_JACOBIAN,
            WARM_INTERIOR,
            SEMISMOOTH,
            QUASI_NEWTON,
            INTERIOR,
            LINEARIZED,
            RELATIVE_LEAST_SQUARES,
        ],
    ],
    fallback: &[&[GEOMETRIC], &[LATE_DESCENT], &[FLOW], &[RESPONSES], &[LEAST_SQUARES]],
    between: &[QUASI_NEWTON, LINEARIZED],
    restarts: &[&[LATE_DESCENT, LINEARIZED], &[FLOW, LINEARIZED], &[RESPONSES, LEAST_SQUARES]],
};

impl StagePlan {
    pub fn of(problem: &Problem) -> &'static Self {
        if problem.is_affine() { &AFFINE } else { &NONLINEAR }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn manual() -> String {
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/methods.md")).unwrap()
    }

    impl StagePlan {
        fn parts(&self) -> [(&str, &[Attempt]); 4] {
            let between = std::slice::from_ref(&self.between);
            [
                ("direct", self.direct),
                ("fallback", self.fallback),
                ("between", between),
                ("restarts", self.restarts),
            ]
        }
    }

    fn cell(attempts: &[Attempt]) -> String {
        let names =
            |stages: &Attempt| stages.iter().map(|stage| format!("`{}`", stage.name)).collect::<Vec<_>>();
        let listed: Vec<String> = attempts.iter().map(|stages| names(stages).join(" → ")).collect();
        if listed.is_empty() { "None".into() } else { listed.join("; ") }
    }

    #[test]
    fn the_manual_shows_the_plans() {
        for ((part, affine), (_, nonlinear)) in AFFINE.parts().into_iter().zip(NONLINEAR.parts()) {
            let row = format!("| {part} | {} | {} |", cell(affine), cell(nonlinear));
            assert!(manual().contains(&row), "docs/methods.md lacks {row}");
        }
    }

    #[test]
    fn the_manual_describes_these_stages_and_no_others() {
        let manual = manual();
        let rows = manual.lines().skip_while(|line| !line.starts_with("| Stage |")).skip(2);
        let described: BTreeSet<_> = rows.map_while(|row| row.split('`').nth(1)).collect();
        let attempts = [&AFFINE, &NONLINEAR].into_iter().flat_map(StagePlan::parts).flat_map(|part| part.1);
        assert_eq!(described, attempts.copied().flatten().map(|stage| stage.name).collect());
    }
}

//! Depth-first branching on the complementarity conditions, for a small problem that is not monotone.
//!
//! A node fixes the sides of some unknowns. Its relaxation asks for a point whose slacks have the signs that those sides
//! allow, which is a monotone least-violation problem. If there is no such point, the node is pruned. Otherwise the
//! search branches on the unknown with the largest natural residual.

use equipoise_linalg::vector::max_abs;
use equipoise_problem::Result;

use crate::phase::Phase;
use crate::search::EngineSearch;
use crate::side::Side;
use crate::violation::least_violation;
use crate::working_set::WorkingSet;

const MAX_UNKNOWNS: usize = 40;
const MAX_NODES: usize = 100;
/// A violation or a residual below this fraction of the point's size counts as zero.
const NOISE: f64 = 1e-8;

pub(super) const BRANCHING: Phase = Phase {
    name: "branching",
    suits: |search| {
        search.system.is_explicit() && search.system.len() <= MAX_UNKNOWNS && search.system.cones.is_empty()
    },
    run: branch,
};

fn branch(search: &mut EngineSearch, working: &mut WorkingSet) -> Result<bool> {
    let original = search.system;
    let n = original.len();
    let mut relaxed = least_violation(original)?;
    let root_lower = relaxed.lower.clone();
    let root_upper = relaxed.upper.clone();
    let mut residual = vec![0.0; n];
    let mut open_nodes = vec![Vec::<(usize, Side)>::new()];
    for _ in 0..MAX_NODES {
        let Some(choices) = open_nodes.pop() else { break };
        relaxed.lower.clone_from(&root_lower);
        relaxed.upper.clone_from(&root_upper);
        for &(i, side) in &choices {
            let lower = original.lower[i];
            let upper = original.upper[i];
            relaxed.lower[i] = if side == Side::Upper { upper } else { lower };
            relaxed.upper[i] = if side == Side::Lower { lower } else { upper };
            // Unknown n + i is the violation of condition i. Only a slack of the wrong sign has one.
            relaxed.lower[n + i] = if side == Side::Lower { 0.0 } else { f64::NEG_INFINITY };
            relaxed.upper[n + i] = if side == Side::Upper { 0.0 } else { f64::INFINITY };
        }
        relaxed.update_statistics();
        let found = super::cold::solve_monotone(&relaxed, search.monitor.watch())?;
        let (z, violations) = found.split_at(n);
        let noise = NOISE * original.size(z).max(original.typical_datum);
        if max_abs(violations) > noise {
            continue;
        }
        working.seed(original, z);
        original.natural_residual(z, &working.w, 0.0, &mut residual);
        let undecided =
            (0..n).filter(|&i| residual[i].abs() > noise && choices.iter().all(|&(fixed, _)| fixed != i));
        let Some(i) = undecided.max_by(|&a, &b| residual[a].abs().total_cmp(&residual[b].abs())) else {
            if working.solve(search, 1)? {
                return Ok(true);
            }
            continue;
        };
        let child = |side: Side| [&choices[..], &[(i, side)]].concat();
        open_nodes.push(child(Side::Free));
        if original.upper[i].is_finite() {
            open_nodes.push(child(Side::Upper));
        }
        if original.lower[i].is_finite() {
            open_nodes.push(child(Side::Lower));
        }
    }
    Ok(false)
}

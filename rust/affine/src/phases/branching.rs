//! For a small problem that is not monotone: a search over the sides of its pairs, depth first.
//!
//! Each node asks for a point whose conditions have the signs that the sides chosen so far allow. That is a monotone
//! problem. Where it has no such point, no choice of the remaining sides has a solution.

use equipoise_linalg::vector::max_abs;
use equipoise_problem::Result;

use crate::face::Face;
use crate::phase::Phase;
use crate::search::Search;
use crate::side::Side;
use crate::violation::least_violation;

const LARGEST: usize = 40;
const MOST_NODES: usize = 100;
/// A violation or a pair's error below this share of the point's size is none.
const NOISE: f64 = 1e-8;

pub(super) const BRANCHING: Phase = Phase {
    name: "branching",
    suits: |search| {
        search.system.is_explicit() && search.system.len() <= LARGEST && search.system.cones.is_empty()
    },
    run: branch,
};

fn branch(search: &mut Search, face: &mut Face) -> Result<bool> {
    let original = search.system;
    let n = original.len();
    let mut relaxed = least_violation(original)?;
    let root = [relaxed.lower.clone(), relaxed.upper.clone()];
    let mut errors = vec![0.0; n];
    let mut waiting = vec![Vec::<(usize, Side)>::new()];
    for _ in 0..MOST_NODES {
        let Some(choices) = waiting.pop() else { break };
        [relaxed.lower, relaxed.upper] = root.clone();
        for &(i, side) in &choices {
            let [lower, upper] = [original.lower[i], original.upper[i]];
            // The second half of the unknowns are the amounts by which the conditions have the wrong sign.
            ([relaxed.lower[i], relaxed.upper[i]], [relaxed.lower[n + i], relaxed.upper[n + i]]) = match side
            {
                Side::Lower => ([lower; 2], [0.0, f64::INFINITY]),
                Side::Upper => ([upper; 2], [f64::NEG_INFINITY, 0.0]),
                Side::Free => ([lower, upper], [f64::NEG_INFINITY, f64::INFINITY]),
            };
        }
        relaxed.survey();
        let found = super::cold::solve_monotone(&relaxed, search.monitor.watch())?;
        let (z, violations) = found.split_at(n);
        let noise = NOISE * original.size(z).max(original.typical);
        if max_abs(violations) > noise {
            continue;
        }
        face.seed(original, z);
        original.natural(z, &face.w, 0.0, &mut errors);
        let open = (0..n).filter(|&i| errors[i].abs() > noise && choices.iter().all(|choice| choice.0 != i));
        let Some(i) = open.max_by(|&a, &b| errors[a].abs().total_cmp(&errors[b].abs())) else {
            if face.solve(search, 1)? {
                return Ok(true);
            }
            continue;
        };
        let sides = [(Side::Free, 0.0), (Side::Upper, original.upper[i]), (Side::Lower, original.lower[i])];
        let possible = sides.into_iter().filter(|(_, bound)| bound.is_finite());
        waiting.extend(possible.map(|(side, _)| [&choices[..], &[(i, side)]].concat()));
    }
    Ok(false)
}

//! Tells a force that is truly zero around x from one that has only faded below the precision of its values.
//!
//! Both come alive somewhere on the way back to the origin. A true zero ends in a slope, and a faded force in a jump.

use equipoise_linalg::vector::clip;
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::{Context, Problem, Result};

/// Forces and sizes below this have all but underflowed.
pub(crate) const UNDERFLOW: f64 = 1e-250;
/// The edge of a flat stretch is found to the first of these shares of x, and the force is compared at both beyond it.
const BEYOND: [f64; 2] = [1e-8, 1e-4];
/// Between those two, a force that starts from zero without a jump grows by more than this factor.
const GROWTH: f64 = 4.0;
/// Flat forces may come alive at different edges, and this many are examined.
const EDGES: usize = 4;

pub(crate) fn faded_force(
    problem: &Problem,
    x: &[f64],
    is_flat: impl Fn(usize) -> bool,
    cx: Context,
) -> Result<Option<usize>> {
    let is_away = |i: usize| x[i] != clip(0.0, cx.lower[i], cx.upper[i]);
    let mut flat: Vec<usize> = (0..x.len()).filter(|&i| is_flat(i) && is_away(i)).collect();
    if flat.is_empty() {
        return Ok(None);
    }
    let mut section = Section::new(x.len());
    // The search is over the exponent of a share of x, since a runaway may be of any size.
    let mut magnitudes_at = |exponent: f64| {
        let point: Vec<f64> =
            (0..x.len()).map(|i| clip(exponent.exp2() * x[i], cx.lower[i], cx.upper[i])).collect();
        let mut forces = vec![0.0; x.len()];
        let is_defined = defined(problem.f.operator_at(&point, &mut section, &mut forces, cx))?.is_some();
        forces.iter_mut().for_each(|force| *force = if is_defined { force.abs() } else { 0.0 });
        Ok::<_, equipoise_problem::Error>(forces)
    };
    for _ in 0..EDGES {
        let mut dead: f64 = 0.0;
        let mut alive: Option<(f64, Vec<f64>)> = None;
        while alive.as_ref().is_none_or(|(alive, _)| dead - alive > BEYOND[0]) {
            let exponent = alive.as_ref().map_or((2.0 * dead).min(-1.0), |(alive, _)| 0.5 * (dead + alive));
            if exponent < f64::MIN_EXP.into() || flat.is_empty() {
                return Ok(None);
            }
            let forces = magnitudes_at(exponent)?;
            if flat.iter().any(|&i| forces[i] > 0.0) {
                alive = Some((exponent, forces))
            } else {
                dead = exponent
            }
        }
        let Some((edge, near)) = alive else { break };
        let far = magnitudes_at(edge - BEYOND[1])?;
        // A subgradient may jump in its own right.
        let jumps = |i: usize| far[i] < GROWTH * near[i] && !problem.f.may_have_kinks();
        if let Some(&i) = flat.iter().find(|&&i| near[i] > 0.0 && (near[i] < UNDERFLOW || jumps(i))) {
            return Ok(Some(i));
        }
        flat.retain(|&i| near[i] == 0.0);
    }
    Ok(None)
}

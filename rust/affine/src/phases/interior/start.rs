//! Chooses the starting point of the interior-point method, and how far inside the bounds it is to be moved.

use equipoise_linalg::vector::{axpy, clip_all, max_abs, norm};
use equipoise_problem::Result;

use crate::kkt::SOLVE_TOLERANCE;
use crate::search::EngineSearch;
use crate::tolerance::CLOSE;

/// In the first step, an unknown without bounds gets only enough regularization to keep the factors stable.
const UNBOUNDED_SHIFT: f64 = 1e-6;
/// From a warm start, the gaps and the multipliers are at least this multiple of the largest natural residual.
const WARM_SIZE_FACTOR: f64 = 1.5;

/// A point with its slack, and the sizes that its gaps and their multipliers are to get.
#[derive(Clone)]
pub(crate) struct InteriorStart {
    pub z: Vec<f64>,
    pub w: Vec<f64>,
    pub gap_size: f64,
    pub multiplier_size: f64,
}

impl InteriorStart {
    /// A start at `warm`, or else from the origin. `None` if a factorization fails or the sizes overflow.
    pub fn new(search: &mut EngineSearch, warm: Option<Vec<f64>>) -> Result<Option<Self>> {
        let system = search.system;
        let n = system.len();
        let is_warm = warm.is_some();
        let mut z = warm.unwrap_or_else(|| system.origin());
        let mut w = vec![0.0; n];
        let mut residual = vec![0.0; n];
        clip_all(&mut z, &system.lower, &system.upper);
        system.slack(&z, &mut w);
        system.natural_residual(&z, &w, 0.0, &mut residual);
        let size = if is_warm {
            // A change in a few data barely shows in the root mean square, but may move the whole solution.
            (norm(&residual) / (n as f64).sqrt()).max(WARM_SIZE_FACTOR * max_abs(&residual))
        } else {
            let Some(size) = cold_size(search, &mut z, &mut w, residual)? else { return Ok(None) };
            size
        };
        let size = size.max(CLOSE * system.size(&z));
        Ok(size.is_finite().then_some(Self { z, w, gap_size: size, multiplier_size: size }))
    }
}

/// Estimates the size of the gaps and the multipliers by one strongly regularized step from z, whose natural residual is
/// given. If there are rows, z and w also take that step. `None` if the factorization fails.
fn cold_size(
    search: &mut EngineSearch,
    z: &mut [f64],
    w: &mut [f64],
    residual: Vec<f64>,
) -> Result<Option<f64>> {
    let system = search.system;
    let n = system.len();
    // A pair that is already complementary may have a huge slack, as a distant constraint has. That must not set the size.
    let max_slack = 10.0 * max_abs(&residual);
    let mut step = residual;
    for i in 0..n {
        let is_complementary =
            (z[i] == system.lower[i] && w[i] > 0.0) || (z[i] == system.upper[i] && w[i] < 0.0);
        step[i] = -if is_complementary { w[i].abs().min(max_slack).copysign(w[i]) } else { w[i] };
    }
    if system.primal == n {
        // Without rows, the equilibrated diagonal says as much as a factorization would. The step tends to be too short.
        return Ok(Some((3.0 * norm(&step) / (n as f64).sqrt()).min(max_abs(&step))));
    }

    let first_conic = system.cones.first().map_or(n, |(start, _)| *start);
    for (i, shift) in search.kkt.reset_shift(system).iter_mut().enumerate() {
        let is_bounded = system.lower[i].is_finite() || system.upper[i].is_finite() || i >= first_conic;
        *shift += if is_bounded { 1.0 } else { UNBOUNDED_SHIFT };
    }
    if !search.kkt.prepare(system, &system.zero_blocks()?, search.monitor.watch())? {
        return Ok(None);
    }
    search.solve(&mut step, SOLVE_TOLERANCE)?;
    axpy(1.0, &step, z);
    system.project(z, 0.0);
    system.slack(z, w);
    // The multiplier of one long row can have a huge step, which would dominate a root mean square. So this takes the mean.
    Ok(Some(0.5 * step.iter().map(|step| step.abs()).sum::<f64>() / n as f64))
}

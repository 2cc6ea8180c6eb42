//! Where an interior run starts.

use equipoise_linalg::vector::{axpy, clip_all, max_abs, norm};
use equipoise_problem::Result;

use crate::kkt::REFINED;
use crate::search::Search;
use crate::tolerance::CLOSE;

/// Free unknowns get only enough regularization in the first step to keep its factors stable.
const FREE_SHIFT: f64 = 1e-6;
/// From a warm start, the gaps and the forces are at least this multiple of the largest error.
const WARM_REACH: f64 = 1.5;

/// A point with its slack, and the sizes that its gaps and its forces are to get.
#[derive(Clone)]
pub(crate) struct Start {
    pub z: Vec<f64>,
    pub w: Vec<f64>,
    pub sizes: [f64; 2],
}

impl Start {
    pub fn new(search: &mut Search, warm: Option<Vec<f64>>) -> Result<Option<Self>> {
        let system = search.system;
        let n = search.system.len();
        let is_warm = warm.is_some();
        let mut z = warm.unwrap_or_else(|| system.origin());
        let mut w = vec![0.0; n];
        let mut step = vec![0.0; n];
        clip_all(&mut z, &system.lower, &system.upper);
        system.slack(&z, &mut w);
        system.natural(&z, &w, 0.0, &mut step);
        let size = if is_warm {
            // A change of few data must still be able to spread.
            (norm(&step) / (n as f64).sqrt()).max(WARM_REACH * max_abs(&step))
        } else {
            // One well-regularized step tells the sizes of the gaps and of the forces. A bound that is far from
            // active must not set them.
            let most = 10.0 * max_abs(&step);
            for i in 0..n {
                let is_held =
                    (z[i] == system.lower[i] && w[i] > 0.0) || (z[i] == system.upper[i] && w[i] < 0.0);
                step[i] = -if is_held { w[i].abs().min(most).copysign(w[i]) } else { w[i] };
            }
            // Without rows the equilibrated diagonal tells as much as a factorization would.
            if system.primal < n {
                let is_bounded = |i: usize| {
                    system.lower[i].is_finite()
                        || system.upper[i].is_finite()
                        || system.cones.first().is_some_and(|cone| i >= cone.0)
                };
                search
                    .kkt
                    .reset_shift(system)
                    .iter_mut()
                    .enumerate()
                    .for_each(|(i, shift)| *shift += if is_bounded(i) { 1.0 } else { FREE_SHIFT });
                if !search.kkt.prepare(system, &system.empty_blocks()?, search.monitor.watch())? {
                    return Ok(None);
                }
                search.solve(&mut step, REFINED)?;
                axpy(1.0, &step, &mut z);
                system.project(&mut z, 0.0);
                system.slack(&z, &mut w);
            }
            // One long row has a huge step, which would set a root mean square. Without rows the step has not been
            // solved for, and tends to be too short.
            match system.primal < n {
                true => 0.5 * step.iter().map(|step| step.abs()).sum::<f64>() / n as f64,
                false => (3.0 * norm(&step) / (n as f64).sqrt()).min(max_abs(&step)),
            }
        };
        let size = size.max(CLOSE * system.size(&z));
        Ok(size.is_finite().then_some(Self { z, w, sizes: [size; 2] }))
    }
}

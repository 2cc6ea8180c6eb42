//! Newton's method on the smoothed natural residual, as the smoothing μ falls. It serves cones, needs
//! no interior start, and tolerates a matrix that is not monotone.

use equipoise_linalg::Block;
use equipoise_linalg::vector::{axpy, dot, max_abs, norm};
use equipoise_problem::Result;
use equipoise_problem::progress::{Armijo, Stall};
use equipoise_problem::set::smooth_plus;

use crate::face::Face;
use crate::kkt::REFINED;
use crate::phase::Phase;
use crate::search::Search;
use crate::system::System;
use crate::tolerance::CLOSE;

/// The next finish waits for this share of the error.
const AGAIN: f64 = 1e-3;
/// Backtracking gives up at a length of about 1e-6.
const TRIALS: usize = 21;
/// Keeps the inverse of a projection's slope finite.
const LEAST_SLOPE: f64 = 1e-30;
/// Steps make progress once they leave less than this share of the error.
const PROGRESS: f64 = 0.8;

/// How a run is paced.
struct Pace {
    /// The first μ, as a share of the start's error.
    smoothness: f64,
    /// μ falls while the smoothed residual stays within this multiple of it. Falling faster saves steps, but can
    /// strand the iterate on a degenerate problem.
    neighbourhood: f64,
    steps: usize,
    /// The steps that may pass without progress.
    patience: usize,
}

const FROM_AFAR: Pace = Pace { smoothness: 1.0, neighbourhood: 1.2, steps: 200, patience: 25 };
const FROM_NEARBY: Pace = Pace { smoothness: 0.1, neighbourhood: 4.0, steps: 30, patience: 4 };
/// The weight of the pull toward the start, per unit of relative μ. It keeps the path bounded.
const PULL: f64 = 0.01;
/// The least slope of a cone's projection: smaller ones would swamp the rest of its block.
const CONE_FLOOR: f64 = 1e-11;

/// The factor by which μ falls at a time.
const SHRINK: f64 = 0.3;
/// The error at which a system without cones is first finished on its active set.
const FINISH: f64 = 1e-5;

/// For the cones that interior steps don't serve.
pub(super) const SMOOTHING: Phase = Phase {
    name: "smoothing",
    suits: |search| !search.system.has_symmetric_cones(),
    run: |search, face| smoothing(search, search.system.origin(), false, face),
};

struct Smoothing<'a> {
    system: &'a System,
    center: Vec<f64>,
    mu: f64,
    size: f64,
    /// At the last point: the slack with the pull in it, and the smoothed residual.
    slack: Vec<f64>,
    residual: Vec<f64>,
    /// The inverse slope of the projection on each index's bounds.
    inverses: Vec<f64>,
}

/// Starts from z. With `is_near`, gives up soon if that start was not good.
pub(crate) fn smoothing(
    search: &mut Search,
    mut z: Vec<f64>,
    is_near: bool,
    face: &mut Face,
) -> Result<bool> {
    let system = search.system;
    let n = z.len();
    (0..n).filter(|&i| system.lower[i] == system.upper[i]).for_each(|i| z[i] = system.lower[i]);
    face.seed(system, &z);
    let mut error = search.error(&z, &face.w);
    let mut blocks = system.empty_blocks()?;
    let distance = error * system.size(&z);
    let room = || vec![0.0; n];
    let pace = if is_near { FROM_NEARBY } else { FROM_AFAR };
    let mu = distance * pace.smoothness;
    let size = system.size(&z).max(distance);
    let mut path =
        Smoothing { system, center: z.clone(), mu, size, slack: room(), residual: room(), inverses: room() };
    let mut finish_below = FINISH;
    let mut stall = Stall::new(PROGRESS);
    for _ in 0..pace.steps {
        let idle = stall.note(error);
        if error <= CLOSE && search.offer(&z, error)? {
            return Ok(true);
        }
        search.remember(&z, error);
        if error <= finish_below && blocks.is_empty() {
            if face.solve(search, 4)? {
                return Ok(true);
            }
            face.seed(system, &z);
            finish_below = AGAIN * error;
        }
        if idle > if stall.least() <= CLOSE { FROM_NEARBY.patience } else { pace.patience }
            || error <= f64::EPSILON
        {
            break;
        }
        search.step(&z)?;
        search.poll(50)?;
        path.sharpen((&z, &face.w), pace.neighbourhood);
        if !(path.factor(search, &z, &mut blocks)?
            && path.advance(search, &blocks, &mut z, (&face.w, pace.neighbourhood))?)
        {
            break;
        }
        face.seed(system, &z);
        error = search.error(&z, &face.w);
    }
    Ok(false)
}

impl Smoothing<'_> {
    /// Returns the largest smoothed residual at z, where T z + q is w.
    fn evaluate(&mut self, (z, w): (&[f64], &[f64]), mu: f64) -> f64 {
        let pull = PULL * mu / self.size;
        for ((slack, w), (z, center)) in self.slack.iter_mut().zip(w).zip(z.iter().zip(&self.center)) {
            *slack = w + pull * (z - center);
        }
        self.system.natural(z, &self.slack, mu, &mut self.residual);
        max_abs(&self.residual)
    }

    /// Lowers μ as far as the point stays within the neighbourhood of the path.
    fn sharpen(&mut self, at: (&[f64], &[f64]), neighbourhood: f64) {
        self.size = self.size.max(self.system.size(at.0));
        let floor = 0.1 * f64::EPSILON * self.system.size(at.0);
        while self.mu > floor && self.evaluate(at, SHRINK * self.mu) <= neighbourhood * SHRINK * self.mu {
            self.mu *= SHRINK;
        }
        self.evaluate(at, self.mu);
    }

    /// Moves z by a Newton step, and then along the path's tangent as far as it stays within the neighbourhood. If
    /// that is nowhere, it backtracks instead. False if there is no step.
    fn advance(
        &mut self,
        search: &mut Search,
        blocks: &[Block],
        z: &mut [f64],
        (w, neighbourhood): (&[f64], f64),
    ) -> Result<bool> {
        /// The shares of μ to try, and the share over which the residual's slope in μ is taken.
        const SHARES: [f64; 7] = [0.5, 0.3, 0.15, 0.07, 0.03, 0.01, 0.001];
        const NUDGE: f64 = 1.0 / 64.0;
        /// Steps shorter than this show corners that are too sharp for the distance still to go.
        const SHORT: f64 = 0.02;
        let mu = self.mu;
        let before = norm(&self.residual);
        let mut step = self.residual.clone();
        self.evaluate((z, w), (1.0 - NUDGE) * mu);
        let mut tangent: Vec<f64> =
            self.residual.iter().zip(&step).map(|(new, old)| (new - old) / NUDGE).collect();
        let [mut by_step, mut by_tangent, mut point, mut slack] = [(); 4].map(|()| vec![0.0; z.len()]);
        for (direction, effect) in [(&mut step, &mut by_step), (&mut tangent, &mut by_tangent)] {
            self.solve(search, blocks, direction)?;
            self.system.mul(direction, effect);
        }
        if !max_abs(&step).is_finite() {
            return Ok(false);
        }
        let mut error_at = |own: &mut Self, t: f64, share: f64| {
            for i in 0..z.len() {
                point[i] = z[i] + t * step[i] + (1.0 - share) * tangent[i];
                slack[i] = w[i] + t * by_step[i] + (1.0 - share) * by_tangent[i];
            }
            own.evaluate((&point, &slack), share * mu)
        };
        let reached =
            SHARES.partition_point(|&share| error_at(self, 1.0, share) <= neighbourhood * share * mu);
        let share = reached.checked_sub(1).map_or(1.0, |last| SHARES[last]);
        let merit =
            |t: f64| Ok(if error_at(self, t, 1.0).is_nan() { f64::NAN } else { norm(&self.residual) });
        let t =
            if share < 1.0 { 1.0 } else { Armijo::for_newton(before, TRIALS).search(merit)?.unwrap_or(0.0) };
        axpy(t, &step, z);
        axpy(1.0 - share, &tangent, z);
        self.mu = if t < SHORT { (4.0 * mu).min(self.size) } else { share * mu };
        Ok(true)
    }

    /// Turns a residual into the step that removes it: with D the derivative of the projection,
    /// (T + D⁻¹ − I) step = −D⁻¹ residual.
    fn solve(&self, search: &mut Search, blocks: &[Block], step: &mut [f64]) -> Result<()> {
        let residual = step.to_vec();
        step.iter_mut().zip(&self.inverses).for_each(|(step, inverse)| *step *= -inverse);
        for Block { start, values } in blocks {
            (0..values.rows).for_each(|i| step[start + i] -= dot(values.row(i), &residual[*start..]));
        }
        search.solve(step, REFINED)
    }

    fn factor(&mut self, search: &mut Search, z: &[f64], blocks: &mut [Block]) -> Result<bool> {
        let system = self.system;
        let mu = &self.mu;
        let kkt = &mut *search.kkt;
        let delta = kkt.delta + PULL * mu / self.size;
        let target: Vec<f64> = z.iter().zip(&self.slack).map(|(z, w)| z - w).collect();
        for (i, &v) in target.iter().enumerate() {
            let lower = system.lower[i];
            let upper = system.upper[i];
            let rise = |v: f64| if v.is_finite() { smooth_plus(v, *mu).1 } else { f64::from(v > 0.0) };
            let slope = if v - lower < upper - v {
                rise(v - lower) - rise(v - upper)
            } else {
                rise(upper - v) - rise(lower - v)
            };
            let inverse = 1.0 / slope.max(LEAST_SLOPE);
            kkt.shift(system)[i] = if lower < upper { inverse - 1.0 + delta } else { f64::INFINITY };
            self.inverses[i] = inverse;
        }
        for (block, (start, cone)) in blocks.iter_mut().zip(&system.cones) {
            let span = *start..start + cone.len();
            cone.resistance(&target[span.clone()], *mu, CONE_FLOOR, &mut block.values);
        }
        kkt.prepare(system, blocks, search.monitor.watch())
    }
}

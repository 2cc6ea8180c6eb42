//! A primal-dual interior-point method for bounds and second-order cones. It takes Mehrotra's (1992) predictor-corrector
//! steps on the homogeneous model of Andersen and Ye (1999) for monotone complementarity problems.
//!
//! With s the multipliers of the bounds and the slacks of the cones, the central path is
//!
//! ```text
//! T z + q − s = 0,    gap · multiplier = μ    for each pair,
//! ```
//!
//! and [`step`] has the Newton equations. The homogeneous model adds a pair (τ, κ), where τ scales the whole point. A
//! start that is too small then does no harm. If there is no solution, τ tends to zero, and the iterates diverge along a
//! Farkas certificate.
//!
//! This file decides when to try a finish or a certificate, and when to give up.

mod pairs;
mod point;
mod start;
mod step;

use equipoise_problem::Result;

pub(crate) use self::point::InteriorPoint;
pub(crate) use self::start::InteriorStart;
use super::smoothing::smoothing;
use crate::phase::Phase;
use crate::search::EngineSearch;
use crate::side::Side;
use crate::tolerance::{CLOSE, EXACT};
use crate::working_set::WorkingSet;

pub(crate) const MAX_STEPS: usize = 200;
/// After this many steps without progress, the problem is taken to be unsolvable or not monotone.
const MAX_IDLE_STEPS: usize = 12;
/// A step makes progress if it brings μ or τ below this fraction of its value at the last progress.
const PROGRESS_FRACTION: f64 = 0.7;
/// Below this τ, the iterate and the step are offered as certificates.
const CERTIFICATE_TAU: f64 = 1e-3;
/// Below this τ, the certificate is also refined on the active set.
const REFINED_CERTIFICATE_TAU: f64 = 1e-4;
/// The first finish waits for this relative μ and this error.
const FINISH_MU: f64 = 1e-6;
const FINISH_ERROR: f64 = 1e-3;
/// A finish or a refined certificate costs a factorization, so the next waits until μ or τ has fallen by this factor.
const RETRY_FACTOR: f64 = 1e-2;
/// A finish tries this many working sets, unless a sign is wrong by this multiple of the point's absolute error.
const FINISH_ROUNDS: usize = 3;
const FINISH_VIOLATION_FACTOR: f64 = 100.0;

pub(super) const INTERIOR: Phase =
    Phase { name: "interior", suits, run: |search, working| interior_point(search, None, working) };

pub(super) fn suits(search: &EngineSearch) -> bool {
    search.system.has_pairs() && search.system.has_symmetric_cones()
}

/// Runs the method, from near `warm` if that is given. Returns whether a point was accepted.
pub(super) fn interior_point(
    search: &mut EngineSearch,
    warm: Option<Vec<f64>>,
    working: &mut WorkingSet,
) -> Result<bool> {
    let Some(start) = InteriorStart::new(search, warm)? else { return Ok(false) };
    let mut run = InteriorRun::new(InteriorPoint::new(search.system, start)?, working);
    for _ in 0..MAX_STEPS {
        search.end_iteration(&run.point.z)?;
        search.check_interrupt(30)?;
        let has_moved = run.point.advance(search)? > 0.0;
        match run.review(search, working, has_moved)? {
            InteriorStatus::Accepted => return Ok(true),
            InteriorStatus::Failed => break,
            InteriorStatus::Running => {}
        }
    }
    Ok(false)
}

pub(crate) enum InteriorStatus {
    Running,
    Accepted,
    Failed,
}

/// The iterate, with a record of its progress.
pub(crate) struct InteriorRun {
    pub point: InteriorPoint,
    /// The homogeneous model's μ and τ when each last made progress, and the steps since either did.
    least_mu: f64,
    least_tau: f64,
    idle_steps: usize,
    /// The last guess at the active set.
    last_sides: Vec<Side>,
    /// The relative μ that the next finish waits for, and the τ that the next refined certificate waits for.
    next_finish_mu: f64,
    next_certificate_tau: f64,
}

impl InteriorRun {
    pub fn new(point: InteriorPoint, working: &WorkingSet) -> Self {
        Self {
            point,
            least_mu: f64::INFINITY,
            least_tau: f64::INFINITY,
            idle_steps: 0,
            last_sides: working.sides.clone(),
            next_finish_mu: FINISH_MU,
            next_certificate_tau: REFINED_CERTIFICATE_TAU,
        }
    }

    /// Records a step, and returns whether too many have passed without progress.
    fn has_stalled(&mut self) -> bool {
        let tau = self.point.tau;
        let mu = self.point.mean_product() * tau * tau;
        self.idle_steps += 1;
        for (least, now) in [(&mut self.least_mu, mu), (&mut self.least_tau, tau)] {
            if now < PROGRESS_FRACTION * *least {
                *least = now;
                self.idle_steps = 0;
            }
        }
        self.idle_steps >= MAX_IDLE_STEPS
    }

    /// Tries the certificates and the finishes that are due after a step.
    pub fn review(
        &mut self,
        search: &mut EngineSearch,
        working: &mut WorkingSet,
        has_moved: bool,
    ) -> Result<InteriorStatus> {
        let has_stalled = self.has_stalled();
        let point = &self.point;
        let system = search.system;
        let z = &point.z;
        let n = z.len();
        let size = system.size(z);
        let error = search.error(z, &point.w);
        point.guess_sides(system, &mut working.sides);
        let changed_sides =
            self.last_sides.iter().zip(&working.sides).filter(|(old, new)| old != new).count();
        self.last_sides.copy_from_slice(&working.sides);
        // The monitor has not seen this point, so it must not count as an exact one that was refused.
        search.remember(z, error.max(2.0 * EXACT));

        if point.tau < CERTIFICATE_TAU && error * size > EXACT * system.largest_constant {
            search.offer_certificate(&point.step)?;
            search.offer_certificate(z)?;
        }
        let is_last = has_stalled || !has_moved || point.mean_product().sqrt() < f64::EPSILON * size;
        if point.tau < self.next_certificate_tau
            && system.cones.is_empty()
            && (is_last || changed_sides <= 2 + n / 20)
        {
            self.next_certificate_tau = RETRY_FACTOR * point.tau;
            working.refine_certificate(search, z)?;
        }

        let has_settled = changed_sides <= 2 + (n / 200).min(n.isqrt() / 8)
            && point.relative_mu <= self.next_finish_mu
            && error <= FINISH_ERROR;
        if has_settled {
            self.next_finish_mu = RETRY_FACTOR * point.relative_mu;
        }
        if error <= CLOSE && offer_pinned(search, working, z)? {
            return Ok(InteriorStatus::Accepted);
        }
        if (has_settled || is_last) && finish(search, working, z, error)? {
            return Ok(InteriorStatus::Accepted);
        }
        Ok(if is_last { InteriorStatus::Failed } else { InteriorStatus::Running })
    }
}

/// Moves z onto the bounds of the working set, and offers it if it is then still close.
fn offer_pinned(search: &mut EngineSearch, working: &mut WorkingSet, z: &[f64]) -> Result<bool> {
    working.z.copy_from_slice(z);
    working.pin(search.system);
    let error = search.error(&working.z, &working.w);
    Ok(error <= 0.1 * CLOSE && search.offer(&working.z, error)?)
}

/// Finishes from z, whose error is given: on the working set, or by smoothing if there are cones.
fn finish(search: &mut EngineSearch, working: &mut WorkingSet, z: &[f64], error: f64) -> Result<bool> {
    let system = search.system;
    if !system.cones.is_empty() {
        return smoothing(search, z.to_vec(), true, working);
    }
    working.z.copy_from_slice(z);
    working.solve_near(search, FINISH_ROUNDS, FINISH_VIOLATION_FACTOR * error * system.size(z))
}

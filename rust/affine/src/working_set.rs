//! The primal-dual active-set method, which Hintermüller, Ito and Kunisch showed to be a semismooth Newton method.
//!
//! A *working set* is a guess at the active set. Each round solves the equations that the guess implies,
//!
//! ```text
//! zᵢ = its bound    if i is pinned,        (T z + q)ᵢ = 0    if i is free,
//! ```
//!
//! and then changes the side of every unknown with a *wrong sign*: a free one that lies outside its bounds, or a pinned
//! one whose bound multiplier is negative. If there is none, z is an exact solution.

use equipoise_linalg::vector::{axpy, larger};
use equipoise_problem::Result;

use crate::search::EngineSearch;
use crate::side::Side;
use crate::system::System;
use crate::tolerance::{CLOSE, EXACT};

/// A sign violation below this fraction of the point's size is a rounding error.
const SIGN_NOISE: f64 = 4e-15;
/// A sign violation that is this many times the equations' residual won't be removed by further refinement.
const DECISIVE_RATIO: f64 = 1e3;
/// A step of iterative refinement is slow if it leaves more than this fraction of the residual.
const SLOW_REDUCTION: f64 = 0.2;
const MAX_REFINEMENTS: usize = 12;
/// The relative tolerance for GMRES. It can be loose, since the next refinement continues from the result.
const GMRES_TOLERANCE: f64 = 1e-3;
/// After this many rounds without a new low in the count of wrong signs, only the worst unknown changes sides.
const MAX_SETBACKS: usize = 2;

/// A point with its slack w = T z + q, and a guess at the active set. The phases pass their results on through it.
pub(crate) struct WorkingSet {
    pub z: Vec<f64>,
    pub w: Vec<f64>,
    pub sides: Vec<Side>,
    /// The point at which the last [`Self::solve`] started.
    pub start: Vec<f64>,
    step: Vec<f64>,
    /// By how much each unknown has a wrong sign. An entry that is not positive means that the sign is right.
    sign_violations: Vec<f64>,
}

/// How far a point is from solving the system with its working set, in the maximum norm.
struct WorkingSetErrors {
    /// The residual of the free unknowns' equations.
    residual: f64,
    sign_violation: f64,
}

impl WorkingSet {
    pub fn new(n: usize) -> Self {
        let zeros = || vec![0.0; n];
        Self {
            z: zeros(),
            w: zeros(),
            sides: vec![Side::Free; n],
            start: zeros(),
            step: zeros(),
            sign_violations: zeros(),
        }
    }

    /// Moves to z, and pins the unknowns for which z − w is on or beyond a bound.
    pub fn seed(&mut self, system: &System, z: &[f64]) {
        self.z.copy_from_slice(z);
        system.slack(&self.z, &mut self.w);
        for (i, side) in self.sides.iter_mut().enumerate() {
            *side = Side::of(self.z[i] - self.w[i], system.lower[i], system.upper[i]);
        }
    }

    /// Tries at most `rounds` working sets, beginning with the present one. Returns whether a point was accepted.
    pub fn solve(&mut self, search: &mut EngineSearch, rounds: usize) -> Result<bool> {
        self.solve_near(search, rounds, f64::INFINITY)
    }

    /// The same for a z that is known to be near a solution. It gives up once a sign is wrong by more than
    /// `max_violation`, since the working set has then led away from that solution.
    pub fn solve_near(
        &mut self,
        search: &mut EngineSearch,
        rounds: usize,
        max_violation: f64,
    ) -> Result<bool> {
        self.start.copy_from_slice(&self.z);
        let mut fewest_wrong = usize::MAX;
        let mut setbacks = 0;
        for round in 0..rounds {
            if !self.select(search)? {
                return Ok(false);
            }
            if self.solve_on_sides(search)? {
                return Ok(true);
            }
            // Changing all wrong sides at once can cycle. Changing only the worst one rarely does.
            let wrong = self.change_sides(search.system, setbacks >= MAX_SETBACKS);
            let is_diverging = wrong > fewest_wrong.saturating_mul(4).saturating_add(rounds)
                || self.sign_violations.iter().any(|violation| *violation > max_violation);
            if wrong < fewest_wrong {
                fewest_wrong = wrong;
                setbacks = 0;
            } else {
                setbacks += 1;
            }
            search.end_iteration(&self.z)?;
            let has_too_few_rounds = setbacks >= MAX_SETBACKS && wrong > rounds - round;
            if wrong == 0 || is_diverging || has_too_few_rounds {
                break;
            }
            // A singular working set sends z far away, so each round starts from the same point. GMRES would have
            // failed on such a set, and needs fewer products if it continues from the last round's z.
            if !search.kkt.is_iterative() {
                self.z.copy_from_slice(&self.start);
            }
        }
        Ok(false)
    }

    /// Refines a direction of divergence until (T d)ᵢ = 0 for the free unknowns and dᵢ = 0 for the pinned ones, and offers
    /// it as a Farkas certificate. The unrefined direction is often too inexact to pass as one.
    pub fn refine_certificate(&mut self, search: &mut EngineSearch, direction: &[f64]) -> Result<()> {
        const REFINEMENTS: usize = 3;
        let system = search.system;
        if !self.select(search)? {
            return Ok(());
        }
        for ((z, entry), side) in self.z.iter_mut().zip(direction).zip(&self.sides) {
            *z = entry * side.free_mask();
        }
        for _ in 0..REFINEMENTS {
            system.mul(&self.z, &mut self.step);
            for (step, side) in self.step.iter_mut().zip(&self.sides) {
                *step *= -side.free_mask();
            }
            search.solve(&mut self.step, GMRES_TOLERANCE)?;
            axpy(1.0, &self.step, &mut self.z);
        }
        search.offer_certificate(&self.z)
    }

    /// Pins z, and prepares linear solves on the free unknowns. False if the factorization fails.
    pub fn select(&mut self, search: &mut EngineSearch) -> Result<bool> {
        self.pin(search.system);
        search.kkt.select(search.system, &self.sides, search.monitor.watch())
    }

    /// Moves the pinned unknowns onto their bounds, and updates w. An unknown with equal bounds is always pinned, and
    /// none is pinned at an infinite bound.
    pub fn pin(&mut self, system: &System) {
        for (i, (side, z)) in self.sides.iter_mut().zip(&mut self.z).enumerate() {
            let lower = system.lower[i];
            let upper = system.upper[i];
            if lower == upper {
                *side = Side::Lower;
            }
            let value = [lower, *z, upper][*side as usize];
            if value.is_finite() { *z = value } else { *side = Side::Free }
        }
        system.slack(&self.z, &mut self.w);
    }

    /// Also sets `sign_violations`.
    fn measure_errors(&mut self, system: &System) -> WorkingSetErrors {
        let mut residual = 0.0;
        let mut sign_violation = 0.0;
        let entries = self.z.iter().zip(&self.w).zip(system.lower.iter().zip(&system.upper));
        let violations = self.sign_violations.iter_mut().zip(&self.sides);
        for ((violation, side), ((z, w), (lower, upper))) in violations.zip(entries) {
            let bound_violation = larger(lower - z, z - upper);
            // With equal bounds the multiplier may have either sign.
            let multiplier_violation = side.outward_sign() * w * f64::from(lower < upper);
            *violation = larger(bound_violation, multiplier_violation);
            residual = larger(residual, w.abs() * side.free_mask());
            sign_violation = larger(sign_violation, *violation);
        }
        WorkingSetErrors { residual, sign_violation }
    }

    /// Solves the free unknowns' equations by iterative refinement, and stops early if a sign is clearly wrong. Since the
    /// factors are regularized, each step is a proximal-point step. Returns whether a point was accepted.
    pub fn solve_on_sides(&mut self, search: &mut EngineSearch) -> Result<bool> {
        let system = search.system;
        let mut previous_residual = f64::INFINITY;
        let mut uses_refined_solves = false;
        for _ in 0..MAX_REFINEMENTS {
            search.check_interrupt(8)?;
            for ((step, w), side) in self.step.iter_mut().zip(&self.w).zip(&self.sides) {
                *step = -w * side.free_mask();
            }
            if uses_refined_solves {
                let watch = search.monitor.watch();
                search.kkt.solve_refined(system, Some(&self.sides), &[], &mut self.step, watch)?;
            } else {
                search.solve(&mut self.step, GMRES_TOLERANCE)?;
            }
            axpy(1.0, &self.step, &mut self.z);
            system.slack(&self.z, &mut self.w);
            let size = system.size(&self.z);
            if !size.is_finite() {
                self.sign_violations.fill(0.0);
                break;
            }

            let WorkingSetErrors { residual, sign_violation } = self.measure_errors(system);
            let error = larger(residual, sign_violation) / size;
            let is_slow = residual > SLOW_REDUCTION * previous_residual;
            let signs_are_wrong = sign_violation > (DECISIVE_RATIO * residual).max(SIGN_NOISE * size);
            let is_worth_offering = error <= EXACT || (error <= CLOSE && (is_slow || signs_are_wrong));
            if is_worth_offering && search.offer(&self.z, error)? {
                return Ok(true);
            }
            let has_stalled = is_slow && (residual <= SIGN_NOISE * size || sign_violation > residual);
            if signs_are_wrong || residual == 0.0 || has_stalled {
                search.remember(&self.z, error);
                break;
            }
            if !is_slow {
                previous_residual = residual;
                continue;
            }

            // Each remedy for slow refinement gets a fresh start.
            previous_residual = f64::INFINITY;
            if search.kkt.is_updated() {
                // The update of older factors may have lost accuracy.
                search.kkt.refactor(system, &self.sides, &[], search.monitor.watch())?;
            } else if !uses_refined_solves {
                // The matrix may have an eigenvalue below the regularization.
                uses_refined_solves = true;
            } else {
                // If the equations are inconsistent, the steps follow a null vector, which may be a certificate.
                search.remember(&self.z, error);
                search.offer_certificate(&self.step)?;
                return Ok(false);
            }
        }
        Ok(false)
    }

    /// Changes the side of each unknown with a wrong sign, or only of the worst. Returns the count of wrong signs.
    fn change_sides(&mut self, system: &System, worst_only: bool) -> usize {
        let noise = SIGN_NOISE * system.size(&self.z);
        let threshold = if worst_only { self.sign_violations.iter().copied().fold(0.0, larger) } else { 0.0 };
        let mut count = 0;
        for (i, &violation) in self.sign_violations.iter().enumerate() {
            count += usize::from(violation > noise);
            if violation > noise && violation >= threshold {
                self.sides[i] = match self.sides[i] {
                    Side::Free if self.z[i] < system.lower[i] => Side::Lower,
                    Side::Free => Side::Upper,
                    _ => Side::Free,
                };
            }
        }
        count
    }
}

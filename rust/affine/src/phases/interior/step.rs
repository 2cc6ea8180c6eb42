//! One step of Mehrotra's (1992) predictor-corrector method on the homogeneous model, with the multiple centrality
//! corrections of Gondzio (1996).
//!
//! After each step the point is divided by τ again. What remains of the model is one number per step, the *growth*
//! g = Δτ / τ. The step d of z that removes the fraction η of the residual r satisfies
//!
//! ```text
//! (T + D) d = −(η + g) r + rhs − 2 g s,    (η − g) C + A + rᵀd = 0.
//! ```
//!
//! The matrix D, the right sides rhs and the multipliers s are those of [`super::pairs`]. C is the sum of all products,
//! including τ κ, and A is the change in C that the step aims at. The second equation borders the first, so g comes from
//! one more solve and a scalar Schur complement.

use equipoise_linalg::vector::{axpy, dot, max_abs};
use equipoise_problem::Result;

use super::point::InteriorPoint;
use crate::kkt::SOLVE_TOLERANCE;
use crate::search::EngineSearch;
use crate::system::System;
use crate::tolerance::EXACT;

/// The homogeneous model is worth its extra solve only while |rᵀd| is above this fraction of the products' sum.
const MIN_INFEASIBILITY: f64 = 0.02;
/// Below this relative μ, the point has the magnitudes of the solution, and the regularization is fitted to them.
const FIT_REGULARIZATION_MU: f64 = 1e-4;
/// A residual of this many times the predicted one shows that the linear solves are too inexact.
const INEXACT_RATIO: f64 = 5.0;
/// A refined solve with a larger relative residual calls for more regularization, and after that for pivoting.
const MAX_SOLVE_RESIDUAL: f64 = 1e-4;
/// A shorter step is blocked. A predictor that is blocked says little about the second-order terms.
const BLOCKED_STEP: f64 = 0.1;
/// The range of the centering parameter σ, the fraction of μ that a step aims at.
const MIN_CENTERING: f64 = 1e-8;
const MAX_CENTERING: f64 = 0.5;
/// A shorter step counts as none.
const MIN_STEP: f64 = 1e-10;

/// How many centrality corrections are worth their solves.
struct CorrectionLimits {
    max_count: usize,
    /// A step of this length needs no correction.
    sufficient_length: f64,
}

const WITH_CHEAP_FACTORS: CorrectionLimits = CorrectionLimits { max_count: 2, sufficient_length: 0.8 };
const WITH_EXPENSIVE_FACTORS: CorrectionLimits = CorrectionLimits { max_count: 5, sufficient_length: 0.95 };
/// A correction is kept if it lengthens the step by this factor.
const MIN_CORRECTION_GAIN: f64 = 1.02;

/// The scalars that go with the step of z.
#[derive(Clone, Copy)]
struct HomogeneousStep {
    growth: f64,
    kappa_step: f64,
    /// The length at which the step reaches the boundary.
    max_length: f64,
}

/// The two kinds of right side in the Newton equations.
#[derive(Clone, Copy)]
enum NewtonRightSide {
    /// For the step without growth that removes this fraction η of the residual.
    Step { reduction: f64 },
    /// For the derivative of the step in the growth.
    Growth,
}

impl InteriorPoint {
    /// Takes one step. Returns its length, which is zero if none could be found.
    pub(crate) fn advance(&mut self, search: &mut EngineSearch) -> Result<f64> {
        if !self.factor(search)? {
            return Ok(0.0);
        }
        self.solve(search, NewtonRightSide::Step { reduction: 1.0 })?;
        let schur_complement = self.eliminate_growth(search)?;
        let predictor = self.complete_step(schur_complement, 0.0, -self.kappa);

        // Mehrotra's rule: σ is the cube of the fraction of the products that the predictor would leave.
        let total = self.product_sum + self.kappa;
        let is_damped = self.damping > 0.0;
        let remaining =
            if is_damped { 1.0 } else { self.total_after(predictor.max_length.min(1.0), predictor) / total };
        let centering = remaining.powi(3).clamp(MIN_CENTERING, MAX_CENTERING);
        let target = centering * total / (self.pairs.count() as f64 + 1.0);
        // If the residual fell faster than the products, the multipliers of a set without interior would be unbounded.
        // A damped step removes less of the residual than it aims at anyway.
        let reduction = if is_damped { 1.0 } else { 1.0 - centering };
        let corrector = self.correct(search, schur_complement, predictor, target, reduction)?;

        let t = self.step_length(search.system, corrector, centering);
        if !(t > MIN_STEP && max_abs(&self.step).is_finite()) {
            return Ok(0.0);
        }
        self.take_step(search, t, corrector, reduction)?;
        // A damped step breaks the equation of the growth, so that τ would fall while the point stands still.
        if !self.assumes_monotone(search.system) {
            self.update_damping(t);
        }
        Ok(t)
    }

    /// The fraction-to-the-boundary rule, followed by backtracking on the sum of the products.
    fn step_length(&self, system: &System, step: HomogeneousStep, centering: f64) -> f64 {
        /// The range of the fraction of the way to the boundary that a step leaves.
        const MIN_MARGIN: f64 = 1e-4;
        const MAX_MARGIN: f64 = 0.02;
        /// Cones need more, since their boundary is curved. They need most with an unsymmetric operator, as in friction.
        const MIN_CONIC_MARGIN: f64 = 0.01;
        const UNSYMMETRIC_CONIC_MARGIN: f64 = 0.1;
        /// If the operator need not be monotone, a step may raise the products by this factor.
        const MAX_PRODUCT_GROWTH: f64 = 3.0;
        /// Backtracking multiplies the length by this factor, and stops below this length.
        const BACKTRACK_FACTOR: f64 = 0.7;
        const MIN_BACKTRACKED_STEP: f64 = 1e-3;
        let margin = if self.pairs.blocks.is_empty() {
            centering.clamp(MIN_MARGIN, MAX_MARGIN)
        } else if system.is_symmetric {
            centering.clamp(MIN_CONIC_MARGIN, MAX_MARGIN)
        } else {
            UNSYMMETRIC_CONIC_MARGIN
        };
        let mut t = (step.max_length * (1.0 - margin)).min(1.0);
        // Unlike in linear programming, a long step can raise the products.
        let total = self.product_sum + self.kappa;
        let max_total = if self.assumes_monotone(system) { total } else { MAX_PRODUCT_GROWTH * total };
        while t > MIN_BACKTRACKED_STEP && self.total_after(t, step) > max_total {
            t *= BACKTRACK_FACTOR;
        }
        t
    }

    /// Whether the operator is taken to be monotone, as the homogeneous model requires. Most nonlinear models are not, in
    /// the form in which they are written: one variable that stands for a sum is enough to spoil it.
    fn assumes_monotone(&self, system: &System) -> bool {
        system.is_symmetric || !self.is_nonlinear
    }

    /// Adapts the damping to the length t of the last step. The central path of an operator that is not monotone may have
    /// a turning point. Newton steps are blocked there, and damped ones get past.
    fn update_damping(&mut self, t: f64) {
        const FIRST_DAMPING: f64 = 0.3;
        const INCREASE: f64 = 3.0;
        const DECREASE: f64 = 0.5;
        const LONG_STEP: f64 = 0.5;
        self.damping = match t {
            ..BLOCKED_STEP => (INCREASE * self.damping).max(FIRST_DAMPING),
            ..LONG_STEP => self.damping,
            _ if INCREASE * self.damping < FIRST_DAMPING => 0.0,
            _ => DECREASE * self.damping,
        };
    }

    /// Prepares solves with T + D. False if the factorization fails.
    fn factor(&mut self, search: &mut EngineSearch) -> Result<bool> {
        if self.uses_refined_solves || self.relative_mu < FIT_REGULARIZATION_MU {
            let scratch = &mut self.step_per_growth;
            search.kkt.fit_regularization(search.system, &self.z, scratch);
        }
        self.solve_residual = 0.0;
        self.pairs.linearize(&self.z, self.damping, search.kkt.reset_shift(search.system));
        search.kkt.prepare(search.system, &self.pairs.blocks, search.monitor.watch())
    }

    /// Solves with T + D for `step` or for `step_per_growth`.
    fn solve(&mut self, search: &mut EngineSearch, right_side: NewtonRightSide) -> Result<()> {
        let (out, reduction) = match right_side {
            NewtonRightSide::Step { reduction } => (&mut self.step, reduction),
            NewtonRightSide::Growth => (&mut self.step_per_growth, 1.0),
        };
        for (out, residual) in out.iter_mut().zip(&self.residual) {
            *out = -reduction * residual;
        }
        match right_side {
            NewtonRightSide::Step { .. } => self.pairs.add_right_sides(out),
            NewtonRightSide::Growth => self.pairs.add_multipliers(-2.0, out),
        }
        if !self.uses_refined_solves {
            return search.solve(out, SOLVE_TOLERANCE);
        }
        let watch = search.monitor.watch();
        let residual = search.kkt.solve_refined(search.system, None, &self.pairs.blocks, out, watch)?;
        self.solve_residual = self.solve_residual.max(residual);
        Ok(())
    }

    /// The Schur complement of the growth, which is positive for a monotone problem. `None` if this step is to be an
    /// ordinary one, without growth. κ is then reset to μ.
    fn eliminate_growth(&mut self, search: &mut EngineSearch) -> Result<Option<f64>> {
        if self.assumes_monotone(search.system)
            && dot(&self.residual, &self.step).abs() > MIN_INFEASIBILITY * self.product_sum
        {
            self.solve(search, NewtonRightSide::Growth)?;
            let schur_complement = self.product_sum + self.kappa - dot(&self.residual, &self.step_per_growth);
            if schur_complement > 0.0 {
                return Ok(Some(schur_complement));
            }
        }
        self.kappa = self.mean_product();
        Ok(None)
    }

    /// Adds the effect of the growth to a solved step, and recovers the pairs' steps. `growth_rhs` is η C + A, and
    /// `kappa_rhs` is the change in τ κ that the step aims at.
    fn complete_step(
        &mut self,
        schur_complement: Option<f64>,
        growth_rhs: f64,
        kappa_rhs: f64,
    ) -> HomogeneousStep {
        let mut growth = 0.0;
        // The inverse of the length at which κ, and then any pair, reaches its boundary.
        let mut inverse_length = 0.0;
        if let Some(schur_complement) = schur_complement {
            growth = (growth_rhs + dot(&self.residual, &self.step)) / schur_complement;
            inverse_length = 2.0 * growth - kappa_rhs / self.kappa;
            axpy(growth, &self.step_per_growth, &mut self.step);
        }
        inverse_length = self.pairs.recover_steps(&self.z, &self.step, growth).max(inverse_length);
        let kappa_step = kappa_rhs - 2.0 * growth * self.kappa;
        HomogeneousStep { growth, kappa_step, max_length: 1.0 / (inverse_length - growth).max(0.0) }
    }

    /// The sum C of all products after a step of length t, before the division by τ.
    fn total_after(&self, t: f64, step: HomogeneousStep) -> f64 {
        let tau = (1.0 + t * step.growth).max(f64::EPSILON);
        tau * tau
            * (self.pairs.product_sum(&self.z, &self.step, t / tau) + self.kappa + t / tau * step.kappa_step)
    }

    /// Mehrotra's corrector and then Gondzio's. They aim at products of `target`, and remove the fraction `reduction` of
    /// the residual.
    fn correct(
        &mut self,
        search: &mut EngineSearch,
        schur_complement: Option<f64>,
        predictor: HomogeneousStep,
        target: f64,
        reduction: f64,
    ) -> Result<HomogeneousStep> {
        let HomogeneousStep { growth, kappa_step, max_length } = predictor;
        // The second-order terms of the predictor, with less weight if that was blocked.
        let weight = if max_length < BLOCKED_STEP { max_length } else { 1.0 };
        let of_kappa = weight * growth * (kappa_step + growth * self.kappa);
        let of_pairs = self.pairs.set_corrector(&self.z, &self.step, growth, target, weight);
        let mut growth_rhs = -(of_pairs + of_kappa);
        let kappa_rhs = target - self.kappa - of_kappa;
        self.solve(search, NewtonRightSide::Step { reduction })?;
        let mut best = self.complete_step(schur_complement, growth_rhs, kappa_rhs);

        let limits =
            if search.kkt.is_factorization_expensive() { WITH_EXPENSIVE_FACTORS } else { WITH_CHEAP_FACTORS };
        for _ in 0..limits.max_count {
            if best.max_length >= limits.sufficient_length || !self.pairs.blocks.is_empty() {
                break;
            }
            let saved_right_sides: Vec<f64> = self.pairs.bounds.iter().map(|b| b.rhs).collect();
            let saved_step = self.step.clone();
            let trial_length = (1.5 * best.max_length + 0.2).min(1.0);
            growth_rhs += self.pairs.correct_centrality(trial_length, best.growth, target);
            self.solve(search, NewtonRightSide::Step { reduction })?;
            let corrected = self.complete_step(schur_complement, growth_rhs, kappa_rhs);
            if corrected.max_length < MIN_CORRECTION_GAIN * best.max_length {
                for (b, rhs) in self.pairs.bounds.iter_mut().zip(saved_right_sides) {
                    b.rhs = rhs;
                }
                self.step = saved_step;
                self.pairs.recover_steps(&self.z, &self.step, best.growth);
                break;
            }
            best = corrected;
        }
        Ok(best)
    }

    /// Moves by t times the step, and divides by τ. If the residual did not fall by about the fraction t · `reduction`,
    /// later solves are made more accurate.
    fn take_step(
        &mut self,
        search: &mut EngineSearch,
        t: f64,
        step: HomogeneousStep,
        reduction: f64,
    ) -> Result<()> {
        let system = search.system;
        let tau = 1.0 + t * step.growth;
        let before = max_abs(&self.residual);
        axpy(t / tau, &self.step, &mut self.z);
        self.pairs.advance(t / tau);
        self.tau *= tau;
        self.kappa += t / tau * step.kappa_step;
        self.update_residual(system);
        self.pairs.absorb_residual(&mut self.residual);
        self.update_products(system);

        let predicted = before * (1.0 - t * reduction) / tau;
        let noise = 0.1 * EXACT * system.size(&self.z);
        let is_inexact = max_abs(&self.residual) > (INEXACT_RATIO * predicted).max(0.5 * before).max(noise);
        let has_refinement_failed = self.uses_refined_solves && self.solve_residual > MAX_SOLVE_RESIDUAL;
        if is_inexact && has_refinement_failed && !search.kkt.regularize_more() {
            search.kkt.use_pivoting(system)?;
        }
        self.uses_refined_solves |= is_inexact && self.damping == 0.0;
        Ok(())
    }
}

//! One predictor-corrector step on the homogeneous model.
//!
//! After each step the point is divided by τ again. What remains of the model is one number per step,
//! `growth` = Δτ/τ, from one more solve. With the residual r, the sum of the products C, their aimed change A and the
//! share η of r to remove, the step d satisfies
//!
//! ```text
//! (T + D) d = −(η + growth) r + pulls − 2 growth · forces,    (η − growth) C + A + rᵀd = 0.
//! ```

use equipoise_linalg::vector::{axpy, dot, max_abs};
use equipoise_problem::Result;

use super::Interior;
use crate::kkt::REFINED;
use crate::search::Search;
use crate::tolerance::EXACT;

/// The model matters only while the residual does this share of the products' work along the step.
const INFEASIBLE_WORK: f64 = 0.02;
/// From this nearness on, the point tells the sizes of the solution, to which the regularization is then fitted.
const TELLING: f64 = 1e-4;
/// A residual this many times above the predicted one shows that the linear solves are too inexact.
const INEXACT: f64 = 5.0;
/// Close solves that leave this share of their equations call for more regularization, and then for exchanges.
const USELESS: f64 = 1e-4;
/// A predictor that is blocked within this share of its length says little about second-order terms.
const BLOCKED: f64 = 0.1;
/// Gondzio's corrections cost a solve each. They are tried this often, on steps shorter than this, and kept if they
/// lengthen the step by this factor. The second pair is for factors that cost many solves.
const CORRECTIONS: [(usize, f64); 2] = [(2, 0.8), (5, 0.95)];
const WORTHWHILE: f64 = 1.02;
/// The least and the largest share of the way to the boundary that a step leaves. Cones need more, as their
/// boundary curves, and most of all where the operator may not be monotone.
const MARGIN: (f64, f64) = (1e-4, 0.02);
const CONIC_MARGIN: f64 = 0.01;
const FRICTION_MARGIN: f64 = 0.1;
/// The least share of the products that a step aims at, so that the pairs stay inside, and the largest.
const CENTERING: [f64; 2] = [1e-8, 0.5];
/// The first damping on a curved path, as a share of each pair's stiffness, and the factors by which it grows and falls.
const DAMPING: f64 = 0.3;
const DAMPING_FACTORS: [f64; 2] = [3.0, 0.5];
/// It falls after steps of this length.
const UNHINDERED: f64 = 0.5;
/// Where the operator need not be monotone, a step may raise the products by this factor.
const MOST_RISE: f64 = 3.0;
/// A step is cut back no further than this to lower the products.
const SHORT: f64 = 1e-3;
/// A shorter step is none.
const STUCK: f64 = 1e-10;

/// What goes with the step of z.
#[derive(Clone, Copy)]
struct Course {
    growth: f64,
    kappa_step: f64,
    /// The length at which the step leaves the interior.
    reach: f64,
}

impl Interior {
    /// Takes one step. Returns its length, which is zero if none could be found.
    pub(crate) fn advance(&mut self, search: &mut Search) -> Result<f64> {
        if !self.factor(search)? {
            return Ok(0.0);
        }
        let products = self.products;
        self.solve(search, Some(1.0))?;
        let resistance = self.resistance(search, products)?;
        let predictor = self.complete(resistance, 0.0, -self.kappa);
        let total = products + self.kappa;
        let reach = predictor.reach.min(1.0);
        let is_damped = self.damping > 0.0;
        let left = if is_damped { 1.0 } else { self.total_after(reach, predictor) / total };
        let centering = left.powi(3).clamp(CENTERING[0], CENTERING[1]);
        let target = centering * total / (self.pairs.count() as f64 + 1.0);
        // If the residual fell faster than the products, the multipliers of a set without interior would explode.
        // Damping leaves a residual of its own.
        let share = if is_damped { 1.0 } else { 1.0 - centering };
        let course = self.correct(search, resistance, predictor, target, share)?;

        let margin = match (self.pairs.blocks.is_empty(), search.system.is_symmetric) {
            (true, _) => centering.clamp(MARGIN.0, MARGIN.1),
            (false, true) => centering.clamp(CONIC_MARGIN, MARGIN.1),
            (false, false) => FRICTION_MARGIN,
        };
        let mut t = (course.reach * (1.0 - margin)).min(1.0);
        // Unlike in linear programming, a long step can raise the products.
        let most = if self.is_monotone(search) { total } else { MOST_RISE * total };
        while t > SHORT && self.total_after(t, course) > most {
            t *= 0.7;
        }
        if !(t > STUCK && max_abs(&self.step).is_finite()) {
            return Ok(0.0);
        }
        self.take(search, t, course, share)?;
        if self.is_curved {
            self.damp(t);
        }
        Ok(t)
    }

    /// Whether the operator is taken to be, as the homogeneous model needs. Most nonlinear models are not, as they are
    /// written: one variable that stands for a sum is enough.
    fn is_monotone(&self, search: &Search) -> bool {
        search.system.is_symmetric || !self.is_curved
    }

    /// The path of an operator that is not monotone may fold back, and blocks the steps there. Damped ones pass on.
    fn damp(&mut self, t: f64) {
        self.damping = match t {
            ..BLOCKED => (DAMPING_FACTORS[0] * self.damping).max(DAMPING),
            ..UNHINDERED => self.damping,
            _ if DAMPING_FACTORS[0] * self.damping < DAMPING => 0.0,
            _ => DAMPING_FACTORS[1] * self.damping,
        };
    }

    fn factor(&mut self, search: &mut Search) -> Result<bool> {
        if self.is_careful || self.nearness < TELLING {
            search.kkt.rebalance(search.system, &self.z, &mut self.by_growth);
        }
        self.defect = 0.0;
        self.pairs.linearize(&self.z, self.damping, search.kkt.reset_shift(search.system));
        search.kkt.prepare(search.system, &self.pairs.blocks, search.monitor.watch())
    }

    /// Solves for the step that removes this share of the residual, or without a share for the effect of growth.
    fn solve(&mut self, search: &mut Search, share: Option<f64>) -> Result<()> {
        let out = if share.is_some() { &mut self.step } else { &mut self.by_growth };
        out.iter_mut()
            .zip(&self.residual)
            .for_each(|(out, residual)| *out = -share.unwrap_or(1.0) * residual);
        if share.is_some() {
            self.pairs.add_pulls(out)
        } else {
            self.pairs.add_forces(-2.0, out)
        }
        if self.is_careful {
            let left = search.kkt.solve_refined(
                search.system,
                None,
                &self.pairs.blocks,
                out,
                search.monitor.watch(),
            )?;
            self.defect = self.defect.max(left);
            Ok(())
        } else {
            search.solve(out, REFINED)
        }
    }

    /// What opposes growth, which is positive for a monotone problem. Without it, the step is an ordinary one.
    fn resistance(&mut self, search: &mut Search, products: f64) -> Result<Option<f64>> {
        if self.is_monotone(search) && dot(&self.residual, &self.step).abs() > INFEASIBLE_WORK * products {
            self.solve(search, None)?;
            let resistance = products + self.kappa - dot(&self.residual, &self.by_growth);
            if resistance > 0.0 {
                return Ok(Some(resistance));
            }
        }
        self.kappa = products / self.pairs.count() as f64;
        Ok(None)
    }

    /// Adds the growth to a solved step, and finds the steps of the forces.
    fn complete(&mut self, resistance: Option<f64>, excess: f64, kappa_aim: f64) -> Course {
        let mut growth = 0.0;
        let mut decline = 0.0;
        if let Some(resistance) = resistance {
            growth = (excess + dot(&self.residual, &self.step)) / resistance;
            decline = 2.0 * growth - kappa_aim / self.kappa;
            axpy(growth, &self.by_growth, &mut self.step);
        }
        decline = self.pairs.follow(&self.z, &self.step, growth).max(decline);
        let kappa_step = kappa_aim - 2.0 * growth * self.kappa;
        Course { growth, kappa_step, reach: 1.0 / (decline - growth).max(0.0) }
    }

    /// The sum of all products after a step of length t.
    fn total_after(&self, t: f64, Course { growth, kappa_step, .. }: Course) -> f64 {
        let tau = (1.0 + t * growth).max(f64::EPSILON);
        tau * tau * (self.pairs.products(&self.z, &self.step, t / tau) + self.kappa + t / tau * kappa_step)
    }

    /// Mehrotra's corrector and then Gondzio's, for products of `target` and this share of the residual.
    fn correct(
        &mut self,
        search: &mut Search,
        resistance: Option<f64>,
        predictor: Course,
        target: f64,
        share: f64,
    ) -> Result<Course> {
        let Course { growth, kappa_step, reach } = predictor;
        let trust = if reach < BLOCKED { reach } else { 1.0 };
        let of_kappa = trust * growth * (kappa_step + growth * self.kappa);
        let mut excess = -(self.pairs.aim((&self.z, &self.step), growth, target, trust) + of_kappa);
        let kappa_aim = target - self.kappa - of_kappa;
        self.solve(search, Some(share))?;
        let mut course = self.complete(resistance, excess, kappa_aim);
        let (most, long_enough) = CORRECTIONS[usize::from(search.kkt.is_dear())];
        for _ in 0..most {
            if course.reach >= long_enough || !self.pairs.blocks.is_empty() {
                break;
            }
            let pulls: Vec<f64> = self.pairs.bounds.iter().map(|b| b.pull).collect();
            let step = self.step.clone();
            let longer = (1.5 * course.reach + 0.2).min(1.0);
            excess += self.pairs.center(longer, course.growth, target);
            self.solve(search, Some(share))?;
            let corrected = self.complete(resistance, excess, kappa_aim);
            if corrected.reach < WORTHWHILE * course.reach {
                self.pairs.bounds.iter_mut().zip(pulls).for_each(|(b, pull)| b.pull = pull);
                self.step = step;
                self.pairs.follow(&self.z, &self.step, course.growth);
                break;
            }
            course = corrected;
        }
        Ok(course)
    }

    /// Moves by t, and solves more carefully from now on if the residual did not fall by t times its `share`.
    fn take(&mut self, search: &mut Search, t: f64, course: Course, share: f64) -> Result<()> {
        let tau = 1.0 + t * course.growth;
        let before = max_abs(&self.residual);
        axpy(t / tau, &self.step, &mut self.z);
        self.pairs.advance(t / tau);
        self.tau *= tau;
        self.kappa += t / tau * course.kappa_step;
        self.evaluate(search);
        self.pairs.absorb(&mut self.residual);
        self.measure(search);

        let predicted = before * (1.0 - t * share) / tau;
        let noise = 0.1 * EXACT * search.system.size(&self.z);
        let is_inexact = max_abs(&self.residual) > (INEXACT * predicted).max(0.5 * before).max(noise);
        if is_inexact && self.is_careful && self.defect > USELESS && !search.kkt.regularize_more() {
            search.kkt.use_exchanges(search.system)?;
        }
        self.is_careful |= is_inexact && self.damping == 0.0;
        Ok(())
    }
}

//! A proximal predictor-corrector method on Andersen and Ye's homogeneous model, for bounds and second-order cones.
//!
//! The model lets the whole point grow or shrink by a factor τ, so no start is too small, and a problem without a
//! solution sends the iterates along its proof. After each step the point is divided by τ again. What remains of
//! the model is one number per step, `growth` = Δτ/τ, from one more solve. With the residual r, the sum of the
//! products C, their aimed change A and the share η of r to remove, the step d satisfies
//!
//! ```text
//! (T + D) d = −(η + growth) r + pulls − 2 growth · forces,    (η − growth) C + A + rᵀd = 0.
//! ```

use equipoise_linalg::vector::{axpy, clip_all, dot, max_abs, norm};

use super::active::{Face, Side};
use super::pairs::Pairs;
use super::search::Search;
use super::smoothing::smoothing;
use super::{CLOSE, EXACT};
use crate::Result;

const MAX_STEPS: usize = 200;
/// Steps without progress after which the problem is taken to be unsolvable or not monotone.
const PATIENCE: usize = 12;
/// Steps make progress once they leave less than this share of the products or of τ.
const PROGRESS: f64 = 0.7;
/// The model matters only while the residual does this share of the products' work along the step.
const INFEASIBLE_WORK: f64 = 0.02;
/// Once τ has fallen below this, the iterates may be following a proof.
const SUSPICIOUS: f64 = 1e-3;
/// The first exact finish is tried once the error is below this, and each further one after this further factor.
const FINISH: [f64; 2] = [1e-4, 1e-2];
/// A residual this many times above the predicted one shows that the linear solves are too inexact.
const INEXACT: f64 = 5.0;
/// Close solves that leave this share of their equations call for more regularization, and then for exchanges.
const USELESS: f64 = 1e-4;
/// A predictor that is blocked within this share of its length says little about second-order terms.
const BLOCKED: f64 = 0.1;

struct Interior {
    z: Vec<f64>,
    w: Vec<f64>,
    pairs: Pairs,
    /// The slack less the pairs' forces.
    residual: Vec<f64>,
    step: Vec<f64>,
    /// The change of the step per unit of growth.
    by_growth: Vec<f64>,
    /// The product of all factors τ, and the partner of τ.
    tau: f64,
    kappa: f64,
    is_careful: bool,
    /// The largest share of its equations that a close solve has left in this step.
    defect: f64,
}

/// Starts near `warm` if that is given.
pub(super) fn interior_point(search: &mut Search, warm: Option<Vec<f64>>, face: &mut Face) -> Result<bool> {
    let system = search.system;
    if system.cones.is_empty()
        && (0..system.len()).all(|i| {
            system.lower[i] == system.upper[i]
                || (system.lower[i].abs().min(system.upper[i].abs())).is_infinite()
        })
    {
        face.seed(system, &system.origin());
        if face.solve(search, 1)? {
            return Ok(true);
        }
        return Ok(!search.is_spent() && search.basis.use_exchanges(system)? && face.solve(search, 1)?);
    }
    let Some(mut interior) = Interior::new(search, warm)? else { return Ok(false) };
    let (mut finish_below, mut least, mut idle) = (FINISH[0], [f64::INFINITY; 2], 0);
    let mut guess = face.sides.clone();
    for _ in 0..MAX_STEPS {
        search.step(&interior.z)?;
        search.poll(30)?;
        let is_moving = interior.advance(search)?;
        let (error, changes) =
            (search.error(&interior.z, &interior.w), interior.guess_sides(search, &mut guess, face));
        search.remember(&interior.z, error.max(2.0 * EXACT));
        let progress = [interior.mean_product() * interior.tau * interior.tau, interior.tau];
        idle += 1;
        for (least, now) in least.iter_mut().zip(progress).filter(|(least, now)| *now < PROGRESS * **least) {
            (*least, idle) = (now, 0);
        }
        if interior.tau < SUSPICIOUS && error * system.size(&interior.z) > EXACT * system.largest_constant {
            search.suspect(&interior.step)?;
            search.suspect(&interior.z)?;
        }
        let nearness = (interior.mean_product() / system.size(&interior.z).powi(2))
            .max(max_abs(&interior.residual) / system.size(&interior.z));
        let is_last = !is_moving
            || idle >= PATIENCE
            || interior.mean_product().sqrt() < f64::EPSILON * system.size(&interior.z);
        let is_settled =
            changes <= 2 + interior.z.len() / 200 && nearness.max(error * error) <= finish_below * FINISH[1];
        if interior.finish(search, face, (error, is_settled || is_last))? {
            return Ok(true);
        }
        finish_below = if is_settled { nearness.min(finish_below * FINISH[1]) } else { finish_below };
        if is_last {
            break;
        }
    }
    Ok(false)
}

impl Interior {
    fn new(search: &mut Search, warm: Option<Vec<f64>>) -> Result<Option<Self>> {
        let (system, n, is_warm) = (search.system, search.system.len(), warm.is_some());
        let (mut z, mut w, mut step) = (warm.unwrap_or_else(|| system.origin()), vec![0.0; n], vec![0.0; n]);
        clip_all(&mut z, &system.lower, &system.upper);
        system.slack(&z, &mut w);
        system.natural(&z, &w, 0.0, &mut step);
        let typical = |values: &[f64]| (3.0 * norm(values) / (n as f64).sqrt()).min(max_abs(values));
        let sizes = if is_warm {
            [0.3 * typical(&step); 2]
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
                search.basis.reset_shift(system);
                let is_bounded = |i: usize| {
                    system.lower[i].is_finite()
                        || system.upper[i].is_finite()
                        || system.cones.first().is_some_and(|cone| i >= cone.0)
                };
                search
                    .basis
                    .shift
                    .iter_mut()
                    .enumerate()
                    .for_each(|(i, shift)| *shift += if is_bounded(i) { 1.0 } else { 1e-6 });
                if !search.basis.factor_shifted(system, &system.empty_blocks()?, search.monitor.watch())? {
                    return Ok(None);
                }
                search.basis.solve(system, &mut step);
                axpy(1.0, &step, &mut z);
                system.project(&mut z, 0.0);
                system.slack(&z, &mut w);
            }
            [typical(&step); 2]
        };
        let sizes = sizes.map(|size| size.max(CLOSE * system.size(&z)));
        if !sizes[0].is_finite() {
            return Ok(None);
        }
        let pairs = Pairs::new(system, &mut z, &w, sizes)?;
        let (residual, by_growth, kappa) = (vec![0.0; n], vec![0.0; n], sizes[0] * sizes[1]);
        let mut interior =
            Self { z, w, pairs, residual, step, by_growth, tau: 1.0, kappa, is_careful: false, defect: 0.0 };
        interior.evaluate(search);
        Ok(Some(interior))
    }

    fn evaluate(&mut self, Search { system, .. }: &Search) {
        system.slack(&self.z, &mut self.w);
        for (i, residual) in self.residual.iter_mut().enumerate() {
            *residual = if system.lower[i] < system.upper[i] { self.w[i] } else { 0.0 };
        }
        self.pairs.add_forces(-1.0, &mut self.residual);
    }

    fn mean_product(&self) -> f64 {
        self.pairs.products(&self.z, &self.z, 0.0) / self.pairs.count() as f64
    }

    /// Solves for the step that removes this share of the residual, or without a share for the effect of growth.
    fn solve(&mut self, search: &mut Search, share: Option<f64>) {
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
            self.defect =
                self.defect.max(search.basis.solve_closely(search.system, (None, &self.pairs.blocks), out));
        } else {
            search.basis.solve(search.system, out);
        }
    }

    /// Takes one step. False if none could be found.
    fn advance(&mut self, search: &mut Search) -> Result<bool> {
        search.basis.reset_shift(search.system);
        self.pairs.linearize(&self.z, &mut search.basis.shift);
        if !search.basis.factor_shifted(search.system, &self.pairs.blocks, search.monitor.watch())? {
            return Ok(false);
        }
        let (count, products) = (self.pairs.count() as f64 + 1.0, self.pairs.products(&self.z, &self.z, 0.0));
        self.defect = 0.0;
        self.solve(search, Some(1.0));
        let mut resistance = 0.0;
        if dot(&self.residual, &self.step).abs() > INFEASIBLE_WORK * products {
            self.solve(search, None);
            resistance = products + self.kappa - dot(&self.residual, &self.by_growth);
        }
        // The resistance is positive for a monotone problem. Without it, the step is an ordinary one.
        let is_homogeneous = resistance > 0.0;
        self.kappa = if is_homogeneous { self.kappa } else { products / (count - 1.0) };
        let total = products + self.kappa;
        // Completes a solved step. Returns its growth, the step of κ, and the length at which it leaves the interior.
        let complete = |own: &mut Self, excess: f64, kappa_aim: f64| {
            let growth =
                if is_homogeneous { (excess + dot(&own.residual, &own.step)) / resistance } else { 0.0 };
            if is_homogeneous {
                axpy(growth, &own.by_growth, &mut own.step);
            }
            let kappa_step = kappa_aim - 2.0 * growth * own.kappa;
            let decline = own.pairs.follow(&own.z, &own.step, growth).max(if is_homogeneous {
                -kappa_step / own.kappa
            } else {
                0.0
            });
            (growth, kappa_step, 1.0 / (decline - growth).max(0.0))
        };
        let (growth, kappa_step, reach) = complete(self, 0.0, -self.kappa);
        let reach = reach.min(1.0);
        let after = |own: &Self, t: f64, growth: f64, kappa_step: f64| {
            let tau = (1.0 + t * growth).max(f64::EPSILON);
            tau * tau * (own.pairs.products(&own.z, &own.step, t / tau) + own.kappa + t / tau * kappa_step)
                / total
        };
        let centering = after(self, reach, growth, kappa_step).powi(3).clamp(1e-8, 0.8);
        let (target, trust) = (centering * total / count, if reach < BLOCKED { reach } else { 1.0 });
        let of_kappa = trust * growth * (kappa_step + growth * self.kappa);
        let second_order = self.pairs.aim((&self.z, &self.step), growth, target, trust) + of_kappa;
        // If the residual fell faster than the products, the multipliers of a set without interior would explode.
        self.solve(search, Some(1.0 - centering));
        let (growth, kappa_step, reach) = complete(self, -second_order, target - self.kappa - of_kappa);
        let mut t = (reach
            * (1.0 - centering.clamp(if self.pairs.blocks.is_empty() { 1e-4 } else { 1e-2 }, 0.02)))
        .min(1.0);
        // Unlike in linear programming, a long step can raise the products.
        while t > 1e-3 && after(self, t, growth, kappa_step) > 1.0 {
            t *= 0.7;
        }
        let (tau, before) = (1.0 + t * growth, max_abs(&self.residual));
        if !(t > 1e-10 && max_abs(&self.step).is_finite()) {
            return Ok(!std::mem::replace(&mut self.is_careful, true));
        }
        axpy(t / tau, &self.step, &mut self.z);
        self.pairs.advance(t / tau);
        (self.tau, self.kappa) = (self.tau * tau, self.kappa + t / tau * kappa_step);
        self.evaluate(search);

        let predicted = before * (1.0 - t * (1.0 - centering)) / tau;
        let is_inexact = max_abs(&self.residual)
            > (INEXACT * predicted).max(0.5 * before).max(0.1 * EXACT * search.system.size(&self.z));
        if is_inexact && self.is_careful && self.defect > USELESS && !search.basis.regularize_more() {
            search.basis.use_exchanges(search.system)?;
        }
        self.is_careful |= is_inexact;
        Ok(true)
    }

    /// Tapia's indicator: a bound is active if its gap shrinks faster than its force. Counts the changes.
    fn guess_sides(&self, Search { system, .. }: &Search, guess: &mut [Side], face: &mut Face) -> usize {
        face.sides.fill(Side::Free);
        for b in self.pairs.bounds.iter().filter(|b| b.gap_step * b.force < b.force_step * b.gap) {
            if b.gap < 0.5 * (system.upper[b.index] - system.lower[b.index]) {
                face.sides[b.index] = if b.sign > 0.0 { Side::Lower } else { Side::Upper };
            }
        }
        let changes = guess.iter().zip(&face.sides).filter(|(old, new)| old != new).count();
        guess.copy_from_slice(&face.sides);
        changes
    }

    /// Offers the point itself, moved onto its face, once it is close. If a finish `is_due`, solves on that face.
    fn finish(&self, search: &mut Search, face: &mut Face, (error, is_due): (f64, bool)) -> Result<bool> {
        let system = search.system;
        if error <= CLOSE {
            face.z.copy_from_slice(&self.z);
            face.pin(system);
            let error = search.error(&face.z, &face.w);
            if error <= 0.1 * CLOSE && search.offer(&face.z, error)? {
                return Ok(true);
            }
        }
        if !is_due {
            return Ok(false);
        }
        if !system.cones.is_empty() {
            return smoothing(search, self.z.clone(), true, face);
        }
        face.z.copy_from_slice(&self.z);
        face.solve(search, 3)
    }
}

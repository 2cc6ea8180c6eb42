//! A proximal predictor-corrector method on Andersen and Ye's homogeneous model, for bounds and second-order cones.
//!
//! The model lets the whole point grow or shrink by a factor τ, so no start is too small, and a problem without a
//! solution sends the iterates along its proof.

mod pairs;
mod start;
mod step;

use equipoise_linalg::vector::max_abs;
use equipoise_problem::Result;

use self::pairs::Pairs;
pub(crate) use self::start::Start;
use super::smoothing::smoothing;
use crate::face::Face;
use crate::phase::Phase;
use crate::search::Search;
use crate::side::Side;
use crate::tolerance::{CLOSE, EXACT};

pub(crate) const MAX_STEPS: usize = 200;
/// Steps without progress after which the problem is taken to be unsolvable or not monotone.
const PATIENCE: usize = 12;
/// Steps make progress once they leave less than this share of the products or of τ.
const PROGRESS: f64 = 0.7;
/// Once τ has fallen below this, the iterates may be following a proof.
const SUSPICIOUS: f64 = 1e-3;
/// The first exact finish waits for this nearness and this error, and the first exact proof for this τ.
const FINISH_NEARNESS: f64 = 1e-6;
const FINISH_ERROR: f64 = 1e-3;
const PROOF_TAU: f64 = 1e-4;
/// Each costs a factorization, so the next one waits for this further factor.
const AGAIN: f64 = 1e-2;
/// A finish tries this many active sets, unless a sign is wrong by this multiple of the point's error.
const FINISH_ROUNDS: usize = 3;
const FINISH_REACH: f64 = 100.0;

pub(crate) struct Interior {
    pub z: Vec<f64>,
    pub w: Vec<f64>,
    pairs: Pairs,
    /// The slack less the pairs' forces.
    residual: Vec<f64>,
    step: Vec<f64>,
    /// The change of the step per unit of growth.
    by_growth: Vec<f64>,
    /// The product of all factors τ, and the partner of τ.
    tau: f64,
    kappa: f64,
    /// The sum of the pairs' products, and their mean beside the sizes of the positions and of the forces.
    products: f64,
    nearness: f64,
    /// Whether the operator is linearized anew after each step.
    pub is_curved: bool,
    damping: f64,
    is_careful: bool,
    /// The largest share of its equations that a close solve has left in this step.
    defect: f64,
}

/// A run's point, with what it remembers of its progress.
pub(crate) struct Path {
    pub interior: Interior,
    /// The least products and the least τ so far, and the steps since either fell.
    least: [f64; 2],
    idle: usize,
    /// The last guess at the active set.
    guess: Vec<Side>,
    /// The nearness and the τ that the next finish and the next proof wait for.
    finish_below: f64,
    prove_below: f64,
}

pub(super) const INTERIOR: Phase =
    Phase { name: "interior", suits, run: |search, face| interior_point(search, None, face) };

pub(super) fn suits(search: &Search) -> bool {
    search.system.has_pairs() && search.system.has_symmetric_cones()
}

/// Starts near `warm` if that is given.
pub(super) fn interior_point(search: &mut Search, warm: Option<Vec<f64>>, face: &mut Face) -> Result<bool> {
    let Some(start) = Start::new(search, warm)? else { return Ok(false) };
    let mut path = Path::new(Interior::new(search, start)?, face);
    for _ in 0..MAX_STEPS {
        search.step(&path.interior.z)?;
        search.poll(30)?;
        let is_moving = path.interior.advance(search)? > 0.0;
        if let Some(is_accepted) = path.review(search, face, is_moving)? {
            return Ok(is_accepted);
        }
    }
    Ok(false)
}

impl Path {
    pub fn new(interior: Interior, face: &Face) -> Self {
        let least = [f64::INFINITY; 2];
        let guess = face.sides.clone();
        Self { interior, least, idle: 0, guess, finish_below: FINISH_NEARNESS, prove_below: PROOF_TAU }
    }

    fn has_stalled(&mut self) -> bool {
        let tau = self.interior.tau;
        let product = self.interior.mean_product();
        self.idle += 1;
        for (least, now) in self.least.iter_mut().zip([product * tau * tau, tau]) {
            if now < PROGRESS * *least {
                *least = now;
                self.idle = 0;
            }
        }
        self.idle >= PATIENCE
    }

    /// Tries the proofs and the finishes that are due. Once the run is over, says whether a point was accepted.
    pub fn review(&mut self, search: &mut Search, face: &mut Face, is_moving: bool) -> Result<Option<bool>> {
        let has_stalled = self.has_stalled();
        let interior = &self.interior;
        let system = search.system;
        let z = &interior.z;
        let size = system.size(&interior.z);
        let error = search.error(z, &interior.w);
        let changes = interior.guess_sides(search, &mut self.guess, face);
        search.remember(z, error.max(2.0 * EXACT));
        if interior.tau < SUSPICIOUS && error * size > EXACT * system.largest_constant {
            search.suspect(&interior.step)?;
            search.suspect(z)?;
        }
        let is_last = has_stalled || !is_moving || interior.mean_product().sqrt() < f64::EPSILON * size;
        if interior.tau < self.prove_below
            && system.cones.is_empty()
            && (is_last || changes <= 2 + z.len() / 20)
        {
            self.prove_below = AGAIN * interior.tau;
            face.prove(search, z)?;
        }
        let nearness = interior.nearness;
        let is_settled = changes <= 2 + (z.len() / 200).min(z.len().isqrt() / 8)
            && nearness <= self.finish_below
            && error <= FINISH_ERROR;
        if is_settled {
            self.finish_below = AGAIN * nearness;
        }
        let is_accepted = interior.finish(search, face, (error, is_settled || is_last))?;
        Ok((is_accepted || is_last).then_some(is_accepted))
    }
}

impl Interior {
    pub fn new(search: &Search, Start { mut z, w, sizes }: Start) -> Result<Self> {
        let system = search.system;
        let n = z.len();
        let pairs = Pairs::new(system, &mut z, &w, sizes)?;
        let residual = vec![0.0; n];
        let step = vec![0.0; n];
        let by_growth = vec![0.0; n];
        let kappa = sizes[0] * sizes[1];
        let mut interior = Self {
            z,
            w,
            pairs,
            residual,
            step,
            by_growth,
            tau: 1.0,
            kappa,
            products: 0.0,
            nearness: 1.0,
            is_curved: false,
            damping: 0.0,
            is_careful: false,
            defect: 0.0,
        };
        interior.evaluate(search);
        interior.measure(search);
        Ok(interior)
    }

    pub fn evaluate(&mut self, Search { system, .. }: &Search) {
        system.slack(&self.z, &mut self.w);
        for (i, residual) in self.residual.iter_mut().enumerate() {
            *residual = if system.lower[i] < system.upper[i] { self.w[i] } else { 0.0 };
        }
        self.pairs.add_forces(-1.0, &mut self.residual);
    }

    pub fn mean_product(&self) -> f64 {
        self.products / self.pairs.count() as f64
    }

    fn measure(&mut self, Search { system, .. }: &Search) {
        let (positions, multipliers) = self.z.split_at(system.primal);
        let force = self
            .pairs
            .bounds
            .iter()
            .filter(|b| b.index < system.primal)
            .fold(max_abs(multipliers), |most, b| most.max(b.force));
        self.products = self.pairs.products(&self.z, &self.z, 0.0);
        self.nearness = self.mean_product()
            / (system.size(positions) * force.max(max_abs(&system.linear[..system.primal])));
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
        face.solve_near(search, FINISH_ROUNDS, FINISH_REACH * error * system.size(&self.z))
    }
}

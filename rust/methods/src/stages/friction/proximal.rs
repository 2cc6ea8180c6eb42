//! The proximal point method (Rockafellar, 1976) on Coulomb's law with an affine velocity u. Each step is found
//! by Newton's method.
//!
//! With the centre c, the weight σ and the mobility's diagonal D, the step ends at x = P(v), where
//!
//! ```text
//! u(x) / (σ D) + (x − c) + (v − x) / NORMAL_SCALE = 0.
//! ```
//!
//! The proximal term is added to the velocity. Added to the operator, it would leave the kink of each sticking
//! contact just where Newton's steps have to go.

use equipoise_linalg::vector::{add_scaled, axpy, between, typical_magnitude};
use equipoise_linalg::{Factor, Matrix, Sparse};
use equipoise_problem::{Result, Watch};

use super::law::CoulombLaw;

/// The length of v − x, relative to the step that the velocity alone would cause. Values from 0.01 to 1 serve alike.
const NORMAL_SCALE: f64 = 0.1;
const MAX_NEWTON_STEPS: usize = 10;
const MAX_HALVINGS: i32 = 10;
/// A proximal step is found once its residual is below the first fraction of its length, or the second of the first
/// residual.
const RESIDUAL_PER_LENGTH: f64 = 0.5;
const RESIDUAL_DECREASE: f64 = 0.01;
/// A step that is not found multiplies the weight by this.
const WEIGHT_GROWTH: f64 = 4.0;
/// Beyond these weights, the proximal term or the mobility is lost in the other's rounding.
const MIN_WEIGHT: f64 = 1e-12;
const MAX_WEIGHT: f64 = 1e12;

/// A value of v, with P(v) and the residual of the step's equation.
#[derive(Clone)]
struct ContactPoint {
    v: Vec<f64>,
    x: Vec<f64>,
    residual: Vec<f64>,
}

pub(crate) struct ProximalSteps<'a> {
    law: CoulombLaw<'a>,
    mobility: Sparse,
    /// D, which is the same throughout a contact, and positive.
    diagonal: Vec<f64>,
    factor: Factor,
    weight: f64,
    pub center: Vec<f64>,
    /// The v that P takes to the centre.
    preimage: Vec<f64>,
}

impl<'a> ProximalSteps<'a> {
    /// `None` if the mobility has no diagonal to take the units from.
    pub fn new(law: CoulombLaw<'a>, mobility: &Matrix, start: &[f64]) -> Result<Option<Self>> {
        let mobility = law.padded(mobility)?;
        let entry = |i: usize| mobility.position(i, i).map_or(0.0, |at| mobility.values[at].abs());
        let mean = |i: usize| law.block_of(i).map(entry).sum::<f64>() / law.block_of(i).len() as f64;
        let mut diagonal: Vec<f64> = (0..start.len()).map(mean).collect();
        let Some(typical) = typical_magnitude(diagonal.iter().copied()) else { return Ok(None) };
        for entry in diagonal.iter_mut().filter(|entry| !entry.is_normal()) {
            *entry = typical;
        }
        let center = start.to_vec();
        let preimage = start.to_vec();
        Ok(Some(Self { law, mobility, diagonal, factor: Factor::new(None), weight: 1.0, center, preimage }))
    }

    /// Moves the centre, at which the operator has this value. Returns the step's length as a fraction of the new
    /// centre's, or `None` if no weight allows a step.
    pub fn advance(&mut self, force: &[f64], watch: &Watch) -> Result<Option<f64>> {
        let velocity = self.law.velocity(force);
        while self.weight < MAX_WEIGHT {
            let Some((point, newton_steps)) = self.find_step(&velocity, watch)? else {
                self.set_weight(WEIGHT_GROWTH * self.weight);
                continue;
            };
            axpy(-1.0, &point.x, &mut self.center);
            let motion = self.length(&self.center) / self.length(&point.x).max(f64::MIN_POSITIVE);
            self.preimage = point.v;
            self.center = point.x;
            let reduction = match newton_steps {
                ..=2 => 0.3,
                3..=5 => 0.6,
                _ => 1.0,
            };
            self.set_weight((reduction * self.weight).max(MIN_WEIGHT));
            return Ok(Some(motion));
        }
        Ok(None)
    }

    /// Changes σ, and rescales v − x so that it stands for the same velocity.
    fn set_weight(&mut self, weight: f64) {
        between(&self.center, self.weight / weight, &self.preimage.clone(), &mut self.preimage);
        self.weight = weight;
    }

    /// The end of the proximal step, and the Newton steps that it took.
    fn find_step(&mut self, velocity: &[f64], watch: &Watch) -> Result<Option<(ContactPoint, usize)>> {
        let zeros = || vec![0.0; velocity.len()];
        let mut point = ContactPoint { v: self.preimage.clone(), x: zeros(), residual: zeros() };
        self.evaluate(velocity, &mut point);
        let first_residual = self.length(&point.residual);
        let mut trial = point.clone();
        let mut step = zeros();
        let mut correction = zeros();
        for count in 1..=MAX_NEWTON_STEPS {
            if !self.factor_at(&point.v, watch)? {
                break;
            }
            let length = self.solve(&point.residual, &mut step);
            // A test on the residual would refuse long steps along redundant contacts. Deuflhard's natural monotonicity
            // test compares the Newton corrections instead.
            for halvings in 0..=MAX_HALVINGS {
                watch.poll(4 * self.mobility.values.len())?;
                add_scaled(&point.v, -(0.5_f64.powi(halvings)), &step, &mut trial.v);
                self.evaluate(velocity, &mut trial);
                if self.solve(&trial.residual, &mut correction) <= length {
                    break;
                }
            }
            std::mem::swap(&mut point, &mut trial);
            add_scaled(&point.x, -1.0, &self.center, &mut step);
            let allowed = (RESIDUAL_PER_LENGTH * self.length(&step)).max(RESIDUAL_DECREASE * first_residual);
            if self.length(&point.residual) <= allowed && allowed.is_finite() {
                return Ok(Some((point, count)));
            }
        }
        Ok(None)
    }

    fn evaluate(&self, velocity: &[f64], ContactPoint { v, x, residual }: &mut ContactPoint) {
        self.law.project(v, x);
        for (i, residual) in residual.iter_mut().enumerate() {
            let change: f64 = self.mobility.row(i).map(|(j, entry)| entry * (x[j] - self.center[j])).sum();
            *residual = (velocity[i] + change) / (self.weight * self.diagonal[i])
                + (x[i] - self.center[i])
                + (v[i] - x[i]) / NORMAL_SCALE;
        }
    }

    /// A norm that does not depend on each contact's units.
    fn length(&self, step: &[f64]) -> f64 {
        step.iter().zip(&self.diagonal).map(|(step, entry)| entry * step * step).sum::<f64>().sqrt()
    }

    /// Returns the length of the solution.
    fn solve(&mut self, residual: &[f64], step: &mut [f64]) -> f64 {
        step.copy_from_slice(residual);
        self.factor.solve(step, false);
        self.length(step)
    }

    fn factor_at(&mut self, v: &[f64], watch: &Watch) -> Result<bool> {
        let mut matrix = self.mobility.clone();
        for (i, span) in matrix.starts.windows(2).enumerate() {
            let inverse = 1.0 / (self.weight * self.diagonal[i]);
            for at in span[0]..span[1] {
                let own = if matrix.indices[at] == i { 1.0 - 1.0 / NORMAL_SCALE } else { 0.0 };
                matrix.values[at] = inverse * matrix.values[at] + own;
            }
        }
        self.law.multiply_by_derivative(v, &mut matrix);
        let matrix = Matrix::Sparse(matrix);
        let shift = vec![1.0 / NORMAL_SCALE; v.len()];
        watch.pausing(|pause| self.factor.factor(&matrix, &shift, &[], pause))
    }
}

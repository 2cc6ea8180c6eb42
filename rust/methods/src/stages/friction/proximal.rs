//! Proximal steps on Coulomb's law with an affine velocity, each found by Newton's method.
//!
//! With the centre c, the weight σ and the mobility's diagonal D, the step ends at x = P(v), where
//!
//! ```text
//! u(x) / (σ D) + (x − c) + (v − x) / REACH = 0.
//! ```
//!
//! The proximal term is added to the velocity. Added to the operator, it would leave the kink of each sticking
//! contact just where Newton's steps have to go.

use equipoise_linalg::vector::{add_scaled, axpy, between, typical_magnitude};
use equipoise_linalg::{Factor, Matrix, Sparse};
use equipoise_problem::{Result, Watch};

use super::law::Law;

/// How far v lies from x, beside the step that the velocity alone would cause. Values from 0.01 to 1 serve alike.
const REACH: f64 = 0.1;
const NEWTON_STEPS: usize = 10;
const HALVINGS: i32 = 10;
/// A proximal step is found once its error is below this share of its length, or that share of the first error.
const ACCURACY: (f64, f64) = (0.5, 0.01);
/// A step that is not found multiplies the weight by this.
const CAUTION: f64 = 4.0;
/// Beyond these weights, the proximal term or the mobility is lost in the other's rounding.
const WEIGHTS: (f64, f64) = (1e-12, 1e12);

/// A value of v, with P(v) and the error of the step's equation.
#[derive(Clone)]
struct Point {
    v: Vec<f64>,
    x: Vec<f64>,
    error: Vec<f64>,
}

pub(crate) struct Proximal<'a> {
    law: Law<'a>,
    mobility: Sparse,
    /// D, which is the same throughout a contact, and positive.
    diagonal: Vec<f64>,
    factor: Factor,
    weight: f64,
    pub center: Vec<f64>,
    /// The v that P takes to the centre.
    source: Vec<f64>,
}

impl<'a> Proximal<'a> {
    /// `None` if the mobility has no diagonal to take the units from.
    pub fn new(law: Law<'a>, mobility: &Matrix, start: &[f64]) -> Result<Option<Self>> {
        let mobility = law.padded(mobility)?;
        let entry = |i: usize| mobility.position(i, i).map_or(0.0, |at| mobility.values[at].abs());
        let mean = |i: usize| law.block_of(i).map(entry).sum::<f64>() / law.block_of(i).len() as f64;
        let mut diagonal: Vec<f64> = (0..start.len()).map(mean).collect();
        let Some(typical) = typical_magnitude(diagonal.iter().copied()) else { return Ok(None) };
        diagonal.iter_mut().filter(|entry| !entry.is_normal()).for_each(|entry| *entry = typical);
        let center = start.to_vec();
        let source = start.to_vec();
        Ok(Some(Self { law, mobility, diagonal, factor: Factor::new(None), weight: 1.0, center, source }))
    }

    /// Moves the centre, at which the operator has this value. Returns the step's length as a share of the new
    /// centre's, or `None` if no weight allows a step.
    pub fn advance(&mut self, force: &[f64], watch: &Watch) -> Result<Option<f64>> {
        let velocity = self.law.velocity(force);
        while self.weight < WEIGHTS.1 {
            let Some((point, newton_steps)) = self.find_step(&velocity, watch)? else {
                self.reweigh(CAUTION * self.weight);
                continue;
            };
            axpy(-1.0, &point.x, &mut self.center);
            let motion = self.length(&self.center) / self.length(&point.x).max(f64::MIN_POSITIVE);
            self.source = point.v;
            self.center = point.x;
            let boldness = match newton_steps {
                ..=2 => 0.3,
                3..=5 => 0.6,
                _ => 1.0,
            };
            self.reweigh((boldness * self.weight).max(WEIGHTS.0));
            return Ok(Some(motion));
        }
        Ok(None)
    }

    /// Keeps the velocity that the source stands for.
    fn reweigh(&mut self, weight: f64) {
        between(&self.center, self.weight / weight, &self.source.clone(), &mut self.source);
        self.weight = weight;
    }

    /// The end of the proximal step, and the Newton steps that it took.
    fn find_step(&mut self, velocity: &[f64], watch: &Watch) -> Result<Option<(Point, usize)>> {
        let room = || vec![0.0; velocity.len()];
        let mut point = Point { v: self.source.clone(), x: room(), error: room() };
        self.evaluate(velocity, &mut point);
        let first_error = self.length(&point.error);
        let mut trial = point.clone();
        let mut step = room();
        let mut correction = room();
        for count in 1..=NEWTON_STEPS {
            if !self.factor_at(&point.v, watch)? {
                break;
            }
            let length = self.solve(&point.error, &mut step);
            // The error itself would refuse long steps along redundant contacts, so Deuflhard's test takes the
            // correction that it calls for.
            for halvings in 0..=HALVINGS {
                watch.poll(4 * self.mobility.values.len())?;
                add_scaled(&point.v, -(0.5_f64.powi(halvings)), &step, &mut trial.v);
                self.evaluate(velocity, &mut trial);
                if self.solve(&trial.error, &mut correction) <= length {
                    break;
                }
            }
            std::mem::swap(&mut point, &mut trial);
            add_scaled(&point.x, -1.0, &self.center, &mut step);
            let allowed = (ACCURACY.0 * self.length(&step)).max(ACCURACY.1 * first_error);
            if self.length(&point.error) <= allowed && allowed.is_finite() {
                return Ok(Some((point, count)));
            }
        }
        Ok(None)
    }

    fn evaluate(&self, velocity: &[f64], Point { v, x, error }: &mut Point) {
        self.law.project(v, x);
        for (i, error) in error.iter_mut().enumerate() {
            let change: f64 = self.mobility.row(i).map(|(j, entry)| entry * (x[j] - self.center[j])).sum();
            *error = (velocity[i] + change) / (self.weight * self.diagonal[i])
                + (x[i] - self.center[i])
                + (v[i] - x[i]) / REACH;
        }
    }

    /// A norm that does not depend on each contact's units.
    fn length(&self, step: &[f64]) -> f64 {
        step.iter().zip(&self.diagonal).map(|(step, entry)| entry * step * step).sum::<f64>().sqrt()
    }

    /// Returns the length of the solution.
    fn solve(&mut self, error: &[f64], step: &mut [f64]) -> f64 {
        step.copy_from_slice(error);
        self.factor.solve(step, false);
        self.length(step)
    }

    fn factor_at(&mut self, v: &[f64], watch: &Watch) -> Result<bool> {
        let mut matrix = self.mobility.clone();
        for (i, span) in matrix.starts.windows(2).enumerate() {
            let inverse = 1.0 / (self.weight * self.diagonal[i]);
            for at in span[0]..span[1] {
                let own = if matrix.indices[at] == i { 1.0 - 1.0 / REACH } else { 0.0 };
                matrix.values[at] = inverse * matrix.values[at] + own;
            }
        }
        self.law.chain(v, &mut matrix);
        let matrix = Matrix::Sparse(matrix);
        let shift = vec![1.0 / REACH; v.len()];
        watch.pausing(|pause| self.factor.factor(&matrix, &shift, &[], pause))
    }
}

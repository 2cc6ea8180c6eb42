//! A first step size, from how fast the operator changes.

use equipoise_linalg::vector::{clip, distance, max_abs, norm, power_of_two, uniform_hash};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::{Context, Result};

use super::Run;
use super::scale::SPREAD;

/// The move, as a fraction of x, over which the Lipschitz constant is estimated.
const PROBE_LENGTH: f64 = 1.0 / 16.0;
/// One probe may misjudge the ratio of two slopes by this factor.
const PROBE_ERROR: f64 = 4.0;
/// A flatter factor has a force that is constant, apart from rounding.
const MAX_WEIGHT: f64 = 1e12;
/// A longer step would overflow in any product.
const MAX_STEP: f64 = 1e290;

impl Run<'_> {
    /// A size that no sensible iterate exceeds by many orders of magnitude.
    pub fn data_size(&self) -> f64 {
        self.work.scale.largest.max(self.work.scale.length)
    }

    /// The step ρ = min(1 / L, size of x / size of F), for an estimate L of the Lipschitz constant.
    pub fn natural_step(&mut self) -> Result<f64> {
        self.find_force()?;
        self.step_against(max_abs(self.force()))
    }

    /// The same for another size of F.
    pub(super) fn step_against(&mut self, force_size: f64) -> Result<f64> {
        let lipschitz = match (&self.work.scale.row_sums, self.work.scale.lipschitz) {
            (Some(sums), _) if self.problem.operator_matrix().is_some() => max_abs(sums),
            (_, Some(lipschitz)) => lipschitz,
            _ => self.estimate_lipschitz()?,
        };
        let step = (1.0 / lipschitz).min(self.size() / force_size);
        Ok(if step.is_normal() && step < MAX_STEP { step } else { 1.0 })
    }

    /// Multiples of the step for each variable, where some factors of a product K allow far longer steps than others.
    /// None are returned if K is no product.
    ///
    /// A positive weight on one factor's forces changes no solution. The weights are powers of two, so they round nothing.
    pub(crate) fn step_weights(&mut self) -> Result<Vec<f64>> {
        let n = self.problem.dim();
        let pieces = self.problem.region.pieces.as_deref().unwrap_or_default();
        if pieces.first().is_none_or(|piece| piece.span.len() == n) || !self.problem.f.terms.is_empty() {
            return Ok(Vec::new());
        }
        // The variables that have only bounds form one more factor.
        let mut factors = vec![pieces.len(); n];
        pieces.iter().enumerate().for_each(|(k, piece)| factors[piece.span.clone()].fill(k));
        let [mut point, mut force] = [vec![0.0; n], vec![0.0; n]];
        self.place_probe(|_| self.size(), &mut point);
        if defined(self.problem.f.operator_at(&point, &mut Section::new(n), &mut force, self.cx))?.is_none() {
            return Ok(Vec::new());
        }
        let mut squares = vec![[0.0; 2]; pieces.len() + 1];
        for (i, &k) in factors.iter().enumerate() {
            squares[k][0] += (force[i] - self.force()[i]).powi(2);
            squares[k][1] += (point[i] - self.x()[i]).powi(2);
        }
        let slopes: Vec<f64> = squares.iter().map(|[change, length]| (change / length).sqrt()).collect();
        let steepest = slopes.iter().copied().filter(|slope| slope.is_normal()).fold(0.0, f64::max);
        let weight = |slope: f64| match steepest / (PROBE_ERROR * slope) {
            ratio if ratio.is_normal() => power_of_two(ratio.clamp(1.0, MAX_WEIGHT)),
            _ => 1.0,
        };
        Ok(factors.iter().map(|&k| weight(slopes[k])).collect())
    }

    /// A pseudo-random point within the bounds, each entry a fraction of its `size` away from the iterate's.
    fn place_probe(&self, size: impl Fn(f64) -> f64, point: &mut [f64]) {
        let n = point.len();
        let Context { lower, upper, .. } = self.cx;
        for (i, (point, &x)) in point.iter_mut().zip(self.x()).enumerate() {
            let offset =
                PROBE_LENGTH * size(x) * (0.5 + 0.5 * uniform_hash(i)).copysign(uniform_hash(n + i) - 0.5);
            let is_blocked = !(lower[i]..=upper[i]).contains(&(x + offset));
            *point = clip(x + if is_blocked { -offset } else { offset }, lower[i], upper[i]);
        }
    }

    /// ‖F(x + d) − F(x)‖ / ‖d‖ for a pseudo-random d, which shrinks while F is undefined or changes far too much. At
    /// the origin that is the only sign that x has small units, so the run's length is then set from d.
    fn estimate_lipschitz(&mut self) -> Result<f64> {
        let n = self.problem.dim();
        let cx = self.cx;
        let mut section = Section::new(n);
        let mut point = vec![0.0; n];
        let mut value = vec![0.0; n];
        let mut length = self.size();
        let mut lipschitz = 0.0;
        for round in 0..5 {
            self.place_probe(|x| if round == 0 { x.abs().max(0.1 * length) } else { length }, &mut point);
            let is_defined =
                defined(self.problem.f.operator_at(&point, &mut section, &mut value, cx))?.is_some();
            let change = if is_defined { distance(&value, self.force()) } else { f64::INFINITY };
            if change.is_finite() {
                lipschitz = change / distance(&point, self.x()).max(f64::MIN_POSITIVE);
            }
            let force = norm(self.force());
            // Away from the origin a force may be small because x is near a solution, but hardly below its rounding.
            let max_change = if max_abs(self.x()) > 0.0 { force / f64::EPSILON } else { SPREAD * force };
            if change.is_finite() && (change <= max_change || force == 0.0) {
                break;
            }
            length /= SPREAD;
        }
        if max_abs(self.x()) == 0.0 {
            self.work.scale.length = length;
            self.cx.length = length;
        }
        Ok(*self.work.scale.lipschitz.insert(lipschitz))
    }
}

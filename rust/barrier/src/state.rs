//! The primal-dual iterate, the scaled program at it, and the parts of a Newton step that the main loop, the
//! restoration phase and the active-set finish share.

use equipoise_linalg::vector::{self, all_finite, clip, larger, max_abs, smaller};
use equipoise_problem::Result;
use equipoise_problem::precision::LAST_DIGITS;
use equipoise_problem::program::{NonlinearProgram, ProgramBounds};

use crate::bounds::BoundSide::{Lower, Upper};
use crate::bounds::{BarrierBound, BoundSide, PerSide};
use crate::filter::FilterPair;
use crate::kkt::{DualRegularization, InertiaCorrection, Kkt};
use crate::monitor::{BarrierMonitor, PrimalDualPoint};

/// g_max: the objective and each row are scaled down until no partial derivative at the start exceeds this.
const MAX_GRADIENT: f64 = 100.0;
/// No function is scaled by less than this.
const MIN_SCALE: f64 = 1e-8;
/// κ_d: an entry with only one bound adds κ_d μ times its distance from that bound to φ. The logarithm alone would
/// drive it to infinity wherever f is flat.
const LINEAR_DAMPING: f64 = 1e-5;
/// κ_Σ: a bound multiplier stays within this factor of its central value, μ over the distance to the bound.
const MAX_MULTIPLIER_DEVIATION: f64 = 1e10;
/// τ_min: the least fraction to the boundary.
const MIN_FRACTION_TO_BOUNDARY: f64 = 0.99;
/// The test for a pole evaluates the program at this fraction of the way to the estimated zero of a divisor.
const POLE_PROBE: f64 = 1.0 - 1e-6;
/// It finds a pole if the values there exceed those at both ends of the step by this factor.
const POLE_GROWTH: f64 = 2.0;

/// A value of w, with the scaled program's values there.
#[derive(Clone, Default)]
pub(crate) struct PrimalPoint {
    pub w: Vec<f64>,
    pub objective: f64,
    /// c(w): each row's value less its slack.
    pub residuals: Vec<f64>,
    /// Everything that the program divides by. A change of sign may reveal a pole.
    divisors: Vec<f64>,
}

/// The changes of w and of λ. That of z follows from them.
pub(crate) struct PrimalDualStep {
    pub w: Vec<f64>,
    pub multipliers: Vec<f64>,
}

/// The objective, the rows, their slacks and all multipliers are in scaled units. The variables x are not scaled.
pub(crate) struct BarrierState<'a> {
    program: &'a mut dyn NonlinearProgram,
    pub kkt: &'a mut Kkt,
    pub monitor: &'a mut dyn BarrierMonitor,
    /// The number of variables x. The slack of a row is the entry n + row of w.
    pub n: usize,
    /// The bounds of w.
    pub bounds: PerSide,
    pub bound_multipliers: PerSide,
    pub here: PrimalPoint,
    pub multipliers: Vec<f64>,
    pub mu: f64,
    objective_scale: f64,
    row_scales: Vec<f64>,
    /// The rounding error of each row. θ leaves it out, or the filter would take a change within it for progress.
    row_rounding: Vec<f64>,
    /// ∇f, in x alone.
    pub gradient: Vec<f64>,
    /// The entries of the Hessian, then those of the Jacobian, and then a zero, as [`Kkt::load`] takes them.
    entries: Vec<f64>,
    /// Σ, or whatever else the next factorization is to add to the diagonal, for each entry of w.
    pub sigma: Vec<f64>,
}

impl<'a> BarrierState<'a> {
    /// Scales the program by its gradients at the start, and puts each slack as near to its row's value as its bounds
    /// allow. `None` if the program is undefined at the start.
    pub fn new(
        program: &'a mut dyn NonlinearProgram,
        limits: &ProgramBounds,
        kkt: &'a mut Kkt,
        monitor: &'a mut dyn BarrierMonitor,
        start: &PrimalDualPoint,
    ) -> Option<Self> {
        let [jacobian, hessian] = program.patterns();
        let n = jacobian.cols;
        let m = jacobian.rows;
        let entries = vec![0.0; jacobian.indices.len() + hessian.indices.len() + 1];
        let mut state = Self {
            program,
            kkt,
            monitor,
            n,
            bounds: PerSide::new(limits.lower.clone(), limits.upper.clone()),
            bound_multipliers: PerSide::new(vec![0.0; n + m], vec![0.0; n + m]),
            here: PrimalPoint { w: [&start.x[..], &vec![0.0; m]].concat(), ..PrimalPoint::default() },
            multipliers: vec![0.0; m],
            mu: 0.0,
            objective_scale: 1.0,
            row_scales: vec![1.0; m],
            row_rounding: vec![0.0; m],
            gradient: vec![0.0; n],
            entries,
            sigma: vec![0.0; n + m],
        };
        // With unit scales and zero slacks, the residuals are the rows' own values.
        state.here = state.evaluate(state.here.w.clone())?;
        state.differentiate();
        let scale_for = |largest_partial: f64| clip(MAX_GRADIENT / largest_partial, MIN_SCALE, 1.0);
        state.objective_scale = scale_for(max_abs(&state.gradient));
        for row in 0..m {
            let slack = n + row;
            let scale = scale_for(state.jacobian_row(row).map(|(_, entry)| entry.abs()).fold(0.0, larger));
            state.row_scales[row] = scale;
            for side in BoundSide::BOTH {
                state.bounds[side][slack] *= scale;
            }
            let value = scale * state.here.residuals[row];
            state.here.w[slack] = clip(value, state.bounds[Lower][slack], state.bounds[Upper][slack]);
            state.here.residuals[row] = value - state.here.w[slack];
            if let Some(multiplier) = start.multipliers.get(row)
                && !state.is_free_row(row)
            {
                state.multipliers[row] = multiplier * state.objective_scale / scale;
            }
        }
        state.here.objective *= state.objective_scale;
        state.differentiate();
        Some(state)
    }

    pub fn is_fixed(&self, i: usize) -> bool {
        self.bounds[Lower][i] == self.bounds[Upper][i]
    }

    /// Whether a row has no bounds. Its value is then ignored and may be NaN, but its derivatives must be finite.
    fn is_free_row(&self, row: usize) -> bool {
        self.bounds[Lower][self.n + row].is_infinite() && self.bounds[Upper][self.n + row].is_infinite()
    }

    pub fn barrier_bounds(&self) -> Vec<BarrierBound> {
        let mut found = Vec::new();
        for i in 0..self.here.w.len() {
            for side in BoundSide::BOTH {
                if self.bounds[side][i].is_finite() && !self.is_fixed(i) {
                    found.push(BarrierBound { side, i });
                }
            }
        }
        found
    }

    /// The distance from w to a bound, which is positive in the interior.
    #[inline]
    fn distance_at(&self, w: &[f64], bound: BarrierBound) -> f64 {
        bound.side.sign() * (w[bound.i] - self.bounds[bound.side][bound.i])
    }

    /// The same for the iterate.
    #[inline]
    pub fn distance_to(&self, bound: BarrierBound) -> f64 {
        self.distance_at(&self.here.w, bound)
    }

    #[inline]
    pub fn bound_multiplier(&self, bound: BarrierBound) -> f64 {
        self.bound_multipliers[bound.side][bound.i]
    }

    #[inline]
    pub fn set_bound_multiplier(&mut self, bound: BarrierBound, value: f64) {
        self.bound_multipliers[bound.side][bound.i] = value;
    }

    /// The columns and the values of a row's entries.
    fn jacobian_row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let [jacobian, hessian] = self.program.patterns();
        let span = jacobian.starts[row]..jacobian.starts[row + 1];
        let columns = &jacobian.indices[span.clone()];
        let values = &self.entries[hessian.indices.len()..][span];
        columns.iter().copied().zip(values.iter().copied())
    }

    /// `None` where the program is undefined. The program remembers w, for [`Self::differentiate`].
    pub fn evaluate(&mut self, w: Vec<f64>) -> Option<PrimalPoint> {
        let mut residuals = vec![0.0; self.multipliers.len()];
        let objective = self.objective_scale * self.program.values(&w[..self.n], &mut residuals);
        for (row, value) in residuals.iter_mut().enumerate() {
            *value =
                if self.is_free_row(row) { 0.0 } else { self.row_scales[row] * *value - w[self.n + row] };
        }
        let is_defined = objective.is_finite() && all_finite(&residuals) && all_finite(&w);
        is_defined.then_some(PrimalPoint { w, objective, residuals, divisors: self.program.divisors() })
    }

    /// The end of a step of length α from the iterate. `None` if the program is undefined there.
    pub fn trial_point(&mut self, step: &PrimalDualStep, alpha: f64) -> Result<Option<PrimalPoint>> {
        self.monitor.watch().poll(self.program.work())?;
        let moved = |(i, (w, change)): (usize, (&f64, &f64))| {
            let moved = w + alpha * change;
            // Rounding must not put an entry on its bound, where the barrier is infinite.
            if self.bounds[Lower][i] < moved && moved < self.bounds[Upper][i] { moved } else { *w }
        };
        let w = self.here.w.iter().zip(&step.w).enumerate().map(moved).collect();
        Ok(self.evaluate(w))
    }

    /// The same, but also `None` if the step crosses a pole. The derivatives that gave the step say nothing about the
    /// program beyond that.
    pub fn trial_point_before_poles(
        &mut self,
        step: &PrimalDualStep,
        alpha: f64,
    ) -> Result<Option<PrimalPoint>> {
        let Some(end) = self.trial_point(step, alpha)? else { return Ok(None) };
        // The fraction of the step at which the first divisor vanishes, by linear interpolation.
        let divisors = self.here.divisors.iter().zip(&end.divisors);
        let sign_changes = divisors.filter(|(old, new)| *old * *new < 0.0);
        let Some(first_zero) = sign_changes.map(|(old, new)| old / (old - new)).reduce(smaller) else {
            return Ok(Some(end));
        };
        // A divisor may vanish without harm, as in sin(x)/x or in a branch that is not taken. So the values must grow.
        let size = |point: &PrimalPoint| larger(point.objective.abs(), max_abs(&point.residuals));
        let limit = POLE_GROWTH * larger(size(&self.here), size(&end));
        let probe = self.trial_point(step, POLE_PROBE * first_zero * alpha)?;
        if probe.is_none_or(|probe| size(&probe) > limit) {
            return Ok(None);
        }
        // The end must be the point that the program has evaluated last.
        self.trial_point(step, alpha)
    }

    /// Finds ∇f, the Jacobian and the rows' rounding errors. The iterate must be the point that was evaluated last.
    pub fn differentiate(&mut self) {
        let [_, hessian] = self.program.patterns();
        let span = hessian.indices.len()..self.entries.len() - 1;
        let values = &mut self.entries[span];
        self.program.derivatives(&mut self.gradient, values);
        vector::scale(self.objective_scale, &mut self.gradient);
        let [jacobian, _] = self.program.patterns();
        for (ends, &scale) in jacobian.starts.windows(2).zip(&self.row_scales) {
            vector::scale(scale, &mut values[ends[0]..ends[1]]);
        }
        for row in 0..self.row_rounding.len() {
            let terms: f64 = self.jacobian_row(row).map(|(i, entry)| (entry * self.here.w[i]).abs()).sum();
            self.row_rounding[row] = LAST_DIGITS * terms;
        }
    }

    /// The gradient in w of objective_factor · f + λᵀc. It leaves out the bounds.
    pub fn lagrangian_gradient(&self, objective_factor: f64) -> Vec<f64> {
        let mut gradient: Vec<f64> = self.gradient.iter().map(|partial| objective_factor * partial).collect();
        for (row, &multiplier) in self.multipliers.iter().enumerate() {
            if multiplier != 0.0 {
                for (i, entry) in self.jacobian_row(row) {
                    gradient[i] += multiplier * entry;
                }
            }
        }
        gradient.extend(self.multipliers.iter().map(|multiplier| -multiplier));
        gradient
    }

    /// Zeroes a gradient at the fixed entries of w, whose bounds balance any value.
    pub fn zero_fixed_entries(&self, gradient: &mut [f64]) {
        for (i, partial) in gradient.iter_mut().enumerate() {
            if self.is_fixed(i) {
                *partial = 0.0;
            }
        }
    }

    /// Loads the KKT matrix with the Jacobian, and with the Hessian of objective_factor · f + λᵀc. `None` loads W = 0.
    pub fn load_kkt(&mut self, objective_factor: Option<f64>) {
        let [_, pattern] = self.program.patterns();
        let hessian = &mut self.entries[..pattern.indices.len()];
        hessian.fill(0.0);
        if let Some(factor) = objective_factor {
            let row_factors: Vec<f64> = self
                .multipliers
                .iter()
                .zip(&self.row_scales)
                .map(|(multiplier, scale)| multiplier * scale)
                .collect();
            self.program.hessian(
                &self.here.w[..self.n],
                factor * self.objective_scale,
                &row_factors,
                hessian,
            );
        }
        self.kkt.load(&self.entries);
    }

    /// Zeroes the entries of the Lagrangian's gradient and of c that are within their rounding errors. The Hessian must
    /// be loaded, since |W| |x| estimates the size of the gradient's terms.
    pub fn zero_rounding_errors(&self, gradient: &mut [f64], residuals: &mut [f64]) {
        let [_, hessian] = self.program.patterns();
        let mut sizes: Vec<f64> = self.here.w[..self.n].iter().map(|x| x.abs()).collect();
        sizes.resize(hessian.rows, 0.0);
        let terms = |i: usize, sizes: &[f64]| -> f64 {
            (hessian.starts[i]..hessian.starts[i + 1])
                .map(|at| self.entries[at].abs() * sizes[hessian.indices[at]])
                .sum()
        };
        for aggregate in self.n..hessian.rows {
            sizes[aggregate] = terms(aggregate, &sizes);
        }
        for (i, partial) in gradient[..self.n].iter_mut().enumerate() {
            if partial.abs() <= LAST_DIGITS * (terms(i, &sizes) + self.gradient[i].abs()) {
                *partial = 0.0;
            }
        }
        for (residual, &rounding) in residuals.iter_mut().zip(&self.row_rounding) {
            if residual.abs() <= rounding {
                *residual = 0.0;
            }
        }
    }

    /// Factors the loaded KKT matrix with the present Σ. False if it can't be given the inertia of a minimum.
    pub fn factor(&mut self, delta_c: DualRegularization, correction: InertiaCorrection) -> Result<bool> {
        // The slacks are eliminated, which leaves 1 / Σ on the diagonal of an inequality. An infinite entry removes a
        // fixed variable or a free row, and also an inequality whose Σ is zero.
        let entry = |(i, &sigma): (usize, &f64)| match i.checked_sub(self.n) {
            None if self.is_fixed(i) => f64::INFINITY,
            None => sigma,
            Some(row) if self.is_free_row(row) => f64::INFINITY,
            Some(_) if self.is_fixed(i) => 0.0,
            Some(_) => 1.0 / sigma,
        };
        let diagonal: Vec<f64> = self.sigma.iter().enumerate().map(entry).collect();
        self.kkt.factor(&diagonal, delta_c, correction, self.monitor.watch())
    }

    /// The Newton step that takes this gradient in w and these residuals to zero, by the last factors.
    pub fn solve(&mut self, gradient: &[f64], residuals: &[f64]) -> PrimalDualStep {
        let n = self.n;
        let (in_x, in_slacks) = gradient.split_at(n);
        // A slack's own equation gives Δs = (Δλ − its entry of the gradient) / (Σ + δ_w).
        let inverse_at = |i: usize| {
            if self.is_fixed(i) || self.sigma[i] == 0.0 {
                0.0
            } else {
                1.0 / (self.sigma[i] + self.kkt.delta_w)
            }
        };
        let inverses: Vec<f64> = (n..gradient.len()).map(inverse_at).collect();
        let for_x = in_x.iter().map(|partial| -partial);
        let for_batch_member =
            (0..inverses.len()).map(|row| -residuals[row] - in_slacks[row] * inverses[row]);
        let mut w: Vec<f64> = for_x.chain(for_batch_member).collect();
        self.kkt.solve(&mut w);
        // The solution is (Δx, Δλ). Its second part makes way for Δs.
        let multipliers = w[n..].to_vec();
        for (row, change) in w[n..].iter_mut().enumerate() {
            *change = (*change - in_slacks[row]) * inverses[row];
        }
        PrimalDualStep { w, multipliers }
    }

    /// κ_d if the entry has no other bound, and otherwise zero.
    fn linear_damping(&self, bound: BarrierBound) -> f64 {
        if self.bounds[bound.side.opposite()][bound.i].is_finite() { 0.0 } else { LINEAR_DAMPING }
    }

    /// Sets Σ, and returns the gradient of the barrier terms φ − f.
    pub fn linearize_barrier(&mut self, bounds: &[BarrierBound]) -> Vec<f64> {
        let mut gradient = vec![0.0; self.here.w.len()];
        self.sigma.fill(0.0);
        for &bound in bounds {
            let distance = self.distance_to(bound);
            self.sigma[bound.i] += self.bound_multiplier(bound) / distance;
            gradient[bound.i] += bound.side.sign() * self.mu * (self.linear_damping(bound) - 1.0 / distance);
        }
        gradient
    }

    /// The barrier terms φ − f at w.
    pub fn barrier_terms(&self, w: &[f64], bounds: &[BarrierBound]) -> f64 {
        /// Logarithms are expensive, so this many distances are multiplied first, unless that overflows or underflows.
        const PER_LOGARITHM: usize = 8;
        let of_chunk = |chunk: &[BarrierBound]| {
            let distances = || chunk.iter().map(|&bound| self.distance_at(w, bound));
            let product: f64 = distances().product();
            let logs = if product.is_normal() { product.ln() } else { distances().map(f64::ln).sum() };
            let damping =
                chunk.iter().zip(distances()).map(|(&bound, distance)| self.linear_damping(bound) * distance);
            damping.sum::<f64>() - logs
        };
        self.mu * bounds.chunks(PER_LOGARITHM).map(of_chunk).sum::<f64>()
    }

    /// θ and φ at a point.
    pub fn filter_pair(&self, point: &PrimalPoint, bounds: &[BarrierBound]) -> FilterPair {
        let beyond_rounding = |(residual, rounding): (&f64, &f64)| larger(0.0, residual.abs() - rounding);
        let theta = point.residuals.iter().zip(&self.row_rounding).map(beyond_rounding).sum();
        FilterPair { theta, phi: point.objective + self.barrier_terms(&point.w, bounds) }
    }

    /// τ = max(τ_min, 1 − μ), kept far enough below one that the distance which remains is not lost in rounding.
    fn fraction_to_boundary(&self) -> f64 {
        clip(1.0 - self.mu, MIN_FRACTION_TO_BOUNDARY, 1.0 - f64::EPSILON.sqrt())
    }

    /// α_max: the longest step up to one that goes at most the fraction τ of the way to any bound.
    pub fn max_step_length(&self, step: &PrimalDualStep, bounds: &[BarrierBound]) -> f64 {
        let tau = self.fraction_to_boundary();
        let mut alpha = 1.0;
        for &bound in bounds {
            let change = step.w[bound.i];
            if bound.side.sign() * change < 0.0 {
                alpha = smaller(alpha, tau * self.distance_to(bound) / change.abs());
            }
        }
        alpha
    }

    /// Moves w to `next`, a trial point along `step` that must have been evaluated last. z takes its Newton step with a
    /// length of its own. λ is left to the caller.
    pub fn advance(&mut self, step: &PrimalDualStep, next: PrimalPoint, bounds: &[BarrierBound]) {
        // Δz comes from the linearization of z · distance = μ.
        let change_at = |&bound: &BarrierBound| {
            let z = self.bound_multiplier(bound);
            (self.mu - z * bound.side.sign() * step.w[bound.i]) / self.distance_to(bound) - z
        };
        let changes: Vec<f64> = bounds.iter().map(change_at).collect();
        let tau = self.fraction_to_boundary();
        let mut alpha_z = 1.0;
        for (&bound, &change) in bounds.iter().zip(&changes) {
            if change < 0.0 {
                alpha_z = smaller(alpha_z, -tau * self.bound_multiplier(bound) / change);
            }
        }
        for (&bound, change) in bounds.iter().zip(changes) {
            let central = self.mu / self.distance_at(&next.w, bound);
            let moved = self.bound_multiplier(bound) + alpha_z * change;
            let z = clip(moved, central / MAX_MULTIPLIER_DEVIATION, central * MAX_MULTIPLIER_DEVIATION);
            self.set_bound_multiplier(bound, z);
        }
        self.here = next;
        self.differentiate();
    }

    /// The iterate in the program's own units.
    pub fn point(&self) -> PrimalDualPoint {
        let scaled = self.multipliers.iter().zip(&self.row_scales);
        let unscaled = scaled.map(|(multiplier, scale)| multiplier * scale / self.objective_scale);
        PrimalDualPoint { x: self.here.w[..self.n].to_vec(), multipliers: unscaled.collect() }
    }

    /// Ends an iteration: checks for an interrupt, and shows the iterate to the monitor.
    pub fn report(&mut self, error: f64) -> Result<()> {
        self.monitor.watch().poll(4 * self.program.work())?;
        let point = self.point();
        self.monitor.step(&point, error)
    }
}

//! The componentwise backward error of the KKT conditions, as Oettli and Prager define it for linear systems.
//!
//! ```text
//! variable i:  gᵢ = Fᵢ(x) + (Aᵀλ)ᵢ     sᵢ = |qᵢ| + (|M| |x|)ᵢ + (|A|ᵀ |λ|)ᵢ
//!              vᵢ = max(gᵢ if xᵢ > lowerᵢ,  −gᵢ if xᵢ < upperᵢ,  0)
//! row k:       gₖ = bₖ − (A x)ₖ        sₖ = |bₖ| + (|A| |x|)ₖ
//!              vₖ = |gₖ|, but 0 for an inequality with gₖ > 0 and λₖ = 0
//!
//! residual = max rel(vᵢ, sᵢ)
//! ```
//!
//! For a function, [`OperatorSizes`] finds what takes the place of |q| + |M| |x|.
//!
//! An absolute error would depend on units, and a norm would let one large condition hide the error of a small one. So
//! each violation is divided by the size of its own terms. A bound balances a force only if the variable is exactly on
//! it, since "near the bound" would depend on units too.
//!
//! [`KktResidual::verdict`] then applies the rules of `groups` and `cancellation`, where they can matter.

use equipoise_linalg::vector::{clip, larger, max_abs, smaller};
use equipoise_problem::precision::{FEASIBILITY_TOL, ROUNDING, RUNAWAY};
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Multipliers, Problem, Result};

use crate::cancellation::{
    ORDINARY_CANCELLATION, check_against_constants, check_duality_gap, check_row_prices, check_weighted_sums,
};
use crate::groups::{CoupledGroups, KktPoint};
use crate::runaway::ConditionError;
use crate::sizes::{ForceConditions, OperatorSizes};
use crate::verdict::{BALANCED, Candidate, Place, Verdict, relative};

/// The same as [`FEASIBILITY_TOL`] for cones, whose boundaries Newton's method finds less exactly.
const CONIC_FEASIBILITY_TOL: f64 = 1e-9;

/// The KKT conditions at the last point. All vectors run over the lifted variables and then the rows.
pub(crate) struct KktResidual {
    pub z: Vec<f64>,
    /// g: the gradient of the Lagrangian, and then the slacks.
    values: Vec<f64>,
    /// s
    pub sizes: Vec<f64>,
    /// v
    violations: Vec<f64>,
    /// Found when a rule first needs them.
    groups: Option<CoupledGroups>,
}

/// vᵢ: the part of a force that no bound multiplier can balance. Only a bound that x is exactly on has a multiplier.
#[inline(always)]
pub(crate) fn stationarity_violation(force: f64, x: f64, lower: f64, upper: f64) -> f64 {
    larger(if x > lower { force } else { 0.0 }, if x < upper { -force } else { 0.0 })
}

/// |z − clip(z − g)|, in a form that does not lose a small g in the rounding of a large z.
#[inline(always)]
fn natural_error(value: f64, z: f64, bounds: (f64, f64)) -> f64 {
    clip(value, z - bounds.1, z - bounds.0).abs()
}

impl KktResidual {
    pub fn new(problem: &Problem) -> Self {
        let vector = || Vec::with_capacity(problem.dim() + problem.region.row_count());
        Self { z: vector(), values: vector(), sizes: vector(), violations: vector(), groups: None }
    }

    /// The verdict on the first-order conditions at a point with multipliers.
    pub fn verdict(
        &mut self,
        problem: &Problem,
        operator: &mut OperatorSizes,
        at: Candidate,
        tol: Option<f64>,
        cx: Context,
    ) -> Result<Verdict> {
        let region = problem.lifted_region();
        let n = problem.dim();
        self.evaluate(problem, at);
        let error = self.natural_residual(region);
        let mut lacks_precision = false;
        if let Some(matrix) = problem.operator_matrix() {
            // The violations are set just below, so until then they serve as scratch space for |M| |x|.
            matrix.abs_mul(at.x, &mut self.violations[..n]);
            for i in 0..n {
                self.sizes[i] += self.violations[i] + problem.f.q[i].abs();
            }
            self.find_violations(region, at.atol);
        } else {
            self.find_violations(region, at.atol);
            let forces =
                ForceConditions { violations: &mut self.violations[..n], sizes: &mut self.sizes[..n] };
            lacks_precision = operator.measure(problem, at, forces, tol, cx)?;
        }
        let mut verdict = self.backward_error(problem);

        // The least of |qᵢ| / sᵢ bounds how much a comparison with the constants can magnify an error. It counts as
        // zero where q does not cover all variables: for a function, or with auxiliary variables.
        let mut least_constant_fraction =
            if problem.operator_matrix().is_none() || region.width() > n { 0.0 } else { 1.0 };
        let mut is_lost_in_cancellation = false;
        for (q, size) in problem.f.q.iter().zip(&self.sizes) {
            least_constant_fraction = smaller(least_constant_fraction, relative(q.abs(), *size));
            is_lost_in_cancellation |= (*q != 0.0) & (q.abs() * RUNAWAY < ROUNDING * size);
        }
        // Most solutions are so accurate that they would pass after any such magnification, and skip the next rules.
        let passes_clearly = verdict.residual <= ROUNDING
            || tol.is_some_and(|tol| 2.0 * verdict.residual <= tol * least_constant_fraction);
        if is_lost_in_cancellation || !passes_clearly || verdict.excess > 1.0 {
            if least_constant_fraction == 0.0 || region.row_count() > 0 {
                let groups = self.groups.get_or_insert_with(|| CoupledGroups::new(problem));
                let point = KktPoint { z: &self.z, values: &self.values, sizes: &self.sizes };
                groups.forgive_rounding(problem, at, point, &mut self.violations);
                verdict = self.backward_error(problem);
            }
            if tol.is_none_or(|tol| verdict.residual <= tol) {
                self.check_cancellation(problem, at, operator, least_constant_fraction, &mut verdict);
            }
        }

        if region.row_count() > 0 && problem.operator_matrix().is_none() {
            let point = KktPoint { z: &self.z, values: &self.values, sizes: &self.sizes };
            check_row_prices(problem, point, &operator.terms, &self.violations, &mut verdict);
        }

        // If x² ≤ t is stated as a cone and t is large, the cone's terms far exceed those that decide whether the point
        // is in it, and an error in x hardly shows. With m = imbalance / 100 > 1:
        //     residual ← min(1, m · max(residual, ε))        excess ← m · excess
        let magnification = problem.imbalance(&self.z) / BALANCED;
        if magnification > 1.0 {
            let magnified = verdict.residual.max(f64::EPSILON) * magnification;
            verdict.residual = magnified.min(1.0).max(verdict.residual);
            verdict.excess *= magnification;
        }
        verdict.lacks_precision = lacks_precision;
        verdict.error = Some(error);
        Ok(verdict)
    }

    /// Applies those of the three rules in [`crate::cancellation`] that can matter at this point.
    fn check_cancellation(
        &mut self,
        problem: &Problem,
        at: Candidate,
        operator: &OperatorSizes,
        least_constant_fraction: f64,
        verdict: &mut Verdict,
    ) {
        let region = problem.lifted_region();
        let point = KktPoint { z: &self.z, values: &self.values, sizes: &self.sizes };
        if least_constant_fraction * ORDINARY_CANCELLATION < 1.0 && operator.terms.is_empty() {
            check_against_constants(
                problem,
                at,
                operator.probes.radial_derivative(),
                point,
                &self.violations,
                verdict,
            );
            if problem.operator_matrix().is_some() {
                let groups = self.groups.get_or_insert_with(|| CoupledGroups::new(problem));
                let violations = &self.violations[..region.width()];
                let is_on_bound = |i: usize| region.is_on_bound(i, point.z[i]);
                check_weighted_sums(problem, point.z, groups, violations, point.sizes, is_on_bound, verdict);
            }
        }
        if verdict.residual > ROUNDING && region.row_count() > 0 {
            let groups = self.groups.get_or_insert_with(|| CoupledGroups::new(problem));
            check_duality_gap(problem, at, groups, point, &self.violations, verdict);
        }
    }

    pub fn groups(&mut self, problem: &Problem) -> &CoupledGroups {
        self.groups.get_or_insert_with(|| CoupledGroups::new(problem))
    }

    /// Fills z and g, and s without the operator's terms. Auxiliary variables and the multipliers of inequalities are
    /// first clipped to their bounds, so that a multiplier of the wrong sign balances nothing.
    ///
    /// Aggregates and their multipliers are computed and not taken over. So every error lands in a condition as it was
    /// stated, and counts against that condition's own terms.
    fn evaluate(&mut self, problem: &Problem, at: Candidate) {
        let region = problem.lifted_region();
        let n = at.x.len();
        let width = region.width();
        let Self { z, values, sizes, violations, .. } = self;
        z.clear();
        z.extend_from_slice(at.x);
        z.extend_from_slice(at.dual.unwrap_or_default());
        for vector in [&mut *z, &mut *values, &mut *sizes, &mut *violations] {
            vector.resize(width + region.row_count(), 0.0);
        }
        values[..n].copy_from_slice(at.force);
        sizes[..n].fill(0.0);
        for (i, cost) in (n..).zip(problem.auxiliary_cost()) {
            z[i] = clip(z[i], region.lower[i], region.upper[i]);
            values[i] = *cost;
            sizes[i] = cost.abs();
        }
        let (x, multipliers) = z.split_at_mut(width);
        let (forces, slacks) = values.split_at_mut(width);
        for (multiplier, rhs) in multipliers.iter_mut().zip(&region.ineq.rhs) {
            *multiplier = if rhs.is_finite() { larger(0.0, *multiplier) } else { 0.0 };
        }
        let (force_sizes, row_sizes) = sizes.split_at_mut(width);
        let completed = (!region.aggregates.is_empty()).then(|| region.complete_aggregates(x));
        region.aggregate_places().for_each(|(_, row)| multipliers[row] = 0.0);
        let mut first = 0;
        for rows in region.row_blocks().into_iter().filter(|rows| !rows.rhs.is_empty()) {
            let span = first..first + rows.rhs.len();
            rows.matrix.add_transposed(1.0, &multipliers[span.clone()], forces);
            rows.matrix.add_abs_transposed(&multipliers[span.clone()], force_sizes);
            rows.matrix.mul(x, &mut slacks[span.clone()]);
            rows.matrix.abs_mul(completed.as_deref().unwrap_or(x), &mut row_sizes[span.clone()]);
            for (k, rhs) in span.clone().zip(&rows.rhs) {
                slacks[k] = rhs - slacks[k];
                row_sizes[k] += rhs.abs();
            }
            first = span.end;
        }
        for (column, row) in region.aggregate_places().rev() {
            let (multiplier, size) = (-forces[column], force_sizes[column]);
            multipliers[row] = multiplier;
            region.for_row(row, |j, entry| {
                forces[j] += multiplier * entry;
                force_sizes[j] += size * entry.abs();
            });
        }
    }

    /// Fills v. An inequality with a positive multiplier must be active, so its slack counts on either side. A
    /// condition that is met to `atol` has no violation.
    fn find_violations(&mut self, region: &Region, atol: f64) {
        let width = region.width();
        let Self { z, values, violations, .. } = self;
        for i in 0..width {
            violations[i] = stationarity_violation(values[i], z[i], region.lower[i], region.upper[i]);
        }
        for k in width..z.len() {
            let is_inactive = k < width + region.ineq.rhs.len() && z[k] == 0.0 && values[k] > 0.0;
            violations[k] = if is_inactive { 0.0 } else { values[k].abs() };
        }
        if atol > 0.0 {
            for i in 0..z.len() - region.conic.rhs.len() {
                if natural_error(values[i], z[i], region.kkt_bounds(i)) <= atol {
                    violations[i] = 0.0;
                }
            }
        }
    }

    /// maxᵢ rel(|λ Aₖᵢ|, sᵢ) for row k: the most that the error of a force would change if this multiplier were zero.
    fn influence(&self, region: &Region, row: usize, multiplier: f64) -> f64 {
        let mut influence = 0.0;
        region.for_row(row, |i, entry| {
            influence = larger(influence, relative((multiplier * entry).abs(), self.sizes[i]))
        });
        influence
    }

    /// The verdict by the backward error alone.
    fn backward_error(&self, problem: &Problem) -> Verdict {
        let region = problem.lifted_region();
        let width = region.width();
        let mut verdict = Verdict::NO_ERRORS;
        for i in 0..width {
            verdict.record_error(relative(self.violations[i], self.sizes[i]), Place::Force(i));
        }
        for i in problem.f.kernel.multipliers() {
            let error = relative(self.violations[i], self.sizes[i]);
            verdict.record_constraint(self.values[i], region.lower[i], error, i);
        }
        let linear_rows = region.ineq.rhs.len() + region.eq.rhs.len();
        for (row, k) in (width..width + linear_rows).enumerate() {
            let error = relative(self.violations[k], self.sizes[k]);
            if row >= region.ineq.rhs.len() || self.values[k] < 0.0 {
                verdict.record_infeasibility(error, Place::Row(row));
                verdict.record_error(error, Place::Row(row));
            } else if error > larger(verdict.residual, ROUNDING) {
                // Complementarity: of an inequality's slack and its multiplier, one must be negligible.
                let influence = self.influence(region, row, self.z[k]);
                verdict.record_error(smaller(error, influence), Place::Row(row));
            }
        }
        self.record_cone_errors(region, &mut verdict);
        verdict
    }

    /// The same for each cone C, by the natural residual of its complementarity condition. With Π the projection on the
    /// dual cone, g the slack over the size of its terms, and λ the multiplier scaled to its [`Self::influence`]:
    ///
    /// ```text
    /// error = ‖Π(λ − g) − λ‖∞        violation = ‖Π(−g)‖∞, which is zero exactly if g is in C
    /// ```
    #[inline]
    fn record_cone_errors(&self, region: &Region, verdict: &mut Verdict) {
        let width = region.width();
        let linear_rows = region.ineq.rhs.len() + region.eq.rhs.len();
        let mut row = linear_rows;
        for cone in &region.cones {
            let span = width + row..width + row + cone.len();
            // The slack is taken from the violations, so that it lacks what has been forgiven as rounding.
            let mut slack: Vec<f64> =
                span.clone().map(|k| self.violations[k].copysign(self.values[k])).collect();
            let mut multiplier = self.z[span.clone()].to_vec();
            let largest = max_abs(&multiplier);
            let influence =
                (row..row + cone.len()).map(|row| self.influence(region, row, largest)).fold(0.0, larger);

            // The cone is mapped onto itself so that no row's constant is lost beside another row's terms.
            let constants = &region.conic.rhs[row - linear_rows..];
            let size = cone.rescale(&self.sizes[span], constants, &mut slack, &mut multiplier);
            for entry in &mut slack {
                *entry /= size.max(f64::MIN_POSITIVE);
            }
            let largest = max_abs(&multiplier).max(f64::MIN_POSITIVE);
            for entry in &mut multiplier {
                *entry = *entry / largest * influence;
            }

            let mut violation: Vec<f64> = slack.iter().map(|value| -value).collect();
            let mut projected: Vec<f64> =
                multiplier.iter().zip(&slack).map(|(multiplier, slack)| multiplier - slack).collect();
            cone.project_dual(&mut violation, 0.0);
            cone.project_dual(&mut projected, 0.0);
            verdict.excess = larger(verdict.excess, max_abs(&violation) / CONIC_FEASIBILITY_TOL);
            for (projected, multiplier) in projected.iter().zip(&multiplier) {
                verdict.record_error((projected - multiplier).abs(), Place::Row(row));
            }
            row += cone.len();
        }
    }

    /// Whether the point could pass although K is empty, so that a Farkas certificate should be looked for.
    ///
    /// No point has both x₀ − x₁ ≤ −1 and x₁ − x₀ ≤ −1, but (10¹², 10¹²) meets both to 10⁻¹² of their terms. The test is
    ///
    /// ```text
    /// some linear row has  ε sₖ − gₖ > 1e-9 |bₖ|  and  |bₖ| > ROUNDING sₖ
    /// and  ‖x‖∞ > 1000 maxₖ |bₖ| / ‖Aₖ‖∞
    /// ```
    pub fn may_hide_conflict(&self, region: &Region) -> bool {
        /// The fraction of a right side that counts as a conflict: ten times what a row may be violated by.
        const CONFLICT_TOL: f64 = 10.0 * FEASIBILITY_TOL;
        /// A point within this multiple of the rows' distances from zero hides no conflict that a certificate could show.
        const FAR_FACTOR: f64 = 1e3;
        // On a large set the search for a certificate is too expensive to run for the term ε sₖ alone.
        let rounding = if region.is_large() { 0.0 } else { f64::EPSILON };
        let width = region.width();
        let right_sides = region.ineq.rhs.iter().chain(&region.eq.rhs);
        let mut rows = right_sides.clone().zip(&self.values[width..]).zip(&self.sizes[width..]);
        let has_doubtful_row = rows.any(|((rhs, slack), size)| {
            let possible_violation = rounding * size - slack;
            let rhs = rhs.abs();
            (possible_violation > CONFLICT_TOL * rhs) & (rhs > ROUNDING * size)
        });
        if !has_doubtful_row {
            return false;
        }
        // Tiny right sides are common in real data, so the point must also be far beyond the distance of every row.
        let mut farthest = 0.0;
        for (row, rhs) in right_sides.enumerate() {
            let distance = rhs.abs() / max_abs(region.row_values(row));
            if distance.is_finite() {
                farthest = larger(farthest, distance);
            }
        }
        max_abs(&self.z[..width]) > FAR_FACTOR * farthest
    }

    /// ‖z − Π(z − g)‖∞ at the last point, where Π projects on the unknowns' bounds and on the dual cones.
    fn natural_residual(&self, region: &Region) -> f64 {
        let Self { z, values, .. } = self;
        let mut first = z.len() - region.conic.rhs.len();
        let mut largest =
            (0..first).map(|i| natural_error(values[i], z[i], region.kkt_bounds(i))).fold(0.0, larger);
        for cone in &region.cones {
            let span = first..first + cone.len();
            let mut projected: Vec<f64> = span.clone().map(|k| z[k] - values[k]).collect();
            cone.project_dual(&mut projected, 0.0);
            largest = z[span]
                .iter()
                .zip(projected)
                .map(|(z, projected)| (z - projected).abs())
                .fold(largest, larger);
            first += cone.len();
        }
        largest
    }

    /// The errors in the conditions, except in those that hold as strict inequalities.
    pub fn errors(&self, region: &Region) -> impl Iterator<Item = ConditionError> {
        let is_strict =
            |i: usize| region.is_on_bound(i, self.z[i]) && self.violations[i] == 0.0 && self.values[i] != 0.0;
        (0..self.z.len())
            .filter(move |&i| !is_strict(i))
            .map(|i| ConditionError::new(i, self.violations[i], self.sizes[i]))
    }

    /// The gradient of the Lagrangian at the last point, and then the slacks.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The multipliers of the rows of a polyhedron in n variables.
    pub fn row_multipliers(&self, width: usize) -> &[f64] {
        &self.z[width..]
    }

    /// Writes the multipliers of a polyhedron's rows and bounds.
    pub fn write_multipliers(&self, region: &Region, x: &[f64], out: &mut Multipliers) {
        let bound_multiplier = |i: usize| {
            let violation = stationarity_violation(self.values[i], x[i], region.lower[i], region.upper[i]);
            if violation == 0.0 { -self.values[i] } else { 0.0 }
        };
        out.values.clear();
        out.values.reserve_exact(self.z.len());
        out.values.extend_from_slice(&self.z[region.width()..]);
        out.values.extend((0..x.len()).map(bound_multiplier));
        out.ineq_count = region.ineq.rhs.len();
        out.row_count = region.row_count();
    }
}

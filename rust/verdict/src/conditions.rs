//! The componentwise backward error of the KKT conditions: each violation over the size of its own terms.

use equipoise_linalg::vector::{clip, larger, max_abs, smaller};
use equipoise_problem::precision::{ROUNDING, RUNAWAY};
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Multipliers, Problem, Result};

use crate::cancellation::{ORDINARY_CANCELLATION, weigh_against_constants, weigh_gap, weigh_work};
use crate::groups::{Groups, Terms};
use crate::origin::Uncertainty;
use crate::prices::weigh_against_own_terms;
use crate::probes::Probes;
use crate::verdict::{BALANCED, Candidate, FEASIBLE, Place, Verdict, share};

/// The same as [`FEASIBLE`] for cones, whose boundaries Newton's method finds less exactly.
const CONIC_FEASIBLE: f64 = 1e-9;

/// All vectors run over the lifted variables and then the rows.
pub(crate) struct Conditions {
    z: Vec<f64>,
    /// The gradient of the Lagrangian, then the slacks.
    values: Vec<f64>,
    pub sizes: Vec<f64>,
    violations: Vec<f64>,
    groups: Option<Groups>,
}

/// The part of a force that no bound holds. A bound holds only a variable that is on it.
#[inline(always)]
pub(crate) fn unbalanced(force: f64, x: f64, lower: f64, upper: f64) -> f64 {
    larger(if x > lower { force } else { 0.0 }, if x < upper { -force } else { 0.0 })
}

impl Conditions {
    pub fn new(problem: &Problem) -> Self {
        let room = || Vec::with_capacity(problem.dim() + problem.region.row_count());
        Self { z: room(), values: room(), sizes: room(), violations: room(), groups: None }
    }

    pub fn weigh(
        &mut self,
        problem: &Problem,
        probes: &mut Probes,
        at: Candidate,
        tol: Option<f64>,
        cx: Context,
    ) -> Result<Verdict> {
        let region = problem.lifted_region();
        let n = problem.dim();
        self.evaluate(problem, at);
        let mut obstacle = None;
        if let Some(matrix) = problem.operator_matrix() {
            // The violations are set again below, so they serve as room for the operator's terms.
            matrix.abs_mul(at.x, &mut self.violations[..n]);
            (0..n).for_each(|i| self.sizes[i] += self.violations[i] + problem.f.q[i].abs());
            self.find_violations(region);
        } else {
            self.find_violations(region);
            obstacle =
                probes.measure(problem, at, (&mut self.violations[..n], &mut self.sizes[..n]), tol, cx)?;
        }
        let mut verdict = self.errors(problem);
        // The least share that the constants have in a force limits what the two corrections below can change.
        let mut least_share =
            if problem.operator_matrix().is_none() || region.width() > n { 0.0 } else { 1.0 };
        let mut is_lost_in_cancellation = false;
        for (q, size) in problem.f.q.iter().zip(&self.sizes) {
            least_share = smaller(least_share, share(q.abs(), *size));
            is_lost_in_cancellation |= (*q != 0.0) & (q.abs() * RUNAWAY < ROUNDING * size);
        }
        let is_plain = |residual: f64| {
            residual <= ROUNDING || tol.is_some_and(|tol| 2.0 * residual <= tol * least_share)
        };
        if is_lost_in_cancellation || !is_plain(verdict.residual) || verdict.excess > 1.0 {
            if least_share == 0.0 || region.row_count() > 0 {
                let groups = self.groups.get_or_insert_with(|| Groups::new(problem));
                let terms = Terms { z: &self.z, values: &self.values, sizes: &self.sizes };
                groups.forgive_noise(problem, at, terms, &mut self.violations);
                verdict = self.errors(problem);
            }
            if tol.is_none_or(|tol| verdict.residual <= tol) {
                let terms = Terms { z: &self.z, values: &self.values, sizes: &self.sizes };
                if least_share * ORDINARY_CANCELLATION < 1.0 {
                    weigh_against_constants(
                        problem,
                        (at, probes.radial()),
                        terms,
                        &self.violations,
                        &mut verdict,
                    );
                    if problem.operator_matrix().is_some() {
                        let z = &self.z;
                        let groups = self.groups.get_or_insert_with(|| Groups::new(problem));
                        let errors = (&self.violations[..region.width()], &self.sizes[..]);
                        let is_on_bound = |i: usize| region.is_on_bound(i, z[i]);
                        weigh_work(problem, (z, groups), errors, is_on_bound, &mut verdict);
                    }
                }
                if verdict.residual > ROUNDING && region.row_count() > 0 {
                    let groups = self.groups.get_or_insert_with(|| Groups::new(problem));
                    weigh_gap(problem, (at, groups), terms, &self.violations, &mut verdict);
                }
            }
        }
        if problem.operator_matrix().is_none() && verdict.residual <= tol.unwrap_or(RUNAWAY) {
            let terms = Terms { z: &self.z, values: &self.values, sizes: &self.sizes };
            weigh_against_own_terms(problem, (at.force, terms, &self.violations), tol, &mut verdict, cx)?;
        }
        let magnification = problem.imbalance(&self.z) / BALANCED;
        if magnification > 1.0 {
            verdict.residual =
                (verdict.residual.max(f64::EPSILON) * magnification).min(1.0).max(verdict.residual);
            verdict.excess *= magnification;
        }
        verdict.obstacle = obstacle;
        if let Some(i) = probes.underflowed {
            verdict.note(1.0, Place::Force(i));
        }
        Ok(verdict)
    }

    pub fn groups(&mut self, problem: &Problem) -> &Groups {
        self.groups.get_or_insert_with(|| Groups::new(problem))
    }

    /// Fills the values, and the sizes of all terms but the operator's.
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
        let mut first = 0;
        for rows in region.row_blocks().into_iter().filter(|rows| !rows.rhs.is_empty()) {
            let span = first..first + rows.rhs.len();
            rows.matrix.add_transposed(1.0, &multipliers[span.clone()], forces);
            rows.matrix.add_abs_transposed(&multipliers[span.clone()], force_sizes);
            rows.matrix.mul(x, &mut slacks[span.clone()]);
            rows.matrix.abs_mul(x, &mut row_sizes[span.clone()]);
            for (k, rhs) in span.clone().zip(&rows.rhs) {
                slacks[k] = rhs - slacks[k];
                row_sizes[k] += rhs.abs();
            }
            first = span.end;
        }
    }

    /// For a row, the distance from its limit on either side if it carries a price.
    fn find_violations(&mut self, region: &Region) {
        let width = region.width();
        let Self { z, values, violations, .. } = self;
        for i in 0..width {
            violations[i] = unbalanced(values[i], z[i], region.lower[i], region.upper[i]);
        }
        for k in width..z.len() {
            let is_idle = k < width + region.ineq.rhs.len() && z[k] == 0.0 && values[k] > 0.0;
            violations[k] = if is_idle { 0.0 } else { values[k].abs() };
        }
    }

    /// The largest share that a multiplier of this size has in the terms of a force.
    fn influence(&self, region: &Region, row: usize, multiplier: f64) -> f64 {
        let mut influence = 0.0;
        region.for_row(row, |i, entry| {
            influence = larger(influence, share((multiplier * entry).abs(), self.sizes[i]))
        });
        influence
    }

    fn errors(&self, problem: &Problem) -> Verdict {
        let region = problem.lifted_region();
        let width = region.width();
        let mut verdict = Verdict::FLAWLESS;
        for i in 0..width {
            verdict.note(share(self.violations[i], self.sizes[i]), Place::Force(i));
        }
        for i in problem.f.kernel.multipliers() {
            verdict.note_constraint(
                self.values[i],
                region.lower[i],
                share(self.violations[i], self.sizes[i]),
                i,
            );
        }
        let linear_rows = region.ineq.rhs.len() + region.eq.rhs.len();
        for (row, k) in (width..width + linear_rows).enumerate() {
            let error = share(self.violations[k], self.sizes[k]);
            if row >= region.ineq.rhs.len() || self.values[k] < 0.0 {
                verdict.note_violation(error, Place::Row(row));
                verdict.note(error, Place::Row(row));
            } else if error > larger(verdict.residual, ROUNDING) {
                // A row with room to spare must have no price.
                verdict.note(smaller(error, self.influence(region, row, self.z[k])), Place::Row(row));
            }
        }
        let mut row = linear_rows;
        for cone in &region.cones {
            let span = width + row..width + row + cone.len();
            // What was forgiven as noise is left out of the slack.
            let mut slack: Vec<f64> =
                span.clone().map(|k| self.violations[k].copysign(self.values[k])).collect();
            let mut price = self.z[span.clone()].to_vec();
            let largest = max_abs(&price);
            let influence =
                (row..row + cone.len()).map(|row| self.influence(region, row, largest)).fold(0.0, larger);
            let constants = &region.conic.rhs[row - linear_rows..];
            let size = cone.level((&self.sizes[span], constants), &mut slack, &mut price);
            slack.iter_mut().for_each(|slack| *slack /= size.max(f64::MIN_POSITIVE));
            let largest = max_abs(&price).max(f64::MIN_POSITIVE);
            price.iter_mut().for_each(|price| *price = *price / largest * influence);

            let mut outside: Vec<f64> = slack.iter().map(|value| -value).collect();
            let mut image: Vec<f64> = price.iter().zip(&slack).map(|(price, slack)| price - slack).collect();
            cone.project_dual(&mut outside, 0.0);
            cone.project_dual(&mut image, 0.0);
            verdict.excess = larger(verdict.excess, max_abs(&outside) / CONIC_FEASIBLE);
            image
                .iter()
                .zip(&price)
                .for_each(|(image, price)| verdict.note((image - price).abs(), Place::Row(row)));
            row += cone.len();
        }
        verdict
    }

    /// Whether the terms of a tight row so dwarf its limit that they could hide a conflict between the limits.
    pub fn may_hide_conflict(&self, region: &Region) -> bool {
        /// The share of a limit that counts as a conflict, ten times what a row may be violated by.
        const CONFLICT: f64 = 10.0 * FEASIBLE;
        /// Nearer than this multiple of the rows' distances, no conflict that a proof could show is hidden.
        const FAR: f64 = 1e3;
        // On a large set a search for the proof costs too much for rounding alone to call for it.
        let rounding = if region.is_large() { 0.0 } else { f64::EPSILON };
        let first = region.width();
        let limits = region.ineq.rhs.iter().chain(&region.eq.rhs);
        let is_dwarfed = limits.clone().zip(&self.values[first..]).zip(&self.sizes[first..]).any(
            |((limit, slack), size)| {
                let hidden = rounding * size - slack;
                let limit = limit.abs();
                (hidden > CONFLICT * limit) & (limit > ROUNDING * size)
            },
        );
        // Tiny limits are common in real data, so the point must also be far beyond every row's own distance.
        is_dwarfed && {
            let distance = |(row, limit): (usize, &f64)| limit.abs() / max_abs(region.row_values(row));
            let distances = limits.enumerate().map(distance).filter(|distance| distance.is_finite());
            max_abs(&self.z[..first]) > FAR * distances.fold(0.0, larger)
        }
    }

    /// The largest move of an unknown in a projected unit step along its condition, at the last point.
    pub fn natural_error(&self, region: &Region) -> f64 {
        let Self { z, values, .. } = self;
        let mut image: Vec<f64> = z.iter().zip(values).map(|(z, value)| z - value).collect();
        let mut first = z.len() - region.conic.rhs.len();
        (0..first).for_each(|i| image[i] = clip(image[i], region.kkt_bounds(i).0, region.kkt_bounds(i).1));
        for cone in &region.cones {
            cone.project_dual(&mut image[first..first + cone.len()], 0.0);
            first += cone.len();
        }
        z.iter().zip(image).map(|(z, image)| (z - image).abs()).fold(0.0, larger)
    }

    pub fn uncertainties(&self, n: usize) -> impl Iterator<Item = Uncertainty> {
        let is_free = |i: &usize| self.violations[*i] > 0.0 || self.values[*i] == 0.0;
        (0..n).filter(is_free).map(|i| Uncertainty::new(i, self.violations[i], self.sizes[i]))
    }

    /// The gradient of the Lagrangian at the last point, and then the slacks.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The multipliers of the rows of a polyhedron in n variables.
    pub fn prices(&self, n: usize) -> &[f64] {
        &self.z[n..]
    }

    /// The multipliers of a polyhedron's rows and bounds.
    pub fn report(&self, region: &Region, x: &[f64], out: &mut Multipliers) {
        let held = |i: usize| {
            let is_held = unbalanced(self.values[i], x[i], region.lower[i], region.upper[i]) == 0.0;
            if is_held { -self.values[i] } else { 0.0 }
        };
        out.values.clear();
        out.values.reserve_exact(self.z.len());
        out.values.extend(self.z[x.len()..].iter().copied().chain((0..x.len()).map(held)));
        out.ineq_count = region.ineq.rhs.len();
        out.row_count = region.row_count();
    }
}

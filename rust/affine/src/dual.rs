//! A dense QP solver that keeps its active set and factors between solves: Goldfarb and Idnani,
//! *A numerically stable dual method for solving strictly convex quadratic programs*.
//!
//! It minimizes ½ yᵀH y − targetᵀy. With the active normals N, it keeps J with JᵀH J = I and JᵀN = [R; 0].

use equipoise_linalg::panel::combine;
use equipoise_linalg::symmetric::{cholesky, invert_lower};
use equipoise_linalg::vector::{
    add_scaled, axpy, distance, dot, larger, max_abs, norm, scale, simd, smaller,
};
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::set::Region;
use equipoise_problem::{Result, Watch};

/// Violations and negative multipliers below this share of the data's size are rounding.
const NOISE: f64 = 4e-15;
/// An answer must satisfy its KKT conditions to this share.
const CHECK: f64 = 1e-11;
/// A normal depends on the active ones if less than this share of its squared length is left: the square of `CHECK`.
const DEPENDENT: f64 = 1e-22;
/// A multiplier that falls by less than this share of the fastest does so by rounding, and blocks no step.
const LEAST_BLOCKING: f64 = 1e-13;
/// With fewer entries in the rows, their product costs no more than the test that could save it.
const WORTH_SCREENING: usize = 1000;

/// sign · normal · y ≤ sign · limit, for a variable's bound (id below n) or for row id − n.
#[derive(Clone, Copy)]
struct Constraint {
    id: usize,
    sign: f64,
}

/// The least point, in the norm of H, that meets the active constraints as equations. It does not depend on the
/// target, so the steps of a method share it.
struct Base {
    /// The limits that it meets. Emptied when the active set changes.
    limits: Vec<f64>,
    coordinates: Vec<f64>,
    point: Vec<f64>,
}

pub struct ActiveSet {
    n: usize,
    hessian: Dense,
    /// Inequality rows, then equality rows, of unit length, and what they were multiplied by.
    rows: Dense,
    row_scale: Vec<f64>,
    ineq_count: usize,
    /// The columns of J and of R, as rows.
    basis: Dense,
    triangle: Dense,
    active: Vec<Constraint>,
    multipliers: Vec<f64>,
    base: Base,
    /// The active constraints for the data before the last.
    previous: Vec<usize>,
    /// Marks the active constraints, and those found to follow from them.
    is_skipped: Vec<bool>,
    /// Whether the factors have passed the check since they last changed.
    is_checked: bool,
    has_implied: bool,
    coordinates: Vec<f64>,
    direction: Vec<f64>,
    dual_step: Vec<f64>,
    /// The rows' values at the last point at which they were computed, and that point.
    row_values: Vec<f64>,
    measured: Vec<f64>,
    /// For the present solve: the rows' scaled limits, and whether any variable has a bound.
    row_limits: Vec<f64>,
    has_bounds: bool,
}

impl ActiveSet {
    pub fn suits(region: &Region, curvature: Option<&Matrix>) -> bool {
        let n = region.width();
        let rows = region.row_count();
        let stored: usize = [&*region.ineq.matrix, &*region.eq.matrix]
            .into_iter()
            .chain(curvature)
            .map(|m| m.values().len())
            .sum();
        let dense_size = n * (n + rows);
        region.cones.is_empty() && (dense_size <= 40_000 || (n <= 1500 && dense_size <= 12 * stored))
    }

    /// H is I + factor · Q on x, and `auxiliary_weight` on the other variables. `None` if it can't be factored.
    pub fn new(
        region: &Region,
        curvature: Option<(f64, &Matrix)>,
        auxiliary_weight: f64,
    ) -> Result<Option<Self>> {
        let n = region.width();
        let mut hessian = Dense::identity(n)?;
        (region.dim..n).for_each(|i| hessian[(i, i)] = auxiliary_weight);
        let basis = if let Some((factor, curvature)) = curvature {
            (0..region.dim).for_each(|i| curvature.add_row(factor, i, hessian.row_mut(i)));
            let Some(root) = cholesky(hessian.clone()) else { return Ok(None) };
            invert_lower(&root)?
        } else {
            let mut basis = hessian.clone();
            (region.dim..n).for_each(|i| basis[(i, i)] = 1.0 / auxiliary_weight.sqrt());
            basis
        };
        Self::with_basis(region, hessian, basis).map(Some)
    }

    /// For any Hessian. `None` unless it is positive definite.
    pub fn with_hessian(region: &Region, hessian: Dense) -> Result<Option<Self>> {
        let Some(root) = cholesky(hessian.clone()) else { return Ok(None) };
        Self::with_basis(region, hessian, invert_lower(&root)?).map(Some)
    }

    fn with_basis(region: &Region, hessian: Dense, basis: Dense) -> Result<Self> {
        let n = region.width();
        let count = region.row_count();
        let mut rows = Dense::zeros(count, n)?;
        let mut row_scale = Vec::with_capacity(count);
        for block in [&region.ineq.matrix, &region.eq.matrix] {
            for i in 0..block.rows() {
                let factor =
                    Some(1.0 / norm(block.row_values(i))).filter(|factor| factor.is_normal()).unwrap_or(1.0);
                block.add_row(factor, i, rows.row_mut(row_scale.len()));
                row_scale.push(factor);
            }
        }
        Ok(Self {
            n,
            hessian,
            rows,
            row_scale,
            ineq_count: region.ineq.rhs.len(),
            basis,
            triangle: Dense::zeros(n, n)?,
            active: Vec::with_capacity(n),
            multipliers: Vec::with_capacity(n + 1),
            base: Base { limits: Vec::with_capacity(n), coordinates: vec![0.0; n], point: vec![0.0; n] },
            previous: Vec::new(),
            is_skipped: vec![false; n + count],
            is_checked: false,
            has_implied: false,
            coordinates: vec![0.0; n],
            direction: vec![0.0; n],
            dual_step: vec![0.0; n],
            row_values: vec![0.0; count],
            measured: vec![0.0; n],
            row_limits: vec![0.0; count],
            has_bounds: true,
        })
    }

    /// False if the constraints seem inconsistent or the answer fails its check.
    pub fn solve(
        &mut self,
        region: &Region,
        target: &[f64],
        y: &mut [f64],
        row_multipliers: &mut [f64],
        watch: &Watch,
    ) -> Result<bool> {
        let work = self.n * (3 * self.n + self.rows.rows);
        let limits = region.ineq.rhs.iter().chain(&region.eq.rhs).zip(&self.row_scale);
        self.row_limits.iter_mut().zip(limits).for_each(|(out, (rhs, scale))| *out = rhs * scale);
        self.has_bounds = region.has_bounds();
        for _ in 0..20 + 6 * self.is_skipped.len() {
            watch.poll(work)?;
            self.solve_on_active(region, target, y);
            let Some(mut violated) = self.most_violated(region, y) else {
                if !self.is_checked && !self.check(region, target, y) {
                    break;
                }
                self.report(region, y, row_multipliers);
                return Ok(true);
            };
            // Steps keep y and the multipliers current; the solve above only clears their rounding errors.
            for _ in 0..self.is_skipped.len() {
                watch.poll(work)?;
                if !simd(
                    #[inline(always)]
                    || self.enforce(violated, y),
                ) {
                    return Ok(false);
                }
                let Some(next) = self.most_violated(region, y) else { break };
                violated = next;
            }
        }
        Ok(false)
    }

    /// Prepares for new data. If the last active set shared little with the one before, as on a horizon that moves,
    /// starting from none is quicker than releasing its constraints one by one.
    pub fn expect_change(&mut self) {
        let kept = self.previous.iter().filter(|id| self.is_skipped[**id]).count();
        let is_volatile = 2 * kept < self.previous.len();
        self.previous.clear();
        self.previous.extend(self.active.iter().map(|constraint| constraint.id));
        if is_volatile {
            self.active.clear();
            self.multipliers.clear();
            self.is_skipped.fill(false);
        }
    }

    #[inline(always)]
    fn limit(&self, region: &Region, Constraint { id, sign }: Constraint) -> f64 {
        sign * match id.checked_sub(self.n) {
            None if sign > 0.0 => region.upper[id],
            None => region.lower[id],
            Some(row) => self.row_limits[row],
        }
    }

    #[inline(always)]
    fn can_leave(&self, constraint: Constraint) -> bool {
        constraint.id < self.n + self.ineq_count
    }

    /// Solves with the active constraints as equations, dropping those whose multipliers turn negative.
    #[inline(always)]
    fn solve_on_active(&mut self, region: &Region, target: &[f64], y: &mut [f64]) {
        while let Some(at) = self.active.iter().position(|&c| self.limit(region, c).is_infinite()) {
            self.release(at);
        }
        let mut has_moved = false;
        loop {
            let k = self.active.len();
            has_moved |= self.locate_base(region);
            self.basis.mul(target, &mut self.coordinates);
            add_scaled(&self.coordinates, -1.0, &self.base.coordinates, &mut self.multipliers);
            back_substitute(&self.triangle, &mut self.multipliers);
            let mut leaving = None;
            let mut lowest = if k > 0 { -NOISE * max_abs(target) } else { 0.0 };
            for (j, &multiplier) in self.multipliers.iter().enumerate() {
                if multiplier < lowest && self.can_leave(self.active[j]) {
                    leaving = Some(j);
                    lowest = multiplier;
                }
            }
            let Some(leaving) = leaving else { break };
            self.release(leaving);
        }
        let n = self.n;
        let k = self.active.len();
        if k == 0 {
            y.fill(0.0);
        } else {
            if has_moved {
                self.base.point.fill(0.0);
                combine(&self.basis.values, n, 1.0, &self.base.coordinates[..k], &mut self.base.point);
            }
            y.copy_from_slice(&self.base.point);
        }
        combine(&self.basis.values[k * n..], n, 1.0, &self.coordinates[k..], y);
    }

    /// Finds the coordinates of the base. False if it had them already.
    #[inline(always)]
    fn locate_base(&mut self, region: &Region) -> bool {
        if self.active.iter().map(|&c| self.limit(region, c)).eq(self.base.limits.iter().copied()) {
            return false;
        }
        self.base.limits.clear();
        for j in 0..self.active.len() {
            let column = self.triangle.row(j);
            let limit = self.limit(region, self.active[j]);
            self.base.coordinates[j] = (limit - dot(&column[..j], &self.base.coordinates)) / column[j];
            self.base.limits.push(limit);
        }
        true
    }

    #[inline(always)]
    fn most_violated(&mut self, region: &Region, y: &[f64]) -> Option<(Constraint, f64)> {
        let n = self.n;
        let size = max_abs(y);
        let mut found = None;
        let mut largest = NOISE * size;
        let bounded = if self.has_bounds { y } else { &[] };
        for (id, ((y, lower), upper)) in bounded.iter().zip(&region.lower).zip(&region.upper).enumerate() {
            let excess = larger(y - upper, lower - y);
            if excess > largest && !self.is_skipped[id] {
                found = Some(Constraint { id, sign: if y > upper { 1.0 } else { -1.0 } });
                largest = excess;
            }
        }
        if self.rows.values.len() >= WORTH_SCREENING {
            if self.is_clear_of_rows(y, size) {
                return found.map(|constraint| (constraint, largest));
            }
            self.measured.copy_from_slice(y);
        }
        self.rows.mul(y, &mut self.row_values);
        // A large variable elsewhere must not hide that a row misses its own limit.
        let noise = |limit: f64| if limit == 0.0 { NOISE * size } else { smaller(NOISE * size, limit.abs()) };
        largest = if found.is_some() { largest } else { 0.0 };
        for (row, (value, &limit)) in self.row_values.iter().zip(&self.row_limits).enumerate() {
            let excess = if row < self.ineq_count { value - limit } else { (value - limit).abs() };
            if excess > largest && excess > noise(CHECK * limit) && !self.is_skipped[n + row] {
                found = Some(Constraint { id: n + row, sign: (value - limit).signum() });
                largest = excess;
            }
        }
        found.map(|constraint| (constraint, largest))
    }

    /// Whether y is too near the measured point to have reached a row that is not active. The rows have unit length.
    fn is_clear_of_rows(&self, y: &[f64], size: f64) -> bool {
        let reach = (1.0 + CHECK) * distance(y, &self.measured) + CHECK * size;
        let mut rows =
            self.row_values.iter().zip(&self.row_limits).zip(&self.is_skipped[self.n..]).enumerate();
        rows.all(|(row, ((value, limit), is_skipped))| {
            *is_skipped || row < self.ineq_count && value + reach < *limit
        })
    }

    /// Raises a violated constraint's multiplier until it holds, releasing others on the way.
    #[inline(always)]
    fn enforce(&mut self, (constraint, mut excess): (Constraint, f64), y: &mut [f64]) -> bool {
        let n = self.n;
        let mut own_multiplier = 0.0;
        self.is_checked = false;
        loop {
            let k = self.active.len();
            match constraint.id.checked_sub(n) {
                Some(row) => self.basis.mul(self.rows.row(row), &mut self.coordinates),
                None => (0..n).for_each(|j| self.coordinates[j] = self.basis[(j, constraint.id)]),
            }
            scale(constraint.sign, &mut self.coordinates);
            self.direction.fill(0.0);
            combine(&self.basis.values[k * n..], n, 1.0, &self.coordinates[k..], &mut self.direction);
            self.dual_step[..k].copy_from_slice(&self.coordinates[..k]);
            back_substitute(&self.triangle, &mut self.dual_step[..k]);

            let free_part = dot(&self.coordinates[k..], &self.coordinates[k..]);
            let is_independent = free_part > DEPENDENT * dot(&self.coordinates, &self.coordinates);
            if !is_independent && own_multiplier == 0.0 && excess <= 0.1 * CHECK * max_abs(y) {
                self.is_skipped[constraint.id] = true;
                self.has_implied = true;
                return true;
            }
            let mut t = if is_independent { excess / free_part } else { f64::INFINITY };
            let mut blocking = None;
            let least = LEAST_BLOCKING * max_abs(&self.dual_step[..k]);
            for j in (0..k).filter(|&j| self.dual_step[j] > least && self.can_leave(self.active[j])) {
                let reach = self.multipliers[j].max(0.0) / self.dual_step[j];
                if reach < t {
                    t = reach;
                    blocking = Some(j);
                }
            }
            if !t.is_finite() {
                return false;
            }
            axpy(-t, &self.dual_step[..k], &mut self.multipliers);
            own_multiplier += t;
            if is_independent {
                axpy(-t, &self.direction, y);
                excess -= t * free_part;
            }
            match blocking {
                Some(j) => self.release(j),
                None => break self.admit(constraint, own_multiplier, free_part.sqrt()),
            }
        }
        true
    }

    /// Reflects the free columns of J so that the new normal meets only the first of them.
    #[inline(always)]
    fn admit(&mut self, constraint: Constraint, multiplier: f64, free_length: f64) {
        let k = self.active.len();
        let pivot = -free_length.copysign(self.coordinates[k]);
        self.coordinates[k] -= pivot;
        axpy(-pivot, self.basis.row(k), &mut self.direction);
        scale(1.0 / (pivot * self.coordinates[k]), &mut self.direction);
        (k..self.n).for_each(|j| axpy(self.coordinates[j], &self.direction, self.basis.row_mut(j)));
        self.coordinates[k] = pivot;
        self.triangle.row_mut(k)[..=k].copy_from_slice(&self.coordinates[..=k]);
        self.active.push(constraint);
        self.base.limits.clear();
        self.multipliers.push(multiplier);
        self.is_skipped[constraint.id] = true;
    }

    /// Removes an active constraint, and rotates R back to a triangle.
    fn release(&mut self, at: usize) {
        self.active.remove(at);
        self.multipliers.remove(at);
        self.base.limits.clear();
        self.is_checked = false;
        self.is_skipped.fill(false);
        self.active.iter().for_each(|constraint| self.is_skipped[constraint.id] = true);
        let n = self.n;
        let k = self.active.len();
        self.triangle.values.copy_within((at + 1) * n..(k + 1) * n, at * n);
        for j in at..k {
            let a = self.triangle[(j, j)];
            let b = self.triangle[(j, j + 1)];
            let length = (a * a + b * b).sqrt();
            let rotate = |u: f64, v: f64, (cos, sin): (f64, f64)| (cos * u + sin * v, cos * v - sin * u);
            let angle = (a / length, b / length);
            for column in (j..k).map(|i| i * n + j) {
                let pair = &mut self.triangle.values[column..column + 2];
                (pair[0], pair[1]) = rotate(pair[0], pair[1], angle);
            }
            let (first, second) = self.basis.adjacent_rows(j);
            first.iter_mut().zip(second).for_each(|(u, v)| (*u, *v) = rotate(*u, *v, angle));
        }
    }

    /// Checks stationarity and the active constraints on the data. The others were checked by the search.
    fn check(&mut self, region: &Region, target: &[f64], y: &[f64]) -> bool {
        self.hessian.mul(y, &mut self.direction);
        let force = max_abs(target).max(max_abs(&self.direction)).max(max_abs(&self.multipliers));
        let mut is_tight = true;
        for (&constraint, multiplier) in self.active.iter().zip(&self.multipliers) {
            let value = match constraint.id.checked_sub(self.n) {
                None => {
                    self.direction[constraint.id] += constraint.sign * multiplier;
                    y[constraint.id]
                }
                Some(row) => {
                    axpy(constraint.sign * multiplier, self.rows.row(row), &mut self.direction);
                    dot(self.rows.row(row), y)
                }
            };
            is_tight &=
                (constraint.sign * value - self.limit(region, constraint)).abs() <= CHECK * max_abs(y);
        }
        axpy(-1.0, target, &mut self.direction);
        self.is_checked = is_tight && max_abs(&self.direction) <= CHECK * force;
        self.is_checked
    }

    #[inline]
    fn report(&mut self, region: &Region, y: &mut [f64], row_multipliers: &mut [f64]) {
        region.clip(y);
        row_multipliers.iter_mut().for_each(|multiplier| *multiplier = 0.0);
        for (&constraint, &multiplier) in self.active.iter().zip(&self.multipliers) {
            match constraint.id.checked_sub(self.n) {
                None => y[constraint.id] = constraint.sign * self.limit(region, constraint),
                Some(row) if row < row_multipliers.len() => {
                    row_multipliers[row] = constraint.sign * multiplier * self.row_scale[row];
                }
                Some(_) => {}
            }
        }
        // What followed from the active constraints may not do so for the next data.
        if std::mem::take(&mut self.has_implied) {
            self.is_skipped.fill(false);
            self.active.iter().for_each(|constraint| self.is_skipped[constraint.id] = true);
        }
    }
}

/// x = R⁻¹ x
#[inline(always)]
fn back_substitute(triangle: &Dense, x: &mut [f64]) {
    if x.is_empty() {
        return;
    }
    simd(
        #[inline(always)]
        || {
            for j in (0..x.len()).rev() {
                x[j] /= triangle[(j, j)];
                axpy(-x[j], &triangle.row(j)[..j], x);
            }
        },
    );
}

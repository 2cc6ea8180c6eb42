//! The dual active-set method of Goldfarb and Idnani, *A numerically stable dual method for solving strictly convex
//! quadratic programs*. It is dense, and keeps its active set and its factors between solves.
//!
//! It minimizes ½ yᵀH y − targetᵀy on a polyhedron. The iterate y is optimal for the active constraints alone, whose
//! multipliers are u. Each step raises the multiplier of a violated constraint with the normal a by t:
//!
//! ```text
//! (d₁, d₂) = Jᵀa,    y ← y − t J₂ d₂,    u ← u − t R⁻¹ d₁,
//! ```
//!
//! with the J = [J₁ J₂] and R of [`factors`]. The step ends where the constraint holds, and that becomes active. If the
//! multiplier of an active inequality reaches zero first, that inequality is dropped, and another step follows.

mod constraints;
mod factors;

use equipoise_linalg::panel::combine;
use equipoise_linalg::symmetric::{cholesky, invert_lower};
use equipoise_linalg::vector::{add_scaled, axpy, dot, max_abs, scale, simd};
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::set::Region;
use equipoise_problem::{Result, Watch};

use self::constraints::{KKT_TOLERANCE, NOISE, ScaledConstraints, SignedConstraint, ViolatedConstraint};
use self::factors::ActiveSetFactors;

/// A normal depends on the active ones if ‖d₂‖² is below this fraction of ‖d‖². It is the square of [`KKT_TOLERANCE`].
const DEPENDENCE_TOLERANCE: f64 = 1e-22;
/// An entry of R⁻¹ d₁ below this fraction of the largest is a rounding error, and is left out of the ratio test.
const RATIO_TEST_TOLERANCE: f64 = 1e-13;

/// The point of least H-norm that meets the active constraints as equations, J₁ R⁻ᵀ limits. It doesn't depend on the
/// target, so solves that differ only in that share it.
struct ParticularSolution {
    /// The limits that it was computed for. Emptied when the active set changes.
    limits: Vec<f64>,
    /// R⁻ᵀ limits
    coordinates: Vec<f64>,
    point: Vec<f64>,
}

/// A solver for quadratic programs that share their Hessian and their constraints' matrices.
pub struct DualActiveSet {
    n: usize,
    hessian: Dense,
    constraints: ScaledConstraints,
    factors: ActiveSetFactors,
    active: Vec<SignedConstraint>,
    /// One for each active constraint.
    multipliers: Vec<f64>,
    particular: ParticularSolution,
    /// The ids of the constraints that were active when [`Self::expect_change`] was last called.
    previously_active: Vec<usize>,
    /// By id, the constraints that are not tested for violation: the active ones, and those found to be implied by them.
    is_skipped: Vec<bool>,
    /// Whether `is_skipped` may mark an implied constraint.
    has_implied: bool,
    /// Whether a solution has passed [`Self::check_kkt`] since the factors last changed.
    is_checked: bool,
    /// Scratch space for d, for J₂ d₂ and for R⁻¹ d₁.
    coordinates: Vec<f64>,
    primal_step: Vec<f64>,
    dual_step: Vec<f64>,
}

impl DualActiveSet {
    /// Whether the region has no cones, and the program is small enough or dense enough for dense factors.
    pub fn suits(region: &Region, quadratic: Option<&Matrix>) -> bool {
        /// A program whose dense matrices have up to this many entries always suits.
        const SMALL_SIZE: usize = 40_000;
        /// A larger one may have this many variables, and this many dense entries for each that it stores.
        const MAX_VARIABLES: usize = 1500;
        const MAX_FILL: usize = 12;
        let n = region.width();
        let matrices = [&*region.ineq.matrix, &*region.eq.matrix].into_iter().chain(quadratic);
        let stored: usize = matrices.map(|matrix| matrix.values().len()).sum();
        let dense_size = n * (n + region.row_count());
        region.cones.is_empty()
            && (dense_size <= SMALL_SIZE || (n <= MAX_VARIABLES && dense_size <= MAX_FILL * stored))
    }

    /// The solver for a proximal subproblem. With `quadratic` = (factor, Q), H is I + factor · Q on x, and
    /// `auxiliary_weight` · I on the auxiliary variables. `None` unless H is positive definite.
    pub fn new(
        region: &Region,
        quadratic: Option<(f64, &Matrix)>,
        auxiliary_weight: f64,
    ) -> Result<Option<Self>> {
        let n = region.width();
        let mut hessian = Dense::identity(n)?;
        for i in region.dim..n {
            hessian[(i, i)] = auxiliary_weight;
        }
        if let Some((factor, quadratic)) = quadratic {
            for i in 0..region.dim {
                quadratic.add_row(factor, i, hessian.row_mut(i));
            }
            return Self::with_hessian(region, hessian);
        }
        // H is diagonal, and so is its inverse Cholesky factor.
        let mut basis = hessian.clone();
        for i in region.dim..n {
            basis[(i, i)] = 1.0 / auxiliary_weight.sqrt();
        }
        Self::with_basis(region, hessian, basis).map(Some)
    }

    /// The solver for any Hessian. `None` unless that is positive definite.
    pub fn with_hessian(region: &Region, hessian: Dense) -> Result<Option<Self>> {
        let Some(lower_factor) = cholesky(hessian.clone()) else { return Ok(None) };
        Self::with_basis(region, hessian, invert_lower(&lower_factor)?).map(Some)
    }

    /// `basis` is L⁻¹, where H = L Lᵀ.
    fn with_basis(region: &Region, hessian: Dense, basis: Dense) -> Result<Self> {
        let n = region.width();
        Ok(Self {
            n,
            hessian,
            constraints: ScaledConstraints::new(region)?,
            factors: ActiveSetFactors { basis, triangle: Dense::zeros(n, n)? },
            active: Vec::with_capacity(n),
            multipliers: Vec::with_capacity(n + 1),
            particular: ParticularSolution {
                limits: Vec::with_capacity(n),
                coordinates: vec![0.0; n],
                point: vec![0.0; n],
            },
            previously_active: Vec::new(),
            is_skipped: vec![false; n + region.row_count()],
            has_implied: false,
            is_checked: false,
            coordinates: vec![0.0; n],
            primal_step: vec![0.0; n],
            dual_step: vec![0.0; n],
        })
    }

    /// Solves from the last active set. The region's bounds and right sides may differ from those of the last solve.
    /// False if the constraints seem inconsistent, if the answer fails its check, or if the steps run out.
    pub fn solve(
        &mut self,
        region: &Region,
        target: &[f64],
        y: &mut [f64],
        row_multipliers: &mut [f64],
        watch: &Watch,
    ) -> Result<bool> {
        let work = self.n * (3 * self.n + self.constraints.rows.rows);
        let constraint_count = self.is_skipped.len();
        self.constraints.load_limits(region);
        for _ in 0..20 + 6 * constraint_count {
            watch.poll(work)?;
            self.solve_on_active(region, target, y);
            let Some(mut violated) = self.constraints.most_violated(region, y, &self.is_skipped) else {
                if !self.is_checked && !self.check_kkt(region, target, y) {
                    break;
                }
                self.write_solution(region, y, row_multipliers);
                return Ok(true);
            };
            // These steps update y and the multipliers. The next solve above only removes their rounding errors.
            for _ in 0..constraint_count {
                watch.poll(work)?;
                let is_enforced = simd(
                    #[inline(always)]
                    || self.enforce(violated, y),
                );
                if !is_enforced {
                    return Ok(false);
                }
                let Some(next) = self.constraints.most_violated(region, y, &self.is_skipped) else { break };
                violated = next;
            }
        }
        Ok(false)
    }

    /// Prepares for new data. If the last change of data replaced most of the active set, as on a rolling horizon, this
    /// one probably will too. An empty active set is then a quicker start than dropping the constraints one by one.
    pub fn expect_change(&mut self) {
        let still_active = self.previously_active.iter().filter(|id| self.is_skipped[**id]).count();
        let is_volatile = 2 * still_active < self.previously_active.len();
        self.previously_active.clear();
        self.previously_active.extend(self.active.iter().map(|constraint| constraint.id));
        if is_volatile {
            self.active.clear();
            self.multipliers.clear();
            self.is_skipped.fill(false);
        }
    }

    /// Minimizes with the active constraints as equations. Inequalities with negative multipliers are dropped, the most
    /// negative first, so that the result is dual feasible:
    ///
    /// ```text
    /// u = R⁻¹ (J₁ᵀ target − R⁻ᵀ limits),    y = J₁ R⁻ᵀ limits + J₂ J₂ᵀ target.
    /// ```
    #[inline(always)]
    fn solve_on_active(&mut self, region: &Region, target: &[f64], y: &mut [f64]) {
        // New data may have removed the limit of an active constraint.
        while let Some(at) = self.active.iter().position(|&c| self.constraints.limit(region, c).is_infinite())
        {
            self.drop_constraint(at);
        }
        let mut has_particular_changed = false;
        loop {
            has_particular_changed |= self.update_particular_coordinates(region);
            self.factors.basis.mul(target, &mut self.coordinates);
            add_scaled(&self.coordinates, -1.0, &self.particular.coordinates, &mut self.multipliers);
            self.factors.back_substitute(&mut self.multipliers);
            let mut leaving = None;
            let mut lowest = if self.active.is_empty() { 0.0 } else { -NOISE * max_abs(target) };
            for (j, &multiplier) in self.multipliers.iter().enumerate() {
                if multiplier < lowest && self.constraints.is_inequality(self.active[j]) {
                    leaving = Some(j);
                    lowest = multiplier;
                }
            }
            let Some(leaving) = leaving else { break };
            self.drop_constraint(leaving);
        }
        let n = self.n;
        let k = self.active.len();
        let basis = &self.factors.basis.values;
        if k == 0 {
            y.fill(0.0);
        } else {
            if has_particular_changed {
                self.particular.point.fill(0.0);
                combine(basis, n, 1.0, &self.particular.coordinates[..k], &mut self.particular.point);
            }
            y.copy_from_slice(&self.particular.point);
        }
        combine(&basis[k * n..], n, 1.0, &self.coordinates[k..], y);
    }

    /// Computes R⁻ᵀ limits by forward substitution. False if it was up to date.
    #[inline(always)]
    fn update_particular_coordinates(&mut self, region: &Region) -> bool {
        let ParticularSolution { limits, coordinates, .. } = &mut self.particular;
        if self.active.iter().map(|&c| self.constraints.limit(region, c)).eq(limits.iter().copied()) {
            return false;
        }
        limits.clear();
        for (j, &constraint) in self.active.iter().enumerate() {
            let column = self.factors.triangle.row(j);
            let limit = self.constraints.limit(region, constraint);
            coordinates[j] = (limit - dot(&column[..j], coordinates)) / column[j];
            limits.push(limit);
        }
        true
    }

    /// Raises the multiplier of a violated constraint until that holds, and drops the constraints that block the way.
    /// False if the dual step is unbounded, which means that the constraints are inconsistent.
    #[inline(always)]
    fn enforce(&mut self, violated: ViolatedConstraint, y: &mut [f64]) -> bool {
        let ViolatedConstraint { constraint, mut violation } = violated;
        let n = self.n;
        let mut new_multiplier = 0.0;
        self.is_checked = false;
        loop {
            // d = Jᵀa, and from that the primal and the dual step.
            let k = self.active.len();
            let basis = &self.factors.basis;
            match constraint.id.checked_sub(n) {
                Some(row) => basis.mul(self.constraints.rows.row(row), &mut self.coordinates),
                None => {
                    for j in 0..n {
                        self.coordinates[j] = basis[(j, constraint.id)];
                    }
                }
            }
            scale(constraint.sign, &mut self.coordinates);
            self.primal_step.fill(0.0);
            combine(&basis.values[k * n..], n, 1.0, &self.coordinates[k..], &mut self.primal_step);
            self.dual_step[..k].copy_from_slice(&self.coordinates[..k]);
            self.factors.back_substitute(&mut self.dual_step[..k]);

            // ‖d₂‖², the rate at which the violation falls. If it is zero, only the multipliers can move.
            let null_norm_squared = dot(&self.coordinates[k..], &self.coordinates[k..]);
            let is_independent =
                null_norm_squared > DEPENDENCE_TOLERANCE * dot(&self.coordinates, &self.coordinates);
            if !is_independent && new_multiplier == 0.0 && violation <= 0.1 * KKT_TOLERANCE * max_abs(y) {
                // The active constraints imply this one, and its violation is a rounding error.
                self.is_skipped[constraint.id] = true;
                self.has_implied = true;
                return true;
            }

            // The ratio test: the full step, or the partial step at which a multiplier reaches zero.
            let mut t = if is_independent { violation / null_norm_squared } else { f64::INFINITY };
            let mut blocking = None;
            let noise = RATIO_TEST_TOLERANCE * max_abs(&self.dual_step[..k]);
            for j in 0..k {
                if self.dual_step[j] > noise && self.constraints.is_inequality(self.active[j]) {
                    let ratio = self.multipliers[j].max(0.0) / self.dual_step[j];
                    if ratio < t {
                        t = ratio;
                        blocking = Some(j);
                    }
                }
            }
            if !t.is_finite() {
                return false;
            }

            axpy(-t, &self.dual_step[..k], &mut self.multipliers);
            new_multiplier += t;
            if is_independent {
                axpy(-t, &self.primal_step, y);
                violation -= t * null_norm_squared;
            }
            let Some(blocking) = blocking else {
                self.add_constraint(constraint, new_multiplier, null_norm_squared.sqrt());
                return true;
            };
            self.drop_constraint(blocking);
        }
    }

    /// Activates the constraint whose d and J₂ d₂ are in the scratch space. `null_norm` is ‖d₂‖.
    #[inline(always)]
    fn add_constraint(&mut self, constraint: SignedConstraint, multiplier: f64, null_norm: f64) {
        self.factors.append_column(
            self.active.len(),
            &mut self.coordinates,
            &mut self.primal_step,
            null_norm,
        );
        self.active.push(constraint);
        self.particular.limits.clear();
        self.multipliers.push(multiplier);
        self.is_skipped[constraint.id] = true;
    }

    /// Deactivates the constraint at this position of the active set.
    fn drop_constraint(&mut self, at: usize) {
        self.active.remove(at);
        self.multipliers.remove(at);
        self.particular.limits.clear();
        self.is_checked = false;
        self.skip_only_active();
        self.factors.remove_column(at, self.active.len());
    }

    /// Forgets which constraints were implied by the active ones.
    #[inline]
    fn skip_only_active(&mut self) {
        self.is_skipped.fill(false);
        for constraint in &self.active {
            self.is_skipped[constraint.id] = true;
        }
    }

    /// Checks stationarity and the active constraints with the data, not with the factors, which updates may have made
    /// inaccurate. The inactive constraints have been checked in the search for a violated one.
    fn check_kkt(&mut self, region: &Region, target: &[f64], y: &[f64]) -> bool {
        // It becomes the gradient of the Lagrangian, H y + N u − target.
        let gradient = &mut self.primal_step;
        self.hessian.mul(y, gradient);
        let term_size = max_abs(target).max(max_abs(gradient)).max(max_abs(&self.multipliers));
        let mut are_active_tight = true;
        for (&constraint, multiplier) in self.active.iter().zip(&self.multipliers) {
            let value = match constraint.id.checked_sub(self.n) {
                None => {
                    gradient[constraint.id] += constraint.sign * multiplier;
                    y[constraint.id]
                }
                Some(row) => {
                    let normal = self.constraints.rows.row(row);
                    axpy(constraint.sign * multiplier, normal, gradient);
                    dot(normal, y)
                }
            };
            let residual = constraint.sign * value - self.constraints.limit(region, constraint);
            are_active_tight &= residual.abs() <= KKT_TOLERANCE * max_abs(y);
        }
        axpy(-1.0, target, gradient);
        self.is_checked = are_active_tight && max_abs(gradient) <= KKT_TOLERANCE * term_size;
        self.is_checked
    }

    /// Puts y exactly on its active bounds, and writes the multipliers of as many rows as `row_multipliers` has entries.
    #[inline]
    fn write_solution(&mut self, region: &Region, y: &mut [f64], row_multipliers: &mut [f64]) {
        region.clip(y);
        row_multipliers.fill(0.0);
        for (&constraint, &multiplier) in self.active.iter().zip(&self.multipliers) {
            match constraint.id.checked_sub(self.n) {
                None => y[constraint.id] = constraint.sign * self.constraints.limit(region, constraint),
                Some(row) if row < row_multipliers.len() => {
                    row_multipliers[row] = constraint.sign * multiplier * self.constraints.row_scale[row];
                }
                Some(_) => {}
            }
        }
        // A constraint that is implied with these limits need not be with the next ones.
        if std::mem::take(&mut self.has_implied) {
            self.skip_only_active();
        }
    }
}

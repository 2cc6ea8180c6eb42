//! The structured program: minimize ½‖y − target‖² + ρ yᵀQy + ρ Σ φ(y) within the bounds and rows of K.
//!
//! The terms φ enter through their epigraphs, with auxiliary variables. It tries a closed form, then a relaxation of K,
//! then the dense dual active-set solver, then warm-started Newton steps on the KKT conditions, then Clarabel.

use std::sync::Arc;

use equipoise_affine::{
    CLOSE, DualActiveSet, Engine, InfeasibilityMonitor, System, phases, require_feasible,
};
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{add_scaled, all_finite, clip, max_abs, scale};
use equipoise_problem::precision::LARGEST_SQUARABLE;
use equipoise_problem::set::{Expected, Region, RelaxedSet, RelaxedSets};
use equipoise_problem::term::{Term, has_closed_prox};
use equipoise_problem::{Error, Lifted, Result, Status, Subsolver, Watch};

/// Auxiliary variables t have a linear cost, but the active-set solver needs a definite Hessian. So it takes proximal
/// point steps (Rockafellar, 1976): it adds ½ weight ‖t − last t‖², and solves again until t stays put.
const AUXILIARY_WEIGHT: f64 = 1.0 / 64.0;
/// Those steps end at this relative change, which is rounding.
const AUXILIARY_TOLERANCE: f64 = 2e-15;
const MAX_PROXIMAL_STEPS: usize = 60;
/// An inexact answer is accepted up to this error, which is reported with it.
const ACCEPTABLE_ERROR: f64 = 1e-6;
const UNSOLVED: &str = "a subproblem could not be solved; K may be empty or badly scaled";
/// A kept engine is replaced once the relative error of its answer, in the original units, is at least this, and this
/// many times that of its first answer.
const LEAST_RESCALING_ERROR: f64 = 1e-11;
const RESCALING_GROWTH: f64 = 100.0;

/// The engine's own error is relative to all of z, so large multipliers can hide these.
struct PrimalErrors {
    /// The natural residual of x, in the original units. The Hessian is at least I, so that measures x's own error too.
    stationarity: f64,
    /// The violation of the rows and cones, relative to the variables and the target.
    infeasibility: f64,
}

impl PrimalErrors {
    fn at(system: &System, z: &[f64], dim: usize) -> Self {
        let mut slack = vec![0.0; z.len()];
        system.slack(z, &mut slack);
        let error = |i: usize| {
            let room = |bound: f64| (z[i] - bound) * system.scale[i];
            clip(slack[i] / system.weight[i], room(system.upper[i]), room(system.lower[i])).abs()
        };
        let stationarity = (0..dim).map(error).fold(0.0, f64::max);
        scale(-1.0, &mut slack);
        system.project(&mut slack, 0.0);
        let size = system.size(&z[..system.primal]).max(max_abs(&system.linear[..dim]));
        Self { stationarity, infeasibility: max_abs(&slack[system.primal..]) / size }
    }
}

pub(crate) struct StructuredProgram {
    region: Arc<Region>,
    curvature: Option<Arc<Matrix>>,
    diagonal: Option<Vec<f64>>,
    pub terms: Vec<Arc<dyn Term>>,
    pub subsolver: Subsolver,
    has_closed_form: bool,
    has_crossed_bounds: bool,
    relaxations: RelaxedSets,
    /// The same program on the last relaxation.
    relaxed: Option<Box<StructuredProgram>>,
    /// And on an earlier one that has a closed form.
    outgrown: Option<Box<StructuredProgram>>,
    lifted: Option<Lifted>,
    /// Each solver with the ρ in its Hessian.
    active_set: Option<(f64, DualActiveSet)>,
    engine: Option<(f64, Engine)>,
    rescaling_error: f64,
    /// The answer with its auxiliary variables, and scratch space for the linear term.
    point: Vec<f64>,
    linear: Vec<f64>,
    /// Of K's rows, in a projection on a polyhedron.
    pub multipliers: Vec<f64>,
    /// An estimate of the distance from the last answer to the true one.
    pub error: f64,
}

impl StructuredProgram {
    pub fn new(
        region: Arc<Region>,
        curvature: Option<Arc<Matrix>>,
        terms: Vec<Arc<dyn Term>>,
        subsolver: Subsolver,
    ) -> Self {
        let mut program = Self {
            diagonal: curvature.as_ref().filter(|_| region.row_count() == 0).and_then(|q| q.as_diagonal()),
            multipliers: vec![0.0; region.row_count()],
            region,
            curvature,
            terms,
            subsolver,
            has_closed_form: false,
            has_crossed_bounds: false,
            relaxations: RelaxedSets::default(),
            relaxed: None,
            outgrown: None,
            lifted: None,
            active_set: None,
            engine: None,
            rescaling_error: 0.0,
            point: Vec::new(),
            linear: Vec::new(),
            error: 0.0,
        };
        program.classify();
        program
    }

    pub fn region(&self) -> &Arc<Region> {
        &self.region
    }

    /// Whether the answer is always the target.
    pub fn is_trivial(&self) -> bool {
        self.curvature.is_none()
            && self.terms.is_empty()
            && self.region.row_count() == 0
            && !self.region.has_bounds()
    }

    /// Takes new bounds and right-hand sides, and keeps the factors.
    #[inline]
    pub fn set_region(&mut self, region: &Arc<Region>) {
        if !Arc::ptr_eq(&self.region, region) {
            self.region = region.clone();
            self.lifted = None;
            self.classify();
        }
    }

    fn classify(&mut self) {
        let region = &self.region;
        let is_separable = self.curvature.is_none() || self.diagonal.is_some();
        let fits = is_separable && has_closed_prox(&self.terms, region, self.curvature.is_some());
        self.has_closed_form = fits && (self.subsolver == Subsolver::Auto || self.is_trivial());
        self.has_crossed_bounds = region.has_crossed_bounds();
    }

    pub fn solve(&mut self, rho: f64, target: &[f64], out: &mut [f64], watch: &Watch) -> Result<()> {
        if self.has_crossed_bounds {
            return require_feasible(&self.region, watch);
        }
        if !(0.0..LARGEST_SQUARABLE).contains(&max_abs(target)) {
            return Err(Error::halt(Status::Diverged));
        }
        self.error = 0.0;
        if self.has_closed_form {
            watch.poll(8 * out.len())?;
            return self.closed_form(rho, target, out);
        }
        // Newton steps on cones would return such a point with an error, which can fail the verdict.
        let is_curved_projection =
            self.curvature.is_none() && self.terms.is_empty() && !self.region.curved.is_empty();
        if is_curved_projection && self.region.is_known_to_contain(target)? {
            out.copy_from_slice(target);
            return Ok(());
        }
        if self.subsolver == Subsolver::Auto
            && (self.by_outgrown_relaxation(rho, target, out, watch)?
                || self.by_relaxation(rho, target, out, watch)?)
        {
            return Ok(());
        }
        if self.lifted.is_none() {
            let lifted = Lifted::new(&self.region, &self.terms);
            self.point.resize(lifted.region.width(), 0.0);
            self.linear.resize(lifted.region.width(), 0.0);
            self.lifted = Some(lifted);
        }
        if !(self.subsolver == Subsolver::Auto && self.by_active_set(rho, target, watch)?) {
            self.active_set = None;
            self.by_newton(rho, target, watch)?;
        }
        out.copy_from_slice(&self.point[..out.len()]);
        Ok(())
    }

    fn closed_form(&mut self, rho: f64, target: &[f64], out: &mut [f64]) -> Result<()> {
        out.copy_from_slice(target);
        self.terms.iter().try_for_each(|term| term.prox(out, rho))?;
        if let Some(diagonal) = &self.diagonal {
            for (out, curvature) in out.iter_mut().zip(diagonal) {
                *out /= 1.0 + 2.0 * rho * curvature;
            }
        }
        for piece in self.region.pieces.iter().flatten() {
            let multiplier = piece.shape.project(&mut out[piece.span.clone()], &mut self.linear)?;
            if let Some(row) = piece.eq_row {
                self.multipliers[self.region.ineq.rhs.len() + row] = multiplier;
            }
        }
        self.region.clip(out);
        Ok(())
    }

    /// The same program on a relaxation of its set.
    fn on_relaxation(&self, region: &Arc<Region>) -> Box<Self> {
        let mut new = Self::new(region.clone(), self.curvature.clone(), self.terms.clone(), self.subsolver);
        new.relaxations.give_up();
        Box::new(new)
    }

    /// False unless that has a closed form, whose answer lies in K.
    fn by_outgrown_relaxation(
        &mut self,
        rho: f64,
        target: &[f64],
        out: &mut [f64],
        watch: &Watch,
    ) -> Result<bool> {
        let Some(relaxation) = self.relaxations.outgrown(&self.region) else { return Ok(false) };
        let known = self.outgrown.take().filter(|known| Arc::ptr_eq(&known.region, &relaxation.region));
        let program = known.unwrap_or_else(|| self.on_relaxation(&relaxation.region));
        let program = self.outgrown.insert(program);
        if !program.has_closed_form {
            return Ok(false);
        }
        program.solve(rho, target, out, watch)?;
        relaxation.meets_omitted_parts(out)
    }

    /// False unless the answer on a relaxation lies in K. It is then the answer on K too.
    fn by_relaxation(&mut self, rho: f64, target: &[f64], out: &mut [f64], watch: &Watch) -> Result<bool> {
        let mut center = target;
        while let Some(RelaxedSet { region, .. }) =
            self.relaxations.around(&self.region, center, Expected::OfSubproblem)?
        {
            let region = region.clone();
            let known = self.relaxed.take().filter(|relaxed| relaxed.region.has_rows_of(&region));
            let relaxed = known.unwrap_or_else(|| self.on_relaxation(&region));
            let relaxed = self.relaxed.insert(relaxed);
            relaxed.set_region(&region);
            relaxed.solve(rho, target, out, watch)?;
            if let Some(relaxation) = self.relaxations.confirm(out)? {
                self.error = relaxed.error;
                if self.region.is_polyhedral() {
                    self.linear.resize(out.len().max(self.linear.len()), 0.0);
                    add_scaled(out, -1.0, target, &mut self.linear);
                    relaxation.write_multipliers(
                        out,
                        &mut self.linear,
                        &relaxed.multipliers,
                        &mut self.multipliers,
                    );
                }
                return Ok(true);
            }
            center = out;
        }
        self.relaxed = None;
        Ok(false)
    }

    /// I + 2ρQ
    fn hessian(&self, rho: f64) -> Result<Matrix> {
        let identity = Matrix::scalar(self.region.dim, 1.0);
        Ok(match &self.curvature {
            Some(curvature) => identity.plus(2.0 * rho, curvature)?,
            None => identity,
        })
    }

    /// Factors can be reused while this stays the same. Without Q, the Hessian doesn't depend on ρ.
    fn hessian_key(&self, rho: f64) -> f64 {
        if self.curvature.is_some() { rho } else { 0.0 }
    }

    fn by_active_set(&mut self, rho: f64, target: &[f64], watch: &Watch) -> Result<bool> {
        let key = self.hessian_key(rho);
        let dim = target.len();
        let Some(Lifted { region, cost }) = &self.lifted else { return Ok(false) };
        if self.active_set.as_ref().is_none_or(|(built_for, _)| *built_for != key) {
            if !DualActiveSet::suits(region, self.curvature.as_deref()) {
                return Ok(false);
            }
            let curvature = self.curvature.as_deref().map(|curvature| (2.0 * rho, curvature));
            self.active_set =
                DualActiveSet::new(region, curvature, AUXILIARY_WEIGHT)?.map(|solver| (key, solver));
        }
        let Some((_, solver)) = &mut self.active_set else { return Ok(false) };
        if cost.is_empty() {
            return solver.solve(region, target, &mut self.point, &mut self.multipliers, watch);
        }
        self.linear[..dim].copy_from_slice(target);
        let linear_term = |point: f64, cost: f64| AUXILIARY_WEIGHT * point - rho * cost;
        for _ in 0..MAX_PROXIMAL_STEPS {
            for (k, &cost) in cost.iter().enumerate() {
                self.linear[dim + k] = linear_term(self.point[dim + k], cost);
            }
            if !solver.solve(region, &self.linear, &mut self.point, &mut self.multipliers, watch)? {
                break;
            }
            let changes = (0..cost.len())
                .map(|k| (self.linear[dim + k] - linear_term(self.point[dim + k], cost[k])).abs());
            if changes.fold(0.0, f64::max)
                <= AUXILIARY_TOLERANCE * max_abs(&self.linear).max(max_abs(&self.point))
            {
                return Ok(true);
            }
        }
        self.point.fill(0.0);
        Ok(false)
    }

    fn by_newton(&mut self, rho: f64, target: &[f64], mut watch: &Watch) -> Result<()> {
        let key = self.hessian_key(rho);
        let Some(Lifted { region, cost }) = &self.lifted else { return Ok(()) };
        let linear = target.iter().map(|value| -value).chain(cost.iter().map(|cost| rho * cost));
        for (out, value) in self.linear.iter_mut().zip(linear) {
            *out = value;
        }
        let is_reused = self.engine.as_ref().is_some_and(|(built_for, _)| *built_for == key);
        let mut engine = match self.engine.take() {
            Some((built_for, mut engine)) if built_for == key => {
                engine.system.load(&self.linear, region);
                engine
            }
            old => {
                Engine::after(old.map(|old| old.1), System::new(&self.hessian(rho)?, &self.linear, region)?)
            }
        };
        let phases = match self.subsolver {
            Subsolver::Auto => phases::SUBPROBLEM,
            Subsolver::Clarabel => phases::SUBPROBLEM_BY_CLARABEL,
        };
        if !engine.solve(phases, &mut InfeasibilityMonitor::of_set(region, watch))? {
            // Cones can't always be met to the last digit, so a small error there doesn't suggest that K is empty.
            if region.cones.is_empty() || engine.best.error > CLOSE {
                require_feasible(&self.region, watch)?;
            }
            if engine.best.error > CLOSE {
                engine.continue_with(phases::LAST_RESORT, &mut watch)?;
            }
            if !(engine.best.error <= ACCEPTABLE_ERROR && all_finite(&engine.best.z)) {
                return Err(Error::stalled(UNSOLVED));
            }
            engine.seed(&engine.best.z.clone());
        }
        let system = &engine.system;
        let best = &engine.best.z;
        system.unscale(best, &mut self.point);
        let rows = best.iter().zip(&system.scale).skip(system.primal);
        for (out, (value, unit)) in self.multipliers.iter_mut().zip(rows) {
            *out = value * unit;
        }
        let PrimalErrors { stationarity, infeasibility } = PrimalErrors::at(system, best, target.len());
        self.error =
            stationarity.max(engine.best.error * system.size(best) * max_abs(&system.scale[..target.len()]));
        // A scaling that was chosen for another target can hide the error of this one.
        let size = max_abs(target).max(max_abs(&self.point[..target.len()])).max(f64::MIN_POSITIVE);
        let relative_error = (stationarity / size).max(infeasibility).max(engine.best.error);
        if !is_reused {
            self.rescaling_error = LEAST_RESCALING_ERROR.max(RESCALING_GROWTH * relative_error);
        } else if relative_error > self.rescaling_error || infeasibility > ACCEPTABLE_ERROR {
            return self.by_newton(rho, target, watch);
        }
        if infeasibility > ACCEPTABLE_ERROR {
            return Err(Error::stalled(UNSOLVED));
        }
        self.engine = Some((key, engine));
        Ok(())
    }
}

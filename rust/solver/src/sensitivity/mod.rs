//! Derivatives of a solution in the data, by implicit differentiation of the KKT conditions on the active set.
//!
//! With T the KKT matrix of the unknowns z that are not on a bound, a perturbation p of their conditions gives
//! T dz = −p. [`Solver::derivative`] is the Jacobian-vector product (JVP) of the solution map, and [`Solver::adjoint`] is
//! the vector-Jacobian product (VJP). Models and differentiable layers build on these too.

mod projection;
mod regularity;

use equipoise_affine::{BoundStatus, Engine, System};
use equipoise_methods::{Run, Start, dual_at};
use equipoise_problem::error::require;
use equipoise_problem::jacobian::careful_jacobian;
use equipoise_problem::linear::Jacobian;
use equipoise_problem::term::Access;
use equipoise_problem::{Change, Error, Result, Watch, check};

use crate::Solver;
use crate::caveat::Caveat;
use crate::multipliers::verdict_with_best_multipliers;
use crate::solver::Linearization;

/// A distance to a bound or a multiplier counts as zero below this fraction of the point's size.
const ACTIVE_TOLERANCE: f64 = 1e-8;

pub struct Sensitivity {
    pub values: Vec<f64>,
    pub caveat: Option<Caveat>,
}

impl Solver {
    /// The change of x per unit change of the data.
    pub fn derivative(&mut self, change: Change, watch: &Watch) -> Result<Sensitivity> {
        let mut perturbations = vec![0.0; self.engine(watch)?.system.len()];
        let given = [("q", change.q), ("b", change.b), ("b_eq", change.b_eq)];
        for ((name, given), span) in given.into_iter().zip(self.data_spans()) {
            let Some(given) = given else { continue };
            check::vector(name, given, span.len())?;
            perturbations[span].copy_from_slice(given);
        }
        let mut values = self.engine(watch)?.jvp(perturbations, &[], watch)?;
        values.truncate(self.problem.dim());
        Ok(Sensitivity { values, caveat: self.caveat(watch)? })
    }

    /// The gradients of weightsᵀx with respect to q, b and b_eq, one after the other.
    pub fn adjoint(&mut self, weights: &[f64], watch: &Watch) -> Result<Sensitivity> {
        check::vector("dx", weights, self.problem.dim())?;
        let engine = self.engine(watch)?;
        let mut weights = weights.to_vec();
        weights.resize(engine.system.len(), 0.0);
        let [gradient, _] = engine.vjp(weights, watch)?;
        let values = self.data_spans().map(|span| &gradient[span]).concat();
        Ok(Sensitivity { values, caveat: self.caveat(watch)? })
    }

    /// The index ranges in the KKT system that q, b and b_eq enter: those of x, of K's inequalities and of its equations.
    pub fn data_spans(&self) -> [std::ops::Range<usize>; 3] {
        let region = &self.problem.region;
        let lifted = self.problem.lifted_region();
        let first_row = lifted.width();
        let first_equation = first_row + lifted.ineq.rhs.len();
        [(0, region.dim), (first_row, region.ineq.rhs.len()), (first_equation, region.eq.rhs.len())]
            .map(|(first, len)| first..first + len)
    }

    /// The affine engine at the solution. That of the last solve is reused if it is still there, with its factors.
    pub fn engine(&mut self, watch: &Watch) -> Result<&mut Engine> {
        let has_hidden_kinks = self.problem.f.terms.iter().any(|term| term.access() == Access::Prox);
        require!(
            !(has_hidden_kinks || self.work.has_met_kinks()),
            "sensitivities can't see the kinks inside a function; state them as terms such as L1Norm, or in a Model"
        );
        require!(self.is_solved, "sensitivities need a solution of the present data; call solve() first");
        if self.memory.engine_at_solution().is_none() && self.linearization.is_none() {
            self.linearize(None, watch)?;
        }
        let kept = self.memory.engine_at_solution();
        let engine = self.linearization.as_mut().map(|linearization| &mut linearization.engine).or(kept);
        engine.ok_or_else(|| Error::stalled("no factors are kept"))
    }

    /// For each unknown, which of its bounds is active at the solution, if any.
    pub fn bound_statuses(&mut self, watch: &Watch) -> Result<Vec<BoundStatus>> {
        Ok(self.engine(watch)?.bound_statuses(ACTIVE_TOLERANCE))
    }

    /// Whether a linear function of the KKT system's unknowns is the same at all solutions nearby, to first order.
    pub fn determines(&mut self, weights: &[f64], watch: &Watch) -> Result<bool> {
        self.engine(watch)?.determines(weights, ACTIVE_TOLERANCE, watch)
    }

    /// `None` means that the solution and its multipliers are locally unique and differentiable.
    pub fn caveat(&mut self, watch: &Watch) -> Result<Option<Caveat>> {
        if let Some(Linearization { caveat: Some(known), .. }) =
            self.linearization.as_deref().filter(|_| self.is_solved)
        {
            return Ok(*known);
        }
        let engine = self.engine(watch)?;
        let mut caveat = match engine.is_singular(watch)? {
            true => Some(Caveat::NotUnique),
            false => engine.is_degenerate(ACTIVE_TOLERANCE).then_some(Caveat::Degenerate),
        };
        let x = self.start().0.unwrap_or_default().to_vec();
        let Self { linearization: Some(own), problem, options, work, .. } = self else { return Ok(caveat) };
        if !own.is_reliable {
            caveat = Some(Caveat::UnreliableJacobian);
        } else if caveat.is_none() && !problem.is_affine() && problem.has_jacobian() && problem.is_explicit()
        {
            let mut run = Run::new(problem, options, work, Start::Warm(&x), watch);
            run.find_force()?;
            caveat = regularity::is_multiple_root(&mut run, &own.jacobian, &mut own.engine)?
                .then_some(Caveat::MultipleRoot);
        }
        own.caveat = Some(caveat);
        Ok(caveat)
    }

    /// The rows' multipliers at the solution, or none if they can't be found.
    pub fn row_multipliers(&mut self, watch: &Watch) -> Result<Vec<f64>> {
        match self.engine(watch) {
            Err(Error::Input(_) | Error::Halt(..)) => Ok(Vec::new()),
            found => Ok(found?.multipliers()),
        }
    }

    /// Builds an engine for the linearization at the solution, whose multipliers may be known.
    pub fn linearize(&mut self, dual: Option<Vec<f64>>, watch: &Watch) -> Result<()> {
        let problem = &self.problem;
        let region = problem.lifted_region();
        let x = self.start().0.unwrap_or_default().to_vec();
        let mut run = Run::new(problem, &self.options, &mut self.work, Start::Warm(&x), watch);
        let cx = run.cx;
        run.find_force()?;
        if dual.is_some() {
            run.set_dual(dual);
        } else if region.row_count() > 0 && problem.is_explicit() {
            verdict_with_best_multipliers(&mut run)?;
            if run.dual().is_none() {
                let dual = dual_at(&mut run)?;
                run.set_dual(dual);
            }
        }
        let mut force = run.force().to_vec();
        let mut is_reliable = run.dual().is_some() || region.row_count() == 0 || !problem.is_explicit();
        // A set that is known only by its projection adds to the Jacobian below, which needs an explicit matrix.
        let known = if problem.is_explicit() {
            run.known_jacobian()?
        } else {
            problem.known_jacobian(&x, cx)?.map(Jacobian::from)
        };
        let mut jacobian = match known {
            Some(known) => known,
            None => {
                let (matrix, differences_agree) = careful_jacobian(problem, &x, &force, cx)?;
                is_reliable &= differences_agree;
                matrix.into()
            }
        };
        is_reliable &= projection::add_curvature(region, &x, &mut force, &mut jacobian.matrix)?;
        let linear = [&jacobian.intercept(&x, &force), problem.auxiliary_cost()].concat();
        let mut engine = Engine::new(System::of(&jacobian.matrix, &jacobian.form, &linear, region)?);
        regularity::drop_bounds_at_poles(&run, &mut engine)?;
        let mut solution = x;
        solution.extend(run.dual().unwrap_or_default());
        solution.resize(engine.system.len(), 0.0);
        engine.seed(&engine.system.scaled(&solution));
        self.linearization = Some(Box::new(Linearization { engine, is_reliable, jacobian, caveat: None }));
        Ok(())
    }
}

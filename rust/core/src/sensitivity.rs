//! Derivatives of the solution with respect to q, b and b_eq, from the KKT system on its active set.

use equipoise_affine::{Engine, System};
use equipoise_methods::{Run, Start, dual_at};
use equipoise_problem::error::require;
use equipoise_problem::jacobian::{careful_jacobian, tangent_constants};
use equipoise_problem::{Change, Error, Result, Watch, check};

use crate::Solver;
use crate::multipliers::weigh_with_best_multipliers;
use crate::solver::Linearized;

const DEGENERATE: &str = "the solution is degenerate: a constraint is active with a zero multiplier, so only one-sided \
     derivatives exist, and this is the derivative for one choice of the active set";
const NOT_UNIQUE: &str = "the solution or its multipliers are not unique, so a derivative may not exist, and this one \
     may be meaningless; remove redundant constraints, or add a small multiple of x to the operator";

const UNSURE: &str = "finite differences of several lengths disagree on the Jacobian at the solution, so this \
     derivative may be wrong; give the Jacobian";
/// A gap and a force below this share of the point's size are zero to the default tolerance.
const VANISHING: f64 = 1e-8;

pub struct Sensitivity {
    pub values: Vec<f64>,
    /// Why the values may not be a true derivative.
    pub caveat: Option<&'static str>,
}

impl Solver {
    /// The change of x per unit change of the data.
    pub fn derivative(&mut self, change: Change, watch: &Watch) -> Result<Sensitivity> {
        self.require_polyhedral()?;
        let region = &self.problem.region;
        let mut rhs = Vec::new();
        let sizes = [region.dim, region.ineq.rhs.len(), region.eq.rhs.len()];
        for ((name, given), size) in
            [("q", change.q), ("b", change.b), ("b_eq", change.b_eq)].into_iter().zip(sizes)
        {
            given.iter().try_for_each(|given| check::vector(name, given, size))?;
            rhs.extend(given.map_or_else(|| vec![0.0; size], <[f64]>::to_vec));
        }
        let mut found = self.respond(rhs, false, watch)?;
        found.values.truncate(sizes[0]);
        Ok(found)
    }

    /// The gradients of weightsᵀx with respect to q, b and b_eq, one after the other.
    pub fn adjoint(&mut self, weights: &[f64], watch: &Watch) -> Result<Sensitivity> {
        self.require_polyhedral()?;
        check::vector("dx", weights, self.problem.dim())?;
        self.respond([weights, &vec![0.0; self.problem.region.row_count()]].concat(), true, watch)
    }

    fn require_polyhedral(&self) -> Result<()> {
        require!(
            self.problem.has_multipliers(),
            "sensitivities need a smooth f without terms, and a polyhedral K; state the problem as a Model"
        );
        Ok(())
    }

    /// The engine at the solution, and whether its Jacobian can be trusted.
    fn engine(&mut self, watch: &Watch) -> Result<(&mut Engine, bool)> {
        let is_smooth = self.problem.is_explicit() && !self.work.has_met_kinks();
        require!(
            is_smooth,
            "sensitivities need a smooth f, and a K that is not known by its projection alone; use finite differences"
        );
        require!(self.is_solved, "sensitivities need a solution of the present data; call solve() first");
        let is_sure = self.linearize(watch)?;
        let kept = self.memory.engine_at_solution();
        let engine = self.linearized.as_mut().map(|linearized| &mut linearized.engine).or(kept);
        Ok((engine.ok_or_else(|| Error::stalled("no factors are kept"))?, is_sure))
    }

    /// The rows' multipliers at the solution, and whether a bound holds each variable.
    pub(crate) fn active_set(&mut self, watch: &Watch) -> Result<(Vec<f64>, Vec<bool>)> {
        Ok(self.engine(watch)?.0.active_set_in_original_units())
    }

    /// The rows' multipliers at the solution, or none if they can't be found.
    pub(crate) fn row_multipliers(&mut self, watch: &Watch) -> Result<Vec<f64>> {
        match self.active_set(watch) {
            Err(Error::Input(_) | Error::Halt(..)) => Ok(Vec::new()),
            found => Ok(found?.0),
        }
    }

    /// How the unknowns of the KKT conditions move when `values` are added to those conditions, or the transpose of that.
    pub(crate) fn respond(
        &mut self,
        mut values: Vec<f64>,
        transposed: bool,
        watch: &Watch,
    ) -> Result<Sensitivity> {
        let (engine, is_sure) = self.engine(watch)?;
        let System { weight, scale, .. } = &engine.system;
        let (before, after) =
            if transposed { (scale.clone(), weight.clone()) } else { (weight.clone(), scale.clone()) };
        values.iter_mut().zip(before).for_each(|(value, factor)| *value *= -factor);
        engine.respond(&mut values, transposed, watch)?;
        values.iter_mut().zip(after).for_each(|(value, factor)| *value *= factor);
        let caveat = match engine.is_singular(watch)? {
            _ if !is_sure => Some(UNSURE),
            true => Some(NOT_UNIQUE),
            false => engine.is_degenerate(VANISHING).then_some(DEGENERATE),
        };
        Ok(Sensitivity { values, caveat })
    }

    /// Builds an engine for the linearization at the solution, unless the one that found it still rests there.
    /// Returns whether the Jacobian can be trusted.
    fn linearize(&mut self, watch: &Watch) -> Result<bool> {
        if self.memory.engine_at_solution().is_some() || self.linearized.is_some() {
            return Ok(self.linearized.as_ref().is_none_or(|linearized| linearized.is_sure));
        }
        let problem = &self.problem;
        let x = self.start().0.unwrap_or_default().to_vec();
        let mut run = Run::new(problem, &self.options, &mut self.work, Start::Warm(&x), watch);
        let cx = run.cx;
        weigh_with_best_multipliers(&mut run)?;
        if run.dual().is_none() && problem.region.row_count() > 0 {
            let dual = dual_at(&mut run)?;
            run.set_dual(dual);
        }
        let force = run.force();
        let (jacobian, is_sure) = match problem.known_jacobian(&x, cx)? {
            Some(matrix) => (matrix, true),
            None => careful_jacobian(problem, (&x, force), cx)?,
        };
        let linear = tangent_constants(&jacobian, &x, force);
        let mut engine = Engine::new(System::new(&jacobian, &linear, &problem.region)?);
        let mut solution = [&x[..], run.dual().unwrap_or_default()].concat();
        solution.resize(engine.system.len(), 0.0);
        engine.seed(&engine.system.scaled(&solution));
        self.linearized = Some(Box::new(Linearized { engine, is_sure }));
        Ok(is_sure)
    }
}

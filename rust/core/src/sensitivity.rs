//! Derivatives of the solution with respect to q, b and b_eq, from the KKT system on its active set.

use crate::complementarity::{Engine, System};
use crate::error::require;
use crate::method::{Kept, Run, jacobian_at};
use crate::problem::Change;
use crate::{Error, Result, Solver, Watch, check};

const DEGENERATE: &str = "the solution is degenerate: a constraint is active with a zero multiplier, so only one-sided \
     derivatives exist, and this is the derivative for one choice of the active set";
const NOT_UNIQUE: &str = "the solution or its multipliers are not unique, so a derivative may not exist, and this one \
     may be meaningless; remove redundant constraints, or add a small multiple of x to the operator";

pub struct Sensitivity {
    pub values: Vec<f64>,
    /// Why the values may not be a true derivative.
    pub caveat: Option<&'static str>,
}

impl Solver {
    /// The change of x per unit change of the data.
    pub fn derivative(&mut self, change: Change, watch: &Watch) -> Result<Sensitivity> {
        let (region, mut rhs) = (&self.problem.region, Vec::new());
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
        check::vector("dx", weights, self.problem.dim())?;
        self.respond([weights, &vec![0.0; self.problem.region.row_count()]].concat(), true, watch)
    }

    fn respond(&mut self, mut values: Vec<f64>, transposed: bool, watch: &Watch) -> Result<Sensitivity> {
        let is_smooth = self.problem.has_multipliers() && !self.work.subproblems.is_nonsmooth;
        require!(
            is_smooth,
            "sensitivities need a smooth f without terms, and a polyhedral K; use finite differences"
        );
        require!(self.is_solved, "sensitivities need a solution of the present data; call solve() first");
        let engine = self.engine_at_solution(watch)?;
        values.iter_mut().zip(&engine.system.scale).for_each(|(value, scale)| *value *= -scale);
        engine.respond(&mut values, transposed)?;
        values.iter_mut().zip(&engine.system.scale).for_each(|(value, scale)| *value *= scale);
        let caveat = if engine.is_singular()? {
            Some(NOT_UNIQUE)
        } else {
            engine.is_degenerate(1e-8).then_some(DEGENERATE)
        };
        Ok(Sensitivity { values, caveat })
    }

    /// The engine that found the solution, with its factors, or else one for the linearization there.
    fn engine_at_solution(&mut self, mut watch: &Watch) -> Result<&mut Engine> {
        let mut is_kept = false;
        if self.linearized.is_none() && self.work.affine.is_some() {
            let mut kept = Kept::load(self.work.affine.take(), &self.problem)?;
            is_kept = kept.engine.resume(&mut watch)?;
            self.work.affine = Some(kept);
        }
        if !is_kept && self.linearized.is_none() {
            self.linearized = Some(Box::new(self.linearize(watch)?));
        }
        let kept = self.work.affine.as_mut().map(|kept| &mut kept.engine);
        self.linearized.as_deref_mut().or(kept).ok_or_else(|| Error::stalled("no factors are kept"))
    }

    fn linearize(&mut self, mut watch: &Watch) -> Result<Engine> {
        let (problem, x) = (&self.problem, self.start().0.unwrap_or_default().to_vec());
        self.work.here.point.copy_from_slice(&x);
        self.work.judge.units.read(problem);
        let cx = problem.context(watch, self.work.judge.units.length);
        let mut run = Run::new(problem, &self.options, &mut self.work, cx);
        run.judge()?;
        let (force, multipliers) = (&run.work.force, run.multipliers.unwrap_or_default());
        let jacobian = match problem.f.matrix() {
            Some(matrix) => matrix.clone(),
            None => jacobian_at(problem, (&x, force), true, cx)?,
        };
        let linear: Vec<f64> =
            force.iter().enumerate().map(|(i, force)| force - jacobian.row_dot(i, &x)).collect();
        let mut engine = Engine::new(System::new(&jacobian, &linear, &problem.region)?);
        let solution = engine.system.scaled(&[&x, &multipliers.values[..multipliers.row_count]].concat());
        engine.seed(&solution);
        if !engine.resume(&mut watch)? {
            engine.seed(&solution);
        }
        Ok(engine)
    }
}

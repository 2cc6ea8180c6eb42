//! JVPs and VJPs of a model's outputs in its parameters. With a leader, they are taken on the branch of the MPEC that
//! the solution lies on.

use equipoise_expression::{Id, Leaf, Program};
use equipoise_problem::error::require;
use equipoise_problem::{Result, Watch, check};
use equipoise_solver::Sensitivity;

use crate::description::Description;
use crate::instance::sensitivity::Outputs;
use crate::solver::ModelSolver;

impl ModelSolver {
    /// Compiles the expressions to differentiate. The constraints' multipliers follow them as further outputs.
    pub fn outputs(&self, ids: &[Id], watch: &Watch) -> Result<Outputs> {
        let tape = &self.instance.compiled.model.tape;
        require!(
            ids.iter().all(|&id| (id as usize) < tape.parts().0.len()),
            "an output is not of this model"
        );
        let model = &self.instance.compiled.model;
        if model.definitions.is_empty()
            && model.leader.is_none()
            && self.instance.compiled.conditions.prices.is_empty()
        {
            return Ok(Outputs(Program::new(tape, ids)?));
        }
        let mut tape = tape.try_clone()?;
        let mut ids = Description::resolved(&mut tape, &model.definitions, ids)?;
        let Some(leading) = &self.leading else {
            return Outputs::new(&mut tape, &ids, &self.instance.compiled.multiplier_positions());
        };
        for k in 0..model.constraints.len() {
            ids.push(tape.leaf(Leaf::Price, k)?);
        }
        Outputs::new(&mut tape, &ids, &leading.mpec(&self.instance, watch)?.multiplier_unknowns)
    }

    pub(crate) fn output_count(&self, outputs: &Outputs) -> usize {
        outputs.0.output_count()
            + if self.instance.compiled.model.leader.is_some() { 0 } else { self.multiplier_places().len() }
    }

    /// The change of the outputs per unit change of the parameters.
    pub fn derivative(&mut self, change: &[f64], outputs: &Outputs, watch: &Watch) -> Result<Sensitivity> {
        check::vector("the change of the parameters", change, self.parameters().len())?;
        let Some(leading) = &mut self.leading else {
            return self.instance.derivative(change, outputs, watch);
        };
        let (branch, biactive_caveat) = leading.on_branch(&mut self.instance, watch)?;
        let mut change = change.to_vec();
        change.resize(branch.parameters.len(), 0.0);
        let Sensitivity { mut values, caveat } = branch.derivative(&change, outputs, watch)?;
        values.truncate(outputs.0.output_count());
        Ok(Sensitivity { values, caveat: caveat.or(biactive_caveat) })
    }

    /// The gradient of the outputs' weighted sum in all parameters. Its caveat is for those that are `wanted`.
    pub fn adjoint(
        &mut self,
        weights: &[f64],
        outputs: &Outputs,
        wanted: &dyn Fn(usize) -> bool,
        watch: &Watch,
    ) -> Result<Sensitivity> {
        check::vector("dx", weights, self.output_count(outputs))?;
        let Some(leading) = &mut self.leading else {
            return self.instance.adjoint(weights, outputs, wanted, watch);
        };
        let count = self.instance.parameters.len();
        let (branch, biactive_caveat) = leading.on_branch(&mut self.instance, watch)?;
        let mut weights = weights.to_vec();
        weights.resize(outputs.0.output_count() + branch.multiplier_places().len(), 0.0);
        let Sensitivity { mut values, caveat } =
            branch.adjoint(&weights, outputs, &|i| i < count && wanted(i), watch)?;
        values.truncate(count);
        Ok(Sensitivity { values, caveat: caveat.or(biactive_caveat) })
    }
}

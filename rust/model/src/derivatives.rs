//! JVPs and VJPs of a model's outputs in its parameters.

use std::sync::OnceLock;

use equipoise_expression::{Id, SharedTape};
use equipoise_problem::error::require;
use equipoise_problem::{Result, Watch, check};
use equipoise_solver::Sensitivity;

use crate::instance::sensitivity::OutputProgram;
use crate::leader::{LeaderOutputs, Product};
use crate::once::once;
use crate::presolve::RelaxedOutputs;
use crate::solver::ModelSolver;

/// The expressions to differentiate. The constraints' multipliers follow them as further outputs.
pub struct Outputs {
    /// With a leader they are compiled in other ways.
    program: OnceLock<OutputProgram>,
    led: LeaderOutputs,
    relaxed: RelaxedOutputs,
}

impl ModelSolver {
    /// `tape` is the one that the model was stated on, which may have grown since.
    pub fn outputs(&self, tape: SharedTape, ids: &[Id]) -> Result<Outputs> {
        let nodes = tape.node_count();
        require!(ids.iter().all(|&id| (id as usize) < nodes), "an output is not of this model");
        Ok(Outputs {
            program: OnceLock::new(),
            led: LeaderOutputs::new(tape, ids),
            relaxed: RelaxedOutputs::default(),
        })
    }

    pub(crate) fn output_count(&self, outputs: &Outputs) -> usize {
        outputs.led.ids.len() + self.multiplier_places().len()
    }

    fn multiply(&mut self, product: Product, outputs: &Outputs, watch: &Watch) -> Result<Sensitivity> {
        if let Some(leading) = &mut self.leading {
            let both = (&outputs.led, &outputs.relaxed);
            return match self.presolve.differentiate(&self.instance, leading, product, both, watch)? {
                Some(found) => Ok(found),
                None => leading.differentiate(&mut self.instance, product, &outputs.led, watch),
            };
        }
        let compiled = &self.instance.compiled;
        let model = &compiled.model;
        let compile = || {
            OutputProgram::new(
                &outputs.led.tape,
                &model.definitions,
                &outputs.led.ids,
                &compiled.multiplier_positions(),
            )
        };
        let program = once(&outputs.program, compile)?;
        match product {
            Product::Forward(change) => self.instance.derivative(change, program, watch),
            Product::Reverse(weights, wanted) => self.instance.adjoint(weights, program, wanted, watch),
        }
    }

    /// The change of the outputs per unit change of the parameters.
    pub fn derivative(&mut self, change: &[f64], outputs: &Outputs, watch: &Watch) -> Result<Sensitivity> {
        check::vector("the change of the parameters", change, self.parameters().len())?;
        self.multiply(Product::Forward(change), outputs, watch)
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
        self.multiply(Product::Reverse(weights, wanted), outputs, watch)
    }
}

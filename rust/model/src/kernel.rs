//! A model's conditions as a bifunction: with a matrix if they are affine, and else with the tape as the operator.

use std::sync::{Arc, OnceLock};

use equipoise_linalg::vector::clip;
use equipoise_linalg::{Matrix, TermSizes};
use equipoise_problem::bifunction::{
    Bifunction, Kernel, Linear, Objection, Section, StationaryPoint, Structure,
};
use equipoise_problem::linear::{Jacobian, JacobianChoice, JacobianProducts};
use equipoise_problem::program::{Losses, NonlinearProgram, ProgramBounds, ProgramGoal};
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Result, Watch};

use crate::compile::conditions::LiftedKink;
use crate::evaluate::forces::Forces;
use crate::once::once;
use crate::players;

impl Forces {
    pub fn bifunction(self: &Arc<Self>, region: &Region) -> Result<Bifunction> {
        let (linear, q) = match self.compiled.forces.is_nonlinear {
            true => (None, Vec::new()),
            false => (Some(Linear::of(self.matrix()?)), self.constant(region)?),
        };
        linear.iter().try_for_each(|linear| {
            equipoise_problem::check::finite("the model's coefficients", linear.operator.values())
        })?;
        Ok(Bifunction::new(
            ModelKernel { forces: self.clone(), linear, is_convex: OnceLock::new() },
            Some(self.compiled.dim()),
            q,
        ))
    }
}

struct ModelKernel {
    forces: Arc<Forces>,
    linear: Option<Linear>,
    /// For affine forces, once it has been asked: whether each player's problem is convex.
    is_convex: OnceLock<Vec<bool>>,
}

impl ModelKernel {
    /// For affine forces: whether each player's problem is convex.
    fn convexities(&self, cx: Context) -> Result<&[bool]> {
        let Some(linear) = &self.linear else { return Ok(&[]) };
        once(&self.is_convex, || players::quadratic_convexity(&self.forces.compiled, &linear.operator, cx))
            .map(Vec::as_slice)
    }
}

impl Losses for ModelKernel {
    fn player_count(&self) -> usize {
        self.forces.compiled.model.players.len()
    }

    fn has_potential(&self) -> Result<bool> {
        self.forces.with_parameters(|parameters| Ok(self.forces.compiled.terms(parameters)?.has_potential))
    }

    fn are_convex(&self, cx: Context) -> Result<bool> {
        let compiled = &*self.forces.compiled;
        // The matrix shows convexity only if all kinks have constant weights, since it lacks a varying weight's sign.
        let has_varying_weight = |kink: &LiftedKink| compiled.model.tape.constant_at(kink.weight).is_none();
        let matrix_decides =
            self.linear.is_some() && !compiled.conditions.kinks.iter().any(has_varying_weight);
        if matrix_decides || !compiled.has_losses {
            return Ok(!self.convexities(cx)?.contains(&false));
        }
        // Convexity is tested by structure, with all multipliers at +1, and also at −1 if some belong to equations.
        let is_convex_at = |multiplier: f64| -> Result<bool> {
            let entry = |i: usize| {
                clip(if i < compiled.model.dim() { 1.0 } else { multiplier }, cx.lower[i], cx.upper[i])
            };
            let mut evaluated =
                self.forces.statement_at(&(0..compiled.dim()).map(entry).collect::<Vec<_>>())?;
            Ok(compiled
                .statement()?
                .players_not_proven_convex(&mut evaluated, &compiled.model, |_| false, cx)?
                .is_empty())
        };
        let has_equations = || self.multipliers().any(|i| cx.lower[i] < 0.0);
        self.forces.are_convex(|| Ok((!has_equations() || is_convex_at(-1.0)?) && is_convex_at(1.0)?))
    }

    fn program(
        &self,
        goal: ProgramGoal,
        z: &[f64],
        cx: Context,
    ) -> Result<(Box<dyn NonlinearProgram + '_>, ProgramBounds)> {
        self.forces.with_parameters(|parameters| self.forces.compiled.program(goal, z, parameters, cx))
    }

    fn choose_pieces(&self, z: &mut [f64], cx: Context) -> Result<()> {
        self.forces.choose_pieces(z, cx.lower, cx.upper)
    }
}

impl Kernel for ModelKernel {
    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        cx.count();
        cx.watch.poll(self.forces.work())?;
        if let Some(linear) = &self.linear {
            linear.operator.mul(&section.point, &mut section.slope);
            return Ok(());
        }
        self.forces.evaluate(&section.point, &mut section.slope, cx)
    }

    fn linear(&self) -> Option<&Linear> {
        self.linear.as_ref()
    }

    fn has_jacobian(&self) -> bool {
        true
    }

    fn jacobian(&self, x: &[f64], cx: Context) -> Result<Option<Matrix>> {
        self.forces.jacobian(x, cx.watch).map(Some)
    }

    fn is_native(&self) -> bool {
        !self.forces.compiled.has_callables
    }

    fn add_difference_errors(&self, x: &[f64], out: &mut [f64], _cx: Context) -> Result<()> {
        self.forces.add_difference_errors(x, out)
    }

    fn structure(&self) -> Option<&dyn Structure> {
        Some(self)
    }
}

impl Structure for ModelKernel {
    fn jacobian_form(&self) -> JacobianChoice {
        self.forces.jacobian_form()
    }

    fn formed_jacobian(&self, x: &[f64], watch: &Watch) -> Result<Jacobian> {
        self.forces.formed_jacobian(x, watch)
    }

    fn products(&self, x: &[f64]) -> Result<Arc<dyn JacobianProducts>> {
        self.forces.products(x)
    }

    fn term_sizes(
        &self,
        x: &[f64],
        of_variable: &dyn Fn(usize) -> TermSizes,
        tol: f64,
        out: &mut [TermSizes],
    ) -> Result<bool> {
        self.forces.term_sizes(x, of_variable, tol, out)
    }

    fn add_influences(&self, x: &[f64], weights: &[f64], out: &mut [f64]) -> Result<()> {
        self.forces.add_influences(x, weights, out)
    }

    fn controls(&self) -> &[usize] {
        &self.forces.compiled.controls
    }

    fn losses(&self) -> Option<&dyn Losses> {
        self.forces.compiled.has_programs.then_some(self)
    }

    fn multipliers(&self) -> std::ops::Range<usize> {
        self.forces.compiled.conditions.multipliers.clone()
    }

    fn kink_weights(&self) -> std::ops::Range<usize> {
        self.multipliers().end..self.forces.compiled.dim()
    }

    fn objection(&self, region: &Region, at: StationaryPoint, cx: Context) -> Result<Option<Objection>> {
        players::objection(&self.forces.compiled, &self.forces, self.convexities(cx)?, region, at, cx)
    }
}

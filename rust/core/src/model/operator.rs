//! A model's conditions as a bifunction: with a matrix if they are affine, and else with the tape as the operator.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use equipoise_expression::Leaf;
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{all_finite, clip, max_abs, scatter};
use equipoise_problem::bifunction::{Balance, Bifunction, Kernel, Linear, Objection, Products, Section};
use equipoise_problem::context::ensure_defined;
use equipoise_problem::error::require;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::program::{Goal, Limits, Losses, Program};
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Error, Result, Watch};

use super::compiled::{Compiled, Form};
use super::function::Evaluation;
use super::losses::once;
use super::players;
use super::players::Evaluated;
use super::products::{Linearized, Operator};

/// The forces for the present parameters, which the model's solver changes in place.
pub(super) struct Forces {
    compiled: Arc<Compiled>,
    /// The nodes' values, and the unknowns that they were last computed for.
    state: Mutex<(Evaluation, Vec<f64>)>,
    statement: Mutex<Evaluated>,
    linearized: Mutex<Linearized>,
}

impl Forces {
    pub fn new(compiled: Arc<Compiled>) -> Self {
        Self { compiled, state: Mutex::default(), statement: Mutex::default(), linearized: Mutex::default() }
    }

    fn function(&self) -> Result<&Operator> {
        let Form::Conditions(function) = &self.compiled.form else {
            return Err(Error::stalled("the model has no conditions"));
        };
        Ok(function)
    }

    pub fn load(&self, parameters: &[f64]) -> Result<()> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        state.1.clear();
        self.statement.lock().unwrap_or_else(PoisonError::into_inner).load(parameters);
        state.0.load(&self.function()?.program, parameters)
    }

    fn at(&self, z: &[f64]) -> Result<MutexGuard<'_, (Evaluation, Vec<f64>)>> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if state.1 != z {
            self.function()?.program.run(Leaf::Variable, z, &mut state.0.values);
            state.1.clear();
            state.1.extend_from_slice(z);
        }
        Ok(state)
    }

    pub fn statement_at(&self, z: &[f64]) -> Result<MutexGuard<'_, Evaluated>> {
        let mut evaluated = self.statement.lock().unwrap_or_else(PoisonError::into_inner);
        self.compiled.statement.iter().try_for_each(|statement| statement.evaluate(z, &mut evaluated))?;
        Ok(evaluated)
    }

    /// The forces, where the model is defined. The formula of a slope may have a value where its loss has none.
    fn evaluate(&self, z: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        let program = &self.function()?.program;
        let state = self.at(z)?;
        program.read(&state.0.values, 0, out);
        let is_outside =
            (out.len()..program.output_count()).any(|k| program.output(&state.0.values, k) < 0.0);
        drop(state);
        if !all_finite(out) {
            self.excuse_held(z, out, cx);
        }
        ensure_defined("the model", out, z)?;
        if let Some(statement) = self.compiled.statement.as_ref().filter(|_| is_outside)
            && let Some(player) = statement.undefined_player(&*self.statement_at(z)?)
        {
            let entry = self.compiled.model.players[player].controls.first().copied();
            return Err(Error::Undefined { name: "a loss", entry, point: z.to_vec(), is_infinite: false });
        }
        Ok(())
    }

    /// A player whose loss has a value only by the last digits of z, as a logarithm of 1e-16 = 1 − x has.
    pub fn player_on_pole(&self, z: &[f64], cx: Context) -> Result<Option<usize>> {
        let program = &self.function()?.program;
        let least_domain = |z: &[f64]| -> Result<f64> {
            let state = self.at(z)?;
            Ok((z.len()..program.output_count())
                .map(|k| program.output(&state.0.values, k))
                .fold(f64::INFINITY, f64::min))
        };
        if program.output_count() == z.len() || least_domain(z)? > ROUNDING.sqrt() * max_abs(z) {
            return Ok(None);
        }
        for sign in [1.0, -1.0] {
            let moved = |(i, &x): (usize, &f64)| match x == cx.lower[i] || x == cx.upper[i] {
                true => x,
                false => {
                    clip(x * (1.0 + sign * ROUNDING * (2.0 * scatter(i + 1) - 1.0)), cx.lower[i], cx.upper[i])
                }
            };
            let beside: Vec<f64> = z.iter().enumerate().map(moved).collect();
            if let Some(statement) = &self.compiled.statement
                && least_domain(&beside)? < 0.0
                && let Some(player) = statement.undefined_player(&*self.statement_at(&beside)?)
            {
                return Ok(Some(player));
            }
        }
        Ok(None)
    }

    /// A fixed variable needs no force. And a loss that rises without a finite slope, as √x does, holds x on its bound.
    #[cold]
    fn excuse_held(&self, z: &[f64], forces: &mut [f64], cx: Context) {
        let largest =
            forces.iter().filter(|force| force.is_finite()).fold(1.0, |most, force| force.abs().max(most));
        for &i in self.compiled.model.players.iter().flat_map(|player| &player.controls) {
            if forces[i].is_infinite() && z[i] == if forces[i] > 0.0 { cx.lower[i] } else { cx.upper[i] } {
                forces[i] = largest.copysign(forces[i]);
            }
        }
        clear_fixed(forces, (cx.lower, cx.upper));
    }

    /// Fixes each unknown that an infinite force presses on a bound, as the price of an infinite capacity is.
    pub fn fix_pressed(&self, region: &mut Region) -> Result<()> {
        let state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let forces = self.function()?.program.infinities(&state.0.values);
        for ((lower, upper), force) in region.lower.iter_mut().zip(&mut region.upper).zip(forces) {
            match force {
                f64::INFINITY if lower.is_finite() => *upper = upper.min(*lower),
                f64::NEG_INFINITY if upper.is_finite() => *lower = lower.max(*upper),
                _ => {}
            }
        }
        Ok(())
    }

    /// Gives each kink the slopes of its piece at z.
    pub fn choose_pieces(&self, z: &mut [f64], bounds: (&[f64], &[f64])) -> Result<()> {
        let conditions = &self.compiled.conditions;
        let first = conditions.multipliers.end;
        z[first..].copy_from_slice(&conditions.start[first..]);
        let mut forces = vec![0.0; z.len()];
        self.read(z, 0, &mut forces)?;
        conditions.choose_pieces(&self.compiled.model.tape, z, &forces, bounds);
        Ok(())
    }

    /// The outputs from `first` on.
    pub fn read(&self, z: &[f64], first: usize, out: &mut [f64]) -> Result<()> {
        self.function()?.program.read(&self.at(z)?.0.values, first, out);
        Ok(())
    }

    pub fn jacobian(&self, z: &[f64], watch: &Watch) -> Result<Matrix> {
        let function = self.function()?;
        function.slopes(watch)?.matrix(&function.program, &mut self.at(z)?.0)
    }

    /// A matrix that agrees with the Jacobian wherever a player's test looks.
    pub fn players_jacobian(&self, z: &[f64], watch: &Watch) -> Result<Matrix> {
        if !self.function()?.has_blocks(&self.compiled.model) {
            return self.jacobian(z, watch);
        }
        self.linearize(z)?;
        self.function()?.blocks(&self.compiled.model, &mut self.linearized(), watch).map(Matrix::Sparse)
    }

    fn linearized(&self) -> MutexGuard<'_, Linearized> {
        self.linearized.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The constant of affine forces.
    pub fn constant(&self, region: &Region) -> Result<Vec<f64>> {
        let mut q = vec![0.0; self.compiled.dim()];
        self.read(&q.clone(), 0, &mut q)?;
        clear_fixed(&mut q, (&region.lower, &region.upper));
        let bad = q.iter().position(|value| !value.is_finite());
        let stated =
            |i: usize| self.compiled.arrangement.as_ref().map_or(i, |arrangement| arrangement.order[i]);
        require!(bad.is_none(), "F[{}] is NaN or infinite for these parameters", stated(bad.unwrap_or(0)));
        Ok(q)
    }

    /// The rounding errors in the constant.
    pub fn constant_errors(&self) -> Result<Vec<f64>> {
        let n = self.compiled.dim();
        let mut errors = self.function()?.program.roundings(&self.at(&vec![0.0; n])?.0.values);
        errors.truncate(n);
        Ok(errors)
    }

    /// The matrix of affine forces.
    pub fn matrix(&self) -> Result<Matrix> {
        self.jacobian(&vec![0.0; self.compiled.dim()], &Watch::default())
    }

    pub fn bifunction(self: &Arc<Self>, region: &Region) -> Result<Bifunction> {
        let (linear, q) = match self.compiled.forces.is_nonlinear {
            true => (None, Vec::new()),
            false => (Some(Linear::of(self.matrix()?)), self.constant(region)?),
        };
        linear.iter().try_for_each(|linear| {
            equipoise_problem::check::finite("the model's coefficients", linear.operator.values())
        })?;
        Ok(Bifunction::new(
            Conditions { forces: self.clone(), linear, is_convex: OnceLock::new() },
            Some(self.compiled.dim()),
            q,
        ))
    }
}

impl Products for Forces {
    fn linearize(&self, x: &[f64]) -> Result<()> {
        Ok(self.linearized().tangent.linearize(&self.function()?.program, &self.at(x)?.0.values)?)
    }

    fn multiply(&self, direction: &[f64], out: &mut [f64], watch: &Watch) -> Result<()> {
        let program = &self.function()?.program;
        self.linearized().tangent.multiply(program, direction, out);
        watch.poll(program.work())
    }

    fn curvatures(&self, watch: &Watch) -> Result<Vec<Option<f64>>> {
        let (function, model) = (self.function()?, &self.compiled.model);
        if model.players.is_empty() || !function.has_blocks(model) {
            return Ok(vec![None; model.dim()]);
        }
        let blocks = function.blocks(model, &mut self.linearized(), watch)?;
        Ok((0..blocks.rows).map(|i| blocks.position(i, i).map(|at| blocks.values[at])).collect())
    }

    fn direct_slopes(&self, out: &mut [f64]) -> Result<()> {
        Ok(self.linearized().tangent.direct_slopes(&self.function()?.program, out)?)
    }
}

fn clear_fixed(forces: &mut [f64], (lower, upper): (&[f64], &[f64])) {
    for (i, force) in forces.iter_mut().enumerate().filter(|(_, force)| !force.is_finite()) {
        *force = if lower[i] == upper[i] { 0.0 } else { *force };
    }
}

struct Conditions {
    forces: Arc<Forces>,
    linear: Option<Linear>,
    /// For affine forces, once it has been asked: whether each player's problem is convex.
    is_convex: OnceLock<Vec<bool>>,
}

impl Conditions {
    /// For affine forces: whether each player's problem is convex.
    fn convexities(&self, cx: Context) -> Result<&[bool]> {
        let Some(linear) = &self.linear else { return Ok(&[]) };
        once(&self.is_convex, || players::quadratic_convexity(&self.forces.compiled, &linear.operator, cx))
            .map(Vec::as_slice)
    }

    fn with_parameters<T>(&self, work: impl FnOnce(&[f64]) -> T) -> T {
        work(&self.forces.statement.lock().unwrap_or_else(PoisonError::into_inner).parameters)
    }
}

impl Losses for Conditions {
    fn player_count(&self) -> usize {
        self.forces.compiled.model.players.len()
    }

    fn has_potential(&self) -> Result<bool> {
        self.with_parameters(|parameters| Ok(self.forces.compiled.terms(parameters)?.has_potential))
    }

    fn are_convex(&self, cx: Context) -> Result<bool> {
        let compiled = &*self.forces.compiled;
        let (None, Some(statement)) = (&self.linear, &compiled.statement) else {
            return Ok(!self.convexities(cx)?.contains(&false));
        };
        // An equation's price may have either sign.
        let is_convex_at = |price: f64| -> Result<bool> {
            let entry =
                |i: usize| clip(if i < compiled.model.dim() { 1.0 } else { price }, cx.lower[i], cx.upper[i]);
            let mut evaluated =
                self.forces.statement_at(&(0..compiled.dim()).map(entry).collect::<Vec<_>>())?;
            Ok(statement.doubtful_players(&mut evaluated, &compiled.model, |_| false, cx)?.is_empty())
        };
        let has_equations = || self.multipliers().any(|i| cx.lower[i] < 0.0);
        once(&compiled.programs.are_convex, || {
            Ok((!has_equations() || is_convex_at(-1.0)?) && is_convex_at(1.0)?)
        })
        .copied()
    }

    fn program(&self, goal: Goal, z: &[f64], cx: Context) -> Result<(Box<dyn Program + '_>, Limits)> {
        self.with_parameters(|parameters| self.forces.compiled.program(goal, (z, parameters), cx))
    }

    fn choose_pieces(&self, z: &mut [f64], cx: Context) -> Result<()> {
        self.forces.choose_pieces(z, (cx.lower, cx.upper))
    }
}

impl Kernel for Conditions {
    fn losses(&self) -> Option<&dyn Losses> {
        self.forces.compiled.has_programs.then_some(self)
    }

    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        cx.count();
        cx.watch.poll(self.forces.function()?.program.work())?;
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

    fn products(&self) -> Option<(&dyn Products, usize)> {
        Some((&*self.forces, self.forces.function().ok()?.affordable_products?))
    }

    fn is_native(&self) -> bool {
        true
    }

    fn multipliers(&self) -> std::ops::Range<usize> {
        self.forces.compiled.conditions.multipliers.clone()
    }

    fn shares(&self) -> std::ops::Range<usize> {
        self.multipliers().end..self.forces.compiled.dim()
    }

    fn objection(&self, region: &Region, at: Balance, cx: Context) -> Result<Option<Objection>> {
        players::objection((&self.forces.compiled, &self.forces), self.convexities(cx)?, region, at, cx)
    }
}

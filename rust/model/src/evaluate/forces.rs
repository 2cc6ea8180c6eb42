//! A model's forces for the present parameters: their values and derivatives, by samples or from the scalar tape.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use equipoise_expression::{Leaf, SampleScratch, Scratch, Tangent};
use equipoise_linalg::vector::all_finite;
use equipoise_linalg::{Matrix, Sparse};
use equipoise_problem::error::require;
use equipoise_problem::linear::{self, Choice, Jacobian, JacobianProducts};
use equipoise_problem::set::Region;
use equipoise_problem::{Result, Watch};

use crate::compile::aggregates::Aggregated;
use crate::compile::function::Evaluation;
use crate::compile::operator::Linearized;
use crate::compile::sampled::Sampled;
use crate::compile::statement::Evaluated;
use crate::compile::{Compiled, Form};

/// The model's solver changes the parameters in place.
pub(crate) struct Forces {
    pub compiled: Arc<Compiled>,
    state: Mutex<State>,
    statement: Mutex<Evaluated>,
    linearized: Mutex<Linearized>,
}

#[derive(Default)]
struct State {
    /// The scalar tape's values, and the unknowns that they were last computed for.
    scalars: Evaluation,
    point: Vec<f64>,
    room: SampleScratch,
    aggregated_room: Scratch,
    /// While the samples serve: the parameters, which the scalar tape has not seen.
    sampled: Option<Vec<f64>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Forces {
    pub fn new(compiled: Arc<Compiled>) -> Self {
        Self { compiled, state: Mutex::default(), statement: Mutex::default(), linearized: Mutex::default() }
    }

    pub fn load(&self, parameters: &[f64]) -> Result<()> {
        lock(&self.statement).load(parameters);
        lock(&self.linearized).point.clear();
        let state = &mut *lock(&self.state);
        state.point.clear();
        state.sampled = None;
        if let Form::Sampled(sampled) = &self.compiled.form {
            sampled.samples.load(parameters, &mut state.room)?;
            if !state.room.has_infinite_data {
                state.sampled = Some(parameters.to_vec());
                return Ok(());
            }
        }
        state.scalars.load(&self.compiled.operator()?.program, parameters)
    }

    pub fn with_parameters<T>(&self, work: impl FnOnce(&[f64]) -> T) -> T {
        work(&lock(&self.statement).parameters)
    }

    /// Runs `work` on the samples at z, if they serve. Only the scalar tape knows what a zero switches off.
    pub(super) fn by_samples<T>(
        &self,
        z: &[f64],
        work: impl FnOnce(&Sampled, &mut SampleScratch) -> Result<T>,
    ) -> Result<Option<T>> {
        let Form::Sampled(sampled) = &self.compiled.form else { return Ok(None) };
        let State { scalars, room, sampled: pending, .. } = &mut *lock(&self.state);
        let Some(parameters) = pending else { return Ok(None) };
        sampled.samples.run(z, room);
        if all_finite(room.forces(&sampled.samples)) || !room.has_zeros_in_data {
            return work(sampled, room).map(Some);
        }
        scalars.load(&self.compiled.operator()?.program, parameters)?;
        *pending = None;
        Ok(None)
    }

    fn at(&self, z: &[f64]) -> Result<MutexGuard<'_, State>> {
        let mut state = lock(&self.state);
        if state.point != z {
            self.compiled.operator()?.program.run(Leaf::Variable, z, &mut state.scalars.values);
            state.point.clear();
            state.point.extend_from_slice(z);
        }
        Ok(state)
    }

    /// The arithmetic in one evaluation.
    pub fn work(&self) -> usize {
        match &self.compiled.form {
            Form::Conditions(operator) => operator.program.work(),
            Form::Sampled(sampled) => sampled.samples.work(),
            Form::Sections(_) => 0,
        }
    }

    pub fn jacobian_form(&self) -> Choice {
        match &self.compiled.form {
            Form::Conditions(operator) => operator.choice,
            // Forming the matrix takes one product for each variable.
            Form::Sampled(sampled) if sampled.may_iterate => {
                Choice::Iterative { budget: sampled.samples.dim }
            }
            Form::Sampled(_) | Form::Sections(_) => Choice::Explicit,
        }
    }

    /// Writes the forces, and returns the least of what must not be negative for the losses to be defined.
    pub(super) fn read(&self, z: &[f64], out: &mut [f64]) -> Result<f64> {
        let of_samples = |sampled: &Sampled, room: &mut SampleScratch| {
            out.iter_mut().zip(room.forces(&sampled.samples)).for_each(|(out, force)| *out = *force);
            Ok(room.least_domain)
        };
        if let Some(least) = self.by_samples(z, of_samples)? {
            return Ok(least);
        }
        let program = &self.compiled.operator()?.program;
        let values = &self.at(z)?.scalars.values;
        program.read(values, 0, out);
        Ok((z.len()..program.output_count()).map(|k| program.output(values, k)).fold(f64::INFINITY, f64::min))
    }

    pub fn statement_at(&self, z: &[f64]) -> Result<MutexGuard<'_, Evaluated>> {
        let mut evaluated = lock(&self.statement);
        self.compiled.statement()?.evaluate(z, &mut evaluated).map(|()| evaluated)
    }

    /// Fixes each unknown that an infinite force presses on a bound, as the price of an infinite capacity is.
    pub fn fix_pressed(&self, region: &mut Region) -> Result<()> {
        let state = lock(&self.state);
        if state.sampled.is_some() {
            return Ok(());
        }
        let forces = self.compiled.operator()?.program.infinities(&state.scalars.values);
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
        self.read(z, &mut forces)?;
        conditions.choose_pieces(&self.compiled.model.tape, z, &forces, bounds);
        Ok(())
    }

    pub fn jacobian(&self, z: &[f64], watch: &Watch) -> Result<Matrix> {
        if let Some(dense) = self.by_samples(z, |sampled, room| sampled.jacobian(room, watch))? {
            return Ok(Matrix::Dense(dense));
        }
        let operator = self.compiled.operator()?;
        operator.slopes(watch)?.matrix(&operator.program, &mut self.at(z)?.scalars)
    }

    /// The Jacobian in the cheaper of the forms that can be factored.
    pub fn formed_jacobian(&self, z: &[f64], watch: &Watch) -> Result<Jacobian> {
        if let Form::Conditions(operator) = &self.compiled.form
            && let Some(own) = operator.aggregated(watch)?
        {
            let form = linear::Form::Augmented { aggregates: own.size().aggregates };
            return Ok(Jacobian { matrix: Matrix::Sparse(self.augmented(own, z)?), form });
        }
        self.jacobian(z, watch).map(Jacobian::from)
    }

    fn augmented(&self, own: &Aggregated, z: &[f64]) -> Result<Sparse> {
        let State { scalars, aggregated_room, .. } = &mut *self.at(z)?;
        own.matrix(&self.compiled.operator()?.program, &scalars.values, aggregated_room)
    }

    /// A matrix that agrees with the Jacobian wherever a player's test looks.
    pub fn players_jacobian(&self, z: &[f64], watch: &Watch) -> Result<Matrix> {
        let model = &self.compiled.model;
        if let Form::Conditions(operator) = &self.compiled.form
            && model.players.len() > 1
            && !operator.has_blocks(model)
            && let Some(own) = operator.aggregated(watch)?
        {
            return own.players_part(&self.augmented(own, z)?, model, watch).map(Matrix::Sparse);
        }
        if matches!(&self.compiled.form, Form::Conditions(own) if !own.has_blocks(model)) {
            return self.jacobian(z, watch);
        }
        self.linearize(z)?;
        self.blocks(watch)?.map_or_else(|| self.jacobian(z, watch), |blocks| Ok(Matrix::Sparse(blocks)))
    }

    /// The players' own blocks at the point that was linearized last, if they are cheaper than the whole Jacobian.
    fn blocks(&self, watch: &Watch) -> Result<Option<Sparse>> {
        if let Some(blocks) = self.by_linearized_samples(|sampled, room| sampled.blocks(room, watch))? {
            return Ok(Some(blocks));
        }
        let (operator, model) = (self.compiled.operator()?, &self.compiled.model);
        operator
            .has_blocks(model)
            .then(|| operator.blocks(model, &mut lock(&self.linearized), watch))
            .transpose()
    }

    fn by_linearized_samples<T>(
        &self,
        work: impl FnOnce(&Sampled, &mut SampleScratch) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(point) = lock(&self.linearized).sampled_point.clone() else { return Ok(None) };
        let found = self.by_samples(&point, work)?;
        // An evaluation since may have handed over to the scalar tape.
        if found.is_none() {
            lock(&self.linearized).point.clear();
            self.linearize(&point)?;
        }
        Ok(found)
    }

    /// The constant of affine forces.
    pub fn constant(&self, region: &Region) -> Result<Vec<f64>> {
        let mut q = vec![0.0; self.compiled.dim()];
        self.read(&q.clone(), &mut q)?;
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
        let mut errors = self.compiled.operator()?.program.roundings(&self.at(&vec![0.0; n])?.scalars.values);
        errors.truncate(n);
        Ok(errors)
    }

    /// The matrix of affine forces.
    pub fn matrix(&self) -> Result<Matrix> {
        let origin = vec![0.0; self.compiled.dim()];
        if self.compiled.forces.has_varying_partials {
            return self.jacobian(&origin, &Watch::default());
        }
        let operator = self.compiled.operator()?;
        let matrix = match operator.slopes_for_one_use() {
            Some(slopes) => slopes.matrix(&operator.program, &mut self.at(&origin)?.scalars),
            None => self.jacobian(&origin, &Watch::default()),
        };
        lock(&self.state).scalars.free_room();
        matrix
    }
}

impl Forces {
    /// Finds the partial derivatives at x, unless that is the last point.
    fn linearize(&self, x: &[f64]) -> Result<()> {
        let mut linearized = lock(&self.linearized);
        if linearized.point == x {
            return Ok(());
        }
        linearized.sampled_point = self.by_samples(x, |_, _| Ok(x.to_vec()))?;
        if linearized.sampled_point.is_none() {
            let operator = self.compiled.operator()?;
            operator.tangent()?.linearize(
                &operator.program,
                &self.at(x)?.scalars.values,
                &mut linearized.slopes,
            );
        }
        linearized.point = x.to_vec();
        Ok(())
    }

    /// Goes over to the scalar tape, until the parameters change.
    fn leave_samples(&self) -> Result<()> {
        let State { scalars, sampled, .. } = &mut *lock(&self.state);
        match sampled.take() {
            Some(parameters) => scalars.load(&self.compiled.operator()?.program, &parameters),
            None => Ok(()),
        }
    }

    pub fn products(self: &Arc<Self>, x: &[f64]) -> Result<Arc<dyn JacobianProducts>> {
        self.linearize(x)?;
        Ok(Arc::new(Products { forces: self.clone(), point: x.to_vec() }))
    }
}

/// The Jacobian at one point. The partial derivatives stay with the forces, and are found again if another point has
/// replaced them.
struct Products {
    forces: Arc<Forces>,
    point: Vec<f64>,
}

impl Products {
    fn try_multiply(&self, v: &[f64], out: &mut [f64], transposed: bool) -> Result<()> {
        let forces = &self.forces;
        if transposed {
            // Samples have no reverse mode.
            forces.leave_samples()?;
        }
        forces.linearize(&self.point)?;
        if let Some(image) =
            forces.by_linearized_samples(|sampled, room| sampled.multiply(v, room, &Watch::default()))?
        {
            out.copy_from_slice(&image);
            return Ok(());
        }
        let operator = forces.compiled.operator()?;
        let multiply = if transposed { Tangent::multiply_transposed } else { Tangent::multiply };
        multiply(operator.tangent()?, &operator.program, &mut lock(&forces.linearized).slopes, v, out);
        Ok(())
    }
}

impl JacobianProducts for Products {
    fn multiply(&self, v: &[f64], out: &mut [f64], transposed: bool) {
        // Only memory can fail here. GMRES then gives way to factors, which report that.
        if self.try_multiply(v, out, transposed).is_err() {
            out.fill(f64::NAN);
        }
    }

    fn work(&self) -> usize {
        self.forces.work()
    }

    /// A player's variable gets the curvature of its loss. Any other gets the slope that passes through no shared node.
    fn diagonal(&self, watch: &Watch) -> Result<Vec<f64>> {
        let forces = &self.forces;
        let compiled = &forces.compiled;
        forces.linearize(&self.point)?;
        let is_sampled = lock(&forces.linearized).sampled_point.is_some();
        let blocks = if is_sampled || !compiled.controls.is_empty() { forces.blocks(watch)? } else { None };
        let mut diagonal = vec![0.0; self.point.len()];
        if !is_sampled && (blocks.is_none() || compiled.controls.len() < diagonal.len()) {
            let operator = compiled.operator()?;
            operator.tangent()?.direct_partials(
                &operator.program,
                &mut lock(&forces.linearized).slopes,
                &mut diagonal,
            )?;
        }
        if let Some(blocks) = blocks {
            for (i, entry) in diagonal.iter_mut().enumerate() {
                *entry = blocks.position(i, i).map_or(*entry, |at| blocks.values[at]);
            }
        }
        Ok(diagonal)
    }

    fn form(&self, watch: &Watch) -> Result<Jacobian> {
        self.forces.formed_jacobian(&self.point, watch)
    }
}

pub(super) fn clear_fixed(forces: &mut [f64], (lower, upper): (&[f64], &[f64])) {
    for (i, force) in forces.iter_mut().enumerate().filter(|(_, force)| !force.is_finite()) {
        *force = if lower[i] == upper[i] { 0.0 } else { *force };
    }
}

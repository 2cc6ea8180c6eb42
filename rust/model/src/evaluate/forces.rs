//! A model's forces for the present parameters: their values and derivatives, by samples or from the scalar tape.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use equipoise_expression::{Leaf, MatrixFreeJacobian, SampleScratch, Scratch};
use equipoise_linalg::vector::all_finite;
use equipoise_linalg::{Matrix, Sparse, TermSizes};
use equipoise_problem::error::require;
use equipoise_problem::linear::{self, Jacobian, JacobianChoice, JacobianProducts};
use equipoise_problem::set::Region;
use equipoise_problem::{Result, Watch};

use crate::compile::aggregates::Aggregated;
use crate::compile::function::Evaluation;
use crate::compile::operator::NodePartials;
use crate::compile::sampled::Sampled;
use crate::compile::statement::LossValues;
use crate::compile::{Compiled, ModelForm};

/// The solver shares this through an `Arc` while the parameters change in place, hence the locks.
pub(crate) struct Forces {
    pub compiled: Arc<Compiled>,
    state: Mutex<ForceState>,
    statement: Mutex<LossValues>,
    linearized: Mutex<NodePartials>,
}

#[derive(Default)]
struct ForceState {
    /// The scalar tape's values, and the unknowns that they were last computed for.
    scalars: Evaluation,
    point: Vec<f64>,
    scratch: SampleScratch,
    aggregated_scratch: Scratch,
    node_sizes: Vec<TermSizes>,
    /// The parameters, while evaluation goes by samples. They have then not been loaded into the scalar tape.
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
        if let ModelForm::Sampled(sampled) = &self.compiled.form {
            sampled.samples.load(parameters, &mut state.scratch)?;
            if !state.scratch.has_infinite_data {
                state.sampled = Some(parameters.to_vec());
                return Ok(());
            }
        }
        state.scalars.load(&self.compiled.operator()?.program, parameters)
    }

    pub fn with_parameters<T>(&self, work: impl FnOnce(&[f64]) -> T) -> T {
        work(&lock(&self.statement).parameters)
    }

    /// Runs `work` on the samples at z, or returns `None` if the scalar tape is in use. A non-finite force with zeros
    /// in the data switches to the scalar tape, since only that propagates zeros through undefined terms.
    pub(super) fn by_samples<T>(
        &self,
        z: &[f64],
        work: impl FnOnce(&Sampled, &mut SampleScratch) -> Result<T>,
    ) -> Result<Option<T>> {
        let ModelForm::Sampled(sampled) = &self.compiled.form else { return Ok(None) };
        let ForceState { scalars, scratch, sampled: pending, .. } = &mut *lock(&self.state);
        let Some(parameters) = pending else { return Ok(None) };
        sampled.samples.run(z, scratch);
        if all_finite(scratch.forces(&sampled.samples)) || !scratch.has_zeros_in_data {
            return work(sampled, scratch).map(Some);
        }
        scalars.load(&self.compiled.operator()?.program, parameters)?;
        *pending = None;
        Ok(None)
    }

    fn at(&self, z: &[f64]) -> Result<MutexGuard<'_, ForceState>> {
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
            ModelForm::Conditions(operator) => operator.program.work(),
            ModelForm::Sampled(sampled) => sampled.samples.work(),
            ModelForm::Sections(_) => 0,
        }
    }

    pub fn jacobian_form(&self) -> JacobianChoice {
        match &self.compiled.form {
            ModelForm::Conditions(operator) => operator.choice,
            // Forming the matrix takes one product for each variable.
            ModelForm::Sampled(sampled) if sampled.may_iterate => {
                JacobianChoice::Iterative { budget: sampled.samples.dim }
            }
            ModelForm::Sampled(_) | ModelForm::Sections(_) => JacobianChoice::Explicit,
        }
    }

    /// Writes the forces, and returns the least of the expressions that must be nonnegative for the losses to be
    /// defined.
    pub fn read(&self, z: &[f64], out: &mut [f64]) -> Result<f64> {
        let of_samples = |sampled: &Sampled, scratch: &mut SampleScratch| {
            out.iter_mut().zip(scratch.forces(&sampled.samples)).for_each(|(out, force)| *out = *force);
            Ok(scratch.least_domain)
        };
        if let Some(least) = self.by_samples(z, of_samples)? {
            return Ok(least);
        }
        let program = &self.compiled.operator()?.program;
        let values = &self.at(z)?.scalars.values;
        program.read(values, 0, out);
        Ok((z.len()..program.output_count()).map(|k| program.output(values, k)).fold(f64::INFINITY, f64::min))
    }

    /// False while the forces are computed by samples, or call a function. Neither shows its terms.
    pub fn term_sizes(
        &self,
        z: &[f64],
        of_variable: &dyn Fn(usize) -> TermSizes,
        tol: f64,
        out: &mut [TermSizes],
    ) -> Result<bool> {
        if lock(&self.state).sampled.is_some() || self.compiled.operator()?.program.has_calls() {
            return Ok(false);
        }
        let ForceState { scalars, node_sizes, .. } = &mut *self.at(z)?;
        self.compiled.operator()?.program.term_sizes(&scalars.values, of_variable, tol, node_sizes, out)?;
        Ok(true)
    }

    pub fn add_difference_errors(&self, z: &[f64], out: &mut [f64]) -> Result<()> {
        if self.compiled.has_callables {
            self.compiled.operator()?.program.add_difference_errors(&self.at(z)?.scalars.values, out);
        }
        Ok(())
    }

    pub fn add_influences(&self, z: &[f64], weights: &[f64], out: &mut [f64]) -> Result<()> {
        Ok(self.compiled.operator()?.program.add_influences(&self.at(z)?.scalars.values, weights, out)?)
    }

    pub fn statement_at(&self, z: &[f64]) -> Result<MutexGuard<'_, LossValues>> {
        let mut evaluated = lock(&self.statement);
        self.compiled.statement()?.evaluate(z, &mut evaluated).map(|()| evaluated)
    }

    /// Fixes each unknown that an infinite force pushes against a bound, such as the multiplier of an infinite
    /// capacity.
    pub fn fix_at_infinite_forces(&self, region: &mut Region) -> Result<()> {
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

    /// Sets each kink's unknowns to the subgradient of the piece that is active at z.
    pub fn choose_pieces(&self, z: &mut [f64], lower: &[f64], upper: &[f64]) -> Result<()> {
        let conditions = &self.compiled.conditions;
        let first = conditions.multipliers.end;
        z[first..].copy_from_slice(&conditions.start[first..]);
        let mut forces = vec![0.0; z.len()];
        self.read(z, &mut forces)?;
        conditions.choose_pieces(&self.compiled.model.tape, z, &forces, lower, upper);
        Ok(())
    }

    pub fn jacobian(&self, z: &[f64], watch: &Watch) -> Result<Matrix> {
        if let Some(dense) = self.by_samples(z, |sampled, scratch| sampled.jacobian(scratch, watch))? {
            return Ok(Matrix::Dense(dense));
        }
        let operator = self.compiled.operator()?;
        operator.jacobian_plan(watch)?.matrix(&operator.program, &mut self.at(z)?.scalars)
    }

    /// The Jacobian in the cheaper of the forms that can be factored.
    pub fn formed_jacobian(&self, z: &[f64], watch: &Watch) -> Result<Jacobian> {
        if let ModelForm::Conditions(operator) = &self.compiled.form
            && let Some(own) = operator.aggregated(watch)?
        {
            let form = linear::Form::Augmented { aggregates: own.size().aggregates };
            return Ok(Jacobian { matrix: Matrix::Sparse(self.augmented(own, z)?), form });
        }
        self.jacobian(z, watch).map(Jacobian::from)
    }

    fn augmented(&self, own: &Aggregated, z: &[f64]) -> Result<Sparse> {
        let ForceState { scalars, aggregated_scratch, .. } = &mut *self.at(z)?;
        own.matrix(&self.compiled.operator()?.program, &scalars.values, aggregated_scratch)
    }

    /// A matrix that agrees with the Jacobian in the entries that `players` reads: each player's diagonal block, and
    /// the rows of the multipliers and the kinks.
    pub fn players_jacobian(&self, z: &[f64], watch: &Watch) -> Result<Matrix> {
        let model = &self.compiled.model;
        if let ModelForm::Conditions(operator) = &self.compiled.form
            && model.players.len() > 1
            && !operator.has_blocks(model)
            && let Some(own) = operator.aggregated(watch)?
        {
            return own.players_part(&self.augmented(own, z)?, model, watch).map(Matrix::Sparse);
        }
        if matches!(&self.compiled.form, ModelForm::Conditions(own) if !own.has_blocks(model)) {
            return self.jacobian(z, watch);
        }
        self.linearize(z)?;
        self.blocks(watch)?.map_or_else(|| self.jacobian(z, watch), |blocks| Ok(Matrix::Sparse(blocks)))
    }

    /// The players' own blocks at the point that was linearized last, if they are cheaper than the whole Jacobian.
    fn blocks(&self, watch: &Watch) -> Result<Option<Sparse>> {
        if let Some(blocks) = self.by_linearized_samples(|sampled, scratch| sampled.blocks(scratch, watch))? {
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
        // A later evaluation may have switched to the scalar tape.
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
        clear_fixed(&mut q, &region.lower, &region.upper);
        let bad = q.iter().position(|value| !value.is_finite());
        let stated =
            |i: usize| self.compiled.arrangement.as_ref().map_or(i, |arrangement| arrangement.order[i]);
        require!(bad.is_none(), "F[{}] is NaN or infinite for these parameters", stated(bad.unwrap_or(0)));
        Ok(q)
    }

    /// The rounding errors in the constant.
    pub fn constant_errors(&self) -> Result<Vec<f64>> {
        let n = self.compiled.dim();
        let mut errors =
            self.compiled.operator()?.program.rounding_errors(&self.at(&vec![0.0; n])?.scalars.values);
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
        let matrix = match operator.plan_for_one_use() {
            Some(plan) => plan.matrix(&operator.program, &mut self.at(&origin)?.scalars),
            None => self.jacobian(&origin, &Watch::default()),
        };
        lock(&self.state).scalars.free_scratch();
        matrix
    }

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
                &mut linearized.partials,
            );
        }
        linearized.point = x.to_vec();
        Ok(())
    }

    /// Goes over to the scalar tape, until the parameters change.
    fn leave_samples(&self) -> Result<()> {
        let ForceState { scalars, sampled, .. } = &mut *lock(&self.state);
        match sampled.take() {
            Some(parameters) => scalars.load(&self.compiled.operator()?.program, &parameters),
            None => Ok(()),
        }
    }

    pub fn products(self: &Arc<Self>, x: &[f64]) -> Result<Arc<dyn JacobianProducts>> {
        self.linearize(x)?;
        Ok(Arc::new(ForceProducts { forces: self.clone(), point: x.to_vec() }))
    }
}

/// The Jacobian at one point. The partial derivatives stay with the forces, and are found again if another point has
/// replaced them.
struct ForceProducts {
    forces: Arc<Forces>,
    point: Vec<f64>,
}

impl ForceProducts {
    fn try_multiply(&self, v: &[f64], out: &mut [f64], transposed: bool) -> Result<()> {
        let forces = &self.forces;
        if transposed {
            // Samples have no reverse mode.
            forces.leave_samples()?;
        }
        forces.linearize(&self.point)?;
        if let Some(image) = forces
            .by_linearized_samples(|sampled, scratch| sampled.multiply(v, scratch, &Watch::default()))?
        {
            out.copy_from_slice(&image);
            return Ok(());
        }
        let operator = forces.compiled.operator()?;
        let multiply = if transposed { MatrixFreeJacobian::vjp } else { MatrixFreeJacobian::jvp };
        multiply(operator.tangent()?, &operator.program, &mut lock(&forces.linearized).partials, v, out);
        Ok(())
    }
}

impl JacobianProducts for ForceProducts {
    fn multiply(&self, v: &[f64], out: &mut [f64], transposed: bool) {
        // Only an allocation can fail here. The NaNs make GMRES give up, and the factorization that follows reports
        // the error.
        if self.try_multiply(v, out, transposed).is_err() {
            out.fill(f64::NAN);
        }
    }

    fn work(&self) -> usize {
        self.forces.work()
    }

    /// The diagonal, for preconditioning. It is exact within the blocks that are computed. Elsewhere it omits the
    /// paths through nodes that several forces share.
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
                &mut lock(&forces.linearized).partials,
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

/// Sets the non-finite forces of fixed variables to zero.
pub(super) fn clear_fixed(forces: &mut [f64], lower: &[f64], upper: &[f64]) {
    for (i, force) in forces.iter_mut().enumerate().filter(|(_, force)| !force.is_finite()) {
        *force = if lower[i] == upper[i] { 0.0 } else { *force };
    }
}

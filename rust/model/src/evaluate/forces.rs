//! A model's forces for the present parameters: their values and derivatives.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use equipoise_expression::{Leaf, LinearizedProgram, Scratch};
use equipoise_linalg::{Matrix, Sparse, TermSizes};
use equipoise_problem::error::require;
use equipoise_problem::linear::{self, Jacobian, JacobianChoice, JacobianProducts};
use equipoise_problem::set::Region;
use equipoise_problem::{Result, Watch};

use crate::compile::Compiled;
use crate::compile::aggregates::Aggregated;
use crate::compile::function::Evaluation;
use crate::compile::statement::LossValues;

/// The solver shares this through an `Arc` while the parameters change in place, hence the locks.
pub(crate) struct Forces {
    pub compiled: Arc<Compiled>,
    state: Mutex<ForceState>,
    statement: Mutex<LossValues>,
}

#[derive(Default)]
struct ForceState {
    /// The nodes' values, and the unknowns that they were last computed for.
    nodes: Evaluation,
    point: Vec<f64>,
    /// The same for the partial derivatives.
    linearization: Option<LinearizedProgram>,
    linearized_point: Vec<f64>,
    block_scratch: Vec<f64>,
    aggregated_scratch: Scratch,
    size_scratch: Vec<f64>,
    /// See [`Forces::note_local_minimum`].
    local_minimum: Vec<f64>,
    /// Whether all players are convex by structure, once that has been asked for these parameters.
    are_convex: Option<bool>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Forces {
    pub fn new(compiled: Arc<Compiled>) -> Self {
        Self { compiled, state: Mutex::default(), statement: Mutex::default() }
    }

    pub fn load(&self, parameters: &[f64]) -> Result<()> {
        lock(&self.statement).load(parameters);
        let state = &mut *lock(&self.state);
        state.point.clear();
        state.linearized_point.clear();
        state.local_minimum.clear();
        state.are_convex = None;
        state.nodes.load(&self.compiled.operator()?.program, parameters)
    }

    /// The verdict has found no player who gains by a small move from x, although it allowed them more moves than the
    /// model does. That holds until the parameters change.
    pub fn note_local_minimum(&self, x: &[f64]) {
        lock(&self.state).local_minimum = x.to_vec();
    }

    pub fn is_local_minimum(&self, x: &[f64]) -> bool {
        lock(&self.state).local_minimum == x
    }

    /// The answer of `test`, which is kept until the parameters change.
    pub fn are_convex(&self, test: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let known = lock(&self.state).are_convex;
        let are_convex = known.map_or_else(test, Ok)?;
        lock(&self.state).are_convex = Some(are_convex);
        Ok(are_convex)
    }

    pub fn with_parameters<T>(&self, work: impl FnOnce(&[f64]) -> T) -> T {
        work(&lock(&self.statement).parameters)
    }

    fn at(&self, z: &[f64]) -> Result<MutexGuard<'_, ForceState>> {
        let mut state = lock(&self.state);
        if state.point != z {
            self.compiled.conditions.run(&self.compiled.operator()?.program, z, &mut state.nodes.values);
            state.point.clear();
            state.point.extend_from_slice(z);
        }
        Ok(state)
    }

    /// Runs `work` on the nodes' values and partial derivatives at z.
    fn with_linearization<T>(
        &self,
        z: &[f64],
        work: impl FnOnce(&[f64], &mut LinearizedProgram) -> T,
    ) -> Result<T> {
        let program = &self.compiled.operator()?.program;
        let ForceState { nodes, linearization, linearized_point, .. } = &mut *self.at(z)?;
        let linearization = match linearization {
            Some(kept) => kept,
            none => none.insert(LinearizedProgram::new(program, Leaf::Variable)?),
        };
        if linearized_point != z {
            linearized_point.clear();
            linearization.linearize(program, &nodes.values)?;
            *linearized_point = z.to_vec();
        }
        Ok(work(&nodes.values, linearization))
    }

    /// The arithmetic in one evaluation.
    pub fn work(&self) -> usize {
        self.compiled.operator().map_or(0, |operator| operator.program.work())
    }

    pub fn jacobian_form(&self) -> JacobianChoice {
        self.compiled.operator().map_or(JacobianChoice::Explicit, |operator| operator.choice)
    }

    /// Writes the forces, and returns the least of the expressions that must be nonnegative for the losses to be
    /// defined.
    pub fn read(&self, z: &[f64], out: &mut [f64]) -> Result<f64> {
        let program = &self.compiled.operator()?.program;
        let values = &self.at(z)?.nodes.values;
        program.read(values, 0, out);
        Ok((z.len()..program.output_count()).map(|k| program.output(values, k)).fold(f64::INFINITY, f64::min))
    }

    /// False if the forces call a function, which doesn't show its terms.
    pub fn term_sizes(
        &self,
        z: &[f64],
        of_variable: &dyn Fn(usize) -> TermSizes,
        tol: f64,
        out: &mut [TermSizes],
    ) -> Result<bool> {
        if self.compiled.operator()?.program.has_calls() {
            return Ok(false);
        }
        let ForceState { nodes, size_scratch, .. } = &mut *self.at(z)?;
        self.compiled.operator()?.program.term_sizes(&nodes.values, of_variable, tol, size_scratch, out)?;
        Ok(true)
    }

    pub fn add_difference_errors(&self, z: &[f64], out: &mut [f64]) -> Result<()> {
        if self.compiled.has_callables {
            self.compiled.operator()?.program.add_difference_errors(&self.at(z)?.nodes.values, out);
        }
        Ok(())
    }

    pub fn add_influences(&self, z: &[f64], weights: &[f64], out: &mut [f64]) -> Result<()> {
        let program = &self.compiled.operator()?.program;
        self.with_linearization(z, |values, linearized| {
            linearized.add_influences(program, values, weights, out)
        })
    }

    pub fn statement_at(&self, z: &[f64]) -> Result<MutexGuard<'_, LossValues>> {
        let mut evaluated = lock(&self.statement);
        self.compiled.statement()?.evaluate(z, &mut evaluated).map(|()| evaluated)
    }

    /// Fixes each unknown that an infinite force pushes against a bound, such as the multiplier of an infinite
    /// capacity.
    pub fn fix_at_infinite_forces(&self, region: &mut Region) -> Result<()> {
        let state = lock(&self.state);
        let forces = self.compiled.operator()?.program.infinities(&state.nodes.values);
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
        let operator = self.compiled.operator()?;
        if operator.is_formed_by_columns() {
            let dense = self
                .with_linearization(z, |values, linearized| operator.by_columns(values, linearized, watch))?;
            return dense.map(Matrix::Dense);
        }
        operator.jacobian_plan(watch)?.matrix(&operator.program, &mut self.at(z)?.nodes)
    }

    /// The Jacobian in the cheaper of the forms that can be factored.
    pub fn formed_jacobian(&self, z: &[f64], watch: &Watch) -> Result<Jacobian> {
        if let Some(own) = self.compiled.operator()?.aggregated(watch)? {
            let form = linear::Form::Augmented { aggregates: own.size().aggregates };
            return Ok(Jacobian { matrix: Matrix::Sparse(self.augmented(own, z)?), form });
        }
        self.jacobian(z, watch).map(Jacobian::from)
    }

    fn augmented(&self, own: &Aggregated, z: &[f64]) -> Result<Sparse> {
        let ForceState { nodes, aggregated_scratch, .. } = &mut *self.at(z)?;
        own.matrix(&self.compiled.operator()?.program, &nodes.values, aggregated_scratch)
    }

    /// A matrix that agrees with the Jacobian in the diagonal blocks of these players, and in their columns of the
    /// multipliers' and the kinks' rows.
    pub fn players_jacobian(&self, z: &[f64], players: &[usize], watch: &Watch) -> Result<Matrix> {
        let model = &self.compiled.model;
        if let Some(blocks) = self.blocks(z, watch)? {
            return Ok(Matrix::Sparse(blocks));
        }
        if let Some(own) = self.compiled.operator()?.aggregated(watch)? {
            return own.players_part(&self.augmented(own, z)?, model, players, watch).map(Matrix::Sparse);
        }
        self.jacobian(z, watch)
    }

    /// The players' own blocks, if they are cheaper than the whole Jacobian.
    fn blocks(&self, z: &[f64], watch: &Watch) -> Result<Option<Sparse>> {
        let Compiled { model, conditions, .. } = &*self.compiled;
        let operator = self.compiled.operator()?;
        if !operator.has_blocks(model) {
            return Ok(None);
        }
        let ForceState { nodes, block_scratch, .. } = &mut *self.at(z)?;
        operator.blocks(model, conditions, &nodes.values, block_scratch, watch).map(Some)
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
            self.compiled.operator()?.program.rounding_errors(&self.at(&vec![0.0; n])?.nodes.values);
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
            Some(plan) => plan.matrix(&operator.program, &mut self.at(&origin)?.nodes),
            None => self.jacobian(&origin, &Watch::default()),
        };
        lock(&self.state).nodes.free_scratch();
        matrix
    }

    pub fn products(self: &Arc<Self>, x: &[f64]) -> Result<Arc<dyn JacobianProducts>> {
        self.with_linearization(x, |_, _| ())?;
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
        let program = &self.forces.compiled.operator()?.program;
        self.forces.with_linearization(&self.point, |values, linearized| {
            if transposed {
                out.fill(0.0);
                linearized.vjp(program, values, v, |_, i, adjoint| out[i] = adjoint)
            } else {
                linearized.jvp(program, values, |_, i| v.get(i).copied().unwrap_or(f64::NAN), out)
            }
        })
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
        let blocks = if compiled.controls.is_empty() { None } else { forces.blocks(&self.point, watch)? };
        let mut diagonal = vec![0.0; self.point.len()];
        if blocks.is_none() || compiled.controls.len() < diagonal.len() {
            let program = &compiled.operator()?.program;
            forces.with_linearization(&self.point, |values, linearized| {
                linearized.direct_partials(program, values, &mut diagonal)
            })??;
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

//! A model's conditions as a bifunction: with a matrix if they are affine, and else with the tape as the operator.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use equipoise_expression::Leaf;
use equipoise_linalg::Matrix;
use equipoise_problem::bifunction::{Bifunction, Kernel, Linear, Objection, Section};
use equipoise_problem::context::ensure_defined;
use equipoise_problem::error::require;
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Result};

use super::compiled::{Compiled, Evaluation, Form, Function};
use super::curvature;

/// The forces for the present parameters, which the model's solver changes in place.
pub(super) struct Forces {
    compiled: Arc<Compiled>,
    /// The nodes' values, and the unknowns that they were last computed for.
    state: Mutex<(Evaluation, Vec<f64>)>,
}

impl Forces {
    pub fn new(compiled: Arc<Compiled>) -> Self {
        Self { compiled, state: Mutex::default() }
    }

    fn function(&self) -> Result<&Function> {
        let Form::Conditions(function) = &self.compiled.form else {
            return Err(equipoise_problem::Error::stalled("the model has no conditions"));
        };
        Ok(function)
    }

    pub fn load(&self, parameters: &[f64]) -> Result<()> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        state.1.clear();
        self.function()?.load(parameters, &mut state.0)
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

    /// The outputs from `first` on.
    pub fn read(&self, z: &[f64], first: usize, out: &mut [f64]) -> Result<()> {
        self.function()?.program.read(&self.at(z)?.0.values, first, out);
        Ok(())
    }

    pub fn jacobian(&self, z: &[f64]) -> Result<Matrix> {
        self.function()?.jacobian(&mut self.at(z)?.0)
    }

    /// The constant of affine forces.
    pub fn constant(&self) -> Result<Vec<f64>> {
        let mut q = vec![0.0; self.compiled.dim()];
        self.read(&q.clone(), 0, &mut q)?;
        let bad = q.iter().position(|value| !value.is_finite());
        require!(bad.is_none(), "F[{}] is NaN or infinite for these parameters", bad.unwrap_or(0));
        Ok(q)
    }

    /// The matrix of affine forces.
    pub fn matrix(&self) -> Result<Matrix> {
        self.jacobian(&vec![0.0; self.compiled.dim()])
    }

    pub fn bifunction(self: &Arc<Self>) -> Result<Bifunction> {
        let (linear, q) = match self.compiled.forces.is_nonlinear {
            true => (None, Vec::new()),
            false => (Some(Linear::of(self.matrix()?)), self.constant()?),
        };
        linear.iter().try_for_each(|linear| {
            equipoise_problem::check::finite("the model's coefficients", linear.operator.values())
        })?;
        Ok(Bifunction::new(Conditions { forces: self.clone(), linear }, Some(self.compiled.dim()), q))
    }
}

struct Conditions {
    forces: Arc<Forces>,
    linear: Option<Linear>,
}

impl Kernel for Conditions {
    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        cx.count();
        cx.watch.poll(self.forces.function()?.program.work())?;
        if let Some(linear) = &self.linear {
            linear.operator.mul(&section.point, &mut section.slope);
            return Ok(());
        }
        self.forces.read(&section.point, 0, &mut section.slope)?;
        ensure_defined("the model", &section.slope, &section.point)
    }

    fn linear(&self) -> Option<&Linear> {
        self.linear.as_ref()
    }

    fn has_jacobian(&self) -> bool {
        true
    }

    fn jacobian(&self, x: &[f64], _: Context) -> Result<Option<Matrix>> {
        self.forces.jacobian(x).map(Some)
    }

    fn is_native(&self) -> bool {
        true
    }

    fn objection(
        &self,
        region: &Region,
        (x, gradient): (&[f64], &[f64]),
        cx: Context,
    ) -> Result<Option<Objection>> {
        curvature::objection(&self.forces.compiled, &self.forces, region, (x, gradient), cx)
    }
}

//! A compiled model with values for its parameters, as an ordinary problem with a solver. It knows no leader.

mod rounding;
pub(crate) mod sensitivity;

use std::sync::Arc;

use equipoise_linalg::vector::all_finite;
use equipoise_problem::error::require;
use equipoise_problem::set::Region;
use equipoise_problem::{Change, Options, Outcome, Problem, Result, Status, Watch, check};
use equipoise_solver::Solver;

use crate::compile::conditions::MultiplierPlace;
use crate::compile::{Compiled, LinearForm, ModelForm};
use crate::evaluate::forces::Forces;
use crate::evaluate::polyhedron::PolyhedronValues;

pub(crate) struct ModelInstance {
    pub compiled: Arc<Compiled>,
    pub parameters: Arc<Vec<f64>>,
    pub solver: Solver,
    pub forces: Arc<Forces>,
    pub polyhedron_values: PolyhedronValues,
    /// The bounds and rows, before the sets of single variables.
    polyhedron: Option<Region>,
}

/// The multipliers of the problem of a single player or of a leader, at its solution.
pub struct ShadowPrices {
    pub constraints: Vec<f64>,
    /// For each variable, the derivative of the Lagrangian in it, which its bound takes up.
    pub slopes: Vec<f64>,
    /// Under a leader, the multiplier of each variable's condition.
    pub conditions: Vec<f64>,
}

fn require_ordered(region: &Region) -> Result<()> {
    for (i, (lower, upper)) in region.lower.iter().zip(&region.upper).enumerate() {
        require!(lower <= upper, "lower must not exceed upper, but for x[{i}] they are {lower} and {upper}");
    }
    Ok(())
}

impl ModelInstance {
    pub fn of(compiled: Arc<Compiled>, parameters: Vec<f64>, options: Options) -> Result<Self> {
        let forces = Arc::new(Forces::new(compiled.clone()));
        let mut polyhedron_values = PolyhedronValues::default();
        let mut polyhedron = compiled.polyhedron(&parameters, &mut polyhedron_values, None)?;
        let f = match &compiled.form {
            ModelForm::Conditions(_) => {
                forces.load(&parameters)?;
                forces.fix_at_infinite_forces(&mut polyhedron)?;
                forces.bifunction(&polyhedron)?
            }
            ModelForm::Sections(sections) => sections.clone().at(&parameters)?,
        };
        let region = Arc::new(compiled.region(polyhedron.clone())?);
        let mut solver = Solver::of(Problem::new(f, region)?, options);
        if compiled.conditions.start.iter().any(|start| *start != 0.0) {
            solver.set_start(&compiled.conditions.start, false)?;
        }
        Ok(Self {
            compiled,
            parameters: Arc::new(parameters),
            solver,
            forces,
            polyhedron_values,
            polyhedron: Some(polyhedron),
        })
    }

    /// The same model and start with the explicit matrix, for one that [has a spare one](Compiled::has_spare_matrix).
    pub fn with_matrix(&self, watch: &Watch) -> Result<Self> {
        let Self { compiled, parameters, solver, .. } = self;
        let model = compiled.model.clone();
        let compiled = Compiled::in_form(model, None, LinearForm::AugmentedRows, parameters, watch)?;
        let mut explicit = Self::of(Arc::new(compiled), parameters.to_vec(), solver.options.clone())?;
        if let (Some(start), is_solution) = solver.start() {
            explicit.solver.set_start(start, is_solution)?;
        }
        Ok(explicit)
    }

    pub fn require_ordered_bounds(&self) -> Result<()> {
        self.polyhedron.iter().try_for_each(require_ordered)
    }

    pub fn multiplier_places(&self) -> &[MultiplierPlace] {
        &self.compiled.conditions.multiplier_places
    }

    /// Takes new values of all parameters. A refused update changes nothing.
    pub fn update(&mut self, parameters: &[f64]) -> Result<()> {
        check::length("the parameters", parameters, self.parameters.len())?;
        self.apply(parameters, false).inspect_err(|_| drop(self.forces.load(&self.parameters)))
    }

    /// Loads new parameters, and keeps the matrices and factors that they leave unchanged. With `tolerate_crossing`,
    /// a lower bound above an upper one is left for the solver to report.
    pub fn apply(&mut self, parameters: &[f64], tolerate_crossing: bool) -> Result<()> {
        let compiled = &self.compiled;
        let old = self.polyhedron.as_ref();
        let has_conditions = !matches!(compiled.form, ModelForm::Sections(_));
        let may_have_infinite_forces =
            !(all_finite(parameters) && all_finite(&self.parameters)) || compiled.has_infinite_constants;
        let is_new = may_have_infinite_forces
            || compiled.set_parameters.iter().any(|&i| parameters[i] != self.parameters[i]);
        let mut polyhedron =
            is_new.then(|| compiled.polyhedron(parameters, &mut self.polyhedron_values, old)).transpose()?;
        if has_conditions {
            self.forces.load(parameters)?;
            polyhedron
                .iter_mut()
                .filter(|_| may_have_infinite_forces)
                .try_for_each(|bounds| self.forces.fix_at_infinite_forces(bounds))?;
        }
        polyhedron.iter().filter(|_| !tolerate_crossing).try_for_each(require_ordered)?;
        let region = polyhedron.clone().map(|polyhedron| compiled.region(polyhedron)).transpose()?;
        let mut f = None;
        let mut q = None;
        let bounds = region.as_ref().unwrap_or(&self.solver.problem.region);
        match &compiled.form {
            ModelForm::Sections(sections) => f = Some(sections.clone().at(parameters)?),
            ModelForm::Conditions(_) => {
                if !compiled.forces.is_nonlinear && compiled.forces.on_parameters {
                    q = Some(self.forces.constant(bounds)?);
                    if compiled.forces.has_varying_partials
                        && self.solver.problem.f.matrix() != Some(&self.forces.matrix()?)
                    {
                        f = Some(self.forces.bifunction(bounds)?);
                    }
                }
            }
        }
        let same_rows = |new: &Region| {
            let is_same = |old: &Region| {
                old.row_blocks()
                    .iter()
                    .zip(new.row_blocks())
                    .all(|(old, new)| new.rhs.is_empty() || Arc::ptr_eq(&old.matrix, &new.matrix))
            };
            old.is_some_and(is_same)
                && region
                    .as_ref()
                    .is_some_and(|region| region.row_count() == self.solver.problem.region.row_count())
        };
        let keeps_rows = polyhedron.as_ref().is_none_or(same_rows);
        q.iter().try_for_each(|q| check::finite("the model's constants", q))?;
        self.solver.replace(f, region.map(Arc::new), keeps_rows)?;
        self.solver.update(None, Change { q: q.as_deref(), ..Change::default() })?;
        self.polyhedron = polyhedron.or(self.polyhedron.take());
        Arc::make_mut(&mut self.parameters).copy_from_slice(parameters);
        Ok(())
    }

    /// A start of the declared variables, followed by the default start of the multipliers and the kinks' unknowns.
    pub fn with_other_unknowns(&self, start: &[f64]) -> Vec<f64> {
        [start, &self.compiled.conditions.start[start.len()..]].concat()
    }

    /// All unknowns, from the declared variables, each constraint's multiplier and the kinks' unknowns. A multiplier
    /// that is missing gets its default start, and missing unknowns of kinks select the active pieces.
    pub fn unknowns(&self, x: &[f64], multipliers: &[f64], kinks: &[f64]) -> Result<Vec<f64>> {
        let mut z = self.with_other_unknowns(x);
        for (place, &multiplier) in self.multiplier_places().iter().zip(multipliers) {
            if let (MultiplierPlace::Unknown(i), true) = (*place, multiplier.is_finite()) {
                z[i] = multiplier;
            }
        }
        let own_kinks = &mut z[self.compiled.conditions.multipliers.end..];
        if own_kinks.len() == kinks.len() {
            own_kinks.copy_from_slice(kinks);
        } else {
            let region = self.solver.region();
            self.forces.choose_pieces(&mut z, &region.lower, &region.upper)?;
        }
        Ok(z)
    }

    /// At a solution with these multipliers.
    pub fn shadow_prices(&self, x: &[f64], multipliers: &[f64], kinks: &[f64]) -> Result<ShadowPrices> {
        if matches!(self.compiled.form, ModelForm::Sections(_)) {
            let conditions = Compiled::new(self.compiled.model.clone(), &self.parameters, &Watch::default())?;
            return Self::of(conditions.into(), self.parameters.to_vec(), Options::default())?.shadow_prices(
                x,
                multipliers,
                &[],
            );
        }
        let z = self.unknowns(x, multipliers, kinks)?;
        let mut slopes = vec![0.0; z.len()];
        self.forces.read(&z, &mut slopes)?;
        let region = self.solver.region().without_aggregates()?;
        for (place, multiplier) in self.multiplier_places().iter().zip(multipliers) {
            let row = match *place {
                MultiplierPlace::Inequality(row) => row,
                MultiplierPlace::Equation(row) => region.ineq.rhs.len() + row,
                _ => continue,
            };
            region.for_row(row, |i, entry| slopes[i] += multiplier * entry);
        }
        Ok(ShadowPrices { constraints: multipliers.to_vec(), slopes, conditions: Vec::new() })
    }

    /// The multiplier of each constraint. Those of the leader's constraints are zero.
    pub fn constraint_multipliers(&mut self, outcome: &Outcome, watch: &Watch) -> Result<Vec<f64>> {
        let needs_rows = outcome.multipliers.is_none()
            && outcome.status == Status::Solved
            && self.compiled.conditions.rows.iter().any(|rows| !rows.is_empty());
        let found = if needs_rows { self.solver.row_multipliers(watch)? } else { Vec::new() };
        let rows = outcome.multipliers.as_ref().map_or(&found, |multipliers| &multipliers.values);
        let row = |row: usize| rows.get(row).copied().unwrap_or(f64::NAN);
        let multiplier = |place: &MultiplierPlace| match *place {
            MultiplierPlace::Inequality(k) => row(k),
            MultiplierPlace::Equation(k) => row(self.solver.problem.region.ineq.rhs.len() + k),
            MultiplierPlace::Unknown(i) => outcome.x[i],
            MultiplierPlace::Leader(_) => 0.0,
        };
        Ok(self.multiplier_places().iter().map(multiplier).collect())
    }
}

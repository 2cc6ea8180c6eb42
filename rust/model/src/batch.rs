//! Batches of a model: its solutions for many rows of parameters, and their derivatives.

use std::sync::Arc;

use equipoise_linalg::Dense;
use equipoise_problem::error::require;
use equipoise_problem::{Error, Result, Status, Watch, check};
use equipoise_solver::{Batch, BatchPlan, Starts, Summary, WarmStartPolicy};

use crate::compile::conditions::MultiplierPlace;
use crate::derivatives::Outputs;
use crate::instance::ModelInstance;
use crate::leader::Leading;
use crate::presolve::BatchPresolve;
use crate::solver::{ModelOutcome, ModelSolver};

/// The parameters that differ from the solver's own, for `count` problems.
pub struct ParameterRows {
    pub count: usize,
    /// Each table has the indices of some parameters, and their values: one row per problem, or one row for all.
    pub tables: Vec<(Vec<usize>, Dense)>,
}

/// The derivative that is wanted for each row of a batch.
pub struct BatchDerivative<'a> {
    /// The parameters' tangents for a JVP, or the outputs' weights for a VJP.
    pub given: &'a Dense,
    /// The parameters to differentiate in.
    pub places: &'a [usize],
    pub outputs: &'a Outputs,
    pub is_adjoint: bool,
}

impl ParameterRows {
    fn fit(&self, parameters: usize) -> bool {
        self.tables.iter().all(|(places, table)| {
            [1, self.count].contains(&table.rows)
                && table.cols == places.len()
                && places.iter().all(|&at| at < parameters)
        })
    }

    /// `is_first` says whether the values that all rows share are still to be written.
    fn write(&self, row: usize, is_first: bool, parameters: &mut [f64]) {
        for (places, table) in self.tables.iter().filter(|(_, table)| is_first || table.rows > 1) {
            let values = table.row(row.min(table.rows - 1));
            places.iter().zip(values).for_each(|(&at, value)| parameters[at] = *value);
        }
    }
}

impl ModelSolver {
    /// Runs `each` for every row, on a solver of the same model that has that row's parameters.
    fn for_batch_member(
        &self,
        rows: &ParameterRows,
        width: usize,
        plan: BatchPlan,
        presolve: &BatchPresolve,
        each: impl Fn(&mut Self, usize, &mut [f64], &Watch) -> Result<Summary> + Sync,
    ) -> Result<Batch> {
        require!(rows.fit(self.instance.parameters.len()), "the batch doesn't fit the model's parameters");
        let compiled = &self.instance.compiled;
        let parameters = &self.instance.parameters;
        let levels = self.leading.as_ref().map(Leading::shared);
        let options = self.instance.solver.options.for_batch_member();
        let plan =
            if self.instance.solver.has_callables() { BatchPlan { threads: Some(1), ..plan } } else { plan };
        let solver_of = |values: &[f64]| {
            let instance = ModelInstance::of(compiled.clone(), values.to_vec(), options.clone())?;
            Result::Ok(Self {
                instance,
                leading: levels.clone().map(Leading::new),
                presolve: presolve.for_worker(values)?,
            })
        };
        let fresh = |row: usize| {
            let mut values = parameters.to_vec();
            rows.write(row, true, &mut values);
            // If this row makes the model undefined, `apply` below fails again and reports it.
            Ok((solver_of(&values).or_else(|_| solver_of(parameters))?, values))
        };
        plan.run(rows.count, width, fresh, |(solver, values), row, out, watch| {
            // A row that has needed a costlier form of the model must not pass it on.
            if !(Arc::ptr_eq(&solver.instance.compiled, compiled) && presolve.is_kept_by(&solver.presolve)) {
                *solver = solver_of(parameters)?;
            }
            rows.write(row, false, values);
            match solver.instance.apply(values, true).and_then(|()| each(solver, row, out, watch)) {
                // These parameters make the model undefined, which must not spoil the other rows.
                Err(Error::Input(_)) => {
                    out.fill(f64::NAN);
                    Ok((Status::Stalled, f64::INFINITY, 0))
                }
                other => other,
            }
        })
    }

    /// Each row of the answer holds all unknowns, and then the constraints' multipliers. `starts` has the declared
    /// variables.
    pub fn solve_batch(
        &self,
        rows: &ParameterRows,
        starts: Option<&Dense>,
        plan: BatchPlan,
    ) -> Result<Batch> {
        let starts = Starts::new(starts, rows.count, self.instance.compiled.model.dim())?;
        let own_start = self.instance.solver.start().0;
        let matrix =
            self.instance.solver.problem.f.matrix().filter(|_| self.instance.compiled.model.leader.is_none());
        let has_varying_matrix = self.instance.compiled.forces.has_varying_partials;
        let neighbours = WarmStartPolicy::of(matrix, rows.count)?;
        self.for_batch_member(
            rows,
            self.instance.compiled.dim() + self.multiplier_places().len(),
            plan,
            &BatchPresolve::new(&self.instance, plan.watch)?,
            |own, row, out, watch| {
                let given = starts.of(row).map(|start| own.instance.with_other_unknowns(start));
                let is_known = !has_varying_matrix || own.instance.solver.problem.f.matrix() == matrix;
                let neighbours = if is_known { neighbours } else { WarmStartPolicy::Never };
                let ModelOutcome { outcome, constraint_unknowns, kink_weights, multipliers, .. } =
                    neighbours.solve(own, given.as_deref().or(own_start), watch)?;
                let found = [&outcome.x, &constraint_unknowns, &kink_weights, &multipliers];
                out.iter_mut().zip(found.into_iter().flatten()).for_each(|(out, value)| *out = *value);
                Ok((outcome.status, outcome.residual, outcome.iterations))
            },
        )
    }

    /// Installs a row of [`Self::solve_batch`] as the present solution, so that it can be differentiated.
    fn set_solution(&mut self, found: &[f64], watch: &Watch) -> Result<()> {
        let (unknowns, multipliers) = found.split_at(self.instance.compiled.dim());
        let mut unknowns = unknowns.to_vec();
        self.instance.compiled.model.definitions.iter().for_each(|&(i, _)| unknowns[i] = 0.0);
        self.instance.solver.set_start(&unknowns, true)?;
        if let Some(leading) = &mut self.leading {
            leading.recall(multipliers);
            return Ok(());
        }
        let [inequalities, equations] = self.instance.compiled.conditions.rows.each_ref().map(Vec::len);
        let mut dual = vec![0.0; inequalities + equations];
        for (place, &value) in self.multiplier_places().iter().zip(multipliers) {
            match *place {
                MultiplierPlace::Inequality(row) => dual[row] = value,
                MultiplierPlace::Equation(row) => dual[inequalities + row] = value,
                MultiplierPlace::Unknown(_) | MultiplierPlace::Leader(_) => {}
            }
        }
        // The rows of sets have multipliers too, which must be found again.
        let is_complete = self.instance.solver.problem.lifted_region().row_count() == dual.len();
        let is_known = is_complete && dual.iter().all(|multiplier| multiplier.is_finite());
        self.instance.solver.linearize(is_known.then_some(dual), watch)
    }

    /// Differentiates each row that [`Self::solve_batch`] has `found`. A row's caveat is returned in place of its
    /// iteration count.
    pub fn differentiate_batch(
        &self,
        rows: &ParameterRows,
        found: &Dense,
        request: BatchDerivative,
        plan: BatchPlan,
    ) -> Result<Batch> {
        let BatchDerivative { given, places, outputs, is_adjoint } = request;
        let output_count = self.output_count(outputs);
        let (given_width, output_width) =
            if is_adjoint { (output_count, places.len()) } else { (places.len(), output_count) };
        require!(
            [found.rows, given.rows] == [rows.count; 2]
                && places.iter().all(|&at| at < self.instance.parameters.len())
                && [found.cols, given.cols]
                    == [self.instance.compiled.dim() + self.multiplier_places().len(), given_width],
            "the batch's tables don't fit each other"
        );
        let mut is_wanted = vec![false; self.instance.parameters.len()];
        places.iter().for_each(|&at| is_wanted[at] = true);
        // Only a leader is differentiated on a relaxation.
        let presolve =
            self.leading.as_ref().map(|_| BatchPresolve::new(&self.instance, plan.watch)).transpose()?;
        self.for_batch_member(
            rows,
            output_width,
            plan,
            &presolve.unwrap_or_default(),
            |own, row, out, watch| {
                check::finite("dx", given.row(row))?;
                own.set_solution(found.row(row), watch)?;
                let caveat = if is_adjoint {
                    let gradient = own.adjoint(given.row(row), outputs, &|at| is_wanted[at], watch)?;
                    out.iter_mut().zip(places).for_each(|(out, &at)| *out = gradient.values[at]);
                    gradient.caveat
                } else {
                    let mut change = vec![0.0; is_wanted.len()];
                    places.iter().zip(given.row(row)).for_each(|(&at, tangent)| change[at] = *tangent);
                    let tangents = own.derivative(&change, outputs, watch)?;
                    out.copy_from_slice(&tangents.values);
                    tangents.caveat
                };
                Ok((Status::Solved, 0.0, caveat.map_or(0, |caveat| caveat as usize)))
            },
        )
    }
}

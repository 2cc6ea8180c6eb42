//! The MPEC's lower level: solves and checks the followers' equilibrium, with the leader's controls fixed.

use equipoise_expression::{Id, Leaf, Program, ZERO};
use equipoise_linalg::vector::{clip, larger};
use equipoise_problem::{Change, Outcome, Result, Watch};
use equipoise_solver::Offered;

use crate::compile::conditions::MultiplierPlace;
use crate::instance::ModelInstance;

impl ModelInstance {
    fn controls(&self) -> &[usize] {
        self.compiled.model.leader.as_ref().map_or(&[], |leader| &leader.controls)
    }

    /// Runs `work` with these variables fixed where z has them.
    fn with_fixed<T>(
        &mut self,
        controls: &[usize],
        z: &[f64],
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if controls.is_empty() {
            return work(self);
        }
        self.solver.restore_rows();
        let stated = self.solver.problem.region.clone();
        let [mut lower, mut upper] =
            [&stated.lower, &stated.upper].map(|bounds| bounds[..stated.dim].to_vec());
        controls.iter().for_each(|&i| [lower[i], upper[i]] = [clip(z[i], lower[i], upper[i]); 2]);
        self.solver
            .problem
            .apply(Change { lower: Some(&lower), upper: Some(&upper), ..Change::default() }, true)?;
        let done = work(self);
        self.solver.replace(None, Some(stated), true)?;
        done
    }

    /// The followers' equilibrium, within this many iterations, and its multipliers.
    pub(super) fn follow(
        &mut self,
        start: &[f64],
        max_iter: usize,
        watch: &Watch,
    ) -> Result<(Outcome, Vec<f64>)> {
        let options = self.solver.options.clone();
        self.solver.options.max_iter = max_iter;
        let controls = self.controls().to_vec();
        let found = self.with_fixed(&controls, start, |own| {
            let outcome = watch.nested(|watch| own.solve_conditions(Some(start), watch))?;
            let multipliers = own.constraint_multipliers(&outcome, watch)?;
            Ok((outcome, multipliers))
        });
        self.solver.options = options;
        found
    }

    /// The usual verdict on them. `x` is a point of the leader's program.
    pub(super) fn judge_followers(&mut self, x: &[f64], watch: &Watch) -> Result<Offered> {
        let n = self.compiled.dim();
        let rows: usize = self.compiled.conditions.rows.iter().map(Vec::len).sum();
        let has_all_multipliers = rows > 0 && self.compiled.conditions.within.is_empty();
        let dual = has_all_multipliers.then(|| x[n..n + rows].to_vec());
        // A control that feels no force stays free, so that its terms count in the sizes of the conditions.
        let region = &self.solver.problem.region;
        let mut is_forced = vec![region.has_callables(); region.width()];
        (0..region.row_count()).for_each(|row| region.for_row(row, |i, _| is_forced[i] = true));
        let is_forced = |i: &usize| is_forced[*i] || self.compiled.conditions.forces[*i] != ZERO;
        let forced: Vec<usize> = self.controls().iter().copied().filter(is_forced).collect();
        let offered = self.with_fixed(&forced, x, |own| own.solver.offer(&x[..n], dual, watch))?;
        let found = self.solver.start().0.unwrap_or(x);
        Ok(if self.controls().iter().all(|&i| found[i] == x[i]) { offered } else { Offered::Refused })
    }

    /// The leader's constraint that z breaks by the largest share of its terms, and that share. An equation counts
    /// even if it is met, since only a verdict knows how closely it must be.
    pub(super) fn broken_constraint(&self, z: &[f64]) -> Result<Option<(usize, f64)>> {
        let model = &self.compiled.model;
        let numbers: Vec<usize> = (0..model.constraints.len())
            .filter(|&k| matches!(self.multiplier_places()[k], MultiplierPlace::Leader(_)))
            .collect();
        let program = Program::new(
            &model.tape,
            &numbers.iter().map(|&k| model.constraints[k].value).collect::<Vec<Id>>(),
        )?;
        let mut values = program.values()?;
        program.run(Leaf::Parameter, &self.parameters, &mut values);
        program.run(Leaf::Variable, z, &mut values);
        let tangents = program.jvp(&values, |kind, i| if kind == Leaf::Variable { z[i] } else { 0.0 })?;
        let broken = |(at, &k): (usize, &usize)| {
            let value = program.output(&values, at);
            let share = value.abs() / larger(value.abs() + tangents[at].abs(), f64::MIN_POSITIVE);
            (model.constraints[k].is_equation || value > 0.0 || value.is_nan())
                .then_some((k, if share.is_nan() { 1.0 } else { share }))
        };
        Ok(numbers.iter().enumerate().filter_map(broken).max_by(|a, b| a.1.total_cmp(&b.1)))
    }
}

//! The relaxed model, and the way from its solution back to the whole one.

use std::collections::HashMap;
use std::sync::Arc;

use equipoise_problem::{Error, Multipliers, Options, Outcome, Result, Watch};
use equipoise_solver::Offered;

use super::omission::{ConstraintOrigins, Omission};
use super::splits;
use crate::compile::{Compiled, LinearForm};
use crate::instance::ModelInstance;

pub(super) struct RelaxedModel {
    pub instance: ModelInstance,
    pub origins: Arc<ConstraintOrigins>,
    /// The whole model's unknowns at the last solution.
    last_solution: Vec<f64>,
}

impl RelaxedModel {
    /// `None` if it would be the whole model.
    pub fn new(whole: &ModelInstance, omission: &Omission, watch: &Watch) -> Result<Option<Self>> {
        if omission.changes_nothing(&whole.compiled.model) {
            return Ok(None);
        }
        let (model, origins) = omission.applied_to(whole)?;
        let compiled = Compiled::in_form(model, None, LinearForm::Augmented, &whole.parameters, watch)?;
        Self::of(Arc::new(compiled), Arc::new(origins), &whole.parameters).map(Some)
    }

    pub fn of(compiled: Arc<Compiled>, origins: Arc<ConstraintOrigins>, parameters: &[f64]) -> Result<Self> {
        let instance = ModelInstance::of(compiled, parameters.to_vec(), Options::default())?;
        Ok(Self { instance, origins, last_solution: Vec::new() })
    }

    /// Discards what earlier solves have left in its solver.
    pub fn forget(&mut self) -> Result<()> {
        self.last_solution.clear();
        self.instance.solver.forget(None)
    }

    pub fn solve(
        &mut self,
        whole: &ModelInstance,
        x: Option<&[f64]>,
        options: Options,
        watch: &Watch,
    ) -> Result<Outcome> {
        let own = &mut self.instance;
        if own.parameters != whole.parameters || own.compiled.has_callables {
            own.apply(&whole.parameters, true)?;
        }
        own.solver.options = options;
        let other_start = whole.solver.start().0.filter(|start| *start != self.last_solution);
        let start =
            x.or(other_start).map(|start| own.with_other_unknowns(&start[..own.compiled.model.dim()]));
        own.solve_conditions(start.as_deref(), watch)
    }

    /// The aggregates and the multipliers of the whole model's rows, if those are a polyhedron. In each block the stated
    /// rows come first, then those that only one of the models has, and then those of the variables' sets.
    fn whole_dual(&self, whole: &ModelInstance, own: &Multipliers) -> Option<Vec<f64>> {
        let region =
            Some(&whole.solver.problem.region).filter(|region| region.is_polyhedral_with_aggregates())?;
        let [inequalities, equations] = whole.compiled.conditions.rows.each_ref().map(Vec::len);
        let own_inequalities = self.instance.compiled.conditions.rows[0].len();
        let own_equations = self.instance.solver.problem.region.aggregates.end.max(equations);
        let zeros = &vec![0.0; region.aggregates.len()][..];
        let (ineq, eq) = (own.ineq(), own.eq());
        let blocks = [
            zeros,
            &ineq[..inequalities],
            &ineq[own_inequalities..],
            &eq[..equations],
            zeros,
            &eq[own_equations..],
        ];
        Some(blocks.concat()).filter(|dual| dual.len() == zeros.len() + region.row_count())
    }

    /// The whole model's unknowns and multipliers, if the verdict accepts this solution there. The outcome then gets the
    /// residual on the whole model.
    pub fn offer(
        &mut self,
        whole: &mut ModelInstance,
        outcome: &mut Outcome,
        watch: &Watch,
    ) -> Result<Option<(Vec<f64>, Vec<f64>)>> {
        let mut multipliers = vec![0.0; whole.multiplier_places().len()];
        let own_multipliers = self.instance.constraint_multipliers(outcome, watch)?;
        let ConstraintOrigins { kept, splits } = &*self.origins;
        kept.iter().zip(&own_multipliers).for_each(|(&k, multiplier)| multipliers[k] = *multiplier);
        for split in splits {
            multipliers[split.stated] = own_multipliers[split.pieces.clone()].iter().sum();
        }
        let n = whole.compiled.model.dim();
        let mut z = whole.unknowns(&outcome.x[..n], &multipliers, &[])?;
        let solved: HashMap<_, _> = self.instance.compiled.conditions.kink_unknowns.iter().cloned().collect();
        for (kink, unknowns) in &whole.compiled.conditions.kink_unknowns {
            if let Some(own) = solved.get(kink).filter(|own| own.len() == unknowns.len()) {
                z[unknowns.clone()].copy_from_slice(&outcome.x[own.clone()]);
            }
        }
        splits::weigh_pieces(splits, &own_multipliers, &whole.compiled.conditions, &mut z);
        let dual = outcome.multipliers.as_ref().and_then(|own| self.whole_dual(whole, own));
        whole.forces.note_local_minimum(&z[..n]);
        let residual = match whole.solver.offer(&z, dual, watch) {
            Ok(Offered::Solved(residual)) => residual,
            Ok(_) | Err(Error::Halt(..)) => return Ok(None),
            Err(error) => return Err(error),
        };
        self.last_solution = whole.solver.start().0.unwrap_or_default().to_vec();
        outcome.x[..n].copy_from_slice(&self.last_solution[..n]);
        outcome.residual = residual;
        Ok(Some((self.last_solution.clone(), multipliers)))
    }
}

//! The relaxed model, and the way from its solution back to the whole one.

use std::collections::HashMap;
use std::sync::Arc;

use equipoise_expression::{Binary, Leaf, ZERO};
use equipoise_linalg::vector::larger;
use equipoise_problem::{Error, Multipliers, Options, Outcome, Result, Watch};
use equipoise_solver::{Offered, Sensitivity};

use super::omission::{ConstraintOrigins, Omission};
use super::splits;
use crate::compile::{Compiled, LinearForm};
use crate::instance::ModelInstance;
use crate::leader::{LeaderOutputs, Leading, OmittedLimits, Product, SharedLevels};

/// What is compiled of it. The workers of a batch share this.
pub(super) struct RelaxedForm {
    pub compiled: Arc<Compiled>,
    origins: ConstraintOrigins,
    levels: Option<SharedLevels>,
}

impl RelaxedForm {
    /// `None` if it would be the whole model.
    pub fn new(whole: &ModelInstance, omission: &Omission, watch: &Watch) -> Result<Option<Arc<Self>>> {
        let stated = &whole.compiled.model;
        if omission.changes_nothing(stated) {
            return Ok(None);
        }
        let (mut model, origins) = omission.applied_to(whole)?;
        let mut omitted = None;
        if model.leader.is_some() {
            let tape = model.tape.make_mut()?;
            let values = omission.limits(stated, tape)?;
            omitted = OmittedLimits::new(tape, &values)?;
        }
        let levels = SharedLevels::of(&model, omitted);
        let form = if levels.is_some() { LinearForm::Explicit } else { LinearForm::Augmented };
        let compiled = Arc::new(Compiled::in_form(model, None, form, &whole.parameters, watch)?);
        Ok(Some(Arc::new(Self { compiled, origins, levels })))
    }
}

pub(super) struct RelaxedModel {
    pub form: Arc<RelaxedForm>,
    instance: ModelInstance,
    leading: Option<Leading>,
    /// The whole model's unknowns at the last solution.
    last_solution: Vec<f64>,
}

impl RelaxedModel {
    pub fn of(form: Arc<RelaxedForm>, parameters: &[f64]) -> Result<Self> {
        let instance = ModelInstance::of(form.compiled.clone(), parameters.to_vec(), Options::default())?;
        let leading = form.levels.clone().map(Leading::new);
        Ok(Self { form, instance, leading, last_solution: Vec::new() })
    }

    /// Discards what earlier solves have left in its solver.
    pub fn forget(&mut self) -> Result<()> {
        self.last_solution.clear();
        self.leading.iter_mut().for_each(Leading::forget);
        self.instance.solver.forget(None)
    }

    pub fn solve(
        &mut self,
        whole: &ModelInstance,
        whole_leading: Option<&Leading>,
        x: Option<&[f64]>,
        options: Options,
        watch: &Watch,
    ) -> Result<Outcome> {
        self.load(whole)?;
        self.instance.solver.options = options;
        let mut start = x.or(self.other_start(whole)).map(|start| self.as_start(start));
        // A leader stays in the valley of a solution, even if this model has not found it.
        if let Some(whole_leading) = whole_leading.filter(|leading| x.is_none() && leading.is_warm_in(whole))
        {
            start.take().into_iter().try_for_each(|solution| self.install(&solution, whole_leading))?;
        }
        match &mut self.leading {
            Some(leading) => leading.lead(&mut self.instance, start.as_deref(), watch),
            None => self.instance.solve_conditions(start.as_deref(), watch),
        }
    }

    fn load(&mut self, whole: &ModelInstance) -> Result<()> {
        if self.instance.parameters != whole.parameters || self.instance.compiled.has_callables {
            self.instance.apply(&whole.parameters, true)?;
        }
        Ok(())
    }

    /// The whole model's start, unless it is the last solution of this one.
    fn other_start<'a>(&self, whole: &'a ModelInstance) -> Option<&'a [f64]> {
        whole.solver.start().0.filter(|start| *start != self.last_solution)
    }

    fn as_start(&self, start: &[f64]) -> Vec<f64> {
        self.instance.with_other_unknowns(&start[..self.instance.compiled.model.dim()])
    }

    /// Takes a leader's solution that was found elsewhere.
    fn install(&mut self, solution: &[f64], whole_leading: &Leading) -> Result<()> {
        let multipliers = self.form.origins.kept.iter().map_while(|&k| whole_leading.multipliers.get(k));
        let multipliers: Vec<f64> = multipliers.copied().collect();
        self.leading.iter_mut().for_each(|leading| leading.recall(&multipliers));
        self.instance.solver.set_start(solution, true)
    }

    /// The whole model's outputs, as expressions of this one. A constraint that is left out has a price of zero.
    pub fn outputs(&self, whole: &ModelInstance, stated: &LeaderOutputs) -> Result<LeaderOutputs> {
        let mut tape = stated.tape.try_clone()?;
        let mut prices = vec![ZERO; whole.multiplier_places().len()];
        for (k, number) in self.form.origins.pairs() {
            let own = tape.leaf(Leaf::Price, number)?;
            prices[k] = tape.binary(Binary::Add, prices[k], own)?;
        }
        let ids =
            tape.substitute(&stated.ids, |kind, k| prices.get(k).copied().filter(|_| kind == Leaf::Price))?;
        Ok(LeaderOutputs::new(tape.into(), &ids))
    }

    /// A JVP or a VJP of those outputs at the whole model's solution. `None` unless it is a solution of this one too.
    pub fn differentiate(
        &mut self,
        whole: &ModelInstance,
        whole_leading: &Leading,
        product: Product,
        outputs: &LeaderOutputs,
        watch: &Watch,
    ) -> Result<Option<Sensitivity>> {
        let (Some(solution), true) = whole.solver.start() else { return Ok(None) };
        self.load(whole)?;
        self.instance.solver.options = whole.solver.options.clone();
        if self.other_start(whole).is_some() || !self.instance.solver.start().1 {
            self.install(&self.as_start(solution), whole_leading)?;
            self.last_solution = solution.to_vec();
        }
        let Some(leading) = &mut self.leading else { return Ok(None) };
        // The multipliers follow the outputs.
        let (origins, first) = (&self.form.origins, outputs.ids.len());
        let mut own_weights = vec![0.0; first + self.instance.multiplier_places().len()];
        let own_product = match product {
            Product::Reverse(weights, wanted) => {
                own_weights[..first].copy_from_slice(&weights[..first]);
                origins.pairs().for_each(|(k, number)| own_weights[first + number] = weights[first + k]);
                Product::Reverse(&own_weights, wanted)
            }
            forward => forward,
        };
        let mut found =
            leading.differentiate_within_limits(&mut self.instance, own_product, outputs, watch)?;
        if let (Some(Sensitivity { values, .. }), Product::Forward(_)) = (&mut found, product) {
            let own = values.split_off(first);
            values.extend(origins.summed(&own, whole.multiplier_places().len()));
        }
        Ok(found)
    }

    /// Where the last solve of a leader has ended because of what was left out.
    pub fn take_departure(&mut self) -> Option<Vec<f64>> {
        self.leading.as_mut()?.departure.take()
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
        whole_leading: Option<&mut Leading>,
        outcome: &mut Outcome,
        watch: &Watch,
    ) -> Result<Option<(Vec<f64>, Vec<f64>)>> {
        let own_multipliers = match &self.leading {
            Some(leading) => leading.multipliers.clone(),
            None => self.instance.constraint_multipliers(outcome, watch)?,
        };
        let multipliers = self.form.origins.summed(&own_multipliers, whole.multiplier_places().len());
        let n = whole.compiled.model.dim();
        let mut z = whole.unknowns(&outcome.x[..n], &multipliers, &[])?;
        let solved: HashMap<_, _> = self.instance.compiled.conditions.kink_unknowns.iter().cloned().collect();
        for (kink, unknowns) in &whole.compiled.conditions.kink_unknowns {
            if let Some(own) = solved.get(kink).filter(|own| own.len() == unknowns.len()) {
                z[unknowns.clone()].copy_from_slice(&outcome.x[own.clone()]);
            }
        }
        splits::weigh_pieces(&self.form.origins.splits, &own_multipliers, &whole.compiled.conditions, &mut z);
        whole.forces.note_local_minimum(&z[..n]);
        let offered = match whole_leading {
            Some(leading) => leading.adopt(whole, &z, &multipliers, watch),
            None => {
                let dual = outcome.multipliers.as_ref().and_then(|own| self.whole_dual(whole, own));
                whole.solver.offer(&z, dual, watch)
            }
        };
        let residual = match offered {
            // The whole model has judged only the followers.
            Ok(Offered::Solved(residual)) if self.leading.is_some() => larger(residual, outcome.residual),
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

//! A nonlinear program (NLP) on a tape: an objective and constraint rows, with their Jacobian and the Hessian of the
//! Lagrangian by automatic differentiation.

use equipoise_expression::{Binary, Id, Leaf, Nonsmoothness, Program, Tape, ZERO};
use equipoise_linalg::Sparse;
use equipoise_linalg::vector::uniform_hash;
use equipoise_problem::program::NonlinearProgram;
use equipoise_problem::{Result, Watch};

use super::aggregates::{DerivativePlan, FEWEST_ENTRIES, has_long_shared_sums, with_variables_for};
use super::function::{Evaluation, TapeFunction};
use super::operator::aggregated_if_cheaper;

pub(crate) struct TapeNlp {
    /// The rows, and then the objective.
    values: TapeFunction,
    /// The gradient of the Lagrangian. Its deviation leaves hold the rows' multipliers and then the objective's
    /// weight.
    gradient: Program,
    hessian: DerivativePlan,
    /// The sparsity of the rows' Jacobian and of the Hessian.
    patterns: [Sparse; 2],
    divisors: Vec<Id>,
    /// The values of the last variables, if those stand for aggregates. The last rows then define them.
    aggregates: Option<Program>,
}

/// The program with values for its parameters.
pub(crate) struct LoadedNlp<'a> {
    nlp: &'a TapeNlp,
    values: Evaluation,
    gradient: Evaluation,
    aggregates: Evaluation,
    partials: Vec<f64>,
}

impl TapeNlp {
    /// In the first n variables.
    pub fn new(tape: &mut Tape, objective: Id, rows: &[Id], n: usize, watch: &Watch) -> Result<Self> {
        let outputs = [rows, &[objective]].concat();
        let mut lagrangian_terms = Vec::new();
        for (k, &output) in outputs.iter().enumerate() {
            if !tape.dependence(output).is_nonlinear {
                continue;
            }
            let multiplier = tape.leaf(Leaf::Deviation, k)?;
            lagrangian_terms.push((1.0, tape.binary(Binary::Multiply, multiplier, output)?));
        }
        let leaves =
            (0..n).map(|i| tape.leaf(Leaf::Variable, i)).collect::<std::result::Result<Vec<_>, _>>()?;
        let gradient = tape.gradient(&lagrangian_terms, &leaves, &mut |_, _| Ok(None))?;
        watch.check_now()?;
        let values = TapeFunction::of_variables(tape, &outputs, [outputs.len(), n], watch)?;
        let gradient = Program::new(tape, &gradient)?;
        let aggregated = aggregated_if_cheaper(&gradient, n, watch)?;
        let hessian = DerivativePlan::new(&gradient, [n, n], aggregated, watch)?;
        let pattern = match &hessian {
            DerivativePlan::Explicit(plan) => plan.pattern(n),
            DerivativePlan::Augmented(aggregated) => aggregated.pattern()?,
        };
        let patterns = [values.plan.pattern(rows.len()), pattern];
        Ok(Self {
            divisors: values.program.divisors(),
            values,
            gradient,
            hessian,
            patterns,
            aggregates: None,
        })
    }

    /// The same, with a further variable and a further equation for each long sum that many rows share.
    pub fn with_aggregates(
        tape: &mut Tape,
        objective: Id,
        rows: &[Id],
        n: usize,
        watch: &Watch,
    ) -> Result<Self> {
        let may_be_dense = rows.len() as f64 * n as f64 >= FEWEST_ENTRIES;
        if !(may_be_dense && has_long_shared_sums(&Program::new(tape, rows)?, n)?) {
            return Self::new(tape, objective, rows, n, watch);
        }
        let aggregates = tape.aggregates_of(rows, n)?;
        let lifted = with_variables_for(tape, &aggregates, n, &[&[objective], rows].concat(), |_, _| {})?;
        let own = Self::new(tape, lifted[0], &lifted[1..], n + aggregates.len(), watch)?;
        Ok(Self { aggregates: Some(Program::new(tape, &aggregates)?), ..own })
    }

    /// Its rows are positive where the roots are defined.
    pub fn of_domain(tape: &mut Tape, roots: &[Id], n: usize, watch: &Watch) -> Result<Self> {
        let mut rows = tape.interiors(roots)?;
        rows.retain(|&row| tape.dependence(row).on_variables);
        Self::new(tape, ZERO, &rows, n, watch)
    }

    pub fn load(&self, parameters: &[f64]) -> Result<LoadedNlp<'_>> {
        let partials = equipoise_linalg::zeros(self.values.plan.jacobian.columns.len())?;
        let [values, gradient, aggregates] = Default::default();
        let mut loaded = LoadedNlp { nlp: self, values, gradient, aggregates, partials };
        self.aggregates.iter().try_for_each(|program| loaded.aggregates.load(program, parameters))?;
        self.values.load(parameters, &mut loaded.values)?;
        loaded.gradient.load(&self.gradient, parameters)?;
        Ok(loaded)
    }
}

impl LoadedNlp<'_> {
    /// Whether x lies on a kink or a jump, to within rounding at these lengths of the variables.
    pub fn is_on_kink(&mut self, x: &[f64], lengths: &[f64]) -> Result<bool> {
        let program = &self.nlp.values.program;
        program.run(Leaf::Variable, x, &mut self.values.values);
        let tangent = |kind: Leaf, i: usize| match kind {
            Leaf::Variable => [(0.5 + uniform_hash(i)) * lengths[i]; 2],
            _ => [0.0; 2],
        };
        let values = &self.values.values;
        Ok(program.may_be_nonsmooth(values)
            && program.nonsmoothness(values, tangent, |_| true)? == Some(Nonsmoothness::Kink))
    }

    /// Whether each row is minus infinity whatever the variables, as it is under an infinite limit.
    pub fn unlimited_rows(&self) -> impl Iterator<Item = bool> + use<> {
        let infinities = self.nlp.values.program.infinities(&self.values.values);
        infinities.into_iter().map(|row| row == f64::NEG_INFINITY)
    }
}

impl NonlinearProgram for LoadedNlp<'_> {
    fn patterns(&self) -> [&Sparse; 2] {
        self.nlp.patterns.each_ref()
    }

    fn append_aggregates(&mut self, x: &mut Vec<f64>) {
        let Some(program) = &self.nlp.aggregates else { return };
        let values = &mut self.aggregates.values;
        program.run(Leaf::Variable, x, values);
        x.extend((0..program.output_count()).map(|k| program.output(values, k)));
    }

    fn values(&mut self, x: &[f64], rows: &mut [f64]) -> f64 {
        let program = &self.nlp.values.program;
        program.run(Leaf::Variable, x, &mut self.values.values);
        program.read(&self.values.values, 0, rows);
        program.output(&self.values.values, rows.len())
    }

    fn divisors(&self) -> Vec<f64> {
        self.nlp.divisors.iter().map(|&id| self.values.values[id as usize]).collect()
    }

    fn derivatives(&mut self, gradient: &mut [f64], jacobian: &mut [f64]) {
        self.nlp.values.write_jacobian(&mut self.values, &mut self.partials);
        let (of_rows, of_objective) = self.partials.split_at(jacobian.len());
        jacobian.copy_from_slice(of_rows);
        gradient.fill(0.0);
        let columns = &self.nlp.values.plan.jacobian.columns[jacobian.len()..];
        columns.iter().zip(of_objective).for_each(|(&i, partial)| gradient[i] = *partial);
    }

    fn hessian(&mut self, x: &[f64], weight: f64, multipliers: &[f64], hessian: &mut [f64]) {
        let (program, at) = (&self.nlp.gradient, &mut self.gradient);
        program.run(Leaf::Variable, x, &mut at.values);
        program.run(Leaf::Deviation, &[multipliers, &[weight]].concat(), &mut at.values);
        match &self.nlp.hessian {
            DerivativePlan::Explicit(plan) => plan.write(program, at, hessian),
            DerivativePlan::Augmented(aggregated) => {
                aggregated.write(program, &at.values, &mut at.scratch, hessian)
            }
        }
    }

    fn work(&self) -> usize {
        self.nlp.values.program.work() + self.nlp.patterns[1].indices.len()
    }
}

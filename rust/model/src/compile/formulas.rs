//! Expressions as a program that a descent can follow.

use equipoise_expression::{Binary, Id, Leaf, Tape, ZERO};
use equipoise_linalg::Sparse;
use equipoise_problem::program::Program;
use equipoise_problem::{Result, Watch};

use super::function::{Evaluation, Function};

pub(crate) struct Formulas {
    /// The rows, and then the objective.
    values: Function,
    /// The gradient of the Lagrangian. Its deviations are the rows' prices and then the objective's weight.
    gradient: Function,
    patterns: [Sparse; 2],
    divisors: Vec<Id>,
}

/// Formulas with their parameters.
pub(crate) struct Loaded<'a> {
    formulas: &'a Formulas,
    values: Evaluation,
    gradient: Evaluation,
    slopes: Vec<f64>,
}

impl Formulas {
    /// In the first n variables.
    pub fn new(tape: &mut Tape, (objective, rows): (Id, &[Id]), n: usize, watch: &Watch) -> Result<Self> {
        let outputs = [rows, &[objective]].concat();
        let mut known = Vec::new();
        tape.survey(&mut known)?;
        let mut priced = Vec::new();
        for (k, &output) in
            outputs.iter().enumerate().filter(|(_, output)| known[**output as usize].is_nonlinear)
        {
            let price = tape.leaf(Leaf::Deviation, k)?;
            priced.push((1.0, tape.binary(Binary::Multiply, price, output)?));
        }
        let leaves =
            (0..n).map(|i| tape.leaf(Leaf::Variable, i)).collect::<std::result::Result<Vec<_>, _>>()?;
        let gradient = tape.gradient(&priced, &leaves, &mut |_, _| Ok(None))?;
        watch.look()?;
        let values = Function::of_variables(tape, &outputs, [outputs.len(), n], watch)?;
        let gradient = Function::of_variables(tape, &gradient, [n, n], watch)?;
        let patterns = [(&values, rows.len()), (&gradient, n)].map(|(function, rows)| {
            let starts = function.slopes.jacobian.starts[..=rows].to_vec();
            let indices = function.slopes.jacobian.columns[..starts[rows]].to_vec();
            Sparse { rows, cols: n, starts, indices, values: Vec::new() }
        });
        Ok(Self { divisors: values.program.divisors(), values, gradient, patterns })
    }

    /// Its rows are positive where the roots are defined.
    pub fn of_domain(tape: &mut Tape, roots: &[Id], n: usize, watch: &Watch) -> Result<Self> {
        let mut rows = tape.interiors(roots)?;
        let mut known = Vec::new();
        tape.survey(&mut known)?;
        rows.retain(|&row| known[row as usize].on_variables);
        Self::new(tape, (ZERO, &rows), n, watch)
    }

    pub fn load(&self, parameters: &[f64]) -> Result<Loaded<'_>> {
        let slopes = equipoise_linalg::zeros(self.values.slopes.jacobian.columns.len())?;
        let mut loaded =
            Loaded { formulas: self, values: Evaluation::default(), gradient: Evaluation::default(), slopes };
        self.values.load(parameters, &mut loaded.values)?;
        self.gradient.load(parameters, &mut loaded.gradient)?;
        Ok(loaded)
    }
}

impl Loaded<'_> {
    /// Whether each row is minus infinity whatever the variables, as it is under an infinite limit.
    pub fn unlimited_rows(&self) -> impl Iterator<Item = bool> + use<> {
        let infinities = self.formulas.values.program.infinities(&self.values.values);
        infinities.into_iter().map(|row| row == f64::NEG_INFINITY)
    }
}

impl Program for Loaded<'_> {
    fn patterns(&self) -> [&Sparse; 2] {
        self.formulas.patterns.each_ref()
    }

    fn values(&mut self, x: &[f64], rows: &mut [f64]) -> f64 {
        let program = &self.formulas.values.program;
        program.run(Leaf::Variable, x, &mut self.values.values);
        program.read(&self.values.values, 0, rows);
        program.output(&self.values.values, rows.len())
    }

    fn divisors(&self) -> Vec<f64> {
        self.formulas.divisors.iter().map(|&id| self.values.values[id as usize]).collect()
    }

    fn slopes(&mut self, gradient: &mut [f64], jacobian: &mut [f64]) {
        self.formulas.values.write_jacobian(&mut self.values, &mut self.slopes);
        let (of_rows, of_objective) = self.slopes.split_at(jacobian.len());
        jacobian.copy_from_slice(of_rows);
        gradient.fill(0.0);
        let columns = &self.formulas.values.slopes.jacobian.columns[jacobian.len()..];
        columns.iter().zip(of_objective).for_each(|(&i, slope)| gradient[i] = *slope);
    }

    fn curvature(&mut self, x: &[f64], weight: f64, prices: &[f64], hessian: &mut [f64]) {
        let function = &self.formulas.gradient;
        function.program.run(Leaf::Variable, x, &mut self.gradient.values);
        function.program.run(Leaf::Deviation, &[prices, &[weight]].concat(), &mut self.gradient.values);
        function.write_jacobian(&mut self.gradient, hessian);
    }

    fn work(&self) -> usize {
        self.formulas.values.program.work() + self.formulas.patterns[1].indices.len()
    }
}

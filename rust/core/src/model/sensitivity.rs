//! Derivatives of a model's solution in its parameters. A change of those acts as a change of q, b and the bounds.

use equipoise_expression::{Binary, Id, Leaf};
use equipoise_linalg::Matrix;
use equipoise_problem::error::require;
use equipoise_problem::{Result, Watch, check};

use super::ModelSolver;
use super::compiled::{Compiled, Evaluation, Form, Function};
use crate::Sensitivity;

impl Compiled {
    /// The forces with the rows' prices in them, the slacks, and the lower and upper bounds. Their variables are the
    /// unknowns and then those prices, and the columns are the unknowns and then the parameters.
    pub(super) fn responses(&self, parameters: usize, watch: &Watch) -> Result<&Function> {
        if let Some(responses) = self.responses.get() {
            return Ok(responses);
        }
        let n = self.dim();
        let mut tape = self.model.tape.try_clone()?;
        let rows = self.conditions.rows.concat();
        let leaves = (0..n + rows.len())
            .map(|i| tape.leaf(Leaf::Variable, i))
            .collect::<std::result::Result<Vec<_>, _>>()?;
        let mut priced = Vec::new();
        let mut slacks = Vec::new();
        for (&row, &price) in rows.iter().zip(&leaves[n..]) {
            priced.push((1.0, tape.binary(Binary::Multiply, price, row)?));
            slacks.push(tape.sum([(-1.0, row)])?);
        }
        let mut outputs: Vec<Id> = tape.gradient(&priced, &leaves[..n], &mut |_, _| Ok(None))?;
        for (output, &force) in outputs.iter_mut().zip(&self.conditions.forces) {
            *output = tape.binary(Binary::Add, force, *output)?;
        }
        outputs.extend([&slacks, &self.conditions.lower, &self.conditions.upper].into_iter().flatten());
        let column =
            |kind: Leaf, i: usize| if kind == Leaf::Parameter { Some(n + i) } else { (i < n).then_some(i) };
        let responses = Function::new(&tape, &outputs, [outputs.len(), n + parameters], column, watch)?;
        Ok(self.responses.get_or_init(|| responses))
    }
}

/// The linearization at a solution.
struct Response {
    /// The Jacobian of [`Compiled::responses`].
    matrix: Matrix,
    /// For each unknown that a bound holds: that bound's row in the matrix.
    held: Vec<Option<usize>>,
    /// Each condition of the model, by its position among all of the problem's.
    conditions: Vec<usize>,
    len: usize,
}

impl ModelSolver {
    fn response(&mut self, watch: &Watch) -> Result<Response> {
        let (multipliers, is_held) = self.solver.active_set(watch)?;
        let n = self.compiled.dim();
        let region = &self.solver.problem.region;
        let z = self.solver.start().0.unwrap_or_default();
        let [ineq, eq] = self.compiled.conditions.rows.each_ref().map(Vec::len);
        let rows: Vec<usize> = (0..ineq).chain(region.ineq.rhs.len()..region.ineq.rhs.len() + eq).collect();
        let point: Vec<f64> = z.iter().copied().chain(rows.iter().map(|&row| multipliers[row])).collect();
        let function = self.compiled.responses(self.parameters.len(), watch)?;
        let mut at = Evaluation::default();
        function.load(&self.parameters, &mut at)?;
        function.program.run(Leaf::Variable, &point, &mut at.values);
        let mut bounds = vec![0.0; 2 * n];
        function.program.read(&at.values, point.len(), &mut bounds);
        // A bound of `within` depends on no parameter, and so has no row.
        let held = (0..n).map(|i| {
            [i, n + i]
                .into_iter()
                .find(|&bound| is_held[i] && bounds[bound] == z[i])
                .map(|bound| point.len() + bound)
        });
        Ok(Response {
            matrix: Matrix::Sparse(function.sparse_jacobian(&mut at)?),
            held: held.collect(),
            conditions: (0..n).chain(rows.iter().map(|row| region.width() + row)).collect(),
            len: region.width() + region.row_count(),
        })
    }

    /// The paper's methods have no conditions to differentiate, so those are compiled for the occasion.
    fn with_conditions<T>(&mut self, watch: &Watch, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (start, is_solved) = self.solver.start();
        require!(is_solved, "sensitivities need a solution of the present data; call solve() first");
        if let Form::Conditions(_) = self.compiled.form {
            return work(self);
        }
        let mut twin = Self::new(
            self.compiled.model.clone(),
            self.parameters.to_vec(),
            equipoise_problem::Options::default(),
            watch,
        )?;
        twin.solve(start, watch)?;
        work(&mut twin)
    }

    /// The change of the declared variables per unit change of the parameters.
    pub fn derivative(&mut self, change: &[f64], watch: &Watch) -> Result<Sensitivity> {
        check::vector("the change of the parameters", change, self.parameters.len())?;
        self.with_conditions(watch, |own| {
            let n = own.compiled.dim();
            let Response { matrix, held, conditions, len } = own.response(watch)?;
            let mut direction = [&vec![0.0; n], change].concat();
            for (i, bound) in held.iter().enumerate() {
                direction[i] = bound.map_or(0.0, |bound| matrix.row_dot(bound, &direction));
            }
            let mut values = vec![0.0; len];
            conditions.iter().enumerate().for_each(|(row, &at)| values[at] = matrix.row_dot(row, &direction));
            let mut found = own.solver.respond(values, false, watch)?;
            found.values.truncate(own.compiled.model.dim());
            found.values.iter_mut().zip(direction).for_each(|(value, pushed)| *value += pushed);
            Ok(found)
        })
    }

    /// The gradient of weightsᵀx in all parameters.
    pub fn adjoint(&mut self, weights: &[f64], watch: &Watch) -> Result<Sensitivity> {
        check::vector("dx", weights, self.compiled.model.dim())?;
        self.with_conditions(watch, |own| {
            let n = own.compiled.dim();
            let Response { matrix, held, conditions, len } = own.response(watch)?;
            let mut values = weights.to_vec();
            let mut gradient = weights.to_vec();
            values.resize(len, 0.0);
            gradient.resize(matrix.cols(), 0.0);
            let found = own.solver.respond(values, true, watch)?;
            conditions
                .iter()
                .enumerate()
                .for_each(|(row, &at)| matrix.add_row(found.values[at], row, &mut gradient));
            for (i, bound) in held.iter().enumerate() {
                bound.iter().for_each(|&bound| matrix.add_row(gradient[i], bound, &mut gradient));
            }
            Ok(Sensitivity { values: gradient.split_off(n), caveat: found.caveat })
        })
    }
}

//! The gradients for a whole batch of solutions.
//!
//! A small, regular solution needs only one dense solve on its active set, which costs less than finding it did.
//! Any other goes the solver's own way, which scales the conditions and knows their caveats.

use equipoise_expression::Leaf;
use equipoise_linalg::vector::{max_abs, power_of_two, scatter};
use equipoise_linalg::{Dense, Lu, Sparse};
use equipoise_problem::error::require;
use equipoise_problem::{Result, Status, Watch, check};

use super::compiled::{Evaluation, Form};
use super::{ModelSolver, Price};
use crate::batch::{Batch, Plan};

/// The most unknowns and rows for dense factors.
const LARGEST: usize = 200;
/// A force, a slack or a price below this share of its terms may be degenerate, and equations that magnify by more
/// than its inverse may be singular.
const DOUBTFUL: f64 = 1e-7;

/// What one thread keeps from row to row.
#[derive(Default)]
struct Room {
    at: Evaluation,
    /// The unknowns and the rows' prices; and the forces, the slacks and both bounds there.
    point: Vec<f64>,
    values: Vec<f64>,
    /// The free unknowns and the tight rows, and the position of each among those.
    active: Vec<usize>,
    places: Vec<Option<usize>>,
    /// For each unknown that a bound holds, that bound's position among the values.
    held: Vec<(usize, usize)>,
    lu: Lu,
    terms: Vec<f64>,
    scales: Vec<f64>,
    solution: Vec<f64>,
    probe: Vec<f64>,
}

impl Room {
    /// False if the active set is in doubt.
    fn find_active_set(&mut self, jacobian: &Sparse, (n, inequalities): (usize, usize)) -> bool {
        let Self { point, values, active, places, held, terms, .. } = self;
        let len = point.len();
        let own = |i: usize| jacobian.row(i).take_while(|(j, _)| *j < n);
        terms.clear();
        terms.extend((0..len).map(|i| own(i).map(|(j, entry)| (entry * point[j]).abs()).sum::<f64>()));
        (n..len).for_each(|row| own(row).for_each(|(j, entry)| terms[j] += (entry * point[row]).abs()));
        // Where a force has no other terms, it is held against the largest of all.
        let largest = max_abs(&terms[..n]).max(max_abs(&values[..n]));
        active.clear();
        places.clear();
        held.clear();
        for i in 0..len {
            let bound = [len + i, len + n + i].into_iter().find(|&bound| i < n && values[bound] == point[i]);
            let is_inequality = (n..n + inequalities).contains(&i);
            let is_active = bound.is_none() && !(is_inequality && point[i] == 0.0);
            let is_clear = match is_active {
                true => {
                    !is_inequality || own(i).any(|(j, entry)| (entry * point[i]).abs() > DOUBTFUL * terms[j])
                }
                false => values[i].abs() > DOUBTFUL * if terms[i] > 0.0 { terms[i] } else { largest },
            };
            if !is_clear {
                return false;
            }
            held.extend(bound.map(|bound| (i, bound)));
            places.push(is_active.then_some(active.len()));
            active.extend(is_active.then_some(i));
        }
        true
    }

    /// Solves the transposed equations of the active set for −weights. False if they may be singular.
    fn solve(&mut self, jacobian: &Sparse, n: usize, weights: &[f64]) -> Result<bool> {
        let Self { active, places, lu, scales, solution, probe, .. } = self;
        let size = active.len();
        let matrix = lu.matrix(active.len())?;
        matrix.fill(0.0);
        for (condition, &i) in active.iter().enumerate() {
            for (j, entry) in jacobian.row(i).take_while(|(j, _)| *j < n) {
                let Some(unknown) = places[j] else { continue };
                matrix[unknown * size + condition] = entry;
                if i >= n {
                    matrix[condition * size + unknown] = -entry;
                }
            }
        }
        scales.clear();
        scales.extend(matrix.chunks(size.max(1)).map(|row| 1.0 / power_of_two(max_abs(row))));
        for (row, scale) in matrix.chunks_mut(size.max(1)).zip(&*scales) {
            row.iter_mut().for_each(|entry| *entry *= scale);
        }
        if !lu.factor(&|_| true) {
            return Ok(false);
        }
        solution.clear();
        probe.clear();
        solution
            .extend(active.iter().zip(&*scales).map(|(&i, scale)| -scale * weights.get(i).unwrap_or(&0.0)));
        probe.extend((0..size).map(|i| scatter(i) - 0.5));
        lu.solve(solution);
        lu.solve(probe);
        Ok(DOUBTFUL * max_abs(probe) < 1.0)
    }
}

impl ModelSolver {
    /// The gradient in the unknowns and the parameters, at a row that `solve_batch` found.
    fn regular_adjoint(
        &self,
        parameters: &[f64],
        (found, weights): (&[f64], &[f64]),
        (room, kept): &mut (Room, Option<Sparse>),
        watch: &Watch,
    ) -> Result<Option<Vec<f64>>> {
        let n = self.compiled.dim();
        let [inequalities, equations] = self.compiled.conditions.rows.each_ref().map(Vec::len);
        let is_plain =
            matches!(self.compiled.form, Form::Conditions(_)) && self.compiled.model.within.is_empty();
        if !is_plain || n + inequalities + equations > LARGEST {
            return Ok(None);
        }
        room.point.clear();
        room.point.extend_from_slice(&found[..n]);
        room.point.resize(n + inequalities + equations, f64::NAN);
        for (price, &value) in self.prices().iter().zip(&found[n..]) {
            match *price {
                Price::Inequality(row) => room.point[n + row] = value,
                Price::Equation(row) => room.point[n + inequalities + row] = value,
                Price::Unknown(_) => {}
            }
        }
        // The rows of epigraphs have no price.
        if !max_abs(&room.point).is_finite() {
            return Ok(None);
        }
        let function = self.compiled.responses(parameters.len(), watch)?;
        function.load(parameters, &mut room.at)?;
        function.program.run(Leaf::Variable, &room.point, &mut room.at.values);
        room.values.resize(function.program.output_count(), 0.0);
        function.program.read(&room.at.values, 0, &mut room.values);
        let jacobian = match kept {
            Some(jacobian) => {
                function.write_jacobian(&mut room.at, &mut jacobian.values);
                jacobian
            }
            None => kept.insert(function.sparse_jacobian(&mut room.at)?),
        };
        if !room.find_active_set(jacobian, (n, inequalities)) || !room.solve(jacobian, n, weights)? {
            return Ok(None);
        }
        let mut gradient = weights.to_vec();
        gradient.resize(jacobian.cols, 0.0);
        for (&i, factor) in room.active.iter().zip(&room.solution) {
            jacobian.row(i).for_each(|(j, entry)| gradient[j] += factor * entry);
        }
        for &(i, bound) in &room.held {
            jacobian.row(bound).for_each(|(j, entry)| gradient[j] += gradient[i] * entry);
        }
        Ok(Some(gradient))
    }

    /// [`Self::adjoint`] for the rows of a batch, from what `solve_batch` has `found`. A row's iteration count is one
    /// if its gradient comes with a caveat.
    pub fn adjoint_batch(
        &self,
        rows: (&[usize], &Dense),
        (found, weights): (&Dense, &Dense),
        plan: Plan,
    ) -> Result<Batch> {
        let n = self.compiled.dim();
        require!(
            [found.rows, weights.rows] == [rows.1.rows; 2]
                && [found.cols, weights.cols] == [n + self.prices().len(), self.compiled.model.dim()],
            "the batch's tables don't fit each other"
        );
        self.for_rows(rows, (rows.0.len(), plan), |(solver, room), values, row, out, watch| {
            let found = found.row(row);
            let weights = weights.row(row);
            check::finite("x", &found[..n]).and(check::finite("dx", weights))?;
            watch.poll(n * n)?;
            if let Some(gradient) = solver.regular_adjoint(values, (found, weights), room, watch)? {
                out.iter_mut().zip(rows.0).for_each(|(out, &at)| *out = gradient[n + at]);
                return Ok((Status::Solved, 0.0, 0));
            }
            solver.apply(values, true)?;
            solver.solver.set_start(&found[..n], true)?;
            let gradient = solver.adjoint(weights, watch)?;
            out.iter_mut().zip(rows.0).for_each(|(out, &at)| *out = gradient.values[at]);
            Ok((Status::Solved, 0.0, usize::from(gradient.caveat.is_some())))
        })
    }
}

//! The Jacobian with aggregates as further unknowns.
//!
//! Total output, a price index or a running sum links every variable to every force, but adds only one to the rank of
//! the coupling. With the aggregates a = A(x, a) as unknowns the matrix stays sparse, and the plain Jacobian is its
//! Schur complement:
//!
//! ```text
//!   [  ∂F/∂x      ∂F/∂a   ]
//!   [ −∂A/∂x    I − ∂A/∂a ]
//! ```

use equipoise_expression::{Program, Scratch, SparseJacobian};
use equipoise_linalg::{Sparse, memory, zeros};
use equipoise_problem::linear::Aggregation;
use equipoise_problem::{Result, Watch};

use crate::description::Description;

pub(crate) struct Aggregated {
    jacobian: SparseJacobian,
    /// The number of forces.
    n: usize,
}

impl Aggregated {
    /// For a program's first n outputs. `None` if they have no aggregates.
    pub fn new(program: &Program, n: usize, watch: &Watch) -> Result<Option<Self>> {
        let jacobian = watch.pausing(|pause| SparseJacobian::with_aggregates(program, n, pause))?;
        Ok(jacobian.map(|jacobian| Self { jacobian, n }))
    }

    pub fn size(&self) -> Aggregation {
        Aggregation {
            aggregates: self.jacobian.starts.len() - 1 - self.n,
            entries: self.jacobian.columns.len(),
        }
    }

    /// The augmented matrix. Its block for the aggregates is lower triangular.
    pub fn matrix(&self, program: &Program, values: &[f64], scratch: &mut Scratch) -> Result<Sparse> {
        let SparseJacobian { starts, columns, .. } = &self.jacobian;
        memory::require::<f64>(self.jacobian.scratch_size() + 3 * columns.len())?;
        let mut partials = zeros(columns.len())?;
        self.jacobian.evaluate(program, values, scratch, &mut partials);
        let order = starts.len() - 1;
        let mut matrix = Sparse::with_cols(order);
        let mut row = Vec::new();
        for i in 0..order {
            let sign = if i < self.n { 1.0 } else { -1.0 };
            row.extend((starts[i]..starts[i + 1]).map(|at| (columns[at], sign * partials[at])));
            row.extend((i >= self.n).then_some((i, 1.0)));
            matrix.push_row(&mut row);
        }
        Ok(matrix)
    }

    /// Eliminates the aggregates from that matrix, but only within each player's diagonal block, and in the rows of
    /// the multipliers and the kinks.
    pub fn players_part(&self, matrix: &Sparse, model: &Description, watch: &Watch) -> Result<Sparse> {
        let mut choosers = vec![None; self.n];
        for (number, player) in model.players.iter().enumerate() {
            player.controls.iter().for_each(|&i| choosers[i] = Some(number));
        }
        // The aggregates' gradients, with each player's entries side by side.
        let mut gradients = Vec::<Vec<(usize, f64)>>::new();
        let mut part = Sparse::with_cols(self.n);
        let (mut row, mut taken) = (Vec::new(), 0);
        for i in (self.n..matrix.rows).chain(0..self.n) {
            let is_whole = i >= model.dim();
            for (j, partial) in matrix.row(i).filter(|&(j, _)| j != i || i < self.n) {
                let direct = [(j, 1.0)];
                let mut entries = j.checked_sub(self.n).map_or(&direct[..], |k| &gradients[k]);
                if !is_whole {
                    entries = &entries[entries.partition_point(|entry| choosers[entry.0] < choosers[i])..];
                    let is_own =
                        |entry: &(usize, f64)| choosers[i].is_some() && choosers[entry.0] == choosers[i];
                    entries = &entries[..entries.partition_point(is_own)];
                }
                let factor = if i < self.n { partial } else { -partial };
                row.extend(entries.iter().map(|&(j, entry)| (j, factor * entry)));
            }
            watch.poll(8 * row.len())?;
            if (taken + row.len()).next_power_of_two() > taken.next_power_of_two() {
                memory::require::<f64>(4 * (taken + row.len()))?;
            }
            taken += row.len();
            if i < self.n {
                part.push_row(&mut row);
            } else {
                let mut summed = Sparse::with_cols(self.n);
                summed.push_row(&mut row);
                let mut gradient: Vec<_> = summed.row(0).collect();
                gradient.sort_by_key(|entry| choosers[entry.0]);
                gradients.push(gradient);
            }
        }
        Ok(part)
    }
}

//! KKT matrices whose operator is augmented with aggregates, or is known only by its products.

use equipoise_linalg::vector::larger;
use equipoise_linalg::{Matrix, Sparse, memory};
use equipoise_problem::linear::{Form, MatrixFree};
use equipoise_problem::set::Region;
use equipoise_problem::{Result, Watch};

use super::System;
use super::assembly::{assemble, is_unpaired};

impl System {
    /// The equilibrated system of an operator in any form, of which `stored` is the stored matrix.
    pub fn of(stored: &Matrix, form: &Form, linear: &[f64], region: &Region) -> Result<Self> {
        let mut system = match form {
            Form::Explicit => return Self::new(stored, linear, region),
            Form::Augmented { .. } => {
                Self::equilibrated(&scaling_surrogate(stored, form), linear, region, true)?
            }
            Form::Products(_) => Self::equilibrated(stored, linear, region, true)?,
        };
        system.is_symmetric = false;
        system.set_operator(stored, form, region)?;
        system.is_unpaired = is_unpaired(&system.matrix);
        Ok(system)
    }

    /// Assembles the matrix in the present scaling.
    pub(super) fn set_operator(&mut self, stored: &Matrix, form: &Form, region: &Region) -> Result<()> {
        let block = if form.aggregates() > 0 { &Matrix::without_rows(0) } else { stored };
        self.matrix = assemble(block, region, &self.cones, self.is_symmetric)?;
        self.matrix.scale_rows_and_columns(&self.weight, &self.scale);
        self.form = form.clone();
        match &mut self.form {
            Form::Explicit => {}
            Form::Augmented { aggregates } => {
                let aggregates = *aggregates;
                self.matrix = self.plus_operator(&self.matrix, stored, aggregates)?;
            }
            Form::Products(free) => {
                free.weight.copy_from_slice(&self.weight[..stored.rows()]);
                free.scale.copy_from_slice(&self.scale[..stored.rows()]);
            }
        }
        Ok(())
    }

    /// The matrix in a form that can be factored, if the stored one is only a preconditioner.
    pub(crate) fn formed(&self, watch: &Watch) -> Result<Option<Matrix>> {
        let Form::Products(free) = &self.form else { return Ok(None) };
        let MatrixFree { diagonal, weight, scale, .. } = &**free;
        let mut estimate: Vec<f64> =
            (0..diagonal.len()).map(|i| diagonal[i] * weight[i] * scale[i]).collect();
        estimate.resize(self.len(), 0.0);
        let rest = self.matrix.plus(-1.0, &Matrix::Sparse(Sparse::diagonal(estimate)))?;
        let jacobian = free.give_up(watch)?;
        self.plus_operator(&rest, &jacobian.matrix, jacobian.form.aggregates()).map(Some)
    }

    /// A scaled KKT matrix plus an unscaled operator, whose aggregates become the last unknowns.
    fn plus_operator(&self, rest: &Matrix, operator: &Matrix, aggregates: usize) -> Result<Matrix> {
        let n = operator.rows() - aggregates;
        let order = self.len() + aggregates;
        // Each aggregate gets the scale at which its largest entry is one.
        let mut scale = self.scale[..n].to_vec();
        for k in n..operator.rows() {
            let mut largest = 0.0;
            operator.for_row(k, |j, entry| {
                largest = larger(largest, scale.get(j).map_or(0.0, |own| (own * entry).abs()))
            });
            scale.push(if largest.is_normal() { largest } else { 1.0 });
        }
        let place = |j: usize| if j < n { j } else { self.len() + j - n };
        let scaled_row = |i: usize, row: &mut Vec<(usize, f64)>| {
            let weight = if i < n { self.weight[i] } else { 1.0 / scale[i] };
            operator.for_row(i, |j, entry| row.push((place(j), weight * entry * scale[j])));
        };
        memory::require::<f64>(3 * (rest.values().len() + operator.values().len()))?;
        let mut sum = Sparse::with_cols(order);
        let mut row = Vec::new();
        for i in 0..order {
            if i < self.len() {
                rest.for_row(i, |j, entry| row.push((j, entry)));
            } else {
                scaled_row(n + i - self.len(), &mut row);
            }
            if i < n {
                scaled_row(i, &mut row);
            }
            sum.push_row(&mut row);
        }
        let sum = Matrix::Sparse(sum);
        let is_dense = !rest.is_sparse() || !operator.is_sparse() && 2 * n >= order;
        Ok(if is_dense { Matrix::Dense(sum.to_dense()?) } else { sum })
    }
}

/// A sparse matrix whose entries have about the sizes of those of an augmented Jacobian, for the scaling to read: the
/// block A, with what passes through the aggregates put on the diagonal.
fn scaling_surrogate(stored: &Matrix, form: &Form) -> Matrix {
    let n = stored.rows() - form.aggregates();
    // For each unknown, the largest product of entries along a path from a variable to it.
    let mut reach = vec![1.0; n];
    let largest = |i: usize, reach: &[f64]| {
        let mut largest = 0.0;
        stored.for_row(i, |j, entry| {
            largest = larger(largest, reach.get(j).map_or(0.0, |own| own * entry.abs()))
        });
        largest
    };
    for k in n..stored.rows() {
        reach.push(largest(k, &reach));
    }
    reach[..n].fill(0.0);
    let mut surrogate = Sparse::with_cols(n);
    let mut row = Vec::new();
    for i in 0..n {
        stored.for_row(i, |j, entry| row.extend((j < n && j != i).then_some((j, entry))));
        let diagonal = form.diagonal(stored, i);
        let is_seen = diagonal != stored.get(i, i);
        row.push((i, if is_seen { diagonal } else { diagonal.abs() + largest(i, &reach) }));
        surrogate.push_row(&mut row);
    }
    Matrix::Sparse(surrogate)
}

//! Builds KKT matrices whose operator is augmented with aggregates, or is known only by its products.

use equipoise_linalg::vector::larger;
use equipoise_linalg::{Matrix, Sparse, memory};
use equipoise_problem::linear::{Form, MatrixFree};
use equipoise_problem::set::Region;
use equipoise_problem::{Result, Watch};

use super::System;
use super::assembly::{assemble, has_permuted_equations, is_well_filled};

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
        system.has_permuted_equations = has_permuted_equations(&system.matrix);
        Ok(system)
    }

    /// Assembles the matrix for this operator in the present scaling.
    pub(super) fn set_operator(&mut self, stored: &Matrix, form: &Form, region: &Region) -> Result<()> {
        // An augmented operator is added afterwards, since its aggregates must follow the multipliers.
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
            Form::Products(matrix_free) => {
                matrix_free.weight.copy_from_slice(&self.weight[..stored.rows()]);
                matrix_free.scale.copy_from_slice(&self.scale[..stored.rows()]);
            }
        }
        Ok(())
    }

    /// If the operator is known by its products, T in a form that can be factored. Otherwise the stored matrix is one.
    pub(crate) fn form_matrix(&self, watch: &Watch) -> Result<Option<Matrix>> {
        let Form::Products(matrix_free) = &self.form else { return Ok(None) };
        let MatrixFree { diagonal, weight, scale, .. } = &**matrix_free;
        // The stored matrix has an estimate of the operator's diagonal, which the operator itself replaces.
        let mut estimate: Vec<f64> =
            (0..diagonal.len()).map(|i| diagonal[i] * weight[i] * scale[i]).collect();
        estimate.resize(self.len(), 0.0);
        let rest = self.matrix.plus(-1.0, &Matrix::Sparse(Sparse::diagonal(estimate)))?;
        let jacobian = matrix_free.give_up(watch)?;
        self.plus_operator(&rest, &jacobian.matrix, jacobian.form.aggregates()).map(Some)
    }

    /// Scales `operator`, and adds it to `rest`, a scaled KKT matrix that lacks it. Its aggregates become the last unknowns.
    fn plus_operator(&self, rest: &Matrix, operator: &Matrix, aggregates: usize) -> Result<Matrix> {
        let n = operator.rows() - aggregates;
        let order = self.len() + aggregates;
        // Each aggregate is scaled so that the largest coefficient in its definition is one.
        let mut scale = self.scale[..n].to_vec();
        for k in n..operator.rows() {
            let mut largest = 0.0;
            operator.for_row(k, |j, entry| {
                largest = larger(largest, scale.get(j).map_or(0.0, |own| (own * entry).abs()))
            });
            scale.push(if largest.is_normal() { largest } else { 1.0 });
        }
        let column_in_sum = |j: usize| if j < n { j } else { self.len() + j - n };
        let scaled_row = |i: usize, row: &mut Vec<(usize, f64)>| {
            let weight = if i < n { self.weight[i] } else { 1.0 / scale[i] };
            operator.for_row(i, |j, entry| row.push((column_in_sum(j), weight * entry * scale[j])));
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
        let is_filled = is_well_filled(sum.values.len(), order);
        let sum = Matrix::Sparse(sum);
        let is_dense = is_filled || !rest.is_sparse() || (!operator.is_sparse() && 2 * n >= order);
        Ok(if is_dense { Matrix::Dense(sum.to_dense()?) } else { sum })
    }
}

/// A sparse matrix whose entries have about the sizes of those of an augmented Jacobian, from which the scaling is
/// computed. It is the block A of [`Form::Augmented`], with a diagonal that accounts for the aggregates.
fn scaling_surrogate(stored: &Matrix, form: &Form) -> Matrix {
    let n = stored.rows() - form.aggregates();
    // For each unknown, the largest product of entries along a path from a variable to it.
    let mut path_sizes = vec![1.0; n];
    let largest_path = |i: usize, path_sizes: &[f64]| {
        let mut largest = 0.0;
        stored.for_row(i, |j, entry| {
            largest = larger(largest, path_sizes.get(j).map_or(0.0, |own| own * entry.abs()))
        });
        largest
    };
    for k in n..stored.rows() {
        path_sizes.push(largest_path(k, &path_sizes));
    }
    // From here on, only paths through aggregates count.
    path_sizes[..n].fill(0.0);
    let mut surrogate = Sparse::with_cols(n);
    let mut row = Vec::new();
    for i in 0..n {
        stored.for_row(i, |j, entry| {
            if j < n && j != i {
                row.push((j, entry));
            }
        });
        let diagonal = form.diagonal(stored, i);
        // If no single aggregate contributes to the diagonal, the largest path into this row gives the size instead.
        let includes_aggregates = diagonal != stored.get(i, i);
        row.push((
            i,
            if includes_aggregates { diagonal } else { diagonal.abs() + largest_path(i, &path_sizes) },
        ));
        surrogate.push_row(&mut row);
    }
    Matrix::Sparse(surrogate)
}

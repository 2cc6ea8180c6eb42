//! Rows that share long sums, as the limits on a running total do. With each such *aggregate* as an auxiliary variable
//! the rows stay sparse. What must see the rows as they were stated eliminates the aggregates again.

use std::borrow::Cow;
use std::sync::Arc;

use equipoise_linalg::{Matrix, Sparse, memory};

use super::{Region, Rows};
use crate::Result;

impl Region {
    /// The column of each aggregate and the row that defines it, counted through all blocks.
    pub fn aggregate_places(&self) -> impl DoubleEndedIterator<Item = (usize, usize)> {
        let first_row = self.ineq.rhs.len() + self.aggregates.start;
        (0..self.aggregates.len()).map(move |k| (self.dim + k, first_row + k))
    }

    /// Gives the aggregates in z the values that x implies. Returns the size of each variable: its magnitude, or for an
    /// aggregate the sum of those of its terms.
    pub fn complete_aggregates(&self, z: &mut [f64]) -> Vec<f64> {
        let mut sizes: Vec<f64> = z.iter().map(|entry| entry.abs()).collect();
        for (column, row) in self.aggregate_places() {
            let (mut value, mut size) = (self.eq.rhs[row - self.ineq.rhs.len()], 0.0);
            self.for_row(row, |j, entry| {
                if j != column {
                    value -= entry * z[j];
                    size += entry.abs() * sizes[j];
                }
            });
            (z[column], sizes[column]) = (value, size);
        }
        sizes
    }

    /// The aggregates at x, followed by all multipliers. Those of the equations that define the aggregates are computed
    /// from the others, since nothing but the rows acts on an aggregate.
    pub fn completed_dual(&self, x: &[f64], multipliers: impl Iterator<Item = f64>) -> Vec<f64> {
        let mut dual = vec![0.0; self.aggregates.len()];
        dual.extend(multipliers);
        if self.aggregates.is_empty() {
            return dual;
        }
        let (aggregates, multipliers) = dual.split_at_mut(self.aggregates.len());
        let mut z = [x, aggregates].concat();
        self.complete_aggregates(&mut z);
        aggregates.copy_from_slice(&z[self.dim..]);
        let mut forces = vec![0.0; self.width()];
        self.aggregate_places().for_each(|(_, row)| multipliers[row] = 0.0);
        for (row, multiplier) in multipliers.iter().enumerate() {
            self.for_row(row, |j, entry| forces[j] += multiplier * entry);
        }
        for (column, row) in self.aggregate_places().rev() {
            multipliers[row] = -forces[column];
            self.for_row(row, |j, entry| forces[j] += multipliers[row] * entry);
        }
        dual
    }

    /// The same set, with each aggregate replaced by its terms. The equations that defined them stay as empty rows, so
    /// that every row keeps its number.
    pub fn without_aggregates(&self) -> Result<Cow<'_, Self>> {
        let count = self.aggregates.len();
        if count == 0 {
            return Ok(Cow::Borrowed(self));
        }
        let own = self.dim..self.dim + count;
        let mut sums = Sparse::with_cols(self.dim);
        let mut entries = Vec::new();
        let expand =
            |sums: &Sparse, j: usize, factor: f64, entries: &mut Vec<(usize, f64)>| match own.contains(&j) {
                true => entries.extend(sums.row(j - self.dim).map(|(j, entry)| (j, factor * entry))),
                false => entries.push((if j < self.dim { j } else { j - count }, factor)),
            };
        let push = |matrix: &mut Sparse, entries: &mut Vec<(usize, f64)>| {
            memory::reserve(&mut matrix.values, entries.len(), memory::MAX_ENTRIES)?;
            memory::reserve(&mut matrix.indices, entries.len(), memory::MAX_ENTRIES)
                .map(|()| matrix.push_row(entries))
        };
        for (column, row) in self.aggregate_places() {
            self.for_row(row, |j, entry| {
                if j != column {
                    expand(&sums, j, -entry, &mut entries)
                }
            });
            push(&mut sums, &mut entries)?;
        }
        let mut region = Self { aggregates: 0..0, ..self.clone() };
        region.lower.drain(own.clone());
        region.upper.drain(own.clone());
        for (block, Rows { matrix, .. }) in
            [&mut region.ineq, &mut region.eq, &mut region.conic].into_iter().enumerate()
        {
            let mut expanded = Sparse::with_cols(self.width() - count);
            for row in 0..matrix.rows() {
                if block != 1 || !self.aggregates.contains(&row) {
                    matrix.for_row(row, |j, entry| expand(&sums, j, entry, &mut entries));
                }
                push(&mut expanded, &mut entries)?;
            }
            *matrix = Arc::new(Matrix::Sparse(expanded));
        }
        Ok(Cow::Owned(region))
    }
}

//! Finds the order of the rows in which a matrix is symmetric in magnitude, as a KKT matrix is, by colour refinement
//! (Weisfeiler and Leman, 1968).
//!
//! A row's new colour is a hash of its old one, and of its entries' magnitudes with the colours of their columns. The
//! columns are treated alike. In a symmetric order, row i and column i have the same colour in every round.

use equipoise_linalg::Sparse;
use equipoise_linalg::vector::mixed_bits;

/// The most entries that all rounds together may visit.
const MAX_WORK: usize = 1 << 22;

/// Magnitudes are compared in single precision, since an entry and its mirror are computed in different ways.
fn refined(matrix: &Sparse, own: &[u64], others: &[u64]) -> Vec<u64> {
    let of_entry =
        |(j, entry): (usize, f64)| mixed_bits(others[j] ^ u64::from((entry.abs() as f32).to_bits()));
    let of_row = |i: usize| mixed_bits(matrix.row(i).map(of_entry).fold(own[i], u64::wrapping_add));
    (0..own.len()).map(of_row).collect()
}

/// Each colour with its index, by colour.
fn sorted(colours: &[u64]) -> Vec<(u64, usize)> {
    let mut pairs: Vec<_> = colours.iter().copied().zip(0..).collect();
    pairs.sort_unstable();
    pairs
}

/// Completes `owners`, which gives the column of each row that has one. It is left as it was if no symmetric order is
/// found. Where several rows and columns stay alike, any choice will do, and the first is taken.
pub(super) fn pair_by_symmetry(rows: &Sparse, owners: &mut [Option<usize>]) {
    let n = owners.len();
    let columns = rows.transposed();
    let mut of_rows = vec![0; n];
    let mut of_columns = vec![0; n];
    for (row, owner) in owners.iter().enumerate() {
        if let Some(column) = *owner {
            of_rows[row] = mixed_bits(column as u64);
            of_columns[column] = of_rows[row];
        }
    }
    let mut count = 0;
    for _ in 0..MAX_WORK / (rows.values.len() + 8 * n) {
        (of_rows, of_columns) =
            (refined(rows, &of_rows, &of_columns), refined(&columns, &of_columns, &of_rows));
        let pairs: Vec<_> = sorted(&of_rows).into_iter().zip(sorted(&of_columns)).collect();
        if pairs.iter().any(|(row, column)| row.0 != column.0) {
            return;
        }
        let classes = || pairs.chunk_by(|a, b| a.0.0 == b.0.0);
        let earlier_count = std::mem::replace(&mut count, classes().count());
        if earlier_count < count {
            continue;
        }
        let ties = classes().filter(|class| class.len() > 1).map(|class| (class[0].0.1, class[0].1.1));
        let Some((row, column)) = ties.min() else {
            return pairs.iter().for_each(|&((_, row), (_, column))| owners[row] = Some(column));
        };
        of_rows[row] = mixed_bits(of_rows[row]);
        of_columns[column] = of_rows[row];
    }
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::{Dense, Matrix};

    use super::*;

    fn paired(values: [f64; 16]) -> Vec<Option<usize>> {
        let mut owners = vec![None; 4];
        pair_by_symmetry(
            &Matrix::Dense(Dense { rows: 4, cols: 4, values: values.into() }).to_sparse(),
            &mut owners,
        );
        owners
    }

    #[test]
    fn shuffled_rows_with_any_signs_find_their_columns() {
        let mut values = [1.0, 3.0, 0.0, 0.0, -5.0, 0.0, 1.0, 2.0, 2.0, 4.0, 0.0, 0.0, 0.0, 6.0, -3.0, 4.0];
        assert_eq!(paired(values), [Some(2), Some(0), Some(3), Some(1)]);
        values[0] = 7.0;
        assert_eq!(paired(values), [None; 4]);
    }
}

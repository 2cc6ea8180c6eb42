//! Finds the order of the rows in which a matrix is symmetric in magnitude, as a KKT matrix is, by colour refinement
//! (Weisfeiler and Leman, 1968).
//!
//! A row's new colour is a hash of its old one, and of its entries' magnitudes with the colours of their columns. The
//! columns are treated alike. In a symmetric order, row i and column i have the same colour in every round.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use equipoise_linalg::Sparse;

/// The most entries that all rounds together may visit.
const MAX_WORK: usize = 1 << 22;

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Magnitudes are compared in single precision, since an entry and its mirror are computed in different ways.
fn refined(matrix: &Sparse, own: &[u64], others: &[u64]) -> Vec<u64> {
    let of_entry = |(j, entry): (usize, f64)| hash(((entry.abs() as f32).to_bits(), others[j]));
    (0..own.len()).map(|i| hash((own[i], matrix.row(i).map(of_entry).fold(0, u64::wrapping_add)))).collect()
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
            of_rows[row] = hash(column);
            of_columns[column] = hash(column);
        }
    }
    let mut count = 0;
    for _ in 0..MAX_WORK / (rows.values.len() + 8 * n) {
        (of_rows, of_columns) =
            (refined(rows, &of_rows, &of_columns), refined(&columns, &of_columns, &of_rows));
        // The rows and the columns of each colour.
        let mut classes = BTreeMap::<u64, [Vec<usize>; 2]>::new();
        for i in 0..n {
            classes.entry(of_rows[i]).or_default()[0].push(i);
            classes.entry(of_columns[i]).or_default()[1].push(i);
        }
        if classes.values().any(|[rows, columns]| rows.len() != columns.len()) {
            return;
        }
        if std::mem::replace(&mut count, classes.len()) < classes.len() {
            continue;
        }
        let Some([rows, columns]) =
            classes.values().filter(|[rows, _]| rows.len() > 1).min_by_key(|[rows, _]| rows[0])
        else {
            for [rows, columns] in classes.values() {
                owners[rows[0]] = Some(columns[0]);
            }
            return;
        };
        of_rows[rows[0]] = hash(of_rows[rows[0]]);
        of_columns[columns[0]] = of_rows[rows[0]];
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

//! The pattern of a Jacobian, with a greedy colouring of its columns (Curtis, Powell and Reid, 1974).
//!
//! Columns of one colour share no row, so one finite difference gives all of them.

use equipoise_linalg::{Matrix, Sparse};

/// Where a Jacobian may have entries, with its columns in colours that share no row.
pub struct Sparsity {
    pub(crate) rows: Sparse,
    /// The transpose. Each entry's value is its index in `rows.values`.
    pub(crate) columns: Sparse,
    pub(crate) colours: Vec<Vec<usize>>,
}

impl Sparsity {
    pub fn new(pattern: &Matrix) -> Self {
        let rows = pattern.to_sparse();
        let columns = Sparse { values: (0..rows.values.len()).map(|at| at as f64).collect(), ..rows.clone() }
            .transposed();
        // Each column takes the first colour that none of its rows has yet. `used[i]` is row i's colours, sorted.
        let mut used: Vec<Vec<usize>> = vec![Vec::new(); rows.rows];
        let mut colours: Vec<Vec<usize>> = Vec::new();
        let mut first_free = vec![0; rows.rows];
        for j in 0..rows.cols {
            let least = columns.row(j).map(|(i, _)| first_free[i]).max().unwrap_or(0);
            let is_free =
                |colour: &usize| columns.row(j).all(|(i, _)| used[i].binary_search(colour).is_err());
            let colour = (least..colours.len()).find(is_free).unwrap_or(colours.len());
            colours.resize(colours.len().max(colour + 1), Vec::new());
            colours[colour].push(j);
            for (i, _) in columns.row(j) {
                let at = used[i].partition_point(|other| *other < colour);
                used[i].insert(at, colour);
                while used[i].get(first_free[i]) == Some(&first_free[i]) {
                    first_free[i] += 1;
                }
            }
        }
        Self { rows, columns, colours }
    }
}

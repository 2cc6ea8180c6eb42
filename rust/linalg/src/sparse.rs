//! Sparse matrices in compressed sparse row (CSR) form. The column indices of each row are sorted and unique.

#[derive(Debug, Clone, PartialEq)]
pub struct Sparse {
    pub rows: usize,
    pub cols: usize,
    /// Row i is stored at `starts[i]..starts[i + 1]` of `indices` and `values`.
    pub starts: Vec<usize>,
    pub indices: Vec<usize>,
    pub values: Vec<f64>,
}

impl Sparse {
    /// A matrix without rows, to be filled by [`Self::push_row`].
    pub fn with_cols(cols: usize) -> Self {
        Self { rows: 0, cols, starts: vec![0], indices: Vec::new(), values: Vec::new() }
    }

    pub fn diagonal(values: Vec<f64>) -> Self {
        let n = values.len();
        Self { rows: n, cols: n, starts: (0..=n).collect(), indices: (0..n).collect(), values }
    }

    /// Takes CSR arrays from outside, sorts each row and sums its duplicates. `None` if the arrays don't describe a
    /// matrix of the stated shape.
    pub fn from_unsorted(given: Self) -> Option<Self> {
        let Self { rows, cols, starts, indices, values } = &given;
        let is_valid = starts.len().checked_sub(1) == Some(*rows)
            && starts[0] == 0
            && starts.is_sorted()
            && [indices.len(), values.len()] == [starts[*rows]; 2]
            && indices.iter().all(|j| j < cols);
        if !is_valid {
            return None;
        }
        if starts.windows(2).all(|row| indices[row[0]..row[1]].is_sorted_by(|a, b| a < b)) {
            return Some(given);
        }
        let mut sorted = Self::with_cols(*cols);
        let mut entries = Vec::new();
        for i in 0..*rows {
            entries.extend(given.row(i));
            sorted.push_row(&mut entries);
        }
        Some(sorted)
    }

    /// Appends a row of (column, value) pairs in any order, summing duplicates, and empties `entries`.
    pub fn push_row(&mut self, entries: &mut Vec<(usize, f64)>) {
        if !entries.is_sorted_by(|(left, _), (right, _)| left < right) {
            entries.sort_by_key(|&(column, _)| column);
            entries.dedup_by(|(column, value), (kept_column, sum)| {
                let is_duplicate = column == kept_column;
                *sum += if is_duplicate { *value } else { 0.0 };
                is_duplicate
            });
        }
        self.indices.extend(entries.iter().map(|&(column, _)| column));
        self.values.extend(entries.iter().map(|&(_, value)| value));
        entries.clear();
        self.starts.push(self.indices.len());
        self.rows += 1;
    }

    /// The (column, value) pairs of row i, by increasing column.
    #[inline(always)]
    pub fn row(&self, i: usize) -> impl Iterator<Item = (usize, f64)> {
        let span = self.starts[i]..self.starts[i + 1];
        self.indices[span.clone()].iter().copied().zip(self.values[span].iter().copied())
    }

    /// Where entry (i, j) is stored, if it is.
    pub fn position(&self, i: usize, j: usize) -> Option<usize> {
        let found = self.indices[self.starts[i]..self.starts[i + 1]].binary_search(&j);
        found.ok().map(|offset| self.starts[i] + offset)
    }

    /// The sizes of the levels in a breadth-first search of a square matrix's graph, from its longest row. That row
    /// is counted a second time if the search returns to it.
    pub fn level_widths(&self) -> Vec<usize> {
        let mut level = Vec::from_iter((0..self.rows).max_by_key(|&i| self.starts[i + 1] - self.starts[i]));
        let mut is_reached = vec![false; self.rows];
        let mut widths = Vec::new();
        while !level.is_empty() {
            widths.push(level.len());
            let neighbours = level.iter().flat_map(|&i| self.row(i).map(|(j, _)| j));
            level = neighbours.filter(|&j| !std::mem::replace(&mut is_reached[j], true)).collect();
        }
        widths
    }

    pub fn transposed(&self) -> Self {
        let mut starts = vec![0; self.cols + 1];
        for &j in &self.indices {
            starts[j + 1] += 1;
        }
        for j in 0..self.cols {
            starts[j + 1] += starts[j];
        }
        let mut next = starts.clone();
        let mut indices = vec![0; self.values.len()];
        let mut values = vec![0.0; self.values.len()];
        for i in 0..self.rows {
            for (j, value) in self.row(i) {
                indices[next[j]] = i;
                values[next[j]] = value;
                next[j] += 1;
            }
        }
        Self { rows: self.cols, cols: self.rows, starts, indices, values }
    }
}

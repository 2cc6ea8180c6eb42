//! A partition of indices into disjoint groups: the union-find structure, with path halving.

use crate::Matrix;

pub struct Partition {
    /// A forest with one tree for each group. No parent is larger than its child, so a root is its group's least index.
    parents: Vec<usize>,
}

impl Partition {
    /// Each index starts in a group of its own.
    pub fn new(len: usize) -> Self {
        Self { parents: (0..len).collect() }
    }

    pub(crate) fn root(&mut self, mut i: usize) -> usize {
        while self.parents[i] != i {
            self.parents[i] = self.parents[self.parents[i]];
            i = self.parents[i];
        }
        i
    }

    #[inline(always)]
    pub fn join(&mut self, i: usize, j: usize) {
        // In a dense matrix nearly every pair is joined already.
        if self.parents[i] != self.parents[j] {
            self.join_roots(i, j);
        }
    }

    fn join_roots(&mut self, i: usize, j: usize) {
        let first = self.root(i);
        let second = self.root(j);
        self.parents[first.max(second)] = first.min(second);
    }

    /// Joins the row and the column of each nonzero entry of a square matrix.
    pub fn join_entries(&mut self, matrix: &Matrix) {
        let mut roots = (0..matrix.rows()).filter(|&i| self.parents[i] == i).count();
        for i in 0..matrix.rows() {
            if roots == 1 {
                break;
            }
            matrix.for_row(i, |j, value| {
                if value != 0.0 && self.root(i) != self.root(j) {
                    self.join(i, j);
                    roots -= 1;
                }
            });
        }
    }

    /// Each index's group, and the number of groups. Groups are numbered from zero, in the order of their least
    /// indices.
    pub fn labels(mut self) -> (Vec<usize>, usize) {
        // Labels overwrite the parents in place. A parent precedes its children, so they find its label there.
        let mut count = 0;
        for i in 0..self.parents.len() {
            let is_root = self.parents[i] == i;
            self.parents[i] = if is_root { count } else { self.parents[self.parents[i]] };
            count += usize::from(is_root);
        }
        (self.parents, count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Dense;

    #[test]
    fn entries_add_to_earlier_joins_up_to_the_last_row() {
        let mut matrix = Dense::identity(4).unwrap();
        matrix[(1, 2)] = 1.0;
        matrix[(3, 2)] = 1.0;
        let mut partition = Partition::new(6);
        partition.join(0, 4);
        partition.join(4, 1);
        partition.join_entries(&Matrix::Dense(matrix));
        assert_eq!(partition.labels(), (vec![0, 0, 0, 0, 0, 1], 2));
    }
}

//! Indices that are joined into groups, by union and find.

use crate::Matrix;

pub struct Partition {
    parents: Vec<usize>,
}

impl Partition {
    pub fn new(len: usize) -> Self {
        Self { parents: (0..len).collect() }
    }

    fn root(&mut self, mut i: usize) -> usize {
        while self.parents[i] != i {
            self.parents[i] = self.parents[self.parents[i]];
            i = self.parents[i];
        }
        i
    }

    pub fn join(&mut self, i: usize, j: usize) {
        let (first, second) = (self.root(i), self.root(j));
        self.parents[first.max(second)] = first.min(second);
    }

    /// Joins the row and the column of each nonzero entry of a square matrix.
    pub fn join_entries(&mut self, matrix: &Matrix) {
        let mut roots = matrix.rows();
        for i in 0..matrix.rows() {
            matrix.for_row(i, |j, value| {
                if value != 0.0 && self.root(i) != self.root(j) {
                    self.join(i, j);
                    roots -= 1;
                }
            });
            if roots == 1 {
                break;
            }
        }
    }

    /// Each index's group, numbered from zero, and the number of groups.
    pub fn labels(mut self) -> (Vec<usize>, usize) {
        // Every parent comes before its children, so it has its label by then.
        let mut count = 0;
        for i in 0..self.parents.len() {
            let is_root = self.parents[i] == i;
            self.parents[i] = if is_root { count } else { self.parents[self.parents[i]] };
            count += usize::from(is_root);
        }
        (self.parents, count)
    }
}

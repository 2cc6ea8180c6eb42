//! Weights for the rows of a sparse matrix that make it symmetric, which halves the work of factoring it.
//!
//! The conditions of a program have them, however their multipliers are signed and their sums are named.

use std::borrow::Cow;

use crate::Sparse;

/// Two weighted entries agree if they differ by less than this share, which a long chain of quotients may lose.
const AGREEMENT: f64 = 1e-13;
/// A zero opposite another entry is taken for minus this share of it, as a slope may vanish at one point.
const VANISHING: f64 = 1e-30;
/// Within this range and its inverse, no weighted entry underflows.
const WIDEST: f64 = 1e100;

#[derive(Default)]
pub(crate) struct Symmetry {
    pub weights: Vec<f64>,
    /// The position of each entry's mirror image. It is empty if the weights are known beforehand.
    mirrors: Vec<u32>,
    /// Whether the last values were symmetric as they were given, and whether the next are known to be so.
    has_fitted: bool,
    will_fit: bool,
}

impl Symmetry {
    /// The rows from `split` on are negated.
    pub fn of_split(n: usize, split: usize) -> Self {
        Self { weights: (0..n).map(|i| if i < split { 1.0 } else { -1.0 }).collect(), ..Self::default() }
    }

    pub fn find(a: &Sparse) -> Option<Self> {
        let mut next = a.starts.clone();
        let mut mirrors = Vec::with_capacity(a.indices.len());
        for i in 0..a.rows {
            for (j, _) in a.row(i) {
                (next[j] < a.starts[j + 1] && a.indices[next[j]] == i)
                    .then(|| mirrors.push(next[j] as u32))?;
                next[j] += 1;
            }
        }
        let mut own = Self { weights: vec![1.0; a.rows], mirrors, ..Self::default() };
        own.fit(a, &a.values).is_some().then_some(own)
    }

    pub fn expect_same_values(&mut self) {
        self.will_fit = self.has_fitted;
    }

    /// Finds the weights for these values of the pattern, and returns the values that they make symmetric.
    pub fn fit<'v>(&mut self, a: &Sparse, given: &'v [f64]) -> Option<Cow<'v, [f64]>> {
        let mut values = Cow::Borrowed(given);
        self.has_fitted =
            std::mem::take(&mut self.will_fit) || self.mirrors.is_empty() || self.agrees(a, given);
        if self.has_fitted {
            return Some(values);
        }
        for (at, &mirror) in self.mirrors.iter().enumerate() {
            if given[at] == 0.0 && given[mirror as usize] != 0.0 {
                values.to_mut()[at] = -VANISHING * given[mirror as usize];
            }
        }
        (self.spread(a, &values) && self.agrees(a, &values)).then_some(values)
    }

    fn agrees(&self, a: &Sparse, values: &[f64]) -> bool {
        (0..a.rows).all(|i| {
            (a.starts[i]..a.starts[i + 1]).take_while(|&at| a.indices[at] < i).all(|at| {
                let own = self.weights[i] * values[at];
                let other = self.weights[a.indices[at]] * values[self.mirrors[at] as usize];
                (own - other).abs() <= AGREEMENT * own.abs()
            })
        })
    }

    /// Takes the weights from a spanning forest of the entries. False if they leave their range.
    fn spread(&mut self, a: &Sparse, values: &[f64]) -> bool {
        let weights = &mut self.weights;
        let mut is_reached = vec![false; a.rows];
        let mut waiting = std::collections::VecDeque::new();
        for root in 0..a.rows {
            if !std::mem::replace(&mut is_reached[root], true) {
                weights[root] = 1.0;
                waiting.push_back(root);
            }
            while let Some(i) = waiting.pop_front() {
                for at in (a.starts[i]..a.starts[i + 1]).filter(|&at| values[at] != 0.0) {
                    let j = a.indices[at];
                    if !std::mem::replace(&mut is_reached[j], true) {
                        weights[j] = weights[i] * (values[at] / values[self.mirrors[at] as usize]);
                        waiting.push_back(j);
                    }
                }
            }
        }
        weights.iter().all(|weight| (1.0 / WIDEST..WIDEST).contains(&weight.abs()))
    }

    pub fn weigh(&self, x: &mut [f64]) {
        x.iter_mut().zip(&self.weights).for_each(|(x, weight)| *x *= weight);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Dense, Matrix};

    fn weights(values: [f64; 9]) -> Option<Vec<f64>> {
        let a = Matrix::Dense(Dense { rows: 3, cols: 3, values: values.into() }).to_sparse();
        Symmetry::find(&a).map(|found| found.weights)
    }

    #[test]
    fn the_quotients_around_a_cycle_must_agree() {
        assert_eq!(weights([5.0, 2.0, 4.0, -1.0, 7.0, 3.0, 1.0, -1.5, 0.0]), Some(vec![1.0, -2.0, 4.0]));
        assert_eq!(weights([5.0, 2.0, 4.0, -1.0, 7.0, 3.0, 1.0, 1.5, 0.0]), None);
        assert_eq!(weights([5.0, 2.0, 0.0, 0.0, 7.0, 0.0, 0.0, 0.0, 1.0]), None);
    }
}

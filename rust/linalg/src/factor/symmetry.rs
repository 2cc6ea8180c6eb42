//! Row weights w that make a sparse matrix symmetric, wᵢ aᵢⱼ = wⱼ aⱼᵢ, which halves the work of factoring it.
//!
//! The KKT matrix of an optimization problem has such weights, whatever the signs and scales of its rows. They are
//! propagated along a spanning forest by wⱼ = wᵢ aᵢⱼ / aⱼᵢ, and then checked on all other entries.

use std::borrow::Cow;

use crate::Sparse;

/// The relative tolerance on wᵢ aᵢⱼ = wⱼ aⱼᵢ. It allows for the rounding errors of a long chain of quotients.
const TOLERANCE: f64 = 1e-13;
/// A derivative may vanish at one point. So if aᵢⱼ = 0 but aⱼᵢ ≠ 0, aᵢⱼ is replaced by −aⱼᵢ times this.
const ZERO_REPLACEMENT: f64 = 1e-30;
/// The weights' magnitudes must lie between this and its inverse, so that no weighted entry underflows.
const MAX_WEIGHT: f64 = 1e100;

#[derive(Default)]
pub(crate) struct Symmetry {
    pub weights: Vec<f64>,
    /// For each entry aᵢⱼ, where aⱼᵢ is stored. Empty if the weights are known beforehand.
    mirrors: Vec<u32>,
    /// Whether the last values were symmetric under the weights that were already there.
    has_fitted: bool,
    /// Whether the next values are known to be, so that the test can be skipped.
    will_fit: bool,
}

impl Symmetry {
    /// The rows from `split` on are negated.
    pub fn of_split(n: usize, split: usize) -> Self {
        Self { weights: (0..n).map(|i| if i < split { 1.0 } else { -1.0 }).collect(), ..Self::default() }
    }

    /// `None` if the pattern is unsymmetric, or if no weights make the values symmetric.
    pub fn find(a: &Sparse) -> Option<Self> {
        let mut next = a.starts.clone();
        let mut mirrors = Vec::with_capacity(a.indices.len());
        for i in 0..a.rows {
            for (j, _) in a.row(i) {
                if next[j] >= a.starts[j + 1] || a.indices[next[j]] != i {
                    return None;
                }
                mirrors.push(next[j] as u32);
                next[j] += 1;
            }
        }
        let mut own = Self { weights: vec![1.0; a.rows], mirrors, ..Self::default() };
        own.fit(a, &a.values).is_some().then_some(own)
    }

    pub fn expect_same_values(&mut self) {
        self.will_fit = self.has_fitted;
    }

    /// Updates the weights for new values of the same pattern. Returns the values, with zeros replaced as
    /// [`ZERO_REPLACEMENT`] describes, or `None` if no weights make them symmetric.
    pub fn fit<'v>(&mut self, a: &Sparse, given: &'v [f64]) -> Option<Cow<'v, [f64]>> {
        let mut values = Cow::Borrowed(given);
        self.has_fitted = std::mem::take(&mut self.will_fit)
            || self.mirrors.is_empty()
            || self.is_symmetric_when_weighted(a, given);
        if self.has_fitted {
            return Some(values);
        }
        for (at, &mirror) in self.mirrors.iter().enumerate() {
            if given[at] == 0.0 && given[mirror as usize] != 0.0 {
                values.to_mut()[at] = -ZERO_REPLACEMENT * given[mirror as usize];
            }
        }
        (self.propagate_weights(a, &values) && self.is_symmetric_when_weighted(a, &values)).then_some(values)
    }

    fn is_symmetric_when_weighted(&self, a: &Sparse, values: &[f64]) -> bool {
        (0..a.rows).all(|i| {
            (a.starts[i]..a.starts[i + 1]).take_while(|&at| a.indices[at] < i).all(|at| {
                let own = self.weights[i] * values[at];
                let other = self.weights[a.indices[at]] * values[self.mirrors[at] as usize];
                (own - other).abs() <= TOLERANCE * own.abs()
            })
        })
    }

    /// Takes the weights from a spanning forest of the entries. False if they leave their range.
    fn propagate_weights(&mut self, a: &Sparse, values: &[f64]) -> bool {
        let weights = &mut self.weights;
        let mut is_reached = vec![false; a.rows];
        let mut queue = std::collections::VecDeque::new();
        for root in 0..a.rows {
            if !std::mem::replace(&mut is_reached[root], true) {
                weights[root] = 1.0;
                queue.push_back(root);
            }
            while let Some(i) = queue.pop_front() {
                for at in (a.starts[i]..a.starts[i + 1]).filter(|&at| values[at] != 0.0) {
                    let j = a.indices[at];
                    if !std::mem::replace(&mut is_reached[j], true) {
                        weights[j] = weights[i] * (values[at] / values[self.mirrors[at] as usize]);
                        queue.push_back(j);
                    }
                }
            }
        }
        weights.iter().all(|weight| (1.0 / MAX_WEIGHT..MAX_WEIGHT).contains(&weight.abs()))
    }

    /// x = diag(w) x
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

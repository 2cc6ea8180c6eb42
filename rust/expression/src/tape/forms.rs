//! Writes the root of a positive semidefinite quadratic form as a norm, whose apex is a kink that can be solved exactly:
//! √(uᵀS u) = ‖Λ^½ Vᵀu‖, for the eigenvalues Λ and the eigenvectors V of S.

use std::collections::BTreeMap;

use equipoise_linalg::Dense;
use equipoise_linalg::memory::Result;
use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{all_finite, max_abs};

use crate::{Binary, Id, Node, ONE, Tape, Term, Unary};

/// A larger form would take too long to decompose.
const MOST_ENTRIES: usize = 500;
/// An eigenvalue below this fraction of the largest, times the order, is rounding.
const ROUNDING: f64 = 4.0 * f64::EPSILON;

impl Tape {
    /// The same expression, with a norm for each such root in it.
    pub fn with_forms_as_norms(&mut self, root: Id) -> Result<Id> {
        let rewritten = self.rewrite(&[root], |tape, _, new| match tape.node(new) {
            Node::Unary(Unary::Sqrt, form) => Ok(tape.as_norm(form)?.unwrap_or(new)),
            _ => Ok(new),
        })?;
        Ok(rewritten[0])
    }

    /// The summands of a node, with its constants as multiples of [`ONE`].
    fn linear_parts(&self, id: Id) -> Vec<Term> {
        self.summands(id)
            .map(|(weight, id)| self.constant_at(id).map_or((weight, id), |value| (weight * value, ONE)))
            .collect()
    }

    fn as_norm(&mut self, form: Id) -> Result<Option<Id>> {
        let mut products = Vec::new();
        let mut positions = BTreeMap::new();
        for (weight, id) in self.linear_parts(form) {
            let factors = match self.node(id) {
                Node::Binary(Binary::Multiply, a, b) => [a, b],
                Node::Unary(Unary::Square, a) => [a, a],
                _ => [id, ONE],
            };
            let factors = factors.map(|factor| self.linear_parts(factor));
            for &(_, entry) in factors.iter().flatten() {
                let next = positions.len();
                positions.entry(entry).or_insert(next);
            }
            if positions.len() > MOST_ENTRIES {
                return Ok(None);
            }
            products.push((weight, factors));
        }
        let mut matrix = Dense::zeros(positions.len(), positions.len())?;
        for (weight, [left, right]) in &products {
            for (a, i) in left.iter().map(|(a, id)| (a, positions[id])) {
                for (b, j) in right.iter().map(|(b, id)| (b, positions[id])) {
                    matrix[(i, j)] += 0.5 * weight * a * b;
                    matrix[(j, i)] += 0.5 * weight * a * b;
                }
            }
        }
        // With a unit diagonal, what counts as rounding doesn't depend on the units. A diagonal entry of zero beside
        // another entry, as in √(1 + u), gives ∞.
        let units: Vec<f64> = (0..matrix.rows).map(|i| matrix[(i, i)].sqrt()).collect();
        for (at, entry) in matrix.values.iter_mut().enumerate().filter(|(_, entry)| **entry != 0.0) {
            *entry /= units[at / units.len()] * units[at % units.len()];
        }
        let Some((values, vectors)) = all_finite(&matrix.values).then(|| eigen(&matrix)).flatten() else {
            return Ok(None);
        };
        let noise = ROUNDING * values.len() as f64 * max_abs(&values);
        if values.iter().any(|value| *value < -noise) {
            return Ok(None);
        }
        let mut entries = Vec::new();
        for (k, value) in values.iter().enumerate().filter(|(_, value)| **value > noise) {
            entries.push(self.sum(
                positions.iter().map(|(&id, &at)| (value.sqrt() * vectors.row(k)[at] * units[at], id)),
            )?);
        }
        self.norm(&entries).map(Some)
    }
}

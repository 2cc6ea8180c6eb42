//! Coulomb's law on a product of second-order cones and intervals, after Alart and Curnier (1991).
//!
//! The first entry of a contact is normal (n), and the others are tangential (t). The cone's slope μ is the
//! coefficient of friction. Define the velocity u by uₙ = Fₙ − μ ‖Fₜ‖ and uₜ = Fₜ. Then x solves the variational
//! inequality exactly when x = P(x − ρ u) for ρ > 0. P clips xₙ at zero, and projects xₜ on the disc of radius μ xₙ.

use std::ops::Range;

use equipoise_linalg::vector::{dot, norm, scale};
use equipoise_linalg::{Matrix, Sparse, memory};
use equipoise_problem::Result;
use equipoise_problem::set::Region;

pub(crate) struct Contact {
    pub span: Range<usize>,
    pub slope: f64,
}

pub(crate) struct CoulombLaw<'a> {
    pub region: &'a Region,
    pub contacts: Vec<Contact>,
    /// The number of each variable's contact.
    owners: Vec<Option<usize>>,
}

impl<'a> CoulombLaw<'a> {
    /// `None` unless the region has cones, and nothing else but bounds.
    pub fn on(region: &'a Region) -> Option<Self> {
        let pieces = region.pieces.as_ref().filter(|pieces| !pieces.is_empty())?;
        let contacts = pieces
            .iter()
            .map(|piece| Some(Contact { slope: piece.shape.slope()?, span: piece.span.clone() }));
        let contacts = contacts.collect::<Option<Vec<_>>>()?;
        let mut owners = vec![None; region.dim];
        for (k, contact) in contacts.iter().enumerate() {
            owners[contact.span.clone()].fill(Some(k));
        }
        Some(Self { region, contacts, owners })
    }

    fn contact_of(&self, i: usize) -> Option<&Contact> {
        self.owners[i].map(|k| &self.contacts[k])
    }

    /// The variables that P treats together with this one.
    pub fn block_of(&self, i: usize) -> Range<usize> {
        self.contact_of(i).map_or(i..i + 1, |contact| contact.span.clone())
    }

    pub fn velocity(&self, force: &[f64]) -> Vec<f64> {
        let mut velocity = force.to_vec();
        for Contact { span, slope } in &self.contacts {
            velocity[span.start] -= slope * norm(&force[span.start + 1..span.end]);
        }
        velocity
    }

    /// The velocity's Jacobian, also known as the Delassus matrix, from the operator's and its value.
    pub fn mobility(&self, jacobian: &Matrix, force: &[f64]) -> Sparse {
        let mut mobility = Sparse::with_cols(force.len());
        let mut row = Vec::new();
        for i in 0..force.len() {
            jacobian.for_row(i, |j, value| row.push((j, value)));
            if let Some(Contact { span, slope }) = self.contact_of(i).filter(|own| own.span.start == i) {
                let speed = norm(&force[i + 1..span.end]);
                for k in (i + 1..span.end).filter(|_| speed > 0.0) {
                    jacobian.for_row(k, |j, value| row.push((j, -slope * force[k] / speed * value)));
                }
            }
            mobility.push_row(&mut row);
        }
        mobility
    }

    /// The same matrix, with explicit zeros for its diagonal and for the fill in its product with the derivative of P.
    pub fn padded(&self, matrix: &Matrix) -> Result<Sparse> {
        let mut padded = Sparse::with_cols(matrix.cols());
        let mut row = Vec::new();
        memory::require::<f64>(self.contacts.iter().map(|contact| 8 * contact.span.len().pow(2)).sum())?;
        for i in 0..matrix.rows() {
            row.extend(self.block_of(i).map(|j| (j, 0.0)));
            let mut covered = 0;
            matrix.for_row(i, |j, value| {
                if j >= covered {
                    let block = self.block_of(j);
                    covered = block.end;
                    row.extend(block.map(|k| (k, 0.0)));
                }
                row.push((j, value));
            });
            padded.push_row(&mut row);
        }
        Ok(padded)
    }

    /// x = P(v)
    pub fn project(&self, v: &[f64], x: &mut [f64]) {
        x.copy_from_slice(v);
        self.region.clip(x);
        for Contact { span, slope } in &self.contacts {
            x[span.start] = v[span.start].max(0.0);
            let radius = slope * x[span.start];
            let tangent = &mut x[span.start + 1..span.end];
            let length = norm(tangent);
            if length > radius {
                scale(radius / length, tangent);
            }
        }
    }

    /// Multiplies a padded matrix from the right by the derivative of P at v.
    pub fn multiply_by_derivative(&self, v: &[f64], matrix: &mut Sparse) {
        let mut at = 0;
        while let Some(&j) = matrix.indices.get(at) {
            let entries = &mut matrix.values[at..at + self.block_of(j).len()];
            match self.contact_of(j) {
                Some(Contact { span, slope }) => multiply_contact_row(&v[span.clone()], *slope, entries),
                None if v[j] <= self.region.lower[j] || v[j] >= self.region.upper[j] => entries[0] = 0.0,
                None => {}
            }
            at += entries.len();
        }
    }
}

fn multiply_contact_row(v: &[f64], slope: f64, row: &mut [f64]) {
    let radius = slope * v[0];
    let length = norm(&v[1..]);
    if radius <= 0.0 {
        row.fill(0.0);
    } else if length > radius {
        let along = dot(&row[1..], &v[1..]) / length;
        row[0] += slope * along;
        for k in 1..v.len() {
            row[k] = radius / length * (row[k] - along * v[k] / length);
        }
    }
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::vector::{distance, uniform_hash};
    use equipoise_problem::set::{product, second_order, uniform_bounds};

    use super::*;

    #[test]
    fn the_derivative_matches_differences() {
        const STEP: f64 = 1e-7;
        let parts = [second_order(3, 0.7), uniform_bounds(2, -0.2, 0.2), second_order(2, 1.5)];
        let region = product(&parts.iter().map(|part| part.as_ref().unwrap()).collect::<Vec<_>>()).unwrap();
        let law = CoulombLaw::on(&region).unwrap();
        let n = region.dim;
        for (case, j) in (0..40).flat_map(|case| (0..n).map(move |j| (case, j))) {
            let mut v: Vec<f64> = (0..n).map(|i| uniform_hash(case * n + i) - 0.41).collect();
            let mut derivative = law.padded(&Matrix::scalar(n, 1.0)).unwrap();
            law.multiply_by_derivative(&v, &mut derivative);
            let derivative = Matrix::Sparse(derivative);
            let mut before = vec![0.0; n];
            let mut after = vec![0.0; n];
            law.project(&v, &mut before);
            v[j] += STEP;
            law.project(&v, &mut after);
            before.iter_mut().enumerate().for_each(|(i, x)| *x += STEP * derivative.get(i, j));
            assert!(distance(&before, &after) < 1e-3 * STEP, "case {case}, column {j}");
        }
    }
}

//! Saad and Schultz's GMRES for a series of like matrices. What one solve learns of the inverse preconditions the next.

use crate::Lu;
use crate::vector::{axpy, dot, max_abs, norm, scale, simd};

/// The vectors that are kept. Each makes every later product dearer by two passes over it.
const MOST_KEPT: usize = 120;
/// A layer that stretches a vector by more than this comes from a basis on which the matrix is nearly singular.
const LARGEST_INVERSE: f64 = 1e6;

/// The inverse of the matrix within one basis, and the identity outside it.
struct Layer {
    basis: Vec<Vec<f64>>,
    projection: Lu,
}

#[derive(Default)]
pub struct Gmres {
    /// Each is for the matrix times all earlier ones.
    layers: Vec<Layer>,
}

impl Layer {
    /// `columns` are those of the Hessenberg matrix.
    fn new(basis: Vec<Vec<f64>>, columns: &[Vec<f64>]) -> Option<Self> {
        let k = basis.len();
        let mut projection = Lu::default();
        let entry = |at: usize| columns[at % k].get(at / k).copied().unwrap_or(0.0);
        projection.matrix(k).ok()?.iter_mut().enumerate().for_each(|(at, out)| *out = entry(at));
        let mut probe = vec![1.0; k];
        projection.factor(&|_| true).then(|| projection.solve(&mut probe))?;
        (max_abs(&probe) <= LARGEST_INVERSE).then_some(Self { basis, projection })
    }

    fn apply(&mut self, x: &mut [f64]) {
        simd(
            #[inline(always)]
            || {
                let mut overlaps = vec![0.0; self.basis.len()];
                for (overlap, axis) in overlaps.iter_mut().zip(&self.basis) {
                    *overlap = dot(axis, x);
                }
                let mut images = overlaps.clone();
                self.projection.solve(&mut images);
                for ((axis, image), overlap) in self.basis.iter().zip(images).zip(overlaps) {
                    axpy(image - overlap, axis, x);
                }
            },
        );
    }
}

impl Gmres {
    pub fn is_fresh(&self) -> bool {
        self.layers.is_empty()
    }

    fn precondition(&mut self, x: &mut [f64]) {
        self.layers.iter_mut().rev().for_each(|layer| layer.apply(x));
    }

    /// Replaces x by A⁻¹ x to this `accuracy`, by at most `most` products. Returns the accuracy reached.
    pub fn solve<E>(
        &mut self,
        mut multiply: impl FnMut(&[f64], &mut [f64]) -> Result<(), E>,
        (accuracy, most): (f64, usize),
        x: &mut [f64],
    ) -> Result<f64, E> {
        let size = norm(x);
        let mut basis = Vec::<Vec<f64>>::new();
        let mut hessenberg = Vec::new();
        // The columns of the triangular factor, the rotations that made it, and the rotated right-hand side.
        let mut columns = Vec::<Vec<f64>>::new();
        let mut rotations = Vec::<[f64; 2]>::new();
        let mut weights = Vec::new();
        let mut next = x.to_vec();
        let mut length = size;
        let mut left = size;
        while basis.len() < most && left.abs() > accuracy * size {
            scale(1.0 / length, &mut next);
            basis.push(next.clone());
            x.copy_from_slice(&next);
            self.precondition(x);
            multiply(x, &mut next)?;
            let mut column = vec![0.0; basis.len()];
            simd(
                #[inline(always)]
                || {
                    for (overlap, axis) in column.iter_mut().zip(&basis) {
                        *overlap = dot(axis, &next);
                        axpy(-*overlap, axis, &mut next);
                    }
                },
            );
            length = norm(&next);
            hessenberg.push([&column[..], &[length]].concat());
            for (k, [cos, sin]) in rotations.iter().enumerate() {
                [column[k], column[k + 1]] =
                    [cos * column[k] + sin * column[k + 1], cos * column[k + 1] - sin * column[k]];
            }
            let last = &mut column[rotations.len()];
            let pivot = last.hypot(length);
            if !pivot.is_normal() {
                break;
            }
            let [cos, sin] = [std::mem::replace(last, pivot) / pivot, length / pivot];
            rotations.push([cos, sin]);
            columns.push(column);
            weights.push(cos * left);
            left *= -sin;
        }
        x.fill(0.0);
        for (k, column) in columns.iter().enumerate().rev() {
            let weight = weights[k] / column[k];
            axpy(-weight, &column[..k], &mut weights[..k]);
            axpy(weight, &basis[k], x);
        }
        self.precondition(x);
        let kept: usize = self.layers.iter().map(|layer| layer.basis.len()).sum();
        if !basis.is_empty() && kept + basis.len() <= MOST_KEPT {
            self.layers.extend(Layer::new(basis, &hessenberg));
        }
        Ok(left.abs() / size.max(f64::MIN_POSITIVE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vector::uniform_hash;

    #[test]
    fn a_later_solve_knows_the_slow_directions() {
        let n = 500;
        let diagonal: Vec<f64> = (0..n)
            .map(|i| if i < 10 { 0.01 * (1.0 + i as f64) } else { 0.8 + 0.4 * uniform_hash(i) })
            .collect();
        let mut gmres = Gmres::default();
        let [first, second] = [0, n].map(|seed| {
            let mut x: Vec<f64> = (0..n).map(|i| uniform_hash(seed + i)).collect();
            let mut products = 0;
            let multiply = |v: &[f64], out: &mut [f64]| {
                products += 1;
                (0..n).for_each(|i| out[i] = diagonal[i] * v[i]);
                Ok::<(), ()>(())
            };
            gmres.solve(multiply, (1e-8, 100), &mut x).unwrap();
            assert!((0..n).all(|i| (diagonal[i] * x[i] - uniform_hash(seed + i)).abs() < 1e-6));
            products
        });
        assert!(2 * second < first, "{first} and then {second}");
    }
}

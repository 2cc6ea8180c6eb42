//! Factors of A + diag(shift) + blocks, for one pattern of A and changing shifts.

use crate::analysis::Analysis;
use crate::multifrontal::Multifrontal;
use crate::schur::Schur;
use crate::{Dense, Matrix, Pause, TooLarge};

/// A square addition on the diagonal. A sparse A must store the entries that it covers.
#[derive(Debug, Clone)]
pub struct Block {
    pub start: usize,
    pub values: Dense,
}

#[derive(Default)]
enum Kind {
    #[default]
    Unused,
    Dense(Box<Schur>),
    Sparse(Box<Multifrontal>),
}

/// Analyses the pattern on first use. Start a new one when the pattern changes.
#[derive(Default)]
pub struct Factor {
    kind: Kind,
}

impl Factor {
    /// Analyses the pattern, unless that has been done. False if it was stopped.
    fn analyse(&mut self, a: &Matrix, blocks: &[Block], pause: Pause) -> Result<bool, TooLarge> {
        match (&self.kind, a) {
            (Kind::Dense(_), Matrix::Dense(_)) | (Kind::Sparse(_), Matrix::Sparse(_)) => {}
            (_, Matrix::Dense(a)) => self.kind = Kind::Dense(Box::new(Schur::new(a, blocks))),
            (_, Matrix::Sparse(a)) => {
                let Some(analysis) = Analysis::stoppable(a, pause) else { return Ok(false) };
                self.kind = Kind::Sparse(Box::new(Multifrontal::new(analysis?, a.rows)?));
            }
        }
        Ok(true)
    }

    /// The multiplications in a symmetric factorization of `a`, and the numbers in its factor.
    pub fn cost(&mut self, a: &Matrix, pause: Pause) -> Result<(f64, usize), TooLarge> {
        if a.is_sparse()
            && self.analyse(a, &[], pause)?
            && let Kind::Sparse(lu) = &self.kind
        {
            return Ok(lu.cost());
        }
        Ok(((a.rows() as f64).powi(3) / 6.0, a.rows() * a.rows() / 2))
    }

    /// An infinite shift pins its unknown to zero and drops its equation. False if the factors are useless,
    /// or if `pause` stopped the work.
    pub fn factor(
        &mut self,
        a: &Matrix,
        shift: &[f64],
        blocks: &[Block],
        pause: Pause,
    ) -> Result<bool, TooLarge> {
        if !self.analyse(a, blocks, pause)? {
            return Ok(false);
        }
        match (&mut self.kind, a) {
            (Kind::Dense(schur), Matrix::Dense(a)) => schur.factor(a, shift, blocks, pause),
            (Kind::Sparse(lu), Matrix::Sparse(a)) if blocks.is_empty() => lu.factor(&a.values, shift, pause),
            (Kind::Sparse(lu), Matrix::Sparse(a)) => {
                let mut values = a.values.clone();
                for Block { start, values: block } in blocks {
                    for i in 0..block.rows {
                        let Some(at) = a.position(start + i, *start) else { return Ok(false) };
                        crate::vector::axpy(1.0, block.row(i), &mut values[at..]);
                    }
                }
                lu.factor(&values, shift, pause)
            }
            _ => Ok(false),
        }
    }

    /// Solves in place, with the matrix or with its transpose.
    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        match &mut self.kind {
            Kind::Unused => x.fill(f64::NAN),
            Kind::Dense(schur) => schur.solve(x, transposed),
            Kind::Sparse(lu) => lu.solve(x, transposed),
        }
    }

    /// Whether the last sparse factorization met only positive pivots.
    pub(crate) fn has_positive_pivots(&self) -> bool {
        matches!(&self.kind, Kind::Sparse(lu) if lu.smallest_pivot > 0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vector::{max_abs, scatter};

    /// Unsymmetric and diagonally dominant, with a dense last row and a diagonal leading block that is
    /// coupled to the rest as multipliers are.
    fn example(n: usize, density: f64) -> Matrix {
        let mut a = Dense::zeros(n, n).unwrap();
        for (i, j) in (0..n).flat_map(|i| (0..n).map(move |j| (i, j))) {
            if i >= n / 3 && (scatter(i * n + j) < density || i == n - 1) {
                a[(i, j)] = (scatter(7 * i + j * n) - 0.5) / n as f64;
                if j < n / 3 {
                    a[(j, i)] = -a[(i, j)];
                }
            }
        }
        Matrix::Dense(a)
    }

    #[test]
    fn solves_with_pins_and_transposes() {
        for (n, density) in [(1, 1.0), (7, 0.0), (30, 0.3), (150, 0.02), (200, 0.5), (2100, 0.001)] {
            let dense = example(n, density);
            for a in [Matrix::Sparse(dense.to_sparse()), dense] {
                let mut factor = Factor::default();
                for (pin_every, transposed) in [(usize::MAX, false), (4, false), (3, true)] {
                    let shift: Vec<f64> =
                        (0..n).map(|i| if i % pin_every == 2 { f64::INFINITY } else { 1.0 }).collect();
                    assert!(factor.factor(&a, &shift, &[], &|_| true).unwrap());
                    let b: Vec<f64> = (0..n).map(scatter).collect();
                    let (mut x, mut product) = (b.clone(), vec![0.0; n]);
                    factor.solve(&mut x, transposed);
                    if transposed {
                        a.add_transposed(1.0, &x, &mut product)
                    } else {
                        a.mul(&x, &mut product)
                    }
                    let error: Vec<f64> = (0..n)
                        .map(|i| if shift[i].is_finite() { product[i] + x[i] - b[i] } else { x[i] })
                        .collect();
                    assert!(max_abs(&error) < 1e-13, "n = {n}, sparse = {}", a.is_sparse());
                }
            }
        }
    }
}

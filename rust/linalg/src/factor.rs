//! Factors of A + diag(shift) + blocks, for one pattern of A and changing shifts.

use crate::analysis::Analysis;
use crate::multifrontal::Multifrontal;
use crate::ordering::Graph;
use crate::pause::abandonable;
use crate::pivoting::Pivoting;
use crate::schur::Schur;
use crate::simplicial::Simplicial;
use crate::{Block, Matrix, Pause, Sparse, TooLarge};

/// Ordering more entries than this may take longer than a caller wants to wait.
const SLOW_TO_ORDER: usize = 20_000;
/// Below this many multiplications per entry of the factor, fronts cost more than their dense kernels save.
const FRONTS_PAY: f64 = 40.0;
#[derive(Default)]
enum Kind {
    #[default]
    Unused,
    Dense(Box<Schur>),
    Fronts(Box<Multifrontal>),
    SymmetricRows(Box<Simplicial<1>>),
    Rows(Box<Simplicial<2>>),
    Pivoting(Box<Pivoting>),
}

/// The multiplications in a symmetric factorization, and the numbers in its factor.
pub type Cost = (f64, usize);

fn analyse(a: &Sparse, split: Option<usize>) -> Result<(Kind, Cost), TooLarge> {
    if a.values.len() + a.rows > i32::MAX as usize / 4 {
        return Err(TooLarge(a.values.len()));
    }
    let graph = Graph::new(a);
    let ordering = graph.minimum_degree()?;
    let cost = (ordering.work, ordering.entries as usize);
    if ordering.work <= FRONTS_PAY * ordering.entries {
        let kind = match split {
            Some(split) => Kind::SymmetricRows(Box::new(Simplicial::new(a, &graph, ordering, split)?)),
            None => Kind::Rows(Box::new(Simplicial::new(a, &graph, ordering, usize::MAX)?)),
        };
        return Ok((kind, cost));
    }
    let dissected = graph.dissection(&ordering).and_then(|order| Analysis::new(a, &graph, &order).ok());
    let analysis = dissected
        .filter(|analysis| analysis.work() < ordering.work)
        .map_or_else(|| Analysis::new(a, &graph, &ordering.original), Ok)?;
    Ok((Kind::Fronts(Box::new(Multifrontal::new(analysis, split))), cost))
}

/// Analyses the pattern on first use. Start a new one when the pattern changes.
#[derive(Default)]
pub struct Factor {
    kind: Kind,
    split: Option<usize>,
    cost: Cost,
}

impl Factor {
    /// With `split`, the matrix is symmetric once the rows from that index on are negated.
    pub fn new(split: Option<usize>) -> Self {
        Self { split, ..Self::default() }
    }

    /// From now on, sparse factors exchange unknowns as dense ones do. False if they did so already.
    pub fn use_exchanges(&mut self, a: &Matrix) -> Result<bool, TooLarge> {
        let (Matrix::Sparse(a), false) = (a, matches!(self.kind, Kind::Pivoting(_))) else {
            return Ok(false);
        };
        self.kind = Kind::Pivoting(Box::new(Pivoting::new(a)?));
        Ok(true)
    }

    /// Dense factors assume no structure from now on.
    pub fn expect_any_entries(&mut self) {
        if let Kind::Dense(schur) = &mut self.kind {
            schur.independent = 0..0;
        }
    }

    pub fn has_exchanges(&self) -> bool {
        matches!(self.kind, Kind::Dense(_) | Kind::Pivoting(_))
    }

    /// Analyses the pattern, unless that has been done. False if it was stopped.
    fn prepare(&mut self, a: &Matrix, blocks: &[Block], pause: Pause) -> Result<bool, TooLarge> {
        let split = self.split;
        (self.kind, self.cost) = match (&self.kind, a) {
            (Kind::Unused, Matrix::Dense(a)) => (
                Kind::Dense(Box::new(Schur::new(a, blocks))),
                ((a.rows as f64).powi(3) / 6.0, a.rows * a.rows / 2),
            ),
            (Kind::Unused, Matrix::Sparse(a)) if a.values.len() < SLOW_TO_ORDER => analyse(a, split)?,
            (Kind::Unused, Matrix::Sparse(a)) => {
                let copy = a.clone();
                let Some(analysed) = abandonable(move || analyse(&copy, split), pause) else {
                    return Ok(false);
                };
                analysed?
            }
            _ => return Ok(true),
        };
        Ok(true)
    }

    pub fn cost(&mut self, a: &Matrix, blocks: &[Block], pause: Pause) -> Result<Cost, TooLarge> {
        self.prepare(a, blocks, pause).map(|_| self.cost)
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
        if !self.prepare(a, blocks, pause)? {
            return Ok(false);
        }
        let a = match (&mut self.kind, a) {
            (Kind::Dense(schur), Matrix::Dense(a)) => return schur.factor(a, shift, blocks, pause),
            (_, Matrix::Dense(_)) => return Ok(false),
            (_, Matrix::Sparse(a)) => a,
        };
        let mut values = std::borrow::Cow::Borrowed(&a.values[..]);
        for Block { start, values: block } in blocks {
            for i in 0..block.rows {
                let Some(at) = a.position(start + i, *start) else { return Ok(false) };
                crate::vector::axpy(1.0, block.row(i), &mut values.to_mut()[at..]);
            }
        }
        match &mut self.kind {
            Kind::Fronts(fronts) => fronts.factor(&values, shift, pause),
            Kind::SymmetricRows(rows) => Ok(rows.factor(&values, shift, pause)),
            Kind::Rows(rows) => Ok(rows.factor(&values, shift, pause)),
            Kind::Pivoting(lu) => lu.factor(a, &values, shift, pause),
            Kind::Unused | Kind::Dense(_) => Ok(false),
        }
    }

    /// Solves in place, with the matrix or with its transpose.
    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        match &mut self.kind {
            Kind::Unused => x.fill(f64::NAN),
            Kind::Dense(schur) => schur.solve(x, transposed),
            Kind::Fronts(fronts) => fronts.solve(x, transposed),
            Kind::SymmetricRows(rows) => rows.solve(x, transposed),
            Kind::Rows(rows) => rows.solve(x, transposed),
            Kind::Pivoting(lu) => lu.solve(x, transposed),
        }
    }

    /// Those of the last sparse factorization without exchanges. A matrix that is symmetric, or is made so by its
    /// split, has as many negative eigenvalues.
    pub fn negative_pivots(&self) -> Option<usize> {
        match &self.kind {
            Kind::Fronts(fronts) => Some(fronts.negative_pivots),
            Kind::SymmetricRows(rows) => Some(rows.negative_pivots),
            Kind::Rows(rows) => Some(rows.negative_pivots),
            _ => None,
        }
    }

    /// Whether the last sparse factorization without exchanges met only positive pivots.
    pub(crate) fn has_positive_pivots(&self) -> bool {
        match &self.kind {
            Kind::Fronts(fronts) => fronts.smallest_pivot > 0.0,
            Kind::SymmetricRows(rows) => rows.smallest_pivot > 0.0,
            Kind::Rows(rows) => rows.smallest_pivot > 0.0,
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Dense;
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
            let mut mirrored = dense.to_dense().unwrap();
            for (i, j) in (0..n).flat_map(|i| (0..i).map(move |j| (i, j))) {
                mirrored[(j, i)] = mirrored[(i, j)] * if j < n / 3 && i >= n / 3 { -1.0 } else { 1.0 };
            }
            let [sparse, mirrored] =
                [&dense, &Matrix::Dense(mirrored)].map(|a| Matrix::Sparse(a.to_sparse()));
            for (a, split, exchanges) in [
                (&sparse, None, false),
                (&sparse, None, true),
                (&mirrored, Some(n / 3), false),
                (&dense, None, false),
            ] {
                let mut factor = Factor::new(split);
                assert!(!exchanges || factor.use_exchanges(a).unwrap());
                for (pin_every, transposed) in [(usize::MAX, false), (4, false), (3, true)] {
                    let shift: Vec<f64> =
                        (0..n).map(|i| if i % pin_every == 2 { f64::INFINITY } else { 1.0 }).collect();
                    assert!(factor.factor(a, &shift, &[], &|_| true).unwrap());
                    let b: Vec<f64> = (0..n).map(scatter).collect();
                    let mut x = b.clone();
                    let mut product = vec![0.0; n];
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

//! Direct solves with A + diag(shift) + blocks, for one sparsity pattern of A and changing values.
//!
//! | Matrix | Factorization |
//! |---|---|
//! | Dense | [`dense`]: LU with partial pivoting, of a Schur complement if there is a diagonal block |
//! | Sparse, with little fill | [`simplicial`] |
//! | Sparse, with much fill | [`multifrontal`] |
//! | Sparse blocks, coupled only through a border | [`bordered`] |
//! | Sparse, after [`Factor::use_partial_pivoting`] | [`pivoting_lu`] |
//!
//! The middle three use static pivoting: their pivots are the diagonal entries, in an order fixed by the pattern. They
//! compute L D Lᵀ if scaling the rows makes the matrix symmetric (see [`symmetry`]), and L U otherwise.

mod bordered;
mod dense;
mod kernels;
mod multifrontal;
mod ordering;
mod pivot;
mod pivoting_lu;
mod simplicial;
mod symmetry;

use std::borrow::Cow;

use self::bordered::Bordered;
use self::dense::DenseSchur;
use self::multifrontal::{Analysis, Multifrontal};
use self::ordering::{AdjacencyGraph, Ordering};
pub(crate) use self::pivot::PivotRule;
use self::pivoting_lu::PivotingLu;
use self::simplicial::Simplicial;
use self::symmetry::Symmetry;
use crate::interrupt::run_abandonable;
use crate::{Block, InterruptCheck, Matrix, Sparse, TooLarge};

/// Below this many entries, every ordering is too quick to need interrupting.
const MAX_ENTRIES_FOR_QUICK_ANALYSIS: usize = 20_000;
/// Below this many entries, the minimum degree ordering is too quick to need interrupting.
const MAX_ENTRIES_FOR_QUICK_AMD: usize = 300_000;
/// Below this many multiplications per entry of the factor, frontal matrices cost more than their dense kernels save.
const MIN_WORK_FOR_MULTIFRONTAL: f64 = 40.0;
/// Trying the bordered ordering and one-way dissection takes about as long as this many multiplications per entry of A.
const ORDERING_SEARCH_WORK: f64 = 100.0;

#[derive(Default)]
enum Factorization {
    #[default]
    Unanalysed,
    Dense(Box<DenseSchur>),
    Multifrontal(Box<Multifrontal>),
    SimplicialLdl(Box<Simplicial<1>>),
    SimplicialLu(Box<Simplicial<2>>),
    BorderedLdl(Box<Bordered<1>>),
    BorderedLu(Box<Bordered<2>>),
    PivotingLu(Box<PivotingLu>),
}

/// The multiplications in a symmetric factorization, and the entries of its factor.
pub type Cost = (f64, usize);

fn has_much_fill(ordering: &Ordering) -> bool {
    ordering.work > MIN_WORK_FOR_MULTIFRONTAL * ordering.entries
}

fn by_minimum_degree(a: &Sparse) -> Result<(AdjacencyGraph, Ordering), TooLarge> {
    let graph = AdjacencyGraph::new(a);
    graph.minimum_degree().map(|ordering| (graph, ordering))
}

/// Runs [`analyse`] so that it can be interrupted. Only a slow analysis gets a thread of its own, since a new thread
/// starts with cold memory. `None` if it was interrupted.
fn analyse_interruptibly(
    a: &Sparse,
    is_symmetric: bool,
    keep_going: InterruptCheck,
) -> Option<Result<(Factorization, Cost), TooLarge>> {
    let amd = (a.values.len() < MAX_ENTRIES_FOR_QUICK_AMD).then(|| by_minimum_degree(a));
    let is_quick = match &amd {
        None => false,
        Some(Ok((_, ordering))) => {
            a.values.len() < MAX_ENTRIES_FOR_QUICK_ANALYSIS || !has_much_fill(ordering)
        }
        Some(Err(_)) => true,
    };
    let finish = move |a: &Sparse, keep_going: InterruptCheck| {
        let amd = amd.unwrap_or_else(|| by_minimum_degree(a));
        amd.and_then(|(graph, ordering)| analyse(a, &graph, ordering, is_symmetric, keep_going)).transpose()
    };
    if is_quick {
        return finish(a, keep_going);
    }
    let copy = a.clone();
    run_abandonable(move |keep_going| finish(&copy, keep_going), keep_going)
}

/// Chooses the ordering and the factorization with the least predicted work. `ordering` is that by minimum degree,
/// which the others must beat. `None` if it was interrupted.
fn analyse(
    a: &Sparse,
    graph: &AdjacencyGraph,
    mut ordering: Ordering,
    is_symmetric: bool,
    keep_going: InterruptCheck,
) -> Result<Option<(Factorization, Cost)>, TooLarge> {
    let is_stopped = || !keep_going(a.values.len());
    if is_stopped() {
        return Ok(None);
    }
    let is_worth_a_search =
        has_much_fill(&ordering) && ordering.work > ORDERING_SEARCH_WORK * a.values.len() as f64;
    // The estimates are for L D Lᵀ. An L U takes twice the work by any method, so the comparison holds for it too.
    if is_worth_a_search
        && let Some(blocks) = graph.bordered_ordering(ordering.work).filter(|own| own.effort < ordering.work)
    {
        let cost = (blocks.effort, 2 * blocks.ordering.entries as usize + blocks.border.pow(2) / 2);
        let kind = match is_symmetric {
            true => Factorization::BorderedLdl(Box::new(Bordered::new(a, graph, blocks)?)),
            false => Factorization::BorderedLu(Box::new(Bordered::new(a, graph, blocks)?)),
        };
        return Ok(Some((kind, cost)));
    }
    if is_worth_a_search
        && let Some(dissected) =
            graph.one_way_dissection(keep_going).and_then(|order| graph.count_fill(order, ordering.work))
    {
        ordering = dissected;
    }
    if is_stopped() {
        return Ok(None);
    }
    let cost = (ordering.work, ordering.entries as usize);
    if !has_much_fill(&ordering) {
        let kind = match is_symmetric {
            true => Factorization::SimplicialLdl(Box::new(Simplicial::new(a, graph, ordering, a.rows)?)),
            false => Factorization::SimplicialLu(Box::new(Simplicial::new(a, graph, ordering, a.rows)?)),
        };
        return Ok(Some((kind, cost)));
    }
    let dissection = graph.nested_dissection(ordering.work);
    if is_stopped() {
        return Ok(None);
    }
    let dissected = dissection.and_then(|order| Analysis::new(a, graph, &order).ok());
    let analysis = match dissected {
        // The effort of `ordering` exceeds its work, so it would lose and need not be analysed.
        Some(dissected) if (dissected.effort() as f64) < ordering.work => dissected,
        dissected => match (Analysis::new(a, graph, &ordering.original), dissected) {
            (Ok(plain), Some(dissected)) if plain.effort() <= dissected.effort() => plain,
            (_, Some(dissected)) => dissected,
            (plain, None) => plain?,
        },
    };
    Ok(Some((Factorization::Multifrontal(Box::new(Multifrontal::new(analysis, is_symmetric))), cost)))
}

/// A factorization that analyses the sparsity pattern on first use. Start a new one when the pattern changes.
#[derive(Default)]
pub struct Factor {
    kind: Factorization,
    split: Option<usize>,
    /// The row weights that make the matrix symmetric. Only sparse factors with static pivoting use them.
    symmetry: Option<Symmetry>,
    /// Whether some values have had no such weights. Symmetry is then not looked for again.
    is_unsymmetric: bool,
    cost: Cost,
    pub(crate) rule: PivotRule,
}

impl Factor {
    /// With `split`, the matrix is symmetric once the rows from that index on are negated.
    pub fn new(split: Option<usize>) -> Self {
        Self { split, ..Self::default() }
    }

    /// Switches a sparse matrix from static to threshold partial pivoting. False if it is dense, or was switched
    /// before.
    pub fn use_partial_pivoting(&mut self, a: &Matrix) -> Result<bool, TooLarge> {
        let (Matrix::Sparse(a), false) = (a, matches!(self.kind, Factorization::PivotingLu(_))) else {
            return Ok(false);
        };
        self.kind = Factorization::PivotingLu(Box::new(PivotingLu::new(a)?));
        self.symmetry = None;
        Ok(true)
    }

    /// Stops dense factors from eliminating a diagonal block first, as later matrices may not have it.
    pub fn forget_diagonal_block(&mut self) {
        if let Factorization::Dense(schur) = &mut self.kind {
            schur.diagonal_block = 0..0;
        }
    }

    /// Promises that the next factorization has the same A as the last, and no blocks. It skips the test for symmetry.
    pub fn expect_same_entries(&mut self) {
        self.symmetry.iter_mut().for_each(Symmetry::expect_same_values);
    }

    pub fn is_analysed(&self) -> bool {
        !matches!(self.kind, Factorization::Unanalysed)
    }

    /// Whether the pivots are chosen by their size, so that the diagonal may have zeros.
    pub fn has_partial_pivoting(&self) -> bool {
        matches!(self.kind, Factorization::Dense(_) | Factorization::PivotingLu(_))
    }

    /// Analyses the pattern, unless that has been done. False if it was stopped.
    fn prepare(
        &mut self,
        a: &Matrix,
        blocks: &[Block],
        keep_going: InterruptCheck,
    ) -> Result<bool, TooLarge> {
        if let (Factorization::Unanalysed, Matrix::Sparse(a)) = (&self.kind, a) {
            if a.values.len() + a.rows > i32::MAX as usize / 4 {
                return Err(TooLarge::of::<f64>(a.values.len()));
            }
            self.symmetry = match self.split {
                _ if self.is_unsymmetric => None,
                Some(split) => Some(Symmetry::of_split(a.rows, split)),
                None => Symmetry::find(a),
            };
        }
        let is_symmetric = self.symmetry.is_some();
        (self.kind, self.cost) = match (&self.kind, a) {
            (Factorization::Unanalysed, Matrix::Dense(a)) => (
                Factorization::Dense(Box::new(DenseSchur::new(a, blocks))),
                ((a.rows as f64).powi(3) / 6.0, a.rows * a.rows / 2),
            ),
            (Factorization::Unanalysed, Matrix::Sparse(a)) => {
                let Some(analysed) = analyse_interruptibly(a, is_symmetric, keep_going) else {
                    return Ok(false);
                };
                analysed?
            }
            _ => return Ok(true),
        };
        Ok(true)
    }

    pub fn cost(
        &mut self,
        a: &Matrix,
        blocks: &[Block],
        keep_going: InterruptCheck,
    ) -> Result<Cost, TooLarge> {
        self.prepare(a, blocks, keep_going).map(|_| self.cost)
    }

    /// The multiplications in a factorization per entry of its factor. NaN before the analysis.
    pub fn work_per_entry(&self) -> f64 {
        self.cost.0 / self.cost.1 as f64
    }

    /// An infinite shift pins its unknown to zero and drops its equation. False if the factorization broke down or was
    /// interrupted.
    pub fn factor(
        &mut self,
        a: &Matrix,
        shift: &[f64],
        blocks: &[Block],
        keep_going: InterruptCheck,
    ) -> Result<bool, TooLarge> {
        if !self.prepare(a, blocks, keep_going)? {
            return Ok(false);
        }
        let matrix = a;
        let a = match (&mut self.kind, a) {
            (Factorization::Dense(schur), Matrix::Dense(a)) => {
                return schur.factor(a, shift, blocks, keep_going);
            }
            (_, Matrix::Dense(_)) => return Ok(false),
            (_, Matrix::Sparse(a)) => a,
        };
        let mut values = Cow::Borrowed(&a.values[..]);
        for Block { start, values: block } in blocks {
            for i in 0..block.rows {
                let Some(at) = a.position(start + i, *start) else { return Ok(false) };
                crate::vector::axpy(1.0, block.row(i), &mut values.to_mut()[at..]);
            }
        }
        let fitted = self.symmetry.as_mut().map_or(Some(Cow::Borrowed(&*values)), |own| own.fit(a, &values));
        let Some(values) = fitted else {
            // No weights make these values symmetric, so start again with an L U.
            *self = Self { is_unsymmetric: true, rule: self.rule, ..Self::default() };
            return self.factor(matrix, shift, blocks, keep_going);
        };
        let weights = self.symmetry.as_ref().map(|symmetry| &symmetry.weights[..]);
        let rule = self.rule;
        match &mut self.kind {
            Factorization::Multifrontal(own) => own.factor(&values, shift, weights, rule, keep_going),
            Factorization::SimplicialLdl(own) => {
                Ok(own.factor(&values, shift, weights.unwrap_or_default(), rule, keep_going))
            }
            Factorization::SimplicialLu(own) => Ok(own.factor(&values, shift, &[], rule, keep_going)),
            Factorization::BorderedLdl(own) => {
                Ok(own.factor(&values, shift, weights.unwrap_or_default(), rule, keep_going))
            }
            Factorization::BorderedLu(own) => Ok(own.factor(&values, shift, &[], rule, keep_going)),
            Factorization::PivotingLu(lu) => lu.factor(a, &values, shift, keep_going),
            Factorization::Unanalysed | Factorization::Dense(_) => Ok(false),
        }
    }

    /// Solves in place, with the matrix or with its transpose.
    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        // With the row weights W, the factors are those of S = W A. So A⁻¹ = S⁻¹ W and A⁻ᵀ = W S⁻¹.
        if !transposed && let Some(symmetry) = &self.symmetry {
            symmetry.weigh(x);
        }
        match &mut self.kind {
            Factorization::Unanalysed => x.fill(f64::NAN),
            Factorization::Dense(schur) => schur.solve(x, transposed),
            Factorization::Multifrontal(own) => own.solve(x, transposed),
            Factorization::SimplicialLdl(own) => own.solve(x, transposed),
            Factorization::SimplicialLu(own) => own.solve(x, transposed),
            Factorization::BorderedLdl(own) => own.solve(x, transposed),
            Factorization::BorderedLu(own) => own.solve(x, transposed),
            Factorization::PivotingLu(lu) => lu.solve(x, transposed),
        }
        if transposed && let Some(symmetry) = &self.symmetry {
            symmetry.weigh(x);
        }
    }

    /// The number of negative pivots in the last factorization, if that used static pivoting.
    pub(crate) fn negative_pivots(&self) -> Option<usize> {
        match &self.kind {
            Factorization::Multifrontal(own) => Some(own.negative_pivots),
            Factorization::SimplicialLdl(own) => Some(own.negative_pivots),
            Factorization::SimplicialLu(own) => Some(own.negative_pivots),
            Factorization::BorderedLdl(own) => Some(own.negative_pivots),
            Factorization::BorderedLu(own) => Some(own.negative_pivots),
            Factorization::Unanalysed | Factorization::Dense(_) | Factorization::PivotingLu(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Dense;
    use crate::vector::{max_abs, uniform_hash};

    /// Unsymmetric and diagonally dominant, with a dense last row and a diagonal leading block that is
    /// coupled to the rest as multipliers are.
    fn example(n: usize, density: f64) -> Matrix {
        let mut a = Dense::zeros(n, n).unwrap();
        for (i, j) in (0..n).flat_map(|i| (0..n).map(move |j| (i, j))) {
            if i >= n / 3 && (uniform_hash(i * n + j) < density || i == n - 1) {
                a[(i, j)] = (uniform_hash(7 * i + j * n) - 0.5) / n as f64;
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
                assert!(!exchanges || factor.use_partial_pivoting(a).unwrap());
                for (pin_every, transposed) in [(usize::MAX, false), (4, false), (3, true)] {
                    let shift: Vec<f64> =
                        (0..n).map(|i| if i % pin_every == 2 { f64::INFINITY } else { 1.0 }).collect();
                    assert!(factor.factor(a, &shift, &[], &|_| true).unwrap());
                    let b: Vec<f64> = (0..n).map(uniform_hash).collect();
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

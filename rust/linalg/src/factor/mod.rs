//! Factors of A + diag(shift) + blocks, for one pattern of A and changing shifts.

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
use self::dense::Schur;
use self::multifrontal::{Analysis, Multifrontal};
use self::ordering::{Graph, Ordering};
pub(crate) use self::pivot::PivotRule;
use self::pivoting_lu::Pivoting;
use self::simplicial::Simplicial;
use self::symmetry::Symmetry;
use crate::interrupt::run_abandonable;
use crate::{Block, Matrix, Pause, Sparse, TooLarge};

/// Ordering more entries than this may take longer than a caller wants to wait: by any means, and by minimum degree.
const SLOW_TO_ORDER: [usize; 2] = [20_000, 300_000];
/// Below this many multiplications per entry of the factor, fronts cost more than their dense kernels save.
const FRONTS_PAY: f64 = 40.0;
/// A search for stages or blocks takes about as long as a factorization with this many for each entry of the matrix.
const WORTH_A_SEARCH: f64 = 100.0;

#[derive(Default)]
enum Kind {
    #[default]
    Unused,
    Dense(Box<Schur>),
    Fronts(Box<Multifrontal>),
    SymmetricRows(Box<Simplicial<1>>),
    Rows(Box<Simplicial<2>>),
    SymmetricBlocks(Box<Bordered<1>>),
    Blocks(Box<Bordered<2>>),
    Pivoting(Box<Pivoting>),
}

/// The multiplications in a symmetric factorization, and the numbers in its factor.
pub type Cost = (f64, usize);

fn has_fill(ordering: &Ordering) -> bool {
    ordering.work > FRONTS_PAY * ordering.entries
}

fn by_minimum_degree(a: &Sparse) -> Result<(Graph, Ordering), TooLarge> {
    let graph = Graph::new(a);
    graph.minimum_degree().map(|ordering| (graph, ordering))
}

/// Only what is slow gets a thread that `keep_going` can abandon, since a new thread starts with cold memory.
fn analyse_in_time(
    a: &Sparse,
    is_symmetric: bool,
    keep_going: Pause,
) -> Option<Result<(Kind, Cost), TooLarge>> {
    let first = (a.values.len() < SLOW_TO_ORDER[1]).then(|| by_minimum_degree(a));
    let is_quick = |first: &Result<(Graph, Ordering), TooLarge>| {
        a.values.len() < SLOW_TO_ORDER[0] || !first.as_ref().is_ok_and(|first| has_fill(&first.1))
    };
    let is_quick = first.as_ref().is_some_and(is_quick);
    let rest = move |a: &Sparse, keep_going: Pause| {
        let first = first.unwrap_or_else(|| by_minimum_degree(a));
        first.and_then(|first| analyse(a, first, is_symmetric, keep_going)).transpose()
    };
    if is_quick {
        return rest(a, keep_going);
    }
    let copy = a.clone();
    run_abandonable(move |keep_going| rest(&copy, keep_going), keep_going)
}

/// Takes the kind of factors that promises the least work, with this ordering or a rival. `None` if it was stopped.
fn analyse(
    a: &Sparse,
    (graph, mut ordering): (Graph, Ordering),
    is_symmetric: bool,
    keep_going: Pause,
) -> Result<Option<(Kind, Cost)>, TooLarge> {
    let is_stopped = || !keep_going(a.values.len());
    if is_stopped() {
        return Ok(None);
    }
    let is_dear = has_fill(&ordering) && ordering.work > WORTH_A_SEARCH * a.values.len() as f64;
    // Without symmetry the panels pass through whole blocks, which doubles their work as it does all other.
    if is_dear && let Some(blocks) = graph.by_blocks(ordering.work).filter(|own| own.effort < ordering.work) {
        let cost = (blocks.effort, 2 * blocks.ordering.entries as usize + blocks.border.pow(2) / 2);
        let kind = match is_symmetric {
            true => Kind::SymmetricBlocks(Box::new(Bordered::new(a, &graph, blocks)?)),
            false => Kind::Blocks(Box::new(Bordered::new(a, &graph, blocks)?)),
        };
        return Ok(Some((kind, cost)));
    }
    if is_dear
        && let Some(staged) =
            graph.by_stages(keep_going).and_then(|order| graph.counted(order, ordering.work))
    {
        ordering = staged;
    }
    if is_stopped() {
        return Ok(None);
    }
    let cost = (ordering.work, ordering.entries as usize);
    if !has_fill(&ordering) {
        let kind = match is_symmetric {
            true => Kind::SymmetricRows(Box::new(Simplicial::new(a, &graph, ordering, a.rows)?)),
            false => Kind::Rows(Box::new(Simplicial::new(a, &graph, ordering, a.rows)?)),
        };
        return Ok(Some((kind, cost)));
    }
    let dissection = graph.dissection(ordering.work);
    if is_stopped() {
        return Ok(None);
    }
    let rival = dissection.and_then(|order| Analysis::new(a, &graph, &order).ok());
    let analysis = match rival {
        Some(rival) if (rival.effort() as f64) < ordering.work => rival,
        rival => match (Analysis::new(a, &graph, &ordering.original), rival) {
            (Ok(plain), Some(rival)) if plain.effort() <= rival.effort() => plain,
            (plain, rival) => rival.map_or(plain, Ok)?,
        },
    };
    Ok(Some((Kind::Fronts(Box::new(Multifrontal::new(analysis, is_symmetric))), cost)))
}

/// Analyses the pattern on first use. Start a new one when the pattern changes.
#[derive(Default)]
pub struct Factor {
    kind: Kind,
    split: Option<usize>,
    /// That of sparse factors without exchanges, and whether some values have turned out to lack it.
    symmetry: Option<Symmetry>,
    is_unsymmetric: bool,
    cost: Cost,
    pub(crate) rule: PivotRule,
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
        self.symmetry = None;
        Ok(true)
    }

    /// Dense factors assume no structure from now on.
    pub fn expect_any_entries(&mut self) {
        if let Kind::Dense(schur) = &mut self.kind {
            schur.independent = 0..0;
        }
    }

    /// The next factorization is of the same matrix as the last, and has no blocks.
    pub fn expect_same_entries(&mut self) {
        self.symmetry.iter_mut().for_each(Symmetry::expect_same_values);
    }

    pub fn is_analysed(&self) -> bool {
        !matches!(self.kind, Kind::Unused)
    }

    pub fn has_exchanges(&self) -> bool {
        matches!(self.kind, Kind::Dense(_) | Kind::Pivoting(_))
    }

    /// Analyses the pattern, unless that has been done. False if it was stopped.
    fn prepare(&mut self, a: &Matrix, blocks: &[Block], keep_going: Pause) -> Result<bool, TooLarge> {
        if let (Kind::Unused, Matrix::Sparse(a)) = (&self.kind, a) {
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
            (Kind::Unused, Matrix::Dense(a)) => (
                Kind::Dense(Box::new(Schur::new(a, blocks))),
                ((a.rows as f64).powi(3) / 6.0, a.rows * a.rows / 2),
            ),
            (Kind::Unused, Matrix::Sparse(a)) => {
                let Some(analysed) = analyse_in_time(a, is_symmetric, keep_going) else { return Ok(false) };
                analysed?
            }
            _ => return Ok(true),
        };
        Ok(true)
    }

    pub fn cost(&mut self, a: &Matrix, blocks: &[Block], keep_going: Pause) -> Result<Cost, TooLarge> {
        self.prepare(a, blocks, keep_going).map(|_| self.cost)
    }

    /// The multiplications in a factorization for each number in the factors. NaN before the first.
    pub fn work_per_entry(&self) -> f64 {
        self.cost.0 / self.cost.1 as f64
    }

    /// An infinite shift pins its unknown to zero and drops its equation. False if the factors are useless,
    /// or if `keep_going` stopped the work.
    pub fn factor(
        &mut self,
        a: &Matrix,
        shift: &[f64],
        blocks: &[Block],
        keep_going: Pause,
    ) -> Result<bool, TooLarge> {
        if !self.prepare(a, blocks, keep_going)? {
            return Ok(false);
        }
        let matrix = a;
        let a = match (&mut self.kind, a) {
            (Kind::Dense(schur), Matrix::Dense(a)) => return schur.factor(a, shift, blocks, keep_going),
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
            *self = Self { is_unsymmetric: true, rule: self.rule, ..Self::default() };
            return self.factor(matrix, shift, blocks, keep_going);
        };
        let weights = self.symmetry.as_ref().map(|symmetry| &symmetry.weights[..]);
        let rule = self.rule;
        match &mut self.kind {
            Kind::Fronts(fronts) => fronts.factor(&values, shift, weights, rule, keep_going),
            Kind::SymmetricRows(rows) => {
                Ok(rows.factor(&values, shift, weights.unwrap_or_default(), rule, keep_going))
            }
            Kind::Rows(rows) => Ok(rows.factor(&values, shift, &[], rule, keep_going)),
            Kind::SymmetricBlocks(own) => {
                Ok(own.factor(&values, shift, weights.unwrap_or_default(), rule, keep_going))
            }
            Kind::Blocks(own) => Ok(own.factor(&values, shift, &[], rule, keep_going)),
            Kind::Pivoting(lu) => lu.factor(a, &values, shift, keep_going),
            Kind::Unused | Kind::Dense(_) => Ok(false),
        }
    }

    /// Solves in place, with the matrix or with its transpose.
    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        self.symmetry.iter().filter(|_| !transposed).for_each(|symmetry| symmetry.weigh(x));
        match &mut self.kind {
            Kind::Unused => x.fill(f64::NAN),
            Kind::Dense(schur) => schur.solve(x, transposed),
            Kind::Fronts(fronts) => fronts.solve(x, transposed),
            Kind::SymmetricRows(rows) => rows.solve(x, transposed),
            Kind::Rows(rows) => rows.solve(x, transposed),
            Kind::SymmetricBlocks(own) => own.solve(x, transposed),
            Kind::Blocks(own) => own.solve(x, transposed),
            Kind::Pivoting(lu) => lu.solve(x, transposed),
        }
        self.symmetry.iter().filter(|_| transposed).for_each(|symmetry| symmetry.weigh(x));
    }

    /// Those of the last sparse factorization without exchanges.
    pub(crate) fn negative_pivots(&self) -> Option<usize> {
        match &self.kind {
            Kind::Fronts(own) => Some(own.negative_pivots),
            Kind::SymmetricRows(own) => Some(own.negative_pivots),
            Kind::Rows(own) => Some(own.negative_pivots),
            Kind::SymmetricBlocks(own) => Some(own.negative_pivots),
            Kind::Blocks(own) => Some(own.negative_pivots),
            Kind::Unused | Kind::Dense(_) | Kind::Pivoting(_) => None,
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
                assert!(!exchanges || factor.use_exchanges(a).unwrap());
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

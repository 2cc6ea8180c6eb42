//! The followers' prices where they are not unique. An unknown is *movable* if it can change while the declared variables
//! stay, and the followers' conditions go on holding.

use std::sync::Arc;

use equipoise_linalg::least_squares::{MIN_STATIC_DAMPING, null_support};
use equipoise_linalg::vector::all_finite;
use equipoise_linalg::{Matrix, Sparse};
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::set::{self, Region, Rows};
use equipoise_problem::{Options, Result, Status, bifunction};
use equipoise_solver::Solver;

use super::branches::{BranchSolution, Branches};
use super::first_order::FirstOrder;
use super::lifted::Pair;

const MAX_ITERATIONS: usize = 100;

impl Branches<'_, '_> {
    /// Whether the gap of a pair has vanished, and whether its slack has.
    pub fn vanished(&self, pair: &Pair, x: &[f64], first_order: &FirstOrder) -> [bool; 2] {
        let [gap, slack] = self.sides(pair, x);
        [first_order.has_vanished(pair.unknown, gap), first_order.has_vanished(pair.slack, slack)]
    }

    /// The hidden unknowns and the bounds' multipliers that can change while the followers' conditions go on holding.
    pub fn movable(&self, solution: &BranchSolution, first_order: &FirstOrder) -> Result<Vec<bool>> {
        let n = self.dim();
        let is_hidden = &self.mpec.is_hidden;
        let mut may_move: Vec<bool> = (0..n)
            .map(|i| is_hidden.get(i) == Some(&true) && self.limits.lower[i] < self.limits.upper[i])
            .collect();
        for (pair, _) in self.live_pairs() {
            let [is_on_bound, has_no_slack] = self.vanished(pair, &solution.point.x, first_order);
            may_move[pair.unknown] &= has_no_slack;
            may_move[pair.slack] = is_on_bound && !is_hidden[pair.unknown];
        }
        if !may_move[..is_hidden.len()].contains(&true) || !all_finite(&first_order.jacobian.values) {
            return Ok(vec![false; n]);
        }
        // There are no more of the followers' conditions than unknowns, so empty rows make the matrix square.
        let mut matrix = Sparse::with_cols(n);
        for row in 0..n {
            let entries = (row < self.mpec.conditioned.len())
                .then(|| first_order.jacobian.row(row))
                .into_iter()
                .flatten();
            let scaled =
                entries.filter(|(i, _)| may_move[*i]).map(|(i, entry)| (i, entry * first_order.lengths[i]));
            matrix.push_row(&mut scaled.collect());
        }
        let support = self.tracker.watch.pausing(|pause| null_support(matrix, MIN_STATIC_DAMPING, pause))?;
        Ok((0..n).map(|i| may_move[i] && support[i]).collect())
    }

    /// The same solution with the movable unknowns of least norm, unless there are none or they can't be found.
    ///
    /// A barrier method drifts far along a ray of prices. Beside such prices, the other terms of a condition are lost.
    pub fn with_least_prices(
        &self,
        solution: &BranchSolution,
        first_order: &FirstOrder,
        is_movable: &[bool],
    ) -> Result<Option<BranchSolution>> {
        let x = &solution.point.x;
        let movable: Vec<usize> = (0..x.len()).filter(|&i| is_movable[i]).collect();
        if movable.is_empty() {
            return Ok(None);
        }
        let mut matrix = Sparse::with_cols(movable.len());
        let mut rhs = Vec::new();
        for row in 0..self.mpec.conditioned.len() {
            let entries = first_order.jacobian.row(row);
            let mut entries: Vec<_> =
                entries.filter_map(|(i, entry)| Some((movable.binary_search(&i).ok()?, entry))).collect();
            let terms = || entries.iter().map(|&(k, entry)| entry * x[movable[k]]);
            let (sum, size): (f64, f64) = (terms().sum(), terms().map(f64::abs).sum());
            if !entries.is_empty() {
                rhs.push(if sum.abs() > ROUNDING * size { sum } else { 0.0 });
                matrix.push_row(&mut entries);
            }
        }
        let [lower, upper] = [&self.limits.lower, &self.limits.upper]
            .map(|limits| movable.iter().map(|&i| limits[i]).collect());
        let eq = Rows { matrix: Arc::new(Matrix::Sparse(matrix)), rhs };
        let region = Region { eq, pieces: None, ..set::bounds(lower, upper)? };
        let identity = Matrix::Sparse(Sparse::diagonal(vec![1.0; movable.len()]));
        let threads = self.tracker.options.threads;
        let options = Options { max_iter: MAX_ITERATIONS, threads, ..Options::default() };
        let f = bifunction::affine(identity, vec![0.0; movable.len()])?;
        let mut solver = Solver::new(f, Arc::new(region), options)?;
        let found = self.tracker.watch.nested(|watch| solver.solve(None, watch))?;
        let mut least = solution.clone();
        movable.iter().zip(&found.x).for_each(|(&i, value)| least.point.x[i] = *value);
        Ok((found.status == Status::Solved).then_some(least))
    }
}

//! Biactive pairs of the MPEC, here called corners: both sides vanish, so several branches meet. The multipliers are
//! tested for strong stationarity first. If that fails, branch and bound on the tangent cone tests B-stationarity, or
//! finds a better branch.

use std::sync::Arc;

use equipoise_linalg::vector::{larger, max_abs};
use equipoise_linalg::{Matrix, Sparse};
use equipoise_problem::program::NonlinearProgram;
use equipoise_problem::set::{self, Region, Rows};
use equipoise_problem::{Change, Options, Result, Status, bifunction};
use equipoise_solver::{Offered, Solver};

use super::branches::{Branch, BranchSolution, Branches};

/// A side of a pair below this share of the largest unknown has vanished.
const VANISHED: f64 = 1e-10;
/// A multiplier below this share of its terms, or a direction below this share of the gradient, counts as zero.
const NOISE: f64 = 1e-7;
/// A gain that is no more than this share of the loss is rounding.
const GAIN: f64 = 1e-11;
/// A direction below this share of the gradient may gain too little to show.
const SLIGHT: f64 = 1e-4;
/// The most moves from branch to branch, and the most sets of branches that are examined at one point.
const MOST_MOVES: usize = 200;
const MOST_NODES: usize = 400;
/// Up to this many pairs with a zero multiplier are also switched one by one.
const FEW: usize = 8;

enum Finding {
    /// No branch is better. True if strictly positive multipliers have shown that.
    Best(bool),
    Better(BranchSolution),
    Unknown,
}

/// The gradient and the rows' values and Jacobian at a point.
struct FirstOrder {
    gradient: Vec<f64>,
    rows: Vec<f64>,
    jacobian: Sparse,
}

fn turned(branch: &Branch, pairs: &[usize]) -> Branch {
    let mut branch = branch.clone();
    pairs.iter().for_each(|&at| branch[at] = !branch[at]);
    branch
}

impl Branches<'_, '_> {
    /// Moves from branch to branch until none gains. Also says whether the end is clear of doubtful corners.
    pub fn descend_around_corners(
        &mut self,
        mut solution: BranchSolution,
    ) -> Result<Option<(BranchSolution, bool)>> {
        for _ in 0..MOST_MOVES {
            match self.examine(&solution)? {
                Finding::Best(is_clear) => return Ok(Some((solution, is_clear))),
                Finding::Better(better) => solution = better,
                Finding::Unknown => break,
            }
        }
        Ok(None)
    }

    fn first_order(&self, solution: &BranchSolution) -> Result<FirstOrder> {
        let mut program = self.program()?;
        let mut jacobian = program.patterns()[0].clone();
        let mut rows = vec![0.0; jacobian.rows];
        let mut gradient = vec![0.0; self.dim()];
        jacobian.values = vec![0.0; jacobian.indices.len()];
        program.values(&solution.point.x, &mut rows);
        program.derivatives(&mut gradient, &mut jacobian.values);
        Ok(FirstOrder { gradient, rows, jacobian })
    }

    fn gain_on(
        &mut self,
        solution: &BranchSolution,
        start: &[f64],
        branch: Branch,
    ) -> Result<Option<BranchSolution>> {
        let point = equipoise_barrier::PrimalDualPoint {
            x: start.to_vec(),
            multipliers: solution.point.multipliers.clone(),
        };
        Ok(self.solve(point, branch)?.filter(|other| other.loss < solution.loss - GAIN * solution.loss.abs()))
    }

    fn examine(&mut self, solution: &BranchSolution) -> Result<Finding> {
        let x = &solution.point.x;
        let least = VANISHED * max_abs(x);
        let corners: Vec<usize> = self
            .live_pairs()
            .filter(|(pair, _)| max_abs(&self.sides(pair, x)) <= least)
            .map(|(_, at)| at)
            .collect();
        if corners.is_empty() {
            return Ok(Finding::Best(true));
        }
        let first_order = self.first_order(solution)?;
        let mut forces = first_order.gradient.clone();
        let mut terms: Vec<f64> = forces.iter().map(|force| force.abs()).collect();
        for (row, multiplier) in solution.point.multipliers.iter().enumerate() {
            for (i, entry) in first_order.jacobian.row(row) {
                forces[i] += multiplier * entry;
                terms[i] += (multiplier * entry).abs();
            }
        }
        // The multiplier of the side that the branch fixes at zero, as a share of its terms.
        let relative_multiplier = |at: usize| {
            let pair = &self.mpec.pairs[at];
            let (i, sign) =
                if solution.branch[at] { (pair.unknown, [1.0, -1.0][pair.side]) } else { (pair.slack, 1.0) };
            sign * forces[i] / larger(terms[i], f64::MIN_POSITIVE)
        };
        let negative_multipliers: Vec<usize> =
            corners.iter().copied().filter(|&at| relative_multiplier(at) < -NOISE).collect();
        let zero_multipliers: Vec<usize> =
            corners.iter().copied().filter(|&at| relative_multiplier(at).abs() <= NOISE).collect();
        if !negative_multipliers.is_empty() {
            return match self.gain_on(solution, x, turned(&solution.branch, &negative_multipliers))? {
                Some(better) => Ok(Finding::Better(better)),
                // Where multipliers are not unique, those of one branch say little of the others.
                None => self.search_cones(solution, &corners, &first_order),
            };
        }
        let singles = zero_multipliers.chunks(1).filter(|_| (2..=FEW).contains(&zero_multipliers.len()));
        for pairs in [&zero_multipliers[..]].into_iter().chain(singles).filter(|pairs| !pairs.is_empty()) {
            let branch = turned(&solution.branch, pairs);
            if let Offered::Better(better) = self.judge(&solution.point, &branch)? {
                return Ok(self
                    .gain_on(solution, &better[..x.len()], branch)?
                    .map_or(Finding::Unknown, Finding::Better));
            }
        }
        Ok(Finding::Best(zero_multipliers.is_empty()))
    }

    /// The directions that keep the bounds and the rows to first order, with both sides of each corner open.
    fn tangent_cone(
        &self,
        solution: &BranchSolution,
        corners: &[usize],
        first_order: &FirstOrder,
    ) -> Result<Region> {
        let x = &solution.point.x;
        let n = x.len();
        let least = VANISHED * max_abs(x);
        let mut cone = set::uniform_bounds(n, f64::NEG_INFINITY, f64::INFINITY)?;
        (0..n).filter(|&i| x[i] - self.limits.lower[i] <= least).for_each(|i| cone.lower[i] = 0.0);
        (0..n).filter(|&i| self.limits.upper[i] - x[i] <= least).for_each(|i| cone.upper[i] = 0.0);
        for (_, at) in self.live_pairs().filter(|(_, at)| corners.binary_search(at).is_err()) {
            self.shut(at, solution.branch[at], &mut cone.lower, &mut cone.upper);
        }
        let mut blocks = [Sparse::with_cols(n), Sparse::with_cols(n)];
        for (row, value) in
            first_order.rows.iter().enumerate().filter(|(row, _)| self.limits.upper[n + row] == 0.0)
        {
            let is_equation = self.limits.lower[n + row] == 0.0;
            let terms: f64 = first_order.jacobian.row(row).map(|(i, entry)| (entry * x[i]).abs()).sum();
            if is_equation || -value <= NOISE * terms {
                blocks[usize::from(is_equation)].push_row(&mut first_order.jacobian.row(row).collect());
            }
        }
        [cone.ineq, cone.eq] =
            blocks.map(|block| Rows { rhs: vec![0.0; block.rows], matrix: Arc::new(Matrix::Sparse(block)) });
        Ok(Region { pieces: None, ..cone })
    }

    fn shut(&self, at: usize, is_held: bool, lower: &mut [f64], upper: &mut [f64]) {
        let pair = &self.mpec.pairs[at];
        let i = if is_held { pair.unknown } else { pair.slack };
        [lower[i], upper[i]] = [0.0; 2];
    }

    /// Branch and bound on the steepest descent in the tangent cone. Where there is none, no branch within has one.
    fn search_cones(
        &mut self,
        solution: &BranchSolution,
        corners: &[usize],
        first_order: &FirstOrder,
    ) -> Result<Finding> {
        let cone = self.tangent_cone(solution, corners, first_order)?;
        let size = max_abs(&first_order.gradient);
        let identity = Matrix::Sparse(Sparse::diagonal(vec![1.0; cone.dim]));
        let options =
            Options { max_iter: MOST_NODES, threads: self.tracker.options.threads, ..Options::default() };
        let mut solver = Solver::new(
            bifunction::affine(identity, first_order.gradient.clone())?,
            Arc::new(cone.clone()),
            options,
        )?;
        let mut waiting: Vec<Vec<(usize, bool)>> = vec![Vec::new()];
        for _ in 0..MOST_NODES {
            let Some(choices) = waiting.pop() else { return Ok(Finding::Best(false)) };
            let [mut lower, mut upper] = [cone.lower.clone(), cone.upper.clone()];
            choices.iter().for_each(|&(at, is_held)| self.shut(at, is_held, &mut lower, &mut upper));
            solver.update(None, Change { lower: Some(&lower), upper: Some(&upper), ..Change::default() })?;
            let found = self.tracker.watch.nested(|watch| solver.solve(None, watch))?;
            self.tracker.watch.check_now()?;
            let length = max_abs(&found.x);
            if found.status != Status::Solved {
                break;
            }
            if length <= NOISE * size {
                continue;
            }
            let opening = |at: usize| {
                [self.mpec.pairs[at].unknown, self.mpec.pairs[at].slack].map(|i| found.x[i].abs())
            };
            let clash = |at: &usize| opening(*at)[0].min(opening(*at)[1]);
            let worst = corners
                .iter()
                .max_by(|a, b| clash(a).total_cmp(&clash(b)))
                .filter(|at| clash(at) > NOISE * length);
            if let Some(&at) = worst {
                let is_held = opening(at)[0] < opening(at)[1];
                waiting.extend([!is_held, is_held].map(|is_held| [&choices[..], &[(at, is_held)]].concat()));
                continue;
            }
            let mut branch = solution.branch.clone();
            corners.iter().for_each(|&at| branch[at] = opening(at)[0] < opening(at)[1]);
            match self.gain_on(solution, &solution.point.x, branch)? {
                Some(better) => return Ok(Finding::Better(better)),
                None if length <= SLIGHT * size => {}
                None => break,
            }
        }
        Ok(Finding::Unknown)
    }
}

//! Biactive pairs of the MPEC, here called corners: both sides vanish, so several branches meet. The multipliers are
//! tested for strong stationarity first. If that fails, branch and bound on the tangent cone tests B-stationarity, or
//! finds a better branch.
//!
//! The followers' prices need not be unique, and the branches through a point are those of every price vector that
//! supports it (Dempe and Dutta, 2012). So a side of a pair also counts as vanished if it is movable (`prices`).
//! In the cone, movable unknowns may go any distance at no cost.

use std::sync::Arc;

use equipoise_barrier::PrimalDualPoint;
use equipoise_linalg::vector::{all_finite, dot, larger, max_abs, scale};
use equipoise_linalg::{Matrix, Sparse};
use equipoise_problem::set::{self, Region, Rows};
use equipoise_problem::{Change, Options, Result, Status, bifunction};
use equipoise_solver::{Offered, Solver};

use super::branches::{Branch, BranchSolution, Branches};
use super::first_order::FirstOrder;
use super::lifted::Pair;

/// A multiplier below this share of its terms, or a direction below this share of the gradient, counts as zero.
const NOISE: f64 = 1e-7;
/// A gain that is no more than this share of the loss is rounding.
const GAIN: f64 = 1e-11;
/// A direction below this share of the gradient may gain too little to show.
const SLIGHT: f64 = 1e-4;
/// A direction of length one stands for a move by this fraction of the unknowns' lengths.
const SMALL_MOVE: f64 = 1e-4;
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

/// The branches through a solution.
struct BranchPoint<'a> {
    solution: &'a BranchSolution,
    first_order: &'a FirstOrder,
    is_movable: Vec<bool>,
    /// The pairs whose sides have both vanished or are movable.
    corners: Vec<usize>,
}

fn turned(branch: &Branch, pairs: &[usize]) -> Branch {
    let mut branch = branch.clone();
    pairs.iter().for_each(|&at| branch[at] = !branch[at]);
    branch
}

fn gains(old: &BranchSolution, new: &BranchSolution) -> bool {
    new.loss < old.loss - GAIN * old.loss.abs()
}

impl Branches<'_, '_> {
    /// Whether a small move may reach branches that the tests at this point don't see.
    pub fn hides_branches(&self, solution: &BranchSolution, first_order: &FirstOrder) -> Result<bool> {
        let x = &solution.point.x;
        // Such a multiplier doesn't count as zero, and yet a small move may change its sign.
        let [forces, terms] = first_order.forces(&solution.point.multipliers);
        let is_slight = |(force, terms): (&f64, f64)| (NOISE..SMALL_MOVE).contains(&(force.abs() / terms));
        // Where the loss is flat, a descent stops short of a corner.
        let is_beside_corner = |(pair, _): (&Pair, usize)| {
            self.sides_in_units(pair, x).iter().all(|side| *side <= SMALL_MOVE)
                && self.vanished(pair, x, first_order) != [true; 2]
        };
        // A `where` is no pair, so the branches see only one of its sides.
        Ok(forces.iter().zip(terms).any(is_slight)
            || self.live_pairs().any(is_beside_corner)
            || self.program()?.is_on_kink(x, &first_order.lengths)?)
    }

    /// Moves from branch to branch until none gains. Also says whether the end is clear of doubtful corners.
    pub fn descend_around_corners(
        &mut self,
        mut solution: BranchSolution,
    ) -> Result<Option<(BranchSolution, bool)>> {
        for _ in 0..MOST_MOVES {
            let first_order = self.first_order(&solution)?;
            let is_movable = self.movable(&solution, &first_order)?;
            match self.examine(&self.branch_point(&solution, &first_order, is_movable))? {
                Finding::Best(is_clear) => return Ok(Some((solution, is_clear))),
                Finding::Better(better) => solution = better,
                Finding::Unknown => break,
            }
        }
        Ok(None)
    }

    fn branch_point<'a>(
        &self,
        solution: &'a BranchSolution,
        first_order: &'a FirstOrder,
        is_movable: Vec<bool>,
    ) -> BranchPoint<'a> {
        let is_corner = |pair: &Pair| {
            let [is_on_bound, has_no_slack] = self.vanished(pair, &solution.point.x, first_order);
            (is_on_bound || is_movable[pair.unknown]) && (has_no_slack || is_movable[pair.slack])
        };
        let corners = self.live_pairs().filter(|(pair, _)| is_corner(pair)).map(|(_, at)| at).collect();
        BranchPoint { solution, first_order, is_movable, corners }
    }

    fn solve_beside(
        &mut self,
        solution: &BranchSolution,
        start: &[f64],
        branch: Branch,
    ) -> Result<Option<BranchSolution>> {
        self.solve(
            PrimalDualPoint { x: start.to_vec(), multipliers: solution.point.multipliers.clone() },
            branch,
        )
    }

    fn examine(&mut self, branch_point: &BranchPoint) -> Result<Finding> {
        let BranchPoint { solution, first_order, corners, .. } = branch_point;
        let x = &solution.point.x;
        let [forces, terms] = first_order.forces(&solution.point.multipliers);
        // The multiplier of the side that the branch fixes at zero, as a share of its terms. Terms that exceed the
        // loss's own slopes come from huge multipliers that cancel, and must not hide anything.
        let FirstOrder { gradient, lengths, .. } = first_order;
        let steepest =
            gradient.iter().zip(lengths).map(|(slope, length)| slope.abs() * length).fold(0.0, larger);
        let fixed_side = |at: usize| {
            let pair = &self.mpec.pairs[at];
            if solution.branch[at] { (pair.unknown, [1.0, -1.0][pair.side]) } else { (pair.slack, 1.0) }
        };
        let relative_multiplier = |at: usize| {
            let (i, sign) = fixed_side(at);
            sign * forces[i] / larger(terms[i].min(steepest / lengths[i]), f64::MIN_POSITIVE)
        };
        // Only a pair whose sides have both vanished can be switched without moving the prices.
        let switchable = |is_wanted: &dyn Fn(f64) -> bool| -> Vec<usize> {
            let is_biactive = |at: usize| self.vanished(&self.mpec.pairs[at], x, first_order) == [true; 2];
            corners
                .iter()
                .copied()
                .filter(|&at| is_biactive(at) && is_wanted(relative_multiplier(at)))
                .collect()
        };
        let negative = switchable(&|multiplier| multiplier < -NOISE);
        let zero = switchable(&|multiplier| multiplier.abs() <= NOISE);
        // A multiplier whose terms are all rounding is a large share of them. Only the loss's slopes show that it is
        // zero.
        let is_positive = |&at: &usize| {
            let (i, sign) = fixed_side(at);
            sign * forces[i] * lengths[i] > NOISE * steepest
        };
        let is_clear = zero.is_empty() && switchable(&|_| true).iter().all(is_positive);
        if steepest > 0.0 && corners.iter().any(|&at| relative_multiplier(at) < -NOISE) {
            if !negative.is_empty()
                && let Some(other) = self.solve_beside(solution, x, turned(&solution.branch, &negative))?
                && gains(solution, &other)
            {
                return Ok(Finding::Better(other));
            }
            // Where multipliers are not unique, those of one branch say little of the others.
            let Some(least) = self.with_least_prices(solution, first_order, &branch_point.is_movable)? else {
                return self.search_cones(branch_point);
            };
            let first_order = self.first_order(&least)?;
            let is_movable = self.movable(&least, &first_order)?;
            return self.search_cones(&self.branch_point(&least, &first_order, is_movable));
        }
        let singles = zero.chunks(1).filter(|_| (2..=FEW).contains(&zero.len()));
        for pairs in [&zero[..]].into_iter().chain(singles).filter(|pairs| !pairs.is_empty()) {
            let branch = turned(&solution.branch, pairs);
            if let Offered::Better(better) = self.judge(&solution.point, &branch)? {
                let other = self.solve_beside(solution, &better[..x.len()], branch)?;
                return Ok(other
                    .filter(|other| gains(solution, other))
                    .map_or(Finding::Unknown, Finding::Better));
            }
        }
        Ok(Finding::Best(is_clear))
    }

    /// The directions that keep the bounds and the rows to first order, with both sides of each corner open. They are
    /// in units of [`SMALL_MOVE`] times the lengths, so the bounds of the movable unknowns are far away.
    fn tangent_cone(&self, branch_point: &BranchPoint) -> Result<Region> {
        let BranchPoint { solution, first_order, is_movable, corners } = branch_point;
        let FirstOrder { jacobian, lengths, .. } = first_order;
        let x = &solution.point.x;
        let n = x.len();
        let mut cone = set::uniform_bounds(n, f64::NEG_INFINITY, f64::INFINITY)?;
        for (bounds, limits) in [(&mut cone.lower, &self.limits.lower), (&mut cone.upper, &self.limits.upper)]
        {
            for i in 0..n {
                let distance = limits[i] - x[i];
                if first_order.has_vanished(i, distance.abs()) {
                    bounds[i] = 0.0;
                } else if is_movable[i] {
                    bounds[i] = distance / (SMALL_MOVE * lengths[i]);
                }
            }
        }
        for (pair, at) in self.live_pairs().filter(|(_, at)| corners.binary_search(at).is_err()) {
            let [is_on_bound, has_no_slack] = self.vanished(pair, x, first_order);
            let is_held = if is_on_bound == has_no_slack { solution.branch[at] } else { is_on_bound };
            let i = if is_held { pair.unknown } else { pair.slack };
            [cone.lower[i], cone.upper[i]] = [0.0; 2];
        }
        let mut blocks = [Sparse::with_cols(n), Sparse::with_cols(n)];
        for (row, value) in
            first_order.rows.iter().enumerate().filter(|(row, _)| self.limits.upper[n + row] == 0.0)
        {
            let is_equation = self.limits.lower[n + row] == 0.0;
            let terms: f64 = jacobian.row(row).map(|(i, entry)| (entry * x[i]).abs()).sum();
            let size = jacobian.row(row).map(|(i, entry)| (entry * lengths[i]).abs()).fold(0.0, larger);
            if size > 0.0 && (is_equation || -value <= NOISE * terms) {
                let scaled = jacobian.row(row).map(|(i, entry)| (i, entry * lengths[i] / size));
                blocks[usize::from(is_equation)].push_row(&mut scaled.collect());
            }
        }
        [cone.ineq, cone.eq] =
            blocks.map(|block| Rows { rhs: vec![0.0; block.rows], matrix: Arc::new(Matrix::Sparse(block)) });
        Ok(Region { pieces: None, ..cone })
    }

    /// Branch and bound on the steepest descent in the tangent cone. Where there is none, no branch within has one.
    fn search_cones(&mut self, branch_point: &BranchPoint) -> Result<Finding> {
        let BranchPoint { solution, first_order, is_movable, corners } = branch_point;
        let cone = self.tangent_cone(branch_point)?;
        let slope = |i: usize| {
            if cone.lower[i] < cone.upper[i] { first_order.gradient[i] * first_order.lengths[i] } else { 0.0 }
        };
        let mut gradient: Vec<f64> = (0..cone.dim).map(slope).collect();
        if !(all_finite(&gradient) && all_finite(&first_order.jacobian.values)) {
            return Ok(Finding::Unknown);
        }
        scale(1.0 / larger(max_abs(&gradient), f64::MIN_POSITIVE), &mut gradient);
        let weights: Vec<f64> = is_movable.iter().map(|&is_movable| f64::from(!is_movable)).collect();
        let options =
            Options { max_iter: MOST_NODES, threads: self.tracker.options.threads, ..Options::default() };
        let f = bifunction::affine(Matrix::Sparse(Sparse::diagonal(weights.clone())), gradient.clone())?;
        let mut solver = Solver::new(f, Arc::new(cone.clone()), options)?;
        // The unknown of each side of a pair, with the value at which that side is zero.
        let mpec = self.mpec;
        let ends = |at: usize| {
            let Pair { unknown, side, slack } = mpec.pairs[at];
            [(unknown, [&cone.lower, &cone.upper][side][unknown]), (slack, cone.lower[slack])]
        };
        let mut waiting: Vec<Vec<(usize, f64)>> = vec![Vec::new()];
        for _ in 0..MOST_NODES {
            let Some(shut) = waiting.pop() else { return Ok(Finding::Best(false)) };
            let [mut lower, mut upper] = [cone.lower.clone(), cone.upper.clone()];
            shut.iter().for_each(|&(i, end)| [lower[i], upper[i]] = [end; 2]);
            solver.update(None, Change { lower: Some(&lower), upper: Some(&upper), ..Change::default() })?;
            let found = self.tracker.watch.nested(|watch| solver.solve(None, watch))?;
            self.tracker.watch.check_now()?;
            match found.status {
                Status::Solved => {}
                Status::Infeasible => continue,
                _ => break,
            }
            let direction: Vec<f64> =
                found.x.iter().zip(&weights).map(|(entry, weight)| entry * weight).collect();
            let length = max_abs(&direction);
            if length <= NOISE || dot(&gradient, &direction) + 0.5 * dot(&direction, &direction) >= 0.0 {
                continue;
            }
            let opening = |at: usize| ends(at).map(|(i, end)| (found.x[i] - end).abs());
            let is_open = |at: &&usize| ends(**at).iter().all(|(i, _)| lower[*i] < upper[*i]);
            let clash = |at: &usize| opening(*at)[0].min(opening(*at)[1]);
            let worst = corners
                .iter()
                .filter(is_open)
                .max_by(|a, b| clash(a).total_cmp(&clash(b)))
                .filter(|at| clash(at) > NOISE * length);
            if let Some(&at) = worst {
                let nearer = usize::from(opening(at)[0] >= opening(at)[1]);
                waiting.extend([1 - nearer, nearer].map(|side| [&shut[..], &[ends(at)[side]]].concat()));
                continue;
            }
            let mut branch = solution.branch.clone();
            corners.iter().for_each(|&at| branch[at] = opening(at)[0] < opening(at)[1]);
            let mut start = solution.point.x.clone();
            (0..start.len())
                .filter(|&i| is_movable[i])
                .for_each(|i| start[i] += SMALL_MOVE * first_order.lengths[i] * found.x[i]);
            match self.solve_beside(solution, &start, branch)? {
                Some(other) if gains(solution, &other) => return Ok(Finding::Better(other)),
                // The verdict on the steepest of these branches has found its slope negligible.
                Some(other) if !gains(&other, solution) => {}
                _ if length <= SLIGHT => {}
                _ => break,
            }
        }
        Ok(Finding::Unknown)
    }
}

//! The second-order sufficient condition for one player, by an inertia test.
//!
//! The Hessian H is positive definite on the null space of the active constraints' gradients A if [[H, Aᵀ], [A, −δ]]
//! has exactly as many negative pivots as A has rows, for a small δ. So one sparse factorization decides. If it is
//! not, shifted inverse iteration gives the directions of least curvature for the search.
//!
//! Aggregates are further variables, and their definitions are among the active constraints.

use equipoise_linalg::inertia::has_inertia;
use equipoise_linalg::vector::{larger, max_abs, scale, uniform_hash};
use equipoise_linalg::{Factor, Matrix, Sparse, memory};
use equipoise_problem::{Context, Result};
use equipoise_verdict::Neighbourhood;

use super::chain::{AggregateChain, Entries};
use super::hessian::PlayerHessian;
use super::local::LocalProblem;

/// With a unit diagonal, a curvature above this is positive beyond the errors of a factorization without pivoting.
const POSITIVE: f64 = 1e-6;
/// A curvature above minus this is the rounding error of a semidefinite matrix.
const SEMIDEFINITE: f64 = 1e-10;
/// δ, which keeps the matrix regular if the active constraints are dependent.
const DUAL_REGULARIZATION: f64 = 1e-8;
/// A matrix is factored as a dense one if at least one in this many entries is nonzero.
const DENSE_SHARE: usize = 4;
/// The factor between the shifts that are tried first. Bisections then bring the shift within a tenth of the least
/// eigenvalue, so that these steps of inverse iteration tell that from a cluster close by.
const SHIFT_GROWTH: f64 = 4.0;
const BISECTIONS: usize = 4;
const INVERSE_STEPS: usize = 24;
/// Rounds of Ruiz equilibration. Each scales by the square roots of the rows' largest entries.
const EQUILIBRATION_ROUNDS: usize = 6;
/// How often the variables that a direction would push out of their bounds are pinned, for another direction.
const PINNINGS: usize = 3;

pub(super) struct Curvature {
    /// The scaled Hessian, bordered by the active constraints' gradients, each with a largest entry of one.
    matrix: Matrix,
    /// What each variable has been multiplied by. The aggregates follow them in the matrix.
    sizes: Vec<f64>,
    aggregate_count: usize,
    is_pinned: Vec<bool>,
    factor: Factor,
}

/// The sizes that give the Hessian a unit diagonal.
fn diagonal_sizes(hessian: &[Entries], length: f64) -> Vec<f64> {
    let size = |(k, row): (usize, &Entries)| {
        let weighted = row.iter().map(|&(j, entry)| entry.abs() * if j == k { 1.0 } else { POSITIVE });
        weighted.fold(0.0, larger).sqrt()
    };
    let mut sizes: Vec<f64> = hessian.iter().enumerate().map(size).collect();
    // A variable without curvature is taken to be in the units of the others.
    let typical = Some(max_abs(&sizes)).filter(|size| *size > 0.0).unwrap_or(1.0 / length);
    sizes.iter_mut().filter(|size| **size == 0.0).for_each(|size| *size = typical);
    sizes
}

/// The sizes that give each row of the bordered matrix a largest entry near one. They suit products of variables, and
/// variables that appear only in constraints.
fn equilibrated_sizes(
    hessian: &[Entries],
    normals: &[&Entries],
    is_pinned: &[bool],
    length: f64,
) -> Vec<f64> {
    let is_free = |(j, _): &(usize, f64)| is_pinned.get(*j) == Some(&false);
    let free = |row: &'_ Entries| row.iter().copied().filter(is_free).collect::<Entries>();
    let rows: Vec<Entries> = hessian.iter().chain(normals.iter().copied()).map(free).collect();
    let n = hessian.len();
    let least = diagonal_sizes(&rows[..n], length);
    let mut sizes = vec![max_abs(&least); n];
    for _ in 0..EQUILIBRATION_ROUNDS {
        let mut largest = vec![0.0; n];
        for (k, row) in rows.iter().enumerate() {
            let most = row.iter().map(|&(j, entry)| entry.abs() / sizes[j]).fold(0.0, larger);
            match sizes.get(k) {
                Some(size) => largest[k] = most / size,
                None => {
                    for &(j, entry) in row {
                        largest[j] = larger(largest[j], entry.abs() / sizes[j] / most);
                    }
                }
            }
        }
        for (size, largest) in sizes.iter_mut().zip(largest) {
            if largest.is_normal() {
                *size *= largest.sqrt();
            }
        }
    }
    sizes
}

/// The unit of each variable in the matrix, or zero if it is pinned.
fn free_units(sizes: &[f64], is_pinned: &[bool]) -> Vec<f64> {
    sizes.iter().zip(is_pinned).map(|(size, &is_pinned)| if is_pinned { 0.0 } else { 1.0 / size }).collect()
}

/// How the matrix is scaled. A pass with either proves positive curvature, but each can miss it.
#[derive(Clone, Copy)]
pub(super) enum HessianScaling {
    Diagonal,
    Equilibrated,
}

impl Curvature {
    fn of(
        hessian: &PlayerHessian,
        chain: &AggregateChain,
        normals: &[&Entries],
        is_pinned: Vec<bool>,
        sizes: Vec<f64>,
    ) -> Result<Self> {
        let n = chain.variables;
        memory::require::<f64>(
            8 * hessian.rows.iter().chain(normals.iter().copied()).map(Vec::len).sum::<usize>(),
        )?;
        // In these units an aggregate is no larger than x, so the margin that it shares changes little.
        let units = chain.units(free_units(&sizes, &is_pinned));
        let scaled = |entry: f64, k: usize| if k < n { entry / sizes[k] } else { entry * units[k] };
        // The two triangles of a computed Hessian differ by rounding, and the test needs them to agree.
        let mut rows: Vec<Entries> = vec![Vec::new(); chain.positions()];
        for (k, row) in hessian.rows.iter().enumerate() {
            for &(j, entry) in row {
                let half = scaled(scaled(0.5 * entry, k), j);
                rows[k].push((j, half));
                rows[j].push((k, half));
            }
        }
        let mut add_border = |border: Entries| {
            let index = rows.len();
            border.iter().for_each(|&(k, entry)| rows[k].push((index, entry)));
            rows.push(border);
        };
        (n..units.len()).filter(|&k| units[k] == 0.0).for_each(|k| add_border(vec![(k, 1.0)]));
        for normal in hessian.chain.definitions.iter().chain(normals.iter().copied()) {
            let free =
                normal.iter().filter(|(k, _)| units[*k] > 0.0).map(|&(k, entry)| (k, entry * units[k]));
            let largest = free.clone().map(|(_, entry)| entry.abs()).fold(0.0, larger);
            if largest > 0.0 {
                add_border(free.map(|(k, entry)| (k, entry / largest)).collect());
            }
        }
        let mut matrix = Sparse::with_cols(rows.len());
        rows.iter_mut().for_each(|row| matrix.push_row(row));
        Ok(Self {
            matrix: Matrix::Sparse(matrix),
            sizes,
            aggregate_count: chain.definitions.len(),
            is_pinned,
            factor: Factor::default(),
        })
    }

    pub fn new(problem: &LocalProblem, around: &Neighbourhood, scaling: HessianScaling) -> Result<Self> {
        let rows = problem.rows.all.iter().filter(|row| row.is_active && !row.is_weak).map(|row| &row.normal);
        let active = problem.active.iter().filter(|each| !each.is_weak).map(|each| &each.normal);
        let normals: Vec<&Entries> = rows.chain(active).collect();
        let sizes = match scaling {
            HessianScaling::Diagonal => diagonal_sizes(&problem.hessian.sketch(), around.common),
            HessianScaling::Equilibrated => equilibrated_sizes(
                &problem.hessian.sketch(),
                &normals,
                &problem.is_bound_active,
                around.common,
            ),
        };
        Self::of(&problem.hessian, &problem.rows.chain, &normals, problem.is_bound_active.clone(), sizes)
    }

    pub fn along(
        hessian: &PlayerHessian,
        chain: &AggregateChain,
        normals: &[&Entries],
        is_pinned: Vec<bool>,
        around: &Neighbourhood,
    ) -> Result<Self> {
        Self::of(hessian, chain, normals, is_pinned, diagonal_sizes(&hessian.sketch(), around.common))
    }

    pub fn is_semidefinite(hessian: PlayerHessian, cx: Context) -> Result<bool> {
        let is_dominant = |(k, row): (usize, &Entries)| {
            row.iter().map(|&(j, entry)| if j == k { entry } else { -entry.abs() }).sum::<f64>() >= 0.0
        };
        if hessian.chain.definitions.is_empty() && hessian.rows.iter().enumerate().all(is_dominant) {
            return Ok(true);
        }
        let sizes = diagonal_sizes(&hessian.sketch(), 1.0);
        Self::of(&hessian, &hessian.chain, &[], vec![false; sizes.len()], sizes)?
            .exceeds(|_| -SEMIDEFINITE, cx)
    }

    /// Whether it stays positive under a change of this size. By Gershgorin's theorem with the weights w, the change is
    /// above the diagonal matrix of −Σⱼ |changeₖⱼ| wⱼ / wₖ.
    pub fn is_positive(&mut self, change: &PlayerHessian, cx: Context) -> Result<bool> {
        let of_variables = free_units(&self.sizes, &self.is_pinned);
        let (weights, units) = (change.chain.bounds(of_variables.clone()), change.chain.units(of_variables));
        let sums = change.weighted_sums(&weights);
        let error = |k: usize| {
            if k < sums.len() && weights[k] > 0.0 {
                sums[k] * units[k] * (units[k] / weights[k])
            } else {
                0.0
            }
        };
        self.exceeds(|k| POSITIVE + error(k), cx)
    }

    /// Whether the Hessian less this diagonal is positive definite along the active constraints.
    fn exceeds(&mut self, least: impl Fn(usize) -> f64, cx: Context) -> Result<bool> {
        let n = self.sizes.len();
        let is_full = self.matrix.rows() == n && DENSE_SHARE * self.matrix.values().len() >= n * n;
        let dense = is_full.then(|| self.matrix.to_dense().map(Matrix::Dense)).transpose()?;
        self.test(dense.as_ref(), least, cx)
    }

    /// The same on a dense copy of the matrix, or else by sparse factors, which are kept.
    fn test(&mut self, dense: Option<&Matrix>, least: impl Fn(usize) -> f64, cx: Context) -> Result<bool> {
        let variables = self.sizes.len() + self.aggregate_count;
        let border_rows = self.matrix.rows() - variables;
        let shift = |k: usize| match self.is_pinned.get(k) {
            Some(true) => f64::INFINITY,
            Some(false) => -least(k),
            None if k < variables => -larger(least(k), POSITIVE),
            None => -DUAL_REGULARIZATION,
        };
        let shift: Vec<f64> = (0..self.matrix.rows()).map(shift).collect();
        cx.watch.poll(self.matrix.values().len())?;
        let matrix = dense.unwrap_or(&self.matrix);
        cx.watch.pausing(|pause| has_inertia(matrix, &shift, border_rows, &mut self.factor, pause))
    }

    /// Leaves the factors of the matrix with a shift that just makes it positive definite. False if there is none.
    fn factor_shifted(&mut self, cx: Context) -> Result<bool> {
        let mut shift = POSITIVE;
        while !self.test(None, |_| -shift, cx)? {
            shift *= SHIFT_GROWTH;
            if shift > self.sizes.len() as f64 / POSITIVE {
                return Ok(false);
            }
        }
        if shift == POSITIVE {
            return Ok(true);
        }
        let mut too_small = shift / SHIFT_GROWTH;
        for _ in 0..BISECTIONS {
            let middle = (too_small * shift).sqrt();
            *(if self.test(None, |_| -middle, cx)? { &mut shift } else { &mut too_small }) = middle;
        }
        self.test(None, |_| -shift, cx)
    }

    /// `count` directions of least curvature along the active constraints, and some that the bounds block less. Where
    /// several tie, each is a mix of them all.
    pub fn flattest_directions(
        &mut self,
        count: usize,
        around: &Neighbourhood,
        cx: Context,
    ) -> Result<Vec<Vec<f64>>> {
        let n = self.sizes.len();
        let mut directions = Vec::new();
        for round in 0..=PINNINGS {
            if !self.factor_shifted(cx)? {
                break;
            }
            for number in 0..if round == 0 { n.min(count) } else { 1 } {
                let start =
                    (0..n).map(|k| around.inward(k, uniform_hash((3 * round + number + 1) * n + k) - 0.5));
                directions.push(self.inverse_iteration(start.collect(), cx)?);
            }
            // Of the direction and its negative, keep the one that the bounds block less.
            let last = &directions[directions.len() - 1];
            let blocked =
                |sign: f64| (0..n).filter(move |&k| last[k] != 0.0 && around.is_blocked(k, sign * last[k]));
            let weight = |sign: f64| blocked(sign).map(|k| last[k].abs()).sum::<f64>();
            let sign = if weight(1.0) <= weight(-1.0) { 1.0 } else { -1.0 };
            if weight(sign) == 0.0 {
                break;
            }
            blocked(sign).for_each(|k| self.is_pinned[k] = true);
        }
        Ok(directions)
    }

    fn inverse_iteration(&mut self, mut direction: Vec<f64>, cx: Context) -> Result<Vec<f64>> {
        let n = direction.len();
        for _ in 0..INVERSE_STEPS {
            cx.watch.poll(8 * self.matrix.values().len())?;
            direction.resize(self.matrix.rows(), 0.0);
            self.factor.solve(&mut direction, false);
            direction.truncate(n);
            scale(1.0 / max_abs(&direction).max(f64::MIN_POSITIVE), &mut direction);
        }
        Ok(direction.iter().zip(&self.sizes).map(|(entry, size)| entry / size).collect())
    }
}

//! The second-order sufficient condition for one player, by an inertia test.
//!
//! The Hessian H is positive definite on the null space of the active constraints' gradients A if [[H, Aᵀ], [A, −δ]]
//! has exactly as many negative pivots as A has rows, for a small δ. So one sparse factorization decides. If it is
//! not, shifted inverse iteration gives the directions of least curvature for the search.
//!
//! A term b gᵀ of the Hessian adds a variable a, the product a · bᵀx in the quadratic form, and the constraint a = gᵀx.

use equipoise_linalg::inertia::has_inertia;
use equipoise_linalg::vector::{larger, max_abs, scale, uniform_hash};
use equipoise_linalg::{Factor, Matrix, Sparse, memory};
use equipoise_problem::{Context, Result};
use equipoise_verdict::Neighbourhood;

use super::hessian::{Entries, PlayerHessian, RankOneTerm};
use super::local::LocalProblem;
use super::rows::PlayerRows;

/// With a unit diagonal, a curvature above this is positive beyond the errors of a factorization without pivoting.
const POSITIVE: f64 = 1e-6;
/// A curvature above minus this is the rounding error of a semidefinite matrix.
const SEMIDEFINITE: f64 = 1e-10;
/// δ, which keeps the matrix regular if the active constraints are dependent.
const DUAL_REGULARIZATION: f64 = 1e-8;
/// A matrix is factored as a dense one if at least one in this many entries is nonzero.
const DENSE_SHARE: usize = 4;
/// The factor between the shifts that are tried, and the steps of inverse iteration that this factor calls for.
const SHIFT_GROWTH: f64 = 4.0;
const INVERSE_STEPS: usize = 24;
/// Rounds of Ruiz equilibration. Each scales by the square roots of the rows' largest entries.
const EQUILIBRATION_ROUNDS: usize = 6;
/// How often the variables that a direction would push out of their bounds are pinned, for another direction.
const PINNINGS: usize = 3;

pub(super) struct Curvature {
    /// The scaled Hessian, bordered by the active constraints' gradients, each with a largest entry of one.
    matrix: Matrix,
    /// What each variable has been multiplied by. The aggregates of the rows and of the Hessian follow them in the matrix.
    sizes: Vec<f64>,
    aggregate_count: usize,
    /// By how much each variable's curvature may be off.
    errors: Vec<f64>,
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

/// How the matrix is scaled. A pass with either proves positive curvature, but each can miss it.
#[derive(Clone, Copy)]
pub(super) enum HessianScaling {
    Diagonal,
    Equilibrated,
}

impl Curvature {
    fn of(
        hessian: &PlayerHessian,
        linear: &PlayerRows,
        normals: &[&Entries],
        is_pinned: Vec<bool>,
        sizes: Vec<f64>,
    ) -> Result<Self> {
        let PlayerHessian { direct: hessian, terms } = hessian;
        let n = hessian.len();
        memory::require::<f64>(
            8 * hessian.iter().chain(normals.iter().copied()).map(Vec::len).sum::<usize>(),
        )?;
        // The two triangles of a computed Hessian differ by rounding, and the test needs them to agree.
        let mut rows: Vec<Entries> = vec![Vec::new(); n + linear.negated_sums().len()];
        for (k, row) in hessian.iter().enumerate() {
            for &(j, entry) in row {
                let half = 0.5 * entry / sizes[k] / sizes[j];
                rows[k].push((j, half));
                rows[j].push((k, half));
            }
        }
        let mut definitions = Vec::new();
        for RankOneTerm { column, gradient, .. } in terms {
            let free = |entries: &Entries| -> Entries {
                entries
                    .iter()
                    .filter(|(k, _)| !is_pinned[*k])
                    .map(|&(k, entry)| (k, entry / sizes[k]))
                    .collect()
            };
            // With a gradient of length one, a is no larger than x, so the margin that it shares changes little.
            let mut gradient = free(gradient);
            let length = gradient.iter().map(|(_, entry)| entry * entry).sum::<f64>().sqrt();
            if length == 0.0 {
                continue;
            }
            let index = rows.len();
            let halves: Entries =
                free(column).into_iter().map(|(k, entry)| (k, 0.5 * entry * length)).collect();
            halves.iter().for_each(|&(k, half)| rows[k].push((index, half)));
            rows.push(halves);
            gradient.iter_mut().for_each(|(_, entry)| *entry /= length);
            gradient.push((index, -1.0));
            definitions.push(gradient);
        }
        let aggregate_count = rows.len() - n;
        // The unit of each variable in the matrix. That of a row's aggregate is about the length of its gradient.
        let mut units: Vec<f64> = (0..n).map(|k| if is_pinned[k] { 0.0 } else { 1.0 / sizes[k] }).collect();
        for terms in linear.negated_sums() {
            let length = terms.iter().map(|&(k, entry)| (entry * units[k]).powi(2)).sum::<f64>().sqrt();
            definitions.extend((length == 0.0).then(|| vec![(units.len(), 1.0)]));
            units.push(length);
        }
        let mut add_border = |border: Entries| {
            let index = rows.len();
            border.iter().for_each(|&(k, entry)| rows[k].push((index, entry)));
            rows.push(border);
        };
        definitions.into_iter().for_each(&mut add_border);
        for normal in normals {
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
            aggregate_count,
            errors: vec![0.0; n],
            is_pinned,
            factor: Factor::default(),
        })
    }

    pub fn new(problem: &LocalProblem, around: &Neighbourhood, scaling: HessianScaling) -> Result<Self> {
        let rows = problem.rows.all.iter().filter(|row| row.is_active && !row.is_weak).map(|row| &row.normal);
        let active = problem.active.iter().filter(|each| !each.is_weak).map(|each| &each.normal);
        let normals: Vec<&Entries> = rows.chain(active).collect();
        let sizes = match scaling {
            HessianScaling::Diagonal => diagonal_sizes(&problem.hessian.direct, around.common),
            HessianScaling::Equilibrated => {
                equilibrated_sizes(&problem.hessian.direct, &normals, &problem.is_bound_active, around.common)
            }
        };
        let mut curvature =
            Self::of(&problem.hessian, &problem.rows, &normals, problem.is_bound_active.clone(), sizes)?;
        let Self { sizes, errors, is_pinned, .. } = &mut curvature;
        let changes = problem.hessian_change.row_sums(|j| if is_pinned[j] { 0.0 } else { 1.0 / sizes[j] });
        *errors = changes.into_iter().zip(&*sizes).map(|(change, size)| change / size).collect();
        Ok(curvature)
    }

    /// Along all constraints and bounds that are tight. It guides the search where the active ones are not known.
    pub fn on_face(problem: &LocalProblem, around: &Neighbourhood) -> Result<Self> {
        let rows = problem.rows.all.iter().filter(|row| row.is_active).map(|row| &row.normal);
        let normals: Vec<&Entries> = rows.chain(problem.active.iter().map(|each| &each.normal)).collect();
        let is_pinned = around.distances_to_bounds.iter().map(|distances| distances.contains(&0.0)).collect();
        let sizes = diagonal_sizes(&problem.hessian.direct, around.common);
        Self::of(&problem.hessian, &problem.rows, &normals, is_pinned, sizes)
    }

    pub fn is_semidefinite(hessian: PlayerHessian, cx: Context) -> Result<bool> {
        let is_dominant = |(k, row): (usize, &Entries)| {
            row.iter().map(|&(j, entry)| if j == k { entry } else { -entry.abs() }).sum::<f64>() >= 0.0
        };
        if hessian.terms.is_empty() && hessian.direct.iter().enumerate().all(is_dominant) {
            return Ok(true);
        }
        let sizes = diagonal_sizes(&hessian.direct, 1.0);
        Self::of(&hessian, &PlayerRows::default(), &[], vec![false; sizes.len()], sizes)?
            .exceeds(|_| -SEMIDEFINITE, cx)
    }

    pub fn is_positive(&mut self, cx: Context) -> Result<bool> {
        let errors = std::mem::take(&mut self.errors);
        self.exceeds(|k| POSITIVE + errors[k], cx)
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
            None if k < variables => -POSITIVE,
            None => -DUAL_REGULARIZATION,
        };
        let shift: Vec<f64> = (0..self.matrix.rows()).map(shift).collect();
        cx.watch.poll(self.matrix.values().len())?;
        let matrix = dense.unwrap_or(&self.matrix);
        cx.watch.pausing(|pause| has_inertia(matrix, &shift, border_rows, &mut self.factor, pause))
    }

    /// Directions of least curvature along the active constraints. Where several tie, each is a mix of them all.
    pub fn flattest_directions(&mut self, around: &Neighbourhood, cx: Context) -> Result<Vec<Vec<f64>>> {
        let n = self.sizes.len();
        let mut directions = Vec::new();
        for round in 0..=PINNINGS {
            let mut shift = POSITIVE;
            while !self.test(None, |_| -shift, cx)? {
                shift *= SHIFT_GROWTH;
                if shift > n as f64 / POSITIVE {
                    return Ok(directions);
                }
            }
            for number in 0..if round == 0 { n.min(3) } else { 1 } {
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

//! The minimum-norm Newton step that takes a move back onto its constraints. With their gradients A and residuals r,
//!
//! ```text
//!   step = −Aᵀ (A Aᵀ + δ I)⁻¹ r
//! ```
//!
//! One sparsity pattern serves every move: an infinite diagonal entry removes a pinned variable or an unused
//! constraint.

use equipoise_linalg::vector::larger;
use equipoise_linalg::{Factor, Matrix, Sparse, memory};
use equipoise_problem::{Result, Watch};

use super::chain::{AggregateChain, Entries};

/// δ, which keeps the matrix regular if constraints are dependent.
const DUAL_REGULARIZATION: f64 = 1e-12;
/// The weight of an aggregate in the step's norm. It only follows the variables, so it should hardly count.
const AGGREGATE_WEIGHT: f64 = 1e-4;

/// The matrix [[I, Aᵀ], [−A, δ]], with a row of A for each constraint.
pub(super) struct Correction {
    matrix: Matrix,
    /// For each entry of each constraint's gradient: its variable, and its positions in −A and in Aᵀ.
    places: Vec<Vec<[usize; 3]>>,
    /// The unit in which each variable and each aggregate enters A.
    units: Vec<f64>,
    /// What each constraint was divided by in the last correction.
    divisors: Vec<f64>,
    factor: Factor,
    shift: Vec<f64>,
    solution: Vec<f64>,
}

impl Correction {
    /// `normals` has the positions in each constraint. One may be listed twice.
    pub fn new(chain: &AggregateChain, normals: &[Vec<usize>]) -> Result<Self> {
        let n = chain.positions();
        let units = chain.units(vec![1.0; chain.variables]);
        memory::require::<f64>(12 * normals.iter().map(Vec::len).sum::<usize>())?;
        let mut rows: Vec<Entries> = vec![Vec::new(); n];
        for (index, normal) in (n..).zip(normals) {
            normal.iter().for_each(|&k| rows[k].push((index, 1.0)));
            rows.push(normal.iter().map(|&k| (k, 1.0)).collect());
        }
        let mut matrix = Sparse::with_cols(rows.len());
        rows.iter_mut().for_each(|row| matrix.push_row(row));
        let at = |i: usize, j: usize| matrix.position(i, j).unwrap_or(0);
        let places = |(index, normal): (usize, &Vec<usize>)| {
            normal.iter().map(|&k| [k, at(index, k), at(k, index)]).collect()
        };
        Ok(Self {
            places: (n..).zip(normals).map(places).collect(),
            matrix: Matrix::Sparse(matrix),
            units: units.into_iter().map(|unit| if unit.is_normal() { unit } else { 1.0 }).collect(),
            divisors: vec![1.0; normals.len()],
            factor: Factor::new(Some(n)),
            shift: vec![0.0; rows.len()],
            solution: vec![0.0; rows.len()],
        })
    }

    /// Adds the correction to `step`, or returns false if there is none. `residuals` lists the constraints to meet,
    /// and `normal` appends one's gradient in the order of its variables.
    pub fn apply(
        &mut self,
        step: &mut [f64],
        is_pinned: &[bool],
        residuals: &[(usize, f64)],
        normal: impl Fn(usize, &mut Vec<f64>),
        watch: &Watch,
    ) -> Result<bool> {
        let Self { matrix, places, units, divisors, factor, shift, solution } = self;
        let Matrix::Sparse(Sparse { values, .. }) = matrix else { return Ok(false) };
        let n = shift.len() - places.len();
        let is_free = |k: usize| is_pinned.get(k) != Some(&true);
        values.fill(0.0);
        solution.fill(0.0);
        shift.fill(f64::INFINITY);
        (0..step.len()).filter(|&k| is_free(k)).for_each(|k| shift[k] = 1.0);
        shift[step.len()..n].fill(AGGREGATE_WEIGHT);
        let mut entries = Vec::new();
        for &(constraint, residual) in residuals {
            entries.clear();
            normal(constraint, &mut entries);
            entries.iter_mut().zip(&places[constraint]).for_each(|(entry, &[k, ..])| *entry *= units[k]);
            let free = || places[constraint].iter().zip(&entries).filter(|([k, ..], _)| is_free(*k));
            let largest = free().map(|(_, entry)| entry.abs()).fold(0.0, larger);
            if largest > 0.0 {
                for (&[_, at, mirror], entry) in free() {
                    values[at] -= entry / largest;
                    values[mirror] += entry / largest;
                }
                divisors[constraint] = largest;
                shift[n + constraint] = DUAL_REGULARIZATION;
                solution[n + constraint] = residual / largest;
            }
        }
        if !shift[n..].contains(&DUAL_REGULARIZATION)
            || !watch.pausing(|pause| factor.factor(matrix, shift, &[], pause))?
        {
            return Ok(false);
        }
        factor.solve(solution, false);
        step.iter_mut().zip(&*solution).for_each(|(step, change)| *step += change);
        Ok(true)
    }

    /// The weight of a constraint's gradient in the last correction.
    pub fn multiplier(&self, constraint: usize) -> f64 {
        -self.solution[self.units.len() + constraint] / self.divisors[constraint]
    }
}

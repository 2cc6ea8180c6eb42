//! Relaxes linear constraints that are infeasible only because their data were rounded.
//!
//! With aₖ the rounding allowance of row k, a weighted least-squares problem finds the point x within the bounds that
//! minimizes Σ (violationₖ / aₖ)². The right sides are then moved so that x is feasible, provided that none moves by
//! more than rounding explains, both at x and at the solution.

use std::sync::Arc;

use equipoise_linalg::vector::{larger, max_abs, typical_magnitude};
use equipoise_linalg::{Matrix, Sparse};
use equipoise_methods::Workspace;
use equipoise_problem::precision::{FEASIBILITY_TOL, ROUNDING, SINGLE_ROUNDING, is_rounded_single};
use equipoise_problem::set::{Region, Rows};
use equipoise_problem::{Options, Outcome, Result, Status, Watch, bifunction, set};

use super::Solver;

/// The iteration limit of the least-squares problem.
const MAX_ITERATIONS: usize = 500;

fn has_single_precision_data(region: &Region) -> bool {
    let rows = region.row_blocks().into_iter().flat_map(|rows| rows.rhs.iter().chain(rows.matrix.values()));
    rows.chain(&region.lower).chain(&region.upper).any(|value| is_rounded_single(*value))
}

/// The errors that the linear constraints of a region may have.
struct RowErrors<'a> {
    region: &'a Region,
    /// Relative to each row's terms.
    relative: f64,
    /// In the right sides of the inequalities and of the equations. Missing entries are zero.
    known: [&'a [f64]; 2],
    /// The size of x that the rows suggest.
    typical: f64,
}

impl<'a> RowErrors<'a> {
    /// `None` if the rows are exact, or the bounds cross.
    fn new(region: &'a Region, known: [&'a [f64]; 2]) -> Option<Self> {
        let relative = if has_single_precision_data(region) { SINGLE_ROUNDING } else { 0.0 };
        let is_exact = relative == 0.0 && known.iter().all(|errors| max_abs(errors) == 0.0);
        let distance = |rows: &Rows, row: usize| rows.rhs[row].abs() / max_abs(rows.matrix.row_values(row));
        let distances = [&region.ineq, &region.eq]
            .into_iter()
            .flat_map(|rows| (0..rows.rhs.len()).map(move |row| distance(rows, row)));
        let typical = typical_magnitude(distances.filter(|distance| distance.is_normal())).unwrap_or(1.0);
        (!is_exact && !region.has_crossed_bounds()).then_some(Self { region, relative, known, typical })
    }

    /// The size of a row's right side. `block` is 0 for the inequalities, and 1 for the equations.
    fn size(&self, block: usize, row: usize) -> f64 {
        let Rows { matrix, rhs } = self.region.row_blocks()[block];
        if rhs[row].is_normal() { rhs[row].abs() } else { self.typical * max_abs(matrix.row_values(row)) }
    }

    fn allowance(&self, block: usize, row: usize) -> f64 {
        self.relative * self.size(block, row) + self.known[block].get(row).unwrap_or(&0.0)
    }

    /// The region with the least changes of its right sides that make x feasible.
    fn moved_to(&self, x: &[f64]) -> Region {
        let mut moved = Region { pieces: None, ..self.region.clone() };
        for (block, rows) in [&mut moved.ineq, &mut moved.eq].into_iter().enumerate() {
            for (row, limit) in rows.rhs.iter_mut().enumerate() {
                let value = rows.matrix.row_dot(row, x);
                *limit = if block == 0 { larger(value, *limit) } else { value };
            }
        }
        moved
    }

    /// Whether the errors, and a further one relative to the terms at x, explain the changes.
    fn explain(&self, moved: &Region, x: &[f64], further: f64) -> bool {
        [0, 1].into_iter().all(|block| {
            let Rows { matrix, rhs } = self.region.row_blocks()[block];
            let mut terms = vec![0.0; rhs.len()];
            matrix.abs_mul(x, &mut terms);
            rhs.iter().zip(&moved.row_blocks()[block].rhs).enumerate().all(|(row, (old, new))| {
                let allowed = (self.relative + further) * terms[row] + further * self.size(block, row);
                new == old || (new - old).abs() <= allowed + self.allowance(block, row)
            })
        })
    }
}

/// Solves the least-squares problem, with one slack variable per row. `rounding_allowance` takes the block (0 for the
/// inequalities, 1 for the equations) and the row.
fn least_violation_point(
    region: &Region,
    rounding_allowance: impl Fn(usize, usize) -> f64,
    watch: &Watch,
) -> Result<Option<Vec<f64>>> {
    let width = region.width();
    let first_slack = [width, width + region.ineq.rhs.len()];
    let len = first_slack[1] + region.eq.rhs.len();
    let [ineq, eq] = [0, 1].map(|block| {
        let rows = region.row_blocks()[block];
        let mut matrix = Sparse::with_cols(len);
        for row in 0..rows.rhs.len() {
            // In these units a row's slack is about as large as its other terms.
            let mut entries =
                vec![(first_slack[block] + row, -rounding_allowance(block, row) / SINGLE_ROUNDING)];
            rows.matrix.for_row(row, |i, entry| {
                if entry != 0.0 {
                    entries.push((i, entry));
                }
            });
            matrix.push_row(&mut entries);
        }
        Rows { matrix: Arc::new(Matrix::Sparse(matrix)), rhs: rows.rhs.clone() }
    });
    let mut relaxed =
        Region { ineq, eq, pieces: None, ..set::uniform_bounds(len, f64::NEG_INFINITY, f64::INFINITY)? };
    relaxed.lower[..width].copy_from_slice(&region.lower);
    relaxed.upper[..width].copy_from_slice(&region.upper);
    let squares = Sparse::diagonal((0..len).map(|i| f64::from(i >= width)).collect());
    let options = Options { max_iter: MAX_ITERATIONS, ..Options::default() };
    let mut solver =
        Solver::new(bifunction::affine(Matrix::Sparse(squares), vec![0.0; len])?, relaxed.into(), options)?;
    let mut found = watch.nested(|watch| solver.attempt(watch))?;
    found.x.truncate(width);
    Ok((found.status != Status::Infeasible).then_some(found.x))
}

impl Solver {
    /// Solves again if the rows conflict only by rounding: that of single precision, or these `errors` in their limits.
    #[cold]
    pub fn with_rounding_allowance(
        &mut self,
        failure: Outcome,
        errors: [&[f64]; 2],
        watch: &Watch,
    ) -> Result<Outcome> {
        let region = self.problem.region.clone();
        let Some(errors) = RowErrors::new(&region, errors) else { return Ok(failure) };
        let allowance = |block, row| errors.allowance(block, row);
        let Some(x) = least_violation_point(&region, allowance, watch)? else { return Ok(failure) };
        let moved = Arc::new(errors.moved_to(&x));
        if !errors.explain(&moved, &x, ROUNDING) {
            return Ok(failure);
        }
        let start = self.start.clone();
        self.stated.get_or_insert_with(|| region.clone());
        self.problem.set_region(moved.clone());
        self.work = Workspace::new(&self.problem, &self.options);
        let outcome = watch.nested(|watch| self.attempt(watch))?;
        // That x may have been so far out that its terms hid a true conflict.
        let mut solution = outcome.x.clone();
        solution.resize(region.width(), 0.0);
        if errors.explain(&moved, &region.complete_aggregates(&mut solution), FEASIBILITY_TOL) {
            return Ok(outcome);
        }
        self.forget(Some(&start[..]).filter(|start| !start.is_empty()))?;
        Ok(failure)
    }
}

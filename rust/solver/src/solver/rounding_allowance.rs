//! Relaxes linear constraints that are infeasible only because their data were rounded.
//!
//! With aₖ the rounding allowance of row k, a weighted least-squares problem finds the point x within the bounds that
//! minimizes Σ (violationₖ / aₖ)². The right sides are then moved so that x is feasible, provided that none moves by
//! more than rounding explains.

use std::sync::Arc;

use equipoise_linalg::vector::{larger, max_abs, typical_magnitude};
use equipoise_linalg::{Matrix, Sparse};
use equipoise_methods::Workspace;
use equipoise_problem::precision::{ROUNDING, SINGLE_ROUNDING, is_rounded_single};
use equipoise_problem::set::{Region, Rows};
use equipoise_problem::{Options, Outcome, Result, Status, Watch, bifunction, set};

use super::Solver;

/// The iteration limit of the least-squares problem.
const MAX_ITERATIONS: usize = 500;

fn has_single_precision_data(region: &Region) -> bool {
    let rows = region.row_blocks().into_iter().flat_map(|rows| rows.rhs.iter().chain(rows.matrix.values()));
    rows.chain(&region.lower).chain(&region.upper).any(|value| is_rounded_single(*value))
}

/// A feasible region whose right sides differ from those of `region` only by rounding, if one is found. `errors` holds
/// further known errors in the right sides of the inequalities and of the equations. Missing entries are zero.
fn relaxed_region(region: &Region, errors: [&[f64]; 2], watch: &Watch) -> Result<Option<Region>> {
    let relative_error = if has_single_precision_data(region) { SINGLE_ROUNDING } else { 0.0 };
    if region.has_crossed_bounds()
        || (relative_error == 0.0 && errors.iter().all(|errors| max_abs(errors) == 0.0))
    {
        return Ok(None);
    }
    let blocks = [&region.ineq, &region.eq];
    let error = |block: usize, row: usize| errors[block].get(row).copied().unwrap_or(0.0);
    let distance = |rows: &Rows, row: usize| rows.rhs[row].abs() / max_abs(rows.matrix.row_values(row));
    let distances =
        blocks.into_iter().flat_map(|rows| (0..rows.rhs.len()).map(move |row| distance(rows, row)));
    let typical = typical_magnitude(distances.filter(|distance| distance.is_normal())).unwrap_or(1.0);
    let rounding_allowance = |block: usize, row: usize| {
        let Rows { matrix, rhs } = blocks[block];
        let size =
            if rhs[row].is_normal() { rhs[row].abs() } else { typical * max_abs(matrix.row_values(row)) };
        relative_error * size + error(block, row)
    };
    let Some(x) = least_violation_point(region, rounding_allowance, watch)? else { return Ok(None) };
    let mut moved = Region { pieces: None, ..region.clone() };
    for (block, rows) in [&mut moved.ineq, &mut moved.eq].into_iter().enumerate() {
        let mut terms = vec![0.0; rows.rhs.len()];
        rows.matrix.abs_mul(&x, &mut terms);
        for (row, limit) in rows.rhs.iter_mut().enumerate() {
            let value = rows.matrix.row_dot(row, &x);
            let new = if block == 0 { larger(value, *limit) } else { value };
            let allowed = (relative_error + ROUNDING) * (terms[row] + limit.abs()) + error(block, row);
            if (new - *limit).abs() > allowed {
                return Ok(None);
            }
            *limit = new;
        }
    }
    Ok(Some(moved))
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
        let Some(moved) = relaxed_region(&self.problem.region, errors, watch)? else {
            return Ok(failure);
        };
        self.stated.get_or_insert_with(|| self.problem.region.clone());
        self.problem.set_region(moved.into());
        self.work = Workspace::new(&self.problem, &self.options);
        watch.nested(|watch| self.attempt(watch))
    }
}

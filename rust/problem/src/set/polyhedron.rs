//! Boxes and polyhedra.

use std::sync::Arc;

use equipoise_linalg::Matrix;

use super::{Region, Rows};
use crate::error::require;
use crate::{Result, check};

pub fn bounds(mut lower: Vec<f64>, mut upper: Vec<f64>) -> Result<Region> {
    let dim = lower.len();
    check::dimension("lower", dim)?;
    check::length("upper", &upper, dim)?;
    check::limits("lower", &mut lower, -1.0)?;
    check::limits("upper", &mut upper, 1.0)?;
    super::rounding::reconcile_bounds(&lower, &mut upper);
    check::ordered(&lower, &upper)?;
    let none = Rows::none(dim);
    let ineq = none.clone();
    let eq = none.clone();
    let conic = none;
    Ok(Region {
        aggregates: 0..0,
        dim,
        lower,
        upper,
        ineq,
        eq,
        conic,
        cones: Vec::new(),
        pieces: Some(Vec::new()),
        opaque: Vec::new(),
        curved: Vec::new(),
    })
}

/// The box with the same bounds on each of n variables.
pub fn uniform_bounds(n: usize, lower: f64, upper: f64) -> Result<Region> {
    bounds(check::filled(n, lower)?, check::filled(n, upper)?)
}

/// A bound for all variables, or for each.
pub enum Limit {
    All(f64),
    Each(Vec<f64>),
}

type GivenRows = (Option<Matrix>, Option<Vec<f64>>);

/// Bounds and sums of a few variables often come as a dense array, with which every product would be slow.
fn sparse_if_mostly_zero(matrix: Matrix) -> Matrix {
    /// A stored entry costs about as much as this many in a dense row.
    const SPARSE_COST: usize = 16;
    let most_entries = (matrix.values().len() / SPARSE_COST).saturating_sub(matrix.rows());
    let has_more = matrix.values().iter().filter(|entry| **entry != 0.0).nth(most_entries).is_some();
    if matrix.is_sparse() || has_more { matrix } else { Matrix::Sparse(matrix.to_sparse()) }
}

/// A x ≤ b and A_eq x = b_eq, within lower and upper limits.
pub fn polyhedron(ineq: GivenRows, eq: GivenRows, limits: [Option<Limit>; 2]) -> Result<Region> {
    let columns = [&ineq.0, &eq.0].into_iter().flatten().map(Matrix::cols).find(|cols| *cols > 0);
    let lengths =
        limits.iter().flatten().map(|limit| if let Limit::Each(each) = limit { each.len() } else { 0 });
    let dim = columns.or(lengths.max()).unwrap_or(0);
    require!(
        dim > 0,
        "lower or upper must be a vector, or A or A_eq be given, to tell the number of variables"
    );
    let spread = |name: &str, limit: Limit| match limit {
        Limit::Each(each) if each.len() != 1 => check::length(name, &each, dim).map(|()| each),
        Limit::Each(one) => check::filled(dim, one[0]),
        Limit::All(all) => check::filled(dim, all),
    };
    let [lower, upper] = limits;
    let lower = spread("lower", lower.unwrap_or(Limit::All(f64::NEG_INFINITY)))?;
    let mut region = bounds(lower, spread("upper", upper.unwrap_or(Limit::All(f64::INFINITY)))?)?;
    let blocks = [(&mut region.ineq, ineq, "A", "b"), (&mut region.eq, eq, "A_eq", "b_eq")];
    for (rows, (matrix, rhs), a, b) in blocks {
        require!(matrix.is_some() == rhs.is_some(), "{a} and {b} must be given together");
        let (Some(matrix), Some(rhs)) = (matrix, rhs) else { continue };
        check::length(b, &rhs, matrix.rows())?;
        if !rhs.is_empty() {
            require!(matrix.cols() == dim, "{a} must have {dim} columns, not {}", matrix.cols());
            check::finite(a, matrix.values())?;
            *rows = Rows { matrix: Arc::new(sparse_if_mostly_zero(matrix)), rhs };
            region.pieces = None;
        }
    }
    check::limits("b", &mut region.ineq.rhs, 1.0)?;
    check::finite("b_eq", &region.eq.rhs)?;
    region.reconcile();
    Ok(region)
}

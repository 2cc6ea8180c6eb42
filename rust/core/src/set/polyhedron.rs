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
    check::ordered(&lower, &upper)?;
    let none = Rows::none(dim);
    let (ineq, eq, conic) = (none.clone(), none.clone(), none);
    Ok(Region {
        dim,
        lower,
        upper,
        ineq,
        eq,
        conic,
        cones: Vec::new(),
        pieces: Some(Vec::new()),
        opaque: Vec::new(),
    })
}

/// The box with the same bounds on each of n variables.
pub fn uniform_bounds(n: usize, lower: f64, upper: f64) -> Result<Region> {
    bounds(check::filled(n, lower)?, check::filled(n, upper)?)
}

/// A x ≤ b and A_eq x = b_eq within a box. A bound of length one serves all variables.
pub fn polyhedron(
    dim: usize,
    ineq: Option<(Matrix, Vec<f64>)>,
    eq: Option<(Matrix, Vec<f64>)>,
    lower: Vec<f64>,
    upper: Vec<f64>,
) -> Result<Region> {
    check::dimension("A, A_eq, lower or upper", dim)?;
    let spread = |name: &str, bound: Vec<f64>| match bound[..] {
        [all] => check::filled(dim, all),
        _ => check::length(name, &bound, dim).map(|()| bound),
    };
    let mut region = bounds(spread("lower", lower)?, spread("upper", upper)?)?;
    let rows = |names: [&str; 2], (matrix, rhs): (Matrix, Vec<f64>)| {
        check::length(names[1], &rhs, matrix.rows())?;
        if rhs.is_empty() {
            return Ok(Rows::none(dim));
        }
        require!(matrix.cols() == dim, "{} must have {dim} columns, not {}", names[0], matrix.cols());
        check::finite(names[0], matrix.values())?;
        Ok(Rows { matrix: Arc::new(matrix), rhs })
    };
    if let Some(given) = ineq {
        region.ineq = rows(["A", "b"], given)?;
        check::limits("b", &mut region.ineq.rhs, 1.0)?;
    }
    if let Some(given) = eq {
        region.eq = rows(["A_eq", "b_eq"], given)?;
        check::finite("b_eq", &region.eq.rhs)?;
    }
    if region.row_count() > 0 {
        region.pieces = None;
    }
    Ok(region)
}

//! A set known by its projection alone.

use std::sync::Arc;

use equipoise_linalg::vector::all_finite;

use super::{Piece, Region, Shape, uniform_bounds};
use crate::Result;
use crate::error::require;
use crate::function::VectorFn;

struct Opaque(VectorFn);

pub fn opaque(n: usize, project: VectorFn) -> Result<Region> {
    let piece = Piece { span: 0..n, shape: Arc::new(Opaque(project)), eq_row: None };
    Ok(Region { opaque: vec![piece], ..uniform_bounds(n, f64::NEG_INFINITY, f64::INFINITY)? })
}

impl Shape for Opaque {
    fn project(&self, x: &mut [f64], given: &mut Vec<f64>) -> Result<f64> {
        given.clear();
        given.extend_from_slice(x);
        (self.0)(given, x)?;
        require!(
            all_finite(x),
            "project must return a finite point, but did not at {:?}",
            &given[..x.len().min(12)]
        );
        Ok(0.0)
    }
}

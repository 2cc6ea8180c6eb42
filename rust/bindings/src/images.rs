//! Users' set-valued maps as the core's closures.

use std::sync::Arc;

use equipoise_solver::bifunction::{Image, ImageFn};
use equipoise_solver::{Dense, Projector};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::arrays::{Table, array};
use crate::callables::{UserFunction, attached};
use crate::sets::PyRegion;

/// The function returns vertices, or a region together with the set that keeps its functions alive.
pub fn image(map: UserFunction) -> ImageFn {
    Arc::new(move |x| {
        attached(|py| {
            let returned = map.call(py, (array(py, x),))?;
            if returned.is_none() {
                return Ok(Image::Vertices(Dense {
                    rows: 1,
                    cols: x.len(),
                    values: vec![f64::NAN; x.len()],
                }));
            }
            if !returned.is_instance_of::<PyTuple>() {
                let Table(table) = returned.extract()?;
                let is_column = table.cols == 1 && table.rows == x.len();
                return Ok(Image::Vertices(if is_column {
                    Dense { rows: 1, cols: x.len(), ..table }
                } else {
                    table
                }));
            }
            let (region, owner): (Bound<PyRegion>, Py<PyAny>) = returned.extract()?;
            let dim = region.get().0.dim;
            let mut projector = Projector::new(region.get().0.clone());
            let project = move |v: &mut [f64], watch: &_| {
                let _keep_alive = &owner;
                projector.project(v, watch)
            };
            Ok(Image::Set(dim, Box::new(project)))
        })
    })
}

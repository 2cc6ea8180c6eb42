//! The forms of users' functions.

use std::sync::Arc;

use equipoise_linalg::Matrix;

use crate::Result;

pub type ScalarFn = Arc<dyn Fn(&[f64]) -> Result<f64> + Send + Sync>;
pub type VectorFn = Arc<dyn Fn(&[f64], &mut [f64]) -> Result<()> + Send + Sync>;
pub type MatrixFn = Arc<dyn Fn(&[f64]) -> Result<Matrix> + Send + Sync>;

//! A saddle point, as the zero-sum game between the minimizer u and the maximizer v.

use std::sync::Arc;

use equipoise_linalg::vector::scale;

use super::Bifunction;
use super::nash::named_game;
use crate::Result;
use crate::function::{ScalarFn, VectorFn};

/// `value` and `gradient` take x = (u, v).
pub fn saddle_point(sizes: [usize; 2], value: ScalarFn, gradient: Option<VectorFn>) -> Result<Bifunction> {
    let own_gradients = gradient.map(|gradient| -> VectorFn {
        Arc::new(move |x, out| gradient(x, out).map(|()| scale(-1.0, &mut out[sizes[0]..])))
    });
    named_game("value", &sizes, vec![value.clone(), Arc::new(move |x| Ok(-value(x)?))], own_gradients, None)
}

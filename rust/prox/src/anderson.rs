//! Anderson acceleration (Anderson, 1965; Walker and Ni, 2011) of the forward-backward iteration
//!
//! ```text
//! x ← G(x) = backward(x − step · forward(x)).
//! ```
//!
//! The next point is Σ αₖ G(xₖ) over the last iterates, where the αₖ sum to one and minimize ‖Σ αₖ (G(xₖ) − xₖ)‖.
//! It needs one evaluation per step and no Jacobian. It may fail, so callers need a fallback.

use std::collections::VecDeque;

use equipoise_linalg::vector::{add_scaled, axpy, between, distance, dot, norm, scale};
use equipoise_problem::Result;
use equipoise_problem::error::defined;
use equipoise_problem::progress::Stall;

const MEMORY: usize = 12;
/// An old iterate is skipped if orthogonalization leaves less than this fraction of its column. It would make the
/// least-squares problem ill-conditioned.
const INDEPENDENCE: f64 = 1e-4;
/// The longest extrapolation, as a multiple of ‖G(x) − x‖.
const LONGEST_EXTRAPOLATION: f64 = 1e3;
/// The most that the step shrinks at once.
const LARGEST_STEP_REDUCTION: f64 = 1e3;

pub trait ForwardBackward {
    fn forward(&mut self, x: &[f64], out: &mut [f64]) -> Result<()>;

    fn backward(&mut self, point: &[f64], step: f64, out: &mut [f64]) -> Result<()>;

    /// Moves an extrapolated point to where `forward` may be evaluated.
    fn restore(&mut self, x: &mut [f64]) -> Result<()>;

    /// Sees each iterate, and returns whether to stop.
    fn visit(&mut self, iterate: &AndersonIterate, step: f64) -> Result<bool>;
}

#[derive(Clone)]
pub struct AndersonIterate {
    pub x: Vec<f64>,
    pub force: Vec<f64>,
    /// G(x)
    pub image: Vec<f64>,
    /// The fixed-point residual ‖x − G(x)‖.
    pub residual: f64,
}

impl AndersonIterate {
    fn new(map: &mut impl ForwardBackward, x: Vec<f64>, force: Vec<f64>, step: f64) -> Result<Self> {
        let mut target = vec![0.0; x.len()];
        let mut image = vec![0.0; x.len()];
        add_scaled(&x, -step, &force, &mut target);
        map.backward(&target, step, &mut image)?;
        Ok(Self { residual: distance(&x, &image), x, force, image })
    }

    fn displacement(&self) -> Vec<f64> {
        self.image.iter().zip(&self.x).map(|(image, x)| image - x).collect()
    }
}

/// Σ αₖ G(xₖ). The least-squares problem is solved by modified Gram-Schmidt on differences from the newest iterate.
fn extrapolate(newest: &AndersonIterate, older: &VecDeque<AndersonIterate>) -> Vec<f64> {
    let own = newest.displacement();
    let mut point = newest.image.clone();
    let mut orthonormal: Vec<(Vec<f64>, Vec<f64>)> = Vec::new();
    for other in older {
        let mut change = other.displacement();
        let mut image_change = other.image.clone();
        axpy(-1.0, &own, &mut change);
        axpy(-1.0, &newest.image, &mut image_change);
        let length = norm(&change);
        for (axis, image_axis) in &orthonormal {
            let along = dot(axis, &change);
            axpy(-along, axis, &mut change);
            axpy(-along, image_axis, &mut image_change);
        }
        let rest = norm(&change);
        if rest > INDEPENDENCE * length {
            scale(1.0 / rest, &mut change);
            scale(1.0 / rest, &mut image_change);
            axpy(-dot(&change, &own), &image_change, &mut point);
            orthonormal.push((change, image_change));
        }
    }
    point
}

/// Iterates until `visit` stops it, which gives true, or until `patience` steps fail to halve the
/// residual.
pub fn accelerate(
    map: &mut impl ForwardBackward,
    start: &[f64],
    force: &[f64],
    step: &mut f64,
    patience: usize,
) -> Result<bool> {
    let mut current = AndersonIterate::new(map, start.to_vec(), force.to_vec(), *step)?;
    let mut older = VecDeque::new();
    let mut stall = Stall::new(0.5);
    loop {
        if map.visit(&current, *step)? {
            return Ok(true);
        }
        if stall.note(current.residual / *step) > patience || current.residual == 0.0 {
            return Ok(false);
        }
        let mut x = extrapolate(&current, &older);
        if !older.is_empty() {
            let radius = LONGEST_EXTRAPOLATION * current.residual + 0.1 * norm(&current.x);
            let unlimited = x.clone();
            let fraction = (radius / distance(&x, &current.image)).min(1.0);
            between(&current.image, fraction, &unlimited, &mut x);
            map.restore(&mut x)?;
        }
        let mut force = vec![0.0; x.len()];
        let is_defined = defined(map.forward(&x, &mut force))?.is_some();
        // A local Lipschitz constant of step · forward. Above 2, the plain iteration is unstable.
        let lipschitz = *step * distance(&force, &current.force) / distance(&x, &current.x);
        let next = if is_defined { Some(AndersonIterate::new(map, x, force, *step)?) } else { None };
        let is_plain = older.is_empty();
        match next.filter(|next| next.residual <= 2.0 * current.residual && !(is_plain && lipschitz > 2.0)) {
            Some(next) => {
                older.push_front(std::mem::replace(&mut current, next));
                older.truncate(MEMORY.min(start.len() + 1));
                continue;
            }
            None if is_plain && is_defined && lipschitz > 2.0 => {
                *step /= lipschitz.min(LARGEST_STEP_REDUCTION)
            }
            None if is_plain => *step *= 0.25,
            None => older.clear(),
        }
        if is_plain {
            current = AndersonIterate::new(map, current.x, current.force, *step)?;
        }
    }
}

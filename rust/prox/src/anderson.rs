//! Anderson's quasi-Newton acceleration of the iteration x ← backward(x − step · forward(x)).
//!
//! It needs one evaluation per step and no Jacobian, and it may fail: callers have another way.

use std::collections::VecDeque;

use equipoise_linalg::vector::{add_scaled, axpy, between, distance, dot, norm, scale};
use equipoise_problem::Result;
use equipoise_problem::error::defined;
use equipoise_problem::progress::Stall;

const MEMORY: usize = 12;
/// An old point that adds less than this share of a new direction would only add its nonlinearity.
const NEW_DIRECTION: f64 = 1e-4;
/// An extrapolation reaches at most this many plain steps.
const FARTHEST: f64 = 1e3;
/// The most that the step shrinks at once.
const SHARPEST_CUT: f64 = 1e3;

pub trait ForwardBackward {
    fn forward(&mut self, x: &[f64], out: &mut [f64]) -> Result<()>;

    fn backward(&mut self, point: &[f64], step: f64, out: &mut [f64]) -> Result<()>;

    /// Moves an extrapolated point to where `forward` may be evaluated.
    fn restore(&mut self, x: &mut [f64]) -> Result<()>;

    /// Sees each iterate, and returns whether to stop.
    fn visit(&mut self, iterate: &Iterate, step: f64) -> Result<bool>;
}

#[derive(Clone)]
pub struct Iterate {
    pub x: Vec<f64>,
    pub force: Vec<f64>,
    pub image: Vec<f64>,
    /// ‖x − image‖
    pub motion: f64,
}

impl Iterate {
    fn new(map: &mut impl ForwardBackward, x: Vec<f64>, force: Vec<f64>, step: f64) -> Result<Self> {
        let mut target = vec![0.0; x.len()];
        let mut image = vec![0.0; x.len()];
        add_scaled(&x, -step, &force, &mut target);
        map.backward(&target, step, &mut image)?;
        Ok(Self { motion: distance(&x, &image), x, force, image })
    }

    fn displacement(&self) -> Vec<f64> {
        self.image.iter().zip(&self.x).map(|(image, x)| image - x).collect()
    }
}

/// The combination of the images whose displacements cancel best.
fn extrapolate(newest: &Iterate, older: &VecDeque<Iterate>) -> Vec<f64> {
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
        if rest > NEW_DIRECTION * length {
            scale(1.0 / rest, &mut change);
            scale(1.0 / rest, &mut image_change);
            axpy(-dot(&change, &own), &image_change, &mut point);
            orthonormal.push((change, image_change));
        }
    }
    point
}

/// Iterates until `visit` stops it, which gives true, or until `patience` steps fail to halve the motion.
pub fn accelerate(
    map: &mut impl ForwardBackward,
    start: &[f64],
    force: &[f64],
    step: &mut f64,
    patience: usize,
) -> Result<bool> {
    let mut current = Iterate::new(map, start.to_vec(), force.to_vec(), *step)?;
    let mut older = VecDeque::new();
    let mut stall = Stall::new(0.5);
    loop {
        if map.visit(&current, *step)? {
            return Ok(true);
        }
        if stall.note(current.motion / *step) > patience || current.motion == 0.0 {
            return Ok(false);
        }
        let mut x = extrapolate(&current, &older);
        if !older.is_empty() {
            let reach = FARTHEST * current.motion + 0.1 * norm(&current.x);
            let far = x.clone();
            let share = (reach / distance(&x, &current.image)).min(1.0);
            between(&current.image, share, &far, &mut x);
            map.restore(&mut x)?;
        }
        let mut force = vec![0.0; x.len()];
        let is_defined = defined(map.forward(&x, &mut force))?.is_some();
        let stiffness = *step * distance(&force, &current.force) / distance(&x, &current.x);
        let next = if is_defined { Some(Iterate::new(map, x, force, *step)?) } else { None };
        let is_plain = older.is_empty();
        match next.filter(|next| next.motion <= 2.0 * current.motion && !(is_plain && stiffness > 2.0)) {
            Some(next) => {
                older.push_front(std::mem::replace(&mut current, next));
                older.truncate(MEMORY.min(start.len() + 1));
                continue;
            }
            None if is_plain && is_defined && stiffness > 2.0 => *step /= stiffness.min(SHARPEST_CUT),
            None if is_plain => *step *= 0.25,
            None => older.clear(),
        }
        if is_plain {
            current = Iterate::new(map, current.x, current.force, *step)?;
        }
    }
}

//! The value of a set-valued operator at one point: a convex set of forces.

use std::cell::RefCell;

use equipoise_linalg::Dense;
use equipoise_linalg::vector::{axpy, between, dot, dot_step, max_abs, norm};

use crate::error::require;
use crate::term::largest;
use crate::{Error, Result, Status, Watch};

/// The length of a step of projected gradient ascent, relative to the norm of the force.
const ASCENT_STEP: f64 = 1e3;
/// A gain below this fraction of that norm is the projection's own error.
const PROJECTION_ERROR: f64 = 1e-12;
const MAX_ASCENT_STEPS: usize = 24;

/// The value of a set-valued map at one point.
pub enum Image {
    /// The convex hull of the rows.
    Vertices(Dense),
    /// A bounded set of this dimension, by a function that projects on it in place.
    Set(usize, ProjectFn),
}

pub type ProjectFn = Box<dyn FnMut(&mut [f64], &Watch) -> Result<()> + Send>;

/// The set of forces at an anchor.
pub struct ForceSet {
    image: RefCell<Image>,
    /// The anchor, if the forces are anchor − image.
    fixed_point_anchor: Option<Vec<f64>>,
    /// A point well inside. Taken as the operator, it is as smooth as the map allows.
    pub(super) center: Vec<f64>,
}

impl ForceSet {
    /// The forces `image`, or `anchor` − `image` for a fixed-point problem.
    pub(super) fn new(image: Image, anchor: &[f64], is_fixed_point: bool, watch: &Watch) -> Result<Self> {
        let fixed_point_anchor = is_fixed_point.then(|| anchor.to_vec());
        let mut values = Self { image: RefCell::new(image), fixed_point_anchor, center: Vec::new() };
        values.find_center(anchor, watch)?;
        Ok(values)
    }

    pub fn has_projection(&self) -> bool {
        matches!(*self.image.borrow(), Image::Set(..))
    }

    /// Maps a point of the image to its force, and back.
    fn reflect(&self, v: &mut [f64]) {
        if let Some(anchor) = &self.fixed_point_anchor {
            for (v, anchor) in v.iter_mut().zip(anchor) {
                *v = anchor - *v;
            }
        }
    }

    /// Projects on the forces, if [`Self::has_projection`].
    pub fn project(&self, v: &mut [f64], watch: &Watch) -> Result<()> {
        self.reflect(v);
        if let Image::Set(_, project) = &mut *self.image.borrow_mut() {
            project(v, watch).map_err(|error| match error {
                Error::Halt(Status::Infeasible, _) => Error::Input("T must not return an empty set".into()),
                other => other,
            })?;
        }
        self.reflect(v);
        Ok(())
    }

    /// The force v with the largest ⟨v, y − a⟩.
    pub fn support_point(&self, a: &[f64], y: &[f64], watch: &Watch) -> Result<Vec<f64>> {
        let direction: Vec<f64> = y.iter().zip(a).map(|(y, a)| y - a).collect();
        let mut v = self.center.clone();
        if max_abs(&direction) == 0.0 {
            return Ok(v);
        }
        if let Image::Vertices(vertices) = &*self.image.borrow() {
            let sign = if self.fixed_point_anchor.is_some() { -1.0 } else { 1.0 };
            let (best, _) = largest(vertices.rows, |k| sign * dot(vertices.row(k), &direction));
            v.copy_from_slice(vertices.row(best));
            self.reflect(&mut v);
            return Ok(v);
        }
        for round in 0..MAX_ASCENT_STEPS {
            let previous = v.clone();
            let size = if norm(&v) > 0.0 { norm(&v) } else { 1.0 };
            axpy(ASCENT_STEP * size / norm(&direction), &direction, &mut v);
            self.project(&mut v, watch)?;
            let gain = dot_step(&direction, &previous, &v) / norm(&direction);
            if gain <= PROJECTION_ERROR * size {
                break;
            }
            require!(round < 8 || gain < 100.0 * size, "T must return a bounded set");
        }
        Ok(v)
    }

    /// Whether all forces are shown to be farther than `margin` from zero. For vertices, Gilbert's method (1966) looks
    /// for a separating plane.
    pub fn is_away_from_zero(&self, margin: f64, watch: &Watch) -> Result<bool> {
        const ROUNDS: usize = 100;
        let mut nearest = self.center.clone();
        let origin = vec![0.0; self.center.len()];
        if self.has_projection() {
            nearest.fill(0.0);
            return self.project(&mut nearest, watch).map(|()| norm(&nearest) > margin);
        }
        for _ in 0..ROUNDS {
            let mut vertex = self.support_point(&nearest, &origin, watch)?;
            if dot(&vertex, &nearest) > margin * norm(&nearest) {
                return Ok(true);
            }
            axpy(-1.0, &nearest, &mut vertex);
            let step = -dot(&nearest, &vertex) / dot(&vertex, &vertex).max(f64::MIN_POSITIVE);
            axpy(step.clamp(0.0, 1.0), &vertex, &mut nearest);
        }
        Ok(false)
    }

    fn find_center(&mut self, anchor: &[f64], watch: &Watch) -> Result<()> {
        let mut center = vec![0.0; anchor.len()];
        if let Image::Vertices(vertices) = &*self.image.borrow() {
            for k in 0..vertices.rows {
                axpy(1.0 / vertices.rows as f64, vertices.row(k), &mut center);
            }
            self.reflect(&mut center);
        }
        if self.has_projection() {
            // The mean of the projections from two opposite sides closes in on a symmetric set's centre.
            self.project(&mut center, watch)?;
            let size = max_abs(&center) + max_abs(anchor);
            let mut offset = 4.0 * if size > 0.0 { size } else { 1.0 };
            for _ in 0..2 {
                let mut above: Vec<f64> = center.iter().map(|v| v + offset).collect();
                let mut below: Vec<f64> = center.iter().map(|v| v - offset).collect();
                self.project(&mut above, watch)?;
                self.project(&mut below, watch)?;
                between(&above, 0.5, &below, &mut center);
                offset = 4.0 * max_abs(&above).max(max_abs(&below));
            }
        }
        self.center = center;
        Ok(())
    }
}

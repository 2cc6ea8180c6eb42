//! The value of a set-valued operator at one point: a convex set of forces.

use std::cell::RefCell;

use equipoise_linalg::Dense;
use equipoise_linalg::vector::{axpy, dot, dot_step, max_abs, norm};

use crate::error::require;
use crate::term::largest;
use crate::{Error, Result, Status, Watch};

/// The factor by which a step of projected ascent may multiply the size of a force.
const ASCENT: f64 = 1e3;
/// A gain below this share of that size is the projection's own error.
const SETTLED: f64 = 1e-12;

/// The value of a set-valued map at one point.
pub enum Image {
    /// The convex hull of the rows.
    Vertices(Dense),
    /// A bounded set of this dimension, by a function that projects on it in place.
    Set(usize, ProjectFn),
}

pub type ProjectFn = Box<dyn FnMut(&mut [f64], &Watch) -> Result<()> + Send>;

/// The set of forces at an anchor.
pub struct Values {
    image: RefCell<Image>,
    /// The anchor, if the forces are anchor − image.
    mirror: Option<Vec<f64>>,
    /// A point well inside. Taken as the operator, it is as smooth as the map allows.
    pub(super) middle: Vec<f64>,
}

impl Values {
    /// The forces `image`, or `anchor` − `image` for a fixed-point problem.
    pub(super) fn new(image: Image, anchor: &[f64], is_fixed_point: bool, watch: &Watch) -> Result<Self> {
        let mirror = is_fixed_point.then(|| anchor.to_vec());
        let mut values = Self { image: RefCell::new(image), mirror, middle: Vec::new() };
        values.find_middle(anchor, watch)?;
        Ok(values)
    }

    pub fn has_projection(&self) -> bool {
        matches!(*self.image.borrow(), Image::Set(..))
    }

    fn reflect(&self, v: &mut [f64]) {
        self.mirror
            .iter()
            .for_each(|anchor| v.iter_mut().zip(anchor).for_each(|(v, anchor)| *v = anchor - *v));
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
    pub fn farthest(&self, a: &[f64], y: &[f64], watch: &Watch) -> Result<Vec<f64>> {
        let direction: Vec<f64> = y.iter().zip(a).map(|(y, a)| y - a).collect();
        let mut v = self.middle.clone();
        if max_abs(&direction) == 0.0 {
            return Ok(v);
        }
        if let Image::Vertices(vertices) = &*self.image.borrow() {
            let sign = if self.mirror.is_some() { -1.0 } else { 1.0 };
            v.copy_from_slice(
                vertices.row(largest(vertices.rows, |k| sign * dot(vertices.row(k), &direction)).0),
            );
            self.reflect(&mut v);
            return Ok(v);
        }
        for round in 0..24 {
            let previous = v.clone();
            let size = if norm(&v) > 0.0 { norm(&v) } else { 1.0 };
            axpy(ASCENT * size / norm(&direction), &direction, &mut v);
            self.project(&mut v, watch)?;
            let gain = dot_step(&direction, &previous, &v) / norm(&direction);
            if gain <= SETTLED * size {
                break;
            }
            require!(round < 8 || gain < 100.0 * size, "T must return a bounded set");
        }
        Ok(v)
    }

    /// Whether a plane is found that keeps all forces this far from zero, by Gilbert's method.
    pub fn is_away_from_zero(&self, margin: f64, watch: &Watch) -> Result<bool> {
        const ROUNDS: usize = 100;
        let mut nearest = self.middle.clone();
        let origin = vec![0.0; self.middle.len()];
        if self.has_projection() {
            nearest.fill(0.0);
            return self.project(&mut nearest, watch).map(|()| norm(&nearest) > margin);
        }
        for _ in 0..ROUNDS {
            let mut vertex = self.farthest(&nearest, &origin, watch)?;
            if dot(&vertex, &nearest) > margin * norm(&nearest) {
                return Ok(true);
            }
            axpy(-1.0, &nearest, &mut vertex);
            let share = -dot(&nearest, &vertex) / dot(&vertex, &vertex).max(f64::MIN_POSITIVE);
            axpy(share.clamp(0.0, 1.0), &vertex, &mut nearest);
        }
        Ok(false)
    }

    fn find_middle(&mut self, anchor: &[f64], watch: &Watch) -> Result<()> {
        let mut middle = vec![0.0; anchor.len()];
        if let Image::Vertices(vertices) = &*self.image.borrow() {
            (0..vertices.rows).for_each(|k| axpy(1.0 / vertices.rows as f64, vertices.row(k), &mut middle));
            self.reflect(&mut middle);
        }
        if self.has_projection() {
            // The mean of the projections from two opposite sides closes in on a symmetric set's centre.
            self.project(&mut middle, watch)?;
            let mut reach =
                4.0 * Some(max_abs(&middle) + max_abs(anchor)).filter(|size| *size > 0.0).unwrap_or(1.0);
            for _ in 0..2 {
                let mut ends =
                    [reach, -reach].map(|shift| middle.iter().map(|v| v + shift).collect::<Vec<_>>());
                ends.iter_mut().try_for_each(|end| self.project(end, watch))?;
                equipoise_linalg::vector::between(&ends[0], 0.5, &ends[1], &mut middle);
                reach = 4.0 * max_abs(&ends[0]).max(max_abs(&ends[1]));
            }
        }
        self.middle = middle;
        Ok(())
    }
}

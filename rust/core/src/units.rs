//! The sizes that errors are measured against: of each variable, and of the terms in each force.

use std::sync::Arc;

use equipoise_linalg::vector::{Magnitudes, abs_dot, clip, exact_inverse, larger, max_abs, scatter, smaller};

use crate::bifunction::Section;
use crate::complementarity::System;
use crate::error::defined;
use crate::problem::Problem;
use crate::set::Region;
use crate::{Context, Result};

/// Probes move each variable by up to this share of its weight. A long step limits how much a pole or
/// a kink can inflate the sizes.
const PROBE: f64 = 1.0 / 16.0;
/// Terms count as at most this multiple of the data's forces, or a huge x would hide any error.
/// A user's exact function gets no such room, since no certificate can show that it has no solution.
const GROWTH_CAP: f64 = 30.0;
/// A start below this size counts as the origin, and says nothing about the units of x.
const NEGLIGIBLE_START: f64 = 1e-12;

/// The smallest distance, unless it is so far below the rest that it may be a rounding error.
fn length_of(distances: Magnitudes) -> f64 {
    distances.smallest.max(1e-3 * distances.largest.min(1.0))
}

pub(crate) struct Units {
    /// The distances that K's bounds and rows state, and the region that they were read from.
    distances: (Magnitudes, Option<Arc<Region>>),
    /// Of an affine operator without terms. Other problems are probed.
    row_sums: Option<Vec<f64>>,
    start_size: f64,
    /// The size of x that the data suggest.
    pub length: f64,
    /// The size of the forces that the data suggest. Iterates that run away can't raise it.
    pub force_scale: f64,
    /// The natural unit of each variable, if it is known, with the typical and the largest datum in those
    /// units. It only ever tightens the floors, which else follow the variable with the largest unit.
    pub unit: Vec<f64>,
    typical: f64,
    largest: f64,
    /// Components are never measured against less than this share of the largest.
    pub share: f64,
    floor: f64,
    growth_cap: f64,
    /// The sizes at the start of a problem that is probed.
    first_sizes: Vec<f64>,
    pub weights: Vec<f64>,
    pub sizes: Vec<f64>,
    /// How far the forces move when x moves by its weights, and the point where that was probed.
    swings: Vec<f64>,
    probed_at: Vec<f64>,
    previous: Vec<f64>,
}

impl Units {
    pub fn new(problem: &Problem) -> Self {
        let (n, f) = (problem.dim(), &problem.f);
        let (share, floor) = match f.is_differenced() {
            true => (0.1, 0.1),
            false => (if problem.has_multipliers() { 1e-4 } else { 1e-2 }, 1e-5),
        };
        Self {
            distances: (Magnitudes::NONE, None),
            row_sums: f.matrix().filter(|_| f.terms.is_empty()).map(|matrix| matrix.row_sums()),
            start_size: 1.0,
            length: 1.0,
            force_scale: 0.0,
            unit: vec![1.0; n],
            typical: f64::INFINITY,
            largest: f64::INFINITY,
            share,
            floor,
            growth_cap: if f.has_callables() && !f.is_differenced() { 1.0 } else { GROWTH_CAP },
            first_sizes: Vec::new(),
            weights: vec![0.0; n],
            sizes: vec![0.0; n],
            swings: Vec::new(),
            probed_at: Vec::new(),
            previous: Vec::new(),
        }
    }

    /// Forgets what was learnt from an earlier start.
    pub fn restart(&mut self, start: &[f64]) {
        self.start_size = Some(max_abs(start)).filter(|size| *size > NEGLIGIBLE_START).unwrap_or(1.0);
        (self.force_scale, self.typical, self.largest) = (0.0, f64::INFINITY, f64::INFINITY);
    }

    /// Reads the data, which may have changed.
    pub fn read(&mut self, problem: &Problem) {
        let region = &problem.region;
        if !self.distances.1.as_ref().is_some_and(|read| Arc::ptr_eq(read, region)) {
            let mut range = Magnitudes::NONE.with(region.lower.iter().chain(&region.upper).copied());
            for rows in region.row_blocks() {
                for (i, rhs) in rows.rhs.iter().enumerate() {
                    let sum: f64 = rows.matrix.row_values(i).iter().map(|value| value.abs()).sum();
                    range = range.with([rhs / sum]);
                }
            }
            self.distances = (range, Some(region.clone()));
        }
        let mut range = self.distances.0;
        self.probed_at.clear();
        if let Some(row_sums) = &self.row_sums {
            let (farthest, rows) = (range.largest, problem.f.q.iter().zip(row_sums));
            range = range.with(rows.clone().map(|(q, sum)| q / sum));
            self.force_scale = rows.map(|(q, sum)| q.abs() + sum * farthest).fold(0.0, larger);
        }
        let is_stated = self.row_sums.is_some() && range.largest > 0.0;
        self.length = length_of(if is_stated { range } else { range.with([self.start_size]) });
    }

    /// Takes the units from an equilibrated system for the problem, or for its first linearization: later
    /// ones may be taken at iterates that have run away.
    pub fn adopt(&mut self, system: &System, is_exact: bool) {
        if !is_exact && self.typical.is_finite() {
            return;
        }
        self.unit.iter_mut().zip(&system.scale).for_each(|(unit, scale)| *unit = *scale);
        let at_start =
            || self.first_sizes.iter().zip(&self.unit).map(|(size, unit)| size * unit).fold(0.0, f64::max);
        let largest = if is_exact { system.largest } else { at_start() };
        (self.typical, self.largest) = (system.typical, if largest > 0.0 { largest } else { f64::INFINITY });
    }

    /// The most that the terms of force i count for.
    #[inline]
    pub fn cap(&self, i: usize) -> f64 {
        let overall = if self.force_scale > 0.0 { self.force_scale } else { f64::INFINITY };
        self.growth_cap * smaller(overall, self.largest * exact_inverse(self.unit[i]))
    }

    /// A size that no sensible iterate exceeds by many orders of magnitude.
    pub fn reach(&self) -> f64 {
        self.length.max(self.distances.0.largest).max(self.start_size)
    }

    /// Whether the sizes at x can be had without evaluations.
    pub fn is_fresh(&self, x: &[f64]) -> bool {
        self.row_sums.is_some() || self.is_near(&self.probed_at, x, 0.02)
    }

    fn is_near(&self, other: &[f64], x: &[f64], share: f64) -> bool {
        !other.is_empty()
            && other.iter().zip(x).zip(&self.weights).all(|((other, x), w)| (other - x).abs() <= share * w)
    }

    fn weigh(&mut self, x: &[f64]) {
        let least = self.share * max_abs(x) + self.floor * self.length;
        let in_units =
            x.iter().zip(&self.unit).map(|(x, unit)| x.abs() * exact_inverse(*unit)).fold(0.0, larger);
        let least_in_units = self.share * in_units + self.floor * self.typical;
        for ((weight, x), unit) in self.weights.iter_mut().zip(x).zip(&self.unit) {
            *weight = x.abs() + smaller(least, unit * least_in_units);
        }
    }

    /// Sets the weights and sizes at x. Unless `insist`ed on, new probes wait until the iterates settle.
    pub fn measure(
        &mut self,
        problem: &Problem,
        (x, force): (&[f64], &[f64]),
        insist: bool,
        cx: Context,
    ) -> Result<()> {
        self.weigh(x);
        if let Some(matrix) = problem.f.matrix().filter(|_| self.row_sums.is_some()) {
            matrix.abs_mul(&self.weights, &mut self.sizes);
            self.sizes.iter_mut().zip(&problem.f.q).for_each(|(size, q)| *size += q.abs());
            return Ok(());
        }
        if !self.is_fresh(x) && (insist || self.swings.is_empty() || self.is_near(&self.previous, x, 0.01)) {
            let swing = self.probe(problem, x, force, cx)?;
            if self.force_scale == 0.0 && max_abs(x) == 0.0 {
                self.look_for_small_units(problem, (x, force), swing, cx)?;
            }
        }
        self.previous.clear();
        self.previous.extend_from_slice(x);
        (0..x.len()).for_each(|i| self.sizes[i] = force[i].abs() + self.swings[i]);
        if self.force_scale == 0.0 {
            self.force_scale = max_abs(&self.sizes);
            self.first_sizes.clone_from(&self.sizes);
        }
        Ok(())
    }

    /// At the origin only the function itself can tell that x has small units, by changing very fast.
    fn look_for_small_units(
        &mut self,
        problem: &Problem,
        (x, force): (&[f64], &[f64]),
        mut swing: f64,
        cx: Context,
    ) -> Result<()> {
        let first_size = self.start_size;
        for round in 0..5 {
            let natural = max_abs(force) / swing * max_abs(&self.weights);
            if !(f64::MIN_POSITIVE..1e-3 * self.length).contains(&natural) {
                break;
            }
            // A change that is too fast on every scale is a jump.
            self.start_size = if round < 4 { natural.max(1e-4 * self.length) } else { first_size };
            self.read(problem);
            self.weigh(x);
            swing = self.probe(problem, x, force, cx)?;
        }
        Ok(())
    }

    /// Evaluates the operator on two sides of x. The smaller change counts, since the other may cross a kink.
    /// Returns the operator's largest swing.
    fn probe(&mut self, problem: &Problem, x: &[f64], force: &[f64], cx: Context) -> Result<f64> {
        let (n, f) = (x.len(), &problem.f);
        let (mut section, mut point, mut value) = (Section::new(n), vec![0.0; n], vec![0.0; n]);
        let (mut changes, mut from_terms) = (Vec::new(), vec![0.0f64; n]);
        for (attempt, side) in [1.0, -1.0, 1e-3, -1e-3].into_iter().enumerate() {
            if attempt == 2 && !changes.is_empty() {
                break;
            }
            for i in 0..n {
                let offset =
                    side * PROBE * self.weights[i] * (0.5 + 0.5 * scatter(i)).copysign(scatter(n + i) - 0.5);
                // A variable on its bound moves inward on both sides.
                let is_blocked = !(cx.lower[i]..=cx.upper[i]).contains(&(x[i] + offset));
                point[i] =
                    clip(x[i] + if is_blocked { -0.7 * offset } else { offset }, cx.lower[i], cx.upper[i]);
            }
            if defined(f.operator_at(&point, &mut section, &mut value, cx))?.is_some() {
                // A side on which a force is switched off says nothing about its size.
                let change = |(value, force): (&f64, &f64)| {
                    if *value == 0.0 { f64::NAN } else { (value - force).abs() / PROBE }
                };
                changes.push(value.iter().zip(force).map(change).collect::<Vec<_>>());
            }
            value.fill(0.0);
            if defined(f.add_term_subgradients(&point, &mut value, cx))?.is_some() {
                for (size, value) in from_terms.iter_mut().zip(&value) {
                    *size = if *size == 0.0 { value.abs() } else { size.min(value.abs()) };
                }
            }
        }
        let swing = |i: usize| changes.iter().map(|change| change[i]).fold(f64::NAN, f64::min).max(0.0);
        self.swings = (0..n).map(|i| swing(i) + from_terms[i]).collect();
        self.probed_at = x.to_vec();
        Ok((0..n).map(swing).fold(0.0, larger))
    }

    /// A step ρ that moves x about as far as the operator stays the same, from the last measurement.
    pub fn natural_step(&self) -> f64 {
        let by_slope =
            abs_dot(&self.weights, &self.weights).sqrt() / abs_dot(&self.swings, &self.swings).sqrt();
        let by_force = max_abs(&self.weights).max(self.length) / max_abs(&self.sizes);
        Some(by_slope.min(10.0 * by_force)).filter(|step| step.is_normal()).unwrap_or(1.0)
    }
}

//! The methods' guesses at how large x and a step should be. No verdict depends on them.

use std::sync::Arc;

use equipoise_linalg::vector::{Magnitudes, clip, distance, max_abs, norm, scatter};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::set::Region;
use equipoise_problem::{Problem, Result};

use super::Run;

/// A start below this size counts as the origin, and says nothing about the units of x.
const NEGLIGIBLE_START: f64 = 1e-12;
/// A distance this far below the others may be a rounding error, and a first probe may be this far too long.
const SPREAD: f64 = 1e3;
/// The move, as a share of x, over which a function's slope is taken.
const PROBE: f64 = 1.0 / 16.0;
/// A longer step would overflow in any product.
const LARGEST_STEP: f64 = 1e290;

#[derive(Default)]
pub(super) struct Scale {
    /// The distances that K's bounds and rows state, and the region that they were read from.
    distances: Option<(Magnitudes, Arc<Region>)>,
    /// The sum of the magnitudes in each of K's rows.
    widths: Vec<f64>,
    /// Of the operator's matrix, if it has one.
    row_sums: Option<Vec<f64>>,
    /// The size of x that the data and the start suggest.
    pub length: f64,
    largest: f64,
    /// The largest size that x has been seen to have in this run.
    pub peak: f64,
    /// How fast a function's forces change with x, once that has been probed.
    slope: Option<f64>,
}

impl Scale {
    /// Reads the data, which may have changed.
    pub fn read(&mut self, problem: &Problem, start: &[f64]) {
        let region = &problem.region;
        let mut range = match &self.distances {
            Some((known, read)) if Arc::ptr_eq(read, region) => *known,
            _ => self.measure(region),
        };
        if let Some(matrix) = problem.f.matrix() {
            let sums = self.row_sums.get_or_insert_with(|| matrix.row_sums());
            range = range.with(problem.f.q.iter().zip(&*sums).map(|(q, sum)| q / sum));
        }
        self.peak = max_abs(start);
        self.slope = None;
        let start_size = if self.peak > NEGLIGIBLE_START { self.peak } else { 1.0 };
        self.largest = range.largest.max(start_size);
        if self.row_sums.is_none() || range.largest == 0.0 {
            range = range.with([start_size]);
        }
        self.length = range.smallest.max(range.largest.min(1.0) / SPREAD);
    }

    fn measure(&mut self, region: &Arc<Region>) -> Magnitudes {
        let blocks = region.row_blocks();
        let has_same_rows = |(_, old): &(_, Arc<Region>)| {
            old.row_blocks().iter().zip(blocks).all(|(old, new)| Arc::ptr_eq(&old.matrix, &new.matrix))
        };
        if !self.distances.as_ref().is_some_and(has_same_rows) {
            self.widths = blocks.iter().flat_map(|rows| rows.matrix.row_sums()).collect();
        }
        let mut range =
            Magnitudes::NONE.with(region.lower.iter().copied()).with(region.upper.iter().copied());
        let mut widths = self.widths.iter();
        for rows in blocks {
            range = range.with(rows.rhs.iter().zip(widths.by_ref()).map(|(rhs, width)| rhs / width));
        }
        self.distances.insert((range, region.clone())).0
    }
}

impl Run<'_> {
    /// A size that no sensible iterate exceeds by many orders of magnitude.
    pub fn reach(&self) -> f64 {
        self.work.scale.largest.max(self.work.scale.length)
    }

    /// A step ρ that moves the iterate about as far as the operator stays the same.
    pub fn natural_step(&mut self) -> Result<f64> {
        self.find_force()?;
        let slope = match (&self.work.scale.row_sums, self.work.scale.slope) {
            (Some(sums), _) if self.problem.operator_matrix().is_some() => max_abs(sums),
            (_, Some(slope)) => slope,
            _ => self.probe_slope()?,
        };
        let step = (1.0 / slope).min(self.size() / max_abs(self.force()));
        Ok(if step.is_normal() && step < LARGEST_STEP { step } else { 1.0 })
    }

    /// At the origin only the function itself can tell that x has small units, by changing very fast.
    fn probe_slope(&mut self) -> Result<f64> {
        let n = self.problem.dim();
        let cx = self.cx;
        let mut section = Section::new(n);
        let mut point = vec![0.0; n];
        let mut value = vec![0.0; n];
        let mut length = self.size();
        let mut slope = 0.0;
        for round in 0..5 {
            for (i, (point, x)) in point.iter_mut().zip(self.x()).enumerate() {
                let size = if round == 0 { x.abs().max(0.1 * length) } else { length };
                let offset = PROBE * size * (0.5 + 0.5 * scatter(i)).copysign(scatter(n + i) - 0.5);
                let is_blocked = !(cx.lower[i]..=cx.upper[i]).contains(&(x + offset));
                *point = clip(x + if is_blocked { -offset } else { offset }, cx.lower[i], cx.upper[i]);
            }
            let is_defined =
                defined(self.problem.f.operator_at(&point, &mut section, &mut value, cx))?.is_some();
            let change = if is_defined { distance(&value, self.force()) } else { f64::INFINITY };
            if change.is_finite() {
                slope = change / distance(&point, self.x()).max(f64::MIN_POSITIVE);
            }
            let force = norm(self.force());
            // Away from the origin a force may be small because x is near a solution, but hardly below its rounding.
            let most = if max_abs(self.x()) > 0.0 { force / f64::EPSILON } else { SPREAD * force };
            if change.is_finite() && (change <= most || force == 0.0) {
                break;
            }
            length /= SPREAD;
        }
        if max_abs(self.x()) == 0.0 {
            self.work.scale.length = length;
            self.cx.length = length;
        }
        Ok(*self.work.scale.slope.insert(slope))
    }
}

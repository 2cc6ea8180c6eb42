//! The methods' guesses at how large x and a step should be. No verdict depends on them.

use std::sync::Arc;

use equipoise_linalg::vector::{Magnitudes, max_abs};
use equipoise_problem::Problem;
use equipoise_problem::set::Region;

/// A start below this size counts as the origin, and says nothing about the units of x.
const NEGLIGIBLE_START: f64 = 1e-12;
/// A distance this far below the others may be a rounding error, and a first probe may be this far too long.
pub(super) const SPREAD: f64 = 1e3;

#[derive(Default)]
pub(super) struct ScaleEstimates {
    /// The distances that K's bounds and rows state, and the region that they were read from.
    distances: Option<(Magnitudes, Arc<Region>)>,
    /// The sum of the magnitudes in each of K's rows.
    constraint_row_sums: Vec<f64>,
    /// The same for the operator's matrix, if it has one.
    pub row_sums: Option<Vec<f64>>,
    /// The size of x that the data and the start suggest.
    pub length: f64,
    pub largest: f64,
    /// The size that the operator and the start suggest, without K.
    pub unconstrained: f64,
    /// The largest size that x has been seen to have in this run.
    pub peak: f64,
    /// A local Lipschitz constant of a nonlinear operator, once that has been probed.
    pub lipschitz: Option<f64>,
}

impl ScaleEstimates {
    /// Reads the data, which may have changed.
    pub fn read(&mut self, problem: &Problem, start: &[f64]) {
        let region = &problem.region;
        let mut range = match &self.distances {
            Some((known, read)) if Arc::ptr_eq(read, region) => *known,
            _ => self.measure(region),
        };
        let mut of_operator = Magnitudes::NONE;
        if let Some(matrix) = problem.f.matrix() {
            let sums = self.row_sums.get_or_insert_with(|| matrix.row_sums());
            of_operator = of_operator.with(problem.f.q.iter().zip(&*sums).map(|(q, sum)| q / sum));
            range = range.with([of_operator.smallest, of_operator.largest]);
        }
        self.peak = max_abs(start);
        self.lipschitz = None;
        let start_size = if self.peak > NEGLIGIBLE_START { self.peak } else { 1.0 };
        self.unconstrained = of_operator.largest.max(start_size);
        self.largest = range.largest.max(start_size);
        if self.row_sums.is_none() || range.largest == 0.0 {
            range = range.with([start_size]);
        }
        self.length = range.smallest.max(range.largest.min(1.0) / SPREAD);
    }

    fn measure(&mut self, region: &Arc<Region>) -> Magnitudes {
        let blocks = region.row_blocks();
        if !self.distances.as_ref().is_some_and(|(_, old)| old.has_rows_of(region)) {
            self.constraint_row_sums = blocks.iter().flat_map(|rows| rows.matrix.row_sums()).collect();
        }
        let mut range =
            Magnitudes::NONE.with(region.lower.iter().copied()).with(region.upper.iter().copied());
        let mut sums = self.constraint_row_sums.iter();
        for rows in blocks {
            range = range.with(rows.rhs.iter().zip(sums.by_ref()).map(|(rhs, sum)| rhs / sum));
        }
        self.distances.insert((range, region.clone())).0
    }
}

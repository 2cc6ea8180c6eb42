//! Detects problems whose constraints repeat period after period, as in model predictive control.
//!
//! On a rolling horizon, the next solution resembles the last one shifted by a period, so that is the better warm start.

use std::ops::Range;

use equipoise_linalg::Matrix;
use equipoise_problem::set::Region;

/// A horizon has at least this many periods.
const MIN_PERIODS: usize = 8;
/// This many periods at either end may differ from the others.
const IRREGULAR_PERIODS: usize = 2;
/// The most variables in a period. Each width that is tried may cost a pass over the rows.
const MAX_PERIOD_WIDTH: usize = 1000;

/// How the unknowns of a KKT system divide into periods.
pub struct Horizon {
    /// One for the variables, and one for each kind of row that the region has.
    spans: Vec<PeriodicSpan>,
}

/// Consecutive unknowns that are listed period by period.
struct PeriodicSpan {
    unknowns: Range<usize>,
    per_period: usize,
}

/// Whether row i + `down` equals row i with its entries moved `right` columns. Always false for a dense matrix.
fn row_repeats(matrix: &Matrix, i: usize, down: usize, right: usize) -> bool {
    let Matrix::Sparse(a) = matrix else { return false };
    a.row(i).map(|(j, value)| (j + right, value)).eq(a.row(i + down))
}

impl Horizon {
    /// The horizon with the shortest period, if the region is a polyhedron whose variables and rows are listed period
    /// by period.
    pub fn of(region: &Region) -> Option<Self> {
        let widest = MAX_PERIOD_WIDTH.min(region.width() / MIN_PERIODS);
        (1..=widest).find_map(|width| Self::with_width(region, width))
    }

    /// The horizon with `width` variables in a period, if the rows repeat accordingly.
    fn with_width(region: &Region, width: usize) -> Option<Self> {
        let n = region.width();
        let mut spans = vec![PeriodicSpan { unknowns: 0..n, per_period: width }];
        let mut first = n;
        for rows in [&region.ineq, &region.eq] {
            let count = rows.rhs.len();
            if count == 0 {
                continue;
            }
            let repeats_after = |&down: &usize| {
                let mut inner =
                    IRREGULAR_PERIODS * down..count.saturating_sub((IRREGULAR_PERIODS + 1) * down);
                down > 0 && !inner.is_empty() && inner.all(|i| row_repeats(&rows.matrix, i, down, width))
            };
            // The first or the last period may have fewer rows or more, so the average is rounded both ways.
            let average = count * width / n;
            let per_period = [average, average + 1].into_iter().find(repeats_after)?;
            spans.push(PeriodicSpan { unknowns: first..first + count, per_period });
            first += count;
        }
        let has_rows = first > n;
        (has_rows && region.is_polyhedral()).then_some(Self { spans })
    }

    /// Moves each entry to the period before its own. The last period also keeps its entries.
    pub fn roll<T: Copy>(&self, entries: &mut [T]) {
        for PeriodicSpan { unknowns, per_period } in &self.spans {
            entries.copy_within(unknowns.start + per_period..unknowns.end, unknowns.start);
        }
    }
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::Sparse;
    use equipoise_problem::set::polyhedron;

    use super::*;

    /// A state and a control in each period, with x[t] = gain(t) x[t − 1] + u[t].
    fn dynamics(gain: impl Fn(usize) -> f64) -> Region {
        let mut rows = Sparse::with_cols(40);
        for t in 0..20 {
            let mut row = vec![(2 * t, 1.0), (2 * t + 1, -1.0)];
            if t > 0 {
                row.push((2 * t - 2, -gain(t)));
            }
            rows.push_row(&mut row);
        }
        polyhedron((None, None), (Some(Matrix::Sparse(rows)), Some(vec![0.0; 20])), [None, None]).unwrap()
    }

    #[test]
    fn finds_the_periods_only_where_the_rows_repeat() {
        let mut indices: Vec<usize> = (0..60).collect();
        Horizon::of(&dynamics(|_| 0.9)).unwrap().roll(&mut indices);
        assert_eq!([indices[0], indices[39], indices[40], indices[59]], [2, 39, 41, 59]);
        assert!(Horizon::of(&dynamics(|t| t as f64)).is_none());
    }
}

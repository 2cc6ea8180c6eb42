//! Problems that repeat stage after stage, as over a horizon of time. When such a horizon rolls, the next solution
//! looks like the last one moved up by a stage.

use std::ops::Range;

use equipoise_linalg::Matrix;
use equipoise_problem::set::Region;

/// A horizon has at least this many stages, all alike but for two at either end.
const LEAST_STAGES: usize = 8;
const ODD_STAGES: usize = 2;
/// Each width that is tried may cost a pass over the rows.
const WIDEST_STAGE: usize = 1000;

/// The indices of the variables and of each kind of row, with the length of one stage among them.
pub struct Horizon(Vec<(Range<usize>, usize)>);

/// Whether row i, moved down and to the right by these counts, is the row that stands there.
fn recurs(matrix: &Matrix, i: usize, (down, right): (usize, usize)) -> bool {
    let Matrix::Sparse(a) = matrix else { return false };
    a.row(i).map(|(j, value)| (j + right, value)).eq(a.row(i + down))
}

impl Horizon {
    /// For a polyhedron whose variables and rows are listed stage by stage.
    pub fn of(region: &Region) -> Option<Self> {
        let n = region.width();
        (1..=WIDEST_STAGE.min(n / LEAST_STAGES)).find_map(|width| {
            let mut blocks = vec![(0..n, width)];
            let mut first = n;
            for rows in [&region.ineq, &region.eq].into_iter().filter(|rows| !rows.rhs.is_empty()) {
                // The first or the last stage may have fewer rows or more.
                let count = rows.rhs.len();
                let about = rows.rhs.len() * width / n;
                let fits = |&down: &usize| {
                    let inner = ODD_STAGES * down..count.saturating_sub((ODD_STAGES + 1) * down);
                    down > 0
                        && !inner.is_empty()
                        && inner.into_iter().all(|i| recurs(&rows.matrix, i, (down, width)))
                };
                blocks.push((first..first + count, [about, about + 1].into_iter().find(fits)?));
                first += count;
            }
            (first > n && region.is_polyhedral()).then_some(Self(blocks))
        })
    }

    /// Moves each entry up by a stage. The last stage keeps its own.
    pub fn roll<T: Copy>(&self, entries: &mut [T]) {
        for (span, length) in &self.0 {
            entries.copy_within(span.start + length..span.end, span.start);
        }
    }
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::Sparse;
    use equipoise_problem::set::polyhedron;

    use super::*;

    /// A state and a control per stage, with x[t] = gain(t) x[t − 1] + u[t].
    fn dynamics(gain: impl Fn(usize) -> f64) -> Region {
        let mut rows = Sparse::with_cols(40);
        for t in 0..20 {
            let before = (t > 0).then(|| (2 * t - 2, -gain(t)));
            rows.push_row(&mut before.into_iter().chain([(2 * t, 1.0), (2 * t + 1, -1.0)]).collect());
        }
        polyhedron((None, None), (Some(Matrix::Sparse(rows)), Some(vec![0.0; 20])), [None, None]).unwrap()
    }

    #[test]
    fn finds_the_stages_only_where_they_repeat() {
        let mut places: Vec<usize> = (0..60).collect();
        Horizon::of(&dynamics(|_| 0.9)).unwrap().roll(&mut places);
        assert_eq!([places[0], places[39], places[40], places[59]], [2, 39, 41, 59]);
        assert!(Horizon::of(&dynamics(|t| t as f64)).is_none());
    }
}

//! Starts for finite games, by pivoting.

use std::ops::Range;

use equipoise_linalg::vector::{all_finite, max_abs, uniform_hash};
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::{Problem, Result, Watch};

use super::warm::finish_from;
use crate::bimatrix::Bimatrix;
use crate::face::Face;
use crate::phase::Phase;
use crate::search::Search;

/// Beyond this many payoffs the pivots of a zero-sum game are bound by memory, and interior points win.
const LARGEST: usize = 600_000;

/// The rounds of Lemke and Howson's paths that cost no more than interior steps. Those come next, since they are far
/// quicker where the players' interests are mostly opposed.
const SHORT_ROUNDS: Range<usize> = 0..2;
const LONG_ROUNDS: Range<usize> = 2..12;
/// The limits of the rows differ by this much, which breaks ties that could make the pivots cycle.
const PERTURBATION: f64 = 1e-11;
/// Smaller gains and pivots are rounding errors, since the payoffs are scaled to about one.
const LEAST_GAIN: f64 = 1e-13;
const LEAST_PIVOT: f64 = 1e-11;
/// Stands for a basic variable that has reached zero, in a quotient.
const TINY: f64 = 1e-300;

pub(super) const GAME: Phase =
    Phase { name: "game", suits, run: |search, face| propose(game_start, search, face) };

/// For a game that interior steps have failed on, however long it takes.
pub(super) const LONG_GAME: Phase = Phase {
    name: "long game",
    suits,
    run: |search, face| propose(|problem, watch| bimatrix_start(problem, LONG_ROUNDS, watch), search, face),
};

fn suits(search: &Search) -> bool {
    search.monitor.problem().is_some_and(|problem| problem.finite_game().is_some())
}

fn propose(
    find: fn(&Problem, &Watch) -> Result<Option<Vec<f64>>>,
    search: &mut Search,
    face: &mut Face,
) -> Result<bool> {
    let Some(problem) = search.monitor.problem() else { return Ok(false) };
    let Some(start) = find(problem, search.monitor.watch())? else { return Ok(false) };
    finish_from(&search.system.scaled(&start), search, face)
}

/// Both strategies and the simplices' multipliers, if the problem is a finite game that pivots solve quickly.
fn game_start(problem: &Problem, watch: &Watch) -> Result<Option<Vec<f64>>> {
    match (problem.finite_game(), problem.f.matrix()) {
        (Some(game), Some(Matrix::Dense(operator)))
            if game.is_zero_sum && game.rows * (problem.dim() - game.rows) <= LARGEST =>
        {
            zero_sum_start(problem, (operator, game.rows), watch)
        }
        _ => bimatrix_start(problem, SHORT_ROUNDS, watch),
    }
}

fn bimatrix_start(problem: &Problem, rounds: Range<usize>, watch: &Watch) -> Result<Option<Vec<f64>>> {
    let finite = problem.finite_game().filter(|game| !game.is_zero_sum);
    let (Some(finite), Some(operator)) = (finite, problem.f.matrix()) else { return Ok(None) };
    let Some(game) = Bimatrix::of(problem)? else { return Ok(None) };
    Ok(game.any_equilibrium(rounds, watch)?.map(|mut start| {
        let spans = [0..finite.rows, finite.rows..problem.dim()];
        let best = spans.map(|own| own.map(|i| -operator.row_dot(i, &start)).fold(f64::MIN, f64::max));
        start.extend(best);
        start
    }))
}

/// The simplex method with steepest edges. Its tableau is a quarter the size of the KKT matrix, which makes it
/// several times faster than interior points at these sizes.
///
/// With positive payoffs B, the column player maximizes Σ y for B y ≤ 1 and y ≥ 0, and the prices are
/// the row player's strategy.
fn zero_sum_start(
    problem: &Problem,
    (operator, m): (&Dense, usize),
    watch: &Watch,
) -> Result<Option<Vec<f64>>> {
    let n = problem.dim() - m;
    let size = max_abs(&operator.values[..m * operator.cols]).max(f64::MIN_POSITIVE);
    // Rows are padded to whole vectors.
    let mut table = Dense::zeros(m + 1, (n + 1).next_multiple_of(8))?;
    for i in 0..m {
        table
            .row_mut(i)
            .iter_mut()
            .zip(&operator.row(i)[m..])
            .for_each(|(out, loss)| *out = loss / size - 2.0);
        table[(i, n)] = 1.0 + PERTURBATION * uniform_hash(i);
    }
    table.row_mut(m)[..n].fill(1.0);
    let mut basic: Vec<_> = (0..m).collect();
    let mut nonbasic: Vec<_> = (m..m + n).collect();
    let mut lengths = vec![0.0; table.cols];
    for _ in 0..10 * (m + n) {
        watch.poll(4 * m * n)?;
        let mut column = n;
        let mut steepest = 0.0;
        for (j, (gain, length)) in table.row(m)[..n].iter().zip(&lengths).enumerate() {
            let steepness = (gain - LEAST_GAIN) * gain.abs() / (1.0 + length);
            (column, steepest) = if steepness > steepest { (j, steepness) } else { (column, steepest) };
        }
        let mut row = m;
        let mut fastest = 0.0;
        for i in 0..m {
            let decline = (-table[(i, column)] - LEAST_PIVOT) / table[(i, n)].max(TINY);
            (row, fastest) = if decline > fastest { (i, decline) } else { (row, fastest) };
        }
        if column == n || row == m {
            break;
        }
        table.exchange(row, column, &mut lengths);
        std::mem::swap(&mut basic[row], &mut nonbasic[column]);
    }
    let sum = table[(m, n)];
    let totals = &problem.region.eq.rhs;
    let mut start = vec![0.0; m + n];
    (0..m).filter(|&i| basic[i] >= m).for_each(|i| start[basic[i]] = totals[1] * table[(i, n)] / sum);
    (0..n).filter(|&j| nonbasic[j] < m).for_each(|j| start[nonbasic[j]] = -totals[0] * table[(m, j)] / sum);
    let value = size * (1.0 / sum - 2.0);
    start.extend([totals[1] * value, -totals[0] * value]);
    Ok(Some(start).filter(|start| all_finite(start)))
}

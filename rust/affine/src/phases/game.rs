//! Proposes equilibria of finite two-player games by pivoting: the simplex method for a zero-sum game, and the Lemke-Howson
//! method of [`crate::bimatrix`] for any other. The proposal is the start for a finish.

use std::ops::Range;

use equipoise_linalg::vector::{all_finite, max_abs, uniform_hash};
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::{Problem, Result, Watch};

use super::warm::finish_from;
use crate::bimatrix::Bimatrix;
use crate::phase::Phase;
use crate::search::EngineSearch;
use crate::working_set::WorkingSet;

/// With more payoffs, memory bandwidth limits the pivots of a zero-sum game, and the interior-point method is faster.
const MAX_ZERO_SUM_PAYOFFS: usize = 600_000;

/// The rounds of [`Bimatrix::any_equilibrium`] that cost no more than the interior-point method. That runs before the long
/// rounds, since it is far quicker where the players' interests are mostly opposed.
const SHORT_ROUNDS: Range<usize> = 0..2;
const LONG_ROUNDS: Range<usize> = 2..12;
/// The right sides are perturbed by about this much, which breaks ties that could make the pivots cycle.
const PERTURBATION: f64 = 1e-11;
/// Smaller reduced costs and pivots are rounding errors, since the payoffs are scaled to about one.
const COST_TOLERANCE: f64 = 1e-13;
const PIVOT_TOLERANCE: f64 = 1e-11;
/// Replaces a basic variable of zero as a divisor.
const TINY: f64 = 1e-300;

pub(super) const GAME: Phase =
    Phase { name: "game", suits, run: |search, working| propose(game_start, search, working) };

/// For a game that the interior-point method has failed on. It may take very long.
pub(super) const LONG_GAME: Phase = Phase {
    name: "long game",
    suits,
    run: |search, working| {
        propose(|problem, watch| bimatrix_start(problem, LONG_ROUNDS, watch), search, working)
    },
};

fn suits(search: &EngineSearch) -> bool {
    search.monitor.problem().is_some_and(|problem| problem.finite_game().is_some())
}

fn propose(
    find: fn(&Problem, &Watch) -> Result<Option<Vec<f64>>>,
    search: &mut EngineSearch,
    working: &mut WorkingSet,
) -> Result<bool> {
    let Some(problem) = search.monitor.problem() else { return Ok(false) };
    let Some(start) = find(problem, search.monitor.watch())? else { return Ok(false) };
    finish_from(&search.system.scaled(&start), search, working)
}

/// Both strategies and the simplices' multipliers, if the problem is a finite game that pivots solve quickly.
fn game_start(problem: &Problem, watch: &Watch) -> Result<Option<Vec<f64>>> {
    match (problem.finite_game(), problem.f.matrix()) {
        (Some(game), Some(Matrix::Dense(operator)))
            if game.is_zero_sum && game.rows * (problem.dim() - game.rows) <= MAX_ZERO_SUM_PAYOFFS =>
        {
            zero_sum_start(problem, operator, game.rows, watch)
        }
        _ => bimatrix_start(problem, SHORT_ROUNDS, watch),
    }
}

fn bimatrix_start(problem: &Problem, rounds: Range<usize>, watch: &Watch) -> Result<Option<Vec<f64>>> {
    let finite = problem.finite_game().filter(|game| !game.is_zero_sum);
    let (Some(finite), Some(operator)) = (finite, problem.f.matrix()) else { return Ok(None) };
    let Some(game) = Bimatrix::of(problem)? else { return Ok(None) };
    let Some(mut start) = game.any_equilibrium(rounds, watch)? else { return Ok(None) };
    // The multiplier of a player's simplex is the payoff of a best response.
    let best_payoff = |own: Range<usize>| own.map(|i| -operator.row_dot(i, &start)).fold(f64::MIN, f64::max);
    let multipliers = [0..finite.rows, finite.rows..problem.dim()].map(best_payoff);
    start.extend(multipliers);
    Ok(Some(start))
}

/// The simplex method with steepest-edge pricing, for a game in which the row player has m strategies. Its tableau is a
/// quarter the size of the KKT matrix, which makes it several times faster than the interior-point method at these sizes.
///
/// With the payoffs B shifted to be positive, the column player maximizes Σ y subject to B y ≤ 1 and y ≥ 0. The
/// multipliers are the row player's strategy.
fn zero_sum_start(problem: &Problem, operator: &Dense, m: usize, watch: &Watch) -> Result<Option<Vec<f64>>> {
    let n = problem.dim() - m;
    let size = max_abs(&operator.values[..m * operator.cols]).max(f64::MIN_POSITIVE);
    // Row m is the objective, and column n holds the constants. The rows are padded to whole SIMD vectors.
    let mut table = Dense::zeros(m + 1, (n + 1).next_multiple_of(8))?;
    for i in 0..m {
        for (entry, loss) in table.row_mut(i).iter_mut().zip(&operator.row(i)[m..]) {
            *entry = loss / size - 2.0;
        }
        table[(i, n)] = 1.0 + PERTURBATION * uniform_hash(i);
    }
    table.row_mut(m)[..n].fill(1.0);
    let mut basic: Vec<_> = (0..m).collect();
    let mut nonbasic: Vec<_> = (m..m + n).collect();
    let mut squared_lengths = vec![0.0; table.cols];
    for _ in 0..10 * (m + n) {
        watch.poll(4 * m * n)?;
        let mut column = n;
        let mut steepest = 0.0;
        for (j, (cost, squared_length)) in table.row(m)[..n].iter().zip(&squared_lengths).enumerate() {
            let steepness = (cost - COST_TOLERANCE) * cost.abs() / (1.0 + squared_length);
            (column, steepest) = if steepness > steepest { (j, steepness) } else { (column, steepest) };
        }
        // The ratio test, on the inverses of the ratios.
        let mut row = m;
        let mut largest = 0.0;
        for i in 0..m {
            let inverse_ratio = (-table[(i, column)] - PIVOT_TOLERANCE) / table[(i, n)].max(TINY);
            (row, largest) = if inverse_ratio > largest { (i, inverse_ratio) } else { (row, largest) };
        }
        if column == n || row == m {
            break;
        }
        table.exchange(row, column, &mut squared_lengths);
        std::mem::swap(&mut basic[row], &mut nonbasic[column]);
    }
    let objective = table[(m, n)];
    let row_total = problem.region.eq.rhs[0];
    let column_total = problem.region.eq.rhs[1];
    let mut start = vec![0.0; m + n];
    for i in (0..m).filter(|&i| basic[i] >= m) {
        start[basic[i]] = column_total * table[(i, n)] / objective;
    }
    for j in (0..n).filter(|&j| nonbasic[j] < m) {
        start[nonbasic[j]] = -row_total * table[(m, j)] / objective;
    }
    let value = size * (1.0 / objective - 2.0);
    start.extend([column_total * value, -row_total * value]);
    Ok(all_finite(&start).then_some(start))
}

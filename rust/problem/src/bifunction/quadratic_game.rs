//! Games whose Nikaido-Isoda bifunction has form (5.6).

use equipoise_linalg::{Dense, Matrix, Sparse, memory};

use super::nash::blocks;
use super::quadratic::{finite_game, nonzero, with_operator};
use super::{Bifunction, FiniteGame};
use crate::error::require;
use crate::{Result, check};

/// Player i minimizes ½ xᵀQ[i]x + c[i]ᵀx over its own block of x.
pub fn quadratic_game(sizes: &[usize], hessians: &[Matrix], linear: &Dense) -> Result<Bifunction> {
    let blocks = blocks(sizes)?;
    let players = sizes.len();
    let n = sizes.iter().sum();
    require!(
        hessians.len() == players,
        "Q must hold {players} matrices, one per player, not {}",
        hessians.len()
    );
    let shape = (linear.rows, linear.cols);
    require!(shape == (players, n), "c must have shape ({players}, {n}), not {shape:?}");
    check::finite("c", &linear.values)?;
    let mut operator = Sparse::with_cols(n);
    let mut curvature = Sparse::with_cols(n);
    let mut q = Vec::new();
    let mut row = Vec::new();
    let mut own = Vec::new();
    for (player, (block, hessian)) in blocks.into_iter().zip(hessians).enumerate() {
        require!(check::square("Q", hessian)? == n, "Q must hold matrices of shape ({n}, {n})");
        // A loss depends on the symmetric part alone.
        let doubled = hessian.plus(1.0, &hessian.transposed()?)?;
        for i in block.clone() {
            doubled.for_row(i, |j, value| row.push((j, 0.5 * value)));
            own.extend(row.iter().filter(|(j, _)| block.contains(j)).map(|&(j, value)| (j, 0.5 * value)));
            operator.push_row(&mut row);
            curvature.push_row(&mut own);
            q.push(linear[(player, i)]);
        }
    }
    let curvature = check::semidefinite("each player's own block of Q", &Matrix::Sparse(curvature), n)?;
    let mut operator = Matrix::Sparse(operator);
    if !hessians.iter().any(Matrix::is_sparse) {
        operator = Matrix::Dense(operator.to_dense()?);
    }
    with_operator(operator, nonzero(curvature), q)
}

/// The row player maximizes uᵀA v, so F(u, v) = (−A v, Aᵀu).
pub fn matrix_game(payoff: &Matrix) -> Result<Bifunction> {
    of_payoffs(payoff, None)
}

/// The players maximize uᵀA v and uᵀB v, so F(u, v) = (−A v, −Bᵀu).
pub fn bimatrix_game(first: &Matrix, second: &Matrix) -> Result<Bifunction> {
    let [wanted, given] = [first, second].map(|payoff| (payoff.rows(), payoff.cols()));
    require!(wanted == given, "B must have the shape of A, {wanted:?}, not {given:?}");
    check::finite("B", second.values())?;
    let is_zero_sum = first.plus(1.0, second)?.values().iter().all(|sum| *sum == 0.0);
    of_payoffs(first, (!is_zero_sum).then_some(second))
}

fn of_payoffs(payoff: &Matrix, second: Option<&Matrix>) -> Result<Bifunction> {
    let (other, sign) = second.map_or((payoff, 1.0), |second| (second, -1.0));
    let rows = payoff.rows();
    let n = payoff.rows() + payoff.cols();
    require!(rows > 0 && n > rows, "A must not be empty");
    check::finite("A", payoff.values())?;
    check::dimension("A", n)?;
    memory::require::<f64>(8 * (n + payoff.values().len().max(other.values().len())))?;
    let operator = if payoff.is_sparse() || 16 * payoff.values().len() < n * n {
        let mut operator = Sparse::with_cols(n);
        let mut row = Vec::new();
        let flipped = other.transposed()?;
        for i in 0..n {
            match i.checked_sub(rows) {
                None => payoff.for_row(i, |j, value| row.push((rows + j, -value))),
                Some(column) => flipped.for_row(column, |j, value| row.push((j, sign * value))),
            }
            operator.push_row(&mut row);
        }
        Matrix::Sparse(operator)
    } else {
        let mut operator = Dense::zeros(n, n)?;
        payoff.for_each(|i, j, value| operator[(i, rows + j)] = -value);
        other.for_each(|i, j, value| operator[(rows + j, i)] = sign * value);
        Matrix::Dense(operator)
    };
    Ok(finite_game(operator, FiniteGame { rows, is_zero_sum: second.is_none() }))
}

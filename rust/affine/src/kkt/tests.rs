//! Every way of solving behind [`KktSolver`], against Gaussian elimination on the same system.

use equipoise_linalg::Sparse;
use equipoise_linalg::vector::{distance, norm, uniform_hash};
use equipoise_problem::set::{Limit, polyhedron};

use super::iterative::constraint_preconditioner;
use super::*;

/// Enough variables for a sparse operator to stay sparse.
const VARIABLES: usize = 90;
/// Three inequalities, and then one equation.
const ROWS: usize = 4;
const UNKNOWNS: usize = VARIABLES + ROWS;

/// The operator is M = B + u vᵀ. B is banded and unsymmetric, and the second term is one aggregate.
fn band(i: usize, j: usize) -> f64 {
    match (j + VARIABLES - i) % VARIABLES {
        0 => 4.0 + uniform_hash(i),
        1 => -1.0,
        7 => 0.5 + uniform_hash(j),
        _ => 0.0,
    }
}

fn u(i: usize) -> f64 {
    if i < 6 { 0.1 * (i + 1) as f64 } else { 0.0 }
}

fn v(j: usize) -> f64 {
    if j % 20 == 2 { 0.5 } else { 0.0 }
}

fn constraint(row: usize, j: usize) -> f64 {
    if j % 9 == row { 1.0 + uniform_hash(j) } else { 0.0 }
}

/// An entry of T in the original units.
fn kkt_entry(i: usize, j: usize) -> f64 {
    match (i.checked_sub(VARIABLES), j.checked_sub(VARIABLES)) {
        (None, None) => band(i, j) + u(i) * v(j),
        (None, Some(row)) => constraint(row, i),
        (Some(row), None) => -constraint(row, j),
        (Some(_), Some(_)) => 0.0,
    }
}

fn sparse(rows: usize, cols: usize, entry: impl Fn(usize, usize) -> f64) -> Matrix {
    let mut matrix = Sparse::with_cols(cols);
    for i in 0..rows {
        matrix
            .push_row(&mut (0..cols).map(|j| (j, entry(i, j))).filter(|(_, value)| *value != 0.0).collect());
    }
    Matrix::Sparse(matrix)
}

fn system(operator: &Matrix, form: &Form) -> System {
    let inequalities = (Some(sparse(ROWS - 1, VARIABLES, constraint)), Some(vec![1.0; ROWS - 1]));
    let equation = (Some(sparse(1, VARIABLES, |_, j| constraint(ROWS - 1, j))), Some(vec![1.0]));
    let region = polyhedron(inequalities, equation, [Some(Limit::All(0.0)), None]).unwrap();
    System::of(operator, form, &[1.0; VARIABLES], &region).unwrap()
}

fn sparse_system() -> System {
    let system = system(&sparse(VARIABLES, VARIABLES, kkt_entry), &Form::Explicit);
    assert!(system.matrix.is_sparse());
    system
}

fn gmres_solver(system: &System, budget: usize) -> KktSolver {
    let preconditioner = constraint_preconditioner(&system.matrix.to_sparse(), VARIABLES);
    KktSolver::by_gmres(system, Iterative::with_budget(budget), Some(Matrix::Sparse(preconditioner)))
}

/// Gauss-Jordan elimination with partial pivoting, on the rows of [matrix | right side].
fn eliminate(mut rows: Vec<Vec<f64>>) -> Vec<f64> {
    let n = rows.len();
    for k in 0..n {
        let best = (k..n).max_by(|&a, &b| rows[a][k].abs().total_cmp(&rows[b][k].abs())).unwrap();
        rows.swap(k, best);
        let pivot_row = rows[k].clone();
        for i in (0..n).filter(|&i| i != k) {
            let factor = rows[i][k] / pivot_row[k];
            for (entry, above) in rows[i].iter_mut().zip(&pivot_row) {
                *entry -= factor * above;
            }
        }
    }
    (0..n).map(|i| rows[i][n] / rows[i][i]).collect()
}

/// Every fifth variable and the listed unknowns are pinned. A row whose multiplier is free is active.
fn sides_with(pinned: &[usize]) -> Vec<Side> {
    let is_pinned = |i: usize| (i < VARIABLES && i % 5 == 4) || pinned.contains(&i);
    (0..UNKNOWNS).map(|i| if is_pinned(i) { Side::Lower } else { Side::Free }).collect()
}

/// Checks a solve with the scaled T or its transpose on the free unknowns.
fn assert_solves(
    system: &System,
    sides: &[Side],
    transposed: bool,
    solve: impl FnOnce(&mut [f64]) -> Result<()>,
) {
    let scaled = |i: usize, j: usize| system.weight[i] * kkt_entry(i, j) * system.scale[j];
    let entry = |i: usize, j: usize| match sides[i] {
        Side::Free if transposed => scaled(j, i),
        Side::Free => scaled(i, j),
        _ => f64::from(i == j),
    };
    let mut x: Vec<f64> =
        (0..UNKNOWNS).map(|i| (uniform_hash(i + 500) - 0.5) * sides[i].free_mask()).collect();
    let expected = eliminate(
        (0..UNKNOWNS).map(|i| (0..UNKNOWNS).map(|j| entry(i, j)).chain([x[i]]).collect()).collect(),
    );
    solve(&mut x).unwrap();
    // The solver's regularization and tolerances limit the agreement.
    let error = distance(&x, &expected) / norm(&expected);
    assert!(error < 1e-5, "relative error {error:e}, transposed: {transposed}");
    assert!(x.iter().zip(sides).all(|(x, side)| *side == Side::Free || *x == 0.0));
}

/// Checks every kind of solve on one active set, and then a change to another in which a variable and a row flip each way.
fn assert_all_solves(system: &System, kkt: &mut KktSolver) {
    const ACCURACY: f64 = 1e-10;
    let watch = &Watch::default();
    let first = sides_with(&[2, VARIABLES]);
    assert!(kkt.select(system, &first, watch).unwrap());
    assert_solves(system, &first, false, |x| kkt.solve(system, x, ACCURACY, watch));
    assert_solves(system, &first, true, |x| kkt.solve_transposed(system, x, ACCURACY, watch));
    assert_solves(system, &first, false, |x| {
        kkt.solve_refined(system, Some(&first), &[], x, watch).map(drop)
    });
    let second = sides_with(&[3, VARIABLES + 1]);
    assert!(kkt.select(system, &second, watch).unwrap());
    assert_solves(system, &second, false, |x| kkt.solve(system, x, ACCURACY, watch));
}

#[test]
fn sparse_and_dense_factors_and_their_updates_agree_with_elimination() {
    let mut dense = sparse_system();
    dense.matrix = Matrix::Dense(dense.matrix.to_dense().unwrap());
    for system in [sparse_system(), dense] {
        let mut kkt = KktSolver::new(&system);
        assert_all_solves(&system, &mut kkt);
        assert!(kkt.is_updated());
    }
}

#[test]
fn factors_with_an_aggregate_agree_with_elimination() {
    let stored = sparse(VARIABLES + 1, VARIABLES + 1, |i, j| match (i < VARIABLES, j < VARIABLES) {
        (true, true) => band(i, j),
        (true, false) => u(i),
        (false, true) => -v(j),
        (false, false) => 1.0,
    });
    let system = system(&stored, &Form::Augmented { aggregates: 1 });
    assert_all_solves(&system, &mut KktSolver::new(&system));
}

#[test]
fn gmres_agrees_with_elimination() {
    let system = sparse_system();
    let mut kkt = gmres_solver(&system, 1000);
    assert_all_solves(&system, &mut kkt);
    assert!(kkt.is_iterative());
}

#[test]
fn factors_take_over_when_gmres_runs_out_of_products() {
    let system = sparse_system();
    let mut kkt = gmres_solver(&system, 2);
    assert_all_solves(&system, &mut kkt);
    assert!(!kkt.is_iterative());
}

//! Which constraints become rows of K and which get an unknown multiplier, and the multipliers' values.
//!
//! Three Cournot firms with the costs 10, 16 and 24 have the forces cᵢ − 100 + Q + xᵢ, where Q is the total output.

use equipoise_problem::{Status, Watch};
use equipoise_solver::{HasSolver, Offered};

use super::builder::{Builder, Formula, INFINITY, assert_close, forces_at, problem, solved};
use crate::MultiplierPlace;

fn firms(m: &Builder) -> Vec<Formula<'_>> {
    m.cournot(&[10.0, 16.0, 24.0].map(|cost| m.constant(cost)))
}

#[test]
fn a_shared_linear_inequality_is_a_row_with_one_multiplier() {
    let m = Builder::new();
    let x = firms(&m);
    m.inequality(m.sum(&x) - 55.0, None);
    let mut solver = m.solver();
    assert_eq!(solver.multiplier_places(), [MultiplierPlace::Inequality(0)]);
    let region = &problem(&mut solver).region;
    assert_eq!(region.dim, 3);
    assert_eq!(region.ineq.matrix.to_dense().unwrap().values, [1.0; 3]);
    assert_eq!(region.ineq.rhs, [55.0]);
    let found = solved(&mut solver);
    assert_close(&found.outcome.x, &[25.0, 19.0, 11.0]);
    assert_close(&found.multipliers, &[10.0]);
}

#[test]
fn an_equations_multiplier_may_be_negative_and_a_slack_inequality_has_none() {
    let m = Builder::new();
    let x = firms(&m);
    m.equation(m.sum(&x) - 70.0, None);
    m.inequality(x[0] - 50.0, None);
    let mut solver = m.solver();
    assert_eq!(solver.multiplier_places(), [MultiplierPlace::Equation(0), MultiplierPlace::Inequality(0)]);
    let found = solved(&mut solver);
    assert_close(&found.outcome.x, &[30.0, 24.0, 16.0]);
    assert_close(&found.multipliers, &[-10.0, 0.0]);
}

#[test]
fn a_private_nonlinear_constraint_gets_an_unknown_multiplier() {
    let m = Builder::new();
    let x = firms(&m);
    m.inequality(x[0].square() - 400.0, Some(0));
    let mut solver = m.solver();
    assert_eq!(solver.multiplier_places(), [MultiplierPlace::Unknown(3)]);
    let problem = problem(&mut solver);
    assert_eq!(problem.region.row_count(), 0);
    assert_eq!((problem.region.lower[3], problem.region.upper[3]), (0.0, INFINITY));
    // The first force gains 2 λ x₀, and the force of λ is the slack 400 − x₀².
    assert_close(&forces_at(problem, &[10.0, 20.0, 30.0, 2.0]).unwrap(), &[20.0, -4.0, 14.0, 300.0]);
    let found = solved(&mut solver);
    assert_close(&found.outcome.x, &[20.0, 24.0, 16.0]);
    assert_close(&found.multipliers, &[0.25]);
}

#[test]
fn a_private_linear_constraint_charges_only_its_player() {
    let m = Builder::new();
    let x = firms(&m);
    m.inequality(m.sum(&x) - 55.0, Some(0));
    let mut solver = m.solver();
    assert_eq!(solver.multiplier_places(), [MultiplierPlace::Unknown(3)]);
    let found = solved(&mut solver);
    assert_close(&found.outcome.x, &[5.0, 29.0, 21.0]);
    assert_close(&found.multipliers, &[30.0]);
}

#[test]
fn a_shared_nonlinear_constraint_charges_all_players() {
    let m = Builder::new();
    let x = firms(&m);
    m.inequality(m.sum(&x).square() - 55.0 * 55.0, None);
    let found = solved(&mut m.solver());
    assert_close(&found.outcome.x, &[25.0, 19.0, 11.0]);
    assert_close(&found.multipliers, &[10.0 / 110.0]);
}

#[test]
fn a_set_confines_its_own_variables() {
    let m = Builder::new();
    let [outside, x, y] = [(); 3].map(|()| m.free());
    m.within(1, equipoise_problem::set::ball(vec![0.0; 2], 1.0).unwrap());
    m.player(&[0, 1, 2], (outside - 7.0).square() + (x - 3.0).square() + (y - 4.0).square());
    assert_close(&solved(&mut m.solver()).outcome.x, &[7.0, 0.6, 0.8]);
}

#[test]
fn rows_that_conflict_are_infeasible() {
    let m = Builder::new();
    let x = firms(&m);
    m.inequality(m.sum(&x) - 55.0, None);
    m.equation(x[0] - 60.0, None);
    assert_eq!(m.solver().solve(None, &Watch::default()).unwrap().outcome.status, Status::Infeasible);
}

#[test]
fn prices_of_opposite_rows_that_cancel_excuse_no_slope() {
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.free());
    m.player(
        &[0, 1],
        (x - 1.0).power(4.0) + (y - 1.0).power(4.0) + x.square() + y.square() - x * 2.0 - y * 2.0,
    );
    m.inequality(x + y - 2.0, None);
    m.inequality(m.constant(2.0) - x - y, None);
    let mut solver = m.solver();
    let mut passes = |x: [f64; 2], price: f64| {
        let offered = solver.solver().offer(&x, Some(vec![price; 2]), &Watch::default()).unwrap();
        matches!(offered, Offered::Solved(_))
    };
    assert!(passes([1.0, 1.0], 1.0));
    assert!(!passes([1.001, 0.999], 1e13));
}

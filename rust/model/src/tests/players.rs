//! A stationary point is a solution only if each player is at a local minimum.

use equipoise_problem::Watch;
use equipoise_solver::{HasSolver, Offered};

use super::builder::{Builder, INFINITY, assert_close, solved};

/// The verdict on a point, with the multipliers of its rows if it has any.
fn verdict(m: &Builder, x: &[f64], multipliers: Option<Vec<f64>>) -> Offered {
    m.solver().solver().offer(x, multipliers, &Watch::default()).unwrap()
}

#[track_caller]
fn better_point(offered: Offered) -> Vec<f64> {
    let Offered::Better(better) = offered else { panic!("no better point was found") };
    better
}

#[test]
fn a_player_at_a_maximum_is_not_accepted() {
    let m = Builder::new();
    let x = m.variable(-1.0, 1.0);
    m.player(&[0], x.square() * -1.0);
    assert!(better_point(verdict(&m, &[0.0], None))[0].abs() > 0.0);
    assert!(matches!(verdict(&m, &[1.0], None), Offered::Solved(_)));
    assert_close(&[solved(&mut m.solver()).outcome.x[0].abs()], &[1.0]);
}

#[test]
fn the_same_force_without_a_player_is_solved_at_that_point() {
    let m = Builder::new();
    let x = m.variable(-1.0, 1.0);
    m.complement(0, x * -2.0);
    assert!(matches!(verdict(&m, &[0.0], None), Offered::Solved(_)));
}

#[test]
fn only_the_player_who_gains_moves() {
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.variable(-5.0, 5.0));
    m.player(&[0], (x - 1.0).square());
    m.player(&[1], (y - x).square() * -1.0);
    let better = better_point(verdict(&m, &[1.0, 1.0], None));
    assert_eq!(better[0], 1.0);
    assert_ne!(better[1], 1.0);
}

#[test]
fn a_search_tells_an_inflection_from_a_flat_minimum() {
    let cubic = Builder::new();
    let x = cubic.variable(-1.0, 1.0);
    cubic.player(&[0], x.square() * x);
    assert!(better_point(verdict(&cubic, &[0.0], None))[0] < 0.0);

    let quartic = Builder::new();
    let x = quartic.variable(-1.0, 1.0);
    quartic.player(&[0], x.square().square() * (x * -0.5 + 1.0));
    assert!(matches!(verdict(&quartic, &[0.0], None), Offered::Solved(_)));
}

#[test]
fn only_curvature_along_the_active_constraints_counts() {
    // On the line x + y = 2, the product x y is greatest at (1, 1).
    let with_sign = |sign: f64| {
        let m = Builder::new();
        let [x, y] = [(); 2].map(|()| m.variable(0.0, INFINITY));
        m.player(&[0, 1], x * y * sign);
        m.equation(x + y - 2.0, None);
        verdict(&m, &[1.0, 1.0], Some(vec![-sign]))
    };
    assert!(matches!(with_sign(-1.0), Offered::Solved(_)));
    let better = better_point(with_sign(1.0));
    assert_close(&[better[0] + better[1]], &[2.0]);
    assert!(better[0] * better[1] < 1.0);
}

#[test]
fn a_better_point_stays_on_a_nonlinear_constraint() {
    // On the unit circle, the loss y is greatest at (0, 1), with the multiplier −½.
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.free());
    m.player(&[0, 1], y);
    m.equation(x.square() + y.square() - 1.0, Some(0));
    let better = better_point(verdict(&m, &[0.0, 1.0, -0.5], None));
    assert_close(&[better[0].hypot(better[1])], &[1.0]);
    assert!(better[1] < 1.0);
    assert!(matches!(verdict(&m, &[0.0, -1.0, 0.5], None), Offered::Solved(_)));
}

#[test]
fn regrets_find_a_better_minimum_far_away() {
    // The first loss is −1 at the local minimum x = −1, and −4 at x = 2.
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.variable(-1.0, 2.0));
    m.player(&[0], x.square() * -1.0);
    m.player(&[1], (y - 1.0).square());
    let mut solver = m.solver();
    let watch = Watch::default();
    assert!(matches!(solver.solver().offer(&[-1.0, 1.0], None, &watch).unwrap(), Offered::Solved(_)));
    assert_close(&solver.regrets(&watch).unwrap(), &[3.0, 0.0]);
}

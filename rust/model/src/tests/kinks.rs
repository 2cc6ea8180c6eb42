//! Convex kinks are solved exactly, by unknowns for their subgradients.

use equipoise_expression::Unary;

use super::builder::{Builder, assert_close, forces_at, problem, solved};

#[test]
fn an_absolute_value_gives_soft_thresholding() {
    let m = Builder::new();
    let x = m.free();
    m.player(&[0], (x - m.parameter(0.0)).square() * 0.5 + x.abs() * 2.0);
    let mut solver = m.solver();

    // With s in [−1, 1] as the subgradient of |x|, the forces x + 2 s and −2 x are affine and monotone.
    let problem = problem(&mut solver);
    assert_eq!((problem.region.lower[1], problem.region.upper[1]), (-1.0, 1.0));
    assert!(problem.f.matrix().is_some());
    assert_close(&forces_at(problem, &[3.0, 0.5]).unwrap(), &[4.0, -6.0]);

    for (target, expected) in [(5.0, 3.0), (1.5, 0.0), (-3.0, -1.0)] {
        solver.update(&[target]).unwrap();
        assert_close(&solved(&mut solver).outcome.x, &[expected]);
    }
}

#[test]
fn a_maximum_of_two_pieces_is_least_where_they_cross() {
    let m = Builder::new();
    let x = m.free();
    m.player(&[0], (x * 2.0 - 3.0).max(m.constant(3.0) - x));
    assert_close(&solved(&mut m.solver()).outcome.x, &[2.0]);
}

#[test]
fn a_maximum_of_three_pieces_is_least_where_all_meet() {
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.free());
    m.player(&[0, 1], (x - 1.0).max(y - 2.0).max(m.constant(6.0) - x - y));
    assert_close(&solved(&mut m.solver()).outcome.x, &[2.0, 3.0]);
}

#[test]
fn a_euclidean_norm_shrinks_a_vector_or_sets_it_to_zero() {
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.free());
    let distance = (x - m.parameter(3.0)).square() + (y - m.parameter(4.0)).square();
    m.player(&[0, 1], distance * 0.5 + (x.square() + y.square()).unary(Unary::Sqrt));
    let mut solver = m.solver();
    assert_close(&solved(&mut solver).outcome.x, &[2.4, 3.2]);
    solver.update(&[0.3, 0.4]).unwrap();
    assert_close(&solved(&mut solver).outcome.x, &[0.0, 0.0]);
}

#[test]
fn a_p_norm_shrinks_a_vector_by_its_gradient() {
    for p in [1.5, 4.0] {
        let m = Builder::new();
        let [x, y] = [(); 2].map(|()| m.free());
        let norm = m.sum(&[x.abs().power(p), y.abs().power(p)]).power(1.0 / p);
        m.player(&[0, 1], ((x - 3.0).square() + (y + 3.0).square()) * 0.5 + norm);
        // At (t, −t) with t > 0, each partial derivative of the norm has the size 2^(1/p − 1).
        let expected = 3.0 - 2f64.powf(1.0 / p - 1.0);
        assert_close(&solved(&mut m.solver()).outcome.x, &[expected, -expected]);
    }
}

#[test]
fn a_concave_kink_gets_no_unknown_and_is_no_solution() {
    let m = Builder::new();
    let x = m.variable(0.0, 5.0);
    m.model().start[0] = 0.25;
    m.player(&[0], (x - 0.25).square() - (x - 0.25).abs());
    let mut solver = m.solver();
    assert_eq!(problem(&mut solver).region.dim, 1);
    // The local minima are 0.75 and the bound.
    let found = solved(&mut solver).outcome.x;
    assert_close(&found, &[if found[0] > 0.25 { 0.75 } else { 0.0 }]);
}

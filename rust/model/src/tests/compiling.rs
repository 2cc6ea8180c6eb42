//! The forces, the Jacobian and the structure that compiling finds.

use equipoise_expression::{Leaf, Unary};
use equipoise_problem::linear::JacobianChoice;
use equipoise_problem::{Error, Method, Options, Watch};

use super::builder::{Builder, INFINITY, assert_close, context, forces_at, jacobian_at, problem, solved};

#[test]
fn cournot_forces_and_jacobian_match_their_formulas() {
    // With the price 100 / Q, firm i has Fᵢ = cᵢ − 100 / Q + 100 xᵢ / Q².
    let m = Builder::new();
    let x = [(); 3].map(|()| m.variable(0.1, INFINITY));
    let price = m.constant(100.0) / m.sum(&x);
    for (i, cost) in [1.0, 2.0, 4.0].into_iter().enumerate() {
        m.player(&[i], x[i] * cost - x[i] * price);
    }
    let mut solver = m.solver();
    let problem = problem(&mut solver);
    assert!(problem.f.matrix().is_none());
    // At Q = 10: Fᵢ = cᵢ − 10 + xᵢ, and ∂Fᵢ/∂xⱼ = 1 + δᵢⱼ − xᵢ / 5.
    let point = [2.0, 3.0, 5.0];
    assert_close(&forces_at(problem, &point).unwrap(), &[-7.0, -5.0, -1.0]);
    assert_close(&jacobian_at(problem, &point), &[1.6, 0.6, 0.6, 0.4, 1.4, 0.4, 0.0, 0.0, 1.0]);
}

#[test]
fn jacobian_products_match_the_matrix_and_its_transpose() {
    // At (2, 3) the Jacobian of (x y, x + y²) is [[3, 2], [1, 6]].
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.variable(0.0, INFINITY));
    m.complement(0, x * y);
    m.complement(1, x + y.square());
    let mut solver = m.solver();
    let structure = problem(&mut solver).f.kernel.structure().unwrap();
    let products = structure.products(&[2.0, 3.0]).unwrap();
    // Products at another point must not disturb the first ones.
    structure.products(&[7.0, 7.0]).unwrap();
    let mut image = [0.0; 2];
    products.multiply(&[1.0, 10.0], &mut image, false);
    assert_close(&image, &[23.0, 61.0]);
    products.multiply(&[1.0, 10.0], &mut image, true);
    assert_close(&image, &[13.0, 62.0]);
}

#[test]
fn quadratic_losses_become_a_matrix_and_a_constant() {
    let m = Builder::new();
    m.cournot(&[10.0, 16.0, 24.0].map(|cost| m.parameter(cost)));
    let mut solver = m.solver();
    let f = &problem(&mut solver).f;
    let matrix = f.matrix().unwrap().to_dense().unwrap();
    assert_eq!(matrix.values, [2.0, 1.0, 1.0, 1.0, 2.0, 1.0, 1.0, 1.0, 2.0]);
    assert_eq!(f.q, [-90.0, -84.0, -76.0]);
    assert_close(&solved(&mut solver).outcome.x, &[27.5, 21.5, 13.5]);
}

#[test]
fn a_model_that_is_nonlinear_only_in_its_parameters_is_affine() {
    let m = Builder::new();
    let p = m.parameter(3.0);
    let x = m.variable(0.0, INFINITY);
    m.complement(0, x * p.square() - p.power(3.0));
    let mut solver = m.solver();
    let f = &problem(&mut solver).f;
    assert_close(f.matrix().unwrap().values(), &[9.0]);
    assert_close(&f.q, &[-27.0]);
}

/// Whether a potential is found for the losses x² + a x y and y² + b x y.
fn has_potential(a: f64, b: f64) -> bool {
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.free());
    m.player(&[0], x.square() + x * y * m.parameter(a));
    m.player(&[1], y.square() + x * y * m.parameter(b));
    problem(&mut m.solver()).f.kernel.losses().unwrap().has_potential().unwrap()
}

#[test]
fn a_potential_is_found_only_if_both_players_bear_their_coupling_alike() {
    assert!(has_potential(0.5, 0.5));
    assert!(!has_potential(0.5, -0.5));
    assert!(!has_potential(0.5, 0.5001));
}

#[test]
fn a_variable_that_no_player_chooses_rules_out_a_potential() {
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.free());
    m.player(&[0], (x - y).square());
    m.complement(1, y - 1.0);
    assert!(!problem(&mut m.solver()).f.kernel.losses().unwrap().has_potential().unwrap());
}

#[test]
fn equations_are_matched_with_their_variables_and_signed() {
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.free());
    m.complement(0, m.constant(6.0) - y * 2.0);
    m.complement(1, x * 5.0 - 10.0);
    let mut solver = m.solver();
    assert_close(&jacobian_at(problem(&mut solver), &[0.0, 0.0]), &[5.0, 0.0, 0.0, 2.0]);
    assert_close(&solved(&mut solver).outcome.x, &[2.0, 3.0]);
}

#[test]
fn a_loss_is_undefined_outside_its_domain_although_its_gradient_has_a_value() {
    let m = Builder::new();
    let x = m.free();
    m.player(&[0], x - x.unary(Unary::Log));
    let mut solver = m.solver();
    assert_close(&forces_at(problem(&mut solver), &[2.0]).unwrap(), &[0.5]);
    assert!(matches!(forces_at(problem(&mut solver), &[-2.0]), Err(Error::Undefined { .. })));
}

#[test]
fn a_sum_over_samples_has_the_derivatives_of_its_formula() {
    // The loss is Σₖ exp(aₖ x + bₖ y).
    let samples: Vec<(f64, f64)> =
        (0..6000).map(f64::from).map(|k| ((k + 0.3).sin(), (2.0 * k + 0.1).cos())).collect();
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.variable(-1.0, 1.0));
    let terms: Vec<_> = samples.iter().map(|&(a, b)| (x * a + y * b).unary(Unary::Exp)).collect();
    m.player(&[0, 1], m.sum(&terms));
    let mut solver = m.solver();
    assert!(solver.instance.compiled.operator().unwrap().is_formed_by_columns());

    let weighted = |factor: fn(f64, f64) -> f64| -> f64 {
        samples.iter().map(|&(a, b)| factor(a, b) * (0.5 * a - 0.25 * b).exp()).sum()
    };
    let mixed = weighted(|a, b| a * b);
    let problem = problem(&mut solver);
    assert_close(&forces_at(problem, &[0.5, -0.25]).unwrap(), &[weighted(|a, _| a), weighted(|_, b| b)]);
    assert_close(
        &jacobian_at(problem, &[0.5, -0.25]),
        &[weighted(|a, _| a * a), mixed, mixed, weighted(|_, b| b * b)],
    );
}

#[test]
fn a_large_market_keeps_its_total_output_as_an_aggregate() {
    let firms = 600;
    let m = Builder::new();
    m.cournot(&vec![m.constant(10.0); firms]);
    let mut solver = m.solver();
    assert_eq!(problem(&mut solver).jacobian_form(), JacobianChoice::Augmented);
    assert_close(&solved(&mut solver).outcome.x, &vec![90.0 / 601.0; firms]);
}

#[test]
fn a_defined_variable_gets_the_value_of_its_definition() {
    let m = Builder::new();
    let [x, tripled] = [(); 2].map(|()| m.free());
    let definition = x * 3.0;
    m.model().definitions.push((1, definition.id));
    m.complement(0, x + tripled - 8.0);
    assert_close(&solved(&mut m.solver()).outcome.x, &[2.0, 6.0]);
}

#[test]
fn a_general_bifunction_has_its_gradient_in_y_as_its_force() {
    // f(x, y) = (2 x + y − 6) (y − x) has the force 3 x − 6.
    let m = Builder::new();
    let x = m.variable(0.0, INFINITY);
    let y = m.leaf(Leaf::Deviation, 0);
    m.player(&[0], (x * 2.0 + y - 6.0) * (y - x));
    m.model().players[0].is_general = true;
    assert_close(&forces_at(problem(&mut m.solver()), &[5.0]).unwrap(), &[9.0]);
}

#[test]
fn the_papers_methods_get_the_nikaido_isoda_function() {
    let m = Builder::new();
    m.cournot(&[10.0, 16.0].map(|cost| m.constant(cost)));
    let mut solver = m.compile(Options { method: Method::Extragradient, ..Options::default() }).unwrap();
    let watch = Watch::default();
    let compiled = problem(&mut solver);
    // By deviating alone, the first firm's loss goes from −600 to −1000, and the second's from −1080 to −1320.
    let value = compiled.f.evaluate(&[10.0, 20.0], &[20.0, 30.0], context(&compiled.region, &watch));
    assert_close(&[value.unwrap()], &[-640.0]);
    assert_close(&solved(&mut solver).outcome.x, &[32.0, 26.0]);
}

#[test]
fn parts_that_dont_fit_are_refused() {
    let refusal = |spoil: fn(&Builder)| {
        let m = Builder::new();
        m.player(&[0], m.free().square());
        spoil(&m);
        match m.compile(Options::default()) {
            Err(Error::Input(message)) => message,
            _ => String::new(),
        }
    };
    assert_eq!(refusal(|_| {}), "");
    assert!(refusal(|m| m.model().players[0].controls.push(1)).contains("don't fit"));
    assert!(refusal(|m| m.model().forces[0] = 1000).contains("don't fit"));
    assert!(refusal(|m| m.inequality(m.constant(0.0), Some(1))).contains("don't fit"));
    let bound_by_a_variable = |m: &Builder| {
        let x = m.leaf(Leaf::Variable, 0);
        m.model().upper[0] = x.id;
    };
    assert!(refusal(bound_by_a_variable).contains("not on variables"));
}

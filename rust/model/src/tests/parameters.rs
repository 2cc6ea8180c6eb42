//! Updates of the parameters, derivatives with respect to them, and batches.

use equipoise_linalg::Dense;
use equipoise_problem::{Status, Watch};
use equipoise_solver::{BatchPlan, Caveat};

use super::builder::{Builder, INFINITY, assert_close, solved};
use crate::{BatchDerivative, ModelSolver, Outputs, ParameterRows};

/// Three Cournot firms under a cap on their total output. The parameters are the three costs and the cap, and the
/// outputs are the firms' quantities. While the cap binds, its multiplier is λ = (300 − Σ cᵢ − 4 cap) / 3, and
/// xᵢ = 100 − cᵢ − cap − λ.
fn capped_market() -> (ModelSolver, Outputs) {
    let m = Builder::new();
    let x = m.cournot(&[10.0, 16.0, 24.0].map(|cost| m.parameter(cost)));
    m.inequality(m.sum(&x) - m.parameter(55.0), None);
    let solver = m.solver();
    let outputs =
        solver.outputs(solver.instance.compiled.model.tape.clone(), &[x[0].id, x[1].id, x[2].id]).unwrap();
    (solver, outputs)
}

#[test]
fn an_update_changes_the_constant_and_the_right_side() {
    let (mut solver, _) = capped_market();
    solved(&mut solver);
    solver.update(&[13.0, 16.0, 24.0, 52.0]).unwrap();
    let found = solved(&mut solver);
    assert_close(&found.outcome.x, &[22.0, 19.0, 11.0]);
    assert_close(&found.multipliers, &[13.0]);
}

#[test]
fn an_update_changes_the_matrix_and_a_rows_coefficients() {
    let m = Builder::new();
    let x = m.variable(0.0, INFINITY);
    m.complement(0, x * m.parameter(2.0) - 12.0);
    m.inequality(x * m.parameter(1.0) - 10.0, None);
    let mut solver = m.solver();
    assert_close(&solved(&mut solver).outcome.x, &[6.0]);
    solver.update(&[3.0, 1.0]).unwrap();
    assert_close(&solved(&mut solver).outcome.x, &[4.0]);
    solver.update(&[3.0, 5.0]).unwrap();
    let found = solved(&mut solver);
    assert_close(&found.outcome.x, &[2.0]);
    assert_close(&found.multipliers, &[1.2]);
}

#[test]
fn a_refused_update_changes_nothing() {
    let m = Builder::new();
    let x = m.variable(0.0, INFINITY);
    m.complement(0, x.square() - m.parameter(9.0));
    let upper = m.parameter(5.0);
    m.model().upper[0] = upper.id;
    let mut solver = m.solver();
    assert!(solver.update(&[16.0, -1.0]).is_err());
    assert_eq!(solver.parameters(), [9.0, 5.0]);
    assert_close(&solved(&mut solver).outcome.x, &[3.0]);
}

#[test]
fn an_infinite_cost_keeps_its_variable_on_the_bound() {
    let (mut solver, _) = capped_market();
    solver.update(&[10.0, 16.0, INFINITY, INFINITY]).unwrap();
    let found = solved(&mut solver);
    assert_close(&found.outcome.x, &[32.0, 26.0, 0.0]);
    assert_close(&found.multipliers, &[0.0]);
}

#[test]
fn derivatives_cover_the_outputs_and_then_the_multipliers() {
    let (mut solver, outputs) = capped_market();
    let watch = Watch::default();
    assert!(solver.derivative(&[3.0, 0.0, 0.0, 0.0], &outputs, &watch).is_err(), "nothing is solved yet");
    solved(&mut solver);
    let in_cost = solver.derivative(&[3.0, 0.0, 0.0, 0.0], &outputs, &watch).unwrap();
    assert_close(&in_cost.values, &[-2.0, 1.0, 1.0, -1.0]);
    assert_eq!(in_cost.caveat, None);
    let in_cap = solver.derivative(&[0.0, 0.0, 0.0, 3.0], &outputs, &watch).unwrap();
    assert_close(&in_cap.values, &[1.0, 1.0, 1.0, -4.0]);
}

#[test]
fn the_adjoint_is_the_gradient_of_the_weighted_outputs() {
    let (mut solver, outputs) = capped_market();
    solved(&mut solver);
    // The gradient of 3 x₀ + 30 λ.
    let gradient = solver.adjoint(&[3.0, 0.0, 0.0, 30.0], &outputs, &|_| true, &Watch::default()).unwrap();
    assert_close(&gradient.values, &[-12.0, -9.0, -9.0, -39.0]);
}

#[test]
fn a_variable_moves_with_its_active_bound() {
    // x = upper, and y = √x.
    let m = Builder::new();
    let [x, y] = [(); 2].map(|()| m.variable(0.5, INFINITY));
    let upper = m.parameter(4.0);
    m.model().upper[0] = upper.id;
    m.complement(0, x - 10.0);
    m.complement(1, y.square() - x);
    let mut solver = m.solver();
    let watch = Watch::default();
    assert_close(&solved(&mut solver).outcome.x, &[4.0, 2.0]);
    let outputs = solver.outputs(solver.instance.compiled.model.tape.clone(), &[x.id, y.id]).unwrap();
    assert_close(&solver.derivative(&[1.0], &outputs, &watch).unwrap().values, &[1.0, 0.25]);
    assert_close(&solver.adjoint(&[0.0, 1.0], &outputs, &|_| true, &watch).unwrap().values, &[0.25]);
}

#[test]
fn an_output_on_a_kink_has_a_caveat() {
    let m = Builder::new();
    let x = m.free();
    m.complement(0, x - m.parameter(2.0));
    let output = (x - 2.0).abs();
    let mut solver = m.solver();
    let watch = Watch::default();
    let outputs = solver.outputs(solver.instance.compiled.model.tape.clone(), &[output.id]).unwrap();
    for (parameter, caveat) in [(2.0, Some(Caveat::Kink)), (3.0, None)] {
        solver.update(&[parameter]).unwrap();
        solved(&mut solver);
        assert_eq!(solver.derivative(&[1.0], &outputs, &watch).unwrap().caveat, caveat);
    }
}

#[test]
fn a_batch_solves_and_differentiates_each_row() {
    let (solver, outputs) = capped_market();
    let watch = Watch::default();
    let plan = BatchPlan { threads: Some(1), watch: &watch, progress: &|_| Ok(()) };
    let column = |values: [f64; 2]| Dense { rows: 2, cols: 1, values: values.to_vec() };
    // The second cap doesn't bind.
    let caps = ParameterRows { count: 2, tables: vec![(vec![3], column([55.0, 80.0]))] };
    let batch = solver.solve_batch(&caps, None, plan).unwrap();
    assert!(batch.rows.iter().all(|&(status, ..)| status == Status::Solved));
    assert_close(&batch.x, &[25.0, 19.0, 11.0, 10.0, 27.5, 21.5, 13.5, 0.0]);

    let found = Dense { rows: 2, cols: 4, values: batch.x };
    let request =
        BatchDerivative { given: &column([3.0, 4.0]), places: &[0], outputs: &outputs, is_adjoint: false };
    let in_first_cost = solver.differentiate_batch(&caps, &found, request, plan).unwrap();
    assert_close(&in_first_cost.x, &[-2.0, 1.0, 1.0, -1.0, -3.0, 1.0, 1.0, 0.0]);
}

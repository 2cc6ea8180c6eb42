//! Each phase by itself, on a small problem with a known solution.

use equipoise_linalg::vector::distance;
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::set::{Limit, Region};
use equipoise_problem::{Status, set};

use super::*;
use crate::Prover;

fn matrix(values: &[f64]) -> Matrix {
    Matrix::Dense(Dense { rows: values.len() / 2, cols: 2, values: values.to_vec() })
}

/// x ≥ 0 with a sum of at most `total`.
fn budget(total: f64) -> Region {
    set::polyhedron(
        (Some(matrix(&[1.0, 1.0])), Some(vec![total])),
        (None, None),
        [Some(Limit::All(0.0)), None],
    )
    .unwrap()
}

fn assert_solves(
    region: &Region,
    solution: [f64; 2],
    phase: impl FnOnce(&mut Search, &mut Face) -> Result<bool>,
) {
    let mut engine = Engine::new(System::new(&matrix(&[1.0, 0.0, 0.0, 1.0]), &[-3.0, -4.0], region).unwrap());
    engine.seed(&engine.system.origin());
    assert!(engine.search(&mut &Watch::default(), phase).unwrap());
    let mut x = [0.0; 2];
    engine.system.unscale(&engine.best.z, &mut x);
    assert!(distance(&x, &solution) < 1e-10, "{x:?}");
}

#[test]
fn every_phase_solves_a_problem_with_a_row() {
    let (region, solution) = (budget(3.0), [1.0, 2.0]);
    assert_solves(&region, solution, |search, face| face.solve(search, 5));
    assert_solves(&region, solution, splitting::split);
    assert_solves(&region, solution, |search, face| interior_point(search, None, face));
    assert_solves(&region, solution, |search, face| interior_point(search, Some(vec![0.0; 3]), face));
    assert_solves(&region, solution, |search, face| smoothing(search, vec![0.0; 3], false, face));
    assert_solves(&region, solution, |search, face| pivoting::pivot(search, 0, face));
}

#[test]
fn interior_points_and_smoothing_serve_cones() {
    let ball = set::ball(vec![0.0; 2], 1.0).unwrap();
    assert_solves(&ball, [0.6, 0.8], |search, face| interior_point(search, None, face));
    assert_solves(&ball, [0.6, 0.8], |search, face| smoothing(search, vec![0.0; 5], false, face));
}

#[test]
fn gradient_steps_solve_a_program_whose_factors_fill_in() {
    let (n, mut operator) = (1500, equipoise_linalg::Sparse::with_cols(1500));
    for i in 0..n {
        let offsets = [1, 7, 53, 211, 389, 617].into_iter().flat_map(|offset| [offset, n - offset]);
        operator.push_row(&mut offsets.map(|offset| ((i + offset) % n, -1.0)).chain([(i, 13.0)]).collect());
    }
    let (region, q) = (set::bounds(vec![0.0; n], vec![2.0; n]).unwrap(), vec![-1.0; n]);
    let mut engine = Engine::new(System::new(&Matrix::Sparse(operator), &q, &region).unwrap());
    assert!(engine.search(&mut &Watch::default(), descent::descend).unwrap());
    assert!((engine.best.z[0] * engine.system.scale[0] - 1.0).abs() < 1e-10);
}

#[test]
fn the_interior_run_itself_proves_a_set_empty() {
    let (region, watch) = (budget(-1e-3), Watch::default());
    let mut engine = Engine::new(System::new(&Matrix::without_rows(0), &[], &region).unwrap());
    let ending = engine
        .search(&mut Prover::of_set(&region, &watch), |search, face| interior_point(search, None, face));
    assert!(matches!(ending, Err(equipoise_problem::Error::Halt(Status::Infeasible, _))));
}

//! Each phase by itself, on a small problem with a known solution.

use equipoise_linalg::vector::distance;
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::set::{Limit, Region};
use equipoise_problem::{Status, Watch, set};

use super::equations::EQUATIONS;
use super::gradient::GRADIENT;
use super::interior::INTERIOR;
use super::splitting::SPLITTING;
use super::*;
use crate::{Engine, InfeasibilityMonitor, System};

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

/// Checks that the phases find the projection of (3, 4) on the region.
fn assert_solves(region: &Region, solution: [f64; 2], phases: Phases) {
    let mut engine = Engine::new(System::new(&matrix(&[1.0, 0.0, 0.0, 1.0]), &[-3.0, -4.0], region).unwrap());
    engine.seed(&engine.system.origin());
    assert!(engine.solve(phases, &mut &Watch::default()).unwrap(), "{}", phases[0][0].name);
    let mut x = [0.0; 2];
    engine.system.unscale(&engine.best.z, &mut x);
    assert!(distance(&x, &solution) < 1e-10, "{x:?}");
}

#[test]
fn each_phase_solves_a_problem_with_a_row() {
    const ALONE: [Phases; 5] = [&[WARM], &[&[SPLITTING]], &[&[INTERIOR]], &[&[CLARABEL]], &[&[PERSIST_ONCE]]];
    for phases in ALONE {
        assert_solves(&budget(3.0), [1.0, 2.0], phases);
    }
}

#[test]
fn each_phase_for_cones_solves_a_problem_on_a_ball() {
    const ALONE: [Phases; 4] = [&[WARM], &[&[INTERIOR]], &[&[CLARABEL]], &[&[PERSIST_ONCE]]];
    let ball = set::ball(vec![0.0; 2], 1.0).unwrap();
    for phases in ALONE {
        assert_solves(&ball, [0.6, 0.8], phases);
    }
}

#[test]
fn equations_need_one_solve() {
    let line = (Some(matrix(&[1.0, 1.0])), Some(vec![3.0]));
    assert_solves(&set::polyhedron((None, None), line, [None, None]).unwrap(), [1.0, 2.0], &[&[EQUATIONS]]);
}

#[test]
fn gradient_steps_solve_a_program_whose_factors_fill_in() {
    let n = 1500;
    let mut operator = equipoise_linalg::Sparse::with_cols(1500);
    for i in 0..n {
        let offsets = [1, 7, 53, 211, 389, 617].into_iter().flat_map(|offset| [offset, n - offset]);
        operator.push_row(&mut offsets.map(|offset| ((i + offset) % n, -1.0)).chain([(i, 13.0)]).collect());
    }
    let region = set::bounds(vec![0.0; n], vec![2.0; n]).unwrap();
    let q = vec![-1.0; n];
    let mut engine = Engine::new(System::new(&Matrix::Sparse(operator), &q, &region).unwrap());
    assert!(engine.solve(&[&[GRADIENT]], &mut &Watch::default()).unwrap());
    assert!((engine.best.z[0] * engine.system.scale[0] - 1.0).abs() < 1e-10);
}

#[test]
fn the_interior_run_itself_proves_a_set_empty() {
    let region = budget(-1e-3);
    let watch = Watch::default();
    let mut engine = Engine::new(System::new(&Matrix::without_rows(0), &[], &region).unwrap());
    let ending = engine.solve(&[&[INTERIOR]], &mut InfeasibilityMonitor::of_set(&region, &watch));
    assert!(matches!(ending, Err(equipoise_problem::Error::Halt(Status::Infeasible, _))));
}

#[test]
fn the_manual_describes_a_problems_phases_in_their_order() {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/methods.md")).unwrap();
    let rows = manual.lines().skip_while(|line| !line.starts_with("| Phase |")).skip(2);
    let described: Vec<_> = rows.map_while(|row| row.split('`').nth(1)).collect();
    assert_eq!(described, PROBLEM.iter().copied().flatten().map(|phase| phase.name).collect::<Vec<_>>());
}

//! The verdict on fixed points, one principle at a time.

use std::sync::Arc;

use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::bifunction::{self, Bifunction, Section};
use equipoise_problem::set::{self, Region};
use equipoise_problem::{Options, Problem, Watch};
use equipoise_prox::Subproblems;

use crate::{Candidate, Judge, Origin, Place, Verdict};

const TOL: f64 = 1e-8;
const INFINITY: f64 = f64::INFINITY;

fn verdict(f: Bifunction, region: Region, x: &[f64], dual: &[f64], origin: Option<Origin>) -> Verdict {
    let problem = Problem::new(f, region.into()).unwrap();
    let watch = Watch::default();
    let cx = problem.context(&watch, 1.0);
    let mut force = vec![0.0; x.len()];
    problem.f.operator_at(x, &mut Section::new(x.len()), &mut force, cx).unwrap();
    let at = Candidate { x, force: &force, dual: Some(dual), origin, atol: 0.0 };
    let mut subproblems = Subproblems::new(&problem, &Options::default());
    Judge::new(&problem).verdict(&problem, &mut subproblems, at, Some(TOL), cx).unwrap()
}

fn matrix(cols: usize, values: &[f64]) -> Matrix {
    Matrix::Dense(Dense { rows: values.len() / cols, cols, values: values.to_vec() })
}

/// Whether x passes for the linear complementarity problem with this matrix, given by rows.
fn solves_lcp(values: &[f64], q: &[f64], x: &[f64]) -> bool {
    let f = bifunction::affine(matrix(q.len(), values), q.to_vec()).unwrap();
    verdict(f, set::uniform_bounds(q.len(), 0.0, INFINITY).unwrap(), x, &[], None).is_solution(TOL)
}

/// Whether x passes as a zero of a function of one free variable.
fn solves_equation(force: fn(f64) -> f64, x: f64, origin: Option<Origin>) -> bool {
    let function = Arc::new(move |x: &[f64], out: &mut [f64]| {
        out[0] = force(x[0]);
        Ok(())
    });
    let line = set::uniform_bounds(1, -INFINITY, INFINITY).unwrap();
    verdict(bifunction::operator(function, None, None).unwrap(), line, &[x], &[], origin).is_solution(TOL)
}

#[test]
fn each_error_is_relative_to_its_own_terms() {
    let values = [1e12, 0.0, 0.0, 1e-12];
    assert!(solves_lcp(&values, &[-1e12, -1e-12], &[1.0 + 1e-10, 1.0]));
    assert!(!solves_lcp(&values, &[-1e12, -1e-12], &[1.0, 1.001]));
}

#[test]
fn a_row_is_met_more_closely_than_the_tolerance() {
    for (x, is_solved) in [(1.0 + 1e-12, true), (1.0 + 1e-9, false)] {
        let f = bifunction::affine(matrix(1, &[1.0]), vec![-2.0]).unwrap();
        let row = (Some(matrix(1, &[1.0])), Some(vec![1.0]));
        let region = set::polyhedron(row, (None, None), [None, None]).unwrap();
        assert_eq!(verdict(f, region, &[x], &[1.0], None).is_solution(TOL), is_solved);
    }
}

#[test]
fn rounding_is_forgiven_at_the_size_of_the_data_and_not_of_a_runaway() {
    assert!(solves_lcp(&[1.0, 1.0, 0.0, 1.0], &[-1.0, 0.0], &[1.0, 1e-17]));
    assert!(!solves_lcp(&[0.0, 0.0, -3.0, 0.0], &[0.0, 0.0], &[1.0, 1e40]));
}

#[test]
fn a_runaway_is_refused_although_its_backward_error_is_small() {
    assert!(!solves_lcp(&[1.0, -1.0, -1.0, 1.0], &[-1.0, -1.0], &[1e12, 1e12]));
    let origin = Origin { x: &[0.0], force: &[1.0], growth: 1e9, after_fallback: false };
    assert!(solves_equation(|x| x - 1e9 + 1.0, 1e9, None));
    assert!(!solves_equation(|x| x - 1e9 + 1.0, 1e9, Some(origin)));
}

#[test]
fn drift_hides_no_error_however_small_x_is() {
    for (second_constant, is_solved) in [(1.0 + 1e-9, true), (1.001, false)] {
        let function = Arc::new(move |x: &[f64], out: &mut [f64]| {
            let sum = 1e6 * (x[0] + x[1]);
            out.copy_from_slice(&[sum - 1.0, sum - second_constant]);
            Ok(())
        });
        let f = bifunction::operator(function, None, None).unwrap();
        let plane = set::uniform_bounds(2, -INFINITY, INFINITY).unwrap();
        let origin =
            Origin { x: &[0.0; 2], force: &[-1.0, -second_constant], growth: 1.0, after_fallback: false };
        assert_eq!(verdict(f, plane, &[1.0 + 1e-6, -1.0], &[], Some(origin)).is_solution(TOL), is_solved);
    }
}

#[test]
fn a_zero_needs_a_change_of_sign() {
    assert!(solves_equation(|x| (x - 1.7e9).sinh(), 1.7e9 + 1e-3, None));
    assert!(!solves_equation(|x| (x - 1.7e9).cosh(), 1.7e9, None));
    assert!(!solves_equation(|x| (x - 1.7e9).exp(), 1.7e9, None));
    assert!(solves_equation(|x| (x * x - 2.0).powi(2), 2f64.sqrt(), None));
}

#[test]
fn a_gain_or_an_undefined_loss_overrules_a_zero_gradient() {
    let at_zero = |loss: fn(f64) -> f64| {
        let flat = Arc::new(|_: &[f64], out: &mut [f64]| {
            out.fill(0.0);
            Ok(())
        });
        let f = bifunction::minimization(Arc::new(move |x| Ok(loss(x[0]))), Some(flat), None);
        verdict(f, set::uniform_bounds(1, -1.0, 1.0).unwrap(), &[0.0], &[], None)
    };
    assert!(at_zero(|x| x.powi(4)).is_solution(TOL));
    assert_eq!(at_zero(|x| x.powi(3)).worst, Place::Player(0));
    assert_eq!(at_zero(|x| (x - 2.0).ln()).worst, Place::Loss(0));
}

#[test]
fn large_multipliers_of_redundant_rows_excuse_no_error() {
    let is_solved = |x: [f64; 3], multipliers: [f64; 2]| {
        let function = Arc::new(|x: &[f64], out: &mut [f64]| {
            out.copy_from_slice(&[x[0].sinh(), x[1].sinh(), x[2].sinh() - 1f64.sinh()]);
            Ok(())
        });
        let rows = (Some(matrix(3, &[1.0, 1.0, 0.0, -1.0, -1.0, 0.0])), Some(vec![2.0, -2.0]));
        let region = set::polyhedron(rows, (None, None), [None, None]).unwrap();
        verdict(bifunction::operator(function, None, None).unwrap(), region, &x, &multipliers, None)
            .is_solution(TOL)
    };
    for offset in [0.0, 1e4] {
        assert!(is_solved([1.0; 3], [offset, offset + 1f64.sinh()]));
    }
    for offset in [1e10, 1e25] {
        assert!(!is_solved([1.5, 0.5, 1.0], [offset, offset + 1f64.sinh()]));
    }
}

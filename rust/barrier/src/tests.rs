//! Whole descents on small programs whose solutions and multipliers are known.

use equipoise_linalg::Sparse;
use equipoise_problem::program::{NonlinearProgram, ProgramBounds};
use equipoise_problem::{Error, Result, Watch};

use crate::{BarrierMonitor, BarrierOptions, Kkt, PrimalDualPoint, descend};

const INF: f64 = f64::INFINITY;
const COLD: BarrierOptions =
    BarrierOptions { is_warm: false, final_mu: None, finishes: true, max_steps: 200 };
const WARM: BarrierOptions = BarrierOptions { is_warm: true, ..COLD };

#[track_caller]
pub(crate) fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    let is_close = found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= tolerance);
    assert!(is_close && found.len() == expected.len(), "found {found:?}, expected {expected:?}");
}

/// A pattern with every entry.
pub(crate) fn full_pattern(rows: usize, cols: usize) -> Sparse {
    let mut pattern = Sparse::with_cols(cols);
    for _ in 0..rows {
        pattern.push_row(&mut (0..cols).map(|j| (j, 0.0)).collect());
    }
    pattern
}

/// A sum of terms, each given by its coefficient and by the power of each variable.
struct Signomial<const N: usize>(Vec<(f64, [f64; N])>);

impl<const N: usize> Signomial<N> {
    fn at(&self, x: &[f64]) -> f64 {
        let product = |powers: &[f64; N]| (0..N).map(|i| x[i].powf(powers[i])).product::<f64>();
        self.0.iter().map(|(coefficient, powers)| coefficient * product(powers)).sum()
    }

    fn partial(&self, i: usize) -> Self {
        let mut terms = self.0.clone();
        terms.retain(|(_, powers)| powers[i] != 0.0);
        for (coefficient, powers) in &mut terms {
            *coefficient *= powers[i];
            powers[i] -= 1.0;
        }
        Self(terms)
    }

    fn divides_by(&self, i: usize) -> bool {
        self.0.iter().any(|(_, powers)| powers[i] < 0.0)
    }
}

/// A program of signomials. Like a model's, it differentiates at the point that it has evaluated last.
struct SignomialProgram<const N: usize> {
    objective: Signomial<N>,
    rows: Vec<Signomial<N>>,
    limits: ProgramBounds,
    jacobian: Sparse,
    hessian: Sparse,
    last_x: Vec<f64>,
}

impl<const N: usize> NonlinearProgram for SignomialProgram<N> {
    fn patterns(&self) -> [&Sparse; 2] {
        [&self.jacobian, &self.hessian]
    }

    fn values(&mut self, x: &[f64], rows: &mut [f64]) -> f64 {
        self.last_x = x.to_vec();
        for (value, row) in rows.iter_mut().zip(&self.rows) {
            *value = row.at(x);
        }
        self.objective.at(x)
    }

    fn divisors(&self) -> Vec<f64> {
        (0..N).filter(|&i| self.objective.divides_by(i)).map(|i| self.last_x[i]).collect()
    }

    fn derivatives(&mut self, gradient: &mut [f64], jacobian: &mut [f64]) {
        for i in 0..N {
            gradient[i] = self.objective.partial(i).at(&self.last_x);
            for (k, row) in self.rows.iter().enumerate() {
                jacobian[k * N + i] = row.partial(i).at(&self.last_x);
            }
        }
    }

    fn hessian(&mut self, x: &[f64], objective_factor: f64, multipliers: &[f64], hessian: &mut [f64]) {
        for (at, entry) in hessian.iter_mut().enumerate() {
            let second_partial = |function: &Signomial<N>| function.partial(at / N).partial(at % N).at(x);
            *entry = objective_factor * second_partial(&self.objective);
            for (row, multiplier) in self.rows.iter().zip(multipliers) {
                *entry += multiplier * second_partial(row);
            }
        }
    }

    fn work(&self) -> usize {
        1
    }
}

/// Keeps the iterates, and accepts the first offer unless it is told otherwise.
#[derive(Default)]
struct IterateLog {
    watch: Watch,
    iterates: Vec<PrimalDualPoint>,
    offers: usize,
    refusals: usize,
    cancels_after: Option<usize>,
}

impl BarrierMonitor for IterateLog {
    fn watch(&self) -> &Watch {
        &self.watch
    }

    fn step(&mut self, point: &PrimalDualPoint, _: f64) -> Result<()> {
        self.iterates.push(point.clone());
        if self.cancels_after == Some(self.iterates.len()) { Err(Error::Cancelled) } else { Ok(()) }
    }

    fn offer(&mut self, _: &PrimalDualPoint) -> Result<bool> {
        self.offers += 1;
        Ok(self.offers > self.refusals)
    }
}

fn minimize<const N: usize>(objective: &[(f64, [f64; N])]) -> SignomialProgram<N> {
    SignomialProgram {
        objective: Signomial(objective.to_vec()),
        rows: Vec::new(),
        limits: ProgramBounds { lower: vec![-INF; N], upper: vec![INF; N] },
        jacobian: full_pattern(0, N),
        hessian: full_pattern(N, N),
        last_x: Vec::new(),
    }
}

fn start_at(x: &[f64]) -> PrimalDualPoint {
    PrimalDualPoint { x: x.to_vec(), ..PrimalDualPoint::default() }
}

impl<const N: usize> SignomialProgram<N> {
    fn within(mut self, lower: [f64; N], upper: [f64; N]) -> Self {
        self.limits.lower[..N].copy_from_slice(&lower);
        self.limits.upper[..N].copy_from_slice(&upper);
        self
    }

    fn subject_to(mut self, lower: f64, row: &[(f64, [f64; N])], upper: f64) -> Self {
        self.rows.push(Signomial(row.to_vec()));
        self.limits.lower.push(lower);
        self.limits.upper.push(upper);
        self.jacobian = full_pattern(self.rows.len(), N);
        self
    }

    fn descend(
        &mut self,
        point: &mut PrimalDualPoint,
        options: BarrierOptions,
        log: &mut IterateLog,
    ) -> Result<Option<bool>> {
        let mut kkt = Kkt::new(&*self)?;
        let limits = self.limits.clone();
        descend(self, &limits, &mut kkt, point, options, log)
    }

    /// The end of a cold descent, which must be accepted.
    #[track_caller]
    fn solve_from(&mut self, x: [f64; N]) -> PrimalDualPoint {
        let mut point = start_at(&x);
        let outcome = self.descend(&mut point, COLD, &mut IterateLog::default()).unwrap();
        assert_eq!(outcome, Some(true), "ended at {:?}", point.x);
        point
    }
}

/// x² + y²
const SQUARED_NORM: [(f64, [f64; 2]); 2] = [(1.0, [2.0, 0.0]), (1.0, [0.0, 2.0])];
/// x + y
const SUM: [(f64, [f64; 2]); 2] = [(1.0, [1.0, 0.0]), (1.0, [0.0, 1.0])];
/// x⁴/4 − x²/2, with a maximum at zero and minima at ±1.
const DOUBLE_WELL: [(f64, [f64; 1]); 2] = [(0.25, [4.0]), (-0.5, [2.0])];
/// x − 2√x, which is undefined below zero and least at one.
const WITH_ROOT: [(f64, [f64; 1]); 2] = [(1.0, [1.0]), (-2.0, [0.5])];

/// Problem 71 of Hock and Schittkowski: minimize x₁x₄(x₁ + x₂ + x₃) + x₃ with x₁x₂x₃x₄ ≥ 25 and ‖x‖² = 40 on [1, 5]⁴.
fn hs71() -> SignomialProgram<4> {
    let objective = [
        (1.0, [2.0, 0.0, 0.0, 1.0]),
        (1.0, [1.0, 1.0, 0.0, 1.0]),
        (1.0, [1.0, 0.0, 1.0, 1.0]),
        (1.0, [0.0, 0.0, 1.0, 0.0]),
    ];
    let squares = [0, 1, 2, 3].map(|i| (1.0, std::array::from_fn(|j| if i == j { 2.0 } else { 0.0 })));
    minimize(&objective)
        .within([1.0; 4], [5.0; 4])
        .subject_to(25.0, &[(1.0, [1.0; 4])], INF)
        .subject_to(40.0, &squares, 40.0)
}

const HS71_START: [f64; 4] = [1.0, 5.0, 5.0, 1.0];
const HS71_SOLUTION: [f64; 4] = [1.0, 4.742_999_64, 3.821_149_98, 1.379_408_29];
const HS71_MULTIPLIERS: [f64; 2] = [-0.552_293_66, 0.161_468_57];

#[test]
fn hock_schittkowski_71_is_solved_with_its_multipliers() {
    let mut program = hs71();
    let found = program.solve_from(HS71_START);
    assert_close(&found.x, &HS71_SOLUTION, 1e-8);
    assert_close(&found.multipliers, &HS71_MULTIPLIERS, 1e-8);
    assert_eq!(found.x[0], 1.0);
    assert_close(&[program.rows[0].at(&found.x), program.rows[1].at(&found.x)], &[25.0, 40.0], 1e-11);
}

#[test]
fn a_start_beside_a_maximum_leads_to_the_minimum_on_its_side() {
    for side in [-1.0, 1.0] {
        assert_close(&minimize(&DOUBLE_WELL).solve_from([side * 1e-3]).x, &[side], 1e-10);
    }
}

#[test]
fn a_warm_start_beside_a_maximum_does_not_converge_to_it() {
    let mut point = start_at(&[1e-2]);
    let outcome = minimize(&DOUBLE_WELL).descend(&mut point, WARM, &mut IterateLog::default());
    assert_eq!(outcome.unwrap(), Some(true));
    assert_close(&point.x, &[1.0], 1e-10);
}

/// On the circle x² + y² = 2, the sum is greatest at (1, 1). Only the row's Hessian tells that from the minimum.
#[test]
fn a_start_beside_a_constrained_maximum_leads_to_the_minimum() {
    let found = minimize(&SUM).subject_to(2.0, &SQUARED_NORM, 2.0).solve_from([1.01, 0.99]);
    assert_close(&found.x, &[-1.0, -1.0], 1e-10);
    assert_close(&found.multipliers, &[0.5], 1e-10);
}

/// Wächter and Biegler's counterexample: minimize x with x² − y = 1, x − z = ½ and y, z ≥ 0. From this start, steps that
/// satisfy the linearized equations are cut ever shorter by the bounds, and never reach a feasible point.
#[test]
fn restoration_leads_on_where_newton_steps_jam_at_the_bounds() {
    let found = minimize(&[(1.0, [1.0, 0.0, 0.0])])
        .within([-INF, 0.0, 0.0], [INF; 3])
        .subject_to(1.0, &[(1.0, [2.0, 0.0, 0.0]), (-1.0, [0.0, 1.0, 0.0])], 1.0)
        .subject_to(0.5, &[(1.0, [1.0, 0.0, 0.0]), (-1.0, [0.0, 0.0, 1.0])], 0.5)
        .solve_from([-2.0, 3.0, 1.0]);
    assert_close(&found.x, &[1.0, 0.0, 0.5], 1e-10);
    assert_close(&found.multipliers, &[-0.5, 0.0], 1e-10);
}

/// The equations x + y = 1 and x + y = 3 contradict each other, and their squared residuals are least at x + y = 2.
#[test]
fn an_infeasible_program_ends_unaccepted_at_its_least_violation() {
    let mut program = minimize(&SQUARED_NORM).subject_to(1.0, &SUM, 1.0).subject_to(3.0, &SUM, 3.0);
    let mut point = start_at(&[5.0, -9.0]);
    let mut log = IterateLog { refusals: usize::MAX, ..IterateLog::default() };
    assert_eq!(program.descend(&mut point, COLD, &mut log).unwrap(), Some(false));
    assert_close(&[point.x[0] + point.x[1]], &[2.0], 1e-6);
    assert!(log.iterates.len() < COLD.max_steps / 2);
}

#[test]
fn a_start_at_which_the_program_is_undefined_is_reported_and_left_alone() {
    let in_objective = minimize(&WITH_ROOT);
    let in_row = minimize(&DOUBLE_WELL).subject_to(-INF, &WITH_ROOT, 0.0);
    for mut program in [in_objective, in_row] {
        let mut point = start_at(&[-4.0]);
        let mut log = IterateLog::default();
        assert_eq!(program.descend(&mut point, COLD, &mut log).unwrap(), None);
        assert_eq!(point.x, [-4.0]);
        assert!(log.iterates.is_empty() && log.offers == 0);
    }
}

#[test]
fn bounds_move_an_undefined_start_into_the_domain() {
    assert_close(&minimize(&WITH_ROOT).within([0.0], [INF]).solve_from([-4.0]).x, &[1.0], 1e-10);
}

/// Like the logarithm of a negative number, the row has no value, but finite derivatives.
#[test]
fn a_row_without_bounds_may_be_undefined() {
    let row = [(1.0, [2.0]), (f64::NAN, [0.0])];
    let found = minimize(&DOUBLE_WELL).subject_to(-INF, &row, INF).solve_from([-4.0]);
    assert_close(&found.x, &[-1.0], 1e-10);
    assert_eq!(found.multipliers, [0.0]);
}

/// The full Newton step from 9 ends at −27.
#[test]
fn the_line_search_backs_off_from_undefined_points() {
    assert_close(&minimize(&WITH_ROOT).solve_from([9.0]).x, &[1.0], 1e-10);
}

/// The full Newton step on x + 1/x from 4 ends at −26, where the objective is lower, and falls without end.
#[test]
fn no_step_crosses_a_pole() {
    assert_close(&minimize(&[(1.0, [1.0]), (1.0, [-1.0])]).solve_from([4.0]).x, &[1.0], 1e-10);
}

/// The objective is x² + y² + z² − 6y − xz, so x stops at its lower bound, y at its upper one, and z = x / 2.
#[test]
fn the_solution_lies_exactly_on_its_active_bounds() {
    let objective = [
        (1.0, [2.0, 0.0, 0.0]),
        (1.0, [0.0, 2.0, 0.0]),
        (1.0, [0.0, 0.0, 2.0]),
        (-6.0, [0.0, 1.0, 0.0]),
        (-1.0, [1.0, 0.0, 1.0]),
    ];
    let found = minimize(&objective).within([0.1, -1.0, 0.0], [INF, 0.7, 1.0]).solve_from([3.0, 0.0, 0.9]);
    assert_eq!(found.x[..2], [0.1, 0.7]);
    assert_close(&found.x[2..], &[0.05], 1e-11);
}

/// The multiplier of x ≥ 0 is zero, so the central path stays at a distance of about √μ.
#[test]
fn a_bound_with_a_zero_multiplier_is_reached_exactly() {
    assert_eq!(minimize(&[(1.0, [2.0])]).within([0.0], [INF]).solve_from([3.0]).x, [0.0]);
}

#[test]
fn a_multiplier_has_the_sign_of_its_side_and_is_zero_on_an_inactive_row() {
    for (lower, upper, x, multiplier) in [(2.0, 9.0, 1.0, -2.0), (-9.0, -2.0, -1.0, 2.0)] {
        let mut program = minimize(&SQUARED_NORM).subject_to(lower, &SUM, upper);
        program = program.subject_to(-INF, &SQUARED_NORM, 50.0);
        let found = program.solve_from([3.0, -4.0]);
        assert_close(&found.x, &[x, x], 1e-10);
        assert_close(&found.multipliers[..1], &[multiplier], 1e-10);
        assert_eq!(found.multipliers[1], 0.0);
    }
}

#[test]
fn a_fixed_variable_keeps_its_value() {
    let mut program = minimize(&SQUARED_NORM).within([0.3, -INF], [0.3, INF]).subject_to(2.0, &SUM, 2.0);
    let found = program.solve_from([7.0, 7.0]);
    assert_eq!(found.x[0], 0.3);
    assert_close(&[found.x[1], found.multipliers[0]], &[1.7, -3.4], 1e-10);
}

#[test]
fn a_repeated_equation_shares_its_multiplier() {
    let mut program = minimize(&SQUARED_NORM).subject_to(2.0, &SUM, 2.0).subject_to(2.0, &SUM, 2.0);
    let found = program.solve_from([5.0, -9.0]);
    assert_close(&found.x, &[1.0, 1.0], 1e-10);
    assert_close(&[found.multipliers[0] + found.multipliers[1]], &[-2.0], 1e-10);
    assert_close(&found.multipliers, &[-1.0, -1.0], 1e-3);
}

/// Both functions are steep enough to be scaled, and by different factors.
#[test]
fn multipliers_are_returned_in_the_programs_own_units() {
    let objective = SQUARED_NORM.map(|(_, powers)| (1e7, powers));
    let row = SUM.map(|(_, powers)| (1e4, powers));
    let found = minimize(&objective).subject_to(2e4, &row, INF).solve_from([5.0, 3.0]);
    assert_close(&found.x, &[1.0, 1.0], 1e-10);
    assert_close(&found.multipliers, &[-2e3], 1e-6);
}

/// The Maratos effect: minimize 2(x² + y²) − x on the unit circle. The full step from a point of the circle ends at y = 0,
/// but raises both θ and φ. Without a correction, the search would halve it.
#[test]
fn a_second_order_correction_saves_the_full_step() {
    let objective = [(2.0, [2.0, 0.0]), (2.0, [0.0, 2.0]), (-1.0, [1.0, 0.0])];
    let mut program = minimize(&objective).subject_to(1.0, &SQUARED_NORM, 1.0);
    let mut point = start_at(&[0.96, 0.28]);
    let mut log = IterateLog::default();
    assert_eq!(program.descend(&mut point, COLD, &mut log).unwrap(), Some(true));
    assert_close(&log.iterates[0].x, &[1.0, 0.0], 0.02);
    assert_close(&point.x, &[1.0, 0.0], 1e-10);
    assert_close(&point.multipliers, &[-1.5], 1e-10);
}

/// Every point with x = 0 is a solution, and the barrier would lead to y = ½.
#[test]
fn a_start_that_is_a_solution_stays() {
    let found = minimize(&[(1.0, [1.0, 0.0])]).within([0.0; 2], [1.0; 2]).solve_from([0.0, 0.9]);
    assert_eq!(found.x, [0.0, 0.9]);
}

#[test]
fn a_warm_start_takes_a_few_steps_and_never_leaves_its_active_bound() {
    let mut nearby = hs71();
    nearby.limits.lower[4] = 25.1;
    let mut point = nearby.solve_from(HS71_START);
    let mut log = IterateLog::default();
    assert_eq!(hs71().descend(&mut point, WARM, &mut log).unwrap(), Some(true));
    assert_close(&point.x, &HS71_SOLUTION, 1e-8);
    assert_close(&point.multipliers, &HS71_MULTIPLIERS, 1e-8);
    assert!(log.iterates.len() <= 4);
    assert!(log.iterates.iter().all(|iterate| iterate.x[0] == 1.0));
}

/// The objective is (x² + y² − 2x + 2y) / 10 with x, y ≥ 0. The start is on the bound of x, and the solution on that of y.
#[test]
fn a_warm_start_exchanges_bounds_without_interior_steps() {
    let objective = [(0.1, [2.0, 0.0]), (0.1, [0.0, 2.0]), (-0.2, [1.0, 0.0]), (0.2, [0.0, 1.0])];
    let mut program = minimize(&objective).within([0.0; 2], [INF; 2]);
    let mut point = start_at(&[0.0, 1.0]);
    let no_interior_steps = BarrierOptions { max_steps: 0, ..WARM };
    assert_eq!(
        program.descend(&mut point, no_interior_steps, &mut IterateLog::default()).unwrap(),
        Some(true)
    );
    assert_close(&point.x[..1], &[1.0], 1e-10);
    assert_eq!(point.x[1], 0.0);
}

/// The central path of minimizing x on x ≥ 0 is x = μ, but for the linear damping.
#[test]
fn a_descent_with_a_final_mu_ends_on_the_central_path() {
    let mut point = start_at(&[3.0]);
    let options = BarrierOptions { final_mu: Some(1e-5), finishes: false, ..COLD };
    let outcome = minimize(&[(1.0, [1.0])]).within([0.0], [INF]).descend(
        &mut point,
        options,
        &mut IterateLog::default(),
    );
    assert_eq!(outcome.unwrap(), Some(true));
    assert_close(&point.x, &[1e-5], 1e-7);
}

#[test]
fn an_unbounded_program_ends_once_its_iterates_have_diverged() {
    let mut point = start_at(&[1.0]);
    let mut log = IterateLog::default();
    assert_eq!(minimize(&[(-1.0, [2.0])]).descend(&mut point, COLD, &mut log).unwrap(), Some(false));
    let diverged = log.iterates.iter().filter(|iterate| iterate.x[0] > 1e20);
    assert_eq!(diverged.count(), 1);
}

#[test]
fn a_refused_point_is_followed_by_another_offer() {
    let mut point = start_at(&HS71_START);
    let mut log = IterateLog { refusals: 2, ..IterateLog::default() };
    assert_eq!(hs71().descend(&mut point, COLD, &mut log).unwrap(), Some(true));
    assert_eq!(log.offers, 3);
    assert_close(&point.x, &HS71_SOLUTION, 1e-8);
}

#[test]
fn at_the_step_limit_the_point_is_the_last_iterate() {
    let mut point = start_at(&HS71_START);
    let mut log = IterateLog::default();
    assert_eq!(
        hs71().descend(&mut point, BarrierOptions { max_steps: 2, ..COLD }, &mut log).unwrap(),
        Some(false)
    );
    assert_eq!(log.iterates.len(), 2);
    assert_eq!(point.x, log.iterates[1].x);
}

#[test]
fn an_error_from_the_monitor_ends_the_descent() {
    let mut log = IterateLog { cancels_after: Some(3), ..IterateLog::default() };
    assert!(matches!(hs71().descend(&mut start_at(&HS71_START), COLD, &mut log), Err(Error::Cancelled)));
    assert_eq!(log.iterates.len(), 3);
}

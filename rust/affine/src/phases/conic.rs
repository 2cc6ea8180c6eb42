//! Clarabel, for a system whose operator is symmetric. Its answer is only a start, to be polished.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultInfo, DefaultSettings, DefaultSolver, IPSolver, SolverStatus, SupportedConeT};
use equipoise_linalg::vector::all_finite;
use equipoise_linalg::{Sparse, memory};
use equipoise_problem::set::Cone;
use equipoise_problem::{Result, Watch};

use super::warm::finish_from;
use crate::face::Face;
use crate::phase::Phase;
use crate::search::Search;
use crate::system::System;

/// On a polyhedron with more unknowns than this, our own interior steps are the faster by far.
const QUICKER_UP_TO: usize = 2000;

/// A symmetric system is a convex program.
pub(super) const CLARABEL: Phase =
    Phase { name: "clarabel", suits: |search| search.system.is_symmetric, run: propose };

pub(super) const CLARABEL_IF_QUICKER: Phase = Phase {
    suits: |Search { system, .. }| {
        system.is_symmetric && (!system.cones.is_empty() || system.len() <= QUICKER_UP_TO)
    },
    ..CLARABEL
};

fn propose(search: &mut Search, face: &mut Face) -> Result<bool> {
    let watch = search.monitor.watch();
    if !is_affordable(search.kkt.cost(search.system, watch)?) {
        return Ok(false);
    }
    clarabel_point(search.system, watch)?.map_or(Ok(false), |start| finish_from(&start, search, face))
}

/// Clarabel's A, b and cones, and the index in the system of each row's multiplier.
struct Constraints {
    matrix: Sparse,
    rhs: Vec<f64>,
    cones: Vec<SupportedConeT<f64>>,
    owners: Vec<Option<usize>>,
}

fn constraints(system: &System) -> Constraints {
    let n = system.primal;
    let first_cone = system.cones.first().map_or(system.len(), |cone| cone.0);
    let mut matrix = Sparse::with_cols(n);
    let mut rhs = Vec::new();
    let mut owners = Vec::new();
    let mut row = Vec::new();
    // Either a row of the system, or sign · x[i] ≤ sign · bound.
    let mut push = |i: usize, sign: f64, bound: f64| {
        if i < n {
            row.push((i, sign));
        } else {
            system.matrix.for_row(i, |j, value| row.extend((j < n).then_some((j, -value))));
        }
        matrix.push_row(&mut row);
        rhs.push(if i < n { sign * bound } else { system.linear[i] });
        owners.push((i >= n).then_some(i));
        rhs.len()
    };
    let lower = &system.lower;
    let upper = &system.upper;
    let is_equation = |i: &usize| if *i < n { lower[*i] == upper[*i] } else { lower[*i].is_infinite() };
    let equations = (0..first_cone).filter(is_equation).fold(0, |_, i| push(i, 1.0, lower[i]));
    let mut linear_rows = equations;
    for i in (0..first_cone).filter(|i| !is_equation(i) && lower[*i] < upper[*i]) {
        for (sign, bound) in [(-1.0, lower[i]), (1.0, upper[i])].into_iter().filter(|side| side.1.is_finite())
        {
            linear_rows = push(i, sign, bound);
        }
    }
    (first_cone..system.len()).for_each(|i| _ = push(i, 1.0, 0.0));
    let linear =
        [SupportedConeT::ZeroConeT(equations), SupportedConeT::NonnegativeConeT(linear_rows - equations)];
    let curved = system.cones.iter().map(|(_, cone)| match *cone {
        Cone::SecondOrder(len) => SupportedConeT::SecondOrderConeT(len),
        Cone::Exponential => SupportedConeT::ExponentialConeT(),
        Cone::Power(alpha) => SupportedConeT::PowerConeT(alpha),
    });
    Constraints { matrix, rhs, cones: linear.into_iter().chain(curved).collect(), owners }
}

/// Clarabel can't be stopped inside a factorization, which takes about half a second at this many multiplications.
const MOST_WORK: f64 = 3e8;

/// Whether Clarabel can finish factors of this cost soon. It would abort the process if they didn't fit.
fn is_affordable((work, entries): (f64, usize)) -> bool {
    work <= MOST_WORK && entries <= MOST_ENTRIES && memory::require::<f64>(8 * entries).is_ok()
}

/// Ordering and building larger factors takes Clarabel more than a second, which can't be interrupted either.
const MOST_ENTRIES: usize = 2_000_000;

/// The variables and multipliers that Clarabel finds, unless it fails.
fn clarabel_point(system: &System, watch: &Watch) -> Result<Option<Vec<f64>>> {
    watch.look()?;
    memory::require::<f64>(40 * system.work())?;
    let n = system.primal;
    let Constraints { matrix, rhs, cones, owners } = constraints(system);
    // The rows of a lower triangle are the columns of the upper one, which is all that Clarabel reads.
    let mut triangle = Sparse::with_cols(n);
    let mut row = Vec::new();
    for i in 0..n {
        system.matrix.for_row(i, |j, value| row.extend((j <= i).then_some((j, value))));
        triangle.push_row(&mut row);
    }
    let by_columns = |m: Sparse| CscMatrix::new(m.cols, m.rows, m.starts, m.indices, m.values);
    // Its tolerances are partly absolute, so it gets data of size one.
    let unit = system.typical.clamp(system.smallest, system.largest);
    let shrunk = |values: &[f64]| values.iter().map(|value| value / unit).collect::<Vec<_>>();
    let p = by_columns(triangle);
    let q = shrunk(&system.linear[..n]);
    let a = by_columns(matrix.transposed());
    let b = shrunk(&rhs);

    let failure = Arc::new(Mutex::new(None));
    let interrupt = watch.interrupt.clone();
    let deadline = watch.deadline.get();
    let inner_failure = failure.clone();
    let mut last_look = std::time::Instant::now();
    let should_stop = move |_: &DefaultInfo<f64>| {
        let now = std::time::Instant::now();
        if let Some(interrupt) = interrupt.as_ref().filter(|_| (now - last_look).as_millis() >= 20) {
            last_look = now;
            if let (Err(error), Ok(mut slot)) = (interrupt(), inner_failure.lock()) {
                *slot = Some(error);
                return true;
            }
        }
        deadline.is_some_and(|deadline| now >= deadline)
    };
    let solution = catch_unwind(AssertUnwindSafe(|| {
        let settings = DefaultSettings { verbose: false, ..DefaultSettings::default() };
        let mut solver = DefaultSolver::new(&p, &q, &a, &b, &cones, settings).ok()?;
        solver.set_termination_callback(should_stop);
        solver.solve();
        Some(solver.solution)
    }));
    if let Some(error) = failure.lock().ok().and_then(|mut slot| slot.take()) {
        return Err(error);
    }
    watch.look()?;
    let is_usable = |status| matches!(status, SolverStatus::Solved | SolverStatus::AlmostSolved);
    Ok(solution.ok().flatten().filter(|solution| is_usable(solution.status)).and_then(|solution| {
        let mut point = solution.x;
        point.resize(system.len(), 0.0);
        owners.iter().zip(solution.z).for_each(|(owner, value)| owner.iter().for_each(|&i| point[i] = value));
        equipoise_linalg::vector::scale(unit, &mut point);
        all_finite(&point).then_some(point)
    }))
}

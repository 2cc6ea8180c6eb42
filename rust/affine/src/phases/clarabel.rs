//! Calls Clarabel, the conic interior-point solver of Goulart and Chen, on a system whose operator is symmetric:
//!
//! ```text
//! minimize ½ xᵀP x + qᵀx    subject to    A x + s = b,    s in a product of cones.
//! ```
//!
//! Its answer is only the start for a finish.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultInfo, DefaultSettings, DefaultSolver, IPSolver, SolverStatus, SupportedConeT};
use equipoise_linalg::vector::{all_finite, scale};
use equipoise_linalg::{Sparse, memory};
use equipoise_problem::set::Cone;
use equipoise_problem::{Result, Watch};

use super::warm::finish_from;
use crate::phase::Phase;
use crate::search::EngineSearch;
use crate::system::System;
use crate::working_set::WorkingSet;

/// On a polyhedron with more unknowns than this, this crate's interior-point method is much faster.
const QUICKER_UP_TO: usize = 2000;
/// Clarabel can't be stopped inside a factorization, which takes about half a second at this many multiplications.
const MAX_MULTIPLICATIONS: f64 = 3e8;
/// Ordering and building larger factors takes Clarabel more than a second, which can't be interrupted either.
const MAX_ENTRIES: usize = 2_000_000;
/// Its tolerances are relative to the largest right side. So a limit beyond this multiple of the typical datum is left
/// to the finish.
const FARTHEST_LIMIT: f64 = 1e10;

/// A symmetric system is a convex program.
pub(super) const CLARABEL: Phase =
    Phase { name: "clarabel", suits: |search| search.system.is_symmetric, run: propose };

pub(super) const CLARABEL_IF_QUICKER: Phase = Phase {
    suits: |EngineSearch { system, .. }| {
        system.is_symmetric && (!system.cones.is_empty() || system.len() <= QUICKER_UP_TO)
    },
    ..CLARABEL
};

fn propose(search: &mut EngineSearch, working: &mut WorkingSet) -> Result<bool> {
    let watch = search.monitor.watch();
    let (multiplications, entries) = search.kkt.cost(search.system, watch)?;
    // Clarabel would abort the process if its factors didn't fit in memory.
    let is_affordable = multiplications <= MAX_MULTIPLICATIONS
        && entries <= MAX_ENTRIES
        && memory::require::<f64>(8 * entries).is_ok();
    if !is_affordable {
        return Ok(false);
    }
    let Some(start) = clarabel_point(search.system, watch)? else { return Ok(false) };
    finish_from(&start, search, working)
}

/// Clarabel's A, b and cones.
struct ConicConstraints {
    matrix: Sparse,
    rhs: Vec<f64>,
    cones: Vec<SupportedConeT<f64>>,
    /// For each row, the unknown of the system that is its multiplier. A row that stands for a bound has none.
    unknowns: Vec<Option<usize>>,
}

/// Lists the equations and fixed variables, then the inequalities and bounds, and then the cones.
fn constraints(system: &System) -> ConicConstraints {
    let System { lower, upper, .. } = system;
    let n = system.primal;
    let first_conic = system.cones.first().map_or(system.len(), |(start, _)| *start);
    let mut matrix = Sparse::with_cols(n);
    let mut rhs = Vec::new();
    let mut unknowns = Vec::new();
    let mut row = Vec::new();
    // For a variable, appends sign · x[i] ≤ sign · bound. For a multiplier, appends its row of the system.
    let mut push = |i: usize, sign: f64, bound: f64| {
        if i < n {
            row.push((i, sign));
        } else {
            system.matrix.for_row(i, |j, value| row.extend((j < n).then_some((j, -value))));
        }
        matrix.push_row(&mut row);
        rhs.push(if i < n { sign * bound } else { system.linear[i] });
        unknowns.push((i >= n).then_some(i));
    };
    let is_equation = |i: usize| if i < n { lower[i] == upper[i] } else { lower[i].is_infinite() };
    let mut equations = 0;
    for i in (0..first_conic).filter(|&i| is_equation(i)) {
        push(i, 1.0, lower[i]);
        equations += 1;
    }
    let mut inequalities = 0;
    for i in (0..first_conic).filter(|&i| !is_equation(i) && lower[i] < upper[i]) {
        for (sign, bound) in [(-1.0, lower[i]), (1.0, upper[i])] {
            let limit = if i < n { sign * bound } else { system.linear[i] };
            if bound.is_finite() && limit <= FARTHEST_LIMIT * system.typical_datum {
                push(i, sign, bound);
                inequalities += 1;
            }
        }
    }
    for i in first_conic..system.len() {
        push(i, 1.0, 0.0);
    }
    let mut cones =
        vec![SupportedConeT::ZeroConeT(equations), SupportedConeT::NonnegativeConeT(inequalities)];
    cones.extend(system.cones.iter().map(|(_, cone)| match *cone {
        Cone::SecondOrder(len) => SupportedConeT::SecondOrderConeT(len),
        Cone::Exponential => SupportedConeT::ExponentialConeT(),
        Cone::Power(alpha) => SupportedConeT::PowerConeT(alpha),
    }));
    ConicConstraints { matrix, rhs, cones, unknowns }
}

/// The variables and multipliers that Clarabel finds, unless it fails.
fn clarabel_point(system: &System, watch: &Watch) -> Result<Option<Vec<f64>>> {
    watch.check_now()?;
    memory::require::<f64>(40 * system.work())?;
    let n = system.primal;
    let ConicConstraints { matrix, rhs, cones, unknowns } = constraints(system);
    // The rows of a lower triangle are the columns of the upper one, which is all that Clarabel reads.
    let mut triangle = Sparse::with_cols(n);
    let mut row = Vec::new();
    for i in 0..n {
        system.matrix.for_row(i, |j, value| row.extend((j <= i).then_some((j, value))));
        triangle.push_row(&mut row);
    }
    let by_columns = |m: Sparse| CscMatrix::new(m.cols, m.rows, m.starts, m.indices, m.values);
    // Its tolerances are partly absolute, so it gets data of size one.
    let unit = system.typical_datum.clamp(system.smallest_datum, system.largest_datum);
    let in_units = |values: &[f64]| values.iter().map(|value| value / unit).collect::<Vec<_>>();
    let p = by_columns(triangle);
    let q = in_units(&system.linear[..n]);
    let a = by_columns(matrix.transposed());
    let b = in_units(&rhs);

    let failure = Arc::new(Mutex::new(None));
    let interrupt = watch.interrupt.clone();
    let deadline = watch.deadline.get();
    let inner_failure = failure.clone();
    let mut last_poll = std::time::Instant::now();
    let should_stop = move |_: &DefaultInfo<f64>| {
        let now = std::time::Instant::now();
        if let Some(interrupt) = interrupt.as_ref().filter(|_| (now - last_poll).as_millis() >= 20) {
            last_poll = now;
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
    watch.check_now()?;
    let is_usable = |status| matches!(status, SolverStatus::Solved | SolverStatus::AlmostSolved);
    let Some(solution) = solution.ok().flatten().filter(|solution| is_usable(solution.status)) else {
        return Ok(None);
    };
    let mut point = solution.x;
    point.resize(system.len(), 0.0);
    for (unknown, multiplier) in unknowns.into_iter().zip(solution.z) {
        if let Some(i) = unknown {
            point[i] = multiplier;
        }
    }
    scale(unit, &mut point);
    Ok(all_finite(&point).then_some(point))
}

//! Semismooth Newton steps on the KKT conditions of a nonlinear operator on a polyhedron, at one factorization each.
//!
//! Let z hold x and the rows' multipliers, G(z) the values of the conditions, and J the Jacobian of G, all scaled.
//! Each Gᵢ must be complementary to the bounds on zᵢ. Every step solves
//!
//! ```text
//! (J + D) Δz = r
//! ```
//!
//! with a diagonal D, and is projected on the bounds. The merit is ‖Φ(z)‖, where Φ is the Fischer-Burmeister
//! reformulation (Fischer, 1992; De Luca, Facchinei and Kanzow, 1996). `direction` gives D and r for each kind of step,
//! `line_search` finds its length, and `iteration` chooses among the kinds. `least_squares` lowers the same merit by
//! Levenberg-Marquardt steps.

mod direction;
mod fischer;
mod iteration;
mod least_squares;
mod line_search;
mod state;

use equipoise_problem::Result;
use equipoise_problem::error::defined;
use equipoise_problem::linear::Jacobian;

pub(super) use self::iteration::SemismoothVariant;
pub(super) use self::least_squares::FLOORS;
use self::state::SemismoothState;
use crate::run::{Ending, Run};

pub(super) const NAME: &str = "semismooth";

#[derive(Default)]
pub(super) struct SemismoothMemory {
    /// The state at the last solution, whose scaling, factors and multipliers a re-solve starts with.
    pub state: Option<Box<SemismoothState>>,
    /// Whether this stage has left the present start to the `interior` stage, because of [`is_in_corner`].
    pub starts_in_corner: bool,
    /// Whether its last steps on a box have failed, which the `linearized` stage then reads.
    pub has_failed: bool,
}

/// Whether many variables of a large problem are on bounds and have no curvature, as at the start of a linear program.
/// The point then says nothing of the active set, and the matrix of any guess is singular.
fn is_in_corner(run: &Run, jacobian: &Jacobian) -> bool {
    let region = &run.problem.region;
    let is_flat = |(i, x): &(usize, &f64)| {
        region.lower[*i] < region.upper[*i] && region.is_on_bound(*i, **x) && jacobian.diagonal(*i) == 0.0
    };
    region.is_large() && 4 * run.x().iter().enumerate().filter(is_flat).count() > region.dim
}

pub(super) fn solve(
    run: &mut Run,
    memory: &mut SemismoothMemory,
    variant: SemismoothVariant,
) -> Result<Ending> {
    if defined(run.find_force())?.is_none() {
        return Ok(Ending::Failed);
    }
    let mut state = match memory.state.take().filter(|_| !run.has_own_start()) {
        Some(state) => state,
        None => {
            let jacobian = run.jacobian()?;
            memory.starts_in_corner =
                variant == SemismoothVariant::Newton && run.iterations() == 0 && is_in_corner(run, &jacobian);
            if memory.starts_in_corner {
                return Ok(Ending::Failed);
            }
            Box::new(SemismoothState::new(run, &jacobian)?)
        }
    };
    state.start_at_iterate(run);
    if variant == SemismoothVariant::Geometric {
        state.find_poles(run)?;
    }
    let ending = state.iterate(run, variant);
    memory.has_failed = matches!(ending, Ok(Ending::Failed)) && run.problem.region.row_count() == 0;
    if matches!(ending, Ok(Ending::Solved)) {
        state.has_pole.clear();
        memory.state = Some(state);
    } else if ending.is_ok() || run.verdict().is_none() {
        run.visit(&state.best.z, &state.best.force);
    }
    ending
}

/// Levenberg-Marquardt steps from the iterate, with each floor in turn.
pub(super) fn solve_least_squares(run: &mut Run, floors: &[f64]) -> Result<Ending> {
    let start = run.x().to_vec();
    for &floor in floors {
        run.move_to(&start);
        if defined(run.find_force())?.is_none() {
            break;
        }
        let jacobian = run.jacobian()?;
        let mut state = SemismoothState::new(run, &jacobian)?;
        state.start_at_iterate(run);
        let ending = state.minimize_residual(run, floor)?;
        if !ending.is_failed() {
            return Ok(ending);
        }
    }
    Ok(Ending::Failed)
}

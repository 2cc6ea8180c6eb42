//! The error of a point that comes without multipliers, from the natural residual: how far a prox step moves it.
//!
//! This serves curved sets, sets that are known only by their projection, convex terms and kinks. Variables that one
//! projection or prox couples form a *block*. Each block has a length L, the largest size S of its forces, and a step t:
//!
//! ```text
//! y  = prox(x − t F(x))                            t ≈ L / S
//! vᵢ = max(0, |xᵢ − yᵢ| − ROUNDING |xᵢ|) / t       the move, in the units of a force
//!
//! residual ≥ rel(vᵢ, max(sᵢ, floor))               floor = S in a ball or a cone, and 1e-6 S elsewhere
//! residual ≥ rel(t vᵢ + δ, L)                      δ estimates the error in y
//! ```
//!
//! With a fixed step, the natural residual would depend on the units of F. A step that is too short would lose the
//! force in the rounding of x. With one that is too long, vᵢ would be small at any point of a bounded set, which the
//! second test prevents. The floor is there because a projection mixes the rounding errors of its whole block.
//!
//! A variable that has nothing but bounds is judged as in `conditions`.

use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::{larger, power_of_two, smaller};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Problem, Result};
use equipoise_prox::Subproblems;

use crate::cancellation::check_weighted_sums;
use crate::conditions::{KktResidual, stationarity_violation};
use crate::groups::CoupledGroups;
use crate::probes::Probes;
use crate::runaway::ConditionError;
use crate::sizes::{ForceConditions, OperatorSizes};
use crate::verdict::{Candidate, Place, Verdict, relative};

/// The step is at least this fraction of |xᵢ| / sᵢ for each variable. Otherwise an error in its force would be lost in
/// the rounding of xᵢ.
const MIN_STEP_FRACTION: f64 = 1.0 / 65536.0;
/// Keeps the step finite where the forces all but vanish.
const MAX_STEP: f64 = 1e290;
/// Outside balls and cones, a force's size counts as at least this fraction of the largest in its block.
const SIZE_FLOOR: f64 = 1e-6;
/// The relative moves over which the sizes of a function with kinks are measured. The lesser size counts, since a short
/// move takes a jump of the subgradient for a steep slope, and a long one overrates an exponential.
const NONSMOOTH_PROBE_STEPS: [f64; 2] = [1.0 / 1024.0, 1.0 / 4.0];

/// The parts of the judge that [`by_projection`] works in, and in which it leaves what later rules read.
pub(crate) struct Measurements<'a> {
    /// Supplies the groups, and receives the sizes.
    pub kkt: &'a mut KktResidual,
    pub operator: &'a mut OperatorSizes,
    /// Receives the errors in a function's forces.
    pub force_errors: &'a mut Vec<ConditionError>,
}

/// Variables that one projection or prox couples.
#[derive(Clone, Copy, Default)]
struct ProxBlock {
    /// L: the radius of a ball, and otherwise about the largest variable.
    length: f64,
    /// S
    largest_size: f64,
    /// t
    step: f64,
    /// Whether it is a ball or a cone, whose variables all have the same units.
    has_common_units: bool,
    /// False for a single variable with nothing but bounds.
    is_constrained: bool,
    is_cone: bool,
}

impl ProxBlock {
    /// The least size that a force of this block counts as having.
    fn size_floor(&self) -> f64 {
        if !self.is_constrained {
            0.0
        } else if self.has_common_units {
            self.largest_size
        } else {
            SIZE_FLOOR * self.largest_size
        }
    }
}

struct ProxBlocks {
    /// The block of each variable.
    labels: Vec<usize>,
    blocks: Vec<ProxBlock>,
}

impl ProxBlocks {
    /// A projection on a product of sets may take another step in each factor. The prox of a term or of a function with
    /// kinks has one step for all variables, so with `is_joint` they form one block.
    fn new(problem: &Problem, is_joint: bool, x: &[f64], sizes: &[f64]) -> Self {
        let region = &problem.region;
        let mut partition =
            if region.pieces.is_some() { Partition::new(region.dim) } else { region.partition() };
        let pieces = || region.pieces.iter().flatten().chain(&region.opaque);
        for piece in pieces() {
            for i in piece.span.clone() {
                partition.join(piece.span.start, i);
            }
        }
        if is_joint {
            for i in 0..region.dim {
                partition.join(0, i);
            }
        }
        let (labels, count) = partition.labels();

        let mut blocks = vec![ProxBlock { is_constrained: is_joint, ..ProxBlock::default() }; count];
        // The labels after those of x belong to auxiliary variables and rows.
        for &label in &labels[region.dim..] {
            blocks[label].is_constrained = true;
        }
        for (i, &label) in labels[..region.dim].iter().enumerate() {
            let block = &mut blocks[label];
            block.length = larger(block.length, x[i].abs());
            block.largest_size = larger(block.largest_size, sizes[i]);
        }
        for piece in pieces() {
            let block = &mut blocks[labels[piece.span.start]];
            block.is_constrained = true;
            if let Some(radius) = piece.shape.radius().filter(|_| region.opaque.is_empty()) {
                block.has_common_units = !is_joint;
                block.is_cone = !is_joint && piece.shape.slope().is_some();
                block.length = if radius > 0.0 && !is_joint { radius } else { larger(block.length, radius) };
            }
        }

        for block in &mut blocks {
            // At x = 0 only the direction of the force matters, and any length shows that.
            block.length = if block.length > 0.0 { block.length } else { 1.0 };
            block.step = block.length / if block.largest_size > 0.0 { block.largest_size } else { 1.0 };
        }
        for (i, &label) in labels[..region.dim].iter().enumerate() {
            let block = &mut blocks[label];
            let size = if block.has_common_units {
                block.largest_size
            } else {
                larger(sizes[i], SIZE_FLOOR * block.largest_size)
            };
            block.step = larger(block.step, MIN_STEP_FRACTION * x[i].abs() / size);
        }
        // Multiplying and dividing by a power of two adds no rounding error.
        for block in &mut blocks {
            block.step = power_of_two(smaller(block.step, MAX_STEP));
        }
        Self { labels, blocks }
    }

    fn of(&self, i: usize) -> &ProxBlock {
        &self.blocks[self.labels[i]]
    }
}

/// A prox step that has been taken, from the candidate to y.
struct ProxStep<'a> {
    blocks: &'a ProxBlocks,
    at: Candidate<'a>,
    y: &'a [f64],
    /// δ: an estimate of the distance from y to the exact prox.
    error: f64,
    cx: Context<'a>,
}

impl ProxStep<'_> {
    /// vᵢ
    fn violation(&self, i: usize) -> f64 {
        let block = self.blocks.of(i);
        let x = self.at.x[i];
        if !block.is_constrained {
            return stationarity_violation(self.at.force[i], x, self.cx.lower[i], self.cx.upper[i]);
        }
        larger(0.0, (x - self.y[i]).abs() - ROUNDING * x.abs()) / block.step
    }

    /// Applies the second test in the module's header: the move must be small beside the block's length.
    fn record_distance(&self, i: usize, verdict: &mut Verdict) {
        let block = self.blocks.of(i);
        if block.is_constrained {
            let distance = self.violation(i) * block.step + self.error;
            verdict.record_error(relative(distance, block.length), Place::Force(i));
        }
    }

    /// Applies both tests, with these sizes.
    fn verdict(&self, sizes: &[f64]) -> Verdict {
        let mut verdict = Verdict::NO_ERRORS;
        for (i, &size) in sizes[..self.y.len()].iter().enumerate() {
            let size = larger(size, self.blocks.of(i).size_floor());
            verdict.record_error(relative(self.violation(i), size), Place::Force(i));
            self.record_distance(i, &mut verdict);
        }
        verdict
    }

    /// For matrix data: applies [`check_weighted_sums`], against runaways. `target` is x − t F(x).
    fn check_cancellation(
        &self,
        problem: &Problem,
        groups: &CoupledGroups,
        sizes: &[f64],
        target: &[f64],
        verdict: &mut Verdict,
    ) {
        let Self { blocks, at, y, .. } = *self;
        let n = y.len();
        // A block's set or term is active if the prox has changed its part of the target.
        let mut is_active = vec![false; blocks.blocks.len()];
        for i in 0..n {
            is_active[blocks.labels[i]] |= y[i] != target[i];
        }
        // An active set or term fixes the size of its variables, as a bound does. A cone does not: it contains rays.
        let is_pinned = |i: usize| match blocks.of(i) {
            ProxBlock { is_constrained: true, is_cone, .. } => is_active[blocks.labels[i]] && !is_cone,
            _ => problem.region.is_on_bound(i, at.x[i]),
        };
        // No rounding is forgiven here. A move below the last digit of x may stand for a force as large as the constants.
        let violation = |i: usize| match blocks.of(i) {
            ProxBlock { is_constrained: true, step, .. } => {
                larger((at.x[i] - y[i]).abs(), f64::EPSILON * at.x[i].abs()) / step
            }
            _ => self.violation(i),
        };
        let size = |i: usize| match blocks.of(i) {
            ProxBlock { has_common_units: true, largest_size, .. } => *largest_size,
            _ => sizes[i],
        };
        let violations: Vec<f64> = (0..n).map(violation).collect();
        let sizes: Vec<f64> = (0..n).map(size).collect();
        check_weighted_sums(problem, at.x, groups, &violations, &sizes, is_pinned, verdict);
    }
}

/// Adds the magnitudes of the convex terms' subgradients at x.
fn add_term_sizes(problem: &Problem, x: &[f64], sizes: &mut [f64], cx: Context) -> Result<()> {
    for term in &problem.f.terms {
        let mut subgradient = vec![0.0; x.len()];
        if defined(term.add_subgradient(x, &mut subgradient, cx))?.is_some() {
            for (size, entry) in sizes.iter_mut().zip(subgradient) {
                *size += entry.abs();
            }
        }
    }
    Ok(())
}

/// Finds s. For a nonlinear operator the arguments and the result are those of [`OperatorSizes::measure`].
fn find_sizes(
    problem: &Problem,
    operator: &mut OperatorSizes,
    at: Candidate,
    violations: &mut [f64],
    sizes: &mut [f64],
    tol: Option<f64>,
    cx: Context,
) -> Result<bool> {
    if let Some(matrix) = problem.operator_matrix() {
        matrix.abs_mul(at.x, sizes);
        for (size, q) in sizes.iter_mut().zip(&problem.f.q) {
            *size += q.abs();
        }
    }
    add_term_sizes(problem, at.x, sizes, cx)?;
    Ok(problem.operator_matrix().is_none()
        && operator.measure(problem, at, ForceConditions { violations, sizes }, tol, cx)?)
}

/// The verdict for a smooth operator, from a forward-backward step: along −F(x), and then the prox of K and the terms.
pub(crate) fn by_projection(
    problem: &Problem,
    subproblems: &mut Subproblems,
    measurements: Measurements,
    at: Candidate,
    tol: Option<f64>,
    cx: Context,
) -> Result<Verdict> {
    let Measurements { kkt, operator, force_errors } = measurements;
    let n = at.x.len();
    let is_joint = !problem.f.terms.is_empty();
    // Choosing the steps takes only rough sizes. With huge violations and no tolerance, the probes give up early.
    let mut violations = vec![f64::MAX; n];
    let mut sizes = vec![0.0; n];
    find_sizes(problem, operator, at, &mut violations, &mut sizes, Some(0.0), cx)?;
    let blocks = ProxBlocks::new(problem, is_joint, at.x, &sizes);
    let target: Vec<f64> = (0..n).map(|i| at.x[i] - blocks.of(i).step * at.force[i]).collect();
    let mut y = vec![0.0; n];
    subproblems.backward(problem, &target, blocks.of(0).step, &mut y, cx.watch)?;
    let step = ProxStep { blocks: &blocks, at, y: &y, error: subproblems.error, cx };
    let mut verdict = step.verdict(&sizes);

    if problem.operator_matrix().is_some() {
        if tol.is_none_or(|tol| verdict.residual <= tol) {
            step.check_cancellation(problem, kkt.groups(problem), &sizes, &target, &mut verdict);
        }
    } else if tol.is_none_or(|tol| verdict.residual <= tol.sqrt()) {
        // The point may pass, so it is judged again in full: with sizes that the probes have confirmed for the true
        // violations, and with the errors of finite differences added to those.
        for i in 0..n {
            violations[i] = step.violation(i);
            sizes[i] = blocks.of(i).size_floor();
        }
        verdict = Verdict::NO_ERRORS;
        verdict.lacks_precision = find_sizes(problem, operator, at, &mut violations, &mut sizes, tol, cx)?;
        for i in 0..n {
            verdict.record_error(relative(violations[i], sizes[i]), Place::Force(i));
            step.record_distance(i, &mut verdict);
            // If the prox has put a variable exactly back, a constraint balances its force.
            if y[i] != at.x[i] || y[i] == target[i] {
                force_errors.push(ConditionError::new(i, violations[i], sizes[i]));
            }
        }
    }
    for i in problem.f.kernel.multipliers() {
        let violation = stationarity_violation(at.force[i], at.x[i], cx.lower[i], cx.upper[i]);
        verdict.record_constraint(at.force[i], cx.lower[i], relative(violation, sizes[i]), i);
    }
    kkt.sizes = sizes;
    Ok(verdict)
}

/// The verdict from the true subproblem, y = argmin over K of t f(x, y) + ½ ‖y − x‖². At a solution on a kink, the one
/// subgradient that a function returns need not be small, but this y is still x.
pub(crate) fn by_subproblem(
    problem: &Problem,
    subproblems: &mut Subproblems,
    probes: &mut Probes,
    at: Candidate,
    cx: Context,
) -> Result<Verdict> {
    let [short, long] = NONSMOOTH_PROBE_STEPS;
    let mut sizes = probes.nonsmooth_sizes(problem, at, short, cx)?;
    for (size, other) in sizes.iter_mut().zip(probes.nonsmooth_sizes(problem, at, long, cx)?) {
        // A size of zero means that the function was undefined at the probes.
        if other > 0.0 {
            *size = smaller(*size, other);
        }
    }
    add_term_sizes(problem, at.x, &mut sizes, cx)?;
    let blocks = ProxBlocks::new(problem, true, at.x, &sizes);
    let y = true_prox(problem, subproblems, at.x, blocks.of(0).step, cx)?;
    Ok(ProxStep { blocks: &blocks, at, y: &y, error: subproblems.error, cx }.verdict(&sizes))
}

/// ‖x − prox(x, x)‖∞ at ρ = 1: the error of a point without multipliers, in the problem's own units.
pub fn prox_error(problem: &Problem, subproblems: &mut Subproblems, x: &[f64], cx: Context) -> Result<f64> {
    let y = true_prox(problem, subproblems, x, 1.0, cx)?;
    Ok(x.iter().zip(y).map(|(x, y)| (x - y).abs()).fold(0.0, larger))
}

fn true_prox(
    problem: &Problem,
    subproblems: &mut Subproblems,
    x: &[f64],
    rho: f64,
    cx: Context,
) -> Result<Vec<f64>> {
    let mut section = Section::at(x);
    let mut y = vec![0.0; x.len()];
    problem.f.anchor(&mut section, cx)?;
    // This flag steers the methods' step size, which judging a point must not change.
    let was_slow = subproblems.was_slow;
    let solved = subproblems.prox(problem, &section, x, rho, &mut y, cx);
    subproblems.was_slow = was_slow;
    solved.map(|()| y)
}

//! The error of a point that comes without multipliers: how far the subproblem moves it, read as a force.

use equipoise_linalg::partition::Partition;
use equipoise_linalg::vector::{larger, power_of_two, smaller};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Problem, Result};
use equipoise_prox::Subproblems;

use crate::cancellation::weigh_work;
use crate::conditions::{Conditions, unbalanced};
use crate::groups::Groups;
use crate::origin::Uncertainty;
use crate::probes::Probes;
use crate::verdict::{Candidate, Place, Verdict, share};

/// A step is at least this share of the one that would move a variable by its own size, or rounding in that
/// variable would swallow its force.
const SHORTEST_STEP: f64 = 1.0 / 65536.0;
/// A force whose own terms vanish is measured against this share of the largest in its block.
const VANISHING: f64 = 1e-6;
/// The move, as a share of x, over which the slope of a function with kinks is taken.
const KINKED_MOVE: f64 = 1.0 / 1024.0;

/// Variables that one projection ties together.
#[derive(Clone, Copy, Default)]
struct Block {
    length: f64,
    force: f64,
    step: f64,
    /// Whether it is a ball or a cone, whose variables share their units.
    is_round: bool,
    is_constrained: bool,
    is_cone: bool,
}

struct Blocks {
    labels: Vec<usize>,
    blocks: Vec<Block>,
}

impl Blocks {
    /// Terms and kinks take one step for all variables. Sets alone let each block have its own.
    fn new(problem: &Problem, is_joint: bool, x: &[f64], sizes: &[f64]) -> Self {
        let region = &problem.region;
        let mut partition =
            if region.pieces.is_some() { Partition::new(region.dim) } else { region.partition() };
        let pieces = || region.pieces.iter().flatten().chain(&region.opaque);
        pieces().for_each(|piece| piece.span.clone().for_each(|i| partition.join(piece.span.start, i)));
        (0..region.dim).filter(|_| is_joint).for_each(|i| partition.join(0, i));
        let (labels, count) = partition.labels();
        let mut blocks = vec![Block { is_constrained: is_joint, ..Block::default() }; count];
        labels[region.dim..].iter().for_each(|&label| blocks[label].is_constrained = true);
        for (i, &label) in labels[..region.dim].iter().enumerate() {
            let block = &mut blocks[label];
            block.length = larger(block.length, x[i].abs());
            block.force = larger(block.force, sizes[i]);
        }
        for piece in pieces() {
            let block = &mut blocks[labels[piece.span.start]];
            block.is_constrained = true;
            if let Some(radius) = piece.shape.radius().filter(|_| region.opaque.is_empty()) {
                block.is_round = !is_joint;
                block.is_cone = !is_joint && piece.shape.slope().is_some();
                block.length = if radius > 0.0 && !is_joint { radius } else { larger(block.length, radius) };
            }
        }
        for block in &mut blocks {
            // At the origin only the direction of the force matters, and any length shows that.
            block.length = if block.length > 0.0 { block.length } else { 1.0 };
            block.step = block.length / if block.force > 0.0 { block.force } else { 1.0 };
        }
        for (i, &label) in labels[..region.dim].iter().enumerate() {
            let block = &mut blocks[label];
            let size = if block.is_round { block.force } else { larger(sizes[i], VANISHING * block.force) };
            block.step = larger(block.step, SHORTEST_STEP * x[i].abs() / size);
        }
        blocks.iter_mut().for_each(|block| block.step = power_of_two(smaller(block.step, 1e290)));
        Self { labels, blocks }
    }

    fn of(&self, i: usize) -> &Block {
        &self.blocks[self.labels[i]]
    }

    /// Reads the move from x to y as a force, and returns it with what it is measured against.
    fn violation(&self, i: usize, at: Candidate, y: &[f64], cx: Context) -> (f64, f64) {
        let block = self.of(i);
        let x = at.x[i];
        if !block.is_constrained {
            return (unbalanced(at.force[i], x, cx.lower[i], cx.upper[i]), 0.0);
        }
        let floor = if block.is_round { block.force } else { VANISHING * block.force };
        (larger(0.0, (x - y[i]).abs() - ROUNDING * x.abs()) / block.step, floor)
    }

    /// `error` bounds the distance of y from the subproblem's solution.
    fn verdict(&self, at: Candidate, (y, error): (&[f64], f64), sizes: &[f64], cx: Context) -> Verdict {
        let mut verdict = Verdict::FLAWLESS;
        for (i, &size) in sizes[..y.len()].iter().enumerate() {
            let (violation, floor) = self.violation(i, at, y, cx);
            let block = self.of(i);
            verdict.note(share(violation, larger(size, floor)), Place::Force(i));
            if block.is_constrained {
                verdict.note(share(violation * block.step + error, block.length), Place::Force(i));
            }
        }
        verdict
    }

    /// For matrix data, which show their constants. The projection has taken `target` to y.
    fn weigh_work(
        &self,
        (problem, groups): (&Problem, &Groups),
        (at, sizes): (Candidate, &[f64]),
        (target, y): (&[f64], &[f64]),
        verdict: &mut Verdict,
        cx: Context,
    ) {
        let n = y.len();
        let mut is_pressed = vec![false; self.blocks.len()];
        (0..n).for_each(|i| is_pressed[self.labels[i]] |= y[i] != target[i]);
        // What a set or a term holds in place acts as a constant. A cone has no size, and so holds nothing in place.
        let is_held = |i: usize| match self.of(i) {
            Block { is_constrained: true, is_cone, .. } => is_pressed[self.labels[i]] && !is_cone,
            _ => problem.region.is_on_bound(i, at.x[i]),
        };
        // A move that is lost in the rounding of x may still stand for a force as large as the constants.
        let errors = |i: usize| match self.of(i) {
            block @ Block { is_constrained: true, .. } => {
                let motion = larger((at.x[i] - y[i]).abs(), f64::EPSILON * at.x[i].abs());
                (motion / block.step, if block.is_round { block.force } else { sizes[i] })
            }
            _ => (self.violation(i, at, y, cx).0, sizes[i]),
        };
        let (violations, sizes): (Vec<f64>, Vec<f64>) = (0..n).map(errors).unzip();
        weigh_work(problem, (at.x, groups), (&violations, &sizes), is_held, verdict);
    }
}

/// Adds the size of the terms' subgradients at x.
fn add_term_sizes(problem: &Problem, x: &[f64], sizes: &mut [f64], cx: Context) -> Result<()> {
    for term in &problem.f.terms {
        let mut slope = vec![0.0; x.len()];
        if defined(term.add_subgradient(x, &mut slope, cx))?.is_some() {
            sizes.iter_mut().zip(slope).for_each(|(size, slope)| *size += slope.abs());
        }
    }
    Ok(())
}

/// The sizes of all terms in each force. A function's are those that excuse `violations`.
fn sizes_at(
    problem: &Problem,
    probes: &mut Probes,
    (at, violations): (Candidate, &mut [f64]),
    (floors, tol): (Vec<f64>, Option<f64>),
    cx: Context,
) -> Result<(Vec<f64>, Verdict)> {
    let mut sizes = floors;
    let mut doubts = Verdict::FLAWLESS;
    if let Some(matrix) = problem.operator_matrix() {
        matrix.abs_mul(at.x, &mut sizes);
        sizes.iter_mut().zip(&problem.f.q).for_each(|(size, q)| *size += q.abs());
        add_term_sizes(problem, at.x, &mut sizes, cx)?;
    } else {
        add_term_sizes(problem, at.x, &mut sizes, cx)?;
        doubts.obstacle = probes.measure(problem, at, (violations, &mut sizes), tol, cx)?;
        probes.underflowed.iter().for_each(|&i| doubts.note(1.0, Place::Force(i)));
    }
    Ok((sizes, doubts))
}

/// For a smooth operator: the prox of K and of the terms, after a step along the force.
pub(crate) fn by_projection(
    problem: &Problem,
    subproblems: &mut Subproblems,
    (conditions, probes, projected): (&mut Conditions, &mut Probes, &mut Vec<Uncertainty>),
    at: Candidate,
    tol: Option<f64>,
    cx: Context,
) -> Result<Verdict> {
    let n = at.x.len();
    let is_joint = !problem.f.terms.is_empty();
    // The steps only need rough sizes, which a violation that nothing can excuse gets at least cost.
    let mut violations = vec![f64::MAX; n];
    let (mut sizes, _) = sizes_at(problem, probes, (at, &mut violations), (vec![0.0; n], Some(0.0)), cx)?;
    let blocks = Blocks::new(problem, is_joint, at.x, &sizes);
    let target: Vec<f64> = (0..n).map(|i| at.x[i] - blocks.of(i).step * at.force[i]).collect();
    let mut y = vec![0.0; n];
    subproblems.backward(problem, &target, blocks.of(0).step, &mut y, cx.watch)?;
    let mut verdict = blocks.verdict(at, (&y, subproblems.error), &sizes, cx);
    if problem.operator_matrix().is_some() {
        if tol.is_none_or(|tol| verdict.residual <= tol) {
            let groups = conditions.groups(problem);
            blocks.weigh_work((problem, groups), (at, &sizes), (&target, &y), &mut verdict, cx);
        }
    } else if tol.is_none_or(|tol| verdict.residual <= tol.sqrt()) {
        // A function's sizes count only once they are confirmed, and its errors count too.
        let floors;
        (violations, floors) = (0..n).map(|i| blocks.violation(i, at, &y, cx)).unzip();
        (sizes, verdict) = sizes_at(problem, probes, (at, &mut violations), (floors, tol), cx)?;
        for i in 0..n {
            let block = blocks.of(i);
            let motion = blocks.violation(i, at, &y, cx).0 * blocks.of(i).step;
            verdict.note(share(violations[i], sizes[i]), Place::Force(i));
            if block.is_constrained {
                verdict.note(share(motion + subproblems.error, block.length), Place::Force(i));
            }
            if y[i] != at.x[i] || y[i] == target[i] {
                projected.push(Uncertainty::new(i, violations[i], sizes[i]));
            }
        }
    }
    for i in problem.f.kernel.multipliers() {
        let violation = unbalanced(at.force[i], at.x[i], cx.lower[i], cx.upper[i]);
        verdict.note_constraint(at.force[i], cx.lower[i], share(violation, sizes[i]), i);
    }
    conditions.sizes = sizes;
    Ok(verdict)
}

/// At a kink no single subgradient need be small, so the true subproblem is solved.
pub(crate) fn by_section(
    problem: &Problem,
    subproblems: &mut Subproblems,
    probes: &mut Probes,
    at: Candidate,
    cx: Context,
) -> Result<Verdict> {
    let n = at.x.len();
    let mut sizes = probes.beside_kinks(problem, at, KINKED_MOVE, cx)?;
    add_term_sizes(problem, at.x, &mut sizes, cx)?;
    let blocks = Blocks::new(problem, true, at.x, &sizes);
    let mut section = Section::at(at.x);
    let mut y = vec![0.0; n];
    problem.f.anchor(&mut section, cx)?;
    let was_strained = subproblems.is_strained;
    let solved = subproblems.prox(problem, (&section, at.x), blocks.of(0).step, &mut y, cx);
    subproblems.is_strained = was_strained;
    solved.map(|()| blocks.verdict(at, (&y, subproblems.error), &sizes, cx))
}

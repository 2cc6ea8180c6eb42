//! Stages that lower the players' losses, since Newton steps on F can't tell a minimum from a maximum or a saddle.
//!
//! `descent` minimizes the players' potential. `responses` minimizes each player's loss in turn, which is the
//! Gauss-Seidel method of best responses. Both take the interior steps of `equipoise_barrier`, and may finish with
//! Newton steps on F.

use equipoise_barrier::{BarrierMonitor, BarrierOptions, Kkt, PrimalDualPoint, descend};
use equipoise_linalg::vector::{all_finite, clip, max_abs, uniform_hash};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::{attempt, defined};
use equipoise_problem::linear::JacobianChoice;
use equipoise_problem::program::{Losses, NonlinearProgram, ProgramBounds, ProgramGoal};
use equipoise_problem::{Problem, Result, Watch};

use super::linearized;
use super::semismooth::{self, SemismoothMemory, SemismoothVariant};
use crate::run::{Ending, Run};

/// The steps of one descent. At a kink they zigzag, so the stages that know kinks take over sooner.
const MAX_STEPS: usize = 5000;
const MAX_STEPS_WITH_KINKS: usize = 100;
/// Descents in all. A further one starts if the last has ended at a stationary point that a player would leave.
const MAX_DESCENTS: usize = 6;
/// The relative size of the move of every variable before such a descent. It breaks the symmetry of a saddle.
const PERTURBATION: f64 = 1e-2;
/// Rounds of best responses.
const MAX_ROUNDS: usize = 8;
/// One player's response, which need not be exact.
const RESPONSE: BarrierOptions =
    BarrierOptions { is_warm: false, final_mu: Some(1e-7), finishes: false, max_steps: 100 };
/// Rounds end once they move x by less than this fraction.
const CONVERGED_MOVE: f64 = 1e-3;
/// The functions within a loss may be nested this deep for a start to be moved into their domains.
const MAX_NESTING: usize = 8;

pub(super) const NAME: &str = "descent";
pub(super) const RESPONSES_NAME: &str = "responses";

/// What a re-solve keeps.
#[derive(Default)]
pub(super) struct DescentMemory {
    /// The symbolic analysis of the KKT matrix.
    pub kkt: Option<Box<Kkt>>,
    /// The multipliers of K's rows at the last solution.
    pub row_multipliers: Vec<f64>,
}

pub(super) fn has_potential(run: &Run) -> Result<bool> {
    run.problem.f.kernel.losses().map_or(Ok(false), Losses::has_potential)
}

/// Whether the players have no potential, and some may not be convex.
pub(super) fn needs_responses(run: &Run) -> Result<bool> {
    let Some(losses) = run.problem.f.kernel.losses() else { return Ok(false) };
    Ok(!(losses.are_convex(run.cx)? || losses.has_potential()?))
}

/// Whether the losses have a potential that is not known to be convex, or that is undefined at the start.
pub(crate) fn comes_first(run: &Run) -> Result<bool> {
    let Some(losses) = run.problem.f.kernel.losses() else { return Ok(false) };
    let is_undefined = || {
        let mut section = Section::at(run.x());
        run.problem.region.clip(&mut section.point);
        defined(run.problem.f.anchor(&mut section, run.cx)).map(|anchored| anchored.is_none())
    };
    // On a model that is large enough for products, the potential is the cheaper thing to look for.
    if matches!(run.problem.jacobian_form(), JacobianChoice::Iterative { .. }) && !losses.has_potential()? {
        return Ok(false);
    }
    let may_be_outside = !(run.is_warm() || run.problem.is_affine());
    Ok((!losses.are_convex(run.cx)? || may_be_outside && is_undefined()?) && losses.has_potential()?)
}

/// The rows of K. A descent's multipliers begin with theirs, and go on with those that are variables of the problem.
fn linear_row_count(problem: &Problem) -> usize {
    problem.region.ineq.rhs.len() + problem.region.eq.rhs.len()
}

/// The dual of the iterate, if K is a polyhedron with rows.
fn dual_of(run: &Run, point: &PrimalDualPoint) -> Option<Vec<f64>> {
    let problem = run.problem;
    let multipliers = point.multipliers.get(..linear_row_count(problem))?;
    problem.has_row_multipliers().then(|| problem.region.completed_dual(run.x(), multipliers.iter().copied()))
}

/// Passes a descent's points to the run, which records and judges them.
struct DescentReporter<'a, 'run> {
    run: &'a mut Run<'run>,
    losses: &'a dyn Losses,
    /// False if the points are only one player's.
    is_judged: bool,
    ending: Ending,
}

impl DescentReporter<'_, '_> {
    fn visit(&mut self, point: &PrimalDualPoint) {
        let problem = self.run.problem;
        let rows = linear_row_count(problem);
        let nonlinear_rows = problem.f.kernel.multipliers().len();
        let mut z = self.run.x().to_vec();
        let n = problem.f.kernel.multipliers().start;
        z[..n].copy_from_slice(&point.x[..n]);
        if let Some(multipliers) = point.multipliers.get(rows..rows + nonlinear_rows) {
            z[problem.f.kernel.multipliers()].copy_from_slice(multipliers);
        }
        problem.region.clip(&mut z);
        self.run.move_to(&z);
        self.run.mark_as_trial();
    }

    /// Also sets the subgradients at the kinks and the rows' multipliers, which the verdict needs.
    fn visit_with_duals(&mut self, point: &PrimalDualPoint) -> Result<()> {
        self.visit(point);
        let problem = self.run.problem;
        if !problem.f.kernel.kink_weights().is_empty() {
            let mut z = self.run.x().to_vec();
            self.losses.choose_pieces(&mut z, self.run.cx)?;
            self.run.move_to(&z);
        }
        self.run.set_dual(dual_of(self.run, point));
        Ok(())
    }
}

impl BarrierMonitor for DescentReporter<'_, '_> {
    fn watch(&self) -> &Watch {
        self.run.cx.watch
    }

    fn step(&mut self, point: &PrimalDualPoint, _: f64) -> Result<()> {
        self.visit(point);
        self.run.set_dual(dual_of(self.run, point));
        self.run.cx.count();
        let visited = self.run.x().to_vec();
        self.run.record(&visited)?;
        self.run.check_limit()
    }

    fn offer(&mut self, point: &PrimalDualPoint) -> Result<bool> {
        if self.is_judged {
            self.visit_with_duals(point)?;
            self.ending = attempt(self.run.settle())?.unwrap_or(Ending::Failed);
        }
        Ok(!(self.is_judged && self.ending.is_failed()))
    }
}

/// Records nothing, and accepts the first point that the descent into a domain offers.
struct DomainMonitor<'a> {
    watch: &'a Watch,
}

impl BarrierMonitor for DomainMonitor<'_> {
    fn watch(&self) -> &Watch {
        self.watch
    }

    fn step(&mut self, _: &PrimalDualPoint, _: f64) -> Result<()> {
        Ok(())
    }

    fn offer(&mut self, _: &PrimalDualPoint) -> Result<bool> {
        Ok(true)
    }
}

/// Moves x to where the rows of `domain` are positive. A row that is undefined, as the argument of the outer logarithm
/// in log(log(x)) may be, is left out until the rows nested in it are positive.
fn enter_domain(
    domain: &mut dyn NonlinearProgram,
    limits: &mut ProgramBounds,
    x: &mut Vec<f64>,
    watch: &Watch,
) -> Result<()> {
    const ROUGH: BarrierOptions =
        BarrierOptions { is_warm: false, final_mu: Some(0.1), finishes: false, max_steps: 100 };
    let n = x.len();
    let mut kkt = Kkt::new(&*domain)?;
    let mut rows = vec![0.0; limits.lower.len() - n];
    // A start with symmetries, or on a pole, may have no gradient that leads inside.
    let size = max_abs(x).max(1.0);
    for (i, x) in x.iter_mut().enumerate() {
        *x = clip(*x + PERTURBATION * size * uniform_hash(i), limits.lower[i], limits.upper[i]);
    }
    for _ in 0..MAX_NESTING {
        domain.values(x, &mut rows);
        if rows.iter().all(|row| *row > 0.0) {
            break;
        }
        for (i, row) in (n..).zip(&rows) {
            limits.lower[i] = if row.is_finite() { 0.0 } else { f64::NEG_INFINITY };
        }
        let mut point = PrimalDualPoint { x: x.clone(), multipliers: Vec::new() };
        descend(domain, limits, &mut kkt, &mut point, ROUGH, &mut DomainMonitor { watch })?;
        *x = point.x;
    }
    Ok(())
}

/// One descent from `point`, or from a point nearby at which the program is defined.
fn descend_from(
    reporter: &mut DescentReporter,
    memory: &mut DescentMemory,
    goal: ProgramGoal,
    point: &mut PrimalDualPoint,
    aim: BarrierOptions,
) -> Result<()> {
    let DescentReporter { losses, .. } = *reporter;
    let cx = reporter.run.cx;
    let (mut program, limits) = losses.program(goal, reporter.run.x(), cx)?;
    let kkt = match &mut memory.kkt {
        Some(kept) => kept,
        none => none.insert(Box::new(Kkt::new(&*program)?)),
    };
    let n = point.x.len();
    // It gives false if the program is undefined at the start.
    let mut run_descent = |point: &mut PrimalDualPoint, aim, reporter: &mut DescentReporter| {
        program.append_aggregates(&mut point.x);
        let ending = descend(&mut *program, &limits, kkt, point, aim, reporter);
        point.x.truncate(n);
        ending.map(|ending| ending.is_some())
    };
    if !run_descent(point, aim, reporter)? {
        let (mut domain, mut inside) = losses.program(ProgramGoal::Domain, reporter.run.x(), cx)?;
        inside.lower[..n].copy_from_slice(&limits.lower[..n]);
        inside.upper[..n].copy_from_slice(&limits.upper[..n]);
        enter_domain(&mut *domain, &mut inside, &mut point.x, cx.watch)?;
        run_descent(point, BarrierOptions { is_warm: false, ..aim }, reporter)?;
    }
    Ok(())
}

pub(super) fn descend_on_potential(
    run: &mut Run,
    memory: &mut DescentMemory,
    semismooth_memory: &mut SemismoothMemory,
) -> Result<Ending> {
    let problem = run.problem;
    let Some(losses) = problem.f.kernel.losses() else { return Ok(Ending::Failed) };
    let n = problem.f.kernel.multipliers().start;
    let is_warm = run.is_warm() && run.iterations() == 0;
    let mut multipliers = std::mem::take(&mut memory.row_multipliers);
    multipliers.resize(linear_row_count(problem), 0.0);
    multipliers.extend(&run.x()[problem.f.kernel.multipliers()]);
    let mut point = PrimalDualPoint { x: run.x()[..n].to_vec(), multipliers };
    let max_steps = if problem.f.kernel.kink_weights().is_empty() { MAX_STEPS } else { MAX_STEPS_WITH_KINKS };
    let mut aim = BarrierOptions { is_warm, final_mu: None, finishes: true, max_steps };
    let mut reporter = DescentReporter { run, losses, is_judged: true, ending: Ending::Failed };
    for number in 1..=MAX_DESCENTS {
        descend_from(&mut reporter, memory, ProgramGoal::Everyone, &mut point, aim)?;
        if reporter.ending.is_failed() {
            reporter.visit_with_duals(&point)?;
            reporter.ending = finish_by_newton(reporter.run, semismooth_memory)?;
        }
        let Ending::Deviate(better) = &reporter.ending else { break };
        if number < MAX_DESCENTS {
            let length = max_abs(&better[..n]).max(f64::MIN_POSITIVE);
            point.x = (0..n)
                .map(|i| better[i] + PERTURBATION * length * (uniform_hash(number * n + i) - 0.5))
                .collect();
            // A large barrier parameter could lead back to the point that was left.
            aim.is_warm = number % 2 == 0;
            reporter.ending = Ending::Failed;
        }
    }
    let dual = reporter.run.dual().filter(|_| reporter.ending.is_solved());
    memory.row_multipliers = dual.map_or(Vec::new(), |dual| dual[problem.region.aggregates.len()..].to_vec());
    Ok(reporter.ending)
}

/// Newton steps on the KKT conditions, in which kinks are complementarity conditions and cause no zigzag.
fn finish_by_newton(run: &mut Run, semismooth_memory: &mut SemismoothMemory) -> Result<Ending> {
    semismooth_memory.state = None;
    let dual = run.dual().map(<[f64]>::to_vec);
    if !all_finite(run.x()) || attempt(run.anchor())?.is_none() {
        return Ok(Ending::Failed);
    }
    let start = run.x().to_vec();
    let restart = |run: &mut Run| {
        run.move_to(&start);
        run.set_dual(dual.clone());
    };
    let may_linearize = linearized::suits(run);
    let mut ending = Ending::Failed;
    if run.problem.has_multipliers() {
        restart(run);
        run.begin_stage(semismooth::NAME);
        ending = semismooth::solve(run, semismooth_memory, SemismoothVariant::Newton)?;
    }
    if ending.is_failed() && may_linearize {
        restart(run);
        ending = linearized::refine(run, None)?;
    }
    if !ending.is_failed() {
        run.begin_stage(NAME);
    }
    Ok(ending)
}

/// Each player in turn descends on its own loss. That gives Newton steps a start at which nobody is at a maximum.
pub(super) fn best_responses(
    run: &mut Run,
    memory: &mut DescentMemory,
    semismooth_memory: &mut SemismoothMemory,
) -> Result<Ending> {
    let problem = run.problem;
    let Some(losses) = problem.f.kernel.losses() else { return Ok(Ending::Failed) };
    let n = problem.f.kernel.multipliers().start;
    let mut reporter = DescentReporter { run, losses, is_judged: false, ending: Ending::Failed };
    let mut point = PrimalDualPoint { x: reporter.run.x()[..n].to_vec(), multipliers: Vec::new() };
    for round in 0..MAX_ROUNDS {
        let before = point.x.clone();
        let mut multipliers: Vec<f64> = Vec::new();
        for player in 0..losses.player_count() {
            point.multipliers.clear();
            for (i, x) in point.x.iter_mut().enumerate() {
                *x += PERTURBATION * x.abs() * (uniform_hash(round * n + i) - 0.5);
            }
            descend_from(&mut reporter, memory, ProgramGoal::Player(player), &mut point, RESPONSE)?;
            reporter.visit(&point);
            multipliers.resize(point.multipliers.len().max(multipliers.len()), 0.0);
            // Each constraint gets the largest multiplier that any player has for it.
            for (largest, own) in multipliers.iter_mut().zip(&point.multipliers) {
                if own.abs() > largest.abs() {
                    *largest = *own;
                }
            }
        }
        let moved = before.iter().zip(&point.x).map(|(old, new)| (old - new).abs()).fold(0.0, f64::max);
        let is_last = moved <= CONVERGED_MOVE * max_abs(&point.x) || round + 1 == MAX_ROUNDS;
        if is_last || round == 1 {
            reporter.visit_with_duals(&PrimalDualPoint { x: point.x.clone(), multipliers })?;
            let ending = finish_by_newton(reporter.run, semismooth_memory)?;
            if ending.is_solved() || is_last {
                return Ok(ending);
            }
            reporter.visit(&point);
            reporter.run.begin_stage(RESPONSES_NAME);
        }
    }
    Ok(Ending::Failed)
}

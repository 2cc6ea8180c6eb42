//! Stages that lower the players' losses, where Newton steps would go to a maximum as gladly as to a minimum.

use equipoise_barrier::{Aim, Kkt, Monitor, Point, descend};
use equipoise_linalg::vector::{all_finite, clip, max_abs, uniform_hash};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::{attempt, defined};
use equipoise_problem::linear::Choice;
use equipoise_problem::program::{Goal, Limits, Losses, Program};
use equipoise_problem::{Problem, Result, Watch};

use super::newton;
use super::semismooth::{self, Course};
use crate::run::{Ending, Run};

/// The steps of one descent. At a kink they zigzag, so the stages that know kinks take over sooner.
const MOST_STEPS: usize = 5000;
const MOST_KINKED_STEPS: usize = 100;
/// Descents from a stationary point that a player would leave.
const ESCAPES: usize = 6;
/// Each begins with a move by this share of every variable, since a saddle may fall in many directions.
const SHAKE: f64 = 1e-2;
/// Rounds of best responses, the steps of each, and the barrier that they end at.
const ROUNDS: usize = 8;
const RESPONSE: Aim = Aim { is_warm: false, rough: Some(1e-7), most_steps: 100 };
/// Rounds end once they move x by less than this share.
const AT_REST: f64 = 1e-3;
/// The functions within a loss may be nested this deep for a start to be moved into their domains.
const NESTING: usize = 8;

pub(super) const NAME: &str = "descent";
pub(super) const RESPONSES: &str = "responses";

/// What a re-solve keeps.
#[derive(Default)]
pub(super) struct Kept {
    /// The symbolic analysis of the KKT matrix.
    pub kkt: Option<Box<Kkt>>,
    /// The multipliers of K's rows at the last solution.
    pub row_prices: Vec<f64>,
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
    if matches!(run.problem.jacobian_form(), Choice::Iterative { .. }) && !losses.has_potential()? {
        return Ok(false);
    }
    let may_be_outside = !(run.is_warm() || run.problem.is_affine());
    Ok((!losses.are_convex(run.cx)? || may_be_outside && is_undefined()?) && losses.has_potential()?)
}

/// The prices of K's rows, and of the constraints whose multipliers are unknowns.
fn price_counts(problem: &Problem) -> [usize; 2] {
    [problem.region.ineq.rhs.len() + problem.region.eq.rhs.len(), problem.f.kernel.multipliers().len()]
}

/// Puts a descent's points before the run.
struct Reporter<'a, 'run> {
    run: &'a mut Run<'run>,
    losses: &'a dyn Losses,
    /// False if the points are only one player's.
    is_judged: bool,
    ending: Ending,
}

impl Reporter<'_, '_> {
    fn visit(&mut self, point: &Point) {
        let problem = self.run.problem;
        let [rows, curved] = price_counts(problem);
        let mut z = self.run.x().to_vec();
        z[..point.x.len()].copy_from_slice(&point.x);
        if let Some(prices) = point.prices.get(rows..rows + curved) {
            z[problem.f.kernel.multipliers()].copy_from_slice(prices);
        }
        problem.region.clip(&mut z);
        self.run.move_to(&z);
        self.run.mark_as_trial();
    }

    /// With the kinks' slopes and the rows' prices.
    fn visit_fully(&mut self, point: &Point) -> Result<()> {
        self.visit(point);
        let problem = self.run.problem;
        if !problem.f.kernel.shares().is_empty() {
            let mut z = self.run.x().to_vec();
            self.losses.choose_pieces(&mut z, self.run.cx)?;
            self.run.move_to(&z);
        }
        let rows = price_counts(problem)[0];
        self.run.set_dual(
            point.prices.get(..rows).filter(|_| rows > 0 && problem.has_multipliers()).map(<[f64]>::to_vec),
        );
        Ok(())
    }
}

impl Monitor for Reporter<'_, '_> {
    fn watch(&self) -> &Watch {
        self.run.cx.watch
    }

    fn step(&mut self, point: &Point, _: f64) -> Result<()> {
        self.visit(point);
        if let (Some(prices), true) =
            (point.prices.get(..price_counts(self.run.problem)[0]), self.run.problem.has_multipliers())
        {
            self.run.set_dual((!prices.is_empty()).then(|| prices.to_vec()));
        }
        self.run.cx.count();
        let visited = self.run.x().to_vec();
        self.run.record(&visited)?;
        self.run.check_limit()
    }

    fn offer(&mut self, point: &Point) -> Result<bool> {
        if self.is_judged {
            self.visit_fully(point)?;
            self.ending = attempt(self.run.settle())?.unwrap_or(Ending::Failed);
        }
        Ok(!(self.is_judged && self.ending.is_failed()))
    }
}

/// Ends a descent on the domain's rows as soon as they are positive.
struct Entrance<'a> {
    watch: &'a Watch,
}

impl Monitor for Entrance<'_> {
    fn watch(&self) -> &Watch {
        self.watch
    }

    fn step(&mut self, _: &Point, _: f64) -> Result<()> {
        Ok(())
    }

    fn offer(&mut self, _: &Point) -> Result<bool> {
        Ok(true)
    }
}

/// Moves x to where the rows of `domain` are positive. A row that has no value waits for the ones inside it.
pub fn enter_domain(
    (domain, limits): (&mut dyn Program, &mut Limits),
    x: &mut Vec<f64>,
    watch: &Watch,
) -> Result<()> {
    const ROUGH: Aim = Aim { is_warm: false, rough: Some(0.1), most_steps: 100 };
    let n = x.len();
    let mut kkt = Kkt::new(domain.patterns())?;
    let mut rows = vec![0.0; limits.lower.len() - n];
    // A start with symmetries, or on a pole, may have no slope that leads inside.
    let size = max_abs(x).max(1.0);
    (0..n).for_each(|i| x[i] = clip(x[i] + SHAKE * size * uniform_hash(i), limits.lower[i], limits.upper[i]));
    for _ in 0..NESTING {
        domain.values(x, &mut rows);
        if rows.iter().all(|row| *row > 0.0) {
            break;
        }
        (n..)
            .zip(&rows)
            .for_each(|(i, row)| limits.lower[i] = if row.is_finite() { 0.0 } else { f64::NEG_INFINITY });
        let mut point = Point { x: x.clone(), prices: Vec::new() };
        descend((domain, limits), &mut kkt, &mut point, ROUGH, &mut Entrance { watch })?;
        *x = point.x;
    }
    Ok(())
}

/// One descent from `point`, or from a point nearby at which the program is defined.
fn descend_from(
    reporter: &mut Reporter,
    memory: &mut Kept,
    goal: Goal,
    point: &mut Point,
    aim: Aim,
) -> Result<()> {
    let Reporter { losses, .. } = *reporter;
    let cx = reporter.run.cx;
    let (mut program, limits) = losses.program(goal, reporter.run.x(), cx)?;
    let kkt = match &mut memory.kkt {
        Some(kept) => kept,
        none => none.insert(Box::new(Kkt::new(program.patterns())?)),
    };
    if descend((&mut *program, &limits), kkt, point, aim, reporter)?.is_none() {
        let (mut domain, mut inside) = losses.program(Goal::Domain, reporter.run.x(), cx)?;
        let n = point.x.len();
        inside.lower[..n].copy_from_slice(&limits.lower[..n]);
        inside.upper[..n].copy_from_slice(&limits.upper[..n]);
        enter_domain((&mut *domain, &mut inside), &mut point.x, cx.watch)?;
        descend((&mut *program, &limits), kkt, point, Aim { is_warm: false, ..aim }, reporter)?;
    }
    Ok(())
}

pub(super) fn descend_on_potential(
    run: &mut Run,
    memory: &mut Kept,
    newton: &mut semismooth::Kept,
) -> Result<Ending> {
    let problem = run.problem;
    let Some(losses) = problem.f.kernel.losses() else { return Ok(Ending::Failed) };
    let n = problem.f.kernel.multipliers().start;
    let is_warm = run.is_warm() && run.iterations() == 0;
    let mut prices = std::mem::take(&mut memory.row_prices);
    prices.resize(price_counts(problem)[0], 0.0);
    prices.extend(&run.x()[problem.f.kernel.multipliers()]);
    let mut point = Point { x: run.x()[..n].to_vec(), prices };
    let most_steps = if problem.f.kernel.shares().is_empty() { MOST_STEPS } else { MOST_KINKED_STEPS };
    let mut aim = Aim { is_warm, rough: None, most_steps };
    let mut reporter = Reporter { run, losses, is_judged: true, ending: Ending::Failed };
    for escape in 1..=ESCAPES {
        descend_from(&mut reporter, memory, Goal::Everyone, &mut point, aim)?;
        if reporter.ending.is_failed() {
            reporter.visit_fully(&point)?;
            reporter.ending = polish(reporter.run, newton)?;
        }
        let Ending::Deviate(better) = &reporter.ending else { break };
        if escape < ESCAPES {
            let length = max_abs(&better[..n]).max(f64::MIN_POSITIVE);
            point.x =
                (0..n).map(|i| better[i] + SHAKE * length * (uniform_hash(escape * n + i) - 0.5)).collect();
            // A large barrier could lead back to the point that was left.
            aim.is_warm = escape % 2 == 0;
            reporter.ending = Ending::Failed;
        }
    }
    memory.row_prices =
        reporter.run.dual().filter(|_| reporter.ending.is_solved()).unwrap_or_default().to_vec();
    Ok(reporter.ending)
}

/// Newton steps on the conditions, which know the kinks.
fn polish(run: &mut Run, newton: &mut semismooth::Kept) -> Result<Ending> {
    newton.linearization = None;
    let dual = run.dual().map(<[f64]>::to_vec);
    if !all_finite(run.x()) || attempt(run.anchor())?.is_none() {
        return Ok(Ending::Failed);
    }
    let start = run.x().to_vec();
    let restart = |run: &mut Run| {
        run.move_to(&start);
        run.set_dual(dual.clone());
    };
    let may_linearize = newton::suits(run);
    let mut ending = Ending::Failed;
    if run.problem.has_multipliers() {
        restart(run);
        run.begin_stage(semismooth::NAME);
        ending = semismooth::follow(run, newton, Course::Descent)?;
    }
    if ending.is_failed() && may_linearize {
        restart(run);
        ending = newton::refine(run, None)?;
    }
    if !ending.is_failed() {
        run.begin_stage(NAME);
    }
    Ok(ending)
}

/// Each player in turn descends on its own loss. That gives Newton steps a start at which nobody is at a maximum.
pub(super) fn respond(run: &mut Run, memory: &mut Kept, newton: &mut semismooth::Kept) -> Result<Ending> {
    let problem = run.problem;
    let Some(losses) = problem.f.kernel.losses() else { return Ok(Ending::Failed) };
    let n = problem.f.kernel.multipliers().start;
    let mut reporter = Reporter { run, losses, is_judged: false, ending: Ending::Failed };
    let mut point = Point { x: reporter.run.x()[..n].to_vec(), prices: Vec::new() };
    for round in 0..ROUNDS {
        let before = point.x.clone();
        let mut prices = Vec::new();
        for player in 0..losses.player_count() {
            point.prices.clear();
            point
                .x
                .iter_mut()
                .enumerate()
                .for_each(|(i, x)| *x += SHAKE * x.abs() * (uniform_hash(round * n + i) - 0.5));
            descend_from(&mut reporter, memory, Goal::Player(player), &mut point, RESPONSE)?;
            reporter.visit(&point);
            prices.resize(point.prices.len().max(prices.len()), 0.0);
            let own = prices
                .iter_mut()
                .zip(&point.prices)
                .filter(|(all, own): &(&mut f64, &f64)| own.abs() > all.abs());
            own.for_each(|(all, own)| *all = *own);
        }
        let moved = before.iter().zip(&point.x).map(|(old, new)| (old - new).abs()).fold(0.0, f64::max);
        let is_last = moved <= AT_REST * max_abs(&point.x) || round + 1 == ROUNDS;
        if is_last || round == 1 {
            reporter.visit_fully(&Point { x: point.x.clone(), prices })?;
            let ending = polish(reporter.run, newton)?;
            if ending.is_solved() || is_last {
                return Ok(ending);
            }
            reporter.visit(&point);
            reporter.run.begin_stage(RESPONSES);
        }
    }
    Ok(Ending::Failed)
}

//! Solves the MPEC's nonlinear programs for the present parameters by the barrier method: a relaxation, or one
//! branch.

use equipoise_barrier::{BarrierMonitor, BarrierOptions, Kkt, PrimalDualPoint, descend};
use equipoise_expression::{Leaf, Program};
use equipoise_linalg::vector::{all_finite, clip, larger, max_abs, uniform_hash};
use equipoise_problem::program::{NonlinearProgram, ProgramBounds};
use equipoise_problem::{Options, Result, Status, Watch, check};
use equipoise_solver::Offered;

use super::lifted::{Mpec, Pair, SETTINGS, Setting};
use super::scaling::{InUnits, Units};
use super::tracker::Tracker;
use crate::compile::formulas::LoadedNlp;
use crate::instance::ModelInstance;

const MOST_STEPS: usize = 500;
/// The most descents on a branch, where each ends at a stationary point that is no minimum.
const MOST_ESCAPES: usize = 3;
/// The relative perturbation of the start of each further one.
const ESCAPE_PERTURBATION: f64 = 1e-3;
/// Newton steps that may follow a descent on a branch with kinks.
const POLISHING: usize = 50;

/// The barrier parameter at which a penalized descent ends, unless it has found its active set by then.
const PENALTY_BARRIER: f64 = 1e-10;
/// That of a descent with bounded products, as a fraction of their bound.
const SCHOLTES_BARRIER: f64 = 1e-2;

/// What is asked of the pairs' products in place of being zero.
pub(super) enum Relaxation {
    /// They are added to the loss with this weight.
    Penalty(f64),
    Bound(f64),
}

/// For each pair, whether its unknown is held on the bound. Otherwise its slack is zero.
pub(super) type Branch = Vec<bool>;

/// A point that has passed the verdict on its branch.
#[derive(Clone)]
pub(super) struct BranchSolution {
    pub point: PrimalDualPoint,
    pub branch: Branch,
    pub loss: f64,
    pub residual: f64,
}

/// What is kept from one solve to the next.
#[derive(Default)]
pub(super) struct BranchCache {
    pub judge: Option<Box<ModelInstance>>,
    kkt: Option<Box<Kkt>>,
    /// The last ones that were chosen.
    pub units: Option<Units>,
}

pub(super) struct Branches<'a, 'run> {
    pub mpec: &'a Mpec,
    pub tracker: &'a mut Tracker<'run>,
    pub kept: &'a mut BranchCache,
    /// The model's own parameters, and then the settings.
    parameters: Vec<f64>,
    /// With both sides of every pair open.
    pub limits: ProgramBounds,
    /// For each pair: whether its unknown can move, and its bound is finite.
    pub is_live: Vec<bool>,
    pub units: Units,
}

struct BranchMonitor<'a, 'run> {
    tracker: &'a mut Tracker<'run>,
    /// `None` accepts any point.
    solver: Option<&'a mut ModelInstance>,
    offered: Offered,
}

/// The unknowns of a branch's conditions.
fn unknowns(solver: &ModelInstance, point: &PrimalDualPoint) -> Result<Vec<f64>> {
    let mut z = [&point.x[..], &point.multipliers[..solver.multiplier_places().len()]].concat();
    if z.len() < solver.compiled.dim() {
        let region = &solver.solver.problem.region;
        z.resize(solver.compiled.dim(), 0.0);
        solver.forces.choose_pieces(&mut z, &region.lower, &region.upper)?;
    }
    Ok(z)
}

impl BarrierMonitor for BranchMonitor<'_, '_> {
    fn watch(&self) -> &Watch {
        self.tracker.watch
    }

    fn step(&mut self, point: &PrimalDualPoint, error: f64) -> Result<()> {
        self.tracker.step(&point.x, error)
    }

    fn offer(&mut self, point: &PrimalDualPoint) -> Result<bool> {
        let Some(solver) = &mut self.solver else { return Ok(true) };
        let z = unknowns(solver, point)?;
        self.offered = if all_finite(&z) {
            solver.solver.offer(&z, None, self.tracker.watch)?
        } else {
            Offered::Refused
        };
        Ok(!matches!(self.offered, Offered::Refused))
    }
}

impl<'a, 'run> Branches<'a, 'run> {
    pub fn new(
        mpec: &'a Mpec,
        own: &[f64],
        kept: &'a mut BranchCache,
        tracker: &'a mut Tracker<'run>,
    ) -> Result<Self> {
        let probe = &mpec.probe;
        let count = probe.output_count() / 3;
        let mut values = probe.values()?;
        probe.run(Leaf::Parameter, own, &mut values);
        let [mut lower, mut upper] = [1, 2]
            .map(|part| (0..count).map(|i| probe.output(&values, part * count + i)).collect::<Vec<_>>());
        check::limits("lower", &mut lower, -1.0)?;
        check::limits("upper", &mut upper, 1.0)?;
        let forces = probe.infinities(&values);
        let mut parameters = own.to_vec();
        let mut is_live = Vec::new();
        for (at, &Pair { unknown, side, .. }) in mpec.pairs.iter().enumerate() {
            let bound = [lower[unknown], upper[unknown]][side];
            if bound.is_finite() && forces[unknown] == [f64::INFINITY, f64::NEG_INFINITY][side] {
                [lower[unknown], upper[unknown]] = [bound; 2];
            }
            let counts = lower[unknown] < upper[unknown];
            let is_idle = !counts && (at == 0 || mpec.pairs[at - 1].unknown != unknown);
            is_live.push(counts && bound.is_finite());
            lower.push(if is_idle { f64::NEG_INFINITY } else { 0.0 });
            upper.push(if is_idle || is_live[at] { f64::INFINITY } else { 0.0 });
            let mut settings = [0.0; SETTINGS];
            settings[Setting::IsHeld as usize] =
                f64::from(!counts && bound == probe.output(&values, (1 + side) * count + unknown));
            settings[Setting::Counts as usize] = f64::from(counts);
            settings[Setting::LeastSlack as usize] = lower[count + at];
            settings[Setting::MostSlack as usize] = upper[count + at];
            settings[Setting::Anchor as usize] = if bound.is_finite() { bound } else { 0.0 };
            parameters.extend(settings);
        }
        let constraints = &mpec.branch.model.constraints;
        for (constraint, is_unlimited) in
            constraints.iter().zip(mpec.relaxed.load(&parameters)?.unlimited_rows())
        {
            lower.push(if constraint.is_equation { 0.0 } else { f64::NEG_INFINITY });
            upper.push(if is_unlimited && !constraint.is_equation { f64::INFINITY } else { 0.0 });
        }
        lower.resize(lower.len() + mpec.pairs.len(), f64::NEG_INFINITY);
        upper.resize(lower.len(), f64::INFINITY);
        let n = mpec.branch.model.dim();
        let plain = || Units { unknowns: vec![1.0; n], rows: vec![1.0; lower.len() - n], loss: 1.0 };
        let units = kept.units.clone().unwrap_or_else(plain);
        Ok(Self { mpec, tracker, kept, parameters, limits: ProgramBounds { lower, upper }, is_live, units })
    }

    pub fn dim(&self) -> usize {
        self.mpec.branch.model.dim()
    }

    pub fn program(&self) -> Result<LoadedNlp<'a>> {
        self.mpec.relaxed.load(&self.parameters)
    }

    pub fn loss_at(&self, x: &[f64]) -> Result<f64> {
        Ok(self.program()?.values(x, &mut vec![0.0; self.limits.lower.len() - x.len()]))
    }

    /// The point with these unknowns, and with the slacks that their forces ask for.
    pub fn lift(&self, unknowns: &[f64]) -> Result<PrimalDualPoint> {
        let probe = &self.mpec.probe;
        let entry = |i: usize| {
            clip(unknowns.get(i).copied().unwrap_or(0.0), self.limits.lower[i], self.limits.upper[i])
        };
        let mut x: Vec<f64> = (0..self.dim()).map(entry).collect();
        let values_of = |program: &Program, x: &[f64]| {
            let mut values = program.values()?;
            program.run(Leaf::Parameter, &self.parameters, &mut values);
            program.run(Leaf::Variable, x, &mut values);
            Result::Ok(values)
        };
        let auxiliary = &self.mpec.auxiliary;
        let values = values_of(auxiliary, &x)?;
        let first = self.mpec.is_hidden.len() - auxiliary.output_count();
        for k in 0..auxiliary.output_count() {
            x[first + k] =
                Some(auxiliary.output(&values, k)).filter(|value| value.is_finite()).unwrap_or(0.0);
        }
        let values = values_of(probe, &x)?;
        for (pair, _) in self.live_pairs() {
            let force = probe.output(&values, pair.unknown) * [1.0, -1.0][pair.side];
            x[pair.slack] = if force.is_finite() { larger(0.0, force) } else { 0.0 };
        }
        Ok(PrimalDualPoint { x, multipliers: Vec::new() })
    }

    pub fn live_pairs(&self) -> impl Iterator<Item = (&'a Pair, usize)> {
        self.mpec.pairs.iter().zip(0..).filter(|(_, at)| self.is_live[*at])
    }

    /// The gap to the bound, and the slack.
    pub fn sides(&self, pair: &Pair, x: &[f64]) -> [f64; 2] {
        let bound = [&self.limits.lower, &self.limits.upper][pair.side][pair.unknown];
        [(x[pair.unknown] - bound).abs(), x[pair.slack]]
    }

    pub fn sides_in_units(&self, pair: &Pair, x: &[f64]) -> [f64; 2] {
        let [gap, slack] = self.sides(pair, x);
        [gap / self.units.unknowns[pair.unknown], slack / self.units.unknowns[pair.slack]]
    }

    /// The most by which a pair fails, in the units.
    pub fn mismatch(&self, x: &[f64]) -> f64 {
        self.live_pairs()
            .map(|(pair, _)| self.sides_in_units(pair, x))
            .map(|[gap, slack]| gap.min(slack))
            .fold(0.0, larger)
    }

    pub fn nearest(&self, x: &[f64]) -> Branch {
        let mut branch = vec![false; self.is_live.len()];
        for (pair, at) in self.live_pairs() {
            let [gap, slack] = self.sides_in_units(pair, x);
            let is_nearer =
                pair.side == 0 || x[pair.unknown] - self.limits.lower[pair.unknown] > self.sides(pair, x)[0];
            branch[at] = gap <= slack && is_nearer;
            if branch[at] && at > 0 && self.mpec.pairs[at - 1].unknown == pair.unknown {
                branch[at - 1] = false;
            }
        }
        branch
    }

    /// Descends on a relaxation. False if it doesn't converge.
    pub fn relax(&mut self, point: &mut PrimalDualPoint, relaxation: Relaxation) -> Result<bool> {
        let (weight, most, final_mu) = match relaxation {
            Relaxation::Penalty(weight) => (weight, f64::INFINITY, PENALTY_BARRIER),
            Relaxation::Bound(most) => (0.0, most, SCHOLTES_BARRIER * most),
        };
        let mut parameters = self.parameters.clone();
        let first_setting = parameters.len() - SETTINGS * self.is_live.len();
        let mut limits = self.limits.clone();
        let first = limits.upper.len() - self.is_live.len();
        for (pair, at) in self.live_pairs() {
            let unit = self.units.unknowns[pair.unknown] * self.units.unknowns[pair.slack];
            parameters[first_setting + SETTINGS * at + Setting::Penalty as usize] =
                weight * self.units.loss / unit;
            limits.upper[first + at] = most * unit;
        }
        let is_warm = !point.multipliers.is_empty();
        let aim = BarrierOptions {
            is_warm,
            final_mu: Some(final_mu),
            finishes: weight > 0.0,
            max_steps: MOST_STEPS,
        };
        let mut program = self.mpec.relaxed.load(&parameters)?;
        let mut judge = BranchMonitor { tracker: self.tracker, solver: None, offered: Offered::Refused };
        let kkt = kkt(&mut self.kept.kkt, &program)?;
        Ok(descend_in(&self.units, &mut program, &limits, kkt, point, aim, &mut judge)? == Some(true))
    }

    /// Puts the judge on a branch, and returns that branch's limits.
    fn enter(&mut self, branch: &Branch) -> Result<ProgramBounds> {
        let mut limits = self.limits.clone();
        let mut parameters = self.parameters.clone();
        let first = parameters.len() - SETTINGS * branch.len();
        for (&Pair { unknown, slack, .. }, at) in self.live_pairs() {
            let settings = &mut parameters[first + SETTINGS * at..];
            if !branch[at] {
                settings[Setting::MostSlack as usize] = 0.0;
                limits.upper[slack] = 0.0;
                continue;
            }
            settings[Setting::IsHeld as usize] = 1.0;
            [limits.lower[unknown], limits.upper[unknown]] = [settings[Setting::Anchor as usize]; 2];
        }
        match &mut self.kept.judge {
            Some(judge) => {
                (judge.solver.options.tol, judge.solver.options.atol) =
                    (self.tracker.options.tol, self.tracker.options.atol);
                judge.apply(&parameters, true)?
            }
            none => {
                let options = Options {
                    tol: self.tracker.options.tol,
                    atol: self.tracker.options.atol,
                    threads: self.tracker.options.threads,
                    max_iter: POLISHING,
                    ..Options::default()
                };
                *none = Some(Box::new(ModelInstance::of(self.mpec.branch.clone(), parameters, options)?));
            }
        }
        Ok(limits)
    }

    /// The verdict on a point of a branch.
    pub fn judge(&mut self, point: &PrimalDualPoint, branch: &Branch) -> Result<Offered> {
        self.enter(branch)?;
        let mut judge = BranchMonitor {
            tracker: self.tracker,
            solver: self.kept.judge.as_deref_mut(),
            offered: Offered::Refused,
        };
        judge.offer(point).map(|_| judge.offered)
    }

    /// Descends on a branch, from a point nearby.
    pub fn solve(&mut self, mut point: PrimalDualPoint, branch: Branch) -> Result<Option<BranchSolution>> {
        let limits = self.enter(&branch)?;
        let mut program = self.program()?;
        let n = self.dim();
        let BranchCache { judge: Some(solver), kkt: kept, .. } = &mut *self.kept else { return Ok(None) };
        let aim = BarrierOptions { is_warm: true, final_mu: None, finishes: true, max_steps: MOST_STEPS };
        let kkt = kkt(kept, &program)?;
        for escape in 1..=MOST_ESCAPES {
            let mut judge =
                BranchMonitor { tracker: self.tracker, solver: Some(solver), offered: Offered::Refused };
            let is_defined =
                descend_in(&self.units, &mut program, &limits, kkt, &mut point, aim, &mut judge)?.is_some();
            let mut offered = judge.offered;
            if is_defined
                && all_finite(&point.x)
                && all_finite(&point.multipliers)
                && matches!(offered, Offered::Refused)
                && !solver.solver.problem.f.kernel.kink_weights().is_empty()
            {
                let start = unknowns(solver, &point)?;
                let outcome =
                    self.tracker.watch.nested(|watch| solver.solve_conditions(Some(&start), watch))?;
                offered = if outcome.status == Status::Solved {
                    Offered::Solved(outcome.residual)
                } else {
                    offered
                };
            }
            match offered {
                Offered::Refused => break,
                Offered::Better(better) => {
                    let length = ESCAPE_PERTURBATION * max_abs(&better[..n]);
                    point.x =
                        (0..n).map(|i| better[i] + length * (uniform_hash(escape * n + i) - 0.5)).collect();
                }
                Offered::Solved(residual) => {
                    let z = solver.solver.start().0.unwrap_or_default();
                    point.x.copy_from_slice(&z[..n]);
                    point.multipliers[..solver.multiplier_places().len()]
                        .copy_from_slice(&z[n..n + solver.multiplier_places().len()]);
                    let loss = program.values(&point.x, &mut vec![0.0; point.multipliers.len()]);
                    return Ok(Some(BranchSolution { point, branch, loss, residual }));
                }
            }
        }
        Ok(None)
    }
}

fn descend_in(
    units: &Units,
    program: &mut LoadedNlp,
    limits: &ProgramBounds,
    kkt: &mut Kkt,
    point: &mut PrimalDualPoint,
    aim: BarrierOptions,
    monitor: &mut BranchMonitor,
) -> Result<Option<bool>> {
    let mut scaled = units.scaled(point);
    let limits = units.scaled_bounds(limits);
    let end =
        descend(&mut InUnits(program, units), &limits, kkt, &mut scaled, aim, &mut InUnits(monitor, units));
    *point = units.unscaled(&scaled);
    end
}

fn kkt<'a>(kept: &'a mut Option<Box<Kkt>>, program: &dyn NonlinearProgram) -> Result<&'a mut Kkt> {
    match kept {
        Some(kkt) => Ok(kkt),
        none => Ok(none.insert(Box::new(Kkt::new(program)?))),
    }
}

//! The main loop: Newton steps on barrier problems whose weight falls to zero.

use equipoise_linalg::vector::{axpy, clip, dot, larger, max_abs, smaller};
use equipoise_problem::Result;
use equipoise_problem::program::{Limits, Program};

use crate::filter::{Filter, Standing};
use crate::kkt::Kkt;
use crate::state::{Monitor, Place, Point, SIGNS, State, Step};

/// The first weight of the barrier, and the share by which the start is moved off its bounds.
const COLD: [f64; 2] = [0.1, 1e-2];
const WARM: [f64; 2] = [1e-3, 1e-3];
/// A barrier problem counts as solved at this multiple of its weight. That then falls by a factor, or to a power.
const SOLVED: f64 = 10.0;
const FALL: [f64; 2] = [0.2, 1.5];
/// Below this weight the active set shows, and at the second nothing is left to gain.
const LAST_BARRIERS: [f64; 2] = [1e-4, 1e-20];
/// Below this weight, rounding errors may keep a barrier problem from counting as solved.
const LOST: f64 = 1e-8;
/// Errors count for less once the prices are larger than this on average. First guesses beyond the second are dropped.
const LARGE_PRICES: [f64; 2] = [100.0, 1e3];
/// A step below this share of each entry changes nothing that a search could see.
const TINY: f64 = 1e-14;
/// Steps in a row that leave the infeasibility, and change the merit by less than these shares of itself or of the
/// barrier. After those the barrier falls, or feasibility is restored.
const IDLE: (usize, [f64; 2]) = (8, [1e-12, 1e-3]);
/// Corrections for the rows' curvature, and the share of the infeasibility that each may leave.
const CORRECTIONS: (usize, f64) = (4, 0.99);
/// Searches in a row that the filter may cut short before it is cleared, and how often that is done.
const CLEARINGS: [usize; 2] = [5, 5];
/// An equation and an inequality may be missed by these shares of the barrier times their prices. Where the rows leave no
/// interior, the prices would otherwise grow without end. But along unstable dynamics a tiny miss gains much, and leads astray.
const YIELD: [f64; 2] = [1e-9, 1e-6];
const RUNAWAY: f64 = 1e20;

/// How a descent starts and ends.
#[derive(Clone, Copy)]
pub struct Aim {
    /// Whether the start and its prices solve a problem nearby.
    pub is_warm: bool,
    /// If given, the descent ends once its barrier is this low, and offers that point as it is.
    pub rough: Option<f64>,
    pub most_steps: usize,
}

fn inside(value: f64, lower: f64, upper: f64, share: f64) -> f64 {
    let margin = |bound: f64| {
        if bound.is_finite() { share * smaller(larger(1.0, bound.abs()), upper - lower) } else { 0.0 }
    };
    clip(value, lower + margin(lower), upper - margin(upper))
}

/// Moves `point` to where the descent ends. `None` if the program is undefined at the start, and else whether the
/// monitor has accepted it.
pub fn descend(
    (program, limits): (&mut dyn Program, &Limits),
    kkt: &mut Kkt,
    point: &mut Point,
    aim: Aim,
    monitor: &mut dyn Monitor,
) -> Result<Option<bool>> {
    kkt.forget_lift();
    let moved = |share: f64| Point {
        x: point
            .x
            .iter()
            .enumerate()
            .map(|(i, &x)| inside(x, limits.lower[i], limits.upper[i], share))
            .collect(),
        prices: point.prices.clone(),
    };
    if aim.rough.is_none()
        && let Some(mut state) = State::new((program, limits), kkt, monitor, &moved(0.0))
        && let Some(found) =
            if aim.is_warm { state.finish_from_start()? } else { state.offer_if_at_rest()? }
    {
        *point = found;
        return Ok(Some(true));
    }
    let [barrier, share] = if aim.is_warm { WARM } else { COLD };
    let Some(mut state) = State::new((program, limits), kkt, monitor, &moved(share)) else { return Ok(None) };
    state.barrier = aim.rough.filter(|_| aim.is_warm).map_or(barrier, |rough| clip(rough, barrier, COLD[0]));
    let mut barrier =
        Barrier { walls: state.walls(), filter: Filter::new(0.0), state, cut_short: 0, clearings: 0 };
    barrier.start(share, aim.is_warm)?;
    let found = barrier.run(aim)?;
    *point = found.clone().unwrap_or_else(|| barrier.state.point());
    Ok(Some(found.is_some()))
}

pub(crate) struct Barrier<'a> {
    pub state: State<'a>,
    pub walls: Vec<(usize, usize)>,
    pub filter: Filter,
    cut_short: usize,
    clearings: usize,
}

impl Barrier<'_> {
    pub fn standing(&self) -> Standing {
        self.state.standing(&self.state.here, &self.walls)
    }

    fn start(&mut self, share: f64, is_warm: bool) -> Result<()> {
        let state = &mut self.state;
        for (i, miss) in (state.n..).zip(&mut state.here.misses) {
            let slack = inside(state.here.w[i], state.bounds[0][i], state.bounds[1][i], share);
            *miss += std::mem::replace(&mut state.here.w[i], slack) - slack;
        }
        let forces = state.forces(1.0);
        for &(side, i) in &self.walls {
            let central = state.barrier / state.gap(&state.here.w, (side, i));
            state.held[side][i] =
                if is_warm { clip(SIGNS[side] * forces[i], central, central / share / share) } else { 1.0 };
        }
        self.filter = Filter::new(self.standing().infeasibility);
        if is_warm { Ok(()) } else { self.estimate_prices() }
    }

    /// The forces that the bounds' prices leave.
    fn imbalance(&self) -> Vec<f64> {
        let mut forces = self.state.forces(1.0);
        self.walls.iter().for_each(|&(side, i)| forces[i] -= SIGNS[side] * self.state.held[side][i]);
        (0..forces.len()).filter(|&i| self.state.is_fixed(i)).for_each(|i| forces[i] = 0.0);
        forces
    }

    /// By least squares.
    pub fn estimate_prices(&mut self) -> Result<()> {
        self.state.prices.fill(0.0);
        let forces = self.imbalance();
        let state = &mut self.state;
        state.stiffness.fill(1.0);
        state.find_curvature(None);
        if !state.prices.is_empty() && state.factor([0.0; 2], false)? {
            let step = state.solve(&forces, &vec![0.0; state.prices.len()]);
            if max_abs(&step.prices) <= LARGE_PRICES[1] {
                state.prices = step.prices;
            }
        }
        Ok(())
    }

    /// That of the barrier problem.
    fn error(&self) -> f64 {
        let state = &self.state;
        let held = self.walls.iter().map(|&(side, i)| state.held[side][i]).sum::<f64>();
        let priced = state.prices.iter().map(|price| price.abs()).sum::<f64>();
        let size = |sum: f64, count: usize| larger(1.0, sum / count.max(1) as f64 / LARGE_PRICES[0]);
        let off_centre = |&(side, i): &(usize, usize)| {
            (state.held[side][i] * state.gap(&state.here.w, (side, i)) - state.barrier).abs()
        };
        let pairs = self.walls.iter().map(off_centre).fold(0.0, larger) / size(held, self.walls.len());
        let forces = max_abs(&self.imbalance()) / size(held + priced, self.walls.len() + state.prices.len());
        larger(larger(pairs, forces), max_abs(&self.unyielded(state.here.misses.clone())))
    }

    fn run(&mut self, aim: Aim) -> Result<Option<Point>> {
        let mut idle = 0;
        let mut has_moved = true;
        let mut has_strayed = false;
        let mut steps = 0;
        while steps < aim.most_steps {
            let error = self.error();
            // The barrier may have fallen at a saddle, and so far that no error near the minimum counts as solved.
            let may_finish = aim.rough.is_none() && self.state.barrier <= LAST_BARRIERS[0];
            let is_near = error <= SOLVED * LAST_BARRIERS[0];
            if std::mem::replace(&mut has_strayed, may_finish && !is_near && self.state.barrier < LOST)
                && is_near
                && let Some(found) = self.state.finish(&self.walls)?
            {
                return Ok(Some(found));
            }
            if error <= SOLVED * self.state.barrier || idle >= IDLE.0 {
                let barrier = self.state.barrier;
                if aim.rough.is_some_and(|rough| barrier <= rough) {
                    let point = self.state.point();
                    return Ok(self.state.monitor.offer(&point)?.then_some(point));
                }
                if may_finish
                    && std::mem::take(&mut has_moved)
                    && let Some(found) = self.state.finish(&self.walls)?
                {
                    return Ok(Some(found));
                }
                if barrier <= LAST_BARRIERS[1] {
                    break;
                }
                self.state.barrier =
                    smaller(FALL[0] * barrier, barrier.powf(FALL[1])).max(aim.rough.unwrap_or(0.0));
                self.filter.clear();
                idle = 0;
                continue;
            }
            let before = self.standing();
            steps += 1;
            has_moved = true;
            let is_feasible = max_abs(&self.state.here.misses) <= (SOLVED * self.state.barrier).max(TINY);
            if (idle + 1 == IDLE.0 && !is_feasible) || !self.step()? {
                // Without infeasibility there is nothing to restore, and rounding errors have ended the search.
                if is_feasible {
                    idle = IDLE.0;
                } else if !self.restore()? {
                    return if aim.rough.is_none() { self.state.finish(&self.walls) } else { Ok(None) };
                }
            }
            let after = self.standing();
            let is_idle = (before.merit - after.merit).abs()
                <= larger(IDLE.1[0] * before.merit.abs(), IDLE.1[1] * self.state.barrier)
                && after.infeasibility >= 0.5 * before.infeasibility;
            idle = if is_idle { idle + 1 } else { 0 };
            self.state.report(error)?;
            if max_abs(&self.state.here.w[..self.state.n]) > RUNAWAY {
                break;
            }
        }
        Ok(None)
    }

    /// The part of some misses that the rows' prices don't excuse.
    fn unyielded(&self, mut misses: Vec<f64>) -> Vec<f64> {
        let state = &self.state;
        for (i, (miss, price)) in (state.n..).zip(misses.iter_mut().zip(&state.prices)) {
            *miss -= YIELD[usize::from(!state.is_fixed(i))] * state.barrier * price;
        }
        misses
    }

    fn solve(&mut self, forces: &[f64], misses: Vec<f64>) -> Step {
        let misses = self.unyielded(misses);
        self.state.solve(forces, &misses)
    }

    /// False if no step was accepted.
    fn step(&mut self) -> Result<bool> {
        let state = &mut self.state;
        let slopes = state.lean_on(&self.walls);
        let mut forces = state.forces(1.0);
        axpy(1.0, &slopes, &mut forces);
        state.find_curvature(Some(1.0));
        if !state.factor(YIELD.map(|share| share * state.barrier), true)? {
            return Ok(false);
        }
        let step = self.solve(&forces, self.state.here.misses.clone());
        let state = &self.state;
        let slope = dot(&slopes, &step.w) + dot(&state.gradient, &step.w[..state.n]);
        let Some((step, t, next)) = self.search(step, slope, &forces)? else {
            self.state.evaluated(self.state.here.w.clone());
            return Ok(false);
        };
        axpy(t, &step.prices, &mut self.state.prices);
        self.state.advance(&step, next, &self.walls);
        Ok(true)
    }

    fn search(&mut self, step: Step, slope: f64, forces: &[f64]) -> Result<Option<(Step, f64, Place)>> {
        let here = self.standing();
        let share = |(change, w): (&f64, &f64)| if *change == 0.0 { 0.0 } else { (change / w).abs() };
        let length = step.w.iter().zip(&self.state.here.w).map(share).fold(0.0, larger);
        let longest = self.state.longest(&step, &self.walls);
        let shortest = larger(
            self.filter.shortest_step(here, slope),
            larger(f64::EPSILON / length, f64::EPSILON.powi(2)),
        );
        let mut t = longest;
        let mut is_barred = false;
        while t >= shortest || t == longest && t > 0.0 {
            if let Some(next) = self.state.along_without_poles(&step, t)? {
                let trial = self.state.standing(&next, &self.walls);
                if length <= TINY || self.filter.accepts(here, trial, t, slope) {
                    self.note_search(is_barred);
                    return Ok(Some((step, t, next)));
                }
                is_barred = !self.filter.admits(trial);
                if t == longest
                    && trial.infeasibility >= here.infeasibility
                    && trial.infeasibility > 0.0
                    && let Some(found) = self.correct(next, (t, slope), forces)?
                {
                    return Ok(Some(found));
                }
            }
            t *= 0.5;
        }
        Ok(None)
    }

    /// Old entries of the filter may block the way to a solution.
    fn note_search(&mut self, is_barred: bool) {
        self.cut_short = if is_barred { self.cut_short + 1 } else { 0 };
        if self.cut_short >= CLEARINGS[0] && self.clearings < CLEARINGS[1] {
            self.filter.clear();
            self.cut_short = 0;
            self.clearings += 1;
        }
    }

    /// Bends a rejected step back onto the rows.
    fn correct(
        &mut self,
        mut rejected: Place,
        (first, slope): (f64, f64),
        forces: &[f64],
    ) -> Result<Option<(Step, f64, Place)>> {
        let here = self.standing();
        let mut misses = self.state.here.misses.clone();
        let mut t = first;
        for _ in 0..CORRECTIONS.0 {
            misses.iter_mut().zip(&rejected.misses).for_each(|(miss, new)| *miss = t * *miss + new);
            let step = self.solve(forces, misses.clone());
            t = self.state.longest(&step, &self.walls);
            let Some(next) = self.state.along_without_poles(&step, t)? else { break };
            let trial = self.state.standing(&next, &self.walls);
            if self.filter.accepts(here, trial, first, slope) {
                return Ok(Some((step, t, next)));
            }
            if trial.infeasibility > CORRECTIONS.1 * self.state.standing(&rejected, &self.walls).infeasibility
            {
                break;
            }
            rejected = next;
        }
        Ok(None)
    }
}

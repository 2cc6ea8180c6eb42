//! The cheap steps for a nonlinear operator on a polyhedron: one factorization each, on the KKT conditions.
//!
//! In [`Course::Descent`] a step must lower the Fischer-Burmeister merit. It is Newton's step on the active set, or
//! else Newton's step on the Fischer-Burmeister equations.
//!
//! That merit also falls toward the tail of a force that fades, and has local minima. So [`Course::Flow`] follows the
//! forces instead, by implicit steps under a quadratic regularization that vanishes with them.

use equipoise_affine::{KktSolver, System};
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::{clip, dot, max_abs, norm};
use equipoise_problem::bifunction::Section;
use equipoise_problem::error::defined;
use equipoise_problem::linear::Jacobian;
use equipoise_problem::precision::LAST_DIGITS;
use equipoise_problem::progress::{Armijo, Stall};
use equipoise_problem::{Problem, Result};

use crate::run::{Ending, Run};

pub(super) const NAME: &str = "semismooth";
const MAX_STEPS: usize = 120;
/// Steps in a row that may fail to halve the merit.
const PATIENCE: usize = 12;
/// The same for pseudo-transient steps, which don't aim to lower it.
const FLOW_PATIENCE: usize = 50;
/// A step must improve on the largest of this many merits.
const MEMORY: usize = 4;
/// A step this many times longer than the point comes from a singular matrix.
const WILD: f64 = 1e5;
/// The flow moves a variable by about this share of itself at most.
const FLOW_REACH: f64 = 0.5;

/// No variable that moves by factors comes closer to its bound, so that slopes don't overflow.
const SMALLEST_GAP: f64 = 1e-290;
/// A full step that leaves more than this share of the merit creeps, and may be made this many times longer.
const CREEPING: f64 = 0.25;
const LONGEST: f64 = 8.0;

/// After a step that left less than this share of the merit, the same factors are tried for the next.
const REUSABLE: f64 = 0.01;
/// A step with old factors must leave less than this share.
const STILL_GOOD: f64 = 0.25;

/// The largest share of its residual that a solve by GMRES may leave.
const ROUGHEST_FORCING: f64 = 1e-2;
/// The last solve by GMRES aims at this share of the tolerance.
const LAST_FORCING: f64 = 0.01;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Course {
    Descent,
    /// Descent, on which a variable moves by factors once its force has been infinite on its lower bound.
    Geometric,
    Flow,
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    /// On the active set, with an earlier Jacobian.
    Chord,
    ActiveSet,
    Geometric,
    Fischer,
    Flow,
}

impl Direction {
    /// How many lengths are tried along it.
    fn trials(self) -> usize {
        match self {
            Self::Chord => 1,
            Self::ActiveSet => 2,
            // Shorter steps crawl, where the linearized problem is better solved whole.
            Self::Fischer => 4,
            Self::Geometric | Self::Flow => 20,
        }
    }
}

/// The unknowns, the operator, the scaled values of the conditions, and the merit.
#[derive(Clone, Default)]
struct Point {
    z: Vec<f64>,
    force: Vec<f64>,
    values: Vec<f64>,
    merit: f64,
}

/// The scaling, the symbolic analysis and the multipliers, which a re-solve keeps.
pub(super) struct Linearization {
    system: System,
    kkt: KktSolver,
    here: Point,
    next: Point,
    best: Point,
    shorter: Point,
    step: Vec<f64>,
    /// The scaled size of each condition's terms.
    terms: Vec<f64>,
    section: Section,
    /// The variables that move by factors, on a geometric course. It is empty on any other.
    is_barred: Vec<bool>,
    /// Whether the system is the linearization at `here`, and whether the last step went so well that it needn't be.
    is_fresh: bool,
    is_reusable: bool,
}

#[derive(Default)]
pub(super) struct Kept {
    pub linearization: Option<Box<Linearization>>,
    /// Whether these steps have left the present start to the central path.
    pub starts_in_corner: bool,
}

/// φ(a, b) = a + b − √(a² + b²), and its slopes. An infinite a leaves b.
#[inline(always)]
fn fischer(a: f64, b: f64) -> [f64; 3] {
    if a == f64::INFINITY {
        return [b, 0.0, 1.0];
    }
    let root = (a * a + b * b).sqrt();
    match a + b {
        _ if root == 0.0 => [0.0, 0.5, 0.5],
        sum => {
            [if sum > 0.0 { 2.0 * a * b / (sum + root) } else { sum - root }, 1.0 - a / root, 1.0 - b / root]
        }
    }
}

/// The Fischer-Burmeister residual of index i, and its slopes in the scaled unknown and in the condition.
#[inline(always)]
fn residual(problem: &Problem, system: &System, point: &Point, i: usize) -> [f64; 3] {
    let (lower, upper) = problem.region.kkt_bounds(i);
    let z = point.z[i];
    let inverse = 1.0 / system.scale[i];
    let [inner, in_room, in_value] = fischer((upper - z) * inverse, -point.values[i]);
    let [outer, in_gap, in_inner] = fischer((z - lower) * inverse, -inner);
    [outer, in_gap + in_inner * in_room, in_inner * in_value]
}

/// Whether many variables of a large problem are on bounds and have no curvature, as at the start of a linear program.
/// The point then says nothing of the active set, and the matrix of any guess is singular.
fn is_in_corner(run: &Run, jacobian: &Jacobian) -> bool {
    const MANY: usize = 4;
    let region = &run.problem.region;
    let is_flat = |(i, x): &(usize, &f64)| {
        region.lower[*i] < region.upper[*i] && region.is_on_bound(*i, **x) && jacobian.diagonal(*i) == 0.0
    };
    region.is_large() && MANY * run.x().iter().enumerate().filter(is_flat).count() > region.dim
}

pub(super) fn follow(run: &mut Run, memory: &mut Kept, course: Course) -> Result<Ending> {
    if defined(run.find_force())?.is_none() {
        return Ok(Ending::Failed);
    }
    let Some(mut own) = Linearization::at(run, memory, course)? else { return Ok(Ending::Failed) };
    if course == Course::Geometric {
        own.bar_poles(run)?;
    }
    let ending = own.iterate(run, course);
    if matches!(ending, Ok(Ending::Solved)) {
        own.is_barred.clear();
        memory.linearization = Some(own);
    } else if ending.is_ok() || run.verdict().is_none() {
        run.visit(&own.best.z, &own.best.force);
    }
    ending
}

impl Linearization {
    /// `None` if the start is one for the central path.
    fn at(run: &mut Run, memory: &mut Kept, course: Course) -> Result<Option<Box<Self>>> {
        let problem = run.problem;
        let n = run.problem.dim();
        let mut own = match memory.linearization.take().filter(|_| !run.has_own_start()) {
            Some(own) => own,
            None => {
                let jacobian = run.jacobian()?;
                memory.starts_in_corner =
                    course == Course::Descent && run.iterations() == 0 && is_in_corner(run, &jacobian);
                if memory.starts_in_corner {
                    return Ok(None);
                }
                let terms = jacobian.intercept(run.x(), run.force());
                let system = System::of(&jacobian.matrix, &jacobian.form, &terms, &problem.region)?;
                let room = || vec![0.0; system.len()];
                let here = Point { z: room(), force: vec![0.0; n], values: room(), merit: 0.0 };
                let next = here.clone();
                let best = here.clone();
                let step = room();
                let terms = room();
                let section = Section::new(n);
                let kkt = KktSolver::new(&system);
                let is_fresh = true;
                let is_reusable = false;
                Box::new(Self {
                    kkt,
                    system,
                    here,
                    next,
                    shorter: best.clone(),
                    best,
                    step,
                    terms,
                    section,
                    is_barred: Vec::new(),
                    is_fresh,
                    is_reusable,
                })
            }
        };
        own.next.z[n..].copy_from_slice(run.dual().unwrap_or(&own.here.z[n..]));
        own.next.z[..n].copy_from_slice(run.x());
        own.next.force.copy_from_slice(run.force());
        (n..own.next.z.len()).for_each(|i| {
            own.next.z[i] =
                clip(own.next.z[i], problem.region.kkt_bounds(i).0, problem.region.kkt_bounds(i).1)
        });
        own.terms.fill(0.0);
        own.assess(problem);
        std::mem::swap(&mut own.here, &mut own.next);
        own.keep_as_best();
        Ok(Some(own))
    }

    fn keep_as_best(&mut self) {
        self.best.z.copy_from_slice(&self.here.z);
        self.best.force.copy_from_slice(&self.here.force);
        self.best.merit = self.here.merit;
    }

    fn relinearize(&mut self, problem: &Problem, jacobian: &Jacobian) -> Result<()> {
        if let (Matrix::Dense(own), Matrix::Dense(new), 0, true) = (
            &mut self.system.matrix,
            &jacobian.matrix,
            problem.region.row_count(),
            self.system.form.is_explicit(),
        ) {
            own.values.copy_from_slice(&new.values);
            self.system.matrix.scale_rows_and_columns(&self.system.weight, &self.system.scale);
            self.kkt.forget_pattern();
            return Ok(());
        }
        let system = self.system.relinearized(jacobian, &problem.region)?;
        self.kkt = std::mem::take(&mut self.kkt).succeeded_by(&self.system, &system);
        self.system = system;
        Ok(())
    }

    /// Sets the values and the merit of `next` from its unknowns and its force.
    fn assess(&mut self, problem: &Problem) {
        let region = &problem.region;
        let n = problem.dim();
        let Point { z, force, values, .. } = &mut self.next;
        values[..n].copy_from_slice(force);
        for (row, rhs) in region.ineq.rhs.iter().chain(&region.eq.rhs).enumerate() {
            values[n + row] = if rhs.is_finite() { *rhs } else { 0.0 };
            region.for_row(row, |i, entry| {
                values[n + row] -= entry * z[i];
                values[i] += entry * z[n + row];
            });
        }
        for ((value, weight), terms) in values.iter_mut().zip(&self.system.weight).zip(&self.terms) {
            *value = if (*value * weight).abs() <= LAST_DIGITS * terms { 0.0 } else { *value * weight };
        }
        let error = |i: usize| match self.is_barred.get(i) {
            Some(true) if self.next.z[i] < region.upper[i] => self.next.values[i],
            _ => residual(problem, &self.system, &self.next, i)[0],
        };
        self.next.merit = (0..self.step.len()).map(|i| error(i).powi(2)).sum::<f64>().sqrt();
    }

    /// Bars the variables that an infinite force pushes off their lower bounds. The steps may find more.
    fn bar_poles(&mut self, run: &Run) -> Result<()> {
        let lowest = |(x, lower): (&f64, &f64)| if lower.is_finite() { *lower } else { *x };
        let corner: Vec<f64> = run.x().iter().zip(run.cx.lower).map(lowest).collect();
        defined(run.problem.f.operator_at(&corner, &mut self.section, &mut self.next.force, run.cx))?;
        let is_pole = |i: usize| self.section.slope[i] == f64::NEG_INFINITY && run.x()[i] > corner[i];
        self.is_barred = (0..corner.len()).map(is_pole).collect();
        self.remeasure(run.problem);
        Ok(())
    }

    fn barred_count(&self) -> usize {
        self.is_barred.iter().filter(|is_barred| **is_barred).count()
    }

    /// The merit of the iterate, once more variables are barred from their bounds.
    fn remeasure(&mut self, problem: &Problem) -> f64 {
        self.next.clone_from(&self.here);
        self.assess(problem);
        std::mem::swap(&mut self.here, &mut self.next);
        self.keep_as_best();
        self.here.merit
    }

    fn iterate(&mut self, run: &mut Run, course: Course) -> Result<Ending> {
        let n = run.problem.dim();
        let tol = run.options.tol;
        let mut merits = [self.here.merit; MEMORY];
        let mut stall = Stall::new(0.5);
        let mut peak = 0.0f64;
        let mut first = Direction::ActiveSet;
        let mut is_flowing = false;
        for number in 0..MAX_STEPS {
            run.check_limit()?;
            (0..self.step.len()).for_each(|i| self.step[i] = self.here.z[i] / self.system.scale[i]);
            self.system.abs_mul(&self.step, &mut self.terms);
            let size = max_abs(&self.step);
            let reference = max_abs(&merits);
            peak = peak.max(size);
            // A forcing term of the size of the relative error keeps the convergence quadratic.
            let error = self.here.merit / norm(&self.step).max(self.here.merit);
            let accuracy = error.max(LAST_FORCING * tol / error).min(ROUGHEST_FORCING);
            let directions = match course {
                // With rows the other directions crawl, and the linearized problem is better solved whole.
                Course::Geometric => &[Direction::Geometric][..],
                Course::Descent if self.step.len() > n => &[Direction::ActiveSet][..],
                Course::Descent => {
                    &[Direction::ActiveSet, Direction::Fischer][usize::from(first == Direction::Fischer)..]
                }
                Course::Flow => &[Direction::Flow],
            };
            let mut taken = None;
            let barred = self.barred_count();
            let chord = (self.is_reusable && course == Course::Descent).then_some(&Direction::Chord);
            for &(mut direction) in chord.into_iter().chain(directions) {
                if direction != Direction::Chord && !std::mem::replace(&mut self.is_fresh, true) {
                    self.relinearize(run.problem, &run.jacobian()?)?;
                }
                if direction == Direction::ActiveSet && self.is_climbing(run.problem) {
                    direction = Direction::Flow;
                    run.forget_diagonal();
                }
                let is_sensible = self.find(run, direction, accuracy)?
                    && max_abs(&self.step) <= WILD * size.max(self.here.merit);
                if is_sensible && let Some(t) = self.search(run, direction, reference)? {
                    taken = Some((direction, t));
                    break;
                }
            }
            if self.barred_count() > barred {
                merits.fill(self.remeasure(run.problem));
                continue;
            }
            // No step gains on a merit that is only rounding errors.
            let Some((direction, t)) = taken else { return self.rest(run) };
            // Only steps on the active set land on the bounds, so they get their turn again once a step has gone well.
            let before = self.here.merit;
            let merit = self.next.merit;
            let is_on_active_set = !matches!(direction, Direction::Fischer | Direction::Flow);
            self.is_fresh = false;
            self.is_reusable = is_on_active_set && merit <= REUSABLE * before && !self.kkt.is_iterative();
            first = if direction != Direction::Fischer || (t == 1.0 && merit <= 0.1 * before) {
                Direction::ActiveSet
            } else {
                Direction::Fischer
            };
            std::mem::swap(&mut self.here, &mut self.next);
            let length = max_abs(&self.step) / size.max(tol.sqrt() * peak).max(f64::MIN_POSITIVE);
            // A further step with old factors costs less than a verdict.
            let aim = tol * if direction == Direction::Chord { 0.01 } else { 0.1 };
            let has_converged = merit <= 0.1 * before && length.min(1.0) * merit <= aim * before;
            run.visit(&self.here.z, &self.here.force);
            let ending = run.end_iteration(&self.here.z[..n], has_converged)?;
            if is_flowing != (direction == Direction::Flow) {
                is_flowing = !is_flowing;
                stall = Stall::new(0.5);
            }
            if merit < self.best.merit || course == Course::Flow {
                self.keep_as_best();
            }
            let idle = stall.note(merit);
            merits[number % MEMORY] = merit;
            if !ending.is_failed() || merit == 0.0 {
                return Ok(ending);
            }
            if idle > if is_flowing { FLOW_PATIENCE } else { PATIENCE } {
                return self.rest(run);
            }
        }
        Ok(Ending::Failed)
    }

    /// Whether a player's loss curves down in a variable that nothing holds. Newton's step would then climb towards a
    /// maximum. Where a constraint has a multiplier, the curvature along the constraint counts, and this can't tell.
    fn is_climbing(&self, problem: &Problem) -> bool {
        let Some(structure) = problem.f.kernel.structure() else { return false };
        let z = &self.here.z;
        let curves_down = |&i: &usize| self.system.diagonal(i) < 0.0 && !problem.region.is_on_bound(i, z[i]);
        let has_multiplier = z[structure.multipliers()].iter().chain(&z[problem.dim()..]).any(|z| *z != 0.0);
        !has_multiplier && structure.controls().iter().any(curves_down)
    }

    /// Offers the point at which the steps have ended, if its merit is small enough for a solution.
    fn rest(&self, run: &mut Run) -> Result<Ending> {
        if self.here.merit > run.options.tol * max_abs(&self.terms) {
            return Ok(Ending::Failed);
        }
        run.visit(&self.here.z, &self.here.force);
        run.settle()
    }

    /// Sets the step, in scaled units. False if there is none.
    fn find(&mut self, run: &Run, direction: Direction, accuracy: f64) -> Result<bool> {
        let Self { system, kkt, here, step, next, .. } = self;
        let problem = run.problem;
        let len = step.len();
        let delta = kkt.delta;
        let shift = kkt.shift(system);
        let size = run.size();
        // The steps of the pinned unknowns are known beforehand.
        let pinned = &mut next.values;
        let mut is_factored = direction == Direction::Chord;
        for i in 0..len {
            let factored = shift[i];
            let (lower, upper) = problem.region.kkt_bounds(i);
            let z = here.z[i];
            let value = here.values[i];
            let below = (z - lower) / system.scale[i];
            let above = (upper - z) / system.scale[i];
            let stiffness = if direction == Direction::Flow && i < problem.dim() {
                let length = FLOW_REACH * if z == 0.0 { size } else { z.abs() } / system.scale[i];
                (-2.0 * system.diagonal(i)).max(0.0) + value.abs() / length
            } else {
                0.0
            };
            // The flow leaves a bound to the projection, unless the variable is on it.
            let reach =
                if direction == Direction::Flow && i < problem.dim() { value * f64::EPSILON } else { value };
            (shift[i], step[i], pinned[i]) = match direction {
                _ if lower == upper => (f64::INFINITY, 0.0, 0.0),
                Direction::Fischer => match residual(problem, system, here, i) {
                    [error, in_z, in_value] if in_value > f64::EPSILON * in_z => {
                        (delta + in_z / in_value, -error / in_value, 0.0)
                    }
                    [error, in_z, _] => (f64::INFINITY, 0.0, -error / in_z),
                },
                _ if self.is_barred.get(i) == Some(&true) && -reach <= above => (delta, -value, 0.0),
                _ if reach > below => (f64::INFINITY, 0.0, -below),
                _ if -reach > above => (f64::INFINITY, 0.0, above),
                _ => (delta + stiffness, -value, 0.0),
            };
            is_factored &= shift[i] == factored;
        }
        if max_abs(pinned) > 0.0 {
            system.subtract_product(pinned, step);
            step.iter_mut()
                .zip(shift)
                .filter(|(_, shift)| shift.is_infinite())
                .for_each(|(step, _)| *step = 0.0);
        }
        if is_factored {
            kkt.solve(system, step, accuracy, run.cx.watch)?;
        }
        let is_solved = is_factored || kkt.solve_step(system, step, accuracy, run.cx.watch)?;
        step.iter_mut().zip(&*pinned).for_each(|(step, pinned)| *step += pinned);
        Ok(is_solved)
    }

    /// Puts the projected step of length t into `next`. False if the operator is undefined there.
    fn try_length(&mut self, run: &mut Run, t: f64) -> Result<bool> {
        let problem = run.problem;
        let n = run.problem.dim();
        let size = if self.is_barred.is_empty() { 0.0 } else { run.size() };
        for (i, z) in self.next.z.iter_mut().enumerate() {
            let (lower, upper) = problem.region.kkt_bounds(i);
            let from = self.here.z[i];
            let step = t * self.step[i] * self.system.scale[i];
            *z = if self.is_barred.get(i) == Some(&true) {
                let gap = from - lower;
                let by_factor = (gap * (step / gap).exp()).min((gap + step).max(gap.sqrt() * size.sqrt()));
                clip(lower + by_factor.max(SMALLEST_GAP), lower.next_up(), upper)
            } else if step == lower - from {
                lower
            } else if step == upper - from {
                upper
            } else {
                clip(from + step, lower, upper)
            };
        }
        let evaluated =
            problem.f.operator_at(&self.next.z[..n], &mut self.section, &mut self.next.force, run.cx);
        for (i, is_barred) in self.is_barred.iter_mut().enumerate().filter(|_| evaluated.is_err()) {
            let lower = problem.region.lower[i];
            *is_barred |=
                self.next.z[i] == lower && self.here.z[i] > lower && !self.section.slope[i].is_finite();
        }
        Ok(run.back_off(evaluated)?.map(|()| self.assess(problem)).is_some())
    }

    /// Far from the zero of a power or an exponential, full steps creep. Doubles one for as long as that stays short
    /// of the zero and lowers the merit.
    fn lengthen(&mut self, run: &mut Run) -> Result<()> {
        let mut t = 1.0;
        while t < LONGEST
            && t * self.next.merit > CREEPING * self.here.merit
            && self.next.merit < self.here.merit
        {
            std::mem::swap(&mut self.next, &mut self.shorter);
            t *= 2.0;
            let is_short = self.try_length(run, t)? && dot(&self.next.values, &self.here.values) > 0.0;
            if !(is_short && self.next.merit < self.shorter.merit) {
                std::mem::swap(&mut self.next, &mut self.shorter);
                break;
            }
        }
        Ok(())
    }

    /// Backtracks along the projected step, and leaves the accepted point in `next`. Returns its length.
    fn search(&mut self, run: &mut Run, direction: Direction, reference: f64) -> Result<Option<f64>> {
        let reference = if direction == Direction::Chord { STILL_GOOD * self.here.merit } else { reference };
        let length = Armijo::for_newton(reference, direction.trials()).search(|t| {
            Ok(match self.try_length(run, t)? {
                false => f64::NAN,
                // Following the forces may raise the merit, so any point will do at which they are defined.
                true if direction == Direction::Flow => f64::NEG_INFINITY,
                true => self.next.merit,
            })
        })?;
        if direction == Direction::ActiveSet && length == Some(1.0) {
            self.lengthen(run)?;
        }
        Ok(length)
    }
}

//! Newton steps on a box that need only products with the Jacobian, for models whose factors would be dear.
//!
//! Each variable is measured by its own length, and each condition by its own slope. A player whose loss curves down,
//! or hardly at all, is stiffened until it moves downhill by a modest share.

use equipoise_linalg::Gmres;
use equipoise_linalg::vector::{clip, max_abs, norm, scatter};
use equipoise_problem::Result;
use equipoise_problem::bifunction::{Products, Section};
use equipoise_problem::error::defined;
use equipoise_problem::progress::{SUFFICIENT_DECREASE, Stall};

use crate::run::{Ending, Run};

const MAX_STEPS: usize = 60;
/// Steps in a row that may fail to halve the error, and the lengths that are tried in each.
const PATIENCE: usize = 12;
const TRIALS: usize = 8;
/// A step must improve on the largest of this many errors. Held to the last one, steps crawl along a curved valley.
const MEMORY: usize = 4;
/// Each product keeps one vector, and makes the next one dearer.
const MOST_PRODUCTS: usize = 300;
/// A step aims to leave at most the first share of its equations. One that leaves more than the second has failed.
const INEXACTNESS: [f64; 2] = [1e-2, 0.5];
/// The steps aim at the first share of the tolerance, and ask for a verdict at the second.
const AIMS: [f64; 2] = [0.03, 0.1];
/// A player moves a variable by about the first share of itself at most, and the second of the largest.
const REACH: [f64; 2] = [0.5, 0.02];
/// The diagonal is found again after a step that has moved a variable by this share, or that was stiffened.
const FAR: f64 = 0.2;

/// What a re-solve keeps.
#[derive(Default)]
pub(super) struct Iterative {
    /// At a recent point. Each is empty until it is needed.
    curvatures: Vec<Option<f64>>,
    direct_slopes: Vec<f64>,
    /// What the steps have learnt of the inverse, with these variables held on their bounds.
    gmres: Gmres,
    is_held: Vec<bool>,
    /// Whether products have proved too weak for these equations.
    pub has_failed: bool,
}

impl Iterative {
    fn forget_diagonal(&mut self) {
        self.curvatures.clear();
        self.direct_slopes.clear();
        self.gmres = Gmres::default();
    }
}

/// One variable in a step.
#[derive(Clone, Copy)]
struct Unknown {
    /// The diagonal entry that its equation is divided by, and the part of it that was added.
    slope: f64,
    stiffness: f64,
    length: f64,
}

impl Unknown {
    /// Where it would go by itself, before the bounds.
    fn target(&self, x: f64, force: f64) -> f64 {
        x - force / self.slope.abs()
    }
}

/// For conditions without a direct slope: the size of their response to a scattered move.
fn guess_slopes(run: &Run, products: &dyn Products) -> Result<Vec<f64>> {
    let n = run.problem.dim();
    let mut slopes = vec![0.0; n];
    products.direct_slopes(&mut slopes)?;
    if !slopes.iter().all(|slope| slope.is_normal()) {
        let size = run.size();
        let length = |i: usize| if run.x()[i] == 0.0 { size } else { run.x()[i].abs() };
        let mut response = vec![0.0; n];
        let direction: Vec<f64> = (0..n).map(|i| length(i) * (2.0 * scatter(i) - 1.0)).collect();
        products.multiply(&direction, &mut response, run.cx.watch)?;
        for (i, slope) in slopes.iter_mut().enumerate().filter(|(_, slope)| !slope.is_normal()) {
            *slope = Some((response[i].abs() + run.force()[i].abs()) / length(i))
                .filter(|slope| slope.is_normal())
                .unwrap_or(1.0);
        }
    }
    Ok(slopes)
}

fn unknowns(run: &Run, products: &dyn Products, kept: &mut Iterative) -> Result<Vec<Unknown>> {
    let Iterative { curvatures, direct_slopes, .. } = kept;
    if curvatures.is_empty() {
        *curvatures = products.curvatures(run.cx.watch)?;
    }
    if direct_slopes.is_empty() && curvatures.contains(&None) {
        *direct_slopes = guess_slopes(run, products)?;
    }
    let size = run.size();
    let unknown = |(i, curvature): (usize, Option<f64>)| {
        let (x, force) = (run.x()[i], run.force()[i]);
        let least = (force.abs() / (REACH[0] * x.abs() + REACH[1] * size)).max(f64::MIN_POSITIVE);
        let slope = curvature.map_or_else(|| direct_slopes[i], |curvature| curvature.abs().max(least));
        let length = x.abs().max((force / slope).abs());
        Unknown {
            slope,
            stiffness: slope - curvature.unwrap_or(slope),
            length: if length.is_normal() { length } else { size },
        }
    };
    Ok(curvatures.iter().copied().enumerate().map(unknown).collect())
}

/// The move that each variable would make by itself, as a share of its length.
fn errors(run: &Run, unknowns: &[Unknown], (x, force): (&[f64], &[f64])) -> Vec<f64> {
    let error = |(i, own): (usize, &Unknown)| {
        clip(-force[i] / own.slope.abs(), run.cx.lower[i] - x[i], run.cx.upper[i] - x[i]) / own.length
    };
    unknowns.iter().enumerate().map(error).collect()
}

/// The end of a full step, or `None` if the products don't reach this accuracy.
fn newton_point(
    run: &Run,
    (products, most): (&dyn Products, usize),
    unknowns: &[Unknown],
    accuracy: f64,
    kept: &mut Iterative,
) -> Result<Option<Vec<f64>>> {
    let (x, force, cx) = (run.x(), run.force(), run.cx);
    let n = x.len();
    let bound = |i: usize| {
        let target = unknowns[i].target(x[i], force[i]);
        (target <= cx.lower[i] || target >= cx.upper[i]).then(|| clip(target, cx.lower[i], cx.upper[i]))
    };
    let bounds: Vec<Option<f64>> = (0..n).map(bound).collect();
    let is_held: Vec<bool> = bounds.iter().map(Option::is_some).collect();
    if std::mem::replace(&mut kept.is_held, is_held) != kept.is_held {
        kept.gmres = Gmres::default();
    }
    let weight =
        |i: usize| if bounds[i].is_some() { 0.0 } else { 1.0 / (unknowns[i].slope * unknowns[i].length) };
    let weights: Vec<f64> = (0..n).map(weight).collect();
    let mut direction: Vec<f64> =
        bounds.iter().zip(x).map(|(bound, x)| bound.map_or(0.0, |bound| bound - x)).collect();
    let mut step = vec![0.0; n];
    if max_abs(&direction) > 0.0 {
        products.multiply(&direction, &mut step, cx.watch)?;
    }
    (0..n).for_each(|i| step[i] = -weights[i] * (step[i] + force[i]));
    let multiply = |shares: &[f64], out: &mut [f64]| {
        (0..n).for_each(|i| direction[i] = shares[i] * unknowns[i].length);
        products.multiply(&direction, out, cx.watch)?;
        (0..n).for_each(|i| out[i] = weights[i] * (out[i] + unknowns[i].stiffness * direction[i]));
        Result::Ok(())
    };
    let left = kept.gmres.solve(multiply, (accuracy, most.min(MOST_PRODUCTS)), &mut step)?;
    let end = |i: usize| bounds[i].unwrap_or(x[i] + step[i] * unknowns[i].length);
    Ok((left <= INEXACTNESS[1].min(accuracy.sqrt())).then(|| (0..n).map(end).collect()))
}

pub(super) fn iterate(run: &mut Run, kept: &mut Iterative) -> Result<Ending> {
    let problem = run.problem;
    let Some(offer @ (products, _)) = problem.f.kernel.products() else { return Ok(Ending::Failed) };
    if defined(run.find_force())?.is_none() {
        return Ok(Ending::Failed);
    }
    if run.has_own_start() {
        kept.forget_diagonal();
    }
    let n = problem.dim();
    let tol = run.options.tol;
    let mut section = Section::new(n);
    let mut force = vec![0.0; n];
    let mut stall = Stall::new(0.5);
    let mut merits = [0.0; MEMORY];
    for number in 0..MAX_STEPS {
        run.check_limit()?;
        products.linearize(run.x())?;
        let unknowns = unknowns(run, products, kept)?;
        let before = errors(run, &unknowns, (run.x(), run.force()));
        let error = max_abs(&before);
        // Stiffened steps follow the forces, and may well raise the error on their way.
        let is_flowing = unknowns.iter().any(|own| own.stiffness > 0.0);
        if !is_flowing && stall.note(error) > PATIENCE {
            break;
        }
        let accuracy = error.max(AIMS[0] * tol / norm(&before)).min(INEXACTNESS[0]);
        let was_fresh = kept.gmres.is_fresh();
        let Some(end) = newton_point(run, offer, &unknowns, accuracy, kept)? else {
            kept.forget_diagonal();
            if !was_fresh {
                continue;
            }
            kept.has_failed = true;
            break;
        };
        merits[number % MEMORY] = norm(&before);
        let mut taken = None;
        for t in (0..TRIALS).map(|halvings| 0.5f64.powi(halvings as i32)) {
            let between = |i: usize| if t == 1.0 { end[i] } else { run.x()[i] + t * (end[i] - run.x()[i]) };
            let next: Vec<f64> = (0..n).map(|i| clip(between(i), run.cx.lower[i], run.cx.upper[i])).collect();
            let evaluated = problem.f.operator_at(&next, &mut section, &mut force, run.cx);
            if run.back_off(evaluated)?.is_some() {
                let after = errors(run, &unknowns, (&next, &force));
                if is_flowing || norm(&after) <= (1.0 - SUFFICIENT_DECREASE * t) * max_abs(&merits) {
                    taken = Some((next, max_abs(&after)));
                    break;
                }
            }
        }
        let Some((next, error)) = taken else { break };
        if is_flowing
            || next
                .iter()
                .zip(run.x())
                .zip(&unknowns)
                .any(|((new, old), own)| (new - old).abs() > FAR * own.length)
        {
            kept.forget_diagonal();
        }
        run.visit(&next, &force);
        let ending = run.end_iteration(&next, error <= AIMS[1] * tol)?;
        if !ending.is_failed() {
            return Ok(ending);
        }
        run.find_force()?;
    }
    Ok(Ending::Failed)
}

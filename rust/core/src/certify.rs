//! Judges a point that may have come from anywhere.

use std::sync::Arc;

use equipoise_linalg::vector::{distance, max_abs, norm};

use crate::bifunction::{Bifunction, Section};
use crate::error::attempt;
use crate::method::{Run, Workspace, find_units};
use crate::problem::Problem;
use crate::set::Region;
use crate::{Error, Method, Options, Result, Status, Watch, check};

pub struct Certificate {
    /// The distance from K.
    pub infeasibility: f64,
    pub residual: f64,
    /// −min over K of f(x, ·).
    pub gap: f64,
    /// A bound on the distance to the solution, given the modulus of strong monotonicity.
    pub error_bound: Option<f64>,
}

/// `modulus` is a proven μ > 0 with ⟨M d, d⟩ ≥ μ‖d‖² for the differences d of points of K, for an affine operator M.
pub fn certify(
    f: Bifunction,
    region: Arc<Region>,
    x: &[f64],
    modulus: Option<f64>,
    watch: &Watch,
) -> Result<Certificate> {
    let problem = Problem::new(f, region)?;
    check::vector("x", x, problem.dim())?;
    let options = Options { method: Method::Extragradient, tol: f64::MIN_POSITIVE, ..Options::default() };
    let mut work = Workspace::new(&problem, &options);
    work.judge.units.restart(x);
    work.judge.units.read(&problem);
    let cx = problem.context(watch, work.judge.units.length);
    let (mut run, mut nearest) = (Run::new(&problem, &options, &mut work, cx), x.to_vec());
    find_units(&mut run)?;
    let unknown = |infeasibility| Certificate {
        infeasibility,
        residual: f64::INFINITY,
        gap: f64::NAN,
        error_bound: None,
    };
    match run.project(x, &mut nearest) {
        Err(Error::Halt(Status::Infeasible, _)) => return Ok(unknown(f64::INFINITY)),
        projected => projected?,
    }
    // A user's function is never evaluated outside the bounds.
    let mut within = x.to_vec();
    problem.region.clip(&mut within);
    run.work.here.point.clone_from(&within);
    let units_known = problem.f.operator_at(&within, &mut Section::new(x.len()), &mut run.work.force, cx);
    let measured = units_known
        .and_then(|()| run.work.judge.units.measure(&problem, (&within, &run.work.force), true, cx));
    if attempt(measured)?.is_none() {
        return Ok(unknown(distance(x, &nearest)));
    }
    let mut section = Section::at(if problem.f.has_callables() { &within } else { x });
    problem.f.anchor(&mut section, cx)?;
    let gap = attempt(gap(&mut run, &section, &nearest))?.unwrap_or(f64::NAN);
    run.work.subproblems.is_nonsmooth |= problem.f.may_have_kinks();
    let mut residual = attempt(run.judge())?.unwrap_or(f64::INFINITY);
    for (i, weight) in run.work.judge.units.weights.iter().enumerate() {
        residual = residual.max((x[i] - within[i]).abs() / weight);
    }
    let bound = modulus.map(|modulus| error_bound(&mut run, x, modulus)).transpose()?.flatten();
    Ok(Certificate { infeasibility: distance(x, &nearest), residual, gap, error_bound: bound })
}

/// Minimizes the section by proximal steps of growing length.
fn gap(run: &mut Run, section: &Section, start: &[f64]) -> Result<f64> {
    let (f, units) = (&run.problem.f, &run.work.judge.units);
    let size = max_abs(start).max(units.length);
    let (force, reach) = (max_abs(&units.sizes), size.max(units.reach()));
    if force == 0.0 && f.is_quadratic(section) && f.terms.is_empty() {
        return Ok(0.0);
    }
    let mut rho = if force > 0.0 { size / force } else { 1.0 };
    let (first_rho, mut y, mut next) = (rho, start.to_vec(), start.to_vec());
    let mut least =
        f.value(section, &y, run.cx)?.min(if start == section.point { 0.0 } else { f64::INFINITY });
    for _ in 0..60 {
        if attempt(run.work.subproblems.prox(run.problem, (section, &y), rho, &mut next, run.cx))?.is_none() {
            break;
        }
        let (value, motion) = (f.value(section, &next, run.cx)?, distance(&y, &next));
        let gain = least - value;
        least = least.min(value);
        if max_abs(&next) > 1e9 * reach && gain > 0.1 * least.abs() {
            return Ok(f64::INFINITY);
        }
        // A remaining slope at rounding level, or within the tolerance of a solve, can't be followed further.
        let is_flat = motion / rho <= 1e-13 * force;
        if is_flat || (rho > 1e6 * first_rho && gain <= 1e-12 * least.abs()) {
            break;
        }
        std::mem::swap(&mut y, &mut next);
        rho = (8.0 * rho).min(1e24 * first_rho);
    }
    Ok(0.0 - least)
}

/// With y = prox(x − τF(x)), the vector w = (x − y)/τ − F(x) + F(y) lies in the whole operator at y, so
/// ‖y − x*‖ ≤ ‖w‖/μ. The rounding in w is added.
fn error_bound(run: &mut Run, x: &[f64], modulus: f64) -> Result<Option<f64>> {
    let (problem, n) = (run.problem, x.len());
    let Some(matrix) = problem.f.matrix().filter(|_| !problem.f.has_callables()) else { return Ok(None) };
    let (mut force, mut sizes, mut y, mut w) = (vec![0.0; n], vec![0.0; n], vec![0.0; n], vec![0.0; n]);
    matrix.mul(x, &mut force);
    matrix.abs_mul(x, &mut sizes);
    (0..n).for_each(|i| (force[i], sizes[i]) = (force[i] + problem.f.q[i], sizes[i] + problem.f.q[i].abs()));
    let step = 1.0 / matrix.spectral_norm().max(modulus);
    let target: Vec<f64> = (0..n).map(|i| x[i] - step * force[i]).collect();
    if attempt(run.work.subproblems.backward(problem, &target, step, &mut y, run.cx.watch))?.is_none() {
        return Ok(None);
    }
    let motion: Vec<f64> = (0..n).map(|i| x[i] - y[i]).collect();
    matrix.mul(&motion, &mut w);
    (0..n).for_each(|i| w[i] = motion[i] / step - w[i]);
    let inexactness =
        (n as f64).sqrt() * run.work.subproblems.error + 1e-13 * (norm(&y) + step * norm(&sizes));
    Ok(Some(norm(&motion) + inexactness + (norm(&w) + 3.0 * inexactness / step) / modulus))
}

//! Measures the error of a point from any source, such as another solver.
//!
//! The measures are the distance from K, the verdict's residual, the gap function −min over y in K of f(x, y), and, for
//! a strongly monotone affine operator, a bound on the distance to the solution.

use std::sync::Arc;

use equipoise_linalg::vector::{abs_dot, distance, max_abs, norm};
use equipoise_methods::{Run, Start, Workspace};
use equipoise_problem::bifunction::{Bifunction, Section};
use equipoise_problem::error::attempt;
use equipoise_problem::set::Region;
use equipoise_problem::{Error, Method, Options, Problem, Result, Status, Watch, check};

use crate::multipliers::verdict_with_best_multipliers;

/// A derivative below this fraction of the magnitudes of its terms is rounding error.
const RELATIVE_NOISE: f64 = 1e-13;
/// A longer step could overflow in the subproblem.
const LONGEST_STEP: f64 = 1e100;

pub struct Certificate {
    /// The distance from K.
    pub infeasibility: f64,
    pub residual: f64,
    /// The largest error in the problem's own units.
    pub error: f64,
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
    let options = Options { method: Method::Extragradient, ..Options::default() };
    let mut work = Workspace::new(&problem, &options);
    let mut run = Run::new(&problem, &options, &mut work, Start::Own(x), watch);
    let mut nearest = x.to_vec();
    let unknown = |infeasibility| Certificate {
        infeasibility,
        residual: f64::INFINITY,
        error: f64::INFINITY,
        gap: f64::NAN,
        error_bound: None,
    };
    match run.project(x, &mut nearest) {
        Err(Error::Halt(Status::Infeasible, _)) => return Ok(unknown(f64::INFINITY)),
        projected => projected?,
    }
    // A user's function is never evaluated outside the bounds.
    let mut clipped = x.to_vec();
    problem.region.clip(&mut clipped);
    run.move_to(&clipped);
    if attempt(run.find_force())?.is_none() {
        return Ok(unknown(distance(x, &nearest)));
    }
    let mut section =
        Section::at(if problem.f.matrix().is_none() || problem.f.has_callables() { &clipped } else { x });
    problem.f.anchor(&mut section, run.cx)?;
    run.assume_kinks(run.subproblems().is_nonsmooth || problem.f.may_have_kinks());
    let (residual, error) = errors(&mut run, x, &clipped)?;
    run.move_to(&clipped);
    run.assume_kinks(problem.f.kernel.has_subproblem());
    let gap = attempt(gap(&mut run, &section, &nearest))?.unwrap_or(f64::NAN);
    let bound = modulus.map(|modulus| error_bound(&mut run, x, modulus)).transpose()?.flatten();
    Ok(Certificate { infeasibility: distance(x, &nearest), residual, error, gap, error_bound: bound })
}

/// Other solvers leave active variables slightly off their bounds, but the verdict allows a bound multiplier only exactly
/// on the bound. So the point is also judged with such variables moved onto their bounds, and the relative move then
/// counts as an error. Returns the smaller of the two residuals, and the absolute error of x.
fn errors(run: &mut Run, x: &[f64], clipped: &[f64]) -> Result<(f64, f64)> {
    /// A variable is near a bound if their distance is at most this fraction of ‖x‖∞.
    const NEAR: f64 = 1e-6;
    let region = &run.problem.region;
    let size = max_abs(x).max(max_abs(clipped));
    let on_bound = |i: usize| {
        [region.lower[i], region.upper[i]].into_iter().find(|bound| (clipped[i] - bound).abs() <= NEAR * size)
    };
    let moved: Vec<f64> = (0..x.len()).map(|i| on_bound(i).unwrap_or(clipped[i])).collect();
    let mut least = f64::INFINITY;
    let mut error = None;
    for point in [Some(&moved[..]).filter(|moved| *moved != clipped), Some(clipped)].into_iter().flatten() {
        let displacement =
            point.iter().zip(x).filter(|(point, x)| point != x).map(|(point, x)| (point - x).abs() / size);
        run.move_to(point);
        if let Some(verdict) = attempt(verdict_with_best_multipliers(run))? {
            least = least.min(displacement.fold(verdict.residual, f64::max));
            error = verdict.error.filter(|_| point == clipped);
        }
    }
    let error = error.map_or_else(|| run.error(), Ok)?;
    Ok((least, x.iter().zip(clipped).map(|(x, clipped)| (x - clipped).abs()).fold(error, f64::max)))
}

/// The gap function. It minimizes f(x, ·) over K by the proximal point method (Martinet 1970, Rockafellar 1976),
///
/// y ← argmin over z in K of ρ f(x, z) + ½‖z − y‖²,
///
/// with a growing ρ. The result is +∞ if f(x, ·) appears unbounded below, and NaN if the steps have not converged.
fn gap(run: &mut Run, section: &Section, start: &[f64]) -> Result<f64> {
    /// The factor by which ρ grows. Over all steps it grows by 1e54, so that forces of very different sizes each get
    /// a step that suits them.
    const GROWTH: f64 = 8.0;
    const MAX_STEPS: usize = 60;
    /// f(x, ·) counts as unbounded if it still falls at this multiple of the data's size, far beyond K's finite limits.
    const UNBOUNDED: f64 = 1e9;
    /// The steps have converged if the last one gained less than this fraction of the gap.
    const CONVERGED: f64 = 1e-4;
    let problem = run.problem;
    let mut rho = run.natural_step()?;
    let f = &problem.f;
    let region = &problem.region;
    let radii = region.pieces.iter().flatten().filter_map(|piece| piece.shape.radius());
    let limits =
        region.row_blocks().into_iter().flat_map(|rows| &rows.rhs).chain(&region.lower).chain(&region.upper);
    let largest_limit =
        radii.chain(limits.map(|limit| limit.abs())).filter(|limit| limit.is_finite()).fold(0.0, f64::max);
    let scale = max_abs(start).max(run.data_size());
    let unbounded_beyond = (UNBOUNDED * scale).max(UNBOUNDED.sqrt() * largest_limit);
    // The sum of the magnitudes of the terms of each force, which sets its rounding error.
    let mut term_sizes = run.term_sizes().to_vec();
    term_sizes.resize(start.len(), 0.0);
    if let Some(matrix) = problem.operator_matrix() {
        matrix.abs_mul(run.x(), &mut term_sizes);
    }
    for (size, force) in term_sizes.iter_mut().zip(run.force()) {
        *size += force.abs();
    }
    // Constraints couple the variables, so the largest rounding error may reach any of them.
    if problem.region.row_count() > 0 || problem.region.has_callables() {
        let largest = max_abs(&term_sizes);
        term_sizes.fill(largest);
    }
    let mut y = start.to_vec();
    let mut next = start.to_vec();
    let mut least =
        f.value(section, &y, run.cx)?.min(if start == section.point { 0.0 } else { f64::INFINITY });
    let mut gain = 0.0;
    for _ in 0..MAX_STEPS {
        match run.prox_around(section, &y, rho, &mut next) {
            Err(Error::Halt(Status::Stalled | Status::Diverged, _) | Error::Undefined { .. }) => break,
            other => other?,
        }
        // A point that is outside K by the subproblem's error may seem to gain that much.
        let value =
            f.value(section, &next, run.cx)? + run.subproblems().error * term_sizes.iter().sum::<f64>();
        gain = least - value;
        least = least.min(value);
        if max_abs(&next) > unbounded_beyond && gain > 0.1 * least.abs() {
            return Ok(f64::INFINITY);
        }
        // (y − next) / ρ estimates the derivative. The term in ε keeps a step that is too short to change y from
        // passing as a zero derivative.
        let is_flat = |i: usize| {
            (y[i] - next[i]).abs() + f64::EPSILON * y[i].abs() <= RELATIVE_NOISE * rho * term_sizes[i]
        };
        if (0..y.len()).all(|i| is_flat(i) || term_sizes[i] == 0.0 && y[i] == next[i])
            || rho * max_abs(&term_sizes) > LONGEST_STEP
        {
            break;
        }
        std::mem::swap(&mut y, &mut next);
        rho *= GROWTH;
    }
    let noise =
        CONVERGED * CONVERGED * abs_dot(&term_sizes, &y) + RELATIVE_NOISE * max_abs(&term_sizes) * scale;
    // Far out, a tiny derivative does not prove convergence: −log y is unbounded, although its derivative vanishes.
    let is_far_out = max_abs(&y) > (UNBOUNDED.sqrt() * scale).max(largest_limit / CONVERGED);
    Ok(if is_far_out || gain > CONVERGED * least.abs() + noise { f64::NAN } else { 0.0 - least })
}

/// With y = prox(x − τF(x)), the vector w = (x − y)/τ − F(x) + F(y) lies in F(y) + ∂g(y), where g is the
/// indicator of K plus the convex terms. Strong monotonicity gives ‖y − x*‖ ≤ ‖w‖/μ, so ‖x − x*‖ ≤ ‖x − y‖ + ‖w‖/μ.
/// The errors of the prox and of rounding are added.
fn error_bound(run: &mut Run, x: &[f64], modulus: f64) -> Result<Option<f64>> {
    let problem = run.problem;
    let n = x.len();
    let Some(matrix) = problem.f.matrix().filter(|_| !problem.f.has_callables()) else { return Ok(None) };
    let mut force = vec![0.0; n];
    let mut sizes = vec![0.0; n];
    let mut y = vec![0.0; n];
    let mut w = vec![0.0; n];
    matrix.mul(x, &mut force);
    matrix.abs_mul(x, &mut sizes);
    for i in 0..n {
        force[i] += problem.f.q[i];
        sizes[i] += problem.f.q[i].abs();
    }
    let step = 1.0 / matrix.spectral_norm().max(modulus);
    let target: Vec<f64> = (0..n).map(|i| x[i] - step * force[i]).collect();
    if attempt(run.backward(&target, step, &mut y))?.is_none() {
        return Ok(None);
    }
    let displacement: Vec<f64> = (0..n).map(|i| x[i] - y[i]).collect();
    matrix.mul(&displacement, &mut w);
    for i in 0..n {
        w[i] = displacement[i] / step - w[i];
    }
    let inexactness =
        (n as f64).sqrt() * run.subproblems().error + RELATIVE_NOISE * (norm(&y) + step * norm(&sizes));
    Ok(Some(norm(&displacement) + inexactness + (norm(&w) + 3.0 * inexactness / step) / modulus))
}

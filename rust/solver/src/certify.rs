//! Judges a point that may have come from anywhere.

use std::sync::Arc;

use equipoise_linalg::vector::{abs_dot, distance, max_abs, norm};
use equipoise_methods::{Run, Start, Workspace};
use equipoise_problem::bifunction::{Bifunction, Section};
use equipoise_problem::error::attempt;
use equipoise_problem::set::Region;
use equipoise_problem::{Error, Method, Options, Problem, Result, Status, Watch, check};

use crate::multipliers::weigh_with_best_multipliers;

/// A slope below this share of its terms is rounding.
const FLAT: f64 = 1e-13;
/// A longer step could overflow in the subproblem.
const LONGEST_STEP: f64 = 1e100;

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
    let options = Options { method: Method::Extragradient, ..Options::default() };
    let mut work = Workspace::new(&problem, &options);
    let mut run = Run::new(&problem, &options, &mut work, Start::Own(x), watch);
    let mut nearest = x.to_vec();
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
    run.move_to(&within);
    if attempt(run.find_force())?.is_none() {
        return Ok(unknown(distance(x, &nearest)));
    }
    let mut section =
        Section::at(if problem.f.matrix().is_none() || problem.f.has_callables() { &within } else { x });
    problem.f.anchor(&mut section, run.cx)?;
    run.assume_kinks(run.subproblems().is_nonsmooth || problem.f.may_have_kinks());
    let residual = residual(&mut run, x, &within)?;
    run.move_to(&within);
    run.assume_kinks(problem.f.kernel.has_subproblem());
    let gap = attempt(gap(&mut run, &section, &nearest))?.unwrap_or(f64::NAN);
    let bound = modulus.map(|modulus| error_bound(&mut run, x, modulus)).transpose()?.flatten();
    Ok(Certificate { infeasibility: distance(x, &nearest), residual, gap, error_bound: bound })
}

/// Another solver leaves its variables a little off their bounds, and a bound holds only a variable that is on
/// it. So the point is also judged with such variables moved, and then the move counts as an error.
fn residual(run: &mut Run, x: &[f64], within: &[f64]) -> Result<f64> {
    /// A variable is near its bound within this share of the largest.
    const NEAR: f64 = 1e-6;
    let region = &run.problem.region;
    let size = max_abs(x).max(max_abs(within));
    let on_bound = |i: usize| {
        [region.lower[i], region.upper[i]].into_iter().find(|bound| (within[i] - bound).abs() <= NEAR * size)
    };
    let moved: Vec<f64> = (0..x.len()).map(|i| on_bound(i).unwrap_or(within[i])).collect();
    let mut least = f64::INFINITY;
    for point in [Some(&moved[..]).filter(|moved| *moved != within), Some(within)].into_iter().flatten() {
        let motion =
            point.iter().zip(x).filter(|(point, x)| point != x).map(|(point, x)| (point - x).abs() / size);
        run.move_to(point);
        if let Some(verdict) = attempt(weigh_with_best_multipliers(run))? {
            least = least.min(motion.fold(verdict.residual, f64::max));
        }
    }
    Ok(least)
}

/// Minimizes the section by proximal steps of growing length.
fn gap(run: &mut Run, section: &Section, start: &[f64]) -> Result<f64> {
    /// The factor by which the steps grow, and how many they are: together they span any ratio of two forces.
    const GROWTH: f64 = 8.0;
    const STEPS: usize = 60;
    /// A gain that goes on at this multiple of the data's size, and beyond any finite limit of K, has no end.
    const ENDLESS: f64 = 1e9;
    /// The search has come to rest if its last step gained less than this share of the whole.
    const AT_REST: f64 = 1e-4;
    let problem = run.problem;
    let mut rho = run.natural_step()?;
    let f = &problem.f;
    let region = &problem.region;
    let radii = region.pieces.iter().flatten().filter_map(|piece| piece.shape.radius());
    let limits =
        region.row_blocks().into_iter().flat_map(|rows| &rows.rhs).chain(&region.lower).chain(&region.upper);
    let farthest =
        radii.chain(limits.map(|limit| limit.abs())).filter(|limit| limit.is_finite()).fold(0.0, f64::max);
    let reach = max_abs(start).max(run.reach());
    let horizon = (ENDLESS * reach).max(ENDLESS.sqrt() * farthest);
    // A slope at the rounding level of its own terms can't be followed.
    let mut terms = run.probed_sizes().to_vec();
    terms.resize(start.len(), 0.0);
    problem.operator_matrix().iter().for_each(|matrix| matrix.abs_mul(run.x(), &mut terms));
    terms.iter_mut().zip(run.force()).for_each(|(term, force)| *term += force.abs());
    // Rows mix the forces of their variables.
    if problem.region.row_count() > 0 || problem.region.has_callables() {
        let largest = max_abs(&terms);
        terms.fill(largest);
    }
    let mut y = start.to_vec();
    let mut next = start.to_vec();
    let mut least =
        f.value(section, &y, run.cx)?.min(if start == section.point { 0.0 } else { f64::INFINITY });
    let mut gain = 0.0;
    for _ in 0..STEPS {
        match run.prox_around(section, &y, rho, &mut next) {
            Err(Error::Halt(Status::Stalled | Status::Diverged, _) | Error::Undefined { .. }) => break,
            other => other?,
        }
        // A point that is outside K by the subproblem's error may seem to gain that much.
        let value = f.value(section, &next, run.cx)? + run.subproblems().error * terms.iter().sum::<f64>();
        gain = least - value;
        least = least.min(value);
        if max_abs(&next) > horizon && gain > 0.1 * least.abs() {
            return Ok(f64::INFINITY);
        }
        // A step too short to move x shows no slope, but doesn't show that there is none.
        let is_flat = |i: usize| (y[i] - next[i]).abs() + f64::EPSILON * y[i].abs() <= FLAT * rho * terms[i];
        if (0..y.len()).all(|i| is_flat(i) || terms[i] == 0.0 && y[i] == next[i])
            || rho * max_abs(&terms) > LONGEST_STEP
        {
            break;
        }
        std::mem::swap(&mut y, &mut next);
        rho *= GROWTH;
    }
    let noise = AT_REST * AT_REST * abs_dot(&terms, &y) + FLAT * max_abs(&terms) * reach;
    // Far out, a slope that has faded may still add up to any gain.
    let is_lost = max_abs(&y) > (ENDLESS.sqrt() * reach).max(farthest / AT_REST);
    Ok(if is_lost || gain > AT_REST * least.abs() + noise { f64::NAN } else { 0.0 - least })
}

/// With y = prox(x − τF(x)), the vector w = (x − y)/τ − F(x) + F(y) lies in the whole operator at y, so
/// ‖y − x*‖ ≤ ‖w‖/μ. The rounding in w is added.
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
    (0..n).for_each(|i| {
        force[i] += problem.f.q[i];
        sizes[i] += problem.f.q[i].abs();
    });
    let step = 1.0 / matrix.spectral_norm().max(modulus);
    let target: Vec<f64> = (0..n).map(|i| x[i] - step * force[i]).collect();
    if attempt(run.backward(&target, step, &mut y))?.is_none() {
        return Ok(None);
    }
    let motion: Vec<f64> = (0..n).map(|i| x[i] - y[i]).collect();
    matrix.mul(&motion, &mut w);
    (0..n).for_each(|i| w[i] = motion[i] / step - w[i]);
    let inexactness = (n as f64).sqrt() * run.subproblems().error + FLAT * (norm(&y) + step * norm(&sizes));
    Ok(Some(norm(&motion) + inexactness + (norm(&w) + 3.0 * inexactness / step) / modulus))
}

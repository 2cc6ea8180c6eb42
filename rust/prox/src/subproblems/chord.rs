//! The inner method for a small section g with a known Hessian: the chord method, which is Newton's method with a fixed
//! Hessian H = I + ρ ∇²g. A step from y solves
//!
//! ```text
//! minimize over z in K:  (ρ ∇g(y) + y − c)ᵀ(z − y) + ½ (z − y)ᵀH (z − y).
//! ```
//!
//! H, and with it the active-set solver's factors, is kept from one subproblem to the next.

use equipoise_affine::DualActiveSet;
use equipoise_linalg::vector::distance;
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::Result;
use equipoise_problem::error::defined;

use super::black_box::BlackBoxSubproblem;

/// A step must leave less than this share of the error.
const CONTRACTION: f64 = 0.5;
/// The steps that a subproblem takes even with the right Hessian.
const NEEDED_STEPS: usize = 2;
/// The Hessians that one subproblem may try before another method takes over.
const MAX_HESSIANS: usize = 4;

pub(super) struct ChordNewton {
    /// I + ρ ∇²g at some earlier point.
    hessian: Dense,
    solver: DualActiveSet,
    /// The steps that a new Hessian might have saved. H is renewed once they exceed half the number of variables.
    extra_steps: usize,
    /// ∇g(y), the model's negated linear term, and H y.
    gradient: Vec<f64>,
    target: Vec<f64>,
    product: Vec<f64>,
}

impl ChordNewton {
    fn new(subproblem: BlackBoxSubproblem, y: &[f64]) -> Result<Option<Box<Self>>> {
        let region = &subproblem.problem.region;
        let n = y.len();
        let Some(black_box) = subproblem.problem.f.kernel.black_box() else { return Ok(None) };
        let Some(curvature) = black_box.hessian(subproblem.section, y, subproblem.cx)? else {
            return Ok(None);
        };
        let hessian = Matrix::scalar(n, 1.0).plus(subproblem.rho, &curvature)?.to_dense()?;
        let [gradient, target, product] = [(); 3].map(|()| vec![0.0; n]);
        let solver = DualActiveSet::with_hessian(region, hessian.clone())?;
        Ok(solver.map(|solver| Box::new(Self { hessian, solver, extra_steps: 0, gradient, target, product })))
    }

    /// Builds the model at y, and returns by how much the gradient there differs from the last model's.
    fn linearize(&mut self, subproblem: BlackBoxSubproblem, y: &[f64]) -> Result<f64> {
        subproblem.gradient(y, &mut self.gradient)?;
        self.hessian.mul(y, &mut self.product);
        let mut squared_error = 0.0;
        for (i, target) in self.target.iter_mut().enumerate() {
            let new = self.product[i] - subproblem.rho * self.gradient[i] - (y[i] - subproblem.center[i]);
            squared_error += (new - std::mem::replace(target, new)).powi(2);
        }
        Ok(squared_error.sqrt())
    }

    /// Steps from y for as long as the error falls fast, and returns it if it has come below `wanted`.
    fn descend(
        &mut self,
        subproblem: BlackBoxSubproblem,
        y: &mut [f64],
        wanted: impl Fn(&[f64]) -> f64,
    ) -> Result<Option<f64>> {
        self.linearize(subproblem, y)?;
        let mut last = f64::INFINITY;
        let mut steps = 0;
        while self.solver.solve(&subproblem.problem.region, &self.target, y, &mut [], subproblem.cx.watch)? {
            steps += 1;
            self.extra_steps += usize::from(steps > NEEDED_STEPS);
            // The subproblem is strongly convex with modulus one, so this bounds the distance to its solution.
            match self.linearize(subproblem, y)? {
                error if error <= wanted(y) => return Ok(Some(error)),
                error if error < CONTRACTION * last => last = error,
                _ => break,
            }
        }
        Ok(None)
    }
}

/// Solves the subproblem to `accuracy` times the length of its step, and returns a bound on the error. `None` if the
/// problem doesn't suit these steps, or they don't converge. `kept` holds the Hessian from one subproblem to the next.
pub(super) fn solve(
    kept: &mut Option<Box<ChordNewton>>,
    subproblem: BlackBoxSubproblem,
    accuracy: f64,
    out: &mut [f64],
) -> Result<Option<f64>> {
    let problem = subproblem.problem;
    let noise = subproblem.noise();
    let is_plain = problem.f.terms.is_empty() && problem.region.opaque.is_empty();
    if !(is_plain && DualActiveSet::suits(&problem.region, None)) {
        return Ok(None);
    }
    out.copy_from_slice(&subproblem.section.point);
    let mut old = kept.take().filter(|chord| 2 * chord.extra_steps <= out.len());
    for _ in 0..MAX_HESSIANS {
        let chord = match old.take() {
            Some(chord) => Ok(Some(chord)),
            None => ChordNewton::new(subproblem, out),
        };
        let Some(mut chord) = defined(chord)?.flatten() else { break };
        let wanted = |y: &[f64]| accuracy * distance(y, subproblem.center) + noise;
        if let Some(error) = defined(chord.descend(subproblem, out, wanted))?.flatten() {
            *kept = Some(chord);
            return Ok(Some(error));
        }
    }
    Ok(None)
}

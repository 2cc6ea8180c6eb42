//! The inner method for a small section with a known Hessian: Newton steps on the subproblem. They keep one Hessian,
//! and with it the active-set solver's factors, from one subproblem to the next.

use equipoise_affine::ActiveSet;
use equipoise_linalg::vector::distance;
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::Result;
use equipoise_problem::error::defined;

use super::{Inner, Subproblems};

/// A step must leave less than this share of the error.
const CONTRACTION: f64 = 0.5;
/// The steps that a subproblem takes even with the right Hessian.
const NEEDED_STEPS: usize = 2;
/// The Hessians that one subproblem may try before another method takes over.
const HESSIANS: usize = 4;

pub(super) struct Chord {
    /// I + ρ ∇²f at some earlier point.
    hessian: Dense,
    solver: ActiveSet,
    /// The steps that a new Hessian might have saved. It is worth its price once they number half the variables.
    waste: usize,
    /// The gradient of the subproblem's objective, and the linear term of its model.
    gradient: Vec<f64>,
    target: Vec<f64>,
    product: Vec<f64>,
}

impl Chord {
    fn new(inner: Inner, y: &[f64]) -> Result<Option<Box<Self>>> {
        let region = &inner.problem.region;
        let n = y.len();
        let Some(black_box) = inner.problem.f.kernel.black_box() else { return Ok(None) };
        let Some(curvature) = black_box.hessian(inner.section, y, inner.cx)? else { return Ok(None) };
        let hessian = Matrix::scalar(n, 1.0).plus(inner.rho, &curvature)?.to_dense()?;
        let [gradient, target, product] = [(); 3].map(|()| vec![0.0; n]);
        let solver = ActiveSet::with_hessian(region, hessian.clone())?;
        Ok(solver.map(|solver| Box::new(Self { hessian, solver, waste: 0, gradient, target, product })))
    }

    /// Moves to y, and returns by how much the gradient there differs from the model's.
    fn linearize(&mut self, inner: Inner, y: &[f64]) -> Result<f64> {
        inner.gradient(y, &mut self.gradient)?;
        self.hessian.mul(y, &mut self.product);
        let mut surprise = 0.0;
        for (i, target) in self.target.iter_mut().enumerate() {
            let new = self.product[i] - inner.rho * self.gradient[i] - (y[i] - inner.center[i]);
            surprise += (new - std::mem::replace(target, new)).powi(2);
        }
        Ok(surprise.sqrt())
    }

    /// Steps from y for as long as the error falls fast, and returns it if it has come below `wanted`.
    fn descend(
        &mut self,
        inner: Inner,
        y: &mut [f64],
        wanted: impl Fn(&[f64]) -> f64,
    ) -> Result<Option<f64>> {
        self.linearize(inner, y)?;
        let mut last = f64::INFINITY;
        let mut steps = 0;
        while self.solver.solve(&inner.problem.region, &self.target, y, &mut [], inner.cx.watch)? {
            steps += 1;
            self.waste += usize::from(steps > NEEDED_STEPS);
            // The subproblem is strongly convex with modulus one, so this bounds the distance to its solution.
            match self.linearize(inner, y)? {
                error if error <= wanted(y) => return Ok(Some(error)),
                error if error < CONTRACTION * last => last = error,
                _ => break,
            }
        }
        Ok(None)
    }
}

impl Subproblems {
    /// False if the problem doesn't suit these steps, or they don't converge.
    pub(super) fn solve_by_chord(&mut self, inner: Inner, out: &mut [f64]) -> Result<bool> {
        let problem = inner.problem;
        let noise = inner.noise();
        let accuracy = self.accuracy;
        let is_plain = problem.f.terms.is_empty() && problem.region.opaque.is_empty();
        if !(is_plain
            && self.subsolver == equipoise_problem::Subsolver::Auto
            && ActiveSet::suits(&problem.region, None))
        {
            return Ok(false);
        }
        out.copy_from_slice(&inner.section.point);
        let mut kept = self.chord.take().filter(|chord| 2 * chord.waste <= out.len());
        for _ in 0..HESSIANS {
            let chord = kept.take().map_or_else(|| Chord::new(inner, out), |chord| Ok(Some(chord)));
            let Some(mut chord) = defined(chord)?.flatten() else { break };
            let wanted = |y: &[f64]| accuracy * distance(y, inner.center) + noise;
            if let Some(error) = defined(chord.descend(inner, out, wanted))?.flatten() {
                self.error = error;
                self.is_strained = false;
                self.chord = Some(chord);
                return Ok(true);
            }
        }
        Ok(false)
    }
}

//! The inner method for a small section with a known Hessian: Newton steps on the subproblem. They keep one Hessian,
//! and with it the active-set solver's factors, from one subproblem to the next.

use equipoise_affine::ActiveSet;
use equipoise_linalg::{Dense, Matrix};
use equipoise_problem::Result;

use super::inner::Inner;

/// A step must leave less than this share of the error.
const CONTRACTION: f64 = 0.5;
/// The steps that a subproblem takes even with the right Hessian.
const NEEDED_STEPS: usize = 2;

pub(super) struct Chord {
    /// I + ρ ∇²f at some earlier point.
    hessian: Dense,
    solver: ActiveSet,
    /// The steps that a new Hessian might have saved. It is worth its price once they number half the variables.
    pub waste: usize,
    /// The gradient of the subproblem's objective, and the linear term of its model.
    gradient: Vec<f64>,
    target: Vec<f64>,
    product: Vec<f64>,
}

impl Chord {
    pub fn new(inner: Inner, y: &[f64]) -> Result<Option<Box<Self>>> {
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
    pub fn descend(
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

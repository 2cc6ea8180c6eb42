//! A subproblem whose objective is known only by evaluations.

use equipoise_linalg::vector::norm;
use equipoise_problem::bifunction::Section;
use equipoise_problem::term::Access;
use equipoise_problem::{Context, Problem, Result};

/// The error in a subproblem's solution, relative to its terms, with finite differences and with exact gradients.
const DIFFERENCED_NOISE: f64 = 1e-12;
const ROUNDING_NOISE: f64 = 1e-15;

/// A subproblem with a black box: the kernel, unless it is quadratic, and the terms without a prox.
#[derive(Clone, Copy)]
pub(super) struct BlackBoxSubproblem<'a> {
    pub problem: &'a Problem,
    pub section: &'a Section,
    pub center: &'a [f64],
    pub rho: f64,
    pub cx: Context<'a>,
}

impl BlackBoxSubproblem<'_> {
    /// The error that rounding, or differences, leave in the subproblem's solution.
    pub fn noise(&self) -> f64 {
        let size = norm(self.center) + self.rho * norm(&self.section.slope);
        if self.problem.f.is_differenced() {
            DIFFERENCED_NOISE * (size + self.cx.length)
        } else {
            ROUNDING_NOISE * size
        }
    }

    /// A subgradient of the black box at y.
    pub fn gradient(&self, y: &[f64], out: &mut [f64]) -> Result<()> {
        let f = &self.problem.f;
        if y == self.section.point {
            f.force(self.section, out);
        } else {
            f.kernel_gradient(self.section, y, out, self.cx)?;
        }
        f.add_black_box_subgradients(y, out, self.cx)
    }

    /// The black box's value at y, up to a constant.
    pub fn value(&self, y: &[f64]) -> Result<f64> {
        let f = &self.problem.f;
        let mut terms = f.terms.iter().filter(|term| term.access() == Access::BlackBox);
        terms.try_fold(f.kernel_value(self.section, y, self.cx)?, |sum, term| {
            Ok(sum + term.value(y, self.cx)?)
        })
    }
}

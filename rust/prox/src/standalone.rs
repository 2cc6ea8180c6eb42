//! A projection or a prox by itself, outside any solve.

use std::sync::Arc;

use equipoise_linalg::vector::max_abs;
use equipoise_problem::bifunction::{Bifunction, Section};
use equipoise_problem::set::Region;
use equipoise_problem::{Method, Options, Problem, Result, Subsolver, Watch, check};

use crate::splitting::Splitting;
use crate::structured::StructuredProgram;
use crate::subproblems::Subproblems;

/// Projects on one set, again and again.
pub struct Projector(Splitting);

impl Projector {
    pub fn new(region: Arc<Region>) -> Self {
        Self(Splitting::new(StructuredProgram::new(region, None, Vec::new(), Subsolver::Auto), Vec::new()))
    }

    pub fn project(&mut self, x: &mut [f64], watch: &Watch) -> Result<()> {
        check::vector("x", x, self.0.program.region().dim)?;
        let outside = x.to_vec();
        self.0.solve(None, 1.0, &outside, x, watch)
    }
}

/// prox(a, c) by itself, as accurately as the paper's methods solve it.
pub fn prox(
    f: Bifunction,
    region: Arc<Region>,
    a: &[f64],
    c: &[f64],
    rho: f64,
    watch: &Watch,
) -> Result<Vec<f64>> {
    let problem = Problem::new(f, region)?;
    check::vector("a", a, problem.dim())?;
    check::vector("c", c, problem.dim())?;
    check::positive("rho", rho)?;
    let length = Some(max_abs(a).max(max_abs(c))).filter(|size| size.is_normal()).unwrap_or(1.0);
    let mut section = Section::at(a);
    let mut out = a.to_vec();
    let cx = problem.context(watch, length);
    problem.f.anchor(&mut section, cx)?;
    let mut subproblems =
        Subproblems::new(&problem, &Options { method: Method::Extragradient, ..Options::default() });
    subproblems.prox(&problem, &section, c, rho, &mut out, cx)?;
    Ok(out)
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::vector::distance;
    use equipoise_linalg::{Dense, Matrix};
    use equipoise_problem::{bifunction, set, term};

    use super::*;

    /// x₀ + x₁ ≤ 1
    fn half_plane() -> Region {
        let row = Matrix::Dense(Dense { rows: 1, cols: 2, values: vec![1.0; 2] });
        set::polyhedron((Some(row), Some(vec![1.0])), (None, None), [None, None]).unwrap()
    }

    #[test]
    fn each_layer_finds_the_same_prox() {
        // f(a, y) = ‖y‖² − ‖a‖², which halves the centre at ρ = ½.
        let identity = Matrix::scalar(2, 1.0);
        let by_matrices = bifunction::quadratic(identity.clone(), &identity, vec![0.0; 2]).unwrap();
        let by_values = bifunction::minimization(Arc::new(|x| Ok(x[0] * x[0] + x[1] * x[1])), None, None);
        for f in [by_matrices, by_values] {
            let y = prox(f, half_plane().into(), &[0.0, 0.0], &[6.0, 2.0], 0.5, &Watch::default()).unwrap();
            assert!(distance(&y, &[1.5, -0.5]) < 1e-7, "{y:?}");
        }
    }

    #[test]
    fn a_term_is_solved_through_its_epigraph() {
        let zero = bifunction::affine(Matrix::scalar(2, 0.0), vec![0.0; 2]).unwrap();
        let f = zero.plus(term::l1_norm(vec![1.0]).unwrap()).unwrap();
        let y = prox(f, half_plane().into(), &[0.0, 0.0], &[2.5, 0.5], 1.0, &Watch::default()).unwrap();
        assert!(distance(&y, &[1.0, 0.0]) < 1e-12, "{y:?}");
    }

    #[test]
    fn a_projection_on_an_intersection_with_a_ball() {
        let both = set::intersection(&[&half_plane(), &set::ball(vec![0.0; 2], 1.0).unwrap()]).unwrap();
        let mut x = [5.0, 1.0];
        Projector::new(both.into()).project(&mut x, &Watch::default()).unwrap();
        assert!(distance(&x, &[1.0, 0.0]) < 1e-9, "{x:?}");
    }
}

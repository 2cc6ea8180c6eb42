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

    /// An estimate of the distance from the last answer to the true one.
    pub fn error(&self) -> f64 {
        self.0.program.error
    }
}

/// Solves prox(a, c) for one bifunction and set, again and again, as accurately as the paper's methods do.
pub struct Prox {
    problem: Problem,
    subproblems: Subproblems,
    section: Section,
}

impl Prox {
    pub fn new(f: Bifunction, region: Arc<Region>) -> Result<Self> {
        let problem = Problem::new(f, region)?;
        let options = Options { method: Method::Extragradient, ..Options::default() };
        Ok(Self {
            subproblems: Subproblems::new(&problem, &options),
            section: Section::new(problem.dim()),
            problem,
        })
    }

    pub fn is_over(&self, region: &Arc<Region>) -> bool {
        Arc::ptr_eq(&self.problem.region, region)
    }

    pub fn solve(&mut self, a: &[f64], c: &[f64], rho: f64, watch: &Watch) -> Result<Vec<f64>> {
        let Self { problem, subproblems, section } = self;
        check::vector("a", a, problem.dim())?;
        check::vector("c", c, problem.dim())?;
        check::positive("rho", rho)?;
        let length = Some(max_abs(a).max(max_abs(c))).filter(|size| size.is_normal()).unwrap_or(1.0);
        let cx = problem.context(watch, length);
        section.point.copy_from_slice(a);
        problem.f.anchor(section, cx)?;
        subproblems.begin();
        let mut out = a.to_vec();
        subproblems.prox(problem, section, c, rho, &mut out, cx)?;
        Ok(out)
    }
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
            let y = Prox::new(f, half_plane().into())
                .unwrap()
                .solve(&[0.0, 0.0], &[6.0, 2.0], 0.5, &Watch::default())
                .unwrap();
            assert!(distance(&y, &[1.5, -0.5]) < 1e-7, "{y:?}");
        }
    }

    #[test]
    fn a_term_is_solved_through_its_epigraph() {
        let zero = bifunction::affine(Matrix::scalar(2, 0.0), vec![0.0; 2]).unwrap();
        let f = zero.plus(term::l1_norm(vec![1.0]).unwrap()).unwrap();
        let y = Prox::new(f, half_plane().into())
            .unwrap()
            .solve(&[0.0, 0.0], &[2.5, 0.5], 1.0, &Watch::default())
            .unwrap();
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

//! A projection or a prox by itself, outside any solve.

use std::sync::Arc;

use equipoise_linalg::vector::max_abs;
use equipoise_problem::bifunction::{Bifunction, Section};
use equipoise_problem::set::Region;
use equipoise_problem::{Method, Options, Problem, Result, Subsolver, Watch, check};

use crate::program::Program;
use crate::splitting::Splitting;
use crate::subproblems::Subproblems;

/// Projects on one set, again and again.
pub struct Projector(Splitting);

impl Projector {
    pub fn new(region: Arc<Region>) -> Self {
        Self(Splitting::new(Program::new(region, None, Vec::new(), Subsolver::Auto), Vec::new()))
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
    [a, c]: [&[f64]; 2],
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
    subproblems.prox(&problem, (&section, c), rho, &mut out, cx)?;
    Ok(out)
}

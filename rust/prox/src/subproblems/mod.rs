//! The solvers for the subproblems of one problem.

mod black_box;
mod bundle;
mod chord;
mod smooth;

use equipoise_linalg::vector::{add_scaled, distance, norm};
use equipoise_problem::bifunction::{OwnProx, ProxData, Section};
use equipoise_problem::context::ensure_defined;
use equipoise_problem::error::require;
use equipoise_problem::term::Access;
use equipoise_problem::{Context, Method, Options, Problem, Result, Subsolver, Watch};

use self::black_box::BlackBoxSubproblem;
use crate::splitting::Splitting;
use crate::structured::StructuredProgram;

/// The error allowed in a subproblem with a black box, relative to ‖y − c‖. The default method only needs to get near.
const DEFAULT_ACCURACY: f64 = 1e-3;
/// The same for the paper's methods, whose inequalities assume exact answers.
const PAPER_ACCURACY: f64 = 1e-8;
/// A user's prox may return a point this far outside K, in relative terms, as an iterative solver would.
const USER_PROX_TOLERANCE: f64 = 1e-5;

/// Which parts of f a solver holds, besides K.
#[derive(Clone, Copy)]
struct IncludedParts {
    curvature: bool,
    terms: bool,
}

/// The solvers for one problem, each built when it is first needed and then kept warm.
pub struct Subproblems {
    /// One for each value of [`IncludedParts`].
    solvers: [Option<Box<Splitting>>; 4],
    chord: Option<Box<chord::ChordNewton>>,
    /// The kernel's own solver, if it has one.
    own: Option<OwnProx>,
    prefers_own: bool,
    subsolver: Subsolver,
    target: Vec<f64>,
    /// The relative accuracy that a black box is solved to.
    accuracy: f64,
    /// The step that the smooth inner method last used.
    inner_step: f64,
    smooth_failures: usize,
    /// Whether the sections have been seen to have kinks that no structured term explains.
    pub is_nonsmooth: bool,
    /// Whether the last black box took so long that ρ should not grow.
    pub was_slow: bool,
    /// An estimate of the distance from the last answer to the true one.
    pub error: f64,
}

impl Subproblems {
    pub fn new(problem: &Problem, options: &Options) -> Self {
        Self {
            solvers: [const { None }; 4],
            chord: None,
            own: problem.f.kernel.own_prox().filter(|_| problem.f.terms.is_empty()),
            prefers_own: problem.f.kernel.has_subproblem(),
            subsolver: options.subsolver,
            target: Vec::new(),
            accuracy: if options.method == Method::Auto { DEFAULT_ACCURACY } else { PAPER_ACCURACY },
            inner_step: 1.0,
            smooth_failures: 0,
            is_nonsmooth: problem.f.kernel.has_subproblem(),
            was_slow: false,
            error: 0.0,
        }
    }

    /// Forgets what the sections of earlier solves have shown, since the functions behind them may have changed.
    pub fn begin(&mut self) {
        self.inner_step = 1.0;
        self.smooth_failures = 0;
        self.is_nonsmooth = self.prefers_own;
        self.was_slow = false;
        self.error = 0.0;
    }

    #[inline]
    fn solver(&mut self, problem: &Problem, parts: IncludedParts) -> &mut Splitting {
        let curvature = problem.f.kernel.curvature().filter(|_| parts.curvature);
        let terms = if parts.terms { &problem.f.terms[..] } else { &[] };
        let slot = &mut self.solvers[usize::from(curvature.is_some()) + 2 * usize::from(!terms.is_empty())];
        let solver = slot.get_or_insert_with(|| {
            let pick =
                |wanted: fn(Access) -> bool| terms.iter().filter(|t| wanted(t.access())).cloned().collect();
            let program = StructuredProgram::new(
                problem.region.clone(),
                curvature.cloned(),
                pick(Access::has_epigraph),
                self.subsolver,
            );
            Box::new(Splitting::new(program, pick(|access| access == Access::Prox)))
        });
        solver.program.set_region(&problem.region);
        solver
    }

    pub fn project(
        &mut self,
        problem: &Problem,
        point: &[f64],
        out: &mut [f64],
        watch: &Watch,
    ) -> Result<()> {
        self.solver(problem, IncludedParts { curvature: false, terms: false })
            .solve(None, 1.0, point, out, watch)
    }

    /// The rows' multipliers in the last projection on a polyhedral K.
    pub fn projection_multipliers(&mut self, problem: &Problem) -> &[f64] {
        &self.solver(problem, IncludedParts { curvature: false, terms: false }).program.multipliers
    }

    /// The prox of K and of the terms that are not black boxes.
    pub fn backward(
        &mut self,
        problem: &Problem,
        point: &[f64],
        rho: f64,
        out: &mut [f64],
        watch: &Watch,
    ) -> Result<()> {
        let solver = self.solver(problem, IncludedParts { curvature: false, terms: true });
        solver.solve(None, rho, point, out, watch)?;
        self.error = solver.error;
        Ok(())
    }

    /// Solves the true subproblem for the section f(a, ·).
    pub fn prox(
        &mut self,
        problem: &Problem,
        section: &Section,
        center: &[f64],
        rho: f64,
        out: &mut [f64],
        cx: Context,
    ) -> Result<()> {
        let f = &problem.f;
        if self.prefers_own && self.prox_by_kernel(problem, section, center, rho, out, cx)? {
            return Ok(());
        }
        self.is_nonsmooth |= section.values.is_some();
        let has_vertices = section.values.as_ref().is_some_and(|values| !values.has_projection());
        if has_vertices || f.kernel.black_box().is_some() || f.has_black_box_terms() {
            let subproblem = BlackBoxSubproblem { problem, section, center, rho, cx };
            if !self.is_nonsmooth {
                if self.subsolver == Subsolver::Auto
                    && let Some(error) = chord::solve(&mut self.chord, subproblem, self.accuracy, out)?
                {
                    self.error = error;
                    self.was_slow = false;
                    return Ok(());
                }
                let is_acceptable = self.solve_smooth(subproblem, out)?;
                // Gradient steps are slow beside a pole, where a model's own Newton steps are not.
                let is_accurate =
                    is_acceptable && self.error <= self.accuracy * distance(out, center) + subproblem.noise();
                if !is_accurate && self.prox_by_kernel(problem, section, center, rho, out, cx)?
                    || is_acceptable
                {
                    return Ok(());
                }
                self.smooth_failures += 1;
                self.is_nonsmooth = self.smooth_failures >= 2 && f.may_have_kinks();
            }
            return self.solve_by_bundle(subproblem, out);
        }
        let mut target = std::mem::take(&mut self.target);
        target.resize(center.len(), 0.0);
        add_scaled(center, if section.values.is_some() { 0.0 } else { -rho }, &section.slope, &mut target);
        let solver = self.solver(problem, IncludedParts { curvature: true, terms: true });
        let done = solver.solve(Some(section), rho, &target, out, cx.watch);
        self.error = solver.error;
        self.target = target;
        done
    }

    /// False if the kernel has no solver of its own, or that has failed.
    fn prox_by_kernel(
        &mut self,
        problem: &Problem,
        section: &Section,
        center: &[f64],
        rho: f64,
        out: &mut [f64],
        cx: Context,
    ) -> Result<bool> {
        let Some(own) = &mut self.own else { return Ok(false) };
        let mut given = vec![0.0; out.len()];
        if !own(ProxData { anchor: &section.point, center, rho, region: &problem.region }, &mut given, cx)? {
            return Ok(false);
        }
        ensure_defined("prox", &given, &section.point)?;
        self.project(problem, &given, out, cx.watch)?;
        self.error = distance(&given, out);
        let is_inside = self.error <= USER_PROX_TOLERANCE * (norm(out) + norm(center) + cx.length);
        require!(
            is_inside,
            "prox must minimize over K, but it returned a point {:e} away from K",
            self.error
        );
        Ok(true)
    }
}

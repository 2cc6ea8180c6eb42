//! The buffers and the warm starts that one solve leaves to the next.

use equipoise_problem::jacobian::Linearizer;
use equipoise_problem::{History, Options, Problem};
use equipoise_prox::Subproblems;
use equipoise_verdict::Judge;

use super::first_point::FirstPoint;
use super::iterate::CurrentPoint;
use super::scale::ScaleEstimates;

/// What is known about the paper's step ρ.
#[derive(Default)]
pub(crate) struct KnownSteps {
    /// The step that an adaptive method ended with.
    pub last: Option<f64>,
    /// ‖P − Q‖, once it has been computed.
    pub coupling_norm: Option<f64>,
}

/// What the runs on one problem work with. From one to the next it carries the subproblems' factors and active sets,
/// and the last ρ. The rest is scratch, and what follows from the problem's matrices.
pub struct Workspace {
    pub(super) iterate: CurrentPoint,
    pub(super) subproblems: Subproblems,
    pub(super) judge: Judge,
    pub(super) scale: ScaleEstimates,
    pub(super) first_point: FirstPoint,
    pub(super) linearizer: Linearizer,
    pub(super) steps: KnownSteps,
    /// Scratch for a point and its projection, and for the point that an attempt returns to.
    pub(super) projection: [Vec<f64>; 2],
    pub(super) saved_point: Vec<f64>,
}

impl Workspace {
    pub fn new(problem: &Problem, options: &Options) -> Self {
        Self {
            iterate: CurrentPoint::new(problem.dim()),
            subproblems: Subproblems::new(problem, options),
            judge: Judge::new(problem),
            scale: ScaleEstimates::default(),
            first_point: FirstPoint::default(),
            linearizer: Linearizer::default(),
            steps: KnownSteps::default(),
            projection: Default::default(),
            saved_point: Vec::new(),
        }
    }

    /// The next run starts somewhere else, so the last step size and the last estimate of the diagonal say nothing.
    pub fn forget_step(&mut self) {
        self.linearizer.forget();
        self.steps.last = None;
    }

    /// The size of x that the data and the last run's start suggest.
    pub fn length(&self) -> f64 {
        self.scale.length
    }

    /// Whether the last run met kinks that no structured term explains.
    pub fn has_met_kinks(&self) -> bool {
        self.subproblems.is_nonsmooth
    }
}

/// What the history and the callback need.
pub(super) struct Observer {
    pub history: Option<Box<History>>,
    /// The workspace of the second run, which judges points for the observer.
    pub work: Option<Workspace>,
}

impl Observer {
    pub fn for_another_problem(mut self: Box<Self>) -> Box<Self> {
        self.work = None;
        self
    }
}

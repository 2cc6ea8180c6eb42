//! Smooth nonlinear programs, which a kernel may offer beside its forces so that a method can minimize them.

use equipoise_linalg::Sparse;

use crate::{Context, Result};

/// Minimize an objective subject to bounds on x and on constraint functions, the *rows*. All have two derivatives.
/// Where they are undefined, their values are NaN or infinite.
pub trait NonlinearProgram {
    /// The patterns of the rows' Jacobian and of the Hessian. Their values are not read. A Hessian with more rows than
    /// there are variables has the form [`crate::linear::Form::Augmented`].
    fn patterns(&self) -> [&Sparse; 2];

    /// Its last variables may stand for long sums of the others. Appends their values to those others.
    fn append_aggregates(&mut self, _x: &mut Vec<f64>) {}

    /// Writes the rows, and returns the objective.
    fn values(&mut self, x: &[f64], rows: &mut [f64]) -> f64;

    /// The denominators in the objective and the rows, at the x of the last call of `values`.
    fn divisors(&self) -> Vec<f64>;

    /// The objective's gradient and the rows' Jacobian, at the x of the last call of `values`.
    fn derivatives(&mut self, gradient: &mut [f64], jacobian: &mut [f64]);

    /// The Hessian of the Lagrangian, weight · objective + multipliersᵀ rows.
    fn hessian(&mut self, x: &[f64], weight: f64, multipliers: &[f64], hessian: &mut [f64]);

    /// The arithmetic in one call of `values`.
    fn work(&self) -> usize;
}

/// The bounds of a program's variables, followed by those of its rows.
#[derive(Clone, Default)]
pub struct ProgramBounds {
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

/// Whose loss a program minimizes.
#[derive(Clone, Copy, PartialEq)]
pub enum ProgramGoal {
    /// A single player's, or the potential of several.
    Everyone,
    Player(usize),
    /// No loss: the program serves to find a point where all losses and constraints are defined. Its rows are positive
    /// there.
    Domain,
}

/// The players' losses, as nonlinear programs.
///
/// A program's variables are the problem's first unknowns, and then any aggregates. Its rows are, in order: K's
/// inequalities, K's equations, the negated slacks of the constraints whose multipliers are unknowns of the kernel, and
/// any others.
pub trait Losses {
    fn player_count(&self) -> usize;

    /// Whether the minimizers of one function are the equilibria.
    fn has_potential(&self) -> Result<bool>;

    /// Whether each player's problem is convex by its structure.
    fn are_convex(&self, cx: Context) -> Result<bool>;

    /// Variables that the goal's players don't choose are fixed at `z`.
    fn program(
        &self,
        goal: ProgramGoal,
        z: &[f64],
        cx: Context,
    ) -> Result<(Box<dyn NonlinearProgram + '_>, ProgramBounds)>;

    /// Sets the unknowns of each kink, such as a max or an abs, to select the piece that is active at z.
    fn choose_pieces(&self, z: &mut [f64], cx: Context) -> Result<()>;
}

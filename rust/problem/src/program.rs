//! Smooth programs, which a kernel may offer beside its forces so that a method can descend on them.

use equipoise_linalg::Sparse;

use crate::{Context, Result};

/// An objective and rows, with two derivatives. Where it is undefined, its values are NaN or infinite.
pub trait Program {
    /// The patterns of the rows' Jacobian and of the Hessian. Their values are not read.
    fn patterns(&self) -> [&Sparse; 2];

    /// Writes the rows, and returns the objective.
    fn values(&mut self, x: &[f64], rows: &mut [f64]) -> f64;

    /// What the objective and the rows divide by, at the point of the last values.
    fn divisors(&self) -> Vec<f64>;

    /// At the point of the last values.
    fn slopes(&mut self, gradient: &mut [f64], jacobian: &mut [f64]);

    /// The Hessian of weight · objective + pricesᵀ rows.
    fn curvature(&mut self, x: &[f64], weight: f64, prices: &[f64], hessian: &mut [f64]);

    /// The arithmetic in one call of `values`.
    fn work(&self) -> usize;
}

/// The bounds of a program's variables, followed by those of its rows.
#[derive(Clone, Default)]
pub struct Limits {
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

/// Whose loss a program lowers.
#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    /// A single player's, or the potential of several.
    Everyone,
    Player(usize),
    /// Nobody's: its rows are positive where all losses and constraints are defined.
    Domain,
}

/// The players' losses. Their programs' variables are the first unknowns, and their rows are K's inequalities, K's
/// equations, the slacks of the kernel's multipliers with their signs turned, and any others.
pub trait Losses {
    fn player_count(&self) -> usize;

    /// Whether the least points of one function are the equilibria.
    fn has_potential(&self) -> Result<bool>;

    /// Whether each player's problem is convex by its structure.
    fn are_convex(&self, cx: Context) -> Result<bool>;

    /// Variables that the goal's players don't choose are fixed at `z`.
    fn program(&self, goal: Goal, z: &[f64], cx: Context) -> Result<(Box<dyn Program + '_>, Limits)>;

    /// Gives each kink the slopes of its piece at z.
    fn choose_pieces(&self, z: &mut [f64], cx: Context) -> Result<()>;
}

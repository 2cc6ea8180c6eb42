//! What the caller sees of a descent: its points, which the caller records and judges.

use equipoise_problem::{Result, Watch};

/// The variables and the rows' multipliers, in the program's own units.
#[derive(Clone, Default)]
pub struct PrimalDualPoint {
    pub x: Vec<f64>,
    /// The λ of the Lagrangian f + λᵀg: positive at a row's upper bound, and negative at its lower one. In a start,
    /// missing entries count as zero.
    pub multipliers: Vec<f64>,
}

/// The caller's side of a descent.
pub trait BarrierMonitor {
    /// The deadline and the interrupt that the descent checks.
    fn watch(&self) -> &Watch;

    /// Ends an iteration, which has led to this point. `error` is the descent's own measure of progress, in scaled
    /// units, and is meant for display. Returning `Err` ends the descent.
    fn step(&mut self, point: &PrimalDualPoint, error: f64) -> Result<()>;

    /// Whether the descent may end at this point, which seems to be stationary.
    fn offer(&mut self, point: &PrimalDualPoint) -> Result<bool>;
}

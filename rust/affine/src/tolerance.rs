//! The engine's two tolerances. Both apply to the natural residual in scaled units, relative to the point's size.

/// A point with at most this error counts as exact.
pub const EXACT: f64 = 1e-12;
/// A point with at most this error is worth offering to the caller, if it can't be improved.
pub const CLOSE: f64 = 1e-8;

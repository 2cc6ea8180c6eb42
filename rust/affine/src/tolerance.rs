//! The engine's grades of accuracy, as errors relative to a point's size in scaled units.

/// A relative error that counts as exact.
pub const EXACT: f64 = 1e-12;
/// A relative error at which a point that can't be improved is still worth offering.
pub const CLOSE: f64 = 1e-8;

//! The engine's phases.

pub(crate) mod conic;
pub(crate) mod descent;
pub(crate) mod game;
pub(crate) mod interior;
pub(crate) mod pivoting;
pub(crate) mod relaxation;
pub(crate) mod smoothing;
pub(crate) mod splitting;

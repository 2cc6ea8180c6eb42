//! The default method's stages.

pub(crate) mod affine;
pub(crate) mod dual_active_set;
pub(crate) mod friction;
pub(crate) mod interior;
pub(crate) mod newton;
pub(crate) mod quasi_newton;
pub(crate) mod semismooth;

//! Dense elimination and triangular solves on one frontal matrix, which the multifrontal and the bordered factors
//! share.

pub(super) mod symmetric;
pub(super) mod triangular;
pub(super) mod unsymmetric;

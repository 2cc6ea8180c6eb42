//! The operator's Jacobian, in whichever form makes a Newton step cheapest.

mod differences;
mod linearizer;

pub use self::differences::careful_jacobian;
pub use self::linearizer::Linearizer;

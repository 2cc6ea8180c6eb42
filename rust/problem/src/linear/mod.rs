//! The three forms in which a Jacobian can enter a linear system, and the choice among them by cost.

mod cost;
mod form;

pub use self::cost::{Aggregation, Costs, JacobianChoice};
pub use self::form::{Form, Jacobian, JacobianProducts, MatrixFree};

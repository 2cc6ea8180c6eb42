//! The default method's stages. Each owns its state, starts from the iterate, and says how it ended.
//!
//! A stage that fails leaves the iterate at its best point. A new stage is a file here, an entry in `table` and a place
//! in the plan.

mod affine;
pub(crate) mod descent;
mod dual_active_set;
mod friction;
pub(crate) mod interior;
pub(crate) mod lifted_price;
mod linearized;
mod memory;
mod quasi_newton;
mod semismooth;
pub(crate) mod table;

pub use self::linearized::dual_at;
pub use self::memory::Memory;
pub(crate) use self::memory::RelaxedMemory;

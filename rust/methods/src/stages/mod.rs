//! The default method's stages. Each owns its state, starts from the iterate, and says how it ended.
//!
//! A stage that fails leaves the iterate at its best point. A new stage is a file here and a row in `plan`.

pub(crate) mod affine;
pub(crate) mod aggregates;
pub(crate) mod descent;
pub(crate) mod dual_active_set;
pub(crate) mod friction;
pub(crate) mod interior;
pub(crate) mod krylov;
mod memory;
pub(crate) mod newton;
pub(crate) mod quasi_newton;
pub(crate) mod semismooth;

use equipoise_problem::Result;

pub(crate) use self::affine::refute;
pub use self::descent::enter_domain;
pub use self::memory::Memory;
pub use self::newton::dual_at;
use crate::run::{Ending, Run};

pub(crate) struct Stage {
    /// As `verbose` and the manual show it.
    pub name: &'static str,
    pub suits: fn(&Run, &Memory) -> bool,
    pub run: fn(&mut Run, &mut Memory) -> Result<Ending>,
    /// Whether the next stage starts where this one did, rather than where it ended.
    pub is_detour: bool,
}

impl Stage {
    const fn new(
        name: &'static str,
        suits: fn(&Run, &Memory) -> bool,
        run: fn(&mut Run, &mut Memory) -> Result<Ending>,
    ) -> Self {
        Self { name, suits, run, is_detour: false }
    }
}

//! A copy-on-write tape, which a model shares with its solvers.

use std::ops::Deref;
use std::sync::Arc;

use equipoise_linalg::memory::Result;

use crate::Tape;

#[derive(Clone, Default)]
pub struct SharedTape(Arc<Tape>);

impl SharedTape {
    /// The tape, to record on. It is copied first if it is shared.
    pub fn make_mut(&mut self) -> Result<&mut Tape> {
        if Arc::strong_count(&self.0) > 1 {
            self.0 = Arc::new(self.0.try_clone()?);
        }
        Ok(Arc::make_mut(&mut self.0))
    }
}

impl From<Tape> for SharedTape {
    fn from(tape: Tape) -> Self {
        Self(Arc::new(tape))
    }
}

impl Deref for SharedTape {
    type Target = Tape;

    fn deref(&self) -> &Tape {
        &self.0
    }
}

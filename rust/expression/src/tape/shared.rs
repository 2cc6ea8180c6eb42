//! A tape that a model and its solvers hold together, until one of them records on it.

use std::ops::Deref;
use std::sync::Arc;

use equipoise_linalg::memory::Result;

use crate::Tape;

#[derive(Clone, Default)]
pub struct SharedTape(Arc<Tape>);

impl SharedTape {
    /// Copies it first if others hold it.
    pub fn own(&mut self) -> Result<&mut Tape> {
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

//! A solver that an immutable object keeps from one call to the next.

use std::sync::{Mutex, PoisonError};

/// A call takes the solver out, and puts it back if all went well. No lock is held meanwhile, so another thread, or a
/// callback that calls the same object, just finds none and builds its own.
pub struct Kept<T>(Mutex<Option<Box<T>>>);

impl<T> Default for Kept<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T> Kept<T> {
    pub fn take(&self) -> Option<Box<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    pub fn put_back(&self, solver: Box<T>) {
        // The solver that is replaced is dropped after the lock is released.
        let _replaced = self.0.lock().unwrap_or_else(PoisonError::into_inner).replace(solver);
    }
}

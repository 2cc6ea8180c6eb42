//! What a running computation shares: its clock, its interrupt and the bounds on evaluation points.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use equipoise_linalg::InterruptCheck;
use equipoise_linalg::vector::all_finite;

use crate::{Error, Result, Status};

/// Called now and then; an error ends the computation.
pub type Interrupt = Arc<dyn Fn() -> Result<()> + Send + Sync>;

/// Arithmetic operations between two readings of the clock.
const WORK_PER_CHECK: usize = 200_000;
/// The operations that each poll counts for at least, so that a loop of tiny steps also reads the clock.
const WORK_PER_POLL: usize = 200;
const INTERRUPT_PERIOD: Duration = Duration::from_millis(20);

/// Enforces the time limit, calls the interrupt, and counts evaluations.
#[derive(Default)]
pub struct Watch {
    pub interrupt: Option<Interrupt>,
    pub deadline: Cell<Option<Instant>>,
    /// The deadline of the solve that this one is part of.
    pub outer_deadline: Option<Instant>,
    pub evaluations: Cell<usize>,
    last_interrupt: Cell<Option<Instant>>,
    work: Cell<usize>,
}

impl Watch {
    pub fn new(interrupt: Interrupt) -> Self {
        Self { interrupt: Some(interrupt), ..Self::default() }
    }

    /// Notes that about `work` operations were done, and fails if it is time to stop.
    #[inline]
    pub fn poll(&self, work: usize) -> Result<()> {
        self.work.set(self.work.get().saturating_add(work).saturating_add(WORK_PER_POLL));
        if self.work.get() < WORK_PER_CHECK { Ok(()) } else { self.check_now() }
    }

    /// Runs a solve within a solve, under the same deadline and without touching the count of evaluations.
    pub fn nested<T>(&self, work: impl FnOnce(&Self) -> T) -> T {
        work(&Self {
            interrupt: self.interrupt.clone(),
            outer_deadline: self.deadline.get(),
            ..Self::default()
        })
    }

    /// Runs linear algebra with a callback that polls. If a poll fails, its error is returned.
    pub fn pausing<T, E: Into<Error>>(
        &self,
        work: impl FnOnce(InterruptCheck) -> std::result::Result<T, E>,
    ) -> Result<T> {
        let failure = Cell::new(None);
        let done = work(&|count| self.poll(count).map_err(|error| failure.set(Some(error))).is_ok());
        failure.into_inner().map_or(done.map_err(E::into), Err)
    }

    /// Fails if the deadline has passed, and calls the interrupt if it is due.
    #[cold]
    pub fn check_now(&self) -> Result<()> {
        self.work.set(0);
        let now = Instant::now();
        if self.deadline.get().is_some_and(|deadline| now >= deadline) {
            return Err(Error::halt(Status::TimeLimit));
        }
        let last = self.last_interrupt.get().unwrap_or(now);
        let is_due = now - last >= INTERRUPT_PERIOD;
        self.last_interrupt.set(Some(if is_due { now } else { last }));
        match &self.interrupt {
            Some(interrupt) if is_due => interrupt(),
            _ => Ok(()),
        }
    }
}

/// The setting in which a bifunction is evaluated.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub watch: &'a Watch,
    /// Users' functions are never evaluated outside these.
    pub lower: &'a [f64],
    pub upper: &'a [f64],
    /// A typical size of x. It sets steps and tolerances where x itself is near zero.
    pub length: f64,
}

impl Context<'_> {
    /// Counts one evaluation of the problem's function.
    #[inline]
    pub fn count(&self) {
        self.watch.evaluations.set(self.watch.evaluations.get() + 1);
    }

    /// Counts one call of a user's function, which may take any time.
    pub fn before_call(&self) -> Result<()> {
        self.count();
        self.watch.check_now()
    }
}

/// Fails as [`Error::Undefined`] unless all values are finite.
pub fn ensure_defined(name: &'static str, values: &[f64], point: &[f64]) -> Result<()> {
    if all_finite(values) {
        return Ok(());
    }
    let entry = values
        .iter()
        .position(|value| !value.is_finite())
        .filter(|_| values.len() == point.len() && point.len() > 1);
    Err(Error::Undefined { name, entry, point: point.to_vec(), is_infinite: values == [f64::INFINITY] })
}

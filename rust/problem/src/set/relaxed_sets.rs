//! Chooses the relaxations of one set, as answers show which of its parts are needed.

use std::sync::Arc;

use equipoise_linalg::vector::{larger, max_abs};

use super::Region;
use super::relaxation::RelaxedSet;
use crate::Result;

/// The unknowns from which a presolve saves more than it costs.
pub const FEWEST_TO_PRESOLVE: usize = 200;
/// The box reaches this many times the size of x to each side.
pub const REACH: f64 = 10.0;
/// After this many answers outside K, the box for the rows is as large as the bounds allow.
const MOST_GUESSES: usize = 2;

/// The relaxations of one set, whose bounds and right sides may change. What has been needed once stays in.
#[derive(Default)]
pub struct RelaxedSets {
    last: Option<RelaxedSet>,
    /// The last one of a curved set that had a closed form, and has failed.
    outgrown: Option<RelaxedSet>,
    /// Whether the last one is to be replaced, since its answer was outside K.
    has_failed: bool,
    failures: usize,
    /// Whether one has had no answer. The box for the shapes is then as large as the bounds allow too.
    may_be_unbounded: bool,
    has_given_up: bool,
}

/// What is known of the solution on K.
#[derive(Clone, Copy)]
pub enum Expected {
    /// It may be near x, and of about this size.
    OfSize(f64),
    /// It is that of a strongly convex subproblem, which has one on any relaxation. So a shape can wait until it is
    /// broken. That matters, since one that is far from binding costs the answer its accuracy.
    OfSubproblem,
}

impl RelaxedSets {
    /// The relaxation for a solution that is expected near x. `None` if there is little to gain.
    pub fn around(
        &mut self,
        whole: &Arc<Region>,
        x: &[f64],
        expected: Expected,
    ) -> Result<Option<&RelaxedSet>> {
        let is_current = self.last.as_ref().is_some_and(|last| Arc::ptr_eq(&last.whole, whole));
        let has_failed = std::mem::take(&mut self.has_failed);
        if has_failed || !is_current {
            let earlier = self.last.take();
            let (reach, shifts_for_shapes) = match expected {
                Expected::OfSize(size) => {
                    let reach =
                        if self.may_be_unbounded { f64::INFINITY } else { REACH * larger(size, max_abs(x)) };
                    (reach, vec![-reach, reach, 0.0])
                }
                // After a failure, x is the answer that has failed.
                Expected::OfSubproblem => {
                    // Beside a shape, even one row would cost the closed form. So the rows wait too.
                    let reach = if whole.curved.is_empty() { REACH * max_abs(x) } else { 0.0 };
                    (reach, vec![0.0; usize::from(has_failed)])
                }
            };
            let reach = if self.failures < MOST_GUESSES { reach } else { f64::INFINITY };
            if !self.has_given_up && may_relax(whole) {
                self.last = RelaxedSet::new(whole, x, reach, &shifts_for_shapes, earlier.as_ref())?;
                // The same one would fail again.
                let is_same =
                    |new: &mut RelaxedSet| earlier.as_ref().is_some_and(|old| old.is_kept == new.is_kept);
                self.last.take_if(|new| has_failed && is_same(new));
            }
            let is_outgrown =
                |old: &RelaxedSet| has_failed && !whole.curved.is_empty() && old.region.pieces.is_some();
            self.outgrown = earlier.filter(is_outgrown).or(self.outgrown.take());
            if self.last.is_none() {
                self.give_up();
            }
        }
        Ok(self.last.as_ref())
    }

    /// A relaxation with a closed form that has failed once, if the present one has none. It costs little to try first,
    /// and one long step must not make all later subproblems costly.
    pub fn outgrown(&self, whole: &Arc<Region>) -> Option<&RelaxedSet> {
        let is_costly = self.last.as_ref().is_none_or(|last| last.region.pieces.is_none());
        self.outgrown.as_ref().filter(|old| is_costly && Arc::ptr_eq(&old.whole, whole))
    }

    /// The last relaxation, if K contains this point of it.
    pub fn confirm(&mut self, x: &[f64]) -> Result<Option<&RelaxedSet>> {
        let Some(last) = &self.last else { return Ok(None) };
        self.has_failed = !last.meets_omitted_parts(x)?;
        self.failures += usize::from(self.has_failed);
        Ok((!self.has_failed).then_some(last))
    }

    /// The last relaxation had no answer, as may be if it is unbounded. So the next one makes no guess.
    pub fn stop_guessing(&mut self) {
        self.has_failed = true;
        self.may_be_unbounded = true;
    }

    pub fn give_up(&mut self) {
        *self = Self { has_given_up: true, outgrown: self.outgrown.take(), ..Self::default() };
    }
}

impl Region {
    /// With fewer variables and rows, Newton steps are quick on any set.
    pub fn is_worth_presolving(&self) -> bool {
        self.row_count() > 0 && self.width() + self.row_count() >= FEWEST_TO_PRESOLVE
    }
}

/// A projection on cones is slow at any size. Aggregates and opaque pieces refer to rows and variables by their numbers.
fn may_relax(whole: &Region) -> bool {
    let is_costly = whole.is_worth_presolving() || !whole.curved.is_empty();
    is_costly && whole.aggregates.is_empty() && whole.opaque.is_empty()
}

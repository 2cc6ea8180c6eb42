//! When no step passes the filter: lowers the sum of the squared misses, until the filter admits a point again.

use equipoise_linalg::vector::{axpy, dot, larger, max_abs, smaller};
use equipoise_problem::Result;
use equipoise_problem::progress::Armijo;

use crate::barrier::Barrier;
use crate::state::Place;

const MOST_STEPS: usize = 200;
/// The share of the infeasibility that may be left.
const LEFT: f64 = 0.5;
/// The barrier begins at the first share of the largest squared miss, and the misses are stationary at the second.
const BARRIERS: [f64; 2] = [1e-2, 1e-11];
/// The first weight of a step's own length, beside the largest miss, and the factor by which it changes.
const DAMPING: [f64; 2] = [1e-2, 4.0];
const TRIALS: usize = 30;

impl Barrier<'_> {
    /// False at a point whose misses can't be lowered.
    pub fn restore(&mut self) -> Result<bool> {
        let first = self.standing();
        self.filter.bar(first);
        let barrier = self.state.barrier;
        let mut own = BARRIERS[0] * max_abs(&self.state.here.misses).powi(2);
        let mut damping = DAMPING[0];
        let mut is_restored = false;
        for &(side, i) in &self.walls {
            self.state.held[side][i] =
                smaller(own / self.state.gap(&self.state.here.w, (side, i)), own.sqrt());
        }
        for _ in 0..MOST_STEPS {
            self.state.barrier = own;
            let (t, gain) = self.lower_misses(damping)?;
            damping *= if t < 0.5 { DAMPING[1] } else { 1.0 / DAMPING[1] };
            self.state.barrier = barrier;
            let largest = max_abs(&self.state.here.misses);
            let now = self.standing();
            is_restored = now.infeasibility <= LEFT * first.infeasibility && self.filter.admits(now);
            own = smaller(own * if gain <= own { 0.1 } else { 1.0 }, BARRIERS[0] * largest * largest);
            if is_restored || own <= BARRIERS[1] * largest * largest {
                break;
            }
            self.state.report(largest)?;
        }
        // A feasible point needs no leave from the filter.
        if !is_restored && self.standing().infeasibility <= LEFT * first.infeasibility {
            self.filter.clear();
            is_restored = true;
        }
        for &(side, i) in &self.walls {
            self.state.held[side][i] = smaller(barrier / self.state.gap(&self.state.here.w, (side, i)), 1.0);
        }
        self.estimate_prices().map(|()| is_restored)
    }

    /// One damped Newton step. Returns the share of it that was taken, and what it gained.
    fn lower_misses(&mut self, damping: f64) -> Result<(f64, f64)> {
        let Self { state, walls, .. } = self;
        state.prices.clone_from(&state.here.misses);
        let mut forces = state.lean_on(walls);
        axpy(1.0, &state.forces(0.0), &mut forces);
        let weight = damping * max_abs(&state.here.misses);
        (0..state.n).for_each(|i| state.stiffness[i] += weight / larger(1.0, state.here.w[i].powi(2)));
        state.find_curvature(Some(0.0));
        if !state.factor([1.0; 2], true)? {
            return Ok((0.0, 0.0));
        }
        let step = state.solve(&forces, &vec![0.0; state.prices.len()]);
        let slope = dot(&forces, &step.w);
        let merit = |state: &crate::state::State, place: &Place| {
            0.5 * dot(&place.misses, &place.misses) + state.barrier_at(&place.w, walls)
        };
        let before = merit(state, &state.here);
        let longest = state.longest(&step, walls);
        let mut last = None;
        let search = Armijo { reference: 0.0, slope: longest * slope, trials: TRIALS };
        let share = search.search(|share| {
            last = state.along(&step, share * longest)?.map(|next| (merit(state, &next) - before, next));
            Ok(last.as_ref().map_or(f64::NAN, |(change, _)| *change))
        })?;
        let (Some(share), Some((change, next))) = (share, last) else { return Ok((0.0, 0.0)) };
        state.advance(&step, next, walls);
        Ok((share, -change))
    }
}

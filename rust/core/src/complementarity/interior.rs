//! Mehrotra's predictor-corrector method, run until it has identified the active set.

use equipoise_linalg::vector::{axpy, clip_all, max_abs, norm};

use super::{CLOSE, Engine, Monitor, Side};
use crate::{Result, Watch};

const MAX_STEPS: usize = 150;
/// Steps without progress after which the problem is taken to be unsolvable or not monotone.
const PATIENCE: usize = 12;

/// One finite bound: sign · (z[index] − value) = gap ≥ 0, complementary to force ≥ 0.
struct Bound {
    index: usize,
    sign: f64,
    value: f64,
    gap: f64,
    force: f64,
    gap_step: f64,
    force_step: f64,
    /// The change that the step aims at in gap · force.
    aim: f64,
}

impl Bound {
    fn violation(&self, z: &[f64]) -> f64 {
        self.sign * (z[self.index] - self.value) - self.gap
    }
}

fn mean_product(bounds: &[Bound], t: f64) -> f64 {
    let sum: f64 = bounds.iter().map(|b| (b.gap + t * b.gap_step) * (b.force + t * b.force_step)).sum();
    sum / bounds.len() as f64
}

impl Engine {
    /// Steps are regularized by `damping` at first, and less as the products fall.
    pub(super) fn interior_point(&mut self, damping: f64, monitor: &mut dyn Monitor) -> Result<bool> {
        let mut bounds = self.finite_bounds();
        self.sides.fill(Side::Free);
        if bounds.is_empty() {
            return self.active_set(1, monitor);
        }

        let Some(mut size) = self.start_inside(&bounds, monitor.watch())? else { return Ok(false) };
        let (mut first_mu, mut infeasibility) = (self.centre(&mut bounds, size), 1.0);
        let (mut short_steps, mut enlargements) = (0, 0);
        let (mut finish_below, mut best_progress, mut idle) = (1e-4, f64::INFINITY, 0);
        let mut guess = self.sides.clone();
        for _ in 0..MAX_STEPS {
            monitor.step(&self.system, &self.z)?;
            monitor.watch().poll(30 * self.system.work())?;
            let fallen = mean_product(&bounds, 0.0) / first_mu;
            let Some((t, removed)) =
                self.predict_and_correct(damping * fallen, &mut bounds, monitor.watch())?
            else {
                break;
            };
            let changes = self.guess_from_step(&bounds, t, &mut guess);
            axpy(t, &self.step, &mut self.z);
            for bound in &mut bounds {
                (bound.gap, bound.force) =
                    (bound.gap + t * bound.gap_step, bound.force + t * bound.force_step);
            }
            self.system.slack(&self.z, &mut self.w);
            infeasibility *= 1.0 - removed;
            let (error, progress) =
                (self.error(), (mean_product(&bounds, 0.0) / first_mu).max(infeasibility));
            self.remember(error);
            // Short steps from the outset mean that the solution is larger than the start allowed for.
            short_steps = if t < 0.5 && progress > 0.1 { short_steps + 1 } else { 0 };
            // Without rows the solutions are rarely unbounded, so a larger start risks little.
            let is_hasty = self.system.primal == self.z.len() && enlargements == 0 && t < 0.45;
            if short_steps >= if is_hasty { 1 } else { 3 } && enlargements < 3 {
                size = size.map(|size| 20.0 * size);
                (first_mu, infeasibility, best_progress) =
                    (self.centre(&mut bounds, size), 1.0, f64::INFINITY);
                (short_steps, enlargements) = (0, enlargements + 1);
                continue;
            }
            (best_progress, idle) =
                if progress < 0.7 * best_progress { (progress, 0) } else { (best_progress, idle + 1) };
            let is_last = idle >= PATIENCE || progress < 1e-26 || !progress.is_finite();
            if (progress <= finish_below && changes <= 2 + self.z.len() / 80) || (is_last && error < 1e-3) {
                finish_below = 1e-2 * progress;
                let (z, w) = (self.z.clone(), self.w.clone());
                self.sides.copy_from_slice(&guess);
                if self.active_set(5, monitor)? {
                    return Ok(true);
                }
                (self.z, self.w) = (z, w);
                if error <= CLOSE && self.offer(error, monitor)? {
                    self.guess_sides();
                    return Ok(true);
                }
            }
            if is_last {
                break;
            }
        }
        Ok(false)
    }

    fn finite_bounds(&self) -> Vec<Bound> {
        let mut bounds = Vec::with_capacity(self.z.len());
        for (index, (&lower, &upper)) in self.system.lower.iter().zip(&self.system.upper).enumerate() {
            for (sign, value) in [(1.0, lower), (-1.0, upper)] {
                if value.is_finite() && lower < upper {
                    bounds.push(Bound {
                        index,
                        sign,
                        value,
                        gap: 0.0,
                        force: 0.0,
                        gap_step: 0.0,
                        force_step: 0.0,
                        aim: 0.0,
                    });
                }
            }
        }
        bounds
    }

    fn reset_shift(&mut self, damping: f64) {
        for (i, shift) in self.basis.shift.iter_mut().enumerate() {
            *shift = if self.system.lower[i] < self.system.upper[i] {
                self.basis.delta + damping
            } else {
                f64::INFINITY
            };
        }
    }

    /// Takes one well-regularized step to learn the sizes of the gaps and of the forces.
    fn start_inside(&mut self, bounds: &[Bound], watch: &Watch) -> Result<Option<[f64; 2]>> {
        // A row that is far from active would otherwise set the size.
        let pull = self.w.iter().zip(&self.z).zip(&self.system.lower).zip(&self.system.upper);
        self.system.natural(&self.z, &self.w, 0.0, &mut self.step);
        let most = 10.0 * max_abs(&self.step);
        for (step, (((w, z), lower), upper)) in self.step.iter_mut().zip(pull) {
            let is_held = (z == lower && *w > 0.0) || (z == upper && *w < 0.0);
            *step = if is_held { -w.abs().min(most).copysign(*w) } else { -w };
        }
        // Without rows the equilibrated diagonal tells as much as a factorization would.
        if self.system.primal < self.z.len() {
            self.reset_shift(0.1);
            bounds.iter().for_each(|bound| self.basis.shift[bound.index] += 0.5);
            if !self.basis.factor_shifted(&self.system, &[], watch)? {
                return Ok(None);
            }
            self.basis.solve(&self.system, &mut self.step);
            axpy(1.0, &self.step, &mut self.z);
        }
        // A start that is too large stays so wherever the solutions are unbounded, and costs digits.
        let typical =
            |values: &[f64]| (3.0 * norm(values) / (values.len() as f64).sqrt()).min(max_abs(values));
        let force = typical(&self.step).max(1e-3 * self.system.smallest);
        clip_all(&mut self.z, &self.system.lower, &self.system.upper);
        self.system.slack(&self.z, &mut self.w);
        Ok(force.is_finite().then(|| [force.max(0.3 * typical(&self.z)), force]))
    }

    /// Gives every bound the same product, which is returned.
    fn centre(&self, bounds: &mut [Bound], [gap, force]: [f64; 2]) -> f64 {
        for bound in bounds {
            let (room, push) =
                (bound.sign * (self.z[bound.index] - bound.value), bound.sign * self.w[bound.index]);
            bound.gap = if room > gap { room } else { gap * force / push.max(force) };
            bound.force = gap * force / bound.gap;
        }
        gap * force
    }

    /// Fills the steps, and returns how far to take them and the share of the infeasibility that this removes.
    fn predict_and_correct(
        &mut self,
        damping: f64,
        bounds: &mut [Bound],
        watch: &Watch,
    ) -> Result<Option<(f64, f64)>> {
        self.reset_shift(damping);
        for bound in bounds.iter_mut() {
            self.basis.shift[bound.index] += bound.force / bound.gap;
            bound.aim = -bound.gap * bound.force;
        }
        if !self.basis.factor_shifted(&self.system, &[], watch)? {
            return Ok(None);
        }
        let mu = mean_product(bounds, 0.0);
        let reach = self.newton_direction(bounds, 1.0).min(1.0);
        let target = mu * (mean_product(bounds, reach) / mu).powi(3).clamp(1e-8, 0.8);
        // The second-order term misleads when the predictor is blocked early.
        let trust = if reach < 0.1 { reach } else { 1.0 };
        bounds.iter_mut().for_each(|b| b.aim += target - trust * b.gap_step * b.force_step);
        // If the infeasibility fell faster than the products, the multipliers of a set without interior would explode.
        let share = 1.0 - target / mu;
        let mut t = (self.newton_direction(bounds, share) * (1.0 - (target / mu).clamp(1e-3, 0.05))).min(1.0);
        // Unlike in linear programming, a long step can raise the products.
        while t > 1e-3 && mean_product(bounds, t) > 1.5 * mu {
            t *= 0.7;
        }
        Ok((t > 1e-12 && max_abs(&self.step).is_finite()).then_some((t, t * share)))
    }

    /// Solves for the step with the bounds' aims. Returns the length at which it leaves the interior.
    fn newton_direction(&mut self, bounds: &mut [Bound], share: f64) -> f64 {
        self.step.iter_mut().zip(&self.w).for_each(|(step, w)| *step = -share * w);
        for b in bounds.iter() {
            self.step[b.index] +=
                b.sign * (share * b.force + (b.aim - b.force * share * b.violation(&self.z)) / b.gap);
        }
        self.basis.solve_closely(&self.system, None, &mut self.step);
        let mut fastest_decline = 0.0f64;
        for b in bounds {
            b.gap_step = b.sign * self.step[b.index] + share * b.violation(&self.z);
            b.force_step = (b.aim - b.force * b.gap_step) / b.gap;
            fastest_decline = fastest_decline.max(-b.gap_step / b.gap).max(-b.force_step / b.force);
        }
        1.0 / fastest_decline
    }

    /// Tapia's indicator: a bound is active if its gap shrinks faster than its force. Counts the changes.
    fn guess_from_step(&mut self, bounds: &[Bound], t: f64, guess: &mut [Side]) -> usize {
        self.sides.fill(Side::Free);
        for b in bounds.iter().filter(|b| b.gap_step * b.force < b.force_step * b.gap) {
            let width = self.system.upper[b.index] - self.system.lower[b.index];
            if b.gap + t * b.gap_step < 0.5 * width || self.sides[b.index] == Side::Free {
                self.sides[b.index] = if b.sign > 0.0 { Side::Lower } else { Side::Upper };
            }
        }
        let changes = guess.iter().zip(&self.sides).filter(|(old, new)| old != new).count();
        guess.copy_from_slice(&self.sides);
        changes
    }
}

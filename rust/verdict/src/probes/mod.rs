//! Measures the sizes sᵢ of a function's forces, by finite differences along a few directions.
//!
//! A function does not show its terms. What takes the place of |M| |x| is how much each force changes when every
//! variable moves by the fraction h of itself. With dⱼ between |xⱼ| / 2 and |xⱼ| in magnitude, and h = 1e-8 at first:
//!
//! ```text
//! Δᵢ = the lesser of |Fᵢ(x + σ h d) − Fᵢ(x)| / |σ|  for σ = 1 and σ = −0.618;  0 if Fᵢ is not monotone through x
//! sᵢ = |Fᵢ(x)| + (the terms that are known) + max over d of Δᵢ / h
//! ```
//!
//! A steep force need not have a zero nearby: cosh(x − 10⁹) and exp(x − 10⁹) have none, although |F| is tiny beside
//! |F′| |x| at x = 10⁹. So changes count only if they are monotone through x, and only on the lesser side. And a size is
//! *confirmed* only if the move was long enough to take the force through zero:
//!
//! ```text
//! 2 vᵢ ≤ h sᵢ
//! ```
//!
//! Otherwise it is measured again with a longer move. So neither a pole, nor a sharp bend, nor a large offset can excuse
//! a point. Nor can a wrong Jacobian, since none is used.
//!
//! If F itself comes from finite differences of a loss, their estimated error is added to vᵢ and subtracted from Δᵢ.

mod rounding;

use equipoise_linalg::vector::{clip, larger, max_abs, smaller, uniform_hash};
use equipoise_problem::bifunction::Section;
use equipoise_problem::difference::RESOLVED;
use equipoise_problem::error::defined;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Problem, Result};

use crate::verdict::{Candidate, relative};

/// The first h. It is the default tolerance, which is far above rounding.
const FIRST_STEP: f64 = 1e-8;
/// The factor by which h grows when the worst force has not changed at all.
const STEP_GROWTH: f64 = 64.0;
/// A force that changes by this multiple of its violation passes through zero. One that only fades changes by less.
const CROSSING_FACTOR: f64 = 2.0;
/// A relative error above this is not blamed on the precision of the function's values.
const MAX_PRECISION_ERROR: f64 = 1e-4;
/// The directions that are tried for each h. Terms can cancel along one, but hardly along all.
const DIRECTIONS: usize = 6;
/// The number of the direction d = x. All the others are pseudo-random.
const RADIAL: usize = 0;
/// The number of the direction in which only the variables at their bounds move, if there are any.
const INWARD: usize = 1;
/// The directions that are tried for a function with kinks.
const NONSMOOTH_DIRECTIONS: usize = 3;
/// Further directions rarely raise a size by more than this factor.
const MAX_LIKELY_GAIN: f64 = 100.0;
/// A variable below this fraction of its finite-difference step is one that the differences can't tell from zero.
const UNRESOLVED_VARIABLE: f64 = 1e-4;
/// A variable counts as at least this fraction of the largest. A solution that decays along a chain underflows in the
/// end, and long before that the squares in the methods' norms do.
const MIN_RELATIVE_LENGTH: f64 = 1e-120;
/// The second move as a fraction of the first. It is near no ratio of small integers, so a function that changes by a
/// few units in its last place can't seem linear.
const SECOND_MOVE: f64 = 0.618;
/// Two difference quotients that agree to this relative tolerance are a derivative, and not rounding errors.
const LINEARITY_TOL: f64 = 5e-3;

/// The largest variable counts only up to 1/ε, since one that has run away must not lend its size to the others.
pub(crate) fn min_length(x: &[f64]) -> f64 {
    MIN_RELATIVE_LENGTH * smaller(max_abs(x), 1.0 / f64::EPSILON)
}

/// The sign of a move away from the nearer bound, if a bound is within `distance` of variable i.
fn inward_sign(i: usize, x: f64, distance: f64, cx: Context) -> Option<f64> {
    let sign = if x - cx.lower[i] < cx.upper[i] - x { 1.0 } else { -1.0 };
    (x - distance < cx.lower[i] || x + distance > cx.upper[i]).then_some(sign)
}

/// Which of the two buffers of [`Probes`] receives a value of the operator.
#[derive(Clone, Copy)]
enum ProbeBuffer {
    Probed,
    Reference,
}

#[derive(Default)]
pub(crate) struct Probes {
    section: Section,
    /// The magnitude of each variable, of which a move is a fraction.
    lengths: Vec<f64>,
    /// The estimated error in each force, if F comes from finite differences. Otherwise zero.
    difference_errors: Vec<f64>,
    /// The operator at a probed point, and the value that it is compared with.
    probed: Vec<f64>,
    reference: Vec<f64>,
    /// Δ for the last direction.
    changes: Vec<f64>,
    /// s
    sizes: Vec<f64>,
    /// The part of s that is known without a move.
    known_sizes: Vec<f64>,
    is_confirmed: Vec<bool>,
    /// Whether each force has changed in proportion to the move, in some direction. Finite differences are too noisy
    /// for that, so there it is whether they have resolved the loss's slope or curvature.
    is_linear: Vec<bool>,
    /// Whether some force has changed by more than its value on both sides of x, but not monotonically.
    has_turning_point: bool,
    /// Whether changes count even if they are not monotone.
    accepts_turning_points: bool,
    /// J(x) x, or empty if it has not been found.
    radial_derivative: Vec<f64>,
}

impl Probes {
    /// J(x) x, the derivative of the operator along x, if the last measurement found it. Variables at their bounds are
    /// left out of it.
    pub fn radial_derivative(&self) -> Option<&[f64]> {
        Some(&self.radial_derivative[..]).filter(|derivative| !derivative.is_empty())
    }

    /// Evaluates the operator at the point with the entries `entry(i, lengthᵢ)`, clipped to the bounds. False if it is
    /// undefined there.
    fn evaluate(
        &mut self,
        problem: &Problem,
        buffer: ProbeBuffer,
        entry: impl Fn(usize, f64) -> f64,
        cx: Context,
    ) -> Result<bool> {
        for (i, (point, length)) in self.section.point.iter_mut().zip(&self.lengths).enumerate() {
            *point = clip(entry(i, *length), cx.lower[i], cx.upper[i]);
        }
        let out = match buffer {
            ProbeBuffer::Probed => &mut self.probed,
            ProbeBuffer::Reference => &mut self.reference,
        };
        let anchored = problem.f.anchor(&mut self.section, cx);
        let evaluated = anchored.and_then(|()| problem.f.operator(&self.section, out, cx));
        Ok(defined(evaluated)?.is_some())
    }

    /// Resets the state for a new point, and finds the lengths and the errors of finite differences there.
    fn prepare(&mut self, problem: &Problem, at: Candidate, cx: Context) -> Result<()> {
        let n = at.x.len();
        if self.lengths.len() != n {
            let zeros = || vec![0.0; n];
            self.section = Section::new(n);
            self.probed = zeros();
            self.reference = zeros();
            self.is_confirmed = vec![false; n];
            self.is_linear = vec![false; n];
            self.lengths = zeros();
            self.difference_errors = zeros();
            self.changes = zeros();
            self.sizes = zeros();
            self.known_sizes = zeros();
        }
        for (length, x) in self.lengths.iter_mut().zip(at.x) {
            *length = x.abs();
        }
        self.is_confirmed.fill(false);
        self.is_linear.fill(false);
        self.has_turning_point = false;
        // Finite differences are too noisy for the sign of a small change to mean anything.
        self.accepts_turning_points = problem.f.is_differenced();
        self.radial_derivative.clear();
        if problem.f.is_differenced() && self.evaluate(problem, ProbeBuffer::Probed, |i, _| at.x[i], cx)? {
            for (i, quotient) in self.section.quotients.iter().enumerate() {
                self.difference_errors[i] = quotient.error;
                self.is_linear[i] = quotient.step > 0.0;
                if at.x[i].abs() < UNRESOLVED_VARIABLE * quotient.step {
                    self.lengths[i] = quotient.step;
                }
            }
        }
        if !problem.f.is_differenced() {
            self.difference_errors.fill(0.0);
            problem.f.kernel.add_difference_errors(at.x, &mut self.difference_errors, cx)?;
        }
        Ok(())
    }

    /// Sets `changes` to Δ for the direction with this number and h = `step`, or to NaN if F is undefined there.
    ///
    /// The lesser of two moves counts, since one may cross a kink. A force that rises on both sides of x shows no zero in
    /// between, so its change counts as zero. Two moves on the same side count only if the change is linear in them.
    /// Variables at their bounds can move to one side only, so they stay put in all directions but [`INWARD`].
    fn find_changes(
        &mut self,
        problem: &Problem,
        at: Candidate,
        direction: usize,
        step: f64,
        cx: Context,
    ) -> Result<()> {
        let n = at.x.len();
        let is_inward = direction == INWARD && self.has_variable_at_bound(at.x, step, cx);
        // The first two values of σ at which F is defined are used. If one side is undefined, both are on the other.
        let multiples: &[f64] =
            if is_inward { &[1.0, SECOND_MOVE] } else { &[1.0, -SECOND_MOVE, SECOND_MOVE, -1.0] };
        let moved_by = |multiple: f64| {
            move |i: usize, length: f64| {
                let x = at.x[i];
                let random = 2.0 * uniform_hash(direction * n + i) - 1.0;
                let weight = if direction == RADIAL {
                    1f64.copysign(x)
                } else {
                    0.5 * random + 0.5f64.copysign(random)
                };
                match (inward_sign(i, x, step * length, cx), is_inward) {
                    (None, false) => x + multiple * step * weight * length,
                    (Some(sign), true) => x + sign * multiple * step * weight.abs() * length,
                    _ => x,
                }
            }
        };
        let mut first_multiple = None;
        for &multiple in multiples {
            if !self.evaluate(problem, ProbeBuffer::Probed, moved_by(multiple), cx)? {
                continue;
            }
            // A subgradient may jump at x itself, on a kink or a bound. It is compared with its value twice as far out,
            // so that the jump does not count as a size.
            let is_smooth = problem.f.kernel.black_box().is_none() && !problem.f.may_have_kinks();
            if is_smooth {
                self.reference.copy_from_slice(at.force);
            } else if !self.evaluate(problem, ProbeBuffer::Reference, moved_by(2.0 * multiple), cx)? {
                continue;
            }
            let quotients = self
                .probed
                .iter()
                .zip(&self.reference)
                .map(|(probed, reference)| (probed - reference) / multiple);
            let Some(first_multiple) = first_multiple else {
                // This is the first move. Its quotients are kept, with their signs, for the second.
                first_multiple = Some(multiple);
                for (change, quotient) in self.changes.iter_mut().zip(quotients) {
                    *change = quotient;
                }
                if direction == RADIAL && self.radial_derivative.is_empty() && !problem.f.is_differenced() {
                    let derivative = |i: usize| (self.probed[i] - at.force[i]) / (multiple * step);
                    self.radial_derivative.extend((0..n).map(derivative));
                }
                continue;
            };
            let is_two_sided = first_multiple * multiple < 0.0;
            for (i, (change, second)) in self.changes.iter_mut().zip(quotients).enumerate() {
                let first = *change;
                let lesser = second.abs().min(first.abs());
                let is_linear = (second - first).abs() <= LINEARITY_TOL * second.abs();
                let is_monotone = is_linear || (is_two_sided && (second > 0.0) == (first > 0.0));
                self.is_linear[i] |= is_linear && second != 0.0 && self.difference_errors[i] == 0.0;
                self.has_turning_point |= !is_monotone && lesser > at.force[i].abs();
                *change = if is_monotone || self.accepts_turning_points { lesser } else { 0.0 };
            }
            return Ok(());
        }
        self.changes.fill(f64::NAN);
        Ok(())
    }

    /// Whether the size of force i may consist of rounding errors alone: it has never changed linearly, and its known
    /// terms are negligible. Such a force counts as flat.
    pub fn is_noise(&self, i: usize) -> bool {
        let has_known_terms =
            self.known_sizes[i] > FIRST_STEP * self.sizes[i] + RESOLVED * self.difference_errors[i];
        !(self.is_linear[i] || has_known_terms)
    }

    /// Whether a move by the fraction `step` could take some variable beyond a bound.
    fn has_variable_at_bound(&self, x: &[f64], step: f64, cx: Context) -> bool {
        (0..x.len()).any(|i| inward_sign(i, x[i], step * self.lengths[i], cx).is_some())
    }

    /// The sizes of a function with kinks. On a kink the subgradient at x may be small by chance, so those around x
    /// count too: sᵢ = |Fᵢ(x)| + max over d of (Δᵢ / h + |Fᵢ(x + σ h d)|), with h = `step`.
    pub fn nonsmooth_sizes(
        &mut self,
        problem: &Problem,
        at: Candidate,
        step: f64,
        cx: Context,
    ) -> Result<Vec<f64>> {
        self.prepare(problem, at, cx)?;
        self.accepts_turning_points = true;
        let mut sizes = vec![0.0; at.x.len()];
        for direction in 0..NONSMOOTH_DIRECTIONS {
            self.find_changes(problem, at, direction, step, cx)?;
            for (i, size) in sizes.iter_mut().enumerate() {
                let nearby = if self.changes[i].is_nan() {
                    0.0
                } else {
                    self.changes[i] / step + self.probed[i].abs()
                };
                *size = larger(*size, at.force[i].abs() + nearby);
            }
        }
        Ok(sizes)
    }

    /// Adds the size of the operator's terms to `sizes`. Adds the errors of finite differences to `violations`, and
    /// zeroes those that rounding explains. Returns whether the function's precision is to blame for the rest.
    ///
    /// Given `tol`, it stops once the point's passing or failing is clear. `Some(0.0)` asks for rough sizes only.
    pub fn measure(
        &mut self,
        problem: &Problem,
        at: Candidate,
        violations: &mut [f64],
        sizes: &mut [f64],
        tol: Option<f64>,
        cx: Context,
    ) -> Result<bool> {
        self.prepare(problem, at, cx)?;
        let n = violations.len();
        let min_length = min_length(at.x);
        for i in 0..n {
            if at.x[i] != 0.0 || violations[i] > 0.0 {
                self.lengths[i] = larger(self.lengths[i], min_length);
            }
            sizes[i] += at.force[i].abs();
            // On a bound only the sign of the force matters, so an error that can't change the sign does no harm.
            let has_certain_sign = violations[i] == 0.0 && at.force[i].abs() > self.difference_errors[i];
            let is_on_bound = at.x[i] == cx.lower[i] || at.x[i] == cx.upper[i];
            violations[i] += if has_certain_sign && is_on_bound { 0.0 } else { self.difference_errors[i] };
        }
        self.known_sizes.copy_from_slice(sizes);
        let is_coarse = self.find_confirmed_sizes(problem, at, violations, sizes, tol, cx)?;
        sizes.copy_from_slice(&self.sizes);

        let mut worst = 0;
        let mut error = 0.0;
        for i in 0..n {
            let own_error = relative(violations[i], sizes[i]);
            if own_error > error {
                worst = i;
                error = own_error;
            }
        }
        // Precision is to blame if the function is too coarse to respond to the first move, or if finite differences
        // account for a quarter of the worst violation.
        let is_imprecise = (is_coarse && error <= MAX_PRECISION_ERROR)
            || 4.0 * self.difference_errors[worst] >= violations[worst];
        if error > tol.unwrap_or(ROUNDING) && tol != Some(0.0) {
            if self.has_turning_point {
                self.forgive_double_roots(problem, at, violations, cx)?;
            }
            if is_coarse {
                self.forgive_quantization(problem, at, violations, cx)?;
            }
        }
        Ok(is_imprecise && error > 0.0)
    }

    /// Fills `self.sizes` by ever longer moves, until all are confirmed or the point fails anyway. Returns whether the
    /// function is coarse: whether the worst force did not respond to the first move at all.
    fn find_confirmed_sizes(
        &mut self,
        problem: &Problem,
        at: Candidate,
        violations: &[f64],
        known: &[f64],
        tol: Option<f64>,
        cx: Context,
    ) -> Result<bool> {
        let n = known.len();
        let mut step = FIRST_STEP;
        let mut previous_step = 0.0;
        let mut is_coarse = false;
        loop {
            // What a shorter move has measured, but not confirmed, is discarded.
            for i in (0..n).filter(|&i| !self.is_confirmed[i]) {
                self.sizes[i] = known[i];
            }
            // The unconfirmed force with the largest relative error, and that error.
            let mut worst = 0;
            let mut error = 0.0;
            for direction in 0..DIRECTIONS {
                self.find_changes(problem, at, direction, step, cx)?;
                let previous_error = error;
                worst = 0;
                error = 0.0;
                for i in (0..n).filter(|&i| !self.is_confirmed[i]) {
                    let change = larger(0.0, self.changes[i] - self.difference_errors[i]);
                    // The previous move fell short of the zero. So the relative error is about that move at least,
                    // however steep the force becomes farther out.
                    let max_size = if previous_step > 0.0 {
                        CROSSING_FACTOR * violations[i] / previous_step
                    } else {
                        f64::INFINITY
                    };
                    self.sizes[i] = larger(self.sizes[i], known[i] + smaller(change / step, max_size));
                    if relative(violations[i], self.sizes[i]) > error {
                        worst = i;
                        error = relative(violations[i], self.sizes[i]);
                    }
                }
                // Whether further directions are unlikely to bring the error below the tolerance.
                let is_hopeless = tol.is_some_and(|tol| match direction {
                    RADIAL => false,
                    INWARD => error < 1.0 && error > MAX_LIKELY_GAIN * MAX_LIKELY_GAIN * tol,
                    _ => error > MAX_LIKELY_GAIN * tol || error == previous_error,
                });
                // A homogeneous force that is zero at x is zero all along x, without being flat. So a force that has
                // not changed yet gets a pseudo-random direction, even if the point passes already.
                let has_no_size = |i: usize| at.x[i] != 0.0 && (self.sizes[i] == 0.0 || self.is_noise(i));
                let seems_flat = direction <= INWARD && (0..n).any(has_no_size);
                if (error <= tol.unwrap_or(0.0) && !seems_flat) || is_hopeless {
                    break;
                }
            }

            let is_unchanged = self.sizes[worst] == known[worst];
            is_coarse |= step == FIRST_STEP && is_unchanged && max_abs(&self.lengths) > 0.0;
            let next_step = if is_unchanged {
                STEP_GROWTH * step
            } else {
                larger(2.0 * CROSSING_FACTOR * error, 4.0 * step)
            };
            let are_all_confirmed = CROSSING_FACTOR * error <= step;
            // A force that has not changed is followed beyond `tol`, to learn whether its precision is to blame.
            let fails_anyway = tol.is_some_and(|tol| {
                if is_unchanged {
                    tol == 0.0 || step > tol.max(MAX_PRECISION_ERROR / STEP_GROWTH)
                } else {
                    error > tol
                }
            });
            if are_all_confirmed || next_step > 1.0 || fails_anyway {
                return Ok(is_coarse);
            }
            for (i, is_confirmed) in self.is_confirmed.iter_mut().enumerate() {
                *is_confirmed |= CROSSING_FACTOR * violations[i] <= step * self.sizes[i];
            }
            previous_step = step;
            step = next_step;
        }
    }
}

//! The test of the players, where f is a callback with values: is each loss defined at x, and is there a y nearby with
//! f(x, y) < 0?
//!
//! The first-order conditions also hold at a maximum of a loss, at a saddle, and at the inflection of x³. So for each
//! player, feasible moves y of its own variables are tried, and the point is refused if
//!
//! ```text
//! f(x, y) < −u        u = Σᵢ sᵢ (max(1e-6, 10 residual) |yᵢ − xᵢ| + 1e-10 |xᵢ|) + ROUNDING |loss(x)|
//! ```
//!
//! The sum runs over the variables that move. The uncertainty u covers what the point's own first-order error, the
//! projection's error and rounding may seem to gain. A gain must also survive a small change of the move.
//!
//! Each value is a call of the user's function. So the direct search of `moves` runs only if a cheap form of the
//! second-order sufficient conditions fails. Those ask for strict complementarity at the bounds, a loss that rises
//! away from the bounds, and a loss that rises along the directions of least curvature.

use equipoise_linalg::Dense;
use equipoise_linalg::krylov::least_eigenvector;
use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{between, larger, max_abs, uniform_hash};
use equipoise_problem::bifunction::{BlackBox, Objection, Section, StationaryPoint};
use equipoise_problem::error::{attempt, defined};
use equipoise_problem::precision::{FEASIBILITY_TOL, ROUNDING};
use equipoise_problem::{Context, Problem, Result};
use equipoise_prox::Subproblems;

use crate::moves::{Effect, MoveSearch, Neighbourhood, PlayerProblem};

/// The step of the second differences, as a fraction of each variable's length.
const HESSIAN_STEP: f64 = 1e-3;
/// The relative move away from the active bounds, in which the loss must rise.
const INWARD_STEP: f64 = 1e-2;
/// Shorter such moves. A derivative may jump on a bound, and a gain there may show only in a very short move.
const SHORT_INWARD_STEPS: [f64; 2] = [1e-6, 1e-10];
/// A partial derivative counts as zero below this fraction of its terms, and so does the gain that it would explain.
const GRADIENT_TOL: f64 = 1e-6;
/// A gain is checked by shrinking its move by this factor.
const CONFIRMING_SHRINK: f64 = 1.0 - 1.0 / 128.0;
/// Up to this many free variables, a player's Hessian is formed from values. For n variables that takes about n² / 2.
const MAX_HESSIAN_SIZE: usize = 24;
/// Beyond that size, the direction of least curvature is estimated from this many Hessian-vector products.
const KRYLOV_STEPS: usize = 12;
/// An eigenvalue may be zero if it is below this fraction of the largest, or if its error is above this fraction of it.
const SMALL_EIGENVALUE: f64 = 0.1;
/// The most eigenvectors that are examined.
const MAX_FLAT_DIRECTIONS: usize = 3;
/// Higher-order terms below this fraction of the quadratic one are taken not to overtake it in a move ten times as long.
const HIGHER_ORDER_TOL: f64 = 0.05;
/// The direct search draws this many moves for each variable, of up to [`MAX_COUNTED_VARIABLES`].
const MOVES_PER_VARIABLE: usize = 40;
const MAX_COUNTED_VARIABLES: usize = 4;

/// A variable of a player's that is on no bound.
struct FreeAxis {
    /// Its position among the player's variables.
    position: usize,
    /// Its length, with the sign of the side on which the bound is farther.
    length: f64,
}

/// The scaled coordinates in which a player's Hessian is taken.
struct FreeAxes {
    axes: Vec<FreeAxis>,
    /// The number of the player's variables, free or not.
    variable_count: usize,
}

impl FreeAxes {
    /// The move of the player's variables that has the coordinates `fraction · weights`.
    fn step(&self, weights: &[f64], fraction: f64) -> Vec<f64> {
        let mut step = vec![0.0; self.variable_count];
        for (axis, weight) in self.axes.iter().zip(weights) {
            step[axis.position] = fraction * weight * axis.length;
        }
        step
    }
}

/// The directions in which f(x, ·) has the least curvature.
struct LeastCurvature {
    /// There is at least one, and the first has the least curvature.
    directions: Vec<Vec<f64>>,
    /// Whether the curvature along all of them is clearly positive. `None` if that has not been decided.
    is_positive: Option<bool>,
}

/// One player's moves away from the point.
struct Deviations<'a> {
    problem: &'a Problem,
    subproblems: &'a mut Subproblems,
    section: &'a Section,
    at: StationaryPoint<'a>,
    player: usize,
    /// The indices in x of the player's variables.
    variables: &'a [usize],
    /// Whether the last test has found the sufficient conditions met.
    is_strict_minimum: bool,
    cx: Context<'a>,
}

/// The first player whose loss is undefined, or who gains by a move.
pub(crate) fn objection(
    problem: &Problem,
    black_box: &dyn BlackBox,
    subproblems: &mut Subproblems,
    at: StationaryPoint,
    cx: Context,
) -> Result<Option<Objection>> {
    let section = Section::at(at.x);
    for (player, variables) in black_box.players(at.x.len()).iter().enumerate() {
        if defined(black_box.require_loss(&section, player, cx))?.is_none() {
            return Ok(Some(Objection { player, better: None }));
        }
        let mut deviations = Deviations {
            problem,
            subproblems,
            section: &section,
            at,
            player,
            variables,
            is_strict_minimum: false,
            cx,
        };
        if let Some(step) = deviations.improving_move(black_box)? {
            return Ok(Some(Objection { player, better: Some(deviations.moved(&step)) }));
        }
    }
    Ok(None)
}

impl Deviations<'_> {
    /// x after a move of the player's variables, clipped to the bounds.
    fn moved(&self, step: &[f64]) -> Vec<f64> {
        let mut y = self.at.x.to_vec();
        for (&i, step) in self.variables.iter().zip(step) {
            y[i] += step;
        }
        self.problem.region.clip(&mut y);
        y
    }

    fn improving_move(&mut self, black_box: &dyn BlackBox) -> Result<Option<Vec<f64>>> {
        let mut around = Neighbourhood::new(self.variables, self.at.x, self.cx.lower, self.cx.upper);
        let mut found = self.improving_move_in(&around, black_box)?;
        // A variable that is far smaller than the others may be an inexact zero. Moves in proportion to it would be too
        // short to show a gain, so the test is repeated with the common length for such variables.
        if found.is_none() && around.raise_short_lengths(HESSIAN_STEP) {
            found = self.improving_move_in(&around, black_box)?;
        }
        // All of them may be, if such short moves have not shown a minimum.
        if found.is_none() && !self.is_strict_minimum && around.common < HESSIAN_STEP {
            around.common = 1.0;
            if around.raise_short_lengths(1.0) {
                found = self.improving_move_in(&around, black_box)?;
            }
        }
        Ok(found)
    }

    fn improving_move_in(
        &mut self,
        around: &Neighbourhood,
        black_box: &dyn BlackBox,
    ) -> Result<Option<Vec<f64>>> {
        let n = self.variables.len();
        let (free, on_bound): (Vec<usize>, Vec<usize>) = (0..n).partition(|&k| !around.is_on_bound(k));
        // The direction that leaves all active bounds at once.
        let mut inward = vec![0.0; n];
        for &k in &on_bound {
            inward[k] = around.inward(k, around.lengths[k]);
        }
        let is_strictly_complementary = |&k: &usize| {
            let i = self.variables[k];
            around.is_fixed(k) || self.at.gradient[i].abs() > GRADIENT_TOL * self.at.sizes[i]
        };
        let mut is_strict_minimum = on_bound.iter().all(is_strictly_complementary);

        // Each axis points to the side on which the bound is farther, so that no bound cuts its moves short.
        let axis = |position: usize| {
            let [down, up] = around.distances_to_bounds[position];
            FreeAxis { position, length: around.lengths[position].copysign(down.max(-f64::MAX) + up) }
        };
        let axes = FreeAxes { axes: free.into_iter().map(axis).collect(), variable_count: n };
        let LeastCurvature { mut directions, is_positive } = self.least_curvature(black_box, &axes)?;
        let flattest = directions[0].clone();
        let opposite: Vec<f64> = flattest.iter().map(|entry| -entry).collect();

        let mut search = MoveSearch::new(around, self);
        if max_abs(&inward) > 0.0 {
            is_strict_minimum &= search.try_move(&inward, INWARD_STEP, false)?;
            for step in SHORT_INWARD_STEPS {
                search.try_move(&inward, step, false)?;
            }
        }
        for direction in [&flattest, &opposite] {
            if max_abs(direction) > 0.0 {
                let loss_rises = search.try_move(direction, HESSIAN_STEP, false)?;
                is_strict_minimum &= loss_rises || is_positive == Some(true);
            }
        }
        is_strict_minimum &= is_positive != Some(false);
        if !is_strict_minimum {
            directions.push(inward);
            search.run(&directions, MOVES_PER_VARIABLE * n.min(MAX_COUNTED_VARIABLES))?;
        }
        let found = search.found;
        self.is_strict_minimum = is_strict_minimum;
        Ok(found)
    }

    /// φ(fraction · weights): the value of f(x, ·), without its convex terms, at these coordinates. NaN if it is undefined.
    fn value_along(
        &self,
        black_box: &dyn BlackBox,
        axes: &FreeAxes,
        weights: &[f64],
        fraction: f64,
    ) -> Result<f64> {
        let y = self.moved(&axes.step(weights, fraction));
        Ok(attempt(black_box.value(self.section, &y, self.cx))?.unwrap_or(f64::NAN))
    }

    /// Whether a positive quadratic term dominates the higher ones along a direction. Forward differences can't tell:
    /// they give x³ a positive curvature at zero. With E(h) = φ(h) + φ(−h) and O(h) = φ(h) − φ(−h), the test is
    ///
    /// ```text
    /// |E(h) − 4 E(h/2)| + |O(h) − 2 O(h/2)| < 0.05 E(h)
    /// ```
    ///
    /// The left side is zero for a quadratic.
    fn is_convex_parabola(&self, black_box: &dyn BlackBox, axes: &FreeAxes, weights: &[f64]) -> Result<bool> {
        let even_and_odd = |fraction: f64| -> Result<[f64; 2]> {
            let ahead = self.value_along(black_box, axes, weights, fraction)?;
            let behind = self.value_along(black_box, axes, weights, -fraction)?;
            Ok([ahead + behind, ahead - behind])
        };
        let [even, odd] = even_and_odd(HESSIAN_STEP)?;
        let [half_even, half_odd] = even_and_odd(0.5 * HESSIAN_STEP)?;
        Ok((even - 4.0 * half_even).abs() + (odd - 2.0 * half_odd).abs() < HIGHER_ORDER_TOL * even)
    }

    /// From the eigenvectors of the Hessian by forward differences, Hⱼₖ = φ(h eⱼ + h eₖ) − φ(h eⱼ) − φ(h eₖ), where
    /// φ(0) = 0. `None` if that is zero or can't be decomposed.
    fn least_curvature_by_values(
        &self,
        black_box: &dyn BlackBox,
        axes: &FreeAxes,
    ) -> Result<Option<LeastCurvature>> {
        let count = axes.axes.len();
        let value = |chosen: &[usize]| {
            let mut weights = vec![0.0; count];
            for &axis in chosen {
                weights[axis] += 1.0;
            }
            self.value_along(black_box, axes, &weights, HESSIAN_STEP)
        };
        let along_axes = (0..count).map(|axis| value(&[axis])).collect::<Result<Vec<f64>>>()?;
        let mut hessian = Dense::zeros(count, count)?;
        for j in 0..count {
            for k in 0..=j {
                hessian[(j, k)] = value(&[j, k])? - along_axes[j] - along_axes[k];
                hessian[(k, j)] = hessian[(j, k)];
            }
        }
        if !max_abs(&hessian.values).is_normal() {
            return Ok(None);
        }
        let Some((eigenvalues, eigenvectors)) = eigen(&hessian) else { return Ok(None) };

        // Forward differences mistake cubic terms for quadratic ones. Central ones on the diagonal show by how much.
        let mut diagonal_errors = vec![0.0; count];
        for (axis, error) in diagonal_errors.iter_mut().enumerate() {
            let backward: Vec<f64> = (0..count).map(|k| -f64::from(k == axis)).collect();
            let central = along_axes[axis] + self.value_along(black_box, axes, &backward, HESSIAN_STEP)?;
            *error = (central - hessian[(axis, axis)]).abs();
        }
        let eigenvalue_error = |k: usize| {
            eigenvectors
                .row(k)
                .iter()
                .zip(&diagonal_errors)
                .map(|(entry, error)| entry.abs() * error)
                .sum::<f64>()
        };
        // The eigenvalues are in ascending order, and the least is always examined.
        let may_be_flat = |&k: &usize| {
            k == 0
                || eigenvalues[k] < SMALL_EIGENVALUE * max_abs(&eigenvalues)
                || SMALL_EIGENVALUE * eigenvalues[k] < eigenvalue_error(k)
        };
        let mut directions = Vec::new();
        let mut is_positive = true;
        for k in (0..count).filter(may_be_flat).take(MAX_FLAT_DIRECTIONS) {
            is_positive = is_positive && self.is_convex_parabola(black_box, axes, eigenvectors.row(k))?;
            directions.push(axes.step(eigenvectors.row(k), 1.0));
        }
        Ok(Some(LeastCurvature { directions, is_positive: Some(is_positive) }))
    }

    /// By a Krylov method, with differences of gradients as Hessian-vector products. Its estimate of the least
    /// eigenvalue may be too high, so it never shows that the curvature is positive.
    fn least_curvature_by_gradients(
        &self,
        black_box: &dyn BlackBox,
        axes: &FreeAxes,
    ) -> Result<Option<LeastCurvature>> {
        let mut gradient = vec![0.0; self.at.x.len()];
        let mut moved_gradient = gradient.clone();
        black_box.gradient(self.section, self.at.x, &mut gradient, self.cx)?;
        let found = least_eigenvector(axes.axes.len(), KRYLOV_STEPS, |weights, product| -> Result<()> {
            let y = self.moved(&axes.step(weights, HESSIAN_STEP));
            black_box.gradient(self.section, &y, &mut moved_gradient, self.cx)?;
            for (entry, axis) in product.iter_mut().zip(&axes.axes) {
                let i = self.variables[axis.position];
                *entry = (moved_gradient[i] - gradient[i]) * axis.length;
            }
            Ok(())
        })?;
        Ok(found.map(|(weights, eigenvalue)| LeastCurvature {
            directions: vec![axes.step(&weights, 1.0)],
            is_positive: (eigenvalue <= 0.0).then_some(false),
        }))
    }

    fn least_curvature(&self, black_box: &dyn BlackBox, axes: &FreeAxes) -> Result<LeastCurvature> {
        let count = axes.axes.len();
        let is_small = (2..=MAX_HESSIAN_SIZE).contains(&count);
        let found = if is_small {
            self.least_curvature_by_values(black_box, axes)?
        } else if count >= 2 && !black_box.is_differenced() {
            attempt(self.least_curvature_by_gradients(black_box, axes))?.flatten()
        } else {
            None
        };
        // Failing those, a pseudo-random direction serves. A small Hessian without eigenvectors calls for the direct
        // search. One variable has no other direction to find, and among many the search would only guess.
        let weights: Vec<f64> = (0..count).map(|k| 0.5 + 0.5 * uniform_hash(k)).collect();
        Ok(found.unwrap_or_else(|| LeastCurvature {
            directions: vec![axes.step(&weights, 1.0)],
            is_positive: is_small.then_some(false),
        }))
    }

    /// f(x, y), or `None` if it is undefined.
    fn value(&self, y: &[f64]) -> Result<Option<f64>> {
        attempt(self.problem.f.value(self.section, y, self.cx))
    }
}

impl PlayerProblem for Deviations<'_> {
    fn effect(&mut self, step: &mut [f64], keeps_active: bool) -> Result<Option<Effect>> {
        let StationaryPoint { x, force, sizes, residual, .. } = self.at;
        let mut target = self.moved(step);
        let largest_force = self.variables.iter().map(|&i| force[i].abs()).fold(0.0, larger);
        if keeps_active && self.variables.iter().any(|&i| force[i].abs() > GRADIENT_TOL * sizes[i]) {
            // At a solution −F is an outward normal of K. After a step along it that is longer than the move, the
            // projection lands on the active constraints again.
            let normal_step = 4.0 * max_abs(step) / largest_force;
            for &i in self.variables {
                target[i] -= normal_step * force[i];
            }
        }
        let mut y = x.to_vec();
        if attempt(self.subproblems.project(self.problem, &target, &mut y, self.cx.watch))?.is_none() {
            return Ok(None);
        }
        for (step, &i) in step.iter_mut().zip(self.variables) {
            *step = y[i] - x[i];
        }
        let Some(change) = self.value(&y)? else { return Ok(None) };

        // The uncertainty u. Its second term is for the projection, whose errors also move y along the forces.
        let allowance = |i: usize| {
            larger(GRADIENT_TOL, 10.0 * residual) * (y[i] - x[i]).abs() + FEASIBILITY_TOL * x[i].abs()
        };
        // On a bound a derivative may jump, which makes its measured size meaningless. There |Fᵢ| takes the place of sᵢ.
        let is_interior = |i: usize| self.cx.lower[i] < x[i] && x[i] < self.cx.upper[i];
        let size = |i: usize| if is_interior(i) { sizes[i] } else { force[i].abs() };
        let first_order: f64 = (0..x.len()).filter(|&i| y[i] != x[i]).map(|i| size(i) * allowance(i)).sum();
        let uncertainty = first_order + ROUNDING * self.section.loss(self.player).abs();

        // A norm's apex can be missed by the rounding of its largest variable, and a move as short then gains.
        if self.problem.f.may_have_kinks() && max_abs(step) <= ROUNDING * max_abs(x) {
            return Ok(Some(Effect { change, doubt: f64::INFINITY }));
        }
        if change < -uncertainty {
            // When the move shrinks a little, a true gain changes, but by less than a tenth. A rounding error inside the
            // user's function stays exactly the same, or changes by more.
            between(x, CONFIRMING_SHRINK, &y, &mut target);
            let difference = self.value(&target)?.map_or(0.0, |nearer| (nearer - change).abs());
            let is_confirmed = difference > 0.0 && difference < -0.1 * change;
            if !is_confirmed {
                return Ok(Some(Effect { change, doubt: f64::INFINITY }));
            }
        }
        Ok(Some(Effect { change, doubt: uncertainty }))
    }
}

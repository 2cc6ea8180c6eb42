//! The iterate, the scaled program at it, and the Newton step of its barrier problem.
//!
//! Each row has a slack, which follows the variables in w and carries the row's bounds.

use equipoise_linalg::vector::{all_finite, clip, larger, max_abs, smaller};
use equipoise_problem::precision::LAST_DIGITS;
use equipoise_problem::program::{Limits, Program};
use equipoise_problem::{Result, Watch};

use crate::filter::Standing;
use crate::kkt::Kkt;

/// The objective and each row are scaled down until their slopes at the start are at most this.
const STEEPEST: f64 = 100.0;
const LEAST_SCALE: f64 = 1e-8;
/// This share of the barrier pulls a variable towards its only bound, so that it can't drift off.
const PULL: f64 = 1e-5;
/// The price of a bound stays within this factor of the barrier's own.
const PRICE_RANGE: f64 = 1e10;
/// The share of its way to a bound that a step may go, at least.
const REACH: f64 = 0.99;
/// A divisor's zero is a pole if, at this share of the way to it, the values exceed those at both ends by this factor.
const POLE: [f64; 2] = [1.0 - 1e-6, 2.0];

/// The variables, and the rows' prices.
#[derive(Clone, Default)]
pub struct Point {
    pub x: Vec<f64>,
    pub prices: Vec<f64>,
}

pub trait Monitor {
    fn watch(&self) -> &Watch;

    /// Ends an iteration, which has led to this point and left this error. An error ends the descent.
    fn step(&mut self, point: &Point, error: f64) -> Result<()>;

    /// Whether the descent may end at this point, which seems to be stationary.
    fn offer(&mut self, point: &Point) -> Result<bool>;
}

/// A point with the program's values there.
#[derive(Clone, Default)]
pub(crate) struct Place {
    pub w: Vec<f64>,
    pub objective: f64,
    /// Each row's value less its slack.
    pub misses: Vec<f64>,
    divisors: Vec<f64>,
}

/// The changes of w and of the prices.
pub(crate) struct Step {
    pub w: Vec<f64>,
    pub prices: Vec<f64>,
}

pub(crate) struct State<'a> {
    program: &'a mut dyn Program,
    pub kkt: &'a mut Kkt,
    pub monitor: &'a mut dyn Monitor,
    pub n: usize,
    /// The lower and the upper bounds of w, and their prices.
    pub bounds: [Vec<f64>; 2],
    pub held: [Vec<f64>; 2],
    pub here: Place,
    pub prices: Vec<f64>,
    pub barrier: f64,
    pub weight: f64,
    row_scales: Vec<f64>,
    /// The rounding error of each row. A filter would take a change within it for progress.
    noise: Vec<f64>,
    pub gradient: Vec<f64>,
    /// Those of the Hessian and of the Jacobian, and a zero.
    entries: Vec<f64>,
    /// What a step's matrix adds to the diagonal for each entry of w.
    pub stiffness: Vec<f64>,
}

pub(crate) const SIGNS: [f64; 2] = [1.0, -1.0];

impl<'a> State<'a> {
    /// `None` if the program is undefined at the start.
    pub fn new(
        (program, limits): (&'a mut dyn Program, &Limits),
        kkt: &'a mut Kkt,
        monitor: &'a mut dyn Monitor,
        start: &Point,
    ) -> Option<Self> {
        let [jacobian, hessian] = program.patterns();
        let n = hessian.rows;
        let m = jacobian.rows;
        let entries = vec![0.0; jacobian.indices.len() + hessian.indices.len() + 1];
        let mut own = Self {
            program,
            kkt,
            monitor,
            n,
            bounds: [limits.lower.clone(), limits.upper.clone()],
            held: [vec![0.0; n + m], vec![0.0; n + m]],
            here: Place { w: [&start.x[..], &vec![0.0; m]].concat(), ..Place::default() },
            prices: vec![0.0; m],
            barrier: 0.0,
            weight: 1.0,
            row_scales: vec![1.0; m],
            noise: vec![0.0; m],
            gradient: vec![0.0; n],
            entries,
            stiffness: vec![0.0; n + m],
        };
        own.here = own.evaluated(own.here.w.clone())?;
        own.find_slopes();
        let scale = |slope: f64| clip(STEEPEST / slope, LEAST_SCALE, 1.0);
        own.weight = scale(max_abs(&own.gradient));
        for row in 0..m {
            own.row_scales[row] = scale(own.row(row).map(|(_, entry)| entry.abs()).fold(0.0, larger));
            own.bounds.iter_mut().for_each(|bounds| bounds[n + row] *= own.row_scales[row]);
            let value = own.row_scales[row] * own.here.misses[row];
            own.here.w[n + row] = clip(value, own.bounds[0][n + row], own.bounds[1][n + row]);
            own.here.misses[row] = value - own.here.w[n + row];
            let price = start.prices.get(row).filter(|_| !own.is_idle(row));
            own.prices[row] = price.map_or(0.0, |price| price * own.weight / own.row_scales[row]);
        }
        own.here.objective *= own.weight;
        own.find_slopes();
        Some(own)
    }

    pub fn is_fixed(&self, i: usize) -> bool {
        self.bounds[0][i] == self.bounds[1][i]
    }

    /// A row without bounds may have any value, or none.
    pub fn is_idle(&self, row: usize) -> bool {
        self.bounds[0][self.n + row].is_infinite() && self.bounds[1][self.n + row].is_infinite()
    }

    /// Each finite bound of each entry that is not fixed, by side and entry.
    pub fn walls(&self) -> Vec<(usize, usize)> {
        let all = (0..self.here.w.len()).flat_map(|i| [(0, i), (1, i)]);
        all.filter(|&(side, i)| self.bounds[side][i].is_finite() && !self.is_fixed(i)).collect()
    }

    #[inline]
    pub fn gap(&self, w: &[f64], (side, i): (usize, usize)) -> f64 {
        SIGNS[side] * (w[i] - self.bounds[side][i])
    }

    fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let [jacobian, hessian] = self.program.patterns();
        let span = jacobian.starts[row]..jacobian.starts[row + 1];
        jacobian.indices[span.clone()]
            .iter()
            .copied()
            .zip(self.entries[hessian.indices.len()..][span].iter().copied())
    }

    /// `None` where the program is undefined.
    pub fn evaluated(&mut self, w: Vec<f64>) -> Option<Place> {
        let mut misses = vec![0.0; self.prices.len()];
        let objective = self.weight * self.program.values(&w[..self.n], &mut misses);
        for (row, miss) in misses.iter_mut().enumerate() {
            *miss = if self.is_idle(row) { 0.0 } else { self.row_scales[row] * *miss - w[self.n + row] };
        }
        (objective.is_finite() && all_finite(&misses) && all_finite(&w)).then_some(Place {
            w,
            objective,
            misses,
            divisors: self.program.divisors(),
        })
    }

    /// The end of a step of length t from the iterate.
    pub fn along(&mut self, step: &Step, t: f64) -> Result<Option<Place>> {
        self.monitor.watch().poll(self.program.work())?;
        let moved = |(i, (w, change)): (usize, (&f64, &f64))| {
            let moved = w + t * change;
            // Rounding must not put an entry on its bound.
            if self.bounds[0][i] < moved && moved < self.bounds[1][i] { moved } else { *w }
        };
        Ok(self.evaluated(self.here.w.iter().zip(&step.w).enumerate().map(moved).collect()))
    }

    /// The same, unless the program has a pole on the way. The slopes on one side of that say nothing of the other.
    pub fn along_without_poles(&mut self, step: &Step, t: f64) -> Result<Option<Place>> {
        let Some(end) = self.along(step, t)? else { return Ok(None) };
        let turning = self.here.divisors.iter().zip(&end.divisors).filter(|(old, new)| *old * *new < 0.0);
        let Some(share) = turning.map(|(old, new)| old / (old - new)).reduce(smaller) else {
            return Ok(Some(end));
        };
        // A divisor may vanish without harm, as in sin(x)/x or in a branch that is not taken.
        let size = |place: &Place| larger(place.objective.abs(), max_abs(&place.misses));
        let limit = POLE[1] * larger(size(&self.here), size(&end));
        let is_pole = self.along(step, POLE[0] * share * t)?.is_none_or(|beside| size(&beside) > limit);
        if is_pole { Ok(None) } else { self.along(step, t) }
    }

    /// At the point that was evaluated last.
    pub fn find_slopes(&mut self) {
        let first = self.program.patterns()[1].indices.len();
        let last = self.entries.len() - 1;
        self.program.slopes(&mut self.gradient, &mut self.entries[first..last]);
        equipoise_linalg::vector::scale(self.weight, &mut self.gradient);
        for (ends, scale) in self.program.patterns()[0].starts.windows(2).zip(&self.row_scales) {
            self.entries[first + ends[0]..first + ends[1]].iter_mut().for_each(|entry| *entry *= scale);
        }
        for row in 0..self.noise.len() {
            let terms: f64 = self.row(row).map(|(i, entry)| (entry * self.here.w[i]).abs()).sum();
            self.noise[row] = LAST_DIGITS * terms;
        }
    }

    /// The gradient in w of the rows at their prices, and of this multiple of the objective.
    pub fn forces(&self, share: f64) -> Vec<f64> {
        let mut forces: Vec<f64> = self.gradient.iter().map(|slope| share * slope).collect();
        for (row, &price) in self.prices.iter().enumerate().filter(|(_, price)| **price != 0.0) {
            self.row(row).for_each(|(i, entry)| forces[i] += price * entry);
        }
        forces.extend(self.prices.iter().map(|price| -price));
        forces
    }

    /// Loads the Hessian of the rows at their prices, and of this multiple of the objective. `None` leaves it out.
    pub fn find_curvature(&mut self, share: Option<f64>) {
        let hessian = &mut self.entries[..self.program.patterns()[1].indices.len()];
        hessian.fill(0.0);
        if let Some(share) = share {
            let prices: Vec<f64> =
                self.prices.iter().zip(&self.row_scales).map(|(price, scale)| price * scale).collect();
            self.program.curvature(&self.here.w[..self.n], share * self.weight, &prices, hessian);
        }
        self.kkt.load(&self.entries);
    }

    /// Zeroes the forces and the misses that are within their rounding errors. The Hessian must be loaded.
    pub fn drop_noise(&self, forces: &mut [f64], misses: &mut [f64]) {
        let hessian = self.program.patterns()[1];
        for (i, ends) in hessian.starts.windows(2).enumerate() {
            let terms =
                (ends[0]..ends[1]).map(|at| (self.entries[at] * self.here.w[hessian.indices[at]]).abs());
            if forces[i].abs() <= LAST_DIGITS * (terms.sum::<f64>() + self.gradient[i].abs()) {
                forces[i] = 0.0;
            }
        }
        let within = misses.iter_mut().zip(&self.noise).filter(|(miss, noise)| miss.abs() <= **noise);
        within.for_each(|(miss, _)| *miss = 0.0);
    }

    /// Factors for the present stiffness. With `softness`, a row may be missed by that multiple of its price.
    pub fn factor(&mut self, softness: [f64; 2], may_lift: bool) -> Result<bool> {
        let added = |(i, &stiffness): (usize, &f64)| match i.checked_sub(self.n) {
            None if self.is_fixed(i) => f64::INFINITY,
            None => stiffness,
            Some(row) if self.is_idle(row) => f64::INFINITY,
            Some(_) if self.is_fixed(i) => 0.0,
            Some(_) => 1.0 / stiffness,
        };
        let added: Vec<f64> = self.stiffness.iter().enumerate().map(added).collect();
        self.kkt.factor((&added, softness), may_lift, self.monitor.watch())
    }

    /// The step that takes these forces and misses to zero.
    pub fn solve(&mut self, forces: &[f64], misses: &[f64]) -> Step {
        let n = self.n;
        let give: Vec<f64> = (n..forces.len())
            .map(|i| {
                if self.is_fixed(i) || self.stiffness[i] == 0.0 {
                    0.0
                } else {
                    1.0 / (self.stiffness[i] + self.kkt.lift)
                }
            })
            .collect();
        let rows =
            misses.iter().zip(&forces[n..]).zip(&give).map(|((miss, force), give)| -miss - force * give);
        let mut w: Vec<f64> = forces[..n].iter().map(|force| -force).chain(rows).collect();
        self.kkt.solve(&mut w);
        let prices = w[n..].to_vec();
        (n..w.len()).for_each(|i| w[i] = (w[i] - forces[i]) * give[i - n]);
        Step { w, prices }
    }

    fn pull(&self, (side, i): (usize, usize)) -> f64 {
        if self.bounds[1 - side][i].is_finite() { 0.0 } else { PULL }
    }

    /// Sets the stiffness of the barrier, and returns its gradient.
    pub fn lean_on(&mut self, walls: &[(usize, usize)]) -> Vec<f64> {
        let mut slopes = vec![0.0; self.here.w.len()];
        self.stiffness.fill(0.0);
        for &(side, i) in walls {
            let gap = self.gap(&self.here.w, (side, i));
            self.stiffness[i] += self.held[side][i] / gap;
            slopes[i] += SIGNS[side] * self.barrier * (self.pull((side, i)) - 1.0 / gap);
        }
        slopes
    }

    pub fn barrier_at(&self, w: &[f64], walls: &[(usize, usize)]) -> f64 {
        /// Gaps that share one logarithm.
        const TOGETHER: usize = 8;
        let of_some = |walls: &[(usize, usize)]| {
            let gaps = || walls.iter().map(|&wall| self.gap(w, wall));
            let product: f64 = gaps().product();
            let logs = if product.is_normal() { product.ln() } else { gaps().map(f64::ln).sum() };
            walls.iter().zip(gaps()).map(|(&wall, gap)| self.pull(wall) * gap).sum::<f64>() - logs
        };
        self.barrier * walls.chunks(TOGETHER).map(of_some).sum::<f64>()
    }

    pub fn standing(&self, place: &Place, walls: &[(usize, usize)]) -> Standing {
        let excess = |(miss, noise): (&f64, &f64)| larger(0.0, miss.abs() - noise);
        let infeasibility = place.misses.iter().zip(&self.noise).map(excess).sum();
        Standing { infeasibility, merit: place.objective + self.barrier_at(&place.w, walls) }
    }

    fn reach(&self) -> f64 {
        clip(1.0 - self.barrier, REACH, 1.0 - f64::EPSILON.sqrt())
    }

    /// The longest share of a step that keeps clear of the bounds.
    pub fn longest(&self, step: &Step, walls: &[(usize, usize)]) -> f64 {
        let nearing = walls.iter().filter(|&&(side, i)| SIGNS[side] * step.w[i] < 0.0);
        nearing
            .map(|&wall| self.reach() * self.gap(&self.here.w, wall) / step.w[wall.1].abs())
            .fold(1.0, smaller)
    }

    /// Moves to the end of a step, which must have been evaluated last. The bounds' prices take a step of their own.
    pub fn advance(&mut self, step: &Step, next: Place, walls: &[(usize, usize)]) {
        let change = |&(side, i): &(usize, usize)| {
            let price = self.held[side][i];
            (self.barrier - price * SIGNS[side] * step.w[i]) / self.gap(&self.here.w, (side, i)) - price
        };
        let changes: Vec<f64> = walls.iter().map(change).collect();
        let falling = walls.iter().zip(&changes).filter(|(_, change)| **change < 0.0);
        let t = falling
            .map(|(&(side, i), change)| -self.reach() * self.held[side][i] / change)
            .fold(1.0, smaller);
        for (&(side, i), change) in walls.iter().zip(changes) {
            let central = self.barrier / self.gap(&next.w, (side, i));
            self.held[side][i] =
                clip(self.held[side][i] + t * change, central / PRICE_RANGE, central * PRICE_RANGE);
        }
        self.here = next;
        self.find_slopes();
    }

    /// The iterate in the program's own units.
    pub fn point(&self) -> Point {
        let prices =
            self.prices.iter().zip(&self.row_scales).map(|(price, scale)| price * scale / self.weight);
        Point { x: self.here.w[..self.n].to_vec(), prices: prices.collect() }
    }

    pub fn report(&mut self, error: f64) -> Result<()> {
        self.monitor.watch().poll(4 * self.program.work())?;
        let point = self.point();
        self.monitor.step(&point, error)
    }
}

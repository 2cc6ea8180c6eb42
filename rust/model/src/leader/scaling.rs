//! Units for the MPEC that don't depend on the user's. The barrier method's first steps, and the weight of a penalty,
//! mean something only where the unknowns and the rows have sizes near one.
//!
//! The units of the unknowns, cⱼ, and of the rows, rᵢ, are those of Curtis and Reid (1972): their logarithms minimize
//!
//! ```text
//! Σ log²(|Jᵢⱼ| cⱼ / rᵢ)  +  Σ log²(|gᵢ| / rᵢ)  +  Σ log²(ℓⱼ / cⱼ)
//! ```
//!
//! over the nonzeros of the Jacobian J and the rows' values g at the start. ℓⱼ is the size of the start or of the bounds.

use equipoise_barrier::{BarrierMonitor, PrimalDualPoint};
use equipoise_linalg::Sparse;
use equipoise_linalg::vector::{larger, max_abs, power_of_two};
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::program::{NonlinearProgram, ProgramBounds};
use equipoise_problem::{Result, Watch};

const MAX_SWEEPS: usize = 200;
/// The sweeps end once no logarithm changes by more than this.
const SETTLED: f64 = 1e-2;
/// A row's value below this fraction of its terms is zero.
const CANCELLED: f64 = 1e-6;
/// A slope below this fraction of its value one unit away is small by accident.
const ACCIDENTAL: f64 = 1e-3;

#[derive(Clone)]
pub(super) struct Units {
    pub unknowns: Vec<f64>,
    pub rows: Vec<f64>,
    pub loss: f64,
}

/// The units of the unknowns and of the rows. `sizes` is ℓ, with zeros where it is unknown.
pub(super) fn balance(jacobian: &Sparse, values: &[f64], x: &[f64], sizes: &[f64]) -> [Vec<f64>; 2] {
    let log = |value: f64| value.is_normal().then(|| value.abs().ln());
    let mut entries = Vec::new();
    for i in 0..jacobian.rows {
        let noise = ROUNDING * jacobian.row(i).map(|(_, entry)| entry.abs()).fold(0.0, larger);
        let significant = jacobian.row(i).filter(|(_, entry)| entry.abs() > noise);
        entries.extend(significant.filter_map(|(j, entry)| Some((i, j, log(entry)?))));
    }
    let least = ROUNDING / CANCELLED * max_abs(x);
    let constant = |(i, value): (usize, &f64)| {
        let terms: f64 = jacobian.row(i).map(|(j, entry)| entry.abs() * (x[j].abs() + least)).sum();
        log(*value).filter(|_| value.abs() > CANCELLED * terms)
    };
    let anchors: [Vec<Option<f64>>; 2] =
        [sizes.iter().map(|size| log(*size)).collect(), values.iter().enumerate().map(constant).collect()];
    let mut logs =
        anchors.each_ref().map(|own| own.iter().map(|anchor| anchor.unwrap_or(0.0)).collect::<Vec<f64>>());
    // Each sweep solves for the rows with the unknowns fixed, and the other way round.
    for _ in 0..MAX_SWEEPS {
        let mut change = 0.0;
        for side in [1, 0] {
            let mut sums: Vec<[f64; 2]> =
                anchors[side].iter().map(|anchor| anchor.map_or([0.0; 2], |log| [log, 1.0])).collect();
            for &(i, j, entry) in &entries {
                let (at, wanted) = if side == 1 { (i, entry + logs[0][j]) } else { (j, logs[1][i] - entry) };
                sums[at] = [sums[at][0] + wanted, sums[at][1] + 1.0];
            }
            for (own, [sum, count]) in logs[side].iter_mut().zip(sums).filter(|(_, sum)| sum[1] > 0.0) {
                change = larger(change, (std::mem::replace(own, sum / count) - sum / count).abs());
            }
        }
        if change <= SETTLED {
            break;
        }
    }
    // Powers of two change no digit, so a point on a bound stays on it.
    logs.map(|logs| logs.iter().map(|log| power_of_two(log.clamp(-200.0, 200.0).exp())).collect())
}

/// Sets to zero each entry that is far larger in the Jacobian one unit away, as that of a ball is near its center.
/// Such an entry says nothing of the units. False if there is none.
pub(super) fn clear_accidental_entries(jacobian: &mut Sparse, beside: &Sparse) -> bool {
    let mut has_any = false;
    for (entry, beside) in jacobian.values.iter_mut().zip(&beside.values) {
        if *entry != 0.0 && beside.is_finite() && entry.abs() < ACCIDENTAL * beside.abs() {
            (*entry, has_any) = (0.0, true);
        }
    }
    has_any
}

impl Units {
    pub fn scaled(&self, point: &PrimalDualPoint) -> PrimalDualPoint {
        PrimalDualPoint {
            x: point.x.iter().zip(&self.unknowns).map(|(x, unit)| x / unit).collect(),
            multipliers: point
                .multipliers
                .iter()
                .zip(&self.rows)
                .map(|(multiplier, unit)| multiplier * unit / self.loss)
                .collect(),
        }
    }

    fn unscaled_x(&self, x: &[f64]) -> Vec<f64> {
        x.iter().zip(&self.unknowns).map(|(x, unit)| x * unit).collect()
    }

    pub fn unscaled(&self, point: &PrimalDualPoint) -> PrimalDualPoint {
        let multipliers =
            point.multipliers.iter().zip(&self.rows).map(|(multiplier, unit)| multiplier * self.loss / unit);
        PrimalDualPoint { x: self.unscaled_x(&point.x), multipliers: multipliers.collect() }
    }

    pub fn scaled_bounds(&self, bounds: &ProgramBounds) -> ProgramBounds {
        let scaled = |bounds: &[f64]| {
            bounds
                .iter()
                .zip(self.unknowns.iter().chain(&self.rows))
                .map(|(bound, unit)| bound / unit)
                .collect()
        };
        ProgramBounds { lower: scaled(&bounds.lower), upper: scaled(&bounds.upper) }
    }
}

/// A program or a monitor, seen in these units.
pub(super) struct InUnits<'a, T>(pub &'a mut T, pub &'a Units);

impl<T: NonlinearProgram> InUnits<'_, T> {
    /// A Hessian's aggregates come after the unknowns, and keep their units.
    fn unit(&self, i: usize) -> f64 {
        self.1.unknowns.get(i).copied().unwrap_or(1.0)
    }

    fn scale_entries(&self, pattern: usize, entries: &mut [f64], of_row: impl Fn(usize) -> f64) {
        let Sparse { starts, indices, .. } = self.0.patterns()[pattern];
        for (row, ends) in starts.windows(2).enumerate() {
            let factor = of_row(row);
            (ends[0]..ends[1]).for_each(|at| entries[at] *= factor * self.unit(indices[at]));
        }
    }
}

impl<T: NonlinearProgram> NonlinearProgram for InUnits<'_, T> {
    fn patterns(&self) -> [&Sparse; 2] {
        self.0.patterns()
    }

    fn values(&mut self, x: &[f64], rows: &mut [f64]) -> f64 {
        let loss = self.0.values(&self.1.unscaled_x(x), rows);
        rows.iter_mut().zip(&self.1.rows).for_each(|(row, unit)| *row /= unit);
        loss / self.1.loss
    }

    fn divisors(&self) -> Vec<f64> {
        self.0.divisors()
    }

    fn derivatives(&mut self, gradient: &mut [f64], jacobian: &mut [f64]) {
        self.0.derivatives(gradient, jacobian);
        gradient.iter_mut().zip(&self.1.unknowns).for_each(|(slope, unit)| *slope *= unit / self.1.loss);
        self.scale_entries(0, jacobian, |row| 1.0 / self.1.rows[row]);
    }

    fn hessian(&mut self, x: &[f64], weight: f64, multipliers: &[f64], hessian: &mut [f64]) {
        let multipliers: Vec<f64> =
            multipliers.iter().zip(&self.1.rows).map(|(multiplier, unit)| multiplier / unit).collect();
        self.0.hessian(&self.1.unscaled_x(x), weight / self.1.loss, &multipliers, hessian);
        self.scale_entries(1, hessian, |row| self.unit(row));
    }

    fn work(&self) -> usize {
        self.0.work()
    }
}

impl<T: BarrierMonitor> BarrierMonitor for InUnits<'_, T> {
    fn watch(&self) -> &Watch {
        self.0.watch()
    }

    fn step(&mut self, point: &PrimalDualPoint, error: f64) -> Result<()> {
        self.0.step(&self.1.unscaled(point), error)
    }

    fn offer(&mut self, point: &PrimalDualPoint) -> Result<bool> {
        self.0.offer(&self.1.unscaled(point))
    }
}

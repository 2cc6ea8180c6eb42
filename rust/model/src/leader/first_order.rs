//! The MPEC linearized: at a start, to choose its units, and at a solution of one branch, to see what has vanished there.

use equipoise_linalg::Sparse;
use equipoise_linalg::vector::{clip, larger, max_abs, power_of_two, uniform_hash};
use equipoise_problem::Result;
use equipoise_problem::program::NonlinearProgram;

use super::branches::{BranchSolution, Branches};
use super::scaling::{self, Units};

/// An unknown below this fraction of the largest one, or of the width of its bounds, may be a rounded zero.
const ROUNDED: f64 = 1e-12;
/// Wider bounds stand for infinity.
const MAX_WIDTH: f64 = 1e6;
/// The loss's largest slope in the chosen units. It outweighs the first barrier and the first penalty, so that the first
/// descent goes where the loss is low.
const STEEPEST: f64 = 32.0;
/// A sum below this fraction of its terms has vanished, and so has an unknown below this fraction of a width of up to one.
const VANISHED: f64 = 1e-9;
/// A bound within this fraction of its unknown's length is reached. A descent may stop so short of it where the loss is flat.
const REACHED: f64 = 1e-7;

pub(super) struct FirstOrder {
    pub gradient: Vec<f64>,
    /// The values and the Jacobian of the rows, without the pairs' products.
    pub rows: Vec<f64>,
    pub jacobian: Sparse,
    /// For each unknown, the least change that rivals the largest term of one of its rows.
    pub lengths: Vec<f64>,
    rounding: Vec<f64>,
}

impl FirstOrder {
    /// Whether this distance of an unknown from a bound counts as zero.
    pub fn has_vanished(&self, i: usize, distance: f64) -> bool {
        distance <= larger(REACHED * self.lengths[i], self.rounding[i])
    }

    /// The Lagrangian's gradient, which holds the bounds' multipliers, and the sums of its terms' magnitudes.
    pub fn forces(&self, multipliers: &[f64]) -> [Vec<f64>; 2] {
        let mut forces = self.gradient.clone();
        let mut terms: Vec<f64> = forces.iter().map(|force| force.abs()).collect();
        for (row, multiplier) in multipliers.iter().enumerate().take(self.rows.len()) {
            for (i, entry) in self.jacobian.row(row) {
                forces[i] += multiplier * entry;
                terms[i] += (multiplier * entry).abs();
            }
        }
        [forces, terms]
    }
}

/// Rows whose terms all vanish get their sizes from the lengths of their other unknowns, and pass them on.
///
/// The terms of prices and slacks count as one term, their sum. Prices that are not unique can be huge and cancel, and
/// then say nothing of the other unknowns.
fn lengths(x: &[f64], jacobian: &Sparse, rounding: &[f64], widths: &[f64], is_hidden: &[bool]) -> Vec<f64> {
    let magnitude = |i: usize| if x[i].abs() > rounding[i] { x[i].abs() } else { 0.0 };
    let is_declared = |i: usize| is_hidden.get(i) == Some(&false);
    let entries = |matrix: &Sparse, i: usize| {
        matrix
            .row(i)
            .filter(|(_, entry)| entry.is_normal())
            .map(|(j, entry)| (j, entry.abs()))
            .collect::<Vec<_>>()
    };
    let size = |row: usize| {
        let [mut declared, mut hidden, mut hidden_sum] = [0.0; 3];
        for (i, entry) in jacobian.row(row).filter(|(_, entry)| entry.is_normal()) {
            let term = entry * magnitude(i).copysign(x[i]);
            if is_declared(i) {
                declared = larger(declared, term.abs());
            } else {
                hidden = larger(hidden, term.abs());
                hidden_sum += term;
            }
        }
        larger(declared, if hidden_sum.abs() > VANISHED * hidden { hidden_sum.abs() } else { 0.0 })
    };
    let mut sizes: Vec<f64> = (0..jacobian.rows).map(size).collect();
    let columns = jacobian.transposed();
    let length = |i: usize| {
        let rivals = entries(&columns, i).into_iter().map(|(row, entry)| sizes[row] / entry);
        let own = if is_declared(i) { magnitude(i) } else { 0.0 };
        rivals.filter(|length| length.is_normal()).min_by(f64::total_cmp).unwrap_or(own)
    };
    let mut lengths: Vec<f64> = (0..x.len()).map(length).collect();
    let mut known: Vec<usize> = (0..x.len()).filter(|&i| lengths[i] > 0.0).collect();
    let mut unreached = 0..x.len();
    while let Some(i) = known.pop().or_else(|| unreached.find(|&i| lengths[i] == 0.0)) {
        if lengths[i] == 0.0 {
            lengths[i] = if widths[i] > 0.0 { widths[i] } else { 1.0 };
        }
        for (row, entry) in entries(&columns, i) {
            if sizes[row] > 0.0 {
                continue;
            }
            sizes[row] = entry * lengths[i];
            for (j, entry) in entries(jacobian, row) {
                if lengths[j] == 0.0 && (sizes[row] / entry).is_normal() {
                    lengths[j] = sizes[row] / entry;
                    known.push(j);
                }
            }
        }
    }
    (0..x.len()).map(|i| larger(lengths[i], magnitude(i))).collect()
}

impl Branches<'_, '_> {
    /// The loss's gradient, and the values and the Jacobian of the rows without the pairs' products.
    fn linearize(&self, x: &[f64]) -> Result<(Vec<f64>, Vec<f64>, Sparse)> {
        let mut program = self.program()?;
        let mut jacobian = program.patterns()[0].clone();
        let mut rows = vec![0.0; jacobian.rows];
        let mut gradient = vec![0.0; self.dim()];
        jacobian.values = vec![0.0; jacobian.indices.len()];
        program.values(x, &mut rows);
        program.derivatives(&mut gradient, &mut jacobian.values);
        jacobian.rows -= self.mpec.pairs.len();
        rows.truncate(jacobian.rows);
        jacobian.starts.truncate(jacobian.rows + 1);
        jacobian.indices.truncate(jacobian.starts[jacobian.rows]);
        jacobian.values.truncate(jacobian.indices.len());
        Ok((gradient, rows, jacobian))
    }

    /// The distance between an unknown's bounds, or zero if one of them stands for infinity.
    fn width(&self, i: usize) -> f64 {
        Some(self.limits.upper[i] - self.limits.lower[i]).filter(|width| *width <= MAX_WIDTH).unwrap_or(0.0)
    }

    /// Takes the units from the model's slopes and values at this point.
    pub fn choose_units(&mut self, x: &[f64]) -> Result<()> {
        let (gradient, values, mut jacobian) = self.linearize(x)?;
        let rounding = ROUNDED * max_abs(x);
        let sizes: Vec<f64> =
            (0..x.len()).map(|i| if x[i].abs() > rounding { x[i] } else { self.width(i) }).collect();
        // The loss or a row may be almost stationary at the start, so the slopes are also taken one unit away.
        let beside = |units: &[f64]| {
            let moved = |i: usize| {
                clip(x[i] + units[i] * uniform_hash(i), self.limits.lower[i], self.limits.upper[i])
            };
            self.linearize(&(0..x.len()).map(moved).collect::<Vec<_>>())
        };
        let [mut unknowns, mut rows] = scaling::balance(&jacobian, &values, x, &sizes);
        let (mut gradient_beside, _, jacobian_beside) = beside(&unknowns)?;
        if scaling::clear_accidental_entries(&mut jacobian, &jacobian_beside) {
            [unknowns, rows] = scaling::balance(&jacobian, &values, x, &sizes);
            gradient_beside = beside(&unknowns)?.0;
        }
        rows.extend(self.mpec.pairs.iter().map(|pair| unknowns[pair.unknown] * unknowns[pair.slack]));
        let slopes =
            [gradient, gradient_beside].into_iter().flat_map(|slopes| slopes.into_iter().zip(&unknowns));
        let steepest = slopes
            .map(|(slope, unit)| (slope * unit).abs())
            .filter(|slope| slope.is_finite())
            .fold(0.0, larger);
        let loss = if steepest.is_normal() { power_of_two(steepest / STEEPEST) } else { 1.0 };
        self.units = Units { unknowns, rows, loss };
        self.kept.units = Some(self.units.clone());
        Ok(())
    }

    pub fn first_order(&self, solution: &BranchSolution) -> Result<FirstOrder> {
        let x = &solution.point.x;
        let (gradient, rows, jacobian) = self.linearize(x)?;
        let widths: Vec<f64> = (0..x.len()).map(|i| self.width(i)).collect();
        let largest = max_abs(x);
        let mut rounding: Vec<f64> = widths
            .iter()
            .map(|width| larger(ROUNDED * larger(largest, *width), VANISHED * width.min(1.0)))
            .collect();
        // A slack is computed from the unknowns in its condition, and has their errors.
        for row in 0..self.mpec.conditioned.len() {
            let (slacks, others): (Vec<_>, Vec<_>) =
                jacobian.row(row).partition(|(i, _)| *i >= self.mpec.is_hidden.len());
            let inherited = others
                .iter()
                .map(|&(i, entry)| entry.abs() * VANISHED * widths[i].min(1.0))
                .fold(0.0, larger);
            slacks.iter().for_each(|&(i, _)| rounding[i] = larger(rounding[i], inherited));
        }
        Ok(FirstOrder {
            gradient,
            rows,
            lengths: lengths(x, &jacobian, &rounding, &widths, &self.mpec.is_hidden),
            jacobian,
            rounding,
        })
    }
}

//! Jacobians by finite differences that stay inside the bounds.
//!
//! Newton steps use forward differences: column j is (F(x + h eⱼ) − F(x)) / h. With a sparsity pattern, all columns of
//! a colour share one evaluation (Curtis, Powell and Reid, 1974). Sensitivities use [`careful_jacobian`].

use equipoise_linalg::vector::{clip, max_abs, typical_magnitude};
use equipoise_linalg::{Dense, Matrix, Sparse};

use crate::bifunction::Section;
use crate::error::defined;
use crate::problem::Problem;
use crate::sparsity::Sparsity;
use crate::{Context, Result};

/// Steps relative to a variable: for exact values, and for values with errors far above rounding.
const STEP: f64 = 1.0 / (1 << 25) as f64;
const COARSE_STEP: f64 = 1.0 / (1 << 13) as f64;
/// A relative step h is too short if no force has a relative change above `SMALL` · h. It is then divided by `SMALL`.
/// The same fraction of a typical size of x is where a variable counts as small.
const SMALL: f64 = 1e-3;
/// The step lengths that one column of forward differences may try.
const MAX_TRIALS: usize = 6;
/// The step stops shrinking once two successive quotients have this relative difference.
const CONVERGED_DIFFERENCE: f64 = 1e-7;
/// Above this relative difference a Jacobian is reported as unreliable.
const RELIABLE_DIFFERENCE: f64 = 1e-4;
/// A shorter relative step leaves fewer than three digits in a quotient.
const SHORTEST_STEP: f64 = 1e3 * f64::EPSILON;

/// Evaluates the operator with one variable moved.
struct Prober<'a> {
    problem: &'a Problem,
    section: Section,
    point: Vec<f64>,
    value: Vec<f64>,
    cx: Context<'a>,
}

impl<'a> Prober<'a> {
    fn new(problem: &'a Problem, x: &[f64], cx: Context<'a>) -> Self {
        Self { problem, section: Section::new(x.len()), point: x.to_vec(), value: vec![0.0; x.len()], cx }
    }

    /// Whether the operator is defined at `point`. If so, `value` holds it.
    fn evaluate(&mut self) -> Result<bool> {
        let evaluated = self.problem.f.operator_at(&self.point, &mut self.section, &mut self.value, self.cx);
        Ok(defined(evaluated)?.is_some())
    }

    /// The step that was taken, or `None` if a bound prevents it or the operator is undefined there.
    fn step(&mut self, j: usize, step: f64) -> Result<Option<f64>> {
        let x = self.point[j];
        self.point[j] = clip(x + step, self.cx.lower[j], self.cx.upper[j]);
        let taken = self.point[j] - x;
        let evaluated = if taken != 0.0 { self.evaluate() } else { Ok(false) };
        self.point[j] = x;
        Ok(evaluated?.then_some(taken))
    }

    /// Steps up, unless the upper bound is in the way and the lower one is farther. If that fails, steps the other way.
    fn either_side(&mut self, j: usize, step: f64) -> Result<Option<f64>> {
        let is_upward = self.cx.upper[j] - self.point[j] >= step.min(self.point[j] - self.cx.lower[j]);
        let step = if is_upward { step } else { -step };
        match self.step(j, step)? {
            None => self.step(j, -step),
            taken => Ok(taken),
        }
    }

    /// One evaluation per colour. A colour that can't be probed on either side is zero.
    fn by_colours(&mut self, pattern: &Sparsity, force: &[f64], relative_step: f64) -> Result<Sparse> {
        let x = self.point.clone();
        let cx = self.cx;
        let mut jacobian = Sparse { values: vec![0.0; pattern.rows.values.len()], ..pattern.rows.clone() };
        // A step relative to a variable near zero would be lost in the rounding of the forces.
        let least = SMALL * typical_magnitude(x.iter().copied()).unwrap_or(cx.length);
        for colour in &pattern.colours {
            for side in [1.0, -1.0] {
                for &j in colour {
                    let size = if x[j] == 0.0 {
                        least / SMALL
                    } else {
                        x[j].abs().max(least.min(x[j].abs() / SMALL))
                    };
                    let step = relative_step * size;
                    let is_upward = cx.upper[j] - x[j] >= step.min(x[j] - cx.lower[j]);
                    let step = if is_upward { side * step } else { -side * step };
                    self.point[j] = clip(x[j] + step, cx.lower[j], cx.upper[j]);
                }
                let is_defined = self.evaluate()?;
                for &j in colour {
                    let taken = std::mem::replace(&mut self.point[j], x[j]) - x[j];
                    for (i, at) in pattern.columns.row(j).filter(|_| is_defined && taken != 0.0) {
                        jacobian.values[at as usize] = (self.value[i] - force[i]) / taken;
                    }
                }
                if is_defined {
                    break;
                }
            }
        }
        Ok(jacobian)
    }
}

/// Forward differences, which use the last Jacobian to tell whether a step is long enough.
#[derive(Default)]
pub(super) struct Differences {
    /// |J| |x| for the last Jacobian: the size of each force's terms.
    terms: Vec<f64>,
}

impl Differences {
    pub fn forget(&mut self) {
        self.terms.clear();
    }

    /// The Jacobian at x, where the operator is `force`. A column that can't be probed is zero.
    pub fn jacobian(&mut self, problem: &Problem, x: &[f64], force: &[f64], cx: Context) -> Result<Matrix> {
        let n = x.len();
        let mut prober = Prober::new(problem, x, cx);
        let is_single = force.iter().all(|&value| f64::from(value as f32) == value);
        let relative_step = if problem.f.is_differenced() || is_single { COARSE_STEP } else { STEP };
        self.terms.resize(n, 0.0);
        if let Some(pattern) = problem.f.kernel.sparsity() {
            return prober.by_colours(pattern, force, relative_step).map(Matrix::Sparse);
        }
        let mut jacobian = Dense::zeros(n, n)?;
        for j in 0..n {
            let mut step = relative_step * if x[j] == 0.0 { cx.length } else { x[j].abs() };
            for _ in 0..MAX_TRIALS {
                let Some(taken) = prober.either_side(j, step)? else { break };
                let change = |i: usize| prober.value[i] - force[i];
                for i in 0..n {
                    jacobian[(i, j)] = change(i) / taken;
                }
                let is_visible = (0..n)
                    .any(|i| change(i).abs() > SMALL * relative_step * (force[i].abs() + self.terms[i]));
                if is_visible || taken.abs() < 0.5 * step || step > SMALL * cx.length.max(max_abs(x)) {
                    break;
                }
                // x[j] may be a zero with a rounding error, and the step too short by any number of digits.
                step = step.max(f64::EPSILON * cx.length) / SMALL;
            }
        }
        jacobian.abs_mul(x, &mut self.terms);
        Ok(Matrix::Dense(jacobian))
    }
}

/// The Jacobian by central differences of falling lengths, and whether two lengths agreed on every column.
pub fn careful_jacobian(problem: &Problem, x: &[f64], force: &[f64], cx: Context) -> Result<(Matrix, bool)> {
    let n = x.len();
    let mut prober = Prober::new(problem, x, cx);
    if let Some(pattern) = problem.f.kernel.sparsity() {
        let fine = prober.by_colours(pattern, force, STEP)?;
        let coarse = prober.by_colours(pattern, force, 16.0 * STEP)?;
        let agrees = |i: usize| {
            let largest = fine.row(i).map(|entry| entry.1.abs()).fold(0.0, f64::max);
            fine.row(i).zip(coarse.row(i)).all(|(a, b)| (a.1 - b.1).abs() <= RELIABLE_DIFFERENCE * largest)
        };
        let is_reliable = (0..n).all(agrees);
        return Ok((Matrix::Sparse(fine), is_reliable));
    }
    let mut jacobian = Dense::zeros(n, n)?;
    let mut is_reliable = true;
    for j in 0..n {
        let mut step = SMALL * x[j].abs().max(cx.length);
        let mut least = f64::INFINITY;
        let mut previous = Vec::new();
        while step > SHORTEST_STEP * x[j].abs().max(SMALL * cx.length) && least > CONVERGED_DIFFERENCE {
            let mut column = vec![0.0; n];
            let mut span = 0.0;
            for side in [1.0, -1.0] {
                if let Some(taken) = prober.step(j, side * step)? {
                    span += taken.abs();
                    for i in 0..n {
                        column[i] += side * (prober.value[i] - force[i]);
                    }
                }
            }
            if span > 0.0 {
                for entry in &mut column {
                    *entry /= span;
                }
            }
            let differences: Vec<f64> = previous.iter().zip(&column).map(|(old, new)| old - new).collect();
            let disagreement =
                max_abs(&differences) / max_abs(&column).max(max_abs(&previous)).max(f64::MIN_POSITIVE);
            // Steps below the function's precision all give zero, and that is no agreement.
            if !previous.is_empty() && disagreement < least && (max_abs(&column) > 0.0 || least.is_infinite())
            {
                least = disagreement;
                for i in 0..n {
                    jacobian[(i, j)] = column[i];
                }
            }
            previous = column;
            step /= 16.0;
        }
        is_reliable &= least <= RELIABLE_DIFFERENCE;
    }
    Ok((Matrix::Dense(jacobian), is_reliable))
}

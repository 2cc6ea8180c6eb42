//! Jacobians by finite differences that stay inside the bounds.

use equipoise_linalg::vector::{clip, max_abs};
use equipoise_linalg::{Dense, Matrix, Sparse};

use crate::bifunction::Section;
use crate::error::defined;
use crate::problem::Problem;
use crate::sparsity::Sparsity;
use crate::{Context, Result};

/// Steps as shares of a variable, for exact values and for values with errors far above rounding.
const STEP: f64 = 1.0 / (1 << 25) as f64;
const COARSE_STEP: f64 = 1.0 / (1 << 13) as f64;
/// A step is too short if it changes every force by less than this share of what it should. It then grows by
/// the inverse.
const FAINT: f64 = 1e-3;
/// Two quotients that differ by this share agree well enough to stop, and well enough not to warn.
const AGREEMENT: [f64; 2] = [1e-7, 1e-4];
/// A shorter share of a variable leaves fewer than three digits in a quotient.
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

    /// The step that was taken, unless there is no room or the operator is undefined there.
    fn step(&mut self, j: usize, step: f64) -> Result<Option<f64>> {
        let x = self.point[j];
        self.point[j] = clip(x + step, self.cx.lower[j], self.cx.upper[j]);
        let taken = self.point[j] - x;
        let evaluated = (taken != 0.0)
            .then(|| self.problem.f.operator_at(&self.point, &mut self.section, &mut self.value, self.cx));
        self.point[j] = x;
        Ok(evaluated.map(defined).transpose()?.flatten().map(|()| taken))
    }

    /// Steps to the side that has room, or else to the other.
    fn either_side(&mut self, j: usize, step: f64) -> Result<Option<f64>> {
        let has_room = self.cx.upper[j] - self.point[j] >= step.min(self.point[j] - self.cx.lower[j]);
        let step = if has_room { step } else { -step };
        self.step(j, step)?.map_or_else(|| self.step(j, -step), |taken| Ok(Some(taken)))
    }

    /// One evaluation per colour. A colour that can't be probed on either side is zero.
    fn by_colours(&mut self, pattern: &Sparsity, force: &[f64], share: f64) -> Result<Sparse> {
        let x = self.point.clone();
        let cx = self.cx;
        let mut jacobian = Sparse { values: vec![0.0; pattern.rows.values.len()], ..pattern.rows.clone() };
        // A variable near zero would take a step that no force notices.
        let least =
            FAINT * equipoise_linalg::vector::typical_magnitude(x.iter().copied()).unwrap_or(cx.length);
        for colour in &pattern.colours {
            for side in [1.0, -1.0] {
                for &j in colour {
                    let step = share
                        * if x[j] == 0.0 {
                            least / FAINT
                        } else {
                            x[j].abs().max(least.min(x[j].abs() / FAINT))
                        };
                    let has_room = cx.upper[j] - x[j] >= step.min(x[j] - cx.lower[j]);
                    self.point[j] = clip(
                        x[j] + if has_room { side * step } else { -side * step },
                        cx.lower[j],
                        cx.upper[j],
                    );
                }
                let is_defined =
                    defined(self.problem.f.operator_at(&self.point, &mut self.section, &mut self.value, cx))?
                        .is_some();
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

/// What forward differences have learnt about their steps.
#[derive(Default)]
pub(super) struct Differences {
    /// The size of each force's terms at the last Jacobian.
    terms: Vec<f64>,
}

impl Differences {
    pub fn forget(&mut self) {
        self.terms.clear();
    }

    /// The Jacobian at x, where the operator is `force`. A column that can't
    /// be probed is zero.
    pub fn jacobian(&mut self, problem: &Problem, x: &[f64], force: &[f64], cx: Context) -> Result<Matrix> {
        let n = x.len();
        let mut prober = Prober::new(problem, x, cx);
        let is_single = force.iter().all(|&value| f64::from(value as f32) == value);
        let share = if problem.f.is_differenced() || is_single { COARSE_STEP } else { STEP };
        self.terms.resize(n, 0.0);
        if let Some(pattern) = problem.f.kernel.sparsity() {
            return prober.by_colours(pattern, force, share).map(Matrix::Sparse);
        }
        let mut jacobian = Dense::zeros(n, n)?;
        for j in 0..n {
            let mut step = share * if x[j] == 0.0 { cx.length } else { x[j].abs() };
            for _ in 0..6 {
                let Some(taken) = prober.either_side(j, step)? else { break };
                let change = |i: usize| prober.value[i] - force[i];
                (0..n).for_each(|i| jacobian[(i, j)] = change(i) / taken);
                let is_visible =
                    (0..n).any(|i| change(i).abs() > FAINT * share * (force[i].abs() + self.terms[i]));
                if is_visible || taken.abs() < 0.5 * step || step > FAINT * cx.length.max(max_abs(x)) {
                    break;
                }
                // A variable may be the rounding error of a zero, and then any number of digits too small.
                step = step.max(f64::EPSILON * cx.length) / FAINT;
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
            fine.row(i).zip(coarse.row(i)).all(|(a, b)| (a.1 - b.1).abs() <= AGREEMENT[1] * largest)
        };
        let is_sure = (0..n).all(agrees);
        return Ok((Matrix::Sparse(fine), is_sure));
    }
    let mut jacobian = Dense::zeros(n, n)?;
    let mut is_sure = true;
    for j in 0..n {
        let mut step = FAINT * x[j].abs().max(cx.length);
        let mut least = f64::INFINITY;
        let mut previous = Vec::new();
        while step > SHORTEST_STEP * x[j].abs().max(FAINT * cx.length) && least > AGREEMENT[0] {
            let mut column = vec![0.0; n];
            let mut span = 0.0;
            for side in [1.0, -1.0] {
                if let Some(taken) = prober.step(j, side * step)? {
                    span += taken.abs();
                    (0..n).for_each(|i| column[i] += side * (prober.value[i] - force[i]));
                }
            }
            column.iter_mut().for_each(|entry| *entry /= if span > 0.0 { span } else { 1.0 });
            let differences: Vec<f64> = previous.iter().zip(&column).map(|(old, new)| old - new).collect();
            let disagreement =
                max_abs(&differences) / max_abs(&column).max(max_abs(&previous)).max(f64::MIN_POSITIVE);
            // Steps below the function's precision all give zero, and that is no agreement.
            if !previous.is_empty() && disagreement < least && (max_abs(&column) > 0.0 || least.is_infinite())
            {
                least = disagreement;
                (0..n).for_each(|i| jacobian[(i, j)] = column[i]);
            }
            previous = column;
            step /= 16.0;
        }
        is_sure &= least <= AGREEMENT[1];
    }
    Ok((Matrix::Dense(jacobian), is_sure))
}

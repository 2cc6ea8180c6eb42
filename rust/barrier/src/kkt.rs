//! The KKT matrix of a Newton step, with Wächter and Biegler's inertia correction.
//!
//! ```text
//! ⎡ W + Σ + δ_w I    Aᵀ ⎤        D = δ_c                  for an equation,
//! ⎣ A               −D  ⎦        D = δ_c + 1 / (Σ + δ_w)  for an inequality, whose slack has been eliminated.
//! ```
//!
//! The step leads towards a minimum if the matrix has one negative eigenvalue for each row, and no zero one. The upper
//! left block is then positive definite on the null space of A. Until that holds, δ_w is raised.
//!
//! If W has aggregates a, then W = A + B (I − H)⁻¹ G is the Hessian of ½ xᵀ(A x + B a) subject to (I − H) a = G x. So the
//! aggregates join the variables, and these equations join the rows. They get no δ_w and no δ_c, so the step is the same.
//!
//! The factorization doesn't pivot for stability. So the matrix is equilibrated and gets a small static regularization,
//! which iterative refinement takes out of each solve again.

use std::borrow::Cow;

use equipoise_linalg::inertia::has_inertia;
use equipoise_linalg::krylov::conjugate_residuals;
use equipoise_linalg::vector::{all_finite, axpy, larger};
use equipoise_linalg::{Factor, Matrix, Sparse, memory};
use equipoise_problem::program::NonlinearProgram;
use equipoise_problem::{Result, Watch};

/// The static regularization of a variable, in the equilibrated matrix.
const STATIC_PRIMAL_REGULARIZATION: f64 = 1e-8;
/// That of a row. The rows of a long horizon are so nearly dependent that a larger one would hide their differences.
const STATIC_DUAL_REGULARIZATION: f64 = 1e-10;
/// The regularization that refinement leaves in the matrix, unless that is singular.
const REFINED_REGULARIZATION: f64 = 1e-14;
/// The relative residual that refinement aims at.
const TARGET_RESIDUAL: f64 = 1e-11;
/// If refinement leaves a larger relative residual, the matrix counts as singular.
const SINGULAR_RESIDUAL: f64 = 1e-6;
const RUIZ_PASSES: usize = 2;

/// The first δ_w that a descent tries after zero.
const FIRST_DELTA_W: f64 = 1e-4;
const MIN_DELTA_W: f64 = 1e-20;
const MAX_DELTA_W: f64 = 1e40;
/// κ_w⁻: a later correction begins at this multiple of the last one.
const DELTA_W_DECREASE: f64 = 1.0 / 3.0;
/// κ_w⁺: δ_w grows by this factor while the inertia is wrong.
const DELTA_W_INCREASE: f64 = 8.0;
/// The same during the first correction, when nothing is known of the size that is needed.
const FIRST_DELTA_W_INCREASE: f64 = 100.0;

/// δ_c, for each kind of row.
#[derive(Clone, Copy)]
pub(crate) struct DualRegularization {
    pub equations: f64,
    pub inequalities: f64,
}

impl DualRegularization {
    pub const fn uniform(delta_c: f64) -> Self {
        Self { equations: delta_c, inequalities: delta_c }
    }
}

/// Whether a factorization may raise δ_w above zero.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum InertiaCorrection {
    Allowed,
    Forbidden,
}

/// The matrix with its factors. It can be kept, with its symbolic analysis, for programs with the same patterns.
pub struct Kkt {
    /// The number of variables with the aggregates, which come before the rows.
    n: usize,
    aggregates: usize,
    /// The equilibrated matrix. The rows' equations are negated, as the factors expect.
    matrix: Matrix,
    /// For each entry of the matrix, two indices in the argument of [`Self::load`]. It is the mean of those entries.
    sources: Vec<[u32; 2]>,
    /// The position of each diagonal entry among the matrix's entries.
    diagonal_positions: Vec<usize>,
    /// The entries of W and A as they were loaded, in the matrix's order.
    unscaled: Vec<f64>,
    /// The equilibration's factor for each row and column. It is zero for a removed unknown.
    scale: Vec<f64>,
    /// The static regularization. It is infinite for a removed unknown.
    shift: Vec<f64>,
    factor: Factor,
    /// That of the present factors.
    pub(crate) delta_w: f64,
    /// The last δ_w of this descent that was not zero, or zero if there was none.
    last_delta_w: f64,
}

impl Kkt {
    pub fn new(program: &dyn NonlinearProgram) -> Result<Self> {
        let [jacobian, hessian] = program.patterns();
        Self::with_patterns(jacobian, hessian)
    }

    /// Without aggregates the Hessian is symmetric, and only its lower triangle is read.
    fn with_patterns(jacobian: &Sparse, hessian: &Sparse) -> Result<Self> {
        let (n, aggregates) = (hessian.rows, hessian.rows - jacobian.cols);
        let order = n + jacobian.rows + aggregates;
        let jacobian_source = hessian.indices.len();
        let zero = (jacobian_source + jacobian.indices.len()) as u32;
        memory::require::<f64>(12 * zero as usize + 20 * order)?;
        // Each row lists its columns with their sources. It begins with its diagonal entry, which is always stored.
        let mut rows: Vec<Vec<(usize, [u32; 2])>> = (0..order).map(|i| vec![(i, [zero; 2])]).collect();
        let mut add = |i: usize, j: usize, sources: [u32; 2]| {
            if i == j {
                rows[i][0].1 = sources;
            } else {
                rows[i].push((j, sources));
                rows[j].push((i, sources));
            }
        };
        for (i, ends) in hessian.starts.windows(2).enumerate() {
            for at in ends[0]..ends[1] {
                let (j, own) = (hessian.indices[at], at as u32);
                let mirror = || if j < jacobian.cols { hessian.position(j, i) } else { None };
                if i >= jacobian.cols {
                    add(order - n + i, j, [own; 2]);
                } else if aggregates == 0 {
                    if j <= i {
                        add(i, j, [own; 2]);
                    }
                } else if j <= i || mirror().is_none() {
                    add(i, j, [own, mirror().map_or(zero, |at| at as u32)]);
                }
            }
        }
        for (i, ends) in (n..).zip(jacobian.starts.windows(2)) {
            (ends[0]..ends[1])
                .for_each(|at| add(i, jacobian.indices[at], [(jacobian_source + at) as u32; 2]));
        }
        let mut matrix = Sparse { rows: rows.len(), ..Sparse::with_cols(rows.len()) };
        let mut sources = Vec::new();
        let mut diagonal_positions = Vec::new();
        for (i, row) in rows.iter_mut().enumerate() {
            row.sort_unstable();
            diagonal_positions.push(sources.len() + row.partition_point(|&(column, _)| column < i));
            matrix.indices.extend(row.iter().map(|&(column, _)| column));
            sources.extend(row.iter().map(|&(_, source)| source));
            matrix.starts.push(sources.len());
        }
        matrix.values = vec![0.0; sources.len()];
        Ok(Self {
            n,
            aggregates,
            unscaled: matrix.values.clone(),
            matrix: Matrix::Sparse(matrix),
            sources,
            diagonal_positions,
            scale: vec![1.0; rows.len()],
            shift: vec![0.0; rows.len()],
            factor: Factor::new(Some(n)),
            delta_w: 0.0,
            last_delta_w: 0.0,
        })
    }

    /// Makes the next correction a first one, so that a descent doesn't depend on the one before it.
    pub(crate) fn forget_delta_w(&mut self) {
        self.last_delta_w = 0.0;
    }

    /// `entries` are those of the Hessian, then those of the Jacobian, and then a zero for the rest of the diagonal.
    pub(crate) fn load(&mut self, entries: &[f64]) {
        for (value, &[first, second]) in self.unscaled.iter_mut().zip(&self.sources) {
            *value = 0.5 * entries[first as usize] + 0.5 * entries[second as usize];
        }
    }

    /// Factors with the first δ_w of its sequence that gives the inertia of a minimum. False if none does, or if the
    /// entries are not finite.
    ///
    /// `diagonal` holds Σ for a variable, 1 / Σ for an inequality and zero for an equation. An infinite entry removes its
    /// unknown.
    pub(crate) fn factor(
        &mut self,
        diagonal: &[f64],
        delta_c: DualRegularization,
        correction: InertiaCorrection,
        watch: &Watch,
    ) -> Result<bool> {
        let diagonal = &self.with_aggregates(diagonal);
        let rows = diagonal[self.n..].iter().filter(|entry| entry.is_finite()).count();
        self.delta_w = 0.0;
        while self.delta_w <= MAX_DELTA_W && all_finite(&self.unscaled) {
            self.assemble(diagonal, delta_c);
            watch.poll(8 * self.sources.len())?;
            if watch.pausing(|pause| has_inertia(&self.matrix, &self.shift, rows, &mut self.factor, pause))? {
                if self.delta_w > 0.0 {
                    self.last_delta_w = self.delta_w;
                }
                return Ok(true);
            }
            if correction == InertiaCorrection::Forbidden {
                break;
            }
            self.delta_w = match (self.delta_w, self.last_delta_w) {
                (0.0, 0.0) => FIRST_DELTA_W,
                (0.0, last) => larger(DELTA_W_DECREASE * last, MIN_DELTA_W),
                (tried, 0.0) => FIRST_DELTA_W_INCREASE * tried,
                (tried, _) => DELTA_W_INCREASE * tried,
            };
        }
        Ok(false)
    }

    /// Sets the matrix for the present δ_w, scaled by Ruiz equilibration, and its static regularization.
    fn assemble(&mut self, diagonal: &[f64], delta_c: DualRegularization) {
        let Self { matrix: Matrix::Sparse(matrix), unscaled, diagonal_positions, scale, shift, .. } = self
        else {
            return;
        };
        let n = self.n;
        let delta_w = self.delta_w;
        let of_aggregates = [n - self.aggregates..n, diagonal.len() - self.aggregates..diagonal.len()];
        // Σ + δ_w for a variable, and D for a row. For an equation the slack's part comes out as zero.
        let added = |i: usize| {
            if of_aggregates.iter().any(|span| span.contains(&i)) {
                return 0.0;
            }
            if i < n {
                return diagonal[i] + delta_w;
            }
            let delta_c = if diagonal[i] > 0.0 { delta_c.inequalities } else { delta_c.equations };
            delta_c + 1.0 / (1.0 / diagonal[i] + delta_w)
        };
        for (scale, entry) in scale.iter_mut().zip(diagonal) {
            *scale = f64::from(entry.is_finite());
        }
        // Until it is set below, the shift serves as scratch for the largest entry of each row.
        let row_maxima = &mut *shift;
        for _ in 0..RUIZ_PASSES {
            for (i, ends) in matrix.starts.windows(2).enumerate() {
                let entries = (ends[0]..ends[1]).map(|at| unscaled[at].abs() * scale[matrix.indices[at]]);
                row_maxima[i] = entries.fold(added(i) * scale[i], larger) * scale[i];
            }
            for (scale, largest) in scale.iter_mut().zip(&*row_maxima) {
                if largest.is_normal() {
                    *scale /= largest.sqrt();
                }
            }
        }
        for (i, ends) in matrix.starts.windows(2).enumerate() {
            let row_factor = equation_sign(i, n) * scale[i];
            for at in ends[0]..ends[1] {
                matrix.values[at] = row_factor * unscaled[at] * scale[matrix.indices[at]];
            }
            let is_removed = diagonal[i].is_infinite();
            matrix.values[diagonal_positions[i]] +=
                if is_removed { 0.0 } else { added(i) * scale[i] * scale[i] };
            shift[i] = if is_removed {
                f64::INFINITY
            } else if i < n {
                STATIC_PRIMAL_REGULARIZATION
            } else {
                STATIC_DUAL_REGULARIZATION
            };
        }
    }

    /// Solves in place, by conjugate residuals with the factors as their preconditioner. A removed unknown becomes zero.
    pub(crate) fn solve(&mut self, x: &mut [f64]) {
        if self.aggregates == 0 {
            return self.solve_all(x);
        }
        let mut all = self.with_aggregates(x).into_owned();
        self.solve_all(&mut all);
        let (variables, rows) = x.split_at_mut(self.n - self.aggregates);
        variables.copy_from_slice(&all[..variables.len()]);
        rows.copy_from_slice(&all[self.n..][..rows.len()]);
    }

    /// A vector over the variables and the rows, with zeros for the aggregates and their equations.
    fn with_aggregates<'a>(&self, vector: &'a [f64]) -> Cow<'a, [f64]> {
        let (variables, rows) = vector.split_at(self.n - self.aggregates);
        let zeros = &vec![0.0; self.aggregates][..];
        if zeros.is_empty() { vector.into() } else { [variables, zeros, rows, zeros].concat().into() }
    }

    fn solve_all(&mut self, x: &mut [f64]) {
        let Self { n, matrix, scale, factor, .. } = self;
        for (i, (x, &scale)) in x.iter_mut().zip(&*scale).enumerate() {
            *x = if scale == 0.0 { 0.0 } else { *x * scale * equation_sign(i, *n) };
        }
        let right_side = x.to_vec();
        // Refinement may fail on a singular matrix, which is then solved again with the regularization left in.
        for regularization in [REFINED_REGULARIZATION, STATIC_PRIMAL_REGULARIZATION] {
            let multiply = |step: &[f64], out: &mut [f64]| {
                matrix.mul(step, out);
                axpy(regularization, step, out);
            };
            x.copy_from_slice(&right_side);
            let residual = conjugate_residuals(multiply, |v| factor.solve(v, false), TARGET_RESIDUAL, x);
            if residual <= SINGULAR_RESIDUAL {
                break;
            }
        }
        for (x, scale) in x.iter_mut().zip(&*scale) {
            *x *= scale;
        }
    }
}

/// The sign with which equation i is stored, if there are n variables.
#[inline]
fn equation_sign(i: usize, n: usize) -> f64 {
    if i < n { 1.0 } else { -1.0 }
}

#[cfg(test)]
mod tests {
    use super::InertiaCorrection::{Allowed, Forbidden};
    use super::*;
    use crate::tests::{assert_close, full_pattern};

    const NO_DELTA_C: DualRegularization = DualRegularization::uniform(0.0);

    fn loaded<const N: usize>(hessian: [[f64; N]; N], jacobian: &[[f64; N]]) -> Kkt {
        let mut kkt = Kkt::with_patterns(&full_pattern(jacobian.len(), N), &full_pattern(N, N)).unwrap();
        kkt.load(&[hessian.as_flattened(), jacobian.as_flattened(), &[0.0]].concat());
        kkt
    }

    /// The δ_w with which the matrix is factored if Σ is zero and all rows are equations, or `None` if that fails.
    fn delta_w(kkt: &mut Kkt, correction: InertiaCorrection) -> Option<f64> {
        let diagonal = vec![0.0; kkt.scale.len()];
        kkt.factor(&diagonal, NO_DELTA_C, correction, &Watch::default()).unwrap().then_some(kkt.delta_w)
    }

    fn solved<const N: usize>(kkt: &mut Kkt, mut right_side: [f64; N]) -> [f64; N] {
        kkt.solve(&mut right_side);
        right_side
    }

    #[test]
    fn refinement_takes_the_static_regularization_out() {
        let mut kkt = loaded([[4.0, 1.0], [1.0, 3.0]], &[[1.0, 2.0]]);
        assert_eq!(delta_w(&mut kkt, Allowed), Some(0.0));
        assert_close(&solved(&mut kkt, [5.0, 1.0, -3.0]), &[1.0, -2.0, 3.0], 1e-11);
    }

    #[test]
    fn negative_curvature_across_a_row_needs_no_correction() {
        let mut kkt = loaded([[1.0, 0.0], [0.0, -5.0]], &[[0.0, 1.0]]);
        assert_eq!(delta_w(&mut kkt, Allowed), Some(0.0));
        assert_close(&solved(&mut kkt, [1.0, -7.0, 2.0]), &[1.0, 2.0, 3.0], 1e-10);
    }

    #[test]
    fn negative_curvature_along_a_row_is_corrected_or_refused() {
        let mut kkt = loaded([[1.0, 0.0], [0.0, -5.0]], &[[1.0, 0.0]]);
        assert_eq!(delta_w(&mut kkt, Forbidden), None);
        // Of 10⁻⁴, 10⁻², 1 and 100, only the last exceeds 5.
        assert_close(&[delta_w(&mut kkt, Allowed).unwrap()], &[100.0], 1e-12);
        assert_close(&solved(&mut kkt, [104.0, 190.0, 1.0]), &[1.0, 2.0, 3.0], 1e-8);
    }

    #[test]
    fn a_correction_begins_at_a_third_of_the_last_and_then_grows_eightfold() {
        let mut kkt = loaded([[-5.0]], &[]);
        let found = [(); 4].map(|()| delta_w(&mut kkt, Allowed).unwrap());
        assert_close(&found, &[100.0, 100.0 / 3.0, 100.0 / 9.0, 800.0 / 27.0], 1e-12);

        // A matrix that needs no correction gets none, and doesn't interrupt the sequence.
        kkt.load(&[5.0, 0.0]);
        assert_eq!(delta_w(&mut kkt, Allowed), Some(0.0));
        kkt.load(&[-5.0, 0.0]);
        assert_close(&[delta_w(&mut kkt, Allowed).unwrap()], &[800.0 / 81.0], 1e-12);

        kkt.forget_delta_w();
        assert_close(&[delta_w(&mut kkt, Allowed).unwrap()], &[100.0], 1e-12);
    }

    #[test]
    fn the_correction_gives_up_on_huge_or_undefined_entries() {
        assert_eq!(delta_w(&mut loaded([[-1e50]], &[]), Allowed), None);
        assert_eq!(delta_w(&mut loaded([[f64::NAN]], &[]), Allowed), None);
    }

    #[test]
    fn dependent_rows_need_no_correction_and_share_their_multiplier() {
        let mut kkt = loaded([[1.0, 0.0], [0.0, 1.0]], &[[1.0, 1.0], [1.0, 1.0]]);
        assert_eq!(delta_w(&mut kkt, Allowed), Some(0.0));
        let [x, y, first, second] = solved(&mut kkt, [0.0, 0.0, 2.0, 2.0]);
        assert_close(&[x, y, first + second], &[1.0, 1.0, -1.0], 1e-10);
        assert_close(&[first, second], &[-0.5, -0.5], 1e-4);
    }

    #[test]
    fn dependent_rows_do_not_hide_negative_curvature() {
        let mut kkt = loaded([[1.0, 0.0], [0.0, -0.5]], &[[1.0, 0.0], [2.0, 0.0]]);
        assert_close(&[delta_w(&mut kkt, Allowed).unwrap()], &[1.0], 1e-12);
    }

    /// The rows ask for x = 1 and x = 3. With x + λ₁ + λ₂ = 0 and λᵢ = (x − bᵢ) / δ_c, x is 4 / (2 + δ_c).
    #[test]
    fn delta_c_bounds_the_multipliers_of_contradictory_rows() {
        let delta_c = 1e-3;
        let mut kkt = loaded([[1.0]], &[[1.0], [1.0]]);
        assert!(
            kkt.factor(&[0.0; 3], DualRegularization::uniform(delta_c), Allowed, &Watch::default()).unwrap()
        );
        let x = 4.0 / (2.0 + delta_c);
        assert_close(
            &solved(&mut kkt, [0.0, 1.0, 3.0]),
            &[x, (x - 1.0) / delta_c, (x - 3.0) / delta_c],
            1e-6,
        );
    }

    /// D is 0.5 for the equation, and 2 + 1 / Σ = 6 for the inequality. The variables have W + Σ = 2 and 1.
    #[test]
    fn equations_and_inequalities_get_their_own_diagonals() {
        let mut kkt = loaded([[1.0, 0.0], [0.0, 1.0]], &[[1.0, 0.0], [0.0, 1.0]]);
        let delta_c = DualRegularization { equations: 0.5, inequalities: 2.0 };
        assert!(kkt.factor(&[1.0, 0.0, 0.0, 4.0], delta_c, Allowed, &Watch::default()).unwrap());
        assert_close(&solved(&mut kkt, [5.0, 6.0, -0.5, -22.0]), &[1.0, 2.0, 3.0, 4.0], 1e-10);
    }

    #[test]
    fn a_removed_unknown_counts_neither_in_the_inertia_nor_in_the_solve() {
        let mut kkt = loaded([[2.0, 1.0], [1.0, -5.0]], &[[1.0, 1.0]]);
        let diagonal = [0.0, f64::INFINITY, f64::INFINITY];
        assert!(kkt.factor(&diagonal, NO_DELTA_C, Forbidden, &Watch::default()).unwrap());
        let [x, y, multiplier] = solved(&mut kkt, [6.0, 7.0, 8.0]);
        assert_close(&[x], &[3.0], 1e-11);
        assert_eq!([y, multiplier], [0.0, 0.0]);
    }
}

//! The matrix [[H + Σ, Aᵀ], [A, −D]] of a step, with as much added to H as makes it positive along the rows.

use equipoise_linalg::inertia::has_inertia;
use equipoise_linalg::krylov::conjugate_residuals;
use equipoise_linalg::vector::{all_finite, larger};
use equipoise_linalg::{Factor, Matrix, Sparse, memory};
use equipoise_problem::{Result, Watch};

/// Factors without exchanges need this on a unit diagonal, for variables and for rows. The rows of a long horizon are
/// so nearly dependent that more would hide them.
const REGULARIZATION: [f64; 2] = [1e-8, 1e-10];
/// Each solve takes all but this out again, unless the matrix is singular.
const KEPT: f64 = 1e-14;
/// A solve aims to leave the first share of its equations. With more than the second, the matrix is singular.
const ACCURACY: [f64; 2] = [1e-11, 1e-6];
/// The first addition to H, the least and the most.
const FIRST_LIFT: f64 = 1e-4;
const LIFTS: [f64; 2] = [1e-20, 1e40];
/// The factors by which it falls from one step to the next, grows within a step, and grows the first time.
const LIFT_FACTORS: [f64; 3] = [1.0 / 3.0, 8.0, 100.0];

/// It can be kept for programs with the same patterns.
pub struct Kkt {
    n: usize,
    /// The rows' equations are negated, as the factors expect.
    matrix: Matrix,
    /// For each entry, its place among those of the Hessian and then of the Jacobian. One more place holds zero.
    sources: Vec<u32>,
    diagonal: Vec<usize>,
    unscaled: Vec<f64>,
    scale: Vec<f64>,
    shift: Vec<f64>,
    factor: Factor,
    /// What the last factors added to H, and the last such addition that was not zero.
    pub(crate) lift: f64,
    last_lift: f64,
}

impl Kkt {
    pub fn new([jacobian, hessian]: [&Sparse; 2]) -> Result<Self> {
        let n = hessian.rows;
        let first = hessian.indices.len();
        let zero = first + jacobian.indices.len();
        memory::require::<f64>(12 * zero + 20 * (n + jacobian.rows))?;
        let mut rows: Vec<Vec<(usize, u32)>> =
            (0..n + jacobian.rows).map(|i| vec![(i, zero as u32)]).collect();
        for (pattern, first_row, first_place) in [(hessian, 0, 0), (jacobian, n, first)] {
            for (i, ends) in (first_row..).zip(pattern.starts.windows(2)) {
                for at in (ends[0]..ends[1]).filter(|&at| pattern.indices[at] <= i) {
                    let j = pattern.indices[at];
                    let source = (first_place + at) as u32;
                    if j == i {
                        rows[i][0].1 = source;
                    } else {
                        rows[i].push((j, source));
                        rows[j].push((i, source));
                    }
                }
            }
        }
        let mut matrix = Sparse { rows: rows.len(), ..Sparse::with_cols(rows.len()) };
        let mut sources = Vec::new();
        let mut diagonal = Vec::new();
        for (i, row) in rows.iter_mut().enumerate() {
            row.sort_unstable();
            diagonal.push(sources.len() + row.partition_point(|entry| entry.0 < i));
            matrix.indices.extend(row.iter().map(|entry| entry.0));
            sources.extend(row.iter().map(|entry| entry.1));
            matrix.starts.push(sources.len());
        }
        matrix.values = vec![0.0; sources.len()];
        Ok(Self {
            n,
            unscaled: matrix.values.clone(),
            matrix: Matrix::Sparse(matrix),
            sources,
            diagonal,
            scale: vec![1.0; rows.len()],
            shift: vec![0.0; rows.len()],
            factor: Factor::new(Some(n)),
            lift: 0.0,
            last_lift: 0.0,
        })
    }

    pub(crate) fn forget_lift(&mut self) {
        self.last_lift = 0.0;
    }

    /// `entries` are those of the Hessian and of the Jacobian, and a zero.
    pub(crate) fn load(&mut self, entries: &[f64]) {
        self.unscaled.iter_mut().zip(&self.sources).for_each(|(value, &at)| *value = entries[at as usize]);
    }

    /// `added` is Σ and then the slacks' part of D, and infinite for what is pinned. `softness` is the rest of D, for
    /// equations and for inequalities. False if no lift helps, or if one is needed but not allowed.
    pub(crate) fn factor(
        &mut self,
        (added, softness): (&[f64], [f64; 2]),
        may_lift: bool,
        watch: &Watch,
    ) -> Result<bool> {
        let rows = added[self.n..].iter().filter(|added| added.is_finite()).count();
        self.lift = 0.0;
        while self.lift <= LIFTS[1] && all_finite(&self.unscaled) {
            self.equilibrate(added, softness);
            watch.poll(8 * self.sources.len())?;
            if watch.pausing(|pause| has_inertia(&self.matrix, &self.shift, rows, &mut self.factor, pause))? {
                self.last_lift = if self.lift > 0.0 { self.lift } else { self.last_lift };
                return Ok(true);
            }
            self.lift = match (self.lift, self.last_lift) {
                _ if !may_lift => break,
                (0.0, 0.0) => FIRST_LIFT,
                (0.0, last) => larger(LIFT_FACTORS[0] * last, LIFTS[0]),
                (lift, 0.0) => LIFT_FACTORS[2] * lift,
                (lift, _) => LIFT_FACTORS[1] * lift,
            };
        }
        Ok(false)
    }

    fn equilibrate(&mut self, added: &[f64], softness: [f64; 2]) {
        let Self { n, matrix: Matrix::Sparse(matrix), unscaled, diagonal, scale, shift, lift, .. } = self
        else {
            return;
        };
        // The slacks are lifted too.
        let own = |i: usize| {
            if i < *n {
                added[i] + *lift
            } else {
                softness[usize::from(added[i] > 0.0)] + 1.0 / (1.0 / added[i] + *lift)
            }
        };
        scale.iter_mut().zip(added).for_each(|(scale, added)| *scale = f64::from(added.is_finite()));
        for _ in 0..2 {
            for (i, ends) in matrix.starts.windows(2).enumerate() {
                let entries = (ends[0]..ends[1]).map(|at| unscaled[at].abs() * scale[matrix.indices[at]]);
                shift[i] = entries.fold(own(i) * scale[i], larger) * scale[i];
            }
            let sized = scale.iter_mut().zip(&*shift).filter(|(_, largest)| largest.is_normal());
            sized.for_each(|(scale, largest)| *scale /= largest.sqrt());
        }
        for (i, ends) in matrix.starts.windows(2).enumerate() {
            let factor = if i < *n { 1.0 } else { -1.0 } * scale[i];
            (ends[0]..ends[1])
                .for_each(|at| matrix.values[at] = factor * unscaled[at] * scale[matrix.indices[at]]);
            let is_pinned = added[i].is_infinite();
            matrix.values[diagonal[i]] += if is_pinned { 0.0 } else { own(i) * scale[i] * scale[i] };
            shift[i] = if is_pinned { f64::INFINITY } else { REGULARIZATION[usize::from(i >= *n)] };
        }
    }

    /// Solves in place. What is pinned becomes zero.
    pub(crate) fn solve(&mut self, x: &mut [f64]) {
        let Self { n, matrix, scale, factor, .. } = self;
        for (i, (x, &scale)) in x.iter_mut().zip(&*scale).enumerate() {
            *x = if scale == 0.0 { 0.0 } else { *x * scale * if i < *n { 1.0 } else { -1.0 } };
        }
        let given = x.to_vec();
        for kept in [KEPT, REGULARIZATION[0]] {
            let multiply = |step: &[f64], out: &mut [f64]| {
                matrix.mul(step, out);
                equipoise_linalg::vector::axpy(kept, step, out);
            };
            x.copy_from_slice(&given);
            if conjugate_residuals(multiply, |v| factor.solve(v, false), ACCURACY[0], x) <= ACCURACY[1] {
                break;
            }
        }
        x.iter_mut().zip(&*scale).for_each(|(x, scale)| *x *= scale);
    }
}

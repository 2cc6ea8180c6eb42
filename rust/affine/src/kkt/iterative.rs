//! Solves by GMRES, for a KKT matrix whose factors would cost more than many products with it.
//!
//! The preconditioner is the same matrix with only the diagonal of the operator's block: the constraint preconditioner
//! of Keller, Gould and Wathen. It holds the rows, the cones and the shift exactly, and is cheap to factor.

use equipoise_linalg::vector::dot;
use equipoise_linalg::{Block, Factor, Gmres, Matrix, Sparse};
use equipoise_problem::linear::{Choice, Costs, Form};
use equipoise_problem::{Result, Watch};

use crate::system::System;

/// Each product keeps one vector, and makes the next one dearer.
const MOST_PRODUCTS: usize = 300;
/// A solve has failed if it leaves more than this share of its residual, or more than the root of the share it aimed at.
const FAILED: f64 = 0.5;

#[derive(Default)]
pub(super) struct Iterative {
    /// What earlier solves have learnt of the inverse, and of its transpose.
    recycled: [Gmres; 2],
    /// The unknowns that were pinned in those solves.
    is_pinned: Vec<bool>,
    blocks: Vec<Block>,
    /// The products that cost as much as factors, and those that the present matrix has had.
    budget: usize,
    spent: usize,
}

impl Iterative {
    /// `None` if factors are cheaper. For an explicit matrix it also returns the preconditioner.
    pub fn if_cheaper(system: &System) -> Option<(Self, Option<Matrix>)> {
        let with_budget = |budget: usize| Self { budget, ..Self::default() };
        match (&system.form, &system.matrix) {
            (Form::Products(free), _) => Some((with_budget(free.budget), None)),
            (Form::Explicit, Matrix::Sparse(matrix))
                if (0..system.primal).all(|i| system.diagonal(i) > 0.0) =>
            {
                let Choice::Iterative { budget } = Costs::of_matrix(matrix).cheapest() else { return None };
                let preconditioner = constraint_preconditioner(matrix, system.primal);
                // The fill may come from the rows, and then nothing is gained.
                (Costs::of_matrix(&preconditioner).cheapest() == Choice::Explicit)
                    .then(|| (with_budget(budget), Some(Matrix::Sparse(preconditioner))))
            }
            _ => None,
        }
    }

    /// Takes over what was learnt on a matrix that differs little, and that has the same preconditioner.
    pub fn learn_from(&mut self, earlier: Self) {
        self.recycled = earlier.recycled;
        self.is_pinned = earlier.is_pinned;
    }

    pub fn prepare(&mut self, shift: &[f64], blocks: &[Block]) {
        if !shift.iter().map(|shift| shift.is_infinite()).eq(self.is_pinned.iter().copied()) {
            self.is_pinned = shift.iter().map(|shift| shift.is_infinite()).collect();
            self.recycled = Default::default();
        }
        self.blocks = blocks.to_vec();
        self.spent = 0;
    }

    pub fn into_blocks(self) -> Vec<Block> {
        self.blocks
    }

    /// Solves with T + diag(shift) + blocks in place, given the factors of the preconditioner. Returns the share of the
    /// residual that is left, or `None` if GMRES has failed. x is then as it was.
    pub fn solve(
        &mut self,
        request: Request,
        preconditioner: &mut Factor,
        x: &mut [f64],
    ) -> Result<Option<f64>> {
        let Request { system, shift, accuracy, transposed, watch } = request;
        // An equation with a large shift says little, and one with an infinite shift is dropped.
        let weights: Vec<f64> = shift.iter().map(|shift| 1.0 / (1.0 + shift.abs())).collect();
        let mut precondition = |v: &mut [f64]| {
            for (v, weight) in v.iter_mut().zip(&weights) {
                *v = if *weight > 0.0 { *v / weight } else { 0.0 };
            }
            preconditioner.solve(v, transposed);
        };
        let Self { recycled, blocks, budget, spent, .. } = self;
        let gmres = &mut recycled[usize::from(transposed)];
        let mut step = vec![0.0; x.len()];
        loop {
            let most = budget.saturating_sub(*spent).min(MOST_PRODUCTS);
            let multiply = |v: &[f64], out: &mut [f64]| {
                *spent += 1;
                step.copy_from_slice(v);
                precondition(&mut step);
                system.multiply(&step, out, transposed);
                add_blocks(blocks, &step, out);
                for (i, out) in out.iter_mut().enumerate() {
                    *out = if weights[i] > 0.0 { weights[i] * (*out + shift[i] * step[i]) } else { 0.0 };
                }
                watch.poll(system.work())
            };
            let was_fresh = gmres.is_fresh();
            let mut solution: Vec<f64> = x.iter().zip(&weights).map(|(x, weight)| x * weight).collect();
            let left = gmres.solve(multiply, (accuracy, most), &mut solution)?;
            if left <= FAILED.min(accuracy.sqrt()) {
                precondition(&mut solution);
                x.copy_from_slice(&solution);
                return Ok(Some(left));
            }
            if was_fresh {
                return Ok(None);
            }
            // What was learnt on other matrices may be what misleads.
            *gmres = Gmres::default();
        }
    }
}

/// One solve by GMRES.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub system: &'a System,
    pub shift: &'a [f64],
    /// The share of the residual that it may leave.
    pub accuracy: f64,
    pub transposed: bool,
    pub watch: &'a Watch,
}

/// out += blocks · v. The blocks of cones are symmetric.
pub(crate) fn add_blocks(blocks: &[Block], v: &[f64], out: &mut [f64]) {
    for Block { start, values } in blocks {
        for i in 0..values.rows {
            out[start + i] += dot(values.row(i), &v[*start..]);
        }
    }
}

fn constraint_preconditioner(matrix: &Sparse, primal: usize) -> Sparse {
    let mut kept = Sparse::with_cols(matrix.cols);
    let mut row = Vec::new();
    for i in 0..matrix.rows {
        row.extend(matrix.row(i).filter(|&(j, _)| i == j || i.max(j) >= primal));
        kept.push_row(&mut row);
    }
    kept
}

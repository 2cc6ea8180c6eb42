//! Builds a region row by row.

use std::sync::Arc;

use equipoise_linalg::{Matrix, Sparse};

use super::{Cone, Piece, Region, Rows};

/// Wider second-order cones are nested, because a Newton step holds a dense block for each cone.
const WIDEST_CONE: usize = 64;

/// An affine expression: pairs of variable and coefficient, and a constant.
pub type Affine = (Vec<(usize, f64)>, f64);

const INEQ: usize = 0;
const EQ: usize = 1;
const CONIC: usize = 2;

pub struct Builder {
    dim: usize,
    pub(super) lower: Vec<f64>,
    pub(super) upper: Vec<f64>,
    blocks: [(Sparse, Vec<f64>); 3],
    cones: Vec<Cone>,
    opaque: Vec<Piece>,
    /// The linear cost of each auxiliary variable.
    pub cost: Vec<f64>,
}

impl Builder {
    pub fn new(dim: usize) -> Self {
        Self {
            dim,
            lower: vec![f64::NEG_INFINITY; dim],
            upper: vec![f64::INFINITY; dim],
            blocks: std::array::from_fn(|_| (Sparse::with_cols(0), Vec::new())),
            cones: Vec::new(),
            opaque: Vec::new(),
            cost: Vec::new(),
        }
    }

    pub fn dim(&self) -> usize {
        self.dim
    }

    /// Adds a free auxiliary variable, and returns its index.
    pub fn auxiliary(&mut self, cost: f64) -> usize {
        self.lower.push(f64::NEG_INFINITY);
        self.upper.push(f64::INFINITY);
        self.cost.push(cost);
        self.lower.len() - 1
    }

    fn push(&mut self, block: usize, (mut entries, constant): Affine) {
        entries.iter_mut().for_each(|entry| entry.1 = -entry.1);
        self.blocks[block].0.push_row(&mut entries);
        self.blocks[block].1.push(constant);
    }

    pub fn nonnegative(&mut self, expression: Affine) {
        self.push(INEQ, expression);
    }

    pub fn zero(&mut self, expression: Affine) {
        self.push(EQ, expression);
    }

    pub(super) fn in_cone(&mut self, cone: Cone, expressions: impl IntoIterator<Item = Affine>) {
        expressions.into_iter().for_each(|expression| self.push(CONIC, expression));
        self.cones.push(cone);
    }

    /// ‖tail‖ ≤ head
    pub fn norm_at_most(&mut self, mut tail: Vec<Affine>, head: Affine) {
        while tail.len() > WIDEST_CONE {
            let mut rest = std::mem::take(&mut tail).into_iter().peekable();
            while rest.peek().is_some() {
                let part_norm = (vec![(self.auxiliary(0.0), 1.0)], 0.0);
                self.norm_at_most(rest.by_ref().take(WIDEST_CONE / 2).collect(), part_norm.clone());
                tail.push(part_norm);
            }
        }
        if tail.is_empty() {
            self.nonnegative(head);
        } else {
            self.in_cone(Cone::SecondOrder(tail.len() + 1), std::iter::once(head).chain(tail));
        }
    }

    /// Requires the variables from `start` on to lie in `region`.
    pub fn include(&mut self, region: &Region, start: usize) {
        let first_auxiliary = self.lower.len();
        let place = |j: usize| if j < region.dim { start + j } else { first_auxiliary + j - region.dim };
        for j in 0..region.width() {
            let at = if j < region.dim { start + j } else { self.auxiliary(0.0) };
            self.lower[at] = self.lower[at].max(region.lower[j]);
            self.upper[at] = self.upper[at].min(region.upper[j]);
        }
        let mut entries = Vec::new();
        for ((matrix, rhs), rows) in self.blocks.iter_mut().zip(region.row_blocks()) {
            for i in 0..rows.rhs.len() {
                rows.matrix.for_row(i, |j, value| entries.push((place(j), value)));
                matrix.push_row(&mut entries);
            }
            rhs.extend(&rows.rhs);
        }
        self.cones.extend(&region.cones);
        self.opaque.extend(region.opaque.iter().map(|piece| piece.moved(start, 0)));
    }

    pub fn finish(self) -> Region {
        let Self { dim, lower, upper, blocks, cones, opaque, .. } = self;
        let pieces = blocks.iter().all(|(_, rhs)| rhs.is_empty()).then(Vec::new);
        let [ineq, eq, conic] = blocks.map(|(matrix, rhs)| Rows {
            matrix: Arc::new(Matrix::Sparse(Sparse { cols: lower.len(), ..matrix })),
            rhs,
        });
        let mut region = Region { dim, lower, upper, ineq, eq, conic, cones, pieces, opaque };
        region.reconcile();
        region
    }
}

impl Piece {
    pub(super) fn moved(&self, variables: usize, eq_rows: usize) -> Self {
        Self {
            span: self.span.start + variables..self.span.end + variables,
            shape: self.shape.clone(),
            eq_row: self.eq_row.map(|row| row + eq_rows),
        }
    }
}

//! Builds a region row by row.

use std::sync::Arc;

use equipoise_linalg::{Matrix, Sparse};

use super::{Cone, CurvedPart, Piece, Region, Rows};

/// Wider second-order cones are nested, because a Newton step holds a dense block for each cone.
const WIDEST_CONE: usize = 64;

/// constant + Σ coefficient · x[variable]
#[derive(Clone)]
pub struct AffineExpression {
    /// Pairs of variable and coefficient.
    pub entries: Vec<(usize, f64)>,
    pub constant: f64,
}

impl AffineExpression {
    pub fn new(entries: impl IntoIterator<Item = (usize, f64)>, constant: f64) -> Self {
        Self { entries: entries.into_iter().collect(), constant }
    }

    pub fn variable(j: usize) -> Self {
        Self::new([(j, 1.0)], 0.0)
    }

    pub fn constant(value: f64) -> Self {
        Self::new([], value)
    }
}

/// [`Rows`] that are still being added to.
struct GrowingRows {
    matrix: Sparse,
    rhs: Vec<f64>,
}

impl GrowingRows {
    fn new() -> Self {
        Self { matrix: Sparse::with_cols(0), rhs: Vec::new() }
    }

    /// Adds the row whose `rhs − matrix · x` is the expression.
    fn push(&mut self, mut expression: AffineExpression) {
        for (_, coefficient) in &mut expression.entries {
            *coefficient = -*coefficient;
        }
        self.matrix.push_row(&mut expression.entries);
        self.rhs.push(expression.constant);
    }

    fn finish(self, cols: usize) -> Rows {
        Rows { matrix: Arc::new(Matrix::Sparse(Sparse { cols, ..self.matrix })), rhs: self.rhs }
    }
}

pub struct Builder {
    dim: usize,
    pub(super) lower: Vec<f64>,
    pub(super) upper: Vec<f64>,
    ineq: GrowingRows,
    eq: GrowingRows,
    conic: GrowingRows,
    cones: Vec<Cone>,
    opaque: Vec<Piece>,
    curved: Vec<CurvedPart>,
    /// The linear cost of each auxiliary variable.
    pub cost: Vec<f64>,
}

impl Builder {
    pub fn new(dim: usize) -> Self {
        Self {
            dim,
            lower: vec![f64::NEG_INFINITY; dim],
            upper: vec![f64::INFINITY; dim],
            ineq: GrowingRows::new(),
            eq: GrowingRows::new(),
            conic: GrowingRows::new(),
            cones: Vec::new(),
            opaque: Vec::new(),
            curved: Vec::new(),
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

    pub fn nonnegative(&mut self, expression: AffineExpression) {
        self.ineq.push(expression);
    }

    pub fn zero(&mut self, expression: AffineExpression) {
        self.eq.push(expression);
    }

    pub(super) fn in_cone(&mut self, cone: Cone, expressions: impl IntoIterator<Item = AffineExpression>) {
        for expression in expressions {
            self.conic.push(expression);
        }
        self.cones.push(cone);
    }

    /// ‖tail‖ ≤ head
    pub fn norm_at_most(&mut self, mut tail: Vec<AffineExpression>, head: AffineExpression) {
        while tail.len() > WIDEST_CONE {
            let mut rest = std::mem::take(&mut tail).into_iter().peekable();
            while rest.peek().is_some() {
                let part_norm = AffineExpression::variable(self.auxiliary(0.0));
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
        let first_row = self.conic.rhs.len();
        self.curved.extend(region.curved.iter().map(|CurvedPart { piece, rows }| CurvedPart {
            piece: piece.moved(start, 0),
            rows: first_row + rows.start..first_row + rows.end,
        }));
        let mut entries = Vec::new();
        let blocks = [&mut self.ineq, &mut self.eq, &mut self.conic];
        for (GrowingRows { matrix, rhs }, rows) in blocks.into_iter().zip(region.row_blocks()) {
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
        let Self { dim, lower, upper, ineq, eq, conic, cones, opaque, curved, .. } = self;
        let [ineq, eq, conic] = [ineq, eq, conic].map(|rows| rows.finish(lower.len()));
        let is_box = ineq.rhs.is_empty() && eq.rhs.is_empty() && conic.rhs.is_empty();
        let pieces = is_box.then(Vec::new);
        let mut region =
            Region { dim, lower, upper, ineq, eq, conic, cones, pieces, opaque, curved, aggregates: 0..0 };
        region.reconcile();
        region
    }
}

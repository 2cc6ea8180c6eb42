//! A player's best-response polytope {x ≥ 0 : C x ≤ 1}, at one of its vertices.

use equipoise_linalg::Dense;
use equipoise_linalg::vector::uniform_hash;
use equipoise_problem::Result;
use equipoise_problem::precision::ROUNDING;

/// The right sides are perturbed by about this much. That breaks the ties of a degenerate game, on which pivots
/// could cycle, and is too little to change the vertices of another.
const PERTURBATION: f64 = 1e-10;
/// Smaller entries are rounding errors, since the entries of C that matter are about one.
const PIVOT_TOLERANCE: f64 = 1e-11;

/// basic = table · (nonbasic, 1, 0), and the last column has the same constants without the perturbation. The
/// last row is an objective that is least at the origin.
///
/// The labels number all pure strategies of both players. A vertex has those of its nonbasic variables: the own
/// strategies that it leaves out, and the other's best responses to it.
#[derive(Clone)]
pub(crate) struct Vertex {
    table: Dense,
    pub basic: Vec<usize>,
    pub nonbasic: Vec<usize>,
    scratch: Vec<f64>,
}

impl Vertex {
    /// The origin. The labels of C's rows and of its columns begin at the given numbers.
    pub fn origin(payoffs: &Dense, first_row: usize, first_column: usize) -> Result<Self> {
        let rows = payoffs.rows;
        let cols = payoffs.cols;
        let mut table = Dense::zeros(rows + 1, cols + 2)?;
        for i in 0..rows {
            for (entry, payoff) in table.row_mut(i).iter_mut().zip(payoffs.row(i)) {
                *entry = -payoff;
            }
            table[(i, cols)] = 1.0 + PERTURBATION * uniform_hash(first_row + i);
            table[(i, cols + 1)] = 1.0;
        }
        for j in 0..cols {
            table[(rows, j)] = 1.0 + uniform_hash(first_column + j);
        }
        let basic = (first_row..first_row + rows).collect();
        let nonbasic = (first_column..first_column + cols).collect();
        Ok(Self { table, basic, nonbasic, scratch: vec![0.0; cols + 2] })
    }

    /// The arithmetic in one pivot.
    pub fn work(&self) -> usize {
        self.table.values.len()
    }

    /// Writes the basic variables whose labels lie in `span` to those places.
    pub fn write(&self, span: std::ops::Range<usize>, out: &mut [f64]) {
        for (row, label) in self.basic.iter().enumerate().filter(|(_, label)| span.contains(label)) {
            let exact = self.table[(row, self.nonbasic.len() + 1)];
            out[*label] = if exact > ROUNDING { exact } else { 0.0 };
        }
    }

    /// The ratio test: the row whose variable first reaches zero as that of this column grows.
    pub fn blocking_row(&self, column: usize) -> Option<usize> {
        let distance = |row: usize| self.table[(row, self.nonbasic.len())] / -self.table[(row, column)];
        let falling = (0..self.basic.len()).filter(|&row| self.table[(row, column)] < -PIVOT_TOLERANCE);
        falling.map(|row| (distance(row), row)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, row)| row)
    }

    /// Moves along an edge, and returns the label that it gains.
    pub fn pivot(&mut self, row: usize, column: usize) -> usize {
        self.table.exchange(row, column, &mut self.scratch);
        std::mem::swap(&mut self.basic[row], &mut self.nonbasic[column]);
        self.nonbasic[column]
    }

    /// The neighbour along this column, if the simplex method with Bland's rule would step from there to here.
    /// Those steps form a tree on all vertices, which is Avis and Fukuda's reverse search.
    pub fn child(&self, column: usize) -> Option<Self> {
        let costs = self.table.row(self.basic.len());
        let row = if costs[column] > 0.0 { self.blocking_row(column)? } else { return None };
        let rate = costs[column] / self.table[(row, column)];
        // Bland's rule would take another step if a lower label had a negative reduced cost at the neighbour.
        let has_earlier_step = self.nonbasic.iter().enumerate().any(|(j, label)| {
            j != column && *label < self.basic[row] && costs[j] < rate * self.table[(row, j)]
        });
        (!has_earlier_step).then(|| {
            let mut child = self.clone();
            child.pivot(row, column);
            child
        })
    }
}

//! Presolve: a simpler set that contains K, and equals it near a point.
//!
//! | Part of K | In the relaxation |
//! |---|---|
//! | A row with one entry | A bound |
//! | An inequality or a curved shape that holds throughout a box around the point | Left out |
//! | In a subproblem on a curved set, a shape or a row that no answer has broken | Left out |
//! | Bounds that a ball or a simplex implies | Left out |
//! | An equation that sums consecutive nonnegative variables | A simplex, with its closed form |
//!
//! A solution on the relaxation that lies in K is a solution on K. That holds for a subproblem as for the whole problem.

use std::ops::Range;
use std::sync::Arc;

use equipoise_linalg::vector::{clip, distance};
use equipoise_linalg::{Dense, Matrix, Sparse};

use super::simplex::Simplex;
use super::{CurvedPart, Piece, Region, Rows};
use crate::Result;

/// Without a closed form or fewer cones to gain, the rows must shrink by this factor.
const LEAST_GAIN: usize = 4;

/// A row with one entry that has become a bound.
#[derive(Clone, Copy)]
struct BoundRow {
    row: usize,
    entry: f64,
}

pub struct RelaxedSet {
    pub region: Arc<Region>,
    pub(super) whole: Arc<Region>,
    /// For each row of K, counted through all blocks.
    pub(super) is_kept: Vec<bool>,
    /// The inequalities and the shapes that are left out.
    omitted_rows: Vec<usize>,
    omitted_shapes: Vec<Piece>,
    /// For each variable, the rows that give its lower and its upper bound.
    bound_rows: Vec<[Option<BoundRow>; 2]>,
    /// The corners of the box in which the omitted rows hold.
    corners: [Vec<f64>; 2],
}

/// The column and the value of a row's only entry, if that belongs to x.
fn single_entry(region: &Region, row: usize) -> Option<(usize, f64)> {
    let mut entries = region.row_values(row).iter().filter(|entry| **entry != 0.0);
    entries.next().filter(|_| entries.next().is_none())?;
    let mut found = None;
    region.for_row(row, |j, entry| found = Some((j, entry)));
    found.filter(|&(j, _)| j < region.dim)
}

fn row_size(region: &Region, row: usize) -> usize {
    1 + region.row_values(row).len()
}

fn total_size(region: &Region) -> usize {
    region.row_count() + region.row_blocks().iter().map(|rows| rows.matrix.values().len()).sum::<usize>()
}

/// These rows of a matrix, in the columns that have a new position.
fn submatrix(matrix: &Matrix, rows: &[usize], positions: &[usize], cols: usize) -> Matrix {
    match matrix {
        Matrix::Dense(dense) if dense.cols == cols && !rows.is_empty() => {
            let values = rows.iter().flat_map(|&row| dense.row(row)).copied().collect();
            Matrix::Dense(Dense { rows: rows.len(), cols, values })
        }
        _ => {
            let (mut part, mut entries) = (Sparse::with_cols(cols), Vec::new());
            for &row in rows {
                matrix.for_row(row, |j, entry| entries.extend((entry != 0.0).then(|| (positions[j], entry))));
                part.push_row(&mut entries);
            }
            Matrix::Sparse(part)
        }
    }
}

impl RelaxedSet {
    /// The rows that are left out hold within `reach` of x. The shapes hold where all of x is moved by each of the shifts.
    pub(super) fn new(
        whole: &Arc<Region>,
        x: &[f64],
        reach: f64,
        shifts: &[f64],
        earlier: Option<&Self>,
    ) -> Result<Option<Self>> {
        let mut own = Self {
            region: whole.clone(),
            whole: whole.clone(),
            is_kept: vec![true; whole.row_count()],
            omitted_rows: Vec::new(),
            omitted_shapes: Vec::new(),
            bound_rows: vec![[None; 2]; whole.dim],
            corners: Default::default(),
        };
        let mut bounds = own.fold_single_entries();
        if bounds[0].iter().zip(&bounds[1]).any(|(lower, upper)| lower > upper) {
            return Ok(None);
        }
        let shifted = |by: f64| -> Vec<f64> {
            let within = |j: usize, value: f64| clip(value, bounds[0][j], bounds[1][j]);
            (0..whole.dim).map(|j| within(j, within(j, x[j]) + by)).collect()
        };
        own.corners = [-reach, reach].map(shifted);
        let was_kept = |row: usize| earlier.is_some_and(|earlier| earlier.is_kept[row]);
        if !own.omit_rows(was_kept) {
            return Ok(None);
        }
        let shapes = own.omit_shapes(shifts.iter().copied().map(shifted).collect(), was_kept)?;
        if whole.pieces.is_some() && own.omitted_shapes.is_empty() {
            return Ok(None);
        }
        let pieces = own.closed_form(shapes, x, &mut bounds)?;
        if !(own.is_much_smaller() || pieces.is_some()) {
            return Ok(None);
        }
        own.region = Arc::new(own.assemble(bounds, pieces, earlier));
        Ok(Some(own))
    }

    /// Returns the lower and the upper bounds of x.
    fn fold_single_entries(&mut self) -> [Vec<f64>; 2] {
        let whole = &*self.whole;
        let mut bounds = [&whole.lower, &whole.upper].map(|bounds| bounds[..whole.dim].to_vec());
        for (row, rhs) in whole.ineq.rhs.iter().chain(&whole.eq.rhs).enumerate() {
            let Some((j, entry)) = single_entry(whole, row) else { continue };
            self.is_kept[row] = false;
            // Adding zero turns −0 into 0.
            let limit = rhs / entry + 0.0;
            for (side, outward) in [-1.0, 1.0].into_iter().enumerate() {
                let applies = outward * entry > 0.0 || row >= whole.ineq.rhs.len();
                if applies && outward * limit < outward * bounds[side][j] {
                    bounds[side][j] = limit;
                    self.bound_rows[j][side] = Some(BoundRow { row, entry });
                }
            }
        }
        bounds
    }

    /// False as soon as so many rows have stayed that nothing can be gained.
    fn omit_rows(&mut self, was_kept: impl Fn(usize) -> bool) -> bool {
        let Self { whole, is_kept, omitted_rows, corners, .. } = self;
        let mut kept_size = 0;
        for (row, rhs) in whole.ineq.rhs.iter().enumerate().filter(|(row, _)| !was_kept(*row)) {
            let mut largest = 0.0;
            whole.for_row(row, |j, entry| {
                largest += corners[usize::from(entry > 0.0)].get(j).map_or(f64::INFINITY, |end| entry * end)
            });
            if is_kept[row] && largest <= *rhs {
                is_kept[row] = false;
                omitted_rows.push(row);
            }
            kept_size += if is_kept[row] { row_size(whole, row) } else { 0 };
            if whole.curved.is_empty() && LEAST_GAIN * kept_size > total_size(whole) {
                return false;
            }
        }
        true
    }

    /// A shape is tested only at these points. Returns those that stay.
    ///
    /// The farthest shape comes first, and the points move onto each that stays. A larger one around it then holds.
    fn omit_shapes(
        &mut self,
        mut points: Vec<Vec<f64>>,
        was_kept: impl Fn(usize) -> bool,
    ) -> Result<Vec<CurvedPart>> {
        let first_row = self.whole.row_count() - self.whole.conic.rhs.len();
        let mut by_distance = Vec::new();
        for part in &self.whole.curved {
            let mut total = 0.0;
            for point in &points {
                let own = &point[part.piece.span.clone()];
                let mut nearest = own.to_vec();
                part.piece.shape.project(&mut nearest, &mut Vec::new())?;
                total += distance(own, &nearest);
            }
            by_distance.push((total, part));
        }
        by_distance.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut kept = Vec::new();
        for (_, part @ CurvedPart { piece, rows }) in by_distance {
            // The last answer lay on it already. Moving by its error could hide the shape that this answer has broken.
            if was_kept(first_row + rows.start) {
                kept.push(part.clone());
                continue;
            }
            let mut is_idle = true;
            for point in &points {
                is_idle = is_idle && piece.contains(point)?;
            }
            if is_idle {
                self.is_kept[first_row..][rows.clone()].fill(false);
                self.omitted_shapes.push(piece.clone());
                continue;
            }
            for point in &mut points {
                piece.shape.project(&mut point[piece.span.clone()], &mut Vec::new())?;
            }
            kept.push(part.clone());
        }
        Ok(kept)
    }

    fn kept_rows(&self, block: usize) -> Vec<usize> {
        let blocks = self.whole.row_blocks();
        let first: usize = blocks[..block].iter().map(|rows| rows.rhs.len()).sum();
        (0..blocks[block].rhs.len()).filter(|row| self.is_kept[first + row]).collect()
    }

    /// The span of an equation that sums consecutive variables.
    fn summed_span(&self, row: usize) -> Option<Range<usize>> {
        let (mut span, mut is_sum) = (None::<Range<usize>>, true);
        self.whole.for_row(self.whole.ineq.rhs.len() + row, |j, entry| {
            let span = span.get_or_insert(j..j);
            is_sum &= entry == 1.0 && j == span.end && j < self.whole.dim;
            span.end += 1;
        });
        span.filter(|_| is_sum)
    }

    /// The pieces, if the kept parts form a product of simple sets. The bounds that those imply are then removed.
    fn closed_form(
        &self,
        shapes: Vec<CurvedPart>,
        x: &[f64],
        [lower, upper]: &mut [Vec<f64>; 2],
    ) -> Result<Option<Vec<Piece>>> {
        let curved_rows: usize = shapes.iter().map(|part| part.rows.len()).sum();
        if !self.kept_rows(0).is_empty() || curved_rows < self.kept_rows(2).len() {
            return Ok(None);
        }
        let mut pieces = Vec::new();
        for CurvedPart { piece, .. } in shapes {
            let diameter =
                piece.shape.radius().filter(|radius| *radius > 0.0).map_or(f64::INFINITY, |r| 2.0 * r);
            let mut inside = x[piece.span.clone()].to_vec();
            piece.shape.project(&mut inside, &mut Vec::new())?;
            if !piece
                .span
                .clone()
                .zip(inside)
                .all(|(j, x)| lower[j] <= x - diameter && x + diameter <= upper[j])
            {
                return Ok(None);
            }
            pieces.push(piece);
        }
        for (number, row) in self.kept_rows(1).into_iter().enumerate() {
            let total = self.whole.eq.rhs[row];
            let is_simplex = |span: &Range<usize>| {
                total > 0.0 && span.clone().all(|j| lower[j] == 0.0 && upper[j] >= total)
            };
            let Some(span) = self.summed_span(row).filter(is_simplex) else { return Ok(None) };
            pieces.push(Piece { span, shape: Arc::new(Simplex { total }), eq_row: Some(number) });
        }
        pieces.sort_by_key(|piece| piece.span.start);
        if pieces.windows(2).any(|pair| pair[0].span.end > pair[1].span.start) {
            return Ok(None);
        }
        for Piece { span, eq_row, .. } in &pieces {
            lower[span.clone()].fill(if eq_row.is_some() { 0.0 } else { f64::NEG_INFINITY });
            upper[span.clone()].fill(f64::INFINITY);
        }
        Ok(Some(pieces))
    }

    fn is_much_smaller(&self) -> bool {
        let kept = (0..self.is_kept.len()).filter(|&row| self.is_kept[row]);
        let size: usize = kept.map(|row| row_size(&self.whole, row)).sum();
        !self.omitted_shapes.is_empty() || LEAST_GAIN * size <= total_size(&self.whole)
    }

    /// It shares the matrices of an earlier relaxation with the same rows, so that their factors can be kept.
    fn assemble(&self, bounds: [Vec<f64>; 2], pieces: Option<Vec<Piece>>, earlier: Option<&Self>) -> Region {
        let whole = &*self.whole;
        let mut is_used: Vec<bool> = (0..whole.width()).map(|j| j < whole.dim).collect();
        for row in (0..whole.row_count()).filter(|&row| self.is_kept[row]) {
            whole.for_row(row, |j, _| is_used[j] = true);
        }
        let columns: Vec<usize> = (0..whole.width()).filter(|&j| is_used[j]).collect();
        let mut positions = vec![0; whole.width()];
        columns.iter().enumerate().for_each(|(position, &j)| positions[j] = position);
        let [ineq, eq, conic] = [0, 1, 2].map(|block| {
            let (all, kept) = (whole.row_blocks()[block], self.kept_rows(block));
            let matrix = match earlier.filter(|earlier| earlier.is_kept == self.is_kept) {
                Some(earlier) => earlier.region.row_blocks()[block].matrix.clone(),
                None => Arc::new(submatrix(&all.matrix, &kept, &positions, columns.len())),
            };
            Rows { matrix, rhs: kept.iter().map(|&row| all.rhs[row]).collect() }
        });
        let [mut lower, mut upper] = bounds;
        lower.extend(columns[whole.dim..].iter().map(|&j| whole.lower[j]));
        upper.extend(columns[whole.dim..].iter().map(|&j| whole.upper[j]));
        let cones = whole.cone_rows(whole.row_count() - whole.conic.rhs.len());
        let cones = cones.filter(|(rows, _)| self.is_kept[rows.start]).map(|(_, cone)| *cone).collect();
        let (opaque, curved) = (Vec::new(), Vec::new());
        Region {
            dim: whole.dim,
            lower,
            upper,
            ineq,
            eq,
            conic,
            cones,
            pieces,
            opaque,
            curved,
            aggregates: 0..0,
        }
    }

    pub fn meets_omitted_parts(&self, x: &[f64]) -> Result<bool> {
        let [lowest, highest] = &self.corners;
        let is_in_box =
            || x.iter().zip(lowest.iter().zip(highest)).all(|(x, (low, high))| low <= x && x <= high);
        let Rows { matrix, rhs } = &self.whole.ineq;
        let holds = |&row: &usize| {
            let mut value = 0.0;
            matrix.for_row(row, |j, entry| value += x.get(j).map_or(0.0, |x| entry * x));
            value <= rhs[row]
        };
        let mut is_inside =
            self.omitted_rows.is_empty() || is_in_box() || self.omitted_rows.iter().all(holds);
        for piece in &self.omitted_shapes {
            is_inside = is_inside && piece.contains(x)?;
        }
        Ok(is_inside)
    }

    /// For a polyhedral K: the multipliers of its rows, from those of the relaxation at its solution x. `gradient` comes
    /// as the force at x, and ends as the gradient of the relaxation's Lagrangian.
    pub fn write_multipliers(&self, x: &[f64], gradient: &mut [f64], own: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        for (row, multiplier) in (0..out.len()).filter(|&row| self.is_kept[row]).zip(own) {
            out[row] = *multiplier;
            self.whole.for_row(row, |j, entry| gradient[j] += multiplier * entry);
        }
        for (j, (rows, gradient)) in self.bound_rows.iter().zip(&*gradient).enumerate() {
            let side = usize::from(*gradient < 0.0);
            let is_on_bound = x[j] == [&self.region.lower, &self.region.upper][side][j];
            if let Some(BoundRow { row, entry }) = rows[side].filter(|_| is_on_bound) {
                out[row] = 0.0 - gradient / entry;
            }
        }
    }
}

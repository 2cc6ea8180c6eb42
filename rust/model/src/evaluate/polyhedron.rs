//! The set K for the present parameters.

use std::sync::Arc;

use equipoise_expression::Leaf;
use equipoise_linalg::Matrix;
use equipoise_linalg::vector::all_finite;
use equipoise_problem::error::require;
use equipoise_problem::set::{Region, Rows};
use equipoise_problem::{Result, check, set};

use crate::compile::Compiled;
use crate::compile::function::Evaluation;

/// The node values of the programs for the rows and the bounds.
#[derive(Default)]
pub(crate) struct PolyhedronValues {
    rows: [Evaluation; 2],
    pub bounds: Vec<f64>,
}

impl Compiled {
    /// The bounds and the shared rows. The matrices of `old` are kept if their entries are the same.
    pub fn polyhedron(
        &self,
        parameters: &[f64],
        values: &mut PolyhedronValues,
        old: Option<&Region>,
    ) -> Result<Region> {
        let n = self.dim();
        let mut region = set::uniform_bounds(n, 0.0, 0.0)?;
        if values.bounds.is_empty() {
            values.bounds = self.bounds.values()?;
        }
        self.bounds.run(Leaf::Parameter, parameters, &mut values.bounds);
        for (first, name, bounds, side) in
            [(0, "lower", &mut region.lower, -1.0), (n, "upper", &mut region.upper, 1.0)]
        {
            self.bounds.read(&values.bounds, first, bounds);
            let bad = bounds.iter().position(|bound| check::limits(name, &mut [*bound], side).is_err());
            require!(
                bad.is_none(),
                "{name} of x[{0}] must not be {1}",
                bad.unwrap_or(0),
                bounds[bad.unwrap_or(0)]
            );
            check::limits(name, bounds, side)?;
        }
        self.add_rows(&mut region, parameters, &mut values.rows, old)?;
        check::limits("a constraint", &mut region.ineq.rhs, 1.0)?;
        region.pieces = region.pieces.take().filter(|_| region.row_count() == 0);
        region.reconcile();
        Ok(region)
    }

    fn add_rows(
        &self,
        region: &mut Region,
        parameters: &[f64],
        at: &mut [Evaluation; 2],
        old: Option<&Region>,
    ) -> Result<()> {
        if self.conditions.rows.iter().all(Vec::is_empty) {
            return Ok(());
        }
        let mut right_sides = [
            self.rows.right_sides(0, parameters, &mut at[0])?,
            self.rows.right_sides(1, parameters, &mut at[1])?,
        ];
        let old = old.map(|old| [old.ineq.matrix.clone(), old.eq.matrix.clone()]);
        let matrices = match old {
            Some(old) if !self.set.has_varying_partials => old,
            Some([ineq, eq]) => {
                let kept = |old: Arc<Matrix>, new: Matrix| if *old == new { old } else { Arc::new(new) };
                let [new_ineq, new_eq] = self.rows.matrices(at)?;
                [kept(ineq, new_ineq), kept(eq, new_eq)]
            }
            None => self.rows.matrices(at)?.map(Arc::new),
        };
        if !self.set.has_varying_partials {
            at.iter_mut().for_each(Evaluation::free_scratch);
        }
        let stated = right_sides[1].len();
        region.aggregates = stated..stated + self.rows.aggregate_count();
        right_sides[1].resize(region.aggregates.end, 0.0);
        let width = region.dim + region.aggregates.len();
        region.lower.resize(width, f64::NEG_INFINITY);
        region.upper.resize(width, f64::INFINITY);
        region.conic.matrix = Arc::new(Matrix::without_rows(width));
        for (block, (matrix, rhs)) in matrices.into_iter().zip(right_sides).enumerate() {
            let is_limit = |rhs: f64| rhs.is_finite() || (block == 0 && rhs > 0.0);
            let bad = (0..rhs.len()).find(|&row| !(is_limit(rhs[row]) && all_finite(matrix.row_values(row))));
            require!(
                bad.is_none(),
                "{}[{}] is NaN or infinite for these parameters",
                ["A", "A_eq"][block],
                bad.unwrap_or(0)
            );
            *[&mut region.ineq, &mut region.eq][block] = Rows { matrix, rhs };
        }
        Ok(())
    }

    /// The rounding errors in the constants of the last polyhedron's inequalities and equations.
    pub fn row_errors(&self, values: &PolyhedronValues) -> [Vec<f64>; 2] {
        [0, 1].map(|block| self.rows.programs[block].rounding_errors(&values.rows[block].values))
    }

    /// The polyhedron within the sets of single variables. Its rows stay the first.
    pub fn region(&self, polyhedron: Region) -> Result<Region> {
        if self.conditions.within.is_empty() || polyhedron.has_crossed_bounds() {
            return Ok(polyhedron);
        }
        let bounds = |span: std::ops::Range<usize>| {
            set::bounds(polyhedron.lower[span.clone()].to_vec(), polyhedron.upper[span].to_vec())
        };
        let mut parts = Vec::new();
        let mut end = 0;
        for (first, set) in &self.conditions.within {
            parts.extend((end < *first).then(|| bounds(end..*first)).transpose()?);
            end = first + set.dim;
            parts.push(set::intersection(&[set, &bounds(*first..end)?])?);
        }
        parts.extend((end < self.dim()).then(|| bounds(end..self.dim())).transpose()?);
        let region = set::intersection(&[&polyhedron, &set::product(&parts.iter().collect::<Vec<_>>())?])?;
        Ok(Region { aggregates: polyhedron.aggregates, ..region })
    }
}

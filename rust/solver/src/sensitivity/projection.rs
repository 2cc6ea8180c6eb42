//! Sets that are known by their projection alone. Near a solution they act as a stiffness.
//!
//! With D the derivative of the projection at x − t F, that stiffness is (D⁻¹ − I) / t.

use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{axpy, clip, max_abs};
use equipoise_linalg::{Dense, Matrix, Sparse};
use equipoise_problem::Result;
use equipoise_problem::error::require;
use equipoise_problem::set::{Piece, Region};

/// The step of the differences, as a share of x. Slopes below it are those of a wall.
const STEP: f64 = 1e-6;
/// What stands for a wall's slope of zero.
const WALL: f64 = 1e-9;
/// The slopes to the two sides differ by more than this at a kink.
const JUMP: f64 = 1e-3;

/// Adds the sets' stiffness to the Jacobian, and takes their forces away. False if a projection has a kink there.
pub(super) fn absorb(region: &Region, x: &[f64], force: &mut [f64], jacobian: &mut Matrix) -> Result<bool> {
    let mut is_smooth = true;
    let mut is_taken = vec![false; if region.opaque.is_empty() { 0 } else { x.len() }];
    for piece in &region.opaque {
        let span = piece.span.clone();
        let is_alone = |i: usize| !(std::mem::replace(&mut is_taken[i], true) || region.is_on_bound(i, x[i]));
        require!(
            region.row_count() == 0 && span.clone().all(is_alone),
            "sensitivities can't tell a ProjectionSet's forces from those of other constraints; state the set by its \
             constraints"
        );
        let length = Some(max_abs(&x[span.clone()])).filter(|length| *length > 0.0).unwrap_or(1.0);
        let steepest =
            span.clone().map(|i| max_abs(jacobian.row_values(i))).fold(f64::MIN_POSITIVE, f64::max);
        let t = length / (max_abs(&force[span.clone()]) + length * steepest);
        let target: Vec<f64> = span.clone().map(|i| x[i] - t * force[i]).collect();
        let (slopes, has_kink) = differences(piece, &target, STEP * length)?;
        let Some((values, vectors)) = eigen(&slopes) else { return Ok(false) };
        let mut stiffness = Sparse::with_cols(x.len());
        for i in 0..x.len() {
            let mut row = vec![0.0; if span.contains(&i) { span.len() } else { 0 }];
            for (k, &slope) in values.iter().enumerate().filter(|_| span.contains(&i)) {
                let resistance = 1.0 / if slope < STEP { WALL } else { clip(slope, WALL, 1.0) } - 1.0;
                axpy(resistance / t * vectors[(k, i - span.start)], vectors.row(k), &mut row);
            }
            stiffness.push_row(&mut span.clone().zip(row).collect());
        }
        *jacobian = jacobian.plus(1.0, &Matrix::Sparse(stiffness))?;
        force[span].fill(0.0);
        is_smooth &= !has_kink;
    }
    Ok(is_smooth)
}

/// The derivative of the projection, and whether its two sides differ.
fn differences(piece: &Piece, target: &[f64], step: f64) -> Result<(Dense, bool)> {
    let n = target.len();
    let image = |j: usize, step: f64| {
        let mut point = target.to_vec();
        point[j] += step;
        piece.shape.project(&mut point, &mut Vec::new()).map(|_| point)
    };
    let here = image(0, 0.0)?;
    let mut slopes = Dense::zeros(n, n)?;
    let mut has_kink = false;
    for j in 0..n {
        let ahead = image(j, step)?;
        let behind = image(j, -step)?;
        for i in 0..n {
            slopes[(i, j)] += (ahead[i] - behind[i]) / (4.0 * step);
            slopes[(j, i)] += (ahead[i] - behind[i]) / (4.0 * step);
            has_kink |= (ahead[i] + behind[i] - 2.0 * here[i]).abs() > JUMP * step;
        }
    }
    Ok((slopes, has_kink))
}

//! Sensitivities on sets that are known only by their projection P.
//!
//! A solution satisfies x = P(x − t F(x)) for any t > 0. With D the Jacobian of P there, differentiation gives
//! (F′ + (D⁻¹ − I) / t) dx = −dq. So the set acts as the curvature term (D⁻¹ − I) / t in an unconstrained problem. D comes
//! from central differences. Its eigenvalues lie in [0, 1], and are zero along the normals of active constraints.

use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{axpy, clip, max_abs};
use equipoise_linalg::{Dense, Matrix, Sparse};
use equipoise_problem::Result;
use equipoise_problem::error::require;
use equipoise_problem::set::{Piece, Region};

/// The step of the differences, relative to x. An eigenvalue of D below it counts as zero.
const STEP: f64 = 1e-6;
/// Replaces an eigenvalue of zero, so that an active constraint becomes a large finite penalty.
const MIN_EIGENVALUE: f64 = 1e-9;
/// One-sided derivatives that differ by more than this show a kink.
const KINK_JUMP: f64 = 1e-3;

/// Adds the sets' curvature terms to the Jacobian, and zeroes the forces that the sets' normals balance. Returns false
/// if a projection has a kink there, or its eigenvalues can't be found.
pub(super) fn add_curvature(
    region: &Region,
    x: &[f64],
    force: &mut [f64],
    jacobian: &mut Matrix,
) -> Result<bool> {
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
        let largest_entry =
            span.clone().map(|i| max_abs(jacobian.row_values(i))).fold(f64::MIN_POSITIVE, f64::max);
        let t = length / (max_abs(&force[span.clone()]) + length * largest_entry);
        let target: Vec<f64> = span.clone().map(|i| x[i] - t * force[i]).collect();
        let (derivative, has_kink) = projection_jacobian(piece, &target, STEP * length)?;
        let Some((values, vectors)) = eigen(&derivative) else { return Ok(false) };
        let mut curvature = Sparse::with_cols(x.len());
        for i in 0..x.len() {
            let mut row = vec![0.0; if span.contains(&i) { span.len() } else { 0 }];
            for (k, &eigenvalue) in values.iter().enumerate().filter(|_| span.contains(&i)) {
                let eigenvalue =
                    if eigenvalue < STEP { MIN_EIGENVALUE } else { clip(eigenvalue, MIN_EIGENVALUE, 1.0) };
                let weight = 1.0 / eigenvalue - 1.0;
                axpy(weight / t * vectors[(k, i - span.start)], vectors.row(k), &mut row);
            }
            curvature.push_row(&mut span.clone().zip(row).collect());
        }
        *jacobian = jacobian.plus(1.0, &Matrix::Sparse(curvature))?;
        force[span].fill(0.0);
        is_smooth &= !has_kink;
    }
    Ok(is_smooth)
}

/// The symmetric part of the Jacobian of the projection at `target`, and whether it has a kink there.
fn projection_jacobian(piece: &Piece, target: &[f64], step: f64) -> Result<(Dense, bool)> {
    let n = target.len();
    let image = |j: usize, step: f64| {
        let mut point = target.to_vec();
        point[j] += step;
        piece.shape.project(&mut point, &mut Vec::new()).map(|_| point)
    };
    let here = image(0, 0.0)?;
    let mut derivative = Dense::zeros(n, n)?;
    let mut has_kink = false;
    for j in 0..n {
        let ahead = image(j, step)?;
        let behind = image(j, -step)?;
        for i in 0..n {
            derivative[(i, j)] += (ahead[i] - behind[i]) / (4.0 * step);
            derivative[(j, i)] += (ahead[i] - behind[i]) / (4.0 * step);
            has_kink |= (ahead[i] + behind[i] - 2.0 * here[i]).abs() > KINK_JUMP * step;
        }
    }
    Ok((derivative, has_kink))
}

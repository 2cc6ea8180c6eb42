//! Proofs that a system has no solution: a recession direction d with ⟨d, T z + q⟩ < 0 for every z.
//!
//! The best such d of bounded size and the least violating z form a saddle point. Finding it is a monotone
//! problem with the matrix [[0, −Tᵀ], [T, 0]], whatever T is. With cones, which admit no bounds, and as a
//! second attempt, a quadratic penalty on d takes the bounds' place.

use equipoise_linalg::vector::{abs_dot, dot, max_abs};
use equipoise_linalg::{Matrix, Sparse};

use super::{EXACT, Engine, Monitor, System};
use crate::set::Region;
use crate::{Result, Watch, check};

/// A proof is exact for data that differ from the given data by this share, entry by entry.
const BACKWARD_ERROR: f64 = 1e-12;
/// The same for cones, whose boundaries Newton's method finds less exactly.
const CONIC_BACKWARD_ERROR: f64 = 1e-9;

/// Whether the bounds and rows are proved to have no common point.
pub(crate) fn is_empty(region: &Region, watch: &Watch) -> Result<bool> {
    if region.has_crossed_bounds() || region.row_count() == 0 {
        return Ok(region.has_crossed_bounds());
    }
    Ok(refute(&System::new(&Matrix::without_rows(0), &[], region)?, watch)?.is_some())
}

/// The leading `dim` entries of a checked direction, with the largest of magnitude one.
pub(crate) fn no_solution_ray(system: &System, dim: usize, watch: &Watch) -> Result<Option<Vec<f64>>> {
    Ok(refute(system, watch)?.and_then(|direction| {
        let mut ray = vec![0.0; dim];
        system.unscale(&direction, &mut ray);
        let size = max_abs(&ray);
        (size > 0.0).then(|| ray.iter().map(|entry| entry / size).collect())
    }))
}

struct Checker<'a> {
    original: &'a System,
    watch: &'a Watch,
    proof: Option<Vec<f64>>,
}

impl Monitor for Checker<'_> {
    fn watch(&self) -> &Watch {
        self.watch
    }

    fn accept(&mut self, system: &System, point: &[f64], error: f64) -> Result<bool> {
        let direction = &point[self.original.len()..];
        let size = max_abs(direction);
        // Entries that should be zero hold rounding errors, of a size that is not known. The tiniest
        // always go, since their products could underflow and pass for exact zeros.
        let cleaned = [1e-9, 1e-13, 1e-30].map(|noise| {
            direction.iter().map(|d| if d.abs() > noise * size { d / size } else { 0.0 }).collect::<Vec<_>>()
        });
        self.proof = cleaned.into_iter().find(|direction| proves(self.original, direction));
        Ok(self.proof.is_some() || error * system.size(point) <= 0.1 * EXACT * system.largest)
    }
}

fn refute(original: &System, watch: &Watch) -> Result<Option<Vec<f64>>> {
    let (n, mut checker) = (original.len(), Checker { original, watch, proof: None });
    for is_bounded in [true, false].into_iter().skip(usize::from(!original.cones.is_empty())) {
        let mut engine = Engine::new(least_violation(original, is_bounded)?);
        engine.trusted_growth = f64::INFINITY;
        let is_settled = engine.restart(&mut checker)? || engine.persist(1, &mut checker)?;
        let size = max_abs(&engine.best[n..]);
        let is_zero = size <= 1e-14 * engine.system.size(&engine.best);
        if checker.proof.is_none() && !is_zero {
            // An inexact direction is projected on the cone of valid ones, which is a well-scaled problem.
            let system = &mut engine.system;
            for (bounds, given) in
                [(&mut system.lower, &original.lower), (&mut system.upper, &original.upper)]
            {
                bounds
                    .iter_mut()
                    .zip(given.iter().cycle())
                    .for_each(|(out, &bound)| *out = if bound.is_finite() { 0.0 } else { bound });
            }
            (0..n).for_each(|i| system.linear[n + i] = -engine.best[n + i] / size);
            system.survey();
            engine.restart(&mut checker)?;
        }
        if checker.proof.is_some() || (is_settled && is_zero) {
            break;
        }
    }
    Ok(checker.proof)
}

fn least_violation(original: &System, is_bounded: bool) -> Result<System> {
    check::room(24 * original.work())?;
    let (n, forward) = (original.len(), original.matrix.to_sparse());
    let cones: Vec<_> =
        [0, n].iter().flat_map(|shift| original.cones.iter().map(move |c| (c.0 + shift, c.1))).collect();
    let (backward, mut matrix, mut row) = (forward.transposed(), Sparse::with_cols(2 * n), Vec::new());
    for at in 0..2 * n {
        match at.checked_sub(n) {
            None => row.extend(backward.row(at).map(|(j, value)| (n + j, -value))),
            Some(i) => row.extend(forward.row(i).chain([(at, f64::from(!is_bounded))])),
        }
        let last_cone = cones[..cones.partition_point(|cone| cone.0 <= at)].last();
        if let Some((start, cone)) = last_cone.filter(|(start, cone)| at < start + cone.len()) {
            row.extend((*start..start + cone.len()).map(|j| (j, 0.0)));
        }
        matrix.push_row(&mut row);
    }
    let mut matrix = Matrix::Sparse(matrix);
    // Dense factors exchange rows, and so find the direction to more digits.
    if !original.matrix.is_sparse() || n <= 300 {
        matrix = Matrix::Dense(matrix.to_dense()?);
    }
    let mut system = System::unscaled(matrix, cones, n);
    let reach = if is_bounded { original.typical } else { f64::INFINITY };
    let recession = |bound: f64| if bound.is_finite() { 0.0 } else { reach.copysign(bound) };
    for i in 0..n {
        (system.lower[i], system.upper[i]) = (original.lower[i], original.upper[i]);
        (system.lower[n + i], system.upper[n + i]) =
            (recession(original.lower[i]), recession(original.upper[i]));
        system.linear[n + i] = original.linear[i];
    }
    system.typical = original.typical;
    system.survey();
    Ok(system)
}

/// Checks that the largest ⟨d, T z + q⟩ over all z is negative, by more than rounding could explain.
fn proves(system: &System, direction: &[f64]) -> bool {
    let (n, mut direction) = (system.len(), direction.to_vec());
    system
        .cones
        .iter()
        .for_each(|(start, cone)| cone.project_dual(&mut direction[*start..start + cone.len()], 0.0));
    let (mut slope, mut terms) = (vec![0.0; n], vec![0.0; n]);
    system.matrix.add_transposed(1.0, &direction, &mut slope);
    system.matrix.add_abs_transposed(&direction, &mut terms);
    for (start, cone) in &system.cones {
        let span = *start..start + cone.len();
        cone.project_dual(&mut slope[span.clone()], 0.0);
        let largest = max_abs(&terms[span.clone()]);
        terms[span].fill(largest);
    }
    let tol = if system.cones.is_empty() { BACKWARD_ERROR } else { CONIC_BACKWARD_ERROR };
    let (mut value, mut size, mut leak) =
        (dot(&direction, &system.linear), abs_dot(&direction, &system.linear), 0.0);
    for i in (0..n).filter(|&i| slope[i] != 0.0) {
        let bound = if slope[i] > 0.0 { system.upper[i] } else { system.lower[i] };
        if slope[i].abs() <= tol * terms[i] && (bound * terms[i]).abs() > size {
            leak += slope[i].abs();
        } else {
            value += slope[i] * bound;
            size += terms[i] * bound.abs();
        }
    }
    // What was forgiven must not matter for any z within a thousand times the size of the data involved.
    value < -10.0 * tol * size && -value > 1e3 * leak * size
}

//! Accelerated projected gradient steps, for a sparse convex program on a box whose factors would fill in, as in three
//! dimensions. Thousands of them cost less than one factorization there.

use equipoise_linalg::vector::clip;
use equipoise_problem::Result;

use crate::face::Face;
use crate::phase::Phase;
use crate::search::Search;
use crate::system::System;
use crate::tolerance::EXACT;

/// Dense kernels do this many multiplications in the time that a step needs for one entry of the matrix.
const KERNEL_SPEED: f64 = 4.0;
/// The steps between two looks at the error. Fewer than two such rounds achieve nothing.
const ROUND: usize = 50;

pub(super) const DESCENT: Phase =
    Phase { name: "gradient", suits: |search| suits(search.system), run: descend };

fn suits(system: &System) -> bool {
    system.is_symmetric && system.primal == system.len() && system.matrix.is_sparse()
}

/// Takes steps for the price of about one factorization, and finishes on their active set.
fn descend(search: &mut Search, face: &mut Face) -> Result<bool> {
    let system = search.system;
    let n = face.z.len();
    let price = search.kkt.cost(system, search.monitor.watch())?.0 / (KERNEL_SPEED * system.work() as f64);
    let rounds = price as usize / ROUND;
    if rounds < 2 {
        return Ok(false);
    }
    // The sums of the rows' magnitudes bound the curvature, so no step is too long.
    let steps: Vec<f64> = system.matrix.row_sums().iter().map(|sum| 1.0 / sum).collect();
    if !steps.iter().all(|step| step.is_finite()) {
        return Ok(false);
    }
    let mut z = face.z.clone();
    let mut ahead = face.z.clone();
    let mut run = 0.0;
    for _ in 0..rounds {
        for _ in 0..ROUND {
            search.poll(1)?;
            system.slack(&ahead, &mut face.w);
            let momentum = run / (run + 3.0);
            let mut uphill = 0.0;
            for i in 0..n {
                let next = clip(ahead[i] - steps[i] * face.w[i], system.lower[i], system.upper[i]);
                uphill += (ahead[i] - next) * (next - z[i]);
                ahead[i] = next + momentum * (next - z[i]);
                z[i] = next;
            }
            // O'Donoghue and Candès's restart, which needs no modulus of convexity.
            run = if uphill > 0.0 { 0.0 } else { run + 1.0 };
        }
        face.seed(system, &z);
        let error = search.error(&z, &face.w);
        if !error.is_finite() {
            return Ok(false);
        }
        if error <= 0.01 * EXACT {
            return Ok(search.offer(&z, error)? || face.solve(search, 2)?);
        }
    }
    search.step(&z)?;
    face.solve(search, 4)
}

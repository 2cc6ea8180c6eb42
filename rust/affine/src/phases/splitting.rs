//! Douglas-Rachford steps: regularized solves with one set of factors, each followed by a projection.
//! On a well-conditioned dense problem they find the active set for the price of one factorization.

use equipoise_linalg::vector::clip;
use equipoise_problem::Result;

use crate::face::Face;
use crate::kkt::REFINED;
use crate::phase::Phase;
use crate::search::Search;
use crate::side::Side;
use crate::system::System;

/// The regularization of the variables and of the multipliers, and the over-relaxation.
const WEIGHTS: [f64; 2] = [0.7, 3.0];
const OVERSTEP: f64 = 1.5;
const MAX_STEPS: usize = 40;

/// Diagonal entries below this leave too little curvature for these steps.
const LEAST_CURVATURE: f64 = 0.01;

pub(super) const SPLITTING: Phase =
    Phase { name: "splitting", suits: |search| suits(search.system), run: split };

/// Whether the problem has an active set to find, and is dense with curvature throughout.
fn suits(system: &System) -> bool {
    let matrix = &system.matrix;
    let has_bounds = system.lower.iter().chain(&system.upper).any(|bound| bound.is_finite());
    has_bounds
        && system.is_explicit()
        && system.cones.is_empty()
        && !matrix.is_sparse()
        && (0..system.primal).all(|i| matrix.get(i, i) > LEAST_CURVATURE)
}

fn split(search: &mut Search, face: &mut Face) -> Result<bool> {
    let n = face.z.len();
    let system = search.system;
    let weight = |i: usize| WEIGHTS[usize::from(i >= system.primal)];
    search.kkt.shift(system).iter_mut().enumerate().for_each(|(i, shift)| *shift = weight(i));
    if !search.kkt.prepare(system, &[], search.monitor.watch())? {
        return Ok(false);
    }
    let mut shadow = face.z.clone();
    let mut image = vec![0.0; n];
    let mut quiet = 0;
    for _ in 0..MAX_STEPS {
        search.poll(2)?;
        for (i, (step, shadow)) in image.iter_mut().zip(&shadow).enumerate() {
            *step = weight(i) * (2.0 * face.z[i] - shadow) - system.linear[i];
        }
        search.solve(&mut image, REFINED)?;
        let mut changes = 0;
        for (i, shadow) in shadow.iter_mut().enumerate() {
            *shadow += OVERSTEP * (image[i] - face.z[i]);
            face.z[i] = clip(*shadow, system.lower[i], system.upper[i]);
            let side = Side::of(*shadow, system.lower[i], system.upper[i]);
            changes += usize::from(std::mem::replace(&mut face.sides[i], side) != side);
        }
        quiet = if changes <= n / 250 { quiet + 1 } else { 0 };
        if quiet > 2 {
            break;
        }
    }
    search.step(&face.z)?;
    face.solve(search, 8)
}

//! Newton steps on the active set that need only products, for a sparse matrix on a box whose graph has no narrow
//! cut, as in a network of debts. Its factors would be dense, while a few products reach everywhere.

use equipoise_linalg::vector::{axpy, clip, clip_all};
use equipoise_linalg::{Gmres, Matrix};
use equipoise_problem::Result;
use equipoise_problem::progress::Stall;

use crate::face::Face;
use crate::phase::Phase;
use crate::search::Search;
use crate::system::System;
use crate::tolerance::EXACT;

/// A step must leave at most this share of its equations, within this many products.
const INEXACTNESS: f64 = 1e-2;
const MOST_PRODUCTS: usize = 100;
/// Steps in a row that may fail to halve the error.
const PATIENCE: usize = 6;

pub(super) const PRODUCTS: Phase = Phase { name: "products", suits, run: iterate };

/// Once factors have been needed, they serve.
fn suits(Search { system, basis, .. }: &Search) -> bool {
    system.primal == system.len()
        && !basis.is_analysed()
        && matches!(&system.matrix, Matrix::Sparse(a) if a.has_no_narrow_cut())
        && (0..system.len()).all(|i| system.matrix.get(i, i) > 0.0)
}

/// A failure leaves the face as it was.
fn iterate(search: &mut Search, face: &mut Face) -> Result<bool> {
    let system @ System { matrix, lower, upper, .. } = search.system;
    let n = system.len();
    let mut z = if search.is_warm { face.z.clone() } else { system.origin() };
    let mut w = vec![0.0; n];
    let mut gmres = Gmres::default();
    let mut weights = Vec::new();
    let mut stall = Stall::new(0.5);
    clip_all(&mut z, lower, upper);
    for number in 0.. {
        system.slack(&z, &mut w);
        let error = search.error(&z, &w);
        if error <= 0.01 * EXACT && search.offer(&z, error)? {
            face.seed(system, &z);
            return Ok(true);
        }
        if !error.is_finite() || error <= 0.01 * EXACT || stall.note(error) > PATIENCE {
            break;
        }
        if number > 0 {
            search.step(&z)?;
        }
        // A free unknown's equation is divided by its slope, and a held one's is dropped.
        let hold = |i: usize| {
            let inverse = 1.0 / matrix.get(i, i);
            let alone = z[i] - inverse * w[i];
            let is_free = lower[i] < alone && alone < upper[i];
            z[i] = if is_free { z[i] } else { clip(alone, lower[i], upper[i]) };
            if is_free { inverse } else { 0.0 }
        };
        if std::mem::replace(&mut weights, (0..n).map(hold).collect()) != weights {
            gmres = Gmres::default();
        }
        system.slack(&z, &mut w);
        w.iter_mut().zip(&weights).for_each(|(w, weight)| *w *= -weight);
        let multiply = |step: &[f64], out: &mut [f64]| {
            matrix.mul(step, out);
            out.iter_mut().zip(&weights).for_each(|(out, weight)| *out *= weight);
            search.poll(1)
        };
        let accuracy = error.max(0.001 * EXACT / error).min(INEXACTNESS);
        if gmres.solve(multiply, (accuracy, MOST_PRODUCTS), &mut w)? > INEXACTNESS {
            break;
        }
        axpy(1.0, &w, &mut z);
        clip_all(&mut z, lower, upper);
    }
    Ok(false)
}

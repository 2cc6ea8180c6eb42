//! Searches for a Farkas certificate that a system has no solution: a recession direction d of the bounds and cones with
//!
//! ```text
//! ⟨d, T z + q⟩ < 0    for every z within the bounds and cones.
//! ```
//!
//! If d moves only multipliers, it shows that the constraints are infeasible.
//!
//! The iterates of the homogeneous interior-point method usually diverge along such a direction. The search in this file
//! is the fallback, for problems that are not monotone and for cones that the method doesn't handle. It solves the
//! least-violation problem of [`crate::violation`], whose violation is a certificate unless it is zero.

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::max_abs;
use equipoise_problem::proof::{shows_emptiness, shows_no_solution};
use equipoise_problem::set::Region;
use equipoise_problem::{Error, Problem, Result, Watch, conflict};

use crate::engine::Engine;
use crate::phases::MONOTONE;
use crate::search::Monitor;
use crate::system::System;
use crate::tolerance::EXACT;
use crate::violation::{least_violation, recession_bound};

/// A violation below this fraction of the point's size is a rounding error.
const NEGLIGIBLE_VIOLATION: f64 = 1e-14;

/// A monitor that ends a search as `infeasible` once a direction proves that the region is empty.
pub struct InfeasibilityMonitor<'a> {
    region: &'a Region,
    watch: &'a Watch,
}

impl<'a> InfeasibilityMonitor<'a> {
    pub fn of_set(region: &'a Region, watch: &'a Watch) -> Self {
        Self { region, watch }
    }

    fn is_certificate(&self, system: &System, direction: &[f64]) -> bool {
        let multipliers = &direction[self.region.width()..];
        shows_emptiness(self.region, multipliers, &|i| system.magnitude(i))
    }

    /// The error that names the constraints which the certificate combines.
    fn conflict(&self, direction: &[f64]) -> Error {
        conflict::of_rows(self.region, &direction[self.region.width()..])
    }
}

impl Monitor for InfeasibilityMonitor<'_> {
    fn watch(&self) -> &Watch {
        self.watch
    }

    fn check_certificate(&mut self, system: &System, direction: &[f64]) -> Result<()> {
        if self.is_certificate(system, direction) { Err(self.conflict(direction)) } else { Ok(()) }
    }
}

/// Fails as `infeasible` if the bounds and rows are proved to have no common point.
pub fn require_feasible(region: &Region, watch: &Watch) -> Result<()> {
    if let Some(i) = (0..region.width()).find(|&i| region.lower[i] > region.upper[i]) {
        return Err(conflict::of_bounds(region, i));
    }
    if region.row_count() == 0 {
        return Ok(());
    }
    // With an operator of zero, every feasible point is a solution.
    let mut engine = Engine::new(System::new(&Matrix::without_rows(0), &[], region)?);
    let mut prover = InfeasibilityMonitor::of_set(region, watch);
    if engine.solve(MONOTONE, &mut prover)? && engine.best.error <= 0.01 * EXACT {
        return Ok(());
    }
    let is_certificate = |direction: &[f64]| prover.is_certificate(&engine.system, direction);
    match find_certificate(&engine.system, &is_certificate, watch)? {
        Some(direction) => Err(prover.conflict(&direction)),
        None => Ok(()),
    }
}

/// If `direction` proves that the problem has no solution, its part in x, scaled to a largest magnitude of one.
pub fn proven_ray(problem: &Problem, system: &System, direction: &[f64]) -> Option<Vec<f64>> {
    let ray = &direction[..problem.dim()];
    let linear = [&problem.f.q, problem.auxiliary_cost()].concat();
    let size = max_abs(ray);
    let magnitude = |i| system.magnitude(i);
    let is_certificate = size > 0.0
        && shows_no_solution(problem.f.matrix(), &linear, problem.lifted_region(), direction, &magnitude);
    is_certificate.then(|| ray.iter().map(|entry| entry / size).collect())
}

/// Searches the problem's system for a [`proven_ray`].
pub fn no_solution_ray(problem: &Problem, system: &System, watch: &Watch) -> Result<Option<Vec<f64>>> {
    let is_certificate = |direction: &[f64]| proven_ray(problem, system, direction).is_some();
    let certificate = find_certificate(system, &is_certificate, watch)?;
    Ok(certificate.and_then(|direction| proven_ray(problem, system, &direction)))
}

/// The monitor of a least-violation problem. It accepts a point whose violation is a certificate, and one that is so
/// accurate that going on would not help.
struct ViolationMonitor<'a> {
    original: &'a System,
    is_certificate: &'a dyn Fn(&[f64]) -> bool,
    watch: &'a Watch,
    certificate: Option<Vec<f64>>,
}

impl Monitor for ViolationMonitor<'_> {
    fn watch(&self) -> &Watch {
        self.watch
    }

    fn accept(&mut self, system: &System, point: &[f64], error: f64) -> Result<bool> {
        let violation = &point[self.original.len()..];
        let mut candidates = self.original.recession_candidates(violation);
        self.certificate = candidates.find(|direction| (self.is_certificate)(direction));
        Ok(self.certificate.is_some() || error * system.size(point) <= 0.1 * EXACT * system.largest_datum)
    }
}

/// A direction in the original units that passes `is_certificate`, if the least-violation problem gives one.
fn find_certificate(
    original: &System,
    is_certificate: &dyn Fn(&[f64]) -> bool,
    watch: &Watch,
) -> Result<Option<Vec<f64>>> {
    let n = original.len();
    let mut monitor = ViolationMonitor { original, is_certificate, watch, certificate: None };
    let mut engine = Engine::new(least_violation(original)?);
    engine.solve(MONOTONE, &mut monitor)?;
    let size = max_abs(&engine.best.z[n..]);
    if monitor.certificate.is_none() && size > NEGLIGIBLE_VIOLATION * engine.system.size(&engine.best.z) {
        // A violation v that is small beside z has few correct digits. With homogeneous bounds and q = −v / ‖v‖∞, the same
        // system projects v on the cone that contains the certificates, and that problem is well scaled.
        let system = &mut engine.system;
        for i in 0..n {
            system.lower[i] = recession_bound(system.lower[i]);
            system.upper[i] = recession_bound(system.upper[i]);
            system.linear[n + i] = -engine.best.z[n + i] / size;
        }
        system.update_statistics();
        engine.solve(MONOTONE, &mut monitor)?;
    }
    Ok(monitor.certificate)
}

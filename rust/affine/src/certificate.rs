//! Proofs that a system has no solution: a recession direction d with ⟨d, T z + q⟩ < 0 for every z.
//!
//! The interior-point method usually meets such a direction on its way. This is the last resort, for
//! problems that are not monotone and for cones that it does not serve.
//! The best such d, under a quadratic penalty, is the least violation of the conditions.

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::max_abs;
use equipoise_problem::proof::{refutes, shows_emptiness};
use equipoise_problem::set::Region;
use equipoise_problem::{Error, Problem, Result, Watch, conflict};

use crate::engine::Engine;
use crate::phases::MONOTONE;
use crate::search::Monitor;
use crate::system::System;
use crate::tolerance::EXACT;
use crate::violation::{least_violation, recession};

/// A direction below this share of the point's size is a rounding error.
const NO_DIRECTION: f64 = 1e-14;

/// Checks the directions that a search offers against a set.
pub struct Prover<'a> {
    region: &'a Region,
    watch: &'a Watch,
}

impl<'a> Prover<'a> {
    pub fn of_set(region: &'a Region, watch: &'a Watch) -> Self {
        Self { region, watch }
    }

    fn is_proof(&self, system: &System, direction: &[f64]) -> bool {
        shows_emptiness(self.region, &direction[self.region.width()..], &|i| system.magnitude(i))
    }

    fn conflict(&self, direction: &[f64]) -> Error {
        conflict::of_rows(self.region, &direction[self.region.width()..])
    }
}

impl Monitor for Prover<'_> {
    fn watch(&self) -> &Watch {
        self.watch
    }

    fn refute(&mut self, system: &System, direction: &[f64]) -> Result<()> {
        if self.is_proof(system, direction) { Err(self.conflict(direction)) } else { Ok(()) }
    }
}

/// Fails as `infeasible` if the bounds and rows are proved to have no common point.
pub fn require_a_point(region: &Region, watch: &Watch) -> Result<()> {
    if let Some(i) = (0..region.width()).find(|&i| region.lower[i] > region.upper[i]) {
        return Err(conflict::of_bounds(region, i));
    }
    if region.row_count() == 0 {
        return Ok(());
    }
    let mut engine = Engine::new(System::new(&Matrix::without_rows(0), &[], region)?);
    let mut prover = Prover::of_set(region, watch);
    if engine.solve(MONOTONE, &mut prover)? && engine.best.error <= 0.01 * EXACT {
        return Ok(());
    }
    let proof = refute(&engine.system, &|direction| prover.is_proof(&engine.system, direction), watch)?;
    proof.map_or(Ok(()), |direction| Err(prover.conflict(&direction)))
}

/// If the direction proves that the problem has no solution, its x, with the largest entry of magnitude one.
pub fn proven_ray(problem: &Problem, system: &System, direction: &[f64]) -> Option<Vec<f64>> {
    let ray = &direction[..problem.dim()];
    let linear = [&problem.f.q, problem.auxiliary_cost()].concat();
    let size = max_abs(ray);
    let magnitude = |i| system.magnitude(i);
    (size > 0.0 && refutes(problem.f.matrix(), &linear, problem.lifted_region(), direction, &magnitude))
        .then(|| ray.iter().map(|entry| entry / size).collect())
}

/// Searches the problem's system for a [`proven_ray`].
pub fn no_solution_ray(problem: &Problem, system: &System, watch: &Watch) -> Result<Option<Vec<f64>>> {
    let proof = refute(system, &|direction| proven_ray(problem, system, direction).is_some(), watch)?;
    Ok(proof.and_then(|direction| proven_ray(problem, system, &direction)))
}

struct Checker<'a> {
    original: &'a System,
    is_proof: &'a dyn Fn(&[f64]) -> bool,
    watch: &'a Watch,
    proof: Option<Vec<f64>>,
}

impl Monitor for Checker<'_> {
    fn watch(&self) -> &Watch {
        self.watch
    }

    fn accept(&mut self, system: &System, point: &[f64], error: f64) -> Result<bool> {
        let direction = &point[self.original.len()..];
        self.proof = self.original.recessions(direction).find(|direction| (self.is_proof)(direction));
        Ok(self.proof.is_some() || error * system.size(point) <= 0.1 * EXACT * system.largest)
    }
}

fn refute(original: &System, is_proof: &dyn Fn(&[f64]) -> bool, watch: &Watch) -> Result<Option<Vec<f64>>> {
    let n = original.len();
    let mut checker = Checker { original, is_proof, watch, proof: None };
    let mut engine = Engine::new(least_violation(original)?);
    engine.solve(MONOTONE, &mut checker)?;
    let size = max_abs(&engine.best.z[n..]);
    if checker.proof.is_none() && size > NO_DIRECTION * engine.system.size(&engine.best.z) {
        // An inexact direction is projected on the cone of valid ones, which is a well-scaled problem.
        let system = &mut engine.system;
        for bound in system.lower[..n].iter_mut().chain(&mut system.upper[..n]) {
            *bound = recession(*bound);
        }
        (0..n).for_each(|i| system.linear[n + i] = -engine.best.z[n + i] / size);
        system.survey();
        engine.solve(MONOTONE, &mut checker)?;
    }
    Ok(checker.proof)
}

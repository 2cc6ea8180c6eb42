//! Proofs that a system has no solution: a recession direction d with ⟨d, T z + q⟩ < 0 for every z.
//!
//! The interior-point method usually meets such a direction on its way. This is the last resort, for
//! problems that are not monotone and for cones that it does not serve.
//!
//! The best such d, under a quadratic penalty, and the least violating z form a saddle point. Finding it is a
//! monotone problem with the matrix [[0, −Tᵀ], [T, I]], whatever T is.

use equipoise_linalg::vector::max_abs;
use equipoise_linalg::{Matrix, Sparse};
use equipoise_problem::proof::{refutes, shows_emptiness};
use equipoise_problem::set::Region;
use equipoise_problem::{Error, Problem, Result, Watch, check, conflict};

use crate::engine::Engine;
use crate::phases::MONOTONE;
use crate::search::Monitor;
use crate::system::System;
use crate::tolerance::EXACT;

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

/// The bound on a direction without end.
fn recession(bound: f64) -> f64 {
    if bound.is_finite() { 0.0 } else { bound }
}

fn least_violation(original: &System) -> Result<System> {
    check::room(24 * original.work())?;
    let n = original.len();
    let forward = original.matrix.to_sparse();
    let cones: Vec<_> =
        [0, n].iter().flat_map(|shift| original.cones.iter().map(move |c| (c.0 + shift, c.1))).collect();
    let backward = forward.transposed();
    let mut matrix = Sparse::with_cols(2 * n);
    let mut row = Vec::new();
    for at in 0..2 * n {
        match at.checked_sub(n) {
            None => row.extend(backward.row(at).map(|(j, value)| (n + j, -value))),
            Some(i) => row.extend(forward.row(i).chain([(at, 1.0)])),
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
    for i in 0..n {
        system.lower[i] = original.lower[i];
        system.upper[i] = original.upper[i];
        system.lower[n + i] = recession(original.lower[i]);
        system.upper[n + i] = recession(original.upper[i]);
        system.linear[n + i] = original.linear[i];
    }
    system.typical = original.typical;
    system.survey();
    Ok(system)
}

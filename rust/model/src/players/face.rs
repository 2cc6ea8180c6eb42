//! A player's curvature along everything that is tight: bounds, rows, constraints and the surfaces of curved sets.
//!
//! The second-order test leaves out what is not known to be strongly active. Its directions of least curvature then move
//! variables that a force holds. Those on the face are free of that, so they are tried too.

use equipoise_expression::{Id, Leaf, Tape, Term};
use equipoise_problem::{Context, Result};
use equipoise_verdict::{MoveSearch, Neighbourhood};

use super::chain::Entries;
use super::correction::Correction;
use super::curvature::{Curvature, HessianScaling};
use super::hessian::{PlayerHessian, difference};
use super::local::{CandidatePoint, LocalProblem};
use super::moves::Moves;
use super::scales::POINT_ERROR;
use crate::compile::function::{Evaluation, TapeFunction};
use crate::compile::sets;

/// The formulas g(x) ≤ 0 of the curved sets, as functions of one player's variables.
struct Surfaces<'a> {
    tape: Tape,
    own: &'a [usize],
    /// Each unknown's position among those.
    local: Vec<Option<usize>>,
    x: &'a [f64],
    cx: Context<'a>,
}

impl Surfaces<'_> {
    /// The value and the gradient of each expression.
    fn linearize(&self, ids: &[Id]) -> Result<Vec<(f64, Entries)>> {
        let function = TapeFunction::new(
            &self.tape,
            ids,
            [ids.len(), self.own.len()],
            |_, i| self.local[i],
            self.cx.watch,
        )?;
        let mut nodes = Evaluation::default();
        function.load(&[], &mut nodes)?;
        function.program.run(Leaf::Variable, self.x, &mut nodes.values);
        let jacobian = function.sparse_jacobian(&mut nodes)?;
        Ok((0..ids.len())
            .map(|k| (function.program.output(&nodes.values, k), jacobian.row(k).collect()))
            .collect())
    }

    /// Adds the Hessian of a weighted sum.
    fn add_curvature(&mut self, terms: &[Term], hessian: &mut PlayerHessian) -> Result<()> {
        let leaves = self
            .own
            .iter()
            .map(|&i| self.tape.leaf(Leaf::Variable, i))
            .collect::<std::result::Result<Vec<_>, _>>()?;
        let negated: Vec<Term> = terms.iter().map(|&(weight, id)| (-weight, id)).collect();
        let gradient = self.tape.gradient(&negated, &leaves, &mut |_, _| Ok(None))?;
        for (row, (_, negated)) in hessian.rows.iter_mut().zip(self.linearize(&gradient)?) {
            *row = difference(row, &negated);
        }
        Ok(())
    }
}

/// The multipliers that balance the forces on the free variables best, in the sense of least squares.
fn fitted_multipliers(
    candidate: &CandidatePoint,
    problem: &LocalProblem,
    normals: &[&Entries],
    is_pinned: &[bool],
    cx: Context,
) -> Result<Vec<f64>> {
    let chain = &problem.rows.chain;
    let free = |(&i, &is_pinned): (&usize, &bool)| if is_pinned { 0.0 } else { candidate.at.force[i] };
    let mut forces: Vec<f64> = problem.own.iter().zip(is_pinned).map(free).collect();
    let along = chain.forward(forces.clone(), 0.0, |sum, entry, force| sum + entry * force);
    let all: Vec<&Entries> = normals.iter().copied().chain(&problem.hessian.chain.definitions).collect();
    let residuals: Vec<_> = all
        .iter()
        .map(|normal| normal.iter().map(|&(k, entry)| entry * along[k]).sum())
        .enumerate()
        .collect();
    let positions: Vec<_> = all.iter().map(|normal| normal.iter().map(|entry| entry.0).collect()).collect();
    let mut correction = Correction::new(chain, &positions)?;
    let normal = |k: usize, entries: &mut Vec<f64>| entries.extend(all[k].iter().map(|entry| entry.1));
    correction.apply(&mut forces, is_pinned, &residuals, normal, cx.watch)?;
    Ok((0..normals.len()).map(|k| correction.multiplier(k)).collect())
}

fn curvature(
    candidate: &CandidatePoint,
    problem: &LocalProblem,
    around: &Neighbourhood,
    cx: Context,
) -> Result<Curvature> {
    let mut local = vec![None; candidate.at.x.len()];
    problem.own.iter().enumerate().for_each(|(k, &i)| local[i] = Some(k));
    let mut surfaces = Surfaces { tape: Tape::default(), own: problem.own, local, x: candidate.at.x, cx };
    let mut formulas = Vec::new();
    for (first, set) in &candidate.compiled.model.within {
        let is_own = surfaces.local[*first..first + set.dim].iter().any(Option::is_some);
        if !set.is_polyhedral() && is_own && sets::has_formulas(set) {
            let [_, _, cones] = sets::constraints(&mut surfaces.tape, *first, set)?;
            formulas.extend(cones);
        }
    }
    let is_tight = |(_, (value, normal)): &(Id, (f64, Entries))| {
        -value <= POINT_ERROR * around.common * normal.iter().map(|entry| entry.1.abs()).sum::<f64>()
    };
    let tight: Vec<_> =
        formulas.iter().copied().zip(surfaces.linearize(&formulas)?).filter(is_tight).collect();
    let rows = problem.rows.all.iter().filter(|row| row.is_active).map(|row| &row.normal);
    let constraints = problem.active.iter().map(|each| &each.normal);
    let normals: Vec<&Entries> =
        tight.iter().map(|(_, (_, normal))| normal).chain(rows).chain(constraints).collect();
    let is_pinned: Vec<bool> =
        around.distances_to_bounds.iter().map(|distances| distances.contains(&0.0)).collect();
    let mut hessian = problem.hessian.clone();
    if !tight.is_empty() {
        let multipliers = fitted_multipliers(candidate, problem, &normals, &is_pinned, cx)?;
        let terms: Vec<Term> =
            tight.iter().zip(multipliers).map(|((id, _), multiplier)| (multiplier.max(0.0), *id)).collect();
        surfaces.add_curvature(&terms, &mut hessian)?;
    }
    Curvature::along(&hessian, &problem.rows.chain, &normals, is_pinned, around)
}

/// A move that gains along a direction of least curvature: on the face, or off the bounds that no force holds.
pub(super) fn gain(
    candidate: &CandidatePoint,
    problem: &LocalProblem,
    around: &Neighbourhood,
    parameters: &[f64],
    cx: Context,
) -> Result<Option<Vec<f64>>> {
    let mut directions = curvature(candidate, problem, around, cx)?.flattest_directions(1, around, cx)?;
    directions.extend(
        Curvature::new(problem, around, HessianScaling::Diagonal)?.flattest_directions(1, around, cx)?,
    );
    let mut moves = Moves::new(candidate, problem, around, parameters, cx)?;
    let mut search = MoveSearch::new(around, &mut moves);
    search.try_directions(&directions)?;
    Ok(search.found)
}

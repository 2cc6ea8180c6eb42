//! The search in all variables at once, as an MPEC (mathematical program with equilibrium constraints).
//!
//! Two relaxations of the complementarity pairs are tried: a penalty on their products, and the bound on their
//! products of Scholtes (2001). Each leads to a branch, which fixes one side of every pair at zero. A point is solved
//! if it passes the verdict on its branch, if no other branch through it is better, if the followers pass their own
//! verdict, and if no poll refutes it.

use equipoise_barrier::PrimalDualPoint;
use equipoise_linalg::vector::{all_finite, larger, max_abs, uniform_hash};
use equipoise_problem::Result;
use equipoise_problem::program::ProgramBounds;
use equipoise_solver::Offered;

use super::branches::{BranchSolution, Branches, Relaxation};
use super::followers::{Answer, Followers};
use super::polls::{self, Gain};

/// The weights of the pairs' products, and the limits on them, are powers of ten up to this one.
const DECADES: i32 = 8;
/// A branch is chosen once complementarity holds to this fraction of the units.
const NEAR: f64 = 1e-3;
/// At a penalty that is large enough, the pairs hold to this fraction.
const EXACT: f64 = 1e-12;
/// The iterations that the followers get by themselves, where other ways remain.
pub(super) const FOLLOWER_ITERATIONS: usize = 300;
/// The most rounds in which the followers solve again and the leader reacts.
const REPLIES: usize = 6;
/// The penalty method ends after this many failures.
const MAX_FAILURES: usize = 3;
/// Further starts lie this many times the size of the first one from it.
const RESTARTS: [f64; 4] = [1.0, -1.0, 10.0, -10.0];
/// A solution that the followers' own solve moves by less than this share is the same one.
pub(super) const SAME: f64 = 1e-7;
/// A solution is polled along the axes of up to this many controls, and in this many other directions.
const POLLED_AXES: usize = 4;
const POLLED_DIRECTIONS: usize = 2;
const DIRECTIONS_IN_DOUBT: usize = 32;
/// A loss below minus this many of its units has run away.
const UNBOUNDED: f64 = 1e12;
/// A poll must gain more than an error of this multiple of the tolerance explains.
const POLL_MARGIN: f64 = 10.0;

/// A solution on a branch.
#[derive(Clone)]
pub(super) struct BranchOptimum {
    pub solution: BranchSolution,
    /// Whether the branch is certain to stay the same under small changes, which biactive pairs may prevent.
    pub is_clear: bool,
}

/// What the search has found so far.
#[derive(Default)]
pub(super) struct MpecFindings {
    pub best: Option<BranchOptimum>,
    /// The point of a relaxation whose pairs came nearest to holding, and by how much they failed.
    pub nearest: Option<(Vec<f64>, f64)>,
    /// The last equilibrium by which a poll has refuted a point.
    pub refutation: Option<Answer>,
    /// Where a relaxation has run away with its pairs holding, and the variable that has grown most.
    pub runaway: Option<(Vec<f64>, usize)>,
}

pub(super) struct MpecSearch<'a, 'f, 'run> {
    pub followers: &'a mut Followers<'f>,
    pub branches: Branches<'a, 'run>,
    pub found: &'a mut MpecFindings,
    /// False for a point that is known to be a solution, and must not be left.
    pub polls: bool,
}

impl MpecSearch<'_, '_, '_> {
    /// Goes from a point to a solution on the branch nearest to it, and keeps the best. False if it finds none.
    pub fn settle(&mut self, mut point: PrimalDualPoint) -> Result<bool> {
        if self.branches.kept.units.is_none() {
            self.branches.choose_units(&point.x)?;
        }
        let mut has_found = false;
        let mut refuted = f64::INFINITY;
        let mut objected = f64::INFINITY;
        for _ in 0..REPLIES {
            self.branches.tracker.stage = "branch";
            let branch = self.branches.nearest(&point.x);
            let is_known = |BranchSolution { point: known, branch: own, .. }: &BranchSolution| {
                let reach = NEAR * max_abs(&known.x);
                let is_near = |(a, b): (&f64, &f64)| (a - b).abs() <= reach;
                *own == branch && point.x.iter().zip(&known.x).all(is_near)
            };
            if self.found.best.as_ref().is_some_and(|best| is_known(&best.solution)) {
                return Ok(true);
            }
            let Some(solution) = self.branches.solve(point, branch)? else { break };
            let Some((mut solution, is_clear)) = self.branches.descend_around_corners(solution)? else {
                break;
            };
            if solution.loss >= refuted {
                break;
            }
            if let Err(reply) = self.confirm_followers(&mut solution)? {
                // The way from their answer may lead back to the same point.
                let Some(reply) =
                    reply.filter(|_| (solution.loss - objected).abs() > SAME * solution.loss.abs())
                else {
                    break;
                };
                objected = solution.loss;
                point = self.lift_answer(&reply)?;
                continue;
            }
            if self
                .found
                .best
                .as_ref()
                .is_some_and(|best| solution.loss >= best.solution.loss - SAME * best.solution.loss.abs())
            {
                return Ok(true);
            }
            let gain = self.poll(&solution)?;
            if gain.as_ref().is_none_or(|gain| !gain.refutes) {
                self.found.best = Some(BranchOptimum { solution: solution.clone(), is_clear });
                has_found = true;
            }
            let Some(Gain { answer, .. }) = gain else { break };
            refuted = 0.5 * (solution.loss + answer.loss());
            point = self.lift_answer(&answer)?;
            self.found.refutation = Some(answer);
        }
        Ok(has_found)
    }

    /// Whether the followers are in equilibrium at a solution of their first-order conditions. If they are not, the
    /// error holds their own answer to its controls, if they have one.
    fn confirm_followers(
        &mut self,
        solution: &mut BranchSolution,
    ) -> Result<std::result::Result<(), Option<Answer>>> {
        let model = &self.followers.whole.compiled.model;
        // The verdict on the branch has covered all that there is to ask of conditions on a box.
        if model.players.is_empty() && model.within.is_empty() {
            return Ok(Ok(()));
        }
        let x = &mut solution.point.x;
        let residual = match self.followers.judge(x)? {
            Offered::Solved(residual) => {
                let judged = self.followers.whole.solver.start().0.unwrap_or_default();
                x[..judged.len()].copy_from_slice(judged);
                residual
            }
            offered => {
                let start = if let Offered::Better(better) = &offered { better } else { &*x };
                let Some(answer) = self.followers.answer_from(start, FOLLOWER_ITERATIONS)? else {
                    return Ok(Err(None));
                };
                let own = self.followers.whole.unknowns(&answer.x, &answer.multipliers, &answer.kinks)?;
                if own.iter().zip(&*x).any(|(new, old)| (new - old).abs() > SAME * max_abs(&own)) {
                    return Ok(Err(Some(answer)));
                }
                x[..own.len()].copy_from_slice(&own);
                answer.residual
            }
        };
        solution.residual = larger(solution.residual, residual);
        Ok(Ok(()))
    }

    fn poll(&mut self, solution: &BranchSolution) -> Result<Option<Gain>> {
        let controls = self.followers.controls();
        let compiled = &self.followers.whole.compiled;
        // The branches show all equilibria of affine conditions.
        let may_bend = compiled.forces.is_nonlinear && !compiled.model.has_indifferent_leader();
        if controls.is_empty() && !may_bend || !self.polls {
            return Ok(None);
        }
        let x = &solution.point.x;
        let kinks = x[compiled.conditions.multipliers.end..compiled.dim()].to_vec();
        let multipliers = self.branches.mpec.multipliers(&solution.point);
        let declared = x[..compiled.model.dim()].to_vec();
        let Some(base) = self.followers.appraise(declared, multipliers, kinks, solution.residual)? else {
            return Ok(None);
        };
        let first_order = self.branches.first_order(solution)?;
        let is_doubtful = self.branches.hides_branches(solution, &first_order)?;
        let mixed = if is_doubtful { DIRECTIONS_IN_DOUBT } else { POLLED_DIRECTIONS };
        let [lower, upper] = self.followers.bounds();
        let lengths_for = |reach: &dyn Fn(usize) -> f64| -> Vec<f64> {
            let length =
                |(j, &i): (usize, &usize)| polls::control_length(x[i], reach(i), [lower[j], upper[j]]);
            controls.iter().enumerate().map(length).collect()
        };
        let lengths = lengths_for(&|i| first_order.lengths[i]);
        let margin = POLL_MARGIN * self.branches.tracker.options.tol;
        let directions = || polls::directions(controls.len(), POLLED_AXES, mixed);
        let mut gain = self.followers.poll(&base, margin, &lengths, directions())?;
        // Beside the origin all lengths are tiny, which says nothing of the model's units.
        let plain = lengths_for(&|_| f64::INFINITY);
        if gain.is_none() && lengths.iter().zip(&plain).any(|(length, plain)| *length < polls::FAR * plain) {
            gain = self.followers.poll(&base, margin, &plain, directions())?;
        }
        if gain.is_none() && may_bend { self.followers.poll_equilibria(&base, margin) } else { Ok(gain) }
    }

    pub fn lift_answer(&self, answer: &Answer) -> Result<PrimalDualPoint> {
        self.lift(
            &self.followers.whole.unknowns(&answer.x, &answer.multipliers, &answer.kinks)?,
            &answer.multipliers,
        )
    }

    /// The point of the MPEC with these unknowns of the followers, and these multipliers if they are known.
    pub fn lift(&self, z: &[f64], multipliers: &[f64]) -> Result<PrimalDualPoint> {
        let mut unknowns = z.to_vec();
        unknowns.resize(self.branches.dim(), 0.0);
        for (&at, &multiplier) in self
            .branches
            .mpec
            .multiplier_unknowns
            .iter()
            .zip(multipliers)
            .filter(|(_, multiplier)| multiplier.is_finite())
        {
            unknowns.get_mut(at).into_iter().for_each(|unknown| *unknown = multiplier);
        }
        self.branches.lift(&unknowns)
    }

    /// Keeps the nearest point, and returns the most by which a pair fails at this one. That is infinite if it has run
    /// away, since no branch is then near.
    fn note(&mut self, point: &PrimalDualPoint, has_converged: bool) -> Result<f64> {
        let mismatch = self.branches.mismatch(&point.x);
        let units = &self.branches.units;
        if mismatch <= NEAR && self.branches.loss_at(&point.x)? < -UNBOUNDED * units.loss {
            let growth = |i: &usize| point.x[*i].abs() / units.unknowns[*i];
            let largest =
                (0..self.followers.whole.compiled.model.dim()).max_by(|a, b| growth(a).total_cmp(&growth(b)));
            self.found.runaway = largest.filter(|_| all_finite(&point.x)).map(|i| (point.x.clone(), i));
            return Ok(f64::INFINITY);
        }
        if self.found.nearest.as_ref().is_none_or(|(_, least)| has_converged && mismatch < *least) {
            self.found.nearest =
                Some((point.x.clone(), if has_converged { mismatch } else { f64::INFINITY }));
        }
        Ok(mismatch)
    }

    /// The penalty method, with a weight that grows tenfold in each round. The penalty is exact: from some weight on
    /// the pairs hold, and the end of the descent shows the branch.
    fn penalize(&mut self, start: &PrimalDualPoint) -> Result<()> {
        let mut point = start.clone();
        let mut failures = 0;
        let mut tried_mismatch = f64::INFINITY;
        for decade in 0..=DECADES {
            self.branches.tracker.stage = "penalty";
            let has_converged = self.branches.relax(&mut point, Relaxation::Penalty(10f64.powi(decade)))?;
            let mismatch = self.note(&point, has_converged)?;
            // Unless the pairs have come nearer, the branch would be the one that has failed.
            if mismatch <= NEAR && mismatch <= 0.5 * tried_mismatch {
                if self.settle(point.clone())? {
                    break;
                }
                tried_mismatch = mismatch;
            }
            // Too small a penalty may leave the program unbounded. Where the pairs hold, a larger one would only
            // return to the same point.
            if !has_converged || mismatch <= EXACT || mismatch.is_infinite() {
                point = start.clone();
                tried_mismatch = f64::INFINITY;
                failures += 1;
            }
            if failures == MAX_FAILURES {
                break;
            }
        }
        Ok(())
    }

    /// Scholtes' relaxation, with a bound that shrinks tenfold in each round.
    fn tighten(&mut self, start: &PrimalDualPoint) -> Result<()> {
        let mut point = start.clone();
        for decade in 0..=DECADES {
            self.branches.tracker.stage = "relaxation";
            let most = 0.1f64.powi(decade);
            let has_converged = self.branches.relax(&mut point, Relaxation::Bound(most))?;
            let is_near = self.note(&point, has_converged)? <= NEAR && most <= NEAR;
            // A branch nearby can't be better than its relaxation, and nor can a tighter relaxation.
            let loss = self.branches.loss_at(&point.x)?;
            let may_gain = self.found.best.as_ref().is_none_or(|best| loss < best.solution.loss);
            if has_converged && !may_gain && decade > 0 {
                break;
            }
            let is_due = is_near || !has_converged || decade == DECADES;
            if is_due && may_gain && self.settle(point.clone())? || !has_converged && decade > 0 {
                break;
            }
            if !has_converged {
                point = start.clone();
            }
        }
        Ok(())
    }

    /// Both relaxations, from the start and else from the followers' answer there. With `takes_any`, all solutions are
    /// as good.
    pub fn relax(&mut self, start: &[f64], takes_any: bool) -> Result<()> {
        let mut point = self.lift(start, &[])?;
        self.branches.choose_units(&point.x)?;
        for is_last in [false, true] {
            self.penalize(&point)?;
            if !(self.found.best.is_some() && (takes_any || self.branches.live_pairs().next().is_none())) {
                self.tighten(&point)?;
            }
            if self.found.best.is_some() || is_last || self.settle(point)? {
                break;
            }
            let Some(answer) = self.followers.answer_from(start, FOLLOWER_ITERATIONS)? else { break };
            point = self.lift_answer(&answer)?;
            if self.settle(point.clone())? {
                break;
            }
        }
        Ok(())
    }

    /// The penalty method from other starts, since the violation of the constraints may have local minima too.
    pub fn restart(&mut self, start: &[f64]) -> Result<()> {
        for (number, reach) in (1..).zip(RESTARTS) {
            if self.found.best.is_some() {
                break;
            }
            let ProgramBounds { lower, upper } = &self.branches.limits;
            let moved = |(i, x): (usize, &f64)| {
                let draw = uniform_hash(number * start.len() + i);
                let length = reach * (x.abs() + 1.0);
                // Clipping would put all narrowly bounded variables on a corner, where a model is often undefined.
                let width = upper[i] - lower[i];
                if width <= 2.0 * length.abs() { lower[i] + draw * width } else { x + length * (0.5 + draw) }
            };
            let point = self.lift(&start.iter().enumerate().map(moved).collect::<Vec<_>>(), &[])?;
            self.penalize(&point)?;
        }
        Ok(())
    }
}

//! One player's problem at a point: the Hessian of its Lagrangian, and its strongly active bounds, constraints and
//! kinks.
//!
//! Only those with a clearly nonzero multiplier count as active. One that is tight with a zero multiplier can be left
//! at no first-order cost, so the second-order test must cover the directions that leave it.

use std::convert::identity;

use equipoise_expression::KinkShape;
use equipoise_linalg::vector::{larger, norm, smaller};
use equipoise_problem::bifunction::StationaryPoint;
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Result};
use equipoise_verdict::Neighbourhood;

use super::chain::Entries;
use super::hessian::{PlayerHessian, difference, local_row};
use super::jacobians::PlayerJacobian;
use super::rows::{self, LinearRow, PlayerRows};
use super::scales::{CURVATURE_RANGE, POINT_ERROR};
use crate::compile::Compiled;
use crate::compile::conditions::LiftedKink;

/// A force or a multiplier counts as nonzero above this fraction of the variable's force scale.
const SIGNIFICANT: f64 = 1e-6;
/// The length of a small move, as a fraction of the size of the player's variables. A kink beyond it is ignored.
const SMALL_MOVE: f64 = 2e-2;

/// A player is on a kink if its distance is below this fraction of that size.
const ON_KINK: f64 = 1e-8;

/// What all players share at one point.
pub(super) struct CandidatePoint<'a> {
    pub compiled: &'a Compiled,
    pub region: &'a Region,
    pub at: StationaryPoint<'a>,
    /// x with its aggregates, and the sizes that [`Region::complete_aggregates`] gives.
    pub z: Vec<f64>,
    z_sizes: Vec<f64>,
    /// The weight of each kink.
    weights: Vec<f64>,
    /// See [`rows::columns`].
    columns: Vec<Entries>,
    /// Each unknown's position for the present player, and `usize::MAX` between players.
    local: Vec<usize>,
}

impl<'a> CandidatePoint<'a> {
    pub fn new(
        compiled: &'a Compiled,
        region: &'a Region,
        at: StationaryPoint<'a>,
        weights: Vec<f64>,
    ) -> Self {
        let mut z = at.x.to_vec();
        z.resize(region.width(), 0.0);
        let z_sizes = region.complete_aggregates(&mut z);
        Self {
            compiled,
            region,
            at,
            z,
            z_sizes,
            weights,
            columns: rows::columns(region),
            local: vec![usize::MAX; region.dim],
        }
    }
}

/// An active constraint that is no row of K, or an active kink. Moves along it keep the force on `unknown` constant,
/// less the force on `less` if there is one.
pub(super) struct ActiveConstraint {
    pub unknown: usize,
    pub less: Option<usize>,
    pub normal: Entries,
    pub is_weak: bool,
}

/// Which constraints and kinks count as active.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Activity {
    /// Those whose forces stay significant as the variables move, which a proof needs.
    Strong,
    /// Those whose forces are significant at the point itself. No guess at the variables' units enters that.
    Any,
}

pub(super) struct LocalProblem<'a> {
    pub player: usize,
    pub own: &'a [usize],
    pub jacobian: &'a PlayerJacobian<'a>,
    pub hessian: PlayerHessian,
    diagonal: Vec<f64>,
    /// The Hessian's change over a move that is within the point's error.
    pub hessian_change: PlayerHessian,
    /// Whether each variable is fixed, or on a strongly active bound.
    pub is_bound_active: Vec<bool>,
    pub rows: PlayerRows,
    pub active: Vec<ActiveConstraint>,
    /// Whether the Hessian and the active constraints describe all small moves, so that the second-order test
    /// applies.
    pub is_smooth: bool,
    /// For each variable, the size of its force's terms plus the force's change over a move as long as the variables.
    force_scales: Vec<f64>,
}

impl<'a> LocalProblem<'a> {
    pub fn new<'model: 'a>(
        candidate: &mut CandidatePoint<'model>,
        player: usize,
        jacobian: &'a PlayerJacobian,
        activity: Activity,
        around: &Neighbourhood,
        cx: Context,
    ) -> Result<Self> {
        let own = &candidate.compiled.model.players[player].controls[..];
        let aggregates = candidate.at.x.len()
            ..candidate.at.x.len() + jacobian.large.map_or(0, |large| large.aggregates.len());
        let moved = || own.iter().copied().chain(aggregates.clone());
        candidate.local.resize(aggregates.end, usize::MAX);
        moved().enumerate().for_each(|(at, i)| candidate.local[i] = at);
        let hessian_in = |matrix| PlayerHessian::new(matrix, own, aggregates.clone(), &candidate.local, cx);
        let hessian = hessian_in(&jacobian.matrix)?;
        let perturbed = jacobian.perturbed.as_ref().map(hessian_in).transpose()?;
        let mut row_sums = hessian.row_sums();
        for (sum, other) in row_sums.iter_mut().zip(perturbed.iter().flat_map(PlayerHessian::row_sums)) {
            *sum = larger(*sum, other);
        }
        let length = if activity == Activity::Strong { around.common } else { 0.0 };
        let force_scales =
            own.iter().zip(row_sums).map(|(&i, sum)| candidate.at.sizes[i] + length * sum).collect();
        let mut problem = Self {
            player,
            own,
            jacobian,
            diagonal: hessian.diagonal(identity),
            hessian_change: hessian.change_to(perturbed.as_ref()),
            rows: PlayerRows::new(candidate.region, &candidate.columns, own, hessian.chain.clone()),
            hessian,
            is_bound_active: Vec::new(),
            active: Vec::new(),
            is_smooth: !candidate.compiled.conditions.has_nonconvex_kinks(player),
            force_scales,
        };
        problem.find_rows(candidate, around);
        problem.find_active_bounds(candidate, around);
        if candidate.compiled.dim() > candidate.compiled.model.dim() {
            problem.find_active_constraints(candidate, around);
        }
        moved().for_each(|i| candidate.local[i] = usize::MAX);
        Ok(problem)
    }

    /// The axis along which negative curvature outweighs the force soonest, if there is any.
    pub fn concave_axis(&self, at: StationaryPoint) -> Option<Vec<f64>> {
        let distance = |k: &usize| at.gradient[self.own[*k]].abs() / -self.diagonal[*k];
        let concave = (0..self.own.len()).filter(|&k| self.diagonal[k] < 0.0);
        let nearest = concave.min_by(|a, b| distance(a).total_cmp(&distance(b)))?;
        Some((0..self.own.len()).map(|k| f64::from(k == nearest)).collect())
    }

    /// Whether multiplier × normal is a significant force on some variable.
    fn is_significant(&self, multiplier: f64, normal: &Entries) -> bool {
        let is_felt =
            |&(k, entry): &(usize, f64)| multiplier * entry.abs() > SIGNIFICANT * self.force_scales[k];
        multiplier > 0.0 && self.rows.chain.stated(normal).iter().any(is_felt)
    }

    /// For each variable, the largest negative curvature as it leaves its bound, alone or with another that does.
    fn negative_curvatures(&self, around: &Neighbourhood) -> Vec<f64> {
        let is_cornered =
            |j: usize| (around.distances_to_bounds[j][0] == 0.0) != (around.distances_to_bounds[j][1] == 0.0);
        let descents = self.hessian.steepest_descents(|k| around.inward(k, 1.0), is_cornered);
        // A loss like −x³ has no curvature on the bound itself, so the Hessian's change is extrapolated.
        let extrapolated = self
            .hessian_change
            .diagonal(identity)
            .into_iter()
            .map(|change| -change * CURVATURE_RANGE / POINT_ERROR);
        descents
            .into_iter()
            .zip(extrapolated)
            .map(|(descent, extrapolated)| larger(descent, extrapolated))
            .collect()
    }

    /// Whether the multiplier's first-order cost still exceeds the gain from negative curvature, at the end of a
    /// small move off the constraint.
    fn outweighs_curvature(&self, multiplier: f64, normal: &Entries, around: &Neighbourhood) -> bool {
        let normal = self.rows.chain.stated(normal);
        let free = || normal.iter().filter(|(k, _)| !around.distances_to_bounds[*k].contains(&0.0));
        let squares: f64 = free().map(|(_, entry)| entry * entry).sum();
        let diagonal_curvature: f64 = free().map(|&(k, entry)| self.diagonal[k] * entry * entry).sum();
        multiplier * squares.powf(1.5) >= -diagonal_curvature * SMALL_MOVE * around.common
    }

    fn find_rows(&mut self, candidate: &CandidatePoint, around: &Neighbourhood) {
        let Some(multipliers) = candidate.at.multipliers else {
            return self.rows.guess_active(candidate.region, &candidate.z, &candidate.z_sizes);
        };
        for k in 0..self.rows.all.len() {
            let LinearRow { index, ref normal, is_active, .. } = self.rows.all[k];
            if !is_active && multipliers[index] > 0.0 {
                let is_weak = !self.outweighs_curvature(multipliers[index], normal, around);
                self.rows.all[k].is_active = self.is_significant(multipliers[index], normal);
                self.rows.all[k].is_weak = is_weak;
            }
        }
    }

    fn find_active_bounds(&mut self, candidate: &CandidatePoint, around: &Neighbourhood) {
        let negative_curvatures = self.negative_curvatures(around);
        let within = &candidate.compiled.model.within;
        let is_bound_active = |(k, &i): (usize, &usize)| {
            // Without the multipliers, it isn't known how much of a force a row or a set takes.
            let is_known = candidate.at.multipliers.is_some()
                || (candidate.columns[i].is_empty()
                    && !within.iter().any(|(first, set)| (*first..first + set.dim).contains(&i)));
            let force = candidate.at.gradient[i];
            // With negative curvature, the force may change its sign within a small move.
            let least = larger(
                SIGNIFICANT * self.force_scales[k],
                negative_curvatures[k] * SMALL_MOVE * around.common,
            );
            around.distances_to_bounds[k] == [0.0; 2]
                || (is_known && around.is_blocked(k, -force) && force.abs() > least)
        };
        self.is_bound_active = self.own.iter().enumerate().map(is_bound_active).collect();
    }

    fn find_active_constraints(&mut self, candidate: &CandidatePoint, around: &Neighbourhood) {
        let conditions = &candidate.compiled.conditions;
        for (unknown, constraint) in conditions.binding(&candidate.compiled.model, self.player) {
            let normal = local_row(&self.jacobian.matrix, unknown, &candidate.local);
            if !normal.is_empty()
                && (constraint.is_equation || self.is_significant(candidate.at.x[unknown], &normal))
            {
                if constraint.moving.is_some() {
                    // Its row of the Jacobian is not its normal, so it may guide the search but not the test.
                    self.active.push(ActiveConstraint { unknown, less: None, normal, is_weak: true });
                    continue;
                }
                let is_weak = !(constraint.is_equation
                    || self.outweighs_curvature(candidate.at.x[unknown], &normal, around));
                // If the constraint is on a kink of its own, the subgradient in the forces differs from its Jacobian
                // row.
                self.is_smooth &= conditions.kinks.is_empty()
                    || normal.iter().all(|&(k, entry)| {
                        let row = self
                            .own
                            .get(k)
                            .copied()
                            .unwrap_or_else(|| candidate.at.x.len() + k - self.own.len());
                        (self.jacobian.matrix.get(row, unknown) + entry).abs() <= SIGNIFICANT * entry.abs()
                    });
                self.active.push(ActiveConstraint { unknown, less: None, normal, is_weak });
            }
        }
        for (kink, &weight) in conditions.kinks.iter().zip(&candidate.weights) {
            // A kink in a slack constraint, or under a parameter of zero, is no part of the Lagrangian.
            let is_absent = weight == 0.0 && kink.has_given_weight;
            if !is_absent && kink.player.is_none_or(|player| player == self.player) {
                self.add_kink(candidate, around, kink, weight);
            }
        }
    }

    /// Adds a kink's active constraints. The Hessian is that of a convex combination of its pieces. With a positive
    /// weight the loss lies above that combination, so the second-order test stays valid. Any other kink must be out
    /// of reach of small moves.
    fn add_kink(
        &mut self,
        candidate: &CandidatePoint,
        around: &Neighbourhood,
        kink: &LiftedKink,
        weight: f64,
    ) {
        let unknowns = kink.unknowns.clone();
        let shares = &candidate.at.x[unknowns.clone()];
        let normals: Vec<Entries> =
            unknowns.clone().map(|k| local_row(&self.jacobian.matrix, k, &candidate.local)).collect();
        let is_constant = candidate.compiled.model.tape.constant_at(kink.weight).is_some();
        // A constant weight is in the normals already.
        let multiplier = if is_constant { 1.0 } else { weight };
        let is_convex = is_constant || normals.iter().any(|normal| self.is_significant(multiplier, normal));
        let reach = normals
            .iter()
            .flat_map(|normal| self.rows.chain.stated(normal))
            .map(|(_, entry)| SMALL_MOVE * around.common * entry.abs())
            .sum::<f64>();
        let distance = |k: usize| kink.piece(k, candidate.at.x, candidate.at.force).abs();
        let distant = unknowns.clone().filter(|&k| distance(k) > reach).count();
        let to_constraint = |(unknown, normal): (usize, Entries)| ActiveConstraint {
            unknown,
            less: None,
            normal,
            is_weak: false,
        };
        // How far the subgradient is inside the subdifferential.
        let depth = match (kink.shape, shares) {
            (KinkShape::Maximum, [share]) => smaller(*share, 1.0 - share),
            (KinkShape::Norm, _) => 1.0 - norm(shares),
            (KinkShape::PowerNorm(_) | KinkShape::Choice(_), _) => return self.is_smooth = false,
            (KinkShape::Maximum, _) => {
                self.is_smooth &= is_convex || distant + 1 >= shares.len();
                let weighted: Vec<usize> =
                    (0..shares.len()).filter(|&piece| is_convex && shares[piece] > SIGNIFICANT).collect();
                for pair in weighted.windows(2) {
                    let normal = difference(&normals[pair[0]], &normals[pair[1]]);
                    if self.is_significant(multiplier * smaller(shares[pair[0]], shares[pair[1]]), &normal) {
                        let [unknown, less] = [pair[0], pair[1]].map(|piece| unknowns.start + piece);
                        self.active.push(ActiveConstraint {
                            unknown,
                            less: Some(less),
                            normal,
                            is_weak: false,
                        });
                    }
                }
                return;
            }
        };
        // Away from its tip a norm of several pieces curves too, and the Hessian lacks that.
        self.is_smooth &= is_convex || (distant > 0 && (shares.len() == 1 || weight >= 0.0));
        // The unknowns may say that the player is on the kink although it is not, within what its own variables can
        // change.
        let is_near = |k: usize| distance(k) <= ON_KINK * reach / SMALL_MOVE;
        self.is_smooth &=
            is_constant || depth <= SIGNIFICANT || reach == 0.0 || unknowns.clone().all(is_near);
        let active: Vec<ActiveConstraint> = unknowns
            .zip(normals)
            .filter(|(_, normal)| depth > SIGNIFICANT && self.is_significant(multiplier * depth, normal))
            .map(to_constraint)
            .collect();
        self.active.extend(active);
    }
}

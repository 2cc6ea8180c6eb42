//! From a description to its conditions of equilibrium: one force for each unknown.
//!
//! Shared linear constraints stay rows of K. Any other constraint gets its multiplier as a further unknown. So
//! does a convex kink, whose unknowns are the multipliers of its epigraph: the weights of its pieces in the subgradient.

use std::collections::BTreeSet;
use std::sync::Arc;

use equipoise_expression::{
    Binary, Dependence, Id, Kink, KinkShape, Leaf, ONE, Owners, Slopes, Subgraph, Tape, Term, Unary, ZERO,
};
use equipoise_linalg::TooLarge;
use equipoise_linalg::vector::norm;
use equipoise_problem::set::Region;
use equipoise_problem::{Watch, set};

use crate::description::{Constraint, Description};

type Result<T> = std::result::Result<T, TooLarge>;

/// Where a constraint's multiplier is found.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Price {
    Inequality(usize),
    Equation(usize),
    Unknown(usize),
    /// The number of a constraint among the leader's.
    Leader(usize),
}

/// A kink whose slopes are unknowns. Where its weight is negative it is a peak, on which a player must not rest.
pub(crate) struct Ridge {
    /// `None` in a shared constraint.
    pub player: Option<usize>,
    pub weight: Id,
    pub shape: KinkShape,
    /// The unknowns that weigh its pieces.
    pub unknowns: std::ops::Range<usize>,
}

#[derive(Default)]
pub(crate) struct Conditions {
    pub forces: Vec<Id>,
    pub lower: Vec<Id>,
    pub upper: Vec<Id>,
    pub start: Vec<f64>,
    pub within: Vec<(usize, Arc<Region>)>,
    /// The values of the shared linear constraints: inequalities, and equations.
    pub rows: [Vec<Id>; 2],
    pub prices: Arc<[Price]>,
    /// The unknowns that are multipliers of constraints.
    pub multipliers: std::ops::Range<usize>,
    pub ridges: Vec<Ridge>,
    /// The players, and `None` for shared constraints, with a kink that is plainly concave or with a jump.
    peaks: BTreeSet<Option<usize>>,
    /// Each player's loss with its curved and private constraints at their prices.
    pub lagrangians: Vec<Id>,
    /// The dependence of each node, as far as a choice has asked for it.
    known: Vec<Dependence>,
    /// While the gradients are taken: who can change each node, and room.
    owners: Owners,
    part: Subgraph,
}

impl Conditions {
    /// The variables with their sets, and the multipliers. No player's force is in yet.
    pub fn of_constraints(model: &mut Description, known: &mut Vec<Dependence>) -> Result<Self> {
        let Description { tape, lower, upper, start, within, forces, constraints, players, .. } = model;
        let lower = lower.clone();
        let upper = upper.clone();
        let start = start.clone();
        let within = within.clone();
        let forces = forces.clone();
        let mut own = Self { forces, lower, upper, start, within, ..Self::default() };
        tape.survey(known)?;
        let mut leaders = 0..;
        let mut prices = Vec::with_capacity(constraints.len());
        for constraint in &*constraints {
            let price = if constraint.player == Some(players.len()) {
                Price::Leader(leaders.next().unwrap_or(0))
            } else if constraint.player.is_none() && !known[constraint.value as usize].is_nonlinear {
                let rows = &mut own.rows[usize::from(constraint.is_equation)];
                rows.push(constraint.value);
                (if constraint.is_equation { Price::Equation } else { Price::Inequality })(rows.len() - 1)
            } else {
                let tape = tape.own()?;
                let slack = tape.sum([(-1.0, constraint.value)])?;
                let least = if constraint.is_equation { f64::NEG_INFINITY } else { 0.0 };
                own.add_unknown(tape, slack, [least, 0.0, f64::INFINITY])?;
                Price::Unknown(own.forces.len() - 1)
            };
            prices.push(price);
        }
        own.prices = prices.into();
        own.multipliers = model.dim()..own.forces.len();
        Ok(own)
    }

    /// Whether the model's n variables are all unknowns, and have only bounds.
    pub fn is_on_box(&self, n: usize) -> bool {
        self.forces.len() == n && self.within.is_empty() && self.prices.is_empty()
    }

    /// The constraints that bind this player and are no rows of K, each with its multiplier's unknown.
    pub fn binding<'a>(
        &'a self,
        model: &'a Description,
        player: usize,
    ) -> impl Iterator<Item = (usize, &'a Constraint)> {
        self.prices.iter().zip(&model.constraints).filter_map(move |(price, constraint)| match price {
            Price::Unknown(unknown) if constraint.player.is_none_or(|own| own == player) => {
                Some((*unknown, constraint))
            }
            _ => None,
        })
    }

    /// Moves the kinks' unknowns from their start to where their `forces` at that start press them.
    pub fn choose_pieces(
        &self,
        tape: &Tape,
        z: &mut [f64],
        forces: &[f64],
        (lower, upper): (&[f64], &[f64]),
    ) {
        let first = self.multipliers.end;
        for i in (first..z.len()).filter(|&i| forces[i] != 0.0 && (upper[i] - lower[i]).is_finite()) {
            z[i] = if forces[i] > 0.0 { lower[i] } else { upper[i] };
        }
        for Ridge { shape, unknowns, weight, .. } in &self.ridges {
            let own = &forces[unknowns.clone()];
            match shape {
                KinkShape::Norm if norm(own).is_normal() => {
                    unknowns.clone().for_each(|i| z[i] = -forces[i] / norm(own))
                }
                KinkShape::Maximum if own.len() > 1 => {
                    let top = unknowns.clone().min_by(|&a, &b| forces[a].total_cmp(&forces[b]));
                    unknowns.clone().for_each(|i| z[i] = f64::from(Some(i) == top));
                    let size = tape.constant_at(*weight).unwrap_or(1.0);
                    z[unknowns.end] = top.map_or(0.0, |top| -forces[top] / size);
                }
                KinkShape::PowerNorm(_) => z[unknowns.clone()].copy_from_slice(&self.start[unknowns.clone()]),
                _ => {}
            }
        }
    }

    pub fn has_peaks(&self, player: usize) -> bool {
        self.peaks.contains(&None) || self.peaks.contains(&Some(player))
    }

    pub fn has_only_convex_kinks(&self, tape: &Tape, player: usize) -> bool {
        let mut own = self.ridges.iter().filter(|ridge| ridge.player.is_none_or(|own| own == player));
        !self.has_peaks(player) && own.all(|ridge| tape.constant_at(ridge.weight).is_some())
    }

    fn add_unknown(&mut self, tape: &mut Tape, force: Id, [lower, start, upper]: [f64; 3]) -> Result<Id> {
        self.lower.push(tape.constant(lower)?);
        self.upper.push(tape.constant(upper)?);
        self.start.push(start);
        self.forces.push(force);
        tape.leaf(Leaf::Variable, self.forces.len() - 1)
    }

    /// Adds the gradient of each player's Lagrangian, and the forces of the shared curved constraints.
    pub fn add_players(
        &mut self,
        model: &mut Description,
        known: &mut Vec<Dependence>,
        watch: &Watch,
    ) -> equipoise_problem::Result<()> {
        let n = model.dim();
        if model.players.is_empty() && self.multipliers.is_empty() {
            return Ok(());
        }
        if model.players.len() > 1 {
            self.owners = model.owners(&*model.tape)?;
        }
        let Description { tape, players, constraints, .. } = model;
        let tape = tape.own()?;
        let mut priced: Vec<Vec<Term>> = vec![Vec::new(); players.len() + 1];
        for (constraint, price) in constraints.iter().zip(&*self.prices) {
            if let Price::Unknown(unknown) = *price {
                let multiplier = tape.leaf(Leaf::Variable, unknown)?;
                priced[constraint.player.unwrap_or(players.len())]
                    .push((1.0, tape.binary(Binary::Multiply, multiplier, constraint.value)?));
            }
        }
        let shared = tape.sum(priced[players.len()].iter().copied())?;
        for (number, player) in players.iter().enumerate() {
            watch.look()?;
            let kind = if player.is_general { Leaf::Deviation } else { Leaf::Variable };
            priced[number].push((1.0, player.loss));
            self.add_gradient(tape, &priced[number], (kind, &player.controls), Some(number))?;
            let parts = priced[number].iter().copied().chain([(1.0, shared)]);
            let lagrangian = if player.is_general { ZERO } else { tape.sum(parts)? };
            tape.survey(known)?;
            self.peaks.extend(known[lagrangian as usize].has_jumps.then_some(Some(number)));
            self.lagrangians.push(lagrangian);
        }
        if !priced[players.len()].is_empty() {
            self.add_gradient(
                tape,
                &priced[players.len()],
                (Leaf::Variable, &(0..n).collect::<Vec<_>>()),
                None,
            )?;
        }
        (self.owners, self.part) = Default::default();
        if players.iter().any(|player| player.is_general) {
            let variables = (0..n).map(|i| tape.leaf(Leaf::Variable, i)).collect::<Result<Vec<_>>>()?;
            let roots: Vec<Id> =
                self.forces.iter().copied().chain(self.ridges.iter().map(|ridge| ridge.weight)).collect();
            let mut on_diagonal = tape.substitute(&roots, |kind, i| {
                variables.get(i).copied().filter(|_| kind == Leaf::Deviation)
            })?;
            self.ridges
                .iter_mut()
                .zip(on_diagonal.drain(self.forces.len()..))
                .for_each(|(ridge, weight)| ridge.weight = weight);
            self.forces = on_diagonal;
        }
        Ok(())
    }

    fn add_gradient(
        &mut self,
        tape: &mut Tape,
        roots: &[Term],
        (kind, controls): (Leaf, &[usize]),
        player: Option<usize>,
    ) -> Result<()> {
        let leaves = controls.iter().map(|&i| tape.leaf(kind, i)).collect::<Result<Vec<_>>>()?;
        let (owners, mut part) = (std::mem::take(&mut self.owners), std::mem::take(&mut self.part));
        let may_vary =
            |id: Id| kind == Leaf::Deviation || player.is_none_or(|player| owners.may_depend(id, player));
        let gradient =
            tape.gradient_within(
                roots,
                &leaves,
                (&mut part, may_vary),
                &mut |tape, kink| match kink.shape {
                    KinkShape::Choice(test) => self.weigh_branches(tape, test, &kink.pieces),
                    _ => self.weigh_pieces(tape, kink, player),
                },
            )?;
        (self.owners, self.part) = (owners, part);
        for (&i, slope) in controls.iter().zip(gradient) {
            self.forces[i] = tape.binary(Binary::Add, self.forces[i], slope)?;
        }
        Ok(())
    }

    /// Lets a player rest where two branches meet, by a mix of their slopes. A search decides whether it would.
    fn weigh_branches(&mut self, tape: &mut Tape, test: Id, pieces: &[Id]) -> Result<Slopes> {
        tape.survey(&mut self.known)?;
        if pieces.iter().any(|&piece| self.known[piece as usize].may_be_undefined) {
            return Ok(None);
        }
        let share = self.add_unknown(tape, test, [0.0, 0.5, 1.0])?;
        Ok(Some(vec![share, tape.binary(Binary::Subtract, ONE, share)?]))
    }

    /// Makes the slopes of a kink unknowns, unless it is plainly concave.
    fn weigh_pieces(
        &mut self,
        tape: &mut Tape,
        Kink { shape, pieces, weight }: Kink,
        player: Option<usize>,
    ) -> Result<Slopes> {
        // Scaled by the weight, the new conditions are skew to the old, which keeps a monotone problem monotone.
        let size = tape.constant_at(weight).unwrap_or(1.0);
        let first = self.forces.len();
        if size < 0.0 {
            self.peaks.insert(player);
            return Ok(None);
        }
        let free = [f64::NEG_INFINITY, 0.0, f64::INFINITY];
        let mut slopes = Vec::new();
        match (shape, &pieces[..]) {
            (KinkShape::Maximum, &[a, b]) => {
                let lead = tape.sum([(-size, a), (size, b)])?;
                let share = self.add_unknown(tape, lead, [0.0, 0.5, 1.0])?;
                slopes = vec![share, tape.binary(Binary::Subtract, ONE, share)?];
            }
            (KinkShape::Maximum, _) => {
                let level = tape.leaf(Leaf::Variable, first + pieces.len())?;
                for &piece in &pieces {
                    let room = tape.sum([(size, level), (-size, piece)])?;
                    slopes.push(self.add_unknown(
                        tape,
                        room,
                        [0.0, 1.0 / pieces.len() as f64, f64::INFINITY],
                    )?);
                }
                let missing = tape.sum(slopes.iter().map(|&share| (-size, share)).chain([(size, ONE)]))?;
                self.add_unknown(tape, missing, free)?;
            }
            (KinkShape::Choice(_), _) => return Ok(None),
            (KinkShape::PowerNorm(p), _) => slopes = self.weigh_power_norm(tape, &pieces, p)?,
            (KinkShape::Norm, _) => {
                for &piece in &pieces {
                    let pull = tape.sum([(-size, piece)])?;
                    slopes.push(self.add_unknown(
                        tape,
                        pull,
                        if pieces.len() == 1 { [-1.0, 0.0, 1.0] } else { free },
                    )?);
                }
                if pieces.len() > 1 {
                    self.within.push((
                        first,
                        Arc::new(
                            set::ball(vec![0.0; pieces.len()], 1.0)
                                .map_err(|_| TooLarge::of::<Id>(pieces.len()))?,
                        ),
                    ));
                }
            }
        }
        let unknowns = first..self.forces.len().min(first + pieces.len());
        self.ridges.push(Ridge { player, weight, shape, unknowns });
        Ok(Some(slopes))
    }

    /// The pieces are a multiple t of a direction v, which has length one unless t is zero. The slopes are the powers
    /// p − 1 of v. Whichever of the two is a smooth function of the other, that other is the unknown.
    fn weigh_power_norm(&mut self, tape: &mut Tape, pieces: &[Id], p: f64) -> Result<Vec<Id>> {
        let first = self.forces.len();
        let length = tape.leaf(Leaf::Variable, first + pieces.len())?;
        let exponent = tape.constant((p - 1.0).max(1.0 / (p - 1.0)) - 1.0)?;
        let mut slopes = Vec::new();
        let mut room = vec![(1.0, ONE)];
        for (at, &piece) in pieces.iter().enumerate() {
            let unknown = tape.leaf(Leaf::Variable, first + at)?;
            let power = tape
                .unary(Unary::Abs, unknown)
                .and_then(|size| tape.binary(Binary::Power, size, exponent))?;
            let power = tape.binary(Binary::Multiply, unknown, power)?;
            let [direction, slope] = if p > 2.0 { [unknown, power] } else { [power, unknown] };
            let miss = tape
                .binary(Binary::Multiply, length, direction)
                .and_then(|part| tape.binary(Binary::Subtract, part, piece))?;
            self.add_unknown(tape, miss, [-1.0, 0.5 / pieces.len() as f64, 1.0])?;
            room.push((-1.0, tape.binary(Binary::Multiply, direction, slope)?));
            slopes.push(slope);
        }
        let room = tape.sum(room)?;
        self.add_unknown(tape, room, [0.0, 1.0, f64::INFINITY]).map(|_| slopes)
    }
}

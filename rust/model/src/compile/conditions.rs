//! From a description to its equilibrium conditions: the players' KKT conditions, with one force for each unknown.
//!
//! ```text
//!   force on xᵢ = Fᵢ + ∂/∂xᵢ (loss of its player + Σₖ λₖ gₖ)
//!   force on λₖ = −gₖ
//! ```
//!
//! The sum is over the shared nonlinear constraints gₖ ≤ 0 or gₖ = 0, and the player's private ones. Shared linear
//! constraints stay rows of K, unless the model uses their prices. A convex kink gets unknowns too: the weights of its pieces in the subgradient, which
//! are the multipliers of its epigraph form. The unknowns are ordered: variables, multipliers, weights of pieces.
//!
//! A general bifunction f(x, y) and a moving constraint g(y, x) are differentiated in y alone, and then taken at y = x.

use std::collections::BTreeSet;
use std::sync::Arc;

use equipoise_expression::{
    Binary, Id, Kink, KinkPartials, KinkShape, Leaf, Node, ONE, Owners, Program, Subgraph, Tape, Term, Unary,
    VaryingNodes, ZERO,
};
use equipoise_linalg::TooLarge;
use equipoise_linalg::vector::norm;
use equipoise_problem::error::require;
use equipoise_problem::set::Region;
use equipoise_problem::{Watch, set};

use crate::description::{Constraint, Description, on_diagonal};

type Result<T> = std::result::Result<T, TooLarge>;

/// Where a constraint's multiplier is found.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum MultiplierPlace {
    Inequality(usize),
    Equation(usize),
    Unknown(usize),
    /// The number of a constraint among the leader's.
    Leader(usize),
}

/// A kink whose subgradient is given by unknowns. Where its weight is negative it is concave, and a stationary point
/// on it is no minimum.
pub(crate) struct LiftedKink {
    /// `None` in a shared constraint.
    pub player: Option<usize>,
    /// The derivative of the Lagrangian in the kink's value.
    pub weight: Id,
    /// Whether the weight depends only on parameters and multipliers, which no move of a player changes.
    pub has_given_weight: bool,
    pub shape: KinkShape,
    /// The unknowns that weigh its pieces.
    pub unknowns: std::ops::Range<usize>,
    /// The unknown that holds a norm's value, if it has one. See [`Conditions::weigh_power_norm`].
    pub length: Option<usize>,
}

/// The player whose gradient passes through a kink, and the kink's node.
type KinkKey = (Option<usize>, Id);

impl LiftedKink {
    /// How far the piece of unknown k is from the kink, with a sign and up to a factor. It is read from the forces at z.
    pub fn piece(&self, k: usize, z: &[f64], forces: &[f64]) -> f64 {
        self.length.map_or(0.0, |length| z[length] * z[k]) - forces[k]
    }
}

/// The bounds and the start of an added unknown.
#[derive(Clone, Copy)]
struct UnknownRange {
    lower: f64,
    start: f64,
    upper: f64,
}

const FREE: UnknownRange = UnknownRange { lower: f64::NEG_INFINITY, start: 0.0, upper: f64::INFINITY };
const NONNEGATIVE: UnknownRange = UnknownRange { lower: 0.0, ..FREE };
const FRACTION: UnknownRange = UnknownRange { lower: 0.0, start: 0.5, upper: 1.0 };
const SIGN: UnknownRange = UnknownRange { lower: -1.0, start: 0.0, upper: 1.0 };

#[derive(Default)]
pub(crate) struct Conditions {
    pub forces: Vec<Id>,
    pub lower: Vec<Id>,
    pub upper: Vec<Id>,
    pub start: Vec<f64>,
    pub within: Vec<(usize, Arc<Region>)>,
    /// The values of the shared linear constraints: inequalities, and equations.
    pub rows: [Vec<Id>; 2],
    pub multiplier_places: Arc<[MultiplierPlace]>,
    /// The unknowns that are multipliers of constraints.
    pub multipliers: std::ops::Range<usize>,
    /// Those among them that a force, a loss or a constraint uses as prices.
    pub prices: Vec<usize>,
    pub kinks: Vec<LiftedKink>,
    /// The unknowns that each kink or choice has got.
    pub kink_unknowns: Vec<(KinkKey, std::ops::Range<usize>)>,
    /// The partials of those in their pieces, as expressions of these unknowns.
    pub kink_partials: Vec<KinkPartials>,
    /// The players, and `None` for shared constraints, that have a jump or a kink with a negative constant weight.
    nonconvex: BTreeSet<Option<usize>>,
    /// Each player's loss, plus multiplier × value of each constraint that binds it and is no row of K. Moving
    /// constraints are left out, since they are convex in y by their contract.
    pub lagrangians: Vec<Id>,
    /// Used while the gradients are taken: which players each node depends on, and scratch space.
    owners: Owners,
    subgraph: Subgraph,
}

/// For each constraint, whether the model uses its price.
fn used_prices(model: &Description) -> equipoise_problem::Result<Vec<bool>> {
    let users: Vec<Id> = model.roots().filter(|&id| model.tape.dependence(id).on_prices).collect();
    let mut is_used = vec![false; model.constraints.len()];
    for k in model.tape.leaves(&users, Leaf::Price)? {
        require!(k < is_used.len(), "the model's parts don't fit together");
        require!(
            !model.is_leaders(&model.constraints[k]),
            "constraint[{k}] binds the leader alone, so its price can be read from a result, but not used in the model"
        );
        is_used[k] = true;
    }
    Ok(is_used)
}

impl Conditions {
    /// The variables with their sets, and the multipliers. [`Self::add_players`] adds the players' forces.
    /// In the model, each price is replaced by its multiplier's unknown.
    pub fn of_constraints(model: &mut Description) -> equipoise_problem::Result<Self> {
        let is_price_used = used_prices(model)?;
        let mut row_counts = [0.., 0..];
        let mut leaders = 0..;
        let mut multipliers = model.dim()..model.dim();
        let place = |(constraint, &is_price_used): (&Constraint, &bool)| {
            let dependence = model.tape.dependence(constraint.value);
            let is_row = constraint.player.is_none()
                && constraint.moving.is_none()
                && !(dependence.is_nonlinear || dependence.on_prices || is_price_used);
            if model.is_leaders(constraint) {
                MultiplierPlace::Leader(leaders.next().unwrap_or(0))
            } else if is_row && constraint.is_equation {
                MultiplierPlace::Equation(row_counts[1].next().unwrap_or(0))
            } else if is_row {
                MultiplierPlace::Inequality(row_counts[0].next().unwrap_or(0))
            } else {
                multipliers.end += 1;
                MultiplierPlace::Unknown(multipliers.end - 1)
            }
        };
        let multiplier_places: Arc<[_]> = model.constraints.iter().zip(&is_price_used).map(place).collect();
        let mut prices = Vec::new();
        if is_price_used.contains(&true) {
            let mut leaves = vec![ZERO; multiplier_places.len()];
            for (k, place) in multiplier_places.iter().enumerate() {
                if let (MultiplierPlace::Unknown(i), true) = (*place, is_price_used[k]) {
                    leaves[k] = model.tape.make_mut()?.leaf(Leaf::Variable, i)?;
                    prices.push(i);
                }
            }
            model.substitute(|kind, k| (kind == Leaf::Price).then(|| leaves[k]))?;
        }
        let mut own = Self {
            forces: model.forces.clone(),
            lower: model.lower.clone(),
            upper: model.upper.clone(),
            start: model.start.clone(),
            within: model.within.clone(),
            multiplier_places: multiplier_places.clone(),
            multipliers,
            prices,
            ..Self::default()
        };
        for (constraint, place) in model.constraints.iter().zip(&*multiplier_places) {
            match place {
                MultiplierPlace::Inequality(_) => own.rows[0].push(constraint.value),
                MultiplierPlace::Equation(_) => own.rows[1].push(constraint.value),
                MultiplierPlace::Unknown(_) => {
                    let tape = model.tape.make_mut()?;
                    let slack = tape.sum([(-1.0, constraint.value)])?;
                    own.add_unknown(tape, slack, if constraint.is_equation { FREE } else { NONNEGATIVE })?;
                }
                MultiplierPlace::Leader(_) => {}
            }
        }
        Ok(own)
    }

    /// Whether an unknown is a multiplier that weighs only its constraint's gradient.
    pub fn is_plain_multiplier(&self, unknown: usize) -> bool {
        self.multipliers.contains(&unknown) && self.prices.binary_search(&unknown).is_err()
    }

    /// Evaluates a program of the unknowns at z. A constraint without a price exerts no force there, whatever its slope.
    pub fn run(&self, program: &Program, z: &[f64], values: &mut [f64]) {
        program.run(Leaf::Variable, z, values);
        if !self.multipliers.is_empty() {
            program.propagate_zero_multipliers(&|i| self.is_plain_multiplier(i), values);
        }
    }

    /// The position of a multiplier in a vector of the unknowns that goes on with the rows' multipliers. The leader's
    /// have none.
    pub fn position_of(&self, place: MultiplierPlace) -> Option<usize> {
        match place {
            MultiplierPlace::Unknown(unknown) => Some(unknown),
            MultiplierPlace::Inequality(row) => Some(self.forces.len() + row),
            MultiplierPlace::Equation(row) => Some(self.forces.len() + self.rows[0].len() + row),
            MultiplierPlace::Leader(_) => None,
        }
    }

    /// The unknowns of the constraints and the kinks that concern this player.
    pub fn unknowns_of<'a>(&'a self, model: &'a Description, player: usize) -> impl Iterator<Item = usize> {
        let kinks = self.kinks.iter().filter(move |kink| kink.player.is_none_or(|own| own == player));
        self.binding(model, player)
            .map(|(unknown, _)| unknown)
            .chain(kinks.flat_map(|kink| kink.unknowns.clone()))
    }

    /// The constraints that bind this player and are no rows of K, each with its multiplier's unknown.
    pub fn binding<'a>(
        &'a self,
        model: &'a Description,
        player: usize,
    ) -> impl Iterator<Item = (usize, &'a Constraint)> {
        self.multiplier_places.iter().zip(&model.constraints).filter_map(move |(place, constraint)| {
            match place {
                MultiplierPlace::Unknown(unknown) if constraint.player.is_none_or(|own| own == player) => {
                    Some((*unknown, constraint))
                }
                _ => None,
            }
        })
    }

    /// Sets the kinks' unknowns to the subgradient of the active piece. `forces` were evaluated with those unknowns
    /// at their start.
    pub fn choose_pieces(&self, tape: &Tape, z: &mut [f64], forces: &[f64], lower: &[f64], upper: &[f64]) {
        let first = self.multipliers.end;
        for i in (first..z.len()).filter(|&i| forces[i] != 0.0 && (upper[i] - lower[i]).is_finite()) {
            z[i] = if forces[i] > 0.0 { lower[i] } else { upper[i] };
        }
        for kink @ LiftedKink { shape, unknowns, weight, length, .. } in &self.kinks {
            let own = &forces[unknowns.clone()];
            match shape {
                KinkShape::Norm => {
                    let pieces: Vec<f64> =
                        unknowns.clone().map(|k| kink.piece(k, &self.start, forces)).collect();
                    let size = norm(&pieces);
                    let share = |piece: f64| if size.is_normal() { piece / size } else { 0.0 };
                    unknowns.clone().zip(pieces).for_each(|(k, piece)| z[k] = share(piece));
                    length.iter().for_each(|&k| z[k] = if size.is_normal() { size } else { 0.0 });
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

    pub fn has_nonconvex_kinks(&self, player: usize) -> bool {
        self.nonconvex.contains(&None) || self.nonconvex.contains(&Some(player))
    }

    pub fn has_only_convex_kinks(&self, tape: &Tape, player: usize) -> bool {
        let mut own = self.kinks.iter().filter(|kink| kink.player.is_none_or(|own| own == player));
        !self.has_nonconvex_kinks(player) && own.all(|kink| tape.constant_at(kink.weight).is_some())
    }

    fn add_unknown(&mut self, tape: &mut Tape, force: Id, range: UnknownRange) -> Result<Id> {
        self.lower.push(tape.constant(range.lower)?);
        self.upper.push(tape.constant(range.upper)?);
        self.start.push(range.start);
        self.forces.push(force);
        tape.leaf(Leaf::Variable, self.forces.len() - 1)
    }

    /// Adds the gradient of each player's Lagrangian, and the forces of the shared nonlinear constraints.
    pub fn add_players(&mut self, model: &mut Description, watch: &Watch) -> equipoise_problem::Result<()> {
        let n = model.dim();
        if model.players.is_empty() && self.multipliers.is_empty() {
            return Ok(());
        }
        if model.players.len() > 1 {
            self.owners = model.owners(&model.tape)?;
        }
        let moving_variables = model.moving_variables()?;
        let Description { tape, players, constraints, .. } = model;
        let tape = tape.make_mut()?;
        let mut lagrangian_terms: Vec<Vec<Term>> = vec![Vec::new(); players.len() + 1];
        let mut moving_terms = Vec::new();
        for (constraint, place) in constraints.iter().zip(&*self.multiplier_places) {
            if let MultiplierPlace::Unknown(unknown) = *place {
                let multiplier = tape.leaf(Leaf::Variable, unknown)?;
                let (terms, value) = match constraint.moving {
                    Some(value) => (&mut moving_terms, value),
                    None => {
                        (&mut lagrangian_terms[constraint.player.unwrap_or(players.len())], constraint.value)
                    }
                };
                terms.push((1.0, tape.binary(Binary::Multiply, multiplier, value)?));
            }
        }
        let shared = tape.sum(lagrangian_terms[players.len()].iter().copied())?;
        for (number, player) in players.iter().enumerate() {
            watch.check_now()?;
            let kind = if player.is_general { Leaf::Deviation } else { Leaf::Variable };
            lagrangian_terms[number].push((1.0, player.loss));
            self.add_gradient(tape, &lagrangian_terms[number], kind, &player.controls, Some(number))?;
            let parts = lagrangian_terms[number].iter().copied().chain([(1.0, shared)]);
            let lagrangian = if player.is_general { ZERO } else { tape.sum(parts)? };
            self.nonconvex.extend(tape.dependence(lagrangian).has_jumps.then_some(Some(number)));
            self.lagrangians.push(lagrangian);
        }
        if !lagrangian_terms[players.len()].is_empty() {
            self.add_gradient(
                tape,
                &lagrangian_terms[players.len()],
                Leaf::Variable,
                &(0..n).collect::<Vec<_>>(),
                None,
            )?;
        }
        if !moving_terms.is_empty() {
            self.add_gradient(tape, &moving_terms, Leaf::Deviation, &moving_variables, None)?;
        }
        (self.owners, self.subgraph) = Default::default();
        if !moving_terms.is_empty() || players.iter().any(|player| player.is_general) {
            let roots: Vec<Id> =
                self.forces.iter().copied().chain(self.kinks.iter().map(|kink| kink.weight)).collect();
            let mut on_diagonal = on_diagonal(tape, &roots, n)?;
            self.kinks
                .iter_mut()
                .zip(on_diagonal.drain(self.forces.len()..))
                .for_each(|(kink, weight)| kink.weight = weight);
            self.forces = on_diagonal;
        }
        Ok(())
    }

    fn add_gradient(
        &mut self,
        tape: &mut Tape,
        roots: &[Term],
        kind: Leaf,
        controls: &[usize],
        player: Option<usize>,
    ) -> Result<()> {
        let leaves = controls.iter().map(|&i| tape.leaf(kind, i)).collect::<Result<Vec<_>>>()?;
        let (owners, mut subgraph) = (std::mem::take(&mut self.owners), std::mem::take(&mut self.subgraph));
        let varying =
            player.filter(|_| kind != Leaf::Deviation).map_or(VaryingNodes::ALL, |player| owners.of(player));
        let mut at_kink = |tape: &mut Tape, kink: Kink| {
            let (first, node) = (self.forces.len(), kink.node);
            let partials = match kink.shape {
                KinkShape::Choice(test) => self.weigh_branches(tape, test, &kink.pieces)?,
                _ => self.weigh_pieces(tape, kink, player)?,
            };
            self.kink_unknowns.push(((player, node), first..self.forces.len()));
            self.kink_partials.push(partials.clone());
            Ok(partials)
        };
        let gradient = tape.gradient_within(roots, &leaves, &mut subgraph, varying, &mut at_kink)?;
        (self.owners, self.subgraph) = (owners, subgraph);
        for (&i, partial) in controls.iter().zip(gradient) {
            self.forces[i] = tape.binary(Binary::Add, self.forces[i], partial)?;
        }
        Ok(())
    }

    /// Where two branches meet, takes a convex combination of their gradients. The choice need not be convex, so
    /// `players` later searches for a descent from such a point.
    fn weigh_branches(&mut self, tape: &mut Tape, test: Id, pieces: &[Id]) -> Result<KinkPartials> {
        if tape.joint_dependence(pieces).may_be_undefined {
            return Ok(None);
        }
        let share = self.add_unknown(tape, test, FRACTION)?;
        Ok(Some(vec![share, tape.binary(Binary::Subtract, ONE, share)?]))
    }

    /// Adds unknowns for a kink's subgradient and returns its partials in the pieces. `None` for a concave kink,
    /// which is differentiated through its active piece.
    fn weigh_pieces(
        &mut self,
        tape: &mut Tape,
        Kink { shape, pieces, weight, .. }: Kink,
        player: Option<usize>,
    ) -> Result<KinkPartials> {
        // Scaling the new forces by the weight makes their coupling with the old ones skew-symmetric, which keeps a
        // monotone problem monotone.
        let size = tape.constant_at(weight).unwrap_or(1.0);
        let first = self.forces.len();
        if size < 0.0 {
            self.nonconvex.insert(player);
            return Ok(None);
        }

        let is_constant = tape.constant_at(weight).is_some();
        let mut partials = Vec::new();
        match (shape, &pieces[..]) {
            (KinkShape::Maximum, &[a, b]) => {
                let force = tape.sum([(-size, a), (size, b)])?;
                let share = self.add_unknown(tape, force, FRACTION)?;
                partials = vec![share, tape.binary(Binary::Subtract, ONE, share)?];
            }
            (KinkShape::Maximum, _) => {
                let level = tape.leaf(Leaf::Variable, first + pieces.len())?;
                for &piece in &pieces {
                    let slack = tape.sum([(size, level), (-size, piece)])?;
                    let start = 1.0 / pieces.len() as f64;
                    partials.push(self.add_unknown(tape, slack, UnknownRange { start, ..NONNEGATIVE })?);
                }
                let simplex_residual =
                    tape.sum(partials.iter().map(|&share| (-size, share)).chain([(size, ONE)]))?;
                self.add_unknown(tape, simplex_residual, FREE)?;
            }
            (KinkShape::Choice(_), _) => return Ok(None),
            (KinkShape::PowerNorm(p), _) => partials = self.weigh_power_norm(tape, &pieces, p)?,
            // A ball keeps a problem affine or monotone only under a constant weight. Bounds allow far cheaper steps.
            (KinkShape::Norm, [_, _, ..]) if !is_constant => {
                partials = self.weigh_power_norm(tape, &pieces, 2.0)?
            }
            (KinkShape::Norm, _) => {
                for &piece in &pieces {
                    let force = tape.sum([(-size, piece)])?;
                    partials.push(self.add_unknown(
                        tape,
                        force,
                        if pieces.len() == 1 { SIGN } else { FREE },
                    )?);
                }
                if pieces.len() > 1 {
                    let ball = set::ball(vec![0.0; pieces.len()], 1.0)
                        .map_err(|_| TooLarge::of::<Id>(pieces.len()))?;
                    self.within.push((first, Arc::new(ball)));
                }
            }
        }
        let unknowns = first..self.forces.len().min(first + pieces.len());
        let length =
            (shape != KinkShape::Maximum && unknowns.end < self.forces.len()).then_some(unknowns.end);
        let is_given = |id: Id| match tape.node(id) {
            Node::Leaf(Leaf::Variable, i) => self.multipliers.contains(&(i as usize)),
            _ => !tape.dependence(id).on_variables,
        };
        let mut has_given_weight = !matches!(tape.node(weight), Node::Leaf(..)) || is_given(weight);
        tape.for_operands(weight, |operand| has_given_weight &= is_given(operand));
        self.kinks.push(LiftedKink { player, weight, has_given_weight, shape, unknowns, length });
        Ok(Some(partials))
    }

    /// The subgradient s of the p-norm of u, from u = t v, sᵢ = sign(vᵢ) |vᵢ|^(p−1) and 0 ≤ t ⊥ 1 − ⟨v, s⟩ ≥ 0. The
    /// unknowns are t and v if p > 2, and else t and s, so that the other vector is a smooth function of them.
    fn weigh_power_norm(&mut self, tape: &mut Tape, pieces: &[Id], p: f64) -> Result<Vec<Id>> {
        let first = self.forces.len();
        let length = tape.leaf(Leaf::Variable, first + pieces.len())?;
        let exponent = tape.constant((p - 1.0).max(1.0 / (p - 1.0)) - 1.0)?;
        let mut partials = Vec::new();
        let mut slack = vec![(1.0, ONE)];
        for (at, &piece) in pieces.iter().enumerate() {
            let unknown = tape.leaf(Leaf::Variable, first + at)?;
            let power = tape
                .unary(Unary::Abs, unknown)
                .and_then(|size| tape.binary(Binary::Power, size, exponent))?;
            let power = tape.binary(Binary::Multiply, unknown, power)?;
            let [direction, partial] = if p > 2.0 { [unknown, power] } else { [power, unknown] };
            let residual = tape
                .binary(Binary::Multiply, length, direction)
                .and_then(|scaled| tape.binary(Binary::Subtract, scaled, piece))?;
            self.add_unknown(tape, residual, UnknownRange { start: 0.5 / pieces.len() as f64, ..SIGN })?;
            slack.push((-1.0, tape.binary(Binary::Multiply, direction, partial)?));
            partials.push(partial);
        }
        let slack = tape.sum(slack)?;
        self.add_unknown(tape, slack, UnknownRange { start: 1.0, ..NONNEGATIVE }).map(|_| partials)
    }
}

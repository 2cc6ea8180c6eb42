//! The derivatives of a large player's problem, with its aggregates as further variables.
//!
//! A total or a running sum a = A(x, a) fills the Hessian in x. That of
//!
//! ```text
//!   L(x, a) + μᵀ (a − A(x, a))
//! ```
//!
//! in x and a is sparse, and has the same curvature along the linearized equations, if μ makes it stationary in a.
//! Unlike the augmented Jacobian of the forces it is symmetric, as a test of its inertia needs.

use std::collections::{HashMap, HashSet};

use equipoise_expression::{Binary, Id, KinkPartials, Leaf, Node, Program, Tape, ZERO};
use equipoise_linalg::{Matrix, memory};
use equipoise_problem::{Result, Watch};

use super::aggregates::{FEWEST_ENTRIES, with_variables_for};
use super::conditions::Conditions;
use super::function::{Evaluation, TapeFunction};
use crate::description::Description;

pub(crate) struct LargePlayer {
    /// Their nodes on the model's tape, in ascending order.
    pub aggregates: Vec<Id>,
    values: Program,
    /// The forces on the model's unknowns, then on a, and then on μ. Those that don't concern the player are zero.
    forces: TapeFunction,
}

/// The partials of the kinks in a player's Lagrangian. `None` if a kink has two sets of them, since it is in a shared
/// constraint too.
fn kink_partials(conditions: &Conditions, player: usize) -> Option<HashMap<Id, &KinkPartials>> {
    let mut by_node = HashMap::new();
    for (((owner, node), _), partials) in conditions.kink_unknowns.iter().zip(&conditions.kink_partials) {
        if owner.is_none_or(|owner| owner == player) && by_node.insert(*node, partials).is_some() {
            return None;
        }
    }
    Some(by_node)
}

/// The nodes that would fill the Hessian or the Jacobian of the roots: those with many paths from the player's variables
/// that are shared, or that enter a nonlinear operation. An aggregate counts as one variable for the nodes above it.
///
/// A kink that `is_lifted` is linear in its pieces, and must stay whole to be known again.
fn find_aggregates(
    tape: &Tape,
    roots: &[Id],
    own: &[usize],
    is_lifted: impl Fn(Id) -> bool,
) -> Result<Vec<Id>> {
    const MANY: u8 = 16;
    let for_inputs =
        |id: Id, visit: &mut dyn FnMut(Id)| match is_lifted(id).then(|| tape.kink_at(id)).flatten() {
            Some((_, pieces)) => pieces.into_iter().for_each(|(_, piece)| visit(piece)),
            None => tape.for_operands(id, visit),
        };
    let order = tape.reachable(roots)?;
    // A use in a nonlinear operation counts twice.
    let mut uses = memory::filled(tape.node_count(), 0u8)?;
    roots.iter().for_each(|&root| uses[root as usize] = 1);
    for &id in order.iter().rev() {
        let count = if tape.is_linear_operation(id) || is_lifted(id) { 1 } else { 2 };
        if uses[id as usize] > 0 {
            for_inputs(id, &mut |input| uses[input as usize] = uses[input as usize].saturating_add(count));
        }
    }
    let own: HashSet<usize> = own.iter().copied().collect();
    let mut paths = memory::filled(tape.node_count(), 0u8)?;
    let mut aggregates = Vec::new();
    for id in order.into_iter().filter(|&id| uses[id as usize] > 0) {
        let mut count =
            u8::from(matches!(tape.node(id), Node::Leaf(Leaf::Variable, i) if own.contains(&(i as usize))));
        for_inputs(id, &mut |input| count = MANY.min(count + paths[input as usize]));
        if count == MANY && uses[id as usize] > 1 {
            aggregates.push(id);
            count = 1;
        }
        paths[id as usize] = count;
    }
    Ok(aggregates)
}

impl LargePlayer {
    pub fn is_large(controls: &[usize]) -> bool {
        (controls.len() as f64).powi(2) >= FEWEST_ENTRIES
    }

    /// For each player. `None` for those whose derivatives are better written out.
    pub fn all(model: &Description, conditions: &Conditions, watch: &Watch) -> Result<Vec<Option<Self>>> {
        let mut tape = model.tape.try_clone()?;
        let of_player = |number: usize| {
            let player = &model.players[number];
            if player.is_general || !Self::is_large(&player.controls) {
                return Ok(None);
            }
            watch.check_now()?;
            Self::new(&mut tape, model, conditions, number, watch)
        };
        (0..model.players.len()).map(of_player).collect()
    }

    fn new(
        tape: &mut Tape,
        model: &Description,
        conditions: &Conditions,
        player: usize,
        watch: &Watch,
    ) -> Result<Option<Self>> {
        let (own, n) = (&model.players[player].controls, conditions.forces.len());
        let others: Vec<usize> = conditions.unknowns_of(model, player).collect();
        let mut roots: Vec<Id> = others.iter().map(|&i| conditions.forces[i]).collect();
        roots.push(conditions.lagrangians[player]);
        let Some(partials) = kink_partials(conditions, player) else { return Ok(None) };
        let is_lifted = |id: Id| partials.get(&id).is_some_and(|own| own.is_some());
        let aggregates = find_aggregates(tape, &roots, own, is_lifted)?;
        let m = aggregates.len();
        if m == 0 {
            return Ok(None);
        }

        let mut lifted_partials = HashMap::new();
        let note = |old: Id, new: Id| lifted_partials.extend(partials.get(&old).map(|own| (new, *own)));
        let lifted = with_variables_for(tape, &aggregates, n, &roots, note)?;
        let definitions = &lifted[roots.len()..];
        let mut terms = vec![(1.0, lifted[others.len()])];
        for (at, &definition) in (n + m..).zip(definitions) {
            let multiplier = tape.leaf(Leaf::Variable, at)?;
            terms.push((1.0, tape.binary(Binary::Multiply, multiplier, definition)?));
        }
        let moved: Vec<usize> = own.iter().copied().chain(n..n + m).collect();
        let leaves =
            moved.iter().map(|&i| tape.leaf(Leaf::Variable, i)).collect::<memory::Result<Vec<_>>>()?;
        let gradient = tape.gradient(&terms, &leaves, &mut |_, kink| {
            Ok(lifted_partials.get(&kink.node).copied().cloned().flatten())
        })?;

        let mut forces = [&vec![ZERO; n + m], definitions].concat();
        moved
            .iter()
            .zip(&gradient)
            .chain(others.iter().zip(&lifted))
            .for_each(|(&i, &force)| forces[i] = force);
        let mut has_column: Vec<bool> = (0..forces.len()).map(|i| i >= model.dim()).collect();
        own.iter().for_each(|&i| has_column[i] = true);
        let column = |kind: Leaf, i: usize| (kind == Leaf::Variable && has_column[i]).then_some(i);
        let forces = TapeFunction::new(tape, &forces, [forces.len(); 2], column, watch)?;
        if 2 * forces.plan.jacobian.columns.len() > own.len() * (own.len() + others.len()) {
            return Ok(None);
        }
        Ok(Some(Self { values: Program::new(tape, &aggregates)?, aggregates, forces }))
    }

    /// The model's unknowns z, followed by the aggregates there.
    pub fn completed(&self, parameters: &[f64], z: &[f64]) -> Result<Vec<f64>> {
        let mut nodes = Evaluation::default();
        nodes.load(&self.values, parameters)?;
        self.values.run(Leaf::Variable, z, &mut nodes.values);
        let aggregates = (0..self.aggregates.len()).map(|k| self.values.output(&nodes.values, k));
        Ok(z.iter().copied().chain(aggregates).collect())
    }

    /// The Jacobian of the forces at z.
    pub fn jacobian(&self, conditions: &Conditions, parameters: &[f64], z: &[f64]) -> Result<Matrix> {
        let (n, m) = (z.len(), self.aggregates.len());
        let mut point = self.completed(parameters, z)?;
        point.resize(n + 2 * m, 0.0);
        let mut nodes = Evaluation::default();
        self.forces.load(parameters, &mut nodes)?;
        let run = |point: &[f64], nodes: &mut Evaluation| {
            self.forces.program.run(Leaf::Variable, point, &mut nodes.values);
            let is_multiplier = |i: usize| i >= n + m || conditions.is_plain_multiplier(i);
            self.forces.program.propagate_zero_multipliers(&is_multiplier, &mut nodes.values);
        };
        run(&point, &mut nodes);
        // The forces on a are linear in μ, with a unit triangular matrix.
        let at_zero = self.forces.sparse_jacobian(&mut nodes)?;
        for row in (n..n + m).rev() {
            let later: f64 =
                at_zero.row(row).filter(|(j, _)| *j > row + m).map(|(j, entry)| entry * point[j]).sum();
            point[row + m] = -self.forces.program.output(&nodes.values, row) - later;
        }
        run(&point, &mut nodes);
        self.forces.sparse_jacobian(&mut nodes).map(Matrix::Sparse)
    }
}

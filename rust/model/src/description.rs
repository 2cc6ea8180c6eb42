//! A model as its user stated it.

use std::collections::HashMap;
use std::sync::Arc;

use equipoise_expression::{Graph, Id, Leaf, Owners, SharedTape, Tape, ZERO};
use equipoise_linalg::memory;
use equipoise_problem::error::require;
use equipoise_problem::set::Region;
use equipoise_problem::{Error, Result};

/// Someone who chooses some variables.
#[derive(Clone)]
pub struct Player {
    pub controls: Vec<usize>,
    /// What it minimizes, or for a general bifunction f(x, y) itself, with the deviations of its controls as y.
    pub loss: Id,
    pub is_general: bool,
}

/// `value` ≤ 0, or `value` = 0.
#[derive(Clone)]
pub struct Constraint {
    pub value: Id,
    pub is_equation: bool,
    /// The one player whom it binds, unless it is shared. The leader comes after the players.
    pub player: Option<usize>,
    /// For a set that moves with x: g(y, x), with deviations as y. [`Description::prepare`] makes `value` g(x, x).
    pub moving: Option<Id>,
}

impl Constraint {
    pub fn new(value: Id, is_equation: bool, player: Option<usize>) -> Self {
        Self { value, is_equation, player, moving: None }
    }

    pub(crate) fn is_plain_inequality(&self) -> bool {
        !self.is_equation && self.moving.is_none()
    }

    fn roots(&self) -> impl Iterator<Item = Id> + use<> {
        [self.value].into_iter().chain(self.moving)
    }

    /// The constraint that a deviation must meet, with y as the variables. `given` replaces the variables x.
    pub(crate) fn on_deviations(&self, tape: &mut Tape, given: &[Id]) -> Result<Id> {
        let Some(moving) = self.moving else { return Ok(self.value) };
        let y = (0..given.len()).map(|i| tape.leaf(Leaf::Variable, i)).collect::<memory::Result<Vec<_>>>()?;
        let swapped = tape.substitute(&[moving], |kind, i| match kind {
            Leaf::Variable => Some(given[i]),
            Leaf::Deviation => Some(y[i]),
            _ => None,
        })?;
        Ok(swapped[0])
    }
}

#[derive(Clone)]
pub struct Description {
    pub tape: SharedTape,
    /// Expressions of the parameters.
    pub lower: Vec<Id>,
    pub upper: Vec<Id>,
    pub start: Vec<f64>,
    /// Sets for ranges of consecutive variables, each with its first index, in rising order.
    pub within: Vec<(usize, Arc<Region>)>,
    /// The force on each variable that no player chooses, and zero on the others.
    pub forces: Vec<Id>,
    pub players: Vec<Player>,
    pub constraints: Vec<Constraint>,
    pub leader: Option<Player>,
    /// Variables that are defined as expressions of the others. They are reported, but not solved for.
    pub definitions: Vec<(usize, Id)>,
}

impl Description {
    /// The number of declared variables.
    pub fn dim(&self) -> usize {
        self.start.len()
    }

    /// The losses of the players that are not general bifunctions.
    pub(crate) fn losses(&self) -> Vec<Id> {
        self.players.iter().filter(|player| !player.is_general).map(|player| player.loss).collect()
    }

    /// Expressions that must be nonnegative for the losses to be defined.
    pub(crate) fn domains(&mut self) -> Result<Vec<Id>> {
        let losses = self.losses();
        Ok(if losses.is_empty() { Vec::new() } else { self.tape.make_mut()?.domains(&losses)? })
    }

    /// Whose variables each node of a tape or a program depends on.
    pub(crate) fn owners(&self, graph: &Graph) -> Result<Owners> {
        let mut choosers = vec![None; self.dim()];
        for (number, player) in self.players.iter().enumerate() {
            player.controls.iter().for_each(|&i| choosers[i] = Some(number));
        }
        Ok(Owners::new(graph, |i| choosers.get(i).copied().flatten())?)
    }

    /// The same expressions, with each defined variable replaced by its definition.
    pub(crate) fn resolved(tape: &mut Tape, definitions: &[(usize, Id)], roots: &[Id]) -> Result<Vec<Id>> {
        let by_variable: HashMap<usize, Id> = definitions.iter().copied().collect();
        Ok(tape
            .substitute(roots, |kind, i| by_variable.get(&i).copied().filter(|_| kind == Leaf::Variable))?)
    }

    /// The forces, the losses and the constraints' values.
    pub(crate) fn roots(&self) -> impl Iterator<Item = Id> {
        let losses = self.players.iter().chain(&self.leader).map(|player| player.loss);
        let values = self.constraints.iter().flat_map(Constraint::roots);
        self.forces.iter().copied().chain(losses).chain(values)
    }

    /// Replaces some leaves in all of [`Self::roots`].
    pub(crate) fn substitute(&mut self, replacement: impl Fn(Leaf, usize) -> Option<Id>) -> Result<()> {
        let roots: Vec<Id> = self.roots().collect();
        let replaced = self.tape.make_mut()?.substitute(&roots, replacement)?;
        let losses = self.players.iter_mut().chain(&mut self.leader).map(|player| &mut player.loss);
        let values = self
            .constraints
            .iter_mut()
            .flat_map(|each| [&mut each.value].into_iter().chain(&mut each.moving));
        self.forces.iter_mut().chain(losses).chain(values).zip(replaced).for_each(|(root, id)| *root = id);
        Ok(())
    }

    pub(crate) fn is_leaders(&self, constraint: &Constraint) -> bool {
        constraint.player == Some(self.players.len())
    }

    /// Whether all that meet the leader's constraints are as good to it, since its loss is a constant.
    pub(crate) fn has_indifferent_leader(&self) -> bool {
        self.leader.as_ref().is_some_and(|leader| self.tape.constant_at(leader.loss).is_some())
    }

    /// The same for a leader that has no controls either, and so only adds constraints.
    pub(crate) fn has_idle_leader(&self) -> bool {
        self.has_indifferent_leader() && self.leader.iter().all(|leader| leader.controls.is_empty())
    }

    /// For each variable, whether the leader chooses it.
    pub(crate) fn is_leaders_control(&self) -> Vec<bool> {
        let mut is_control = vec![false; self.dim()];
        self.leader.iter().flat_map(|leader| &leader.controls).for_each(|&i| is_control[i] = true);
        is_control
    }

    /// Checks the model, and takes its defined variables out of the unknowns.
    pub(crate) fn prepare(&mut self) -> Result<()> {
        self.validate()?;
        self.set_definitions_aside()?;
        self.put_moving_sets_on_the_diagonal()?;
        self.give_leader_its_constraints()
    }

    /// The number of the first constraint that moves with x.
    pub(crate) fn first_moving(&self) -> Option<usize> {
        self.constraints.iter().position(|constraint| constraint.moving.is_some())
    }

    /// The variables that the moving sets hold: those whose deviations they involve.
    pub(crate) fn moving_variables(&self) -> Result<Vec<usize>> {
        Ok(self.tape.leaves(&self.moving_sets(), Leaf::Deviation)?)
    }

    /// The g(y, x) of each moving constraint.
    fn moving_sets(&self) -> Vec<Id> {
        self.constraints.iter().filter_map(|constraint| constraint.moving).collect()
    }

    /// Gives each moving constraint its value g(x, x).
    fn put_moving_sets_on_the_diagonal(&mut self) -> Result<()> {
        if self.first_moving().is_none() {
            return Ok(());
        }
        let is_control = self.is_leaders_control();
        for i in self.moving_variables()? {
            require!(i < self.dim(), "the model's parts don't fit together");
            require!(
                !is_control[i],
                "moving holds x[{i}], which the leader chooses; a leader's constraint needs no moving"
            );
        }
        let moving = self.moving_sets();
        let values = on_diagonal(self.tape.make_mut()?, &moving, is_control.len())?;
        for (constraint, value) in
            self.constraints.iter_mut().filter(|each| each.moving.is_some()).zip(values)
        {
            constraint.value = value;
        }
        Ok(())
    }

    /// A constraint on the leader's controls alone binds no follower, whoever it was stated for.
    fn give_leader_its_constraints(&mut self) -> Result<()> {
        if self.leader.is_none() || self.constraints.iter().all(|each| self.is_leaders(each)) {
            return Ok(());
        }
        let is_control = self.is_leaders_control();
        let values: Vec<Id> = self.constraints.iter().map(|constraint| constraint.value).collect();
        let on_followers =
            self.tape.gather(&values, false, |i| is_control.get(i) != Some(&true), |a, b| a || b)?;
        for constraint in self.constraints.iter_mut().filter(|each| each.moving.is_none()) {
            let dependence = self.tape.dependence(constraint.value);
            if dependence.on_variables && !dependence.on_prices && !on_followers[constraint.value as usize] {
                constraint.player = Some(self.players.len());
            }
        }
        Ok(())
    }

    /// Substitutes the definitions everywhere, and fixes the defined variables, now unused, at zero.
    fn set_definitions_aside(&mut self) -> Result<()> {
        if self.definitions.is_empty() {
            return Ok(());
        }
        let by_variable: HashMap<usize, Id> = self.definitions.iter().copied().collect();
        self.substitute(|kind, i| by_variable.get(&i).copied().filter(|_| kind == Leaf::Variable))?;
        for &(i, _) in &self.definitions {
            self.lower[i] = ZERO;
            self.upper[i] = ZERO;
        }
        Ok(())
    }

    fn validate(&self) -> Result<()> {
        let n = self.dim();
        let nodes = self.tape.node_count();
        let choosers = || self.players.iter().chain(&self.leader);
        let losses = choosers().map(|player| &player.loss);
        let definitions = self.definitions.iter().map(|(_, value)| value);
        let constraints = self.constraints.iter().map(|constraint| &constraint.value);
        let per_variable = [&self.lower, &self.upper, &self.forces];
        let lengths_fit = per_variable.iter().all(|ids| ids.len() == n);
        let mut ids = per_variable.into_iter().flatten().chain(losses).chain(definitions).chain(constraints);
        let nodes_exist = ids.all(|id| (*id as usize) < nodes);
        let controls = choosers().flat_map(|player| &player.controls);
        let variables_exist = controls.chain(self.definitions.iter().map(|(i, _)| i)).all(|i| *i < n);
        let mut bound_players = self.constraints.iter().filter_map(|constraint| constraint.player);
        let players_exist = bound_players.all(|player| player < choosers().count());
        let end_of_sets =
            self.within.iter().try_fold(0, |end, (first, set)| (end <= *first).then_some(first + set.dim));
        let sets_are_in_order = end_of_sets.is_some_and(|end| end <= n);
        if lengths_fit && nodes_exist && variables_exist && players_exist && sets_are_in_order {
            equipoise_problem::check::dimension("the model", n)
        } else {
            Err(Error::Input("the model's parts don't fit together".into()))
        }
    }
}

/// The same expressions at y = x, for n variables.
pub(crate) fn on_diagonal(tape: &mut Tape, roots: &[Id], n: usize) -> Result<Vec<Id>> {
    let variables = (0..n).map(|i| tape.leaf(Leaf::Variable, i)).collect::<memory::Result<Vec<_>>>()?;
    Ok(tape.substitute(roots, |kind, i| variables.get(i).copied().filter(|_| kind == Leaf::Deviation))?)
}

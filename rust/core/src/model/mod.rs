//! Models: problems stated by expressions on a tape, and solved for changing parameters.
//!
//! A [`Description`] is compiled once into the conditions of equilibrium. For given parameters those are an
//! ordinary problem, with a matrix if they are affine and with the tape as its operator if not.

mod batch;
mod compiled;
mod conditions;
mod operator;
mod players;
mod regret;
mod rounding;
mod section;
mod sensitivity;
mod solver;

use std::sync::Arc;

use equipoise_expression::{Id, Tape};
use equipoise_problem::set::Region;
use equipoise_problem::{Error, Result};

pub use conditions::Price;
pub use sensitivity::Outputs;
pub use solver::{ModelOutcome, ModelSolver};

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
    /// The one player whom it binds, unless it is shared.
    pub player: Option<usize>,
}

#[derive(Clone)]
pub struct Description {
    pub tape: Tape,
    /// Expressions of the parameters.
    pub lower: Vec<Id>,
    pub upper: Vec<Id>,
    pub start: Vec<f64>,
    /// Sets for runs of variables, by rising first index.
    pub within: Vec<(usize, Arc<Region>)>,
    /// The force on each variable that no player chooses, and zero on the others.
    pub forces: Vec<Id>,
    pub players: Vec<Player>,
    pub constraints: Vec<Constraint>,
}

impl Description {
    /// The number of declared variables.
    pub fn dim(&self) -> usize {
        self.start.len()
    }

    fn validate(&self) -> Result<()> {
        let n = self.dim();
        let nodes = self.tape.parts().0.len();
        let losses = self.players.iter().map(|player| &player.loss);
        let ids = [&self.lower, &self.upper, &self.forces].into_iter().flatten().chain(losses);
        let is_valid = [self.lower.len(), self.upper.len(), self.forces.len()] == [n; 3]
            && ids
                .chain(self.constraints.iter().map(|constraint| &constraint.value))
                .all(|id| (*id as usize) < nodes)
            && self.players.iter().flat_map(|player| &player.controls).all(|i| *i < n)
            && self
                .constraints
                .iter()
                .filter_map(|constraint| constraint.player)
                .all(|player| player < self.players.len())
            && self
                .within
                .iter()
                .try_fold(0, |end, (first, set)| (end <= *first).then_some(first + set.dim))
                .is_some_and(|end| end <= n);
        if is_valid {
            equipoise_problem::check::dimension("the model", n)
        } else {
            Err(Error::Input("the model's parts don't fit together".into()))
        }
    }
}

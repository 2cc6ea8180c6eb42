//! What each player could gain by deviating alone from a solution.

use equipoise_expression::{Leaf, Program, ZERO};
use equipoise_linalg::vector::scatter;
use equipoise_problem::error::require;
use equipoise_problem::{Options, Result, Status, Watch};

use super::{Constraint, Description, ModelSolver};

/// The starts of each player's search, as multiples of its variables' size away from the solution.
const REACHES: [f64; 6] = [0.0, 0.3, -0.3, 2.0, -2.0, 10.0];
const ITERATIONS: usize = 200;

impl ModelSolver {
    /// One number for each player that is no general bifunction: infinite if its loss has no lower bound.
    pub fn regrets(&self, watch: &Watch) -> Result<Vec<f64>> {
        let (model, (Some(z), true)) = (&self.compiled.model, self.solver.start()) else {
            return Err(equipoise_problem::Error::Input(
                "regrets need a solution of the present data; call solve() first".into(),
            ));
        };
        require!(z.len() >= model.dim(), "the solution doesn't fit the model");
        let players = model.players.iter().enumerate().filter(|(_, player)| !player.is_general);
        players.map(|(number, _)| self.regret(number, &z[..model.dim()], watch)).collect()
    }

    /// The model in which everyone else's variables are fixed.
    fn alone(&self, number: usize, x: &[f64]) -> Result<Description> {
        let model = &self.compiled.model;
        let mut is_own = vec![false; x.len()];
        let mut alone = Description {
            players: vec![model.players[number].clone()],
            constraints: Vec::new(),
            ..model.clone()
        };
        alone.players[0].controls.iter().for_each(|&i| is_own[i] = true);
        alone.forces.fill(ZERO);
        alone.within.retain(|(first, set)| is_own[*first..first + set.dim].contains(&true));
        for i in (0..x.len()).filter(|&i| !is_own[i]) {
            alone.lower[i] = alone.tape.constant(x[i])?;
            alone.upper[i] = alone.lower[i];
        }
        let replacement =
            |kind: Leaf, i: usize| (kind == Leaf::Variable && !is_own[i]).then(|| alone.lower[i]);
        for constraint in model
            .constraints
            .iter()
            .filter(|constraint| constraint.player.is_none_or(|player| player == number))
        {
            let value = alone.tape.substitute(&[constraint.value], replacement)?[0];
            if !alone.tape.leaves(&[value], Leaf::Variable)?.is_empty() {
                alone.constraints.push(Constraint { value, player: None, ..*constraint });
            }
        }
        alone.players[0].loss = alone.tape.substitute(&[alone.players[0].loss], replacement)?[0];
        Ok(alone)
    }

    fn regret(&self, number: usize, x: &[f64], watch: &Watch) -> Result<f64> {
        let player = &self.compiled.model.players[number];
        let program = Program::new(&self.compiled.model.tape, &[player.loss])?;
        let mut values = program.values()?;
        program.run(Leaf::Parameter, &self.parameters, &mut values);
        let mut loss = |point: &[f64]| {
            let mut loss = [0.0];
            program.run(Leaf::Variable, point, &mut values);
            program.read(&values, 0, &mut loss);
            loss[0]
        };
        let options = Options { max_iter: ITERATIONS, ..Options::default() };
        let mut solver = Self::new(self.alone(number, x)?, self.parameters.to_vec(), options)?;
        let present = loss(x);
        let size = Some(player.controls.iter().map(|&i| x[i].abs()).fold(0.0, f64::max))
            .filter(|size| *size > 0.0)
            .unwrap_or(1.0);
        let mut least = present;
        for (round, reach) in REACHES.into_iter().flat_map(|reach| [reach, -reach]).enumerate() {
            let mut start = x.to_vec();
            player
                .controls
                .iter()
                .for_each(|&i| start[i] += reach * size * (1.5 * scatter(round * x.len() + i) - 0.25));
            let found = solver.solve(Some(&start), watch)?.outcome;
            match found.status {
                Status::Solved => least = least.min(loss(&found.x)),
                Status::NoSolution => return Ok(f64::INFINITY),
                _ => {}
            }
        }
        Ok(present - least)
    }
}

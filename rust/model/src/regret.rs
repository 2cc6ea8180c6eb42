//! Regrets: what each player could gain by deviating alone from a solution. Its best response is sought by local
//! solves from several starts, so a regret is a lower bound.

use equipoise_expression::{Increment, Leaf, Program, ZERO};
use equipoise_linalg::vector::uniform_hash;
use equipoise_problem::error::require;
use equipoise_problem::{Options, Outcome, Result, Status, Watch};

use crate::description::{Constraint, Description};
use crate::solver::ModelSolver;

/// The distances of the starts from the solution, as multiples of the size of the player's variables.
const START_DISTANCES: [f64; 6] = [0.0, 0.3, -0.3, 2.0, -2.0, 10.0];
const ITERATIONS: usize = 200;
/// A ray of unbounded gain is tested at this multiple of that size.
const RAY_LENGTH: f64 = 1e6;
/// The others' variables may be off by this multiple of the tolerance.
const SAFETY: f64 = 10.0;

impl ModelSolver {
    /// One number for each player that is no general bifunction: infinite if its loss has no lower bound.
    pub fn regrets(&self, watch: &Watch) -> Result<Vec<f64>> {
        let (model, (Some(z), true)) = (&self.instance.compiled.model, self.instance.solver.start()) else {
            return Err(equipoise_problem::Error::Input(
                "regrets need a solution of the present data; call solve() first".into(),
            ));
        };
        require!(z.len() >= model.dim(), "the solution doesn't fit the model");
        let players = model.players.iter().enumerate().filter(|(_, player)| !player.is_general);
        players.map(|(number, _)| self.regret(number, z, watch)).collect()
    }

    /// The model in which everyone else's variables are fixed, and the prices too.
    fn alone(&self, number: usize, z: &[f64]) -> Result<Description> {
        let model = &self.instance.compiled.model;
        let mut is_own = vec![false; z.len()];
        let mut alone = Description {
            players: vec![model.players[number].clone()],
            constraints: Vec::new(),
            leader: None,
            ..model.clone()
        };
        alone.players[0].controls.iter().for_each(|&i| is_own[i] = true);
        alone.forces.fill(ZERO);
        alone.within.retain(|(first, set)| is_own[*first..first + set.dim].contains(&true));
        let tape = alone.tape.make_mut()?;
        let values =
            z.iter().map(|&value| tape.constant(value)).collect::<std::result::Result<Vec<_>, _>>()?;
        for i in (0..model.dim()).filter(|&i| !is_own[i]) {
            [alone.lower[i], alone.upper[i]] = [values[i]; 2];
        }
        let replacement = |kind: Leaf, i: usize| (kind == Leaf::Variable && !is_own[i]).then(|| values[i]);
        for constraint in model
            .constraints
            .iter()
            .filter(|constraint| constraint.player.is_none_or(|player| player == number))
        {
            let tape = alone.tape.make_mut()?;
            let value = constraint.on_deviations(tape, &values)?;
            let value = tape.substitute(&[value], replacement)?[0];
            if !alone.tape.leaves(&[value], Leaf::Variable)?.is_empty() {
                alone.constraints.push(Constraint::new(value, constraint.is_equation, None));
            }
        }
        alone.players[0].loss = alone.tape.make_mut()?.substitute(&[alone.players[0].loss], replacement)?[0];
        Ok(alone)
    }

    fn regret(&self, number: usize, z: &[f64], watch: &Watch) -> Result<f64> {
        let (x, prices) = z.split_at(self.instance.compiled.model.dim());
        let controls = &self.instance.compiled.model.players[number].controls;
        let alone = self.alone(number, z)?;
        let mut payoff =
            Payoff::new(&self.instance.compiled.model, number, &alone, &self.instance.parameters, prices)?;
        let options = Options { max_iter: ITERATIONS, ..Options::default() };
        let mut solver = Self::new(alone, self.instance.parameters.to_vec(), options, watch)?;
        let region = solver.instance.solver.problem.region.clone();
        let present = payoff.at(x).0;
        let size = Some(controls.iter().map(|&i| x[i].abs()).fold(0.0, f64::max))
            .filter(|size| *size > 0.0)
            .unwrap_or(1.0);
        let mut least = present;
        for (round, distance) in
            START_DISTANCES.into_iter().flat_map(|distance| [distance, -distance]).enumerate()
        {
            let mut start = x.to_vec();
            controls.iter().for_each(|&i| {
                start[i] += distance * size * (1.5 * uniform_hash(round * x.len() + i) - 0.25)
            });
            let Outcome { x: end, status, ray, .. } = solver.solve(Some(&start), watch)?.outcome;
            if let Some(ray) = ray {
                let far: Vec<f64> =
                    x.iter().zip(ray).map(|(x, along)| x + RAY_LENGTH * size * along).collect();
                let gain = present - payoff.at(&far).0;
                // A price taker's margin is zero only to the tolerance.
                if gain > payoff.loss_error(&far, controls, SAFETY * self.instance.solver.options.tol) {
                    return Ok(f64::INFINITY);
                }
            }
            // Any feasible point shows a gain, whether or not it is a best response.
            region.clip(&mut start);
            for (point, is_solved) in [(&end, status == Status::Solved), (&start, false)] {
                let (loss, is_feasible) = payoff.at(point);
                least = if is_solved || is_feasible { least.min(loss) } else { least };
            }
        }
        Ok(present - least)
    }
}

/// One player's loss, and the constraints that bind it.
struct Payoff {
    loss: Program,
    loss_values: Vec<f64>,
    constraints: Program,
    constraint_values: Vec<f64>,
    is_equation: Vec<bool>,
    has_sets: bool,
    /// The unknowns that follow the declared variables.
    prices: Vec<f64>,
}

impl Payoff {
    fn new(
        model: &Description,
        player: usize,
        alone: &Description,
        parameters: &[f64],
        prices: &[f64],
    ) -> Result<Self> {
        let (constraints, is_equation): (Vec<_>, _) =
            alone.constraints.iter().map(|each| (each.value, each.is_equation)).unzip();
        let loss = Program::new(&model.tape, &[model.players[player].loss])?;
        let constraints = Program::new(&alone.tape, &constraints)?;
        let mut loss_values = loss.values()?;
        let mut constraint_values = constraints.values()?;
        loss.run(Leaf::Parameter, parameters, &mut loss_values);
        constraints.run(Leaf::Parameter, parameters, &mut constraint_values);
        Ok(Self {
            loss,
            loss_values,
            constraints,
            constraint_values,
            is_equation,
            prices: prices.to_vec(),
            has_sets: !alone.within.is_empty(),
        })
    }

    /// The loss at a point within the bounds, and whether that point is plainly feasible.
    fn at(&mut self, point: &[f64]) -> (f64, bool) {
        self.loss.run(Leaf::Variable, &[point, &self.prices].concat(), &mut self.loss_values);
        self.constraints.run(Leaf::Variable, point, &mut self.constraint_values);
        let is_met = |(k, is_equation): (usize, &bool)| {
            let value = self.constraints.output(&self.constraint_values, k);
            if *is_equation { value == 0.0 } else { value <= 0.0 }
        };
        (
            self.loss.output(&self.loss_values, 0),
            !self.has_sets && self.is_equation.iter().enumerate().all(is_met),
        )
    }

    /// A bound on the loss's error at the last point, if the others' variables have this relative error.
    fn loss_error(&self, point: &[f64], own: &[usize], relative_error: f64) -> f64 {
        let mut errors: Vec<f64> =
            point.iter().chain(&self.prices).map(|x| relative_error * x.abs()).collect();
        own.iter().for_each(|&i| errors[i] = 0.0);
        let mut changes = Vec::new();
        self.loss.change(&self.loss_values, |i| Increment { value: 0.0, error: errors[i] }, &mut changes);
        self.loss.output(&changes, 0).error
    }
}

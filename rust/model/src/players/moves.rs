//! Makes a player's trial move feasible, and computes the change of its loss with a bound on the error. The search in
//! the verdict crate chooses the moves.

use std::sync::Arc;

use equipoise_expression::{Id, Increment, Leaf, ZERO};
use equipoise_linalg::vector::{clip, larger, max_abs};
use equipoise_problem::bifunction::StationaryPoint;
use equipoise_problem::error::attempt;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Result};
use equipoise_prox::Projector;
use equipoise_verdict::{Effect, Neighbourhood, PlayerProblem};

use super::chain::Entries;
use super::correction::Correction;
use super::local::{CandidatePoint, LocalProblem};
use crate::compile::aggregates::with_variables_for;
use crate::compile::function::{Evaluation, TapeFunction};
use crate::compile::large_player::LargePlayer;

/// A move is given up after this many Newton steps towards its constraints.
const MOST_CORRECTIONS: usize = 10;
/// It is also given up after this many steps that have not halved its largest residual.
const MOST_SETBACKS: usize = 3;
/// The errors that a gain must exceed are estimates, and so get this factor.
const SAFETY: f64 = 4.0;

enum ConstraintFunction<'a> {
    Row(&'a Entries),
    /// Outputs of [`Moves::function`], with their signs.
    Outputs(Entries),
}

/// A function that a move may raise by at most `slack`.
struct MoveConstraint<'a> {
    measure: ConstraintFunction<'a>,
    slack: f64,
    /// The size of its multiplier, which converts an error in it into an error in the loss. Zero for rows and kinks.
    multiplier: f64,
    is_equation: bool,
    is_active: bool,
}

pub(super) struct Moves<'a> {
    problem: &'a LocalProblem<'a>,
    around: &'a Neighbourhood,
    at: StationaryPoint<'a>,
    cx: Context<'a>,
    /// The forces on the unknowns of the constraints and the kinks, with variables for the aggregates, and the
    /// definitions of those. They have a Jacobian. The same follow as they were stated, and then the loss.
    function: TapeFunction,
    /// The player whose aggregates those are.
    large: Option<&'a LargePlayer>,
    parameters: &'a [f64],
    /// See [`doubtful_slopes`].
    slopes: Vec<f64>,
    before: Evaluation,
    after: Evaluation,
    changes: Vec<Increment>,
    /// Each unknown's position among the player's variables.
    local: Vec<usize>,
    constraints: Vec<MoveConstraint<'a>>,
    correction: Option<Correction>,
    partials: Vec<f64>,
    /// The non-polyhedral sets that contain some of the player's variables, with their ranges of variables.
    sets: Vec<(std::ops::Range<usize>, Projector)>,
    /// The error in the loss that the point's own error may cause.
    point_error: f64,
}

/// For each of the player's variables, the size that the error of its force is relative to.
///
/// The terms of √(x y) are huge at x = y = 1e-160, since their errors have no limit there. But a force that pushes a
/// variable against a bound as near as that has no error to explain.
fn doubtful_slopes(at: StationaryPoint, own: &[usize], around: &Neighbourhood) -> Vec<f64> {
    let noise = ROUNDING * ROUNDING * max_abs(at.x);
    let slope = |(&i, &[down, up]): (&usize, &[f64; 2])| {
        let distance = if at.gradient[i] > 0.0 { -down } else { up };
        let is_beside_bound = 0.0 < distance && distance <= noise;
        if is_beside_bound { at.sizes[i].min(at.gradient[i].abs()) } else { at.sizes[i] }
    };
    own.iter().zip(&around.distances_to_bounds).map(slope).collect()
}

impl<'a> Moves<'a> {
    pub fn new(
        candidate: &CandidatePoint<'a>,
        problem: &'a LocalProblem,
        around: &'a Neighbourhood,
        parameters: &'a [f64],
        cx: Context<'a>,
    ) -> Result<Self> {
        let CandidatePoint { compiled, region, at, ref z, .. } = *candidate;
        let mut local = vec![usize::MAX; at.x.len()];
        problem.own.iter().enumerate().for_each(|(k, &i)| local[i] = k);
        let mut constraints = Vec::new();
        for row in &problem.rows.all {
            let rhs = region.ineq.rhs.get(row.index);
            let slack = rhs.map_or(0.0, |rhs| larger(0.0, rhs - region.ineq.matrix.row_dot(row.index, z)));
            let measure = ConstraintFunction::Row(&row.normal);
            constraints.push(MoveConstraint {
                measure,
                slack,
                multiplier: 0.0,
                is_equation: rhs.is_none(),
                is_active: row.is_active,
            });
        }
        let mut outputs: Vec<Id> = Vec::new();
        let mut output = |id: Id, sign: f64| {
            outputs.push(id);
            (outputs.len() - 1, sign)
        };
        // A moving set stays where it is while the player deviates.
        let mut tape = compiled.model.tape.clone();
        let mut given = Vec::new();
        if compiled.model.first_moving().is_some() {
            for &value in at.x {
                given.push(tape.make_mut()?.constant(value)?);
            }
        }
        for (unknown, constraint) in compiled.conditions.binding(&compiled.model, problem.player) {
            let value = match constraint.moving {
                Some(_) => output(constraint.on_deviations(tape.make_mut()?, &given)?, 1.0),
                None => output(compiled.conditions.forces[unknown], -1.0),
            };
            constraints.push(MoveConstraint {
                measure: ConstraintFunction::Outputs(vec![value]),
                // A constraint with an infinite right side has its multiplier fixed at zero.
                slack: if cx.upper[unknown] == 0.0 { f64::INFINITY } else { larger(0.0, at.force[unknown]) },
                multiplier: at.x[unknown].abs(),
                is_equation: constraint.is_equation,
                is_active: problem.active.binary_search_by_key(&unknown, |each| each.unknown).is_ok(),
            });
        }
        for active in problem.active.iter().filter(|each| each.unknown >= compiled.conditions.multipliers.end)
        {
            let parts = [(active.unknown, 1.0)].into_iter().chain(active.less.map(|less| (less, -1.0)));
            let measure = ConstraintFunction::Outputs(
                parts.map(|(unknown, sign)| output(compiled.conditions.forces[unknown], sign)).collect(),
            );
            constraints.push(MoveConstraint {
                measure,
                slack: f64::INFINITY,
                multiplier: 0.0,
                is_equation: false,
                is_active: true,
            });
        }
        let large = problem.jacobian.large.filter(|_| !outputs.is_empty());
        let mut lifted = outputs.clone();
        if let Some(LargePlayer { aggregates, .. }) = large {
            lifted = with_variables_for(tape.make_mut()?, aggregates, at.x.len(), &outputs, |_, _| {})?;
        }
        // The aggregates follow each move exactly, so their definitions only tie them to the variables in a correction.
        for (definition, position) in (outputs.len()..lifted.len()).zip(problem.own.len()..) {
            outputs.push(ZERO);
            local.push(position);
            constraints.push(MoveConstraint {
                measure: ConstraintFunction::Outputs(vec![(definition, 1.0)]),
                slack: 0.0,
                multiplier: 0.0,
                is_equation: true,
                is_active: true,
            });
        }
        let shape = [outputs.len(), problem.hessian.chain.positions()];
        let outputs = [&lifted[..], &outputs, &[compiled.model.players[problem.player].loss]].concat();
        let column =
            |kind: Leaf, i: usize| (kind == Leaf::Variable).then(|| local[i]).filter(|k| *k != usize::MAX);
        let function = TapeFunction::new(&tape, &outputs, shape, column, cx.watch)?;
        let [mut before, mut after] = [Evaluation::default(), Evaluation::default()];
        function.load(parameters, &mut before)?;
        function.load(parameters, &mut after)?;
        let sets = compiled.model.within.iter().map(|(first, set)| (*first..first + set.dim, set));
        let sets = sets
            .filter(|(span, set)| !set.is_polyhedral() && span.clone().any(|i| local[i] != usize::MAX))
            .map(|(span, set)| (span, Projector::new(Arc::clone(set))))
            .collect();
        let changes = Vec::new();
        let mut moves = Self {
            problem,
            around,
            at,
            cx,
            correction: None,
            partials: vec![0.0; function.plan.jacobian.columns.len()],
            function,
            large,
            parameters,
            slopes: doubtful_slopes(at, problem.own, around),
            before,
            after,
            changes,
            local,
            constraints,
            sets,
            point_error: 0.0,
        };
        moves.function.program.run(
            Leaf::Variable,
            &moves.completed(at.x.to_vec())?,
            &mut moves.before.values,
        );
        let share = larger(ROUNDING, at.residual);
        moves.measure(|k| Increment { value: 0.0, error: share * at.x[problem.own[k]].abs() });
        moves.point_error = moves.loss().error;
        Ok(moves)
    }

    /// The arithmetic in one correction of a move.
    pub fn work(&self) -> usize {
        let entries: usize = self.problem.rows.all.iter().map(|row| row.normal.len()).sum();
        self.function.program.work() / 4 + 4 * entries + self.local.len()
    }

    /// Propagates a change of the player's variables through the function, with error bounds.
    fn measure(&mut self, of_own: impl Fn(usize) -> Increment) {
        let of_variable = |i: usize| {
            if self.local[i] < self.problem.own.len() { of_own(self.local[i]) } else { Increment::default() }
        };
        self.function.program.change(&self.before.values, of_variable, &mut self.changes);
    }

    /// The changes of the player's variables, and then those of its aggregates to first order.
    fn increments(&self, step: &[f64], noise: f64) -> Vec<Increment> {
        let of_own = |&value: &f64| Increment { value, error: if value == 0.0 { 0.0 } else { noise } };
        self.problem.rows.chain.forward(
            step.iter().map(of_own).collect(),
            Increment::default(),
            Increment::plus,
        )
    }

    fn loss(&self) -> Increment {
        self.function.program.output(&self.changes, self.function.program.output_count() - 1)
    }

    fn change_of(&self, constraint: &MoveConstraint, moved: &[Increment]) -> Increment {
        let sum = Increment::default();
        let first_stated = self.function.plan.jacobian.starts.len() - 1;
        match &constraint.measure {
            ConstraintFunction::Row(normal) => {
                normal.iter().fold(sum, |sum, &(k, entry)| sum.plus(entry, moved[k]))
            }
            ConstraintFunction::Outputs(outputs) => outputs.iter().fold(sum, |sum, &(output, sign)| {
                sum.plus(sign, self.function.program.output(&self.changes, first_stated + output))
            }),
        }
    }

    fn moved(&self, step: &[f64]) -> Vec<f64> {
        let mut y = self.at.x.to_vec();
        self.problem.own.iter().zip(step).for_each(|(&i, step)| y[i] += step);
        y
    }

    /// The model's unknowns, followed by the aggregates that the function takes.
    fn completed(&self, z: Vec<f64>) -> Result<Vec<f64>> {
        let Some(large) = self.large else { return Ok(z) };
        large.completed(self.parameters, &z)
    }

    /// Projects on the non-polyhedral sets. False if that fails, or moves another player.
    fn project_on_sets(&mut self, step: &mut [f64]) -> Result<bool> {
        if self.sets.is_empty() {
            return Ok(true);
        }
        let mut y = self.moved(step);
        for (span, projector) in &mut self.sets {
            let outside = y[span.clone()].to_vec();
            if attempt(projector.project(&mut y[span.clone()], self.cx.watch))?.is_none() {
                return Ok(false);
            }
            let noise = ROUNDING * max_abs(&outside);
            for (i, _) in span.clone().zip(outside).filter(|(i, old)| (y[*i] - old).abs() > noise) {
                let Some(step) = step.get_mut(self.local[i]) else { return Ok(false) };
                *step = y[i] - self.at.x[i];
            }
        }
        Ok(true)
    }

    /// Takes the shortest step that removes these residuals, to first order. False if there is none.
    fn correct(&mut self, step: &mut [f64], residuals: &[(usize, f64)], is_pinned: &[bool]) -> Result<bool> {
        if residuals.iter().any(|&(constraint, _)| {
            matches!(self.constraints[constraint].measure, ConstraintFunction::Outputs(_))
        }) {
            let y = self.completed(self.moved(step))?;
            self.function.program.run(Leaf::Variable, &y, &mut self.after.values);
            self.function.write_jacobian(&mut self.after, &mut self.partials);
        }
        let chain = &self.problem.rows.chain;
        let Self { function, constraints, partials, correction, .. } = self;
        let span =
            |output: usize| function.plan.jacobian.starts[output]..function.plan.jacobian.starts[output + 1];
        let variables = |constraint: &MoveConstraint| match &constraint.measure {
            ConstraintFunction::Row(normal) => normal.iter().map(|entry| entry.0).collect(),
            ConstraintFunction::Outputs(outputs) => outputs
                .iter()
                .flat_map(|output| &function.plan.jacobian.columns[span(output.0)])
                .copied()
                .collect(),
        };
        let correction = match correction {
            Some(kept) => kept,
            none => {
                none.insert(Correction::new(chain, &constraints.iter().map(variables).collect::<Vec<_>>())?)
            }
        };
        let normal = |constraint: usize, entries: &mut Vec<f64>| match &constraints[constraint].measure {
            ConstraintFunction::Row(normal) => entries.extend(normal.iter().map(|entry| entry.1)),
            ConstraintFunction::Outputs(outputs) => outputs.iter().for_each(|&(output, sign)| {
                entries.extend(partials[span(output)].iter().map(|partial| sign * partial))
            }),
        };
        correction.apply(step, is_pinned, residuals, normal, self.cx.watch)
    }
}

impl PlayerProblem for Moves<'_> {
    fn effect(&mut self, step: &mut [f64], keeps_active: bool) -> Result<Option<Effect>> {
        let mut is_pinned: Vec<bool> = self
            .problem
            .is_bound_active
            .iter()
            .map(|is_bound_active| keeps_active && *is_bound_active)
            .collect();
        for (step, &is_pinned) in step.iter_mut().zip(&is_pinned) {
            if is_pinned {
                *step = 0.0;
            }
        }
        let target = |constraint: &MoveConstraint| {
            (constraint.is_equation || (keeps_active && constraint.is_active)).then_some(0.0)
        };
        let mut targets: Vec<Option<f64>> = self.constraints.iter().map(target).collect();
        let length = max_abs(step);
        let mut least_residual = f64::INFINITY;
        let mut setbacks = 0;
        for _ in 0..MOST_CORRECTIONS {
            self.cx.watch.poll(16 * self.work())?;
            if !self.project_on_sets(step)? {
                break;
            }
            let noise = ROUNDING * larger(length, max_abs(step));
            let mut has_left_sets = false;
            for ((step, is_pinned), &[down, up]) in
                step.iter_mut().zip(&mut is_pinned).zip(&self.around.distances_to_bounds)
            {
                let is_outside = !(down..=up).contains(step);
                *is_pinned |= is_outside || down == up;
                has_left_sets |= is_outside && !self.sets.is_empty();
                *step = if step.abs() <= noise { 0.0 } else { clip(*step, down, up) };
            }
            // A correction that is far longer than the move has found some other part of the set.
            if max_abs(step) == 0.0 || max_abs(step) > SAFETY * length {
                break;
            }
            let moved = self.increments(step, noise);
            self.measure(|k| moved[k]);
            let mut residuals = Vec::new();
            let mut is_met = true;
            let mut loss_error = self.point_error + self.loss().error;
            for (number, (constraint, target)) in self.constraints.iter().zip(&mut targets).enumerate() {
                let Increment { value, error } = self.change_of(constraint, &moved);
                if !(value + error).is_finite() {
                    return Ok(None);
                }
                if target.is_none() && value > constraint.slack + error {
                    *target = Some(constraint.slack);
                }
                residuals.extend(target.map(|target| (number, value - target)));
                is_met &= target.is_none_or(|target| (value - target).abs() <= error);
                loss_error += constraint.multiplier * error;
            }
            if is_met && !has_left_sets {
                let StationaryPoint { x, residual, .. } = self.at;
                let sets = if self.sets.is_empty() { 0.0 } else { ROUNDING * max_abs(x) };
                let moved = self.slopes.iter().zip(&*step).filter(|(_, step)| **step != 0.0);
                loss_error +=
                    moved.map(|(slope, step)| slope * (residual * step.abs() + noise + sets)).sum::<f64>();
                let change = self.loss().value;
                return Ok(change.is_finite().then_some(Effect { change, doubt: SAFETY * loss_error }));
            }
            let largest = residuals.iter().map(|residual| residual.1.abs()).fold(0.0, larger);
            setbacks += usize::from(largest > noise && largest > 0.5 * least_residual);
            least_residual = least_residual.min(if is_met { f64::INFINITY } else { largest });
            if setbacks == MOST_SETBACKS || !is_met && !self.correct(step, &residuals, &is_pinned)? {
                break;
            }
        }
        Ok(None)
    }
}

//! A player's feasible moves, and what they do to its loss.

use std::sync::Arc;

use equipoise_expression::{Change, Id, Leaf};
use equipoise_linalg::vector::{clip, larger, max_abs};
use equipoise_problem::bifunction::Balance;
use equipoise_problem::error::attempt;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Result};
use equipoise_prox::Projector;
use equipoise_verdict::{Choice, Effect, Surroundings};

use super::correction::Correction;
use super::position::{Entries, Position, Scene};
use crate::compile::function::{Evaluation, Function};

/// Newton steps towards the limits after which a move is given up.
const CORRECTIONS: usize = 10;
/// So it is after this many that have not halved its largest miss.
const SETBACKS: usize = 3;
/// The errors that a gain must exceed are estimates, and so get this factor.
const SAFETY: f64 = 4.0;

enum Measure<'a> {
    Row(&'a Entries),
    /// Outputs of the player's function, with their signs.
    Outputs(Entries),
}

/// Something that a move may raise by at most `slack`.
struct Limit<'a> {
    measure: Measure<'a>,
    slack: f64,
    /// What a unit of it is worth, if the player pays that.
    price: f64,
    is_equation: bool,
    is_wall: bool,
}

pub(super) struct Moves<'a> {
    position: &'a Position<'a>,
    around: &'a Surroundings,
    at: Balance<'a>,
    cx: Context<'a>,
    /// The forces on the unknowns of the curved limits, and then the loss.
    function: Function,
    before: Evaluation,
    after: Evaluation,
    changes: Vec<Change>,
    /// Each unknown's position among the player's variables.
    local: Vec<usize>,
    limits: Vec<Limit<'a>>,
    correction: Option<Correction>,
    slopes: Vec<f64>,
    /// The curved sets that hold some of the player's variables, with their variables.
    sets: Vec<(std::ops::Range<usize>, Projector)>,
    /// What the point's own error may be worth to the player.
    inexactness: f64,
}

impl<'a> Moves<'a> {
    pub fn new(
        scene: &Scene<'a>,
        position: &'a Position,
        around: &'a Surroundings,
        parameters: &[f64],
        cx: Context<'a>,
    ) -> Result<Self> {
        let Scene { compiled, region, at, .. } = *scene;
        let mut local = vec![usize::MAX; at.x.len()];
        position.own.iter().enumerate().for_each(|(k, &i)| local[i] = k);
        let mut limits = Vec::new();
        for row in &position.rows {
            let limit = region.ineq.rhs.get(row.index);
            let slack =
                limit.map_or(0.0, |limit| larger(0.0, limit - region.ineq.matrix.row_dot(row.index, at.x)));
            let measure = Measure::Row(&row.normal);
            limits.push(Limit {
                measure,
                slack,
                price: 0.0,
                is_equation: limit.is_none(),
                is_wall: row.is_wall,
            });
        }
        let mut outputs: Vec<Id> = Vec::new();
        let mut output = |unknown: usize, sign: f64| {
            outputs.push(compiled.conditions.forces[unknown]);
            (outputs.len() - 1, sign)
        };
        for (unknown, constraint) in compiled.conditions.binding(&compiled.model, position.player) {
            limits.push(Limit {
                measure: Measure::Outputs(vec![output(unknown, -1.0)]),
                // An infinite limit has its multiplier fixed at zero.
                slack: if cx.upper[unknown] == 0.0 { f64::INFINITY } else { larger(0.0, at.force[unknown]) },
                price: at.x[unknown].abs(),
                is_equation: constraint.is_equation,
                is_wall: position.walls.binary_search_by_key(&unknown, |wall| wall.unknown).is_ok(),
            });
        }
        for wall in position.walls.iter().filter(|wall| wall.unknown >= compiled.conditions.multipliers.end) {
            let parts = [(wall.unknown, 1.0)].into_iter().chain(wall.less.map(|less| (less, -1.0)));
            let measure = Measure::Outputs(parts.map(|(unknown, sign)| output(unknown, sign)).collect());
            limits.push(Limit {
                measure,
                slack: f64::INFINITY,
                price: 0.0,
                is_equation: false,
                is_wall: true,
            });
        }
        let shape = [outputs.len(), position.own.len()];
        outputs.push(compiled.model.players[position.player].loss);
        let column =
            |kind: Leaf, i: usize| (kind == Leaf::Variable).then(|| local[i]).filter(|k| *k != usize::MAX);
        let function = Function::new(&compiled.model.tape, &outputs, shape, column, cx.watch)?;
        let [mut before, mut after] = [Evaluation::default(), Evaluation::default()];
        function.load(parameters, &mut before)?;
        function.load(parameters, &mut after)?;
        function.program.run(Leaf::Variable, at.x, &mut before.values);
        let sets = compiled.model.within.iter().map(|(first, set)| (*first..first + set.dim, set));
        let sets = sets
            .filter(|(span, set)| !set.is_polyhedral() && span.clone().any(|i| local[i] != usize::MAX))
            .map(|(span, set)| (span, Projector::new(Arc::clone(set))))
            .collect();
        let changes = Vec::new();
        let mut moves = Self {
            position,
            around,
            at,
            cx,
            correction: None,
            slopes: vec![0.0; function.slopes.jacobian.columns.len()],
            function,
            before,
            after,
            changes,
            local,
            limits,
            sets,
            inexactness: 0.0,
        };
        let share = larger(ROUNDING, at.residual);
        moves.measure(|k| Change { value: 0.0, error: share * at.x[position.own[k]].abs() });
        moves.inexactness = moves.loss().error;
        Ok(moves)
    }

    /// The arithmetic in one correction of a move.
    pub fn work(&self) -> usize {
        let entries: usize = self.position.rows.iter().map(|row| row.normal.len()).sum();
        self.function.program.work() / 4 + 4 * entries + self.local.len()
    }

    fn measure(&mut self, of_own: impl Fn(usize) -> Change) {
        let of_variable =
            |i: usize| if self.local[i] == usize::MAX { Change::default() } else { of_own(self.local[i]) };
        self.function.program.change(&self.before.values, of_variable, &mut self.changes);
    }

    fn loss(&self) -> Change {
        self.function.program.output(&self.changes, self.function.program.output_count() - 1)
    }

    fn change_of(&self, limit: &Limit, of_own: impl Fn(usize) -> Change) -> Change {
        let sum = Change::default();
        match &limit.measure {
            Measure::Row(normal) => normal.iter().fold(sum, |sum, &(k, entry)| sum.plus(entry, of_own(k))),
            Measure::Outputs(outputs) => outputs.iter().fold(sum, |sum, &(output, sign)| {
                sum.plus(sign, self.function.program.output(&self.changes, output))
            }),
        }
    }

    fn moved(&self, step: &[f64]) -> Vec<f64> {
        let mut y = self.at.x.to_vec();
        self.position.own.iter().zip(step).for_each(|(&i, step)| y[i] += step);
        y
    }

    /// Projects on the curved sets. False if that fails, or moves another player.
    fn enter_sets(&mut self, step: &mut [f64]) -> Result<bool> {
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

    /// Takes the shortest step that removes these misses, to first order. False if there is none.
    fn correct(&mut self, step: &mut [f64], misses: &[(usize, f64)], is_pinned: &[bool]) -> Result<bool> {
        if misses.iter().any(|&(limit, _)| matches!(self.limits[limit].measure, Measure::Outputs(_))) {
            let y = self.moved(step);
            self.function.program.run(Leaf::Variable, &y, &mut self.after.values);
            self.function.write_jacobian(&mut self.after, &mut self.slopes);
        }
        let Self { function, limits, slopes, correction, .. } = self;
        let span = |output: usize| {
            function.slopes.jacobian.starts[output]..function.slopes.jacobian.starts[output + 1]
        };
        let variables = |limit: &Limit| match &limit.measure {
            Measure::Row(normal) => normal.iter().map(|entry| entry.0).collect(),
            Measure::Outputs(outputs) => outputs
                .iter()
                .flat_map(|output| &function.slopes.jacobian.columns[span(output.0)])
                .copied()
                .collect(),
        };
        let correction = match correction {
            Some(kept) => kept,
            none => {
                none.insert(Correction::new(step.len(), &limits.iter().map(variables).collect::<Vec<_>>())?)
            }
        };
        let normal = |limit: usize, entries: &mut Vec<f64>| match &limits[limit].measure {
            Measure::Row(normal) => entries.extend(normal.iter().map(|entry| entry.1)),
            Measure::Outputs(outputs) => outputs.iter().for_each(|&(output, sign)| {
                entries.extend(slopes[span(output)].iter().map(|slope| sign * slope))
            }),
        };
        correction.apply((step, is_pinned), misses, normal, self.cx.watch)
    }
}

impl Choice for Moves<'_> {
    fn effect(&mut self, step: &mut [f64], keeps_active: bool) -> Result<Option<Effect>> {
        let mut is_pinned: Vec<bool> =
            self.position.is_held.iter().map(|is_held| keeps_active && *is_held).collect();
        step.iter_mut()
            .zip(&is_pinned)
            .filter(|(_, is_pinned)| **is_pinned)
            .for_each(|(step, _)| *step = 0.0);
        let aim = |limit: &Limit| (limit.is_equation || (keeps_active && limit.is_wall)).then_some(0.0);
        let mut aims: Vec<Option<f64>> = self.limits.iter().map(aim).collect();
        let length = max_abs(step);
        let mut least_miss = f64::INFINITY;
        let mut setbacks = 0;
        for _ in 0..CORRECTIONS {
            self.cx.watch.poll(16 * self.work())?;
            if !self.enter_sets(step)? {
                break;
            }
            let noise = ROUNDING * larger(length, max_abs(step));
            let mut has_left_sets = false;
            for ((step, is_pinned), &[down, up]) in step.iter_mut().zip(&mut is_pinned).zip(&self.around.room)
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
            let of_own =
                |k: usize| Change { value: step[k], error: if step[k] == 0.0 { 0.0 } else { noise } };
            self.measure(of_own);
            let mut misses = Vec::new();
            let mut is_met = true;
            let mut doubt = self.inexactness + self.loss().error;
            for (number, (limit, aim)) in self.limits.iter().zip(&mut aims).enumerate() {
                let Change { value, error } = self.change_of(limit, of_own);
                if !(value + error).is_finite() {
                    return Ok(None);
                }
                if aim.is_none() && value > limit.slack + error {
                    *aim = Some(limit.slack);
                }
                misses.extend(aim.map(|aim| (number, value - aim)));
                is_met &= aim.is_none_or(|aim| (value - aim).abs() <= error);
                doubt += limit.price * error;
            }
            if is_met && !has_left_sets {
                let Balance { x, sizes, residual, .. } = self.at;
                let sets = if self.sets.is_empty() { 0.0 } else { ROUNDING * max_abs(x) };
                let slopes = self.position.own.iter().zip(&*step).filter(|(_, step)| **step != 0.0);
                doubt +=
                    slopes.map(|(&i, step)| sizes[i] * (residual * step.abs() + noise + sets)).sum::<f64>();
                let change = self.loss().value;
                return Ok(change.is_finite().then_some(Effect { change, doubt: SAFETY * doubt }));
            }
            let miss = misses.iter().map(|miss| miss.1.abs()).fold(0.0, larger);
            setbacks += usize::from(miss > noise && miss > 0.5 * least_miss);
            least_miss = least_miss.min(if is_met { f64::INFINITY } else { miss });
            if setbacks == SETBACKS || !is_met && !self.correct(step, &misses, &is_pinned)? {
                break;
            }
        }
        Ok(None)
    }
}

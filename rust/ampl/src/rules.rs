//! The rules that turn a written model into an equilibrium model, for files and for Pyomo alike.
//!
//! - An objective without pairs is an optimization problem, stated as one player.
//! - An objective with pairs is an MPEC, stated as a leader. All that was written holds: a variable's own bounds don't
//!   change its pair, and become constraints of the leader.
//! - Without an objective, PATH's conventions apply. A variable's own bounds narrow those of its pair, and a fixed
//!   variable drops its pair. Each equation becomes the force of a variable that is in no pair. Constraints that are
//!   left over go to a leader whose objective is constant.
//!
//! A constant objective counts as none, unless there are no pairs and too few equations.

use equipoise_expression::{Binary, Id, Leaf, Node, Program, Tape, Unary, ZERO};
use equipoise_linalg::memory::Result;

use crate::matching::Matching;
use crate::statement::{Goal, Part, PartKind, StatedModel, Statement};
use crate::written::{Ranged, Written, WrittenPair, WrittenRow};

/// Bounds that cross by no more than this fraction were meant to be equal.
const ROUNDED: f64 = 8.0 * f64::EPSILON;
/// By side, the sign that makes a bound an upper one.
const SIGNS: [f64; 2] = [-1.0, 1.0];

/// The variables' bounds, by side.
struct Bounds {
    bounds: [Vec<Id>; 2],
    /// The own bounds that become constraints instead.
    parts: [Part; 2],
    /// The first variable whose bounds cross.
    crossing: Option<usize>,
}

/// The values of some nodes, for these parameters and variables.
pub(crate) fn evaluate(tape: &Tape, ids: &[Id], parameters: &[f64], x: &[f64]) -> Result<Vec<f64>> {
    if let Some(constants) = ids.iter().map(|&id| tape.constant_at(id)).collect() {
        return Ok(constants);
    }
    let program = Program::new(tape, ids)?;
    let mut values = program.values()?;
    program.run(Leaf::Parameter, parameters, &mut values);
    program.run(Leaf::Variable, x, &mut values);
    Ok((0..ids.len()).map(|k| program.output(&values, k)).collect())
}

fn part(name: &'static str, kind: PartKind) -> Part {
    Part { name, kind, values: Vec::new(), variables: Vec::new(), rows: Vec::new(), slopes: Vec::new() }
}

impl Part {
    fn push(&mut self, value: Id, variable: Option<usize>, row: Option<usize>, slope: f64) {
        self.values.push(value);
        self.variables.extend(variable);
        self.rows.extend(row);
        self.slopes.push(slope);
    }
}

/// An equation that is not yet placed.
struct OpenEquation {
    value: Id,
    number: usize,
    /// The variable that it was written to complement.
    partner: Option<usize>,
    /// As in [`Part::slopes`].
    slope: f64,
}

/// What goes with a fixed variable, unless the system is short of it.
enum Dropped<'a> {
    Pair(&'a WrittenPair),
    Equation(&'a WrittenRow),
}

struct Rules<'a> {
    tape: &'a mut Tape,
    optimizes: bool,
    /// The variables' own bounds, as nodes and by their present values. A stand-in has none.
    own: Vec<[Id; 2]>,
    own_values: Vec<[f64; 2]>,
    infinite: [Id; 2],
    /// For each variable, the limits that its pair gives it.
    limits: Vec<Option<[Id; 2]>>,
    stand_ins: Vec<(Id, usize)>,
    pairs: Part,
    equations: Vec<OpenEquation>,
    /// The lower and the upper limits of the rows that are no equations.
    inequalities: [Part; 2],
}

impl Rules<'_> {
    fn variable_of(&self, id: Id) -> Option<usize> {
        let Node::Leaf(Leaf::Variable, i) = self.tape.node(id) else { return None };
        Some(i as usize).filter(|&i| i < self.own.len())
    }

    fn has_equal_bounds(&self, i: usize) -> bool {
        self.own_values[i][0] == self.own_values[i][1]
    }

    /// The side on which a relation has its first limit.
    fn limited_side(&self, relation: &Ranged) -> Option<usize> {
        (0..2).find(|&side| relation.limits[side] != self.infinite[side])
    }

    fn is_fixed(&self, relation: &Ranged) -> bool {
        relation.is_fixed || self.variable_of(relation.body).is_some_and(|i| self.has_equal_bounds(i))
    }

    /// The variable that is a relation's body, if it can still be given a pair.
    fn unpaired(&self, relation: &Ranged) -> Option<usize> {
        self.variable_of(relation.body).filter(|&i| self.limits[i].is_none())
    }

    /// Whether the body is a variable with a bound on a side where the relation has no limit.
    fn is_narrowed(&self, relation: &Ranged) -> bool {
        let adds = |i: usize, side: usize| {
            relation.limits[side] == self.infinite[side] && self.own_values[i][side].is_finite()
        };
        self.variable_of(relation.body).is_some_and(|i| adds(i, 0) || adds(i, 1))
    }

    /// How far a value is beyond a lower limit, on side 0, or an upper one.
    fn excess(&mut self, value: Id, limit: Id, side: usize) -> Result<Id> {
        let [left, right] = if side == 0 { [limit, value] } else { [value, limit] };
        self.tape.binary(Binary::Subtract, left, right)
    }

    fn add_inequalities(&mut self, relation: &Ranged, number: usize) -> Result<()> {
        for (side, sign) in SIGNS.into_iter().enumerate() {
            if relation.limits[side] != self.infinite[side] {
                let value = self.excess(relation.body, relation.limits[side], side)?;
                self.inequalities[side].push(value, None, Some(number), -sign);
            }
        }
        Ok(())
    }

    fn add_row(&mut self, WrittenRow { number, relation, partner }: &WrittenRow) -> Result<()> {
        if relation.limits[0] != relation.limits[1] {
            return self.add_inequalities(relation, *number);
        }
        let value = self.excess(relation.body, relation.limits[1], 1)?;
        let partner = partner.and_then(|partner| self.variable_of(partner.body));
        self.equations.push(OpenEquation { value, number: *number, partner, slope: -1.0 });
        Ok(())
    }

    /// The sides that may become the pair's variable, each with the other side, the best first.
    fn ways(
        &self,
        WrittenPair { sides: [first, second], is_reversible, .. }: &WrittenPair,
    ) -> Vec<[Ranged; 2]> {
        if !is_reversible {
            return vec![[*first, *second]];
        }
        let mut ways = vec![[*first, *second], [*second, *first]];
        ways.retain(|[own, _]| self.limited_side(own).is_some());
        // A variable's own bounds would hold it where the pair doesn't, and so free the other side from its limit.
        ways.sort_by_key(|[own, _]| {
            (self.unpaired(own).is_none() || self.is_fixed(own), self.is_narrowed(own))
        });
        ways
    }

    /// One side becomes a variable with limits, and the other its force.
    fn add_pair(&mut self, pair: &WrittenPair) -> Result<()> {
        let [own, other] = self.ways(pair).first().copied().unwrap_or(pair.sides);
        let variable = match self.unpaired(&own) {
            Some(variable) => variable,
            None => self.add_stand_in(own.body, pair.number)?,
        };
        // The force must be positive on a lower limit of the variable.
        let (force, slope) = match self.limited_side(&other) {
            None => (other.body, -1.0),
            Some(side) => {
                let is_opposed = self.limited_side(&own) != Some(side);
                (
                    self.excess(other.body, other.limits[side], usize::from(!is_opposed))?,
                    -SIGNS[usize::from(!is_opposed)],
                )
            }
        };
        // PATH's narrowing must not free another variable from the limit that it was written with.
        let is_freed = !self.optimizes && self.unpaired(&own).is_some() && self.is_narrowed(&own);
        if is_freed && self.variable_of(other.body).is_some() && !self.is_fixed(&other) {
            self.add_inequalities(&other, pair.number)?;
        }
        self.limits[variable] = Some(own.limits);
        self.pairs.push(force, Some(variable), Some(pair.number), slope);
        Ok(())
    }

    fn add_stand_in(&mut self, body: Id, number: usize) -> Result<usize> {
        let variable = self.own.len();
        let leaf = self.tape.leaf(Leaf::Variable, variable)?;
        let value = self.tape.binary(Binary::Subtract, body, leaf)?;
        self.equations.push(OpenEquation { value, number, partner: None, slope: 0.0 });
        self.own.push(self.infinite);
        self.own_values.push([f64::NEG_INFINITY, f64::INFINITY]);
        self.limits.push(None);
        self.stand_ins.push((body, number));
        Ok(variable)
    }

    /// Adds all rows and pairs. Returns the variables that occur only in what was dropped.
    fn add_all(&mut self, written: &Written) -> Result<Vec<usize>> {
        let mut dropped = Vec::new();
        for pair in &written.pairs {
            let is_fixed = |side: &Ranged| self.limited_side(side).is_some() && self.is_fixed(side);
            match !self.optimizes && pair.is_reversible && pair.sides.iter().any(is_fixed) {
                true => dropped.push(Dropped::Pair(pair)),
                false => self.add_pair(pair)?,
            }
        }
        for row in &written.rows {
            match !self.optimizes && row.partner.is_some_and(|partner| self.is_fixed(&partner)) {
                true => dropped.push(Dropped::Equation(row)),
                false => self.add_row(row)?,
            }
        }
        if dropped.is_empty() { Ok(Vec::new()) } else { self.restore(&dropped) }
    }

    /// Takes back what was dropped for as long as there are more variables than conditions.
    fn restore(&mut self, dropped: &[Dropped]) -> Result<Vec<usize>> {
        let open_side = |own: &Self, pair: &WrittenPair| {
            own.ways(pair).first().and_then(|[side, _]| own.unpaired(side).filter(|_| !own.is_fixed(side)))
        };
        let mut is_used = vec![false; self.own.len()];
        let inequalities = self.inequalities.iter().flat_map(|part| &part.values);
        let kept = self
            .pairs
            .values
            .iter()
            .chain(inequalities)
            .copied()
            .chain(self.equations.iter().map(|each| each.value));
        let sides = dropped
            .iter()
            .filter_map(|each| if let Dropped::Pair(pair) = each { open_side(self, pair) } else { None });
        let paired =
            self.pairs.variables.iter().copied().chain(self.equations.iter().filter_map(|each| each.partner));
        self.tape
            .leaves(&kept.collect::<Vec<_>>(), Leaf::Variable)?
            .into_iter()
            .chain(sides)
            .chain(paired)
            .for_each(|i| is_used[i] = true);
        let mut open = (0..is_used.len()).filter(|&i| is_used[i] && !self.has_equal_bounds(i)).count();
        for each in dropped {
            if self.equations.len() + self.pairs.values.len() >= open {
                break;
            }
            match each {
                Dropped::Pair(pair) if open_side(self, pair).is_some() => self.add_pair(pair)?,
                Dropped::Pair(_) => {}
                Dropped::Equation(row) => {
                    self.add_row(row)?;
                    for i in self.tape.leaves(&[row.relation.body], Leaf::Variable)? {
                        open += usize::from(
                            !std::mem::replace(&mut is_used[i], true) && !self.has_equal_bounds(i),
                        );
                    }
                }
            }
        }
        Ok((0..is_used.len()).filter(|&i| !is_used[i]).collect())
    }

    /// The variables' bounds, and the parts for the own bounds that become constraints instead. Those are the bounds
    /// that cross, those of a variable that is `matched` with an equation, and beside an objective those that are
    /// tighter than the variable's pair.
    fn bounds(&mut self, is_matched: &[bool], parameters: &[f64]) -> Result<Bounds> {
        let limits: Vec<[Id; 2]> = self.limits.iter().map(|limits| limits.unwrap_or(self.infinite)).collect();
        let values = evaluate(self.tape, limits.as_flattened(), parameters, &[])?;
        let mut bounds = [Vec::new(), Vec::new()];
        let mut parts = ["lower bounds", "upper bounds"].map(|name| part(name, PartKind::Inequality));
        let mut crossing = None;
        for (i, limit_values) in values.as_chunks::<2>().0.iter().enumerate() {
            let own_values = self.own_values[i];
            let [lower, upper] = [own_values[0].max(limit_values[0]), own_values[1].min(limit_values[1])];
            let is_crossed = lower - upper > ROUNDED * upper.abs();
            crossing = crossing.or(is_crossed.then_some(i));
            let is_relaxed = is_crossed || is_matched[i] || self.optimizes && self.limits[i].is_some();
            for (side, sign) in SIGNS.into_iter().enumerate() {
                let is_tighter = sign * own_values[side] < sign * limit_values[side];
                let bound = match self.limits[i] {
                    _ if is_relaxed => limits[i][side],
                    Some(limits) if limits[side] != self.infinite[side] => {
                        self.tighter(self.own[i][side], limits[side], sign)?
                    }
                    _ => self.own[i][side],
                };
                bounds[side].push(bound);
                if is_relaxed && is_tighter {
                    let variable = self.tape.leaf(Leaf::Variable, i)?;
                    parts[side].push(self.excess(variable, self.own[i][side], side)?, Some(i), None, -sign);
                }
            }
        }
        Ok(Bounds { bounds, parts, crossing })
    }

    /// The larger of two lower bounds, whose sign is −1, or the smaller of two upper ones.
    fn tighter(&mut self, a: Id, b: Id, sign: f64) -> Result<Id> {
        if a == b {
            return Ok(a);
        }
        let signed = [self.tape.sum([(-sign, a)])?, self.tape.sum([(-sign, b)])?];
        let larger = self.tape.binary(Binary::Maximum, signed[0], signed[1])?;
        self.tape.sum([(-sign, larger)])
    }

    /// Moves the matched equations into a part of their own.
    fn take_matched(&mut self, matching: &Matching) -> Part {
        let mut matched = part("equations", PartKind::Complement);
        let mut is_taken = vec![false; self.equations.len()];
        for (&at, &variable) in matching.equations.iter().zip(&matching.variables) {
            let OpenEquation { value, number, slope, .. } = self.equations[at];
            matched.push(value, Some(variable), Some(number), slope);
            is_taken[at] = true;
        }
        let mut is_taken = is_taken.into_iter();
        self.equations.retain(|_| is_taken.next() == Some(false));
        matched
    }
}

impl Written {
    /// The structure of the result may depend on the parameters' values: on which bounds are finite, equal or tighter.
    pub fn state(&self, tape: &mut Tape, parameters: &[f64]) -> Result<Statement> {
        let (objective, is_maximized) =
            self.objective.as_ref().map_or((ZERO, false), |own| (own.value, own.is_maximized));
        let own_bounds =
            evaluate(tape, self.bounds.as_flattened(), parameters, &[])?.as_chunks::<2>().0.to_vec();
        let mut rules = Rules {
            optimizes: !tape.leaves(&[objective], Leaf::Variable)?.is_empty(),
            infinite: [tape.constant(f64::NEG_INFINITY)?, tape.constant(f64::INFINITY)?],
            tape,
            own: self.bounds.clone(),
            own_values: own_bounds.clone(),
            limits: vec![None; self.bounds.len()],
            stand_ins: Vec::new(),
            pairs: part("pairs", PartKind::Complement),
            equations: Vec::new(),
            inequalities: ["least rows", "most rows"].map(|name| part(name, PartKind::Inequality)),
        };
        let idle = rules.add_all(self)?;
        let n = rules.own.len();
        let mut helpers = part("helpers", PartKind::Definition);
        let mut is_unpaired: Vec<bool> = rules.limits.iter().map(Option::is_none).collect();
        for &(variable, value) in &self.helpers {
            helpers.push(value, Some(variable), None, 0.0);
            is_unpaired[variable] = false;
        }
        helpers.slopes.clear();
        let mut controls: Vec<usize> = (0..n).filter(|&i| is_unpaired[i]).collect();

        let has_pairs = !self.pairs.is_empty();
        let mut fixed = part("fixed", PartKind::Complement);
        let mut matched = part("equations", PartKind::Complement);
        let mut is_matched = vec![false; n];
        let mut spare_variables = Vec::new();
        let mut is_system = false;
        if !rules.optimizes {
            let is_held = |i: &usize| rules.has_equal_bounds(*i) || idle.binary_search(i).is_ok();
            let (held, open): (Vec<usize>, Vec<usize>) = controls.iter().copied().partition(is_held);
            let (values, partners): (Vec<Id>, Vec<_>) =
                rules.equations.iter().map(|each| (each.value, each.partner)).unzip();
            let matching = Matching::new(rules.tape, &values, &open, &partners)?;
            // Without pairs, spare variables make it a search for any feasible point.
            is_system = has_pairs || matching.spare_variables.is_empty();
            if is_system {
                matched = rules.take_matched(&matching);
                matching.variables.iter().for_each(|&i| is_matched[i] = true);
                (fixed.values, fixed.variables) = (vec![ZERO; held.len()], held);
                controls.clone_from(&matching.spare_variables);
            }
            spare_variables = matching.spare_variables;
        }

        let Bounds { bounds, parts: relaxed, crossing } = rules.bounds(&is_matched, parameters)?;
        let Rules { tape, optimizes, stand_ins, pairs, equations, inequalities, .. } = rules;
        let mut equal = part("equal rows", PartKind::Equation);
        equations.iter().for_each(|each| equal.push(each.value, None, Some(each.number), each.slope));
        let parts = [pairs, helpers, matched, fixed, equal].into_iter().chain(inequalities).chain(relaxed);
        let parts: Vec<Part> = parts.filter(|part| !part.values.is_empty()).collect();
        let has_goal = !is_system
            || !controls.is_empty()
            || parts.iter().any(Part::is_constraint)
            || self.objective.is_some() && !has_pairs;
        let loss = if is_maximized { tape.unary(Unary::Negative, objective)? } else { objective };
        let goal = has_goal.then_some(Goal { controls, objective, loss, is_leading: has_pairs || is_system });
        let original = |&(body, _): &(Id, usize)| {
            if let Node::Leaf(Leaf::Variable, i) = tape.node(body) { Some(i as usize) } else { None }
        };
        let originals = stand_ins.iter().map(original).collect();
        Ok(Statement {
            model: StatedModel { bounds, parts, goal, stand_ins },
            optimizes,
            spare_variables,
            crossing,
            own_bounds,
            originals,
        })
    }
}

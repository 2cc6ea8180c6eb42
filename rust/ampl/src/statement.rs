//! From a file's rows to the parts of a model.
//!
//! - An objective without complementarity pairs is an optimization problem, stated as one player.
//! - An objective with pairs is an MPEC, stated as a leader.
//! - Without an objective, each equation becomes the force of a variable that is in no pair. Constraints that are left
//!   over go to a leader whose objective is constant.

use equipoise_expression::{Binary, Id, Leaf, Tape, Unary, ZERO};

use crate::error::{ReadError, Result};
use crate::instance::Instance;
use crate::matching::Matching;

#[derive(Clone, Copy, PartialEq)]
pub enum PartKind {
    Complement,
    Definition,
    Equation,
    /// Its values are at most zero.
    Inequality,
}

pub struct Part {
    pub name: &'static str,
    pub kind: PartKind,
    pub values: Vec<Id>,
    /// The variable that each value decides or bounds, and the row that it comes from. Either may be empty.
    pub variables: Vec<usize>,
    pub rows: Vec<usize>,
}

/// The optimizing player, or the leader of an MPEC.
pub struct Goal {
    pub controls: Vec<usize>,
    pub objective: Id,
    pub loss: Id,
    pub is_leading: bool,
}

pub struct Statement {
    pub tape: Tape,
    pub bounds: [Vec<Id>; 2],
    pub start: Vec<f64>,
    /// No part is empty. The equations and inequalities are constraints of the goal.
    pub parts: Vec<Part>,
    pub goal: Option<Goal>,
}

fn picked(all: &[usize], positions: &[usize]) -> Vec<usize> {
    positions.iter().map(|&at| all[at]).collect()
}

/// How far `value` is beyond a lower limit, on side 0, or an upper one.
fn excess(tape: &mut Tape, value: Id, limits: [f64; 2], side: usize) -> Result<Id> {
    let limit = tape.constant(limits[side])?;
    let [left, right] = if side == 0 { [limit, value] } else { [value, limit] };
    Ok(tape.binary(Binary::Subtract, left, right)?)
}

impl Instance {
    /// The equations that define no helper, and the variables that are neither helpers nor in pairs.
    fn unpaired(&self) -> [Vec<usize>; 2] {
        let mut is_equation: Vec<bool> = self.limits.iter().map(|[least, most]| least == most).collect();
        let mut is_unpaired = vec![true; self.bounds.len()];
        self.partners.iter().flatten().for_each(|&i| is_unpaired[i] = false);
        for helper in &self.helpers {
            is_equation[helper.row] = false;
            is_unpaired[helper.variable] = false;
        }
        [is_equation, is_unpaired].map(|marks| (0..marks.len()).filter(|&i| marks[i]).collect())
    }

    /// Matches equations to variables. `None` for an optimization problem, an MPEC or a feasibility problem.
    fn system(&self, equations: &[usize], unpaired: &[usize]) -> Result<Option<Matching>> {
        let goal = self.objective.as_ref().map_or(ZERO, |objective| objective.value);
        if !self.tape.leaves(&[goal], Leaf::Variable)?.is_empty() {
            return Ok(None);
        }
        let bodies: Vec<Id> = equations.iter().map(|&row| self.bodies[row]).collect();
        let open: Vec<usize> =
            unpaired.iter().copied().filter(|&i| self.bounds[i][0] < self.bounds[i][1]).collect();
        let matching = Matching::new(&self.tape, &bodies, &open, &[])?;
        // Without pairs, spare variables make it a feasibility problem.
        let has_pairs = self.partners.iter().any(Option::is_some);
        Ok((has_pairs || matching.spare_variables.is_empty()).then_some(matching))
    }

    fn of_rows(&mut self, name: &'static str, kind: PartKind, rows: Vec<usize>, side: usize) -> Result<Part> {
        let values = rows.iter().map(|&row| excess(&mut self.tape, self.bodies[row], self.limits[row], side));
        Ok(Part { name, kind, values: values.collect::<Result<_>>()?, variables: Vec::new(), rows })
    }

    fn inequalities(&mut self, is_relaxed: &[bool], parts: &mut Vec<Part>) -> Result<()> {
        for (side, name) in ["least rows", "most rows"].into_iter().enumerate() {
            let is_limited = |limits: [f64; 2]| limits[side].is_finite() && limits[0] != limits[1];
            let rows = (0..self.limits.len()).filter(|&row| is_limited(self.limits[row])).collect();
            parts.push(self.of_rows(name, PartKind::Inequality, rows, side)?);
        }
        for (side, name) in ["lower bounds", "upper bounds"].into_iter().enumerate() {
            let variables: Vec<usize> = (0..is_relaxed.len())
                .filter(|&i| is_relaxed[i] && self.bounds[i][side].is_finite())
                .collect();
            let mut values = Vec::new();
            for &i in &variables {
                let variable = self.tape.leaf(Leaf::Variable, i)?;
                values.push(excess(&mut self.tape, variable, self.bounds[i], side)?);
            }
            parts.push(Part { name, kind: PartKind::Inequality, values, variables, rows: Vec::new() });
        }
        Ok(())
    }

    fn start_within_bounds(&self) -> Result<Vec<f64>> {
        let within = |(i, (start, [lower, upper])): (usize, (&f64, &[f64; 2]))| {
            let start = start.max(*lower).min(*upper);
            let reason =
                || ReadError::Refused(format!("variable {i} needs a finite start within its bounds"));
            (start.is_finite() && *lower < f64::INFINITY).then_some(start).ok_or_else(reason)
        };
        self.start.iter().zip(&self.bounds).enumerate().map(within).collect()
    }

    pub fn into_statement(mut self) -> Result<Statement> {
        let start = self.start_within_bounds()?;
        let [mut equations, mut controls] = self.unpaired();
        let system = self.system(&equations, &controls)?;
        let (rows, variables): (Vec<usize>, Vec<usize>) =
            self.partners.iter().enumerate().filter_map(|(row, partner)| Some((row, (*partner)?))).unzip();
        let has_pairs = !rows.is_empty();
        let values = rows.iter().map(|&row| self.bodies[row]).collect();
        let mut parts = vec![Part { name: "pairs", kind: PartKind::Complement, values, variables, rows }];
        let (values, variables) = self.helpers.iter().map(|helper| (helper.value, helper.variable)).unzip();
        parts.push(Part { name: "helpers", kind: PartKind::Definition, values, variables, rows: Vec::new() });
        // A relaxed variable has its bounds as constraints instead: if they cross, or it is matched to an equation.
        let mut is_relaxed: Vec<bool> = self.bounds.iter().map(|[lower, upper]| lower > upper).collect();
        if let Some(matching) = &system {
            let matched =
                self.of_rows("equations", PartKind::Complement, picked(&equations, &matching.equations), 1)?;
            parts.push(Part { variables: matching.variables.clone(), ..matched });
            let is_fixed = |i: &usize| self.bounds[*i][0] == self.bounds[*i][1];
            let variables: Vec<usize> = controls.iter().copied().filter(is_fixed).collect();
            let values = vec![ZERO; variables.len()];
            parts.push(Part {
                name: "fixed",
                kind: PartKind::Complement,
                values,
                variables,
                rows: Vec::new(),
            });
            controls.retain(|&i| is_relaxed[i]);
            controls.extend(&matching.spare_variables);
            matching.variables.iter().for_each(|&i| is_relaxed[i] = true);
            equations = picked(&equations, &matching.spare_equations);
        }
        parts.push(self.of_rows("equal rows", PartKind::Equation, equations, 1)?);
        self.inequalities(&is_relaxed, &mut parts)?;
        parts.retain(|part| !part.values.is_empty());

        let has_constraints =
            parts.iter().any(|part| matches!(part.kind, PartKind::Equation | PartKind::Inequality));
        let has_rest = has_constraints || !controls.is_empty() || (self.objective.is_some() && !has_pairs);
        let (objective, is_maximized) =
            self.objective.map_or((ZERO, false), |own| (own.value, own.is_maximized));
        let loss = if is_maximized { self.tape.unary(Unary::Negative, objective)? } else { objective };
        let goal = Goal { controls, objective, loss, is_leading: has_pairs || system.is_some() };
        let mut bounds = [Vec::new(), Vec::new()];
        for (own, is_relaxed) in self.bounds.iter().zip(is_relaxed) {
            let ends = if is_relaxed { [f64::NEG_INFINITY, f64::INFINITY] } else { *own };
            for (bounds, end) in bounds.iter_mut().zip(ends) {
                bounds.push(self.tape.constant(end)?);
            }
        }
        Ok(Statement {
            tape: self.tape,
            bounds,
            start,
            parts,
            goal: (has_rest || system.is_none()).then_some(goal),
        })
    }
}

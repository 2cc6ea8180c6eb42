//! What the rules make of a written model: the parts of an equilibrium model, and the prices that go back to its author.

use equipoise_expression::Id;

#[derive(Clone, Copy, PartialEq)]
pub enum PartKind {
    Complement,
    Definition,
    Equation,
    /// Its values are at most zero.
    Inequality,
}

#[derive(PartialEq)]
pub struct Part {
    pub name: &'static str,
    pub kind: PartKind,
    pub values: Vec<Id>,
    /// The variable that each value decides or bounds, and the number of the row that it comes from. Either may be empty.
    pub variables: Vec<usize>,
    pub rows: Vec<usize>,
    /// The derivative of each value in that row's limit, or else in that variable's bound.
    pub slopes: Vec<f64>,
}

impl Part {
    pub fn is_constraint(&self) -> bool {
        matches!(self.kind, PartKind::Equation | PartKind::Inequality)
    }
}

/// The optimizing player, or the leader of an MPEC.
#[derive(PartialEq)]
pub struct Goal {
    pub controls: Vec<usize>,
    pub objective: Id,
    pub loss: Id,
    pub is_leading: bool,
}

/// All that a solver is compiled from.
#[derive(PartialEq)]
pub struct StatedModel {
    /// Those of the written variables, and then of the stand-ins.
    pub bounds: [Vec<Id>; 2],
    /// No part is empty. The equations and inequalities are constraints of the goal.
    pub parts: Vec<Part>,
    pub goal: Option<Goal>,
    /// A stand-in is a new variable for a side of a pair. These are that side's body, and the pair's number.
    pub stand_ins: Vec<(Id, usize)>,
}

pub struct Statement {
    pub model: StatedModel,
    /// Whether the objective depends on a variable.
    pub optimizes: bool,
    /// Without that: the variables for which no equation is left.
    pub spare_variables: Vec<usize>,
    /// A variable whose bounds leave it no value.
    pub crossing: Option<usize>,
    /// The present values of the written variables' own bounds.
    pub(crate) own_bounds: Vec<[f64; 2]>,
    /// For each stand-in, the variable that it stands for, if it is for one.
    pub(crate) originals: Vec<Option<usize>>,
}

/// The multipliers at a solution, in the Lagrangian of the loss.
pub struct SolutionPrices<'a> {
    pub x: &'a [f64],
    /// Those of the constraints.
    pub constraints: &'a [f64],
    /// For each variable: the derivative of the Lagrangian in it, and the multiplier of its condition.
    pub slopes: &'a [f64],
    pub conditions: &'a [f64],
}

/// The derivatives of the objective in the rows' limits, and in the written variables' lower and upper bounds.
pub struct Duals {
    pub rows: Vec<f64>,
    pub bounds: [Vec<f64>; 2],
}

impl Statement {
    /// `row_count` must exceed the numbers of all rows and pairs.
    pub fn duals(&self, prices: SolutionPrices, row_count: usize) -> Duals {
        let n = self.own_bounds.len();
        let mut duals = Duals { rows: vec![0.0; row_count], bounds: [vec![0.0; n], vec![0.0; n]] };
        let Some(goal) = &self.model.goal else { return duals };
        let sense = if goal.loss == goal.objective { 1.0 } else { -1.0 };
        let mut multipliers = prices.constraints.iter();
        for part in &self.model.parts {
            for (at, slope) in part.slopes.iter().enumerate() {
                let multiplier = if part.is_constraint() {
                    multipliers.next()
                } else {
                    prices.conditions.get(part.variables[at])
                };
                let dual = match part.rows.get(at) {
                    Some(&row) => &mut duals.rows[row],
                    None => &mut duals.bounds[usize::from(*slope < 0.0)][part.variables[at]],
                };
                *dual += sense * slope * multiplier.unwrap_or(&0.0);
            }
        }
        let originals = (0..n).map(Some).chain(self.originals.iter().copied());
        for ((original, &x), &slope) in originals.zip(prices.x).zip(prices.slopes) {
            let Some(i) = original else { continue };
            let sides = if slope > 0.0 { [0, 1] } else { [1, 0] };
            if let Some(side) = sides.into_iter().find(|&side| x == self.own_bounds[i][side]) {
                duals.bounds[side][i] += sense * slope;
            }
        }
        duals
    }
}

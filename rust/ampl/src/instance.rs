//! The contents of a file, as expressions on a tape, and the written model that they mean.

use equipoise_expression::{Id, Leaf, Tape, ZERO};

use crate::error::{ReadError, Result};
use crate::rules::evaluate;
use crate::statement::Statement;
use crate::written::{Objective, Ranged, Written, WrittenPair, WrittenRow};

/// An auxiliary variable v, which a modelling system added to write F ⊥ x as v = F and v ⊥ x. It has been substituted
/// out: `row` is the equation, and `value` is F.
pub struct Helper {
    pub variable: usize,
    pub row: usize,
    pub value: Id,
    /// The pair's row, and the derivative of that row's body in the equation's limit.
    pub pair: usize,
    pub slope: f64,
}

/// The other half of a pair whose row is body ⊥ x.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Partner {
    pub variable: usize,
    /// The side of x that the file says the pair is on, if it names just one: 0 for the lower bound.
    pub side: Option<usize>,
}

/// Variables and rows are in the file's order.
pub struct Instance {
    pub tape: Tape,
    /// The lower and upper bound of each variable.
    pub bounds: Vec<[f64; 2]>,
    pub start: Vec<f64>,
    /// Each row is lower limit ≤ body ≤ upper limit, unless it has a partner.
    pub bodies: Vec<Id>,
    pub limits: Vec<[f64; 2]>,
    pub partners: Vec<Option<Partner>>,
    /// The first, if there are several.
    pub objective: Option<Objective>,
    pub helpers: Vec<Helper>,
    pub defined_count: usize,
    /// The numbers in the first line after their count, and the tolerance that may follow. A .sol file repeats them.
    pub options: (Vec<i64>, Option<f64>),
}

impl Instance {
    fn start_within_bounds(&self) -> Result<Vec<f64>> {
        let within = |(i, (start, [lower, upper])): (usize, (&f64, &[f64; 2]))| {
            let start = start.max(*lower).min(*upper);
            let reason =
                || ReadError::Refused(format!("variable {i} needs a finite start within its bounds"));
            (start.is_finite() && *lower < f64::INFINITY).then_some(start).ok_or_else(reason)
        };
        self.start.iter().zip(&self.bounds).enumerate().map(within).collect()
    }

    fn written(&mut self) -> Result<Written> {
        let Self { tape, bounds, bodies, limits, partners, helpers, .. } = self;
        let objective = self.objective.take();
        let optimizes =
            !tape.leaves(&[objective.as_ref().map_or(ZERO, |own| own.value)], Leaf::Variable)?.is_empty();
        let mut is_helpers = vec![false; bodies.len()];
        helpers.iter().for_each(|helper| is_helpers[helper.row] = true);
        let ranged = |tape: &mut Tape, body: Id, [lower, upper]: [f64; 2]| {
            Result::Ok(Ranged {
                body,
                limits: [tape.constant(lower)?, tape.constant(upper)?],
                is_fixed: false,
            })
        };
        let helpers = helpers.iter().map(|helper| (helper.variable, helper.value)).collect();
        let mut written =
            Written { bounds: Vec::new(), rows: Vec::new(), pairs: Vec::new(), objective, helpers };
        for own in &*bounds {
            written.bounds.push(ranged(tape, ZERO, *own)?.limits);
        }
        for number in (0..bodies.len()).filter(|&number| !is_helpers[number]) {
            let mut of_row = limits[number];
            if let Some(Partner { variable, side }) = partners[number] {
                let mut of_variable = bounds[variable];
                // Beside an objective, the side limits the row too, and the other bound is the variable's own.
                // Without one PATH ignores the side, which not every writer gets right.
                let side = side.filter(|_| optimizes);
                if let Some(side) = side {
                    of_variable[1 - side] = of_row[1 - side];
                    of_row[side] = 0.0;
                }
                // A pair's limits must not cross. The upper bound is still the variable's own, and the rules report it.
                if of_variable[0] > of_variable[1] {
                    of_variable[1] = f64::INFINITY;
                }
                if side.is_none_or(|side| of_variable[side].is_finite()) {
                    let x = tape.leaf(Leaf::Variable, variable)?;
                    let sides = [ranged(tape, x, of_variable)?, ranged(tape, bodies[number], of_row)?];
                    written.pairs.push(WrittenPair { number, sides, is_reversible: false });
                    continue;
                }
                of_row = [0.0; 2];
            }
            written.rows.push(WrittenRow {
                number,
                relation: ranged(tape, bodies[number], of_row)?,
                partner: None,
            });
        }
        Ok(written)
    }

    /// With the start of its variables, the stand-ins included. The tape and the helpers stay.
    pub fn state(&mut self) -> Result<(Statement, Vec<f64>)> {
        let mut start = self.start_within_bounds()?;
        let statement = self.written()?.state(&mut self.tape, &[])?;
        let bodies: Vec<Id> = statement.model.stand_ins.iter().map(|(body, _)| *body).collect();
        start.extend(evaluate(&self.tape, &bodies, &[], &start)?);
        Ok((statement, start))
    }
}

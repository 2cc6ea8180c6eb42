//! Assembles an instance: adds the linear and nonlinear parts of each row, and substitutes out the *helpers*. Pyomo and
//! AMPL write F ⊥ x as v = F and v ⊥ x, with an auxiliary variable v.

use equipoise_expression::{Id, ONE, Tape, ZERO};
use equipoise_linalg::TooLarge;

use crate::error::Result;
use crate::header::Header;
use crate::instance::{Helper, Instance};
use crate::segments::{RowBody, Segments};
use crate::written::Objective;

impl RowBody {
    fn terms(&self) -> impl Iterator<Item = (usize, f64)> {
        self.linear.iter().flatten().copied().filter(|term| term.1 != 0.0)
    }

    fn record(&self, tape: &mut Tape, value_of: impl Fn(usize) -> Id) -> std::result::Result<Id, TooLarge> {
        let linear = self.terms().map(|(variable, weight)| (weight, value_of(variable)));
        tape.sum(linear.chain([(1.0, self.expression.unwrap_or(ZERO))]))
    }
}

/// Each helper, with the row that defines it and that of its pair. A helper has no bounds, is the only linear term of a pair's row, is a
/// linear term of one equation, and occurs nowhere else.
fn find_helpers(segments: &Segments) -> Vec<[usize; 3]> {
    let Segments { recorder, rows, objectives, bounds, limits, partners, .. } = segments;
    let mut uses = vec![0; bounds.len()];
    let mut equations = vec![None; bounds.len()];
    for (variable, _) in rows.iter().chain(objectives).flat_map(RowBody::terms) {
        uses[variable] += 1;
    }
    for partner in partners.iter().flatten() {
        uses[partner.variable] += 1;
    }
    for (row, (body, [lower, upper])) in rows.iter().zip(limits).enumerate() {
        if lower == upper {
            for (variable, _) in body.terms() {
                equations[variable] = Some(row);
            }
        }
    }
    let mut is_taken = vec![false; rows.len()];
    let mut found = Vec::new();
    for (pair, body) in rows.iter().enumerate().filter(|(pair, _)| partners[*pair].is_some()) {
        let mut terms = body.terms();
        let (Some((variable, _)), None) = (terms.next(), terms.next()) else { continue };
        let is_free = !bounds[variable].iter().any(|bound| bound.is_finite());
        let occurs_elsewhere = uses[variable] != 2 || recorder.is_used[variable];
        if let Some(row) = equations[variable]
            && is_free
            && !occurs_elsewhere
            && !is_taken[row]
        {
            is_taken[row] = true;
            found.push([variable, row, pair]);
        }
    }
    found.sort_unstable();
    found
}

pub(crate) fn assemble(segments: Segments, header: Header) -> Result<Instance> {
    let found = find_helpers(&segments);
    let Segments { recorder, rows, objectives, bounds, limits, partners, start } = segments;
    let mut tape = recorder.tape;
    let leaves: Vec<Id> = recorder.named[..bounds.len()].iter().flatten().copied().collect();
    let mut values = leaves.clone();
    let mut helpers = Vec::new();
    for [variable, row, pair] in found {
        // weight · v + rest = limit
        let weight: f64 = rows[row].terms().filter(|term| term.0 == variable).map(|term| term.1).sum();
        let rest =
            rows[row].record(&mut tape, |other| if other == variable { ZERO } else { leaves[other] })?;
        values[variable] = tape.sum([(limits[row][0] / weight, ONE), (-1.0 / weight, rest)])?;
        let slope = rows[pair].terms().map(|term| term.1).sum::<f64>() / weight;
        helpers.push(Helper { variable, row, value: values[variable], pair, slope });
    }
    let mut bodies = Vec::with_capacity(rows.len());
    for (body, partner) in rows.iter().zip(&partners) {
        let variables = if partner.is_some() { &values } else { &leaves };
        bodies.push(body.record(&mut tape, |variable| variables[variable])?);
    }
    let objective = match objectives.first() {
        Some(body) => {
            Some(Objective { value: body.record(&mut tape, |i| leaves[i])?, is_maximized: body.is_maximized })
        }
        None => None,
    };
    Ok(Instance {
        tape,
        bounds,
        start,
        bodies,
        limits,
        partners,
        objective,
        helpers,
        defined_count: header.defined,
        options: header.options,
    })
}

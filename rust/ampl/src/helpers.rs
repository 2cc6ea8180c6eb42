//! Joins the parts of each row, and substitutes out the helpers: Pyomo and AMPL write F ⊥ x as v = F and v ⊥ x.

use equipoise_expression::{Id, ONE, Tape, ZERO};
use equipoise_linalg::TooLarge;

use crate::error::Result;
use crate::header::Header;
use crate::instance::{Helper, Instance, Objective};
use crate::segments::{Body, Contents};

impl Body {
    fn terms(&self) -> impl Iterator<Item = (usize, f64)> {
        self.linear.iter().flatten().copied().filter(|term| term.1 != 0.0)
    }

    fn record(&self, tape: &mut Tape, value_of: impl Fn(usize) -> Id) -> std::result::Result<Id, TooLarge> {
        let linear = self.terms().map(|(variable, weight)| (weight, value_of(variable)));
        tape.sum(linear.chain([(1.0, self.expression.unwrap_or(ZERO))]))
    }
}

/// Each helper with the equation that defines it. It is free, alone in a pair's row, and nowhere else.
fn find(contents: &Contents) -> Vec<(usize, usize)> {
    let Contents { recorder, rows, objectives, bounds, limits, partners, .. } = contents;
    let mut uses = vec![0; bounds.len()];
    let mut equations = vec![None; bounds.len()];
    rows.iter().chain(objectives).flat_map(Body::terms).for_each(|(variable, _)| uses[variable] += 1);
    partners.iter().flatten().for_each(|&variable| uses[variable] += 1);
    for (row, body) in rows.iter().enumerate().filter(|(row, _)| limits[*row][0] == limits[*row][1]) {
        body.terms().for_each(|(variable, _)| equations[variable] = Some(row));
    }
    let mut is_taken = vec![false; rows.len()];
    let helper = |(body, _): (&Body, _)| {
        let (variable, _) = body.terms().next().filter(|_| body.terms().count() == 1)?;
        let is_plain = uses[variable] == 2
            && !recorder.is_used[variable]
            && bounds[variable].map(f64::is_finite) == [false; 2];
        let row =
            equations[variable].filter(|&row| is_plain && !std::mem::replace(&mut is_taken[row], true))?;
        Some((variable, row))
    };
    let mut found: Vec<_> =
        rows.iter().zip(partners).filter(|(_, partner)| partner.is_some()).filter_map(helper).collect();
    found.sort_unstable();
    found
}

pub(crate) fn assemble(contents: Contents, header: Header) -> Result<Instance> {
    let found = find(&contents);
    let Contents { recorder, rows, objectives, bounds, limits, partners, start } = contents;
    let mut tape = recorder.tape;
    let leaves: Vec<Id> = recorder.named[..bounds.len()].iter().flatten().copied().collect();
    let mut values = leaves.clone();
    let mut helpers = Vec::new();
    for (variable, row) in found {
        let weight: f64 = rows[row].terms().filter(|term| term.0 == variable).map(|term| term.1).sum();
        let rest =
            rows[row].record(&mut tape, |other| if other == variable { ZERO } else { leaves[other] })?;
        values[variable] = tape.sum([(limits[row][0] / weight, ONE), (-1.0 / weight, rest)])?;
        helpers.push(Helper { variable, row, value: values[variable] });
    }
    let mut bodies = Vec::with_capacity(rows.len());
    for (body, partner) in rows.iter().zip(&partners) {
        let known = if partner.is_some() { &values } else { &leaves };
        bodies.push(body.record(&mut tape, |variable| known[variable])?);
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
        options: header.options,
    })
}

//! Weighted sums of values, in an order of additions that is the same wherever a sum is computed.

use crate::Id;

/// Running sums that are kept apart, so that no addition waits for the one before.
const LANES: usize = 4;

/// Whether rising operands follow each other, as those in a row of a dense matrix do.
#[inline]
pub(crate) fn are_neighbours(operands: &[Id]) -> bool {
    matches!(*operands, [first, .., last] if (last - first) as usize + 1 == operands.len())
}

#[inline]
pub(crate) fn sum(terms: (&[f64], &[Id]), values: &[f64]) -> f64 {
    weighted_sum(terms, are_neighbours(terms.1), values)
}

#[inline(always)]
pub(crate) fn weighted_sum((weights, operands): (&[f64], &[Id]), is_run: bool, values: &[f64]) -> f64 {
    let (blocks, rest) = weights.as_chunks::<LANES>();
    let mut lanes = [0.0; LANES];
    let mut add = |weights: &[f64; LANES], values: [f64; LANES]| {
        (0..LANES).for_each(|lane| lanes[lane] += weights[lane] * values[lane])
    };
    if is_run {
        let run = values[operands[0] as usize..].as_chunks().0;
        blocks.iter().zip(run).for_each(|(weights, values)| add(weights, *values));
    } else {
        let gathered = operands.as_chunks().0.iter().map(|ids| ids.map(|id| values[id as usize]));
        blocks.iter().zip(gathered).for_each(|(weights, values)| add(weights, values));
    }
    let rest =
        rest.iter().zip(&operands[LANES * blocks.len()..]).map(|(weight, &id)| weight * values[id as usize]);
    rest.fold((lanes[0] + lanes[2]) + (lanes[1] + lanes[3]), |sum, term| sum + term)
}

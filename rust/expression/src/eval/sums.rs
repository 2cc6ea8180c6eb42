//! Weighted sums of values, in an order of additions that is the same wherever a sum is computed.

use crate::Id;

/// The number of partial sums. They are independent, so that no addition waits for the one before.
const LANES: usize = 4;

/// Whether ascending operands have no gaps, as in a row of a dense matrix.
#[inline]
pub(crate) fn are_consecutive(operands: &[Id]) -> bool {
    matches!(*operands, [first, .., last] if (last - first) as usize + 1 == operands.len())
}

#[inline]
pub(crate) fn sum(weights: &[f64], operands: &[Id], values: &[f64]) -> f64 {
    weighted_sum(weights, operands, are_consecutive(operands), values)
}

/// `Σ weights[k] · values[operands[k]]`
#[inline(always)]
pub(crate) fn weighted_sum(weights: &[f64], operands: &[Id], is_contiguous: bool, values: &[f64]) -> f64 {
    let (blocks, rest) = weights.as_chunks::<LANES>();
    let mut lanes = [0.0; LANES];
    let mut add = |weights: &[f64; LANES], values: [f64; LANES]| {
        (0..LANES).for_each(|lane| lanes[lane] += weights[lane] * values[lane])
    };
    if is_contiguous {
        let contiguous = values[operands[0] as usize..].as_chunks().0;
        blocks.iter().zip(contiguous).for_each(|(weights, values)| add(weights, *values));
    } else {
        let gathered = operands.as_chunks().0.iter().map(|ids| ids.map(|id| values[id as usize]));
        blocks.iter().zip(gathered).for_each(|(weights, values)| add(weights, values));
    }
    let rest =
        rest.iter().zip(&operands[LANES * blocks.len()..]).map(|(weight, &id)| weight * values[id as usize]);
    rest.fold((lanes[0] + lanes[2]) + (lanes[1] + lanes[3]), |sum, term| sum + term)
}

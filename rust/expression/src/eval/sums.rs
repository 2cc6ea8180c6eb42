//! Weighted sums of values, in an order of additions that is the same wherever a sum is computed.

use std::ops::Range;

use equipoise_linalg::memory::Result;

use crate::array::{IdList, TermWeights};
use crate::tape::simplify::sum_or_zero;
use crate::{Graph, Id, Term};

/// The number of partial sums. They are independent, so that no addition waits for the one before.
const LANES: usize = 4;

/// Whether ascending operands have no gaps, as in a row of a dense matrix.
#[inline]
fn are_consecutive(operands: &[Id]) -> bool {
    matches!(*operands, [first, .., last] if (last - first) as usize + 1 == operands.len())
}

/// `Σ weights[k] · values[operands[k]]`
#[inline(always)]
pub(crate) fn sum(weights: &[f64], operands: &[Id], values: &[f64]) -> f64 {
    let (blocks, rest) = weights.as_chunks::<LANES>();
    let mut lanes = [0.0; LANES];
    let mut add = |weights: &[f64; LANES], values: [f64; LANES]| {
        (0..LANES).for_each(|lane| lanes[lane] += weights[lane] * values[lane])
    };
    if are_consecutive(operands) {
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

/// Moves some terms to a graph, ascending and with each operand once. Returns their start and their number.
pub(super) fn push_merged(terms: &mut Vec<Term>, graph: &mut Graph) -> Result<(u32, u32)> {
    let start = graph.operands.len();
    if terms.is_sorted_by(|a, b| a.1 < b.1) {
        graph.push_terms(terms)?;
    } else {
        terms.sort_by_key(|term| term.1);
        for repeats in terms.chunk_by(|a, b| a.1 == b.1) {
            let weight =
                if let [only] = repeats { only.0 } else { sum_or_zero(repeats.iter().map(|term| term.0)) };
            graph.push_terms(&[(weight, repeats[0].1)])?;
        }
    }
    terms.clear();
    Ok((start as u32, (graph.operands.len() - start) as u32))
}

/// Replaces ±∞ by ±1, and NaN by 0. An infinite derivative, as of √x at zero, predicts nothing about a finite step. For
/// a power, 1 is the slope of the secant over a step of length one.
#[inline(always)]
pub(crate) fn finite_partial(partial: f64) -> f64 {
    let substitute = f64::from(partial > 0.0) - f64::from(partial < 0.0);
    if partial.abs() < f64::INFINITY { partial } else { substitute }
}

/// Weights or partial derivatives, for one window of an array.
#[derive(Clone, Copy)]
pub(crate) enum WindowFactors<'a> {
    Same(f64),
    Each(&'a [f64]),
}

impl<'a> WindowFactors<'a> {
    #[inline(always)]
    pub fn of(weights: &'a TermWeights, window: &Range<usize>) -> Self {
        match weights {
            TermWeights::Same(weight) => Self::Same(*weight),
            TermWeights::Each(weights) => Self::Each(&weights[window.clone()]),
        }
    }

    #[inline(always)]
    pub fn get(self, k: usize) -> f64 {
        match self {
            Self::Same(factor) => factor,
            Self::Each(factors) => factors[k],
        }
    }
}

/// Adds `factors[k] · table[ids[start + k]]` to `out[k]`. The first products of a sum replace it.
#[inline(always)]
pub(crate) fn add_products(
    is_first: bool,
    factors: WindowFactors,
    ids: &IdList,
    start: usize,
    table: &[f64],
    out: &mut [f64],
) {
    match (factors, is_first) {
        (WindowFactors::Same(factor), true) => {
            ids.gather(start, table, out, |sum, entry| *sum = 0.0 + factor * entry)
        }
        (WindowFactors::Same(factor), false) => {
            ids.gather(start, table, out, |sum, entry| *sum += factor * entry)
        }
        (WindowFactors::Each(factors), true) => {
            ids.gather_products(start, factors, table, out, |sum, product| *sum = 0.0 + product)
        }
        (WindowFactors::Each(factors), false) => {
            ids.gather_products(start, factors, table, out, |sum, product| *sum += product)
        }
    }
}

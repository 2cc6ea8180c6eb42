//! Predicts from a sample of rows whether a sparse Jacobian will fit in memory, before it is allocated.

use equipoise_linalg::memory::Result;
use equipoise_linalg::vector::GOLDEN_FRACTION;
use equipoise_linalg::{TooLarge, memory};

use crate::{Id, MAX_TERMS};

/// A pattern with fewer terms takes too little memory for a forecast to matter.
pub(crate) const WORTH_FORECASTING: usize = 1 << 22;
/// Fewer rows could all miss a block of long ones.
const FEWEST_ROWS: usize = 64;
/// An entry has a column, a leaf and a value.
const ENTRY_BYTES: usize = size_of::<usize>() + size_of::<Id>() + size_of::<f64>();
const STEP_BYTES: usize = size_of::<u32>();

/// The size of some rows: their nonzero entries, and the steps of their reverse sweeps.
#[derive(Clone, Copy, Default)]
pub(crate) struct PatternSize {
    pub entries: usize,
    pub steps: usize,
}

impl PatternSize {
    fn bytes(self) -> usize {
        self.entries * ENTRY_BYTES + self.steps * STEP_BYTES
    }

    fn fits(self) -> bool {
        self.entries.max(self.steps) <= MAX_TERMS && memory::require::<u8>(self.bytes()).is_ok()
    }
}

/// An extrapolated size is enough to accept, since the caller checks each allocation too. It is not enough to refuse:
/// that takes counted rows that do not fit.
pub(crate) fn require_memory(
    rows: usize,
    mut size_of_row: impl FnMut(usize) -> Result<PatternSize>,
) -> Result<()> {
    let mut counted = PatternSize::default();
    for (seen, row) in (1usize..).zip(golden_order(rows)) {
        let size = size_of_row(row)?;
        counted.entries += size.entries;
        counted.steps += size.steps;
        if !seen.is_power_of_two() && seen < rows {
            continue;
        }
        let extrapolate = |count: usize| (count as f64 * rows as f64 / seen as f64) as usize;
        let expected =
            PatternSize { entries: extrapolate(counted.entries), steps: extrapolate(counted.steps) };
        if !counted.fits() {
            return Err(TooLarge { bytes: expected.bytes() });
        }
        if seen >= FEWEST_ROWS && expected.fits() {
            break;
        }
    }
    Ok(())
}

/// A permutation of the rows, by a stride near the golden section, so that each prefix is spread evenly.
fn golden_order(rows: usize) -> impl Iterator<Item = usize> {
    let mut stride = (GOLDEN_FRACTION * rows as f64) as usize;
    while gcd(stride, rows) != 1 {
        stride += 1;
    }
    (0..rows).map(move |turn| turn * stride % rows)
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_has_one_turn() {
        for rows in 0..200 {
            let mut turns: Vec<_> = golden_order(rows).collect();
            turns.sort_unstable();
            assert!(turns.into_iter().eq(0..rows));
        }
    }

    #[test]
    fn a_long_row_in_the_sample_refuses_nothing() {
        let rows = 1_000_000;
        assert!(
            require_memory(rows, |row| Ok(PatternSize {
                entries: if row == 0 { rows } else { 1 },
                steps: 1
            }))
            .is_ok()
        );
    }

    #[test]
    fn a_triangle_is_refused_with_its_whole_size() {
        let rows = 1_000_000;
        let TooLarge { bytes } =
            require_memory(rows, |row| Ok(PatternSize { entries: row, steps: 0 })).unwrap_err();
        let whole = (rows * rows / 2 * ENTRY_BYTES) as f64;
        assert!((bytes as f64 / whole - 1.0).abs() < 0.05);
    }
}

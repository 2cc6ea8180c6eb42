//! Tells from a sample of its rows whether a Jacobian will fit, before its memory is taken.

use equipoise_linalg::memory::Result;
use equipoise_linalg::vector::GOLDEN_SHARE;
use equipoise_linalg::{TooLarge, memory};

use crate::{Id, MAX_TERMS};

/// A pattern with fewer terms takes too little memory for a forecast to matter.
pub(crate) const WORTH_FORECASTING: usize = 1 << 22;
/// Fewer rows could all miss a block of long ones.
const FEWEST_ROWS: usize = 64;
/// An entry has a column, a leaf and a value. A sweep's step has a number.
const BYTES: [usize; 2] = [size_of::<usize>() + size_of::<Id>() + size_of::<f64>(), size_of::<u32>()];

/// `terms` gives a row's entries and steps. A sample may accept, since growth is checked too, but only rows that
/// were counted can refuse.
pub(crate) fn require_room(rows: usize, mut terms: impl FnMut(usize) -> Result<[usize; 2]>) -> Result<()> {
    let bytes = |terms: [usize; 2]| terms[0] * BYTES[0] + terms[1] * BYTES[1];
    let has_room = |terms: [usize; 2]| {
        terms[0].max(terms[1]) <= MAX_TERMS && memory::require::<u8>(bytes(terms)).is_ok()
    };
    let mut counted = [0; 2];
    for (seen, row) in (1usize..).zip(scattered(rows)) {
        let [entries, steps] = terms(row)?;
        counted = [counted[0] + entries, counted[1] + steps];
        if !seen.is_power_of_two() && seen < rows {
            continue;
        }
        let expected = counted.map(|count| (count as f64 * rows as f64 / seen as f64) as usize);
        if !has_room(counted) {
            return Err(TooLarge { bytes: bytes(expected) });
        }
        if seen >= FEWEST_ROWS && has_room(expected) {
            break;
        }
    }
    Ok(())
}

/// Every row once, so that the first few are spread over all, and follow no period.
fn scattered(rows: usize) -> impl Iterator<Item = usize> {
    let mut stride = (GOLDEN_SHARE * rows as f64) as usize;
    while common_divisor(stride, rows) != 1 {
        stride += 1;
    }
    (0..rows).map(move |turn| turn * stride % rows)
}

fn common_divisor(a: usize, b: usize) -> usize {
    if b == 0 { a } else { common_divisor(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_has_one_turn() {
        for rows in 0..200 {
            let mut turns: Vec<_> = scattered(rows).collect();
            turns.sort_unstable();
            assert!(turns.into_iter().eq(0..rows));
        }
    }

    #[test]
    fn a_long_row_in_the_sample_refuses_nothing() {
        let rows = 1_000_000;
        assert!(require_room(rows, |row| Ok([if row == 0 { rows } else { 1 }, 1])).is_ok());
    }

    #[test]
    fn a_triangle_is_refused_with_its_whole_size() {
        let rows = 1_000_000;
        let TooLarge { bytes } = require_room(rows, |row| Ok([row, 0])).unwrap_err();
        let whole = (rows * rows / 2 * BYTES[0]) as f64;
        assert!((bytes as f64 / whole - 1.0).abs() < 0.05);
    }
}

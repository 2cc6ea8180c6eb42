//! Entries of an array that have the same operands, as where a constant table has only a few different values.

use std::collections::HashMap;

use equipoise_linalg::vector::uniform_hash;
use hashbrown::HashTable;

use super::{ArrayFormula, IdList};
use crate::Id;

/// A sample has this many entries for each √n of an array's n.
const SAMPLE_FACTOR: f64 = 4.0;
/// If each entry is there r times, such a sample has about 8 (r − 1) repeats. So this many suggest that r ≥ 2.
const FEWEST_REPEATS: usize = 8;

/// Whether merging equal keys would at least halve their number, by a sample.
pub(crate) fn has_many_repeats(len: usize, key: impl Fn(usize) -> u64) -> bool {
    let mut positions = HashMap::new();
    let is_repeat = |draw: &usize| {
        let k = (uniform_hash(*draw) * len as f64) as usize;
        *positions.entry(key(k)).or_insert(k) != k
    };
    (1..=(SAMPLE_FACTOR * (len as f64).sqrt()) as usize).filter(is_repeat).count() >= FEWEST_REPEATS
}

impl ArrayFormula {
    fn operands_at(&self, k: usize) -> u64 {
        let [a, b] = self.node(k).operands();
        u64::from(a) << 32 | u64::from(b)
    }

    /// For a unary or a binary operation.
    pub fn has_many_repeats(&self) -> bool {
        !self.operands().any(IdList::is_evenly_spaced_and_distinct)
            && has_many_repeats(self.len(), |k| self.operands_at(k))
    }

    /// The position of the first of each kind of entry, and for each entry the index of its kind.
    pub fn distinct_entries(&self) -> [IdList; 2] {
        let hash = |key: u64| key.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(32);
        let mut seen = HashTable::<(u64, Id)>::new();
        let mut firsts = Vec::new();
        let kind_of = |k: usize| {
            let key = self.operands_at(k);
            let entry =
                seen.entry(hash(key), |known| known.0 == key, |known| hash(known.0)).or_insert_with(|| {
                    firsts.push(k as Id);
                    (key, firsts.len() as Id - 1)
                });
            entry.get().1
        };
        let kinds = (0..self.len()).map(kind_of).collect();
        [firsts.into(), kinds]
    }
}

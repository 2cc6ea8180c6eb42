//! Sparse factors with diagonal pivots, row by row, for patterns with so little fill that fronts don't pay.
//!
//! With one lane the factors are L D Lᵀ. With two they are L D U, on the pattern of A + Aᵀ.

use crate::memory::TooLarge;
use crate::ordering::{Graph, Ordering};
use crate::pivot::safe_pivot;
use crate::{Pause, Sparse};

/// Rows between two pauses.
const ROWS_PER_PAUSE: usize = 1024;
/// Columns with one pattern that are taken out of a row in one pass, if that pattern has at least the second length.
const GROUP: usize = 4;
const SHORTEST_GROUP: u32 = 6;
/// Marks the first of them among a row's members.
const LEADS_GROUP: u32 = 1 << 31;

pub(crate) struct Simplicial<const LANES: usize> {
    original: Vec<u32>,
    /// For each position: the earlier positions in its row of L, and its entries of A as (position, lane, place in A).
    row_ends: Vec<u32>,
    row_members: Vec<u32>,
    entry_ends: Vec<u32>,
    entries: Vec<(u32, u32, u32)>,
    /// The columns of L, with the rows of U in the second lane.
    pub starts: Vec<u32>,
    pub below: Vec<u32>,
    pub values: Vec<[f64; LANES]>,
    pub inverse_pivots: Vec<f64>,
    filled: Vec<u32>,
    row: Vec<[f64; LANES]>,
    work: Vec<f64>,
    pub smallest_pivot: f64,
    pub negative_pivots: usize,
}

/// The columns of the factors, as far as they are `filled`.
struct Columns<'a, const LANES: usize> {
    starts: &'a [u32],
    below: &'a [u32],
    values: &'a mut [[f64; LANES]],
    inverse_pivots: &'a [f64],
    filled: &'a mut [u32],
}

impl<const LANES: usize> Columns<'_, LANES> {
    /// Takes COUNT columns from j on out of a row, which gives each a new entry. Each has the next one's index and
    /// then that one's pattern. Returns what they take from the pivot.
    #[inline(always)]
    fn take_out<const COUNT: usize>(&mut self, j: usize, row: &mut [[f64; LANES]]) -> f64 {
        let subtract = |target: &mut [f64; LANES], value: &[f64; LANES], own: &[f64; LANES]| {
            (0..LANES).for_each(|lane| target[lane] -= value[LANES - 1 - lane] * own[lane])
        };
        let starts: [usize; COUNT] = std::array::from_fn(|c| self.starts[j + c] as usize);
        let mut own: [[f64; LANES]; COUNT] =
            std::array::from_fn(|c| std::mem::replace(&mut row[j + c], [0.0; LANES]));
        for c in 0..COUNT {
            let earlier = own[c];
            (c + 1..COUNT).for_each(|later| {
                subtract(&mut own[later], &self.values[starts[c] + later - c - 1], &earlier)
            });
        }
        let shared = &self.below[starts[COUNT - 1]..self.filled[j + COUNT - 1] as usize];
        let tails: [_; COUNT] =
            std::array::from_fn(|c| &self.values[starts[c] + COUNT - 1 - c..][..shared.len()]);
        for (at, &other) in shared.iter().enumerate() {
            let mut target = row[other as usize];
            (0..COUNT).for_each(|c| subtract(&mut target, &tails[c][at], &own[c]));
            row[other as usize] = target;
        }
        let mut taken = 0.0;
        for (j, own) in (j..).zip(own) {
            let scaled = own.map(|value| value * self.inverse_pivots[j]);
            taken += scaled[0] * own[LANES - 1];
            self.values[self.filled[j] as usize] = scaled;
            self.filled[j] += 1;
        }
        taken
    }
}

impl<const LANES: usize> Simplicial<LANES> {
    /// For the first n unknowns of the ordering. Solves leave the others alone.
    pub fn new(
        a: &Sparse,
        graph: &Graph,
        Ordering { mut original, position, entries, .. }: Ordering,
        n: usize,
    ) -> Result<Self, TooLarge> {
        drop(crate::zeros((LANES + 2) * entries as usize)?);
        original.truncate(n);
        let parents = graph.tree(&original, &position);
        let mut row_ends = Vec::with_capacity(n);
        let mut row_members = Vec::with_capacity(entries as usize);
        let mut last_row = vec![n; n];
        let mut starts = vec![0; n + 1];
        let mut path = Vec::new();
        for (k, &i) in original.iter().enumerate() {
            // Paths up the tree, the later ones first, put each position after all that it depends on.
            let first = row_members.len();
            for mut at in graph.of(i as usize).iter().map(|&j| position[j as usize] as usize) {
                while at < k && std::mem::replace(&mut last_row[at], k) != k {
                    path.push(at as u32);
                    starts[at + 1] += 1;
                    at = parents[at];
                }
                row_members.extend(path.drain(..).rev());
            }
            row_members[first..].reverse();
            row_ends.push(row_members.len() as u32);
        }
        (0..n).for_each(|k| starts[k + 1] += starts[k]);
        let mut below = vec![0; row_members.len()];
        let mut filled = starts[..n].to_vec();
        let mut first = 0;
        let is_like_next =
            |j: usize| parents[j] == j + 1 && starts[j + 1] - starts[j] == starts[j + 2] - starts[j + 1] + 1;
        for (k, &end) in (0..).zip(&row_ends) {
            let members = &mut row_members[std::mem::replace(&mut first, end as usize)..end as usize];
            let mut ungrouped = 0;
            for at in 0..members.len() {
                let j = members[at] as usize;
                let is_long = at >= ungrouped && filled[j] - starts[j] >= SHORTEST_GROUP;
                let follows = |next: usize| {
                    members.get(at + next) == Some(&((j + next) as u32)) && is_like_next(j + next - 1)
                };
                if is_long && (1..GROUP).all(follows) {
                    members[at] |= LEADS_GROUP;
                    ungrouped = at + GROUP;
                }
                below[filled[j] as usize] = k;
                filled[j] += 1;
            }
        }
        let flipped = (LANES == 2).then(|| {
            Sparse { values: (0..a.values.len()).map(|at| at as f64).collect(), ..a.clone() }.transposed()
        });
        let mut entry_ends = Vec::with_capacity(n);
        let mut entries = Vec::with_capacity(LANES * a.values.len() / 2 + n);
        for (k, &i) in (0..).zip(&original) {
            let own = (a.starts[i as usize]..a.starts[i as usize + 1])
                .map(|at| (position[a.indices[at]], 0, at as u32));
            entries.extend(own.filter(|entry| entry.0 <= k));
            let mirrored = flipped
                .iter()
                .flat_map(|flipped| flipped.row(i as usize))
                .map(|(j, at)| (position[j], 1, at as u32));
            entries.extend(mirrored.filter(|entry| entry.0 < k));
            entry_ends.push(entries.len() as u32);
        }
        let values = vec![[0.0; LANES]; below.len()];
        let row = vec![[0.0; LANES]; n];
        let inverse_pivots = vec![0.0; n];
        let work = vec![0.0; n];
        Ok(Self {
            original,
            row_ends,
            row_members,
            entry_ends,
            entries,
            starts,
            below,
            values,
            inverse_pivots,
            filled,
            row,
            work,
            smallest_pivot: 0.0,
            negative_pivots: 0,
        })
    }

    /// An infinite shift makes its pivot's inverse zero, which pins the unknown. With one lane, the factors are those
    /// of the matrix with its rows weighted.
    pub fn factor(&mut self, a: &[f64], shift: &[f64], weights: &[f64], pause: Pause) -> bool {
        let Self { starts, below, values, inverse_pivots, filled, row, .. } = self;
        filled.copy_from_slice(&starts[..row.len()]);
        let mut first_entry = 0;
        let mut first_member = 0;
        let mut smallest = f64::INFINITY;
        let mut negative = 0;
        for (k, &i) in self.original.iter().enumerate() {
            let weight = if LANES == 1 { weights[i as usize] } else { 1.0 };
            let entry_end = self.entry_ends[k] as usize;
            let member_end = self.row_ends[k] as usize;
            let entries = &self.entries[std::mem::replace(&mut first_entry, entry_end)..entry_end];
            let members = &self.row_members[std::mem::replace(&mut first_member, member_end)..member_end];
            if k % ROWS_PER_PAUSE == ROWS_PER_PAUSE - 1 && !pause(ROWS_PER_PAUSE * (8 + members.len().pow(2)))
            {
                return false;
            }
            if shift[i as usize].is_infinite() {
                for j in members.iter().map(|j| (j & !LEADS_GROUP) as usize) {
                    values[filled[j] as usize] = [0.0; LANES];
                    filled[j] += 1;
                }
                inverse_pivots[k] = 0.0;
                continue;
            }
            entries
                .iter()
                .for_each(|&(j, lane, at)| row[j as usize][lane as usize % LANES] = weight * a[at as usize]);
            let mut pivot = std::mem::replace(&mut row[k], [0.0; LANES])[0] + weight * shift[i as usize];
            let mut columns = Columns { starts, below, values, inverse_pivots, filled };
            let mut at = 0;
            while let Some(&member) = members.get(at) {
                let j = (member & !LEADS_GROUP) as usize;
                let is_group = member & LEADS_GROUP != 0;
                pivot -=
                    if is_group { columns.take_out::<GROUP>(j, row) } else { columns.take_out::<1>(j, row) };
                at += if is_group { GROUP } else { 1 };
            }
            // Most weights are signs, which need no division.
            let plain = if weight.abs() == 1.0 { pivot * weight } else { pivot / weight };
            smallest = -crate::vector::worst(-smallest, -plain);
            inverse_pivots[k] = 1.0 / (weight * safe_pivot(plain));
            negative += usize::from(inverse_pivots[k] < 0.0);
        }
        self.smallest_pivot = smallest;
        self.negative_pivots = negative;
        !smallest.is_nan()
    }

    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        let Self { original, starts, below, values, inverse_pivots, work, .. } = self;
        let (lower, upper) = if transposed { (LANES - 1, 0) } else { (0, LANES - 1) };
        work.iter_mut().zip(&*original).for_each(|(work, &i)| *work = x[i as usize]);
        for (k, ends) in starts.windows(2).enumerate() {
            let own = work[k];
            let span = ends[0] as usize..ends[1] as usize;
            below[span.clone()]
                .iter()
                .zip(&values[span])
                .for_each(|(&i, value)| work[i as usize] -= value[lower % LANES] * own);
        }
        for (k, ends) in starts.windows(2).enumerate().rev() {
            let span = ends[0] as usize..ends[1] as usize;
            let term = |i: u32, value: [f64; LANES]| value[upper % LANES] * work[i as usize];
            // Two running sums halve the wait for each addition. The newest unknown comes last, for the same reason.
            let (odd, pairs) = below[span.clone()].as_rchunks::<2>();
            let (odd_value, value_pairs) = values[span].as_rchunks::<2>();
            let mut sums = [work[k] * inverse_pivots[k], 0.0];
            for (pair, values) in pairs.iter().zip(value_pairs).rev() {
                sums = [sums[0] - term(pair[0], values[0]), sums[1] - term(pair[1], values[1])];
            }
            let last = odd.first().zip(odd_value.first()).map_or(0.0, |(&i, &value)| term(i, value));
            let own = sums[1] + sums[0] - last;
            let i = original[k] as usize;
            work[k] = own;
            x[i] = own;
        }
    }
}

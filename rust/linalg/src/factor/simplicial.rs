//! Sparse factors with diagonal pivots, a few rows at a time, for patterns with so little fill that fronts don't pay.
//!
//! With one lane the factors are L D Lᵀ. With two they are L D U, on the pattern of A + Aᵀ.

use std::array::from_fn;
use std::mem::{replace, take};

use crate::factor::ordering::{Graph, Ordering};
use crate::factor::pivot::PivotRule;
use crate::memory::TooLarge;
use crate::vector::simd;
use crate::{Pause, Sparse};

/// The rows in a band. Neighbouring rows need mostly the same columns, so one vector instruction serves them all.
const BAND: usize = 4;
const BANDS_PER_PAUSE: usize = 256;
/// Columns with one pattern that are taken out of a band in one pass.
const GROUP: usize = 4;

/// What the rows of a band have at one position, in each lane.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct Strip<const LANES: usize>([[f64; BAND]; LANES]);

impl<const LANES: usize> Strip<LANES> {
    const ZERO: Self = Self([[0.0; BAND]; LANES]);

    /// Less `own` times an entry of the factors. The lane of L takes that of U, and the reverse.
    #[inline(always)]
    fn less(self, entry: [f64; LANES], own: &Self) -> Self {
        Self(from_fn(|lane| from_fn(|row| self.0[lane][row] - entry[LANES - 1 - lane] * own.0[lane][row])))
    }

    #[inline(always)]
    fn times(&self, factor: f64) -> Self {
        Self(from_fn(|lane| from_fn(|row| self.0[lane][row] * factor)))
    }

    #[inline(always)]
    fn of(&self, row: usize) -> [f64; LANES] {
        from_fn(|lane| self.0[lane][row % BAND])
    }
}

/// Some rows of a band, one bit for each.
#[derive(Clone, Copy, Default)]
struct Rows(u8);

impl Iterator for Rows {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let row = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(row)
    }
}

/// The pattern of L by bands.
struct Bands {
    /// For each band: the earlier columns, each after all that it depends on, and the rows that have them.
    ends: Vec<u32>,
    columns: Vec<u32>,
    rows: Vec<Rows>,
    /// For each column, the later rows of its own band that have it.
    within: Vec<Rows>,
    /// For each column, whether it and those after it in a group each have the next one's index and then its pattern.
    leads_group: Vec<bool>,
}

impl Bands {
    /// It also counts the entries of each column.
    fn new(graph: &Graph, (original, position): (&[u32], &[u32]), counts: &mut [u32]) -> Self {
        let parents = graph.tree(original, position);
        let within = vec![Rows(0); original.len()];
        let mut bands =
            Self { ends: Vec::new(), columns: Vec::new(), rows: Vec::new(), within, leads_group: Vec::new() };
        let mut marks = vec![Rows(0); original.len()];
        let mut path = Vec::new();
        for (first, own) in (0..).step_by(BAND).zip(original.chunks(BAND)) {
            // Paths up the tree, the later ones first, put each position after all that it depends on.
            let start = bands.columns.len();
            for (row, &i) in own.iter().enumerate() {
                for mut at in graph.of(i as usize).iter().map(|&j| position[j as usize] as usize) {
                    while at < first + row && marks[at].0 >> row == 0 {
                        path.extend((marks[at].0 == 0 && at < first).then_some(at as u32));
                        marks[at].0 |= 1 << row;
                        counts[at] += 1;
                        at = parents[at];
                    }
                    bands.columns.extend(path.drain(..).rev());
                }
            }
            bands.columns[start..].reverse();
            bands.rows.extend(bands.columns[start..].iter().map(|&j| take(&mut marks[j as usize])));
            (first..first + own.len()).for_each(|j| bands.within[j] = take(&mut marks[j]));
            bands.ends.push(bands.columns.len() as u32);
        }
        let is_like_next =
            |j: usize| parents[j] == j + 1 && counts.get(j + 1) == Some(&counts[j].wrapping_sub(1));
        bands.leads_group = (0..original.len()).map(|j| (j..j + GROUP - 1).all(is_like_next)).collect();
        bands
    }

    #[inline(always)]
    fn span(&self, band: usize) -> std::ops::Range<usize> {
        band.checked_sub(1).map_or(0, |last| self.ends[last]) as usize..self.ends[band] as usize
    }
}

pub(crate) struct Simplicial<const LANES: usize> {
    original: Vec<u32>,
    bands: Bands,
    /// For each band, its entries of A: the place among the numbers of `strips`, and that in A.
    entry_ends: Vec<u32>,
    entries: Vec<[u32; 2]>,
    /// The columns of L, with the rows of U in the second lane.
    pub starts: Vec<u32>,
    pub below: Vec<u32>,
    pub values: Vec<[f64; LANES]>,
    pub inverse_pivots: Vec<f64>,
    filled: Vec<u32>,
    /// The band that is being eliminated. It is zero between two.
    strips: Vec<Strip<LANES>>,
    work: Vec<f64>,
    pub has_nan_pivot: bool,
    pub negative_pivots: usize,
}

impl<const LANES: usize> Simplicial<LANES> {
    /// For the first n unknowns of the ordering. Solves leave the others alone.
    pub fn new(
        a: &Sparse,
        graph: &Graph,
        Ordering { mut original, position, entries, .. }: Ordering,
        n: usize,
    ) -> Result<Self, TooLarge> {
        drop(crate::zeros((LANES + 2) * entries as usize + LANES * BAND * n)?);
        original.truncate(n);
        let mut starts = vec![0; n + 1];
        let bands = Bands::new(graph, (&original, &position), &mut starts[1..]);
        (0..n).for_each(|k| starts[k + 1] += starts[k]);
        let mut below = vec![0; starts[n] as usize];
        let mut filled = starts[..n].to_vec();
        for (band, first) in (0..n).step_by(BAND).enumerate() {
            let within = (first..n.min(first + BAND)).map(|j| (j, bands.within[j]));
            let earlier = bands.span(band).map(|at| (bands.columns[at] as usize, bands.rows[at]));
            for (j, rows) in earlier.chain(within) {
                for row in rows {
                    below[filled[j] as usize] = (first + row) as u32;
                    filled[j] += 1;
                }
            }
        }
        let flipped = (LANES == 2).then(|| {
            Sparse { values: (0..a.values.len()).map(|at| at as f64).collect(), ..a.clone() }.transposed()
        });
        let mut entry_ends = vec![0; bands.ends.len()];
        let mut entries = Vec::with_capacity(LANES * a.values.len() / 2 + n);
        for (k, &i) in original.iter().enumerate() {
            let own =
                (a.starts[i as usize]..a.starts[i as usize + 1]).map(|at| (a.indices[at], 0, at as u32));
            let mirrored = flipped.iter().flat_map(|flipped| flipped.row(i as usize));
            own.chain(mirrored.map(|(j, at)| (j, 1, at as u32))).for_each(|(j, lane, at)| {
                let j = position[j] as usize;
                entries.extend((j + lane <= k).then(|| [((j * LANES + lane) * BAND + k % BAND) as u32, at]));
            });
            entry_ends[k / BAND] = entries.len() as u32;
        }
        Ok(Self {
            original,
            bands,
            entry_ends,
            entries,
            starts,
            values: vec![[0.0; LANES]; below.len()],
            below,
            inverse_pivots: vec![0.0; n],
            filled,
            strips: vec![Strip::ZERO; n.next_multiple_of(BAND)],
            work: vec![0.0; n],
            has_nan_pivot: false,
            negative_pivots: 0,
        })
    }

    /// An infinite shift makes its pivot's inverse zero, which pins the unknown. With one lane, the factors are those
    /// of the matrix with its rows weighted.
    pub fn factor(
        &mut self,
        a: &[f64],
        shift: &[f64],
        weights: &[f64],
        rule: PivotRule,
        keep_going: Pause,
    ) -> bool {
        self.filled.copy_from_slice(&self.starts[..self.original.len()]);
        self.has_nan_pivot = false;
        self.negative_pivots = 0;
        let is_done = simd(
            #[inline(always)]
            || {
                for band in 0..self.entry_ends.len() {
                    let (mut own_weights, mut shifts) = ([0.0; BAND], [0.0; BAND]);
                    for (row, &i) in self.original[band * BAND..].iter().take(BAND).enumerate() {
                        if !shift[i as usize].is_infinite() {
                            own_weights[row] = if LANES == 1 { weights[i as usize] } else { 1.0 };
                            shifts[row] = shift[i as usize];
                        }
                    }
                    self.load(band, a, own_weights);
                    let corner = self.take_out_earlier(band);
                    self.finish(band, corner, own_weights, shifts, rule);
                    let work = BAND * (8 + self.bands.span(band).len().pow(2));
                    if band % BANDS_PER_PAUSE == BANDS_PER_PAUSE - 1 && !keep_going(BANDS_PER_PAUSE * work) {
                        return false;
                    }
                }
                true
            },
        );
        is_done && !self.has_nan_pivot
    }

    /// A pinned row has the weight zero.
    #[inline(always)]
    fn load(&mut self, band: usize, a: &[f64], weights: [f64; BAND]) {
        let start = band.checked_sub(1).map_or(0, |last| self.entry_ends[last]);
        for &[place, at] in &self.entries[start as usize..self.entry_ends[band] as usize] {
            let (place, row) = (place as usize / BAND, place as usize % BAND);
            self.strips[place / LANES].0[place % LANES][row] = weights[row] * a[at as usize];
        }
    }

    /// Gives the earlier columns their entries in this band. Returns what is left of its diagonal block.
    #[inline(always)]
    fn take_out_earlier(&mut self, band: usize) -> [Strip<LANES>; BAND] {
        let mut corner = from_fn(|row| replace(&mut self.strips[band * BAND + row], Strip::ZERO));
        let mut left = self.bands.span(band);
        while !left.is_empty() {
            let columns = &self.bands.columns[left.clone()];
            let j = columns[0] as usize;
            let follow = |group: &[u32; GROUP]| (1..GROUP).all(|c| group[c] as usize == j + c);
            if self.bands.leads_group[j] && columns.first_chunk().is_some_and(follow) {
                self.take_out::<GROUP>(j, left.start, &mut corner);
                left.start += GROUP;
            } else {
                self.take_out::<1>(j, left.start, &mut corner);
                left.start += 1;
            }
        }
        corner
    }

    /// Takes out COUNT columns from j on, which stand in the bands' lists from `at` on.
    #[inline(always)]
    fn take_out<const COUNT: usize>(&mut self, j: usize, at: usize, corner: &mut [Strip<LANES>; BAND]) {
        let (strips, values) = (&mut self.strips[..], &mut self.values[..]);
        let starts: [usize; COUNT] = from_fn(|c| self.starts[j + c] as usize);
        let mut own: [_; COUNT] = from_fn(|c| replace(&mut strips[j + c], Strip::ZERO));
        for c in 0..COUNT {
            for later in c + 1..COUNT {
                own[later] = own[later].less(values[starts[c] + later - c - 1], &own[c]);
            }
        }
        let is_pinned = COUNT == 1 && self.inverse_pivots[j] == 0.0;
        let shared = &self.below[starts[COUNT - 1]..self.filled[j + COUNT - 1] as usize];
        let shared = if is_pinned { &[] } else { shared };
        let tails: [_; COUNT] = from_fn(|c| &values[starts[c] + COUNT - 1 - c..][..shared.len()]);
        for (k, &i) in shared.iter().enumerate() {
            strips[i as usize] =
                (0..COUNT).fold(strips[i as usize], |strip, c| strip.less(tails[c][k], &own[c]));
        }
        for (c, own) in own.iter().enumerate() {
            let scaled = own.times(self.inverse_pivots[j + c]);
            *corner = from_fn(|row| corner[row].less(scaled.of(row), own));
            let mut end = self.filled[j + c];
            for row in self.bands.rows[at + c] {
                values[end as usize] = scaled.of(row);
                end += 1;
            }
            self.filled[j + c] = end;
        }
    }

    /// Factors a band's diagonal block.
    #[inline(always)]
    fn finish(
        &mut self,
        band: usize,
        mut corner: [Strip<LANES>; BAND],
        weights: [f64; BAND],
        shifts: [f64; BAND],
        rule: PivotRule,
    ) {
        for (column, j) in (band * BAND..self.original.len()).take(BAND).enumerate() {
            let (own, weight) = (corner[column], weights[column]);
            let mut inverse = 0.0;
            if weight != 0.0 {
                let pivot = own.0[0][column] + weight * shifts[column];
                // Most weights are signs, which need no division.
                let plain = if weight.abs() == 1.0 { pivot * weight } else { pivot / weight };
                inverse = 1.0 / (weight * rule.apply(plain));
            }
            self.inverse_pivots[j] = inverse;
            self.has_nan_pivot |= inverse.is_nan();
            self.negative_pivots += usize::from(inverse < 0.0);
            for row in self.bands.within[j] {
                let entry = own.of(row).map(|value| value * inverse);
                corner[row] = corner[row].less(entry, &own);
                self.values[self.filled[j] as usize] = entry;
                self.filled[j] += 1;
            }
        }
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

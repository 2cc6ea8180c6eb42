//! Up-looking simplicial factorization with static pivoting, for patterns with too little fill for frontal matrices.
//!
//! With `LANES` = 1 the factors are L D Lᵀ. With 2 they are L D U on the pattern of A + Aᵀ, and each entry of L is
//! stored beside the entry of U at the transposed position. Row k comes from a sparse triangular solve with the earlier
//! rows:
//!
//! ```text
//! L y = A[..k, k],   L[k, ..k] = (D⁻¹ y)ᵀ,   dₖ = aₖₖ − yᵀ D⁻¹ y        (for one lane)
//! ```
//!
//! A *band* of consecutive rows is solved for at once, with one row in each element of a SIMD vector.

use std::array::from_fn;
use std::mem::{replace, take};

use crate::factor::ordering::{AdjacencyGraph, Ordering};
use crate::factor::pivot::PivotRule;
use crate::memory::TooLarge;
use crate::vector::simd;
use crate::{InterruptCheck, Sparse};

/// The rows in a band. Neighbouring rows need mostly the same columns, so one vector instruction serves them all.
const BAND: usize = 4;
const BANDS_PER_INTERRUPT_CHECK: usize = 256;
/// This many consecutive columns of a supernode are eliminated from a band in one pass.
const GROUP: usize = 4;

/// The entries of a band's rows in one column, for each lane.
#[derive(Clone, Copy)]
#[repr(align(32))]
struct BandColumn<const LANES: usize>([[f64; BAND]; LANES]);

impl<const LANES: usize> BandColumn<LANES> {
    const ZERO: Self = Self([[0.0; BAND]; LANES]);

    /// self − entry · own. The lane of L is updated with the entry of U, and the lane of U with that of L.
    #[inline(always)]
    fn minus_product(self, entry: [f64; LANES], own: &Self) -> Self {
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

/// A subset of the rows of a band, one bit for each.
#[derive(Clone, Copy, Default)]
struct RowMask(u8);

impl Iterator for RowMask {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let row = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(row)
    }
}

/// The pattern of L by bands.
struct BandPattern {
    /// Where each band's part of `columns` and `rows` ends.
    ends: Vec<u32>,
    /// The columns before the band in which it has entries, in topological order.
    columns: Vec<u32>,
    /// The band's rows that have an entry in each of those columns.
    rows: Vec<RowMask>,
    /// For each column, the later rows of its own band that have it.
    within: Vec<RowMask>,
    /// For each column, whether the [`GROUP`] columns from it on belong to one supernode.
    starts_group: Vec<bool>,
}

impl BandPattern {
    /// `counts` receives the number of entries in each column of L.
    fn new(graph: &AdjacencyGraph, original: &[u32], position: &[u32], counts: &mut [u32]) -> Self {
        let parents = graph.elimination_tree(original, position);
        let within = vec![RowMask(0); original.len()];
        let mut bands = Self {
            ends: Vec::new(),
            columns: Vec::new(),
            rows: Vec::new(),
            within,
            starts_group: Vec::new(),
        };
        let mut marks = vec![RowMask(0); original.len()];
        let mut path = Vec::new();
        for (first, own) in (0..).step_by(BAND).zip(original.chunks(BAND)) {
            // A row's pattern is a union of paths up the elimination tree. Listing the later paths first gives a
            // topological order.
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
        bands.starts_group = (0..original.len()).map(|j| (j..j + GROUP - 1).all(is_like_next)).collect();
        bands
    }

    #[inline(always)]
    fn span(&self, band: usize) -> std::ops::Range<usize> {
        band.checked_sub(1).map_or(0, |last| self.ends[last]) as usize..self.ends[band] as usize
    }
}

/// Where an entry of A is copied to when its band is loaded.
#[derive(Clone, Copy)]
struct BandEntry {
    /// Its index among the numbers of `Simplicial::band_columns`.
    target: u32,
    /// Its index in the values of A.
    source: u32,
}

pub(crate) struct Simplicial<const LANES: usize> {
    original: Vec<u32>,
    bands: BandPattern,
    /// Where each band's part of `entries` ends.
    entry_ends: Vec<u32>,
    entries: Vec<BandEntry>,
    /// L in compressed columns, with the row indices in `below`. The second lane of `values` holds Uᵀ.
    pub starts: Vec<u32>,
    pub below: Vec<u32>,
    pub values: Vec<[f64; LANES]>,
    pub inverse_pivots: Vec<f64>,
    /// Where the next entry of each column goes.
    filled: Vec<u32>,
    /// The band that is being eliminated, stored densely. It is all zero between bands.
    band_columns: Vec<BandColumn<LANES>>,
    work: Vec<f64>,
    pub has_nan_pivot: bool,
    pub negative_pivots: usize,
}

impl<const LANES: usize> Simplicial<LANES> {
    /// Analyses the leading block of the first n unknowns in the ordering. Solves leave the other unknowns unchanged.
    pub fn new(a: &Sparse, graph: &AdjacencyGraph, ordering: Ordering, n: usize) -> Result<Self, TooLarge> {
        let Ordering { mut original, position, entries, .. } = ordering;
        // A trial allocation, to fail early if the factors won't fit.
        drop(crate::zeros((LANES + 2) * entries as usize + LANES * BAND * n)?);
        original.truncate(n);
        let mut starts = vec![0; n + 1];
        let bands = BandPattern::new(graph, &original, &position, &mut starts[1..]);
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
        // The pattern of Aᵀ. In place of its value, each entry has its index in the values of A.
        let transposed = (LANES == 2).then(|| {
            Sparse { values: (0..a.values.len()).map(|at| at as f64).collect(), ..a.clone() }.transposed()
        });
        let mut entry_ends = vec![0; bands.ends.len()];
        let mut entries = Vec::with_capacity(LANES * a.values.len() / 2 + n);
        for (k, &i) in original.iter().enumerate() {
            let own =
                (a.starts[i as usize]..a.starts[i as usize + 1]).map(|at| (a.indices[at], 0, at as u32));
            let mirrored = transposed.iter().flat_map(|transposed| transposed.row(i as usize));
            for (j, lane, source) in own.chain(mirrored.map(|(j, at)| (j, 1, at as u32))) {
                let j = position[j] as usize;
                // The diagonal goes into the first lane only.
                if j + lane <= k {
                    let target = ((j * LANES + lane) * BAND + k % BAND) as u32;
                    entries.push(BandEntry { target, source });
                }
            }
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
            band_columns: vec![BandColumn::ZERO; n.next_multiple_of(BAND)],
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
        keep_going: InterruptCheck,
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
                    let diagonal_block = self.eliminate_earlier(band);
                    self.factor_diagonal_block(band, diagonal_block, own_weights, shifts, rule);
                    let work = BAND * (8 + self.bands.span(band).len().pow(2));
                    if band % BANDS_PER_INTERRUPT_CHECK == BANDS_PER_INTERRUPT_CHECK - 1
                        && !keep_going(BANDS_PER_INTERRUPT_CHECK * work)
                    {
                        return false;
                    }
                }
                true
            },
        );
        is_done && !self.has_nan_pivot
    }

    /// Copies a band's weighted entries of A into `band_columns`. A pinned row has the weight zero.
    #[inline(always)]
    fn load(&mut self, band: usize, a: &[f64], weights: [f64; BAND]) {
        let start = band.checked_sub(1).map_or(0, |last| self.entry_ends[last]);
        for &BandEntry { target, source } in &self.entries[start as usize..self.entry_ends[band] as usize] {
            let place = target as usize / BAND;
            let row = target as usize % BAND;
            self.band_columns[place / LANES].0[place % LANES][row] = weights[row] * a[source as usize];
        }
    }

    /// The triangular solve: computes the band's entries in the earlier columns of L. Returns the Schur complement that
    /// is left in its diagonal block.
    #[inline(always)]
    fn eliminate_earlier(&mut self, band: usize) -> [BandColumn<LANES>; BAND] {
        let mut diagonal_block =
            from_fn(|row| replace(&mut self.band_columns[band * BAND + row], BandColumn::ZERO));
        let mut left = self.bands.span(band);
        while !left.is_empty() {
            let columns = &self.bands.columns[left.clone()];
            let j = columns[0] as usize;
            let follow = |group: &[u32; GROUP]| (1..GROUP).all(|c| group[c] as usize == j + c);
            if self.bands.starts_group[j] && columns.first_chunk().is_some_and(follow) {
                self.eliminate_columns::<GROUP>(j, left.start, &mut diagonal_block);
                left.start += GROUP;
            } else {
                self.eliminate_columns::<1>(j, left.start, &mut diagonal_block);
                left.start += 1;
            }
        }
        diagonal_block
    }

    /// Eliminates the columns `j..j + COUNT` from the band. `at` is the position of j in `bands.columns`.
    #[inline(always)]
    fn eliminate_columns<const COUNT: usize>(
        &mut self,
        j: usize,
        at: usize,
        diagonal_block: &mut [BandColumn<LANES>; BAND],
    ) {
        let (band_columns, values) = (&mut self.band_columns[..], &mut self.values[..]);
        let starts: [usize; COUNT] = from_fn(|c| self.starts[j + c] as usize);
        let mut own: [_; COUNT] = from_fn(|c| replace(&mut band_columns[j + c], BandColumn::ZERO));
        for c in 0..COUNT {
            for later in c + 1..COUNT {
                own[later] = own[later].minus_product(values[starts[c] + later - c - 1], &own[c]);
            }
        }
        let is_pinned = COUNT == 1 && self.inverse_pivots[j] == 0.0;
        let shared = &self.below[starts[COUNT - 1]..self.filled[j + COUNT - 1] as usize];
        let shared = if is_pinned { &[] } else { shared };
        let tails: [_; COUNT] = from_fn(|c| &values[starts[c] + COUNT - 1 - c..][..shared.len()]);
        for (k, &i) in shared.iter().enumerate() {
            band_columns[i as usize] = (0..COUNT)
                .fold(band_columns[i as usize], |column, c| column.minus_product(tails[c][k], &own[c]));
        }
        for (c, own) in own.iter().enumerate() {
            let scaled = own.times(self.inverse_pivots[j + c]);
            *diagonal_block = from_fn(|row| diagonal_block[row].minus_product(scaled.of(row), own));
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
    fn factor_diagonal_block(
        &mut self,
        band: usize,
        mut diagonal_block: [BandColumn<LANES>; BAND],
        weights: [f64; BAND],
        shifts: [f64; BAND],
        rule: PivotRule,
    ) {
        for (column, j) in (band * BAND..self.original.len()).take(BAND).enumerate() {
            let (own, weight) = (diagonal_block[column], weights[column]);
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
                diagonal_block[row] = diagonal_block[row].minus_product(entry, &own);
                self.values[self.filled[j] as usize] = entry;
                self.filled[j] += 1;
            }
        }
    }

    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        let Self { original, starts, below, values, inverse_pivots, work, .. } = self;
        let (lower, upper) = if transposed { (LANES - 1, 0) } else { (0, LANES - 1) };
        work.iter_mut().zip(&*original).for_each(|(work, &i)| *work = x[i as usize]);
        // Forward substitution.
        for (k, ends) in starts.windows(2).enumerate() {
            let own = work[k];
            let span = ends[0] as usize..ends[1] as usize;
            for (&i, value) in below[span.clone()].iter().zip(&values[span]) {
                work[i as usize] -= value[lower % LANES] * own;
            }
        }
        // Division by D, and back substitution.
        for (k, ends) in starts.windows(2).enumerate().rev() {
            let span = ends[0] as usize..ends[1] as usize;
            let term = |i: u32, value: [f64; LANES]| value[upper % LANES] * work[i as usize];
            // Two independent sums hide the latency of the additions. The unknown that was computed last is added last,
            // so that the rest need not wait for it.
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

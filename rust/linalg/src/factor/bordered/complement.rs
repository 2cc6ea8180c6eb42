//! Computes the term −G B⁻¹ E of the Schur complement, for a panel of [`PANEL`] rows of G at a time:
//!
//! ```text
//! Z = L⁻ᵀ D⁻¹ U⁻ᵀ Gᵀ,   result = −Zᵀ E        where B = L D U
//! ```
//!
//! A triangular solve that visits the elimination tree in postorder, or in reverse, needs only the values at the
//! current node's ancestors. Those are stored by depth, so they stay in the L1 cache however large the block is.

use pulp::{Arch, Simd, WithSimd};

use crate::InterruptCheck;
use crate::factor::ordering::PANEL;
use crate::factor::simplicial::Simplicial;
use crate::threads::{run_tasks, threads_for};

/// An entry of E or G, which couples a position in the blocks to one in the border.
pub(super) struct CouplingEntry {
    pub inside: u32,
    pub border: u32,
    /// Its index in the values of A.
    at: usize,
    pub value: f64,
}

impl CouplingEntry {
    pub fn new(inside: usize, border: usize, at: usize) -> Self {
        Self { inside: inside as u32, border: border as u32, at, value: 0.0 }
    }

    pub fn load(&mut self, a: &[f64], weight: f64) {
        self.value = weight * a[self.at];
    }
}

/// One panel's solve in one block.
struct PanelSolve {
    panel: usize,
    /// Its part of `border_rows`.
    entries: std::ops::Range<usize>,
    /// The positions whose results are needed. The last is the root.
    span: std::ops::Range<usize>,
}

/// One value for each right-hand side of a panel.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct PanelRow([f64; PANEL]);

const ZEROS: PanelRow = PanelRow([0.0; PANEL]);

impl PanelRow {
    #[inline(always)]
    fn subtract<S: Simd>(&mut self, simd: S, factor: f64, other: &Self) {
        let factor = simd.splat_f64s(-factor);
        for (own, other) in S::as_mut_simd_f64s(&mut self.0).0.iter_mut().zip(S::as_simd_f64s(&other.0).0) {
            *own = simd.mul_add_e_f64s(factor, *other, *own);
        }
    }
}

/// The arguments of a [`PanelSolve`], in the form that pulp dispatches to an instruction set.
struct PanelKernel<'a, const LANES: usize> {
    complement: &'a SchurComplement,
    blocks: &'a Simplicial<LANES>,
    solve: &'a PanelSolve,
    scratch: &'a mut PanelScratch,
}

impl<const LANES: usize> WithSimd for PanelKernel<'_, LANES> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { complement, blocks, solve, scratch } = self;
        complement.forward_substitute(simd, blocks, solve, scratch);
        complement.back_substitute(simd, blocks, solve, scratch);
    }
}

#[derive(Default)]
struct PanelScratch {
    /// The values at the current node's ancestors, by depth, in forward and in back substitution.
    forward_ancestors: Vec<PanelRow>,
    backward_ancestors: Vec<PanelRow>,
    /// The sparse result of forward substitution, as (position, values).
    reached: Vec<(usize, PanelRow)>,
    /// The panel's rows of the result, by position in the border.
    sums: Vec<PanelRow>,
}

pub(super) struct SchurComplement {
    /// The entries of G, sorted by panel and then by position in the blocks.
    pub border_rows: Vec<CouplingEntry>,
    /// The entries of E, sorted by position in the blocks.
    pub border_columns: Vec<CouplingEntry>,
    border_column_starts: Vec<u32>,
    /// The depth in the elimination tree of each position, and of the row of each entry of L.
    depths: Vec<u32>,
    entry_depths: Vec<u32>,
    solves: Vec<PanelSolve>,
    work: usize,
    scratches: Vec<PanelScratch>,
}

impl SchurComplement {
    pub fn new<const LANES: usize>(
        blocks: &Simplicial<LANES>,
        mut border_rows: Vec<CouplingEntry>,
        border_columns: Vec<CouplingEntry>,
    ) -> Self {
        let Simplicial { starts, below, .. } = blocks;
        let n = starts.len() - 1;
        let mut depths = vec![0; n];
        let mut roots: Vec<usize> = (0..n).collect();
        for k in (0..n).rev().filter(|&k| starts[k] < starts[k + 1]) {
            let parent = below[starts[k] as usize] as usize;
            (depths[k], roots[k]) = (depths[parent] + 1, roots[parent]);
        }
        let mut border_column_starts = vec![0; n + 1];
        border_columns.iter().for_each(|entry| border_column_starts[entry.inside as usize + 1] += 1);
        (0..n).for_each(|k| border_column_starts[k + 1] += border_column_starts[k]);

        let block_and_panel =
            |entry: &CouplingEntry| (roots[entry.inside as usize], entry.border as usize / PANEL);
        border_rows.sort_by_key(|entry| (entry.border as usize / PANEL, entry.inside));
        let mut lowest = vec![0; n];
        (0..n).rev().for_each(|k| lowest[roots[k]] = k);
        let mut solves = Vec::new();
        let (mut end, mut work) = (0, 0);
        for entries in border_rows.chunk_by(|a, b| block_and_panel(a) == block_and_panel(b)) {
            let (root, panel) = block_and_panel(&entries[0]);
            // Of a symmetric complement only the upper triangle is needed.
            let is_done = |k: usize| {
                let own =
                    &border_columns[border_column_starts[k] as usize..border_column_starts[k + 1] as usize];
                LANES == 1 && own.iter().all(|entry| (entry.border as usize) < PANEL * panel)
            };
            lowest[root] = (lowest[root]..root).find(|&k| !is_done(k)).unwrap_or(root);
            work += PANEL * (starts[root] - starts[lowest[root]]) as usize;
            solves.push(PanelSolve {
                panel,
                entries: end..end + entries.len(),
                span: lowest[root]..root + 1,
            });
            end += entries.len();
        }
        let entry_depths = below.iter().map(|&k| depths[k as usize]).collect();
        Self {
            border_rows,
            border_columns,
            border_column_starts,
            depths,
            entry_depths,
            solves,
            work,
            scratches: Vec::new(),
        }
    }

    /// Writes −G B⁻¹ E to `front`, which has order f. False if it was interrupted.
    pub fn form<const LANES: usize>(
        &mut self,
        blocks: &Simplicial<LANES>,
        front: &mut [f64],
        f: usize,
        keep_going: InterruptCheck,
    ) -> bool {
        let height = self.depths.iter().max().map_or(0, |&depth| depth as usize + 1);
        let mut scratches = std::mem::take(&mut self.scratches);
        scratches.resize_with(threads_for(self.work), PanelScratch::default);
        let fill = |(panel, rows): (usize, &mut [f64]),
                    scratch: &mut PanelScratch,
                    keep_going: InterruptCheck| {
            scratch.forward_ancestors.resize(height, ZEROS);
            scratch.backward_ancestors.resize(height, ZEROS);
            scratch.sums.clear();
            scratch.sums.resize(f, ZEROS);
            let first = self.solves.partition_point(|solve| solve.panel < panel);
            let is_done = self.solves[first..].iter().take_while(|solve| solve.panel == panel).all(|solve| {
                Arch::new().dispatch(PanelKernel { complement: self, blocks, solve, scratch });
                keep_going(PANEL * solve.span.len())
            });
            let first = if LANES == 1 { PANEL * panel } else { 0 };
            for (lane, row) in rows.chunks_exact_mut(f).enumerate() {
                row.iter_mut().zip(&scratch.sums).skip(first).for_each(|(entry, sums)| *entry = sums.0[lane]);
            }
            is_done
        };
        let is_done = run_tasks(front.chunks_mut(PANEL * f).enumerate(), &mut scratches, fill, keep_going);
        self.scratches = scratches;
        is_done
    }

    /// Solves with Uᵀ and D. The result is nonzero only on the paths from the panel's entries to the root.
    #[inline(always)]
    fn forward_substitute<const LANES: usize>(
        &self,
        simd: impl Simd,
        blocks: &Simplicial<LANES>,
        solve: &PanelSolve,
        scratch: &mut PanelScratch,
    ) {
        let PanelScratch { forward_ancestors: ancestors, reached, .. } = scratch;
        let mut entries = self.border_rows[solve.entries.clone()].iter().peekable();
        let mut parent = None;
        reached.clear();
        while let Some(k) = parent.into_iter().chain(entries.peek().map(|entry| entry.inside as usize)).min()
        {
            let pending = &mut ancestors[self.depths[k] as usize];
            while let Some(entry) = entries.next_if(|entry| entry.inside as usize == k) {
                pending.0[entry.border as usize % PANEL] += entry.value;
            }
            let own = std::mem::replace(pending, ZEROS);
            let column = blocks.starts[k] as usize..blocks.starts[k + 1] as usize;
            for (&depth, value) in
                self.entry_depths[column.clone()].iter().zip(&blocks.values[column.clone()])
            {
                ancestors[depth as usize].subtract(simd, value[LANES - 1], &own);
            }
            let mut scaled = ZEROS;
            scaled.subtract(simd, -blocks.inverse_pivots[k], &own);
            reached.push((k, scaled));
            parent = blocks.below[column].first().map(|&parent| parent as usize);
        }
    }

    /// Solves with Lᵀ, which gives Z, and subtracts Zᵀ E from the sums.
    #[inline(always)]
    fn back_substitute<const LANES: usize>(
        &self,
        simd: impl Simd,
        blocks: &Simplicial<LANES>,
        solve: &PanelSolve,
        scratch: &mut PanelScratch,
    ) {
        let PanelScratch { backward_ancestors: ancestors, reached, sums, .. } = scratch;
        let least = if LANES == 1 { PANEL * solve.panel } else { 0 };
        let mut reached = &reached[..];
        for k in solve.span.clone().rev() {
            let mut own = ZEROS;
            if let Some(((_, found), earlier)) = reached.split_last().filter(|(last, _)| last.0 == k) {
                (own, reached) = (*found, earlier);
            }
            let column = blocks.starts[k] as usize..blocks.starts[k + 1] as usize;
            for (&depth, value) in self.entry_depths[column.clone()].iter().zip(&blocks.values[column]) {
                own.subtract(simd, value[0], &ancestors[depth as usize]);
            }
            ancestors[self.depths[k] as usize] = own;
            let entries = &self.border_columns
                [self.border_column_starts[k] as usize..self.border_column_starts[k + 1] as usize];
            for entry in entries.iter().filter(|entry| entry.border as usize >= least) {
                sums[entry.border as usize].subtract(simd, entry.value, &own);
            }
        }
    }
}

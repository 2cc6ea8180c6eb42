//! What the blocks take from the border, by solves with a panel of its rows at once.
//!
//! A solve that walks a tree in order needs only the present node's ancestors. Their numbers are kept by depth, and
//! so stay in the first cache however large the block is.

use pulp::{Arch, Simd, WithSimd};

use crate::Pause;
use crate::factor::ordering::PANEL;
use crate::factor::simplicial::Simplicial;
use crate::threads::{share, threads_for};

/// An entry of A between a position in the blocks and one in the border.
pub(super) struct Link {
    pub inside: u32,
    pub border: u32,
    at: usize,
    pub value: f64,
}

impl Link {
    pub fn new(inside: usize, border: usize, at: usize) -> Self {
        Self { inside: inside as u32, border: border as u32, at, value: 0.0 }
    }

    pub fn load(&mut self, a: &[f64], weight: f64) {
        self.value = weight * a[self.at];
    }
}

/// One panel's solve in one block.
struct Pass {
    panel: usize,
    /// Its part of the inward links.
    links: std::ops::Range<usize>,
    /// The positions whose results are needed. The last is the root.
    span: std::ops::Range<usize>,
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Row([f64; PANEL]);

const ZEROS: Row = Row([0.0; PANEL]);

impl Row {
    #[inline(always)]
    fn subtract<S: Simd>(&mut self, simd: S, factor: f64, other: &Self) {
        let factor = simd.splat_f64s(-factor);
        for (own, other) in S::as_mut_simd_f64s(&mut self.0).0.iter_mut().zip(S::as_simd_f64s(&other.0).0) {
            *own = simd.mul_add_e_f64s(factor, *other, *own);
        }
    }
}

/// A pass with what it works on.
struct Walk<'a, const LANES: usize>(&'a Complement, &'a Simplicial<LANES>, &'a Pass, &'a mut Scratch);

impl<const LANES: usize> WithSimd for Walk<'_, LANES> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self(complement, blocks, pass, scratch) = self;
        complement.ascend(simd, blocks, pass, scratch);
        complement.descend(simd, blocks, pass, scratch);
    }
}

#[derive(Default)]
struct Scratch {
    /// By depth, for the way up and for the way down.
    ancestors: [Vec<Row>; 2],
    /// The positions that the way up has reached, with what it found there.
    reached: Vec<(usize, Row)>,
    /// By position in the border.
    sums: Vec<Row>,
}

pub(super) struct Complement {
    /// In the border's rows, by panel and position. In its columns, by position.
    pub inward: Vec<Link>,
    pub outward: Vec<Link>,
    outward_starts: Vec<u32>,
    /// Of each position, and of the row of each entry in the blocks' factors.
    depths: Vec<u32>,
    entry_depths: Vec<u32>,
    passes: Vec<Pass>,
    work: usize,
    scratches: Vec<Scratch>,
}

impl Complement {
    pub fn new<const LANES: usize>(
        blocks: &Simplicial<LANES>,
        mut inward: Vec<Link>,
        outward: Vec<Link>,
    ) -> Self {
        let Simplicial { starts, below, .. } = blocks;
        let n = starts.len() - 1;
        let mut depths = vec![0; n];
        let mut roots: Vec<usize> = (0..n).collect();
        for k in (0..n).rev().filter(|&k| starts[k] < starts[k + 1]) {
            let parent = below[starts[k] as usize] as usize;
            (depths[k], roots[k]) = (depths[parent] + 1, roots[parent]);
        }
        let mut outward_starts = vec![0; n + 1];
        outward.iter().for_each(|link| outward_starts[link.inside as usize + 1] += 1);
        (0..n).for_each(|k| outward_starts[k + 1] += outward_starts[k]);

        let block_and_panel = |link: &Link| (roots[link.inside as usize], link.border as usize / PANEL);
        inward.sort_by_key(|link| (link.border as usize / PANEL, link.inside));
        let mut lowest = vec![0; n];
        (0..n).rev().for_each(|k| lowest[roots[k]] = k);
        let mut passes = Vec::new();
        let (mut end, mut work) = (0, 0);
        for links in inward.chunk_by(|a, b| block_and_panel(a) == block_and_panel(b)) {
            let (root, panel) = block_and_panel(&links[0]);
            // Of a symmetric complement only the upper triangle is needed.
            let is_done = |k: usize| {
                let own = &outward[outward_starts[k] as usize..outward_starts[k + 1] as usize];
                LANES == 1 && own.iter().all(|link| (link.border as usize) < PANEL * panel)
            };
            lowest[root] = (lowest[root]..root).find(|&k| !is_done(k)).unwrap_or(root);
            work += PANEL * (starts[root] - starts[lowest[root]]) as usize;
            passes.push(Pass { panel, links: end..end + links.len(), span: lowest[root]..root + 1 });
            end += links.len();
        }
        let entry_depths = below.iter().map(|&k| depths[k as usize]).collect();
        Self { inward, outward, outward_starts, depths, entry_depths, passes, work, scratches: Vec::new() }
    }

    /// Fills the front, which has f rows. False if `keep_going` stopped it.
    pub fn form<const LANES: usize>(
        &mut self,
        blocks: &Simplicial<LANES>,
        (front, f): (&mut [f64], usize),
        keep_going: Pause,
    ) -> bool {
        let height = self.depths.iter().max().map_or(0, |&depth| depth as usize + 1);
        let mut scratches = std::mem::take(&mut self.scratches);
        scratches.resize_with(threads_for(self.work), Scratch::default);
        let fill = |(panel, rows): (usize, &mut [f64]), scratch: &mut Scratch, keep_going: Pause| {
            scratch.ancestors.iter_mut().for_each(|rows| rows.resize(height, ZEROS));
            scratch.sums.clear();
            scratch.sums.resize(f, ZEROS);
            let first = self.passes.partition_point(|pass| pass.panel < panel);
            let is_done = self.passes[first..].iter().take_while(|pass| pass.panel == panel).all(|pass| {
                Arch::new().dispatch(Walk(self, blocks, pass, scratch));
                keep_going(PANEL * pass.span.len())
            });
            let first = if LANES == 1 { PANEL * panel } else { 0 };
            for (lane, row) in rows.chunks_exact_mut(f).enumerate() {
                row.iter_mut().zip(&scratch.sums).skip(first).for_each(|(entry, sums)| *entry = sums.0[lane]);
            }
            is_done
        };
        let is_done = share(front.chunks_mut(PANEL * f).enumerate(), &mut scratches, fill, keep_going);
        self.scratches = scratches;
        is_done
    }

    /// Solves with Uᵀ and the pivots, along the paths from the panel's entries to the root.
    #[inline(always)]
    fn ascend<const LANES: usize>(
        &self,
        simd: impl Simd,
        blocks: &Simplicial<LANES>,
        pass: &Pass,
        scratch: &mut Scratch,
    ) {
        let Scratch { ancestors: [ancestors, _], reached, .. } = scratch;
        let mut links = self.inward[pass.links.clone()].iter().peekable();
        let mut parent = None;
        reached.clear();
        while let Some(k) = parent.into_iter().chain(links.peek().map(|link| link.inside as usize)).min() {
            let waiting = &mut ancestors[self.depths[k] as usize];
            while let Some(link) = links.next_if(|link| link.inside as usize == k) {
                waiting.0[link.border as usize % PANEL] += link.value;
            }
            let own = std::mem::replace(waiting, ZEROS);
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

    /// Solves with Lᵀ, and takes the result times the border's columns from the sums.
    #[inline(always)]
    fn descend<const LANES: usize>(
        &self,
        simd: impl Simd,
        blocks: &Simplicial<LANES>,
        pass: &Pass,
        scratch: &mut Scratch,
    ) {
        let Scratch { ancestors: [_, ancestors], reached, sums } = scratch;
        let least = if LANES == 1 { PANEL * pass.panel } else { 0 };
        let mut reached = &reached[..];
        for k in pass.span.clone().rev() {
            let mut own = ZEROS;
            if let Some(((_, found), earlier)) = reached.split_last().filter(|(last, _)| last.0 == k) {
                (own, reached) = (*found, earlier);
            }
            let column = blocks.starts[k] as usize..blocks.starts[k + 1] as usize;
            for (&depth, value) in self.entry_depths[column.clone()].iter().zip(&blocks.values[column]) {
                own.subtract(simd, value[0], &ancestors[depth as usize]);
            }
            ancestors[self.depths[k] as usize] = own;
            let links = &self.outward[self.outward_starts[k] as usize..self.outward_starts[k + 1] as usize];
            for link in links.iter().filter(|link| link.border as usize >= least) {
                sums[link.border as usize].subtract(simd, link.value, &own);
            }
        }
    }
}

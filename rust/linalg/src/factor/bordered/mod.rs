//! Factors of sparse blocks that only a border links: each block's own, and dense ones of the border's Schur
//! complement. The fill between the two, which would be most of an ordinary factor, is never formed.

mod complement;

use self::complement::{Complement, Link};
use super::pivot::PivotRule;
use crate::factor::kernels::triangular::{backward, forward};
use crate::factor::kernels::{symmetric, unsymmetric};
use crate::factor::ordering::{Blocks, Graph};
use crate::factor::simplicial::Simplicial;
use crate::vector::simd;
use crate::{Pause, Sparse, TooLarge};

pub(crate) struct Bordered<const LANES: usize> {
    blocks: Simplicial<LANES>,
    complement: Complement,
    /// The original index at each position of the blocks, and of the border.
    inside: Vec<u32>,
    border: Vec<u32>,
    /// The border's own entries, by their place in the front and in A.
    corner: Vec<(usize, usize)>,
    front: Vec<f64>,
    pinned: Vec<usize>,
    work: [Vec<f64>; 2],
    pub negative_pivots: usize,
}

impl<const LANES: usize> Bordered<LANES> {
    pub fn new(
        a: &Sparse,
        graph: &Graph,
        Blocks { ordering, border: f, .. }: Blocks,
    ) -> Result<Self, TooLarge> {
        let n = a.rows - f;
        let front = crate::zeros(f * f)?;
        let (inside, border) = ordering.original.split_at(n);
        let (mut inward, mut outward, mut corner) = (Vec::new(), Vec::new(), Vec::new());
        for (row, &i) in ordering.original.iter().enumerate() {
            for at in a.starts[i as usize]..a.starts[i as usize + 1] {
                let column = ordering.position[a.indices[at]] as usize;
                match (row.checked_sub(n), column.checked_sub(n)) {
                    (None, None) => {}
                    (None, Some(border)) => outward.push(Link::new(row, border, at)),
                    (Some(border), None) => inward.push(Link::new(column, border, at)),
                    (Some(row), Some(column)) => corner.push((row * f + column, at)),
                }
            }
        }
        let [inside, border] = [inside, border].map(Vec::from);
        let blocks = Simplicial::new(a, graph, ordering, n)?;
        Ok(Self {
            complement: Complement::new(&blocks, inward, outward),
            blocks,
            inside,
            border,
            corner,
            front,
            pinned: Vec::new(),
            work: [vec![0.0; a.rows], vec![0.0; f]],
            negative_pivots: 0,
        })
    }

    /// As [`Simplicial::factor`].
    pub fn factor(
        &mut self,
        a: &[f64],
        shift: &[f64],
        weights: &[f64],
        rule: PivotRule,
        keep_going: Pause,
    ) -> bool {
        let Self { blocks, complement, inside, border, front, pinned, .. } = self;
        let f = border.len();
        let weight = |i: u32| if LANES == 1 { weights[i as usize] } else { 1.0 };
        let own_weights: Vec<f64> = border.iter().map(|&i| weight(i)).collect();
        complement.inward.iter_mut().for_each(|link| link.load(a, own_weights[link.border as usize]));
        complement.outward.iter_mut().for_each(|link| link.load(a, weight(inside[link.inside as usize])));
        if !(blocks.factor(a, shift, weights, rule, keep_going)
            && complement.form(blocks, (front, f), keep_going))
        {
            return false;
        }
        self.corner.iter().for_each(|&(to, at)| front[to] += own_weights[to / f] * a[at]);
        (0..f).for_each(|p| front[p * f + p] += own_weights[p] * shift[border[p] as usize]);
        pinned.clear();
        pinned.extend((0..f).filter(|&p| shift[border[p] as usize].is_infinite()));
        for (p, row) in front.chunks_exact_mut(f).enumerate() {
            pinned.iter().for_each(|&other| row[other] = 0.0);
            if pinned.binary_search(&p).is_ok() {
                row.fill(0.0);
                row[p] = own_weights[p];
            }
        }
        let is_done = match LANES {
            1 => symmetric::eliminate(front, f, &own_weights, rule, &mut Vec::new(), keep_going),
            _ => unsymmetric::eliminate(front, f, f, rule, keep_going),
        };
        self.negative_pivots = blocks.negative_pivots;
        for p in (0..f).filter(|p| pinned.binary_search(p).is_err()) {
            self.negative_pivots += usize::from(front[p * f + p] < 0.0);
        }
        is_done && !(0..f).any(|p| front[p * f + p].is_nan())
    }

    pub fn solve(&mut self, x: &mut [f64], transposed: bool) {
        let Self { blocks, complement, inside, border, front, pinned, work: [alone, shared], .. } = self;
        let f = border.len();
        let Complement { inward, outward, .. } = &*complement;
        let (gathering, spreading) = if transposed { (outward, inward) } else { (inward, outward) };
        let index = |link: &Link| inside[link.inside as usize] as usize;
        alone.copy_from_slice(x);
        blocks.solve(alone, transposed);
        shared.iter_mut().zip(&*border).for_each(|(shared, &i)| *shared = x[i as usize]);
        gathering.iter().for_each(|link| shared[link.border as usize] -= link.value * alone[index(link)]);
        pinned.iter().for_each(|&p| shared[p] = 0.0);
        simd(
            #[inline(always)]
            || {
                forward(front, f, shared, transposed || LANES == 1);
                (0..f).filter(|_| LANES == 1).for_each(|p| shared[p] *= front[p * f + p]);
                backward(front, f, shared, transposed && LANES == 2);
            },
        );
        shared.iter().zip(&*border).for_each(|(shared, &i)| x[i as usize] = *shared);
        spreading.iter().for_each(|link| x[index(link)] -= link.value * shared[link.border as usize]);
        blocks.solve(x, transposed);
    }
}

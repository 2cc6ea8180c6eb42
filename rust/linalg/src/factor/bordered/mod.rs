//! The Schur complement method for a bordered block diagonal matrix. B is block diagonal and gets sparse factors. The
//! Schur complement S gets dense ones.
//!
//! ```text
//! [ B  E ] [x]   [p]        S = C − G B⁻¹ E
//! [ G  C ] [y] = [q]        y = S⁻¹ (q − G B⁻¹ p),   x = B⁻¹ (p − E y)
//! ```
//!
//! The fill in E and G, which would be most of an ordinary sparse factor, is never stored. `LANES` is as in
//! [`Simplicial`].

mod complement;

use self::complement::{CouplingEntry, SchurComplement};
use super::pivot::PivotRule;
use crate::factor::kernels::triangular::{backward, forward};
use crate::factor::kernels::{symmetric, unsymmetric};
use crate::factor::ordering::{AdjacencyGraph, BorderedOrdering};
use crate::factor::simplicial::Simplicial;
use crate::vector::simd;
use crate::{InterruptCheck, Sparse, TooLarge};

pub(crate) struct Bordered<const LANES: usize> {
    blocks: Simplicial<LANES>,
    complement: SchurComplement,
    /// The original index at each position of the blocks, and of the border.
    inside: Vec<u32>,
    border: Vec<u32>,
    /// For each entry of C, its index in `front` and in the values of A.
    corner: Vec<(usize, usize)>,
    /// S, and then its factors.
    front: Vec<f64>,
    /// The positions in the border whose shift is infinite.
    pinned: Vec<usize>,
    /// Scratch space for B⁻¹ p and for y.
    block_solution: Vec<f64>,
    border_solution: Vec<f64>,
    pub negative_pivots: usize,
}

impl<const LANES: usize> Bordered<LANES> {
    pub fn new(a: &Sparse, graph: &AdjacencyGraph, bordered: BorderedOrdering) -> Result<Self, TooLarge> {
        let BorderedOrdering { ordering, border: f, .. } = bordered;
        let n = a.rows - f;
        let front = crate::zeros(f * f)?;
        let (inside, border) = ordering.original.split_at(n);
        let (mut border_rows, mut border_columns, mut corner) = (Vec::new(), Vec::new(), Vec::new());
        for (row, &i) in ordering.original.iter().enumerate() {
            for at in a.starts[i as usize]..a.starts[i as usize + 1] {
                let column = ordering.position[a.indices[at]] as usize;
                match (row.checked_sub(n), column.checked_sub(n)) {
                    (None, None) => {}
                    (None, Some(border)) => border_columns.push(CouplingEntry::new(row, border, at)),
                    (Some(border), None) => border_rows.push(CouplingEntry::new(column, border, at)),
                    (Some(row), Some(column)) => corner.push((row * f + column, at)),
                }
            }
        }
        let [inside, border] = [inside, border].map(Vec::from);
        let blocks = Simplicial::new(a, graph, ordering, n)?;
        Ok(Self {
            complement: SchurComplement::new(&blocks, border_rows, border_columns),
            blocks,
            inside,
            border,
            corner,
            front,
            pinned: Vec::new(),
            block_solution: vec![0.0; a.rows],
            border_solution: vec![0.0; f],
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
        keep_going: InterruptCheck,
    ) -> bool {
        let Self { blocks, complement, inside, border, front, pinned, .. } = self;
        let f = border.len();
        let weight = |i: u32| if LANES == 1 { weights[i as usize] } else { 1.0 };
        let own_weights: Vec<f64> = border.iter().map(|&i| weight(i)).collect();
        complement.border_rows.iter_mut().for_each(|entry| entry.load(a, own_weights[entry.border as usize]));
        complement
            .border_columns
            .iter_mut()
            .for_each(|entry| entry.load(a, weight(inside[entry.inside as usize])));
        if !(blocks.factor(a, shift, weights, rule, keep_going)
            && complement.form(blocks, front, f, keep_going))
        {
            return false;
        }
        self.corner.iter().for_each(|&(to, at)| front[to] += own_weights[to / f] * a[at]);
        (0..f).for_each(|p| front[p * f + p] += own_weights[p] * shift[border[p] as usize]);
        // A pinned unknown keeps only a diagonal entry in S.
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
        let Self {
            blocks, complement, inside, border, front, pinned, block_solution, border_solution, ..
        } = self;
        let f = border.len();
        let SchurComplement { border_rows, border_columns, .. } = &*complement;
        let (to_border, from_border) =
            if transposed { (border_columns, border_rows) } else { (border_rows, border_columns) };
        let index = |entry: &CouplingEntry| inside[entry.inside as usize] as usize;
        block_solution.copy_from_slice(x);
        blocks.solve(block_solution, transposed);
        for (y, &i) in border_solution.iter_mut().zip(&*border) {
            *y = x[i as usize];
        }
        for entry in to_border {
            border_solution[entry.border as usize] -= entry.value * block_solution[index(entry)];
        }
        pinned.iter().for_each(|&p| border_solution[p] = 0.0);
        simd(
            #[inline(always)]
            || {
                forward(front, f, border_solution, transposed || LANES == 1);
                if LANES == 1 {
                    // The factors are Uᵀ D⁻¹ U, so D is applied between the two solves.
                    (0..f).for_each(|p| border_solution[p] *= front[p * f + p]);
                }
                backward(front, f, border_solution, transposed && LANES == 2);
            },
        );
        for (y, &i) in border_solution.iter().zip(&*border) {
            x[i as usize] = *y;
        }
        for entry in from_border {
            x[index(entry)] -= entry.value * border_solution[entry.border as usize];
        }
        blocks.solve(x, transposed);
    }
}

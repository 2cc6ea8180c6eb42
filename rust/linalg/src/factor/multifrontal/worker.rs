//! One thread's work on a run of fronts.

use super::analysis::Analysis;
use super::extend_add::Assembly;
use super::segment::{Piece, Remainder};
use crate::Pause;
use crate::factor::kernels::{symmetric, unsymmetric};
use crate::factor::pivot::PivotRule;
use crate::memory::{TooLarge, grow};

const PINNED: u32 = u32::MAX;

/// The matrix that is being factored.
#[derive(Clone, Copy)]
pub(crate) struct Data<'a> {
    pub analysis: &'a Analysis,
    pub values: &'a [f64],
    pub shift: &'a [f64],
    /// Those that make it symmetric, if it is factored so.
    pub weights: Option<&'a [f64]>,
    pub rule: PivotRule,
}

#[derive(Default)]
pub(crate) struct Workshop {
    front: Vec<f64>,
    /// Each index's position in the present front.
    local: Vec<u32>,
    /// For each finished front whose parent is still to come: its number of remaining indices, and the length of its
    /// rows. Those indices and rows follow each other in the two stacks.
    waiting: Vec<(usize, usize)>,
    index_stack: Vec<u32>,
    stack: Vec<f64>,
    top: usize,
    pub failure: Option<TooLarge>,
}

impl Workshop {
    pub fn open(&mut self, shift: &[f64]) {
        self.local.clear();
        self.local.extend(shift.iter().map(|shift| if shift.is_finite() { 0 } else { PINNED }));
        self.waiting.clear();
        self.index_stack.clear();
        self.top = 0;
    }

    pub fn take_remainders(&mut self) -> Vec<Remainder> {
        let (mut indices, mut rows) = (&self.index_stack[..], &self.stack[..]);
        let take = |(count, stride): (usize, usize)| {
            let own = indices.split_off(..count).unwrap_or_default().to_vec();
            (own, stride, rows.split_off(..count * stride).unwrap_or_default().to_vec())
        };
        let remainders = self.waiting.drain(..).map(take).collect();
        self.index_stack.clear();
        self.top = 0;
        remainders
    }

    /// As if their subtrees had been done here. False if they don't fit.
    pub fn receive(&mut self, remainders: Vec<Remainder>) -> bool {
        remainders.into_iter().all(|(indices, stride, rows)| {
            let first = self.top;
            self.failure = self
                .push(&indices, stride)
                .map(|()| self.stack[first..self.top].copy_from_slice(&rows))
                .err();
            self.failure.is_none()
        })
    }

    /// Makes scratch for a remainder's rows, which end at the new top.
    fn push(&mut self, indices: &[u32], stride: usize) -> Result<(), TooLarge> {
        self.waiting.push((indices.len(), stride));
        self.index_stack.extend_from_slice(indices);
        self.top += indices.len() * stride;
        if self.stack.len() < self.top { grow(&mut self.stack, self.top * 5 / 4) } else { Ok(()) }
    }

    /// False if `keep_going` stopped it, or after a `failure`.
    pub fn factor(&mut self, piece: &mut Piece, data: Data, keep_going: Pause) -> bool {
        self.try_to_factor(piece, data, keep_going).unwrap_or_else(|failure| {
            self.failure = Some(failure);
            false
        })
    }

    fn try_to_factor(&mut self, piece: &mut Piece, data: Data, keep_going: Pause) -> Result<bool, TooLarge> {
        let Data { analysis, values, shift, weights, rule } = data;
        let Piece { span, shapes, indices, factors, used: [used, listed], .. } = piece;
        let fronts = &analysis.fronts[span.clone()];
        grow(&mut self.front, fronts.iter().map(|front| front.span.len().pow(2)).max().unwrap_or(0))?;
        let weight = |i: u32| weights.map_or(1.0, |weights| weights[i as usize]);
        let mut assembly = Assembly::new(weights.is_some());
        let (mut own_weights, mut scratch, mut targets) = (Vec::new(), Vec::new(), Vec::new());
        for node in fronts {
            let Self { front, local, waiting, index_stack, stack, top, .. } = self;
            let first = indices.len();
            let (own, below) = analysis.indices[node.span.clone()].split_at(node.pivots);
            indices.extend(own.iter().filter(|&&i| local[i as usize] != PINNED));
            let k = indices.len() - first;
            indices.extend(below.iter().filter(|&&i| local[i as usize] != PINNED));
            let members = &indices[first..];
            let f = members.len();
            let rest = f - k;
            members.iter().enumerate().for_each(|(at, &i)| local[i as usize] = at as u32);

            let front = &mut front[..f * f];
            match weights {
                Some(_) => (0..f).for_each(|i| front[i * f + i..(i + 1) * f].fill(0.0)),
                None => front.fill(0.0),
            }
            own_weights.clear();
            own_weights.extend(members[..k].iter().map(|&i| weight(i)));
            (0..k).for_each(|p| front[p * f + p] = own_weights[p] * shift[members[p] as usize]);
            for &[i, j, at] in &analysis.entries[node.entries.clone()] {
                let value = weight(i) * values[at as usize];
                let i = local[i as usize];
                let j = local[j as usize];
                if i != PINNED && j != PINNED {
                    front[i as usize * f + j as usize] += value;
                }
            }
            for (count, stride) in waiting.drain(waiting.len() - node.children..).rev() {
                targets.clear();
                targets.extend(
                    index_stack.drain(index_stack.len() - count..).map(|i| local[i as usize] as usize),
                );
                *top -= count * stride;
                assembly.add_child(&stack[*top..*top + count * stride], stride, &targets, front, f);
            }

            let is_done = match weights {
                Some(_) => symmetric::eliminate(front, f, &own_weights, rule, &mut scratch, keep_going),
                None => unsymmetric::eliminate(front, f, k, rule, keep_going),
            };
            if !(is_done && keep_going(f * f)) {
                return Ok(false);
            }
            let pivots = (0..k).map(|p| front[p * f + p]);
            piece.negative_pivots += pivots.clone().filter(|pivot| *pivot < 0.0).count();
            piece.has_nan_pivot |= { pivots }.any(f64::is_nan);
            factors[*used..*used + k * f].copy_from_slice(&front[..k * f]);
            let bottom = *top;
            self.push(&members[k..], f)?;
            let (below, kept) = (&self.front[k * f..f * f], &mut self.stack[bottom..self.top]);
            *used += k * f;
            if weights.is_some() {
                (0..rest)
                    .map(|i| i * f + k + i..(i + 1) * f)
                    .for_each(|row| kept[row.clone()].copy_from_slice(&below[row]));
            } else {
                for (p, column) in factors[*used..*used + k * rest].chunks_exact_mut(rest.max(1)).enumerate()
                {
                    column.iter_mut().zip(below.chunks_exact(f)).for_each(|(out, row)| *out = row[p]);
                }
                kept.copy_from_slice(below);
                *used += k * rest;
            }
            *listed += f;
            shapes.push((k, f));
        }
        Ok(true)
    }
}

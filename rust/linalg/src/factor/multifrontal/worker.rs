//! The numerical phase: one thread assembles and factors the fronts of a segment, with a stack of update matrices.

use super::analysis::{Analysis, FrontEntry};
use super::extend_add::ExtendAdd;
use super::segment::{FrontShape, Segment, UpdateMatrix};
use crate::InterruptCheck;
use crate::factor::kernels::{symmetric, unsymmetric};
use crate::factor::pivot::PivotRule;
use crate::memory::{TooLarge, grow};

const PINNED: u32 = u32::MAX;

/// The matrix that is being factored.
#[derive(Clone, Copy)]
pub(crate) struct FrontalInput<'a> {
    pub analysis: &'a Analysis,
    pub values: &'a [f64],
    pub shift: &'a [f64],
    /// The row weights that make it symmetric, for L D Lᵀ. `None` for L U.
    pub weights: Option<&'a [f64]>,
    pub rule: PivotRule,
}

#[derive(Default)]
pub(crate) struct FrontWorker {
    front: Vec<f64>,
    /// Each index's position in the current front, or [`PINNED`].
    local: Vec<u32>,
    /// The order and the stride of each update matrix whose parent is still to come. Their indices are in
    /// `index_stack`, and their rows in `stack[..top]`.
    pending: Vec<(usize, usize)>,
    index_stack: Vec<u32>,
    stack: Vec<f64>,
    top: usize,
    pub failure: Option<TooLarge>,
}

impl FrontWorker {
    pub fn reset(&mut self, shift: &[f64]) {
        self.local.clear();
        self.local.extend(shift.iter().map(|shift| if shift.is_finite() { 0 } else { PINNED }));
        self.pending.clear();
        self.index_stack.clear();
        self.top = 0;
    }

    /// Empties the stack, so that another worker can continue with its update matrices.
    pub fn take_updates(&mut self) -> Vec<UpdateMatrix> {
        let (mut indices, mut rows) = (&self.index_stack[..], &self.stack[..]);
        let take = |(count, stride): (usize, usize)| UpdateMatrix {
            indices: indices.split_off(..count).unwrap_or_default().to_vec(),
            stride,
            rows: rows.split_off(..count * stride).unwrap_or_default().to_vec(),
        };
        let updates = self.pending.drain(..).map(take).collect();
        self.index_stack.clear();
        self.top = 0;
        updates
    }

    /// Pushes update matrices from another worker onto the stack. False if they don't fit in memory.
    pub fn receive(&mut self, updates: Vec<UpdateMatrix>) -> bool {
        for UpdateMatrix { indices, stride, rows } in updates {
            let first = self.top;
            self.failure = self.push(&indices, stride).err();
            if self.failure.is_some() {
                return false;
            }
            self.stack[first..self.top].copy_from_slice(&rows);
        }
        true
    }

    /// Reserves space on the stack for an update matrix. The caller fills in its rows, which end at the new top.
    fn push(&mut self, indices: &[u32], stride: usize) -> Result<(), TooLarge> {
        self.pending.push((indices.len(), stride));
        self.index_stack.extend_from_slice(indices);
        self.top += indices.len() * stride;
        if self.stack.len() < self.top { grow(&mut self.stack, self.top * 5 / 4) } else { Ok(()) }
    }

    /// False if it was interrupted, or if memory ran out, which is recorded in `failure`.
    pub fn factor(&mut self, segment: &mut Segment, input: FrontalInput, keep_going: InterruptCheck) -> bool {
        self.try_to_factor(segment, input, keep_going).unwrap_or_else(|failure| {
            self.failure = Some(failure);
            false
        })
    }

    fn try_to_factor(
        &mut self,
        segment: &mut Segment,
        input: FrontalInput,
        keep_going: InterruptCheck,
    ) -> Result<bool, TooLarge> {
        let FrontalInput { analysis, values, shift, weights, rule } = input;
        let Segment { span, shapes, indices, factors, factors_len, indices_len, .. } = segment;
        let fronts = &analysis.fronts[span.clone()];
        grow(&mut self.front, fronts.iter().map(|front| front.span.len().pow(2)).max().unwrap_or(0))?;
        let weight = |i: u32| weights.map_or(1.0, |weights| weights[i as usize]);
        let mut extend_add = ExtendAdd::new(weights.is_some());
        let (mut own_weights, mut scratch, mut targets) = (Vec::new(), Vec::new(), Vec::new());
        for node in fronts {
            let Self { front, local, pending, index_stack, stack, top, .. } = self;
            let first = indices.len();
            let (own, below) = analysis.indices[node.span.clone()].split_at(node.pivots);
            indices.extend(own.iter().filter(|&&i| local[i as usize] != PINNED));
            let k = indices.len() - first;
            indices.extend(below.iter().filter(|&&i| local[i as usize] != PINNED));
            let members = &indices[first..];
            let f = members.len();
            let rest = f - k;
            members.iter().enumerate().for_each(|(at, &i)| local[i as usize] = at as u32);

            // Assemble the front from the shift, the entries of A and the children's update matrices.
            let front = &mut front[..f * f];
            match weights {
                Some(_) => (0..f).for_each(|i| front[i * f + i..(i + 1) * f].fill(0.0)),
                None => front.fill(0.0),
            }
            own_weights.clear();
            own_weights.extend(members[..k].iter().map(|&i| weight(i)));
            (0..k).for_each(|p| front[p * f + p] = own_weights[p] * shift[members[p] as usize]);
            for &FrontEntry { row, column, source } in &analysis.entries[node.entries.clone()] {
                let value = weight(row) * values[source as usize];
                let i = local[row as usize];
                let j = local[column as usize];
                if i != PINNED && j != PINNED {
                    front[i as usize * f + j as usize] += value;
                }
            }
            for (count, stride) in pending.drain(pending.len() - node.children..).rev() {
                targets.clear();
                targets.extend(
                    index_stack.drain(index_stack.len() - count..).map(|i| local[i as usize] as usize),
                );
                *top -= count * stride;
                extend_add.add_child(&stack[*top..*top + count * stride], stride, &targets, front, f);
            }

            let is_done = match weights {
                Some(_) => symmetric::eliminate(front, f, &own_weights, rule, &mut scratch, keep_going),
                None => unsymmetric::eliminate(front, f, k, rule, keep_going),
            };
            if !(is_done && keep_going(f * f)) {
                return Ok(false);
            }
            let pivots = (0..k).map(|p| front[p * f + p]);
            segment.negative_pivots += pivots.clone().filter(|pivot| *pivot < 0.0).count();
            segment.has_nan_pivot |= { pivots }.any(f64::is_nan);
            // Store the factors, and push the update matrix.
            factors[*factors_len..*factors_len + k * f].copy_from_slice(&front[..k * f]);
            let bottom = *top;
            self.push(&members[k..], f)?;
            let (below, update) = (&self.front[k * f..f * f], &mut self.stack[bottom..self.top]);
            *factors_len += k * f;
            if weights.is_some() {
                for i in 0..rest {
                    let upper = i * f + k + i..(i + 1) * f;
                    update[upper.clone()].copy_from_slice(&below[upper]);
                }
            } else {
                for (p, column) in
                    factors[*factors_len..*factors_len + k * rest].chunks_exact_mut(rest.max(1)).enumerate()
                {
                    column.iter_mut().zip(below.chunks_exact(f)).for_each(|(out, row)| *out = row[p]);
                }
                update.copy_from_slice(below);
                *factors_len += k * rest;
            }
            *indices_len += f;
            shapes.push(FrontShape { pivots: k, order: f });
        }
        Ok(true)
    }
}

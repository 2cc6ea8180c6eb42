//! The values of sampled forces.

use equipoise_linalg::memory::{Result, filled};
use equipoise_linalg::vector::{all_finite, simd};

use super::folding::Datum;
use super::{PASSES, Pass, Samples};
use crate::eval::vectorized;
use crate::{Binary, Id, Leaf, Node, Program, Unary};

/// The samples at a time. With fewer, reading a node costs as much as computing it.
pub(super) const TILE: usize = 32;

#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Tile(pub [f64; TILE]);

impl Tile {
    pub const ZERO: Self = Self([0.0; TILE]);

    #[inline(always)]
    pub fn of(entry: impl Fn(usize) -> f64) -> Self {
        let mut tile = Self::ZERO;
        for (k, out) in tile.0.iter_mut().enumerate() {
            *out = entry(k);
        }
        tile
    }

    /// That of the first entries.
    #[inline(always)]
    pub fn sum(&self, count: usize) -> f64 {
        if count < TILE {
            return self.0[..count].iter().sum();
        }
        let add =
            |[a, b, c, d]: [f64; 4], four: &[f64; 4]| [a + four[0], b + four[1], c + four[2], d + four[3]];
        let [a, b, c, d] = self.0.as_chunks().0.iter().fold([0.0; 4], add);
        (a + c) + (b + d)
    }
}

/// The data for some parameters, and the results at the last point.
#[derive(Default)]
pub struct SampleScratch {
    source: Vec<f64>,
    /// For each tile, all rows that the passes read. The last sample fills the last tile up.
    data: Vec<Tile>,
    /// For each node: its value, and after all those its two slopes.
    pub(super) values: Vec<Tile>,
    pub(super) rates: Vec<Tile>,
    point: Vec<f64>,
    results: Vec<f64>,
    /// The least of what must not be negative for the losses to be defined.
    pub least_domain: f64,
    pub has_infinite_data: bool,
    pub has_zeros_in_data: bool,
}

#[inline(always)]
pub(super) fn compute(program: &Program, slots: &[Id], values: &mut [Tile]) {
    for &slot in slots {
        let (earlier, [out, ..]) = values.split_at_mut(slot as usize) else { continue };
        let of = |id: Id| &earlier[id as usize].0;
        match program.nodes[slot as usize] {
            Node::Binary(operation, a, b) => {
                let (a, b) = (of(a), of(b));
                match operation {
                    Binary::Add => *out = Tile::of(|k| a[k] + b[k]),
                    Binary::Subtract => *out = Tile::of(|k| a[k] - b[k]),
                    Binary::Multiply => *out = Tile::of(|k| a[k] * b[k]),
                    Binary::Divide => *out = Tile::of(|k| a[k] / b[k]),
                    Binary::LogAddExp => vectorized::log_add_exp(a, b, &mut out.0),
                    _ => *out = Tile::of(|k| operation.value(a[k], b[k])),
                }
            }
            Node::Unary(operation, a) => {
                let a = of(a);
                match operation {
                    Unary::Exp => vectorized::exp(a, &mut out.0),
                    Unary::Log => vectorized::log(a, &mut out.0),
                    Unary::Logistic => vectorized::logistic(a, &mut out.0),
                    Unary::Negative => *out = Tile::of(|k| -a[k]),
                    Unary::Square => *out = Tile::of(|k| a[k] * a[k]),
                    _ => *out = Tile::of(|k| operation.value(a[k])),
                }
            }
            Node::Sum(start, len) => {
                let (weights, operands) = program.terms(start, len);
                let mut sum = Tile::ZERO;
                for (weight, &id) in weights.iter().zip(operands) {
                    sum.0.iter_mut().zip(of(id)).for_each(|(sum, term)| *sum += weight * term);
                }
                *out = sum;
            }
            Node::Leaf(..) | Node::Constant(..) => {}
        }
    }
}

impl SampleScratch {
    /// Those at the last point.
    pub fn forces(&self, samples: &Samples) -> &[f64] {
        &self.results[samples.totals..][..samples.dim]
    }

    pub fn losses(&self, samples: &Samples) -> &[f64] {
        &self.results[samples.totals + samples.dim..]
    }
}

impl Samples {
    pub fn load(&self, parameters: &[f64], scratch: &mut SampleScratch) -> Result<()> {
        let rows = self.data.len();
        let differing = (0..rows).filter(|&row| self.row_length(row) > 1).count();
        if scratch.results.is_empty() {
            scratch.source = self.source.values()?;
            scratch.data = filled(differing * self.count.div_ceil(TILE), Tile::ZERO)?;
            scratch.values = filled(3 * self.program.nodes.len(), Tile::ZERO)?;
            scratch.rates = filled(self.program.nodes.len(), Tile::ZERO)?;
            scratch.results = vec![0.0; self.levels.len()];
        }
        scratch.point.clear();
        self.source.run(Leaf::Parameter, parameters, &mut scratch.source);
        scratch.has_infinite_data = !all_finite(&scratch.source);
        scratch.has_zeros_in_data = scratch.source[self.source.constants_end()..].contains(&0.0);
        let mut alike = vec![0.0; rows];
        let mut numbers = Vec::new();
        let (mut first, mut place) = (0, 0);
        for (row, datum) in self.data.iter().enumerate() {
            match datum {
                Datum::Nodes(ids) => {
                    numbers.resize(ids.len(), 0.0);
                    self.source.read(&scratch.source, first, &mut numbers);
                    first += ids.len();
                }
                Datum::Weights(weights) => numbers.clone_from(weights),
            }
            alike[row] = numbers[0];
            if let [_, .., last] = numbers[..] {
                numbers.resize(self.count.next_multiple_of(TILE), last);
                let tiles = scratch.data[place..].iter_mut().step_by(differing);
                tiles.zip(numbers.as_chunks().0).for_each(|(tile, own)| tile.0 = *own);
                place += 1;
            }
        }
        for (value, node) in scratch.values.iter_mut().zip(&self.program.nodes[..self.program.fixed_end()]) {
            let own =
                if let Node::Leaf(_, row) = *node { Some(alike[row as usize]) } else { node.as_constant() };
            value.0.fill(own.unwrap_or(0.0));
        }
        Ok(())
    }

    /// Computes a pass's values for each tile, and calls `each` with the scratch and the number of samples in that tile.
    #[inline(always)]
    pub(super) fn for_tiles(
        &self,
        level: usize,
        scratch: &mut SampleScratch,
        mut each: impl FnMut(&mut SampleScratch, usize),
    ) {
        let Pass { slots, reads, roots, domains } = &self.passes[level];
        if roots.is_empty() && domains.is_empty() {
            return;
        }
        for slot in self.program.fixed_end()..self.program.nodes.len() {
            match self.program.nodes[slot] {
                Node::Leaf(Leaf::Variable, i) => scratch.values[slot].0.fill(scratch.point[i as usize]),
                Node::Leaf(_, k) => scratch.values[slot].0.fill(scratch.results[k as usize]),
                _ => {}
            }
        }
        compute(&self.program, &slots[0], &mut scratch.values);
        let count = if level == PASSES - 1 { 1 } else { self.count };
        let width = scratch.data.len() / self.count.div_ceil(TILE);
        for (tile, first) in (0..count).step_by(TILE).enumerate() {
            reads.iter().for_each(|&(slot, place)| {
                scratch.values[slot as usize] = scratch.data[tile * width + place]
            });
            compute(&self.program, &slots[1], &mut scratch.values);
            each(scratch, TILE.min(count - first));
        }
    }

    /// Finds the results at a point, unless that is the last one.
    pub fn run(&self, point: &[f64], scratch: &mut SampleScratch) {
        if scratch.point == point {
            return;
        }
        scratch.point.clear();
        scratch.point.extend_from_slice(point);
        scratch.results.fill(0.0);
        scratch.least_domain = f64::INFINITY;
        simd(
            #[inline(always)]
            || {
                for (level, pass) in self.passes.iter().enumerate() {
                    self.for_tiles(
                        level,
                        scratch,
                        #[inline(always)]
                        |scratch, count| {
                            for &(slot, k) in &pass.roots {
                                scratch.results[k] += scratch.values[slot as usize].sum(count);
                            }
                            let domains =
                                pass.domains.iter().flat_map(|&slot| scratch.values[slot as usize].0);
                            scratch.least_domain = domains.fold(scratch.least_domain, f64::min);
                        },
                    );
                }
            },
        );
    }
}

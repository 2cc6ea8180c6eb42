//! The rates of sampled forces along directions. All directions share one pass's values and slopes.

use equipoise_linalg::memory::{Result, filled};
use equipoise_linalg::vector::simd;

use super::tiles::{SampleScratch, Tile};
use super::{PASSES, Samples};
use crate::derivative::junctions::finite_partial;
use crate::{Binary, Graph, Id, Leaf, Node, Program, Unary};

#[derive(Clone, Copy)]
pub enum Direction<'a> {
    Axis(usize),
    Any(&'a [f64]),
}

#[derive(Clone, Copy)]
enum Slope {
    Constant(f64),
    /// Its place among the scratch's values.
    Stored(usize),
}

/// The slopes of a node that has the same ones everywhere. A sum has its weights.
fn constant_slopes(node: Node) -> Option<[f64; 2]> {
    match node {
        Node::Binary(Binary::Add, ..) | Node::Sum(..) | Node::Leaf(..) | Node::Constant(..) => {
            Some([1.0, 1.0])
        }
        Node::Binary(Binary::Subtract, ..) => Some([1.0, -1.0]),
        Node::Unary(Unary::Negative, _) => Some([-1.0, 0.0]),
        _ => None,
    }
}

/// The nodes of one pass that some variables may change.
#[derive(Default)]
struct Sweep {
    leaves: Vec<(Id, Leaf, usize)>,
    /// Each further node, with its number of edges.
    steps: Vec<(Id, usize)>,
    edges: Vec<(Id, Slope)>,
    roots: Vec<(Id, usize)>,
}

/// How some forces change with some variables.
pub struct Sweeps([Sweep; PASSES]);

/// Where a node's slope in one operand is found. Those of a product and of an exponential are values.
fn slope(program: &Program, slot: Id, side: usize) -> Slope {
    let node = program.nodes[slot as usize];
    match (node, constant_slopes(node)) {
        (_, Some(slopes)) => Slope::Constant(slopes[side]),
        (Node::Binary(Binary::Multiply, a, b), _) => Slope::Stored([b, a][side] as usize),
        (Node::Unary(Unary::Exp, _), _) => Slope::Stored(slot as usize),
        _ => Slope::Stored(program.nodes.len() + 2 * slot as usize + side),
    }
}

#[inline(always)]
fn store_slopes(program: &Program, slots: &[Id], values: &mut [Tile]) {
    let (values, slopes) = values.split_at_mut(program.nodes.len());
    for &slot in slots {
        let [first, second] = &mut slopes.as_chunks_mut().0[slot as usize];
        let own = &values[slot as usize].0;
        let of = |id: Id| &values[id as usize].0;
        match program.nodes[slot as usize] {
            Node::Binary(Binary::Multiply | Binary::Add | Binary::Subtract, ..)
            | Node::Unary(Unary::Exp | Unary::Negative, _) => {}
            Node::Binary(Binary::Divide, _, b) => {
                let b = of(b);
                *first = Tile::of(|k| finite_partial(1.0 / b[k]));
                *second = Tile::of(|k| finite_partial(-own[k] * first.0[k]));
            }
            Node::Binary(operation, a, b) => {
                for (k, own) in own.iter().enumerate() {
                    let slopes = operation.partials(of(a)[k], of(b)[k], *own, !program.is_fixed(b));
                    [first.0[k], second.0[k]] = slopes.map(finite_partial);
                }
            }
            Node::Unary(operation, a) => {
                *first = Tile::of(|k| finite_partial(operation.derivative(of(a)[k], own[k])))
            }
            _ => {}
        }
    }
}

impl Sweep {
    /// Adds the rates of this tile's samples to those of the results.
    #[inline(always)]
    fn run(&self, direction: Direction, scratch: &mut SampleScratch, count: usize, results: &mut [f64]) {
        let SampleScratch { values, rates, .. } = scratch;
        for &(slot, kind, i) in &self.leaves {
            rates[slot as usize].0.fill(match (kind, direction) {
                (Leaf::Variable, Direction::Axis(own)) => f64::from(own == i),
                (Leaf::Variable, Direction::Any(entries)) => entries[i],
                _ => results[i],
            });
        }
        let mut edges = &self.edges[..];
        for &(slot, len) in &self.steps {
            let mut own = Tile::ZERO;
            for &(from, slope) in edges.split_off(..len).unwrap_or_default() {
                let from = &rates[from as usize].0;
                own = match slope {
                    Slope::Constant(slope) => Tile::of(|k| own.0[k] + slope * from[k]),
                    Slope::Stored(at) => {
                        let slopes = &values[at].0;
                        Tile::of(|k| own.0[k] + slopes[k] * from[k])
                    }
                };
            }
            rates[slot as usize] = own;
        }
        for &(slot, k) in &self.roots {
            results[k] += rates[slot as usize].sum(count);
        }
    }
}

impl Samples {
    /// For the forces and the variables with these numbers.
    pub fn sweeps(&self, forces: &[usize], variables: &[usize]) -> Result<Sweeps> {
        let program = &self.program;
        let mut sweeps = Sweeps(Default::default());
        let mut is_own = vec![false; self.dim];
        variables.iter().for_each(|&i| is_own[i] = true);
        let mut moves = vec![false; program.nodes.len()];
        self.trace(forces.iter().copied(), &Default::default(), |level, order, roots| {
            let sweep = &mut sweeps.0[level];
            for &slot in order.iter().filter(|&&slot| !program.is_fixed(slot)) {
                let node = program.nodes[slot as usize];
                if let Node::Leaf(kind, i) = node {
                    moves[slot as usize] = kind == Leaf::Deviation || is_own[i as usize];
                    sweep.leaves.extend(moves[slot as usize].then_some((slot, kind, i as usize)));
                    continue;
                }
                let first = sweep.edges.len();
                let mut sides = 0..;
                program.for_operands(slot, |operand| {
                    let side = sides.next().unwrap_or(0);
                    let slope = match node {
                        Node::Sum(start, _) => Slope::Constant(program.weights[start as usize + side]),
                        _ => slope(program, slot, side),
                    };
                    sweep.edges.extend(moves[operand as usize].then_some((operand, slope)));
                });
                moves[slot as usize] = sweep.edges.len() > first;
                sweep.steps.extend(moves[slot as usize].then_some((slot, sweep.edges.len() - first)));
            }
            sweep.roots = roots.into_iter().filter(|root| moves[root.0 as usize]).collect();
        })?;
        Ok(sweeps)
    }

    /// For each task, the rates of all forces at the last point. Those that its sweeps are not for are zero.
    pub fn differentiate(
        &self,
        tasks: &[(&Sweeps, Direction)],
        scratch: &mut SampleScratch,
    ) -> Result<Vec<Vec<f64>>> {
        let mut results = tasks.iter().map(|_| filled(self.levels.len(), 0.0)).collect::<Result<Vec<_>>>()?;
        simd(
            #[inline(always)]
            || {
                for (level, pass) in self.passes.iter().enumerate() {
                    let mut pending = &pass.slots[..];
                    self.for_tiles(
                        level,
                        scratch,
                        #[inline(always)]
                        |scratch, count| {
                            for slots in std::mem::replace(&mut pending, &pass.slots[1..]) {
                                store_slopes(&self.program, slots, &mut scratch.values);
                            }
                            for ((sweeps, direction), results) in tasks.iter().zip(&mut results) {
                                sweeps.0[level].run(*direction, scratch, count, results);
                            }
                        },
                    );
                }
            },
        );
        Ok(results
            .into_iter()
            .map(|mut results| results.split_off(self.totals)[..self.dim].to_vec())
            .collect())
    }
}

//! Preaccumulation: reduces a program's linearization to a graph on few nodes, the *junctions*. These are the leaves,
//! the outputs, and the nodes that are used more than once.
//!
//! Any other node has a single path up to a junction, its *parent*. One reverse pass multiplies the partial derivatives
//! along each such path, which gives an *edge* from one junction to another. Over the edges e of a junction j,
//! tangent(j) = Σ partial(e) · tangent(operand(e)).

use std::ops::Range;

use equipoise_linalg::memory::{Result, filled, reserve};

use crate::eval::expansion::Expansion;
use crate::eval::finite_partial;
use crate::{Binary, Id, Leaf, Level, Node, Program, Unary};

/// From this length on, consecutive operands are worth vector instructions.
pub(crate) const SHORTEST_CONTIGUOUS: usize = 16;
/// The rows that may share a sweep.
pub(crate) const LANES: usize = 4;
pub(crate) const NO_JUNCTION: u32 = u32::MAX;
/// Set in the first target of a node that is a junction.
const IS_JUNCTION: u32 = 1 << 31;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum JunctionKind {
    /// Its `start` is its column in the Jacobian.
    Leaf,
    /// A sum of junctions. Its edges are the program's own terms, so they need no copy.
    Sum,
    /// Its edges are in [`Junctions::operands`] and in the scratch.
    Edges,
}

#[derive(Clone, Copy)]
pub(crate) struct Junction {
    pub slot: Id,
    /// The range of its edges.
    pub start: u32,
    pub len: u32,
    pub kind: JunctionKind,
    /// Whether it has many operands, in consecutive slots.
    pub is_contiguous: bool,
}

pub(crate) struct Junctions {
    expansion: Expansion,
    /// By descending slot, which is the order of a reverse sweep.
    pub all: Vec<Junction>,
    operands: Vec<Id>,
    /// For each node and operand, the entry of the scratch that receives ∂parent/∂operand: an edge if the operand is a
    /// junction, the dummy if it is fixed, and else its own slot. A sum has the start of its `term_targets`.
    targets: Vec<[u32; 2]>,
    term_targets: Vec<u32>,
    /// The program's runs in which some node has targets, by descending slot.
    runs: Vec<Range<usize>>,
}

/// An adjoint per node, a dummy slot for unused writes, and a partial derivative per edge. It may start
/// empty.
#[derive(Default)]
pub struct Scratch {
    values: Vec<f64>,
    /// Each node's adjoints for several rows, where those share a sweep.
    pub(crate) lanes: Vec<[f64; LANES]>,
}

pub(crate) fn is_contiguous(ids: &[Id]) -> bool {
    ids.len() >= SHORTEST_CONTIGUOUS && ids.windows(2).all(|pair| pair[0] + 1 == pair[1])
}

/// The reverse step of a weighted sum: adds adjoint · weight to the adjoint of each operand.
#[inline(always)]
pub(crate) fn scatter_adjoint(
    adjoint: f64,
    weights: &[f64],
    operands: &[Id],
    is_contiguous: bool,
    adjoints: &mut [f64],
) {
    if is_contiguous {
        for (sum, weight) in adjoints[operands[0] as usize..].iter_mut().zip(weights) {
            *sum += adjoint * weight;
        }
    } else {
        for (weight, &id) in weights.iter().zip(operands) {
            adjoints[id as usize] += adjoint * weight;
        }
    }
}

/// How a node is used. `Fixed` and `Unused` nodes take no part in the derivative.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Usage {
    Fixed,
    Unused,
    Once,
    Junction,
}

impl Junctions {
    /// For the derivative of these outputs in the leaves to which `column` gives a column. Also returns `junction_of`:
    /// for each node, its index in `all` if it is a junction, or that of its parent, or [`NO_JUNCTION`].
    pub fn new(
        program: &Program,
        outputs: &[Id],
        column: impl Fn(Leaf, usize) -> Option<usize>,
    ) -> Result<(Self, Vec<u32>)> {
        let count = program.node_count();
        let expansion = Expansion::new(program)?;
        let nodes = expansion.nodes(program);
        let mut uses = filled(count, Usage::Fixed)?;
        for (slot, node) in nodes.iter().enumerate().skip(program.constants_end()) {
            let mut varies =
                matches!(*node, Node::Leaf(kind, index) if column(kind, index as usize).is_some());
            expansion.for_operands(program, slot, |operand| varies |= uses[operand as usize] != Usage::Fixed);
            uses[slot] = if varies { Usage::Unused } else { Usage::Fixed };
        }
        for &output in outputs {
            let own = &mut uses[output as usize];
            *own = if *own == Usage::Fixed { Usage::Fixed } else { Usage::Junction };
        }
        let mut junction_of = filled(count, NO_JUNCTION)?;
        let mut all = Vec::<Junction>::new();
        for (slot, &node) in nodes.iter().enumerate().rev() {
            let junction =
                |kind, start| Junction { slot: slot as Id, start, len: 0, kind, is_contiguous: false };
            let own = match (uses[slot], node) {
                (Usage::Fixed | Usage::Unused, _) => continue,
                (_, Node::Leaf(kind, index)) => {
                    junction(JunctionKind::Leaf, column(kind, index as usize).unwrap_or(0) as u32)
                }
                (Usage::Once, _) => {
                    let parent = &mut all[junction_of[slot] as usize];
                    parent.kind = JunctionKind::Edges;
                    parent.len = parent.len - 1
                        + Self::count_uses(program, &expansion, slot, &mut uses, &mut junction_of);
                    continue;
                }
                (_, Node::Sum(..)) => junction(JunctionKind::Sum, 0),
                _ => junction(JunctionKind::Edges, 0),
            };
            uses[slot] = Usage::Junction;
            junction_of[slot] = all.len() as u32;
            reserve(&mut all, 1, usize::MAX)?;
            all.push(Junction {
                len: Self::count_uses(program, &expansion, slot, &mut uses, &mut junction_of),
                ..own
            });
        }
        Ok((Self::linked(program, expansion, all, &uses, &junction_of)?, junction_of))
    }

    /// Counts one use of each operand of a node, and returns how many of them are not fixed.
    #[inline]
    fn count_uses(
        program: &Program,
        expansion: &Expansion,
        slot: usize,
        uses: &mut [Usage],
        junction_of: &mut [u32],
    ) -> u32 {
        let (parent, mut count) = (junction_of[slot], 0);
        expansion.for_operands(program, slot, |operand| {
            let own = &mut uses[operand as usize];
            if *own != Usage::Fixed {
                *own = if *own == Usage::Unused { Usage::Once } else { Usage::Junction };
                junction_of[operand as usize] = parent;
                count += 1;
            }
        });
        count
    }

    /// Lays out the edges and the targets. On entry, the `len` of each junction is its number of edges.
    fn linked(
        program: &Program,
        expansion: Expansion,
        mut all: Vec<Junction>,
        uses: &[Usage],
        junction_of: &[u32],
    ) -> Result<Self> {
        let nodes = expansion.nodes(program);
        let dummy = nodes.len() as u32;
        let mut edge_count = 0;
        for junction in all.iter_mut().rev() {
            match (junction.kind, nodes[junction.slot as usize]) {
                (JunctionKind::Sum, Node::Sum(start, len)) => (junction.start, junction.len) = (start, len),
                (JunctionKind::Edges, _) => {
                    // The edges are filled backwards, which moves `start` to their beginning.
                    edge_count += junction.len;
                    junction.start = edge_count;
                }
                _ => {}
            }
        }
        let mut operands = filled(edge_count as usize, 0)?;
        let mut targets = filled(nodes.len(), [dummy; 2])?;
        let mut term_targets = Vec::new();
        let mut runs = Vec::new();
        for span in program.runs_from(Level::Parameter).iter().rev().cloned() {
            let mut has_targets = false;
            for slot in span.clone().rev().filter(|&slot| uses[slot] >= Usage::Once) {
                let parent = &mut all[junction_of[slot] as usize];
                if parent.kind != JunctionKind::Edges {
                    continue;
                }
                let mut target = |operand: Id| match uses[operand as usize] {
                    Usage::Junction => {
                        parent.start -= 1;
                        operands[parent.start as usize] = operand;
                        dummy + 1 + parent.start
                    }
                    Usage::Once => operand,
                    Usage::Fixed | Usage::Unused => dummy,
                };
                targets[slot] = match nodes[slot] {
                    Node::Unary(_, a) => [target(a), dummy],
                    Node::Binary(_, a, b) => [target(a), target(b)],
                    Node::Sum(start, len) => {
                        let first = term_targets.len() as u32;
                        reserve(&mut term_targets, len as usize, usize::MAX)?;
                        term_targets
                            .extend(expansion.row(program, start, len).1.iter().rev().map(|&id| target(id)));
                        [first, 0]
                    }
                    Node::Constant(..) | Node::Leaf(..) => continue,
                };
                targets[slot][0] |= if uses[slot] == Usage::Junction { IS_JUNCTION } else { 0 };
                has_targets = true;
            }
            reserve(&mut runs, 1, usize::MAX)?;
            runs.extend(has_targets.then_some(span));
        }
        let mut own = Self { expansion, all: Vec::new(), operands, targets, term_targets, runs };
        for junction in &mut all {
            junction.is_contiguous = is_contiguous(own.operands(program, junction));
        }
        own.all = all;
        Ok(own)
    }

    /// The operand of each edge. For [`JunctionKind::Sum`], some may be fixed nodes.
    #[inline(always)]
    pub fn operands<'a>(&'a self, program: &'a Program, junction: &Junction) -> &'a [Id] {
        match junction.kind {
            JunctionKind::Leaf => &[],
            JunctionKind::Sum => self.expansion.row(program, junction.start, junction.len).1,
            JunctionKind::Edges => &self.operands[junction.start as usize..][..junction.len as usize],
        }
    }

    /// The partial derivative and the operand of each edge. `partials` comes from [`Scratch::parts`].
    #[inline(always)]
    pub fn edges<'a>(
        &'a self,
        program: &'a Program,
        partials: &'a [f64],
        junction: &Junction,
    ) -> (&'a [f64], &'a [Id]) {
        let span = junction.start as usize..junction.start as usize + junction.len as usize;
        match junction.kind {
            JunctionKind::Leaf => (&[], &[]),
            JunctionKind::Sum => self.expansion.row(program, junction.start, junction.len),
            JunctionKind::Edges => (&partials[span.clone()], &self.operands[span]),
        }
    }

    /// The length of a [`Scratch`].
    pub fn scratch_size(&self) -> usize {
        self.targets.len() + 1 + self.operands.len()
    }

    /// Computes the partial derivative of each edge from the nodes' values. The junctions' own entries in the scratch
    /// are not written.
    pub fn linearize(&self, program: &Program, values: &[f64], scratch: &mut Scratch) {
        let scratch = &mut scratch.values;
        if scratch.is_empty() {
            *scratch = vec![0.0; self.scratch_size()];
        }
        let dummy = self.targets.len() as u32;
        for span in &self.runs {
            let nodes = self.expansion.nodes(program);
            match nodes[span.start] {
                Node::Binary(Binary::Add, ..) => {
                    self.accumulate(nodes, values, span, scratch, |_, _| [1.0, 1.0])
                }
                Node::Binary(Binary::Subtract, ..) => {
                    self.accumulate(nodes, values, span, scratch, |_, _| [1.0, -1.0])
                }
                Node::Binary(Binary::Multiply, ..) => {
                    self.accumulate(nodes, values, span, scratch, |[a, b, _], _| {
                        [finite_partial(b), finite_partial(a)]
                    })
                }
                Node::Binary(operation, ..) => {
                    self.accumulate(nodes, values, span, scratch, |[a, b, v], [_, second]| {
                        operation.partials(a, b, v, second != dummy).map(finite_partial)
                    })
                }
                Node::Unary(Unary::Square, _) => {
                    self.accumulate(nodes, values, span, scratch, |[a, ..], _| [finite_partial(2.0 * a), 0.0])
                }
                Node::Unary(operation, _) => self.accumulate(nodes, values, span, scratch, |[a, _, v], _| {
                    [finite_partial(operation.derivative(a, v)), 0.0]
                }),
                _ => self.accumulate_sums(program, span.clone(), scratch),
            }
        }
    }

    /// The chain rule for one run. `partials` is given a node's [a, b, value] and its targets.
    #[inline(always)]
    fn accumulate(
        &self,
        nodes: &[Node],
        values: &[f64],
        span: &Range<usize>,
        scratch: &mut [f64],
        partials: impl Fn([f64; 3], [u32; 2]) -> [f64; 2],
    ) {
        let dummy = [self.targets.len() as u32; 2];
        let nodes = span.clone().zip(&nodes[span.clone()]).zip(&self.targets[span.clone()]);
        for ((slot, node), &targets) in nodes.filter(|(_, targets)| **targets != dummy) {
            let [a, b] = node.operands().map(|id| values[id as usize]);
            let adjoint = if targets[0] & IS_JUNCTION == 0 { scratch[slot] } else { 1.0 };
            let [by_a, by_b] = partials([a, b, values[slot]], targets);
            scratch[(targets[0] & !IS_JUNCTION) as usize] = adjoint * by_a;
            scratch[targets[1] as usize] = adjoint * by_b;
        }
    }

    fn accumulate_sums(&self, program: &Program, span: Range<usize>, scratch: &mut [f64]) {
        let dummy = [self.targets.len() as u32; 2];
        for slot in span.filter(|&slot| self.targets[slot] != dummy) {
            let (Node::Sum(start, len), [first, _]) =
                (self.expansion.nodes(program)[slot], self.targets[slot])
            else {
                continue;
            };
            let adjoint = if first & IS_JUNCTION == 0 { scratch[slot] } else { 1.0 };
            let targets = &self.term_targets[(first & !IS_JUNCTION) as usize..];
            for (weight, &target) in self.expansion.row(program, start, len).0.iter().rev().zip(targets) {
                scratch[target as usize] = adjoint * weight;
            }
        }
    }
}

impl Scratch {
    /// The entries of the nodes, and the partial derivatives of the edges.
    pub(crate) fn parts(&mut self, program: &Program) -> (&mut [f64], &[f64]) {
        let (of_nodes, partials) = self.values.split_at_mut(program.node_count() + 1);
        (of_nodes, partials)
    }
}

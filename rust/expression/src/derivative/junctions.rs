//! A program's derivative on few nodes. The junctions are the leaves, the outputs and the nodes that several others use.
//!
//! Every other node has one path up to a junction, so one pass over the program finds the slope along each such path.
//! Those slopes are the edges, and each junction is then a weighted sum of earlier ones.

use std::ops::Range;

use equipoise_linalg::memory::{Result, filled, reserve};

use crate::{Binary, Graph, Id, Leaf, Node, Program, Unary};

/// From this length on, a run of neighbouring nodes is worth vector instructions.
pub(crate) const LONG: usize = 16;
pub(crate) const NONE: u32 = u32::MAX;
/// Marks the first place of a junction.
const IS_JUNCTION: u32 = 1 << 31;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// Its start is its column.
    Leaf,
    /// A sum of junctions, whose edges are the program's own terms.
    Terms,
    Edges,
}

#[derive(Clone, Copy)]
pub(crate) struct Junction {
    pub slot: Id,
    pub start: u32,
    pub len: u32,
    pub kind: Kind,
    /// Whether it has many operands, which follow each other.
    pub is_run: bool,
}

pub(crate) struct Junctions {
    /// In falling order.
    pub all: Vec<Junction>,
    operands: Vec<Id>,
    /// For each node, where the slopes through its two operands go in a room. A sum has its start in `term_places`.
    places: Vec<[u32; 2]>,
    term_places: Vec<u32>,
    /// The runs of like nodes that have places, in falling order.
    runs: Vec<Range<usize>>,
}

/// A number for each node, one that nothing reads, and the slope of each edge. It may start empty.
#[derive(Default)]
pub struct Scratch(Vec<f64>);

/// An infinite slope, as of √x at zero, says nothing about any step of finite length. The slope over a step of
/// length one takes its place, which for a power is one.
#[inline]
pub(crate) fn finite(slope: f64) -> f64 {
    let substitute = f64::from(slope > 0.0) - f64::from(slope < 0.0);
    if slope.abs() < f64::INFINITY { slope } else { substitute }
}

pub(crate) fn is_run(ids: &[Id]) -> bool {
    ids.len() >= LONG && ids.windows(2).all(|pair| pair[0] + 1 == pair[1])
}

/// What a node is to the derivative. The first two take no part in it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Use {
    Fixed,
    Unused,
    Once,
    Junction,
}

impl Junctions {
    /// For these outputs, in the leaves to which `column` gives one. Returns the position of each node among the
    /// junctions too, or that of the junction above it, or [`NONE`].
    pub fn new(
        program: &Program,
        outputs: &[Id],
        column: impl Fn(Leaf, usize) -> Option<usize>,
    ) -> Result<(Self, Vec<u32>)> {
        let count = program.nodes.len();
        let mut uses = filled(count, Use::Fixed)?;
        for (slot, node) in program.nodes.iter().enumerate().skip(program.ends[0]) {
            let mut varies =
                matches!(*node, Node::Leaf(kind, index) if column(kind, index as usize).is_some());
            program.for_operands(slot as Id, |operand| varies |= uses[operand as usize] != Use::Fixed);
            uses[slot] = if varies { Use::Unused } else { Use::Fixed };
        }
        for &output in outputs {
            let own = &mut uses[output as usize];
            *own = if *own == Use::Fixed { Use::Fixed } else { Use::Junction };
        }
        let mut numbers = filled(count, NONE)?;
        let mut all = Vec::<Junction>::new();
        for (slot, &node) in program.nodes.iter().enumerate().rev() {
            let junction = |kind, start| Junction { slot: slot as Id, start, len: 0, kind, is_run: false };
            let own = match (uses[slot], node) {
                (Use::Fixed | Use::Unused, _) => continue,
                (_, Node::Leaf(kind, index)) => {
                    junction(Kind::Leaf, column(kind, index as usize).unwrap_or(0) as u32)
                }
                (Use::Once, _) => {
                    let above = &mut all[numbers[slot] as usize];
                    above.kind = Kind::Edges;
                    above.len = above.len - 1 + Self::note_uses(program, slot, &mut uses, &mut numbers);
                    continue;
                }
                (_, Node::Sum(..)) => junction(Kind::Terms, 0),
                _ => junction(Kind::Edges, 0),
            };
            uses[slot] = Use::Junction;
            numbers[slot] = all.len() as u32;
            reserve(&mut all, 1, usize::MAX)?;
            all.push(Junction { len: Self::note_uses(program, slot, &mut uses, &mut numbers), ..own });
        }
        Ok((Self::linked(program, all, (&uses, &numbers))?, numbers))
    }

    /// Returns how many of a node's operands vary.
    #[inline]
    fn note_uses(program: &Program, slot: usize, uses: &mut [Use], numbers: &mut [u32]) -> u32 {
        let (above, mut count) = (numbers[slot], 0);
        program.for_operands(slot as Id, |operand| {
            let own = &mut uses[operand as usize];
            if *own != Use::Fixed {
                *own = if *own == Use::Unused { Use::Once } else { Use::Junction };
                numbers[operand as usize] = above;
                count += 1;
            }
        });
        count
    }

    /// Gives the edges their places. Each junction comes with their number.
    fn linked(program: &Program, mut all: Vec<Junction>, (uses, numbers): (&[Use], &[u32])) -> Result<Self> {
        let unread = program.nodes.len() as u32;
        let mut edge_count = 0;
        for junction in all.iter_mut().rev() {
            match (junction.kind, program.nodes[junction.slot as usize]) {
                (Kind::Terms, Node::Sum(start, len)) => (junction.start, junction.len) = (start, len),
                (Kind::Edges, _) => {
                    // They are filled from their end.
                    edge_count += junction.len;
                    junction.start = edge_count;
                }
                _ => {}
            }
        }
        let mut operands = filled(edge_count as usize, 0)?;
        let mut places = filled(program.nodes.len(), [unread; 2])?;
        let mut term_places = Vec::new();
        let mut runs = Vec::new();
        for span in program.runs.iter().flatten().rev().map(|run| run.span()) {
            let mut has_places = false;
            for slot in span.clone().rev().filter(|&slot| uses[slot] >= Use::Once) {
                let above = &mut all[numbers[slot] as usize];
                if above.kind != Kind::Edges {
                    continue;
                }
                let mut place = |operand: Id| match uses[operand as usize] {
                    Use::Junction => {
                        above.start -= 1;
                        operands[above.start as usize] = operand;
                        unread + 1 + above.start
                    }
                    Use::Once => operand,
                    Use::Fixed | Use::Unused => unread,
                };
                places[slot] = match program.nodes[slot] {
                    Node::Unary(_, a) => [place(a), unread],
                    Node::Binary(_, a, b) => [place(a), place(b)],
                    Node::Sum(start, len) => {
                        let first = term_places.len() as u32;
                        reserve(&mut term_places, len as usize, usize::MAX)?;
                        term_places.extend(program.terms(start, len).1.iter().rev().map(|&id| place(id)));
                        [first, 0]
                    }
                    Node::Constant(..) | Node::Leaf(..) => continue,
                };
                places[slot][0] |= if uses[slot] == Use::Junction { IS_JUNCTION } else { 0 };
                has_places = true;
            }
            reserve(&mut runs, 1, usize::MAX)?;
            runs.extend(has_places.then_some(span));
        }
        let mut own = Self { all: Vec::new(), operands, places, term_places, runs };
        all.iter_mut().for_each(|junction| junction.is_run = is_run(own.operands(program, junction)));
        own.all = all;
        Ok(own)
    }

    /// Those of a sum's terms may be fixed.
    #[inline(always)]
    pub fn operands<'a>(&'a self, program: &'a Program, junction: &Junction) -> &'a [Id] {
        match junction.kind {
            Kind::Leaf => &[],
            Kind::Terms => program.terms(junction.start, junction.len).1,
            Kind::Edges => &self.operands[junction.start as usize..][..junction.len as usize],
        }
    }

    /// The slopes and the operands. `slopes` are those of [`Scratch::parts`].
    #[inline(always)]
    pub fn edges<'a>(
        &'a self,
        program: &'a Program,
        slopes: &'a [f64],
        junction: &Junction,
    ) -> (&'a [f64], &'a [Id]) {
        let span = junction.start as usize..junction.start as usize + junction.len as usize;
        match junction.kind {
            Kind::Leaf => (&[], &[]),
            Kind::Terms => program.terms(junction.start, junction.len),
            Kind::Edges => (&slopes[span.clone()], &self.operands[span]),
        }
    }

    /// The rising slots of those that many paths from the leaves lead to, and many from the outputs. No path counts that
    /// passes through a lower one. `numbers` are those of [`Self::new`].
    pub fn aggregates(&self, program: &Program, (outputs, numbers): (&[Id], &[u32])) -> Result<Vec<Id>> {
        /// With fewer paths on either side, the entries that it saves cost less than a further unknown.
        const MANY: u32 = 16;
        let among =
            |ids| Iterator::map(<[Id]>::iter(ids), |&id| numbers[id as usize]).filter(|&at| at != NONE);
        let mut from_above = filled(self.all.len(), 0u32)?;
        among(outputs).for_each(|at| from_above[at as usize] += 1);
        for (number, junction) in self.all.iter().enumerate() {
            let paths = from_above[number].min(MANY);
            for at in among(self.operands(program, junction)) {
                from_above[at as usize] = from_above[at as usize].saturating_add(paths);
            }
        }
        let mut from_below = filled(self.all.len(), 1u32)?;
        let mut aggregates = Vec::new();
        for (number, junction) in self.all.iter().enumerate().rev() {
            let paths = among(self.operands(program, junction))
                .fold(0, |sum, at| MANY.min(sum + from_below[at as usize]));
            if paths == MANY && from_above[number] >= MANY {
                aggregates.push(junction.slot);
            } else {
                from_below[number] = paths.max(1);
            }
        }
        Ok(aggregates)
    }

    /// The numbers in a room.
    pub fn scratch_size(&self) -> usize {
        self.places.len() + 1 + self.operands.len()
    }

    /// Finds the edges' slopes, from the values of a program that has been run. It leaves the junctions' numbers alone.
    pub fn linearize(&self, program: &Program, values: &[f64], Scratch(room): &mut Scratch) {
        if room.is_empty() {
            *room = vec![0.0; self.scratch_size()];
        }
        let unread = self.places.len() as u32;
        for span in &self.runs {
            let at = (program, values, span.clone());
            match program.nodes[span.start] {
                Node::Binary(Binary::Add, ..) => self.pass_on(at, room, |_, _| [1.0, 1.0]),
                Node::Binary(Binary::Subtract, ..) => self.pass_on(at, room, |_, _| [1.0, -1.0]),
                Node::Binary(Binary::Multiply, ..) => {
                    self.pass_on(at, room, |[a, b, _], _| [finite(b), finite(a)])
                }
                Node::Binary(operation, ..) => self.pass_on(at, room, |[a, b, v], [_, second]| {
                    operation.slopes(a, b, v, second != unread).map(finite)
                }),
                Node::Unary(Unary::Square, _) => self.pass_on(at, room, |[a, ..], _| [finite(2.0 * a), 0.0]),
                Node::Unary(operation, _) => {
                    self.pass_on(at, room, |[a, _, v], _| [finite(operation.slope(a, v)), 0.0])
                }
                _ => self.pass_on_sums(program, span.clone(), room),
            }
        }
    }

    /// `slopes` gets the operands and the value of a node, and its places.
    #[inline(always)]
    fn pass_on(
        &self,
        (program, values, span): (&Program, &[f64], Range<usize>),
        room: &mut [f64],
        slopes: impl Fn([f64; 3], [u32; 2]) -> [f64; 2],
    ) {
        let unread = [self.places.len() as u32; 2];
        let nodes = span.clone().zip(&program.nodes[span.clone()]).zip(&self.places[span]);
        for ((slot, node), &places) in nodes.filter(|(_, places)| **places != unread) {
            let [a, b] = crate::eval::operands(*node).map(|id| values[id as usize]);
            let above = if places[0] & IS_JUNCTION == 0 { room[slot] } else { 1.0 };
            let [by_a, by_b] = slopes([a, b, values[slot]], places);
            room[(places[0] & !IS_JUNCTION) as usize] = above * by_a;
            room[places[1] as usize] = above * by_b;
        }
    }

    fn pass_on_sums(&self, program: &Program, span: Range<usize>, room: &mut [f64]) {
        let unread = [self.places.len() as u32; 2];
        for slot in span.filter(|&slot| self.places[slot] != unread) {
            let (Node::Sum(start, len), [first, _]) = (program.nodes[slot], self.places[slot]) else {
                continue;
            };
            let above = if first & IS_JUNCTION == 0 { room[slot] } else { 1.0 };
            let places = &self.term_places[(first & !IS_JUNCTION) as usize..];
            for (weight, &place) in program.terms(start, len).0.iter().rev().zip(places) {
                room[place as usize] = above * weight;
            }
        }
    }
}

impl Scratch {
    /// The nodes' numbers, and the edges' slopes.
    pub(crate) fn parts(&mut self, program: &Program) -> (&mut [f64], &[f64]) {
        let (numbers, slopes) = self.0.split_at_mut(program.nodes.len() + 1);
        (numbers, slopes)
    }
}

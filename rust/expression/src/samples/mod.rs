//! Forces that sum one formula over many samples, as over consumers or scenarios.
//!
//! The formula is stored and differentiated once, and computed for a tile of samples at a time, which stays in the
//! cache. A total is known only after a pass over all tiles, so what depends on it waits for the next pass.

mod folding;
mod sweeps;
#[cfg(test)]
mod tests;
mod tiles;

use equipoise_linalg::memory::Result;

use self::folding::{Datum, Folded};
pub use self::sweeps::{Direction, Sweeps};
pub use self::tiles::SampleScratch;
use crate::{Binary, Dependence, Graph, Id, Leaf, Node, Program, Subgraph, Tape};

/// A shorter tape is quick enough as it is.
const SHORTEST_TAPE: usize = 20_000;
/// A Jacobian takes a sweep for each variable.
const MOST_VARIABLES: usize = 400;
/// For the totals, for those that depend on totals, and for the forces.
const PASSES: usize = 3;

/// The nodes of one pass that have operands, and its roots with their places among the results.
struct Pass {
    /// Those that are the same for all samples, and the others.
    slots: [Vec<Id>; 2],
    /// The data that it reads for each sample, by their slots and their places among such data.
    reads: Vec<(Id, usize)>,
    roots: Vec<(Id, usize)>,
    /// What must not be negative for the losses to be defined.
    domains: Vec<Id>,
}

pub struct Samples {
    count: usize,
    /// Its outputs are the results, which are the totals, the forces and the losses; and then the domains.
    program: Program,
    totals: usize,
    /// The number of forces.
    pub dim: usize,
    /// The pass that finds each result.
    levels: Vec<usize>,
    passes: Vec<Pass>,
    data: Vec<Datum>,
    /// The data's nodes, one datum after the other.
    source: Program,
}

impl Samples {
    /// Of the stated `forces` plus each loss's gradient in its player's variables. `None` unless they are smooth,
    /// nonlinear, and made mostly of sums over samples.
    pub fn new(
        tape: &Tape,
        known: &[Dependence],
        forces: &[Id],
        players: &[(Id, &[usize])],
    ) -> Result<Option<Self>> {
        let n = forces.len();
        if tape.nodes.len() < SHORTEST_TAPE || n > MOST_VARIABLES {
            return Ok(None);
        }
        let roots: Vec<Id> = forces.iter().copied().chain(players.iter().map(|player| player.0)).collect();
        let Some(mut folded) = Folded::new(tape, known, &roots)? else { return Ok(None) };
        if !folded.tape.leaves(&folded.terms, Leaf::Deviation)?.is_empty() {
            return Ok(None);
        }
        let losses = folded.roots.split_off(n);
        let summed = folded.tape.leaves(&losses, Leaf::Deviation)?.into_iter().map(|k| folded.terms[k]);
        let stated: Vec<Id> = summed.chain(losses.iter().copied()).collect();
        let domains = folded.tape.domains(&stated)?;
        for (&loss, (_, controls)) in losses.iter().zip(players) {
            for (&i, slope) in controls.iter().zip(folded.gradient(loss, controls)?) {
                folded.roots[i] = folded.tape.binary(Binary::Add, folded.roots[i], slope)?;
            }
        }
        let mut known = Vec::new();
        folded.tape.dependences(&mut known)?;
        let summed = folded.tape.leaves(&folded.roots, Leaf::Deviation)?.into_iter().map(|k| folded.terms[k]);
        let mut direct = summed.chain(folded.roots.iter().copied());
        let is_nonlinear = direct.any(|id| known[id as usize].is_nonlinear);
        folded.roots.extend(losses);
        is_nonlinear.then(|| Self::of(tape, folded, n, &domains)).transpose()
    }

    fn of(
        tape: &Tape,
        Folded { tape: own, roots, terms, data, count }: Folded,
        dim: usize,
        domains: &[Id],
    ) -> Result<Self> {
        let program = Program::new(&own, &[&terms[..], &roots, domains].concat())?;
        let waits = |output: usize| program.outputs[output] as usize >= program.ends[2];
        let level = |k: usize| if k < terms.len() { usize::from(waits(k)) } else { PASSES - 1 };
        let levels: Vec<usize> = (0..terms.len() + roots.len()).map(level).collect();
        let nodes =
            data.iter().filter_map(|datum| if let Datum::Nodes(ids) = datum { Some(ids) } else { None });
        let source = Program::new(tape, &nodes.flatten().copied().collect::<Vec<_>>())?;
        let mut samples =
            Self { count, totals: terms.len(), dim, levels, passes: Vec::new(), data, source, program };
        samples.passes = samples.plan_passes()?;
        Ok(samples)
    }

    fn plan_passes(&self) -> Result<Vec<Pass>> {
        let program = &self.program;
        let mut differs = vec![false; program.nodes.len()];
        for (slot, node) in program.nodes.iter().enumerate() {
            let mut own =
                matches!(*node, Node::Leaf(Leaf::Parameter, row) if self.row_length(row as usize) > 1);
            program.for_operands(slot as Id, |operand| own |= differs[operand as usize]);
            differs[slot] = own;
        }
        let place = |next: &mut usize, row: usize| {
            Some(std::mem::replace(next, *next + usize::from(self.row_length(row) > 1)))
        };
        let places: Vec<usize> = (0..self.data.len()).scan(0, place).collect();
        let mut domains = [const { Vec::new() }; PASSES];
        for &slot in &program.outputs[self.levels.len()..] {
            domains[if differs[slot as usize] { 0 } else { PASSES - 1 }].push(slot);
        }
        let mut passes = Vec::new();
        self.trace(0..self.levels.len() - self.totals, &domains.clone(), |level, order, roots| {
            let domains = std::mem::take(&mut domains[level]);
            let mut pass = Pass { slots: Default::default(), reads: Vec::new(), roots, domains };
            for &slot in order {
                match (program.nodes[slot as usize], differs[slot as usize]) {
                    (Node::Leaf(_, row), true) => pass.reads.push((slot, places[row as usize])),
                    (Node::Leaf(..) | Node::Constant(..), _) => {}
                    (_, differs) => pass.slots[usize::from(differs)].push(slot),
                }
            }
            passes.insert(0, pass);
        })?;
        Ok(passes)
    }

    /// Visits the passes from the last to the first, each with the nodes and the roots that these forces or losses need of it.
    /// `others` are further nodes that each pass must find.
    fn trace(
        &self,
        forces: impl Iterator<Item = usize>,
        others: &[Vec<Id>; PASSES],
        mut visit: impl FnMut(usize, &[Id], Vec<(Id, usize)>),
    ) -> Result<()> {
        let mut wanted: Vec<usize> = forces.map(|i| self.totals + i).collect();
        let mut is_wanted = vec![false; self.totals];
        let mut part = Subgraph::default();
        for level in (0..PASSES).rev() {
            let own = wanted.iter().filter(|&&k| self.levels[k] == level);
            let roots: Vec<(Id, usize)> = own.map(|&k| (self.program.outputs[k], k)).collect();
            let slots: Vec<Id> =
                roots.iter().map(|root| root.0).chain(others[level].iter().copied()).collect();
            part.find(&self.program, &slots, |_| true)?;
            for &slot in &part.order {
                if let Node::Leaf(Leaf::Deviation, k) = self.program.nodes[slot as usize]
                    && !std::mem::replace(&mut is_wanted[k as usize], true)
                {
                    wanted.push(k as usize);
                }
            }
            visit(level, &part.order, roots);
        }
        Ok(())
    }

    fn row_length(&self, row: usize) -> usize {
        match &self.data[row] {
            Datum::Nodes(ids) => ids.len(),
            Datum::Weights(weights) => weights.len(),
        }
    }

    /// The arithmetic in one evaluation.
    pub fn work(&self) -> usize {
        self.count * (self.program.nodes.len() + self.program.weights.len())
    }
}

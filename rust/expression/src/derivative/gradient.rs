//! Symbolic reverse mode: one sweep records a gradient as new nodes. Second derivatives are Jacobians of those.
//!
//! From the last node to the first, each node v adds adjoint(v) · ∂v/∂a to the adjoint of each operand a. A bundle of
//! array entries does so at once, with arrays as its adjoints. Kinks are never bundled, since each gets its own unknowns.

use std::collections::BTreeSet;

use equipoise_linalg::memory::Result;

use super::adjoints::{self, Adjoints};
use crate::array::{ArrayFormula, IdList, TermArray};
use crate::graph::subgraph::{BundleEdge, SweepStep};
use crate::{
    Binary, Id, Kink, KinkPartials, KinkShape, Node, ONE, Subgraph, Tape, Term, Unary, VaryingNodes, ZERO,
};

type AtKink<'a> = &'a mut dyn FnMut(&mut Tape, Kink) -> Result<KinkPartials>;

struct ReverseSweep<'a, 'kink> {
    tape: &'a mut Tape,
    subgraph: &'a Subgraph,
    adjoints: Adjoints<'a>,
    at_kink: AtKink<'kink>,
    /// The tests of the choices that `at_kink` declined. Each term of a choice matches the pattern of a choice again,
    /// and must not be offered a second time.
    declined: BTreeSet<Id>,
    /// What the present node adds to each of its operands.
    edges: Vec<(Term, Id)>,
    /// The weight and the position of each active term of the present sum.
    terms: Vec<(f64, usize)>,
}

impl Tape {
    /// The gradient of Σ weight · root in the given leaves. `at_kink` may choose the partials of each kink.
    pub fn gradient(&mut self, roots: &[Term], leaves: &[Id], at_kink: AtKink) -> Result<Vec<Id>> {
        self.gradient_within(roots, leaves, &mut Subgraph::default(), VaryingNodes::ALL, at_kink)
    }

    /// The same, where only the `varying` nodes can depend on those leaves. `subgraph` is scratch.
    pub fn gradient_within(
        &mut self,
        roots: &[Term],
        leaves: &[Id],
        subgraph: &mut Subgraph,
        varying: VaryingNodes,
        at_kink: AtKink,
    ) -> Result<Vec<Id>> {
        let ids: Vec<Id> = roots.iter().map(|root| root.1).collect();
        subgraph.find(self, &ids, varying, |ids| !self.has_kinks_among(ids))?;
        let adjoints = Adjoints::new(self, subgraph, leaves)?;
        let (declined, edges, terms) = Default::default();
        let mut sweep = ReverseSweep { tape: self, subgraph, adjoints, at_kink, declined, edges, terms };
        for &(weight, root) in roots {
            if let Some(at) = sweep.adjoints.active(root) {
                let seed = adjoints::scaled(sweep.tape, (1.0, ONE), weight)?;
                sweep.adjoints.add(sweep.tape, at, seed, ONE)?;
            }
        }
        for step in subgraph.steps().rev() {
            match step {
                SweepStep::Single(at) => sweep.single(at)?,
                SweepStep::Bundle(index) => sweep.bundle(index)?,
            }
        }
        let ReverseSweep { tape, mut adjoints, .. } = sweep;
        let mut partial = |leaf: Id| match subgraph.position(leaf) {
            Some(at) => adjoints.total(tape, at).and_then(|(term, _)| tape.sum([term])),
            None => Ok(ZERO),
        };
        leaves.iter().map(|&leaf| partial(leaf)).collect()
    }
}

impl ReverseSweep<'_, '_> {
    fn single(&mut self, at: usize) -> Result<()> {
        let id = self.subgraph.order[at];
        let node = self.tape.node(id);
        if let Node::Leaf(..) = node {
            return Ok(());
        }
        let (adjoint, mut gate) = self.adjoints.total(self.tape, at)?;
        if adjoint.1 == ZERO {
            return Ok(());
        }
        if let Node::Sum(..) = node {
            return self.sum(id, adjoint, gate);
        }
        self.kink(id, adjoint, gate)?;
        let Self { tape, adjoints, edges, .. } = self;
        let [a, b] = node.operands();
        let is_active = |id: Id| adjoints.active(id).is_some();
        match node {
            _ if !edges.is_empty() => {}
            Node::Binary(Binary::Divide, ..) if is_active(a) && is_active(b) => {
                let in_first = chain_rule(tape, adjoint, id, 0)?;
                edges.extend([(in_first, a), (adjoints::times(tape, in_first, (-1.0, id))?, b)]);
            }
            _ => {
                if let Node::Binary(Binary::Gate, ..) = node {
                    gate = tape.binary(Binary::Gate, gate, a)?;
                }
                let sides = if let Node::Binary(..) = node { 2 } else { 1 };
                for (side, operand) in [a, b].into_iter().enumerate().take(sides) {
                    if is_active(operand) {
                        edges.push((chain_rule(tape, adjoint, id, side)?, operand));
                    }
                }
            }
        }
        for ((weight, contribution), operand) in edges.drain(..) {
            if let Some(at) = adjoints.active(operand).filter(|_| contribution != ZERO) {
                let gated =
                    if gate == ONE { contribution } else { tape.binary(Binary::Gate, gate, contribution)? };
                adjoints.add(tape, at, (weight, gated), gate)?;
            }
        }
        Ok(())
    }

    fn sum(&mut self, id: Id, adjoint: Term, gate: Id) -> Result<()> {
        let Self { tape, subgraph, adjoints, terms, .. } = self;
        if let Some(edges) = subgraph.long_sum(id) {
            let all: TermArray = tape.terms(id).collect();
            for edge in edges {
                if adjoints.is_active(edge) {
                    let own = TermArray::of(adjoint.0, IdList::repeated(adjoint.1, edge.positions.len()));
                    let contribution = adjoints::all_scaled(tape, own, &all.weights.select(&edge.positions))?;
                    adjoints.add_all(
                        tape,
                        edge,
                        contribution,
                        IdList::repeated(gate, edge.positions.len()),
                    )?;
                }
            }
            return Ok(());
        }
        tape.terms(id)
            .for_each(|(weight, operand)| terms.extend(adjoints.active(operand).map(|at| (weight, at))));
        for (weight, at) in terms.drain(..) {
            let contribution = adjoints::scaled(tape, adjoint, weight)?;
            adjoints.add(tape, at, contribution, gate)?;
        }
        Ok(())
    }

    /// Offers a kink to `at_kink`, and lists its edges unless it is to be differentiated like any other node.
    fn kink(&mut self, id: Id, adjoint: Term, gate: Id) -> Result<()> {
        let Self { tape, adjoints, at_kink, declined, edges, .. } = self;
        let is_offered = |(shape, _): &(KinkShape, _)| match *shape {
            KinkShape::Choice(test) => {
                gate == ONE && adjoints.active(test).is_some() && !declined.contains(&test)
            }
            _ => true,
        };
        let Some((shape, pieces)) = tape.kink_at(id).filter(is_offered) else { return Ok(()) };
        // Where the gate is 0, the pieces become distinct constants, so that they have no tie.
        let mut ids = Vec::new();
        for (number, &piece) in (1..).zip(&pieces) {
            let piece = tape.sum([piece])?;
            let placeholder = if gate == ONE { ZERO } else { tape.constant(number.into())? };
            ids.push(tape.select(gate, piece, placeholder)?);
        }
        let weight = tape.sum([adjoint])?;
        let mut partials = at_kink(tape, Kink { node: id, shape, pieces: ids, weight })?;
        match (shape, &partials) {
            (KinkShape::Choice(test), None) => drop(declined.insert(test)),
            (KinkShape::PowerNorm(p), None) => partials = Some(tape.power_norm_partials(id, &pieces, p)?),
            // |u| itself has this partial, and so has the p-norm of a single entry.
            (KinkShape::Norm, None) if pieces.len() == 1 => {
                partials = Some(vec![tape.unary(Unary::Sign, pieces[0].1)?])
            }
            _ => {}
        }
        for (partial, (sign, operand)) in partials.into_iter().flatten().zip(pieces) {
            edges.push((adjoints::times(tape, adjoint, (sign, partial))?, operand));
        }
        Ok(())
    }

    fn bundle(&mut self, index: usize) -> Result<()> {
        let Self { tape, subgraph, adjoints, .. } = self;
        let bundle = &subgraph.bundles[index];
        let Some((adjoint, gates)) = adjoints.total_of_bundle(tape, index)? else { return Ok(()) };
        // The contribution to a numerator, which that to the denominator is a multiple of.
        let mut to_numerator: Option<(&BundleEdge, TermArray)> = None;
        for edge in &bundle.edges {
            if !adjoints.is_active(edge) {
                continue;
            }
            let slots = bundle.ids.select(&edge.positions);
            let array = &tape.arrays[bundle.array];
            let (formula, side) = array.formula.select_side(edge.side, &slots.moved(array.first, 0));
            let mut contribution = match to_numerator.take() {
                Some((first, to_first)) if first.positions == edge.positions => {
                    adjoints::all_times(tape, to_first, TermArray::of(-1.0, slots))?
                }
                _ => {
                    let partials = tape.partials(&formula, &slots, side)?;
                    adjoints::all_times(tape, adjoint.select(&edge.positions), partials)?
                }
            };
            if let (ArrayFormula::Binary(Binary::Divide, _), 0) = (&formula, side) {
                to_numerator = Some((edge, contribution.clone()));
            }
            let gates = gates.select(&edge.positions);
            if gates.as_repeated() != Some(ONE) {
                contribution.ids = tape.binaries(Binary::Gate, &gates, &contribution.ids)?;
            }
            adjoints.add_all(tape, edge, contribution, gates)?;
        }
        Ok(())
    }
}

/// adjoint · ∂v/∂(the operand on this side)
#[inline]
fn chain_rule(tape: &mut Tape, adjoint: Term, v: Id, side: usize) -> Result<Term> {
    let partial = tape.partial(v, side)?;
    adjoints::times(tape, adjoint, partial)
}

//! The adjoints of a symbolic reverse sweep, while their terms are gathered. A constant factor stays the weight of its
//! term, and so costs no node.
//!
//! Each adjoint has a *gate*, which is 0 where only branches that are not taken use the node. The node may be undefined
//! there, so what it adds to other adjoints is multiplied by the gate.

use equipoise_linalg::memory::{Result, filled, reserve};

use crate::array::{IdList, SHORTEST_ARRAY, TermArray, TermWeights};
use crate::graph::subgraph::{Bundle, BundleEdge, SweepStep};
use crate::{Binary, Id, ONE, Subgraph, Tape, Term, ZERO};

/// One term of a single node's adjoint.
#[derive(Clone, Copy)]
struct AdjointLink {
    weight: f64,
    id: Id,
    /// The term that was added before it, or zero.
    next: u32,
}

#[derive(Clone, Default)]
struct BundleAdjoint {
    is_active: bool,
    terms: Vec<TermArray>,
    gates: Option<IdList>,
}

/// A node or a bundle is *active* if it depends on the leaves of the gradient.
pub(super) struct Adjoints<'a> {
    subgraph: &'a Subgraph,
    is_active: Vec<bool>,
    /// Linked lists. That of the single node at position i begins at link i.
    links: Vec<AdjointLink>,
    gates: Vec<Id>,
    bundles: Vec<BundleAdjoint>,
    terms: Vec<Term>,
}

impl<'a> Adjoints<'a> {
    pub fn new(tape: &Tape, subgraph: &'a Subgraph, leaves: &[Id]) -> Result<Self> {
        let count = subgraph.order.len();
        let mut own = Self {
            subgraph,
            is_active: filled(count, false)?,
            links: filled(count, AdjointLink { weight: 0.0, id: ZERO, next: 0 })?,
            gates: filled(count, ZERO)?,
            bundles: vec![BundleAdjoint::default(); subgraph.bundles.len()],
            terms: Vec::new(),
        };
        for at in leaves.iter().filter_map(|&leaf| subgraph.position(leaf)) {
            own.is_active[at] = true;
        }
        for step in subgraph.steps() {
            let any_active = |edges: &[BundleEdge]| edges.iter().any(|edge| own.is_active(edge));
            match step {
                SweepStep::Bundle(index) => {
                    let bundle = &subgraph.bundles[index];
                    own.bundles[index].is_active = any_active(&bundle.edges);
                    own.activate_entries(bundle);
                }
                SweepStep::Single(at) => {
                    let mut varies = own.is_active[at];
                    match subgraph.long_sum(subgraph.order[at]) {
                        Some(edges) => varies = any_active(edges),
                        None => tape.for_operands(subgraph.order[at], |id| {
                            varies = varies || own.active(id).is_some()
                        }),
                    }
                    own.is_active[at] = varies;
                }
            }
        }
        Ok(own)
    }

    /// An entry of a gathered bundle is active if one of its operands is, or is in an active bundle.
    fn activate_entries(&mut self, bundle: &Bundle) {
        let singles = self.subgraph.singles_of(bundle);
        for edge in bundle.edges.iter().filter(|_| !singles.is_empty()) {
            let is_any_active = self.is_active(edge);
            edge.positions.for_each(|k, at| {
                let is_active =
                    is_any_active && (edge.target.is_some() || self.active(edge.operands.get(k)).is_some());
                self.is_active[singles.start + at as usize] |= is_active;
            });
        }
    }

    /// The position of a single node, if it is active.
    #[inline]
    pub fn active(&self, id: Id) -> Option<usize> {
        self.subgraph.position(id).filter(|&at| self.is_active[at])
    }

    /// Whether any of its operands is.
    pub fn is_active(&self, edge: &BundleEdge) -> bool {
        match edge.target {
            Some(bundle) => self.bundles[bundle].is_active,
            None => (0..edge.operands.len()).any(|k| self.active(edge.operands.get(k)).is_some()),
        }
    }

    #[inline]
    pub fn add(&mut self, tape: &mut Tape, at: usize, (weight, id): Term, gate: Id) -> Result<()> {
        self.gates[at] = or_gate(tape, self.gates[at], gate)?;
        let old = self.links[at];
        if id == ZERO {
            return Ok(());
        }
        let next = if old.id == ZERO { 0 } else { self.links.len() as u32 };
        if next != 0 {
            reserve(&mut self.links, 1, u32::MAX as usize)?;
            self.links.push(old);
        }
        self.links[at] = AdjointLink { weight, id, next };
        Ok(())
    }

    /// Adds a term to each operand of an active edge.
    pub fn add_all(
        &mut self,
        tape: &mut Tape,
        edge: &BundleEdge,
        terms: TermArray,
        gates: IdList,
    ) -> Result<()> {
        let positions = 0..edge.operands.len();
        if let Some(bundle) = edge.target {
            let own = &mut self.bundles[bundle];
            own.gates = Some(match own.gates.take().filter(|old| *old != gates) {
                Some(old) => {
                    positions.map(|k| or_gate(tape, old.get(k), gates.get(k))).collect::<Result<_>>()?
                }
                None => gates,
            });
            own.terms.push(terms);
        } else if let Some(at) = edge.operands.as_repeated().and_then(|id| self.active(id))
            && let Some(gate) = gates.as_repeated().filter(|_| positions.len() >= SHORTEST_ARRAY)
        {
            // The adjoint of a broadcast is a sum along its axis.
            let sum = tape.sum(positions.map(|k| terms.get(k)))?;
            self.add(tape, at, (1.0, sum), gate)?;
        } else {
            for k in positions {
                if let Some(at) = self.active(edge.operands.get(k)) {
                    self.add(tape, at, terms.get(k), gates.get(k))?;
                }
            }
        }
        Ok(())
    }

    /// The adjoint of a single node, and its gate.
    pub fn total(&mut self, tape: &mut Tape, at: usize) -> Result<(Term, Id)> {
        let mut link = self.links[at];
        if link.next == 0 {
            return Ok(((link.weight, link.id), self.gates[at]));
        }
        self.terms.push((link.weight, link.id));
        while link.next != 0 {
            link = self.links[link.next as usize];
            self.terms.push((link.weight, link.id));
        }
        Ok(((1.0, tape.sum(self.terms.drain(..).rev())?), self.gates[at]))
    }

    /// The same for a bundle, unless nothing has been added to it.
    pub fn total_of_bundle(&mut self, tape: &mut Tape, index: usize) -> Result<Option<(TermArray, IdList)>> {
        let bundle = &self.subgraph.bundles[index];
        let BundleAdjoint { mut terms, mut gates, .. } = std::mem::take(&mut self.bundles[index]);
        if bundle.is_gathered {
            let totals = self
                .subgraph
                .singles_of(bundle)
                .map(|at| self.total(tape, at))
                .collect::<Result<Vec<_>>>()?;
            // An entry that nothing has been added to opens no gate.
            terms.push(
                totals.iter().map(|&(term, _)| if term.1 == ZERO { (1.0, ZERO) } else { term }).collect(),
            );
            gates =
                Some(totals.iter().map(|&(term, gate)| if term.1 == ZERO { ZERO } else { gate }).collect());
        }
        if terms.len() > 1 {
            terms = vec![TermArray::of(1.0, tape.sums(terms, bundle.ids.len())?)];
        }
        Ok(terms.pop().filter(|only| only.ids.as_repeated() != Some(ZERO)).zip(gates))
    }
}

#[inline]
fn or_gate(tape: &mut Tape, gate: Id, other: Id) -> Result<Id> {
    match (gate.min(other), gate.max(other)) {
        (ZERO, only) => Ok(only),
        (ONE, _) => Ok(ONE),
        (a, b) if a == b => Ok(a),
        (a, b) => tape.select(a, ONE, b),
    }
}

/// factor · term. If the product of the weights would overflow or underflow, they go into separate nodes.
#[inline]
pub(super) fn scaled(tape: &mut Tape, (weight, id): Term, factor: f64) -> Result<Term> {
    if (weight * factor).is_normal() {
        return Ok((weight * factor, id));
    }
    let inner = tape.sum([(weight, id)])?;
    tape.sum([(factor, inner)]).map(|id| (1.0, id))
}

#[inline]
pub(super) fn times(tape: &mut Tape, term: Term, (factor, core): Term) -> Result<Term> {
    let term = scaled(tape, term, factor)?;
    match tape.constant_at(core) {
        Some(0.0) => Ok((0.0, ZERO)),
        Some(constant) => scaled(tape, term, constant),
        None => Ok((term.0, tape.binary(Binary::Multiply, term.1, core)?)),
    }
}

/// [`scaled`] for arrays.
pub(super) fn all_scaled(tape: &mut Tape, terms: TermArray, factors: &TermWeights) -> Result<TermArray> {
    let weights = terms.weights.times(factors);
    if weights.all(f64::is_normal) {
        return Ok(TermArray { weights, ids: terms.ids });
    }
    if factors.all(|factor| factor == 0.0) {
        return Ok(TermArray::of(1.0, IdList::repeated(ZERO, terms.ids.len())));
    }
    (0..terms.ids.len()).map(|k| scaled(tape, terms.get(k), factors.get(k))).collect()
}

/// [`times`] for arrays.
pub(super) fn all_times(tape: &mut Tape, terms: TermArray, factors: TermArray) -> Result<TermArray> {
    let terms = all_scaled(tape, terms, &factors.weights)?;
    match tape.constants_at(&factors.ids) {
        Some(constants) => all_scaled(tape, terms, &constants),
        None => Ok(TermArray { ids: tape.binaries(Binary::Multiply, &terms.ids, &factors.ids)?, ..terms }),
    }
}

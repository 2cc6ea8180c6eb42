//! Records expressions again, with some of their nodes replaced.

use equipoise_linalg::memory::{Result, reserve};

use super::Tape;
use crate::{Id, Leaf, Node, Term};

impl Tape {
    /// The same expressions with some leaves replaced.
    pub fn substitute(
        &mut self,
        roots: &[Id],
        replacement: impl Fn(Leaf, usize) -> Option<Id>,
    ) -> Result<Vec<Id>> {
        self.rewrite(roots, |tape, old, new| match tape.node(old) {
            Node::Leaf(kind, index) => Ok(replacement(kind, index as usize).unwrap_or(new)),
            _ => Ok(new),
        })
    }

    /// Records the expressions again, from the leaves up. `replace` gets each node and its copy, whose operands have
    /// been replaced already, and returns what stands for it.
    pub fn rewrite(
        &mut self,
        roots: &[Id],
        mut replace: impl FnMut(&mut Self, Id, Id) -> Result<Id>,
    ) -> Result<Vec<Id>> {
        let reach = self.reach(roots)?;
        let order = reach.ids(self)?;
        let mut parts = reach.parts.iter().peekable();
        let mut new_ids: Vec<Id> = Vec::new();
        reserve(&mut new_ids, order.len(), usize::MAX)?;
        while let Some(&id) = order.get(new_ids.len()) {
            let done = new_ids.len();
            let replaced = |id: Id| new_ids[order[..done].partition_point(|other| *other < id)];
            let Some(part) = parts.next_if(|part| self.arrays[part.array].first <= id) else {
                let copy = self.copy(id, replaced)?;
                new_ids.push(replace(self, id, copy)?);
                continue;
            };
            let old = self.arrays[part.array].formula.select(&part.positions);
            let new = old.with_operands(|ids| ids.map(replaced));
            let copies = if new == old { self.ids_of(part) } else { self.record_array(new)? };
            for (&id, copy) in order[done..].iter().zip(copies.to_vec()) {
                new_ids.push(replace(self, id, copy)?);
            }
        }
        Ok(roots.iter().map(|root| new_ids[order.partition_point(|id| id < root)]).collect())
    }

    fn copy(&mut self, id: Id, replaced: impl Fn(Id) -> Id) -> Result<Id> {
        match self.node(id) {
            Node::Constant(..) | Node::Leaf(..) => Ok(id),
            Node::Sum(..) => {
                let terms: Vec<Term> = self.terms(id).map(|(weight, id)| (weight, replaced(id))).collect();
                if self.terms(id).eq(terms.iter().copied()) { Ok(id) } else { self.sum(terms) }
            }
            old => match old.with_operands(old.operands().map(replaced)) {
                new if new == old => Ok(id),
                new => self.record(new),
            },
        }
    }
}

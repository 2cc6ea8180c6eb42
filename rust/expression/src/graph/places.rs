//! Places in a scratch table for a forward pass that keeps much per node. An array takes over the places of an equally
//! long one that no later node reads, so that a chain of arrays needs few.

use std::collections::HashMap;

use super::{Graph, NodePlace, Stretch};
use crate::{Id, IdList};

pub(crate) struct ScratchPlaces {
    /// Of each array's first entry. The single nodes come before all arrays, in their order.
    firsts: Vec<Id>,
    pub count: usize,
}

impl ScratchPlaces {
    /// The `outputs` keep their places to the end.
    pub fn new(graph: &Graph, outputs: &[Id]) -> Self {
        let mut own = Self { firsts: Vec::new(), count: graph.singles.len() };
        if graph.arrays.is_empty() {
            return own;
        }
        // For each array, the last node that reads it.
        let mut last_uses: Vec<Id> = graph.arrays.iter().map(|array| array.first).collect();
        let mut note =
            |user: Id, id: Id| graph.array_of(id).into_iter().for_each(|array| last_uses[array] = user);
        for (span, stretch) in graph.stretches() {
            let first = span.start as Id;
            match stretch {
                Stretch::Singles(_) => {
                    (first..span.end as Id).for_each(|user| graph.for_operands(user, |id| note(user, id)))
                }
                Stretch::Array(formula) => formula.operands().for_each(|ids| match graph.common_array(ids) {
                    Some(_) => note(first, ids.get(0)),
                    None => ids.for_each(|_, id| note(first, id)),
                }),
            }
        }
        outputs.iter().for_each(|&id| note(Id::MAX, id));
        let mut ending: Vec<usize> = (0..last_uses.len()).collect();
        ending.sort_by_key(|&array| last_uses[array]);
        let mut ending = ending.into_iter().peekable();
        let mut free = HashMap::<usize, Vec<Id>>::new();
        for array in &graph.arrays {
            while let Some(ended) = ending.next_if(|&ended| last_uses[ended] < array.first) {
                free.entry(graph.arrays[ended].span().len()).or_default().push(own.firsts[ended]);
            }
            let reused = free.get_mut(&array.span().len()).and_then(Vec::pop);
            own.firsts.push(reused.unwrap_or(own.count as Id));
            own.count += if reused.is_some() { 0 } else { array.span().len() };
        }
        own
    }

    #[inline(always)]
    pub fn of(&self, graph: &Graph, id: Id) -> usize {
        match graph.place(id) {
            NodePlace::Single(at) => at,
            NodePlace::Entry(array, k) => self.firsts[array] as usize + k,
        }
    }

    pub fn of_all(&self, graph: &Graph, ids: &IdList) -> IdList {
        match graph.common_array(ids) {
            Some(array) => ids.moved(graph.arrays[array].first, self.firsts[array]),
            None => ids.map(|id| self.of(graph, id) as Id),
        }
    }
}

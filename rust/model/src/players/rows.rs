//! The linear rows of K, as one player sees them.
//!
//! Rows that share long sums stay sparse: the aggregates that the player moves join its chain, and their defining
//! equations are among the rows.

use std::collections::BTreeSet;

use equipoise_problem::set::Region;

use super::chain::{AggregateChain, Entries};
use super::scales::POINT_ERROR;

/// The linear rows that each variable and each aggregate is in.
pub(super) fn columns(region: &Region) -> Vec<Entries> {
    let mut columns = vec![Vec::new(); region.dim + region.aggregates.len()];
    for row in 0..region.ineq.rhs.len() + region.eq.rhs.len() {
        let mut is_on_x = true;
        region.for_row(row, |i, _| is_on_x &= i < columns.len());
        // Rows with other auxiliary variables belong to sets that are handled by projection.
        if is_on_x {
            region.for_row(row, |i, entry| columns[i].push((row, entry)));
        }
    }
    columns
}

pub(super) struct LinearRow {
    pub index: usize,
    pub normal: Entries,
    pub is_active: bool,
    /// Whether its multiplier is so small that negative curvature may outweigh it within a small move.
    pub is_weak: bool,
}

pub(super) struct PlayerRows {
    /// Only the equations are active at first.
    pub all: Vec<LinearRow>,
    /// The aggregates of the Hessian, and then those of the rows.
    pub chain: AggregateChain,
}

impl PlayerRows {
    /// `chain` has the aggregates of the Hessian.
    pub fn new(region: &Region, columns: &[Entries], own: &[usize], mut chain: AggregateChain) -> Self {
        let first_definition = region.ineq.rhs.len() + region.aggregates.start;
        let defined_by = |row: usize| {
            let number = row.checked_sub(first_definition).filter(|k| *k < region.aggregates.len());
            number.map(|k| region.dim + k)
        };
        let mut aggregates = BTreeSet::new();
        let mut pending = own.to_vec();
        while let Some(i) = pending.pop() {
            pending.extend(
                columns[i].iter().filter_map(|entry| defined_by(entry.0)).filter(|j| aggregates.insert(*j)),
            );
        }
        let moved = own.iter().enumerate().chain((chain.positions()..).zip(&aggregates));
        let mut entries: Vec<_> =
            moved.flat_map(|(k, &i)| columns[i].iter().map(move |&(row, entry)| (row, k, entry))).collect();
        entries.sort_by_key(|entry| entry.0);
        let row = |row: &[(usize, usize, f64)]| LinearRow {
            index: row[0].0,
            normal: row.iter().map(|&(_, k, entry)| (k, entry)).collect(),
            is_active: row[0].0 >= region.ineq.rhs.len(),
            is_weak: false,
        };
        let all: Vec<LinearRow> = entries.chunk_by(|a, b| a.0 == b.0).map(row).collect();
        let first = all.partition_point(|row| row.index < first_definition);
        chain.definitions.extend(all[first..][..aggregates.len()].iter().map(|row| row.normal.clone()));
        Self { all, chain }
    }

    /// Without multipliers, each tight row is taken for a weakly active one. z is x with its aggregates.
    pub fn guess_active(&mut self, region: &Region, z: &[f64], sizes: &[f64]) {
        for row in self.all.iter_mut().filter(|row| !row.is_active) {
            let slack = region.ineq.rhs[row.index] - region.ineq.matrix.row_dot(row.index, z);
            let mut size = 0.0;
            region.for_row(row.index, |i, entry| size += (entry * sizes[i]).abs());
            row.is_active = slack <= POINT_ERROR * size;
            row.is_weak = row.is_active;
        }
    }
}

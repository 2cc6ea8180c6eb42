//! Cartesian products and intersections.

use equipoise_linalg::memory;

use super::{Builder, Region};
use crate::error::require;
use crate::{Result, check};

/// Repeated doubling of a set would otherwise exhaust memory.
const MAX_STORED: usize = 50_000_000;

fn check_size(sets: &[&Region]) -> Result<()> {
    let stored = |set: &&Region| {
        let rows: usize =
            set.row_blocks().iter().map(|rows| rows.matrix.values().len() + rows.rhs.len()).sum();
        set.width() + 4 * set.opaque.len() + rows
    };
    let total: usize = sets.iter().map(stored).sum();
    require!(total <= MAX_STORED, "sets together hold {total} numbers, above the limit of {MAX_STORED}");
    Ok(memory::require::<f64>(8 * total)?)
}

pub fn product(sets: &[&Region]) -> Result<Region> {
    let dim = sets.iter().map(|set| set.dim).sum();
    check::dimension("sets", dim)?;
    check_size(sets)?;
    let mut builder = Builder::new(dim);
    let mut pieces = Some(Vec::new());
    let mut start = 0;
    let mut eq_rows = 0;
    for set in sets {
        builder.include(set, start);
        pieces = pieces.zip(set.pieces.as_ref()).map(|(mut all, own)| {
            all.extend(own.iter().map(|piece| piece.moved(start, eq_rows)));
            all
        });
        start += set.dim;
        eq_rows += set.eq.rhs.len();
    }
    Ok(Region { pieces, ..builder.finish() })
}

pub fn intersection(sets: &[&Region]) -> Result<Region> {
    let dim = sets.first().map_or(0, |first| first.dim);
    check::dimension("sets", dim)?;
    check_size(sets)?;
    let mut builder = Builder::new(dim);
    for set in sets {
        require!(set.dim == dim, "intersected sets must have the same dim, not {dim} and {}", set.dim);
        builder.include(set, 0);
    }
    let mut region = builder.finish();
    // If the other sets add no constraint to one of them, its closed-form projection still applies.
    let equals_intersection = |set: &&&Region| {
        set.row_count() == region.row_count() && set.lower == region.lower && set.upper == region.upper
    };
    if let Some(set) = sets.iter().find(equals_intersection) {
        region.pieces.clone_from(&set.pieces);
    }
    Ok(region)
}

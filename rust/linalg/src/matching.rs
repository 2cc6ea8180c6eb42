//! Maximum bipartite matching of rows to columns, by augmenting paths.
//!
//! A greedy matching comes first. It is then enlarged in rounds of depth-first searches with lookahead, as in Pothen
//! and Fan's algorithm.
//!
//! ```text
//! find    unmatched row r₀ – c₁ = r₁ – c₂ = r₂ … – unmatched column cₖ     (– is a candidate, = is matched)
//! match   r₀ with c₁, r₁ with c₂, …, which gains one pair
//! ```

const NONE: usize = usize::MAX;

/// Each row's column in a maximum matching. `candidates` lists the columns that each row may take, preferred ones
/// first.
pub fn maximum_matching(candidates: &[Vec<usize>], columns: usize) -> Vec<Option<usize>> {
    let mut row_of = vec![NONE; columns];
    let mut column_of = vec![NONE; candidates.len()];
    // The greedy matching tries every row's first choice before any row's later ones.
    for choices in [1, usize::MAX] {
        for (row, allowed) in candidates.iter().enumerate() {
            let free = allowed.iter().take(choices).find(|&&column| row_of[column] == NONE);
            if let (NONE, Some(&column)) = (column_of[row], free) {
                column_of[row] = column;
                row_of[column] = row;
            }
        }
    }
    // The searches of one round visit each column at most once between them, so a round takes linear time.
    loop {
        let mut is_seen = vec![false; columns];
        let mut has_grown = false;
        for row in 0..candidates.len() {
            if column_of[row] != NONE {
                continue;
            }
            for (row, column) in augmenting_path(row, candidates, &row_of, &mut is_seen) {
                column_of[row] = column;
                row_of[column] = row;
                has_grown = true;
            }
        }
        if !has_grown {
            return column_of.into_iter().map(|column| (column != NONE).then_some(column)).collect();
        }
    }
}

/// The new (row, column) pairs along an augmenting path from the row `first`. Empty if none is found.
fn augmenting_path(
    first: usize,
    candidates: &[Vec<usize>],
    row_of: &[usize],
    is_seen: &mut [bool],
) -> Vec<(usize, usize)> {
    // The stack of the search: each row, with the number of its candidates that have been tried.
    let mut path = vec![(first, 0)];
    while let Some((row, tried)) = path.last_mut() {
        let allowed = &candidates[*row];
        // Lookahead: on reaching a row, check for an unmatched column before going deeper.
        let free = if *tried == 0 { allowed.iter().position(|&column| row_of[column] == NONE) } else { None };
        if let Some(at) = free {
            *tried = at + 1;
            break;
        }
        *tried += 1;
        match allowed.get(*tried - 1) {
            None => drop(path.pop()),
            Some(&column) if !std::mem::replace(&mut is_seen[column], true) => path.push((row_of[column], 0)),
            Some(_) => {}
        }
    }
    path.into_iter().map(|(row, tried)| (row, candidates[row][tried - 1])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_choices_are_given_up_for_a_larger_matching() {
        let candidates = [vec![0, 1], vec![1, 2], vec![0], vec![0]];
        assert_eq!(maximum_matching(&candidates, 3), [Some(1), Some(2), Some(0), None]);
    }
}

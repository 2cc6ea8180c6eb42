//! Gives rows columns of their own.

const NONE: usize = usize::MAX;

/// As many rows as possible get one of their candidates, and the earlier candidates are preferred.
pub fn maximum_matching(candidates: &[Vec<usize>], columns: usize) -> Vec<Option<usize>> {
    let mut owners = vec![NONE; columns];
    let mut chosen = vec![NONE; candidates.len()];
    // All first choices are served before any second one.
    for choices in [1, usize::MAX] {
        for (row, own) in candidates.iter().enumerate() {
            let free = own.iter().take(choices).find(|&&column| owners[column] == NONE);
            if let (NONE, Some(&column)) = (chosen[row], free) {
                chosen[row] = column;
                owners[column] = row;
            }
        }
    }
    // The searches of one round share their marks, so a round takes linear time.
    loop {
        let mut is_seen = vec![false; columns];
        let mut has_grown = false;
        for row in 0..candidates.len() {
            if chosen[row] != NONE {
                continue;
            }
            for (row, column) in augmenting_path(row, candidates, &owners, &mut is_seen) {
                chosen[row] = column;
                owners[column] = row;
                has_grown = true;
            }
        }
        if !has_grown {
            return chosen.into_iter().map(|column| (column != NONE).then_some(column)).collect();
        }
    }
}

/// The rows with their new columns along a path from `first` to a free column. It is empty if there is none.
fn augmenting_path(
    first: usize,
    candidates: &[Vec<usize>],
    owners: &[usize],
    is_seen: &mut [bool],
) -> Vec<(usize, usize)> {
    let mut path = vec![(first, 0)];
    while let Some((row, next)) = path.last_mut() {
        let own = &candidates[*row];
        let free = if *next == 0 { own.iter().position(|&column| owners[column] == NONE) } else { None };
        if let Some(at) = free {
            *next = at + 1;
            break;
        }
        *next += 1;
        match own.get(*next - 1) {
            None => drop(path.pop()),
            Some(&column) if !std::mem::replace(&mut is_seen[column], true) => path.push((owners[column], 0)),
            Some(_) => {}
        }
    }
    path.into_iter().map(|(row, next)| (row, candidates[row][next - 1])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn earlier_choices_give_way_where_they_must() {
        let candidates = [vec![0, 1], vec![1, 2], vec![0], vec![0]];
        assert_eq!(maximum_matching(&candidates, 3), [Some(1), Some(2), Some(0), None]);
    }
}

//! A player's Hessian, as sparse rows plus terms of rank one: H = direct + Σ b gᵀ. Each term is the path through one
//! aggregate with the gradient g. Written out, it would fill the whole block.

use equipoise_linalg::vector::larger;
use equipoise_linalg::{Matrix, memory};
use equipoise_problem::{Context, Result};

/// Positions among a player's variables, with a number for each.
pub(super) type Entries = Vec<(usize, f64)>;

pub(super) struct RankOneTerm {
    /// The aggregate's index among the unknowns of the augmented Jacobian.
    aggregate: usize,
    pub column: Entries,
    pub gradient: Entries,
}

pub(super) struct PlayerHessian {
    pub direct: Vec<Entries>,
    pub terms: Vec<RankOneTerm>,
}

/// The entries of a row in the columns that have a position in `local`.
pub(super) fn local_row(matrix: &Matrix, row: usize, local: &[usize]) -> Entries {
    let mut entries = Vec::new();
    matrix.for_row(row, |j, entry| {
        entries.extend(local.get(j).filter(|at| **at != usize::MAX && entry != 0.0).map(|&at| (at, entry)))
    });
    entries
}

/// a − b
pub(super) fn difference(a: &[(usize, f64)], b: &[(usize, f64)]) -> Entries {
    let mut both: Entries = a.iter().copied().chain(b.iter().map(|&(k, entry)| (k, -entry))).collect();
    both.sort_by_key(|entry| entry.0);
    let sums =
        both.chunk_by(|a, b| a.0 == b.0).map(|alike| (alike[0].0, alike.iter().map(|entry| entry.1).sum()));
    sums.filter(|(_, entry)| *entry != 0.0).collect()
}

impl PlayerHessian {
    pub fn zero(n: usize) -> Self {
        Self { direct: vec![Vec::new(); n], terms: Vec::new() }
    }

    /// The diagonal block of some variables. `local` is scratch space for each unknown, and holds `usize::MAX` before and
    /// after. Any further columns and rows of the matrix are those of aggregates.
    pub fn new(matrix: &Matrix, own: &[usize], local: &mut [usize], cx: Context) -> Result<Self> {
        let count: usize = own.iter().map(|&i| matrix.row_values(i).len().min(own.len())).sum();
        memory::require::<f64>(8 * count)?;
        cx.watch.poll(count + matrix.cols())?;
        own.iter().enumerate().for_each(|(at, &i)| local[i] = at);
        let direct = own.iter().map(|&i| local_row(matrix, i, local)).collect();
        let mut columns = Vec::new();
        for (at, &i) in own.iter().enumerate().filter(|_| matrix.rows() > local.len()) {
            matrix.for_row(i, |j, entry| columns.extend((j >= local.len()).then_some((j, at, entry))));
        }
        columns.sort_by_key(|entry| entry.0);
        let term = |column: &[(usize, usize, f64)]| RankOneTerm {
            aggregate: column[0].0,
            column: column.iter().map(|&(_, at, entry)| (at, entry)).collect(),
            gradient: local_row(matrix, column[0].0, local),
        };
        let terms = columns.chunk_by(|a, b| a.0 == b.0).map(term).collect();
        own.iter().for_each(|&i| local[i] = usize::MAX);
        Ok(Self { direct, terms })
    }

    /// This one less that of the same player at another point, by b′g′ᵀ − b gᵀ = (b′ − b) g′ᵀ + b (g′ − g)ᵀ.
    pub fn less(&self, other: &Self) -> Self {
        let direct =
            self.direct.iter().zip(&other.direct).map(|(own, other)| difference(own, other)).collect();
        let changes = |(new, old): (&RankOneTerm, &RankOneTerm)| {
            debug_assert_eq!(new.aggregate, old.aggregate);
            let term = |column, gradient| RankOneTerm { aggregate: new.aggregate, column, gradient };
            [
                term(difference(&new.column, &old.column), new.gradient.clone()),
                term(old.column.clone(), difference(&new.gradient, &old.gradient)),
            ]
        };
        Self { direct, terms: self.terms.iter().zip(&other.terms).flat_map(changes).collect() }
    }

    /// For each row, Σⱼ |Hₖⱼ| weight(j), or an upper bound on it.
    pub fn row_sums(&self, weight: impl Fn(usize) -> f64) -> Vec<f64> {
        let sum = |row: &Entries| row.iter().map(|&(j, entry)| entry.abs() * weight(j)).sum::<f64>();
        let mut sums: Vec<f64> = self.direct.iter().map(sum).collect();
        for RankOneTerm { column, gradient, .. } in &self.terms {
            let total = sum(gradient);
            column.iter().for_each(|&(k, entry)| sums[k] += entry.abs() * total);
        }
        sums
    }

    pub fn diagonal(&self) -> Vec<f64> {
        let own =
            |(k, row): (usize, &Entries)| row.iter().find(|entry| entry.0 == k).map_or(0.0, |entry| entry.1);
        let mut diagonal: Vec<f64> = self.direct.iter().enumerate().map(own).collect();
        for RankOneTerm { column, gradient, .. } in &self.terms {
            let mut dense = vec![0.0; diagonal.len()];
            gradient.iter().for_each(|&(j, entry)| dense[j] = entry);
            column.iter().for_each(|&(k, entry)| diagonal[k] += entry * dense[k]);
        }
        diagonal
    }

    /// For each row, the largest of 0 and −Hₖⱼ sign(k) sign(j) over the columns j that `count`, or an upper bound on it.
    pub fn steepest_descents(&self, sign: impl Fn(usize) -> f64, counts: impl Fn(usize) -> bool) -> Vec<f64> {
        let largest = |row: &Entries, factor: f64| {
            row.iter()
                .filter(|(j, _)| counts(*j))
                .map(|&(j, entry)| -entry * factor * sign(j))
                .fold(0.0, larger)
        };
        let mut found: Vec<f64> =
            self.direct.iter().enumerate().map(|(k, row)| largest(row, sign(k))).collect();
        for RankOneTerm { column, gradient, .. } in &self.terms {
            let [if_positive, if_negative] = [1.0, -1.0].map(|factor| largest(gradient, factor));
            for &(k, entry) in column {
                found[k] += entry.abs() * if entry * sign(k) > 0.0 { if_positive } else { if_negative };
            }
        }
        found
    }
}

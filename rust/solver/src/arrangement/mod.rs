//! Reorders the equations of free variables, and chooses their signs, to bring the operator close to monotone.
//!
//! If xᵢ has no bounds and is in no constraint, its condition is the equation Fᵢ(x) = 0. Permuting or negating such
//! equations keeps the solutions, but the methods work best on a monotone operator. So this heuristic aims at the form
//! of a KKT matrix: a positive diagonal, and Mᵢⱼ = −Mⱼᵢ where the diagonal is zero. Mⱼᵢ is called the *mirror* of Mᵢⱼ.

mod roles;
mod signs;
mod symmetry;

use std::collections::BTreeMap;

use equipoise_linalg::matching::maximum_matching;
use equipoise_linalg::vector::{larger, max_abs};
use equipoise_linalg::{Matrix, Sparse};
use equipoise_problem::Outcome;

pub use self::roles::Role;

/// The most rounds of pairing rows with columns. Each round builds on the pairs of the earlier ones.
const MAX_ROUNDS: usize = 20;

/// For each variable: the stated condition that it gets, and that condition's sign.
#[derive(Clone, PartialEq)]
pub struct Arrangement {
    pub order: Vec<usize>,
    pub signs: Vec<f64>,
}

/// How [`Arranger::pair_mirrors`] compares a row with a column.
#[derive(Clone, Copy, PartialEq)]
enum Likeness {
    /// The same nonzero pattern, with proportional magnitudes.
    Magnitudes,
    /// The same nonzero pattern.
    Pattern,
}

/// What [`Arranger::pair_mirrors`] does if several rows or columns are alike.
#[derive(Clone, Copy, PartialEq)]
enum Ties {
    Skip,
    PairInOrder,
}

/// The stated matrix and the roles of its variables.
struct Arranger<'a> {
    rows: &'a Matrix,
    roles: &'a [Role],
}

impl Arrangement {
    /// `None` if it is the stated one, as it is for any monotone matrix.
    pub fn find(rows: &Matrix, roles: &[Role]) -> Option<Self> {
        let has_dominant_diagonal =
            |i: usize| rows.get(i, i) > 0.0 && rows.get(i, i) >= max_abs(rows.row_values(i));
        if (0..roles.len()).all(|i| roles[i] != Role::Free || has_dominant_diagonal(i)) {
            return None;
        }
        let signed = |order: Vec<usize>| {
            let (signs, penalty) = signs::best_signs(rows, roles, &order);
            (Self { order, signs }, penalty)
        };
        let (stated, stated_penalty) = signed((0..roles.len()).collect());
        let other = (stated_penalty > 0).then(|| signed(Arranger { rows, roles }.natural_order()));
        // The stated order probably has a meaning, so another one must more than halve the penalty.
        let other = other.filter(|(_, penalty)| 2 * penalty < stated_penalty).map(|(other, _)| other);
        other.or(Some(stated).filter(|stated| stated.signs.contains(&-1.0)))
    }

    pub fn of_vector(&self, stated: &[f64]) -> Vec<f64> {
        self.order.iter().zip(&self.signs).map(|(&row, sign)| sign * stated[row]).collect()
    }

    pub fn of_matrix(&self, stated: &Matrix) -> Matrix {
        let mut arranged = stated.clone();
        match &mut arranged {
            Matrix::Dense(dense) => {
                for i in 0..dense.rows {
                    dense.row_mut(i).copy_from_slice(stated.row_values(self.order[i]));
                }
            }
            Matrix::Sparse(sparse) => {
                *sparse = Sparse::with_cols(stated.cols());
                let mut entries = Vec::new();
                for &row in &self.order {
                    stated.for_row(row, |j, entry| entries.push((j, entry)));
                    sparse.push_row(&mut entries);
                }
            }
        }
        arranged.scale_rows_and_columns(&self.signs, &vec![1.0; stated.cols()]);
        arranged
    }

    /// Replaces each `F[i]` in a message about the arranged conditions by the stated index.
    pub fn reword(&self, text: &str) -> String {
        let renumbered = |part: &str| {
            let (number, rest) = part.split_once(']')?;
            Some(format!("{}]{rest}", self.order.get(number.parse::<usize>().ok()?)?))
        };
        let mut parts = text.split("F[");
        let first = parts.next().unwrap_or_default().to_string();
        parts.fold(first, |all, part| all + "F[" + &renumbered(part).unwrap_or(part.into()))
    }

    /// Maps an outcome's message and Farkas certificate back to the stated order and signs.
    pub fn restate(&self, outcome: &mut Outcome) {
        if outcome.message.contains("F[") {
            outcome.message = self.reword(&outcome.message).into();
        }
        if let Some(ray) = &mut outcome.ray {
            let arranged = ray.clone();
            for ((&row, sign), entry) in self.order.iter().zip(&self.signs).zip(arranged) {
                ray[row] = sign * entry;
            }
        }
    }
}

impl Arranger<'_> {
    fn free(&self) -> impl Iterator<Item = usize> {
        (0..self.roles.len()).filter(|&i| self.roles[i] == Role::Free)
    }

    /// In a KKT matrix, a multiplier's equation is the row that mirrors its column, so such pairs are found first. A
    /// maximum bipartite matching then gives the other variables equations in which they have large entries.
    fn natural_order(&self) -> Vec<usize> {
        let n = self.roles.len();
        // For each row, the variable that it is assigned to.
        let mut owners: Vec<Option<usize>> =
            (0..n).map(|i| (self.roles[i] != Role::Free).then_some(i)).collect();
        let mut live = Sparse::with_cols(n);
        let mut entries = Vec::new();
        for i in 0..n {
            self.rows.for_row(i, |j, entry| entries.push((j, entry)));
            entries.retain(|&(j, entry)| {
                entry != 0.0 && self.roles[i] != Role::Fixed && self.roles[j] != Role::Fixed
            });
            live.push_row(&mut entries);
        }
        symmetry::pair_by_symmetry(&live, &mut owners);
        if !owners.contains(&None) {
            return order_of(&owners);
        }
        let columns = self.rows.to_sparse().transposed();
        // Equations that have been scaled, or a model that is only partly symmetric, need looser comparisons.
        for _ in 0..MAX_ROUNDS {
            if !(self.pair_mirrors(&columns, &mut owners, Likeness::Magnitudes, Ties::Skip)
                || self.pair_mirrors(&columns, &mut owners, Likeness::Pattern, Ties::Skip))
            {
                break;
            }
        }
        let is_taken = taken(&owners);
        let largest: Vec<f64> =
            (0..n).map(|j| columns.row(j).map(|(_, entry)| entry.abs()).fold(0.0, larger)).collect();
        let candidates = |row: usize| {
            let mut weighted = Vec::new();
            self.rows.for_row(row, |j, entry| {
                if entry != 0.0 && !is_taken[j] {
                    weighted.push((entry.abs() / largest[j], j));
                }
            });
            weighted.sort_by(|a, b| b.0.total_cmp(&a.0));
            weighted.into_iter().map(|(_, j)| j).collect()
        };
        let candidates: Vec<Vec<usize>> =
            (0..n).map(|row| if owners[row].is_none() { candidates(row) } else { Vec::new() }).collect();
        for (owner, matched) in owners.iter_mut().zip(maximum_matching(&candidates, n)) {
            *owner = owner.or(matched);
        }
        self.pair_mirrors(&columns, &mut owners, Likeness::Magnitudes, Ties::PairInOrder);
        order_of(&owners)
    }

    /// Assigns an unassigned row to an unassigned variable if the row is like that variable's column. Only the entries
    /// of variables and rows that are assigned already are compared. Returns whether it found a pair.
    fn pair_mirrors(
        &self,
        columns: &Sparse,
        owners: &mut [Option<usize>],
        likeness: Likeness,
        ties: Ties,
    ) -> bool {
        let is_taken = taken(owners);
        let signature = |mut entries: Vec<(usize, f64)>| {
            entries.retain(|&(j, entry)| entry != 0.0 && self.roles[j] != Role::Fixed);
            entries.sort_by_key(|entry| entry.0);
            let first = entries.first().map_or(1.0, |first| first.1);
            let size = |entry: f64| {
                if likeness == Likeness::Magnitudes { ((entry / first).abs() as f32).to_bits() } else { 0 }
            };
            entries.iter().map(|&(j, entry)| (j, size(entry))).collect::<Vec<_>>()
        };
        // The rows and the columns that have each signature.
        let mut alike = BTreeMap::<_, [Vec<usize>; 2]>::new();
        for i in self.free() {
            if owners[i].is_none() {
                let mut row = Vec::new();
                self.rows.for_row(i, |j, entry| {
                    if is_taken[j] {
                        row.push((j, entry));
                    }
                });
                alike.entry(signature(row)).or_default()[0].push(i);
            }
            if !is_taken[i] {
                let column = columns.row(i).filter_map(|(row, entry)| Some((owners[row]?, entry)));
                alike.entry(signature(column.collect())).or_default()[1].push(i);
            }
        }
        let mut has_paired = false;
        for (_, [rows, columns]) in alike.into_iter().filter(|(signature, _)| !signature.is_empty()) {
            if ties == Ties::PairInOrder || (rows.len() == 1 && columns.len() == 1) {
                has_paired = true;
                for (row, column) in rows.into_iter().zip(columns) {
                    owners[row] = Some(column);
                }
            }
        }
        has_paired
    }
}

/// Each variable's row. The rows without an owner go to the other variables in turn.
fn order_of(owners: &[Option<usize>]) -> Vec<usize> {
    let is_taken = taken(owners);
    let mut unassigned = (0..owners.len()).filter(|&j| !is_taken[j]);
    let mut order = vec![0; owners.len()];
    for (row, owner) in owners.iter().enumerate() {
        order[owner.or_else(|| unassigned.next()).unwrap_or(row)] = row;
    }
    order
}

/// Whether each variable has a row.
fn taken(owners: &[Option<usize>]) -> Vec<bool> {
    let mut is_taken = vec![false; owners.len()];
    for &j in owners.iter().flatten() {
        is_taken[j] = true;
    }
    is_taken
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::Dense;

    use super::*;

    #[test]
    fn the_conditions_of_a_linear_program_become_skew() {
        let values =
            vec![0.0, 0.0, -1.0, -3.0, 0.0, 0.0, -2.0, -1.0, -3.0, -1.0, 0.0, 0.0, 1.0, 2.0, 0.0, 0.0];
        let stated = Matrix::Dense(Dense { rows: 4, cols: 4, values });
        let roles = [Role::Bound, Role::Bound, Role::Free, Role::Free];
        let found = Arrangement::find(&stated, &roles).unwrap();
        assert_eq!((&found.order[..], &found.signs[..]), (&[0, 1, 3, 2][..], &[1.0, 1.0, 1.0, -1.0][..]));
        assert!(Arrangement::find(&found.of_matrix(&stated), &roles).is_none());
        assert_eq!(found.reword("F[2], F[0] and x[2]"), "F[3], F[0] and x[2]");
    }
}

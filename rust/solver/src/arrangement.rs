//! The equations of free variables may come in any order and with either sign, and mean the same. The methods do best
//! when the operator is monotone, so this finds the order and the signs that come closest.

use std::collections::{BTreeMap, VecDeque};

use equipoise_linalg::matching::maximum_matching;
use equipoise_linalg::vector::{larger, max_abs};
use equipoise_linalg::{Matrix, Sparse};
use equipoise_problem::Outcome;

/// Rounds in which equations find their mirrors, each by way of those found before.
const ROUNDS: usize = 20;
/// With more entries only the signs are chosen, since a search for the order would cost as much as the solve.
const MOST_ENTRIES: usize = 1 << 20;
/// What a wrong sign counts, beside a wrong size.
const SIGN_CLASH: usize = 8;
/// A two by two minor may miss being semidefinite by this share.
const SLACK: f64 = 1e-6;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// It has no bounds and is in no constraint, so its condition is an equation that any other such may have.
    Free,
    Bound,
    /// Its condition doesn't count.
    Fixed,
}

/// For each variable: the stated condition that it gets, and that condition's sign.
#[derive(Clone, PartialEq)]
pub struct Arrangement {
    pub order: Vec<usize>,
    pub signs: Vec<f64>,
}

struct Survey<'a> {
    rows: &'a Matrix,
    roles: &'a [Role],
}

impl Arrangement {
    /// `None` if it is the stated one, as it is for any monotone matrix.
    pub fn find(rows: &Matrix, roles: &[Role]) -> Option<Self> {
        let is_plain = |i: usize| rows.get(i, i) > 0.0 && rows.get(i, i) >= max_abs(rows.row_values(i));
        if (0..roles.len()).all(|i| roles[i] != Role::Free || is_plain(i)) {
            return None;
        }
        let survey = Survey { rows, roles };
        let stated = survey.signed((0..roles.len()).collect());
        let clashes = if rows.values().len() <= MOST_ENTRIES { survey.clashes(&stated) } else { 0 };
        // The user's own order knows more than a small difference shows.
        let other = (clashes > 0).then(|| survey.signed(survey.natural_order()));
        let other = other.filter(|other| 2 * survey.clashes(other) < clashes);
        other.or(Some(stated).filter(|stated| stated.signs.contains(&-1.0)))
    }

    pub fn of_vector(&self, stated: &[f64]) -> Vec<f64> {
        self.order.iter().zip(&self.signs).map(|(&row, sign)| sign * stated[row]).collect()
    }

    pub fn of_matrix(&self, stated: &Matrix) -> Matrix {
        let mut arranged = stated.clone();
        match &mut arranged {
            Matrix::Dense(dense) => (0..dense.rows)
                .for_each(|i| dense.row_mut(i).copy_from_slice(stated.row_values(self.order[i]))),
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

    /// A message about the arranged conditions, with their stated numbers.
    pub fn reword(&self, text: &str) -> String {
        let renumbered = |part: &str| {
            let (number, rest) = part.split_once(']')?;
            Some(format!("{}]{rest}", self.order.get(number.parse::<usize>().ok()?)?))
        };
        let mut parts = text.split("F[");
        let first = parts.next().unwrap_or_default().to_string();
        parts.fold(first, |all, part| all + "F[" + &renumbered(part).unwrap_or(part.into()))
    }

    /// Makes an outcome speak of the stated conditions.
    pub fn restate(&self, outcome: &mut Outcome) {
        if outcome.message.contains("F[") {
            outcome.message = self.reword(&outcome.message).into();
        }
        if let Some(ray) = &mut outcome.ray {
            let arranged = ray.clone();
            self.order
                .iter()
                .zip(&self.signs)
                .zip(arranged)
                .for_each(|((&row, sign), along)| ray[row] = sign * along);
        }
    }
}

impl Survey<'_> {
    fn free(&self) -> impl Iterator<Item = usize> {
        (0..self.roles.len()).filter(|&i| self.roles[i] == Role::Free)
    }

    /// A diagonal entry should be positive. Where there is none, an entry and its mirror should be opposite.
    fn signed(&self, order: Vec<usize>) -> Arrangement {
        let entry = |i: usize, j: usize| self.rows.get(order[i], j);
        let sign = |value: f64| if value == 0.0 { 0.0 } else { value.signum() };
        let own = |i: usize| if self.roles[i] == Role::Free { sign(entry(i, i)) } else { 1.0 };
        let mut signs: Vec<f64> = (0..order.len()).map(own).collect();
        let mut waiting: VecDeque<usize> = self.free().collect();
        let mut seeds = self.free();
        loop {
            // Equations that nothing ties to a known sign keep that of the first among them.
            let (i, least) = match waiting.pop_front() {
                Some(i) => (i, 0.0),
                None => match seeds.find(|&i| signs[i] == 0.0) {
                    Some(i) => (i, 1.0),
                    None => return Arrangement { order, signs },
                },
            };
            if signs[i] == 0.0 {
                let mut vote = 0.0;
                self.rows.for_row(order[i], |j, own| {
                    vote -= f64::from(self.roles[j] != Role::Fixed) * signs[j] * sign(own) * sign(entry(j, i))
                });
                signs[i] = if vote == 0.0 { least } else { sign(vote) };
                self.rows.for_row(order[i], |j, _| {
                    waiting.extend((signs[i] != 0.0 && signs[j] == 0.0).then_some(j))
                });
            }
        }
    }

    /// The entries that, with their mirrors and the diagonal, show that the matrix is not monotone. Opposite ones that
    /// only differ in size count for less, since the units of an equation may explain that.
    fn clashes(&self, Arrangement { order, signs }: &Arrangement) -> usize {
        let entry = |i: usize, j: usize| signs[i] * self.rows.get(order[i], j);
        let diagonal: Vec<f64> = (0..order.len()).map(|i| entry(i, i)).collect();
        let mut count = 0;
        for i in (0..order.len()).filter(|&i| self.roles[i] != Role::Fixed) {
            self.rows.for_row(order[i], |j, own| {
                if own != 0.0
                    && self.roles[j] != Role::Fixed
                    && [self.roles[i], self.roles[j]].contains(&Role::Free)
                {
                    let [own, mirror] = [signs[i] * own, entry(j, i)];
                    let is_large = (own + mirror).powi(2) > 4.0 * (1.0 + SLACK) * diagonal[i] * diagonal[j];
                    let is_uneven =
                        diagonal[i] * diagonal[j] == 0.0 && (own + mirror).abs() > SLACK * own.abs();
                    count +=
                        if own * mirror >= 0.0 && is_large { SIGN_CLASH } else { usize::from(is_uneven) };
                }
            });
        }
        count
    }

    /// A price has the equation whose row mirrors its column. Any other variable gets one in which it is large.
    fn natural_order(&self) -> Vec<usize> {
        let n = self.roles.len();
        let columns = self.rows.to_sparse().transposed();
        // For each row, the variable that has it.
        let mut places: Vec<Option<usize>> =
            (0..n).map(|i| (self.roles[i] != Role::Free).then_some(i)).collect();
        for _ in 0..ROUNDS {
            if !(self.pair_mirrors(&columns, &mut places, true, false)
                || self.pair_mirrors(&columns, &mut places, false, false))
            {
                break;
            }
        }
        let is_taken = taken(&places);
        let largest: Vec<f64> =
            (0..n).map(|j| columns.row(j).map(|(_, entry)| entry.abs()).fold(0.0, larger)).collect();
        let candidates = |row: usize| {
            let mut own = Vec::new();
            self.rows.for_row(row, |j, entry| {
                own.extend((entry != 0.0 && !is_taken[j]).then(|| (entry.abs() / largest[j], j)))
            });
            own.sort_by(|a, b| b.0.total_cmp(&a.0));
            own.into_iter().map(|(_, j)| j).collect()
        };
        let candidates: Vec<Vec<usize>> =
            (0..n).map(|row| if places[row].is_none() { candidates(row) } else { Vec::new() }).collect();
        places
            .iter_mut()
            .zip(maximum_matching(&candidates, n))
            .for_each(|(place, found)| *place = place.or(found));
        self.pair_mirrors(&columns, &mut places, true, true);
        let is_taken = taken(&places);
        let mut idle = (0..n).filter(|&j| !is_taken[j]);
        let mut order = vec![0; n];
        (0..n).for_each(|row| order[places[row].or_else(|| idle.next()).unwrap_or(row)] = row);
        order
    }

    /// Places the rows that look like a column on the variables that have their rows. Returns whether there were any.
    fn pair_mirrors(
        &self,
        columns: &Sparse,
        places: &mut [Option<usize>],
        by_sizes: bool,
        takes_ties: bool,
    ) -> bool {
        let is_taken = taken(places);
        let looks = |mut entries: Vec<(usize, f64)>| {
            entries.retain(|&(j, entry)| entry != 0.0 && self.roles[j] != Role::Fixed);
            entries.sort_by_key(|entry| entry.0);
            let first = entries.first().map_or(1.0, |first| first.1);
            let size = |entry: f64| if by_sizes { ((entry / first).abs() as f32).to_bits() } else { 0 };
            entries.iter().map(|&(j, entry)| (j, size(entry))).collect::<Vec<_>>()
        };
        let mut alike = BTreeMap::<_, [Vec<usize>; 2]>::new();
        for i in self.free() {
            if places[i].is_none() {
                let mut row = Vec::new();
                self.rows.for_row(i, |j, entry| row.extend(is_taken[j].then_some((j, entry))));
                alike.entry(looks(row)).or_default()[0].push(i);
            }
            if !is_taken[i] {
                let column = columns.row(i).filter_map(|(row, entry)| Some((places[row]?, entry)));
                alike.entry(looks(column.collect())).or_default()[1].push(i);
            }
        }
        let mut has_paired = false;
        for (_, [rows, columns]) in alike.into_iter().filter(|(looks, _)| !looks.is_empty()) {
            if takes_ties || [rows.len(), columns.len()] == [1; 2] {
                has_paired = true;
                rows.into_iter().zip(columns).for_each(|(row, column)| places[row] = Some(column));
            }
        }
        has_paired
    }
}

/// Whether each variable has a row.
fn taken(places: &[Option<usize>]) -> Vec<bool> {
    let mut is_taken = vec![false; places.len()];
    places.iter().flatten().for_each(|&j| is_taken[j] = true);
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

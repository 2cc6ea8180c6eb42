//! Chooses the equations' signs for a given order, and measures how far from monotone the result is.

use std::collections::VecDeque;

use equipoise_linalg::Matrix;

use super::roles::Role;

/// With more entries only the signs are chosen, since a search for the order would cost as much as the solve.
const MAX_ENTRIES: usize = 1 << 20;
/// The penalty for an entry with the wrong sign. One that only differs from its mirror in size costs 1.
const SIGN_PENALTY: usize = 8;
/// The relative tolerance of the test that a 2 × 2 principal submatrix is semidefinite.
const TOLERANCE: f64 = 1e-6;

/// Rounds in which each sign is reconsidered, once all its neighbours have theirs.
const REVIEWS: usize = 3;

/// The matrix with its rows in an order, and each entry's mirror.
struct Mirrored<'a> {
    rows: &'a Matrix,
    roles: &'a [Role],
    order: &'a [usize],
    diagonal: Vec<f64>,
    /// Row after row, with the start of each row.
    mirrors: Vec<f64>,
    starts: Vec<usize>,
}

/// The signs and their penalty, which is zero for a matrix that is too large for another order.
///
/// The diagonal of a Lagrangian's Hessian can have any sign, and then misleads. So where most entries have a mirror of
/// their own size, as in a KKT matrix, signs from the mirrors alone compete.
pub(super) fn best_signs(rows: &Matrix, roles: &[Role], order: &[usize]) -> (Vec<f64>, usize) {
    let matrix = Mirrored::new(rows, roles, order);
    let by_diagonal = matrix.spread_signs(true);
    if rows.values().len() > MAX_ENTRIES {
        return (by_diagonal, 0);
    }
    let penalty = matrix.penalty(&by_diagonal);
    let by_mirrors = (penalty > 0 && matrix.is_mostly_mirrored()).then(|| matrix.spread_signs(false));
    let by_mirrors = by_mirrors.map(|signs| (matrix.penalty(&signs), signs));
    by_mirrors
        .filter(|other| other.0 < penalty)
        .map_or((by_diagonal, penalty), |(penalty, signs)| (signs, penalty))
}

fn sign(value: f64) -> f64 {
    if value == 0.0 { 0.0 } else { value.signum() }
}

impl<'a> Mirrored<'a> {
    fn new(rows: &'a Matrix, roles: &'a [Role], order: &'a [usize]) -> Self {
        let mut mirrors = Vec::with_capacity(rows.values().len());
        let mut starts = Vec::with_capacity(order.len());
        for (i, &row) in order.iter().enumerate() {
            starts.push(mirrors.len());
            rows.for_row(row, |j, _| mirrors.push(rows.get(order[j], i)));
        }
        let diagonal = order.iter().enumerate().map(|(i, &row)| rows.get(row, i)).collect();
        Self { rows, roles, order, diagonal, mirrors, starts }
    }

    /// Visits the column, the value and the mirror of each entry in row i, but for those of fixed variables.
    fn for_row(&self, i: usize, mut visit: impl FnMut(usize, f64, f64)) {
        let mut mirrors = self.mirrors[self.starts[i]..].iter();
        self.rows.for_row(self.order[i], |j, value| {
            if let Some(&mirror) = mirrors.next()
                && value != 0.0
                && self.roles[j] != Role::Fixed
            {
                visit(j, value, mirror)
            }
        });
    }

    fn with_role(&self, accepts: impl Fn(Role) -> bool) -> impl Iterator<Item = usize> {
        (0..self.roles.len()).filter(move |&i| accepts(self.roles[i]))
    }

    fn is_mostly_mirrored(&self) -> bool {
        let mut balance = 0isize;
        for i in self.with_role(|role| role != Role::Fixed) {
            self.for_row(i, |j, value, mirror| {
                if i != j {
                    balance +=
                        if (value.abs() - mirror.abs()).abs() <= TOLERANCE * value.abs() { 1 } else { -1 };
                }
            });
        }
        balance > 0
    }

    /// The sign that row i's neighbours favour. An entry and its mirror should be opposite if either has a zero
    /// diagonal entry, as a constraint's do, and otherwise alike.
    fn vote(&self, i: usize, signs: &[f64]) -> Option<f64> {
        let mut vote = 0.0;
        self.for_row(i, |j, value, mirror| {
            if j != i {
                let wanted = if self.diagonal[i] == 0.0 || self.diagonal[j] == 0.0 { -1.0 } else { 1.0 };
                vote += wanted * signs[j] * sign(value) * sign(mirror);
            }
        });
        (vote != 0.0).then(|| vote.signum())
    }

    /// With `trusts_diagonal`, a diagonal entry that is not zero decides by itself, and is made positive.
    fn spread_signs(&self, trusts_diagonal: bool) -> Vec<f64> {
        let free = || self.with_role(|role| role == Role::Free);
        let initial_sign = |i: usize| match self.roles[i] {
            Role::Free if trusts_diagonal => sign(self.diagonal[i]),
            Role::Free => 0.0,
            _ => 1.0,
        };
        let mut signs: Vec<f64> = (0..self.order.len()).map(initial_sign).collect();
        let mut waiting: VecDeque<usize> = free().collect();
        let mut seeds = free();
        loop {
            // Signs spread breadth first. In a component that no known sign reaches, the first equation keeps its own.
            let (i, default_sign) = match waiting.pop_front() {
                Some(i) => (i, 0.0),
                None => match seeds.find(|&i| signs[i] == 0.0) {
                    Some(i) => (i, 1.0),
                    None => break,
                },
            };
            if signs[i] == 0.0 {
                signs[i] = self.vote(i, &signs).unwrap_or(default_sign);
                if signs[i] != 0.0 {
                    self.rows.for_row(self.order[i], |j, _| waiting.extend((signs[j] == 0.0).then_some(j)));
                }
            }
        }
        for _ in 0..if trusts_diagonal { 0 } else { REVIEWS } {
            let before = signs.clone();
            for i in free() {
                signs[i] = self.vote(i, &signs).unwrap_or(signs[i]);
            }
            if signs == before {
                break;
            }
        }
        signs
    }

    /// A penalty for the entries that show that the matrix is not monotone, by (Mᵢⱼ + Mⱼᵢ)² > 4 Mᵢᵢ Mⱼⱼ. Entries of
    /// opposite sign that only differ in size cost less, since the units of an equation may explain that.
    fn penalty(&self, signs: &[f64]) -> usize {
        let mut total = 0;
        for i in self.with_role(|role| role != Role::Fixed) {
            self.for_row(i, |j, value, mirror| {
                if self.roles[i] == Role::Free || self.roles[j] == Role::Free {
                    let (value, mirror) = (signs[i] * value, signs[j] * mirror);
                    let diagonals = signs[i] * self.diagonal[i] * signs[j] * self.diagonal[j];
                    let is_indefinite = (value + mirror).powi(2) > 4.0 * (1.0 + TOLERANCE) * diagonals;
                    let is_uneven = diagonals == 0.0 && (value + mirror).abs() > TOLERANCE * value.abs();
                    total += if value * mirror >= 0.0 && is_indefinite {
                        SIGN_PENALTY
                    } else {
                        usize::from(is_uneven)
                    };
                }
            });
        }
        total
    }
}

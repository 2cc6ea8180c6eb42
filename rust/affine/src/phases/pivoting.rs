//! Complementary pivoting, for small problems that are not monotone: Lemke's method, and the
//! Lemke-Howson start that bimatrix games need. It only proposes an active set.

use equipoise_linalg::Dense;
use equipoise_linalg::vector::{max_abs, uniform_hash};
use equipoise_problem::{Result, Watch};

use crate::face::Face;
use crate::search::Search;
use crate::system::System;

/// The largest system that is tried.
pub(crate) const LARGEST: usize = 600;

/// Constraint rows are relaxed by only this share, so that on a bounded set the path can't end in a ray.
const ROW_COVER: f64 = 1e-5;
/// The constants differ by this share of the data, which breaks ties that could make the path cycle.
const PERTURBATION: f64 = 1e-10;
/// An entry below this share of its column's largest is a rounding error.
const LEAST_PIVOT: f64 = 1e-11;

/// basic = table · (nonbasic, 1). Slacks have labels below n, variables from n, the artificial one 2n.
struct Tableau {
    table: Dense,
    basic: Vec<usize>,
    nonbasic: Vec<usize>,
}

/// The system as a standard LCP in y ≥ 0, with z[index] = origin[index] + Σ sign · y.
struct Standard {
    origin: Vec<f64>,
    /// The index and sign of each leading y. The others are multipliers of upper bounds.
    parts: Vec<(usize, f64)>,
}

pub(crate) fn pivot(search: &mut Search, attempt: usize, face: &mut Face) -> Result<bool> {
    if face.z.len() > LARGEST || !search.system.is_explicit() || !search.system.cones.is_empty() {
        return Ok(false);
    }
    for missing_label in [None, Some(attempt)] {
        let (standard, mut tableau) = standard_form(search.system, attempt)?;
        if tableau.follow_path(missing_label, search.monitor.watch())? {
            let n = tableau.basic.len();
            let mut z = standard.origin;
            for (row, label) in tableau.basic.iter().enumerate() {
                if let Some(&(index, sign)) = label.checked_sub(n).and_then(|k| standard.parts.get(k)) {
                    z[index] += sign * tableau.table[(row, n + 1)];
                }
            }
            face.seed(search.system, &z);
            if face.solve(search, 4)? {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

fn standard_form(system: &System, attempt: usize) -> Result<(Standard, Tableau)> {
    let mut origin = vec![0.0; system.len()];
    let mut parts = Vec::new();
    let mut capped = Vec::new();
    for (i, (&lower, &upper)) in system.lower.iter().zip(&system.upper).enumerate() {
        origin[i] = [lower, upper].into_iter().find(|bound| bound.is_finite()).unwrap_or(0.0);
        match (lower.is_finite(), upper.is_finite()) {
            _ if lower == upper => {}
            (true, has_upper) => {
                capped.extend(has_upper.then_some((parts.len(), upper - lower)));
                parts.push((i, 1.0));
            }
            (false, true) => parts.push((i, -1.0)),
            (false, false) => parts.extend([(i, 1.0), (i, -1.0)]),
        }
    }
    let n = parts.len() + capped.len();
    let mut slack = vec![0.0; system.len()];
    system.slack(&origin, &mut slack);
    let mut table = Dense::zeros(n, n + 2)?;
    for (row, &(i, sign)) in parts.iter().enumerate() {
        parts
            .iter()
            .enumerate()
            .for_each(|(k, &(j, other))| table[(row, k)] = sign * other * system.matrix.get(i, j));
        let cover = if attempt == 0 { 1.0 } else { 0.05 + uniform_hash(attempt * n + row).powi(2) };
        table[(row, n)] = if i < system.primal { cover } else { ROW_COVER * cover };
        table[(row, n + 1)] = sign * slack[i];
    }
    for (row, &(k, width)) in (parts.len()..).zip(&capped) {
        table[(k, row)] = 1.0;
        table[(row, k)] = -1.0;
        table[(row, n + 1)] = width;
    }
    (0..n).for_each(|row| {
        table[(row, n + 1)] += PERTURBATION * system.typical * (0.5 + uniform_hash(row + 7 * attempt))
    });
    Ok((
        Standard { origin, parts },
        Tableau { table, basic: (0..n).collect(), nonbasic: (n..=2 * n).collect() },
    ))
}

impl Tableau {
    /// Brings in the artificial variable or a missing label, and pivots until it or its complement leaves.
    fn follow_path(&mut self, missing_label: Option<usize>, watch: &Watch) -> Result<bool> {
        let n = self.basic.len();
        if (0..n).all(|row| self.table[(row, n + 1)] >= 0.0) {
            return Ok(true);
        }
        let first = missing_label.map_or(2 * n, |label| n + label % n);
        let mut entering = first;
        let mut lifts = if missing_label.is_some() { 2 } else { 1 };
        for _ in 0..200 + 100 * n {
            watch.poll(n * n)?;
            let Some(column) = self.nonbasic.iter().position(|&label| label == entering) else { break };
            let entries: Vec<f64> = (0..n).map(|row| self.table[(row, column)]).collect();
            let tiny = LEAST_PIVOT * max_abs(&entries);
            let ratio = |row: usize| -self.table[(row, n + 1)] / entries[row];
            // The first pivots lift negative rows to zero; the others go as far as the rows allow.
            let lifted = (0..n).filter(|&row| lifts > 0 && entries[row] > tiny && ratio(row) > 0.0);
            let blocking = (0..n).filter(|&row| entries[row] < -tiny);
            let by_ratio = |a: &usize, b: &usize| ratio(*a).total_cmp(&ratio(*b));
            let Some(row) = lifted.max_by(by_ratio).or_else(|| blocking.min_by(by_ratio)) else { break };
            lifts -= i32::from(lifts > 0);
            let leaving = self.exchange(row, column);
            entering = if leaving < n { leaving + n } else { leaving - n };
            if leaving == first || (missing_label.is_some() && entering == first) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns the label that leaves the basis.
    fn exchange(&mut self, row: usize, column: usize) -> usize {
        self.table.exchange(row, column, &mut vec![0.0; self.table.cols]);
        std::mem::swap(&mut self.basic[row], &mut self.nonbasic[column]);
        self.nonbasic[column]
    }
}

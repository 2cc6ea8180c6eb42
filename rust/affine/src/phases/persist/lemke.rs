//! Lemke's (1965) complementary pivoting, for small problems that are not monotone. It only proposes an active set.
//!
//! The system becomes a standard LCP with a covering vector c and an artificial variable t:
//!
//! ```text
//! s = M y + c t + q,    0 ≤ s ⊥ y ≥ 0.
//! ```
//!
//! Each pivot brings in the complement of the variable that has just left the basis, until t leaves. On the LCP of a
//! bimatrix game that ends in a ray, so the start of Lemke and Howson (1964) is tried too. It brings in one yᵢ, the
//! *missing label*, instead of t.

use equipoise_linalg::Dense;
use equipoise_linalg::vector::{max_abs, uniform_hash};
use equipoise_problem::{Result, Watch};

use crate::search::EngineSearch;
use crate::system::System;
use crate::working_set::WorkingSet;

pub(super) const MAX_UNKNOWNS: usize = 600;

/// The covering vector is smaller by this factor in constraint rows, so that on a bounded set the path can't end in a ray.
const ROW_COVER: f64 = 1e-5;
/// The constants are perturbed by about this fraction of the data, which breaks ties that could make the path cycle.
const PERTURBATION: f64 = 1e-10;
/// An entry below this fraction of its column's largest is a rounding error.
const PIVOT_TOLERANCE: f64 = 1e-11;

/// basic = table · (nonbasic, 1). The slacks s have the labels below n, the y those from n on, and t has 2n.
struct LemkeTableau {
    table: Dense,
    basic: Vec<usize>,
    nonbasic: Vec<usize>,
}

/// The change of variables to the standard LCP: z[index] = origin[index] + Σ sign · y.
struct Substitution {
    origin: Vec<f64>,
    /// The index and the sign of each leading y. The other y are the multipliers of upper bounds.
    parts: Vec<(usize, f64)>,
}

/// Follows both kinds of path, and finishes from their ends. Returns whether a point was accepted.
pub(super) fn solve(search: &mut EngineSearch, attempt: usize, working: &mut WorkingSet) -> Result<bool> {
    if working.z.len() > MAX_UNKNOWNS || !search.system.is_explicit() || !search.system.cones.is_empty() {
        return Ok(false);
    }
    for missing_label in [None, Some(attempt)] {
        let (substitution, mut tableau) = standard_form(search.system, attempt)?;
        if !tableau.follow_path(missing_label, search.monitor.watch())? {
            continue;
        }
        let n = tableau.basic.len();
        let mut z = substitution.origin;
        for (row, label) in tableau.basic.iter().enumerate() {
            if let Some(&(index, sign)) = label.checked_sub(n).and_then(|k| substitution.parts.get(k)) {
                z[index] += sign * tableau.table[(row, n + 1)];
            }
        }
        working.seed(search.system, &z);
        if working.solve(search, 4)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The first tableau, [M c q]. The first attempt has a covering vector of ones, and the others have pseudo-random ones.
fn standard_form(system: &System, attempt: usize) -> Result<(Substitution, LemkeTableau)> {
    let mut origin = vec![0.0; system.len()];
    let mut parts = Vec::new();
    // Each y that has an upper bound, with that bound.
    let mut capped = Vec::new();
    for (i, (&lower, &upper)) in system.lower.iter().zip(&system.upper).enumerate() {
        origin[i] = [lower, upper].into_iter().find(|bound| bound.is_finite()).unwrap_or(0.0);
        match (lower.is_finite(), upper.is_finite()) {
            _ if lower == upper => {}
            (true, has_upper) => {
                if has_upper {
                    capped.push((parts.len(), upper - lower));
                }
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
    for (row, &(i, row_sign)) in parts.iter().enumerate() {
        for (column, &(j, column_sign)) in parts.iter().enumerate() {
            table[(row, column)] = row_sign * column_sign * system.matrix.get(i, j);
        }
        let cover = if attempt == 0 { 1.0 } else { 0.05 + uniform_hash(attempt * n + row).powi(2) };
        table[(row, n)] = if i < system.primal { cover } else { ROW_COVER * cover };
        table[(row, n + 1)] = row_sign * slack[i];
    }
    for (row, &(k, width)) in (parts.len()..).zip(&capped) {
        table[(k, row)] = 1.0;
        table[(row, k)] = -1.0;
        table[(row, n + 1)] = width;
    }
    for row in 0..n {
        table[(row, n + 1)] += PERTURBATION * system.typical_datum * (0.5 + uniform_hash(row + 7 * attempt));
    }
    let tableau = LemkeTableau { table, basic: (0..n).collect(), nonbasic: (n..=2 * n).collect() };
    Ok((Substitution { origin, parts }, tableau))
}

impl LemkeTableau {
    /// Brings in the artificial variable or a missing label, and pivots until it or its complement leaves. False
    /// if the path ends in a ray or is too long.
    fn follow_path(&mut self, missing_label: Option<usize>, watch: &Watch) -> Result<bool> {
        let n = self.basic.len();
        if (0..n).all(|row| self.table[(row, n + 1)] >= 0.0) {
            return Ok(true);
        }
        let first = missing_label.map_or(2 * n, |label| n + label % n);
        let mut entering = first;
        let mut feasibility_pivots = if missing_label.is_some() { 2 } else { 1 };
        for _ in 0..200 + 100 * n {
            watch.poll(n * n)?;
            let Some(column) = self.nonbasic.iter().position(|&label| label == entering) else { break };
            let entries: Vec<f64> = (0..n).map(|row| self.table[(row, column)]).collect();
            let tiny = PIVOT_TOLERANCE * max_abs(&entries);
            let ratio = |row: usize| -self.table[(row, n + 1)] / entries[row];
            // The first pivots raise the negative basic variables to zero. The others use the minimum ratio test.
            let infeasible =
                (0..n).filter(|&row| feasibility_pivots > 0 && entries[row] > tiny && ratio(row) > 0.0);
            let blocking = (0..n).filter(|&row| entries[row] < -tiny);
            let by_ratio = |a: &usize, b: &usize| ratio(*a).total_cmp(&ratio(*b));
            let Some(row) = infeasible.max_by(by_ratio).or_else(|| blocking.min_by(by_ratio)) else { break };
            feasibility_pivots -= i32::from(feasibility_pivots > 0);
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

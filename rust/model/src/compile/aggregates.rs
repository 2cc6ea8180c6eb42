//! The Jacobian with aggregates as further unknowns.
//!
//! Total output, a price index or a running sum links every variable to every force, but adds only one to the rank of
//! the coupling. With the aggregates a = A(x, a) as unknowns the matrix stays sparse, and the plain Jacobian is its
//! Schur complement:
//!
//! ```text
//!   [  ∂F/∂x      ∂F/∂a   ]
//!   [ −∂A/∂x    I − ∂A/∂a ]
//! ```

use equipoise_expression::{Binary, Id, Leaf, Program, Scratch, SparseJacobian, Tape};
use equipoise_linalg::{Sparse, memory, zeros};
use equipoise_problem::linear::Aggregation;
use equipoise_problem::{Result, Watch};

use super::function::JacobianPlan;
use crate::description::Description;

/// A Jacobian with fewer entries, in all or in a row, is quick to factor as it is, and is not searched for aggregates.
pub(super) const FEWEST_ENTRIES: f64 = 20_000.0;
pub(super) const FEWEST_PER_ROW: f64 = 16.0;

pub(crate) struct Aggregated {
    jacobian: SparseJacobian,
    /// The numbers of outputs and of variables. The aggregates' rows and columns follow theirs.
    rows: usize,
    n: usize,
}

/// How the Jacobian of a program's first outputs in its first variables is formed.
pub(super) enum DerivativePlan {
    Explicit(JacobianPlan),
    Augmented(Aggregated),
}

impl DerivativePlan {
    /// With the aggregates, if any are worth keeping.
    pub fn new(
        program: &Program,
        shape: [usize; 2],
        kept: Option<Aggregated>,
        watch: &Watch,
    ) -> Result<Self> {
        match kept {
            Some(aggregated) => Ok(Self::Augmented(aggregated)),
            None => JacobianPlan::of_variables(program, shape, watch).map(Self::Explicit),
        }
    }
}

/// Whether constraints have far more entries than operations. Aggregates cost them the methods that need rows on x alone,
/// so they must save much.
pub(super) fn has_long_shared_sums(program: &Program, n: usize) -> Result<bool> {
    const LEAST_GAIN: f64 = 8.0;
    let rows = program.output_count();
    let fewest = FEWEST_ENTRIES.max(LEAST_GAIN * program.product_work() as f64);
    Ok(rows as f64 * n as f64 >= fewest && rows as f64 * program.row_estimate(rows)?[1] >= fewest)
}

/// The roots with a variable in place of each aggregate, from `first` on, and then for each aggregate its variable less
/// its formula. `note` gets each node and its copy.
pub(crate) fn with_variables_for(
    tape: &mut Tape,
    aggregates: &[Id],
    first: usize,
    roots: &[Id],
    mut note: impl FnMut(Id, Id),
) -> Result<Vec<Id>> {
    let mut definitions = Vec::new();
    let mut lifted = tape.rewrite(&[roots, aggregates].concat(), |tape, old, new| {
        note(old, new);
        let Ok(k) = aggregates.binary_search(&old) else { return Ok(new) };
        let variable = tape.leaf(Leaf::Variable, first + k)?;
        definitions.push(tape.binary(Binary::Subtract, variable, new)?);
        Ok(variable)
    })?;
    lifted.splice(roots.len().., definitions);
    Ok(lifted)
}

impl Aggregated {
    /// For a program's first outputs and variables. `None` if they have no aggregates.
    pub fn new(program: &Program, [rows, n]: [usize; 2], watch: &Watch) -> Result<Option<Self>> {
        let jacobian = watch.pausing(|pause| SparseJacobian::with_aggregates(program, [rows, n], pause))?;
        Ok(jacobian.map(|jacobian| Self { jacobian, rows, n }))
    }

    /// For linear constraints.
    pub fn of_rows(program: &Program, n: usize, watch: &Watch) -> Result<Option<Self>> {
        if has_long_shared_sums(program, n)? {
            Self::new(program, [program.output_count(), n], watch)
        } else {
            Ok(None)
        }
    }

    pub fn size(&self) -> Aggregation {
        Aggregation {
            aggregates: self.jacobian.starts.len() - 1 - self.rows,
            depth: 1,
            entries: self.jacobian.columns.len(),
        }
    }

    /// The augmented matrix. Its block for the aggregates is lower triangular, and its pattern is always the same.
    pub fn matrix(&self, program: &Program, values: &[f64], scratch: &mut Scratch) -> Result<Sparse> {
        let mut matrix = self.pattern()?;
        matrix.values = zeros(matrix.indices.len())?;
        self.write(program, values, scratch, &mut matrix.values);
        Ok(matrix)
    }

    /// The same without values.
    pub fn pattern(&self) -> Result<Sparse> {
        let SparseJacobian { starts, columns, .. } = &self.jacobian;
        memory::require::<f64>(self.jacobian.scratch_size() + 3 * columns.len())?;
        let mut pattern =
            Sparse { rows: starts.len() - 1, ..Sparse::with_cols(self.n + self.size().aggregates) };
        for (i, ends) in starts.windows(2).enumerate() {
            pattern.indices.extend(&columns[ends[0]..ends[1]]);
            pattern.indices.extend(i.checked_sub(self.rows).map(|k| self.n + k));
            pattern.starts.push(pattern.indices.len());
        }
        Ok(pattern)
    }

    /// Writes the entries of that pattern.
    pub fn write(&self, program: &Program, values: &[f64], scratch: &mut Scratch, entries: &mut [f64]) {
        self.jacobian.evaluate(program, values, scratch, entries);
        // Each aggregate's row moves up by the ones of the rows before it.
        for (k, ends) in self.jacobian.starts[self.rows..].windows(2).enumerate().rev() {
            entries[ends[1] + k] = 1.0;
            (ends[0]..ends[1]).rev().for_each(|at| entries[at + k] = -entries[at]);
        }
    }

    /// The gradient of each aggregate in the variables that have a `key`, ordered by that.
    fn gradients(
        &self,
        matrix: &Sparse,
        key: impl Fn(usize) -> Option<usize>,
        watch: &Watch,
    ) -> Result<Vec<Vec<(usize, f64)>>> {
        let mut gradients = Vec::<Vec<(usize, f64)>>::new();
        let (mut row, mut taken) = (Vec::new(), 0);
        for i in self.n..matrix.rows {
            for (j, partial) in matrix.row(i).filter(|&(j, _)| j != i && (j >= self.n || key(j).is_some())) {
                let direct = [(j, 1.0)];
                let entries = j.checked_sub(self.n).map_or(&direct[..], |k| &gradients[k]);
                row.extend(entries.iter().map(|&(j, entry)| (j, -partial * entry)));
            }
            require_more(&mut taken, row.len(), watch)?;
            let mut summed = Sparse::with_cols(self.n);
            summed.push_row(&mut row);
            let mut gradient: Vec<_> = summed.row(0).collect();
            gradient.sort_by_key(|entry| key(entry.0));
            gradients.push(gradient);
        }
        Ok(gradients)
    }

    /// Eliminates the aggregates from that matrix, but only within the diagonal blocks of these players, and in their
    /// columns of the multipliers' and the kinks' rows.
    pub fn players_part(
        &self,
        matrix: &Sparse,
        model: &Description,
        players: &[usize],
        watch: &Watch,
    ) -> Result<Sparse> {
        let mut choosers = vec![None; self.n];
        for &number in players {
            model.players[number].controls.iter().for_each(|&i| choosers[i] = Some(number));
        }
        // Each player's entries lie side by side.
        let gradients = self.gradients(matrix, |j| choosers[j], watch)?;
        // The entries that stand for column j in row i, unless that column stays as it is.
        let eliminated = |i: usize, j: usize| -> Option<&[(usize, f64)]> {
            let chooser = choosers[i];
            let gradient = j.checked_sub(self.n).map(|k| &gradients[k][..]);
            match chooser {
                Some(_) if gradient.is_none() => (choosers[j] != chooser).then_some(&[]),
                Some(_) => gradient.map(|all| {
                    let rest = &all[all.partition_point(|entry| choosers[entry.0] < chooser)..];
                    &rest[..rest.partition_point(|entry| choosers[entry.0] == chooser)]
                }),
                None if i < model.dim() => Some(&[]),
                None => gradient,
            }
        };
        let length =
            |i: usize| matrix.row(i).map(|(j, _)| eliminated(i, j).map_or(1, <[_]>::len)).sum::<usize>();
        memory::require::<f64>(4 * (0..self.n).map(|i| length(i).min(model.dim())).sum::<usize>())?;
        let (mut part, mut row) = (Sparse::with_cols(self.n), Vec::new());
        for i in 0..self.n {
            for (j, partial) in matrix.row(i) {
                let direct = [(j, 1.0)];
                row.extend(
                    eliminated(i, j).unwrap_or(&direct).iter().map(|&(j, entry)| (j, partial * entry)),
                );
            }
            watch.poll(8 * row.len())?;
            part.push_row(&mut row);
        }
        Ok(part)
    }
}

/// Counts further entries of a matrix that grows row by row, and fails once it would outgrow the memory or the time.
fn require_more(taken: &mut usize, more: usize, watch: &Watch) -> Result<()> {
    if (*taken + more).next_power_of_two() > taken.next_power_of_two() {
        memory::require::<f64>(4 * (*taken + more))?;
    }
    *taken += more;
    watch.poll(8 * more)
}

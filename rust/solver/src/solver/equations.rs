//! Solves an affine variational inequality with its equations reordered and signed as [`Arrangement::find`] suggests.

use equipoise_problem::{Method, Outcome, Problem, Result, Watch, bifunction};

use super::{ArrangedOperator, EquationOrder, Solver};
use crate::arrangement::{Arrangement, Role};

/// The role of each variable, or `None` if no equation may be moved.
fn roles(problem: &Problem) -> Option<Vec<Role>> {
    let region = &problem.region;
    let role = |i: usize| match (region.lower[i], region.upper[i]) {
        (f64::NEG_INFINITY, f64::INFINITY) => Role::Free,
        (lower, upper) if lower == upper => Role::Fixed,
        _ => Role::Bound,
    };
    let mut free = (0..region.dim).filter(|&i| role(i) == Role::Free).count();
    if free == 0 || !problem.f.terms.is_empty() || region.has_callables() {
        return None;
    }
    let mut roles: Vec<Role> =
        (0..region.width()).map(|i| if i < region.dim { role(i) } else { Role::Bound }).collect();
    for row in 0..region.row_count() {
        region.for_row(row, |i, _| {
            if roles[i] == Role::Free {
                roles[i] = Role::Bound;
                free -= 1;
            }
        });
        if free == 0 {
            return None;
        }
    }
    roles.truncate(region.dim);
    Some(roles)
}

impl Solver {
    /// One run on the present data. Unlike [`Self::solve`], it never relaxes rows that conflict by rounding.
    pub fn attempt(&mut self, watch: &Watch) -> Result<Outcome> {
        if let EquationOrder::Unknown = self.equation_order {
            self.equation_order = self.arrange()?;
        }
        let EquationOrder::Rearranged(arranged) = &mut self.equation_order else { return self.run(watch) };
        arranged.f.q = arranged.arrangement.of_vector(&self.problem.f.q);
        let stated = std::mem::replace(&mut self.problem.f, arranged.f.clone());
        let mut outcome = self.run(watch);
        self.problem.f = stated;
        // The engine has factored the rearranged system. Sensitivities refer to the stated one, so they can't reuse that.
        self.memory.leave_solution();
        if let (EquationOrder::Rearranged(arranged), Ok(outcome)) = (&self.equation_order, &mut outcome) {
            arranged.arrangement.restate(outcome);
        }
        outcome
    }

    /// To be called when the matrix or the bounds have changed.
    pub(super) fn forget_arrangement(&mut self) {
        if let EquationOrder::Rearranged(_) = std::mem::take(&mut self.equation_order) {
            self.start_afresh();
        }
    }

    fn arrange(&mut self) -> Result<EquationOrder> {
        let f = &self.problem.f;
        let matrix =
            f.matrix().filter(|_| f.kernel.is_plain_operator() && self.options.method == Method::Auto);
        let Some(matrix) = matrix else { return Ok(EquationOrder::AsStated) };
        let arrangement = roles(&self.problem).and_then(|roles| Arrangement::find(matrix, &roles));
        let Some(arrangement) = arrangement else { return Ok(EquationOrder::AsStated) };
        let f = bifunction::with_operator(arrangement.of_matrix(matrix), None, Vec::new())?;
        self.start_afresh();
        Ok(EquationOrder::Rearranged(Box::new(ArrangedOperator { arrangement, f })))
    }
}

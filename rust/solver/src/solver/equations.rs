//! A plain operator is solved with its equations in their best arrangement.

use equipoise_problem::{Method, Outcome, Problem, Result, Watch, bifunction};

use super::{Arranged, Solver};
use crate::arrangement::{Arrangement, Role};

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
    /// One run on the data as they are.
    pub fn attempt(&mut self, watch: &Watch) -> Result<Outcome> {
        if let Arranged::Unknown = self.arranged {
            self.arranged = self.arrange()?;
        }
        let Arranged::Otherwise(other) = &mut self.arranged else { return self.run(watch) };
        other.1.q = other.0.of_vector(&self.problem.f.q);
        let stated = std::mem::replace(&mut self.problem.f, other.1.clone());
        let mut outcome = self.run(watch);
        self.problem.f = stated;
        // The engine's factors are not those of the stated conditions, which derivatives speak of.
        self.memory.leave_solution();
        if let (Arranged::Otherwise(other), Ok(outcome)) = (&self.arranged, &mut outcome) {
            other.0.restate(outcome);
        }
        outcome
    }

    /// The matrix or the bounds have changed.
    pub(super) fn forget_arrangement(&mut self) {
        if let Arranged::Otherwise(_) = std::mem::take(&mut self.arranged) {
            self.start_afresh();
        }
    }

    fn arrange(&mut self) -> Result<Arranged> {
        let f = &self.problem.f;
        let matrix =
            f.matrix().filter(|_| f.kernel.is_plain_operator() && self.options.method == Method::Auto);
        let Some((matrix, arrangement)) =
            matrix.and_then(|matrix| Some((matrix, Arrangement::find(matrix, &roles(&self.problem)?)?)))
        else {
            return Ok(Arranged::AsStated);
        };
        let f = bifunction::with_operator(arrangement.of_matrix(matrix), None, Vec::new())?;
        self.start_afresh();
        Ok(Arranged::Otherwise(Box::new((arrangement, f))))
    }
}

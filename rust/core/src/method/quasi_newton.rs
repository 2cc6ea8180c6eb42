//! The default method's cheapest phase for a nonlinear operator: Anderson steps, one evaluation each.

use equipoise_linalg::vector::max_abs;

use super::Run;
use super::driver::Gate;
use crate::anderson::{ForwardBackward, Iterate, accelerate};
use crate::bifunction::Section;
use crate::error::attempt;
use crate::residual::Candidate;
use crate::{Error, Result, Status};

struct Outer<'a, 'run> {
    run: &'a mut Run<'run>,
    section: Section,
    gate: Gate,
    steps_left: usize,
    is_first: bool,
}

impl ForwardBackward for Outer<'_, '_> {
    fn forward(&mut self, x: &[f64], out: &mut [f64]) -> Result<()> {
        self.run.problem.f.operator_at(x, &mut self.section, out, self.run.cx)?;
        self.run.check_fading(out)
    }

    fn backward(&mut self, point: &[f64], step: f64, out: &mut [f64]) -> Result<()> {
        self.run.work.subproblems.backward(self.run.problem, point, step, out, self.run.cx.watch)
    }

    fn restore(&mut self, x: &mut [f64]) -> Result<()> {
        let outside = x.to_vec();
        self.run.project(&outside, x)
    }

    fn visit(&mut self, iterate: &Iterate, step: f64) -> Result<bool> {
        if std::mem::take(&mut self.is_first) {
            return Ok(false);
        }
        let (run, rate) = (&mut *self.run, iterate.motion / step);
        let is_cheap = run.problem.has_multipliers() && run.problem.region.row_count() == 0;
        self.steps_left -= 1;
        // So far out, only the units that a Jacobian reveals can tell a solution from a runaway.
        if run.problem.region.is_polyhedral()
            && max_abs(&iterate.x) > 1e4 * run.work.judge.units.reach()
            && iterate.x.len() <= 200
        {
            return Ok(true);
        }
        if (is_cheap && !run.work.subproblems.is_nonsmooth)
            || self.gate.is_open(rate, run.options.tol)
            || run.options.is_observed()
        {
            self.gate.note(rate, run.offer(Candidate { x: &iterate.x, force: &iterate.force, rows: None })?);
        }
        run.record(&iterate.x, f64::NAN)?;
        if !run.is_solved() {
            run.check_limit()?;
        }
        Ok(run.is_solved() || self.steps_left == 0)
    }
}

pub(super) fn quasi_newton(run: &mut Run) -> Result<bool> {
    run.enter()?;
    run.check_limit()?;
    let (n, start) = (run.problem.dim(), run.x().to_vec());
    let mut force = vec![0.0; n];
    run.problem.f.operator(&run.work.here, &mut force, run.cx)?;
    run.work.judge.units.measure(run.problem, (&start, &force), true, run.cx)?;
    let mut step = run.work.judge.units.natural_step();
    // A Jacobian by differences costs n evaluations, so a larger problem gets more patience.
    let size = if run.problem.is_explicit() { n } else { n + 200 };
    let (patience, steps_left) = (6 + size.min(600) / 8, 40 + 4 * size.min(1000));
    let mut outer =
        Outer { run, section: Section::new(n), gate: Gate::default(), steps_left, is_first: true };
    match attempt(accelerate(&mut outer, &start, &force, &mut step, patience)) {
        Ok(_) | Err(Error::Halt(Status::Diverged, _)) => Ok(run.is_solved()),
        Err(error) => Err(error),
    }
}

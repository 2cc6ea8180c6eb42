//! The methods, and the state of a run that they share.

mod affine;
mod auto;
mod cut;
mod driver;
mod extragradient;
mod linesearch;
mod newton;
mod quasi_newton;
mod run;
mod step_size;
mod zero_sum;

pub(crate) use affine::{Kept, find_units};
pub(crate) use newton::jacobian_at;
pub(crate) use run::{Run, Workspace};

use crate::{Method, Result};

/// Returns normally once `run.x` is solved, and otherwise with the error that says why not.
pub(crate) fn solve(run: &mut Run) -> Result<()> {
    iterate(run)?;
    // A point within the tolerance of every row doesn't show that the rows have a common point.
    if run.work.judge.infeasibility > 1e-11 { run.examine_set() } else { Ok(()) }
}

fn iterate(run: &mut Run) -> Result<()> {
    if run.options.method == Method::Auto {
        return auto::solve(run);
    }
    find_units(run)?;
    run.enter()?;
    let mut progress = driver::Progress::default();
    if run.options.method == Method::Extragradient {
        driver::drive(&mut extragradient::Extragradient::new(run)?, run, &mut progress, usize::MAX).map(drop)
    } else {
        driver::drive(&mut linesearch::LineSearch::new(run)?, run, &mut progress, usize::MAX).map(drop)
    }
}

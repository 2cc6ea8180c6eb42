//! The methods, and the state of a run that they share.

mod affine;
mod auto;
mod best;
mod cut;
mod driver;
mod dual_active_set;
mod extragradient;
mod friction;
mod game_start;
mod interior;
mod judging;
mod linesearch;
mod newton;
mod quasi_newton;
mod run;
mod scale;
mod semismooth;
mod start;
mod step_size;

pub(crate) use affine::Kept;
pub(crate) use newton::dual_at;
pub(crate) use run::{Run, Workspace};

use crate::{Method, Result};

/// Returns normally once the iterate has passed the verdict, and otherwise with the error that says why not.
pub(crate) fn solve(run: &mut Run) -> Result<()> {
    if run.options.method == Method::Auto {
        return auto::solve(run);
    }
    run.enter()?;
    let mut progress = driver::Progress::default();
    if run.options.method == Method::Extragradient {
        driver::drive(&mut extragradient::Extragradient::new(run)?, run, &mut progress, usize::MAX).map(drop)
    } else {
        driver::drive(&mut linesearch::LineSearch::new(run)?, run, &mut progress, usize::MAX).map(drop)
    }
}

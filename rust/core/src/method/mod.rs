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
mod start;
mod step_size;
mod zero_sum;

use equipoise_linalg::vector::{between, max_abs};

pub(crate) use affine::{Kept, find_units};
pub(crate) use newton::jacobian_at;
pub(crate) use run::{Run, Workspace};

use crate::bifunction::Section;
use crate::error::defined;
use crate::{Method, Result};

/// Returns normally once `run.x` is solved, and otherwise with the error that says why not.
pub(crate) fn solve(run: &mut Run) -> Result<()> {
    let start = run.problem.f.has_callables().then(|| run.x().to_vec());
    iterate(run)?;
    if let Some(start) = start {
        rule_out_underflow(run, start)?;
    }
    // A point within the tolerance of every row doesn't show that the rows have a common point.
    if run.work.judge.infeasibility > 1e-11 { run.examine_set() } else { Ok(()) }
}

/// Where the operator is zero all around x, it may only have underflowed. Then it fades on the way there.
fn rule_out_underflow(run: &mut Run, mut outside: Vec<f64>) -> Result<()> {
    if max_abs(&run.work.judge.units.sizes) > 0.0 || run.iterations == 0 {
        return Ok(());
    }
    run.problem.region.clip(&mut outside);
    let (mut inside, mut middle, mut force) = (run.x().to_vec(), outside.clone(), outside.clone());
    let mut section = Section::new(inside.len());
    for _ in 0..30 {
        between(&outside, 0.5, &inside, &mut middle);
        let is_defined =
            defined(run.problem.f.operator_at(&middle, &mut section, &mut force, run.cx))?.is_some();
        run.check_fading(&force)?;
        (if is_defined && max_abs(&force) == 0.0 { &mut inside } else { &mut outside })
            .copy_from_slice(&middle);
    }
    Ok(())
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

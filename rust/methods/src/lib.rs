//! The methods, which move an iterate until the verdict accepts it.
//!
//! [`Run`] holds the iterate. `paper` has the two algorithms of Quoc and Muu, and `stages` the second-order steps.
//! `plan` lists the default method's stages for each kind of problem, and `driver` runs such a list.

mod best;
mod driver;
mod paper;
mod plan;
mod run;
mod stages;

use equipoise_problem::{Method, Result};
pub use run::{Run, Start, Workspace};
pub use stages::{Memory, dual_at, enter_domain};

/// Returns normally once the iterate has passed the verdict, and otherwise with the error that says why not.
pub fn solve(run: &mut Run, memory: &mut Memory) -> Result<()> {
    let mut refute = |run: &mut Run| stages::refute(run, memory);
    match run.options.method {
        Method::Extragradient => paper::solve::<paper::Extragradient>(run, &mut refute),
        Method::LineSearch => paper::solve::<paper::LineSearch>(run, &mut refute),
        Method::Auto => driver::solve(run, memory),
    }
}

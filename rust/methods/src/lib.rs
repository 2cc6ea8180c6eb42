//! The methods, which move an iterate until the verdict accepts it.
//!
//! [`Run`] holds the iterate. `paper` has the two algorithms of Quoc and Muu, and `stages` the second-order steps.
//! `plan` lists the default method's stages for each kind of problem, and `driver` runs such a list.
//!
//! The problem is to find x in K with f(x, y) ≥ 0 for all y in K. The *section* at x is the function f(x, ·), and to
//! *anchor* a section is to evaluate what it needs at its point. The *force* F(x) is the section's gradient at x.
//! The *dual* of a point holds its auxiliary variables and multipliers.

#![forbid(unsafe_code)]

mod best;
mod driver;
mod paper;
mod plan;
mod presolve;
mod run;
mod stages;

use equipoise_problem::{Method, Result};
pub use run::{Run, Start, Workspace};
pub use stages::{Memory, dual_at};

use self::stages::table::PROOF;

/// Returns normally once the iterate has passed the verdict, and otherwise with the error that says why not.
pub fn solve(run: &mut Run, memory: &mut Memory) -> Result<()> {
    let mut refute = |run: &mut Run| (PROOF.run)(run, memory).map(drop);
    match run.options.method {
        Method::Extragradient => paper::solve::<paper::Extragradient>(run, &mut refute),
        Method::LineSearch => paper::solve::<paper::LineSearch>(run, &mut refute),
        Method::Auto => driver::solve(run, memory),
    }
}

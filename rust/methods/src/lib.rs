//! The methods, and the state of a run that they share.

mod best;
mod driver;
mod paper;
mod run;
mod stages;

use equipoise_problem::{Method, Result};
pub use run::{Run, Workspace};
pub use stages::affine::Kept;
pub use stages::newton::dual_at;

/// Returns normally once the iterate has passed the verdict, and otherwise with the error that says why not.
pub fn solve(run: &mut Run) -> Result<()> {
    if run.options.method == Method::Auto {
        return driver::solve(run);
    }
    run.enter()?;
    let mut progress = paper::Progress::default();
    if run.options.method == Method::Extragradient {
        paper::drive(&mut paper::extragradient::Extragradient::new(run)?, run, &mut progress, usize::MAX)
            .map(drop)
    } else {
        paper::drive(&mut paper::linesearch::LineSearch::new(run)?, run, &mut progress, usize::MAX).map(drop)
    }
}

//! The current point, with what is known about it.

use equipoise_problem::bifunction::Section;
use equipoise_problem::{Context, Problem, Result};
use equipoise_verdict::{Candidate, Verdict};

/// Every move forgets what belonged to the old point. The buffers serve from one solve to the next.
pub(super) struct CurrentPoint {
    section: Section,
    force: Vec<f64>,
    /// The auxiliary variables and multipliers.
    dual: Vec<f64>,
    is_anchored: bool,
    has_force: bool,
    has_dual: bool,
    /// Whether a method only passed through it. A run that hits a limit at such a point is not reported as solved.
    is_trial: bool,
    pub verdict: Option<Verdict>,
}

impl CurrentPoint {
    pub fn new(n: usize) -> Self {
        Self {
            section: Section::new(n),
            force: vec![0.0; n],
            dual: Vec::new(),
            is_anchored: false,
            has_force: false,
            has_dual: false,
            is_trial: false,
            verdict: None,
        }
    }

    #[inline]
    pub fn x(&self) -> &[f64] {
        &self.section.point
    }

    /// Valid after [`Self::anchor`].
    #[inline]
    pub fn section(&self) -> &Section {
        &self.section
    }

    pub fn force(&self) -> Option<&[f64]> {
        self.has_force.then_some(&self.force)
    }

    pub fn dual(&self) -> Option<&[f64]> {
        self.has_dual.then_some(&self.dual)
    }

    /// Valid after [`Self::find_force`].
    pub fn candidate(&self) -> Candidate<'_> {
        debug_assert!(self.has_force);
        Candidate { x: self.x(), force: &self.force, dual: self.dual(), origin: None, atol: 0.0 }
    }

    pub fn is_anchored(&self) -> bool {
        self.is_anchored
    }

    pub fn is_trial(&self) -> bool {
        self.is_trial
    }

    pub fn set_trial(&mut self, is_trial: bool) {
        self.is_trial = is_trial;
    }

    #[inline]
    fn forget(&mut self) {
        self.has_force = false;
        self.has_dual = false;
        self.is_trial = false;
        self.verdict = None;
    }

    /// Moves to the point that `change` makes of this one.
    pub fn move_by(&mut self, change: impl FnOnce(&mut [f64])) {
        change(&mut self.section.point);
        self.is_anchored = false;
        self.forget();
    }

    pub fn move_to(&mut self, x: &[f64]) {
        self.move_by(|point| point.copy_from_slice(x));
    }

    /// Takes the point of an anchored section, and leaves the old section in its place.
    #[inline]
    pub fn advance_to(&mut self, section: &mut Section) {
        std::mem::swap(&mut self.section, section);
        self.is_anchored = true;
        self.forget();
    }

    pub fn set_force(&mut self, force: &[f64]) {
        self.force.copy_from_slice(force);
        self.has_force = true;
    }

    pub fn set_dual(&mut self, dual: Option<impl IntoIterator<Item = f64>>) {
        self.has_dual = dual.is_some();
        self.dual.clear();
        if let Some(dual) = dual {
            self.dual.extend(dual);
        }
    }

    pub fn anchor(&mut self, problem: &Problem, cx: Context) -> Result<()> {
        if !self.is_anchored {
            problem.f.anchor(&mut self.section, cx)?;
            // A term can be undefined where the kernel is not.
            if !problem.f.terms.is_empty() {
                problem.f.operator(&self.section, &mut self.force, cx)?;
            }
            self.is_anchored = true;
        }
        Ok(())
    }

    pub fn find_force(&mut self, problem: &Problem, cx: Context) -> Result<()> {
        self.anchor(problem, cx)?;
        problem.f.operator(&self.section, &mut self.force, cx)?;
        self.has_force = true;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::Matrix;
    use equipoise_problem::{Watch, bifunction, set};

    use super::*;

    #[test]
    fn a_move_forgets_what_belonged_to_the_old_point() {
        let f = bifunction::affine(Matrix::scalar(1, 2.0), vec![1.0]).unwrap();
        let problem = Problem::new(f, set::uniform_bounds(1, 0.0, 9.0).unwrap().into()).unwrap();
        let watch = Watch::default();
        let mut iterate = CurrentPoint::new(1);
        for x in [3.0, 4.0] {
            iterate.move_to(&[x]);
            assert!(
                iterate.force().or(iterate.dual()).is_none()
                    && iterate.verdict.is_none()
                    && !iterate.is_trial()
            );
            iterate.find_force(&problem, problem.context(&watch, 1.0)).unwrap();
            assert_eq!(iterate.force(), Some(&[2.0 * x + 1.0][..]));
            iterate.set_dual(Some([1.0]));
            iterate.set_trial(true);
            iterate.verdict = Some(Verdict::UNKNOWN);
        }
    }
}

//! Algorithm 2's cut {w in K : ⟨g, w − z⟩ ≤ 0}, which contains every solution, and values near a face of K.
//!
//! Near a solution on the boundary, f(z, w) is a tiny difference of large terms, and the cut is almost
//! parallel to the face. So the projection searches for the cut's multiplier, and the values are
//! computed with the face's normal taken out.

use equipoise_linalg::vector::{add_scaled, distance, distance_squared, dot, dot_step, norm};
use equipoise_problem::Result;
use equipoise_problem::bifunction::Section;

use crate::run::Run;

/// The fraction of its terms that rounding leaves in f(z, w).
const VALUE_ROUNDING: f64 = 2e-14;
/// Points within this fraction of their size lose half the digits of f(z, w).
const CLOSE_POINTS: f64 = 1e-5;
/// The fraction of the decrease that the search may lose: on a plane, and on the deeper cut, where each trial
/// solves a subproblem.
const PLANE_ACCURACY: f64 = 1e-8;
const DEEP_CUT_ACCURACY: f64 = 0.05;
/// Beyond this multiple of ρ, the cut and K meet only within rounding errors.
const MAX_MULTIPLIER: f64 = 1e8;

/// An end of the bracket around the cut's multiplier.
#[derive(Clone, Copy)]
struct BracketEnd {
    mu: f64,
    violation: f64,
}

pub(crate) struct CutProjector {
    /// The normal of K, plus a subgradient of the terms, that the subproblem found at y.
    normal: Vec<f64>,
    rho: f64,
    /// The multiplier of the last cut, as a fraction of ρ.
    relative_multiplier: f64,
    scratch: [Vec<f64>; 2],
}

impl CutProjector {
    pub fn new(n: usize) -> Self {
        Self {
            normal: vec![0.0; n],
            rho: 1.0,
            relative_multiplier: 0.5,
            scratch: [vec![0.0; n], vec![0.0; n]],
        }
    }

    pub fn find_normal(&mut self, run: &mut Run, y: &[f64], rho: f64) -> Result<()> {
        self.rho = rho;
        let found = run.problem.f.kernel_gradient(run.section(), y, &mut self.normal, run.cx);
        if run.back_off(found)?.is_some() {
            for ((normal, x), y) in self.normal.iter_mut().zip(run.x()).zip(y) {
                *normal = (x - y) / rho - *normal;
            }
        } else {
            self.normal.fill(0.0);
        }
        Ok(())
    }

    /// `direct`, or ⟨gradient + normal, w − z⟩ if the two differ by no more than the rounding in `direct`.
    fn without_cancellation(&self, direct: f64, gradient: &[f64], z: &[f64], w: &[f64]) -> f64 {
        let along_face: f64 = (0..z.len()).map(|i| (gradient[i] + self.normal[i]) * (w[i] - z[i])).sum();
        let force = norm(gradient) + norm(&self.normal);
        if (direct - along_face).abs() <= VALUE_ROUNDING * force * (norm(z) + self.rho * force) {
            along_face
        } else {
            direct
        }
    }

    /// f(z, w)
    pub fn value(&mut self, run: &Run, z: &Section, w: &[f64]) -> Result<f64> {
        let f = &run.problem.f;
        let cx = run.cx;
        let is_close =
            distance(&z.point, w) <= CLOSE_POINTS * (norm(w) + self.rho * norm(&z.slope) + cx.length);
        if !is_close || run.has_met_kinks() {
            return f.value(z, w, cx);
        }
        // The trapezoid rule is exact for a quadratic section, and for a smooth one errs by less than the
        // rounding in a difference of values.
        let [mean, end] = &mut self.scratch;
        f.kernel_gradient(z, w, end, cx)?;
        f.force(z, mean);
        for (mean, end) in mean.iter_mut().zip(&*end) {
            *mean = 0.5 * (*mean + end);
        }
        let direct = dot_step(mean, &z.point, w) + f.terms_value(&z.point, w, cx)?;
        Ok(self.without_cancellation(direct, &self.scratch[0], &z.point, w))
    }

    /// The point for the multiplier μ, and how far it violates the cut.
    ///
    /// At a kink one subgradient cuts off too little, so the deeper cut f(z, w) ≤ 0 takes its place.
    fn trial(
        &mut self,
        run: &mut Run,
        z: &Section,
        g: &[f64],
        target: &[f64],
        mu: f64,
        out: &mut [f64],
    ) -> Result<f64> {
        let is_deep = is_deep(run);
        if is_deep && mu > 0.0 {
            run.prox_around(z, target, mu, out)?;
        } else {
            add_scaled(target, -mu, g, &mut self.scratch[0]);
            run.project(&self.scratch[0], out)?;
        }
        if is_deep {
            self.value(run, z, out)
        } else {
            Ok(self.without_cancellation(dot_step(g, &z.point, out), g, &z.point, out))
        }
    }

    /// Projects `target` on the cut.
    pub fn project(
        &mut self,
        run: &mut Run,
        z: &Section,
        g: &[f64],
        target: &[f64],
        out: &mut [f64],
    ) -> Result<()> {
        let searched = self.search(run, z, g, target, out);
        if run.back_off(searched)?.is_some() { Ok(()) } else { run.project(target, out) }
    }

    fn search(
        &mut self,
        run: &mut Run,
        z: &Section,
        g: &[f64],
        target: &[f64],
        out: &mut [f64],
    ) -> Result<()> {
        let mut low = BracketEnd { mu: 0.0, violation: self.trial(run, z, g, target, 0.0, out)? };
        if low.violation <= 0.0 {
            return Ok(());
        }
        let accuracy = if is_deep(run) { DEEP_CUT_ACCURACY } else { PLANE_ACCURACY };
        let mut high: Option<BracketEnd> = None;
        let mut was_low = false;
        let mut mu = (self.relative_multiplier * self.rho).max(low.violation / dot(g, g));
        for step in 0..60 {
            let violation = self.trial(run, z, g, target, mu, out)?;
            // The distance to every point of the cut falls by at least ‖out − target‖² + 2μ · violation.
            let allowed = distance_squared(out, target) * if step < 8 { accuracy } else { 0.5 };
            if (2.0 * mu * violation).abs() <= allowed {
                self.relative_multiplier = mu / self.rho;
                return Ok(());
            }
            // Regula falsi in its Illinois form, after the root has been bracketed.
            if violation > 0.0 {
                if was_low && let Some(high) = &mut high {
                    high.violation *= 0.5;
                }
                low = BracketEnd { mu, violation };
            } else {
                if high.is_some() && !was_low {
                    low.violation *= 0.5;
                }
                high = Some(BracketEnd { mu, violation });
            }
            was_low = violation > 0.0;
            mu = high.map_or(4.0 * mu, |high| {
                low.mu + (high.mu - low.mu) * low.violation / (low.violation - high.violation)
            });
            if !(mu > low.mu && mu < MAX_MULTIPLIER * self.rho) {
                break;
            }
        }
        // Falling short of the root is always safe.
        self.trial(run, z, g, target, low.mu, out).map(drop)
    }
}

fn is_deep(run: &Run) -> bool {
    run.has_met_kinks() || !run.problem.f.terms.is_empty()
}

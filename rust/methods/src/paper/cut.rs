//! Algorithm 2's cut {w in K : ⟨g, w − z⟩ ≤ 0}, which holds every solution, and values near a face of K.
//!
//! Near a solution on the boundary, f(z, w) is a tiny difference of large terms, and the cut is almost
//! parallel to the face. So the projection searches for the cut's multiplier, and the values are
//! computed with the face's normal taken out.

use equipoise_linalg::vector::{add_scaled, distance, distance_squared, dot, dot_step, norm};
use equipoise_problem::Result;
use equipoise_problem::bifunction::Section;

use crate::run::Run;

/// The share of its terms that rounding leaves in f(z, w).
const NOISE: f64 = 2e-14;
/// Points within this share of their size lose half the digits of f(z, w).
const CLOSE: f64 = 1e-5;
/// The share of the decrease that the search may give away: on a plane, and on the deeper cut, whose trials are dear.
const FINE: f64 = 1e-8;
const ROUGH: f64 = 0.05;
/// Beyond this multiple of ρ, the cut misses K but for rounding.
const LARGEST_MULTIPLIER: f64 = 1e8;

pub(crate) struct Cut {
    /// The normal of K, plus a subgradient of the terms, that the subproblem found at y.
    normal: Vec<f64>,
    rho: f64,
    /// The multiplier of the last cut, as a share of ρ.
    share: f64,
    scratch: [Vec<f64>; 2],
}

impl Cut {
    pub fn new(n: usize) -> Self {
        Self { normal: vec![0.0; n], rho: 1.0, share: 0.5, scratch: [vec![0.0; n], vec![0.0; n]] }
    }

    pub fn find_normal(&mut self, run: &mut Run, y: &[f64], rho: f64) -> Result<()> {
        self.rho = rho;
        let found = run.problem.f.kernel_gradient(run.section(), y, &mut self.normal, run.cx);
        if run.back_off(found)?.is_some() {
            self.normal
                .iter_mut()
                .zip(run.x())
                .zip(y)
                .for_each(|((normal, x), y)| *normal = (x - y) / rho - *normal);
        } else {
            self.normal.fill(0.0);
        }
        Ok(())
    }

    /// `direct`, or ⟨slope + normal, w − z⟩ if the two differ by no more than the rounding in `direct`.
    fn denoised(&self, direct: f64, slope: &[f64], z: &[f64], w: &[f64]) -> f64 {
        let along_face: f64 = (0..z.len()).map(|i| (slope[i] + self.normal[i]) * (w[i] - z[i])).sum();
        let force = norm(slope) + norm(&self.normal);
        if (direct - along_face).abs() <= NOISE * force * (norm(z) + self.rho * force) {
            along_face
        } else {
            direct
        }
    }

    /// f(z, w)
    pub fn value(&mut self, run: &Run, z: &Section, w: &[f64]) -> Result<f64> {
        let f = &run.problem.f;
        let cx = run.cx;
        let is_close = distance(&z.point, w) <= CLOSE * (norm(w) + self.rho * norm(&z.slope) + cx.length);
        if !is_close || run.has_met_kinks() {
            return f.value(z, w, cx);
        }
        // The trapezoid rule is exact for a quadratic section, and beats the values' rounding for a smooth one.
        let [mean, end] = &mut self.scratch;
        f.kernel_gradient(z, w, end, cx)?;
        f.force(z, mean);
        mean.iter_mut().zip(&*end).for_each(|(mean, end)| *mean = 0.5 * (*mean + end));
        let direct = dot_step(mean, &z.point, w) + f.terms_value(&z.point, w, cx)?;
        Ok(self.denoised(direct, &self.scratch[0], &z.point, w))
    }

    /// The point for the multiplier μ, and how far it violates the cut.
    ///
    /// At a kink one subgradient cuts off too little, so the deeper cut f(z, w) ≤ 0 takes its place.
    fn trial(
        &mut self,
        run: &mut Run,
        (z, g): (&Section, &[f64]),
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
            Ok(self.denoised(dot_step(g, &z.point, out), g, &z.point, out))
        }
    }

    /// Projects `target` on the cut.
    pub fn project(
        &mut self,
        run: &mut Run,
        plane: (&Section, &[f64]),
        target: &[f64],
        out: &mut [f64],
    ) -> Result<()> {
        let searched = self.search(run, plane, target, out);
        if run.back_off(searched)?.is_some() { Ok(()) } else { run.project(target, out) }
    }

    fn search(
        &mut self,
        run: &mut Run,
        plane: (&Section, &[f64]),
        target: &[f64],
        out: &mut [f64],
    ) -> Result<()> {
        let mut low = (0.0, self.trial(run, plane, target, 0.0, out)?);
        if low.1 <= 0.0 {
            return Ok(());
        }
        let accuracy = if is_deep(run) { ROUGH } else { FINE };
        let mut high: Option<(f64, f64)> = None;
        let mut was_low = false;
        let mut mu = (self.share * self.rho).max(low.1 / dot(plane.1, plane.1));
        for step in 0..60 {
            let excess = self.trial(run, plane, target, mu, out)?;
            // The distance to every point of the cut falls by at least ‖out − target‖² + 2μ · excess.
            let allowed = distance_squared(out, target) * if step < 8 { accuracy } else { 0.5 };
            if (2.0 * mu * excess).abs() <= allowed {
                self.share = mu / self.rho;
                return Ok(());
            }
            // Regula falsi in its Illinois form, after the root has been bracketed.
            if excess > 0.0 {
                high.iter_mut().filter(|_| was_low).for_each(|high| high.1 *= 0.5);
                low = (mu, excess);
            } else {
                low.1 *= if high.is_some() && !was_low { 0.5 } else { 1.0 };
                high = Some((mu, excess));
            }
            was_low = excess > 0.0;
            mu = high.map_or(4.0 * mu, |high| low.0 + (high.0 - low.0) * low.1 / (low.1 - high.1));
            if !(mu > low.0 && mu < LARGEST_MULTIPLIER * self.rho) {
                break;
            }
        }
        // Falling short of the root is always safe.
        self.trial(run, plane, target, low.0, out).map(drop)
    }
}

fn is_deep(run: &Run) -> bool {
    run.has_met_kinks() || !run.problem.f.terms.is_empty()
}

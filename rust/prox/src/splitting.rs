//! Adds to a structured program the *parts* gₖ that are known by a prox alone: opaque sets, users' terms and the support
//! function of a set-valued map.
//!
//! The method is the accelerated proximal gradient method on the dual (Beck and Teboulle, 2014), with adaptive restart
//! (O'Donoghue and Candès, 2015). With m parts and extrapolated duals uₖ, a step is
//!
//! ```text
//! y   = the program's solution for target − Σ uₖ
//! uₖ⁺ = uₖ − (prox of m ρ gₖ at (y + m uₖ) − y) / m.
//! ```

use std::sync::Arc;

use equipoise_linalg::vector::{axpy, max_abs};
use equipoise_problem::bifunction::Section;
use equipoise_problem::term::Term;
use equipoise_problem::{Error, Result, Watch};

use crate::structured::StructuredProgram;

const MAX_STEPS: usize = 20_000;
/// The iteration ends when the parts' points differ from y by this relative amount.
const TOLERANCE: f64 = 1e-14;
/// The tolerance once progress has stalled, as it does with a user's inexact projection.
const STALLED_TOLERANCE: f64 = 1e-7;
/// The tolerance after the last step.
const FINAL_TOLERANCE: f64 = 1e-5;

pub(crate) struct Splitting {
    pub program: StructuredProgram,
    terms: Vec<Arc<dyn Term>>,
    /// One vector per part, kept as the next start.
    duals: Vec<f64>,
    scratch: Vec<f64>,
    /// An estimate of the distance from the last answer to the true one.
    pub error: f64,
}

impl Splitting {
    pub fn new(program: StructuredProgram, terms: Vec<Arc<dyn Term>>) -> Self {
        Self { program, terms, duals: Vec::new(), scratch: Vec::new(), error: 0.0 }
    }

    /// The same parts with another program.
    pub fn with_program(&self, program: StructuredProgram) -> Self {
        Self { duals: self.duals.clone(), ..Self::new(program, self.terms.clone()) }
    }

    /// Minimizes ½‖y − target‖² and ρ times the parts, the section's support function included if it has one.
    #[inline]
    pub fn solve(
        &mut self,
        section: Option<&Section>,
        rho: f64,
        target: &[f64],
        y: &mut [f64],
        watch: &Watch,
    ) -> Result<()> {
        let section = section.filter(|section| section.values.is_some());
        let count = self.program.region().opaque.len() + self.terms.len() + usize::from(section.is_some());
        if count == 0 {
            self.program.solve(rho, target, y, watch)?;
            self.error = self.program.error;
            return Ok(());
        }
        if self.program.is_trivial() && self.are_parts_disjoint(count) {
            self.program.solve(rho, target, y, watch)?;
            self.error = 0.0;
            return (0..count).try_for_each(|part| self.prox_of_part(part, section, rho, y, watch));
        }
        self.solve_dual(count, section, rho, target, y, watch)
    }

    fn are_parts_disjoint(&self, count: usize) -> bool {
        let opaque = &self.program.region().opaque;
        count == 1
            || (count == opaque.len() && opaque.windows(2).all(|pair| pair[0].span.end <= pair[1].span.start))
    }

    fn prox_of_part(
        &mut self,
        part: usize,
        section: Option<&Section>,
        rho: f64,
        v: &mut [f64],
        watch: &Watch,
    ) -> Result<()> {
        watch.check_now()?;
        let opaque = &self.program.region().opaque;
        if let Some(piece) = opaque.get(part) {
            return piece.shape.project(&mut v[piece.span.clone()], &mut self.scratch).map(drop);
        }
        if let Some(term) = self.terms.get(part - opaque.len()) {
            return term.prox(v, rho);
        }
        if let Some((anchor, values)) =
            section.and_then(|section| Some((&section.point, section.values.as_ref()?)))
        {
            // Moreau's identity turns the prox of a support function into a projection.
            self.scratch.clear();
            self.scratch.extend(v.iter().zip(anchor).map(|(v, anchor)| (v - anchor) / rho));
            values.project(&mut self.scratch, watch)?;
            axpy(-rho, &self.scratch, v);
        }
        Ok(())
    }

    fn solve_dual(
        &mut self,
        count: usize,
        section: Option<&Section>,
        rho: f64,
        target: &[f64],
        y: &mut [f64],
        watch: &Watch,
    ) -> Result<()> {
        let n = y.len();
        let weight = count as f64;
        let mut duals = std::mem::take(&mut self.duals);
        duals.resize(count * n, 0.0);
        let mut extrapolated = duals.clone();
        let mut shifted = vec![0.0; n];
        let mut offset = vec![0.0; n];
        let mut next = duals.clone();
        let mut momentum = 0.0;
        let mut least = f64::INFINITY;
        let mut least_at = 0;
        for step in 0..MAX_STEPS {
            shifted.copy_from_slice(target);
            for dual in extrapolated.chunks(n) {
                axpy(-1.0, dual, &mut shifted);
            }
            self.program.solve(rho, &shifted, y, watch)?;
            let mut disagreement = 0.0f64;
            for (part, (next, extrapolated)) in next.chunks_mut(n).zip(extrapolated.chunks(n)).enumerate() {
                for i in 0..n {
                    offset[i] = y[i] + weight * extrapolated[i];
                }
                self.prox_of_part(part, section, weight * rho, &mut offset, watch)?;
                axpy(-1.0, y, &mut offset);
                for i in 0..n {
                    next[i] = extrapolated[i] - offset[i] / weight;
                }
                disagreement = disagreement.max(max_abs(&offset));
            }
            let size = max_abs(y).max(max_abs(target)).max(max_abs(&next));
            self.error = disagreement + self.program.error;
            if disagreement < 0.9 * least {
                least = disagreement;
                least_at = step;
            }
            // A user's projection may itself be inexact, and then no more steps help.
            let has_stalled = step > least_at + 50 + least_at / 2 && disagreement <= STALLED_TOLERANCE * size;
            if disagreement <= TOLERANCE * size || has_stalled {
                self.duals = next;
                return Ok(());
            }
            let should_restart =
                (0..count * n).map(|i| (extrapolated[i] - next[i]) * (next[i] - duals[i])).sum::<f64>() > 0.0;
            momentum = if should_restart { 0.0 } else { momentum + 1.0 };
            for i in 0..count * n {
                extrapolated[i] = next[i] + momentum / (momentum + 3.0) * (next[i] - duals[i]);
            }
            std::mem::swap(&mut duals, &mut next);
        }
        if self.error <= FINAL_TOLERANCE * max_abs(y).max(max_abs(target)) {
            return Ok(());
        }
        Err(Error::stalled(
            "projections on the parts of K don't agree, so K may be empty; check that the parts overlap",
        ))
    }
}

//! Adds to a program the parts that are known by a prox alone: opaque sets, users' terms and the
//! support function of a set-valued map. It takes accelerated proximal gradient steps on the dual.

use std::sync::Arc;

use equipoise_linalg::vector::{axpy, max_abs};
use equipoise_problem::bifunction::Section;
use equipoise_problem::term::Term;
use equipoise_problem::{Error, Result, Watch};

use crate::program::Program;

const MAX_STEPS: usize = 20_000;
/// The parts agree to rounding at this share of the size,
const EXACT: f64 = 1e-14;
/// as well as a user's inexact projection may allow at this share,
const INEXACT: f64 = 1e-7;
/// and well enough to go on, once the steps are used up, at this one.
const USABLE: f64 = 1e-5;

pub(crate) struct Splitting {
    pub program: Program,
    terms: Vec<Arc<dyn Term>>,
    /// One vector per part, kept as the next start.
    duals: Vec<f64>,
    scratch: Vec<f64>,
    /// An estimate of the distance from the last answer to the true one.
    pub error: f64,
}

impl Splitting {
    pub fn new(program: Program, terms: Vec<Arc<dyn Term>>) -> Self {
        Self { program, terms, duals: Vec::new(), scratch: Vec::new(), error: 0.0 }
    }

    /// The same parts around another program.
    pub fn around(&self, program: Program) -> Self {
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
        self.ascend(count, section, rho, target, y, watch)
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
        watch.look()?;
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

    fn ascend(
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
        let mut ahead = duals.clone();
        let mut shifted = vec![0.0; n];
        let mut own = vec![0.0; n];
        let mut next = duals.clone();
        let mut momentum = 0.0;
        let mut least = f64::INFINITY;
        let mut least_at = 0;
        for step in 0..MAX_STEPS {
            shifted.copy_from_slice(target);
            ahead.chunks(n).for_each(|dual| axpy(-1.0, dual, &mut shifted));
            self.program.solve(rho, &shifted, y, watch)?;
            let mut disagreement = 0.0f64;
            for (part, (next, ahead)) in next.chunks_mut(n).zip(ahead.chunks(n)).enumerate() {
                (0..n).for_each(|i| own[i] = y[i] + weight * ahead[i]);
                self.prox_of_part(part, section, weight * rho, &mut own, watch)?;
                axpy(-1.0, y, &mut own);
                (0..n).for_each(|i| next[i] = ahead[i] - own[i] / weight);
                disagreement = disagreement.max(max_abs(&own));
            }
            let size = max_abs(y).max(max_abs(target)).max(max_abs(&next));
            self.error = disagreement + self.program.error;
            if disagreement < 0.9 * least {
                least = disagreement;
                least_at = step;
            }
            // A user's projection may itself be inexact, and then no more steps help.
            let is_stuck = step > least_at + 50 + least_at / 2 && disagreement <= INEXACT * size;
            if disagreement <= EXACT * size || is_stuck {
                self.duals = next;
                return Ok(());
            }
            let is_uphill =
                (0..count * n).map(|i| (ahead[i] - next[i]) * (next[i] - duals[i])).sum::<f64>() > 0.0;
            momentum = if is_uphill { 0.0 } else { momentum + 1.0 };
            (0..count * n)
                .for_each(|i| ahead[i] = next[i] + momentum / (momentum + 3.0) * (next[i] - duals[i]));
            std::mem::swap(&mut duals, &mut next);
        }
        if self.error <= USABLE * max_abs(y).max(max_abs(target)) {
            return Ok(());
        }
        Err(Error::stalled(
            "projections on the parts of K don't agree, so K may be empty; check that the parts overlap",
        ))
    }
}

//! The rule against forces that are zero only because they have faded below the precision of their values.
//!
//! exp(−x) and 1 − tanh(x) have no zero, but both evaluate to zero for large x. max(0, 1 − x) is truly zero there. All
//! three are flat around x, and become nonzero at some *edge* on the way from x to 0. A true zero ends continuously at
//! that edge, while a faded force jumps to its least representable value. With the edge found by bisection at 2ᵉ x:
//!
//! ```text
//! nearᵢ = |Fᵢ(2ᵉ x)|             at most 1e-8 beyond the edge, in the exponent
//! farᵢ  = |Fᵢ(2^(e − 1e-4) x)|
//!
//! refuse  if  nearᵢ > 0  and  (nearᵢ < 1e-250  or  farᵢ < 4 nearᵢ)  and  Fᵢ(4 x) does not have the opposite sign
//! ```
//!
//! The last test clears a force that does pass through zero in steps, as exp(x) − (1 + 10⁻¹²) does. A value within its
//! known rounding error counts as zero throughout.

use equipoise_linalg::vector::clip;
use equipoise_problem::bifunction::Section;
use equipoise_problem::difference::RESOLVED;
use equipoise_problem::error::defined;
use equipoise_problem::{Context, Problem, Result};

/// Forces and sizes below this count as having underflowed.
pub(crate) const UNDERFLOW: f64 = 1e-250;
/// The accuracy to which the exponent of an edge is found.
const EDGE_TOL: f64 = 1e-8;
/// How far beyond the edge, in the exponent, the force is evaluated a second time.
const FAR_OFFSET: f64 = 1e-4;
/// Between those two points, a force that leaves zero continuously grows by at least this factor.
const CONTINUOUS_GROWTH: f64 = 4.0;
/// The errors are estimates, so a value within this multiple of its error counts as zero.
const NOISE_MARGIN: f64 = 8.0;
/// Where a change of sign is looked for.
const OUTWARD_EXPONENT: f64 = 2.0;
/// Where a force is taken as a sample of its own terms.
const INNER_EXPONENT: f64 = -26.0;
/// Flat forces may become nonzero at different edges. This many edges are examined.
const MAX_EDGES: usize = 4;

/// The forces at 2^exponent · x, and their known errors.
struct RaySample {
    exponent: f64,
    forces: Vec<f64>,
    errors: Vec<f64>,
}

/// A force that `is_flat` at x, and by which the rule refuses the point.
pub(crate) fn faded_force(
    problem: &Problem,
    x: &[f64],
    is_flat: impl Fn(usize) -> bool,
    rounding: impl Fn(usize) -> f64,
    cx: Context,
) -> Result<Option<usize>> {
    // A variable that is as near to zero as its bounds allow has not run away.
    let is_away = |i: usize| x[i] != clip(0.0, cx.lower[i], cx.upper[i]);
    let mut flat: Vec<usize> = (0..x.len()).filter(|&i| is_flat(i) && is_away(i)).collect();
    if flat.is_empty() {
        return Ok(None);
    }
    let mut section = Section::new(x.len());
    // The search is over the exponent, since a runaway may be of any size. Undefined forces count as zero.
    let mut sample = |exponent: f64| -> Result<RaySample> {
        let point: Vec<f64> =
            (0..x.len()).map(|i| clip(exponent.exp2() * x[i], cx.lower[i], cx.upper[i])).collect();
        let mut forces = vec![0.0; x.len()];
        let is_defined = defined(problem.f.operator_at(&point, &mut section, &mut forces, cx))?.is_some();
        let error = |i: usize| rounding(i) + section.quotients.get(i).map_or(0.0, |quotient| quotient.error);
        let errors: Vec<f64> = (0..x.len()).map(error).collect();
        for (force, error) in forces.iter_mut().zip(&errors) {
            *force = if is_defined && force.abs() > NOISE_MARGIN * error { *force } else { 0.0 };
        }
        Ok(RaySample { exponent, forces, errors })
    };
    for _ in 0..MAX_EDGES {
        // Try the exponents −1, −2, −4, … until a flat force is not zero, and then bisect.
        let mut zero_exponent: f64 = 0.0;
        let mut nonzero: Option<RaySample> = None;
        while nonzero.as_ref().is_none_or(|point| zero_exponent - point.exponent > EDGE_TOL) {
            let exponent = match &nonzero {
                None => (2.0 * zero_exponent).min(-1.0),
                Some(point) => 0.5 * (zero_exponent + point.exponent),
            };
            if exponent < f64::MIN_EXP.into() || flat.is_empty() {
                return Ok(None);
            }
            let found = sample(exponent)?;
            if flat.iter().any(|&i| found.forces[i] != 0.0) {
                nonzero = Some(found);
            } else {
                zero_exponent = exponent;
            }
        }
        let Some(RaySample { exponent: edge, forces: near, errors }) = nonzero else { break };
        let far = sample(edge - FAR_OFFSET)?.forces;
        let outward = sample(OUTWARD_EXPONENT)?.forces;
        // A subgradient may jump at a kink, but then by more than the last digits of its value near zero.
        let inner = sample(INNER_EXPONENT)?.forces;
        let noise = |i: usize| errors[i] + f64::EPSILON * inner[i].abs();
        let is_kink = |i: usize| problem.f.may_have_kinks() && near[i].abs() > RESOLVED * noise(i);
        let jumps = |i: usize| far[i].abs() < CONTINUOUS_GROWTH * near[i].abs() && !is_kink(i);
        let crosses = |i: usize| outward[i] != 0.0 && outward[i].signum() != near[i].signum();
        let has_faded = |i: usize| near[i] != 0.0 && (near[i].abs() < UNDERFLOW || jumps(i)) && !crosses(i);
        if let Some(&i) = flat.iter().find(|&&i| has_faded(i)) {
            return Ok(Some(i));
        }
        flat.retain(|&i| near[i] == 0.0);
    }
    Ok(None)
}

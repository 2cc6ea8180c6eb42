//! Derivatives of a leader's solution where its loss is smooth in the controls. The implicit function theorem applies
//! to the leader's own optimality conditions, with L its Lagrangian and c its active constraints:
//!
//! ```text
//! ⎡ L_uu  c_uᵀ ⎤ ⎡ du ⎤       ⎡ L_up ⎤
//! ⎣ c_u   0    ⎦ ⎣ dλ ⎦  = −  ⎣ c_p  ⎦ dp
//! ```
//!
//! Here u holds the controls that are off their bounds. The others move with their bounds, and count as parameters.
//! First derivatives come from the followers' adjoints, and second ones from central differences of those.

use equipoise_expression::Leaf;
use equipoise_linalg::Dense;
use equipoise_linalg::symmetric::eigen;
use equipoise_linalg::vector::{axpy, dot, larger};
use equipoise_problem::Result;
use equipoise_solver::Sensitivity;

use super::followers::{Answer, Followers};
use super::polls::{self, NEAR};
use super::reduced::{self, difference};
use crate::compile::conditions::MultiplierPlace;
use crate::instance::sensitivity::OutputProgram;

/// A multiplier or an eigenvalue below this fraction of its scale may be zero.
const WEAK: f64 = 1e-6;
/// The two one-sided differences of a smooth gradient agree to this fraction.
const SYMMETRIC: f64 = 1e-2;

/// A product with the derivative of the outputs.
#[derive(Clone, Copy)]
pub(crate) enum Product<'a> {
    /// The JVP for this change of the parameters.
    Forward(&'a [f64]),
    /// The VJP for these weights. Its caveat is for the parameters that are wanted.
    Reverse(&'a [f64], &'a dyn Fn(usize) -> bool),
}

/// The system above, at one solution.
pub(super) struct ReducedSystem {
    /// The positions of the free controls.
    free: Vec<usize>,
    /// The positions of the others, each with the number of its bound among all lower and then all upper ones.
    held: Vec<(usize, usize)>,
    /// The stakes that are active constraints.
    active: Vec<usize>,
    /// The derivatives of L_u and of c in the parameters and then in all controls.
    rows: Vec<Vec<f64>>,
    inverse: Dense,
}

/// The inverse of [[H, Aᵀ], [A, 0]], unless it is singular. The controls have these lengths, and the loss this size.
fn bordered_inverse(
    hessian: &[Vec<f64>],
    normals: &[Vec<f64>],
    lengths: &[f64],
    size: f64,
) -> Result<Option<Dense>> {
    let k = lengths.len();
    let order = k + normals.len();
    let mut matrix = Dense::zeros(order, order)?;
    for (i, row) in hessian.iter().chain(normals).enumerate() {
        for (j, entry) in row.iter().enumerate() {
            let share = if i < k { 0.5 * entry } else { *entry };
            matrix.row_mut(i)[j] += share;
            matrix.row_mut(j)[i] += share;
        }
    }
    let mut units: Vec<f64> = lengths.iter().map(|length| length / size.sqrt()).collect();
    for normal in normals {
        units.push(
            1.0 / normal.iter().zip(&units).map(|(entry, unit)| (entry * unit).abs()).fold(0.0, larger),
        );
    }
    let mut inverse = Dense::zeros(order, order)?;
    let scaled = reduced::scaled(&matrix, &units);
    if order > 0 {
        let Some((values, vectors)) =
            scaled.values.iter().all(|entry| entry.is_finite()).then(|| eigen(&scaled)).flatten()
        else {
            return Ok(None);
        };
        if values.iter().any(|value| value.abs() <= WEAK) {
            return Ok(None);
        }
        values
            .iter()
            .enumerate()
            .for_each(|(i, value)| reduced::add_outer(&mut inverse, 1.0 / value, vectors.row(i)));
    }
    Ok(Some(reduced::scaled(&inverse, &units)))
}

impl ReducedSystem {
    /// `base` must be the followers' last answer, and is so again afterwards. `None` beside a kink, at a bound or a
    /// constraint that is only weakly active, and where the solution is not unique.
    pub fn at(followers: &mut Followers, base: &Answer) -> Result<Option<Self>> {
        let Some(slopes) = followers.slopes(base)? else { return Ok(None) };
        if !followers.is_determined(base)? {
            return Ok(None);
        }
        let controls = followers.controls_of(&base.x);
        let [lower, upper] = followers.bounds();
        let all = 0..controls.len();
        let lengths: Vec<f64> = all
            .clone()
            .map(|j| polls::control_length(controls[j], slopes.reach[j], [lower[j], upper[j]]))
            .collect();
        let (free, on_bounds): (Vec<usize>, Vec<usize>) =
            all.partition(|&j| lower[j] < controls[j] && controls[j] < upper[j]);
        let of_free = |row: &[f64]| free.iter().map(|&j| row[j]).collect::<Vec<f64>>();
        let in_lengths = |row: &[f64]| {
            row.iter().zip(&lengths).map(|(slope, length)| (slope * length).abs()).fold(0.0, larger)
        };
        let tol = followers.whole.solver.options.tol;
        let is_active = |&stake: &usize| {
            followers.is_equation(stake) || -base.stakes[stake] <= base.allowance(stake, tol)
        };
        let active: Vec<usize> = (1..base.stakes.len())
            .filter(|&stake| base.stakes[stake].is_finite())
            .filter(is_active)
            .collect();
        let normals: Vec<Vec<f64>> =
            active.iter().map(|&stake| of_free(slopes.jacobian.row(stake))).collect();

        // The multipliers by least squares, which is the same system with the metric of the lengths as its Hessian.
        let metric: Vec<Vec<f64>> = free
            .iter()
            .map(|&i| free.iter().map(|&j| f64::from(i == j) / lengths[j].powi(2)).collect())
            .collect();
        let Some(projector) = bordered_inverse(&metric, &normals, &of_free(&lengths), 1.0)? else {
            return Ok(None);
        };
        let mut weights = vec![0.0; base.stakes.len()];
        weights[0] = 1.0;
        for (row, &stake) in (free.len()..).zip(&active) {
            weights[stake] = -dot(&projector.row(row)[..free.len()], &of_free(slopes.jacobian.row(0)));
        }

        let first = followers.whole.parameters.len();
        let Some(here) = followers.gradient(&weights)? else { return Ok(None) };
        let mut rows = Vec::new();
        for &stake in &active {
            let unit: Vec<f64> = (0..weights.len()).map(|k| f64::from(k == stake)).collect();
            let Some(row) = followers.gradient(&unit)? else { return Ok(None) };
            rows.push(row);
        }
        let noise = base.precision() * in_lengths(&slopes.terms);
        for (at, &j) in free.iter().enumerate() {
            let step = NEAR * lengths[j];
            let mut changes = Vec::new();
            for sign in [1.0, -1.0] {
                let mut moved = controls.clone();
                moved[j] += sign * step;
                let is_answered =
                    (lower[j]..=upper[j]).contains(&moved[j]) && followers.answer(&moved, base)?.is_some();
                let Some(gradient) = followers.gradient(&weights)?.filter(|_| is_answered) else {
                    return Ok(None);
                };
                changes.push(
                    difference(&gradient, &here).iter().map(|change| sign * change).collect::<Vec<f64>>(),
                );
            }
            if in_lengths(&difference(&changes[0], &changes[1])[first..])
                > SYMMETRIC * in_lengths(&changes[0][first..]) + noise
            {
                return Ok(None);
            }
            rows.insert(
                at,
                changes[0]
                    .iter()
                    .zip(&changes[1])
                    .map(|(ahead, behind)| 0.5 * (ahead + behind) / step)
                    .collect(),
            );
        }

        let bends = free.iter().zip(&rows).map(|(&j, row)| lengths[j] * in_lengths(&row[first..]));
        let size = bends.fold(larger(in_lengths(slopes.jacobian.row(0)), f64::MIN_POSITIVE), larger);
        let is_weak = |&stake: &usize| {
            !followers.is_equation(stake)
                && weights[stake] * in_lengths(slopes.jacobian.row(stake)) <= WEAK * size
        };
        let is_loose = |&j: &usize| lower[j] < upper[j] && here[first + j].abs() * lengths[j] <= WEAK * size;
        if active.iter().any(is_weak)
            || on_bounds.iter().any(is_loose)
            || followers.answer(&controls, base)?.is_none()
        {
            return Ok(None);
        }
        let n = followers.whole.compiled.dim();
        let held = on_bounds
            .iter()
            .map(|&j| (j, followers.controls()[j] + if here[first + j] < 0.0 { n } else { 0 }))
            .collect();
        let hessian: Vec<Vec<f64>> = rows[..free.len()].iter().map(|row| of_free(&row[first..])).collect();
        let inverse = bordered_inverse(&hessian, &normals, &of_free(&lengths), size)?;
        Ok(inverse.map(|inverse| Self { free, held, active, rows, inverse }))
    }

    /// That of a leader who doesn't react.
    pub fn without_reaction() -> Self {
        Self {
            free: Vec::new(),
            held: Vec::new(),
            active: Vec::new(),
            rows: Vec::new(),
            inverse: Dense::default(),
        }
    }

    /// The position of a multiplier of the leader's among the unknowns of the system, if its constraint is active.
    fn position_of(&self, number: usize) -> Option<usize> {
        self.active.iter().position(|&stake| stake == 1 + number).map(|at| self.free.len() + at)
    }

    /// `outputs` belongs to the followers' model. The multipliers of all constraints follow it.
    pub fn multiply(
        &self,
        followers: &mut Followers,
        product: Product,
        outputs: &OutputProgram,
    ) -> Result<Option<Sensitivity>> {
        let compiled = followers.whole.compiled.clone();
        let places = &compiled.conditions.multiplier_places;
        let first = followers.whole.parameters.len();
        let count = outputs.0.output_count();
        let mut bounds = compiled.bounds.values()?;
        compiled.bounds.run(Leaf::Parameter, &followers.whole.parameters, &mut bounds);
        match product {
            Product::Forward(change) => {
                let of_bounds = compiled.bounds.jvp(&bounds, |_, i| change[i])?;
                let mut change = [change, &vec![0.0; followers.controls().len()]].concat();
                self.held.iter().for_each(|&(j, bound)| change[first + j] = of_bounds[bound]);
                let perturbation: Vec<f64> = self.rows.iter().map(|row| -dot(row, &change)).collect();
                let reaction = reduced::product(&self.inverse, &perturbation);
                self.free.iter().zip(&reaction).for_each(|(&j, rate)| change[first + j] = *rate);
                let Some(instance) = followers.instance else { return Ok(None) };
                let mut found = instance.derivative(&change, outputs, followers.watch)?;
                let mut theirs = found.values.split_off(count).into_iter();
                found.values.extend(places.iter().map(|place| match *place {
                    MultiplierPlace::Leader(number) => {
                        self.position_of(number).map_or(0.0, |at| reaction[at])
                    }
                    _ => theirs.next().unwrap_or(f64::NAN),
                }));
                Ok(Some(found))
            }
            Product::Reverse(weights, wanted) => {
                let theirs = [&weights[..count], &followers.their_multipliers(&weights[count..])].concat();
                let Some(instance) = followers.instance else { return Ok(None) };
                let mut found =
                    instance.adjoint(&theirs, outputs, &|i| i >= first || wanted(i), followers.watch)?;
                let mut of_unknowns: Vec<f64> = self.free.iter().map(|&j| found.values[first + j]).collect();
                of_unknowns.resize(self.rows.len(), 0.0);
                for (place, weight) in places.iter().zip(&weights[count..]) {
                    if let MultiplierPlace::Leader(number) = *place {
                        self.position_of(number).into_iter().for_each(|at| of_unknowns[at] += weight);
                    }
                }
                for (row, adjoint) in self.rows.iter().zip(reduced::product(&self.inverse, &of_unknowns)) {
                    axpy(-adjoint, row, &mut found.values);
                }
                let mut of_bounds = vec![0.0; compiled.bounds.output_count()];
                self.held.iter().for_each(|&(j, bound)| of_bounds[bound] = found.values[first + j]);
                found.values.truncate(first);
                compiled.bounds.vjp(&bounds, &of_bounds, |_, i, partial| found.values[i] += partial)?;
                Ok(Some(found))
            }
        }
    }
}

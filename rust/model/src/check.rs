//! What is wrong with a model at one point, without solving it: violated conditions, and unused or undetermined variables.

use equipoise_expression::{Id, Leaf, Program};
use equipoise_linalg::least_squares::null_support;
use equipoise_linalg::vector::{all_finite, clip, larger, max_abs};
use equipoise_linalg::{Matrix, Sparse, TermSizes};
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::set::{self, Limit};
use equipoise_problem::{Error, Options, Result, Watch, bifunction, check};
use equipoise_solver::{Projector, Solver};

use crate::compile::conditions::MultiplierPlace;
use crate::instance::ModelInstance;

/// The findings at a point. Each error is absolute, is zero where the condition is met, and NaN where it is undefined.
pub struct Findings {
    /// For each variable, the natural residual of its condition. For a fixed variable it is the magnitude of its force.
    pub conditions: Vec<f64>,
    pub is_fixed: Vec<bool>,
    /// For each variable, its force with those of the constraints' prices. NaN if it has no condition.
    pub(crate) marginals: Vec<f64>,
    pub constraints: Vec<f64>,
    /// The largest error before those that are met are set to zero. It is infinite if one is undefined.
    largest_error: f64,
    /// The multiplier of each constraint, as it was given or estimated, and then the unknowns of the kinks.
    others: Vec<f64>,
}

/// The first outputs of a program at a point.
struct Measured {
    nodes: Vec<f64>,
    values: Vec<f64>,
    /// The error up to which each counts as zero.
    allowances: Vec<f64>,
}

impl Measured {
    fn new(program: &Program, count: usize, instance: &ModelInstance, z: &[f64]) -> Result<Self> {
        let tol = Options::DEFAULT_TOL;
        let mut nodes = program.values()?;
        program.run(Leaf::Parameter, &instance.parameters, &mut nodes);
        instance.compiled.conditions.run(program, z, &mut nodes);
        let mut values = vec![0.0; count];
        program.read(&nodes, 0, &mut values);
        let mut terms = vec![TermSizes::default(); count];
        program.term_sizes(&nodes, &|j| TermSizes::of_variable(z[j]), tol, &mut Vec::new(), &mut terms)?;
        let allowances = terms.iter().map(|terms| tol * terms.varying + terms.rounding).collect();
        Ok(Self { nodes, values, allowances })
    }

    fn is_zero(&self, i: usize) -> bool {
        self.values[i].abs() <= self.allowances[i]
    }
}

impl ModelInstance {
    /// `others` holds a result's multipliers, followed by its kinks' unknowns if those are known. For a start it is
    /// empty: the multipliers are then fitted by least squares, and each kink takes the derivatives of its piece.
    pub fn check(&self, x: &[f64], others: &[f64], watch: &Watch) -> Result<Findings> {
        let compiled = &self.compiled;
        let model = &compiled.model;
        check::vector("x", x, model.dim())?;
        self.forces.load(&self.parameters)?;
        let region = self.solver.region();
        let count = model.constraints.len();
        let first_kink = compiled.conditions.multipliers.end;
        let (given, kinks) = others.split_at(count.min(others.len()));
        let mut z = self.unknowns(x, given, kinks)?;
        let values: Vec<Id> = model.constraints.iter().map(|constraint| constraint.value).collect();
        let constraint_program = Program::new(&model.tape, &values)?;
        let constraints = Measured::new(&constraint_program, count, self, &z)?;
        let multipliers = match others.get(..count).filter(|given| all_finite(given)) {
            Some(given) => given.to_vec(),
            None => self.fitted_multipliers(&z, &constraints, watch)?,
        };

        let mut row_weights = vec![0.0; count];
        for (k, place) in self.multiplier_places().iter().enumerate() {
            match *place {
                MultiplierPlace::Unknown(i) => z[i] = multipliers[k],
                MultiplierPlace::Inequality(_) | MultiplierPlace::Equation(_) => {
                    row_weights[k] = multipliers[k]
                }
                MultiplierPlace::Leader(_) => {}
            }
        }
        let mut forces = Measured::new(&compiled.operator()?.program, z.len(), self, &z)?;
        constraint_program.vjp(&constraints.nodes, &row_weights, |kind, i, term| {
            if kind == Leaf::Variable {
                forces.values[i] += term;
                forces.allowances[i] += Options::DEFAULT_TOL * term.abs();
            }
        })?;
        let residuals = self.natural_residuals(&z, &forces.values, watch)?;

        // A condition whose terms have all but vanished is met if its error is lost beside the other conditions.
        let floor = ROUNDING / Options::DEFAULT_TOL * forces.allowances.iter().copied().fold(0.0, larger);
        let is_fixed: Vec<bool> =
            (0..x.len()).map(|i| region.lower[i] == region.upper[i] && x[i] == region.lower[i]).collect();
        let mut has_condition = vec![true; x.len()];
        for i in self.variables_without_conditions() {
            has_condition[i] = false;
        }
        let mut largest_error = 0.0;
        let mut unless_met = |error: f64, allowance: f64, counts: bool| {
            if counts {
                largest_error = if error.is_nan() { f64::INFINITY } else { larger(largest_error, error) };
            }
            if error <= allowance { 0.0 } else { error }
        };
        let mut conditions = vec![0.0; x.len()];
        let mut marginals = vec![f64::NAN; x.len()];
        for i in (0..x.len()).filter(|&i| has_condition[i]) {
            let error = match forces.values[i] {
                force if !force.is_finite() && (is_fixed[i] || residuals[i] != 0.0) => f64::NAN,
                force if is_fixed[i] => force.abs(),
                _ => residuals[i],
            };
            let stated = compiled.arrangement.as_ref().map_or(i, |arrangement| arrangement.order[i]);
            marginals[stated] =
                compiled.arrangement.as_ref().map_or(1.0, |own| own.signs[i]) * forces.values[i];
            conditions[stated] =
                unless_met(error, forces.allowances[i].max(floor.min(ROUNDING)), !is_fixed[i]);
        }
        let constraint_error = |k: usize| {
            let value = constraints.values[k];
            let error = if model.constraints[k].is_equation || value.is_nan() {
                value
            } else {
                value.max(-multipliers[k])
            };
            unless_met(error.abs(), constraints.allowances[k], true)
        };
        let constraints = (0..count).map(constraint_error).collect();
        let others = [&multipliers, &z[first_kink..]].concat();
        Ok(Findings { conditions, is_fixed, marginals, constraints, largest_error, others })
    }

    /// The largest error of a condition or a constraint at the unknowns z, whose multipliers may be unknown.
    pub fn largest_error(&self, z: &[f64], multipliers: &[f64], watch: &Watch) -> Result<f64> {
        if !all_finite(z) {
            return Ok(f64::INFINITY);
        }
        let count = self.compiled.model.constraints.len();
        let mut others = multipliers.to_vec();
        others.resize(count, f64::NAN);
        others.extend_from_slice(&z[self.compiled.conditions.multipliers.end..]);
        let found = match self.check(&z[..self.compiled.model.dim()], &others, watch) {
            Err(Error::Halt(..) | Error::Input(_)) => return Ok(f64::INFINITY),
            found => found?,
        };
        Ok(found.largest_error)
    }

    /// The leader's controls, and the variables that are defined by expressions.
    fn variables_without_conditions(&self) -> impl Iterator<Item = usize> {
        let model = &self.compiled.model;
        let controls = model.leader.iter().flat_map(|leader| leader.controls.iter().copied());
        controls.chain(model.definitions.iter().map(|&(i, _)| i))
    }

    /// |z − Π(z − forces)|, where Π projects on the bounds and on the variables' own sets.
    fn natural_residuals(&self, z: &[f64], forces: &[f64], watch: &Watch) -> Result<Vec<f64>> {
        let region = self.solver.region();
        let on_box = |i: usize| clip(forces[i], z[i] - region.upper[i], z[i] - region.lower[i]).abs();
        let mut residuals: Vec<f64> = (0..z.len()).map(on_box).collect();
        for (first, own) in &self.compiled.model.within {
            let span = *first..first + own.dim;
            let bounds =
                set::bounds(region.lower[span.clone()].to_vec(), region.upper[span.clone()].to_vec())?;
            let mut point: Vec<f64> = span.clone().map(|i| z[i] - forces[i]).collect();
            if all_finite(&point) {
                Projector::new(set::intersection(&[own, &bounds])?.into()).project(&mut point, watch)?;
                for (i, projected) in span.zip(point) {
                    residuals[i] = (z[i] - projected).abs();
                }
            }
        }
        Ok(residuals)
    }

    /// The multipliers of the active constraints that leave the least errors in the forces. They are those of the
    /// projection of −F on the tangent cone.
    fn fitted_multipliers(&self, z: &[f64], constraints: &Measured, watch: &Watch) -> Result<Vec<f64>> {
        let model = &self.compiled.model;
        let region = self.solver.region().without_aggregates()?;
        let n = model.dim();
        let mut multipliers = vec![0.0; model.constraints.len()];
        let is_active = |k: &usize| {
            model.constraints[*k].is_equation || constraints.is_zero(*k) || constraints.values[*k] > 0.0
        };
        let active: Vec<usize> = (0..multipliers.len()).filter(is_active).collect();
        if active.is_empty() {
            return Ok(multipliers);
        }
        let mut forces = vec![0.0; z.len()];
        self.forces.read(z, &mut forces)?;
        forces.truncate(n);
        let columns = match self.compiled.conditions.multipliers.is_empty() {
            true => Sparse::with_cols(0),
            false => self.forces.formed_jacobian(z, watch)?.matrix.to_sparse().transposed(),
        };
        let mut is_ignored: Vec<bool> = forces.iter().map(|force| !force.is_finite()).collect();
        for i in self.variables_without_conditions() {
            is_ignored[i] = true;
        }
        // The inequalities come first, and then the equations.
        let mut rows = [Sparse::with_cols(n), Sparse::with_cols(n)];
        let mut positions = Vec::new();
        for &k in &active {
            let mut row = Vec::new();
            match self.multiplier_places()[k] {
                MultiplierPlace::Inequality(at) => region.for_row(at, |j, entry| row.push((j, entry))),
                MultiplierPlace::Equation(at) => {
                    region.for_row(region.ineq.rhs.len() + at, |j, entry| row.push((j, entry)))
                }
                MultiplierPlace::Unknown(i) => row.extend(columns.row(i)),
                MultiplierPlace::Leader(_) => {}
            }
            row.retain(|&(j, entry)| j < n && entry.is_finite());
            let block = &mut rows[usize::from(model.constraints[k].is_equation)];
            positions.push(block.rows);
            block.push_row(&mut row);
        }
        let limit = |bounds: &[f64], sign: f64| {
            let of = |i: usize| {
                if is_ignored[i] || sign * z[i] >= sign * bounds[i] { 0.0 } else { sign * f64::INFINITY }
            };
            Some(Limit::Each((0..n).map(of).collect()))
        };
        let [ineq, eq] = rows
            .map(|rows| (rows.rows, rows))
            .map(|(count, rows)| (Some(Matrix::Sparse(rows)), Some(vec![0.0; count])));
        let cone = set::polyhedron(ineq, eq, [limit(&region.lower, -1.0), limit(&region.upper, 1.0)])?;
        let q = (0..n).map(|i| if is_ignored[i] { 0.0 } else { forces[i] }).collect();
        let mut projection =
            Solver::new(bifunction::affine(Matrix::scalar(n, 1.0), q)?, cone.into(), Options::default())?;
        if let Some(found) = watch.nested(|watch| projection.solve(None, watch))?.multipliers {
            for (k, at) in active.into_iter().zip(positions) {
                multipliers[k] =
                    if model.constraints[k].is_equation { found.eq()[at] } else { found.ineq()[at] };
            }
        }
        Ok(multipliers)
    }

    /// The variables that no condition, loss or constraint involves. A fixed one is meant to be left alone.
    pub fn unused(&self) -> Result<Vec<usize>> {
        let model = &self.compiled.model;
        let region = self.solver.region();
        let roots: Vec<Id> = model.roots().collect();
        let mut is_used: Vec<bool> = (0..model.dim()).map(|i| region.lower[i] == region.upper[i]).collect();
        for kind in [Leaf::Variable, Leaf::Deviation] {
            for i in model.tape.leaves(&roots, kind)?.into_iter().filter(|&i| i < model.dim()) {
                is_used[i] = true;
            }
        }
        Ok((0..is_used.len()).filter(|&i| !is_used[i]).collect())
    }

    /// The variables in the null space of the active conditions' Jacobian. None are looked for on a curved set, whose
    /// curvature may hold them.
    pub fn undetermined(&self, x: &[f64], findings: &Findings, watch: &Watch) -> Result<Vec<usize>> {
        let region = self.solver.region().without_aggregates()?;
        if !region.is_polyhedral() {
            return Ok(Vec::new());
        }
        let (multipliers, kinks) = findings.others.split_at(findings.constraints.len());
        let z = self.unknowns(x, multipliers, kinks)?;
        // The unknowns are z, any aggregates, and the rows' multipliers.
        let jacobian = self.forces.formed_jacobian(&z, watch)?.matrix;
        let first_row = jacobian.rows();
        let mut rows = vec![Vec::new(); first_row + region.row_count()];
        jacobian.for_each(|i, j, entry| rows[i].push((j, entry)));
        let mut is_free: Vec<bool> = (0..rows.len())
            .map(|i| i >= z.len() || (region.lower[i] < z[i] && z[i] < region.upper[i]))
            .collect();
        for i in self.variables_without_conditions() {
            is_free[i] = false;
        }
        for (row, k) in (first_row..rows.len()).enumerate() {
            let mut slack = region.ineq.rhs.get(row).copied().unwrap_or(f64::NEG_INFINITY);
            let mut size = 0.0;
            region.for_row(row, |j, entry| {
                rows[k].push((j, entry));
                rows[j].push((k, entry));
                slack -= entry * z[j];
                size += (entry * z[j]).abs();
            });
            is_free[k] = slack <= Options::DEFAULT_TOL * size;
        }
        let least_length = ROUNDING * max_abs(&z);
        let mut matrix = Sparse::with_cols(rows.len());
        for (i, mut row) in rows.into_iter().enumerate() {
            row.retain(|&(j, _)| is_free[i] && is_free[j]);
            // Moves are relative to the variables, so that their units don't matter.
            for (j, entry) in &mut row {
                *entry *= z.get(*j).map(|z| z.abs()).filter(|length| *length > least_length).unwrap_or(1.0);
            }
            row.extend((!is_free[i]).then_some((i, 1.0)));
            matrix.push_row(&mut row);
        }
        if !all_finite(&matrix.values) {
            return Ok(Vec::new());
        }
        let support = watch.pausing(|pause| null_support(matrix, Options::DEFAULT_TOL, pause))?;
        Ok((0..x.len()).filter(|&i| support[i]).collect())
    }

    /// A sentence on an unused or undetermined variable, for the message of a failed solve.
    pub fn diagnosis(&self, x: &[f64], others: &[f64], watch: &Watch) -> Result<Option<String>> {
        /// With more unknowns, a search for undetermined ones could cost more than the solve did.
        const MAX_UNKNOWNS: usize = 300;
        const MAX_NAMED: usize = 4;
        let names = |variables: &[usize]| {
            let named: Vec<String> = variables.iter().take(MAX_NAMED).map(|i| format!("x[{i}]")).collect();
            named.join(", ") + if variables.len() > MAX_NAMED { " and others" } else { "" }
        };
        let unused = self.unused()?;
        if !unused.is_empty() {
            return Ok(Some(format!("no condition involves {}", names(&unused))));
        }
        if self.compiled.dim() + self.solver.region().row_count() > MAX_UNKNOWNS {
            return Ok(None);
        }
        let free = self.undetermined(x, &self.check(x, others, watch)?, watch)?;
        Ok((!free.is_empty())
            .then(|| format!("at this point, the active conditions do not determine {}", names(&free))))
    }
}

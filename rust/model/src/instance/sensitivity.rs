//! Derivatives of a solution in the parameters p, by the implicit function theorem on the present active set.
//!
//! With G(z, p) the KKT conditions, an unknown on a bound moves with that bound, and the others solve ∂G/∂z dz =
//! −∂G/∂p dp. The solver's engine solves that system. This file supplies the JVPs and VJPs of G, the bounds and the
//! outputs, and finds the caveats.

use std::ops::Range;

use equipoise_affine::BoundStatus;
use equipoise_expression::{Binary, Id, Leaf, Node, Nonsmoothness, Program, Tape, ZERO};
use equipoise_linalg::vector::{max_abs, uniform_hash};
use equipoise_problem::error::require;
use equipoise_problem::{Options, Result, Watch};
use equipoise_solver::{Caveat, Sensitivity};

use super::ModelInstance;
use crate::compile::conditions::MultiplierPlace;
use crate::compile::{Compiled, ModelForm};
use crate::description::Description;
use crate::once::once;

/// What is differentiated: some expressions, and then the multiplier of each constraint.
pub(crate) struct OutputProgram(pub Program);

impl OutputProgram {
    /// Each defined variable stands for its definition, and each price for the entry of the solution at its position.
    pub fn new(tape: &Tape, definitions: &[(usize, Id)], ids: &[Id], positions: &[usize]) -> Result<Self> {
        if definitions.is_empty() && tape.leaves(ids, Leaf::Price)?.is_empty() {
            return Ok(Self(Program::new(tape, ids)?));
        }
        let mut tape = tape.try_clone()?;
        let ids = Description::resolved(&mut tape, definitions, ids)?;
        let ids = tape.rewrite(&ids, |tape, old, new| match tape.node(old) {
            Node::Leaf(Leaf::Price, k) => {
                positions.get(k as usize).map_or(Ok(ZERO), |&at| tape.leaf(Leaf::Variable, at))
            }
            _ => Ok(new),
        })?;
        Ok(Self(Program::new(&tape, &ids)?))
    }
}

impl Compiled {
    /// The position of each constraint's multiplier in a solution, for a model without a leader.
    pub fn multiplier_positions(&self) -> Vec<usize> {
        self.conditions
            .multiplier_places
            .iter()
            .filter_map(|&place| self.conditions.position_of(place))
            .collect()
    }

    /// What the linear rows add to the KKT conditions: the forces Aᵀλ, and then the slacks. `None` if no parameter is
    /// in the set, so that these add nothing to ∂G/∂p.
    fn row_terms(&self) -> Result<Option<&Program>> {
        let rows = self.conditions.rows.concat();
        if rows.is_empty() || !self.set.on_parameters {
            return Ok(None);
        }
        let compile = || {
            let n = self.dim();
            let mut tape = self.model.tape.try_clone()?;
            let leaves = (0..n + rows.len())
                .map(|i| tape.leaf(Leaf::Variable, i))
                .collect::<std::result::Result<Vec<_>, _>>()?;
            let mut lagrangian_terms = Vec::new();
            let mut slacks = Vec::new();
            for (&row, &multiplier) in rows.iter().zip(&leaves[n..]) {
                lagrangian_terms.push((1.0, tape.binary(Binary::Multiply, multiplier, row)?));
                slacks.push(tape.sum([(-1.0, row)])?);
            }
            let forces = tape.gradient(&lagrangian_terms, &leaves[..n], &mut |_, _| Ok(None))?;
            Ok(Program::new(&tape, &[forces, slacks].concat())?)
        };
        once(&self.row_terms, compile).map(Some)
    }
}

/// A program with its values at the solution.
struct ProgramValues<'a> {
    program: &'a Program,
    values: Vec<f64>,
}

impl<'a> ProgramValues<'a> {
    fn new(program: &'a Program, parameters: &[f64], point: &[f64]) -> Result<Self> {
        let mut values = program.values()?;
        program.run(Leaf::Parameter, parameters, &mut values);
        program.run(Leaf::Variable, point, &mut values);
        Ok(Self { program, values })
    }

    /// Variables beyond the end of `of_variables` have a zero tangent.
    fn jvp(&self, of_parameters: &[f64], of_variables: &[f64]) -> Result<Vec<f64>> {
        let tangent = |kind, i: usize| {
            if kind == Leaf::Parameter { of_parameters } else { of_variables }.get(i).copied()
        };
        Ok(self.program.jvp(&self.values, |kind, i| tangent(kind, i).unwrap_or(0.0))?)
    }

    fn vjp(&self, weights: &[f64], of_parameters: &mut [f64], of_variables: &mut [f64]) -> Result<()> {
        Ok(self.program.vjp(&self.values, weights, |kind, i, partial| {
            let gradient = if kind == Leaf::Parameter { &mut *of_parameters } else { &mut *of_variables };
            if let Some(sum) = gradient.get_mut(i) {
                *sum += partial;
            }
        })?)
    }

    fn may_be_nonsmooth(&self) -> bool {
        self.program.may_be_nonsmooth(&self.values)
    }
}

/// A model, linearized at its solution.
struct LinearizedSolution<'a> {
    instance: &'a mut ModelInstance,
    watch: &'a Watch,
    /// Its first outputs are the forces.
    forces: ProgramValues<'a>,
    row_terms: Option<ProgramValues<'a>>,
    bounds: ProgramValues<'a>,
    outputs: ProgramValues<'a>,
    /// The position of each force and each row in the KKT system, which may have the sets' rows too.
    places: Vec<usize>,
    rests: Vec<BoundStatus>,
    /// For each unknown: the outputs of `bounds` that it is on, lower and upper.
    touched: Vec<[Option<usize>; 2]>,
}

impl<'a> LinearizedSolution<'a> {
    fn new(
        instance: &'a mut ModelInstance,
        compiled: &'a Compiled,
        outputs: &'a OutputProgram,
        watch: &'a Watch,
    ) -> Result<Self> {
        let n = compiled.dim();
        let multipliers = instance.solver.engine(watch)?.multipliers();
        let rests = instance.solver.bound_statuses(watch)?;
        let [_, ineq, eq] = instance.solver.data_spans();
        let leading = |span: Range<usize>, block: usize| span.take(compiled.conditions.rows[block].len());
        let places: Vec<usize> = (0..n).chain(leading(ineq.clone(), 0)).chain(leading(eq, 1)).collect();
        let z = instance.solver.start().0.unwrap_or_default();
        let row_multipliers = places[n..].iter().map(|place| multipliers[place - ineq.start]);
        let point: Vec<f64> = z.iter().copied().chain(row_multipliers).collect();
        let bounds = ProgramValues::new(&compiled.bounds, &instance.parameters, &[])?;
        let is_on = |i: usize, bound: &usize| compiled.bounds.output(&bounds.values, *bound) == z[i];
        Ok(Self {
            forces: ProgramValues::new(&compiled.operator()?.program, &instance.parameters, &point)?,
            row_terms: compiled
                .row_terms()?
                .map(|terms| ProgramValues::new(terms, &instance.parameters, &point))
                .transpose()?,
            outputs: ProgramValues::new(&outputs.0, &instance.parameters, &point)?,
            touched: (0..n)
                .map(|i| [i, n + i].map(|bound| Some(bound).filter(|bound| is_on(i, bound))))
                .collect(),
            instance,
            watch,
            bounds,
            places,
            rests,
        })
    }

    /// The output of `bounds` that an unknown moves with. `None` if it is free, or on a bound of its set, which has
    /// no parameters.
    fn active_bound(&self, i: usize) -> Option<usize> {
        match self.rests[i] {
            BoundStatus::Free => None,
            BoundStatus::Lower | BoundStatus::Both => self.touched[i][0],
            BoundStatus::Upper => self.touched[i][1],
        }
    }

    fn place_of(&self, place: &MultiplierPlace) -> usize {
        // A model with a leader is differentiated as the leader's own problem, which has no leader.
        self.instance.compiled.conditions.position_of(*place).unwrap_or(0)
    }

    /// The tangents of the unknowns, and then of the rows' multipliers.
    fn solution_tangent(&mut self, change: &[f64]) -> Result<Vec<f64>> {
        let mut force_tangents = vec![0.0; self.rests.len()];
        let n = self.touched.len();
        force_tangents[..n].copy_from_slice(&self.forces.jvp(change, &[])?[..n]);
        if let Some(terms) = &self.row_terms {
            for (&at, tangent) in self.places.iter().zip(terms.jvp(change, &[])?) {
                force_tangents[at] += tangent;
            }
        }
        let bounds = self.bounds.jvp(change, &[])?;
        let bound_tangents: Vec<f64> =
            (0..self.touched.len()).map(|i| self.active_bound(i).map_or(0.0, |at| bounds[at])).collect();
        let tangents =
            self.instance.solver.engine(self.watch)?.jvp(force_tangents, &bound_tangents, self.watch)?;
        Ok(self.places.iter().map(|&at| tangents[at]).collect())
    }

    fn jvp(&mut self, change: &[f64]) -> Result<Vec<f64>> {
        let solution_tangent = self.solution_tangent(change)?;
        let mut tangents = self.outputs.jvp(change, &solution_tangent)?;
        tangents.extend(
            self.instance.multiplier_places().iter().map(|place| solution_tangent[self.place_of(place)]),
        );
        Ok(tangents)
    }

    /// Weights of the unknowns and the rows' multipliers, at their positions in the KKT system.
    fn spread(&self, weights: Vec<f64>) -> Vec<f64> {
        let mut spread = vec![0.0; self.rests.len()];
        self.places.iter().zip(weights).for_each(|(&at, weight)| spread[at] = weight);
        spread
    }

    fn vjp(&mut self, weights: &[f64]) -> Result<Vec<f64>> {
        let (of_outputs, of_multipliers) = weights.split_at(self.outputs.program.output_count());
        let mut gradient = vec![0.0; self.instance.parameters.len()];
        let mut of_point = vec![0.0; self.places.len()];
        self.outputs.vjp(of_outputs, &mut gradient, &mut of_point)?;
        for (place, weight) in self.instance.multiplier_places().iter().zip(of_multipliers) {
            of_point[self.place_of(place)] += weight;
        }
        let spread = self.spread(of_point);
        let [of_forces, of_active_bounds] =
            self.instance.solver.engine(self.watch)?.vjp(spread, self.watch)?;
        let of_conditions: Vec<f64> = self.places.iter().map(|&at| of_forces[at]).collect();
        self.forces.vjp(&of_conditions[..self.touched.len()], &mut gradient, &mut [])?;
        self.row_terms.iter().try_for_each(|terms| terms.vjp(&of_conditions, &mut gradient, &mut []))?;
        let mut of_bounds = vec![0.0; 2 * self.touched.len()];
        for (i, &weight) in of_active_bounds[..self.touched.len()].iter().enumerate() {
            if let Some(at) = self.active_bound(i) {
                of_bounds[at] = weight;
            }
        }
        self.bounds.vjp(&of_bounds, &mut gradient, &mut [])?;
        Ok(gradient)
    }

    /// Why the derivative may not exist, for the parameters that are `moving` and the outputs that `matter`. One
    /// pseudo-random direction stands in for all changes of those parameters.
    fn caveat(
        &mut self,
        moving: &dyn Fn(usize) -> bool,
        matter: &dyn Fn(usize) -> bool,
    ) -> Result<Option<Caveat>> {
        if let Some(caveat) = self.instance.solver.caveat(self.watch)? {
            return Ok(Some(caveat));
        }
        let may_be_nonsmooth = [&self.forces, &self.outputs, &self.bounds]
            .into_iter()
            .chain(&self.row_terms)
            .any(ProgramValues::may_be_nonsmooth);
        if !(may_be_nonsmooth || self.instance.compiled.bounds_vary) {
            return Ok(None);
        }
        let tangent = |(i, value): (usize, &f64)| match moving(i) {
            true => (0.5 + uniform_hash(i)) * if value.is_normal() { value.abs() } else { 1.0 },
            false => 0.0,
        };
        let change: Vec<f64> = self.instance.parameters.iter().enumerate().map(tangent).collect();
        if self.separates_bounds(&change)? {
            return Ok(Some(Caveat::Degenerate));
        }
        if !may_be_nonsmooth {
            return Ok(None);
        }
        if self.jumps_off_bounds()? {
            return Ok(Some(Caveat::Degenerate));
        }
        let solution_tangent = self.solution_tangent(&change)?;
        let largest = max_abs(&solution_tangent);
        let of_leaf = |kind: Leaf, i: usize| match kind {
            Leaf::Parameter => [change[i], change[i]],
            _ => [solution_tangent.get(i).copied().unwrap_or(0.0), largest],
        };
        let is_active = |k: usize| self.rests[self.places[k]] == BoundStatus::Free;
        let is_active_bound = |bound: usize| self.active_bound(bound % self.touched.len()) == Some(bound);
        let is_active_force = |k: usize| k < self.touched.len() && is_active(k);
        let mut parts: Vec<(_, &dyn Fn(usize) -> bool)> =
            vec![(&self.forces, &is_active_force), (&self.bounds, &is_active_bound), (&self.outputs, matter)];
        parts.extend(self.row_terms.iter().map(|terms| (terms, &is_active as &dyn Fn(usize) -> bool)));
        for (ProgramValues { program, values }, matter) in parts {
            match program.nonsmoothness(values, of_leaf, matter)? {
                Some(Nonsmoothness::Kink) => return Ok(Some(Caveat::Kink)),
                Some(Nonsmoothness::InfiniteSlope) => return Ok(Some(Caveat::InfiniteSlope)),
                None => {}
            }
        }
        // A force that holds its variable on a bound lets go at once if it changes infinitely fast, as p / x does at zero.
        let of_held =
            self.forces.program.nonsmoothness(&self.forces.values, of_leaf, |k| k < self.touched.len())?;
        Ok((of_held == Some(Nonsmoothness::InfiniteSlope)).then_some(Caveat::InfiniteSlope))
    }

    /// Whether a force holds its variable on a bound only exactly there, as one does whose `where` switches on the bound.
    fn jumps_off_bounds(&mut self) -> Result<bool> {
        /// The move into the interior, as a fraction of ‖z‖∞, and the fraction of a force that must be left there.
        const STEP: f64 = 1e-12;
        const LEFT: f64 = 1e-6;
        let conditions = self.instance.solver.engine(self.watch)?.conditions();
        let region = self.instance.solver.region();
        let mut inside = self.instance.solver.start().0.unwrap_or_default().to_vec();
        let step = STEP * Some(max_abs(&inside)).filter(|size| *size > 0.0).unwrap_or(1.0);
        let is_held = |i: &usize| self.rests[*i] != BoundStatus::Free && region.lower[*i] < region.upper[*i];
        let held: Vec<usize> = (0..self.instance.compiled.model.dim()).filter(is_held).collect();
        for &i in &held {
            inside[i] += step.copysign(conditions[i]);
        }
        let program = self.forces.program;
        let moved = ProgramValues::new(program, &self.instance.parameters, &inside)?;
        let change = |i: usize| program.output(&moved.values, i) - program.output(&self.forces.values, i);
        Ok(held.iter().any(|&i| change(i).is_finite() && 1.0 + change(i) / conditions[i] <= LEFT))
    }

    /// Whether the change separates two bounds that coincide, of which either might then be the active one.
    fn separates_bounds(&self, change: &[f64]) -> Result<bool> {
        let tangents = self.bounds.jvp(change, &[])?;
        let tangent = |bound: Option<usize>| bound.map_or(0.0, |bound| tangents[bound]);
        let z = self.instance.solver.start().0.unwrap_or_default();
        let is_tied = |(i, &[lower, upper]): (usize, &[Option<usize>; 2])| {
            self.rests[i] == BoundStatus::Both && tangent(lower) != tangent(upper)
        };
        let leaves_set = self.instance.compiled.model.within.iter().any(|(first, set)| {
            (0..set.dim).zip(*first..).any(|(k, i)| {
                let set_bound = if self.rests[i] == BoundStatus::Upper { set.upper[k] } else { set.lower[k] };
                set_bound == z[i] && tangent(self.active_bound(i)) != 0.0
            })
        });
        Ok(leaves_set || self.touched.iter().enumerate().any(is_tied))
    }
}

impl ModelInstance {
    /// Runs `work` on the linearization. The paper's methods have no conditions to differentiate, so for them those
    /// are compiled and solved here.
    fn with_linearized<T>(
        &mut self,
        outputs: &OutputProgram,
        watch: &Watch,
        work: impl FnOnce(LinearizedSolution) -> Result<T>,
    ) -> Result<T> {
        let (start, is_solved) = self.solver.start();
        require!(is_solved, "sensitivities need a solution of the present data; call solve() first");
        if !matches!(self.compiled.form, ModelForm::Sections(_)) {
            let compiled = self.compiled.clone();
            return work(LinearizedSolution::new(self, &compiled, outputs, watch)?);
        }
        let conditions = Compiled::new(self.compiled.model.clone(), &self.parameters, watch)?;
        let mut twin = Self::of(conditions.into(), self.parameters.to_vec(), Options::default())?;
        twin.solve_conditions(start.map(|start| twin.with_other_unknowns(start)).as_deref(), watch)?;
        twin.with_linearized(outputs, watch, work)
    }

    /// For each of these parameters, the tangents of the unknowns and then of the rows' multipliers.
    pub fn tangents(
        &mut self,
        parameters: Range<usize>,
        outputs: &OutputProgram,
        watch: &Watch,
    ) -> Result<Vec<Vec<f64>>> {
        let count = self.parameters.len();
        let unit = |at: usize| (0..count).map(|i| f64::from(i == at)).collect::<Vec<_>>();
        self.with_linearized(outputs, watch, |mut linearized| {
            parameters.map(|at| linearized.solution_tangent(&unit(at))).collect()
        })
    }

    /// Whether the outputs are the same at all solutions nearby, to first order. One pseudo-random combination of them,
    /// each divided by its size, stands in for all. With `with_variables`, so must the declared variables be.
    pub fn determines(
        &mut self,
        outputs: &OutputProgram,
        sizes: &[f64],
        with_variables: bool,
        watch: &Watch,
    ) -> Result<bool> {
        /// A variable's size is at least this fraction of the largest.
        const NEGLIGIBLE: f64 = 1e-3;
        let weight =
            |(k, size): (usize, &f64)| (0.5 + uniform_hash(k)) / if size.is_normal() { *size } else { 1.0 };
        let weights: Vec<f64> = sizes.iter().enumerate().map(weight).collect();
        self.with_linearized(outputs, watch, |linearized| {
            let mut of_point = vec![0.0; linearized.places.len()];
            linearized.outputs.vjp(&weights, &mut [], &mut of_point)?;
            let z = linearized.instance.solver.start().0.unwrap_or_default();
            let declared = if with_variables { &z[..linearized.instance.compiled.model.dim()] } else { &[] };
            let least = NEGLIGIBLE * max_abs(declared);
            for (i, x) in declared.iter().enumerate() {
                of_point[i] += weight((i, &x.abs().max(least)));
            }
            let spread = linearized.spread(of_point);
            linearized.instance.solver.determines(&spread, watch)
        })
    }

    /// The change of the outputs per unit change of the parameters.
    pub fn derivative(
        &mut self,
        change: &[f64],
        outputs: &OutputProgram,
        watch: &Watch,
    ) -> Result<Sensitivity> {
        self.with_linearized(outputs, watch, |mut linearized| {
            let values = linearized.jvp(change)?;
            Ok(Sensitivity { values, caveat: linearized.caveat(&|i| change[i] != 0.0, &|_| true)? })
        })
    }

    /// The gradient of the outputs' weighted sum in all parameters. Its caveat is for those that are `wanted`.
    pub fn adjoint(
        &mut self,
        weights: &[f64],
        outputs: &OutputProgram,
        wanted: &dyn Fn(usize) -> bool,
        watch: &Watch,
    ) -> Result<Sensitivity> {
        self.with_linearized(outputs, watch, |mut linearized| {
            let values = linearized.vjp(weights)?;
            Ok(Sensitivity { values, caveat: linearized.caveat(wanted, &|k| weights[k] != 0.0)? })
        })
    }
}

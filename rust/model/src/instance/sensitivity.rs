//! Derivatives of a model's results in its parameters. A change of those pushes on the conditions and moves bounds.

use std::ops::Range;

use equipoise_affine::Rest;
use equipoise_expression::{Binary, Flaw, Leaf, Program};
use equipoise_linalg::vector::{max_abs, uniform_hash};
use equipoise_problem::error::require;
use equipoise_problem::{Options, Result, Watch};
use equipoise_solver::{Caveat, Sensitivity};

use super::Instance;
use crate::compile::conditions::Price;
use crate::compile::{Compiled, Form};
use crate::once::once;

/// What is differentiated: some expressions, and then the price of each constraint.
pub struct Outputs(pub(crate) Program);

impl Compiled {
    /// What the linear rows add to the KKT conditions: the forces of their multipliers, and then their slacks. `None` if no
    /// parameter is in them, so that they push on nothing.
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
            let mut priced = Vec::new();
            let mut slacks = Vec::new();
            for (&row, &price) in rows.iter().zip(&leaves[n..]) {
                priced.push((1.0, tape.binary(Binary::Multiply, price, row)?));
                slacks.push(tape.sum([(-1.0, row)])?);
            }
            let forces = tape.gradient(&priced, &leaves[..n], &mut |_, _| Ok(None))?;
            Ok(Program::new(&tape, &[forces, slacks].concat())?)
        };
        once(&self.row_terms, compile).map(Some)
    }
}

/// A program with its values at the solution.
struct Evaluated<'a> {
    program: &'a Program,
    values: Vec<f64>,
}

impl<'a> Evaluated<'a> {
    fn new(program: &'a Program, parameters: &[f64], point: &[f64]) -> Result<Self> {
        let mut values = program.values()?;
        program.run(Leaf::Parameter, parameters, &mut values);
        program.run(Leaf::Variable, point, &mut values);
        Ok(Self { program, values })
    }

    /// Missing variables don't change.
    fn jvp(&self, of_parameters: &[f64], of_variables: &[f64]) -> Result<Vec<f64>> {
        let rate = |kind, i: usize| {
            if kind == Leaf::Parameter { of_parameters } else { of_variables }.get(i).copied()
        };
        Ok(self.program.jvp(&self.values, |kind, i| rate(kind, i).unwrap_or(0.0))?)
    }

    fn vjp(&self, weights: &[f64], of_parameters: &mut [f64], of_variables: &mut [f64]) -> Result<()> {
        Ok(self.program.vjp(&self.values, weights, |kind, i, slope| {
            let slopes = if kind == Leaf::Parameter { &mut *of_parameters } else { &mut *of_variables };
            slopes.get_mut(i).into_iter().for_each(|sum| *sum += slope);
        })?)
    }

    fn may_have_flaws(&self) -> bool {
        self.program.may_have_flaws(&self.values)
    }
}

/// A model at its solution.
struct Response<'a> {
    own: &'a mut Instance,
    watch: &'a Watch,
    /// Their first outputs are the forces.
    forces: Evaluated<'a>,
    row_terms: Option<Evaluated<'a>>,
    bounds: Evaluated<'a>,
    outputs: Evaluated<'a>,
    /// The position of each force and each row in the KKT system, which may have the sets' rows too.
    places: Vec<usize>,
    rests: Vec<Rest>,
    /// For each unknown: the outputs of `bounds` that it is on, lower and upper.
    touched: Vec<[Option<usize>; 2]>,
}

impl<'a> Response<'a> {
    fn new(
        own: &'a mut Instance,
        compiled: &'a Compiled,
        outputs: &'a Outputs,
        watch: &'a Watch,
    ) -> Result<Self> {
        let n = compiled.dim();
        let multipliers = own.solver.engine(watch)?.multipliers();
        let rests = own.solver.rests(watch)?;
        let [_, ineq, eq] = own.solver.data_spans();
        let leading = |span: Range<usize>, block: usize| span.take(compiled.conditions.rows[block].len());
        let places: Vec<usize> = (0..n).chain(leading(ineq.clone(), 0)).chain(leading(eq, 1)).collect();
        let z = own.solver.start().0.unwrap_or_default();
        let prices = places[n..].iter().map(|place| multipliers[place - ineq.start]);
        let point: Vec<f64> = z.iter().copied().chain(prices).collect();
        let bounds = Evaluated::new(&compiled.bounds, &own.parameters, &[])?;
        let is_on = |i: usize, bound: &usize| compiled.bounds.output(&bounds.values, *bound) == z[i];
        Ok(Self {
            forces: Evaluated::new(&compiled.operator()?.program, &own.parameters, &point)?,
            row_terms: compiled
                .row_terms()?
                .map(|terms| Evaluated::new(terms, &own.parameters, &point))
                .transpose()?,
            outputs: Evaluated::new(&outputs.0, &own.parameters, &point)?,
            touched: (0..n)
                .map(|i| [i, n + i].map(|bound| Some(bound).filter(|bound| is_on(i, bound))))
                .collect(),
            own,
            watch,
            bounds,
            places,
            rests,
        })
    }

    /// The bound that an unknown moves with. One of a set moves with no parameter.
    fn holder(&self, i: usize) -> Option<usize> {
        match self.rests[i] {
            Rest::Free => None,
            Rest::Lower | Rest::Both => self.touched[i][0],
            Rest::Upper => self.touched[i][1],
        }
    }

    fn place_of(&self, price: &Price) -> usize {
        let compiled = &self.own.compiled;
        match *price {
            // A model with a leader is differentiated as the leader's own problem, which has no leader.
            Price::Unknown(unknown) | Price::Leader(unknown) => unknown,
            Price::Inequality(row) => compiled.dim() + row,
            Price::Equation(row) => compiled.dim() + compiled.conditions.rows[0].len() + row,
        }
    }

    /// The rates of the unknowns and of the rows' prices.
    fn motion(&mut self, change: &[f64]) -> Result<Vec<f64>> {
        let mut pushes = vec![0.0; self.rests.len()];
        let n = self.touched.len();
        pushes[..n].copy_from_slice(&self.forces.jvp(change, &[])?[..n]);
        if let Some(terms) = &self.row_terms {
            for (&at, push) in self.places.iter().zip(terms.jvp(change, &[])?) {
                pushes[at] += push;
            }
        }
        let bounds = self.bounds.jvp(change, &[])?;
        let moves: Vec<f64> =
            (0..self.touched.len()).map(|i| self.holder(i).map_or(0.0, |at| bounds[at])).collect();
        let rates = self.own.solver.engine(self.watch)?.jvp(pushes, &moves, self.watch)?;
        Ok(self.places.iter().map(|&at| rates[at]).collect())
    }

    fn jvp(&mut self, change: &[f64]) -> Result<Vec<f64>> {
        let motion = self.motion(change)?;
        let mut rates = self.outputs.jvp(change, &motion)?;
        rates.extend(self.own.prices().iter().map(|price| motion[self.place_of(price)]));
        Ok(rates)
    }

    fn vjp(&mut self, weights: &[f64]) -> Result<Vec<f64>> {
        let (of_outputs, of_prices) = weights.split_at(self.outputs.program.output_count());
        let mut gradient = vec![0.0; self.own.parameters.len()];
        let mut of_point = vec![0.0; self.places.len()];
        self.outputs.vjp(of_outputs, &mut gradient, &mut of_point)?;
        self.own
            .prices()
            .iter()
            .zip(of_prices)
            .for_each(|(price, own)| of_point[self.place_of(price)] += own);
        let mut spread = vec![0.0; self.rests.len()];
        self.places.iter().zip(of_point).for_each(|(&at, weight)| spread[at] = weight);
        let [of_pushes, of_moves] = self.own.solver.engine(self.watch)?.vjp(spread, self.watch)?;
        let of_conditions: Vec<f64> = self.places.iter().map(|&at| of_pushes[at]).collect();
        self.forces.vjp(&of_conditions[..self.touched.len()], &mut gradient, &mut [])?;
        self.row_terms.iter().try_for_each(|terms| terms.vjp(&of_conditions, &mut gradient, &mut []))?;
        let mut of_bounds = vec![0.0; 2 * self.touched.len()];
        (0..self.touched.len())
            .for_each(|i| self.holder(i).into_iter().for_each(|at| of_bounds[at] = of_moves[i]));
        self.bounds.vjp(&of_bounds, &mut gradient, &mut [])?;
        Ok(gradient)
    }

    /// For changes of the parameters that are `moving`, and for the outputs that `matter`. One change in no
    /// particular direction stands for them all.
    fn caveat(
        &mut self,
        moving: &dyn Fn(usize) -> bool,
        matter: &dyn Fn(usize) -> bool,
    ) -> Result<Option<Caveat>> {
        if let Some(caveat) = self.own.solver.caveat(self.watch)? {
            return Ok(Some(caveat));
        }
        let may_have_flaws = [&self.forces, &self.outputs, &self.bounds]
            .into_iter()
            .chain(&self.row_terms)
            .any(Evaluated::may_have_flaws);
        if !(may_have_flaws || self.own.compiled.bounds_vary) {
            return Ok(None);
        }
        let rate = |(i, value): (usize, &f64)| match moving(i) {
            true => (0.5 + uniform_hash(i)) * if value.is_normal() { value.abs() } else { 1.0 },
            false => 0.0,
        };
        let change: Vec<f64> = self.own.parameters.iter().enumerate().map(rate).collect();
        if self.parts_bounds(&change)? {
            return Ok(Some(Caveat::Degenerate));
        }
        if !may_have_flaws {
            return Ok(None);
        }
        let motion = self.motion(&change)?;
        let largest = max_abs(&motion);
        let of_leaf = |kind: Leaf, i: usize| match kind {
            Leaf::Parameter => [change[i], change[i]],
            _ => [motion.get(i).copied().unwrap_or(0.0), largest],
        };
        let is_active = |k: usize| self.rests[self.places[k]] == Rest::Free;
        let is_holding = |bound: usize| self.holder(bound % self.touched.len()) == Some(bound);
        let is_active_force = |k: usize| k < self.touched.len() && is_active(k);
        let mut parts: Vec<(_, &dyn Fn(usize) -> bool)> =
            vec![(&self.forces, &is_active_force), (&self.bounds, &is_holding), (&self.outputs, matter)];
        parts.extend(self.row_terms.iter().map(|terms| (terms, &is_active as &dyn Fn(usize) -> bool)));
        for (Evaluated { program, values }, matter) in parts {
            match program.flaw(values, of_leaf, matter)? {
                Some(Flaw::Kink) => return Ok(Some(Caveat::Kink)),
                Some(Flaw::InfiniteSlope) => return Ok(Some(Caveat::InfiniteSlope)),
                None => {}
            }
        }
        Ok(None)
    }

    /// Whether the change parts two bounds that coincide, of which either might hold the variable.
    fn parts_bounds(&self, change: &[f64]) -> Result<bool> {
        let rates = self.bounds.jvp(change, &[])?;
        let rate = |bound: Option<usize>| bound.map_or(0.0, |bound| rates[bound]);
        let z = self.own.solver.start().0.unwrap_or_default();
        let is_tied = |(i, &[lower, upper]): (usize, &[Option<usize>; 2])| {
            self.rests[i] == Rest::Both && rate(lower) != rate(upper)
        };
        let leaves_set = self.own.compiled.model.within.iter().any(|(first, set)| {
            (0..set.dim).zip(*first..).any(|(k, i)| {
                let own = if self.rests[i] == Rest::Upper { set.upper[k] } else { set.lower[k] };
                own == z[i] && rate(self.holder(i)) != 0.0
            })
        });
        Ok(leaves_set || self.touched.iter().enumerate().any(is_tied))
    }
}

impl Instance {
    /// The paper's methods have no conditions to differentiate, so those are compiled for the occasion.
    fn respond<T>(
        &mut self,
        outputs: &Outputs,
        watch: &Watch,
        work: impl FnOnce(Response) -> Result<T>,
    ) -> Result<T> {
        let (start, is_solved) = self.solver.start();
        require!(is_solved, "sensitivities need a solution of the present data; call solve() first");
        if !matches!(self.compiled.form, Form::Sections(_)) {
            let compiled = self.compiled.clone();
            return work(Response::new(self, &compiled, outputs, watch)?);
        }
        let conditions = Compiled::new(self.compiled.model.clone(), None, &self.parameters, watch)?;
        let mut twin = Self::of(conditions.into(), self.parameters.to_vec(), Options::default())?;
        twin.solve_conditions(start.map(|start| twin.with_other_unknowns(start)).as_deref(), watch)?;
        twin.respond(outputs, watch, work)
    }

    /// The change of the outputs per unit change of the parameters.
    pub fn derivative(&mut self, change: &[f64], outputs: &Outputs, watch: &Watch) -> Result<Sensitivity> {
        self.respond(outputs, watch, |mut response| {
            let values = response.jvp(change)?;
            Ok(Sensitivity { values, caveat: response.caveat(&|i| change[i] != 0.0, &|_| true)? })
        })
    }

    /// The gradient of the outputs' weighted sum in all parameters. Its caveat is for those that are `wanted`.
    pub fn adjoint(
        &mut self,
        (weights, outputs): (&[f64], &Outputs),
        wanted: &dyn Fn(usize) -> bool,
        watch: &Watch,
    ) -> Result<Sensitivity> {
        self.respond(outputs, watch, |mut response| {
            let values = response.vjp(weights)?;
            Ok(Sensitivity { values, caveat: response.caveat(wanted, &|k| weights[k] != 0.0)? })
        })
    }
}

//! The parts that the rules make of a written model, for the Pyomo plugin and for files.

use equipoise_ampl::{
    Duals, Goal, Objective, Part, PartKind, Ranged, SolutionPrices, Statement, Written, WrittenPair,
    WrittenRow,
};
use equipoise_expression::Id;
use equipoise_model::{ModelSolver, ShadowPrices};
use equipoise_solver::{Result, Watch};
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::Vector;
use crate::calls::{guarded, watched};
use crate::model::PyModelSolver;
use crate::outcome::PyOutcome;
use crate::solver::lock_or_raise;
use crate::tape::{Ids, PyTape};

/// The body, its two limits, and whether it is a fixed variable.
type GivenRanged = (Id, Id, Id, bool);

/// The duals of the rows, of the lower bounds and of the upper ones.
pub type DualLists = [Vec<f64>; 3];

#[pyclass(frozen, name = "Statement", module = "equipoise._core")]
pub struct PyStatement(pub Statement);

fn ranged((body, lower, upper, is_fixed): GivenRanged) -> Ranged {
    Ranged { body, limits: [lower, upper], is_fixed }
}

impl PyStatement {
    /// For the solver's last outcome. `None` unless that is a solution with multipliers.
    pub fn duals_of(
        &self,
        solver: &mut ModelSolver,
        found: &PyOutcome,
        row_count: usize,
        watch: &Watch,
    ) -> Result<Option<Duals>> {
        let Some([x, multipliers, kinks]) = found.solution() else { return Ok(None) };
        let none = || ShadowPrices { constraints: Vec::new(), slopes: Vec::new(), conditions: Vec::new() };
        let prices =
            if self.0.optimizes { solver.shadow_prices(x, multipliers, kinks, watch)? } else { Some(none()) };
        let duals = |ShadowPrices { constraints, slopes, conditions }: &ShadowPrices| {
            self.0.duals(SolutionPrices { x, constraints, slopes, conditions }, row_count)
        };
        Ok(prices.as_ref().map(duals))
    }
}

pub fn as_lists(Duals { rows, bounds: [lower, upper] }: Duals) -> DualLists {
    [rows, lower, upper]
}

#[pymethods]
impl PyStatement {
    /// `bounds` has the lower and the upper one of each variable in turn. Each row may have a partner. Rows and pairs
    /// begin with their numbers, and the objective says whether it is maximized.
    #[new]
    fn new(
        tape: &PyTape,
        parameters: Vector,
        bounds: Ids,
        rows: Vec<(usize, GivenRanged, Option<GivenRanged>)>,
        pairs: Vec<(usize, [GivenRanged; 2])>,
        objective: Option<(Id, bool)>,
    ) -> PyResult<Self> {
        let row = |(number, relation, partner): (usize, GivenRanged, Option<GivenRanged>)| WrittenRow {
            number,
            relation: ranged(relation),
            partner: partner.map(ranged),
        };
        let pair = |(number, sides): (usize, [GivenRanged; 2])| WrittenPair {
            number,
            sides: sides.map(ranged),
            is_reversible: true,
        };
        let written = Written {
            bounds: bounds.0.as_chunks::<2>().0.to_vec(),
            rows: rows.into_iter().map(row).collect(),
            pairs: pairs.into_iter().map(pair).collect(),
            objective: objective.map(|(value, is_maximized)| Objective { value, is_maximized }),
            helpers: Vec::new(),
        };
        let mut tape = tape.lock();
        guarded(|| Ok(Self(written.state(tape.make_mut()?, &parameters.0)?)))
    }

    /// Whether a solver for one serves the other.
    fn is_like(&self, other: &Self) -> bool {
        self.0.model == other.0.model
    }

    #[getter]
    fn optimizes(&self) -> bool {
        self.0.optimizes
    }

    /// Whether a single player optimizes.
    #[getter]
    pub fn is_program(&self) -> bool {
        self.0.model.goal.as_ref().is_some_and(|goal| !goal.is_leading)
    }

    #[getter]
    fn spare_variables(&self) -> Vec<usize> {
        self.0.spare_variables.clone()
    }

    #[getter]
    fn crossing(&self) -> Option<usize> {
        self.0.crossing
    }

    /// The body that each stands for, and the number of its pair.
    #[getter]
    fn stand_ins(&self) -> Vec<(Id, usize)> {
        self.0.model.stand_ins.clone()
    }

    /// The bounds, the parts and the goal, by those names.
    fn arrays<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let model = &self.0.model;
        let positions = |variables: &[usize]| PyArray1::from_iter(py, variables.iter().map(|&i| i as u32));
        let part = |Part { name, kind, values, variables, rows, .. }: &Part| {
            let kind = match kind {
                PartKind::Complement => "complement",
                PartKind::Definition => "definition",
                PartKind::Equation => "equation",
                PartKind::Inequality => "inequality",
            };
            (*name, kind, PyArray1::from_slice(py, values), positions(variables), rows.clone())
        };
        let goal = |goal: &Goal| (positions(&goal.controls), goal.objective, goal.loss);
        let found = PyDict::new(py);
        found.set_item("bounds", model.bounds.each_ref().map(|ids| PyArray1::from_slice(py, ids)))?;
        found.set_item("parts", model.parts.iter().map(part).collect::<Vec<_>>())?;
        found.set_item("goal", model.goal.as_ref().map(goal))?;
        Ok(found)
    }

    fn duals(
        &self,
        py: Python,
        solver: &PyModelSolver,
        found: &PyOutcome,
        row_count: usize,
    ) -> PyResult<Option<DualLists>> {
        let solver = &mut *lock_or_raise(&solver.solver)?;
        watched(py, true, |watch| Ok(self.duals_of(solver, found, row_count, watch)?.map(as_lists)))
    }
}

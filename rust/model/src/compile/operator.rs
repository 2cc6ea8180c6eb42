//! The program for the forces, and the choice of a form for their Jacobian: explicit, augmented with aggregates, or
//! only products (JVPs) where forming and factoring it would cost far more.

use std::sync::{Mutex, OnceLock};

use equipoise_expression::{DiagonalBlock, Id, LinearizedProgram, Program, Subgraph, Tape};
use equipoise_linalg::{Dense, Sparse};
use equipoise_problem::linear::{Aggregation, Costs, JacobianChoice};
use equipoise_problem::{Result, Watch};

use super::aggregates::{Aggregated, FEWEST_ENTRIES, FEWEST_PER_ROW};
use super::conditions::Conditions;
use super::function::JacobianPlan;
use crate::description::{Description, Player};
use crate::once::once;

/// Above this many operations per evaluation, the plan for a constant Jacobian is freed after its one use.
const LARGE_PROGRAM: usize = 1 << 20;
/// With more entries, even forming the matrix of affine forces once takes longer than a solve with aggregates.
const MOST_ENTRIES: f64 = 1e5;
/// With more, it is not formed after a failure either.
const MOST_ENTRIES_FOR_PROOFS: f64 = 4e6;
/// No form but the explicit one is considered for a program with fewer operations than this, in few unknowns.
const SMALL_PROGRAM: usize = 20_000;
/// With fewer entries in a row, the factors are assumed to stay sparse.
const FILL_IN_PER_ROW: f64 = 8.0;
/// The block of a player with more variables costs too many sweeps.
const LARGEST_BLOCK: usize = 64;

pub(crate) struct ForceProgram {
    /// The forces, and then the expressions that must be nonnegative for the losses to be defined.
    pub program: Program,
    n: usize,
    /// The form in which Newton steps take the Jacobian, and the estimates behind that choice.
    pub choice: JacobianChoice,
    costs: Costs,
    jacobian_plan: OnceLock<JacobianPlan>,
    /// A plan that was made while compiling. It moves to `jacobian_plan`, or is used once and freed.
    spare_plan: Mutex<Option<JacobianPlan>>,
    aggregated: OnceLock<Option<Aggregated>>,
    /// For each player, some rows of the Jacobian and their block in its variables.
    blocks: OnceLock<Vec<(Vec<usize>, DiagonalBlock)>>,
}

/// Estimates the cost of forming and factoring the Jacobian, from a sample of its rows.
fn estimate_costs(program: &Program, n: usize) -> Result<Costs> {
    let product = program.product_work();
    if product < SMALL_PROGRAM && (n as f64).powi(2) < FEWEST_ENTRIES {
        return Ok(Costs::default());
    }
    let [sweep, per_row] = program.row_estimate(n)?;
    let width = match per_row {
        ..FILL_IN_PER_ROW => 0,
        _ if 2.0 * per_row >= n as f64 => n,
        _ => program.width_estimate(n)?,
    };
    Ok(Costs {
        order: n,
        product,
        vectorized: program.vectorized_work(),
        sweeps: n as f64 * sweep,
        entries: n as f64 * per_row,
        elimination: n as f64 * (width as f64).powi(2) / 3.0,
        ..Costs::default()
    })
}

fn may_have_aggregates(costs: Costs) -> bool {
    costs.entries >= FEWEST_ENTRIES.max(FEWEST_PER_ROW * costs.order as f64)
}

fn find_aggregates(program: &Program, costs: Costs, watch: &Watch) -> Result<Option<Aggregated>> {
    let is_cheaper = |found: &Aggregated| {
        Costs { product: 0, aggregation: Some(found.size()), ..costs }.cheapest() == JacobianChoice::Augmented
    };
    if !may_have_aggregates(costs) {
        return Ok(None);
    }
    Ok(Aggregated::new(program, [costs.order; 2], watch)?.filter(is_cheaper))
}

/// The augmented Jacobian of a program's first n outputs, if that is the cheaper one to factor.
pub(super) fn aggregated_if_cheaper(
    program: &Program,
    n: usize,
    watch: &Watch,
) -> Result<Option<Aggregated>> {
    find_aggregates(program, estimate_costs(program, n)?, watch)
}

impl ForceProgram {
    /// `may_iterate` says whether a method could do with products.
    pub fn new(tape: &Tape, forces: &[Id], domains: &[Id], may_iterate: bool, watch: &Watch) -> Result<Self> {
        let program = Program::new(tape, &[forces, domains].concat())?;
        let n = forces.len();
        let costs = estimate_costs(&program, n)?;
        let mut own = Self {
            program,
            n,
            choice: JacobianChoice::Explicit,
            costs,
            jacobian_plan: OnceLock::new(),
            spare_plan: Mutex::default(),
            aggregated: OnceLock::new(),
            blocks: OnceLock::new(),
        };
        own.choice = own.choose(may_iterate, watch)?;
        if own.choice == JacobianChoice::Explicit {
            own.spare_plan = Mutex::new(Some(own.new_plan(watch)?));
        }
        Ok(own)
    }

    /// Counting the aggregates is cheap, and tracing their Jacobian is not. So that waits until products are ruled out.
    fn choose(&self, may_iterate: bool, watch: &Watch) -> Result<JacobianChoice> {
        if may_iterate && self.costs.cheapest() != JacobianChoice::Explicit {
            let is_searched =
                may_have_aggregates(self.costs) && self.costs.product as f64 <= self.costs.entries;
            let (found, depth) =
                if is_searched { self.program.aggregates([self.n; 2])? } else { Default::default() };
            let aggregation = (!found.is_empty()).then_some(Aggregation {
                aggregates: found.len(),
                depth,
                entries: self.costs.product,
            });
            if let iterative @ JacobianChoice::Iterative { .. } =
                (Costs { aggregation, ..self.costs }).cheapest()
            {
                return Ok(iterative);
            }
        }
        Ok(if self.aggregated(watch)?.is_some() {
            JacobianChoice::Augmented
        } else {
            JacobianChoice::Explicit
        })
    }

    /// Whether the explicit Jacobian is so large that it is to be formed only as a last resort.
    pub fn avoids_matrix(&self) -> bool {
        match self.choice {
            JacobianChoice::Explicit => false,
            JacobianChoice::Augmented => self.costs.entries > MOST_ENTRIES,
            JacobianChoice::Iterative { .. } => true,
        }
    }

    /// Whether such a matrix is still small enough to be that last resort.
    pub fn can_afford_matrix(&self) -> bool {
        self.choice == JacobianChoice::Augmented && self.costs.entries <= MOST_ENTRIES_FOR_PROOFS
    }

    fn new_plan(&self, watch: &Watch) -> Result<JacobianPlan> {
        JacobianPlan::of_variables(&self.program, [self.n; 2], watch)
    }

    fn take_plan(&self) -> Option<JacobianPlan> {
        self.spare_plan.lock().ok()?.take()
    }

    pub fn jacobian_plan(&self, watch: &Watch) -> Result<&JacobianPlan> {
        once(&self.jacobian_plan, || self.take_plan().map_or_else(|| self.new_plan(watch), Ok))
    }

    /// For a constant Jacobian. A large model's plan takes more memory than its matrix, and so isn't kept.
    pub fn plan_for_one_use(&self) -> Option<JacobianPlan> {
        (self.program.work() > LARGE_PROGRAM).then(|| self.take_plan())?
    }

    /// Whether a product for each column is the cheaper way to the explicit Jacobian, as it is for a few forces that
    /// each sum over many samples.
    pub fn is_formed_by_columns(&self) -> bool {
        matches!(self.choice, JacobianChoice::Iterative { .. }) && self.costs.favours_columns()
    }

    /// At the point of a linearization, where the nodes have these values.
    pub fn by_columns(
        &self,
        values: &[f64],
        linearized: &mut LinearizedProgram,
        watch: &Watch,
    ) -> Result<Dense> {
        let mut matrix = Dense::zeros(self.n, self.n)?;
        let mut column = vec![0.0; self.n];
        for j in 0..self.n {
            watch.poll(self.program.work())?;
            linearized.jvp(&self.program, values, |_, i| f64::from(i == j), &mut column);
            column.iter().enumerate().for_each(|(i, entry)| matrix[(i, j)] = *entry);
        }
        Ok(matrix)
    }

    /// The augmented Jacobian, if that is the cheaper one to factor.
    pub fn aggregated(&self, watch: &Watch) -> Result<Option<&Aggregated>> {
        once(&self.aggregated, || find_aggregates(&self.program, self.costs, watch)).map(Option::as_ref)
    }

    /// Whether the players' own blocks are cheaper than the whole matrix.
    pub fn has_blocks(&self, model: &Description) -> bool {
        matches!(self.choice, JacobianChoice::Iterative { .. })
            && model.players.iter().all(|player| player.controls.len() <= LARGEST_BLOCK)
    }

    fn plan_blocks(
        &self,
        model: &Description,
        conditions: &Conditions,
        watch: &Watch,
    ) -> Result<Vec<(Vec<usize>, DiagonalBlock)>> {
        let owners = model.owners(&self.program)?;
        let mut subgraph = Subgraph::default();
        let mut blocks = Vec::new();
        for (number, Player { controls, .. }) in model.players.iter().enumerate() {
            watch.poll(self.program.work() / model.players.len())?;
            let varying = owners.of(number);
            let others =
                conditions.unknowns_of(model, number).filter(|&i| varying.contains(self.program.slot_of(i)));
            let rows: Vec<usize> = controls.iter().copied().chain(others).collect();
            let block = DiagonalBlock::new(&self.program, &rows, controls, &mut subgraph, varying)?;
            blocks.push((rows, block));
        }
        Ok(blocks)
    }

    /// The Jacobian's entries in each player's variables, in the rows of those and of its constraints and kinks.
    pub fn blocks(
        &self,
        model: &Description,
        conditions: &Conditions,
        values: &[f64],
        scratch: &mut Vec<f64>,
        watch: &Watch,
    ) -> Result<Sparse> {
        let blocks = once(&self.blocks, || self.plan_blocks(model, conditions, watch))?;
        let mut rows = vec![Vec::new(); self.n];
        for ((own_rows, block), Player { controls, .. }) in blocks.iter().zip(&model.players) {
            watch.poll(self.program.work() / blocks.len())?;
            let entries = block.evaluate(&self.program, values, scratch)?;
            for (&i, row) in own_rows.iter().zip(entries.chunks(controls.len().max(1))) {
                rows[i].extend(controls.iter().copied().zip(row.iter().copied()));
            }
        }
        let mut matrix = Sparse::with_cols(self.n);
        rows.iter_mut().for_each(|row| matrix.push_row(row));
        Ok(matrix)
    }
}

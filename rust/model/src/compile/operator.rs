//! The forces' derivative: a matrix, or only products with it where forming and factoring it would cost far more.

use std::sync::{Mutex, OnceLock};

use equipoise_expression::{Block, BlockRoom, Id, Leaf, Program, Room, Subgraph, Tangent, Tape};
use equipoise_linalg::Sparse;
use equipoise_problem::{Result, Watch};

use super::aggregates::Aggregated;
use super::function::Slopes;
use crate::description::Description;
use crate::once::once;

/// With fewer operations in a product, a model is too small for the choice to matter.
const SMALL: usize = 20_000;
/// With more in an evaluation, its memory matters.
const LARGE: usize = 1 << 20;
/// The products in a typical iterative step, which needs no more than there are variables.
const TYPICAL_PRODUCTS: f64 = 60.0;
/// Beside an operation in a product: the cost of one in a row's sweep, and of a multiplication in dense factors.
const COSTS: [f64; 2] = [4.0, 0.1];
/// With fewer entries in a row, variables that are close share only a few aggregates, and the factors stay sparse.
const FILLING: f64 = 8.0;
/// The block of a player with more variables costs too many sweeps.
const LARGEST_BLOCK: usize = 64;

pub(crate) struct Operator {
    /// The forces, and then what must not be negative for the losses to be defined.
    pub program: Program,
    n: usize,
    /// The products that cost as much as a step with the matrix, if those are many.
    pub affordable_products: Option<usize>,
    slopes: OnceLock<Slopes>,
    /// Those that were made in advance, until they are used once or kept.
    spare_slopes: Mutex<Option<Slopes>>,
    aggregated: OnceLock<Option<Aggregated>>,
    tangent: OnceLock<Tangent>,
    /// For each player.
    blocks: OnceLock<Vec<Block>>,
}

/// The tangent at one point, with room.
#[derive(Default)]
pub(crate) struct Linearized {
    pub slopes: Room,
    room: BlockRoom,
    /// That point, if samples serve in place of the tangent.
    pub sampled_point: Option<Vec<f64>>,
}

fn affordable_products(program: &Program, n: usize) -> Result<Option<usize>> {
    let product = program.product_work();
    if product < SMALL {
        return Ok(None);
    }
    let [sweep, entries] = program.row_estimate(n)?;
    let typical = TYPICAL_PRODUCTS.min(n as f64);
    let mut count = COSTS[0] * n as f64 * sweep / product as f64;
    if entries >= FILLING {
        let width = if 2.0 * entries >= n as f64 { n } else { program.width_estimate(n)? };
        count += COSTS[1] * n as f64 * (width as f64).powi(2) / 3.0 / product as f64;
    }
    Ok((count >= typical).then_some(count as usize))
}

impl Operator {
    /// `may_iterate` says whether a method could do with products.
    pub fn new(
        tape: &Tape,
        (forces, domains): (&[Id], &[Id]),
        may_iterate: bool,
        watch: &Watch,
    ) -> Result<Self> {
        let program = Program::new(tape, &[forces, domains].concat())?;
        let n = forces.len();
        let affordable_products = if may_iterate { affordable_products(&program, n)? } else { None };
        let mut own = Self {
            program,
            n,
            affordable_products,
            slopes: OnceLock::new(),
            spare_slopes: Mutex::default(),
            aggregated: OnceLock::new(),
            tangent: OnceLock::new(),
            blocks: OnceLock::new(),
        };
        if affordable_products.is_none() && own.aggregated(watch)?.is_none() {
            own.spare_slopes = Mutex::new(Some(own.new_slopes(watch)?));
        }
        Ok(own)
    }

    fn new_slopes(&self, watch: &Watch) -> Result<Slopes> {
        let column = |kind: Leaf, i: usize| (kind == Leaf::Variable && i < self.n).then_some(i);
        Slopes::new(&self.program, [self.n; 2], column, watch)
    }

    fn take_slopes(&self) -> Option<Slopes> {
        self.spare_slopes.lock().ok()?.take()
    }

    pub fn slopes(&self, watch: &Watch) -> Result<&Slopes> {
        once(&self.slopes, || self.take_slopes().map_or_else(|| self.new_slopes(watch), Ok))
    }

    /// For a Jacobian that is constant. Those of a large model take more room than its matrix, and so aren't kept.
    pub fn slopes_for_one_use(&self) -> Option<Slopes> {
        (self.program.work() > LARGE).then(|| self.take_slopes())?
    }

    pub fn tangent(&self) -> Result<&Tangent> {
        once(&self.tangent, || Ok(Tangent::new(&self.program, self.n)?))
    }

    pub fn aggregated(&self, watch: &Watch) -> Result<Option<&Aggregated>> {
        once(&self.aggregated, || Aggregated::new(&self.program, self.n, watch)).map(Option::as_ref)
    }

    /// The same, if products don't come first. Nothing is then left to compute.
    pub fn chosen_aggregates(&self) -> Option<&Aggregated> {
        self.aggregated.get()?.as_ref().filter(|_| self.affordable_products.is_none())
    }

    /// Whether the players' own blocks are cheaper than the whole matrix.
    pub fn has_blocks(&self, model: &Description) -> bool {
        self.affordable_products.is_some()
            && model.players.iter().all(|player| player.controls.len() <= LARGEST_BLOCK)
    }

    /// The Jacobian's entries that lie within one player's variables.
    pub fn blocks(&self, model: &Description, at: &mut Linearized, watch: &Watch) -> Result<Sparse> {
        let work = self.program.work() / model.players.len().max(1);
        let blocks = once(&self.blocks, || {
            let owners = model.owners(&self.program)?;
            let mut part = Subgraph::default();
            let mut blocks = Vec::new();
            for (number, player) in model.players.iter().enumerate() {
                watch.poll(work)?;
                blocks.push(Block::new(
                    (&self.program, self.tangent()?),
                    &player.controls,
                    (&mut part, |id| owners.may_depend(id, number)),
                )?);
            }
            Ok(blocks)
        })?;
        let mut rows = vec![Vec::new(); self.n];
        for (block, player) in blocks.iter().zip(&model.players) {
            watch.poll(work)?;
            let own = &player.controls;
            let entries = block.evaluate(&self.program, &mut at.slopes, &mut at.room)?;
            for (&i, row) in own.iter().zip(entries.chunks(own.len().max(1))) {
                rows[i] = own.iter().copied().zip(row.iter().copied()).collect();
            }
        }
        let mut matrix = Sparse::with_cols(self.n);
        rows.iter_mut().for_each(|row| matrix.push_row(row));
        Ok(matrix)
    }
}

//! Estimates of a Jacobian's cost and sparsity, for the choice between factoring it and using products with it.

use equipoise_linalg::memory::{Result, filled};
use equipoise_linalg::vector::uniform_hash;

use crate::graph::Stretch;
use crate::{Graph, Id, Leaf, Node, Program};

const MOST_SAMPLED_ROWS: usize = 16;
/// The steps of the breadth-first search that estimates a bandwidth.
const SEARCH_STEPS: usize = 3;

fn work_of(node: Node) -> usize {
    if let Node::Sum(_, len) = node { len as usize } else { 1 }
}

impl Program {
    /// The operations in one product with the Jacobian.
    pub fn product_work(&self) -> usize {
        let of_run = |span| match self.stretch(span) {
            Stretch::Singles(nodes) => nodes.iter().copied().map(work_of).sum(),
            array => span.len() * work_of(array.first()),
        };
        self.runs_of(Leaf::Variable).iter().map(of_run).sum()
    }

    /// Those among them that are on whole arrays.
    pub fn vectorized_work(&self) -> usize {
        let arrays = self.arrays.iter().filter(|array| !self.is_fixed(array.first));
        arrays.map(|array| array.span().len() * work_of(array.formula.node(0))).sum()
    }

    /// The mean numbers of operations and of variables that one of the first `rows` outputs depends on. Rows are
    /// sampled until that has cost about as much as one product.
    pub fn row_estimate(&self, rows: usize) -> Result<[f64; 2]> {
        let budget = self.product_work();
        let mut operations = 0;
        let mut variables = 0;
        let mut count = 0;
        while count < MOST_SAMPLED_ROWS && 2 * operations < budget {
            count += 1;
            let row = (uniform_hash(count) * rows as f64) as usize;
            let reach = self.reach(&self.outputs[row..=row])?;
            let parts = reach.parts.iter().map(|part| (self.arrays[part.array].first, part.positions.len()));
            for (slot, repeats) in reach.singles.iter().map(|&slot| (slot, 1)).chain(parts) {
                if !self.is_fixed(slot) {
                    operations += repeats * work_of(self.node(slot));
                    variables += if let Node::Leaf(..) = self.node(slot) { repeats } else { 0 };
                }
            }
        }
        Ok([operations, variables].map(|total| total as f64 / count.max(1) as f64))
    }

    /// An effective bandwidth of the square Jacobian of this order: the number of variables that the last step of a
    /// short breadth-first search from one row adds. It is `order` if the search reaches half of them.
    pub fn width_estimate(&self, order: usize) -> Result<usize> {
        let mut reached = vec![self.outputs[(uniform_hash(1) * order as f64) as usize]];
        let mut before = 0;
        for _ in 0..SEARCH_STEPS {
            before = reached.len();
            let variables = self.leaves(&reached, Leaf::Variable)?;
            reached = variables.into_iter().filter_map(|i| self.outputs.get(i)).copied().collect();
            if 2 * reached.len() >= order {
                return Ok(order);
            }
        }
        Ok(reached.len().saturating_sub(before))
    }

    /// The slots of [`Graph::aggregates_of`] the first outputs, and the most of them that build on each other in a chain.
    pub fn aggregates(&self, [rows, n]: [usize; 2]) -> Result<(Vec<Id>, usize)> {
        self.aggregates_and_depth(&self.outputs[..rows], n)
    }
}

impl Graph {
    /// The *aggregates* of these outputs in the first n variables, ascending. These are shared nodes
    /// with many paths from the variables and many from the outputs, such as a market's total. Each would put a dense
    /// block in the Jacobian. An aggregate counts as one variable for the nodes above it.
    pub fn aggregates_of(&self, outputs: &[Id], n: usize) -> Result<Vec<Id>> {
        Ok(self.aggregates_and_depth(outputs, n)?.0)
    }

    fn aggregates_and_depth(&self, outputs: &[Id], n: usize) -> Result<(Vec<Id>, usize)> {
        /// With fewer paths on either side, the entries that it saves cost less than a further unknown.
        const MANY: u8 = 16;
        let join = |a: u8, b: u8| MANY.min(a + b);
        // For each node, its paths from the outputs and the number of its uses. An output counts as shared.
        let mut uses = filled(self.node_count(), [0u8; 2])?;
        for &slot in outputs {
            uses[slot as usize] = [join(uses[slot as usize][0], 1), 2];
        }
        self.spread(&mut uses, |[paths, count], [above, _]| {
            (*paths, *count) = (join(*paths, above), join(*count, above.min(1)))
        });
        let (mut aggregates, mut deepest) = (Vec::new(), 0);
        self.gather_and(
            outputs,
            (0, 0u16),
            |i| (u8::from(i < n), 0),
            |a, b| (join(a.0, b.0), a.1.max(b.1)),
            |slot, (paths, depth)| {
                if *paths == MANY && uses[slot][0] == MANY && uses[slot][1] > 1 {
                    aggregates.push(slot as Id);
                    (*paths, *depth) = (1, depth.saturating_add(1));
                    deepest = deepest.max(*depth);
                }
            },
        )?;
        Ok((aggregates, deepest.into()))
    }
}

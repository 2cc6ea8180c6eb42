//! Estimates of a Jacobian's cost and sparsity, for the choice between factoring it and using products with it.

use equipoise_linalg::memory::Result;
use equipoise_linalg::vector::uniform_hash;

use crate::eval::NodeRun;
use crate::{Id, Leaf, Node, Program, Subgraph};

const MOST_SAMPLED_ROWS: usize = 16;
/// The steps of the breadth-first search that estimates a bandwidth.
const SEARCH_STEPS: usize = 3;

impl Program {
    fn work_of(&self, slot: usize) -> usize {
        if let Node::Sum(_, len) = self.nodes[slot] { len as usize } else { 1 }
    }

    /// The operations in one product with the Jacobian.
    pub fn product_work(&self) -> usize {
        let of_run = |run: &NodeRun| match self.nodes[run.span().start] {
            Node::Sum(..) => run.span().map(|slot| self.work_of(slot)).sum(),
            _ => run.span().len(),
        };
        self.runs[Leaf::Variable as usize].iter().map(of_run).sum()
    }

    /// The mean numbers of operations and of variables that one of the first `rows` outputs depends on. Rows are
    /// sampled until that has cost about as much as one product.
    pub fn row_estimate(&self, rows: usize) -> Result<[f64; 2]> {
        let budget = self.product_work();
        let mut subgraph = Subgraph::default();
        let mut operations = 0;
        let mut variables = 0;
        let mut count = 0;
        while count < MOST_SAMPLED_ROWS && 2 * operations < budget {
            count += 1;
            let row = (uniform_hash(count) * rows as f64) as usize;
            subgraph.find(self, &self.outputs[row..=row], |slot| !self.is_fixed(slot))?;
            operations += subgraph.order.iter().map(|&slot| self.work_of(slot as usize)).sum::<usize>();
            variables +=
                subgraph.order.partition_point(|&slot| matches!(self.nodes[slot as usize], Node::Leaf(..)));
        }
        Ok([operations, variables].map(|total| total as f64 / count.max(1) as f64))
    }

    /// An effective bandwidth of the square Jacobian of this order: the number of variables that the last step of a
    /// short breadth-first search from one row adds. It is `order` if the search reaches half of them.
    pub fn width_estimate(&self, order: usize) -> Result<usize> {
        let mut subgraph = Subgraph::default();
        let mut reached = vec![self.outputs[(uniform_hash(1) * order as f64) as usize]];
        let mut before = 0;
        for _ in 0..SEARCH_STEPS {
            subgraph.find(self, &reached, |slot| !self.is_fixed(slot))?;
            let row = |&slot: &Id| {
                if let Node::Leaf(_, i) = self.nodes[slot as usize] {
                    self.outputs.get(i as usize)
                } else {
                    None
                }
            };
            before = reached.len();
            reached = subgraph.order.iter().map_while(row).copied().collect();
            if 2 * reached.len() >= order {
                return Ok(order);
            }
        }
        Ok(reached.len().saturating_sub(before))
    }
}

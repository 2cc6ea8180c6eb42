//! Chooses how the linear systems of Newton steps are solved, by estimates of their arithmetic.
//!
//! The unit is one operation in a product with the Jacobian. A wrong choice of GMRES costs at most one factorization
//! more than the right one, because the matrix is factored once GMRES has cost as much as that.

use equipoise_linalg::Sparse;

/// A multiplication in a dense factorization, whose kernels run near the processor's peak.
const DENSE_MULTIPLICATION: f64 = 0.1;
/// An operation in the reverse sweep that forms one row of a Jacobian.
const SWEEP_OPERATION: f64 = 4.0;
/// An operation of a product that takes vector instructions.
const VECTOR_OPERATION: f64 = 0.4;
/// With fewer operations in a product, a problem is too small for GMRES to gain anything that matters.
const SMALLEST_PRODUCT: f64 = 20_000.0;
/// The products in a typical solve by GMRES, which needs no more than there are unknowns.
const TYPICAL_PRODUCTS: f64 = 60.0;
/// Each product reaches one edge further in the matrix's graph. GMRES needs about this many products per unit of the
/// graph's diameter.
const PRODUCTS_PER_DIAMETER: f64 = 8.0;
/// An augmented matrix must be this many times cheaper, since its factors are less stable and never symmetric.
const LEAST_GAIN: f64 = 8.0;
/// At worst the aggregates on this many levels of a chain are all coupled to each other.
const COUPLED_LEVELS: f64 = 8.0;
/// A further unknown costs as much as this many entries.
const ENTRIES_PER_UNKNOWN: f64 = 8.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum JacobianChoice {
    Explicit,
    Augmented,
    /// GMRES, with the number of products that cost as much as factors.
    Iterative {
        budget: usize,
    },
}

/// The size of an augmented Jacobian.
#[derive(Clone, Copy)]
pub struct Aggregation {
    pub aggregates: usize,
    /// The most of them that are known to build on each other, as those of a running sum do.
    pub depth: usize,
    pub entries: usize,
}

/// What is known of a Jacobian before it is formed.
#[derive(Clone, Copy, Default)]
pub struct Costs {
    pub order: usize,
    /// The operations in one product. It is zero if products are not to be used.
    pub product: usize,
    /// Those among them that are on whole arrays.
    pub vectorized: usize,
    /// The operations in the sweeps that form the matrix, and its entries.
    pub sweeps: f64,
    pub entries: f64,
    /// The multiplications in its factorization.
    pub elimination: f64,
    /// The longest distance between two unknowns in its graph, as far as that is known.
    pub diameter: usize,
    pub aggregation: Option<Aggregation>,
}

impl Costs {
    /// For a matrix that is at hand. Its factors end in a dense block about as wide as the widest level of a
    /// breadth-first search.
    pub fn of_matrix(matrix: &Sparse) -> Self {
        let order = matrix.rows;
        let of = |width: usize, diameter: usize| Self {
            order,
            product: matrix.values.len() + 8 * order,
            elimination: (width as f64).powi(3) / 3.0,
            diameter,
            ..Self::default()
        };
        // The search for levels is skipped where even dense factors would be cheap.
        if of(order, 0).cheapest() == JacobianChoice::Explicit {
            return of(order, 0);
        }
        let widths = matrix.level_widths();
        of(widths.iter().copied().max().unwrap_or(0), widths.len())
    }

    pub fn of_dense(order: usize) -> Self {
        Self {
            order,
            product: order * order,
            vectorized: order * order,
            elimination: (order as f64).powi(3) / 3.0,
            ..Self::default()
        }
    }

    pub fn products_per_factorization(&self) -> usize {
        (DENSE_MULTIPLICATION * self.elimination / self.product_cost()) as usize
    }

    fn product_cost(&self) -> f64 {
        self.product as f64 - (1.0 - VECTOR_OPERATION) * self.vectorized as f64
    }

    /// Whether the matrix is dense, and a product for each column costs less than the sweeps of its rows.
    pub fn favours_columns(&self) -> bool {
        let order = self.order as f64;
        2.0 * self.entries >= order * order && order * self.product_cost() <= SWEEP_OPERATION * self.sweeps
    }

    pub fn cheapest(&self) -> JacobianChoice {
        let order = self.order as f64;
        let mut direct = JacobianChoice::Explicit;
        let mut direct_cost = SWEEP_OPERATION * self.sweeps + DENSE_MULTIPLICATION * self.elimination;
        if let Some(Aggregation { aggregates, depth, entries }) = self.aggregation {
            let aggregates = aggregates as f64;
            let entries = entries as f64 + ENTRIES_PER_UNKNOWN * aggregates;
            // Dense factors take order · width² / 3 multiplications, and those with a dense border order · border².
            let has_thin_border = LEAST_GAIN * 3.0 * aggregates.powi(2) <= (self.entries / order).powi(2);
            if LEAST_GAIN * entries <= self.entries || entries <= self.entries && has_thin_border {
                let width = aggregates * (COUPLED_LEVELS / depth as f64).min(1.0);
                let cost =
                    SWEEP_OPERATION * entries + DENSE_MULTIPLICATION * aggregates * width.powi(2) / 3.0;
                direct = JacobianChoice::Augmented;
                direct_cost = cost.min(direct_cost);
            }
        }
        let product = self.product_cost();
        let needed = TYPICAL_PRODUCTS.max(PRODUCTS_PER_DIAMETER * self.diameter as f64).min(order);
        if self.product as f64 >= SMALLEST_PRODUCT && needed * product <= direct_cost {
            JacobianChoice::Iterative { budget: (direct_cost / product) as usize }
        } else {
            direct
        }
    }
}

#[cfg(test)]
mod tests {
    use equipoise_linalg::vector::uniform_hash;

    use super::*;

    fn choice(n: usize, neighbour: impl Fn(usize, usize) -> usize) -> JacobianChoice {
        let mut matrix = Sparse::with_cols(n);
        for i in 0..n {
            matrix.push_row(&mut (0..6).map(|k| (neighbour(i, k) % n, 1.0)).collect());
        }
        Costs::of_matrix(&matrix).cheapest()
    }

    #[test]
    fn a_grid_is_factored_and_a_random_network_is_not() {
        let n = 27_000;
        assert_eq!(choice(n, |i, k| i + [1, 30, 900, n - 1, n - 30, n - 900][k]), JacobianChoice::Explicit);
        assert!(matches!(
            choice(n, |i, k| (uniform_hash(6 * i + k) * n as f64) as usize),
            JacobianChoice::Iterative { .. }
        ));
    }

    #[test]
    fn aggregates_are_factored_if_they_are_few_or_form_chains() {
        let with = |aggregates: usize, depth: usize| Costs {
            order: 2500,
            product: 700_000,
            vectorized: 0,
            sweeps: 2500.0 * 3000.0,
            entries: 2500.0 * 2500.0,
            elimination: 2500f64.powi(3) / 3.0,
            diameter: 0,
            aggregation: Some(Aggregation { aggregates, depth, entries: 400_000 }),
        };
        assert_eq!(with(20, 1).cheapest(), JacobianChoice::Augmented);
        assert_eq!(with(2500, 500).cheapest(), JacobianChoice::Augmented);
        assert!(matches!(with(2500, 2).cheapest(), JacobianChoice::Iterative { .. }));
        assert_eq!(Costs { product: 0, ..with(2500, 2) }.cheapest(), JacobianChoice::Augmented);
    }
}

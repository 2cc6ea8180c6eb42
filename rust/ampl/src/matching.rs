//! Pairs each equation of a system with a variable, whose force it becomes, by a maximum bipartite matching.

use equipoise_expression::{Id, Leaf, Tape};
use equipoise_linalg::TooLarge;
use equipoise_linalg::matching::maximum_matching;

/// Equations are given by their positions.
#[derive(Default)]
pub(crate) struct Matching {
    pub equations: Vec<usize>,
    /// The partner of each of those equations.
    pub variables: Vec<usize>,
    pub spare_variables: Vec<usize>,
}

impl Matching {
    /// Any pairing has the same solutions, but an equation that contains its variable gives better steps. `open` lists
    /// the variables to be paired. Each equation tries its entry of `preferred` first.
    pub fn new(
        tape: &Tape,
        equations: &[Id],
        open: &[usize],
        preferred: &[Option<usize>],
    ) -> Result<Self, TooLarge> {
        let mut is_open = vec![false; open.iter().max().map_or(0, |last| last + 1)];
        for &i in open {
            is_open[i] = true;
        }
        let mut candidates = Vec::new();
        for (at, &equation) in equations.iter().enumerate() {
            let first_choice = preferred.get(at).copied().flatten();
            let own = first_choice.into_iter().chain(tape.leaves(&[equation], Leaf::Variable)?);
            candidates.push(own.filter(|&i| is_open.get(i) == Some(&true)).collect());
        }
        let partners = maximum_matching(&candidates, is_open.len());
        for &i in partners.iter().flatten() {
            is_open[i] = false;
        }
        let mut unmatched = (0..is_open.len()).filter(|&i| is_open[i]);
        let mut matching = Self::default();
        for (at, partner) in partners.into_iter().enumerate() {
            // A variable need not occur in its equation, as a market's price may not. So the rest are paired in order.
            if let Some(variable) = partner.or_else(|| unmatched.next()) {
                matching.equations.push(at);
                matching.variables.push(variable);
            }
        }
        matching.spare_variables = unmatched.collect();
        Ok(matching)
    }
}

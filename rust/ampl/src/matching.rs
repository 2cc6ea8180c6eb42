//! Gives each equation of a system a variable, whose condition it becomes. The Pyomo plugin shares this.

use equipoise_expression::{Id, Leaf, Tape};
use equipoise_linalg::TooLarge;
use equipoise_linalg::matching::maximum_matching;

/// Equations are given by their positions.
#[derive(Default)]
pub struct Matching {
    pub equations: Vec<usize>,
    /// The partner of each of those equations.
    pub variables: Vec<usize>,
    pub spare_equations: Vec<usize>,
    pub spare_variables: Vec<usize>,
}

impl Matching {
    /// Any order is right, but a variable that an equation contains makes for better steps. Each equation tries its
    /// entry of `wishes` first.
    pub fn new(
        tape: &Tape,
        equations: &[Id],
        open: &[usize],
        wishes: &[Option<usize>],
    ) -> Result<Self, TooLarge> {
        let mut is_open = vec![false; open.iter().max().map_or(0, |last| last + 1)];
        open.iter().for_each(|&i| is_open[i] = true);
        let mut candidates = Vec::new();
        for (at, &equation) in equations.iter().enumerate() {
            let wish = wishes.get(at).copied().flatten();
            let own = wish.into_iter().chain(tape.leaves(&[equation], Leaf::Variable)?);
            candidates.push(own.filter(|&i| is_open.get(i) == Some(&true)).collect());
        }
        let partners = maximum_matching(&candidates, is_open.len());
        partners.iter().flatten().for_each(|&i| is_open[i] = false);
        let mut idle = (0..is_open.len()).filter(|&i| is_open[i]);
        let mut matching = Self::default();
        for (at, partner) in partners.into_iter().enumerate() {
            // A price is not in its own equation, so those left over are paired as they come.
            match partner.or_else(|| idle.next()) {
                Some(variable) => {
                    matching.equations.push(at);
                    matching.variables.push(variable);
                }
                None => matching.spare_equations.push(at),
            }
        }
        matching.spare_variables = idle.collect();
        Ok(matching)
    }
}

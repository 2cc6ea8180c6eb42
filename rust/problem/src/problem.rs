//! A bifunction with its set, and changes to their data.

use std::sync::{Arc, OnceLock};

use equipoise_linalg::{Matrix, memory};

use crate::bifunction::{Bifunction, FiniteGame};
use crate::error::require;
use crate::set::{Builder, Region};
use crate::term::{Access, Term, has_closed_prox};
use crate::{Context, Result, Watch, check};

#[derive(Clone)]
pub struct Problem {
    pub f: Bifunction,
    pub region: Arc<Region>,
    /// K with the terms' epigraphs, once it has been asked for.
    lifted: OnceLock<Lifted>,
    /// How often its cones have been rescaled by [`Self::balanced`].
    pub balancings: usize,
}

/// A region together with the epigraphs of some terms.
#[derive(Clone)]
pub struct Lifted {
    pub region: Arc<Region>,
    /// The linear cost of the auxiliary variables.
    pub cost: Vec<f64>,
}

impl Lifted {
    pub fn new(region: &Arc<Region>, terms: &[Arc<dyn Term>]) -> Self {
        if terms.is_empty() {
            return Self { region: region.clone(), cost: vec![0.0; region.width() - region.dim] };
        }
        let mut builder = Builder::new(region.dim);
        builder.include(region, 0);
        for term in terms {
            term.add_epigraph(&mut builder);
        }
        Self { cost: std::mem::take(&mut builder.cost), region: Arc::new(builder.finish()) }
    }
}

/// New data for a problem. What is `None` stays as it is.
#[derive(Clone, Copy, Default)]
pub struct Change<'a> {
    pub q: Option<&'a [f64]>,
    pub b: Option<&'a [f64]>,
    pub b_eq: Option<&'a [f64]>,
    pub lower: Option<&'a [f64]>,
    pub upper: Option<&'a [f64]>,
}

impl Problem {
    pub fn new(f: Bifunction, region: Arc<Region>) -> Result<Self> {
        let dim = region.dim;
        let own = f.dim().unwrap_or(region.dim);
        require!(own == dim, "f has {own} variables, but K has {dim}");
        memory::require::<f64>(40 * (region.width() + region.row_count()))?;
        Ok(Self { f, region, lifted: OnceLock::new(), balancings: 0 })
    }

    pub fn dim(&self) -> usize {
        self.region.dim
    }

    pub fn lifted(&self) -> &Lifted {
        self.lifted.get_or_init(|| Lifted::new(&self.region, &self.f.terms))
    }

    pub fn lifted_region(&self) -> &Region {
        &self.lifted().region
    }

    /// The factor by which bad scaling of the cones at z would hide errors from the verdict. z includes the auxiliary
    /// variables.
    pub fn imbalance(&self, z: &[f64]) -> f64 {
        if self.has_curved_projection() || self.lifted_region().cones.is_empty() {
            1.0
        } else {
            self.lifted_region().imbalance(z)
        }
    }

    /// The same problem, with its cones rescaled for the point z.
    pub fn balanced(&self, z: &[f64]) -> Self {
        let lifted = Lifted {
            region: Arc::new(self.lifted_region().balanced(z)),
            cost: self.auxiliary_cost().to_vec(),
        };
        Self { lifted: lifted.into(), balancings: self.balancings + 1, ..self.clone() }
    }

    pub fn auxiliary_cost(&self) -> &[f64] {
        &self.lifted().cost
    }

    /// The matrix of the operator that Newton steps act on, if that is affine.
    pub fn operator_matrix(&self) -> Option<&Matrix> {
        self.f.matrix().filter(|_| !self.f.has_black_box_terms())
    }

    pub fn context<'a>(&'a self, watch: &'a Watch, length: f64) -> Context<'a> {
        Context { watch, lower: &self.region.lower, upper: &self.region.upper, length }
    }

    /// Whether no part of K or of the terms is known only by its projection or prox. Newton steps need that.
    pub fn is_explicit(&self) -> bool {
        self.region.opaque.is_empty() && self.f.terms.iter().all(|term| term.access() != Access::Prox)
    }

    /// Whether it is an affine variational inequality, once its terms are replaced by their epigraphs.
    pub fn is_affine(&self) -> bool {
        self.f.matrix().is_some() && !self.f.has_callables() && !self.region.has_callables()
    }

    /// Whether multipliers of K's bounds and rows describe its solutions.
    pub fn has_multipliers(&self) -> bool {
        self.region.is_polyhedral() && self.f.terms.is_empty()
    }

    /// The same for a K that has rows, which may be written with aggregates.
    pub fn has_row_multipliers(&self) -> bool {
        self.region.row_count() > 0 && self.region.is_polyhedral_with_aggregates() && self.f.terms.is_empty()
    }

    /// Whether K is not polyhedral and has a closed-form projection, which then takes the place of multipliers.
    pub fn has_curved_projection(&self) -> bool {
        self.region.pieces.is_some() && self.f.terms.is_empty() && !self.region.is_polyhedral()
    }

    /// Whether each of the paper's subproblems is a projection or a prox in closed form.
    pub fn has_cheap_steps(&self) -> bool {
        self.f.has_linear_kernel() && has_closed_prox(&self.f.terms, &self.region, false)
    }

    /// The game, if the problem is a finite one on its two simplices with nothing added.
    pub fn finite_game(&self) -> Option<FiniteGame> {
        let game = self.f.kernel.linear()?.game?;
        let [first, second] = self.region.pieces.as_deref()? else { return None };
        let is_on_simplices = first.span == (0..game.rows)
            && second.span == (game.rows..self.dim())
            && first.eq_row.and(second.eq_row).is_some();
        let is_plain = self.f.terms.is_empty() && self.f.q.iter().all(|q| *q == 0.0);
        (is_on_simplices && is_plain).then_some(game)
    }

    /// Applies a change in full or not at all. Crossed bounds are an error unless `tolerate_crossing`.
    pub fn apply(&mut self, change: Change, tolerate_crossing: bool) -> Result<()> {
        if let Some(q) = change.q {
            require!(
                !self.f.q.is_empty(),
                "q can't be updated, since this bifunction has none; pass a new f"
            );
            check::vector("q", q, self.f.q.len())?;
        }
        if change.b.or(change.b_eq).or(change.lower).or(change.upper).is_some() {
            self.set_region(Arc::new(self.changed_region(change, tolerate_crossing)?));
        }
        if let Some(q) = change.q {
            self.f.q.copy_from_slice(q);
        }
        Ok(())
    }

    /// Takes another set of the same dimension.
    pub fn set_region(&mut self, region: Arc<Region>) {
        self.region = region;
        self.lifted = OnceLock::new();
    }

    fn changed_region(&self, change: Change, tolerate_crossing: bool) -> Result<Region> {
        let is_tied = self.f.kernel.has_subproblem();
        require!(
            !is_tied,
            "b, b_eq, lower and upper can't be updated, since f's prox is tied to K; make a new Solver"
        );
        let mut region = (*self.region).clone();
        let dim = self.dim();
        let limits = [
            ("b", change.b, &mut region.ineq.rhs[..], 1.0),
            ("lower", change.lower, &mut region.lower[..dim], -1.0),
            ("upper", change.upper, &mut region.upper[..dim], 1.0),
        ];
        for (name, given, stored, side) in limits {
            match given {
                None => continue,
                Some(&[all]) if name != "b" => stored.fill(all),
                Some(given) => {
                    check::length(name, given, stored.len())?;
                    stored.copy_from_slice(given);
                }
            }
            check::limits(name, stored, side)?;
        }
        if let Some(b_eq) = change.b_eq {
            check::vector("b_eq", b_eq, region.eq.rhs.len())?;
            region.eq.rhs.copy_from_slice(b_eq);
        }
        region.reconcile();
        if !tolerate_crossing && change.lower.or(change.upper).is_some() {
            check::ordered(&region.lower, &region.upper)?;
        }
        // The closed forms were made for the old data.
        if region.row_count() > 0 {
            region.pieces = None;
        }
        Ok(region)
    }
}

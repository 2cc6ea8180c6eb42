//! What each kind of bifunction provides.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use equipoise_linalg::Matrix;
use equipoise_linalg::TermSizes;

use super::ForceSet;
use crate::difference::Quotient;
use crate::linear::{Jacobian, JacobianChoice, JacobianProducts};
use crate::program::Losses;
use crate::set::Region;
use crate::sparsity::Sparsity;
use crate::{Context, Result, Watch};

/// The convex function f(a, ·), with what was computed at the anchor a.
#[derive(Default)]
pub struct Section {
    pub point: Vec<f64>,
    /// A subgradient at a, less 2 Q a. A quadratic section is ⟨slope + Q (y + a), y − a⟩.
    pub slope: Vec<f64>,
    /// How each entry of the slope was found, if by differences.
    pub quotients: Vec<Quotient>,
    /// Each player's loss at a, or NaN until it is needed.
    pub(super) losses: RefCell<Vec<f64>>,
    /// The value of a set-valued map, unless it is a single point.
    pub values: Option<Box<ForceSet>>,
}

impl Section {
    pub fn new(n: usize) -> Self {
        Self { point: vec![0.0; n], slope: vec![0.0; n], ..Self::default() }
    }

    /// A section that is still to be anchored at `point`.
    pub fn at(point: &[f64]) -> Self {
        Self { point: point.to_vec(), ..Self::new(point.len()) }
    }

    /// A player's loss at the anchor, or zero if it has not been needed.
    pub fn loss(&self, player: usize) -> f64 {
        self.losses.borrow().get(player).copied().filter(|loss| !loss.is_nan()).unwrap_or(0.0)
    }

    pub(super) fn loss_or(&self, player: usize, compute: impl FnOnce() -> Result<f64>) -> Result<f64> {
        let mut losses = self.losses.borrow_mut();
        let count = losses.len().max(player + 1);
        losses.resize(count, f64::NAN);
        if losses[player].is_nan() {
            losses[player] = compute()?;
        }
        Ok(losses[player])
    }
}

/// The constant matrices of a kernel whose operator is affine.
pub struct Linear {
    /// F(x) = operator · x + q
    pub operator: Matrix,
    /// operator − 2 Q, which is P − Q in (5.6), if it differs from the operator.
    pub(super) coupling: Option<Matrix>,
    pub game: Option<FiniteGame>,
}

/// Two players who mix their pure strategies.
#[derive(Clone, Copy)]
pub struct FiniteGame {
    /// The first player's number of strategies.
    pub rows: usize,
    pub is_zero_sum: bool,
}

impl Linear {
    pub fn of(operator: Matrix) -> Self {
        Self { operator, coupling: None, game: None }
    }

    pub fn coupling(&self) -> &Matrix {
        self.coupling.as_ref().unwrap_or(&self.operator)
    }
}

/// The sections of a kernel that are known only through evaluations.
pub trait BlackBox {
    fn value(&self, section: &Section, y: &[f64], cx: Context) -> Result<f64>;

    fn gradient(&self, section: &Section, y: &[f64], out: &mut [f64], cx: Context) -> Result<()>;

    /// The Hessian of the section at y, if it is known.
    fn hessian(&self, _section: &Section, _y: &[f64], _cx: Context) -> Result<Option<Matrix>> {
        Ok(None)
    }

    /// Whether the gradients come from finite differences.
    fn is_differenced(&self) -> bool;

    /// Whether its sections are known or taken to have no kinks.
    fn is_smooth(&self) -> bool {
        self.is_differenced()
    }

    /// The variables that each player chooses, of n in all.
    fn players(&self, n: usize) -> Vec<Vec<usize>> {
        vec![(0..n).collect()]
    }

    /// Fails as undefined unless this player's loss has a value at the section's point.
    fn require_loss(&self, section: &Section, _player: usize, cx: Context) -> Result<()> {
        self.value(section, &section.point, cx).map(drop)
    }
}

/// Writes the minimizer over K of ρ f(a, y) + ½‖y − c‖². False if it has not found it.
pub type OwnProx = Box<dyn FnMut(ProxData, &mut [f64], Context) -> Result<bool> + Send>;

/// The a, c, ρ and K of a subproblem.
#[derive(Clone, Copy)]
pub struct ProxData<'a> {
    pub anchor: &'a [f64],
    pub center: &'a [f64],
    pub rho: f64,
    pub region: &'a Arc<Region>,
}

/// One kind of bifunction, without the constant q and the convex terms.
pub trait Kernel: Send + Sync {
    /// Fills the rest of a section whose point is set.
    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()>;

    /// `None` if the sections are quadratic or set-valued.
    fn black_box(&self) -> Option<&dyn BlackBox> {
        None
    }

    /// The Q of quadratic sections, unless it is zero.
    fn curvature(&self) -> Option<&Arc<Matrix>> {
        None
    }

    fn linear(&self) -> Option<&Linear> {
        None
    }

    fn has_jacobian(&self) -> bool {
        false
    }

    /// The derivative of the operator less Q, if [`Self::has_jacobian`].
    fn jacobian(&self, _x: &[f64], _cx: Context) -> Result<Option<Matrix>> {
        Ok(None)
    }

    /// Where the Jacobian may have entries, if the user said.
    fn sparsity(&self) -> Option<&Sparsity> {
        None
    }

    /// Whether its forces are x − T(x).
    fn is_fixed_point(&self) -> bool {
        false
    }

    /// Whether its own solver of the subproblems comes first, since they have kinks or a user has given one.
    fn has_subproblem(&self) -> bool {
        false
    }

    /// A new solver for its subproblems, if it has one. Each caller gets its own, so that warm starts aren't shared.
    fn own_prox(&self) -> Option<OwnProx> {
        None
    }

    /// Whether it calls no function of a user's.
    fn is_native(&self) -> bool {
        self.linear().is_some()
    }

    /// For a model that calls a function without a derivative: adds the errors that differences leave in the forces.
    fn add_difference_errors(&self, _x: &[f64], _out: &mut [f64], _cx: Context) -> Result<()> {
        Ok(())
    }

    /// What a model's expressions show beyond its values.
    fn structure(&self) -> Option<&dyn Structure> {
        None
    }

    /// Whether it is only an operator, so that the equations of free variables may be rearranged.
    fn is_plain_operator(&self) -> bool {
        false
    }
}

/// What is known of a model from its expressions, and can't be known of a user's function.
pub trait Structure {
    fn jacobian_form(&self) -> JacobianChoice;

    /// The Jacobian at x in the cheaper of the forms that can be factored.
    fn formed_jacobian(&self, x: &[f64], watch: &Watch) -> Result<Jacobian>;

    /// JVPs and VJPs at x, by automatic differentiation.
    fn products(&self, x: &[f64]) -> Result<Arc<dyn JacobianProducts>>;

    /// Writes the sizes of each force's terms at x, from those of the variables, valid for changes of x by the fraction
    /// `tol`. False if the model can't tell them, and must be probed like a function.
    fn term_sizes(
        &self,
        x: &[f64],
        of_variable: &dyn Fn(usize) -> TermSizes,
        tol: f64,
        out: &mut [TermSizes],
    ) -> Result<bool>;

    /// Adds |J|ᵀ `weights` to `out`, where |J| is the matrix behind [`TermSizes::varying`].
    fn add_influences(&self, x: &[f64], weights: &[f64], out: &mut [f64]) -> Result<()>;

    /// The variables that players choose, whose forces are gradients of their losses.
    fn controls(&self) -> &[usize];

    /// The unknowns whose forces are the slacks of constraints, which must be met as closely as rows are.
    fn multipliers(&self) -> Range<usize>;

    /// The unknowns that are the weights of the pieces of kinks, such as a max or an abs.
    fn kink_weights(&self) -> Range<usize>;

    /// `None` unless the losses can be minimized as smooth programs.
    fn losses(&self) -> Option<&dyn Losses>;

    /// Looks for a player who can still gain at a point that meets the first-order conditions.
    fn objection(&self, region: &Region, at: StationaryPoint, cx: Context) -> Result<Option<Objection>>;
}

/// The parts of [`Structure`] that are simply empty for other kernels.
impl dyn Kernel {
    pub fn multipliers(&self) -> Range<usize> {
        self.structure().map_or(0..0, Structure::multipliers)
    }

    pub fn kink_weights(&self) -> Range<usize> {
        self.structure().map_or(0..0, Structure::kink_weights)
    }

    pub fn losses(&self) -> Option<&dyn Losses> {
        self.structure()?.losses()
    }
}

/// A point that meets the first-order conditions, as the verdict has measured it.
#[derive(Clone, Copy)]
pub struct StationaryPoint<'a> {
    pub x: &'a [f64],
    pub force: &'a [f64],
    /// The multipliers of K's rows, if they are known.
    pub multipliers: Option<&'a [f64]>,
    /// The forces plus the rows' gradients times their multipliers.
    pub gradient: &'a [f64],
    /// The size of each force's terms.
    pub sizes: &'a [f64],
    /// The largest error of a condition, relative to its size.
    pub residual: f64,
}

/// A player for whom the point is not a best response.
pub struct Objection {
    pub player: usize,
    /// A point with a lower loss. `None` if its loss is undefined.
    pub better: Option<Vec<f64>>,
}

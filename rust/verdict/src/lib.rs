//! The verdict: the test that a point must pass to be called `solved`. It is the same for every method.
//!
//! `docs/verification.md` says what the verdict promises, and each module here states its rules as formulas. The Farkas
//! certificates behind `infeasible` and `no_solution` are checked elsewhere, in the `affine` crate.
//!
//! [`Judge::verdict`] is a function of the problem, and of the point with its multipliers. Only for a user's
//! function does it also read the [`Origin`] of the run. The judge itself holds only scratch space, and what it has derived from the problem's structure.
//!
//! # Notation
//!
//! The *unknowns* z are the variables x, the auxiliary variables of the lifted problem, and the multipliers λ of the
//! rows. Each unknown has one KKT *condition*: stationarity for a variable, and the constraint for a multiplier. A
//! *force* is an entry of the operator F. The operator is either *matrix data*, F(x) = M x + q, or nonlinear: a
//! model's *tape*, which shows its terms, or a *function*, which shows only values.
//!
//! ```text
//! T          the KKT matrix, as far as it is known: the rows A, their transpose, and M for matrix data
//! gᵢ         the value of condition i: (F(x) + Aᵀλ)ᵢ for a variable, and the slack (b − A x)ₖ for row k
//! vᵢ         its violation: the part of |gᵢ| that complementarity does not allow
//! sᵢ         its size: the sum of the magnitudes of its terms
//! cᵢ         its constant term, such as qᵢ or bₖ
//! rel(v, s)  v / max(s, v), and 0 if v ≤ 0: a relative error, between 0 and 1
//! ε          the machine epsilon
//! ROUNDING   64 ε, the relative error that rounding may leave in a sum
//! RUNAWAY    1e-5, an error relative to the constants that not even rounding excuses
//! ```
//!
//! # The rules
//!
//! The residual is max rel(vᵢ, sᵢ), the componentwise backward error. Two rules lower a violation by what rounding
//! explains. The others guard against points that are no solutions although their backward error is small.
//!
//! | Principle | Rule | Module |
//! |---|---|---|
//! | 1. Each error is small beside its own terms | The backward error, and the tolerances for feasibility | `conditions` |
//! | | The same without multipliers, from the natural residual | `proximal` |
//! | | The sizes sᵢ of a tape are read, and those of a function measured | `sizes`, `probes` |
//! | 2. Only rounding is forgiven | Conditions that have no constant term | `groups`, `propagation` |
//! | | Functions whose values are too coarse to reach zero | `probes::rounding` |
//! | 3. The data stay visible | Errors also count against the constants, and against the duality gap | `cancellation` |
//! | | The same for a nonlinear operator | `runaway` |
//! | | A force must not be zero by underflow alone | `fading` |
//! | 4. No player gains by a small move | Losses that are callbacks; a model tests its own players | `deviations` |
//! | | The direct search for such a move | `moves` |

#![forbid(unsafe_code)]

mod cancellation;
mod conditions;
mod deviations;
mod fading;
mod groups;
mod judge;
mod moves;
mod probes;
mod propagation;
mod proximal;
mod runaway;
mod sizes;
#[cfg(test)]
mod tests;
mod verdict;

pub use judge::Judge;
pub use moves::{Effect, MoveSearch, Neighbourhood, PlayerProblem};
pub use proximal::prox_error;
pub use runaway::MAX_GROWTH;
pub use verdict::{BALANCED, Candidate, Origin, Place, Reason, Verdict};

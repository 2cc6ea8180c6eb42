//! The warnings that a derivative can come with.

/// Why a result may not be a true derivative.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Caveat {
    Degenerate = 1,
    NotUnique,
    UnreliableJacobian,
    Kink,
    InfiniteSlope,
    MultipleRoot,
}

impl Caveat {
    pub const ALL: [Self; 6] = [
        Self::Degenerate,
        Self::NotUnique,
        Self::UnreliableJacobian,
        Self::Kink,
        Self::InfiniteSlope,
        Self::MultipleRoot,
    ];

    pub fn text(self) -> &'static str {
        match self {
            Self::Degenerate => {
                "the solution is degenerate: a constraint is active with a zero multiplier, so only one-sided \
                 derivatives exist, and this is the derivative for one choice of the active set"
            }
            Self::NotUnique => {
                "the solution or its multipliers are not unique, so a derivative may not exist, and this one may be \
                 meaningless; remove redundant constraints, or add a small multiple of x to the operator"
            }
            Self::UnreliableJacobian => {
                "finite differences disagree on the slopes at the solution, so this derivative may be wrong; give the \
                 Jacobian, and state a set by its constraints"
            }
            Self::Kink => {
                "the solution is on a kink that the change leaves, so only one-sided derivatives exist, and this may \
                 be neither; solve again a little to the side that you mean"
            }
            Self::InfiniteSlope => {
                "an expression has no finite slope at the solution, as a root has none at zero, so this derivative \
                 may be wrong; solve again a little to the side"
            }
            Self::MultipleRoot => {
                "the slopes change within the error of the solution, as at a multiple root, so a derivative may not \
                 exist, and this one may be far off; lower tol, or solve again a little to the side"
            }
        }
    }
}

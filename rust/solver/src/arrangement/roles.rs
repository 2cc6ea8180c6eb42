//! What an arrangement may do with each variable's condition.

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// It has no bounds and is in no constraint, so its equation may be exchanged with that of another free variable.
    Free,
    /// It has a bound or is in a constraint, so its condition stays in place and keeps its sign.
    Bound,
    /// Its value is fixed, so its condition is ignored.
    Fixed,
}

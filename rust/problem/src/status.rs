//! How a solve can end.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Solved,
    MaxIter,
    TimeLimit,
    Stopped,
    Stalled,
    Diverged,
    Infeasible,
    NoSolution,
}

impl Status {
    /// What happened.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Solved => "x solves the problem to the tolerance",
            Self::MaxIter => "the iteration limit was reached",
            Self::TimeLimit => "the time limit was reached",
            Self::Stopped => "the callback stopped the run",
            Self::Stalled => "the iterates stopped improving",
            Self::Diverged => "the iterates ran away, so there may be no solution",
            Self::Infeasible => "K is empty",
            Self::NoSolution => {
                "there is no solution: K is unbounded along `ray`, and f(x, x + ray) < 0 for every x in K"
            }
        }
    }
}

//! A model as its author wrote it, in a file or in Pyomo. Every number is a node, so that it may be a parameter.

use equipoise_expression::Id;

pub struct Objective {
    pub value: Id,
    pub is_maximized: bool,
}

/// lower limit ≤ body ≤ upper limit. A missing limit is an infinite constant.
#[derive(Clone, Copy)]
pub struct Ranged {
    pub body: Id,
    pub limits: [Id; 2],
    /// Whether the body is a fixed variable that has been recorded as a parameter.
    pub is_fixed: bool,
}

/// It is an equation if both limits are the same node.
#[derive(Clone, Copy)]
pub struct WrittenRow {
    /// What the front end knows it by. Rows and pairs share these numbers.
    pub number: usize,
    pub relation: Ranged,
    /// What an equation was written to complement.
    pub partner: Option<Ranged>,
}

/// Both relations hold, and one of them is tight. One with two limits faces one with none, which is then a force.
#[derive(Clone, Copy)]
pub struct WrittenPair {
    pub number: usize,
    pub sides: [Ranged; 2],
    /// Whether the second side may become the variable. In a file it is always the force.
    pub is_reversible: bool,
}

pub struct Written {
    /// Each variable's own lower and upper bound.
    pub bounds: Vec<[Id; 2]>,
    pub rows: Vec<WrittenRow>,
    pub pairs: Vec<WrittenPair>,
    pub objective: Option<Objective>,
    /// Variables that have been substituted out, with their values.
    pub helpers: Vec<(usize, Id)>,
}

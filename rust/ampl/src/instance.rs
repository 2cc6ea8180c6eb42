//! The contents of a file, as expressions on a tape.

use equipoise_expression::{Id, Tape};

pub struct Objective {
    pub value: Id,
    pub is_maximized: bool,
}

/// An auxiliary variable v, which a modelling system added to write F ⊥ x as v = F and v ⊥ x. It has been substituted
/// out: `row` is the equation, and `value` is F.
pub struct Helper {
    pub variable: usize,
    pub row: usize,
    pub value: Id,
}

/// Variables and rows are in the file's order.
pub struct Instance {
    pub tape: Tape,
    /// The lower and upper bound of each variable.
    pub bounds: Vec<[f64; 2]>,
    pub start: Vec<f64>,
    /// Each row is lower limit ≤ body ≤ upper limit, unless it has a partner.
    pub bodies: Vec<Id>,
    pub limits: Vec<[f64; 2]>,
    /// For the row of a complementarity pair, body ⊥ x, the index of x.
    pub partners: Vec<Option<usize>>,
    /// The first, if there are several.
    pub objective: Option<Objective>,
    pub helpers: Vec<Helper>,
    /// The numbers in the first line after their count, and the tolerance that may follow. A .sol file repeats them.
    pub options: (Vec<i64>, Option<f64>),
}

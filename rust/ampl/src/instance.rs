//! What a file states.

use equipoise_expression::{Id, Tape};

pub struct Objective {
    pub value: Id,
    pub is_maximized: bool,
}

/// A variable that a modelling system has added to a pair, and that one row defines. Nothing else uses it any more.
pub struct Helper {
    pub variable: usize,
    pub row: usize,
    pub value: Id,
}

/// Variables and rows are in the file's order.
pub struct Instance {
    pub tape: Tape,
    pub bounds: Vec<[f64; 2]>,
    pub start: Vec<f64>,
    pub bodies: Vec<Id>,
    pub limits: Vec<[f64; 2]>,
    /// For a row that is the condition of a pair: its variable.
    pub partners: Vec<Option<usize>>,
    /// The first, if there are several.
    pub objective: Option<Objective>,
    pub helpers: Vec<Helper>,
    /// The numbers in the first line after their count, and the tolerance that may follow. A .sol file repeats them.
    pub options: (Vec<i64>, Option<f64>),
}

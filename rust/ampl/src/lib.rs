//! Reads AMPL's .nl files, text or binary, onto a tape. The format is that of Gay, *Writing .nl Files*.
//!
//! `source` reads tokens, `header` and `segments` the parts of a file, and `expressions` and `operators` its formulas.
//! `helpers` assembles the [`Instance`], which stands for a [`Written`] model.
//!
//! `rules` turns a written model into a [`Statement`], the parts of an equilibrium model. The Pyomo plugin comes in there.
//!
//! Nothing here is recursive. Every count is checked against the file's length before memory is allocated for it.

#![forbid(unsafe_code)]

mod error;
mod expressions;
mod header;
mod helpers;
mod instance;
mod matching;
mod operators;
mod rules;
mod segments;
mod source;
mod statement;
#[cfg(test)]
mod tests;
mod written;

pub use error::ReadError;
pub use instance::{Helper, Instance, Partner};
pub use statement::{Duals, Goal, Part, PartKind, SolutionPrices, StatedModel, Statement};
pub use written::{Objective, Ranged, Written, WrittenPair, WrittenRow};

pub fn read(bytes: &[u8]) -> Result<Instance, ReadError> {
    let mut source = source::Source::new(bytes);
    let header = header::Header::read(&mut source)?;
    let segments = segments::Segments::read(&mut source, &header)?;
    helpers::assemble(segments, header)
}

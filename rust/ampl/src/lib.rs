//! Reads AMPL's .nl files, text or binary, onto a tape. The format is that of Gay, *Writing .nl Files*.
//!
//! `source` reads tokens, `header` and `segments` the parts of a file, and `expressions` and `operators` its formulas.
//! `helpers` assembles the [`Instance`], which `statement` turns into the parts of a model.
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
mod segments;
mod source;
mod statement;
#[cfg(test)]
mod tests;

pub use error::ReadError;
pub use instance::{Helper, Instance, Objective};
pub use matching::Matching;
pub use statement::{Goal, Part, PartKind, Statement};

pub fn read(bytes: &[u8]) -> Result<Instance, ReadError> {
    let mut source = source::Source::new(bytes);
    let header = header::Header::read(&mut source)?;
    let segments = segments::Segments::read(&mut source, &header)?;
    helpers::assemble(segments, header)
}

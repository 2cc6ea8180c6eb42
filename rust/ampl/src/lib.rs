//! Reads AMPL's .nl files, text or binary, onto a tape. The format is that of Gay, *Writing .nl Files*.
//!
//! Nothing here is recursive, and no count in a file is believed beyond what the file's length could hold.

#![forbid(unsafe_code)]

mod error;
mod expressions;
mod header;
mod helpers;
mod instance;
mod matching;
mod segments;
mod source;
mod statement;

pub use error::ReadError;
pub use instance::{Helper, Instance, Objective};
pub use matching::Matching;
pub use statement::{Goal, Kind, Part, Statement};

pub fn read(bytes: &[u8]) -> Result<Instance, ReadError> {
    let mut source = source::Source::new(bytes);
    let header = header::Header::read(&mut source)?;
    let contents = segments::Contents::read(&mut source, &header)?;
    helpers::assemble(contents, header)
}

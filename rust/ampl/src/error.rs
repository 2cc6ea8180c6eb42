//! Why a file was not read.

use equipoise_linalg::TooLarge;

#[derive(Debug)]
pub enum ReadError {
    /// The file is malformed, or its model is of a kind that can't be solved. The text begins with the line or byte.
    Refused(String),
    TooLarge(TooLarge),
}

pub(crate) type Result<T> = std::result::Result<T, ReadError>;

impl From<TooLarge> for ReadError {
    fn from(refusal: TooLarge) -> Self {
        Self::TooLarge(refusal)
    }
}

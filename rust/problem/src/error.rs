//! What can end a call early.

use std::borrow::Cow;

use equipoise_linalg::TooLarge;

use crate::Status;

pub type Result<T> = std::result::Result<T, Error>;

const GIB: f64 = (1u64 << 30) as f64;

#[derive(Debug)]
pub enum Error {
    /// Bad input. The text names the argument.
    Input(String),
    /// An allocation was refused, by a size limit or by the system.
    TooLarge(TooLarge),
    /// Raised by a user's function or by an interrupt, and passed through.
    External(Box<dyn std::error::Error + Send + Sync>),
    /// A user's function gave NaN or an infinity. Methods back off from this.
    Undefined { name: &'static str, entry: Option<usize>, point: Vec<f64>, is_infinite: bool },
    /// A second-order cone is badly scaled at this point, which includes the auxiliary variables. The default method
    /// goes on with [`crate::Problem::balanced`].
    BadlyScaledCone(Vec<f64>),
    /// The callback asked to stop.
    Cancelled,
    /// The run is over. A solve turns this into its status.
    Halt(Status, Cow<'static, str>),
}

impl Error {
    pub fn halt(status: Status) -> Self {
        Self::Halt(status, status.meaning().into())
    }

    pub fn stalled(reason: &'static str) -> Self {
        Self::Halt(Status::Stalled, reason.into())
    }
}

/// Turns an undefined value into `None`, for callers that can try another point.
pub fn defined<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Undefined { .. }) => Ok(None),
        other => other.map(Some),
    }
}

/// Turns an undefined value or a stall into `None`, for callers that have another way to go on.
pub fn attempt<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Halt(Status::Stalled, _)) => Ok(None),
        other => defined(other),
    }
}

impl From<TooLarge> for Error {
    fn from(refusal: TooLarge) -> Self {
        Self::TooLarge(refusal)
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Input(text) => out.write_str(text),
            Self::TooLarge(refusal) => write!(
                out,
                "the problem needs an estimated {:.2} GiB or more for one of its arrays, which is beyond the free memory \
                 or a size limit; use sparse matrices or a smaller batch, or give a sum that many entries share a \
                 variable of its own",
                refusal.bytes as f64 / GIB
            ),
            Self::External(error) => error.fmt(out),
            Self::Undefined { name, entry, point, .. } => {
                let shown = &point[..point.len().min(12)];
                let more = if point.len() > 12 { " and so on" } else { "" };
                write!(out, "{name} is NaN or infinite at x = {shown:?}{more}")?;
                entry.iter().try_for_each(|entry| write!(out, ", first in F[{entry}]"))
            }
            Self::BadlyScaledCone(_) => out.write_str("a cone is too lopsided"),
            Self::Cancelled => out.write_str(Status::Stopped.meaning()),
            Self::Halt(_, reason) => out.write_str(reason),
        }
    }
}

impl std::error::Error for Error {}

/// Returns an [`Error::Input`] unless the condition holds. NaN fails any comparison, and so is refused.
#[macro_export]
macro_rules! require {
    ($condition:expr, $($text:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::Input(format!($($text)+)));
        }
    };
}
pub use require;

//! The tokens of a text or binary file, and the position that an error names.

use std::fmt::Display;

use crate::error::{ReadError, Result};

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
const TRUNCATED: &str = "the file ends too early, so it may have been cut";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Encoding {
    Text,
    Binary { is_big_endian: bool },
}

pub(crate) struct Source<'a> {
    bytes: &'a [u8],
    at: usize,
    /// Where the last token began.
    token_start: usize,
    pub encoding: Encoding,
}

/// Most words are a few digits, which need no general parser.
#[inline]
fn digits(word: &[u8]) -> Option<u32> {
    let is_plain =
        (1..=u32::MAX.ilog10() as usize).contains(&word.len()) && word.iter().all(u8::is_ascii_digit);
    is_plain.then(|| word.iter().fold(0, |number, digit| 10 * number + u32::from(digit - b'0')))
}

impl<'a> Source<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let at = if bytes.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 };
        Self { bytes, at, token_start: at, encoding: Encoding::Text }
    }

    pub fn remaining(&self) -> usize {
        self.bytes.len() - self.at
    }

    #[cold]
    pub fn error(&self, reason: impl Display) -> ReadError {
        ReadError::Refused(match self.encoding {
            Encoding::Text => {
                let line = 1 + self.bytes[..self.token_start].iter().filter(|byte| **byte == b'\n').count();
                format!("line {line}: {reason}")
            }
            Encoding::Binary { .. } => format!("byte {}, after line 10: {reason}", self.token_start),
        })
    }

    #[inline]
    fn skip(&mut self, is_skipped: impl Fn(u8) -> bool) {
        while self.bytes.get(self.at).is_some_and(|byte| is_skipped(*byte)) {
            self.at += 1;
        }
    }

    /// Whether only blank lines and comments are left.
    pub fn is_at_end(&mut self) -> bool {
        while self.encoding == Encoding::Text {
            self.skip(|byte| byte.is_ascii_whitespace());
            if self.bytes.get(self.at) != Some(&b'#') {
                break;
            }
            self.skip(|byte| byte != b'\n');
        }
        self.token_start = self.at;
        self.remaining() == 0
    }

    #[inline]
    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.token_start = self.at;
        let taken = self.bytes[self.at..].get(..count).ok_or_else(|| self.error(TRUNCATED))?;
        self.at += count;
        Ok(taken)
    }

    /// The character that begins a line.
    #[inline]
    pub fn letter(&mut self) -> Result<u8> {
        self.is_at_end();
        Ok(self.take(1)?[0])
    }

    /// Whether the line has another word.
    #[inline]
    pub fn has_word(&mut self) -> bool {
        self.skip(|byte| matches!(byte, b' ' | b'\t' | b'\r'));
        !matches!(self.bytes.get(self.at), None | Some(b'\n' | b'#'))
    }

    /// A word at the very end of the file may be part of a longer one, and so counts as truncated.
    #[inline]
    fn word(&mut self) -> Result<&'a [u8]> {
        let has_word = self.has_word();
        self.token_start = self.at;
        self.skip(|byte| byte > b' ' && byte != b'#');
        match (self.remaining(), has_word) {
            (0, _) => Err(self.error(format_args!("{TRUNCATED}; a whole file ends with a line end"))),
            (_, false) => Err(self.error("a number is missing")),
            _ => Ok(&self.bytes[self.token_start..self.at]),
        }
    }

    #[inline]
    fn parse<T: std::str::FromStr + From<u32>>(&mut self, kind: &str) -> Result<T> {
        let word = self.word()?;
        let number = digits(word).map(T::from).or_else(|| std::str::from_utf8(word).ok()?.parse().ok());
        number.ok_or_else(|| {
            self.error(format_args!("\"{}\" is not {kind}", word[..word.len().min(40)].escape_ascii()))
        })
    }

    /// The bytes of a binary number, in little-endian order.
    #[inline]
    fn raw<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        bytes.copy_from_slice(self.take(N)?);
        if self.encoding == (Encoding::Binary { is_big_endian: true }) {
            bytes.reverse();
        }
        Ok(bytes)
    }

    #[inline]
    pub fn integer(&mut self) -> Result<i64> {
        if self.encoding == Encoding::Text {
            self.parse("a whole number")
        } else {
            Ok(i32::from_le_bytes(self.raw()?).into())
        }
    }

    pub fn short(&mut self) -> Result<i64> {
        if self.encoding == Encoding::Text {
            self.integer()
        } else {
            Ok(i16::from_le_bytes(self.raw()?).into())
        }
    }

    #[inline]
    pub fn real(&mut self) -> Result<f64> {
        let value: f64 = if self.encoding == Encoding::Text {
            self.parse("a number")?
        } else {
            f64::from_le_bytes(self.raw()?)
        };
        if value.is_nan() { Err(self.error("a number is NaN")) } else { Ok(value) }
    }

    pub fn finite(&mut self) -> Result<f64> {
        Some(self.real()?).filter(|value| value.is_finite()).ok_or_else(|| self.error("a number is infinite"))
    }

    /// An index below `limit`. `thing` names what it counts, for the error.
    #[inline]
    pub fn index(&mut self, limit: usize, thing: &str) -> Result<usize> {
        let index = self.integer()?;
        let found = usize::try_from(index).ok().filter(|index| *index < limit);
        found.ok_or_else(|| self.error(format_args!("there is no {thing} {index}")))
    }

    /// The number of items that follow. Each takes at least a byte, which bounds it.
    #[inline]
    pub fn count(&mut self) -> Result<usize> {
        let count = self.integer()?;
        let found = usize::try_from(count).ok().filter(|count| *count <= self.remaining());
        found.ok_or_else(|| self.error(format_args!("a count of {count} is more than the file holds")))
    }

    pub fn name(&mut self) -> Result<&'a [u8]> {
        if self.encoding == Encoding::Text {
            self.word()
        } else {
            self.count().and_then(|length| self.take(length))
        }
    }

    /// Only a comment may be left on the line.
    #[inline]
    pub fn end_line(&mut self) -> Result<()> {
        if self.encoding == Encoding::Text {
            if self.has_word() {
                self.token_start = self.at;
                return Err(self.error("the line holds more than it should"));
            }
            self.skip_line();
        }
        Ok(())
    }

    #[inline]
    pub fn skip_line(&mut self) {
        self.skip(|byte| byte != b'\n');
        self.at += usize::from(self.remaining() > 0);
    }
}

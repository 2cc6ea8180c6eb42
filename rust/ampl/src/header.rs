//! The ten lines of text that begin every file.

use crate::error::Result;
use crate::source::{Encoding, Source};

/// If the second option has this value, the first line ends in a tolerance.
const WITH_TOLERANCE: i64 = 3;
/// The code for big-endian IEEE numbers in line 6. Little-endian is 1, and unspecified is 0.
const BIG_ENDIAN: usize = 2;

pub(crate) struct Header {
    pub options: (Vec<i64>, Option<f64>),
    pub variables: usize,
    pub rows: usize,
    pub objectives: usize,
    /// The number of linear terms in all rows.
    pub row_terms: usize,
    pub objective_terms: usize,
    /// The number of defined variables, which are named common subexpressions.
    pub defined: usize,
}

/// A line's first numbers, of which all but the `required` ones may be missing.
fn counts(source: &mut Source, required: usize) -> Result<[usize; 6]> {
    let mut counts = [0; 6];
    for (at, count) in counts.iter_mut().enumerate() {
        if at < required || source.has_word() {
            *count = source.index(usize::MAX, "count")?;
        }
    }
    source.skip_line();
    Ok(counts)
}

fn options(source: &mut Source) -> Result<(Vec<i64>, Option<f64>)> {
    let count = if source.has_word() { source.count()? } else { 0 };
    let options = (0..count).map(|_| source.integer()).collect::<Result<Vec<_>>>()?;
    let tolerance = (options.get(1) == Some(&WITH_TOLERANCE)).then(|| source.real()).transpose()?;
    source.skip_line();
    Ok((options, tolerance))
}

impl Header {
    /// Leaves the source at the first segment, and sets its encoding.
    pub fn read(source: &mut Source) -> Result<Self> {
        let letter = source.letter()?;
        if !matches!(letter, b'g' | b'b') {
            return Err(source.error("this is no .nl file, which begins with g or b"));
        }
        let options = options(source)?;
        let require = |source: &Source, holds: bool, reason: &str| {
            if holds { Ok(()) } else { Err(source.error(reason)) }
        };
        let fits = |source: &Source, counts: &[usize]| {
            let is_possible = counts.iter().all(|count| *count <= source.remaining());
            require(
                source,
                is_possible,
                "the header promises more than the file holds, so it may have been cut",
            )
        };
        let [variables, rows, objectives, _, _, logical] = counts(source, 3)?;
        fits(source, &[variables, rows, objectives])?;
        require(source, logical == 0, "logical constraints can't be solved")?;
        require(source, variables > 0, "the model has no variables")?;
        // Lines 3 to 5 count nonlinear and network rows and variables, which need no special treatment here.
        for _ in 3..=5 {
            counts(source, 1)?;
        }
        let [_, functions, arithmetic, ..] = counts(source, 2)?;
        require(source, functions == 0, "external functions can't be called")?;
        require(source, letter == b'g' || arithmetic <= BIG_ENDIAN, "the numbers are not in IEEE's format")?;
        let discrete = counts(source, 2)?;
        require(
            source,
            discrete == [0; 6],
            "integer variables can't be solved for; the model must be continuous",
        )?;
        let [row_terms, objective_terms, ..] = counts(source, 2)?;
        fits(source, &[row_terms, objective_terms])?;
        // Line 9 has the lengths of the longest names.
        counts(source, 1)?;
        let defined = counts(source, 1)?.into_iter().fold(0, usize::saturating_add);
        fits(source, &[defined])?;
        if letter == b'b' {
            source.encoding = Encoding::Binary { is_big_endian: arithmetic == BIG_ENDIAN };
        }
        Ok(Self { options, variables, rows, objectives, row_terms, objective_terms, defined })
    }
}

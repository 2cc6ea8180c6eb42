//! The ten lines of text that begin every file.

use crate::error::Result;
use crate::source::{Form, Source};

/// With this as its second option, the first line ends in a tolerance.
const WITH_TOLERANCE: i64 = 3;

pub(crate) struct Header {
    pub options: (Vec<i64>, Option<f64>),
    pub variables: usize,
    pub rows: usize,
    pub objectives: usize,
    /// The linear terms of all rows, and of all objectives.
    pub terms: [usize; 2],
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
    /// Leaves the source at the first segment, in its form.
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
            let is_held = counts.iter().all(|count| *count <= source.remaining());
            require(source, is_held, "the header promises more than the file holds, so it may have been cut")
        };
        let [variables, rows, objectives, _, _, logical] = counts(source, 3)?;
        fits(source, &[variables, rows, objectives])?;
        require(source, logical == 0, "logical constraints can't be solved")?;
        require(source, variables > 0, "the model has no variables")?;
        (3..=5).try_for_each(|_| counts(source, 1).map(drop))?;
        let [_, functions, arithmetic, ..] = counts(source, 2)?;
        require(source, functions == 0, "external functions can't be called")?;
        require(source, letter == b'g' || arithmetic <= 2, "the numbers are not in IEEE's format")?;
        let discrete = counts(source, 2)?;
        require(
            source,
            discrete == [0; 6],
            "integer variables can't be solved for; the model must be continuous",
        )?;
        let [in_rows, in_objectives, ..] = counts(source, 2)?;
        fits(source, &[in_rows, in_objectives])?;
        counts(source, 1)?;
        let defined = counts(source, 1)?.into_iter().fold(0, usize::saturating_add);
        fits(source, &[defined])?;
        if letter == b'b' {
            source.form = Form::Binary { is_big_endian: arithmetic == 2 };
        }
        Ok(Self { options, variables, rows, objectives, terms: [in_rows, in_objectives], defined })
    }
}

//! The segments after the header, which come in any order.

use equipoise_expression::{Id, Tape};

use crate::error::Result;
use crate::expressions::Recorder;
use crate::header::Header;
use crate::source::Source;

const FREE: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];
/// The bit in a suffix's kind that says that its values are real.
const REAL_VALUES: i64 = 4;

/// A row or an objective: an expression, plus linear terms.
#[derive(Clone, Default)]
pub(crate) struct Body {
    pub expression: Option<Id>,
    pub linear: Option<Vec<(usize, f64)>>,
    pub is_maximized: bool,
}

pub(crate) struct Contents {
    pub recorder: Recorder,
    pub rows: Vec<Body>,
    pub objectives: Vec<Body>,
    pub bounds: Vec<[f64; 2]>,
    pub limits: Vec<[f64; 2]>,
    pub partners: Vec<Option<usize>>,
    pub start: Vec<f64>,
}

fn once<T>(place: &mut Option<T>, value: T, source: &Source) -> Result<()> {
    place.replace(value).map_or(Ok(()), |_| Err(source.error("a segment comes twice")))
}

/// The rest of a line that begins with this digit.
fn range(digit: u8, source: &mut Source) -> Result<[f64; 2]> {
    let range = match digit {
        b'0' => [source.real()?, source.real()?],
        b'1' => [FREE[0], source.real()?],
        b'2' => [source.real()?, FREE[1]],
        b'3' => FREE,
        b'4' => [source.finite()?; 2],
        other => return Err(source.error(format_args!("'{}' is no kind of bound", other.escape_ascii()))),
    };
    if range[0] == f64::INFINITY || range[1] == f64::NEG_INFINITY {
        return Err(source.error("a bound is infinite on the wrong side"));
    }
    source.end_line().map(|()| range)
}

/// A count, and then that many lines of an index and a number.
fn entries(source: &mut Source, (limit, thing): (usize, &str)) -> Result<Vec<(usize, f64)>> {
    let count = source.count()?;
    source.end_line()?;
    let entry = |_| {
        let entry = (source.index(limit, thing)?, source.finite()?);
        source.end_line().map(|()| entry)
    };
    (0..count).map(entry).collect()
}

fn skip_suffix(source: &mut Source) -> Result<()> {
    let kind = source.integer()?;
    let count = source.count()?;
    if matches!(source.name()?, b"sos" | b"sosno") {
        return Err(source.error("special ordered sets (SOS) can't be solved"));
    }
    source.end_line()?;
    (0..count).try_for_each(|_| {
        source.integer()?;
        if kind & REAL_VALUES == 0 { source.integer().map(drop) } else { source.real().map(drop) }?;
        source.end_line()
    })
}

impl Contents {
    pub fn read(source: &mut Source, header: &Header) -> Result<Self> {
        Tape::require_capacity::<Body>(header.rows + header.objectives + header.variables)?;
        let mut own = Self {
            recorder: Recorder::new(header.variables, header.defined)?,
            rows: vec![Body::default(); header.rows],
            objectives: vec![Body::default(); header.objectives],
            bounds: Vec::new(),
            limits: Vec::new(),
            partners: vec![None; header.rows],
            start: vec![0.0; header.variables],
        };
        while !source.is_at_end() {
            own.read_segment(source)?;
        }
        own.missing(header)
            .map_or(Ok(own), |part| Err(source.error(format_args!("{part}, so the file may have been cut"))))
    }

    fn read_segment(&mut self, source: &mut Source) -> Result<()> {
        let variables = (self.start.len(), "variable");
        match source.letter()? {
            letter @ (b'C' | b'O' | b'J' | b'G') => {
                let is_row = matches!(letter, b'C' | b'J');
                let (bodies, thing) =
                    if is_row { (&mut self.rows, "row") } else { (&mut self.objectives, "objective") };
                let index = source.index(bodies.len(), thing)?;
                let body = &mut bodies[index];
                if matches!(letter, b'J' | b'G') {
                    return once(&mut body.linear, entries(source, variables)?, source);
                }
                body.is_maximized = letter == b'O' && source.index(2, "sense")? == 1;
                source.end_line()?;
                once(&mut body.expression, self.recorder.expression(source)?, source)
            }
            b'V' => self.read_definition(source),
            b'b' if self.bounds.is_empty() => {
                source.end_line()?;
                (0..variables.0)
                    .try_for_each(|_| range(source.letter()?, source).map(|range| self.bounds.push(range)))
            }
            b'r' if self.limits.is_empty() => self.read_limits(source),
            b'x' => entries(source, variables)
                .map(|starts| starts.into_iter().for_each(|(i, x)| self.start[i] = x)),
            b'd' => entries(source, (self.rows.len(), "row")).map(drop),
            b'k' | b'K' => {
                let count = source.count()?;
                (0..count).try_for_each(|_| source.end_line().and_then(|()| source.integer().map(drop)))?;
                source.end_line()
            }
            b'S' => skip_suffix(source),
            b'F' => Err(source.error("external functions can't be called")),
            b'L' => Err(source.error("logical constraints can't be solved")),
            b'b' | b'r' => Err(source.error("a segment comes twice")),
            other => Err(source.error(format_args!("no segment begins with '{}'", other.escape_ascii()))),
        }
    }

    fn read_definition(&mut self, source: &mut Source) -> Result<()> {
        let index = source.index(self.recorder.named.len(), "defined variable")?;
        let count = source.count()?;
        source.integer()?;
        source.end_line()?;
        let mut terms = Vec::new();
        for _ in 0..count {
            let variable = self.recorder.variable(source)?;
            terms.push((source.finite()?, variable));
            source.end_line()?;
        }
        terms.push((1.0, self.recorder.expression(source)?));
        let value = self.recorder.tape.sum(terms)?;
        once(&mut self.recorder.named[index], value, source)
    }

    fn read_limits(&mut self, source: &mut Source) -> Result<()> {
        source.end_line()?;
        let mut is_paired = vec![false; self.start.len()];
        for partner in &mut self.partners {
            let digit = source.letter()?;
            self.limits.push(if digit == b'5' { FREE } else { range(digit, source)? });
            if digit == b'5' {
                // This says which bounds are finite, but not every writer gets it right.
                source.integer()?;
                let variable = source.index(is_paired.len() + 1, "variable")?.checked_sub(1);
                *partner = variable.filter(|&i| !std::mem::replace(&mut is_paired[i], true));
                partner.ok_or_else(|| source.error("a pair needs a variable of its own, counted from 1"))?;
                source.end_line()?;
            }
        }
        Ok(())
    }

    fn missing(&self, header: &Header) -> Option<String> {
        let kinds = [("row", &self.rows, header.terms[0]), ("objective", &self.objectives, header.terms[1])];
        for (kind, bodies, promised) in kinds {
            if let Some(index) = bodies.iter().position(|body| body.expression.is_none()) {
                return Some(format!("{kind} {index} is missing"));
            }
            let count: usize = bodies.iter().flat_map(|body| &body.linear).map(Vec::len).sum();
            if count < promised {
                return Some(format!("the {kind}s have {count} of their {promised} linear terms"));
            }
        }
        let is_whole = self.bounds.len() == header.variables && self.limits.len() == header.rows;
        (!is_whole).then(|| "the bounds of the variables or of the rows are missing".into())
    }
}

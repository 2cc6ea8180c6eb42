//! The segments after the header, which come in any order. Each begins with a letter:
//!
//! | Letter | Segments |
//! |---|---|
//! | `C`, `O` | The nonlinear part of a row or an objective |
//! | `J`, `G` | The linear terms of a row or an objective |
//! | `V` | A defined variable |
//! | `b`, `r` | The bounds of the variables; the limits of the rows, and the complementarity pairs |
//! | `x` | The start |
//! | `d`, `k`, `K`, `S` | Starting multipliers, column counts and suffixes, which are skipped |
//! | `F`, `L` | External functions and logical constraints, which are refused |

use equipoise_expression::{Id, Tape};

use crate::error::Result;
use crate::expressions::Recorder;
use crate::header::Header;
use crate::instance::Partner;
use crate::source::Source;

/// In the `r` segment, a line that begins with this digit makes its row part of a complementarity pair.
const PAIR: u8 = b'5';
/// The bit in a suffix's kind that says that its values are real.
const REAL_VALUES: i64 = 4;

/// A row or an objective: an expression, plus linear terms.
#[derive(Clone, Default)]
pub(crate) struct RowBody {
    pub expression: Option<Id>,
    pub linear: Option<Vec<(usize, f64)>>,
    pub is_maximized: bool,
}

pub(crate) struct Segments {
    pub recorder: Recorder,
    pub rows: Vec<RowBody>,
    pub objectives: Vec<RowBody>,
    pub bounds: Vec<[f64; 2]>,
    pub limits: Vec<[f64; 2]>,
    pub partners: Vec<Option<Partner>>,
    pub start: Vec<f64>,
}

fn set_once<T>(place: &mut Option<T>, value: T, source: &Source) -> Result<()> {
    match place.replace(value) {
        None => Ok(()),
        Some(_) => Err(source.error("a segment comes twice")),
    }
}

/// The lower and upper bound, from the rest of a line that begins with this digit.
fn range(digit: u8, source: &mut Source) -> Result<[f64; 2]> {
    let range = match digit {
        b'0' => [source.real()?, source.real()?],
        b'1' => [f64::NEG_INFINITY, source.real()?],
        b'2' => [source.real()?, f64::INFINITY],
        b'3' => [f64::NEG_INFINITY, f64::INFINITY],
        b'4' => [source.finite()?; 2],
        other => return Err(source.error(format_args!("'{}' is no kind of bound", other.escape_ascii()))),
    };
    if range[0] == f64::INFINITY || range[1] == f64::NEG_INFINITY {
        return Err(source.error("a bound is infinite on the wrong side"));
    }
    source.end_line().map(|()| range)
}

/// A count, and then that many lines of an index and a number.
fn entries(source: &mut Source, limit: usize, thing: &str) -> Result<Vec<(usize, f64)>> {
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
    for _ in 0..count {
        source.integer()?;
        if kind & REAL_VALUES == 0 {
            source.integer()?;
        } else {
            source.real()?;
        }
        source.end_line()?;
    }
    Ok(())
}

impl Segments {
    pub fn read(source: &mut Source, header: &Header) -> Result<Self> {
        Tape::require_capacity::<RowBody>(header.rows + header.objectives + header.variables)?;
        let mut own = Self {
            recorder: Recorder::new(header.variables, header.defined)?,
            rows: vec![RowBody::default(); header.rows],
            objectives: vec![RowBody::default(); header.objectives],
            bounds: Vec::new(),
            limits: Vec::new(),
            partners: vec![None; header.rows],
            start: vec![0.0; header.variables],
        };
        while !source.is_at_end() {
            own.read_segment(source)?;
        }
        match own.missing(header) {
            None => Ok(own),
            Some(part) => Err(source.error(format_args!("{part}, so the file may have been cut"))),
        }
    }

    fn read_segment(&mut self, source: &mut Source) -> Result<()> {
        let variables = self.start.len();
        match source.letter()? {
            letter @ (b'C' | b'O' | b'J' | b'G') => {
                let is_row = matches!(letter, b'C' | b'J');
                let (bodies, thing) =
                    if is_row { (&mut self.rows, "row") } else { (&mut self.objectives, "objective") };
                let index = source.index(bodies.len(), thing)?;
                let body = &mut bodies[index];
                if matches!(letter, b'J' | b'G') {
                    return set_once(&mut body.linear, entries(source, variables, "variable")?, source);
                }
                body.is_maximized = letter == b'O' && source.index(2, "sense")? == 1;
                source.end_line()?;
                set_once(&mut body.expression, self.recorder.expression(source)?, source)
            }
            b'V' => self.read_definition(source),
            b'b' if self.bounds.is_empty() => {
                source.end_line()?;
                for _ in 0..variables {
                    self.bounds.push(range(source.letter()?, source)?);
                }
                Ok(())
            }
            b'r' if self.limits.is_empty() => self.read_limits(source),
            b'x' => {
                for (i, value) in entries(source, variables, "variable")? {
                    self.start[i] = value;
                }
                Ok(())
            }
            b'd' => entries(source, self.rows.len(), "row").map(drop),
            b'k' | b'K' => {
                let count = source.count()?;
                for _ in 0..count {
                    source.end_line()?;
                    source.integer()?;
                }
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
        // This says where the variable is used, which the tape has no need of.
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
        set_once(&mut self.recorder.named[index], value, source)
    }

    fn read_limits(&mut self, source: &mut Source) -> Result<()> {
        source.end_line()?;
        for partner in &mut self.partners {
            let digit = source.letter()?;
            if digit != PAIR {
                self.limits.push(range(digit, source)?);
                continue;
            }
            self.limits.push([f64::NEG_INFINITY, f64::INFINITY]);
            let side = match source.integer()? {
                1 => Some(0),
                2 => Some(1),
                _ => None,
            };
            let variable = source.index(self.start.len() + 1, "variable")?.checked_sub(1);
            let variable = variable.ok_or_else(|| source.error("a pair's variable is counted from 1"))?;
            *partner = Some(Partner { variable, side });
            source.end_line()?;
        }
        Ok(())
    }

    /// Describes the first thing that the header promised and the segments lack.
    fn missing(&self, header: &Header) -> Option<String> {
        let kinds =
            [("row", &self.rows, header.row_terms), ("objective", &self.objectives, header.objective_terms)];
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

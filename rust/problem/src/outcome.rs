//! What a solve returns.

use std::borrow::Cow;

use crate::error::require;
use crate::{Method, Result, Status};

/// With F(x) + Aᵀ ineq + A_eqᵀ eq − lower + upper = 0 at a solution.
#[derive(Debug, Clone, Default)]
pub struct Multipliers {
    /// Of the inequality rows, then the equality rows, then upper − lower for each variable.
    pub values: Vec<f64>,
    pub ineq_count: usize,
    pub row_count: usize,
}

impl Multipliers {
    pub fn ineq(&self) -> &[f64] {
        &self.values[..self.ineq_count]
    }

    pub fn eq(&self) -> &[f64] {
        &self.values[self.ineq_count..self.row_count]
    }

    pub fn lower(&self) -> Vec<f64> {
        self.values[self.row_count..].iter().map(|value| (0.0 - value).max(0.0)).collect()
    }

    pub fn upper(&self) -> Vec<f64> {
        self.values[self.row_count..].iter().map(|value| value.max(0.0)).collect()
    }
}

/// The most numbers that a history may hold in its iterates (512 MiB each for x, y, z and g).
const MAX_HISTORY: usize = 1 << 26;

/// Vectors are stored by rows. `x` has one row more than the rest.
#[derive(Debug, Clone, Default)]
pub struct History {
    pub x: Vec<f64>,
    pub y: Vec<f64>,
    /// NaN marks a second-order iteration.
    pub rho: Vec<f64>,
    /// Of the point that each iteration ends at.
    pub residual: Vec<f64>,
    pub error: Vec<f64>,
    pub z: Vec<f64>,
    pub g: Vec<f64>,
    pub sigma: Vec<f64>,
    pub gamma: Vec<f64>,
    /// Running totals: the seconds, and the evaluations.
    pub time: Vec<f64>,
    pub evaluations: Vec<f64>,
}

pub fn append(to: &mut Vec<f64>, row: &[f64]) -> Result<()> {
    require!(
        to.len() + row.len() <= MAX_HISTORY && to.try_reserve(row.len()).is_ok(),
        "history outgrew the free memory or its limit of {MAX_HISTORY} numbers; lower max_iter, or use a callback"
    );
    to.extend_from_slice(row);
    Ok(())
}

#[derive(Debug, Clone)]
pub struct Outcome {
    pub x: Vec<f64>,
    pub status: Status,
    /// Whether the callback asked to stop.
    pub is_cancelled: bool,
    pub message: Cow<'static, str>,
    pub residual: f64,
    /// The largest error in the problem's own units.
    pub error: f64,
    pub iterations: usize,
    pub evaluations: usize,
    pub solve_time: f64,
    pub multipliers: Option<Multipliers>,
    pub history: Option<Box<History>>,
    pub ray: Option<Vec<f64>>,
    /// The method and the tolerance that were asked for.
    pub settings: (Method, f64),
    /// Why a solution may not be what the user meant.
    pub caveat: Option<&'static str>,
}

impl AsRef<Outcome> for Outcome {
    fn as_ref(&self) -> &Outcome {
        self
    }
}

impl Outcome {
    /// The outcome of a solve whose time ran out before its first step.
    pub fn out_of_time(x: Vec<f64>, settings: (Method, f64), solve_time: f64) -> Self {
        Self {
            x,
            status: Status::TimeLimit,
            is_cancelled: false,
            message: "the time limit was reached while the model was compiled; raise time_limit".into(),
            residual: f64::INFINITY,
            error: f64::INFINITY,
            iterations: 0,
            evaluations: 0,
            solve_time,
            multipliers: None,
            history: None,
            ray: None,
            settings,
            caveat: None,
        }
    }

    /// Adds the counts and the history of the run that this one has followed. Both have the same variables.
    pub fn follow(&mut self, earlier: Self) {
        if let (Some(own), Some(mut all)) = (self.history.take(), earlier.history) {
            let History { x, y, rho, residual, error, z, g, sigma, gamma, time, evaluations } = *own;
            all.x.extend(x.iter().skip(self.x.len()));
            all.time.extend(time.iter().map(|seconds| earlier.solve_time + seconds));
            all.evaluations.extend(evaluations.iter().map(|count| earlier.evaluations as f64 + count));
            let tables = [
                &mut all.y,
                &mut all.rho,
                &mut all.residual,
                &mut all.error,
                &mut all.z,
                &mut all.g,
                &mut all.sigma,
                &mut all.gamma,
            ];
            tables
                .into_iter()
                .zip([y, rho, residual, error, z, g, sigma, gamma])
                .for_each(|(all, own)| all.extend(own));
            self.history = Some(all);
        }
        self.iterations += earlier.iterations;
        self.evaluations += earlier.evaluations;
        self.solve_time += earlier.solve_time;
    }

    /// Drops all variables but the first n.
    pub fn keep_leading(&mut self, n: usize) {
        let width = self.x.len();
        if n == width {
            return;
        }
        self.x.truncate(n);
        if let Some(ray) = &mut self.ray {
            ray.truncate(n);
        }
        if let Some(multipliers) = &mut self.multipliers {
            multipliers.values.truncate(multipliers.row_count + n);
        }
        for table in self.history.iter_mut().flat_map(|history| [&mut history.x, &mut history.y]) {
            *table = table.chunks(width).flat_map(|row| &row[..n]).copied().collect();
        }
    }
}

//! Forces that are sums over samples. Automatic differentiation runs on the formula of one sample, so that the
//! gradient of the whole sum is never written on the model's tape.

use equipoise_expression::{Dependence, Direction, Id, SampleScratch, Samples, Sweeps};
use equipoise_linalg::{Dense, Sparse};
use equipoise_problem::{Result, Watch};

use super::conditions::Conditions;
use crate::description::Description;

pub(crate) struct Sampled {
    pub samples: Samples,
    /// Whether a method could do with products.
    pub may_iterate: bool,
    all_sweeps: Sweeps,
    /// For each variable: the rows of its diagonal block (its player's variables, or else itself), and the sweeps
    /// that give its column there.
    blocks: Vec<(Vec<usize>, Sweeps)>,
}

impl Sampled {
    /// `conditions` must not have the players' forces yet.
    pub fn new(
        model: &Description,
        conditions: &Conditions,
        dependences: &[Dependence],
    ) -> Result<Option<Self>> {
        let n = model.dim();
        let may_iterate = conditions.is_on_box(n);
        let chosen: usize = model.players.iter().map(|player| player.controls.len()).sum();
        // Equations that need a Jacobian must be arranged, and that needs the scalar tape's.
        let suits = (may_iterate || chosen == n)
            && conditions.forces.len() == n
            && model.leader.is_none()
            && !model.tape.has_functions()
            && model.players.iter().all(|player| !player.is_general);
        if !suits {
            return Ok(None);
        }
        let players: Vec<(Id, &[usize])> =
            model.players.iter().map(|player| (player.loss, &player.controls[..])).collect();
        let Some(samples) = Samples::new(&model.tape, dependences, &model.forces, &players)? else {
            return Ok(None);
        };
        let block = |j: usize| {
            let own = players
                .iter()
                .find(|player| player.1.contains(&j))
                .map_or(vec![j], |player| player.1.to_vec());
            samples.sweeps(&own, &[j]).map(|sweeps| (own, sweeps))
        };
        let blocks = (0..n).map(block).collect::<std::result::Result<_, _>>()?;
        let all: Vec<usize> = (0..n).collect();
        Ok(Some(Self { all_sweeps: samples.sweeps(&all, &all)?, blocks, may_iterate, samples }))
    }

    /// A JVP. Like the methods below, it is taken at the point that `scratch` was last run for.
    pub fn multiply(
        &self,
        direction: &[f64],
        scratch: &mut SampleScratch,
        watch: &Watch,
    ) -> Result<Vec<f64>> {
        Ok(self.tangents(&[(&self.all_sweeps, Direction::Any(direction))], scratch, watch)?.concat())
    }

    pub fn jacobian(&self, scratch: &mut SampleScratch, watch: &Watch) -> Result<Dense> {
        let n = self.samples.dim;
        let tasks: Vec<_> = (0..n).map(|j| (&self.all_sweeps, Direction::Axis(j))).collect();
        let columns = self.tangents(&tasks, scratch, watch)?;
        Ok(Dense { rows: n, cols: n, values: (0..n * n).map(|at| columns[at % n][at / n]).collect() })
    }

    /// The Jacobian's diagonal, and its entries that lie within one player's variables.
    pub fn blocks(&self, scratch: &mut SampleScratch, watch: &Watch) -> Result<Sparse> {
        let tasks: Vec<_> =
            (0..).zip(&self.blocks).map(|(j, (_, sweeps))| (sweeps, Direction::Axis(j))).collect();
        let mut rows = vec![Vec::new(); self.samples.dim];
        for (j, ((own, _), tangents)) in
            self.blocks.iter().zip(self.tangents(&tasks, scratch, watch)?).enumerate()
        {
            own.iter().for_each(|&i| rows[i].push((j, tangents[i])));
        }
        let mut matrix = Sparse::with_cols(rows.len());
        rows.iter_mut().for_each(|row| matrix.push_row(row));
        Ok(matrix)
    }

    fn tangents(
        &self,
        tasks: &[(&Sweeps, Direction)],
        scratch: &mut SampleScratch,
        watch: &Watch,
    ) -> Result<Vec<Vec<f64>>> {
        /// The most operations between two checks of the time limit, if each task were a whole sweep.
        const WORK_PER_POLL: usize = 1 << 29;
        let work = self.samples.work();
        let mut tangents = Vec::new();
        for some in tasks.chunks((WORK_PER_POLL / work).max(1)) {
            watch.poll(some.len() * work)?;
            tangents.extend(self.samples.differentiate(some, scratch)?);
        }
        Ok(tangents)
    }
}

//! The complementary pairs of an interior point: each bound's gap with its force, and each cone's multiplier with
//! its slack, under the scaling of Nesterov and Todd.

use equipoise_linalg::vector::{clip, dot, larger, norm};
use equipoise_linalg::{Block, Dense};
use equipoise_problem::Result;

use crate::system::System;

/// gap = sign · (z[index] − bound) ≥ 0, complementary to force ≥ 0.
pub(crate) struct Bound {
    pub index: usize,
    pub sign: f64,
    pub gap: f64,
    pub force: f64,
    pub gap_step: f64,
    pub force_step: f64,
    /// The change that the step aims at in gap · force, over the gap.
    pub pull: f64,
    inverse_gap: f64,
}

/// The vectors run over the indices of all cones, which come last in the system.
#[derive(Default)]
pub(crate) struct Pairs {
    pub bounds: Vec<Bound>,
    /// W² for each cone, where W z = W⁻¹ slack.
    pub blocks: Vec<Block>,
    first: usize,
    slack: Vec<f64>,
    slack_step: Vec<f64>,
    pull: Vec<f64>,
    /// W is `roots` times the hyperbolic rotation to `axes`, and `middle` is W z.
    axes: Vec<f64>,
    roots: Vec<f64>,
    middle: Vec<f64>,
}

fn determinant(v: &[f64]) -> f64 {
    let length = norm(&v[1..]);
    (v[0] - length) * (v[0] + length)
}

/// out = factor · (the rotation to `axis`, or with a negative `way` its inverse) · v
fn rotate(axis: &[f64], (way, factor): (f64, f64), v: &[f64], out: &mut [f64]) {
    let along = way * dot(&axis[1..], &v[1..]);
    out[0] = factor * (axis[0] * v[0] + along);
    (1..v.len()).for_each(|i| out[i] = factor * (v[i] + way * axis[i] * (v[0] + along / (1.0 + axis[0]))));
}

/// The largest rate at which v + t · step approaches the boundary of the cone, relative to its distance.
fn cone_decline(v: &[f64], step: &[f64]) -> f64 {
    let root = determinant(v).sqrt();
    let head = (v[0] * step[0] - dot(&v[1..], &step[1..])) / root;
    let along = (head + step[0]) / (v[0] + root);
    let tail: f64 = (1..v.len()).map(|i| (step[i] - along * v[i]).powi(2)).sum();
    (tail.sqrt() - head) / root
}

impl Pairs {
    /// Moves z inside by about `gap`, and gives every pair about the product `gap · force`. Where the slack w already
    /// pushes harder than `force`, z stays nearer to its bound.
    pub fn new(system: &System, z: &mut [f64], w: &[f64], [gap, force]: [f64; 2]) -> Result<Self> {
        let mut bounds = Vec::with_capacity(z.len());
        for (index, (&lower, &upper)) in
            system.lower.iter().zip(&system.upper).enumerate().filter(|(_, (lower, upper))| lower < upper)
        {
            let room = |push: f64| (gap * force / push.max(force)).min(0.5 * (upper - lower));
            z[index] = z[index].max(lower + room(w[index])).min(upper - room(-w[index]));
            for (sign, bound) in [(1.0, lower), (-1.0, upper)].into_iter().filter(|side| side.1.is_finite()) {
                let own = (sign * (z[index] - bound)).max(room(sign * w[index]));
                bounds.push(Bound {
                    index,
                    sign,
                    gap: own,
                    force: gap * force / own,
                    gap_step: 0.0,
                    force_step: 0.0,
                    pull: 0.0,
                    inverse_gap: 0.0,
                });
            }
        }
        let first = system.cones.first().map_or(z.len(), |cone| cone.0);
        let mut slack = vec![0.0; z.len() - first];
        let mut blocks = Vec::new();
        for &(start, cone) in &system.cones {
            let own = &mut z[start..start + cone.len()];
            own[0] = own[0].max(norm(&own[1..]) + gap);
            let factor = gap * force / determinant(own);
            (0..own.len())
                .for_each(|i| slack[start - first + i] = factor * if i == 0 { own[0] } else { -own[i] });
            blocks.push(Block { start, values: Dense::zeros(own.len(), own.len())? });
        }
        let room = || vec![0.0; slack.len()];
        Ok(Self {
            bounds,
            roots: vec![0.0; blocks.len()],
            blocks,
            first,
            slack_step: room(),
            pull: room(),
            axes: room(),
            middle: room(),
            slack,
        })
    }

    pub fn count(&self) -> usize {
        self.bounds.len() + self.blocks.len()
    }

    /// Each cone's number, and its indices in the system and among the cones'.
    fn cones(&self) -> impl Iterator<Item = (usize, std::ops::Range<usize>, std::ops::Range<usize>)> + '_ {
        let spans = self.blocks.iter().map(|block| block.start..block.start + block.values.rows);
        spans.enumerate().map(|(k, span)| (k, span.clone(), span.start - self.first..span.end - self.first))
    }

    /// The sum of the products after a step of this length.
    pub fn products(&self, z: &[f64], step: &[f64], t: f64) -> f64 {
        let bounds: f64 =
            self.bounds.iter().map(|b| (b.gap + t * b.gap_step) * (b.force + t * b.force_step)).sum();
        let cones = (self.first..z.len()).zip(self.slack.iter().zip(&self.slack_step));
        bounds + cones.map(|(i, (slack, change))| (z[i] + t * step[i]) * (slack + t * change)).sum::<f64>()
    }

    /// out += factor · the forces and slacks
    pub fn add_forces(&self, factor: f64, out: &mut [f64]) {
        self.bounds.iter().for_each(|b| out[b.index] += factor * b.sign * b.force);
        out[self.first..].iter_mut().zip(&self.slack).for_each(|(out, slack)| *out += factor * slack);
    }

    /// Adds the bounds' stiffness to `shift`, sets the blocks, and aims at products of zero. `damping` is a further share
    /// of all stiffnesses.
    pub fn linearize(&mut self, z: &[f64], damping: f64, shift: &mut [f64]) {
        for b in &mut self.bounds {
            b.inverse_gap = 1.0 / b.gap;
            b.pull = -b.force;
            shift[b.index] += (1.0 + damping) * b.force * b.inverse_gap;
        }
        for (k, span, own) in self.cones().collect::<Vec<_>>() {
            let z = &z[span.clone()];
            let slack = &self.slack[own.clone()];
            let axis = &mut self.axes[own.clone()];
            let z_root = determinant(z).sqrt();
            let slack_root = determinant(slack).sqrt();
            let twice = (2.0 + 2.0 * dot(z, slack) / (z_root * slack_root)).sqrt();
            (0..z.len()).for_each(|i| {
                axis[i] = (slack[i] / slack_root + if i == 0 { z[i] } else { -z[i] } / z_root) / twice
            });
            axis[0] = (1.0 + dot(&axis[1..], &axis[1..])).sqrt();
            self.roots[k] = (slack_root / z_root).sqrt();
            rotate(axis, (1.0, self.roots[k]), z, &mut self.middle[own]);
            let block = &mut self.blocks[k].values;
            let square = slack_root / z_root;
            for i in 0..z.len() {
                (0..z.len()).for_each(|j| block[(i, j)] = 2.0 * square * axis[i] * axis[j]);
                block[(i, i)] += if i == 0 { -square } else { square };
            }
            if damping > 0.0 {
                (0..z.len()).for_each(|i| shift[span.start + i] += damping * block[(i, i)]);
            }
        }
        self.pull.iter_mut().zip(&self.slack).for_each(|(pull, slack)| *pull = -slack);
    }

    /// out += what the aims add to the Newton equations
    pub fn add_pulls(&self, out: &mut [f64]) {
        self.bounds.iter().for_each(|b| out[b.index] += b.sign * b.pull);
        out[self.first..].iter_mut().zip(&self.pull).for_each(|(out, pull)| *out += pull);
    }

    /// Sets the steps of the forces that go with this step of z, while the whole point grows at the rate `growth`.
    /// Returns the largest rate at which any of them, or any gap, declines.
    pub fn follow(&mut self, z: &[f64], step: &[f64], growth: f64) -> f64 {
        let mut decline = 0.0;
        for b in &mut self.bounds {
            b.gap_step = b.sign * step[b.index];
            let gap_rate = b.gap_step * b.inverse_gap;
            b.force_step = b.pull - b.force * (2.0 * growth + gap_rate);
            decline = larger(decline, -gap_rate);
            if -b.force_step > decline * b.force {
                decline = -b.force_step / b.force;
            }
        }
        for Block { start, values } in &self.blocks {
            let span = *start..start + values.rows;
            let own = start - self.first..start - self.first + values.rows;
            for (row, i) in own.clone().enumerate() {
                self.slack_step[i] =
                    self.pull[i] - 2.0 * growth * self.slack[i] - dot(values.row(row), &step[span.clone()]);
            }
            decline = larger(decline, cone_decline(&z[span.clone()], &step[span]));
            decline = larger(decline, cone_decline(&self.slack[own.clone()], &self.slack_step[own]));
        }
        decline
    }

    /// Aims each product at `target`, less `trust` times the second-order term of the last steps. Returns the sum
    /// of those terms.
    pub fn aim(&mut self, (z, step): (&[f64], &[f64]), growth: f64, target: f64, trust: f64) -> f64 {
        let mut second_order = 0.0;
        for b in &mut self.bounds {
            let product = trust * (b.gap_step + growth * b.gap) * (b.force_step + growth * b.force);
            b.pull = (target - product) * b.inverse_gap - b.force;
            second_order += product;
        }
        let mut whole = Vec::new();
        let mut u = Vec::new();
        let mut v = Vec::new();
        for (k, span, own) in self.cones().collect::<Vec<_>>() {
            let axis = &self.axes[own.clone()];
            let middle = &self.middle[own.clone()];
            let n = span.len();
            [&mut whole, &mut u, &mut v].into_iter().for_each(|room| room.resize(n, 0.0));
            (0..n).for_each(|i| whole[i] = step[span.start + i] + growth * z[span.start + i]);
            rotate(axis, (1.0, self.roots[k]), &whole, &mut u);
            (0..n)
                .for_each(|i| whole[i] = self.slack_step[own.start + i] + growth * self.slack[own.start + i]);
            rotate(axis, (-1.0, 1.0 / self.roots[k]), &whole, &mut v);
            // The aim in the cone's own product, divided by the middle point in that product.
            second_order += trust * dot(&u, &v);
            whole[0] = target - trust * dot(&u, &v);
            (1..n).for_each(|i| whole[i] = -trust * (u[0] * v[i] + v[0] * u[i]));
            u[0] = (middle[0] * whole[0] - dot(&middle[1..], &whole[1..])) / determinant(middle);
            (1..n).for_each(|i| u[i] = (whole[i] - u[0] * middle[i]) / middle[0]);
            rotate(axis, (1.0, self.roots[k]), &u, &mut self.pull[own.clone()]);
            own.for_each(|i| self.pull[i] -= self.slack[i]);
        }
        second_order
    }

    /// Gondzio's correction: aims the products that a step of length t would leave far from `target` back toward it.
    /// Returns the sum of the changes.
    pub fn center(&mut self, t: f64, growth: f64, target: f64) -> f64 {
        const SPREAD: f64 = 10.0;
        let tau = 1.0 + t * growth;
        let mut total = 0.0;
        for b in &mut self.bounds {
            let product = (tau * b.gap + t * b.gap_step) * (tau * b.force + t * b.force_step);
            let change = larger(clip(product, target / SPREAD, SPREAD * target) - product, -SPREAD * target);
            b.pull += change * b.inverse_gap;
            total += change;
        }
        total
    }

    /// Moves into each force the residual that is too small beside it to disturb the centering.
    pub fn absorb(&mut self, residual: &mut [f64]) {
        const HARMLESS: f64 = 1e-3;
        for b in &mut self.bounds {
            let part = if residual[b.index].abs() < HARMLESS * b.force { residual[b.index] } else { 0.0 };
            b.force += b.sign * part;
            residual[b.index] -= part;
        }
    }

    pub fn advance(&mut self, t: f64) {
        self.bounds.iter_mut().for_each(|b| {
            b.gap += t * b.gap_step;
            b.force += t * b.force_step;
        });
        self.slack.iter_mut().zip(&self.slack_step).for_each(|(slack, step)| *slack += t * step);
    }
}

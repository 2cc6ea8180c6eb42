//! The bifunction of a game (Nikaido and Isoda, 1955): Σᵢ lᵢ(x with block i from y) − lᵢ(x).

use std::ops::Range;

use equipoise_linalg::Matrix;

use super::{Bifunction, BlackBox, Kernel, Section, call_matrix, call_scalar, call_vector};
use crate::difference::Quotient;
use crate::error::require;
use crate::function::{MatrixFn, ScalarFn, VectorFn};
use crate::{Context, Result, check, difference};

struct PlayerLoss {
    block: Range<usize>,
    loss: ScalarFn,
}

struct Nash {
    players: Vec<PlayerLoss>,
    gradient: Option<VectorFn>,
    jacobian: Option<MatrixFn>,
    /// What the user calls the losses.
    name: &'static str,
}

/// The variables of each player.
pub(super) fn blocks(sizes: &[usize]) -> Result<Vec<Range<usize>>> {
    require!(!sizes.contains(&0), "sizes must be positive");
    check::dimension("sizes", sizes.iter().fold(0, |sum, size| size.saturating_add(sum)))?;
    Ok(sizes.iter().scan(0, |end, size| Some(std::mem::replace(end, *end + size)..*end)).collect())
}

pub fn nash_game(
    sizes: &[usize],
    losses: Vec<ScalarFn>,
    gradient: Option<VectorFn>,
    jacobian: Option<MatrixFn>,
) -> Result<Bifunction> {
    named_game("one of the losses", sizes, losses, gradient, jacobian)
}

pub(super) fn named_game(
    name: &'static str,
    sizes: &[usize],
    losses: Vec<ScalarFn>,
    gradient: Option<VectorFn>,
    jacobian: Option<MatrixFn>,
) -> Result<Bifunction> {
    let blocks = blocks(sizes)?;
    require!(losses.len() == sizes.len(), "losses must hold {} functions, not {}", sizes.len(), losses.len());
    let players = blocks.into_iter().zip(losses).map(|(block, loss)| PlayerLoss { block, loss }).collect();
    let kernel = Nash { players, gradient, jacobian, name };
    Ok(Bifunction::new(kernel, Some(sizes.iter().sum()), Vec::new()))
}

/// x with one player's block taken from y.
fn deviation(x: &[f64], y: &[f64], block: &Range<usize>) -> Vec<f64> {
    [&x[..block.start], &y[block.clone()], &x[block.end..]].concat()
}

impl Nash {
    fn own_gradients(
        &self,
        x: &[f64],
        y: &[f64],
        out: &mut [f64],
        quotients: &mut Vec<Quotient>,
        cx: Context,
    ) -> Result<()> {
        if let Some(gradient) = self.gradient.as_ref().filter(|_| x == y) {
            return call_vector("gradient", gradient, x, out, cx);
        }
        let mut all = vec![0.0; x.len()];
        for PlayerLoss { block, loss } in &self.players {
            let point = deviation(x, y, block);
            let own = &mut out[block.clone()];
            if let Some(gradient) = &self.gradient {
                call_vector("gradient", gradient, &point, &mut all, cx)?;
                own.copy_from_slice(&all[block.clone()]);
            } else {
                difference::gradient(
                    |probe| call_scalar(self.name, loss, probe, cx),
                    &point,
                    block.start,
                    own,
                    quotients,
                    cx,
                )?;
            }
        }
        Ok(())
    }
}

impl Kernel for Nash {
    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        self.own_gradients(&section.point, &section.point, &mut section.slope, &mut section.quotients, cx)
    }

    fn black_box(&self) -> Option<&dyn BlackBox> {
        Some(self)
    }

    fn has_jacobian(&self) -> bool {
        self.jacobian.is_some()
    }

    fn jacobian(&self, x: &[f64], cx: Context) -> Result<Option<Matrix>> {
        call_matrix(&self.jacobian, x, cx)
    }
}

impl BlackBox for Nash {
    fn value(&self, section: &Section, y: &[f64], cx: Context) -> Result<f64> {
        let x = &section.point;
        let movers = self
            .players
            .iter()
            .enumerate()
            .filter(|(_, PlayerLoss { block, .. })| x[block.clone()] != y[block.clone()]);
        movers
            .map(|(player, PlayerLoss { block, loss })| {
                let at = |point: &[f64]| call_scalar(self.name, loss, point, cx);
                Ok(at(&deviation(x, y, block))? - section.loss_or(player, || at(x))?)
            })
            .sum()
    }

    fn players(&self, _: usize) -> Vec<Vec<usize>> {
        self.players.iter().map(|player| player.block.clone().collect()).collect()
    }

    fn require_loss(&self, section: &Section, player: usize, cx: Context) -> Result<()> {
        section
            .loss_or(player, || call_scalar(self.name, &self.players[player].loss, &section.point, cx))
            .map(drop)
    }

    fn gradient(&self, section: &Section, y: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        self.own_gradients(&section.point, y, out, &mut Vec::new(), cx)
    }

    fn is_differenced(&self) -> bool {
        self.gradient.is_none()
    }
}

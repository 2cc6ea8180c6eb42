//! The Jacobians from which the players' Hessians and normals are read. Small players share theirs, and a large one has
//! its own.

use std::rc::Rc;

use equipoise_linalg::Matrix;
use equipoise_linalg::vector::clip;
use equipoise_problem::{Context, Result};

use crate::compile::large_player::LargePlayer;
use crate::evaluate::forces::Forces;

/// The Jacobian of the forces, or a matrix that agrees with it in what concerns a player.
pub(super) struct PlayerJacobian<'a> {
    pub matrix: Matrix,
    /// The same at a point nearby, unless it is constant.
    pub perturbed: Option<Matrix>,
    /// The player whose aggregates follow the model's unknowns in it, if there are any.
    pub large: Option<&'a LargePlayer>,
}

pub(super) struct PlayerJacobians<'a> {
    forces: &'a Forces,
    parameters: &'a [f64],
    players: &'a [usize],
    point: &'a [f64],
    perturbed: Option<&'a [f64]>,
    /// Those of the small players: on either side of the point, and at it.
    shared: [Option<Rc<PlayerJacobian<'a>>>; 3],
    cx: Context<'a>,
}

impl<'a> PlayerJacobians<'a> {
    pub fn new(
        forces: &'a Forces,
        parameters: &'a [f64],
        players: &'a [usize],
        point: &'a [f64],
        perturbed: Option<&'a [f64]>,
        cx: Context<'a>,
    ) -> Self {
        Self { forces, parameters, players, point, perturbed, shared: Default::default(), cx }
    }

    fn evaluate(&self, large: Option<&LargePlayer>, z: &[f64]) -> Result<Matrix> {
        if let Some(large) = large {
            return large.jacobian(&self.forces.compiled.conditions, self.parameters, z);
        }
        let mut small = Vec::new();
        for &player in self.players {
            small.extend(
                self.forces.compiled.large_player(player, self.cx.watch)?.is_none().then_some(player),
            );
        }
        self.forces.players_jacobian(z, &small, self.cx.watch)
    }

    /// `points` gives the point, and the one nearby.
    fn of(
        &mut self,
        player: usize,
        slot: usize,
        points: impl FnOnce() -> Result<(Vec<f64>, Option<&'a [f64]>)>,
    ) -> Result<Rc<PlayerJacobian<'a>>> {
        let large = self.forces.compiled.large_player(player, self.cx.watch)?;
        if let (None, Some(known)) = (large, &self.shared[slot]) {
            return Ok(known.clone());
        }
        let (point, nearby) = points()?;
        let matrix = self.evaluate(large, &point)?;
        let perturbed = nearby.map(|z| self.evaluate(large, z)).transpose()?;
        let found = Rc::new(PlayerJacobian { matrix, perturbed, large });
        if large.is_none() {
            self.shared[slot] = Some(found.clone());
        }
        Ok(found)
    }

    pub fn at_point(&mut self, player: usize) -> Result<Rc<PlayerJacobian<'a>>> {
        let Self { point, perturbed, .. } = *self;
        self.of(player, 2, || Ok((point.to_vec(), perturbed)))
    }

    /// At the perturbed point for side 0 and at its mirror image for side 1, with the pieces that are active there.
    /// `None` if the Jacobian is constant.
    pub fn beside(&mut self, player: usize, side: usize) -> Result<Option<Rc<PlayerJacobian<'a>>>> {
        let Self { forces, point, perturbed: Some(perturbed), cx, .. } = *self else { return Ok(None) };
        let points = || {
            let moved = |i: usize| {
                clip(point[i] + [1.0, -1.0][side] * (perturbed[i] - point[i]), cx.lower[i], cx.upper[i])
            };
            let mut z: Vec<f64> = (0..point.len()).map(moved).collect();
            forces.choose_pieces(&mut z, cx.lower, cx.upper)?;
            Ok((z, None))
        };
        self.of(player, side, points).map(Some)
    }
}

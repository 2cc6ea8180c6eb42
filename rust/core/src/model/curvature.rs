//! Whether a player whose forces balance sits at a maximum or a saddle of its own problem.

use equipoise_expression::KinkShape;
use equipoise_linalg::symmetric::{eigen, is_semidefinite};
use equipoise_linalg::vector::{max_abs, norm, scatter};
use equipoise_linalg::{Matrix, Sparse};
use equipoise_problem::bifunction::Objection;
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Result};

use super::compiled::Compiled;
use super::conditions::{Price, Ridge};
use super::operator::Forces;

/// On a unit diagonal, a curvature below minus this is negative beyond the errors of a solved point.
const NEGATIVE: f64 = 1e-6;
/// The curvature that stands for a constraint which forbids a direction.
const WALL: f64 = 1e5;
/// A force or a slack below this share of its terms counts as zero.
const SLACK: f64 = 1e-7;
/// The most variables of one player for which a direction of escape is computed.
const LARGEST_DENSE: usize = 1000;
/// The length of an escape, as a share of the player's variables.
const ESCAPE: f64 = 0.5;

/// `gradient` holds the forces with the rows' prices in them.
pub(super) fn objection(
    compiled: &Compiled,
    forces: &Forces,
    region: &Region,
    (z, gradient): (&[f64], &[f64]),
    cx: Context,
) -> Result<Option<Objection>> {
    let players = &compiled.model.players;
    if players.iter().all(|player| player.is_general) {
        return Ok(None);
    }
    let mut weights = vec![0.0; compiled.conditions.ridges.len()];
    forces.read(z, z.len(), &mut weights)?;
    if let Some((ridge, _)) = compiled
        .conditions
        .ridges
        .iter()
        .zip(weights)
        .find(|(ridge, weight)| *weight < 0.0 && is_on(ridge, z))
    {
        let controls = &players[ridge.player].controls;
        let direction = controls.iter().map(|&i| (i, scatter(i) - 0.4)).collect::<Vec<_>>();
        return Ok(Some(escape(ridge.player, z, &direction, cx)));
    }
    let jacobian = forces.jacobian(z)?;
    let mut local = vec![usize::MAX; region.width()];
    for (number, player) in players.iter().enumerate().filter(|(_, player)| !player.is_general) {
        cx.watch.poll(player.controls.len() * 100)?;
        let is_held = |i: usize| {
            let mut terms = gradient[i].abs();
            jacobian.for_row(i, |j, entry| terms += (entry * z[j]).abs());
            cx.lower[i] == cx.upper[i]
                || ((z[i] == cx.lower[i] || z[i] == cx.upper[i]) && gradient[i].abs() > SLACK * terms)
        };
        let free: Vec<usize> = player.controls.iter().copied().filter(|&i| !is_held(i)).collect();
        free.iter().enumerate().for_each(|(at, &i)| local[i] = at);
        let own = Own { free: &free, local: &local, jacobian: &jacobian, z };
        let found = own.descent(|| own.walls(compiled, region, number), cx)?;
        free.iter().for_each(|&i| local[i] = usize::MAX);
        if let Some(direction) = found {
            return Ok(Some(escape(number, z, &direction, cx)));
        }
    }
    Ok(None)
}

/// Whether more than one piece of the kink is active.
fn is_on(ridge: &Ridge, z: &[f64]) -> bool {
    match (ridge.shape, &z[ridge.unknowns.clone()]) {
        (KinkShape::Norm, slopes) => norm(slopes) < 1.0 - SLACK,
        (KinkShape::Maximum, shares) => shares.iter().any(|share| (SLACK..1.0 - SLACK).contains(share)),
    }
}

fn escape(player: usize, z: &[f64], direction: &[(usize, f64)], cx: Context) -> Objection {
    let largest = |of: &dyn Fn(&(usize, f64)) -> f64| direction.iter().map(of).fold(0.0, f64::max);
    let length = Some(largest(&|&(i, _)| z[i].abs())).filter(|length| *length > 0.0).unwrap_or(1.0);
    let step = ESCAPE * length / largest(&|(_, part)| part.abs());
    let mut point = z.to_vec();
    direction.iter().for_each(|&(i, part)| point[i] = (z[i] + step * part).max(cx.lower[i]).min(cx.upper[i]));
    Objection { player, point }
}

/// One player's variables that no bound holds.
struct Own<'a> {
    free: &'a [usize],
    /// Each one's position among them.
    local: &'a [usize],
    jacobian: &'a Matrix,
    z: &'a [f64],
}

impl Own<'_> {
    fn part(&self, for_entries: impl FnOnce(&mut dyn FnMut(usize, f64))) -> Vec<(usize, f64)> {
        let mut entries = Vec::new();
        for_entries(&mut |j, entry| {
            entries.extend((self.local[j] != usize::MAX && entry != 0.0).then_some((self.local[j], entry)))
        });
        entries
    }

    /// The normals of the tight constraints that bind this player, and of the kinks that it rests on.
    fn walls(&self, compiled: &Compiled, region: &Region, player: usize) -> Vec<Vec<(usize, f64)>> {
        let z = self.z;
        let mut walls = Vec::new();
        for (row, rhs) in region.ineq.rhs.iter().chain(&region.eq.rhs).enumerate() {
            let mut slack = *rhs;
            let mut terms = rhs.abs();
            region.for_row(row, |i, entry| {
                z.get(i).iter().for_each(|z| {
                    slack -= entry * *z;
                    terms += (entry * *z).abs();
                })
            });
            walls.extend(
                (slack <= SLACK * terms && slack.is_finite())
                    .then(|| self.part(|visit| region.for_row(row, visit))),
            );
        }
        let mut binds = vec![true; z.len()];
        for (constraint, price) in compiled.model.constraints.iter().zip(&compiled.conditions.prices) {
            if let Price::Unknown(unknown) = *price {
                binds[unknown] = constraint.player.is_none_or(|own| own == player);
            }
        }
        let is_inside = |k: usize| region.lower[k] < z[k] && z[k] < region.upper[k];
        let unknowns = (compiled.model.dim()..z.len()).filter(|&k| binds[k] && is_inside(k));
        walls.extend(unknowns.map(|k| self.part(|visit| self.jacobian.for_row(k, visit))));
        walls
    }

    /// A feasible direction of negative curvature. It is empty if there is one but the player is too large to find it.
    fn descent(
        &self,
        walls: impl FnOnce() -> Vec<Vec<(usize, f64)>>,
        cx: Context,
    ) -> Result<Option<Vec<(usize, f64)>>> {
        let mut rows: Vec<_> =
            self.free.iter().map(|&i| self.part(|visit| self.jacobian.for_row(i, visit))).collect();
        let is_dominant = |(at, row): (usize, &Vec<(usize, f64)>)| {
            row.iter().map(|&(j, entry)| if j == at { entry } else { -entry.abs() }).sum::<f64>() >= 0.0
        };
        if rows.iter().enumerate().all(is_dominant) {
            return Ok(None);
        }
        let size = |(&i, row): (&usize, &Vec<(usize, f64)>)| {
            let largest = row.iter().map(|(_, entry)| entry.abs()).fold(0.0, f64::max);
            Some(self.jacobian.get(i, i).abs().max(NEGATIVE * largest).sqrt())
                .filter(|size| *size > 0.0)
                .unwrap_or(1.0)
        };
        let sizes: Vec<f64> = self.free.iter().zip(&rows).map(size).collect();
        rows.iter_mut()
            .zip(&sizes)
            .for_each(|(row, size)| row.iter_mut().for_each(|(j, entry)| *entry /= size * sizes[*j]));
        let assemble = |rows: &[Vec<(usize, f64)>]| {
            let mut matrix = Sparse::with_cols(rows.len());
            rows.iter().for_each(|row| matrix.push_row(&mut row.clone()));
            Matrix::Sparse(matrix)
        };
        let is_convex = |matrix: &Matrix| {
            is_semidefinite(&matrix.plus(NEGATIVE, &Matrix::scalar(matrix.rows(), 1.0))?, f64::EPSILON, 0.0)
        };
        if is_convex(&assemble(&rows))? {
            return Ok(None);
        }
        let steepest = rows.iter().flatten().map(|(_, entry)| entry.abs()).fold(1.0, f64::max);
        for wall in walls() {
            equipoise_problem::check::room(2 * wall.len() * wall.len())?;
            let normal: Vec<f64> = wall.iter().map(|&(j, entry)| entry / sizes[j]).collect();
            let weight = WALL * steepest / norm(&normal).powi(2);
            for (&(i, _), own) in wall.iter().zip(&normal) {
                rows[i].extend(wall.iter().zip(&normal).map(|(&(j, _), other)| (j, weight * own * other)));
            }
        }
        let matrix = assemble(&rows);
        if is_convex(&matrix)? {
            return Ok(None);
        }
        let found = (rows.len() <= LARGEST_DENSE)
            .then(|| matrix.to_dense())
            .transpose()?
            .and_then(|dense| eigen(&dense));
        let Some((values, axes)) = found else { return Ok(Some(Vec::new())) };
        // A variable on its bound can move only inward, which may leave no negative curvature.
        for (axis, sign) in (0..rows.len())
            .filter(|&axis| values[axis] < -NEGATIVE)
            .flat_map(|axis| [(axis, 1.0), (axis, -1.0)])
        {
            let is_blocked =
                |i: usize, part: f64| self.z[i] == if part > 0.0 { cx.upper[i] } else { cx.lower[i] };
            let parts = self
                .free
                .iter()
                .zip(axes.row(axis))
                .map(|(&i, part)| if is_blocked(i, sign * part) { 0.0 } else { sign * part });
            let direction: Vec<f64> = parts.collect();
            let curvature: f64 = (0..rows.len()).map(|i| direction[i] * matrix.row_dot(i, &direction)).sum();
            if curvature < -NEGATIVE * max_abs(&direction).powi(2) {
                return Ok(Some(
                    self.free
                        .iter()
                        .zip(direction)
                        .zip(&sizes)
                        .map(|((&i, part), size)| (i, part / size))
                        .collect(),
                ));
            }
        }
        Ok(None)
    }
}

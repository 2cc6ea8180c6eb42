//! What holds a player where it is: bounds with a force on them, constraints with a price, and kinks.
//!
//! Only these are walls in both directions. A constraint that is merely tight can be left at no cost.

use equipoise_expression::KinkShape;
use equipoise_linalg::vector::{larger, norm, smaller};
use equipoise_linalg::{Matrix, memory};
use equipoise_problem::bifunction::Balance;
use equipoise_problem::set::Region;
use equipoise_problem::{Context, Result};
use equipoise_verdict::Surroundings;

use super::scales::{BLUR, LASTING};
use crate::compile::Compiled;
use crate::compile::conditions::Ridge;

/// A force or a price holds only if it exceeds this share of the forces that a long move meets.
const FIRM: f64 = 1e-6;
/// A kink is out of reach of small moves if its pieces differ by this share of what a long move changes in them.
const DISTANT: f64 = 2e-2;

/// A player is on a kink if they differ by less than this share.
const NEAR: f64 = 1e-8;

/// Positions among a player's variables, with a number for each.
pub(super) type Entries = Vec<(usize, f64)>;

/// What all players share at one point.
pub(super) struct Scene<'a> {
    pub compiled: &'a Compiled,
    pub region: &'a Region,
    pub at: Balance<'a>,
    jacobian: Matrix,
    /// The Jacobian at a point nearby, unless it is constant.
    blurred: Option<Matrix>,
    /// The weight of each kink.
    weights: Vec<f64>,
    /// The linear rows that each variable is in.
    columns: Vec<Entries>,
    local: Vec<usize>,
}

impl<'a> Scene<'a> {
    pub fn new(
        compiled: &'a Compiled,
        region: &'a Region,
        at: Balance<'a>,
        (jacobian, blurred): (Matrix, Option<Matrix>),
        weights: Vec<f64>,
    ) -> Self {
        let mut columns = vec![Vec::new(); region.width()];
        for row in 0..region.ineq.rhs.len() + region.eq.rhs.len() {
            let mut is_on_x = true;
            region.for_row(row, |i, _| is_on_x &= i < region.dim);
            // The others belong to curved sets, which are projected on whole.
            if is_on_x {
                region.for_row(row, |i, entry| columns[i].push((row, entry)));
            }
        }
        Self {
            compiled,
            region,
            at,
            jacobian,
            blurred,
            weights,
            columns,
            local: vec![usize::MAX; region.dim],
        }
    }
}

/// The rows and columns of some variables. `local` is room, and holds `usize::MAX` before and after.
pub(super) fn block(
    matrix: &Matrix,
    own: &[usize],
    local: &mut [usize],
    cx: Context,
) -> Result<Vec<Entries>> {
    let count: usize = own.iter().map(|&i| matrix.row_values(i).len().min(own.len())).sum();
    memory::require::<f64>(8 * count)?;
    cx.watch.poll(count + matrix.cols())?;
    own.iter().enumerate().for_each(|(at, &i)| local[i] = at);
    let rows = own.iter().map(|&i| part(matrix, i, local)).collect();
    own.iter().for_each(|&i| local[i] = usize::MAX);
    Ok(rows)
}

fn part(matrix: &Matrix, row: usize, local: &[usize]) -> Entries {
    let mut entries = Vec::new();
    matrix.for_row(row, |j, entry| {
        entries.extend((local[j] != usize::MAX && entry != 0.0).then_some((local[j], entry)))
    });
    entries
}

/// A linear row of K.
pub(super) struct Row {
    pub index: usize,
    pub normal: Entries,
    pub is_wall: bool,
    /// Whether its price is so low that a small move off it may gain where the loss curves down.
    pub is_weak: bool,
}

/// A curved constraint or a kink: the force on an unknown, less that on another if there is one, must not change.
pub(super) struct Wall {
    pub unknown: usize,
    pub less: Option<usize>,
    pub normal: Entries,
    pub is_weak: bool,
}

pub(super) struct Position<'a> {
    pub player: usize,
    pub own: &'a [usize],
    pub hessian: Vec<Entries>,
    /// The Hessian's change over a move that is within the point's error.
    pub blur: Vec<Entries>,
    pub is_held: Vec<bool>,
    pub rows: Vec<Row>,
    pub walls: Vec<Wall>,
    /// Whether the Hessian and the walls say all about small moves.
    pub is_smooth: bool,
    /// For each variable, the force that a long move meets.
    scales: Vec<f64>,
}

impl<'a> Position<'a> {
    pub fn new(scene: &mut Scene<'a>, player: usize, around: &Surroundings, cx: Context) -> Result<Self> {
        let own = &scene.compiled.model.players[player].controls[..];
        let hessian = block(&scene.jacobian, own, &mut scene.local, cx)?;
        let mut blur = match &scene.blurred {
            Some(blurred) => block(blurred, own, &mut scene.local, cx)?,
            None => vec![Vec::new(); own.len()],
        };
        let sum = |row: &Entries| row.iter().map(|(_, entry)| entry.abs()).sum::<f64>();
        let scale =
            |k: usize| scene.at.sizes[own[k]] + around.common * larger(sum(&hessian[k]), sum(&blur[k]));
        let scales = (0..own.len()).map(scale).collect();
        for (blur, row) in blur.iter_mut().zip(&hessian).filter(|_| scene.blurred.is_some()) {
            *blur = difference(blur, row);
        }
        let mut position = Self {
            player,
            own,
            hessian,
            blur,
            is_held: Vec::new(),
            rows: Vec::new(),
            walls: Vec::new(),
            is_smooth: !scene.compiled.conditions.has_peaks(player),
            scales,
        };
        position.find_rows(scene, around);
        position.find_held(scene, around);
        if scene.compiled.dim() > scene.compiled.model.dim() {
            own.iter().enumerate().for_each(|(at, &i)| scene.local[i] = at);
            position.find_walls(scene, around);
            own.iter().for_each(|&i| scene.local[i] = usize::MAX);
        }
        Ok(position)
    }

    /// Whether this multiple of a normal is a firm force on some variable.
    fn is_firm(&self, price: f64, normal: &Entries) -> bool {
        normal.iter().any(|&(k, entry)| price * entry.abs() > FIRM * self.scales[k])
    }

    fn bend(&self, k: usize) -> f64 {
        self.hessian[k].iter().find(|entry| entry.0 == k).map_or(0.0, |entry| entry.1)
    }

    /// The most that the loss curves down as a variable leaves its bound, alone or with another that does.
    fn fall(&self, k: usize, around: &Surroundings) -> f64 {
        let is_cornered = |[down, up]: [f64; 2]| (down == 0.0) != (up == 0.0);
        let cornered = self.hessian[k].iter().filter(|(j, _)| is_cornered(around.room[*j]));
        // A cube has no curvature on the bound itself, but its change over the blur goes on.
        let change = self.blur[k].iter().find(|entry| entry.0 == k).map_or(0.0, |entry| entry.1);
        let later = -change * LASTING / BLUR;
        cornered
            .map(|&(j, entry)| -entry * around.inward(k, 1.0) * around.inward(j, 1.0))
            .fold(larger(0.0, later), larger)
    }

    /// Whether a price still costs more than the loss curves down, at the end of a small move off its constraint.
    fn outlasts_bend(&self, price: f64, normal: &Entries, around: &Surroundings) -> bool {
        let free = || normal.iter().filter(|(k, _)| !around.room[*k].contains(&0.0));
        let squares: f64 = free().map(|(_, entry)| entry * entry).sum();
        let bend: f64 = free().map(|&(k, entry)| self.bend(k) * entry * entry).sum();
        price * squares.powf(1.5) >= -bend * DISTANT * around.common
    }

    fn find_rows(&mut self, scene: &Scene, around: &Surroundings) {
        let columns = self.own.iter().map(|&i| &scene.columns[i]).enumerate();
        let mut entries: Vec<_> =
            columns.flat_map(|(k, column)| column.iter().map(move |&(row, entry)| (row, k, entry))).collect();
        entries.sort_by_key(|entry| entry.0);
        for row in entries.chunk_by(|a, b| a.0 == b.0) {
            let index = row[0].0;
            let normal = row.iter().map(|&(_, k, entry)| (k, entry)).collect();
            let price = scene.at.prices.map_or(0.0, |prices| prices[index]);
            let is_wall = index >= scene.region.ineq.rhs.len() || self.is_firm(price, &normal);
            let is_weak = index < scene.region.ineq.rhs.len() && !self.outlasts_bend(price, &normal, around);
            self.rows.push(Row { index, normal, is_wall, is_weak });
        }
    }

    fn find_held(&mut self, scene: &Scene, around: &Surroundings) {
        let within = &scene.compiled.model.within;
        let is_held = |(k, &i): (usize, &usize)| {
            // Without prices, it isn't known how much of a force a row or a set takes.
            let is_known = scene.at.prices.is_some()
                || (scene.columns[i].is_empty()
                    && !within.iter().any(|(first, set)| (*first..first + set.dim).contains(&i)));
            let force = scene.at.gradient[i];
            // Where the loss curves down, a small move may use the force up.
            let least = larger(FIRM * self.scales[k], self.fall(k, around) * DISTANT * around.common);
            around.room[k] == [0.0; 2] || (is_known && around.is_blocked(k, -force) && force.abs() > least)
        };
        self.is_held = self.own.iter().enumerate().map(is_held).collect();
    }

    fn find_walls(&mut self, scene: &Scene, around: &Surroundings) {
        let conditions = &scene.compiled.conditions;
        for (unknown, constraint) in conditions.binding(&scene.compiled.model, self.player) {
            let normal = part(&scene.jacobian, unknown, &scene.local);
            if !normal.is_empty() && (constraint.is_equation || self.is_firm(scene.at.x[unknown], &normal)) {
                let is_weak =
                    !(constraint.is_equation || self.outlasts_bend(scene.at.x[unknown], &normal, around));
                // On a kink, the price acts along another normal than the constraint's mean one.
                self.is_smooth &= conditions.ridges.is_empty()
                    || normal.iter().all(|&(k, entry)| {
                        (scene.jacobian.get(self.own[k], unknown) + entry).abs() <= FIRM * entry.abs()
                    });
                self.walls.push(Wall { unknown, less: None, normal, is_weak });
            }
        }
        for (ridge, &weight) in conditions.ridges.iter().zip(&scene.weights) {
            if ridge.player.is_none_or(|player| player == self.player) {
                self.weigh_kink(scene, around, ridge, weight);
            }
        }
    }

    /// A kink with a positive weight lies above the mix of its pieces that the Hessian is of. Any other must be far.
    fn weigh_kink(&mut self, scene: &Scene, around: &Surroundings, ridge: &Ridge, weight: f64) {
        let unknowns = ridge.unknowns.clone();
        let shares = &scene.at.x[unknowns.clone()];
        let normals: Vec<Entries> =
            unknowns.clone().map(|k| part(&scene.jacobian, k, &scene.local)).collect();
        let is_constant = scene.compiled.model.tape.constant_at(ridge.weight).is_some();
        // A constant weight is in the normals already.
        let price = if is_constant { 1.0 } else { weight };
        let is_valley = is_constant || normals.iter().any(|normal| self.is_firm(price, normal));
        let reach =
            normals.iter().flatten().map(|(_, entry)| DISTANT * around.common * entry.abs()).sum::<f64>();
        let distant = unknowns.clone().filter(|&k| scene.at.force[k].abs() > reach).count();
        let wall = |(unknown, normal): (usize, Entries)| Wall { unknown, less: None, normal, is_weak: false };
        let depth = match (ridge.shape, shares) {
            (KinkShape::Maximum, [share]) => smaller(*share, 1.0 - share),
            (KinkShape::Norm, _) => 1.0 - norm(shares),
            (KinkShape::PowerNorm(_) | KinkShape::Choice(_), _) => return self.is_smooth = false,
            (KinkShape::Maximum, _) => {
                self.is_smooth &= is_valley || distant + 1 >= shares.len();
                let firm: Vec<usize> =
                    (0..shares.len()).filter(|&piece| is_valley && shares[piece] > FIRM).collect();
                for pair in firm.windows(2) {
                    let normal = difference(&normals[pair[0]], &normals[pair[1]]);
                    if self.is_firm(price * smaller(shares[pair[0]], shares[pair[1]]), &normal) {
                        let [unknown, less] = [pair[0], pair[1]].map(|piece| unknowns.start + piece);
                        self.walls.push(Wall { unknown, less: Some(less), normal, is_weak: false });
                    }
                }
                return;
            }
        };
        // Away from its tip a norm of several pieces curves too, and the Hessian lacks that.
        self.is_smooth &= is_valley || (distant > 0 && (shares.len() == 1 || weight >= 0.0));
        // The balance may put the player on a kink that only another's variable makes look near.
        let is_near = |k: usize| scene.at.force[k].abs() <= NEAR * reach / DISTANT;
        self.is_smooth &= is_constant || depth <= FIRM || reach == 0.0 || unknowns.clone().all(is_near);
        let walls: Vec<Wall> = unknowns
            .zip(normals)
            .filter(|(_, normal)| depth > FIRM && self.is_firm(price * depth, normal))
            .map(wall)
            .collect();
        self.walls.extend(walls);
    }
}

/// a − b
fn difference(a: &Entries, b: &Entries) -> Entries {
    let mut both: Entries = a.iter().copied().chain(b.iter().map(|&(k, entry)| (k, -entry))).collect();
    both.sort_by_key(|entry| entry.0);
    let sums =
        both.chunk_by(|a, b| a.0 == b.0).map(|alike| (alike[0].0, alike.iter().map(|entry| entry.1).sum()));
    sums.filter(|(_, entry)| *entry != 0.0).collect()
}

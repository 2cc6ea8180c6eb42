//! Whether a model is defined at a point. A gradient's formula may have a value where its loss has none, as 1/x has
//! where log x is undefined.

use equipoise_linalg::vector::{all_finite, clip, max_abs, uniform_hash};
use equipoise_problem::context::ensure_defined;
use equipoise_problem::precision::ROUNDING;
use equipoise_problem::{Context, Error, Result};

use super::forces::{Forces, clear_fixed};
use crate::compile::ModelForm;

impl Forces {
    /// A player whose loss has no value at z.
    pub fn undefined_player(&self, z: &[f64]) -> Result<Option<usize>> {
        Ok(self.compiled.statement()?.undefined_player(&*self.statement_at(z)?))
    }

    /// Writes the forces, or fails if they or a loss are undefined at z.
    pub fn evaluate(&self, z: &[f64], out: &mut [f64], cx: Context) -> Result<()> {
        let is_outside = self.read(z, out)? < 0.0;
        if !all_finite(out) {
            self.replace_infinite_forces(z, out, cx);
        }
        ensure_defined("the model", out, z)?;
        if is_outside && let Some(player) = self.undefined_player(z)? {
            let entry = self.compiled.model.players[player].controls.first().copied();
            return Err(Error::Undefined { name: "a loss", entry, point: z.to_vec(), is_infinite: false });
        }
        Ok(())
    }

    /// A player whose loss becomes undefined if z changes by a rounding error, as log(1 − x) does at x = 1 − 1e-16.
    pub fn player_on_pole(&self, z: &[f64], cx: Context) -> Result<Option<usize>> {
        let least_domain = |z: &[f64]| self.read(z, &mut []);
        let has_no_domains = matches!(&self.compiled.form, ModelForm::Conditions(own) if own.program.output_count() == z.len());
        if has_no_domains || least_domain(z)? > ROUNDING.sqrt() * max_abs(z) {
            return Ok(None);
        }
        for sign in [1.0, -1.0] {
            let moved = |(i, &x): (usize, &f64)| match x == cx.lower[i] || x == cx.upper[i] {
                true => x,
                false => clip(
                    x * (1.0 + sign * ROUNDING * (2.0 * uniform_hash(i + 1) - 1.0)),
                    cx.lower[i],
                    cx.upper[i],
                ),
            };
            let perturbed: Vec<f64> = z.iter().enumerate().map(moved).collect();
            if least_domain(&perturbed)? < 0.0
                && let Some(player) = self.undefined_player(&perturbed)?
            {
                return Ok(Some(player));
            }
        }
        Ok(None)
    }

    /// Replaces the non-finite forces that are harmless. That of a fixed variable becomes zero. An infinite one that
    /// pushes a player's variable against its bound, as the loss √x does at zero, gets the largest finite size.
    #[cold]
    fn replace_infinite_forces(&self, z: &[f64], forces: &mut [f64], cx: Context) {
        let largest =
            forces.iter().filter(|force| force.is_finite()).fold(1.0, |most, force| force.abs().max(most));
        for &i in self.compiled.model.players.iter().flat_map(|player| &player.controls) {
            if forces[i].is_infinite() && z[i] == if forces[i] > 0.0 { cx.lower[i] } else { cx.upper[i] } {
                forces[i] = largest.copysign(forces[i]);
            }
        }
        clear_fixed(forces, cx.lower, cx.upper);
    }
}

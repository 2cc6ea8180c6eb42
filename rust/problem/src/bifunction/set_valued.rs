//! Set-valued inequalities and fixed points: f(x, y) is the largest ⟨v, y − x⟩ over v in T(x) or x − T(x).

use std::sync::Arc;

use super::{Bifunction, ForceSet, Image, Kernel, Section};
use crate::context::ensure_defined;
use crate::error::require;
use crate::{Context, Result};

pub type ImageFn = Arc<dyn Fn(&[f64]) -> Result<Image> + Send + Sync>;

struct SetValued {
    map: ImageFn,
    is_fixed_point: bool,
}

pub fn set_valued(map: ImageFn) -> Bifunction {
    Bifunction::new(SetValued { map, is_fixed_point: false }, None, Vec::new())
}

pub fn fixed_point(map: ImageFn) -> Bifunction {
    Bifunction::new(SetValued { map, is_fixed_point: true }, None, Vec::new())
}

impl Kernel for SetValued {
    fn is_fixed_point(&self) -> bool {
        self.is_fixed_point
    }

    fn anchor(&self, section: &mut Section, cx: Context) -> Result<()> {
        cx.before_call()?;
        let x = &section.point;
        let image = (self.map)(&section.point)?;
        let (dim, is_point) = match &image {
            Image::Vertices(vertices) => {
                require!(vertices.rows > 0, "T must return at least one vertex");
                ensure_defined("T", &vertices.values, x)?;
                (vertices.cols, vertices.rows == 1)
            }
            Image::Set(dim, _) => (*dim, false),
        };
        require!(dim == x.len(), "T must return points of length {}, not {dim}", x.len());
        let values = ForceSet::new(image, x, self.is_fixed_point, cx.watch)?;
        section.slope.copy_from_slice(&values.center);
        section.values = (!is_point).then(|| Box::new(values));
        Ok(())
    }
}

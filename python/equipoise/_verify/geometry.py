"""What verification needs to know of a set, found through its projection."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .._arrays import Array
    from .._sets import ConvexSet


class Geometry:
    """`center` is a point well inside K, and `size` a distance on the scale of K."""

    def __init__(self, K: ConvexSet, rng: np.random.Generator) -> None:
        self.K, self.rng = K, rng
        found = K._native.project(np.zeros(K.dim))
        if found is None:
            raise ValueError("K is empty")
        nearest = found[0]
        self.center, self.size = nearest, float(abs(nearest).max()) or 1.0
        ends = np.array([self.far_point(1e3 * self.size) for _ in range(8)])
        spread = float(np.ptp(ends, axis=0).max())
        if 0 < spread < 100 * self.size:
            self.size = spread
        self.center = np.mean([self.far_point(self.size) for _ in range(8)], axis=0)

    def far_point(self, reach: float) -> Array:
        return self.K.project(self.center + reach * self.rng.standard_normal(self.K.dim))

    def sample(self) -> Array:
        """A point inside K, on a face or in a corner, with equal odds."""
        point = self.far_point(self.size * 10 ** self.rng.uniform(-1.5, 1.5))
        kind = self.rng.integers(3)
        if kind == 0:
            return point + self.rng.uniform() * (self.far_point(self.size) - point)
        if kind == 1:
            return point
        # Corners where most variables are at the same end are too rare among fair coin flips.
        signs = np.where(self.rng.random(self.K.dim) < self.rng.uniform(-0.2, 1.2), 1.0, -1.0)
        pushed = signs * self.size * 10 ** self.rng.uniform(0, 1.5)
        return self.K.project(self.center + pushed * (self.rng.random(self.K.dim) < self.rng.uniform(0.3, 1.5)))

"""What verification needs to know of a set, found through its projection."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ._arrays import Array
    from ._sets import ConvexSet

_LARGEST_HULL = 1500


class Geometry:
    """`center` is a point well inside K, and `size` a distance on the scale of K."""

    def __init__(self, K: ConvexSet, rng: np.random.Generator) -> None:
        self.K, self.rng = K, rng
        nearest = K._native.project(np.zeros(K.dim))
        if nearest is None:
            raise ValueError("K is empty")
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

    def hull(self) -> Array | None:
        """Orthonormal columns that span the differences of points of K, unless the dimension is too large.

        If projections from both ends of a random line through K don't move along it, K is flat in that direction,
        and so almost surely in all that are not spanned yet.
        """
        n, reach = self.K.dim, 10 * (self.size + float(abs(self.center).max()))
        if n > _LARGEST_HULL:
            return None
        basis, rank = np.zeros((n, n)), 0

        def beyond_span(vector: Array) -> Array:
            for _ in range(2):
                vector = vector - (basis[:rank] @ vector) @ basis[:rank]
            return vector

        if self._has_interior():
            return np.eye(n)
        while rank < n:
            direction = beyond_span(self.rng.standard_normal(n))
            direction *= reach / np.linalg.norm(direction)
            chord = beyond_span(self.K.project(self.center + direction) - self.K.project(self.center - direction))
            if np.linalg.norm(chord) <= 1e-11 * reach:
                break
            basis[rank], rank = chord / np.linalg.norm(chord), rank + 1
        return np.eye(n) if rank == n else basis[:rank].T

    def _has_interior(self) -> bool:
        """A shortcut: a random point near the centre can only lie in K if K has an interior."""
        nearby = self.center + 1e-5 * self.size * self.rng.standard_normal(self.K.dim)
        return bool(abs(self.K.project(nearby) - nearby).max() <= 1e-12 * self.size)

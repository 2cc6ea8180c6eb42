"""Lower bounds on the Lipschitz constant L of the operator, and on the constant c of the paper's condition (3.3):

    f(x, z) − f(x, y) − f(y, z) ≤ c ‖y − x‖² + c ‖z − y‖²

To first order in z − y, the left side is ⟨∇f(x, y) − ∇f(y, y), z − y⟩. So the worst z for a pair (x, y) lies along that
difference of gradients, as far from y as x is. For a variational inequality this gives c = L / 2.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .. import _core
    from .._arrays import Array
    from .geometry import Geometry

SHORTEST = 1e-5
"""Points closer than this fraction of K's size would measure rounding errors."""
_DESCENT_STEPS = 60
_CLIMBING_STEPS = 300


def _length(vector: Array) -> float:
    """Its squares may overflow."""
    return float(np.hypot.reduce(vector, initial=0))


class Constants:
    """The largest quotients seen so far. One that is NaN is ignored."""

    def __init__(self, kernel: _core.Bifunction, geometry: Geometry) -> None:
        self.kernel, self.geometry = kernel, geometry
        self.lipschitz = self.c = 0.0
        self.steepest = self.worst = (geometry.center, geometry.center)
        """The pairs (x, y) that gave `lipschitz` and `c`."""

    def _gradient(self, x: Array, y: Array) -> Array:
        return self.kernel.subgradient(x, y, self.geometry.K._native)

    def _value(self, x: Array, y: Array) -> float:
        return self.kernel.value(x, y, self.geometry.K._native)

    def observe_triple(self, x: Array, y: Array, z: Array) -> None:
        lengths = float(np.sum((y - x) ** 2) + np.sum((z - y) ** 2))
        if lengths > (SHORTEST * self.geometry.size) ** 2:
            c = (self._value(x, z) - self._value(x, y) - self._value(y, z)) / lengths
            if self.c < c < np.inf:
                self.c, self.worst = c, (x, y)

    def observe(self, x: Array, y: Array) -> None:
        distance = float(np.linalg.norm(y - x))
        if not distance > SHORTEST * self.geometry.size:
            return
        at_x, at_y = self._gradient(x, x), self._gradient(y, y)
        quotient = _length(at_y - at_x) / distance
        if self.lipschitz < quotient < np.inf:
            self.lipschitz, self.steepest = quotient, (x, y)
        for first, second, at_second in (x, y, at_y), (y, x, at_x):
            change = self._gradient(first, second) - at_second
            length = _length(change)
            if 2 * self.c * distance < length < np.inf:
                self.observe_triple(first, second, self.geometry.K.project(second + distance / length * change))

    def descend(self) -> Array:
        """Observes the pairs of an extragradient run, and returns its end.

        A step must suit the neighbourhood of the solution above all, which random points rarely hit.
        """
        K, x = self.geometry.K, self.geometry.center
        for _ in range(_DESCENT_STEPS if self.lipschitz > 0 else 0):
            step = 0.5 / self.lipschitz * self._gradient(x, x)
            if not np.isfinite(step).all():
                break
            y = K.project(x - step)
            self.observe(x, y)
            step = 0.5 / self.lipschitz * self._gradient(y, y)
            x = K.project(x - step) if np.isfinite(step).all() else (x + y) / 2
        return x

    def climb(self) -> None:
        """Moves, turns and shortens the best pairs at random, and keeps what raises a quotient."""
        K, rng = self.geometry.K, self.geometry.rng
        for round_ in range(min(_CLIMBING_STEPS, max(30, 100_000 // K.dim))):
            x, y = self.steepest if round_ % 2 else self.worst
            middle, half = (x + y) / 2, (y - x) / 2
            change = self._gradient(y, y) - self._gradient(x, x)
            turn = change if round_ % 3 == 0 and np.isfinite(change).all() else rng.standard_normal(K.dim)
            if round_ % 3 == 2:
                middle = middle + 10 ** rng.uniform(-2, 0) * (self.geometry.sample() - middle)
            elif turn.any():
                half = half + 10 ** rng.uniform(-1, 0.5) * np.linalg.norm(half) / _length(turn) * turn
                half *= rng.uniform(0.3, 1)
            self.observe(K.project(middle - half), K.project(middle + half))

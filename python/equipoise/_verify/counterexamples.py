"""The search for points of K at which an assumption fails by more than rounding."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .constants import Constants

if TYPE_CHECKING:
    from .. import _core
    from .._arrays import Array
    from .geometry import Geometry

_ROUNDS = 400
_NOISE = 1e-9


class Search:
    """Comparisons with NaN are false, so a point where f is undefined is never a witness."""

    def __init__(self, native: _core.Bifunction, kernel: _core.Bifunction, geometry: Geometry) -> None:
        self.native, self.kernel, self.geometry, self.rng = native, kernel, geometry, geometry.rng
        self.witnesses: dict[str, tuple[Array, ...]] = {}
        self.constants = Constants(kernel, geometry)
        # Values that nearly cancel carry the rounding errors of ordinary ones.
        pairs = [(geometry.sample(), geometry.sample()) for _ in range(20)]
        self.rounding = 1e-11 * float(np.nan_to_num(np.abs([self.value(*pair) for pair in pairs])).mean())
        # Constants that cancel inside a function leave errors that only its roughness shows.
        self.rounding += 8 * float(np.quantile(np.nan_to_num([self.roughness(*pair) for pair in pairs]), 0.8))

    def roughness(self, x: Array, y: Array) -> float:
        """The largest third difference of f(x, ·) over a very short stretch between x and y."""
        return float(abs(np.diff([self.value(x, x + (0.47 + 1e-6 * k) * (y - x)) for k in range(6)], 3)).max())

    def value(self, x: Array, y: Array) -> float:
        found = self.native.value(x, y, self.geometry.K._native)
        return found if np.isfinite(found) else np.nan

    def force(self, x: Array) -> Array:
        return self.kernel.subgradient(x, x, self.geometry.K._native)

    def note(self, name: str, is_violated: object, *points: Array) -> None:
        if is_violated:
            self.witnesses.setdefault(name, points)

    def run(self, functions: bool) -> None:
        """With `functions`, also checks what only users' functions can get wrong."""
        dim = self.geometry.K.dim
        rounds = min(_ROUNDS, max(30, 200_000 // dim))
        with np.errstate(all="ignore"):
            for round_ in range(rounds):
                x, far, other = (self.geometry.sample() for _ in range(3))
                # Violations near a corner show between close points, and others between distant ones.
                y, z = (
                    x + share * (end - x) for share, end in ((10.0 ** -(round_ % 3), far), (self.rng.uniform(), other))
                )
                self.check_pair(x, y)
                if functions:
                    self.check_section(x, y, z)
                if functions and dim <= 100 and round_ % max(2, dim // 2) == 0:
                    self.check_locally(x + self.rng.choice([1e-3, 0.3]) * (self.geometry.center - x))
                elif functions and round_ % 10 == 0:
                    self.check_jacobian((x + self.geometry.center) / 2, far)
            if functions:
                self.refine_constants()

    def refine_constants(self) -> None:
        end = self.constants.descend()
        self.constants.climb()
        if self.geometry.K.dim <= 100:
            for x in end, sum(self.constants.steepest) / 2:
                self.check_locally(x + 1e-3 * (self.geometry.center - x))

    def follow(self, direction: Array, start: Array | None = None) -> None:
        """Tries pairs of points along a direction in which the operator is not monotone."""
        K, size = self.geometry.K, self.geometry.size
        inner = self.geometry.center if start is None else start
        if start is None:
            # The mean of many points lies in the relative interior, where every direction of the hull is open.
            inner = np.mean([self.geometry.far_point(size) for _ in range(min(4 * K.dim + 20, 200))], axis=0)
        for reach in size * 10.0 ** -np.arange(0, 8 if start is None else 4):
            step = reach * direction / np.linalg.norm(direction)
            self.check_pair(K.project(inner - step), K.project(inner + step))

    def check_pair(self, x: Array, y: Array) -> None:
        forward, backward = self.value(x, y), self.value(y, x)
        at_x, at_y, distance = self.force(x), self.force(y), float(np.linalg.norm(y - x))
        if not distance > 1e-9 * self.geometry.size:
            return
        magnitude = abs(at_x) + abs(at_y)
        noise = _NOISE * (abs(forward) + abs(backward) + magnitude @ abs(y - x)) + 1e-13 * magnitude @ (abs(x) + abs(y))
        noise += self.rounding
        self.note("monotone", forward + backward > noise, x, y)
        self.constants.observe(x, y)
        if forward + backward > noise and "pseudomonotone" not in self.witnesses:
            self.check_turning(x, y, forward, backward, float(noise))

    def check_turning(self, x: Array, y: Array, forward: float, backward: float, noise: float) -> None:
        """Pseudomonotonicity fails where f changes sign along a pair that is not monotone, so this moves the pair."""
        for _ in range(6):
            if min(forward, backward) >= 0 and max(forward, backward) > noise:
                self.note("pseudomonotone", True, *((x, y) if backward > noise else (y, x)))
                self.note("monotone", True, x, y)
                return
            if not forward + backward > noise:
                return
            shift = (backward - forward) / (backward + forward) / -2 * (y - x)
            shift *= min(1.0, 10 * self.geometry.size / (float(np.linalg.norm(shift)) + 1e-300))
            x, y = self.geometry.K.project(x + shift), self.geometry.K.project(y + shift)
            forward, backward = self.value(x, y), self.value(y, x)

    def check_section(self, x: Array, y: Array, z: Array) -> None:
        at_x, at_y, at_z, at_middle = (self.value(x, point) for point in (x, y, z, (y + z) / 2))
        slope = self.native.subgradient(x, y, self.geometry.K._native)
        scale = abs(at_y) + abs(at_z) + abs(slope) @ (abs(y - x) + abs(z - x))
        noise = 1e-6 * scale + 1e-11 * abs(slope) @ (abs(x) + self.geometry.size) + self.rounding
        self.note("zero_on_diagonal", abs(at_x) > noise, x)
        self.note("convex", at_middle > (at_y + at_z) / 2 + noise, x, y, z)
        # A slightly wrong slope shows only close by, before the curvature hides it.
        for share in () if self.native.is_differenced else (1.0, 1e-2, 1e-4):
            near = y + share * (z - y)
            below = at_y + slope @ (near - y) - self.value(x, near)
            is_convex_here = self.value(x, (y + near) / 2) <= (at_y + self.value(x, near)) / 2 + below / 20
            self.note(
                "subgradient", is_convex_here and below > 100 * share * noise + 1e-5 * noise + self.rounding, x, y, near
            )
        self.constants.observe_triple(x, y, z)

    def check_jacobian(self, x: Array, toward: Array) -> None:
        """A wrong Jacobian disagrees with differences of every length, by more than it varies along them."""
        errors = []
        for share in (1e-3, 1e-4):
            y = x + share * (toward - x)
            first, claimed, last = (self.kernel.jacobian_times(point, y - x) for point in (x, (x + y) / 2, y))
            if first is None or claimed is None or last is None:
                return
            at_x, at_y = self.force(x), self.force(y)
            error, variation = at_y - at_x - claimed, abs(first - claimed) + abs(last - claimed)
            is_wrong = abs(error) > 1e-4 * (abs(claimed) + abs(at_y - at_x)) + 1e-9 * abs(at_x) + variation
            if not is_wrong.any():
                return
            errors.append(is_wrong * error / share)
        self.note("jacobian", np.linalg.norm(errors[0] - errors[1]) < 0.2 * np.linalg.norm(errors[1]), x, y)

    def check_locally(self, x: Array) -> None:
        """Fits the operator's derivative on the hull near x, and follows its least monotone direction."""
        K, at_x = self.geometry.K, self.force(x)
        self.check_jacobian(x, self.geometry.sample())
        nearby = [K.project(x + 1e-4 * self.geometry.size * self.rng.standard_normal(K.dim)) for _ in range(K.dim + 2)]
        steps, changes = np.array(nearby) - x, np.array([self.force(point) for point in nearby]) - at_x
        left, lengths, axes = np.linalg.svd(steps, full_matrices=False)
        kept = lengths > 1e-7 * self.geometry.size
        if not (kept.any() and np.isfinite(changes).all()):
            return
        derivative = (left[:, kept] / lengths[kept]).T @ changes @ axes[kept].T
        values, vectors = np.linalg.eigh(derivative + derivative.T)
        steepest = np.linalg.svd(derivative)[0][:, 0] @ axes[kept]
        self.check_pair(x, K.project(x + 1e-4 * self.geometry.size * steepest))
        if values[0] < 0:
            self.follow(vectors[:, 0] @ axes[kept], x)

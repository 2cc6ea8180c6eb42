"""The benchmark's problems, and a measure of error that doesn't use equipoise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import daqp
import numpy as np
import scipy.sparse as sp

Array = Any


@dataclass
class Dense:
    """The operator M x + q on {A x ≤ b, |x| ≤ bound}."""

    M: Array
    q: Array
    A: Array
    b: Array
    bound: float = 1.0

    def daqp_constraints(self) -> tuple[Array, Array, Array]:
        limits = np.full(len(self.q), self.bound)
        return self.A, np.concatenate([limits, self.b]), np.concatenate([-limits, np.full(len(self.b), -1e30)])

    def error(self, x: Array, q: Array = None) -> float:
        """The natural residual, with DAQP as the projection."""
        target = x - self.M @ x - (self.q if q is None else q)
        nearest = daqp.solve(np.eye(len(x)), -target, *self.daqp_constraints(), primal_tol=1e-11)[0]
        return float(abs(x - nearest).max())


def dense(rng: np.random.Generator, n: int, rank: int | None = None, spread: float = 1) -> Dense:
    """Strongly monotone, or merely monotone if `rank` is given. `spread` is the ratio of the variables' units."""
    factor: Array = rng.normal(size=(n, rank or n))
    noise: Array = rng.normal(size=(n, n))
    M = factor @ factor.T / n + (noise - noise.T) / (2 * n) ** 0.5 + 0.1 * (rank is None) * np.identity(n)
    units = spread ** np.linspace(-1, 0, n)
    A, b = rng.normal(size=(n // 2, n)) / n**0.5, rng.uniform(0.05, 0.5, n // 2)
    return Dense(np.outer(units, units) * M, units * rng.normal(size=n), A, b)


def first_example() -> tuple[Dense, Array]:
    """Quoc and Muu's, with M = P + Q, and its Q."""
    P = sp.block_diag([[[3.1, 2], [2, 3.6]], [[3.5, 2], [2, 3.3]], [[3]]]).toarray()
    Q = sp.block_diag([[[1.6, 1], [1, 1.6]], [[1.5, 1], [1, 1.5]], [[2]]]).toarray()
    return Dense(P + Q, np.array([1.0, -2, -1, 2, -1]), -np.ones((1, 5)), np.ones(1), 5.0), Q


def obstacle(side: int) -> tuple[Any, Array, Array]:
    """Upwind convection-diffusion over a dome, on a square grid: M, q and the lower bound."""
    h = 1 / (side + 1)
    along = [sp.diags([-1 - wind * h, 2 + wind * h, -1], [-1, 0, 1], shape=(side, side)) for wind in (20, 10)]
    offsets = (h * np.arange(1, side + 1) - 0.5) ** 2
    return (
        sp.csr_array(sp.kronsum(*along)),
        np.full(side**2, 10 * h * h),
        0.2 - 3 * np.add.outer(offsets, offsets).ravel(),
    )


def cournot(rng: np.random.Generator, firms: int) -> Callable[[Array], Array]:
    """Marginal losses in the oligopoly model of Murphy, Sherali and Soyster, with random costs."""
    cost, exponent = rng.uniform(2, 10, firms), 1 / rng.uniform(0.8, 1.2, firms)

    def marginal_loss(x: Array) -> Array:
        total = x.sum()
        return cost + (x / 5) ** exponent + (1000 * firms / total) ** (1 / 1.1) * (x / (1.1 * total) - 1)

    return marginal_loss

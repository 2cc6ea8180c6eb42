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


@dataclass
class Program:
    """The least ½ xᵀP x + qᵀx for A x ≤ b, A_eq x = b_eq and bounds. The matrices are sparse."""

    P: Any
    q: Array
    A: Any
    b: Array
    A_eq: Any
    b_eq: Array
    lower: Array
    upper: Array

    def objective(self, x: Array) -> float:
        return float(x @ (self.P @ x / 2 + self.q))

    def violation(self, x: Array) -> float:
        """The largest of any row or bound, relative to its terms."""
        rows = (self.A @ x - self.b) / (1 + abs(self.b) + abs(self.A) @ abs(x))
        equations = abs(self.A_eq @ x - self.b_eq) / (1 + abs(self.b_eq) + abs(self.A_eq) @ abs(x))
        bounds = np.maximum(self.lower - x, x - self.upper) / (1 + abs(x))
        return float(np.concatenate([rows, equations, bounds]).max())

    def error(self, x: Array, optimum: float) -> float:
        if x is None:
            return np.inf
        return max(self.violation(x), abs(self.objective(x) - optimum) / max(1, abs(optimum)))


def grid_market(rng: np.random.Generator, side: int) -> Program:
    """Each town on a grid produces at a rising cost, and meets its demand with the help of limited lines."""
    step, towns = sp.diags([-1.0, 1], [0, 1], shape=(side - 1, side)), side**2
    arrivals = sp.vstack([sp.kron(step, sp.identity(side)), sp.kron(sp.identity(side), step)]).T
    lines = arrivals.shape[1]
    capacity = rng.uniform(0.2, 1, lines)
    return Program(
        P=sp.diags(np.r_[rng.uniform(0.5, 2, towns), np.full(lines, 0.05)], format="csc"),
        q=np.r_[rng.uniform(1, 5, towns), np.zeros(lines)],
        A=sp.csc_matrix((0, towns + lines)),
        b=np.zeros(0),
        A_eq=sp.hstack([sp.identity(towns), arrivals], format="csc"),
        b_eq=rng.uniform(0, 2, towns),
        lower=np.r_[np.zeros(towns), -capacity],
        upper=np.r_[np.full(towns, 3.0), capacity],
    )


class Chain:
    """Four masses on springs, each pushed by a limited force to follow a moving target."""

    STATES, INPUTS = 8, 4

    def __init__(self, rng: np.random.Generator, stages: int) -> None:
        springs, one = sp.diags([1.0, -2, 1], [-1, 0, 1], shape=(4, 4)), sp.identity(4)
        self.drift = sp.identity(self.STATES) + 0.1 * sp.bmat([[None, one], [springs, -one]])
        self.stages, self.phases = stages, rng.uniform(0, 6, 4)
        own = sp.hstack([sp.identity(self.STATES), sp.vstack([0 * one, -0.1 * one])])
        previous = sp.hstack([-self.drift, sp.csr_matrix((self.STATES, self.INPUTS))])
        self.dynamics = sp.csc_matrix(sp.kron(sp.identity(stages), own) + sp.kron(sp.eye(stages, k=-1), previous))
        self.dynamics.eliminate_zeros()

    def program(self, time: int, state: Array) -> Program:
        """Each stage has its positions, its speeds and the forces that led there."""
        targets = np.sin(0.07 * (time + np.arange(self.stages))[:, None] + self.phases)
        weights, limits = (np.tile(np.repeat(each, 4), self.stages) for each in ([1, 0.1, 0.05], [np.inf, 0.5, 1]))
        return Program(
            P=sp.diags(weights, format="csc"),
            q=np.pad(-targets, ((0, 0), (0, 8))).ravel(),
            A=sp.csc_matrix((0, len(limits))),
            b=np.zeros(0),
            A_eq=self.dynamics,
            b_eq=np.pad(self.drift @ state, (0, self.STATES * (self.stages - 1))),
            lower=-limits,
            upper=limits,
        )

"""The two sides of the paper's inequalities (3.4) and (4.7), along a run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import _arrays

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ._arrays import Array

CHOSEN_STEP_MARGIN = 0.1
"""1 − 2ρc is at least this for every ρ that the solver chooses."""


class Decrease(NamedTuple):
    inequality: str
    squared_distance: Array
    actual: Array
    promised: Array
    """NaN for second-order iterations, which promise nothing."""
    first_norm: float


def _squares(rows: Array) -> Array:
    squares: Array = np.einsum("ij,ij->i", rows, rows)
    return squares


def _squared_distances(x: Array, solution: ArrayLike) -> Array:
    point = _arrays.vector(solution, "solution")
    if point.size != x.shape[1] or not np.isfinite(point).all():
        raise ValueError(f"solution must hold {x.shape[1]} finite numbers")
    return _squares(x - point)


def fejer_decrease(iterates: ArrayLike, solution: ArrayLike) -> Decrease:
    """For any method whose iterates never move away from a solution."""
    x = _arrays.real_array(iterates, "result")
    if x.ndim not in (1, 2) or not x.size:
        raise ValueError(f"result must be a result, or hold one iterate in each row, but its shape is {x.shape}")
    squared_distance = _squared_distances(x.reshape(len(x), -1), solution)
    fall = -np.diff(squared_distance)
    return Decrease("Fejér monotonicity", squared_distance, fall, np.zeros_like(fall), float(np.linalg.norm(x[0])))


def decrease(history: Any, solution: ArrayLike, c1: float | None = None, c2: float | None = None) -> Decrease:
    x = history.x
    squared_distance = _squared_distances(x, solution)
    if history.sigma is not None:
        inequality, promised = "(4.7)", history.gamma * (2 - history.gamma) * history.sigma**2 * _squares(history.g)
    else:
        first, second = (
            CHOSEN_STEP_MARGIN + 0 * history.rho if c is None else 1 - 2 * history.rho * c for c in (c1, c2)
        )
        inequality, promised = "(3.4)", first * _squares(history.y - x[:-1]) + second * _squares(x[1:] - history.y)
    return Decrease(inequality, squared_distance, -np.diff(squared_distance), promised, float(np.linalg.norm(x[0])))

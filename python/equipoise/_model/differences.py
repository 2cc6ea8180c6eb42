"""Partial derivatives of an elementwise function by differences, with estimates of their errors.

A round takes the difference quotients for the steps h, h/4 and h/16, and extrapolates them to zero (Richardson). How
far its two extrapolations differ estimates the error. Entries that are not yet accurate get further rounds: with
shorter steps, with longer ones if their argument is tiny, and to one side if the function is undefined on the other.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .._arrays import Array

_ACCURATE = 1e-10
_SHRINK = 4
_ROUNDS = 3
_EPSILON = float(np.finfo(float).eps)


def _round(
    function: Callable[[Array], Any], points: Array, orders: Sequence[int], steps: Array, side: int
) -> tuple[Array, Array, Array]:
    """The estimates, the errors of their truncation, and those of rounding. `side` is 0 for central differences."""
    counts = np.array(list(product(*(range(order + 1) for order in orders))))
    weights = np.array(
        [math.prod((-1) ** (p - j) * math.comb(p, j) for p, j in zip(orders, row, strict=True)) for row in counts]
    )
    offsets = counts + (side - 1) / 2 * np.array(orders)
    # The axes are the argument, the step, the point of the stencil, and the entry.
    ladder = steps[:, None, :] / float(_SHRINK) ** np.arange(3)[:, None]
    moved = points[:, None, None, :] + offsets.T[:, None, :, None] * ladder[:, :, None, :]
    values = function(moved.reshape(len(points), -1)).reshape(moved.shape[1:])
    volumes = (ladder ** np.array(orders)[:, None, None]).prod(axis=0)
    quotients = weights.astype(float) @ values / volumes
    ratio = _SHRINK if side else _SHRINK**2
    coarse, fine = quotients[1:] + np.diff(quotients, axis=0) / (ratio - 1)
    estimates = fine + (fine - coarse) / (ratio**2 - 1)
    rounding = np.finfo(values.dtype).eps * (abs(weights) @ abs(values[-1])) / volumes[-1]
    rounding += _EPSILON * abs(estimates) * (np.array(orders) @ (abs(points) / ladder[:, -1]))
    return estimates, abs(fine - coarse), rounding


def partial_derivative(function: Callable[[Array], Any], points: Array, orders: Sequence[int]) -> tuple[Array, Array]:
    """The derivative and its error. `points` has one row for each argument, as has what `function` takes."""
    best, errors = np.full(points.shape[1], np.nan), np.full(points.shape[1], np.inf)
    sizes = np.where(points == 0, 1, abs(points))
    # Rounding errors grow faster in a higher derivative, so its steps are longer.
    first_step = 2.0 ** -max(12 - 3 * sum(orders), 3)
    is_small = ((sizes < 0.25) & (np.array(orders) > 0)[:, None]).any(axis=0)
    for side in 0, 1, -1:
        is_open = np.isnan(best)
        for lengths, is_tried in (sizes, is_open), (np.maximum(sizes, 1), is_open & is_small):
            todo = np.flatnonzero(is_tried & ~(errors <= _ACCURATE * abs(best)))
            last = np.full(len(todo), np.inf)
            for number in range(_ROUNDS):
                if not todo.size:
                    break
                steps = 2.0 ** np.round(np.log2(lengths[:, todo])) * first_step / _SHRINK ** (3 * number)
                estimates, truncation, rounding = _round(function, points[:, todo], orders, steps, side)
                error = np.nan_to_num(truncation + rounding, nan=np.inf, posinf=np.inf)
                is_better = error < errors[todo]
                best[todo[is_better]], errors[todo[is_better]] = estimates[is_better], error[is_better]
                # Shorter steps are of no use once the error rises: that is noise, in which a slope may seem to be zero.
                goes_on = ~(truncation <= np.maximum(rounding, _ACCURATE * abs(estimates))) & (error <= last)
                todo, last = todo[goes_on], error[goes_on]
    return best, np.where(np.isnan(best), 0, errors)

"""Functions of one's own in a model, and gradients as expressions."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial, update_wrapper
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _arrays, _stored
from .._core import Tape
from .._functions import require_callable, wrap
from . import labels
from .differences import partial_derivative
from .expression import Expression, flat, lift, tape_of

if TYPE_CHECKING:
    from .._arrays import Array

    Pieces = tuple[Array, Array, bool | None]
    """A spline's breaks, its coefficients, and whether it extrapolates; None if it is periodic."""


def _pieces(f: Any) -> Pieces | None:
    """Those of a SciPy spline with one real value. Its derivatives at the breaks give the coefficients."""
    scipy = sys.modules.get("scipy.interpolate")
    if scipy is None:
        return None
    if isinstance(f, scipy.PPoly | scipy.BPoly) and f.c.ndim == 2 and f.x[0] < f.x[-1]:
        breaks, degree, beyond = f.x, len(f.c) - 1, f.extrapolate
    elif isinstance(f, scipy.BSpline) and f.c.ndim == 1:
        breaks, degree, beyond = f.t[f.k : len(f.t) - f.k], f.k, f.extrapolate
    elif isinstance(f, scipy.UnivariateSpline) and f.ext == 0:
        breaks, degree, beyond = f.get_knots(), len(f.get_coeffs()) - len(f.get_knots()) + 1, True
    else:
        return None
    breaks = np.unique(_arrays.vector(breaks, "the breaks of f"))
    # A periodic spline would wrap each break, and rounding could move it into the piece before.
    evaluate = f if isinstance(f, scipy.UnivariateSpline) else partial(f, extrapolate=True)
    coefficients = np.stack([evaluate(breaks[:-1], k) / math.factorial(k) for k in range(degree + 1)], axis=1)
    return breaks, _arrays.vector(coefficients.ravel(), "f"), None if beyond == "periodic" else bool(beyond)


def _entries(value: Any, name: str, count: int, may_be_single: bool = False) -> Any:
    """In single precision if they come in it, since differences must know that."""
    numbers = _arrays.real_array(value, name)
    if numbers.shape != (count,) and (numbers.ndim or not (may_be_single or count == 1)):
        raise ValueError(
            f"{name} must have one number for each of the {count} entries, but its shape is {numbers.shape}"
        )
    return np.broadcast_to(numbers, count).astype(np.float32 if getattr(value, "dtype", 0) == np.float32 else float)


class _MissingSlopeError(Exception):
    """`derivative` has returned None for an argument."""


def _values(f: Callable[..., Any], points: Array) -> Any:
    count = points.shape[1]
    found = wrap(f, "f", partial(_entries, count=count))(*points.copy())
    return np.full(count, np.nan) if found is None else found


def _slopes(derivative: Callable[..., Any], k: int, points: Array) -> Any:
    def pick(found: Any, name: str) -> Any:
        is_tuple = isinstance(found, tuple) or (len(points) > 1 and isinstance(found, list))
        slopes = found if is_tuple else [found]
        if len(slopes) != len(points):
            raise ValueError(f"{name} must be a tuple with a slope for each of the {len(points)} arguments")
        if slopes[k] is None:
            raise _MissingSlopeError
        return _entries(slopes[k], name, points.shape[1], may_be_single=True)

    found = wrap(derivative, "derivative", pick)(*points.copy())
    return np.full(points.shape[1], np.nan) if found is None else found


def _derivative(f: Any, derivative: Any, points: Array, orders: list[int]) -> tuple[Any, Any]:
    """The values, and their errors."""
    if not any(orders):
        return _values(f, points), 0
    if derivative is not None:
        k = int(np.flatnonzero(orders)[0])
        slopes, rest = partial(_slopes, derivative, k), [order - (at == k) for at, order in enumerate(orders)]
        try:
            return partial_derivative(slopes, points, rest) if any(rest) else (slopes(points), 0)
        except _MissingSlopeError:
            pass
    return partial_derivative(partial(_values, f), points, orders)


def _evaluate(f: Any, derivative: Any, orders: list[int], arguments: Array) -> tuple[Array, Array]:
    """What the extension calls. The user's code never sees an argument that is undefined already."""
    points = arguments.reshape(len(orders), -1)
    is_defined = ~np.isnan(points).any(axis=0)
    values, errors = np.full(points.shape[1], np.nan), np.zeros(points.shape[1])
    if is_defined.any():
        with np.errstate(all="ignore"):
            values[is_defined], errors[is_defined] = _derivative(f, derivative, points[:, is_defined], orders)
    return values, errors


class Function:
    """What `function` returns. It has a spline's `pieces`, or else the user's code."""

    def __init__(self, f: Any, derivative: Any, pieces: Pieces | None) -> None:
        update_wrapper(self, f, updated=())
        self._f, self._derivative, self._pieces = f, derivative, pieces
        self._given = pieces or partial(_evaluate, f, derivative)

    def number_on(self, tape: Tape) -> int:
        return tape.function_number(self, self._given)

    def __call__(self, *arguments: Any) -> Any:
        if self._pieces and len(arguments) != 1:
            raise TypeError(f"a spline takes one argument, not {len(arguments)}")
        own = tape_of(arguments)
        if own is None and not self._pieces:
            return self._f(*arguments)
        tape = own or Tape()
        operands = [lift(tape, each, "an argument") for each in arguments]
        arrays, axes = labels.broadcast([(each._ids, each._axes) for each in operands], "an argument")
        arrays = list(np.broadcast_arrays(*arrays))
        ids = tape.call(self.number_on(tape), [flat(each) for each in arrays])
        if own is None:
            return tape.fixed_values(ids, np.zeros(0)).reshape(arrays[0].shape)[()]
        return Expression(tape, ids.reshape(arrays[0].shape), axes)

    def __reduce__(self) -> Any:
        # As a decorator, this has taken the name by which pickle would find f.
        name = getattr(self, "__qualname__", "")
        if getattr(sys.modules.get(self.__module__), name, None) is self:
            return name
        return _stored.reduce("Function", self._f, self._derivative, self._pieces)


_stored.register("Function", Function)


def function(f: Callable[..., Any], derivative: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """Lets `f`, which works entry by entry on one or more arrays, take a model's expressions too.

    `derivative` takes the same arguments, and returns the slope, or a tuple with one for each argument. What is missing
    comes from differences. Both are called with whole arrays. A SciPy spline of one variable is compiled instead.
    """
    require_callable(f, "f")
    if derivative is not None:
        require_callable(derivative, "derivative")
    pieces = _pieces(f)
    return Function(None, None, pieces) if pieces else Function(f, derivative, None)


def gradient(expression: Any, x: Any) -> Expression:
    """The slopes of a single expression in x, a variable or a slice of one, with the shape and the labels of x.

    At a kink, the result is one subgradient.
    """
    tape = tape_of([x, expression])
    if tape is None or (tape.variable_indices((x := lift(tape, x, "x"))._ids.ravel()) < 0).any():
        raise TypeError("x must be a variable, or a slice of one")
    root = lift(tape, expression, "expression")
    if root.size != 1:
        raise ValueError(f"expression must be a single one, but its shape is {root.shape}; sum it")
    return Expression(tape, tape.gradient(int(root._ids.flat[0]), x._ids.ravel()).reshape(x.shape), x._axes)

"""Functions that run along axes."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ... import _arrays
from ..axis import axes_of, axis_named
from ..expression import FUNCTIONS, UFUNCS, Expression, flat, lifted, tape_of
from .registry import stands_for


def _positions(axis: Any, ndim: int) -> list[int]:
    found = list(range(ndim)) if axis is None else np.atleast_1d(axis).tolist()
    if not all(-ndim <= each < ndim for each in found) or len({each % ndim for each in found}) < len(found):
        raise ValueError(f"axis must name different ones of the {ndim} axes, not {axis}")
    return [each % ndim for each in found]


def position_of(a: Expression, axis: Any) -> Any:
    """An argument `axis`, with positions in place of names."""
    if isinstance(axis, list | tuple):
        return tuple(position_of(a, each) for each in axis)
    return axis_named(a._axes, axis, "axis") if isinstance(axis, str) else axis


def _names_in(axis: Any) -> list[str]:
    return [each for each in (axis if isinstance(axis, list | tuple) else [axis]) if isinstance(each, str)]


def reduce(name: str, a: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    (a,) = lifted(a)
    if _names_in(axis):
        found = reduce(name, a, position_of(a, axis), keepdims=keepdims)
        return Expression(found._tape, found._ids, tuple(each and each.by_name() for each in found._axes))
    gone = _positions(axis, a.ndim)
    kept = [i for i in range(a.ndim) if i not in gone]
    if name in ("maximum", "logaddexp") and not a.size:
        raise ValueError("an empty expression has no largest or least entry")
    shown = range(a.ndim) if keepdims else kept
    shape = [1 if i in gone else a.shape[i] for i in shown]
    ids = a._tape.reduce(name, flat(a._ids.transpose(kept + gone)), math.prod(shape))
    return Expression(a._tape, ids.reshape(shape), a._axes and tuple(None if i in gone else a._axes[i] for i in shown))


total = partial(reduce, "sum")


@stands_for("mean")
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    summed = total(a, axis, keepdims=keepdims)
    return summed / (a.size // max(summed.size, 1))


@stands_for("average")
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    a, weights = lifted(a, weights)
    if _names_in(axis):
        return total(a * weights, axis, keepdims=keepdims) / total(0 * a + weights, axis, keepdims=keepdims)
    if weights.shape != a.shape:
        if np.ndim(axis) or axis is None or weights.shape != (a.shape[axis],):
            raise TypeError(
                f"weights must have the shape {a.shape} or lie along axis, but their shape is {weights.shape}"
            )
        weights = weights.iloc[tuple(slice(None) if i == axis % a.ndim else None for i in range(a.ndim))]
    return total(a * weights, axis, keepdims=keepdims) / total(weights, axis, keepdims=keepdims)


@stands_for("var")
def _variance(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    squares = total((a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return squares / max(a.size // max(squares.size, 1) - ddof, 0)


@stands_for("min", "amin")
def _least(a: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    return -reduce("maximum", -a, axis, keepdims=keepdims)


@stands_for("norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    is_of_matrix = x.ndim > 1 if axis is None else np.size(axis) > 1
    if ord in (None, "fro") or (ord == 2 and not is_of_matrix):
        return reduce("norm", x, axis, keepdims=keepdims)
    if is_of_matrix or not ord >= 1:
        raise TypeError(
            "np.linalg.norm of an expression takes ord of one or more for vectors, and Frobenius's for matrices"
        )
    if ord == np.inf:
        return reduce("maximum", abs(x), axis, keepdims=keepdims)
    return total(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _accumulate(name: str, a: Expression, axis: int | None = None) -> Expression:
    a, axis = a.ravel() if axis is None else a, position_of(a, axis)
    ids = np.moveaxis(a._ids, axis or 0, 0).copy()
    rows = ids.reshape(len(ids), math.prod(ids.shape[1:]))
    for k in range(1, len(rows)):
        rows[k] = a._tape.binary(name, rows[k - 1], rows[k])
    return Expression(a._tape, np.moveaxis(ids, 0, axis or 0), tuple(each and each.behind_function for each in a._axes))


@stands_for("diff")
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    """A difference has the label of its later entry, as in pandas."""
    if n < 0:
        raise ValueError(f"n must not be negative, but it is {n}")
    given = lifted(*(part for part in (prepend, a, append) if part is not None))
    a = given[prepend is not None]
    axis = position_of(a, axis)
    if n and len(given) > 1:
        slab = a._ids.take([0], axis).shape
        a = FUNCTIONS["concatenate"](
            [part if part.ndim else FUNCTIONS["broadcast_to"](part, slab) for part in given], axis
        )
    before = (slice(None),) * _positions(axis, a.ndim)[0]
    for _ in range(n):
        a = a.iloc[(*before, slice(1, None))] - a.values[(*before, slice(-1))]
    axes = (each and (each.moved() if i == len(before) else each.behind_function) for i, each in enumerate(a._axes))
    return Expression(a._tape, a._ids, tuple(axes))


def _plain_logsumexp(x: Any, axis: Any) -> tuple[Any, Any]:
    """The result in two parts, of which the first is the largest entry."""
    numbers = _arrays.real_array(x, "x")
    axis = tuple(_positions(axis, numbers.ndim))
    shift = np.nan_to_num(numbers.max(axis, keepdims=True, initial=-np.inf), posinf=0, neginf=0)
    with np.errstate(divide="ignore", over="ignore"):
        return shift, np.log(np.exp(numbers - shift).sum(axis, keepdims=True))


def logsumexp(x: Any, axis: Any = None) -> Any:
    """log Σ exp(x) along `axis`, or over all entries, without overflow. It takes expressions and arrays."""
    if tape_of(x):
        return reduce("logaddexp", x, axis)
    shift, rest = _plain_logsumexp(x, axis)
    found = np.squeeze(shift + rest, axis)[()]
    is_table = len(axes_of(x)) == 2 and np.ndim(found) == 1
    return x.sum(axis=np.ravel(axis)[0] % 2).isna() * 0.0 + found if is_table else found


def softmax(x: Any, axis: Any = None) -> Any:
    """exp(x) over its sum along `axis`, or over all entries, without overflow. It takes expressions and arrays."""
    if tape_of(x):
        (x,) = lifted(x)
        return UFUNCS["exp"](x - reduce("logaddexp", x, axis, keepdims=True))
    shift, rest = _plain_logsumexp(x, axis)
    shares = np.exp(_arrays.real_array(x, "x") - shift - rest)
    return x.isna() * 0.0 + shares if axes_of(x) else shares


FUNCTIONS.update(
    sum=total,
    prod=partial(reduce, "multiply"),
    max=partial(reduce, "maximum"),
    amax=partial(reduce, "maximum"),
    cumsum=partial(_accumulate, "add"),
    cumprod=partial(_accumulate, "multiply"),
    std=lambda *arguments, **options: _variance(*arguments, **options) ** 0.5,
    trace=lambda a, offset=0, axis1=0, axis2=1: total(a.diagonal(offset, axis1, axis2), -1),
)
_FOLDS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}
UFUNCS.update({f"{name}.reduce": partial(FUNCTIONS[function], axis=0) for name, function in _FOLDS.items()})
UFUNCS["logaddexp.reduce"] = partial(reduce, "logaddexp", axis=0)
UFUNCS.update({f"{name}.accumulate": partial(_accumulate, name, axis=0) for name in ("add", "multiply", "maximum")})

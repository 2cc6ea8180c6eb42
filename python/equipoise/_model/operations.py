"""What NumPy's ufuncs and functions do to expressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import _arrays, _labels
from .expression import FUNCTIONS, UFUNCS, Expression, Relation, binary, facing, flat, lift, tape_of, unary

Function = Callable[..., Any]


def _lifted(*values: Any) -> list[Expression]:
    tape = tape_of(values)
    if tape is None:
        raise TypeError("a mask, an index or a shape must be constant, and can't be an expression")
    return [lift(tape, value) for value in values]


def _function(*names: str) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        FUNCTIONS.update(dict.fromkeys(names, function))
        return function

    return register


def _minimum(a: Any, b: Any) -> Expression:
    a, b = _lifted(a, b)
    return -binary("maximum", -a, -b)


def _reduce(name: str, a: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    (a,) = _lifted(a)
    every = np.arange(a.ndim)
    gone = every.tolist() if axis is None else every[np.atleast_1d(axis)].tolist()
    kept = [i for i in range(a.ndim) if i not in gone]
    if name in ("maximum", "logaddexp") and not a.size:
        raise ValueError("an empty expression has no largest or least entry")
    shown = range(a.ndim) if keepdims else kept
    shape = [1 if i in gone else a.shape[i] for i in shown]
    ids = a._tape.reduce(name, flat(a._ids.transpose(kept + gone)), math.prod(shape))
    return Expression(a._tape, ids.reshape(shape), a._axes and tuple(None if i in gone else a._axes[i] for i in shown))


_sum = partial(_reduce, "sum")


@_function("mean")
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = _sum(a, axis, keepdims=keepdims)
    return total / (a.size // max(total.size, 1))


@_function("average")
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = _lifted(a, weights)
    if axis is not None and weights.ndim < a.ndim:
        a, axis = FUNCTIONS["moveaxis"](a, axis, -1), -1
    return _sum(a * weights, axis) / _sum(weights, axis)


@_function("var")
def _variance(a: Any, axis: Any = None) -> Any:
    return _mean((a - _mean(a, axis, keepdims=True)) ** 2, axis)


@_function("min", "amin")
def _least(a: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    return -_reduce("maximum", -a, axis, keepdims=keepdims)


@_function("norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    is_of_matrix = x.ndim > 1 if axis is None else np.size(axis) > 1
    if ord in (None, "fro") or (ord == 2 and not is_of_matrix):
        return _reduce("norm", x, axis, keepdims=keepdims)
    if is_of_matrix or not ord >= 1:
        raise TypeError(
            "np.linalg.norm of an expression takes ord of one or more for vectors, and Frobenius's for matrices"
        )
    if ord == np.inf:
        return _reduce("maximum", abs(x), axis, keepdims=keepdims)
    return _sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _accumulate(name: str, a: Expression, axis: int | None = None) -> Expression:
    ids = np.moveaxis(a._ids.ravel() if axis is None else a._ids, axis or 0, 0).copy()
    rows = ids.reshape(len(ids), -1)
    for k in range(1, len(rows)):
        rows[k] = a._tape.binary(name, rows[k - 1], rows[k])
    return Expression(a._tape, np.moveaxis(ids, 0, axis or 0))


@_function("diff")
def _diff(a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    a, *given = _lifted(a, *ends.values())
    ids = np.moveaxis(_with_ends(a, axis, dict(zip(ends, given, strict=True))), axis, 0)
    for _ in range(n):
        ids = (Expression(a._tape, ids[1:]) - Expression(a._tape, ids[:-1]))._ids
    return Expression(a._tape, np.moveaxis(ids, 0, axis))


def _with_ends(a: Expression, axis: int, ends: dict[str, Expression]) -> Any:
    slab = a._ids.take([0], axis).shape
    parts = [ends.pop("prepend", None), a, ends.pop("append", None)]
    if ends:
        raise TypeError(f"np.diff has no argument {next(iter(ends))}")
    return np.concatenate([p._ids if p.ndim else np.broadcast_to(p._ids, slab) for p in parts if p is not None], axis)


def _times_constant(matrix: Any, other: Expression) -> Expression:
    """A constant matrix times the first axis of an expression. The matrix is never turned into nodes."""
    matrix = _arrays.matrix(matrix, "a matrix")
    rows, inner = _arrays.shape(matrix)
    if other.shape[:1] != (inner,):
        raise ValueError(f"a matrix of shape {(rows, inner)} can't multiply an expression of shape {other.shape}")
    ids = other._tape.product(matrix, flat(other._ids), math.prod(other.shape[1:]))
    return Expression(other._tape, ids.reshape(rows, *other.shape[1:]))


@_function("tensordot")
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Expression:
    sides = [(_lifted(a, b)[k] if tape_of(v) else v, tuple(_labels.axes_of(v))) for k, v in enumerate((a, b))]
    arrays = [v._ids if isinstance(v, Expression) else _arrays.real_array(v, "an operand") for v, _ in sides]
    labels = [
        (v._axes if isinstance(v, Expression) else own) or (None,) * x.ndim
        for (v, own), x in zip(sides, arrays, strict=True)
    ]
    pairs = [range(-axes, 0), range(axes)] if isinstance(axes, int | np.integer) else axes
    inner = [np.arange(x.ndim)[np.array(pair, int).reshape(-1)].tolist() for x, pair in zip(arrays, pairs, strict=True)]
    if [arrays[0].shape[i] for i in inner[0]] != [arrays[1].shape[j] for j in inner[1]]:
        raise ValueError(f"the shapes {arrays[0].shape} and {arrays[1].shape} don't match in a product")
    for i, j in zip(*inner, strict=True):
        order = labels[0][i] and labels[1][j] and _labels.order_of(labels[1][j], labels[0][i], "an operand")
        arrays[1] = arrays[1].take(order, j) if order else arrays[1]
    outer = [[i for i in range(x.ndim) if i not in gone] for x, gone in zip(arrays, inner, strict=True)]
    shapes = [[x.shape[i] for i in kept] for x, kept in zip(arrays, outer, strict=True)]
    width = math.prod(arrays[0].shape[i] for i in inner[0])
    left, right = (x.transpose(outer[k] + inner[k]).reshape(math.prod(shapes[k]), width) for k, x in enumerate(arrays))
    tape = next(v._tape for v, _ in sides if isinstance(v, Expression))
    if left.dtype.kind == "f":
        ids = _times_constant(left, Expression(tape, right.T))._ids
    elif right.dtype.kind == "f":
        ids = _times_constant(right, Expression(tape, left.T))._ids.T
    else:
        ids = _sum(Expression(tape, left[:, None]) * Expression(tape, right), 2)._ids
    return Expression(tape, ids.reshape(shapes[0] + shapes[1]), tuple(labels[k][i] for k in (0, 1) for i in outer[k]))


def _ndim(value: Any) -> int:
    return int(_lifted(value)[0].ndim if tape_of(value) else np.ndim(value))


@_function("dot")
def _dot(a: Any, b: Any) -> Expression:
    return _tensordot(a, b, [-1, max(_ndim(b) - 2, 0)]) if _ndim(a) and _ndim(b) else binary("multiply", a, b)


def _matmul(a: Any, b: Any) -> Any:
    if isinstance(b, Expression) and b.ndim == 1 and not b._axes:
        # The commonest products, without the bookkeeping of axes.
        if type(a) is np.ndarray and a.ndim == 2 and a.dtype.kind == "f":
            return _times_constant(a, b)
        if isinstance(a, Expression) and a.shape == b.shape:
            return _sum(a * b)
    if _arrays.is_sparse(a) and b.ndim in (1, 2):
        return _times_constant(a, b)
    if _arrays.is_sparse(b) and a.ndim in (1, 2):
        return _times_constant(b.T, a.T).T
    if not (_ndim(a) and _ndim(b)):
        raise ValueError("@ takes arrays, not single numbers; write * instead")
    if _ndim(b) <= 2 or _ndim(a) == 1:
        return _dot(a, b)
    a, b = _lifted(a, b)
    return _sum(a[..., None] * b[..., None, :, :], -2)


@_function("einsum")
def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    given, arrow, result = subscripts.replace(" ", "").partition("->")
    if "." in subscripts:
        raise TypeError("np.einsum of expressions takes no ellipsis; name every axis")
    result = (
        result if arrow else "".join(sorted(letter for letter in given if letter != "," and given.count(letter) == 1))
    )
    letters = list(dict.fromkeys(result + given.replace(",", "")))
    product: Any = 1
    for own, operand in zip(given.split(","), _lifted(*operands), strict=True):
        ids = np.einsum(f"{own}->{''.join(letter for letter in letters if letter in own)}", operand._ids)
        missing = [at for at, letter in enumerate(letters) if letter not in own]
        product = Expression(operand._tape, np.expand_dims(ids, missing)) * product
    return _sum(product, np.arange(len(result), len(letters)))


@_function("kron")
def _kron(a: Any, b: Any) -> Expression:
    a, b = _lifted(a, b)
    first, second = np.kron(a._ids, np.ones_like(b._ids)), np.kron(np.ones_like(a._ids), b._ids)
    return binary("multiply", Expression(a._tape, first), Expression(a._tape, second))


@_function("where")
def _where(mask: Any, a: Any, b: Any) -> Expression:
    if isinstance(mask, Relation) or tape_of(mask):
        raise TypeError("np.where needs a constant mask; write np.maximum, np.minimum or abs in place of a choice")
    a, b = _lifted(a, b)
    return Expression(a._tape, np.where(mask, a._ids, facing(b, a._axes, "an operand")._ids))


@_function("clip")
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in (a_min, UFUNCS["maximum"]), (min, UFUNCS["maximum"]), (a_max, _minimum), (max, _minimum):
        a = a if bound is None else limit(a, bound)
    return a


@_function("transpose")
def _transpose(a: Expression, axes: Any = None) -> Expression:
    order = range(a.ndim)[::-1] if axes is None else axes
    return Expression(a._tape, a._ids.transpose(axes), a._axes and tuple(a._axes[axis] for axis in order))


@_function("pad")
def _pad(array: Expression, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Expression:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise TypeError(f"np.pad of an expression can't use the mode {mode!r}")
    filling = {"constant_values": lift(array._tape, constant_values)._ids} if mode == "constant" else {}
    return Expression(array._tape, np.pad(array._ids, pad_width, mode, **filling))  # type: ignore[call-overload]


@_function("polyval")
def _polyval(p: Any, x: Any) -> Any:
    total: Any = 0
    for coefficient in _lifted(p, x)[0]:
        total = coefficient + total * x
    return total


def _rearranging(name: str, places: tuple[int, ...], is_nested: bool = False) -> Function:
    """A function that only moves entries. The arguments at `places` hold them. Ids 0 and 1 are those numbers."""

    def apply(*arguments: Any, **options: Any) -> Any:
        tape = tape_of([arguments[at] for at in places if at < len(arguments)])
        if tape is None or {"dtype", "out"} & options.keys():
            raise TypeError(f"np.{name} takes expressions only as its leading arguments, and no dtype or out")

        def ids(value: Any, depth: int) -> Any:
            is_list = depth and (isinstance(value, list) or (depth == 1 and isinstance(value, tuple)))
            return [ids(part, depth - 1) for part in value] if is_list else lift(tape, value)._ids

        depth = -1 if name == "block" else int(is_nested)
        found = getattr(np, name)(*(ids(v, depth) if at in places else v for at, v in enumerate(arguments)), **options)
        return (
            [Expression(tape, part) for part in found] if isinstance(found, list | tuple) else Expression(tape, found)
        )

    return apply


_MOVING = """reshape ravel squeeze expand_dims swapaxes moveaxis broadcast_to flip fliplr flipud rot90 roll tile repeat
    take take_along_axis delete split array_split hsplit vsplit dsplit diag diagonal diagflat tril triu copy
    zeros_like ones_like"""
_UNARY = """negative square sqrt cbrt exp expm1 log log1p sin cos tan arcsin arccos arctan sinh cosh tanh
    arcsinh arccosh arctanh"""
FUNCTIONS.update({name: _rearranging(name, (0,)) for name in _MOVING.split()})
FUNCTIONS.update(
    {
        name: _rearranging(name, (0,), True)
        for name in ["concatenate", "stack", "hstack", "vstack", "dstack", "column_stack", "block"]
    }
)
FUNCTIONS.update(
    {name: _rearranging(name, tuple(range(32))) for name in ["atleast_1d", "atleast_2d", "broadcast_arrays"]}
)
FUNCTIONS.update(
    append=_rearranging("append", (0, 1)),
    insert=_rearranging("insert", (0, 2)),
    sum=_sum,
    prod=partial(_reduce, "multiply"),
    max=partial(_reduce, "maximum"),
    amax=partial(_reduce, "maximum"),
    cumsum=partial(_accumulate, "add"),
    cumprod=partial(_accumulate, "multiply"),
    std=lambda a, axis=None: _variance(a, axis) ** 0.5,
    trace=lambda a, offset=0: _sum(a.diagonal(offset), -1),
    inner=lambda a, b: _tensordot(a, b, [-1, -1]),
    vdot=lambda a, b: _dot(*(side.ravel() for side in _lifted(a, b))),
    outer=lambda a, b: _tensordot(*(side.ravel() for side in _lifted(a, b)), 0),
    shape=lambda a: a.shape,
    ndim=lambda a: a.ndim,
    size=lambda a: a.size,
)
UFUNCS.update({name: partial(unary, name) for name in [*_UNARY.split(), "absolute", "sign", "expit"]})
UFUNCS.update(
    {
        name: partial(binary, name)
        for name in ["add", "subtract", "multiply", "divide", "power", "maximum", "logaddexp", "arctan2", "xlogy"]
    }
)
UFUNCS.update(
    {
        "add.reduce": lambda a, axis=0, keepdims=False: _sum(a, axis, keepdims=keepdims),
        "multiply.reduce": lambda a, axis=0, keepdims=False: _reduce("multiply", a, axis, keepdims=keepdims),
        "maximum.reduce": lambda a, axis=0, keepdims=False: _reduce("maximum", a, axis, keepdims=keepdims),
        "logaddexp.reduce": lambda a, axis=0, keepdims=False: _reduce("logaddexp", a, axis, keepdims=keepdims),
    },
    true_divide=UFUNCS["divide"],
    float_power=UFUNCS["power"],
    fabs=abs,
    fmax=UFUNCS["maximum"],
    minimum=_minimum,
    fmin=_minimum,
    matmul=_matmul,
    positive=lambda a: a,
    conjugate=lambda a: a,
    reciprocal=lambda a: 1 / a,
    exp2=lambda a: 2**a,
    log2=lambda a: unary("log", a) / math.log(2),
    log10=lambda a: unary("log", a) / math.log(10),
    deg2rad=lambda a: a * (math.pi / 180),
    rad2deg=lambda a: a * (180 / math.pi),
    hypot=lambda a, b: _reduce("norm", FUNCTIONS["stack"](FUNCTIONS["broadcast_arrays"](a, b)), 0),
    less_equal=lambda a, b: Relation(binary("subtract", a, b), False),
    greater_equal=lambda a, b: Relation(binary("subtract", b, a), False),
    equal=lambda a, b: Relation(binary("subtract", a, b), True),
)

"""Products that sum over axes, or that form new ones."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ... import _arrays, _labels
from .. import labels
from ..axis import Axes, axes_of, padded
from ..expression import FUNCTIONS, UFUNCS, Expression, binary, flat, lift, lifted, tape_of
from .reductions import total
from .registry import stands_for


def _times_constant(matrix: Any, other: Expression) -> Expression:
    """A constant matrix times the first axis of an expression. The matrix is never turned into nodes."""
    matrix = _arrays.matrix(matrix, "a matrix")
    rows, inner = _arrays.shape(matrix)
    if other.shape[:1] != (inner,):
        raise ValueError(f"a matrix of shape {(rows, inner)} can't multiply an expression of shape {other.shape}")
    ids = other._tape.product(matrix, flat(other._ids), math.prod(other.shape[1:]))
    return Expression(other._tape, ids.reshape(rows, *other.shape[1:]), other._axes and (None, *other._axes[1:]))


def _operand(tape: Any, value: Any) -> tuple[Any, Axes]:
    """Ids, or numbers if it is constant, and labels for every axis."""
    if tape_of(value):
        found = lift(tape, value)
        return found._ids, padded(found._axes, found.ndim)
    numbers = _arrays.real_array(value, "an operand")
    return numbers, padded(axes_of(value), numbers.ndim)


@stands_for("tensordot")
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Expression:
    tape: Any = tape_of([a, b])
    operands = _operand(tape, a), _operand(tape, b)
    arrays, names = [array for array, _ in operands], [own for _, own in operands]
    pairs = [range(-axes, 0), range(axes)] if isinstance(axes, int | np.integer) else axes
    inner = [np.arange(x.ndim)[np.array(pair, int).reshape(-1)].tolist() for x, pair in zip(arrays, pairs, strict=True)]
    for i, j in zip(*inner, strict=True):
        order = labels.match(names[1][j], names[0][i], "an operand")
        arrays[1] = arrays[1] if order is None else arrays[1].take(order, j)
    if [arrays[0].shape[i] for i in inner[0]] != [arrays[1].shape[j] for j in inner[1]]:
        raise ValueError(f"the shapes {arrays[0].shape} and {arrays[1].shape} don't match in a product")
    outer = [[i for i in range(x.ndim) if i not in gone] for x, gone in zip(arrays, inner, strict=True)]
    shapes = [[x.shape[i] for i in kept] for x, kept in zip(arrays, outer, strict=True)]
    width = math.prod(arrays[0].shape[i] for i in inner[0])
    left, right = (x.transpose(outer[k] + inner[k]).reshape(math.prod(shapes[k]), width) for k, x in enumerate(arrays))
    if left.dtype.kind == "f":
        ids = _times_constant(left, Expression(tape, right.T))._ids
    elif right.dtype.kind == "f":
        ids = _times_constant(right, Expression(tape, left.T))._ids.T
    else:
        ids = total(Expression(tape, left[:, None]) * Expression(tape, right), 2)._ids
    return Expression(tape, ids.reshape(shapes[0] + shapes[1]), tuple(names[k][i] for k in (0, 1) for i in outer[k]))


def _ndim(value: Any) -> int:
    return int(lifted(value)[0].ndim if tape_of(value) else np.ndim(value))


@stands_for("dot")
def _dot(a: Any, b: Any) -> Any:
    return _tensordot(a, b, [-1, max(_ndim(b) - 2, 0)]) if _ndim(a) and _ndim(b) else binary("multiply", a, b)


@stands_for("inner")
def _inner(a: Any, b: Any) -> Any:
    return _tensordot(a, b, [-1, -1]) if _ndim(a) and _ndim(b) else binary("multiply", a, b)


def _shared_names(a: Any, b: Any) -> list[str]:
    """As in xarray, a product with a DataArray sums over the axes whose names both operands have."""
    if not (_labels.is_data_array(a) or _labels.is_data_array(b)):
        return []
    own, other = ([each.title for each in getattr(side, "_axes", None) or axes_of(side) if each] for side in (a, b))
    return [title for title in own if title is not None and title in other]


def _matmul(a: Any, b: Any) -> Any:
    if isinstance(b, Expression) and b.ndim == 1 and not b._axes:
        # The commonest products, without the bookkeeping of axes.
        if type(a) is np.ndarray and a.ndim == 2 and a.dtype.kind == "f":
            return _times_constant(a, b)
        if isinstance(a, Expression) and a.shape == b.shape:
            return total(a * b)
    if shared := _shared_names(a, b):
        return total(binary("multiply", a, b), shared)
    if _arrays.is_sparse(a) and b.ndim in (1, 2):
        return _times_constant(a, b)
    if _arrays.is_sparse(b) and a.ndim in (1, 2):
        return _times_constant(b.T, a.T).T
    if not (_ndim(a) and _ndim(b)):
        raise ValueError("@ takes arrays, not single numbers; write * instead")
    if _ndim(b) <= 2 or _ndim(a) == 1:
        return _dot(a, b)
    a, b = lifted(a, b)
    if a.shape[-1] != b.shape[-2]:
        raise ValueError(f"the shapes {a.shape} and {b.shape} don't match in a product")
    return total(a.iloc[..., None] * b.iloc[..., None, :, :], -2)


@stands_for("einsum")
def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str) or "." in subscripts:
        raise TypeError("np.einsum of expressions takes its subscripts as text, and no ellipsis; name every axis")
    given, arrow, result = subscripts.replace(" ", "").partition("->")
    single = sorted(letter for letter in given if letter != "," and given.count(letter) == 1)
    result = result if arrow else "".join(single)
    if len(set(result)) < len(result) or not set(result) <= set(given) or given.count(",") + 1 != len(operands):
        raise ValueError(f"the subscripts {subscripts!r} don't fit the operands of np.einsum")
    letters = list(dict.fromkeys(result + given.replace(",", "")))
    product: Any = 1
    for own, operand in zip(given.split(","), lifted(*operands), strict=True):
        kept = "".join(letter for letter in letters if letter in own)
        ((ids, axes),) = labels.follow(
            [(operand._ids, operand._axes)],
            lambda arrays: [np.einsum(f"{own}->{kept}", arrays[0])],  # noqa: B023
        )
        spread = tuple(slice(None) if letter in own else None for letter in letters)
        product = product * Expression(operand._tape, ids, axes).iloc[spread]
    return total(product, np.arange(len(result), len(letters)))


@stands_for("kron")
def _kron(a: Any, b: Any) -> Expression:
    a, b = lifted(a, b)
    first, second = np.kron(a._ids, np.ones_like(b._ids)), np.kron(np.ones_like(a._ids), b._ids)
    return binary("multiply", Expression(a._tape, first), Expression(a._tape, second))


UFUNCS.update(matmul=_matmul)
FUNCTIONS.update(
    vdot=lambda a, b: (
        total(binary("multiply", a, b))
        if np.shape(a) == np.shape(b)
        else _dot(*(side.ravel() for side in lifted(a, b)))
    ),
    outer=lambda a, b: _tensordot(*(side.ravel() for side in lifted(a, b)), 0),
)

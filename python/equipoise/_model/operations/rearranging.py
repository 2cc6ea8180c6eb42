"""Functions that only move entries. NumPy does that on the ids, of which 0 and 1 are those numbers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import labels
from ..expression import FUNCTIONS, Expression, lift, lifted, tape_of
from .reductions import position_of
from .registry import Function, stands_for

_MOVING = """reshape ravel squeeze expand_dims swapaxes moveaxis broadcast_to flip fliplr flipud rot90 tile repeat
    take take_along_axis delete split array_split hsplit vsplit dsplit diag diagonal diagflat tril triu copy"""
_JOINING = "concatenate stack hstack vstack dstack column_stack"
_ENTRIES = frozenset(["a", "A", "m", "v", "arr", "ary", "array", "arrays", "tup", "values"])
"""NumPy's names for the arguments that hold entries."""


def _leaves(value: Any, depth: int) -> list[Any]:
    is_nest = depth and (isinstance(value, list) or (depth == 1 and isinstance(value, tuple)))
    return [leaf for part in value for leaf in _leaves(part, depth - 1)] if is_nest else [value]


def _refilled(value: Any, depth: int, arrays: Iterator[Any]) -> Any:
    is_nest = depth and (isinstance(value, list) or (depth == 1 and isinstance(value, tuple)))
    return [_refilled(part, depth - 1, arrays) for part in value] if is_nest else next(arrays)


def _rearranging(name: str, places: Any = (0,), depth: int = 0) -> Function:
    """The arguments at `places` hold the entries, in lists down to this depth."""

    def apply(*arguments: Any, **options: Any) -> Any:
        given: dict[Any, Any] = dict(enumerate(arguments)) | options
        own = {key: value for key, value in given.items() if key in places or key in _ENTRIES}
        if tape_of([value for key, value in given.items() if key not in own]):
            raise TypeError(f"the indices, shapes and counts of np.{name} must be constant, not expressions")
        operands = lifted(*(leaf for value in own.values() for leaf in _leaves(value, depth)))
        is_list = False

        def rearrange(arrays: list[Any]) -> list[Any]:
            nonlocal is_list
            rest = iter(arrays)
            filled = given | {key: _refilled(value, depth, rest) for key, value in own.items()}
            leading = [filled.pop(at) for at in range(len(arguments))]
            found = getattr(np, name)(*leading, **filled)
            is_list = isinstance(found, list | tuple)
            return list(map(np.asarray, found if is_list else [found]))

        moved = labels.follow([(each._ids, each._axes) for each in operands], rearrange)
        results = [Expression(operands[0]._tape, ids, axes) for ids, axes in moved]
        return results if is_list else results[0]

    return apply


def _in_their_places(a: Expression, ids: Any, changed: Any = ()) -> Expression:
    """New entries for the labels of `a`. Along the `changed` axes, those are no longer the entries' own."""
    axes = (each and (each.moved() if i in changed else each.behind_function) for i, each in enumerate(a._axes))
    return Expression(a._tape, ids, tuple(axes) if np.shape(ids) == a.shape else ())


@stands_for("transpose")
def _transpose(a: Expression, axes: Any = None) -> Expression:
    order = range(a.ndim)[::-1] if axes is None else [position_of(a, axis) for axis in axes]
    placed = tuple(each.placed() if each and a.ndim > 1 else each for each in a._axes)
    return Expression(a._tape, a._ids.transpose(order), placed and tuple(placed[axis] for axis in order))


@stands_for("roll")
def _roll(a: Expression, shift: Any, axis: Any = None) -> Expression:
    """The entries move and the labels stay, as in a lag."""
    axis = position_of(a, axis)
    ids = np.roll(a._ids, shift, axis)
    return _in_their_places(a, ids, range(a.ndim) if axis is None else np.ravel(axis) % a.ndim)


@stands_for("full_like")
def _full_like(a: Any, fill_value: Any, *, shape: Any = None) -> Expression:
    a, filling = lifted(a, fill_value)
    ids = labels.fitted(filling._ids, filling._axes, a._frame, "fill_value")
    return _in_their_places(a, np.full(a.shape if shape is None else shape, ids))


@stands_for("pad")
def _pad(array: Expression, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Expression:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric"):
        raise TypeError(f"np.pad of an expression can't use the mode {mode!r}")
    filling = lift(array._tape, constant_values)._ids

    def rearrange(arrays: list[Any]) -> list[Any]:
        # Only ids get the filling. In the arrays that trace the labels, zero belongs to no operand.
        options = {"constant_values": filling} if mode == "constant" and arrays[0].dtype == np.uint32 else {}
        return [np.pad(arrays[0], pad_width, mode, **options)]  # type: ignore[call-overload]

    return Expression(array._tape, *labels.follow([(array._ids, array._axes)], rearrange)[0])


FUNCTIONS.update({name: _rearranging(name) for name in _MOVING.split()})
FUNCTIONS.update({name: _rearranging(name, depth=1) for name in _JOINING.split()})
FUNCTIONS.update({name: _rearranging(name, range(64)) for name in ["atleast_1d", "atleast_2d", "broadcast_arrays"]})
FUNCTIONS.update(
    block=_rearranging("block", depth=-1),
    append=_rearranging("append", (0, 1)),
    insert=_rearranging("insert", (0, 2)),
    zeros_like=lambda a, _dtype=None, *, shape=None: _full_like(a, 0, shape=shape),
    empty_like=lambda a, _dtype=None, *, shape=None: _full_like(a, np.nan, shape=shape),
    ones_like=lambda a, _dtype=None, *, shape=None: _full_like(a, 1, shape=shape),
    shape=lambda a: a.shape,
    ndim=lambda a: a.ndim,
    size=lambda a, axis=None: np.size(a._ids, axis),
)

"""The one rule for the labels of a model: two labelled axes that meet are matched by label, or refused.

Where that can't be done and the positions do fit, they decide, with a warning. `placement` says which axes meet.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _labels
from . import placement
from .axis import Axes, Labels, Meeting, Order, Source, axes_of, padded
from .placement import Frame

_EITHER = "write .values on one side to go by position, or .loc[labels] to bring both into one order"


def _odd_label(given: Labels, wanted: Labels) -> str:
    pairs = (given, wanted), (wanted, given)
    odd = [name for own, other in pairs for name in own.names if name not in other.positions]
    if given.is_tuples != wanted.is_tuples and given.titles and wanted.titles:
        plain, tuples = sorted([given, wanted], key=lambda each: each.is_tuples)
        return f"the name {plain.title!r} is none of the levels {tuples.titles}"
    level = "" if wanted.title is None else f" of the axis {wanted.title!r}"
    return f"{odd[0]!r}{level} is in only one of them" if odd else "one of them repeats a label"


def _is_in_step(given: Labels, wanted: Labels) -> bool:
    """Whether the labels that they share first appear in the same order."""
    shared = [wanted.positions[name] for name in dict.fromkeys(given.names) if name in wanted.positions]
    return all(before < after for before, after in pairwise(shared))


def match(given: Labels | None, wanted: Labels | None, name: str, is_strict: bool = False) -> Any:
    """The positions in `given` of the labels in `wanted`, or None if the entries stay where they are.

    With `is_strict`, labels that differ are an error.
    """
    if given is None or wanted is None or given is wanted:
        return None
    given = given.with_levels_of(wanted)
    if given.is_tuples and wanted.is_tuples and given.titles != wanted.titles:
        pairs = zip(given.titles, wanted.titles, strict=False)
        for own, other in [pair for pair in pairs if pair[0] not in (None, pair[1]) and pair[0] in wanted.titles][:1]:
            _labels.warn(f"the level {own!r} of {name} meets the level {other!r}, since the levels differ; rename them")
    if given.equals(wanted):
        return None
    orders = given.order, wanted.order
    permutation = given.permutation_to(wanted)
    is_by_name = Meeting.BY_NAME in (given.meeting, wanted.meeting)
    if Order.MOVED in orders:
        if len(given) == len(wanted) and not _is_in_step(given, wanted):
            _labels.warn(f"a NumPy function has moved labelled entries, so {name} is matched by position; {_EITHER}")
        return None
    is_indexed = Order.INDEXED in orders and Source.DATA not in (given.source, wanted.source) and not is_by_name
    if permutation is not None and is_indexed:
        first = next(pair for pair in zip(wanted.names, given.names, strict=True) if pair[0] != pair[1])
        text = f"indexing has put the labels of {name} into another order, so {first[0]!r} meets {first[1]!r}"
        if not (given.prefers_positions or wanted.prefers_positions):
            raise ValueError(f"{text}. NumPy would go by position and pandas by label: {_EITHER}")
        _labels.warn(f"{text}, by position; {_EITHER}")
        return None
    if permutation is not None:
        return permutation
    is_apart = given.positions.keys().isdisjoint(wanted.positions)
    # pandas numbers the entries of a value that has no labels.
    if any(each.is_numbering and each.source < Source.VARIABLE for each in (given, wanted)) and (is_apart or is_strict):
        return None
    if is_strict or len(given) != len(wanted):
        raise ValueError(f"{name} must have the labels of what it meets, but {_odd_label(given, wanted)}")
    _labels.warn(f"{name} is matched by position, since the labels differ: {_odd_label(given, wanted)}; {_EITHER}")
    return None


def facing(array: Any, axes: Axes, wanted: Axes, name: str, is_strict: bool = False) -> Any:
    """The array with its trailing axes in the order of the wanted labels. An axis of length one may be broadcast."""
    for axis in range(-min(len(axes), len(wanted)), 0):
        given, other = axes[axis], wanted[axis]
        if given and other and (is_strict or len(given) == len(other) or min(len(given), len(other)) > 1):
            order = match(given, other, name, is_strict)
            array = array if order is None else array.take(order, axis)
    return array


def fitted(array: Any, axes: Axes, frame: Frame, name: str, is_strict: bool = False) -> Any:
    """A value for an array with the frame's axes, ready to be broadcast to its shape."""
    return facing(*placement.within(array, axes, frame, name), frame.axes, name, is_strict)


def leader(candidates: Iterable[Labels | None]) -> Labels | None:
    """Of some axes that meet, the one whose order is kept."""

    def rank(labels: Labels) -> tuple[bool, bool, Source, bool]:
        return len(labels) > 1, labels.order is not Order.MOVED, labels.source, not labels.prefers_positions

    present = list(filter(None, candidates))
    if len(present) < 2:
        return present[0] if present else None
    found = max(present, key=rank)
    return found.by_name() if any(each.meeting is Meeting.BY_NAME for each in present) else found


def broadcast(operands: Sequence[tuple[Any, Axes]], name: str = "an operand") -> tuple[list[Any], Axes]:
    """Arrays that meet entry by entry, in one order, and the labels of their result."""
    if not any(axes for _, axes in operands):
        return [array for array, _ in operands], ()
    operands = placement.together(operands, name)
    ndim = max(array.ndim for array, _ in operands)
    wanted = tuple(map(leader, zip(*(padded(axes, ndim) for _, axes in operands), strict=True)))
    arrays = [facing(array, axes, wanted, name) for array, axes in operands]
    lengths = [max(array.shape[axis] for array in arrays if array.ndim >= -axis) for axis in range(-ndim, 0)]
    return arrays, tuple(
        labels if labels and len(labels) == n else None for labels, n in zip(wanted, lengths, strict=True)
    )


def in_order(value: Any, name: str, frame: Frame) -> Any:
    """A labelled value in the order of the frame's labels, which must be its own. Anything else stays as it is."""
    axes = axes_of(value)
    return fitted(value.to_numpy(), axes, frame, name, is_strict=True) if axes else value


def follow(operands: Sequence[tuple[Any, Axes]], rearrange: Callable[[list[Any]], list[Any]]) -> list[tuple[Any, Axes]]:
    """The results of a function that only moves entries, each with its labels.

    The function itself shows where the axes go: it is also run on arrays that hold their own positions.
    """
    arrays = [array for array, _ in operands]
    if not any(axes for _, axes in operands):
        return [(result, ()) for result in rearrange(arrays)]
    depth = max(len(axes) for _, axes in operands)
    by_depth = [[padded(axes, depth)[axis] for _, axes in operands] for axis in range(-depth, 0)]
    owners = rearrange([np.full(array.shape, number) for number, array in enumerate(arrays, 1)])
    places = [rearrange([_places(array.shape, axis) for array in arrays]) for axis in range(-depth, 0)]
    found = []
    is_reordered: set[tuple[int, int]] = set()
    for number, owner in enumerate(owners):
        own_places = [each[number] for each in places]
        kept = _kept_axes(owner, own_places, by_depth)
        axes = []
        for out, sources in enumerate(kept):
            wanted = leader(by_depth[level][k] for level, k in sources)
            for level, k in set(sources) - is_reordered:
                order = match(by_depth[level][k], wanted, "an operand")
                arrays[k] = arrays[k] if order is None else arrays[k].take(order, level - depth)
            is_reordered.update(sources)
            axes.append(wanted.behind_function if wanted else _trace(owner, own_places, by_depth, out, kept))
        found.append(tuple(axes))
    return list(zip(rearrange(arrays), found, strict=True))


def _places(shape: tuple[int, ...], axis: int) -> Any:
    """Each entry's position along an axis, which is counted from the end."""
    along = np.arange(shape[axis]).reshape(-1, *(1,) * (-axis - 1)) if len(shape) >= -axis else 0
    return np.broadcast_to(along, shape)


def _kept_axes(owner: Any, places: list[Any], by_depth: list[list[Labels | None]]) -> list[list[tuple[int, int]]]:
    """For each axis of a result: the operands' labelled axes that run along it unchanged, by level and operand."""
    count = len(by_depth[0]) + 1
    is_present = np.bincount(np.ravel(owner), minlength=count)[1:] > 0
    kept: list[list[tuple[int, int]]] = [[] for _ in range(np.ndim(owner))]
    for out, sources in enumerate(kept):
        along = _places(owner.shape, out - owner.ndim)
        for level, labels in enumerate(by_depth):
            is_still = is_present & (np.bincount(owner[places[level] != along], minlength=count)[1:] == 0)
            is_whole = [each is not None and len(each) == owner.shape[out] for each in labels]
            # An axis of length one might be any other of that length.
            if owner.shape[out] > 1 or level - len(by_depth) == out - owner.ndim:
                sources.extend((level, k) for k in np.flatnonzero(is_still & is_whole).tolist())
    return kept


def _trace(
    owner: Any, places: list[Any], by_depth: list[list[Labels | None]], out: int, kept: list[list[tuple[int, int]]]
) -> Labels | None:
    """Where the entries along one axis of a result came from. Several labels form a tuple, as in a MultiIndex."""
    if not owner.size:
        return None
    line = tuple(slice(None) if axis == out else owner.shape[axis] // 2 for axis in range(owner.ndim))
    taken = {source for sources in kept for source in sources}
    columns = []
    for level, labels in enumerate(by_depth):
        entries = zip((owner[line] - 1).tolist(), places[level][line].tolist(), strict=True)
        names = [
            own.names[at] if k >= 0 and (level, k) not in taken and (own := labels[k]) else None for k, at in entries
        ]
        if len(set(names) - {None}) > 1:
            columns.append(names)
    if not columns:
        return None
    return Labels(columns[0] if len(columns) == 1 else zip(*columns, strict=True)).moved()

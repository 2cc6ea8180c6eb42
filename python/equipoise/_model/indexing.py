"""Keys in brackets, in `loc` and in `iloc`: the positions that they mean, and the labels that their results keep."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .. import _labels
from .axis import Axes, Labels, axes_of, padded
from .labels import facing

Reader = Callable[[Any, Labels | None], Any]
"""Turns the key of one axis into positions."""

_SAY_WHICH = "write .loc[…] for labels, or .iloc[…] for positions"


def _is_whole(key: Any) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


def by_position(key: Any, labels: Labels | None) -> Any:
    if isinstance(key, str):
        raise TypeError(f"iloc takes positions, not the label {key!r}; write .loc[…]")
    return key


def by_label(key: Any, labels: Labels | None) -> Any:
    """As in pandas, a slice includes its end. Along an axis without labels, the positions are the labels."""
    if isinstance(key, slice):
        start, stop = (None if end is None else by_label(end, labels) for end in (key.start, key.stop))
        if stop is not None:
            stop = stop + 1 if (key.step or 1) > 0 else stop - 1 if stop else None
        return slice(start, stop, key.step)
    if isinstance(key, list | np.ndarray | range):
        entries = key.tolist() if isinstance(key, np.ndarray) else key
        return (
            np.array([by_label(each, labels) for each in entries], int)
            if np.iterable(entries)
            else by_label(entries, labels)
        )
    position = labels.find(key) if labels else key if _is_whole(key) and key >= 0 else None
    if position is None:
        axis = "this axis" if labels is None or labels.title is None else f"the axis {labels.title!r}"
        raise KeyError(f"{key!r} is not a label of {axis}")
    return position


def by_either(key: Any, labels: Labels | None) -> Any:
    """Whole numbers are labels first, alone or in a list, and positions first in an array or a slice."""
    if isinstance(key, list):
        return [by_either(each, labels) for each in key]
    if isinstance(key, slice):
        return _either_slice(key, labels)
    if isinstance(key, np.ndarray | range):
        key = np.asarray(key)
        if key.dtype.kind in "OUSM":
            return by_label(key, labels)
        if labels is None or labels.is_numbering or not key.size or labels.find(key.flat[0]) is None:
            return key
        found = [labels.find(each) for each in key.ravel().tolist()]
        return key if None in found else _choose(key, np.array(found).reshape(key.shape), len(labels), True)
    if labels is None or (position := labels.find(key)) is None:
        return by_label(key, labels) if isinstance(key, str) else key
    return (
        _choose(key, position, len(labels), labels.prefers_positions)
        if _is_whole(key) and key != position
        else position
    )


def _choose(key: Any, found: Any, length: int, prefers_positions: bool) -> Any:
    """For whole numbers that are the labels at the positions `found`."""
    if not np.all((-length <= key) & (key < length)):
        return found
    for odd in np.extract(key % length != found, key)[:1]:
        reading = "position" if prefers_positions else "label"
        _labels.warn(f"{odd} is both a label and a position of this axis, and is read as a {reading}; {_SAY_WHICH}")
    return key if prefers_positions else found


def _either_slice(key: slice, labels: Labels | None) -> slice:
    ends = [end for end in (key.start, key.stop) if end is not None]
    if not all(map(_is_whole, ends)):
        found: slice = by_label(key, labels)
        return found
    if labels is None or not ends or labels.is_numbering:
        return key
    for end in ends:
        if end > len(labels) and labels.find(end) is not None:
            raise IndexError(f"a slice in brackets goes by position, but {end} is a label beyond those; {_SAY_WHICH}")
    positions = range(len(labels))
    if all(labels.find(end) is not None for end in ends) and positions[key] != positions[by_label(key, labels)]:
        _labels.warn(
            f"a slice that ends in {ends[0]} could be of labels or positions, and is read as positions; {_SAY_WHICH}"
        )
    return key


def _unwrapped(key: Any, axes: Axes) -> Any:
    """A pandas key, or a list of truths, as an array. A mask is brought into the order of the axes that it covers."""
    own = axes_of(key)
    if own or (hasattr(key, "to_numpy") and np.ndim(key)):
        array = key.to_numpy()
        return facing(array, own, axes[: len(own)], "the mask") if array.dtype.kind == "b" else array
    return np.array(key) if isinstance(key, list) and key and isinstance(key[0], bool | np.bool_) else key


def _is_mask(key: Any) -> bool:
    return isinstance(key, bool | np.bool_) or (isinstance(key, np.ndarray) and key.dtype.kind == "b")


def _width(key: Any) -> int:
    """The number of axes that a part of a key takes."""
    if key is None or key is Ellipsis or isinstance(key, int | str | slice):
        return int(not (key is None or key is Ellipsis or isinstance(key, bool)))
    return np.ndim(key) if _is_mask(key) or getattr(key, "columns", None) is not None else 1


def resolve(key: Any, shape: tuple[int, ...], axes: Axes, read: Reader) -> tuple[Any, Axes]:
    """The key as NumPy takes it, and the labels of its result."""
    axes = padded(axes, len(shape))
    is_single = not isinstance(key, tuple) or (len(axes) == 1 and axes[0] is not None and axes[0].find(key) is not None)
    parts = [key] if is_single else list(key)
    kept: list[Labels | None] = []
    # NumPy joins the axes that arrays index, and single numbers count among those.
    joined: list[tuple[int, int, Any, Labels | None]] = []
    axis = 0
    for at, part in enumerate(parts):
        if part is Ellipsis:
            count = max(len(shape) - sum(map(_width, parts)), 0)
            kept += axes[axis : axis + count]
            axis += count
        elif part is None:
            kept.append(None)
        elif axis < len(shape):
            labels = axes[axis]
            part = part if isinstance(part, int | str | slice) else _unwrapped(part, axes[axis:])
            parts[at] = part = part if _is_mask(part) else read(part, labels)
            if isinstance(part, slice):
                kept.append(labels and labels.indexed(part))
            else:
                joined.append((at, len(kept), part, labels))
            axis += _width(part)
    kept += axes[axis:]
    if any(axes) and not all(_is_whole(each[2]) for each in joined):
        is_adjacent = joined[-1][0] - joined[0][0] == len(joined) - 1
        place = joined[0][1] if is_adjacent else 0
        kept[place:place] = _joined_axes([each[2:] for each in joined])
    is_placed = any(part is None for part in parts)
    return tuple(parts), tuple(each and each.placed() for each in kept) if is_placed else tuple(kept)


def _takes_partial_keys(labels: Labels | None) -> bool:
    """Tuples and times do."""
    return bool(labels and labels.titles and (labels.is_tuples or hasattr(labels.index, "freq")))


def _by_pandas(key: Any, labels: Labels) -> Any:
    """The positions that pandas selects by a partial key, as a Series or a number. None for whole labels, or a mask."""
    key = _unwrapped(key, (labels,))
    if _is_mask(key):
        return None
    with suppress(KeyError):
        if not (labels.is_tuples and isinstance(key, str)):
            by_label(key, labels)
            return None
    try:
        return labels.places.loc[key]
    except KeyError as error:
        parts = zip(
            key if isinstance(key, tuple) else [key], labels.titles, getattr(labels.index, "levels", ()), strict=False
        )
        for part, title, level in parts:
            if np.isscalar(part) and part not in level:
                raise KeyError(f"{part!r} is not a label of the level {title!r}") from None
        raise KeyError(f"no label of this axis fits {key!r}") from error


def select(array: Any, axes: Axes, key: Any, read: Reader) -> tuple[Any, Axes]:
    """The entries that a key picks, and their labels."""
    parts = list(key) if isinstance(key, tuple) else [key]
    is_plain = any(part is None or part is Ellipsis for part in parts)
    if read is by_label and not is_plain and any(map(_takes_partial_keys, axes)):
        parts = [key] if array.ndim == 1 and axes[0] and axes[0].is_tuples else parts
        for axis, (part, labels) in enumerate(zip(parts, axes, strict=False)):
            if not (labels and _takes_partial_keys(labels)) or (found := _by_pandas(part, labels)) is None:
                continue
            if np.ndim(found):
                array = array.take(found.to_numpy(), axis)
                axes = (*axes[:axis], labels.with_names(found.index), *axes[axis + 1 :])
            parts[axis] = slice(None) if np.ndim(found) else labels.names[found]
            key = tuple(parts)
    key, axes = resolve(key, array.shape, axes, read)
    return array[key], axes


def places(shape: tuple[int, ...], axes: Axes, key: Any, read: Reader) -> tuple[Any, Axes]:
    """Like `resolve`, for assigning to what `select` picks. Only a partial key takes time for all entries."""
    with suppress(KeyError):
        found, kept = resolve(key, shape, axes, read)
        if read is not by_label or sum(map(_width, found)) <= len(shape):
            return found, kept
    positions, kept = select(np.arange(math.prod(shape)).reshape(shape), axes, key, read)
    return np.unravel_index(positions, shape), kept


def _joined_axes(keys: list[tuple[Any, Labels | None]]) -> list[Labels | None]:
    """An axis of the result has labels if one key alone runs along it, as in x[rows, 0] and with np.ix_."""
    arrays = [
        (np.flatnonzero(key), labels if np.ndim(key) == 1 else None) if _is_mask(key) else (np.asarray(key), labels)
        for key, labels in keys
    ]
    ndim = max(array.ndim for array, _ in arrays)
    axes: list[Labels | None] = []
    for axis in range(-ndim, 0):
        present = [(array, labels) for array, labels in arrays if array.ndim >= -axis]
        running = present if len(present) == 1 else [each for each in present if each[0].shape[axis] > 1]
        found = _picked(*running[0], axis) if len(running) == 1 else None
        axes.append(found and (found if len(keys) == 1 else found.behind_function))
    return axes


def _picked(key: Any, labels: Labels | None, axis: int) -> Labels | None:
    """None for a key that runs along other axes too, or that NumPy is going to refuse."""
    if not (labels and key.dtype.kind in "iu" and 0 < key.size == key.shape[axis]):
        return None
    return labels.indexed(key.ravel().astype(int) % len(labels))

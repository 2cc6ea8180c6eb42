"""Which axis each axis of an operand meets. By default that is the one that it faces in NumPy's broadcasting.

It meets another if its labels fit only that one, or if it goes by name. It is spread over an axis of tuples if it has
the name of one of their levels. `labels` then matches the entries along the axes that meet.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _labels
from .axis import Axes, Labels, Meeting, Order, Source, padded


class Frame(NamedTuple):
    """The axes that an operand meets, with their lengths."""

    axes: Axes
    shape: tuple[int, ...]


Targets = list[int | None]
"""For each axis of an operand, the frame's axis that it meets. None if it is a new one."""


def _is_level_of(own: Labels, tuples: Labels | None) -> bool:
    """Whether the tuples look up their entries in `own`."""
    if not (tuples and tuples.is_tuples and own.titles):
        return False
    if own.titles == tuples.titles:
        # Slices of one variable, as in x[1:] - x[:-1] and x - x[:1], go by position.
        is_single_entry = len(own) == 1 and own.source is Source.VARIABLE
        if len(own) == len(tuples) or is_single_entry or Order.MOVED in (own.order, tuples.order):
            return False
    return all(title is not None and tuples.titles.count(title) == 1 for title in own.titles)


def _are_unrelated(own: Labels, other: Labels) -> bool:
    """For axes of different names whose labels don't fit. Whole numbers overlap by chance, but other labels don't."""
    are_numbers = all(isinstance(each.names[0], int | np.integer) for each in (own, other))
    return are_numbers or own.positions.keys().isdisjoint(other.positions)


def _target(own: Labels, facing: int, frame: Frame, name: str) -> int | None:
    """`facing` is negative for an axis that comes before all of the frame's."""
    faced = frame.axes[facing] if facing >= 0 else None
    if own.order is Order.MOVED or (faced and faced.order is Order.MOVED):
        return facing
    others = {at: each for at, each in enumerate(frame.axes) if each and each.order is not Order.MOVED}
    has_title = any(title is not None for title in own.titles)
    namesakes = [at for at, each in others.items() if has_title and each.titles == own.titles]
    if not namesakes and (tuples := [at for at, each in others.items() if _is_level_of(own, each)]):
        return facing if facing in tuples else tuples[-1]
    namesake = namesakes[0] if len(namesakes) == 1 else None
    if facing in namesakes:
        return facing
    if namesake is not None and Meeting.BY_NAME in (own.meeting, others[namesake].meeting):
        return namesake

    is_apart = bool(faced and has_title and any(title is not None for title in faced.titles) and namesake is None)

    # Without labels, the axis that it faces is met by position, as long as NumPy allows that.
    is_broadcast = facing >= 0 and faced is None and (len(own) == 1 or frame.shape[facing] in (1, len(own)))
    is_only_numbered = own.is_numbering and own.source < Source.VARIABLE and not has_title
    if is_only_numbered or is_broadcast or (faced and own.fits(faced)):
        is_doubtful = namesake is not None and Meeting.PLACED not in (own.meeting, others[namesake].meeting)
        if is_doubtful and namesake is not None and frame.shape[facing] > 1 and own.fits(others[namesake]):
            met = f"the axis {faced.title!r}" if faced and faced.title is not None else "another axis"
            _labels.warn(
                f"the axis {own.title!r} of {name} meets {met} by its position, although an axis of its own name is "
                "there. To meet that one, move it there with .T or [:, None], or give a DataArray; to keep the "
                "position, write .values"
            )
        elif faced and is_apart and (own.is_from_xarray or faced.is_from_xarray):
            _labels.warn(
                f"the axis {own.title!r} of {name} meets the axis {faced.title!r}, which has the same labels, where "
                "xarray would form all combinations. Give both one name, or add an axis with [:, None]"
            )
        return facing
    fitting = [at for at, each in others.items() if own.fits(each)]
    if namesake in fitting or len(fitting) == 1:
        return namesake if namesake in fitting else fitting[0]
    if fitting and faced and len(faced) != len(own):
        raise ValueError(f"the labels of {name} fit {len(fitting)} axes; give its axis the name of the one to meet")
    # As in xarray, two named axes that have nothing in common give all combinations.
    if is_apart and faced and Meeting.BY_NAME in (own.meeting, faced.meeting):
        return None if _are_unrelated(own, faced) else facing
    return facing


def targets(axes: Axes, frame: Frame, name: str) -> Targets | None:
    """None if every axis simply meets the one that it faces. The operand's `axes` are padded."""
    facing = range(len(frame.axes) - len(axes), len(frame.axes))
    found: Targets = [
        at if own is None or (at >= 0 and own is frame.axes[at]) else _target(own, at, frame, name)
        for own, at in zip(axes, facing, strict=True)
    ]
    is_spread = [
        bool(own and at is not None and at >= 0 and _is_level_of(own, frame.axes[at]))
        for own, at in zip(axes, found, strict=True)
    ]
    if found == list(facing) and not any(is_spread):
        return None
    # An axis gives way to one that has come to its place by name or by labels.
    claimed = {at for k, at in enumerate(found) if at != facing[k] or is_spread[k]}
    stays = [at == facing[k] and not is_spread[k] for k, at in enumerate(found)]
    found = [None if at is None or at < 0 or (stays[k] and at in claimed) else at for k, at in enumerate(found)]
    plain = [at for k, at in enumerate(found) if at is not None and not is_spread[k]]
    if len(set(plain)) < len(plain):
        raise ValueError(f"two axes of {name} have the labels of the same axis; name them, or write .values")
    return found


def _spread(own: Labels, tuples: Labels, name: str) -> Any:
    """For each tuple, the position in `own` of its labels on the levels that `own` has."""
    index, what = tuples.index, " and ".join(map(repr, own.titles))
    if not own.is_unique:
        twice = own.index[own.index.duplicated()][0]
        raise ValueError(f"{name} repeats the label {twice!r} of the level {what}, so it can't be spread over tuples")
    others = [level for level, title in enumerate(tuples.titles) if title not in own.titles]
    wanted = index.droplevel(others) if others else index
    wanted = wanted.reorder_levels(own.titles) if own.is_tuples else wanted
    positions = own.index.get_indexer_for(wanted)
    for missing in np.flatnonzero(positions < 0)[:1]:
        raise ValueError(f"{name} lacks the label {wanted[missing:].tolist()[0]!r} of the level {what}; reindex it")
    return positions


def laid_out(array: Any, axes: Axes, found: Targets, frame: Frame, name: str) -> tuple[Any, Axes]:
    """The operand with one axis for each of the frame's, of length one where it has none. No target is None."""
    sources: list[Any] = [[k for k, at in enumerate(found) if at == own] for own in range(len(frame.axes))]
    array = array.transpose([k for group in sources for k in group])
    new_axes: list[Labels | None] = []
    for at, (group, met) in enumerate(zip(sources, frame.axes, strict=True)):
        own = [labels for k in group if (labels := axes[k])]
        if met and own and _is_level_of(own[0], met):
            array = array[(slice(None),) * at + tuple(_spread(labels, met, name) for labels in own)]
            new_axes.append(met)
        else:
            array = array if group else np.expand_dims(array, at)
            new_axes.append(axes[group[0]] if group else None)
    return array, tuple(new_axes)


def _rank(array: Any, axes: Axes) -> tuple[int, int, bool, Source]:
    """The operand of the highest rank lends its axes to the result."""
    levels = [max(len(each.titles), 1) if each else 1 for each in padded(axes, array.ndim)]
    is_by_name = any(each and each.meeting is Meeting.BY_NAME for each in axes)
    source = max((each.source for each in axes if each), default=Source.DATA)
    return sum(levels), max(levels, default=0), not is_by_name, source


def _is_plain(axes: Axes) -> bool:
    """Whether there is no choice of axes: at most one, which is not of tuples and doesn't go by name."""
    return len(axes) < 2 and not any(each and (each.is_tuples or each.meeting is Meeting.BY_NAME) for each in axes)


def together(operands: Sequence[tuple[Any, Axes]], name: str) -> Sequence[tuple[Any, Axes]]:
    """The operands of an elementwise operation, arranged so that axes that meet face each other."""
    labelled = [operand for operand in operands if operand[1]]
    if len(labelled) < 2 or all(_is_plain(axes) for _, axes in labelled):
        return operands
    host = max(labelled, key=lambda operand: _rank(*operand))
    frame = Frame(padded(host[1], host[0].ndim), host[0].shape)
    chosen = [
        targets(padded(operand[1], operand[0].ndim), frame, name) if operand[1] and operand is not host else None
        for operand in operands
    ]
    if all(found is None for found in chosen):
        return operands

    count, placed = len(frame.axes), []
    for (array, axes), found in zip(operands, chosen, strict=True):
        axes = padded(axes, array.ndim)
        found = found or [at if at >= 0 else None for at in range(count - array.ndim, count)]
        for k in (k for k, at in enumerate(found) if at is None):
            own, added = axes[k], enumerate(frame.axes[count:], count)
            found[k] = next((at for at, each in added if own and each and each.titles == own.titles), len(frame.axes))
            if found[k] == len(frame.axes):
                frame = Frame((*frame.axes, own), (*frame.shape, array.shape[k]))
        placed.append((array, axes, found))
    laid = [laid_out(*operand, frame, name) for operand in placed]
    if len(frame.axes) == count:
        return laid
    # With new axes, all come in the order in which the operands bring them.
    order = list(dict.fromkeys(at or 0 for _, _, found in placed for at in found))
    return [(array.transpose(order), tuple(axes[at] for at in order)) for array, axes in laid]


def _unstacked(array: Any, axes: Axes, frame: Frame, name: str) -> tuple[Any, Axes]:
    """A last axis of tuples, whose levels are all axes of the frame, as those axes."""
    tuples, by_title = axes[-1], {each.title: each for each in frame.axes if each and each.title is not None}
    if not (tuples and tuples.is_tuples and all(title in by_title for title in tuples.titles)):
        return array, axes
    own = tuple(by_title[title].by_name() for title in tuples.titles)
    grid = Labels(type(tuples.index).from_product([each.index for each in own]))
    positions = _spread(tuples, grid, name).reshape([len(each) for each in own])
    return array[..., positions], (*axes[:-1], *own)


def within(array: Any, axes: Axes, frame: Frame, name: str) -> tuple[Any, Axes]:
    """A value for an array whose axes are given, arranged to face them. Axes that meet none of them come first."""
    if not (any(axes) and any(frame.axes)) or (_is_plain(axes) and _is_plain(frame.axes)):
        return array, axes
    frame = Frame(padded(frame.axes, len(frame.shape)), frame.shape)
    array, axes = _unstacked(array, padded(axes, array.ndim), frame, name)
    found = targets(axes, frame, name)
    if found is None:
        return array, axes
    new = [k for k, at in enumerate(found) if at is None]
    frame = Frame((*(axes[k] for k in new), *frame.axes), (*(array.shape[k] for k in new), *frame.shape))
    return laid_out(
        array, axes, [new.index(k) if at is None else len(new) + at for k, at in enumerate(found)], frame, name
    )

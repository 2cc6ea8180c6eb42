"""The labels along one axis of an expression, with the name of the axis or the names of its levels."""

from __future__ import annotations

import copy
import sys
from collections.abc import Iterable
from enum import Enum, IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from .. import _extras, _labels


class Source(IntEnum):
    """Where two orders meet, that of the higher source is kept."""

    DATA = 0
    PARAMETER = 1
    VARIABLE = 2


class Order(Enum):
    DECLARED = "as the user declared them"
    INDEXED = "as an index has rearranged them"
    MOVED = "where the entries came from, after a function such as np.roll has given them new places"


class Meeting(Enum):
    """What an axis meets if its labels fit the axis that it faces, but it bears the name of another."""

    DOUBTFUL = "the one that it faces, with a warning"
    PLACED = "the one that it faces, since the user has transposed it or added an axis"
    BY_NAME = "the one of its name, as in xarray"


class Labels:
    """The labels along one axis. Those from pandas stay in their index, which then does the matching."""

    def __init__(self, names: Iterable[Any], source: Source = Source.DATA, order: Order = Order.DECLARED) -> None:
        self.source, self.order, self.meeting = source, order, Meeting.DOUBTFUL
        self.prefers_positions = False
        """True behind a function such as np.copy or np.stack: a whole number in brackets is then a position first."""
        self.titles: tuple[Any, ...] = ()
        """For labels from pandas: the name of each level, which may be None."""
        self.is_from_xarray = False
        self.has_index = isinstance(names, getattr(sys.modules.get("pandas"), "Index", ()))
        given: Any = names
        if self.has_index:
            self.index, self.titles = given, tuple(given.names)
        else:
            self.names = given = list(names)
        self._length = len(given)

    def __len__(self) -> int:
        return self._length

    @cached_property
    def names(self) -> list[Any]:
        names: list[Any] = self.index.tolist()
        return names

    @cached_property
    def index(self) -> Any:
        pandas = _extras.require("pandas", "pandas", "a table or a level of labels")
        if len(self.titles) > 1:
            return pandas.MultiIndex.from_tuples(self.names, names=self.titles)
        return pandas.Index(self.names, name=self.title, tupleize_cols=False)

    @cached_property
    def positions(self) -> dict[Any, int]:
        """The first of each label."""
        return {name: len(self) - 1 - back for back, name in enumerate(reversed(self.names))}

    @cached_property
    def places(self) -> Any:
        """The positions as a pandas Series by label."""
        index = self.index
        return sys.modules["pandas"].Series(np.arange(len(self)), index)

    @property
    def title(self) -> Any:
        """The name of an axis of one level."""
        return self.titles[0] if len(self.titles) == 1 else None

    @property
    def is_tuples(self) -> bool:
        return len(self.titles) > 1

    @property
    def is_unique(self) -> bool:
        return bool(self.index.is_unique) if self.has_index else len(self.positions) == len(self)

    @cached_property
    def is_numbering(self) -> bool:
        return not self.is_tuples and all(
            isinstance(name, int | np.integer) and name == at for at, name in enumerate(self.names)
        )

    def but(self, **changes: Any) -> Labels:
        """The same labels, with other attributes."""
        if all(getattr(self, key) == value for key, value in changes.items()):
            return self
        changed = copy.copy(self)
        vars(changed).pop("behind_function", None)
        vars(changed).update(changes)
        return changed

    def with_names(self, names: Iterable[Any]) -> Labels:
        """Other labels for the same axis."""
        found = Labels(names, self.source, self.order)
        found.prefers_positions, found.meeting = self.prefers_positions, self.meeting
        found.titles = found.titles or self.titles
        return found

    @cached_property
    def behind_function(self) -> Labels:
        return self.but(prefers_positions=True)

    def moved(self) -> Labels:
        return self.but(order=Order.MOVED, prefers_positions=True)

    def by_name(self) -> Labels:
        return self.but(meeting=Meeting.BY_NAME) if any(title is not None for title in self.titles) else self

    def placed(self) -> Labels:
        return self.but(meeting=Meeting.PLACED) if self.title is not None else self

    def find(self, label: Any) -> int | None:
        try:
            return self.positions.get(label)
        except TypeError:
            return None

    def indexed(self, key: Any) -> Labels:
        """By a slice or by a vector of positions."""
        is_slice = isinstance(key, slice)
        is_in_order = (key.step or 1) > 0 if is_slice else bool((np.diff(key) > 0).all())
        if is_in_order and len(range(len(self))[key] if is_slice else key) == len(self):
            return self
        if self.has_index:
            found = self.with_names(self.index[key])
        else:
            found = self.with_names(self.names[key] if is_slice else [self.names[at] for at in key.tolist()])
        found.order = Order.INDEXED if self.order is Order.DECLARED and not is_in_order else self.order
        return found

    def with_levels_of(self, other: Labels) -> Labels:
        """The same tuples with their levels in the other's order, if both have the same named levels."""
        is_shuffled = self.is_tuples and self.titles != other.titles and None not in self.titles
        if is_shuffled and len(self.titles) == len(other.titles) and set(self.titles) == set(other.titles):
            return self.with_names(self.index.reorder_levels(other.titles))
        return self

    def equals(self, other: Labels) -> bool:
        if self is other or len(self) != len(other):
            return self is other
        return bool(self.index.equals(other.index)) if self.has_index and other.has_index else self.names == other.names

    def permutation_to(self, wanted: Labels) -> Any:
        """The positions here of the labels in `wanted`, if both have the same labels once each. Otherwise None."""
        if len(self) != len(wanted) or not (self.is_unique and wanted.is_unique):
            return None
        if self.has_index and wanted.has_index and len(self.titles) == len(wanted.titles):
            order = self.index.get_indexer_for(wanted.index)
            return order if len(order) == len(self) and (order >= 0).all() else None
        is_same_set = self.positions.keys() == wanted.positions.keys()
        return [self.positions[label] for label in wanted.names] if is_same_set else None

    def fits(self, other: Labels) -> bool:
        return self.equals(other) or self.permutation_to(other) is not None

    def stored(self) -> Any:
        """Plain data, which doesn't need pandas to open."""
        if not self.titles:
            return self.names
        is_by_name = self.meeting is Meeting.BY_NAME
        return {"names": self.names, "titles": self.titles, "by_name": is_by_name, "xarray": self.is_from_xarray}

    @staticmethod
    def restored(stored: Any, source: Source) -> Labels:
        if not isinstance(stored, dict):
            return Labels(stored, source)
        found = Labels(stored["names"], source).but(titles=stored["titles"], is_from_xarray=stored["xarray"])
        return found.by_name() if stored["by_name"] else found


Axes = tuple[Labels | None, ...]
"""The labels along each axis, where it has them. It is empty if none has."""


def axes_of(value: Any, source: Source = Source.DATA) -> Axes:
    """Those of a pandas object or a DataArray."""
    axes = [Labels(index, source) if len(index) else None for index in _labels.indexes_of(value)]
    if axes and _labels.is_data_array(value):
        return tuple(each and each.by_name().but(is_from_xarray=True) for each in axes)
    return tuple(axes)


def padded(axes: Axes, ndim: int) -> Axes:
    return (None,) * (ndim - len(axes)) + axes


def axis_named(axes: Axes, title: Any, argument: str, in_levels: bool = False) -> int:
    """The position of the one axis that has this name or, with `in_levels`, a level of this name."""
    found = [at for at, each in enumerate(axes) if each and title in each.titles and (in_levels or not each.is_tuples)]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"{argument} must name one axis, but {len(found)} are named {title!r}; give its position")
    if any(each and title in each.titles for each in axes):
        raise ValueError(f"{argument} names {title!r}, which is a level of tuples and not an axis; write groupby")
    known = ", ".join(repr(own) for each in axes if each for own in each.titles if own is not None)
    advice = f"it has {known}" if known else "declare the variable on a pandas Index with a name"
    raise ValueError(f"{argument} names {title!r}, but the expression has no such axis or level; {advice}")

"""What pandas does with labels: groups of tuples, and new labels for an axis."""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import _arrays
from ..axis import Labels, Order, Source, axis_named, padded
from ..expression import FUNCTIONS, METHODS, Expression, lift
from ..labels import fitted
from ..placement import Frame


class Groups:
    """The entries of an expression that share their labels on some levels. The groups are sorted, as in pandas."""

    def __init__(self, of: Expression, level: Any) -> None:
        levels = list(level) if isinstance(level, list | tuple) else [level]
        if not levels or not all(isinstance(each, str) for each in levels):
            raise TypeError(f"groupby takes the name of a level or a list of those, not {type(level).__name__}")
        found = {axis_named(of._axes, each, "groupby", in_levels=True) for each in levels}
        if len(found) > 1 or len(set(levels)) < len(levels):
            raise ValueError(f"groupby takes different levels of one axis, not {levels}")
        self._of, self._axis = of, found.pop()
        own: Any = of._axes[self._axis]
        grouped = own.places.groupby(level=levels if len(levels) > 1 else levels[0], dropna=False, observed=True)
        sizes = grouped.size()
        self._labels = Labels(sizes.index, min(own.source, Source.PARAMETER)).by_name()
        self._sizes = sizes.to_numpy()
        self._members = np.argsort(grouped.ngroup().to_numpy(), kind="stable")

    def _reduced(self, name: str) -> Expression:
        """Groups of one size form a table, which one call reduces."""
        tape, entries = self._of._tape, np.moveaxis(self._of._ids, self._axis, -1)
        ids = np.zeros((*entries.shape[:-1], len(self._sizes)), np.uint32)
        starts, by_size = self._sizes.cumsum() - self._sizes, np.argsort(self._sizes)
        for groups in np.split(by_size, np.flatnonzero(np.diff(self._sizes[by_size])) + 1):
            members = self._members[starts[groups, None] + np.arange(self._sizes[groups[0]])]
            ids[..., groups] = FUNCTIONS[name](Expression(tape, entries[..., members]), -1)._ids
        axes = (self._labels if at == self._axis else each for at, each in enumerate(self._of._axes))
        return Expression(tape, np.moveaxis(ids, -1, self._axis), tuple(axes))

    def sum(self) -> Expression:
        return self._reduced("sum")

    def mean(self) -> Expression:
        return self._reduced("mean")

    def prod(self) -> Expression:
        return self._reduced("prod")

    def max(self) -> Expression:
        return self._reduced("max")

    def min(self) -> Expression:
        return self._reduced("min")


def _reindex(a: Expression, labels: Any, fill_value: Any) -> Expression:
    wanted = Labels(labels if hasattr(labels, "nlevels") else _arrays.sequence(labels, "the labels of reindex"))
    axes = padded(a._axes, a.ndim)
    is_named = any(title is not None for title in wanted.titles)
    axis = next((at for at, each in enumerate(axes) if is_named and each and set(each.titles) == set(wanted.titles)), 0)
    own = axes[axis] if axes else None
    if own is None or not own.is_unique or own.order is Order.MOVED:
        raise ValueError("reindex needs an expression whose axis has labels that differ from each other")
    if not is_named:
        wanted = own.with_names(wanted.names)
    if own.is_tuples != wanted.is_tuples:
        raise ValueError("reindex takes labels with the levels of the axis; an operator spreads a level over tuples")
    is_shuffled = own.is_tuples and set(own.titles) == set(wanted.titles) and own.titles != wanted.titles
    positions = (own.index.reorder_levels(wanted.titles) if is_shuffled else own.index).get_indexer_for(wanted.index)
    axes = (*axes[:axis], wanted.but(source=own.source, order=Order.DECLARED, meeting=own.meeting), *axes[axis + 1 :])
    ids, filling = a._ids.take(positions, axis), lift(a._tape, fill_value, "fill_value")
    filled = fitted(filling._ids, filling._axes, Frame(axes, ids.shape), "fill_value")
    is_missing = (positions < 0).reshape(-1, *(1,) * (a.ndim - axis - 1))
    return Expression(a._tape, np.where(is_missing, filled, ids), axes)


METHODS.update(groupby=Groups, reindex=_reindex)

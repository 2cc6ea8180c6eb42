"""Matches pandas and xarray objects by label. Nothing here imports either."""

from __future__ import annotations

import sys
import warnings
from typing import Any

Labels = dict[str, list[Any]]
"""The labels along each kind of axis: "x" for the variables, "b" and "b_eq" for the rows."""


def is_data_array(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def indexes_of(value: Any) -> list[Any]:
    """The pandas index along each axis of a pandas object or a DataArray, and none for anything else."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return []
    if isinstance(value, pandas.Series | pandas.DataFrame):
        return list(value.axes)
    if not is_data_array(value):
        return []
    indexes = {dim: value.get_index(dim) for dim in value.dims}
    return [index if index.nlevels > 1 else index.rename(dim) for dim, index in indexes.items()]


def axes_of(value: Any) -> list[list[Any]]:
    return [index.tolist() for index in indexes_of(value)]


def taken(value: Any, order: Any, axis: int) -> Any:
    return value.isel({value.dims[axis]: order}) if is_data_array(value) else value.take(order, axis=axis)


def order_of(given: list[Any], wanted: list[Any], name: str) -> list[int] | None:
    """The positions in `given` of the labels in `wanted`, or None if it must go by position."""
    if given == wanted or len(given) != len(wanted):
        return None
    positions = {label: position for position, label in enumerate(given)}
    shared = positions.keys() & set(wanted)
    if len(shared) == len(given):
        return [positions[label] for label in wanted]
    if shared:
        odd = next((label for label in given if label not in shared), None)
        reason = "has repeated labels" if odd is None else f"has labels such as {odd!r} that the other data lack"
        warn(f"{name} {reason}, so it is matched by position")
    return None


def warn(text: str) -> None:
    """At the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(
        ("equipoise.", "pandas.", "xarray.")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, UserWarning, stacklevel=level)


def matched(value: Any, name: str, kinds: tuple[str | None, ...], known: Labels) -> Any:
    """`value` with each axis in the order of the `known` labels of its kind. Labels of a new kind join `known`."""
    axes = axes_of(value)
    if len(axes) == 2 and len(kinds) == 1:
        # A vector may come as a single column or row.
        kinds = (kinds[0], None) if len(axes[1]) == 1 else (None, kinds[0])
    # Columns come first, since those of a matrix name the variables.
    for axis, (labels, kind) in reversed(list(enumerate(zip(axes, kinds[len(kinds) - len(axes) :], strict=False)))):
        if kind is None:
            continue
        # Equations may have names of their own, which then match each other.
        is_apart = set(labels).isdisjoint(known.setdefault(kind, labels))
        order = order_of(labels, known.setdefault(f"other {kind}", labels) if is_apart else known[kind], name)
        if order is not None:
            value = taken(value, order, axis)
    return value


def along(value: Any, name: str, known: Labels, *kinds: str | None) -> Any:
    """Like `matched`, for a value that brings no new labels."""
    return matched(value, name, kinds, dict(known)) if known else value

"""What bifunctions, sets and terms share: they are immutable, and described by their arguments."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from . import _arrays, _labels, _stored
from ._labels import Labels

if TYPE_CHECKING:
    from ._arrays import Array

Specified = TypeVar("Specified", bound="Specification")


def describe(value: Any) -> str:
    """A short form of an argument."""
    if isinstance(value, dict):
        return "<sparse {}×{}>".format(*value["shape"])
    if isinstance(value, np.ndarray):
        return str(value.tolist()) if value.size <= 6 else f"<array {'×'.join(map(str, value.shape))}>"
    if isinstance(value, list | tuple):
        more = [f"... {len(value) - 4} more"] if len(value) > 5 else []
        return f"[{', '.join([*map(describe, value[: 4 if more else 5]), *more])}]"
    return str(getattr(value, "__name__", None) or repr(value))


def _reordered(value: Any, order: list[int], axis: int) -> Any:
    if isinstance(value, list):
        return [_reordered(part, order, axis) for part in value]
    if isinstance(value, dict):
        return (
            value | {"indices": np.argsort(order).astype(np.uintp)[value["indices"]]} if axis else _rows(value, order)
        )
    is_along = isinstance(value, np.ndarray) and value.ndim > axis and value.shape[axis] == len(order)
    return value.take(order, axis) if is_along else value


def _rows(matrix: dict[str, Any], order: list[int]) -> dict[str, Any]:
    rows = np.argsort(order)[_arrays.row_indices(matrix)]
    entries, starts = np.argsort(rows, kind="stable"), np.r_[0, np.bincount(rows, minlength=len(order)).cumsum()]
    return matrix | {
        "indptr": starts.astype(np.uintp),
        "indices": matrix["indices"][entries],
        "data": matrix["data"][entries],
    }


class Specification:
    """`_arguments` rebuilds the object; `_functions` keeps alive what the extension refers to weakly."""

    __slots__ = ("__weakref__", "_arguments", "_functions", "_known_labels")
    _arguments: dict[str, Any]
    _functions: object
    _kind: str
    _known_labels: Labels
    _AXES: ClassVar[dict[str, tuple[str | None, ...]]] = {}
    """For each argument that may come with labels, the kind of each of its axes."""

    def __init_subclass__(cls) -> None:
        # A user's subclass is stored as the library class that it derives from.
        if cls.__module__.startswith("equipoise."):
            cls._kind = cls.__name__.lstrip("_")
            _stored.register(cls._kind, cls._load)

    @classmethod
    def _restore(cls, arguments: dict[str, Any]) -> Specification:
        return cls(**arguments)

    @classmethod
    def _load(cls, arguments: dict[str, Any], labels: Labels | None = None) -> Specification:
        loaded = cls._restore(arguments)
        loaded._known_labels = labels or {}
        return loaded

    @property
    def _labels(self) -> Labels:
        return getattr(self, "_known_labels", {})

    def _match(self, *values: Any) -> tuple[Any, ...]:
        """Puts the arguments in `_AXES` in the order of the first labels of each kind, and keeps those labels."""
        known = self._known_labels = {}
        if "pandas" not in sys.modules:
            return values
        pairs = zip(values, self._AXES.items(), strict=True)
        return tuple(_labels.matched(value, name, kinds, known) for value, (name, kinds) in pairs)

    def _point(self, value: Any, name: str) -> Array:
        # The extension copies what it is given, and a method of one's own calls this in its inner loop.
        if type(value) is np.ndarray and value.ndim == 1 and value.dtype == np.float64 and value.flags.carray:
            return value
        return _arrays.vector(_labels.along(value, name, self._labels, "x"), name)

    def _facing(self: Specified, variables: list[Any] | None, name: str) -> Specified:
        """The same object with its variables in the order of these labels, if it has the same ones."""
        own = self._labels.get("x")
        order = own and variables and _labels.order_of(own, variables, name)
        if not order:
            return self
        arguments = dict(self._arguments)
        for argument, kinds in self._AXES.items():
            for axis in (axis for axis, kind in enumerate(kinds) if kind == "x"):
                arguments[argument] = _reordered(arguments[argument], order, axis)
        return self._load(arguments, self._labels | {"x": variables or []})  # type: ignore[return-value]

    def __reduce__(self) -> tuple[Any, ...]:
        return _stored.reduce(self._kind, self._arguments, self._labels)

    def __repr__(self) -> str:
        shown = (f"{name}={describe(value)}" for name, value in self._arguments.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

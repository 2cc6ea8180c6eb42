"""An expression as an array of objects, for libraries that convert their operands."""

from __future__ import annotations

import sys
from functools import cache, wraps
from types import FrameType
from typing import Any

import numpy as np

from . import refusals
from .axis import axes_of
from .labels import facing, match


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def _outermost(frame: FrameType, libraries: tuple[str, ...]) -> FrameType:
    while frame.f_back is not None and _module(frame.f_back).startswith(libraries):
        frame = frame.f_back
    return frame


_OPERATORS = "add sub mul truediv pow matmul lt le gt ge eq ne and or"


@cache
def _teach_to_defer(data_array: type) -> None:
    def deferring(operator: Any) -> Any:
        @wraps(operator)
        def apply(self: Any, other: Any) -> Any:
            return NotImplemented if type(other).__module__.startswith("equipoise.") else operator(self, other)

        return apply

    for name in _OPERATORS.split():
        setattr(data_array, f"__{name}__", deferring(getattr(data_array, f"__{name}__")))


def let_xarray_defer() -> None:
    """Makes `data * x` call x's own operator. Unlike NumPy and pandas, xarray has no protocol that asks for this."""
    if data_array := getattr(sys.modules.get("xarray"), "DataArray", None):
        _teach_to_defer(data_array)


def is_in_xarray(caller: FrameType) -> bool:
    return _module(caller).startswith("xarray.")


def as_objects(value: Any, caller: FrameType) -> Any:
    module = _module(caller)
    # SciPy leaves S @ x to x only if x converts to a single object.
    if module.startswith("scipy.sparse"):
        return np.fromiter([value], object).reshape(())
    if module.startswith("scipy."):
        entry = _outermost(caller, ("scipy.",))
        if _module(entry).startswith(("scipy.special._logsumexp", "scipy.stats", "scipy.interpolate")):
            raise refusals.unknown(".".join([*_module(entry).split(".")[:2], entry.f_code.co_name]))
    if module.startswith("pandas.") and value._axes:
        return _for_pandas(value, caller)
    return _entries(value)


def _entries(value: Any) -> Any:
    return np.fromiter(value.values.reshape(-1), object).reshape(value.shape)


def _for_pandas(value: Any, caller: FrameType) -> Any:
    """pandas would go by position. So its product gets the rows in its own order, and its other methods must agree."""
    if caller.f_code.co_name == "dot":
        table = caller.f_locals["self"]
        order = facing(np.arange(len(value)), value._axes[:1], axes_of(table)[-1:], "the operand of @")
        # Whole rows keep the labels of their other axes.
        return np.fromiter((value.iloc[at] for at in order), object) if any(value._axes[1:]) else _entries(value)[order]
    entry = _outermost(caller, ("pandas.",))
    for own in filter(None, value._axes):
        for other in filter(None, axes_of(entry.f_locals.get("self")) if entry.f_code.co_name != "__init__" else ()):
            if own.positions.keys() == other.positions.keys() and match(own, other, "an operand") is not None:
                raise TypeError(
                    f"pandas' {entry.f_code.co_name} would match an expression by position; write an operator"
                )
    return _entries(value)

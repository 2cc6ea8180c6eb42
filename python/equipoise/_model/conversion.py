"""An expression as an array of objects, for libraries that convert their operands."""

from __future__ import annotations

from types import FrameType
from typing import Any

import numpy as np

from . import refusals
from .labels import axes_of, facing, match


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def _outermost(frame: FrameType, libraries: tuple[str, ...]) -> FrameType:
    while frame.f_back is not None and _module(frame.f_back).startswith(libraries):
        frame = frame.f_back
    return frame


def as_objects(value: Any, caller: FrameType) -> Any:
    module = _module(caller)
    # SciPy leaves S @ x to x only if x converts to a single object.
    if module.startswith("scipy.sparse"):
        return np.fromiter([value], object).reshape(())
    if module.startswith("scipy."):
        entry = _outermost(caller, ("scipy.",))
        if _module(entry).startswith(("scipy.special._logsumexp", "scipy.stats")):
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
            if own.positions.keys() == other.positions.keys() and match(own, other, "an operand"):
                raise TypeError(
                    f"pandas' {entry.f_code.co_name} would match an expression by position; write an operator"
                )
    return _entries(value)

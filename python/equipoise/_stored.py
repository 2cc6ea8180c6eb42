"""The format of pickles: a format number, the name of a kind, and plain data.

Every pickle calls `restore`, so its name and module must stay as they are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

FORMAT = 4
"""Each format only adds kinds, operations and optional data, so earlier pickles open as they are."""

_restorers: dict[str, Callable[..., Any]] = {}


def register(kind: str, restorer: Callable[..., Any]) -> None:
    _restorers[kind] = restorer


def reduce(kind: str, *data: Any) -> tuple[Any, ...]:
    """What `__reduce__` returns for an object that the restorer of `kind` rebuilds from `data`."""
    return restore, (FORMAT, kind, data)


def restore(version: int, kind: str, data: tuple[Any, ...]) -> Any:
    if version not in range(1, FORMAT + 1) or kind not in _restorers:
        raise ValueError(f"this {kind} was stored in format {version}, by a later release; upgrade equipoise")
    return _restorers[kind](*data)

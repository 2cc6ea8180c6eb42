"""What bifunctions, sets and terms share: they are immutable, and described by their arguments."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import _stored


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


class Specification:
    """`_arguments` rebuilds the object; `_functions` keeps alive what the extension refers to weakly."""

    __slots__ = ("__weakref__", "_arguments", "_functions")
    _arguments: dict[str, Any]
    _functions: object
    _kind: str

    def __init_subclass__(cls) -> None:
        # A user's subclass is stored as the library class that it derives from.
        if cls.__module__.startswith("equipoise."):
            cls._kind = cls.__name__.lstrip("_")
            _stored.register(cls._kind, cls._restore)

    @classmethod
    def _restore(cls, arguments: dict[str, Any]) -> Specification:
        return cls(**arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _stored.reduce(self._kind, self._arguments)

    def __repr__(self) -> str:
        shown = (f"{name}={describe(value)}" for name, value in self._arguments.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

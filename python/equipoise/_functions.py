"""Wraps users' functions, so that the extension gets their results in known forms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Function = Callable[..., Any]
Converter = Callable[[Any, str], Any]


def require_callable(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be callable, not {type(function).__name__}")


def wrap(function: Function, name: str, convert: Converter) -> Function:
    """The extension refers to the wrapper weakly, so its owner must keep it."""
    require_callable(function, name)
    label = f"the result of {name}"

    def call(*arguments: Any) -> Any:
        return convert(function(*arguments), label)

    call.__name__ = name
    return call


def wrap_optional(function: Function | None, name: str, convert: Converter) -> Function | None:
    return None if function is None else wrap(function, name, convert)

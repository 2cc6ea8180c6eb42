"""Wraps users' functions, so that the extension gets their results in known forms."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

Function = Callable[..., Any]
Converter = Callable[[Any, str], Any]

_MATH_ERROR = re.compile(
    r"math (domain|range) error$|expected (a (positive|nonnegative|finite) input|a number in range|argument value)"
    r"|\(34, '(Numerical result out of range|Result too large)'\)$"
)


def require_callable(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be callable, not {type(function).__name__}")


def _is_from_math(error: Exception) -> bool:
    """Whether it is a domain or range error of the `math` module, whose texts differ between Python's versions."""
    return type(error) in (ValueError, OverflowError) and _MATH_ERROR.match(str(error)) is not None


def wrap(function: Function, name: str, convert: Converter, may_be_undefined: bool = True) -> Function:
    """The extension refers to the wrapper weakly, so its owner must keep it. It returns None for an undefined value."""
    require_callable(function, name)
    label = f"the result of {name}"

    def call(*arguments: Any) -> Any:
        try:
            value = function(*arguments)
        except (ValueError, OverflowError) as error:
            if not (may_be_undefined and _is_from_math(error)):
                raise
            return None
        return convert(value, label)

    call.__name__ = name
    return call


def wrap_optional(function: Function | None, name: str, convert: Converter) -> Function | None:
    return None if function is None else wrap(function, name, convert)

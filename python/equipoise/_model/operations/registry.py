"""Registers what stands in for a NumPy function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..expression import FUNCTIONS

Function = Callable[..., Any]


def stands_for(*names: str) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        FUNCTIONS.update(dict.fromkeys(names, function))
        return function

    return register

"""Imports optional dependencies when they are needed."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        advice = f"run `pip install {package}`, or install equipoise with its `{extra}` extra"
        raise ImportError(f"{purpose} needs {package}: {advice}", name=package) from error

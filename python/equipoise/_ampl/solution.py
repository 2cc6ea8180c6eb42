"""The .sol file, as in Gay, *Hooking Your Solver to AMPL*."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core import VERSION

if TYPE_CHECKING:
    from .._model.results import ModelResult
    from .reading import NlFile

_CODES = {
    "solved": 0,
    "infeasible": 201,
    "no_solution": 201,
    "max_iter": 400,
    "time_limit": 402,
    "stopped": 403,
    "stalled": 510,
    "diverged": 510,
}
"""PATH's own. Clients take anything below 200 for a success."""
_UNBOUNDED, _UNDEFINED = 300, 503


def _code(file: NlFile, result: ModelResult) -> int:
    if result.status == "no_solution" and file.is_program:
        return _UNBOUNDED
    is_undefined = result.status == "stalled" and not np.isfinite(result.residual)
    return _UNDEFINED if is_undefined else _CODES[result.status]


def _write(path: Path, file: NlFile, message: str, code: int, x: Any, duals: Any = ()) -> None:
    """Whole or not at all."""
    options, tolerance = file.native.options
    extra = [] if tolerance is None else [tolerance]
    sizes = [file.native.row_count, len(duals), len(x), len(x)]
    numbers = [len(options) + 2 * len(extra), *options, *sizes, *extra, *map(float, duals), *map(float, x)]
    heading = [f"equipoise {VERSION}: {' '.join(message.split())}", "", "Options"]
    draft = path.with_name(f".{os.getpid()}.sol.part")
    try:
        # Clients read it in any encoding.
        draft.write_text("\n".join([*heading, *map(repr, numbers), f"objno 0 {code}", ""]), "ascii", "backslashreplace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_result(path: Path, file: NlFile, result: ModelResult) -> None:
    duals = file.duals(result) if file.is_program and result.success else np.zeros(0)
    duals = duals if np.isfinite(duals).all() else np.zeros(0)
    x = np.where(np.isfinite(result.x), result.x, file.stated.start)
    _write(path, file, f"{result.status}: {result.message}", _code(file, result), x, duals)


def write_interruption(path: Path, file: NlFile) -> None:
    _write(path, file, "interrupted; these values are the start", _CODES["stopped"], file.stated.start)

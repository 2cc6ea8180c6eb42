"""Reads a .nl file, and writes a .sol file as in Gay, *Hooking Your Solver to AMPL*.

Like all that a client's call of the command runs, this imports nothing that takes long.
"""

from __future__ import annotations

import os

from .._core import VERSION, NlFile

_REAL_SUFFIX_OF_VARIABLES = 4
_BOUND_SUFFIXES = "lower_bound_duals", "upper_bound_duals"
"""JuMP reads the prices of bounds from these."""


def contents(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read()


def parsed(path: str) -> NlFile:
    try:
        return NlFile(contents(path))
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None


def remove(path: str) -> None:
    if os.path.lexists(path):
        os.remove(path)


def write_solution(
    path: str, file: NlFile, message: str, code: int, x: list[float], duals: list[list[float]] | None = None
) -> None:
    """Whole or not at all. `duals` has those of the rows, of the lower bounds and of the upper ones."""
    (options, tolerance), count = file.options, file.variable_count
    extra = [] if tolerance is None else [tolerance]
    of_rows, *of_bounds = duals or [[]]
    sizes = [file.row_count, len(of_rows), count, count]
    numbers = [len(options) + 2 * len(extra), *options, *sizes, *extra, *of_rows, *x[:count]]
    lines = [f"equipoise {VERSION}: {' '.join(message.split())}", "", "Options", *map(repr, numbers), f"objno 0 {code}"]
    for name, prices in zip(_BOUND_SUFFIXES, of_bounds, strict=False):
        if entries := [f"{i} {price!r}" for i, price in enumerate(prices) if price]:
            lines += [f"suffix {_REAL_SUFFIX_OF_VARIABLES} {len(entries)} {len(name) + 1} 0 0", name, *entries]
    draft = os.path.join(os.path.dirname(path), f".{os.getpid()}.sol.part")
    try:
        # Clients read it in any encoding.
        with open(draft, "wb") as written:
            written.write("\n".join([*lines, ""]).encode("ascii", "backslashreplace"))
        os.replace(draft, path)
    finally:
        remove(draft)

"""The options that are Python functions, and the iteration table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from . import _arrays
from ._functions import Function, require_callable, wrap
from ._results import Result, State

if TYPE_CHECKING:
    from ._arrays import Array

_CONVERTERS = {"rho": _arrays.number, "gamma": _arrays.number, "projection": _arrays.vector}
_NEEDING_PYTHON = frozenset({"gamma", "projection", "callback", "verbose"})


def are_plain(options: dict[str, Any]) -> bool:
    """Whether `prepare` would leave them as they are."""
    return _NEEDING_PYTHON.isdisjoint(options) and not callable(options.get("rho"))


def prepare(options: dict[str, Any]) -> dict[str, Any]:
    """The options for the extension. They own the wrappers that it refers to, so the caller must keep them."""
    prepared = dict(options)
    verbose, callback = prepared.pop("verbose", False), options.get("callback")
    if verbose is not False and not isinstance(verbose, int | np.bool_):
        raise TypeError(f"verbose must be True or False, not {type(verbose).__name__}")
    if callback is not None or verbose:
        prepared["callback"] = _observer(callback, bool(verbose))
    for name, convert in _CONVERTERS.items():
        if name in options and callable(options[name]):
            prepared[name] = wrap(options[name], name, convert, may_be_undefined=name == "projection")
    return prepared


def unobserved(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in ("callback", "history", "verbose")}


def _observer(callback: Function | None, verbose: bool) -> Function:
    if callback is not None:
        require_callable(callback, "callback")

    last_stage, last_seconds = "", 0.0

    def observe(iteration: int, x: Array, residual: float, shown: tuple[float, float, str]) -> bool:
        nonlocal last_stage, last_seconds
        error, seconds, stage = shown
        # Iterations 1 to 10, then 20, 50, 100, 200 and so on, each change of stage, and one for each second.
        is_new, last_stage = stage != last_stage or seconds >= last_seconds + 1, stage
        if verbose and (is_new or iteration <= 10 or str(iteration).rstrip("0") in ("1", "2", "5")):
            last_seconds = seconds
            print(
                f"{iteration:9d}  {residual:9.2e}  {error:9.2e}  {abs(x).max():9.2e}  {seconds:8.3f}  {stage}",
                flush=True,
            )
        return callback is not None and bool(callback(State(iteration, x, residual)))

    return observe


def print_header() -> None:
    print("iteration   residual      error    max |x|   seconds  stage", flush=True)


def print_summary(result: Result) -> None:
    effort = f"{result.iterations} iterations, {result.evaluations} evaluations, {result.solve_time:.3g} s"
    print(f"{result.status}: residual {result.residual:.2e} after {effort}", flush=True)

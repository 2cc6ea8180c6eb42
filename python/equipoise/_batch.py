"""Batches: on this machine's threads, or in chunks on an executor."""

from __future__ import annotations

import warnings
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from . import _arrays, _extras, _labels
from ._results import STATUSES, BatchResult, ConvergenceWarning

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from ._arrays import Array

DATA_NAMES = ("q", "b", "b_eq", "lower", "upper")
_MOST_CHUNKS = 64
AnyBatch = TypeVar("AnyBatch", bound=BatchResult)


def axis_of(name: str) -> str:
    """The kind of labels that an argument of this name has."""
    return name if name in ("b", "b_eq") else "x"


def table(value: Any, name: str) -> Array | None:
    rows = None if value is None else _arrays.real_array(value, name)
    if rows is not None and rows.ndim != 2:
        raise ValueError(f"{name} must have one row per problem, but its shape is {rows.shape}")
    return rows


class Problems:
    """Brings the rows of pandas values into the order of the first."""

    def __init__(self) -> None:
        self._known: _labels.Labels = {}
        self.index: Any = None
        """The pandas index of the first rows that had one."""

    def matched(self, value: Any, name: str) -> Any:
        axes = _labels.axes_of(value)
        if not axes:
            return value
        self.index = _labels.indexes_of(value)[0] if self.index is None else self.index
        first, numbering = self._known.setdefault("first", axes[0]), list(range(len(axes[0])))
        if len(first) == len(numbering) and numbering not in (first, axes[0]) and set(first).isdisjoint(axes[0]):
            _labels.warn(
                f"the rows of {name} have other labels, such as {axes[0][0]!r}, so they are matched by position"
            )
        order = _labels.order_of(axes[0], first, name)
        return value if order is None else _labels.taken(value, order, 0)


def starts(x0: Any, count: int, n: int, name: str = "x0") -> Array | None:
    """One row for all problems, or one for each."""
    if x0 is None:
        return None
    given = _arrays.real_array(x0, name)
    rows = given.reshape(-1, 1) if n == 1 and given.ndim < 2 else np.atleast_2d(given)
    if rows.shape not in ((1, n), (count, n)):
        raise ValueError(
            f"{name} must have {n} entries, once or for each of {count} problems, but its shape is {given.shape}"
        )
    if not np.isfinite(rows).all():
        raise ValueError(f"{name} must be finite")
    return rows


def _solve_chunk(model: Any, data: Any, threads: int) -> Any:
    # An executor of threads doesn't copy the model, and a Solver serves one thread at a time.
    return model._copy()._native.solve_batch(data, threads, None)


def _on_executor(model: Any, data: Any, count: int, threads: int, executor: Executor, bar: Any) -> Any:
    # Chunks of at least 16 rows make the model worth sending, unless there are too few rows to share out.
    size = max(-(-count // _MOST_CHUNKS), min(16, -(-count // 8)))
    futures = []
    try:
        for first in range(0, count, size):
            rows, given = slice(first, first + size), data[1]
            chunk = model._chunk(data[0], rows), given if given is None or len(given) == 1 else given[rows]
            futures.append(executor.submit(_solve_chunk, model, chunk, threads))
        parts = []
        for future in futures:
            parts.append(future.result())
            if bar is not None:
                bar.update(len(parts[-1][1]))
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def run(
    solver: Any, data: Any, count: int, threads: int | None, executor: Executor | None
) -> tuple[Array, dict[str, Any]]:
    """The rows of numbers, flat, and the other fields of a `BatchResult`. `data` is the tables and the starts."""
    threads = None if threads is None else _arrays.count(threads, "threads")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
    progress_bar = solver._verbose and _extras.require("tqdm.auto", "progress", "a verbose batch").tqdm
    with progress_bar(total=count, unit="problem") if progress_bar else nullcontext() as bar:
        if executor is not None and count:
            solver._check_batch(data[0])
            x, codes, residual, iterations = _on_executor(solver._copy(), data, count, threads or 1, executor, bar)
        else:
            report = None if bar is None else lambda done: bar.update(done - bar.n)
            x, codes, residual, iterations = solver._native.solve_batch(data, threads, report)
    status = np.array([status.value for status in STATUSES])[codes]
    return x, {"status": status, "success": codes == 0, "residual": residual, "iterations": iterations}


def warn_of(batch: AnyBatch) -> AnyBatch:
    """Warns once, at the line that called the caller, of the rows that failed."""
    failed = np.flatnonzero(~batch.success & (batch.status != "stopped"))
    if failed.size:
        first = f"the first is row {failed[0]}, with status {batch.status[failed[0]]}"
        warnings.warn(
            f"{failed.size} of {len(batch.x)} problems were not solved; {first}", ConvergenceWarning, stacklevel=3
        )
    return batch

"""What the layers for JAX and PyTorch share: a model's solutions and their derivatives, on NumPy arrays."""

from __future__ import annotations

import math
import threading
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from .._results import STATUSES, ConvergenceWarning, SensitivityWarning
from .outputs import Outputs
from .solver import ModelSolver

if TYPE_CHECKING:
    from .._arrays import Array

    # The positions of some parameters, with their values along the last axis.
    Parts = list[tuple[Any, Any]]


def _rows(values: Any, batch: tuple[int, ...]) -> Array:
    width = values.shape[-1]
    return np.asarray(np.broadcast_to(values, (*batch, width)), np.float64, order="C").reshape(math.prod(batch), width)


def _selected(is_good: Any) -> Any:
    """An index for these rows, which copies nothing if they are all."""
    return slice(None) if is_good.all() else is_good


def _tables(parts: Parts, batch: tuple[int, ...], rows: Any) -> list[tuple[Any, Array]]:
    """The selected rows of each part, or its only one if all problems share it."""

    def table(values: Any) -> Any:
        is_shared = math.prod(values.shape[:-1]) == 1 < math.prod(batch)
        return _rows(values, values.shape[:-1]) if is_shared else _rows(values, batch)[rows]

    return [(places, table(values)) for places, values in parts]


def _batch_of(*arrays: Any) -> tuple[int, ...]:
    return np.broadcast_shapes(*(each.shape[:-1] for each in arrays))


class Host:
    """Each call is one batch. Arrays may have any leading axes, which are broadcast against each other."""

    def __init__(self, solver: ModelSolver, outputs: Any) -> None:
        if not isinstance(solver, ModelSolver):
            raise TypeError(f"solver must come from Model.solver(), but it is a {type(solver).__name__}")
        self.layout, self.outputs = solver._layout, Outputs(solver._layout, outputs)
        self._native, self._lock = solver._copy()._native, threading.Lock()
        self._parameters = self._native.state()[0]
        self.width = self._native.width()
        """That of a solution, with all unknowns and prices."""

    def solve(self, parts: Parts) -> tuple[Array, Array]:
        """The outputs and the solutions. Both are NaN where a problem is not solved."""
        batch = _batch_of(*(values for _, values in parts))
        is_known = np.ones(batch, bool)
        for _, values in parts:
            is_known &= ~np.isnan(values).any(axis=-1)
        rows, solutions = np.flatnonzero(is_known), np.full((is_known.size, self.width), np.nan)
        tables = len(rows), _tables(parts, batch, _selected(is_known.ravel()))
        with self._lock:
            found, codes, *_ = self._native.solve_batch((tables, None), None, None)
        solutions[rows[codes == 0]] = found.reshape(len(rows), self.width)[codes == 0]
        if failed := len(solutions) - np.count_nonzero(codes == 0):
            why = "a parameter is NaN" if len(rows) < len(solutions) else f"one has status {STATUSES[codes.max()]}"
            text = f"{failed} of {len(solutions)} problems were not solved, and give NaN; {why}"
            warnings.warn(text, ConvergenceWarning, stacklevel=1)
        outputs = self._evaluate(_tables(parts, batch, slice(None)), solutions)
        return outputs.reshape(*batch, outputs.shape[1]), solutions.reshape(*batch, self.width)

    def _evaluate(self, tables: Parts, solutions: Array) -> Array:
        parameters, ids = self._parameters[None], self.outputs.ids
        if any(part.kind not in ("variable", "constraint") for part in self.outputs.parts.values()):
            parameters = parameters.repeat(len(solutions), axis=0)
            for places, table in tables:
                parameters[:, places] = table
        prices = np.ascontiguousarray(solutions[:, self.width - self.layout.size("constraint") :])
        values = self.layout.tape.evaluate(ids, parameters, solutions, prices).reshape(len(solutions), len(ids))
        return np.where(np.isnan(solutions[:, :1]), np.nan, np.hstack([values, prices])[:, self.outputs.columns])

    def differentiate(self, parts: Parts, solutions: Any, places: Any, given: Any, is_adjoint: bool) -> Array:
        """The outputs' rates for those `given` at `places`; or the gradient there, for weights of the outputs."""
        batch = _batch_of(solutions, given)
        solutions, given = _rows(solutions, batch), _rows(given, batch)
        rows = _selected(~np.isnan(solutions[:, 0]) & np.isfinite(given).all(axis=1))
        given = self.outputs.spread(given) if is_adjoint else given
        solved = solutions[rows]
        with self._lock:
            found, codes, _, caveats = self._native.differentiate_batch(
                ((len(solved), _tables(parts, batch, rows)), solved),
                places,
                given[rows],
                self.outputs.on_tape,
                is_adjoint,
            )
        if count := np.count_nonzero(caveats | codes):
            why = self._native.caveats()[caveats.max()] or "its sets or kinks can't be differentiated"
            text = f"{count} of {len(solutions)} derivatives may not exist; for one of them, {why}"
            warnings.warn(text, SensitivityWarning, stacklevel=1)
        rates = found = found.reshape(len(codes), len(places) if is_adjoint else self.outputs.width)
        if len(found) < len(solutions):
            rates = np.full((len(solutions), found.shape[1]), np.nan)
            rates[rows] = found
        rates = rates if is_adjoint else rates[:, self.outputs.columns]
        return rates.reshape(*batch, rates.shape[1])

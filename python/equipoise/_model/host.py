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


def _rows(values: Any) -> Array:
    return np.asarray(values, np.float64, order="C").reshape(math.prod(values.shape[:-1]), values.shape[-1])


def _selected(is_good: Any) -> Any:
    """An index for these rows, which copies nothing if they are all."""
    return slice(None) if is_good.all() else is_good


class Host:
    """Arrays may have any leading axes, and each call is one batch. `places` are the positions of the parameters."""

    def __init__(self, solver: ModelSolver, outputs: Any) -> None:
        if not isinstance(solver, ModelSolver):
            raise TypeError(f"solver must come from Model.solver(), but it is a {type(solver).__name__}")
        self.layout, self.outputs = solver._layout, Outputs(solver._layout, outputs)
        self._native, self._lock = solver._copy()._native, threading.Lock()
        self._parameters = self._native.state()[0]
        self.width = self._native.width()
        """That of a solution, with all unknowns and prices."""

    def solve(self, places: Any, values: Any) -> tuple[Array, Array]:
        """The outputs and the solutions. Both are NaN where a problem is not solved."""
        table, batch = _rows(values), values.shape[:-1]
        solutions, is_known = np.full((len(table), self.width), np.nan), ~np.isnan(table).any(axis=1)
        rows = np.flatnonzero(is_known)
        with self._lock:
            found, codes, *_ = self._native.solve_batch(((places, table[_selected(is_known)]), None), None, None)
        solutions[rows[codes == 0]] = found.reshape(len(rows), self.width)[codes == 0]
        if failed := len(table) - np.count_nonzero(codes == 0):
            why = "a parameter is NaN" if len(rows) < len(table) else f"one has status {STATUSES[codes.max()]}"
            text = f"{failed} of {len(table)} problems were not solved, and give NaN; {why}"
            warnings.warn(text, ConvergenceWarning, stacklevel=1)
        outputs = self._evaluate(places, table, solutions)
        return outputs.reshape(*batch, outputs.shape[1]), solutions.reshape(*batch, self.width)

    def _evaluate(self, places: Any, table: Array, solutions: Array) -> Array:
        parameters, ids = self._parameters[None], self.outputs.ids
        if any(part.kind not in ("variable", "constraint") for part in self.outputs.parts.values()):
            parameters = parameters.repeat(len(table), axis=0)
            parameters[:, places] = table
        values = self.layout.tape.evaluate(ids, parameters, solutions).reshape(len(table), len(ids))
        prices = solutions[:, self.width - self.layout.size("constraint") :]
        return np.where(np.isnan(solutions[:, :1]), np.nan, np.hstack([values, prices])[:, self.outputs.columns])

    def differentiate(self, places: Any, values: Any, solutions: Any, given: Any, is_adjoint: bool) -> Array:
        """The outputs' rates for the `given` ones of the parameters; or the gradient, for weights of the outputs."""
        batch, table, solutions, given = values.shape[:-1], _rows(values), _rows(solutions), _rows(given)
        rows = _selected(~np.isnan(solutions[:, 0]) & np.isfinite(given).all(axis=1))
        given = self.outputs.spread(given) if is_adjoint else given
        with self._lock:
            found, codes, _, caveats = self._native.differentiate_batch(
                (places, table[rows]), solutions[rows], given[rows], self.outputs.ids, is_adjoint
            )
        if count := np.count_nonzero(caveats | codes):
            why = self._native.caveats()[caveats.max()] or "its sets or kinks can't be differentiated"
            text = f"{count} of {len(table)} derivatives may not exist; for one of them, {why}"
            warnings.warn(text, SensitivityWarning, stacklevel=1)
        rates = found = found.reshape(len(codes), len(places) if is_adjoint else self.outputs.width)
        if len(found) < len(table):
            rates = np.full((len(table), found.shape[1]), np.nan)
            rates[rows] = found
        rates = rates if is_adjoint else rates[:, self.outputs.columns]
        return rates.reshape(*batch, rates.shape[1])

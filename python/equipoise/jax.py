"""A model's solution as a differentiable JAX function."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _extras
from ._model.layout import by_name
from ._model.solver import ModelSolver
from ._results import STATUSES, ConvergenceWarning, SensitivityWarning

if TYPE_CHECKING:
    from ._arrays import Array

__all__ = ["layer"]

_jax = _extras.require("jax", "jax", "equipoise.jax")


class _Host:
    """The two passes, on NumPy arrays with any leading axes. Each pass is one batch."""

    def __init__(self, solver: ModelSolver) -> None:
        self._solver, self._lock = solver._copy(), threading.Lock()
        self.size, self.width = solver._layout.size("variable"), self._solver._native.width()

    @staticmethod
    def _rows(values: Any) -> Array:
        return np.array(values, np.float64, order="C").reshape(int(np.prod(values.shape[:-1])), values.shape[-1])

    def solve(self, places: Any, values: Any) -> tuple[Any, Any]:
        """The variables, and all unknowns and prices as pairs of integers, which keep their precision in JAX."""
        table, batch = self._rows(values), values.shape[:-1]
        unknowns, rows = np.full((len(table), self.width), np.nan), np.flatnonzero(~np.isnan(table).any(axis=1))
        with self._lock:
            found, codes, *_ = self._solver._native.solve_batch((places, table[rows]), None, None)
        if rows.size:
            unknowns[rows[codes == 0]] = found.reshape(len(rows), -1)[codes == 0]
        if failed := len(table) - np.count_nonzero(codes == 0):
            why = "a parameter is NaN" if len(rows) < len(table) else f"one has status {STATUSES[codes.max()]}"
            text = f"{failed} of {len(table)} problems were not solved, and give NaN; {why}"
            warnings.warn(text, ConvergenceWarning, stacklevel=1)
        unknowns = unknowns.reshape(*batch, self.width)
        return unknowns[..., : self.size].astype(values.dtype), unknowns.view(np.uint32)

    def pull_back(self, places: Any, values: Any, bits: Any, weights: Any) -> Any:
        table, weights = self._rows(values), self._rows(weights)
        unknowns = self._rows(np.ascontiguousarray(bits).view(np.float64))
        gradients, rows = np.full(table.shape, np.nan), np.flatnonzero(~np.isnan(unknowns[:, 0]))
        with self._lock:
            native = self._solver._native
            found, codes, _, doubts = native.adjoint_batch((places, table[rows]), unknowns[rows], weights[rows])
        gradients[rows] = found.reshape(len(rows), len(places))
        if count := np.count_nonzero(doubts | (codes != 0) & np.isfinite(weights[rows]).all(axis=1)):
            text = f"{count} of {len(table)} solutions may have no derivative, being degenerate or not unique"
            warnings.warn(text, SensitivityWarning, stacklevel=1)
        return gradients.reshape(values.shape).astype(values.dtype)


def _differentiable(host: _Host, places: Any) -> Any:
    """The variables as a function of the parameters at `places`, both flat."""

    def call(work: Callable[..., Any], shapes: Any, *arrays: Any) -> Any:
        def on_host(*arrays: Any) -> Any:
            return work(places, *map(np.asarray, arrays))

        return _jax.pure_callback(on_host, shapes, *arrays, vmap_method="broadcast_all")

    def forward(values: Any) -> tuple[Any, Any]:
        shapes = _jax.ShapeDtypeStruct((host.size,), values.dtype), _jax.ShapeDtypeStruct((2 * host.width,), np.uint32)
        x, bits = call(host.solve, shapes, values)
        return x, (values, bits)

    def backward(kept: Any, weights: Any) -> tuple[Any]:
        return (call(host.pull_back, _jax.ShapeDtypeStruct(kept[0].shape, kept[0].dtype), *kept, weights),)

    solution = _jax.custom_vjp(lambda values: forward(values)[0])
    solution.defvjp(forward, backward)
    # Outside jit, each call would compile its callbacks anew.
    return _jax.jit(solution)


def layer(solver: ModelSolver) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """A function from a dictionary of parameters to a dictionary of variables, for `grad`, `jit` and `vmap`.

    It works on a copy of `solver`, whose present values serve for the parameters that are left out. A problem that is
    not solved gives NaN, in the values and in the gradients, and a `ConvergenceWarning`.
    """
    if not isinstance(solver, ModelSolver):
        raise TypeError(f"solver must come from Model.solver(), but it is a {type(solver).__name__}")
    host, layout, arrays = _Host(solver), solver._layout, _jax.numpy
    by_names: dict[tuple[str, ...], Any] = {}

    def flat(name: str, value: Any) -> Any:
        shape, value = layout.part(name, "parameter").ids.shape, arrays.asarray(value)
        if arrays.iscomplexobj(value):
            raise TypeError(f"{name} must consist of real numbers")
        if value.shape not in (shape, ()):
            raise ValueError(
                f"{name} must have shape {shape}, but its shape is {value.shape}; use jax.vmap for a batch"
            )
        return arrays.broadcast_to(value, shape).ravel()

    def solve(parameters: dict[str, Any]) -> dict[str, Any]:
        given = {name: flat(name, value) for name, value in by_name(parameters, "parameters").items()}
        names = tuple(given)
        if names not in by_names:
            by_names[names] = _differentiable(host, layout.positions(names))
        values = arrays.concatenate(list(given.values())) if given else arrays.zeros(0)
        is_float = arrays.issubdtype(values.dtype, arrays.floating)
        return layout.unpack(by_names[names](values if is_float else values.astype(float)), "variable")

    return solve

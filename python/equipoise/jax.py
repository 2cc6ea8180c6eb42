"""A model's solution as a differentiable JAX function."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _extras
from ._model.host import Host
from ._model.labels import in_order
from ._model.layout import by_name

if TYPE_CHECKING:
    from ._model.solver import ModelSolver

__all__ = ["layer"]

_jax = _extras.require("jax", "jax", "equipoise.jax")


def _differentiable(host: Host, places: Any) -> Any:
    """The outputs as a function of the parameters at `places`, both flat."""
    count, shaped = len(host.outputs.columns), _jax.ShapeDtypeStruct

    def solve(values: Any) -> Any:
        """The solution is kept as pairs of integers, which keep their precision in JAX."""

        def on_host(values: Any) -> Any:
            outputs, solutions = host.solve(places, np.asarray(values))
            return outputs.astype(values.dtype), solutions.view(np.uint32)

        shapes = shaped((count,), values.dtype), shaped((2 * host.width,), np.uint32)
        return _jax.pure_callback(on_host, shapes, values, vmap_method="broadcast_all")

    def differentiate(values: Any, bits: Any, given: Any, is_adjoint: bool) -> Any:
        def on_host(values: Any, bits: Any, given: Any) -> Any:
            solutions = np.ascontiguousarray(bits).view(np.float64)
            return host.differentiate(places, values, solutions, given, is_adjoint).astype(values.dtype, copy=False)

        shape = shaped((len(places) if is_adjoint else count,), values.dtype)
        return _jax.pure_callback(on_host, shape, values, bits, given, vmap_method="broadcast_all")

    def with_rates(primals: Any, tangents: Any) -> Any:
        # A callback has no transpose, but a linear solve may be given one. The system that it stands for is
        # [[I, 0], [−D, I]], with D the derivative. That matrix itself serves only second derivatives, which `solve`
        # refuses before they get here.
        (values,) = primals
        outputs, bits = solve(values)

        def forward(_: Any, both: Any) -> Any:
            return both.at[len(places) :].add(differentiate(values, bits, both[: len(places)], is_adjoint=False))

        def backward(_: Any, both: Any) -> Any:
            return both.at[: len(places)].add(differentiate(values, bits, both[len(places) :], is_adjoint=True))

        given = _jax.numpy.pad(tangents[0], (0, count))
        return outputs, _jax.lax.custom_linear_solve(lambda both: both, given, forward, backward)[len(places) :]

    solution = _jax.custom_jvp(lambda values: solve(values)[0])
    solution.defjvp(with_rates)
    # Outside jit, each call would compile its callbacks anew.
    return _jax.jit(solution)


def layer(solver: ModelSolver, outputs: Any = None) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """A function from a dictionary of parameters to one of results, for `jit`, `vmap` and first derivatives.

    `outputs` lists names as for `derivative`, and by default all variables. It works on a copy of `solver`, whose
    present values serve for the parameters that are left out. A problem that is not solved gives NaN, in the values
    and in the derivatives, and a `ConvergenceWarning`.
    """
    host, arrays = Host(solver, outputs), _jax.numpy
    by_names: dict[tuple[str, ...], Any] = {}

    def flat(name: str, value: Any) -> Any:
        part = host.layout.part(name, "parameter")
        shape, value = part.ids.shape, arrays.asarray(in_order(value, name, part.axes))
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
            by_names[names] = _differentiable(host, host.layout.positions(names))
        values = arrays.concatenate(list(given.values())) if given else arrays.zeros(0)
        is_float = arrays.issubdtype(values.dtype, arrays.floating)
        return host.outputs.unpack(by_names[names](values if is_float else values.astype(float)))

    return solve

"""A model's solution as a differentiable JAX function."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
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


def _differentiable(host: Host, places: list[Any], dtype: Any) -> Any:
    """The outputs as a function of one parameter for each of `places`, all flat.

    The parameters stay apart, so that those which a batch shares are never copied for each row.
    """
    count, shaped, arrays = len(host.outputs.columns), _jax.ShapeDtypeStruct, _jax.numpy
    call = partial(_jax.pure_callback, vmap_method="expand_dims")

    def parts(values: Any) -> Any:
        return list(zip(places, map(np.asarray, values), strict=True))

    def solve(values: Any) -> Any:
        """The solution is kept as pairs of integers, which keep their precision in JAX."""

        def on_host(values: Any) -> Any:
            outputs, solutions = host.solve(parts(values))
            return outputs.astype(dtype), solutions.view(np.uint32)

        return call(on_host, (shaped((count,), dtype), shaped((2 * host.width,), np.uint32)), values)

    def with_rates(values: Any, tangents: Any) -> Any:
        outputs, bits = solve(values)
        moving = [k for k, rates in enumerate(tangents) if not isinstance(rates, _jax.custom_derivatives.SymbolicZero)]
        wanted = np.concatenate([np.zeros(0, np.uint32), *(places[k] for k in moving)])
        ends = np.cumsum([len(places[k]) for k in moving])

        def rates_on_host(values: Any, bits: Any, rates: Any) -> Any:
            batch = np.broadcast_shapes(*(each.shape[:-1] for each in rates))
            given = np.concatenate([np.broadcast_to(each, (*batch, each.shape[-1])) for each in rates], axis=-1)
            return host.differentiate(parts(values), _floats(bits), wanted, given, False).astype(dtype, copy=False)

        def gradients_on_host(values: Any, bits: Any, weights: Any) -> Any:
            gradient = host.differentiate(parts(values), _floats(bits), wanted, np.asarray(weights), True)
            return np.split(gradient.astype(dtype, copy=False), ends[:-1], axis=-1)

        # A callback has no transpose, but a linear solve may be given one. The system that it stands for is
        # [[I, 0], [−D, I]], with D the derivative. That matrix itself serves only second derivatives, which `solve`
        # refuses before they get here.
        def forward(_: Any, both: Any) -> Any:
            of_parameters, of_outputs = both
            return of_parameters, of_outputs + call(rates_on_host, of_outputs, values, bits, of_parameters)

        def backward(_: Any, both: Any) -> Any:
            of_parameters, of_outputs = both
            gradients = call(gradients_on_host, of_parameters, values, bits, of_outputs)
            return _jax.tree.map(arrays.add, of_parameters, gradients), of_outputs

        if not moving:
            return outputs, arrays.zeros(count, dtype)
        # To be transposed, even the zeros must come from a tangent.
        given = [tangents[k] for k in moving], arrays.pad(tangents[moving[0]][:0], (0, count))
        of_parameters, rates = _jax.lax.custom_linear_solve(lambda both: both, given, forward, backward)
        # Before 0.7, JAX can't transpose that solve unless each of its results is used. These sums are empty.
        return outputs, rates + sum(each[:0].sum() for each in of_parameters)

    solution = _jax.custom_jvp(lambda *values: solve(values)[0])
    solution.defjvp(with_rates, symbolic_zeros=True)
    # Outside jit, each call would compile its callbacks anew.
    return _jax.jit(solution)


def _floats(bits: Any) -> Any:
    return np.ascontiguousarray(bits).view(np.float64)


def layer(solver: ModelSolver, outputs: Any = None) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """A function from a dictionary of parameters to one of results, for `jit`, `vmap` and first derivatives.

    `outputs` is as for `derivative`, and by default all variables. It works on a copy of `solver`, whose
    present values serve for the parameters that are left out. A problem that is not solved gives NaN, in the values
    and in the derivatives, and a `ConvergenceWarning`.
    """
    host, arrays = Host(solver, outputs), _jax.numpy
    by_kind: dict[Any, Any] = {}

    def flat(name: str, value: Any) -> Any:
        part = host.layout.part(name, "parameter")
        shape, value = part.ids.shape, arrays.asarray(in_order(value, name, part.frame))
        if arrays.iscomplexobj(value):
            raise TypeError(f"{name} must consist of real numbers")
        if value.shape not in (shape, ()):
            raise ValueError(
                f"{name} must have shape {shape}, but its shape is {value.shape}; use jax.vmap for a batch"
            )
        return arrays.broadcast_to(value, shape).ravel()

    def solve(parameters: dict[str, Any]) -> dict[str, Any]:
        given = {name: flat(name, value) for name, value in by_name(parameters, "parameters").items()}
        dtype = arrays.result_type(*given.values(), float)
        kind = tuple(given), dtype
        if kind not in by_kind:
            by_kind[kind] = _differentiable(host, [host.layout.positions([name]) for name in given], dtype)
        return host.outputs.unpack(by_kind[kind](*(value.astype(dtype) for value in given.values())))

    return solve

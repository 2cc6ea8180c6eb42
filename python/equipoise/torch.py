"""A model's solution as a differentiable PyTorch function."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _batch, _extras
from ._model.host import Host
from ._model.layout import by_name

if TYPE_CHECKING:
    from ._model.solver import ModelSolver

__all__ = ["layer"]

_torch = _extras.require("torch", "torch", "equipoise.torch")


def _batched(dims: Any, *tensors: Any) -> list[Any]:
    """With the axis of a `vmap` in front. The host broadcasts all leading axes."""
    return [each[None] if dim is None else each.movedim(dim, 0) for dim, each in zip(dims, tensors, strict=False)]


class _Solution(_torch.autograd.Function):  # type: ignore[misc, name-defined]
    """The outputs as a function of the parameters at `places`, both flat and in double precision on the CPU.

    It also returns the whole solutions, for the derivatives.
    """

    @staticmethod
    def forward(values: Any, host: Host, places: Any) -> Any:
        return tuple(map(_torch.from_numpy, host.solve([(places, values.detach().numpy())])))

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        values, context.host, context.places = inputs
        context.mark_non_differentiable(outputs[1])
        context.save_for_backward(values, outputs[1])
        context.save_for_forward(values, outputs[1])

    @staticmethod
    def backward(context: Any, weights: Any, _: Any) -> Any:
        return _Product.apply(weights, *context.saved_tensors, context.host, context.places, True), None, None

    @staticmethod
    def jvp(context: Any, rates: Any, *_: Any) -> Any:
        return _Product.apply(rates, *context.saved_tensors, context.host, context.places, False), None

    @staticmethod
    def vmap(_: Any, dims: Any, values: Any, *rest: Any) -> Any:
        return _Solution.apply(*_batched(dims, values), *rest), (0, 0)


class _Product(_torch.autograd.Function):  # type: ignore[misc, name-defined]
    """A VJP or a JVP. It depends on the parameters, so that a second derivative is refused and not taken for zero."""

    @staticmethod
    def forward(given: Any, values: Any, solutions: Any, host: Host, places: Any, is_adjoint: bool) -> Any:
        given, values, solutions = (each.detach().numpy() for each in (given, values, solutions))
        return _torch.from_numpy(host.differentiate([(places, values)], solutions, places, given, is_adjoint))

    @staticmethod
    def setup_context(*_: Any) -> None:
        """There is nothing to keep."""

    @staticmethod
    def backward(*_: Any) -> Any:
        raise NotImplementedError("an equipoise layer has no second derivatives")

    jvp = backward

    @staticmethod
    def vmap(_: Any, dims: Any, *arguments: Any) -> Any:
        return _Product.apply(*_batched(dims, *arguments[:3]), *arguments[3:]), 0


def _entries(host: Host, name: str, value: Any, problems: _batch.Problems) -> Any:
    """A parameter's entries along the last axis, behind that of a batch if it has one."""
    shape = host.layout.part(name, "parameter").ids.shape
    if not _torch.is_tensor(value):
        leading = int(np.ndim(value) > len(shape))
        value = problems.matched(value, name) if leading else value
        value = _torch.from_numpy(host.layout.numbers(name, value, "parameter", leading=leading))
    if value.is_complex():
        raise TypeError(f"{name} must consist of real numbers")
    value = value.cpu().double()
    value = value if value.ndim else value.expand(shape)
    batch = value.shape[: value.ndim - len(shape)]
    if value.shape[len(batch) :] != shape or len(batch) > 1:
        raise ValueError(
            f"{name} must have shape {shape}, or one more leading axis, but its shape is {tuple(value.shape)}"
        )
    return value.reshape(*batch, int(np.prod(shape)))


def layer(solver: ModelSolver, outputs: Any = None) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """A function from a dictionary of parameters to one of results, as tensors in their dtype and on their device.

    A leading axis on any parameter makes a batch. `outputs` is as for `derivative`, and by default all
    variables. It works on a copy of `solver`, whose present values serve for the parameters that are left out. A
    problem that is not solved gives NaN, in the values and in the gradients, and a `ConvergenceWarning`.
    """
    host = Host(solver, outputs)

    def solve(parameters: dict[str, Any]) -> dict[str, Any]:
        given, problems = dict(by_name(parameters, "parameters").items()), _batch.Problems()
        parts = {name: _entries(host, name, value, problems) for name, value in given.items()}
        counts = {name: len(part) for name, part in parts.items() if part.ndim == 2}
        if len(set(counts.values())) > 1:
            raise ValueError(f"the parameters of a batch must have as many rows as each other, but they have {counts}")
        batch = tuple(counts.values())[:1]
        none = _torch.zeros((*batch, 0), dtype=_torch.float64)
        values = _torch.cat([none, *(part.expand(*batch, part.shape[-1]) for part in parts.values())], dim=-1)
        tensors = list(filter(_torch.is_tensor, given.values()))
        dtypes = [each.dtype for each in tensors if each.is_floating_point()] or [_torch.get_default_dtype()]
        found, _ = _Solution.apply(values, host, host.layout.positions(parts))
        found = found.to(reduce(_torch.promote_types, dtypes))
        return host.outputs.unpack(found.to(next((each.device for each in tensors if not each.is_cpu), "cpu")))

    return solve

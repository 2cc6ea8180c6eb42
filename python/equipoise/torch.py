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


class _Solution(_torch.autograd.Function):  # type: ignore[misc, name-defined]
    """The outputs as a function of the parameters at `places`, both flat and in double precision on the CPU."""

    @staticmethod
    def forward(context: Any, values: Any, host: Host, places: Any) -> Any:
        parts = [(places, values.detach().numpy().copy())]
        outputs, solutions = host.solve(parts)
        context.differentiate = lambda given, is_adjoint: _torch.from_numpy(
            host.differentiate(parts, solutions, places, given.detach().numpy(), is_adjoint)
        )
        context.save_for_backward(values)
        return _torch.from_numpy(outputs)

    @staticmethod
    def backward(context: Any, weights: Any) -> Any:
        return _Gradient.apply(weights, *context.saved_tensors, context.differentiate), None, None

    @staticmethod
    def jvp(context: Any, rates: Any, *_: Any) -> Any:
        return context.differentiate(rates, False)


class _Gradient(_torch.autograd.Function):  # type: ignore[misc, name-defined]
    """It depends on the parameters, so that a second derivative is refused and not taken for zero."""

    @staticmethod
    def forward(context: Any, weights: Any, values: Any, differentiate: Any) -> Any:
        return differentiate(weights, True)

    @staticmethod
    def backward(context: Any, weights: Any) -> Any:
        raise NotImplementedError("an equipoise layer has no second derivatives")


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

    A leading axis on any parameter makes a batch. `outputs` lists names as for `derivative`, and by default all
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
        found = _Solution.apply(values, host, host.layout.positions(parts)).to(reduce(_torch.promote_types, dtypes))
        return host.outputs.unpack(found.to(next((each.device for each in tensors if not each.is_cpu), "cpu")))

    return solve

"""Sets stated in CVXPY."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from . import _arrays, _extras
from ._core import Region
from ._sets import ConvexSet

if TYPE_CHECKING:
    from collections.abc import Iterable

    from numpy.typing import ArrayLike


class _ConicSet(ConvexSet):
    """The first n variables of those for which b − A x lies in a product of cones."""

    __slots__ = ()

    def __init__(
        self, n: int, A: Any, b: ArrayLike, linear: list[int], cones: tuple[list[int], int, list[float]]
    ) -> None:
        self._arguments = {
            "n": n,
            "A": _arrays.matrix(A, "A"),
            "b": _arrays.vector(b, "b"),
            "linear": linear,
            "cones": cones,
        }
        self._native = Region.conic(*self._arguments.values())

    def __repr__(self) -> str:
        return f"from_cvxpy(<{self.dim} variables>, <{self._arguments['b'].size} rows>)"


def from_cvxpy(variable: Any, constraints: Iterable[Any]) -> ConvexSet:
    """The values of a CVXPY `variable` that satisfy `constraints`, for some values of any other variables in them.

    The constraints may need linear, second-order, exponential and power cones. They are compiled once, with the present
    values of their parameters. A matrix variable is flattened row by row, as by `ravel`.
    """
    cp = _extras.require("cvxpy", "cvxpy", "from_cvxpy")
    if not isinstance(variable, cp.Variable):
        raise TypeError(f"variable must be a cvxpy.Variable, not {type(variable).__name__}")
    given = _arrays.sequence(constraints, "constraints")
    if not all(isinstance(constraint, cp.Constraint) for constraint in given):
        raise TypeError("constraints must be a list of CVXPY constraints")

    # A plain copy of the variable is given distinct costs, by which its columns are found among CVXPY's.
    n, copy = variable.size, cp.Variable(variable.size)
    tie = copy == cp.reshape(variable, (n,), order="C")
    is_plain = variable.ndim == 1 and not any(
        value is not None and value is not False for value in variable.attributes.values()
    )
    target, ties = (variable, []) if is_plain else (copy, [tie])
    if variable.is_complex():
        raise ValueError("variable must be real")
    signs = [copy >= 0] * variable.is_nonneg() + [copy <= 0] * variable.is_nonpos()
    problem = cp.Problem(cp.Minimize(np.arange(1.0, n + 1) @ target), given + ties + signs)
    _check(problem)
    data = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)[0]
    dims, costs = data["dims"], data["c"]
    if dims.psd or getattr(dims, "pnd", None):
        raise ValueError("constraints may need linear, second-order, exponential and 3-d power cones, but no others")
    order = np.argsort(np.where(costs > 0, costs, np.inf), kind="stable")
    cones = [int(size) for size in dims.soc], int(dims.exp), [float(alpha) for alpha in dims.p3d]
    if not len(data["b"]):
        return _ConicSet(n, np.zeros((0, n)), [], [0, 0], cones)
    return _ConicSet(n, data["A"].tocsc()[:, order], data["b"], [int(dims.zero), int(dims.nonneg)], cones)


def _check(problem: Any) -> None:
    if problem.is_mixed_integer():
        raise ValueError("variable and constraints must not involve integer or boolean variables: K must be convex")
    if not problem.is_dcp():
        raise ValueError("constraints must follow CVXPY's rules of disciplined convex programming")
    if any(parameter.value is None for parameter in problem.parameters()):
        raise ValueError("every parameter in constraints must have a value")

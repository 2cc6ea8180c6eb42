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

    if variable.is_complex():
        raise ValueError("variable must be real")
    _check(cp, cp.Problem(cp.Minimize(0 * cp.sum(variable)), given))
    # The variable is given distinct costs, by which its columns are found among CVXPY's.
    n, weights = variable.size, np.arange(1.0, variable.size + 1)
    target, given = _without_attributes(cp, variable, given)
    problem = cp.Problem(cp.Minimize(weights @ cp.reshape(target, (n,), order="C")), given)
    data = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)[0]
    dims, costs = data["dims"], data["c"]
    if dims.psd or getattr(dims, "pnd", None):
        raise ValueError("constraints may need linear, second-order, exponential and 3-d power cones, but no others")
    order = np.argsort(np.where(costs > 0, costs, np.inf), kind="stable")
    cones = [int(size) for size in dims.soc], int(dims.exp), [float(alpha) for alpha in dims.p3d]
    if not len(data["b"]):
        return _ConicSet(n, np.zeros((0, n)), [], [0, 0], cones)
    return _ConicSet(n, data["A"].tocsc()[:, order], data["b"], [int(dims.zero), int(dims.nonneg)], cones)


def _without_attributes(cp: Any, variable: Any, constraints: list[Any]) -> tuple[Any, list[Any]]:
    """A variable that CVXPY keeps as it is, and the constraints on it. Signs and bounds stay bounds."""
    attributes = {name for name, value in variable.attributes.items() if value is not None and value is not False}
    if not attributes:
        return variable, constraints
    plain = cp.Variable(variable.shape)
    stated = [plain >= 0] * variable.is_nonneg() + [plain <= 0] * variable.is_nonpos()
    for bound, sign in zip(variable.attributes.get("bounds") or (), (1, -1), strict=False):
        limit: Any = (
            np.broadcast_to(getattr(bound, "value", bound), variable.shape).ravel() if bound is not None else []
        )
        finite = np.flatnonzero(np.isfinite(limit))
        if finite.size:
            stated.append(sign * cp.reshape(plain, (plain.size,), order="C")[finite] >= sign * np.take(limit, finite))
    ties = [] if attributes <= {"nonneg", "nonpos", "pos", "neg", "bounds"} else [plain == variable]
    return plain, [constraint.tree_copy({id(variable): plain}) for constraint in constraints] + stated + ties


def _check(cp: Any, problem: Any) -> None:
    if problem.is_mixed_integer() or any(isinstance(constraint, cp.FiniteSet) for constraint in problem.constraints):
        raise ValueError(
            "variable and constraints must not involve integers, booleans or finite sets: K must be convex"
        )
    if not problem.is_dcp():
        raise ValueError("constraints must follow CVXPY's rules of disciplined convex programming")
    if any(parameter.value is None for parameter in problem.parameters()):
        raise ValueError("every parameter in constraints must have a value")

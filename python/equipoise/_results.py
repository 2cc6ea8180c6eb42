"""What solves return."""

from __future__ import annotations

import warnings
from enum import Enum
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from . import _stored

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

    from ._arrays import Array
    from ._core import Outcome


class ConvergenceWarning(RuntimeWarning):
    """A solve ended without a solution, and was not told to stop. Or a projection is inaccurate."""


class SensitivityWarning(RuntimeWarning):
    """A derivative was asked for where none may exist, as at a kink or at a solution that is not unique."""


class AfterBatchWarning(RuntimeWarning):
    """A derivative was asked for after a batch. It belongs to the last `solve`, not to any row."""


class Status(str, Enum):
    """How a solve ended. Each member equals its name in lower case."""

    SOLVED = "solved"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    STALLED = "stalled"
    DIVERGED = "diverged"
    INFEASIBLE = "infeasible"
    NO_SOLUTION = "no_solution"

    def __str__(self) -> str:
        return str(self.value)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _stored.reduce("Status", self.value)


STATUSES = tuple(Status)
"""By the extension's codes."""


class Record(SimpleNamespace):
    """Named values, stored as a plain dictionary."""

    def __init_subclass__(cls) -> None:
        _stored.register(cls.__name__, lambda fields: cls(**fields))

    def __reduce__(self) -> tuple[Any, ...]:
        return _stored.reduce(type(self).__name__, dict(vars(self)))


class Multipliers(Record):
    """With F(x) + Aᵀineq + A_eqᵀeq − lower + upper = 0, and all but `eq` nonnegative."""

    ineq: Array
    eq: Array
    lower: Array
    upper: Array


class History(Record):
    """`x` has a row for the start and one per iteration; the rest have one entry per iteration.

    `residual[k]` and `error[k]` are those of `x[k + 1]`; the last of a solved run are those of the returned point.
    `rho` is NaN for a
    second-order iteration. `z`, `g`, `sigma` and `gamma` are
    None unless the method is "linesearch". `time`, in seconds, and `evaluations` are running totals. They include the
    work of finding each residual.
    """

    x: Array
    y: Array
    rho: Array
    residual: Array
    z: Array | None
    g: Array | None
    sigma: Array | None
    gamma: Array | None
    # Histories that were stored in earlier formats may lack these.
    error: Array | None = None
    time: Array | None = None
    evaluations: NDArray[np.int64] | None = None

    def __repr__(self) -> str:
        return f"History(iterations={len(self.rho)})"


class Gradient(Record):
    """The gradients of dxᵀx with respect to the data."""

    q: Array
    b: Array
    b_eq: Array


class State(NamedTuple):
    """What a callback sees after each iteration, the first of which is 1."""

    iteration: int
    x: Array
    residual: float


_FIELDS = "x message residual error iterations evaluations solve_time multipliers history ray settings"


class Result:
    """The outcome of a solve. Only `solved` promises anything about `x`."""

    __slots__ = ("_native", "_x")

    def __init__(self, native: Outcome) -> None:
        self._native = native
        self._x: Array | None = None

    @property
    def x(self) -> Array:
        """The solution. After a failure, the last iterate, or for "auto" the best point; in K if that is cheap."""
        x = self._x
        if x is None:
            x = self._x = self._native.x
        return x

    @property
    def status(self) -> Status:
        """How the solve ended."""
        return STATUSES[self._native.code]

    @property
    def success(self) -> bool:
        """Whether the status is `solved`."""
        return self._native.code == 0

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return self._native.message

    @property
    def residual(self) -> float:
        """The relative error of `x` on the original problem; infinite if it could not be computed."""
        return self._native.residual

    @property
    def error(self) -> float:
        """The largest violation in the problem's own units: of a constraint, or abs(x − clip(x − F)) with the prices'
        forces in F. Without multipliers it is the largest entry of x − prox(x, x) at ρ = 1."""
        return self._native.error

    @property
    def iterations(self) -> int:
        """The number of the paper's steps and of second-order steps."""
        return self._native.iterations

    @property
    def evaluations(self) -> int:
        """Calls of the bifunction's own functions, Jacobians aside; for matrix data, evaluations of the operator."""
        return self._native.evaluations

    @property
    def solve_time(self) -> float:
        """In seconds."""
        return self._native.solve_time

    @property
    def multipliers(self) -> Multipliers | None:
        """`ineq`, `eq`, `lower` and `upper`, if f is smooth and K is polyhedral."""
        found = self._native.multipliers
        return None if found is None else Multipliers(ineq=found[0], eq=found[1], lower=found[2], upper=found[3])

    @property
    def history(self) -> History | None:
        """The iterates, if `history=True` was given."""
        found, n = self._native.history, self.x.size
        if found is None:
            return None
        x, y, rho, residual, z, g, sigma, gamma, *totals = found
        steps = {"z": z.reshape(-1, n), "g": g.reshape(-1, n), "sigma": sigma, "gamma": gamma}
        line_search = steps if len(sigma) == len(rho) else dict.fromkeys(steps)
        effort = {"time": totals[0], "evaluations": totals[1].astype(np.int64)} if totals else {}
        effort |= {"error": totals[2]} if totals[2:] else {}
        return History(x=x.reshape(-1, n), y=y.reshape(-1, n), rho=rho, residual=residual, **line_search, **effort)

    @property
    def ray(self) -> Array | None:
        """For `no_solution`: a direction in which K is unbounded and f(x, x + ray) < 0 for all x in K."""
        return self._native.ray

    def plot(
        self, solution: ArrayLike | None = None, ax: Any = None, label: str | None = None, *, measure: str = "residual"
    ) -> Any:
        """Draws the residual and, given a solution, the decrease of (3.4) or (4.7). Returns the matplotlib figure.

        With `ax`, it draws the residual there, under `label` or the method's name. `measure="error"` draws the absolute
        error in its place. The solve needs `history=True`.
        """
        from ._plot import plot_history

        if self.history is None:
            raise ValueError("plot needs the iterates: solve with history=True")
        return plot_history(self.history, self._native.settings, solution, ax, label, measure)

    def __repr__(self) -> str:
        x = np.array2string(self.x, precision=5, threshold=8, edgeitems=3, separator=", ", max_line_width=200)
        return f"Result(status='{self.status}', x={x}, residual={self.residual:.1e}, iterations={self.iterations})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _stored.reduce("Result", self.status.value, self._fields())

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self._native, name) for name in _FIELDS.split()}


AnyResult = TypeVar("AnyResult", bound=Result)


def warn_of(result: AnyResult) -> AnyResult:
    """Warns of a failure or of a caveat, at the line that called the caller."""
    if result._native.caveat:
        warnings.warn(result._native.caveat, RuntimeWarning, stacklevel=3)
    elif not result._native.is_quiet:
        warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
    return result


class BatchResult(Record):
    """One row or entry per problem. `status` holds the statuses' names."""

    x: Array
    status: NDArray[np.str_]
    success: NDArray[np.bool_]
    residual: Array
    iterations: NDArray[np.int64]

    def __repr__(self) -> str:
        counts = (f"{name}={count}" for name, count in zip(*np.unique(self.status, return_counts=True), strict=True))
        return f"BatchResult({', '.join([f'rows={len(self.x)}', *counts])})"


def restore_result(status: str, fields: dict[str, Any]) -> Result:
    return Result(SimpleNamespace(code=STATUSES.index(Status(status)), **{"settings": None, "error": np.nan} | fields))  # type: ignore[arg-type]


_stored.register("Result", restore_result)
_stored.register("Status", Status)

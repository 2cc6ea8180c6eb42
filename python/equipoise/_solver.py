"""Solving, once or many times."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _arrays, _batch, _core, _labels, _options, _stored
from ._batch import DATA_NAMES, axis_of
from ._bifunctions import AnyBifunction, facing, labels_of, native_of
from ._results import AfterBatchWarning, BatchResult, ConvergenceWarning, Gradient, Result, SensitivityWarning, warn_of
from ._sets import ConvexSet, region_of

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from numpy.typing import ArrayLike

    from ._arrays import Array

_AFTER_A_BATCH = (
    "this derivative is that of the last solve() of the solver's own data, not of any row of the batch since; "
    "update() to a row's data and solve() first"
)


class Solver:
    """A problem that is set up once and solved many times. It takes the options of `solve`.

    It keeps its factors, its active set and its last solution. It serves one thread at a time.
    """

    __slots__ = (
        "__weakref__",
        "_f",
        "_is_batch_last",
        "_labels",
        "_native",
        "_options",
        "_prepared",
        "_set",
        "_verbose",
    )

    def __init__(self, f: AnyBifunction, K: ConvexSet, **options: Any) -> None:
        self._prepared = _options.prepare(options) if options else options
        K = facing(f, K)
        self._native = _core.Solver(f._native, K._native, self._prepared)
        self._labels, self._is_batch_last = labels_of(f, K), False
        self._f, self._set, self._options, self._verbose = f, K, options, options.get("verbose", False)

    def solve(
        self,
        x0: ArrayLike | Result | None = None,
        *,
        tol: float | None = None,
        atol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
    ) -> Result:
        """Solves the present data, from `x0` or else from the last solution. The limits hold for this call alone."""
        self._is_batch_last = False
        if x0 is tol is atol is max_iter is time_limit is None and not self._verbose:
            result = self._result(self._native.solve(None))
        else:
            result = self._run(x0, {"tol": tol, "atol": atol, "max_iter": max_iter, "time_limit": time_limit})
        return result if result._native.is_quiet else warn_of(result)

    def _vector(self, value: Any, name: str) -> Array | None:
        return _arrays.optional_vector(_labels.along(value, name, self._labels, axis_of(name)), name)

    def _warn_of_caveat(self, caveat: str | None) -> None:
        if self._is_batch_last:
            warnings.warn(_AFTER_A_BATCH, AfterBatchWarning, stacklevel=3)
        if caveat:
            warnings.warn(caveat, SensitivityWarning, stacklevel=3)

    def _result(self, outcome: _core.Outcome) -> Result:
        return Result(outcome)

    def _start(self, x0: Any, name: str = "x0") -> Array | None:
        return x0.x if isinstance(x0, Result) else self._vector(x0, name)

    def _run(self, x0: Any, limits: dict[str, Any] | None = None) -> Result:
        start = self._start(x0)
        given = {name: value for name, value in (limits or {}).items() if value is not None}
        if self._verbose:
            _options.print_header()
        result = self._result(self._native.solve(start, given or None))
        if self._verbose:
            _options.print_summary(result)
        return result

    def _solve_all(self, x0: Any, limit: int) -> list[Any]:
        limit = _arrays.count(limit, "limit")
        found, failure, is_out_of_time = self._native.solve_all(self._start(x0), limit)
        if is_out_of_time:
            text = f"time_limit: the search ended early, with {len(found)} solutions; there may be more"
            warnings.warn(text, ConvergenceWarning, stacklevel=3)
        elif failure is not None and not found:
            first = self._result(failure)
            warnings.warn(f"no solution was found; {first.status}: {first.message}", ConvergenceWarning, stacklevel=3)
        for caveat in {outcome.caveat for outcome in found if outcome.caveat}:
            warnings.warn(caveat, RuntimeWarning, stacklevel=3)
        return list(map(self._result, found))

    def update(
        self,
        *,
        q: ArrayLike | None = None,
        b: ArrayLike | None = None,
        b_eq: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        f: AnyBifunction | None = None,
    ) -> None:
        """Changes the data, and keeps whatever set-up is still valid. A refused update changes nothing.

        A new `f` brings its own q, unless `q` is given too. A bound may be a scalar. For a product or an intersection,
        `b` and `b_eq` list the rows of its sets in order.
        """
        if lower is None and upper is None and f is None and self._native.update_plain(q, b, b_eq):
            return
        data = list(map(self._vector, (q, b, b_eq, lower, upper), DATA_NAMES))
        if f is not None:
            native_of(f)
            f = f._facing(self._labels.get("x"), "f")
        self._native.update(None if f is None else native_of(f), data)
        if f is not None:
            self._f = f

    def solve_batch(
        self,
        *,
        q: ArrayLike | None = None,
        b: ArrayLike | None = None,
        b_eq: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        threads: int | None = None,
        executor: Executor | None = None,
    ) -> BatchResult:
        """Solves one problem per row of the given arrays, and leaves the solver's own data as they were.

        Each row's answer is that of a solve from `x0`, one start or one per row, or else from the last solution.
        By default it uses all cores or OMP_NUM_THREADS, and one if the model calls Python. With an `executor`, chunks
        go to its workers, each with `threads` threads (one by default). `history` and `callback` don't apply.
        """
        x0 = x0.x if isinstance(x0, Result) else x0
        known, given = dict(self._labels), zip((q, b, b_eq, lower, upper), DATA_NAMES, strict=True)
        data = [
            _batch.table(_labels.matched(rows, name, ("problems", axis_of(name)), known), name) for rows, name in given
        ]
        count = max((len(rows) for rows in data if rows is not None), default=0)
        kinds = ("problems", "x")[-max(len(_labels.axes_of(x0)), 1) :]
        starts = _batch.starts(_labels.matched(x0, "x0", kinds, known), count, self._set.dim)
        x, fields = _batch.run(self, (data, starts), count, threads, executor)
        self._is_batch_last = True
        return _batch.warn_of(BatchResult(x=x.reshape(count, self._set.dim), **fields))

    @staticmethod
    def _chunk(data: Any, rows: slice) -> Any:
        return [None if table is None else table[rows] for table in data]

    def _check_batch(self, data: Any) -> None:
        self._native.check_batch(data)

    def derivative(
        self, *, q: ArrayLike | None = None, b: ArrayLike | None = None, b_eq: ArrayLike | None = None
    ) -> Array:
        """The derivative of the last solution along this change of the data. `q` is added to the operator.

        It gives a `SensitivityWarning` where no derivative may exist. Kinks must be terms, not hidden in a function.
        """
        change, caveat = self._native.derivative(list(map(self._vector, (q, b, b_eq), DATA_NAMES)))
        self._warn_of_caveat(caveat)
        return change

    def adjoint(self, dx: ArrayLike) -> Gradient:
        """The gradients `q`, `b` and `b_eq` of dxᵀx at the last solution, under the conditions of `derivative`."""
        (q, b, b_eq), caveat = self._native.adjoint(_arrays.vector(_labels.along(dx, "dx", self._labels, "x"), "dx"))
        self._warn_of_caveat(caveat)
        return Gradient(q=q, b=b, b_eq=b_eq)

    def _state(self) -> dict[str, Any]:
        data, start, is_solved = self._native.state()
        return dict(zip(DATA_NAMES, data, strict=True), start=start, is_solved=is_solved)

    def _copy(self) -> Solver:
        """A solver for the same data that nobody watches."""
        return _restore(self._f, self._set, _options.unobserved(self._options), self._state())

    def __reduce__(self) -> tuple[Any, ...]:
        return _stored.reduce("Solver", self._f, self._set, self._options, self._state())

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options.items())
        return f"Solver({self._f!r}, {self._set!r}{options})"


def _restore(f: AnyBifunction, K: ConvexSet, options: dict[str, Any], state: dict[str, Any]) -> Solver:
    solver = Solver(f, K, **options)
    fresh = solver._state()
    solver.update(**{name: state[name] for name in DATA_NAMES if not np.array_equal(state[name], fresh[name])})
    if state["start"] is not None:
        solver._native.set_start(_arrays.vector(state["start"], "x0"), state["is_solved"])
    return solver


_stored.register("Solver", _restore)


def solve(f: AnyBifunction, K: ConvexSet, x0: ArrayLike | Result | None = None, **options: Any) -> Result:
    """Finds x in K with f(x, y) ≥ 0 for all y in K, starting from the point of K nearest to `x0` or to the origin.

    Any status but `solved` and `stopped` also gives a `ConvergenceWarning`.

    Options:
        method: "auto", or the paper's "extragradient" (Algorithm 1) or "linesearch" (Algorithm 2).
        rho: fixes the paper's step ρ, which is otherwise derived or adapted. It may be a function of k.
        tol: the residual to reach, 1e-8.
        atol: a condition whose absolute `error` is at most this is met, whatever its residual; 0.
        stop: "residual", or "step" for the paper's rule ‖x − y‖ ≤ tol.
        alpha, theta, gamma: of Algorithm 2; 0.5, 0.5 and 1. `gamma` may be a function of k.
        projection: Algorithm 2's Pₖ: "cut", "plain" or a function of the point.
        subsolver: "auto", or "clarabel" for every QP and conic subproblem.
        max_iter, time_limit: per call; 100,000 iterations, and no limit on the seconds.
        threads: the most cores for large factorizations; by default all, or OMP_NUM_THREADS. The bits are the same.
        history: keeps the iterates in `Result.history`.
        callback: gets a state with `iteration`, `x` and `residual`; a true return stops the run.
        verbose: prints an iteration table, or a progress bar for a batch.
    """
    native, region = native_of(f), region_of(K)
    if (not options or _options.are_plain(options)) and not (f._labels or K._labels or isinstance(x0, Result)):
        result = Result(_core.Solver(native, region, options).solve(None if x0 is None else _arrays.vector(x0, "x0")))
    else:
        result = Solver(f, K, **options)._run(x0)
    return result if result._native.is_quiet else warn_of(result)


def solve_all(
    f: AnyBifunction, K: ConvexSet, x0: ArrayLike | None = None, limit: int = 100, **options: Any
) -> list[Result]:
    """Up to `limit` distinct solutions, each with the status `solved`. It takes the options of `solve`.

    For a nondegenerate `BimatrixGame` on its `strategies` the list is complete. Elsewhere it is a search from many
    starts around `x0`, which may miss some. `time_limit` holds for the whole search.
    """
    return Solver(f, K, **options)._solve_all(x0, limit)

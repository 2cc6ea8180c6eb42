"""Property-based verification, for this library and for your own models.

`assert_decrease` checks a run against the paper's inequalities. The Hypothesis strategies generate problems whose
solution is known; they need the `testing` extra.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from . import _arrays, _extras
from ._decrease import Decrease, decrease, fejer_decrease
from ._results import Result
from ._verify.planted import PROBLEM_KINDS, SET_KINDS, PlantedProblem, plant_problem, plant_set

if TYPE_CHECKING:
    from collections.abc import Sequence

    from hypothesis.strategies import SearchStrategy
    from numpy.typing import ArrayLike

    from ._arrays import Array
    from ._sets import ConvexSet

__all__ = ["PlantedProblem", "assert_decrease", "planted_problems", "points", "sets"]


def assert_decrease(
    result: Result | ArrayLike,
    solution: ArrayLike,
    c1: float | None = None,
    c2: float | None = None,
    *,
    tol: float = 1e-9,
) -> None:
    """Asserts that every step of a run with `history=True` came as much closer to `solution` as the paper promises.

    That is (4.7) for "linesearch", and (3.4) for "extragradient". For a `rho` of your own, give the constant `c1` of
    (3.3), and `c2` if it differs; without them the coefficients are 0.1, which every step that the solver chooses
    keeps. `tol` is the error allowed in the points, relative to their size.

    For a method of your own, give its iterates as the rows of an array. None may be farther than the one before.
    """
    if isinstance(result, Result):
        found = _along_run(result, solution, c1, c2)
    elif c1 is None and c2 is None:
        found = fejer_decrease(result, solution)
    else:
        raise TypeError("c1 and c2 need the result of a run; plain iterates don't show its rho and y")
    error = _arrays.number(tol, "tol") * (found.first_norm + np.sqrt(found.squared_distance[0]))
    allowance = error * (2 * np.sqrt(found.squared_distance[:-1]) + error)
    # A run that rests on the solution can come no closer, whatever rounding leaves in y.
    is_resting = (found.squared_distance[:-1] == 0) & (found.actual == 0)
    for k in np.flatnonzero(~(found.actual >= found.promised - allowance) & ~is_resting):
        change = "rose" if found.actual[k] < 0 else "fell"
        fall = f"‖x − x*‖² {change} by {abs(found.actual[k]):.6e}, but a fall of {found.promised[k]:.6e} is promised"
        raise AssertionError(f"{found.inequality} fails at iteration {k}: {fall}")


def _along_run(result: Result, solution: ArrayLike, c1: float | None, c2: float | None) -> Decrease:
    history = result.history
    if history is None:
        raise ValueError("result has no history: solve with history=True")
    if np.isnan(history.rho).any():
        raise ValueError('result took second-order steps: solve with method="extragradient" or "linesearch"')
    constants = [None if c is None else _arrays.number(c, "c1 and c2") for c in (c1, c1 if c2 is None else c2)]
    return decrease(history, solution, *constants)


def _strategies() -> Any:
    return _extras.require("hypothesis.strategies", "testing", "equipoise.testing")


def _choice(given: Sequence[str] | None, known: Sequence[str], name: str) -> Any:
    if given is not None and (isinstance(given, str) or not given or not set(given) <= set(known)):
        raise ValueError(f"{name} must be a list drawn from {list(known)}")
    return _strategies().sampled_from(list(given or known))


def _seeded(build: Any, max_dim: int, *choices: Any) -> Any:
    st = _strategies()
    rng = st.integers(0, 2**32 - 1).map(np.random.default_rng)
    return st.builds(build, rng, st.integers(1, _arrays.count(max_dim, "max_dim")), *choices)


def planted_problems(
    kinds: Sequence[str] | None = None, sets: Sequence[str] | None = None, max_dim: int = 8
) -> SearchStrategy[PlantedProblem]:
    """Pseudomonotone problems with a known solution, at which constraints are often active or degenerate.

    `kinds` is drawn from "strongly_monotone", "monotone", "skew", "quadratic", "pseudomonotone", "nonsmooth",
    "black_box", "set_valued" and "non_lipschitz"; `sets` as the kinds of `sets`. The default is all of them.
    """
    choices = _choice(kinds, PROBLEM_KINDS, "kinds"), _choice(sets, SET_KINDS, "sets")
    strategy: SearchStrategy[PlantedProblem] = _seeded(plant_problem, max_dim, *choices)
    return strategy


def sets(kinds: Sequence[str] | None = None, max_dim: int = 8) -> SearchStrategy[ConvexSet]:
    """Sets that are not empty.

    `kinds` is drawn from "reals", "orthant", "box", "simplex", "ball", "polyhedron", "ellipsoid", "cone", "product",
    "intersection" and "projection". The default is all of them.
    """
    planted = _seeded(plant_set, max_dim, _choice(kinds, SET_KINDS, "kinds"))
    strategy: SearchStrategy[ConvexSet] = planted.map(lambda found: found.K)
    return strategy


def points(K: ConvexSet, scale: float = 10.0) -> SearchStrategy[Array]:
    """Points of K, inside it and on its boundary: the projections of points with entries within ±`scale`."""
    st = _strategies()
    strategy: SearchStrategy[Array] = st.lists(st.floats(-scale, scale), min_size=K.dim, max_size=K.dim).map(K.project)
    return strategy

"""A row's answer depends on that row and its start alone."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import equipoise as ep

ROWS = np.random.default_rng(0).integers(-2, 3, (200, 3)).astype(float)
MATRICES = {
    "not monotone": np.array([[-1.0, 2, 0], [2, -1, 1], [0, 1, -2]]),
    "merely monotone": np.ones((3, 3)),
    "strongly monotone": np.array([[2.0, 1, 0], [-1, 2, 0], [0, 1, 1]]),
}


@pytest.mark.parametrize("x0", [None, [0.9, 0.1, 0.5], abs(ROWS[::-1]) / 2], ids=["none", "one", "each"])
@pytest.mark.parametrize("kind", MATRICES)
def test_each_row_is_a_solve_of_its_own(kind, x0):
    M, K = MATRICES[kind], ep.Box(0, [1, 1, 1])
    starts = [None] * len(ROWS) if x0 is None else np.broadcast_to(x0, ROWS.shape)
    alone = [ep.solve(ep.AffineVI(M, q), K, start).x for q, start in zip(ROWS, starts, strict=True)]
    solver = ep.Solver(ep.AffineVI(M, ROWS[0]), K)
    with ThreadPoolExecutor(2) as pool:
        for executor in None, pool:
            assert_allclose(solver.solve_batch(q=ROWS, x0=x0, executor=executor).x, alone, atol=1e-8)


def three_roots():
    m = ep.Model()
    level, x = m.parameter("level", 0.0), m.variable("x", start=0.1)
    m.complement("F", x**3 - x - level, x)
    return m.solver()


def test_the_order_of_a_models_rows_changes_nothing():
    levels = np.random.default_rng(0).uniform(-0.6, 0.6, 300)
    forward, backward = (three_roots().solve_batch({"level": rows})["x"] for rows in (levels, levels[::-1]))
    assert forward.tolist() == backward[::-1].tolist()


@pytest.mark.parametrize(
    ("x0", "right"), [({"x": [-2, 0.1, 2]}, [-1, 0, 1]), ({"x": 2}, 1), ([[2], [-2], [2]], [1, -1, 1])]
)
def test_a_models_starts(x0, right):
    assert_allclose(three_roots().solve_batch({"level": [0, 0, 0]}, x0=x0)["x"], right, atol=1e-9)


@pytest.mark.parametrize("x0", [{"x": [1, 2]}, [[1, 2]], np.inf])
def test_a_bad_start_is_named(x0):
    with pytest.raises(ValueError, match="x0"):
        three_roots().solve_batch({"level": [0, 0, 0]}, x0=x0)


def test_a_convex_row_does_not_choose_the_method_of_the_next():
    tilt = 0.3 * np.random.default_rng(0).normal(size=20)
    m = ep.Model()
    x = m.variable("x", 20, start=0.01)
    m.player("p", x, minimize=(x**4 / 4 - m.parameter("depth", 1.0) * x**2 / 2 + tilt * x).sum())
    after_convex, alone = (m.solver().solve_batch({"depth": depths})["x"][-1] for depths in ([0, 1], [1]))
    np.testing.assert_allclose(after_convex, alone)

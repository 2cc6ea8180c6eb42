"""Checking a bifunction of your own: its assumptions, and the paper's decrease from any start that Hypothesis finds."""

import numpy as np
from hypothesis import given, settings

import equipoise as ep
from equipoise.testing import assert_decrease, points

M, q = np.array([[2.0, 1], [-1, 1]]), np.array([-3.0, 1])
f = ep.Bifunction(
    value=lambda x, y: (M @ x + q) @ (y - x) + np.sum(y**4 - x**4),
    subgradient=lambda x, y: M @ x + q + 4 * y**3,
)
K = ep.Box([0, 0], 2)

report = ep.check_assumptions(f, K)
for name in "convex", "monotone", "zero_on_diagonal", "subgradient":
    assert getattr(report, name).holds is not False, getattr(report, name).witness
solution = ep.solve(f, K, tol=1e-11).x
print(ep.certify(f, K, solution))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(points(K, scale=3))
def test_every_step_comes_closer(x0: np.ndarray) -> None:
    for method in "extragradient", "linesearch":
        assert_decrease(ep.solve(f, K, x0, method=method, tol=1e-5, history=True), solution)


test_every_step_comes_closer()
print("(3.4) and (4.7) held from every start")

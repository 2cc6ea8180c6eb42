"""Projections, and the subproblem solvers against each other."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import equipoise as ep
from equipoise.testing import planted_problems, points, sets


@given(sets(), st.integers(0, 1000), st.sampled_from([0.1, 3, 100]), st.data())
def test_projections_are_idempotent_nonexpansive_and_make_obtuse_angles(K, seed, scale, data):
    x, y = scale * np.random.default_rng(seed).standard_normal((2, K.dim))
    p, other, member = K.project(x), K.project(y), data.draw(points(K))
    assert K.contains(p)
    assert_allclose(K.project(p), p, atol=1e-9)
    assert np.linalg.norm(p - other) <= np.linalg.norm(x - y) + 1e-9
    assert (x - p) @ (member - p) <= 1e-9 * (1 + scale) ** 2


@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
@given(planted_problems(["quadratic", "skew", "nonsmooth"], max_dim=12), st.floats(0.05, 0.5))
def test_closed_forms_and_the_active_set_solver_agree_with_clarabel(problem, rho):
    options = {"method": "extragradient", "rho": rho, "max_iter": 4, "history": True, "tol": 1e-6}
    own, other = (ep.solve(*problem[:2], problem.x0, subsolver=s, **options).history for s in ("auto", "clarabel"))
    steps = min(len(own.y), len(other.y))
    assert_allclose(own.x[: steps + 1], other.x[: steps + 1], atol=1e-8)
    assert_allclose(own.y[:steps], other.y[:steps], atol=1e-8)


@pytest.mark.parametrize(
    ("K", "x", "nearest"),
    [
        (ep.Simplex(3), [1e17, 0, 1e17], [0.5, 0, 0.5]),
        (ep.Simplex(2, 0), [1, 2], [0, 0]),
        (ep.Ball([1, 1], 0), [4, 5], [1, 1]),
        (ep.Ball([1, 1], 2.5), [4, 5], [2.5, 3]),
        (ep.SecondOrderCone(3, 0), [2, 1, 1], [2, 0, 0]),
        (ep.SecondOrderCone(2, 2), [0, 5], [2, 4]),
        (ep.SecondOrderCone(1), [-1], [0]),
        (ep.Ellipsoid(np.diag([0.25, 1]), [0, 0]), [5, 0], [2, 0]),
        (ep.Polyhedron(np.zeros((0, 2)), [], lower=0), [-1, 1], [0, 1]),
        (ep.Polyhedron([[1, 1], [1, 0]], [0, np.inf]), [1, 1], [0, 0]),
        (ep.Ball([0, 0], 1) & ep.Box([0.6, -9], 9), [0, 2], [0.6, 0.8]),
        (ep.ProjectionSet(2, ep.Ball([0, 0], 1).project) & ep.Box([0.6, -9], 9), [0, 2], [0.6, 0.8]),
        (ep.Product(ep.Simplex(2), ep.Orthant(1), ep.Ball([0], 1)), [1, 1, -1, 3], [0.5, 0.5, 0, 1]),
    ],
)
def test_known_projections(K, x, nearest):
    assert_allclose(K.project(x), nearest, atol=1e-11)
    assert not K.contains(x)


def test_large_sets_without_a_closed_form():
    n = 3000
    x = np.random.default_rng(0).standard_normal(n)
    as_rows = ep.Polyhedron(A_eq=sp.csr_array(np.ones((1, n))), b_eq=[1], lower=0)
    assert_allclose(as_rows.project(x), ep.Simplex(n).project(x), atol=1e-11)
    ball = ep.Ball(np.zeros(n), 1)
    assert_allclose((ball & ep.Orthant(n)).project(x), ball.project(np.maximum(x, 0)), atol=1e-8)


def test_an_empty_set_contains_nothing_and_has_no_projection():
    K = ep.Ball([0, 0], 1) & ep.Ball([3, 0], 1)
    assert not K.contains([1, 0])
    with pytest.raises(ValueError, match="empty"):
        K.project([1, 0])

"""Sets stated in CVXPY, against CVXPY's own solutions."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import METHODS

import equipoise as ep

x, helper = cp.Variable(3), cp.Variable(2)
TARGET, SKEW = np.array([2.0, -1, 1.5]), np.array([[0, 0.5, 0], [-0.5, 0, 0.2], [0, -0.2, 0]])
CONSTRAINTS = {
    "none": [],
    "linear": [x >= 0, cp.sum(x) == 1, x[0] <= 0.6],
    "norms": [cp.norm1(x) <= 2, cp.norm_inf(x) <= 1.1],
    "second order": [cp.sum_squares(x[:2]) <= x[2], cp.quad_form(x, np.eye(3) + 0.2) <= 4],
    "exponential": [cp.log_sum_exp(x) <= 1],
    "entropy": [cp.sum(cp.entr(x)) >= 0.9, cp.sum(x) == 1],
    "logarithm": [cp.sum(cp.log(x)) >= 0.5],
    "power": [cp.PowCone3D(x[0], x[1], x[2], 0.3)],
    "p-norm": [cp.pnorm(x, 3) <= 1],
    "helpers": [x[:2] == helper + 0.1, cp.norm2(helper) <= 0.5],
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_projections_match_cvxpy(name):
    K = pickle.loads(pickle.dumps(ep.from_cvxpy(x, CONSTRAINTS[name])))
    for target in TARGET * np.random.default_rng(0).uniform(-1, 2, (6, 3)):
        cp.Problem(cp.Minimize(cp.sum_squares(x - target)), CONSTRAINTS[name]).solve(cp.CLARABEL)
        assert_allclose(K.project(target), x.value, atol=3e-4)
        assert K.contains(K.project(target), 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_solving(name, method):
    K, matrix = ep.from_cvxpy(x, CONSTRAINTS[name]), np.eye(3) + SKEW
    for f in ep.AffineVI(matrix, -TARGET), ep.VI(lambda x: matrix @ x - TARGET):
        found = ep.solve(f, K, method=method, tol=1e-8 if method == "auto" else 1e-5).x
        assert_allclose(K.project(found - matrix @ found + TARGET), found, atol=1e-7 if method == "auto" else 1e-3)


def test_attributes_matrices_and_parameters():
    cap, table = cp.Parameter(value=1.0), cp.Variable((2, 2), nonneg=True)
    K = ep.from_cvxpy(table, [table[0, 1] <= cap])
    cap.value = 5.0
    assert_allclose(K.project([-1, 3, 3, 3]), [0, 1, 3, 3], atol=1e-9)
    assert_allclose(ep.from_cvxpy(cp.Variable(2, bounds=[0, 1]), []).project([-1, 3]), [0, 1], atol=1e-9)
    scalar = cp.Variable()
    assert_allclose(ep.from_cvxpy(scalar, [cp.abs(scalar) <= 2]).project([3]), [2], atol=1e-9)


def test_empty_sets_are_reported():
    with pytest.warns(ep.ConvergenceWarning, match="empty"):
        ep.solve(ep.AffineVI(np.eye(3), TARGET), ep.from_cvxpy(x, [cp.norm2(x) <= 1, x >= 1]))


@pytest.mark.parametrize(
    ("variable", "constraints", "word"),
    [
        (x, [cp.norm2(x) >= 1], "convex programming"),
        (x, [cp.diag(x) >> 0], "no others"),
        (cp.Variable(2, integer=True), [], "integer"),
        (x, [cp.FiniteSet(x, [0, 2])], "integer"),
        (cp.Variable(2, complex=True), [], "real"),
        (x, [x <= cp.Parameter()], "parameter"),
        (x, [True], "constraints"),
        (2 * x, [], "variable"),
    ],
)
def test_the_rest_is_refused(variable, constraints, word):
    with pytest.raises((ValueError, TypeError), match=word):
        ep.from_cvxpy(variable, constraints)


@pytest.mark.parametrize(
    ("variable", "constrain"),
    [
        (cp.Variable((2, 2)), lambda v: [v >= 0, v <= 1]),
        (cp.Variable(), lambda v: [v >= 0, v <= 1]),
        (cp.Variable(4, bounds=[0, 1]), lambda v: []),
        (cp.Variable((2, 2), nonneg=True), lambda v: [v <= 1, cp.sum(v) <= 3]),
    ],
)
def test_bounds_stay_bounds(variable, constrain):
    seen, target = [], np.array([2, -1, 0.5, 3])[: variable.size]
    found = ep.solve(ep.VI(lambda x: seen.append(x) or x - target), ep.from_cvxpy(variable, constrain(variable))).x
    assert_allclose(found, target.clip(0, 1), atol=1e-8)
    assert 0 <= np.min(seen) <= np.max(seen) <= 1


@pytest.mark.parametrize("size", [1e1, 1e3, 1e5])
def test_a_square_with_a_large_argument(size):
    x = cp.Variable(2)
    K = ep.from_cvxpy(x, [cp.square(x[0]) <= x[1], x[0] >= size])
    assert_allclose(ep.solve(ep.AffineVI(np.zeros((2, 2)), [0, 1]), K, max_iter=100).x, [size, size**2], rtol=1e-7)

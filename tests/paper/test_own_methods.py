"""What a method of one's own rests on: steps, constants, and subproblems that keep their set-up."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stated_bifunctions import TERMS, stated

import equipoise as ep


@pytest.mark.parametrize("rate", [-1, 1, 3, 10])
def test_the_line_search_follows_an_operator_that_changes_its_size(rate):
    M = np.array([[4, 1, 0], [-1, 3, 2], [0, -2, 5.0]])
    f = ep.VI(lambda x: np.exp(-rate * x @ x) * (M @ x + [-1, 2, -1]))
    K = ep.Polyhedron([np.ones(3)], [12], lower=0, upper=5)
    result = ep.solve(f, K, [3, 4, 2], method="linesearch", max_iter=500)
    assert result.success
    assert_allclose(result.x, [1 / 4, 0, 1 / 5], atol=1e-7)


@pytest.mark.parametrize("n", [2, 10, 200])
def test_estimated_constants_find_a_narrow_peak(n):
    """The Jacobian is largest at the origin, where it is the identity."""
    f, K = ep.VI(lambda x: np.exp(-x @ x) * x), ep.Ball(np.zeros(n), 2)
    report = ep.check_assumptions(f, K)
    assert (report.lipschitz, report.c1, report.c2) == pytest.approx((1, 0.5, 0.5), rel=1e-3)
    assert ep.solve(f, K, np.ones(n) / n, method="extragradient", rho=0.45 / report.c1).success


def test_estimated_constants_of_a_general_bifunction():
    root, skew = np.random.default_rng(0).normal(size=(2, 6, 6))
    Q = root @ root.T
    P = Q + skew - skew.T + np.eye(6)
    f = ep.Bifunction(lambda x, y: (P @ x + Q @ y) @ (y - x), lambda x, y: P @ x + Q @ (2 * y - x))
    report = ep.check_assumptions(f, ep.Box(np.zeros(6), 2))
    assert report.lipschitz == pytest.approx(np.linalg.norm(P + Q, 2), rel=1e-2)
    assert report.c1 == pytest.approx(np.linalg.norm(P - Q, 2) / 2, rel=1e-2)


@pytest.mark.parametrize("term", TERMS)
def test_prox_of_a_model_with_kinks_beats_the_points_around_it(term):
    rng = np.random.default_rng(0)
    for seed in range(6):
        (f, K, solution, a, _), _ = stated(seed, 1 + seed % 4, term, "box", False)
        for center, rho in (a, 0.3), (solution, 5.0):
            y = f.prox(center, center, rho, K)
            others = [K.project(y + step * rng.normal(size=y.size)) for step in np.geomspace(1e-3, 1, 12)]
            values = [rho * f(center, each) + (each - center) @ (each - center) / 2 for each in [y, *others]]
            assert values[0] <= min(values) + 1e-9


def quadratic(seed, n=40):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n)) / n**0.5
    f = ep.QuadraticBifunction(root @ root.T + np.eye(n), root @ root.T, rng.normal(size=n))
    return f, ep.Polyhedron(rng.normal(size=(2 * n, n)), rng.uniform(0.1, 1, 2 * n))


def test_what_is_kept_changes_no_answer_between_steps_sets_and_threads():
    (f, K), (_, other) = quadratic(0), quadratic(1)
    points = np.random.default_rng(2).normal(size=(40, 40))

    def call(k, f=f, sets=(K, other)):
        return np.r_[f.prox(points[k], points[k - 1], 0.5 + k % 3, sets[k // 2 % 2]), sets[0].project(points[k])]

    fresh = [call(k, quadratic(0)[0], (quadratic(0)[1], quadratic(1)[1])) for k in range(40)]
    assert_allclose([call(k) for k in range(40)], fresh, atol=1e-9)
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(call, range(40))), fresh, atol=1e-9)


def test_a_projection_may_call_itself_and_survives_an_error():
    def project(x):
        if x[0] > 10:
            return K.project(x / 10)
        return np.clip(x, 0, 1)

    K = ep.ProjectionSet(1, lambda x: project(x) if x[0] != -1 else 1 // 0)
    assert K.project([500]) == 1
    with pytest.raises(ZeroDivisionError):
        K.project([-1])
    assert K.project([0.5]) == 0.5


@pytest.mark.parametrize("order", [1.1, 1.3, 2])
@pytest.mark.parametrize("method", ["extragradient", "linesearch"])
@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
def test_the_curvature_beside_a_kink_excuses_no_error_along_it(order, method):
    A, M = np.array([[1, -1, 0], [-2, -2, 2], [3, 1, -3]]), np.array([[1, 1, 0], [-1, 1, 1], [0, -1, 1]])
    solution = np.array([1.0, 1, 2])
    m = ep.Model()
    x = m.variable("x", 3, within=ep.Ball([0, 0, 0], 9))
    force = M @ (x - solution) + A[2]
    m.bifunction("f", x, lambda y: force @ (y - x) + np.linalg.norm(A @ y, order) - np.linalg.norm(A @ x, order))
    assert_allclose(m.solve([-2, -1, 0], method=method, max_iter=300).x, solution, atol=1e-6)
    assert ep.certify(*m.problem(), 1.1 * solution).residual > 1e-3


def problem_of(phi, q, **bounds):
    m = ep.Model()
    x = m.variable("x", len(q), **bounds)
    m.bifunction("f", x, lambda y: np.array(q) @ (y - x) + phi(y) - phi(x))
    return m.problem()


@pytest.mark.parametrize("rho", [0.1, 10, 100])
def test_prox_is_exact_beside_a_pole(rho):
    q, a = np.array([0, -3, 9]), np.array([0.7, 2.7, 0.7])
    f, K = problem_of(lambda y: -np.log(y).sum(), q, lower=0, upper=10)
    target = a - rho * q
    assert_allclose(f.prox(a, a, rho, K), np.minimum((target + np.sqrt(target**2 + 4 * rho)) / 2, 10), atol=1e-7)


def test_prox_of_a_model_with_kinks_is_over_the_set_that_it_is_given():
    f, K = problem_of(lambda y: abs(y).sum(), [-3, -3], lower=0, upper=1)
    for other, right in (K, 1), (ep.Polyhedron([[1, 1]], [20]), 5), (ep.Ball([0, 0], 8**0.5), 2), (K, 1):
        assert_allclose(f.prox([0, 0], [3, 3], 1, other), right)


@pytest.mark.parametrize("L", [np.array([[2.0, 1], [0, 1]]), np.array([[1.0, -2]])])
def test_the_root_of_a_quadratic_form_has_a_kink_like_a_norm(L):
    apex = np.array([0.5, -1])
    forms = lambda y: np.sqrt((y - apex) @ (L.T @ L) @ (y - apex)), lambda y: np.linalg.norm(L @ (y - apex))
    for center in apex + 0.1, np.array([3.5, 0]):
        found = [f.prox(apex, center, 1, K) for f, K in (problem_of(phi, [0.3, -0.2]) for phi in forms)]
        assert_allclose(*found, atol=1e-9)

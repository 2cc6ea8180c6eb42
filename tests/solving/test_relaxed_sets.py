"""Every method solves on a simpler set where that gives the same answer, however K was written."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")

N = 240
M = sp.diags([-1.0, 3, -1.5], [-1, 0, 1], (N, N)).tocsr()
Q = np.random.default_rng(0).normal(size=N)
ONES, EYE = np.ones((1, N)), sp.eye(N, format="csr")
OPERATORS = {
    "affine": ep.AffineVI(M, Q),
    "jacobian": ep.VI(lambda x: M @ x + Q + np.tanh(x), lambda x: M + sp.diags(np.cosh(x) ** -2.0)),
    "function": ep.VI(lambda x: M @ x + Q + np.tanh(x)),
}
SIMPLE = {"box": ep.Box(np.zeros(N), 0.5), "simplex": ep.Simplex(N, 40), "ball": ep.Ball(np.zeros(N), 2)}
IDLE = {
    "row": ep.Polyhedron(ONES, [1e6]),
    "unlimited": ep.Polyhedron(ONES, [np.inf]),
    "rows": ep.Polyhedron(np.random.default_rng(1).random((30, N)), np.full(30, 1e6)),
    "ball": ep.Ball(np.zeros(N), 1e4),
    "box": ep.Box(np.full(N, -1e12), 1e12),
}
AS_ROWS = {
    "box": ep.Polyhedron(sp.vstack([2 * EYE, -EYE]), np.r_[np.ones(N), np.zeros(N)]),
    "simplex": ep.Polyhedron(-EYE, np.zeros(N), ONES, [40]),
}


def assert_multipliers_balance(result, A, b, force):
    gradient = force + A.T @ result.multipliers.ineq - result.multipliers.lower + result.multipliers.upper
    assert_allclose(gradient, 0, atol=1e-8 * 5 * max(1, abs(result.x).max()))
    assert result.multipliers.ineq.min() >= 0
    assert_allclose(result.multipliers.ineq * (A @ result.x - b), 0, atol=1e-7)


@pytest.mark.parametrize("idle", IDLE)
@pytest.mark.parametrize("simple", SIMPLE)
def test_an_idle_part_changes_no_bit_of_a_projection(simple, idle):
    assert_array_equal((SIMPLE[simple] & IDLE[idle]).project(Q), SIMPLE[simple].project(Q))


@pytest.mark.parametrize("method", ["extragradient", "linesearch"])
@pytest.mark.parametrize("simple", AS_ROWS)
def test_the_papers_steps_are_those_on_the_simple_set(simple, method):
    options = dict(method=method, rho=0.1, max_iter=8, history=True, projection="plain")
    sets = SIMPLE[simple], AS_ROWS[simple], AS_ROWS[simple] & IDLE["ball"]
    plain, *others = (ep.solve(OPERATORS["affine"], K, **options).history.x for K in sets)
    for steps in others:
        assert_array_equal(steps, plain)


@pytest.mark.parametrize("idle", IDLE)
@pytest.mark.parametrize("simple", SIMPLE)
@pytest.mark.parametrize("operator", OPERATORS)
def test_an_idle_part_adds_few_steps(operator, simple, idle):
    plain, result = (ep.solve(OPERATORS[operator], K) for K in (SIMPLE[simple], SIMPLE[simple] & IDLE[idle]))
    assert result.success and result.iterations <= 2 * plain.iterations
    assert_allclose(result.x, plain.x, atol=1e-6)


def test_rows_that_are_bounds_keep_their_multipliers_through_updates():
    A = sp.vstack([2 * EYE, -EYE, EYE]).tocsr()
    solver = ep.Solver(OPERATORS["affine"], ep.Polyhedron(A, np.ones(3 * N)))
    for limits in [(1, 0, 1), (1, 0.1, 0.2), (0.2, -0.1, 0.1)]:
        b = np.repeat(np.array(limits, float), N)
        solver.update(b=b)
        result = solver.solve()
        assert result.success
        assert_multipliers_balance(result, A, b, M @ result.x + Q)


@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_a_row_that_seemed_far_is_taken_back(method):
    # The forces are small beside their slopes, so the solution is far larger than the data suggest.
    matrix = sp.diags([-1.0, 2.01, -1], [-1, 0, 1], (N, N)).tocsr()
    K = ep.Polyhedron(ONES, [20 * N], lower=0)
    result = ep.solve(ep.AffineVI(matrix, -ONES[0]), K, method=method)
    assert result.success and result.multipliers.ineq[0] > 0.1
    assert_multipliers_balance(result, ONES, 20 * N, matrix @ result.x - 1)


def test_a_relaxation_without_a_solution_proves_nothing():
    result = ep.solve(ep.AffineVI(0 * EYE, Q), ep.Ball(np.zeros(N), 1e4))
    assert result.success and result.ray is None
    assert_allclose(result.x, -1e4 * Q / np.linalg.norm(Q), rtol=1e-5)


def test_rows_that_cross_as_bounds_are_infeasible():
    K = ep.Polyhedron(sp.vstack([EYE, -EYE]), np.r_[np.ones(N), np.full(N, -2.0)])
    assert ep.solve(OPERATORS["affine"], K).status == "infeasible"


def test_a_limit_within_the_relaxed_solve_is_judged_on_the_whole_set():
    result = ep.solve(OPERATORS["function"], AS_ROWS["box"] & IDLE["ball"], max_iter=3, history=True)
    assert (result.status, result.iterations, len(result.history.x)) == ("max_iter", 3, 4)


def test_auto_takes_the_cheap_steps_on_a_ball_with_a_sparse_jacobian():
    n = 1000
    matrix, q = sp.diags([-1.0, 3, -1.5], [-1, 0, 1], (n, n)).tocsr(), np.sin(np.arange(n))
    result = ep.solve(ep.AffineVI(matrix, q), ep.Ball(np.zeros(n), 3), history=True)
    assert result.success and np.isfinite(result.history.rho).all()


@pytest.mark.parametrize("far", [1e3, 1e5])
def test_projections_on_a_large_ellipsoid_with_rows_are_exact_from_far_and_from_inside(far):
    rng, radius = np.random.default_rng(0), 1e9**0.5
    ellipsoid = ep.Ellipsoid(np.diag(rng.uniform(1, 4, N)) / radius**2, np.zeros(N))
    K = ellipsoid & ep.Polyhedron(rng.normal(size=(5, N)), np.full(5, 1e3 * radius))
    for point in [far * radius * Q, radius * Q / 100]:
        assert_allclose(K.project(point), ellipsoid.project(point), atol=1e-6 * radius)


@pytest.mark.parametrize("seed", range(20))
def test_a_projection_does_not_depend_on_the_scale_of_the_last_one(seed):
    random = np.random.default_rng(seed)
    wedge = ep.SecondOrderCone(4, 2.5) & ep.Polyhedron(random.normal(size=(3, 4)), np.ones(3))
    K = ep.Product(wedge, ep.Simplex(4) & ep.Box(np.full(4, -8.0), np.full(4, 8.0)))
    inside = random.dirichlet(np.ones(4))
    K.project(random.normal(size=8))
    for distance in (1e6, 3e6, 1e7):
        point = np.r_[distance * random.normal(size=4), inside]
        assert_allclose(K.project(point)[4:], inside, atol=1e-9 * abs(point).max())


@pytest.mark.parametrize("seed", range(20))
def test_a_huge_limit_does_not_spoil_a_projection(seed):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(4, 12))
    lens = ep.Ball(np.zeros(12), 1.0) & ep.Simplex(12, 2.0)
    point = np.r_[random.normal(size=12), 50 * random.normal(size=12)]
    near, far = (ep.Product(lens, ep.Polyhedron(rows, [0.1, *[limit] * 3])) for limit in (np.inf, 1e17))
    assert_allclose(far.project(point), near.project(point), atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_a_shape_that_no_answer_breaks_costs_a_projection_no_accuracy(seed):
    random = np.random.default_rng(seed)
    points = [random.uniform(0.2, 1, n) for n in (N, 6)]
    weights = [random.uniform(0.2, 5, len(point)) for point in points]
    large, small = (
        ep.Ellipsoid(np.diag(w / (w @ p**2)), np.zeros(len(p))) for w, p in zip(weights, points, strict=True)
    )
    K = ep.Product(large & ep.Ball(np.zeros(N), 2e7), small)
    nearest = np.concatenate(points)
    normal = np.concatenate(weights) * nearest
    for distance in (1e6, 0.01):
        assert_allclose(K.project(nearest + distance * normal), nearest, rtol=0, atol=1e-11 * max(1, distance))


def lens(seed, n, radius):
    """Two balls through a point, and a target whose projection that point is."""
    point, first, second = np.random.default_rng(seed).normal(size=(3, n))
    first, second = first / np.linalg.norm(first), second / np.linalg.norm(second)
    return ep.Ball(point - radius * first, radius) & ep.Ball(point - 2 * second, 2), point, first, second


@pytest.mark.parametrize("seed", range(20))
def test_a_huge_idle_ball_stays_out_when_an_answer_barely_breaks_another_shape(seed):
    K, point, first, second = lens(seed, 80, 5.0)
    K = K & ep.Ball(point - 3 * second, 3) & ep.Ball(np.zeros(80), 1e12)
    for normal in (first + second, first, 1e-5 * first, second):
        assert_allclose(K.project(point + normal), point, atol=1e-6)


@pytest.mark.parametrize("radius", [1e3, 1e8, 1e10])
@pytest.mark.parametrize("seed", range(4))
def test_a_projection_is_right_or_warns(seed, radius):
    K, point, first, second = lens(seed, 80, radius)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = abs(K.project(point + first + second / 2) - point).max()
    assert error > 1e-6 if caught else error < 1e-4


@pytest.mark.parametrize("idle", [ep.Ball(np.zeros(N), 50), ep.Polyhedron(ONES, [200])], ids=["ball", "row"])
def test_one_far_target_leaves_later_projections_their_closed_form(idle):
    cone = ep.SecondOrderCone(N)
    K = cone & idle
    for _ in range(2):
        assert_array_equal(K.project(Q), cone.project(Q))
        assert idle.contains(K.project(1000 * abs(Q)), tol=1e-5)


def test_a_set_contains_its_projections_after_a_far_target():
    random = np.random.default_rng(0)
    for _ in range(30):
        root, center = random.normal(size=(20, 20)), random.normal(size=20) + 3
        K = ep.Ellipsoid((root @ root.T + 0.05 * np.eye(20)) / 400, center) & ep.Box(center - 0.5, np.inf)
        x = K.project(center + 1e3 * random.normal(size=20))
        for step in (1, 1e-3, 1e-3):
            x = K.project(x + step * random.normal(size=20))
            assert K.contains(x)

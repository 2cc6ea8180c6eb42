"""Functions that are costly, undefined in places, or not monotone."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import METHODS, complementarity_error, membrane, oligopoly

import equipoise as ep


class Recorded:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.function(x)


@pytest.mark.parametrize(("n", "most"), [(5, 30), (200, 80)])
def test_evaluations_are_counted_and_few(n, most):
    F = Recorded(oligopoly)
    result = ep.solve(ep.VI(F), ep.Orthant(n), np.full(n, 10.0))
    assert complementarity_error(result.x, oligopoly(result.x)) < 1e-6
    assert result.evaluations == len(F.points) <= most


def test_newton_steps_with_a_sparse_jacobian():
    M, q, floor = membrane(60)
    f = ep.VI(lambda x: M @ x + q + x**3, lambda x: M + sp.diags(3 * x**2))
    result = ep.solve(f, ep.Box(floor, np.inf))
    assert complementarity_error(result.x, M @ result.x + q + result.x**3, floor) < 1e-8
    assert result.evaluations <= 20


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("x0", [None, [1e4] * 4, [1e-7] * 4, [-5, 0, 0, 300]])
def test_bounds_are_respected_from_any_start(method, x0):
    F = Recorded(oligopoly)
    x = ep.solve(ep.VI(F), ep.Box([0] * 4, [np.inf, np.inf, 15, np.inf]), x0, method=method, tol=1e-6).x
    assert_allclose(np.clip(x - oligopoly(x), 0, [99, 99, 15, 99]), x, atol=1e-3)
    assert np.min(F.points) >= 0
    assert np.max(F.points, axis=0)[2] <= 15


@pytest.mark.parametrize("method", METHODS)
def test_finite_differences_respect_the_bounds(method):
    fun = Recorded(lambda x: np.sum(x**1.5) + (x - [2, -1, 5]) @ (x - [2, -1, 5]) + x[0] * x[2] / 9)
    K = ep.Box([0, 0, 1], [1, 1, 1])
    assert_allclose(ep.solve(ep.Minimization(fun), K, method=method, tol=1e-6).x, [1, 0, 1], atol=1e-4)
    assert all(K.contains(x, 0) for x in fun.points)


@pytest.mark.parametrize("method", METHODS)
def test_infinite_values_are_backed_off_from(method):
    def barrier(x):
        return x.sum() * 5 - np.log(x).sum() if x.min() > 0 else np.inf

    f = ep.Bifunction(lambda x, y: barrier(y) - barrier(x))
    assert f([1, 1], [1, -1]) == np.inf
    assert_allclose(ep.solve(f, ep.Reals(2), [3, 4], method=method, tol=1e-6).x, 0.2, atol=1e-5)
    with np.errstate(all="ignore"):
        assert_allclose(ep.solve(ep.VI(lambda x: np.log(x) + 3), ep.Reals(2), [5, 9], method=method).x, np.exp(-3))


@pytest.mark.parametrize("method", METHODS)
def test_a_function_that_is_never_defined_is_reported_with_a_point(method):
    with pytest.warns(ep.ConvergenceWarning, match=r"F is NaN or infinite at x = \[1.0, 2.0\]"):
        result = ep.solve(ep.VI(lambda x: x * np.nan), ep.Orthant(2), [1, 2], method=method)
    assert (result.status, result.residual) == ("stalled", np.inf)


@pytest.mark.parametrize("seed", range(12))
def test_kojima_and_shindos_problem_from_poor_starts(seed):
    def F(x):
        a, b, c, d = x
        quadratic = [
            3 * a * a + 2 * a * b + 2 * b * b,
            2 * a * a + a + b * b,
            3 * a * a + a * b + 2 * b * b,
            a * a + 3 * b * b,
        ]
        return quadratic + np.array([[1, 3], [10, 2], [2, 9], [2, 3]]) @ [c, d] - [6, 2, 9, 3]

    x = ep.solve(ep.VI(F), ep.Orthant(4), np.random.default_rng(seed).uniform(0, 10.0 ** (seed % 4), 4)).x
    assert complementarity_error(x, F(x)) < 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_exchange_economies(seed):
    """Consumers with constant elasticities; excess supply is undefined where a price is zero."""
    rng = np.random.default_rng(seed)
    goods = 3 + seed
    tastes, endowments, elasticity = *rng.uniform(0.05, 3, (2, 5, goods)), rng.uniform(0.2, 2.5, (5, 1))

    def excess_supply(p):
        with np.errstate(all="ignore"):
            wishes = tastes * p**-elasticity
            return (endowments - wishes * (endowments @ p / (wishes @ p))[:, None]).sum(axis=0)

    prices = ep.solve(ep.VI(excess_supply), ep.Simplex(goods), np.eye(goods)[0]).x
    assert abs(excess_supply(prices)).max() < 1e-5


@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_a_nonsmooth_minimum(method):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((15, 4)), rng.standard_normal(15)
    black_box = ep.Minimization(
        lambda x: abs(A @ x - b).max(), lambda x: np.r_[A, -A][np.r_[A @ x - b, b - A @ x].argmax()]
    )
    structured = ep.AffineVI(np.zeros((4, 4)), np.zeros(4)) + ep.MaxAffine(np.r_[A, -A], np.r_[-b, b])
    assert_allclose(ep.solve(black_box, ep.Reals(4), method=method).x, ep.solve(structured, ep.Reals(4)).x, atol=1e-6)


def test_a_pattern_groups_the_differences():
    n = 4000
    chain, solution = sp.diags([-1.0, 4, -1], [-1, 0, 1], (n, n), format="csr"), np.cos(np.arange(n))
    f = ep.VI(lambda x: chain @ (x - solution) + x**3 - solution**3, sparsity=chain)
    result = ep.solve(f, ep.Reals(n))
    assert result.success and result.evaluations < 200
    assert_allclose(result.x, solution, atol=1e-7)


def test_equations_may_come_in_any_order():
    n, rng = 2000, np.random.default_rng(1)
    band = sp.diags([1.0, -5, 2], [-2, 0, 1], (n, n), format="csr")
    order, solution = rng.permutation(n), rng.uniform(1, 2, n)
    f = ep.VI(
        lambda x: (band @ (x - solution) - np.sinh(x - solution))[order],
        lambda x: (band - sp.diags(np.cosh(x - solution))).tocsr()[order],
    )
    result = ep.solve(f, ep.Reals(n), max_iter=20)
    assert result.success
    assert_allclose(result.x, solution, atol=1e-7)


def test_a_large_network_takes_one_central_path_from_outside_the_set():
    side, rng = 20, np.random.default_rng(0)
    step = sp.diags([-1.0, 1], [0, 1], shape=(side - 1, side))
    arrivals = sp.vstack([sp.kron(step, sp.identity(side)), sp.kron(sp.identity(side), step)]).T
    free, demand = rng.uniform(1, 2, arrivals.shape[1]), np.r_[-9, np.zeros(side**2 - 2), 9]
    f = ep.VI(lambda x: free * (1 + x**4), lambda x: sp.diags(4 * free * x**3))
    result = ep.solve(f, ep.Polyhedron(A_eq=arrivals, b_eq=demand, lower=0))
    assert complementarity_error(result.x, free * (1 + result.x**4) + arrivals.T @ result.multipliers.eq) < 1e-6
    assert_allclose(arrivals @ result.x, demand, atol=1e-9)
    assert result.iterations <= 30
    with pytest.warns(ep.ConvergenceWarning, match="infeasible"):
        ep.solve(f, ep.Polyhedron(A_eq=arrivals, b_eq=-demand, lower=0))


def contacts(seed, friction):
    rng, count = np.random.default_rng(seed), 120
    H = sp.random(3 * count, 2 * count, 0.02, random_state=seed, data_rvs=lambda k: rng.normal(size=k))
    W, normal = sp.csr_array(H @ H.T), np.tile([1.0, 0, 0], count)
    q, K = H @ rng.normal(size=2 * count) + 0.1 * normal, ep.Product(*[ep.SecondOrderCone(3, friction)] * count)
    m = ep.Model()
    r = m.variable("r", 3 * count, within=K)
    force = W @ r + q + friction * normal * np.linalg.norm((W @ r + q).reshape(-1, 3)[:, 1:], axis=1).repeat(3)
    m.complement("contact", force, r)
    return m, lambda result: abs(K.project(result.x - result[force]) - result.x).max()


@pytest.mark.parametrize("seed", range(4))
def test_coulomb_friction_with_redundant_contacts(seed):
    m, error = contacts(seed, 0.3)
    assert error(m.solve(max_iter=200)) < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_residual_at_a_limit_shows_the_progress_on_cones(seed):
    m, error = contacts(seed, 1.5)
    limit = m.solve().iterations - 3
    with pytest.warns(ep.ConvergenceWarning, match="max_iter"):
        result = m.solve(max_iter=limit)
    assert result.residual < 0.01 and error(result) < 0.01


@pytest.mark.parametrize("seed", range(5))
def test_a_game_of_three_players_as_equations_with_free_values(seed):
    rng = np.random.default_rng(seed)
    payoffs, m = rng.uniform(size=(3, 5, 5, 5)), ep.Model()
    mixes, values = m.variable("mixes", (3, 5), lower=0, start=rng.uniform(size=(3, 5))), m.variable("values", 3)
    gains = [np.einsum("ijk,j,k->i", payoffs[i], mixes[i - 1], mixes[i - 2]) for i in range(3)]
    m.complement("regret", values[:, None] - np.stack(gains), mixes)
    m.complement("total", mixes.sum(axis=1) - 1, values)
    result = m.solve(max_iter=1000)
    assert complementarity_error(result["mixes"], result["regret"]) < 1e-7 and abs(result["total"]).max() < 1e-7


def test_a_differenced_jacobian_is_kept_between_solves():
    n, rng = 60, np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    M, q = axes * np.geomspace(1e-5, 1, n) @ axes.T, rng.normal(size=n)
    solver = ep.Solver(ep.VI(lambda x: M @ x + 1e-4 * np.tanh(x) + q), ep.Box(-1e3, [1e3] * n))
    assert solver.solve().evaluations > n
    q += 1e-4 * rng.normal(size=n)
    result = solver.solve()
    assert result.success and result.evaluations < n / 2


def test_a_start_beyond_a_pole_is_drawn_in():
    result = ep.solve(ep.VI(lambda x: (x - 1) / (5 - x)), ep.Orthant(3), [200, 300, 400])
    assert result.success
    assert_allclose(result.x, 1, rtol=1e-7)


def test_a_point_that_has_run_away_is_not_the_best():
    f = ep.VI(lambda x: -1 / (1 + x) - 1e-3 * np.exp(-x))
    with pytest.warns(ep.ConvergenceWarning, match="max_iter"):
        trials = ep.solve(f, ep.Orthant(1), [1], max_iter=400, history=True).history.x.ravel()
        home_again = np.flatnonzero((np.maximum.accumulate(trials) > 1e6) & (trials == 1))[0]
        result = ep.solve(f, ep.Orthant(1), [1], max_iter=home_again + 3)
    assert 1 < result.x[0] < 100


@pytest.mark.parametrize("lower", [None, 0])
def test_a_response_that_decays_until_it_underflows(lower):
    m = ep.Model()
    x = m.variable("x", 2000, lower=lower)
    m.complement("motion", 3 * x + x**3 - np.concatenate([[1.0], x[:-1]]), x)
    path = m.solve(max_iter=20).x
    assert path[200] / path[100] == pytest.approx(3.0**-100, rel=1e-6, abs=0)
    assert 3 * path[0] + path[0] ** 3 == pytest.approx(1)

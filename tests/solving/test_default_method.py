"""The default method on affine problems, and its safeguard."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import complementarity_error, membrane, planted
from scipy.linalg import hilbert
from scipy.optimize import linprog

import equipoise as ep
from equipoise.testing import planted_problems

SMOOTH = ["strongly_monotone", "quadratic", "pseudomonotone", "nonsmooth", "set_valued", "non_lipschitz"]


@given(planted_problems(SMOOTH))
def test_planted_solutions_are_found(problem):
    assert_allclose(ep.solve(problem.f, problem.K, problem.x0).x, problem.solution, atol=1e-5)


@given(planted_problems(["monotone", "skew"]))
def test_merely_monotone_problems_are_solved(problem):
    x = ep.solve(problem.f, problem.K, problem.x0).x
    assert_allclose(problem.K.project(x - problem.f.subgradient(x, x)), x, atol=1e-6)


@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
@given(planted_problems(sets=["orthant", "box", "polyhedron", "ball"], max_dim=5), st.sampled_from([1e-8, 1e-17]))
def test_the_safeguard(problem, tol):
    """Excursions leave no trace: the paper's steps go on from their own last iterate, ever closer to the solution."""
    h = ep.solve(problem.f, problem.K, problem.x0, history=True, max_iter=150, tol=tol).history
    own = h.x[0]
    for k in np.flatnonzero(~np.isnan(h.rho)):
        assert_allclose(h.x[k], own, atol=1e-12)
        own = h.x[k + 1]
        assert np.linalg.norm(own - problem.solution) <= np.linalg.norm(h.x[k] - problem.solution) + 1e-7


def test_the_papers_steps_take_over_from_a_misleading_jacobian():
    M, q, rows, solution = planted()
    result = ep.solve(ep.VI(lambda x: M @ x + q, lambda x: -M.T), ep.Polyhedron(**rows), history=True)
    assert_allclose(result.x, solution, atol=1e-6)
    assert not np.isnan(result.history.rho).all()


@pytest.mark.parametrize("n", [20, 150])
def test_dense_problems_take_few_iterations(n):
    M, q, rows, solution = planted(n)
    result = ep.solve(ep.AffineVI(M, q), ep.Polyhedron(**rows))
    assert_allclose(result.x, solution, atol=1e-10)
    assert result.iterations <= 6


def test_a_start_chooses_among_several_solutions():
    f, K = ep.AffineVI(-np.eye(2), [0.5, 0.5]), ep.Box([0, 0], 1)
    for corner in [0, 1], [1, 0], [1, 1]:
        assert_allclose(ep.solve(f, K, 0.05 + 0.9 * np.array(corner)).x, corner)


def test_ill_conditioned_problems():
    M, n = hilbert(7), 20_000
    result = ep.solve(ep.AffineVI(M, -M @ np.arange(1, 8)), ep.Orthant(7))
    assert_allclose(result.x, np.arange(1, 8), atol=1e-3)
    string = sp.diags([-1.0, 2, -1], [-1, 0, 1], shape=(n, n))
    result = ep.solve(ep.AffineVI(string, np.full(n, -8 / (n + 1) ** 2)), ep.Orthant(n))
    assert result.x.max() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_linear_programs(seed):
    rng = np.random.default_rng(seed)
    A, cost = rng.uniform(0, 1, (30, 50)), -rng.uniform(0, 1, 50)
    result = ep.solve(ep.AffineVI(np.zeros((50, 50)), cost), ep.Polyhedron(A, np.ones(30), lower=0))
    assert cost @ result.x == pytest.approx(linprog(cost, A, np.ones(30)).fun, rel=1e-9)
    assert result.iterations <= 25


@pytest.mark.parametrize("seed", range(15))
def test_sparse_degenerate_programs_with_widely_ranging_data(seed):
    rng, n = np.random.default_rng(seed), 250
    A = sp.csr_array(rng.normal(size=(150, n)) * 10 ** rng.uniform(-1, 1, (150, n)) * (rng.random((150, n)) < 0.016))
    x, curvature = np.maximum(rng.normal(size=n), 0) * 10 ** rng.uniform(-1, 3, n), rng.random(n) < 0.1 * (seed % 2)
    cost = (
        (x == 0) * rng.integers(0, 3, n) - curvature * x - A.T @ (rng.normal(size=150) * 10 ** rng.uniform(-1, 2, 150))
    )
    f = ep.AffineVI(sp.diags(1.0 * curvature), cost)
    found = ep.solve(f, ep.Polyhedron(A_eq=A, b_eq=A @ x, lower=0), max_iter=200).x
    assert found @ (curvature * found / 2 + cost) == pytest.approx(x @ (curvature * x / 2 + cost), rel=1e-7)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (6, 1), (7, 9), (70, 50)])
@pytest.mark.parametrize("scale", [0, 1e-8, 1e8])
def test_matrix_games(form, shape, scale):
    A = np.random.default_rng(1).integers(-2, 3, shape)
    game = ep.MatrixGame(form(scale * A))
    u, v = game.split(ep.solve(game, game.strategies).x)
    assert_allclose([u.sum(), v.sum(), min(u.min(), v.min(), 0)], [1, 1, 0], atol=1e-9)
    assert scale == 0 or (A @ v).max() - (u @ A).min() < 1e-8


@pytest.mark.parametrize("seed", range(20))
def test_bimatrix_games(seed):
    m, n = 3 + seed % 7, 3 + seed % 5
    A, B = np.random.default_rng(seed).uniform(1, 2, (2, m, n))
    M = np.block([[np.zeros((m, m)), A], [B.T, np.zeros((n, n))]])
    x = ep.solve(ep.AffineVI(M, -np.ones(m + n)), ep.Orthant(m + n)).x
    assert complementarity_error(x, M @ x - 1) < 1e-8
    x = ep.solve(ep.AffineVI(M, np.zeros(m + n)), ep.Product(ep.Simplex(m), ep.Simplex(n))).x
    u, v = x[:m], x[m:]
    assert u @ A @ v + u @ B @ v - (A @ v).min() - (u @ B).min() < 1e-8


def test_a_sparse_obstacle_problem():
    M, q, floor = membrane(80)
    result = ep.solve(ep.AffineVI(M, q), ep.Box(floor, np.inf))
    assert complementarity_error(result.x, M @ result.x + q, floor) < 1e-11
    assert result.iterations <= 5


def test_diffusion_in_any_units_between_two_obstacles():
    M, q, floor = membrane(80)
    rows, units = 10 ** np.random.default_rng(0).uniform(-2, 2, (2, len(q)))
    f = ep.AffineVI(sp.diags(rows) @ M @ sp.diags(units), rows * q)
    result = ep.solve(f, ep.Box(floor / units, (floor + 0.9) / units))
    x = units * result.x
    assert_allclose(np.clip(x - M @ x - q, floor, floor + 0.9), x, atol=1e-10)
    assert result.iterations <= 5


def test_diffusion_without_a_sink_or_with_a_source():
    M, q, floor = membrane(80)
    M = M + M.T
    with pytest.warns(ep.ConvergenceWarning, match="no_solution"):
        ep.solve(ep.AffineVI(M - sp.diags(M @ np.ones(len(q))), -q), ep.Box(floor, np.inf))
    M = M - sp.eye(len(q))
    x = ep.solve(ep.AffineVI(M, q), ep.Box(floor, 1)).x
    assert_allclose(np.clip(x - M @ x - q, floor, 1), x, atol=1e-10)


def test_a_dense_row_does_not_fill_a_sparse_problem():
    """A dense matrix of this order is over the limit, so filling in would raise MemoryError."""
    n = 50_000
    M, q = sp.diags([-1.0, 3, -1.5], [-1, 0, 1], shape=(n, n)), np.cos(np.arange(n))
    for K in ep.Simplex(n), ep.Polyhedron(A_eq=np.ones((1, n)), b_eq=[1], lower=0):
        x = ep.solve(ep.AffineVI(M, q), K).x
        assert_allclose(ep.Simplex(n).project(x - M @ x - q), x, atol=1e-9)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(st.integers(0, 2**32), st.integers(1, 4), st.sampled_from(["extragradient", "linesearch"]))
def test_it_solves_whatever_the_papers_methods_solve(seed, n, method):
    """A positive multiple of a monotone operator is pseudomonotone, and this one fades away from its solution."""
    rng = np.random.default_rng(seed)
    skew, solution = rng.normal(size=(n, n)), rng.uniform(0, 3, n)
    f = ep.VI(lambda x: (np.eye(n) + skew - skew.T) @ (x - solution) * np.exp(-x.sum()))
    x0 = rng.uniform(0, 8, n)
    if ep.solve(f, ep.Orthant(n), x0, method=method, max_iter=2000).success:
        result = ep.solve(f, ep.Orthant(n), x0)
        assert result.success
        assert_allclose(result.x, solution, atol=1e-5)

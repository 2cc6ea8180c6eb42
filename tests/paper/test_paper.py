"""The paper's two algorithms, step by step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import METHODS, paper_example, planted

import equipoise as ep

ON_BOUNDARY = [10, 8, 3, 12, -30]


@pytest.mark.parametrize("subsolver", ["auto", "clarabel"])
def test_first_table(subsolver):
    f, K, x0, norm = paper_example()
    options = {"rho": norm / 4, "tol": 1e-3, "stop": "step", "history": True, "subsolver": subsolver}
    result = ep.solve(f, K, x0, method="extragradient", **options)
    assert result.iterations == 10
    assert_allclose(result.history.x[1], [-0.34415, 1.59236, 0.68742, -0.15427, 0.63458], atol=6e-6)
    assert_allclose(result.x, [-0.72576, 0.80354, 0.71931, -0.86598, 0.20000], atol=6e-6)


def test_extragradient_is_korpelevichs_method_on_a_variational_inequality():
    M, q, rows, _ = planted()
    K = ep.Polyhedron(**rows)
    h = ep.solve(ep.AffineVI(M, q), K, method="extragradient", rho=0.1, history=True).history
    for x, y, following in zip(h.x[:20], h.y, h.x[1:], strict=False):
        assert_allclose(y, K.project(x - 0.1 * (M @ x + q)), atol=1e-12)
        assert_allclose(following, K.project(x - 0.1 * (M @ y + q)), atol=1e-12)


def test_a_derived_step_is_inside_the_theory():
    f, K, x0, norm = paper_example()
    rho = ep.solve(f, K, x0, method="extragradient", history=True).history.rho
    assert ((rho * norm > 0.8) & (rho * norm < 1)).all()


@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
def test_line_search_takes_the_papers_steps():
    f, K, x0, _ = paper_example(ON_BOUNDARY)
    rho, alpha, theta = 2.0, 0.8, 0.7
    options = {"rho": rho, "alpha": alpha, "theta": theta, "gamma": lambda k: 1 + 0.5 * (-1) ** k}
    h = ep.solve(f, K, x0, method="linesearch", projection="plain", max_iter=12, history=True, **options).history
    for k, (x, y) in enumerate(zip(h.x, h.y, strict=False)):
        steps = theta ** np.arange(1, 50)
        t = next(t for t in steps if rho * f(x + t * (y - x), y) + alpha / 2 * (y - x) @ (y - x) <= 0)
        z = x + t * (y - x)
        g = f.subgradient(z, z)
        sigma = -t * f(z, y) / ((1 - t) * g @ g)
        assert_allclose([*h.z[k], *h.g[k], h.sigma[k], h.gamma[k]], [*z, *g, sigma, 1 + 0.5 * (-1) ** k], atol=1e-9)
        assert_allclose(h.x[k + 1], K.project(x - h.gamma[k] * sigma * g), atol=1e-9)


def test_the_cut_is_the_projection_on_the_set_and_a_half_space():
    f, K, x0, _ = paper_example(ON_BOUNDARY)
    result = ep.solve(f, K, x0, method="linesearch", history=True)
    h = result.history
    assert result.iterations < 150
    for k in range(8):
        cut = K & ep.Polyhedron([h.g[k]], [h.g[k] @ h.z[k]])
        assert_allclose(h.x[k + 1], cut.project(h.x[k] - h.gamma[k] * h.sigma[k] * h.g[k]), atol=1e-6)


def test_a_callable_projection_is_used():
    f, K, x0, _ = paper_example()
    own, plain = (ep.solve(f, K, x0, method="linesearch", projection=p, history=True) for p in (K.project, "plain"))
    assert_allclose(own.history.x[:20], plain.history.x[:20], atol=1e-12)


def test_line_search_stops_on_a_small_subgradient():
    f = ep.AffineVI(1e-6 * np.eye(2), [1e-6, 0])
    result = ep.solve(f, ep.Reals(2), method="linesearch", rho=5e5, stop="step", tol=1e-4)
    assert (result.status, result.iterations) == ("stopped", 0)


@pytest.mark.parametrize("method", METHODS)
def test_history_and_callback_agree_and_change_nothing(method):
    M, q, rows, _ = planted()
    for f in ep.AffineVI(M, q), ep.VI(lambda x: M @ x + q + x**3):
        seen = []
        result = ep.solve(f, ep.Polyhedron(**rows), method=method, history=True, callback=seen.append)
        h = result.history
        assert [state.iteration for state in seen] == list(range(1, result.iterations + 1))
        assert_allclose([state.x for state in seen], h.x[1:])
        assert_allclose([state.residual for state in seen], h.residual)
        assert len(h.y) == len(h.rho) == result.iterations
        assert (h.x[-1] == result.x).all()
        assert_allclose(ep.solve(f, ep.Polyhedron(**rows), method=method).x, result.x, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_limits(method):
    M, q, rows, _ = planted(30)
    f, K = ep.AffineVI(M, q), ep.Polyhedron(**rows)
    stopped = ep.solve(f, K, method=method, callback=lambda state: True)
    assert (stopped.status, stopped.iterations) == ("stopped", 1)
    for limit in 0, 1:
        with pytest.warns(ep.ConvergenceWarning, match="max_iter"):
            result = ep.solve(f, K, method=method, max_iter=limit)
        assert (result.status, result.iterations) == ("max_iter", limit)
        assert 1e-8 < result.residual < np.inf
    with pytest.warns(ep.ConvergenceWarning, match="time_limit"):
        assert ep.solve(f, K, method=method, time_limit=0).status == "time_limit"


@pytest.mark.parametrize("method", METHODS)
def test_multipliers(method):
    M, q, rows, _ = planted()
    m = ep.solve(ep.AffineVI(M, q), ep.Polyhedron(**rows), method=method).multipliers
    assert_allclose([*m.ineq, *m.eq], [1, 0.5, 0, 0, 0.7], atol=1e-6)
    assert_allclose([m.lower, m.upper], [np.zeros(8), np.eye(8)[0]], atol=1e-6)
    on_simplex = ep.solve(ep.AffineVI(np.eye(2), [0, 3]), ep.Simplex(2), method=method).multipliers
    assert_allclose([*on_simplex.eq, *on_simplex.lower], [-1, 0, 2], atol=1e-6)


@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
def test_the_residual_depends_neither_on_rho_nor_on_the_units_of_f():
    M, q, rows, solution = planted()
    residuals = [
        ep.solve(ep.AffineVI(s * M, s * q), ep.Polyhedron(**rows), 0.99 * solution, max_iter=0, **options).residual
        for s in (1, 2.0**-30, 2.0**30)
        for options in ({"method": "extragradient", "rho": 1e-9}, {"method": "linesearch", "rho": 5}, {})
    ]
    assert_allclose(residuals, residuals[0], rtol=1e-9)
    assert residuals[0] > 1e-4


@pytest.mark.parametrize("shift", [0, -2, 5])
def test_a_line_search_ends_on_a_bound_that_it_only_approaches(shift):
    M = np.array([[1, 2], [-2, 1]])
    f, K = ep.AffineVI(M, [-3, 4] - M @ [shift, shift]), ep.Box([shift, shift], shift + 2)
    result = ep.solve(f, K, method="linesearch")
    assert result.success and result.x == pytest.approx([shift + 2, shift], abs=1e-6)

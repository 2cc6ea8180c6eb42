"""Absolute errors, limits for one call, and what a failed run returns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
cases = pytest.mark.parametrize
F, BOX = ep.VI(lambda x: x**3 - [27, -1], lambda x: np.diag(3 * x**2)), ep.Box(0, [100, 100])


def natural_error(x):
    return abs(x - np.clip(x - (x**3 - [27, -1]), 0, 100)).max(axis=-1)


def market():
    m = ep.Model()
    price = m.variable("price", lower=0, start=1)
    m.complement("market", price**2 - 1e6 / price, price)
    return m


@cases("method", ["auto", "extragradient", "linesearch"])
def test_the_error_is_the_natural_residual(method):
    result = ep.solve(F, BOX, [5, 2], method=method, history=True, max_iter=3)
    assert_allclose(result.history.error, natural_error(result.history.x[1:]), rtol=1e-9)
    assert result.error == pytest.approx(natural_error(result.x))
    assert ep.certify(F, BOX, result.x).error == pytest.approx(result.error)
    assert f"absolute error is {result.error:.1e}".replace("e+0", "e").replace("e-0", "e-") in result.message


def test_the_error_on_a_ball_is_the_move_of_the_prox():
    f, K, x = ep.AffineVI(np.eye(2), [-3, -4]), ep.Ball([0, 0], 1), np.array([0.1, 0.2])
    assert ep.certify(f, K, x).error == pytest.approx(0.6)


def test_the_error_can_be_drawn():
    result = ep.solve(F, BOX, [5, 2], method="extragradient", history=True, max_iter=5)
    assert_allclose(result.plot(measure="error").axes[0].lines[0].get_ydata(), result.history.error)
    with pytest.raises(ValueError, match="measure"):
        result.plot(measure="gap")


@cases("method", ["auto", "extragradient"])
def test_atol_ends_a_run_earlier(method):
    exact, rough = (ep.solve(F, BOX, [9, 2], method=method, atol=atol) for atol in (0, 0.1))
    assert rough.success and natural_error(rough.x) <= 0.1 and rough.iterations < exact.iterations


def test_atol_excuses_no_gain():
    m = ep.Model()
    x = m.variable("x", lower=-2, upper=2)
    m.player("one", x, minimize=np.cos(x))
    assert abs(m.solve(atol=0.1)["x"]) == 2


@cases("solver", [lambda: market().solver(), lambda: ep.Solver(F, BOX)])
def test_limits_hold_for_one_call(solver):
    solver = solver()
    assert solver.solve(max_iter=1).status == "max_iter"
    for name, value in {"tol": 0, "atol": -1, "max_iter": 1.5, "time_limit": "soon"}.items():
        with pytest.raises((TypeError, ValueError), match=name):
            solver.solve(**{name: value})
    result = solver.solve()
    assert result.success and solver.solve(result, max_iter=0).success


def test_a_hopeless_run_stalls_soon_at_its_best_point():
    m = ep.Model()
    x = m.variable("x", 2, lower=-5, upper=5, start=3)
    y = m.variable("y", start=2)
    m.complement("F", x - 1, x)
    m.complement("G", (y - 1) ** 2 + 0.5, y)
    result = m.solve()
    assert not result.success and result.iterations < 3000
    assert result.error == pytest.approx(0.5, rel=0.05) and "G" in result.message


@cases("max_iter", [1, 2, 4])
def test_an_unfinished_game_gives_strategies(max_iter):
    game = ep.MatrixGame(np.random.default_rng(0).normal(size=(40, 50)))
    result = ep.solve(game, game.strategies, max_iter=max_iter, _without=["game"])
    assert not result.success and game.strategies.contains(result.x)


def test_large_terms_leave_no_large_absolute_error():
    assert market().solve().error < 1e-6

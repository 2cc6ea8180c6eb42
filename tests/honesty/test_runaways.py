"""Points that are no solutions, although their errors are small beside their terms."""

import numpy as np
import pytest

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning", "ignore::RuntimeWarning")
cases = pytest.mark.parametrize


@cases("size", [1e9, 1e12, 1e15])
def test_a_model_whose_variables_cancel_is_refused_without_a_start(size):
    """The difference would have to be both one and two."""
    m = ep.Model()
    x = m.variable("x", 2)
    gap = x[0] - x[1]
    m.complement("F", gap + 0.1 * np.tanh(gap) - np.array([1, 2]), x)
    assert not m.solve([size + 1, size], max_iter=0).success
    assert not m.solve([size + 1, size]).success


def test_products_that_cancel():
    m = ep.Model()
    x = m.variable("x", 3)
    m.complement("F", np.stack([x[0] - 2, x[0] * x[1] - x[0] * x[2] - 1, x[0] * x[1] - x[0] * x[2] - 2]), x)
    result = m.solve([2, 1e12 + 0.75, 1e12], max_iter=0)
    assert not result.success and "large terms that cancel" in result.message


def test_prices_that_cancel_excuse_no_force():
    """The rows leave only x₀ = x₁, and allow any two prices with the right difference."""
    f = ep.VI(lambda x: x**3 - [1, 15], lambda x: np.diag(3 * x**2))
    K = ep.Polyhedron([[1, -1], [-1 - 1e-15, 1]], [0, 0])
    result = ep.solve(f, K, [5, 5])
    assert result.success and result.x == pytest.approx([2, 2])


FALLING = {
    "share": lambda p: -3 * p / (2 + p),
    "hyperbola": lambda p: 5 + 0.1 / p,
    "tanh": lambda p: 2 - np.tanh(p / 7),
    "exponential": lambda p: 1 + np.exp(-p),
}


@cases("loss", FALLING.values(), ids=FALLING)
def test_a_loss_that_falls_for_ever(loss):
    assert not ep.solve(ep.Minimization(lambda x: loss(x[0])), ep.Box([1], np.inf), max_iter=600).success
    m = ep.Model()
    p = m.variable("p", lower=1)
    m.player("seller", p, minimize=loss(p))
    assert not m.solve(max_iter=600).success


@cases("fading", [lambda y: -np.log(1 + y), lambda y: 1 / (1 + y)], ids=["log", "hyperbola"])
def test_a_valley_that_falls_for_ever(fading):
    m = ep.Model()
    x = m.variable("x", 2, lower=0, start=1)
    m.player("walker", x, minimize=(x[0] - x[1]) ** 2 + fading(x[1]))
    assert not m.solve(max_iter=500).success
    assert not m.solve([1e9, 1e9], max_iter=0).success


def test_a_gradient_that_rounds_to_zero_has_no_kink():
    f = ep.Minimization(lambda x: np.hypot(1, x[0]) - x[0], lambda x: x / np.hypot(1, x) - 1)
    assert not ep.solve(f, ep.Reals(1), [1], max_iter=1000).success


@cases("start", [[1.2, 0.1], [1e-9, 1e-9]])
def test_a_saddle_at_an_inexact_zero(start):
    result = ep.solve(ep.Minimization(lambda x: x[0] ** 2 + (x[1] ** 2 - 4) ** 2), ep.Reals(2), start)
    assert result.success and abs(result.x) == pytest.approx([0, 2], abs=1e-6)

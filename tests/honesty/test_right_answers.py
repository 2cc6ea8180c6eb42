"""The converse of honesty: a right answer is accepted, wherever it lies."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import equipoise as ep

cases = pytest.mark.parametrize
BENDS = {
    "cubic": lambda d: d**3,
    "exponential": lambda d: np.exp(d) - 1,
    "logistic": lambda d: 1 / (1 + np.exp(-d)) - 0.5,
    "root": lambda d: np.sqrt(1 + d**2) * d,
}


def planted(seed, bend, size, as_players):
    """A strongly monotone model whose solution has entries of this size. Some of them are on a bound."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    solution = size * rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n)
    coupling = np.triu(rng.uniform(-0.3, 0.3, (n, n)), 1)
    push = rng.choice([0, 0, 1], n)
    m = ep.Model()
    x = m.variable("x", n, lower=np.where(push, solution, -np.inf), start=solution + rng.uniform(0, 1, n))
    d = x - m.parameter("target", solution)
    others = (coupling - coupling.T) @ d + push
    if as_players:
        for i in range(n):
            m.player(f"player {i}", x[i], minimize=d[i] ** 2 + d[i] * others[i] + BENDS[bend](d[i]) * d[i] ** 3 / 100)
    else:
        m.complement("F", 2 * d + others + BENDS[bend](d), x)
    return m, solution


@cases("size", [0, 1e-14, 1e-9, 1, 1e5], ids="size {}".format)
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), bend=st.sampled_from(list(BENDS)), as_players=st.booleans())
def test_a_well_conditioned_solution_is_accepted_and_found(size, seed, bend, as_players):
    m, solution = planted(seed, bend, size, as_players)
    assert m.solve(solution, max_iter=0).success
    result = m.solve(max_iter=200)
    assert result.success, result.message
    assert_allclose(result.x, solution, rtol=1e-7, atol=1e-7 * size + 1e-14)


def test_a_controller_stays_solved_at_its_set_point():
    m, level = ep.Model(), 0.0
    inflow = m.variable("inflow", 5, lower=-1, upper=1)
    path = m.parameter("level", level) + np.cumsum(inflow)
    m.player("pump", inflow, minimize=((path - 7.3) ** 2).sum() + (inflow**2).sum())
    m.constraint("rim", path**2 <= 100)
    solver = m.solver(max_iter=100)
    for step in range(80):
        solver.update({"level": level})
        result = solver.solve()
        assert result.success and result.iterations <= 4, (step, result)
        level += result["inflow"][0]
    assert level == pytest.approx(7.3, abs=1e-13)


def test_a_tail_of_whole_scenarios():
    """The CVaR is flat in its threshold between the second and the third worst of eight returns."""
    returns = np.arange(1.0, 9)
    m = ep.Model()
    held, threshold = m.variable("held", lower=0), m.variable("threshold")
    cvar = threshold - np.maximum(threshold - held * returns, 0).mean() / 0.25
    m.player("fund", [held, threshold], maximize=cvar - held**2 / 2)
    result = m.solve(max_iter=300)
    assert result.success and result["held"] == pytest.approx(1.5)


@cases("price", [60, 500, 5000])
def test_a_producer_next_to_a_pole(price):
    m = ep.Model()
    output = m.variable("output", lower=0, upper=4)
    m.complement("profit", 20 - 3 * np.log(1 - output / 4) - price, output)
    result = m.solve(max_iter=1000)
    assert result.success and result["output"] == pytest.approx(-4 * np.expm1((20 - price) / 3), rel=1e-12)


@cases("root", [1e-13, 1e-11, -1e-12])
def test_a_root_that_rounding_makes_a_step(root):
    result = ep.solve(ep.VI(lambda x: np.exp(x) - (1 + root), lambda x: np.diag(np.exp(x))), ep.Reals(1), [2])
    assert result.success and result.x[0] == pytest.approx(root, abs=1e-15)


@cases("elasticity", [10, 15, 20])
@cases("cost", [[1, 100], [4, 100], [3, 30, 1000]], ids=str)
def test_a_sector_that_all_but_vanishes_still_sells_at_cost(elasticity, cost):
    m = ep.Model()
    price, output = (m.variable(name, len(cost), lower=0, start=1) for name in ("price", "output"))
    m.complement("profit", cost - price, output)
    m.complement("market", output - 10 * price**-elasticity / (price ** (1 - elasticity)).sum(), price)
    result = m.solve(max_iter=2000)
    assert result.success
    assert_allclose(result["price"], cost, rtol=1e-7)

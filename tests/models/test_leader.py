"""A leader above an equilibrium."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import equipoise as ep


def taxed_duopoly():
    """Each firm sells (demand − tax) / 3, so the revenue is largest at half the demand."""
    m = ep.Model()
    demand, tax, x = m.parameter("demand", 12.0), m.variable("tax", lower=0), m.variable("x", 2, lower=0)
    for i in range(2):
        m.player(f"firm {i}", x[i], maximize=x[i] * (demand - x.sum() - tax))
    m.leader("state", tax, maximize=tax * x.sum())
    return m


def test_updates_batches_derivatives_and_pickles():
    solver = taxed_duopoly().solver()
    assert_allclose(solver.solve().x, [6, 2, 2])
    rates = solver.derivative({"demand": 1}, outputs=["tax", "state"])
    assert (rates["tax"], rates["state"]) == pytest.approx((0.5, 4))
    assert solver.adjoint({"x": [1, 1]})["demand"] == pytest.approx(1 / 3)
    solver.update({"demand": 18})
    assert_allclose(pickle.loads(pickle.dumps(solver)).solve().x, [9, 3, 3])
    assert_allclose(solver.solve_batch({"demand": [6, 30]})["tax"], [3, 15])


def test_constraints_of_the_leader_and_of_the_followers():
    m = taxed_duopoly()
    m.constraint("supply", m["x"].sum() >= 6, player="state")
    result = m.solve()
    assert_allclose([*result.x, result["supply"]], [3, 3, 3, 6])
    m = taxed_duopoly()
    m.constraint("quota", m["x"].sum() <= 2)
    assert_allclose(m.solve().x, [9, 1, 1])


def test_a_demand_that_cannot_be_met_is_named():
    m = taxed_duopoly()
    m.constraint("supply", m["x"].sum() >= 9, player="state")
    with pytest.warns(ep.ConvergenceWarning, match="supply"):
        assert m.solve().status == "stalled"


def test_a_follower_is_not_left_at_its_maximum():
    m = ep.Model()
    y = m.variable("y", lower=-1, upper=2)
    m.player("follower", y, minimize=-(y**2))
    m.leader("planner", [], minimize=y**2)
    assert m.solve().x[0] in (-1, 2)


def test_limits_hold():
    with pytest.warns(ep.ConvergenceWarning):
        assert taxed_duopoly().solve(max_iter=2).status == "max_iter"
    with pytest.warns(ep.ConvergenceWarning):
        assert taxed_duopoly().solve(time_limit=0).status == "time_limit"
    assert taxed_duopoly().solve(callback=lambda state: state.iteration == 3).iterations == 3


def test_refusals():
    m = taxed_duopoly()
    with pytest.raises(ValueError, match="already has the leader state"):
        m.leader("rival", [], minimize=0)
    with pytest.raises(ValueError, match="leader"):
        m.solve(method="extragradient")


@given(st.integers(0, 10**6))
def test_no_small_move_gains_on_any_branch(seed):
    """Integer data put many solutions on corners. The followers' answer is unique, so the loss is a function."""
    rng = np.random.default_rng(seed)
    root, N, q = rng.integers(-1, 2, (3, 3)), rng.integers(-2, 3, (3, 2)), rng.integers(-1, 2, 3)
    M, wish = root @ root.T + np.eye(3), rng.integers(-2, 3, 5)
    m = ep.Model()
    u, y = m.variable("u", 2, lower=-3, upper=3), m.variable("y", 3, lower=0)
    m.complement("F", M @ y + N @ u + q, y)
    m.leader("leader", u, minimize=((np.concatenate([u, y]) - wish) ** 2).sum())
    result = m.solve()

    def loss(u):
        return ((np.r_[u, ep.solve(ep.AffineVI(M, N @ u + q), ep.Orthant(3)).x] - wish) ** 2).sum()

    assert result["leader"] == pytest.approx(loss(result["u"]), abs=1e-9)
    for angle in np.arange(24) * np.pi / 12:
        moved = np.clip(result["u"] + 1e-4 * np.array([np.cos(angle), np.sin(angle)]), -3, 3)
        assert loss(moved) >= result["leader"] - 1e-10


def test_a_condition_may_depend_on_the_controls_alone():
    """Its terms cancel only to rounding, and no follower's variable gives it a size."""
    m = ep.Model()
    shape, force = m.variable("shape", 2, start=1), m.variable("force", lower=0)
    m.complement("gap", np.exp(shape[0]) - 3 * shape[1] ** 2 - 0.1, force)
    m.leader("designer", shape, minimize=(force - 1) ** 2 + (shape[0] - 1) ** 2 + (shape[1] - 2) ** 2)
    result = m.solve(max_iter=150)
    assert (result["force"], result["gap"]) == pytest.approx((1, 0), abs=1e-8)


def test_an_optimum_at_the_origin_is_reached_exactly():
    m = ep.Model()
    x, y = m.variable("x", lower=0, start=1), m.variable("y", lower=0, start=1)
    m.complement("pair", x, y)
    m.leader("planner", x, minimize=x**2 + y**2 - 4 * x * y)
    assert not m.solve(max_iter=200).x.any()

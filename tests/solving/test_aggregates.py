"""Models whose Jacobian is dense only through a few sums."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_large import form

import equipoise as ep


def cournot(cost):
    m = ep.Model()
    x = m.variable("x", len(cost), lower=0)
    price = m.parameter("demand", 100.0) - x.sum()
    for i, own in enumerate(cost):
        m.player(f"firm {i}", x[i], maximize=(price - own) * x[i])
    return m


def cournot_outputs(cost, demand):
    """For rising costs: the price falls with each entrant, until the next would lose."""
    prices = (demand + cost.cumsum()) / np.arange(2, len(cost) + 2)
    return np.maximum(prices.min() - cost, 0)


@pytest.mark.parametrize("firms", [600, 2500], ids=["with its matrix", "without"])
def test_many_firms_share_one_price(firms):
    cost = np.linspace(10, 11, firms)
    solver = cournot(cost).solver()
    assert_allclose(solver.solve().x, cournot_outputs(cost, 100), atol=1e-9)
    solver.update({"demand": 103})
    again = solver.solve()
    assert_allclose(again.x, cournot_outputs(cost, 103), atol=1e-9)
    assert form(cournot(cost)) == "augmented"


def test_batches_derivatives_and_pickles_agree_with_the_formula():
    cost = np.linspace(10, 11, 600)
    solver = cournot(cost).solver()
    first = solver.solve()
    active = first.x > 0
    assert_allclose(solver.derivative({"demand": 1})["x"], active / (active.sum() + 1), atol=1e-9)
    batch = pickle.loads(pickle.dumps(solver)).solve_batch({"demand": [20, 200]})
    assert_allclose(batch["x"], [cournot_outputs(cost, demand) for demand in (20, 200)], atol=1e-9)


def test_more_firms_than_a_dense_matrix_could_hold():
    cost, m = np.linspace(10, 11, 30_000), ep.Model()
    x = m.variable("x", len(cost), lower=0)
    m.complement("margin", cost + x + x.sum() - m.parameter("demand", 100.0), x)
    solver = m.solver()
    found = solver.solve().x
    assert_allclose(found, cournot_outputs(cost, 100), atol=1e-9)
    assert_allclose(solver.derivative({"demand": 1})["x"], (found > 0) / ((found > 0).sum() + 1), atol=1e-9)


def charging(cars=100, hours=24):
    need, m = np.linspace(3, 9, cars), ep.Model()
    x = m.variable("x", (cars, hours), lower=0, upper=1)
    price = ((m.parameter("base", 60 + 40 * np.sin(np.arange(hours) / 4)) + x.sum(axis=0)) / 100) ** 1.5
    for i in range(cars):
        m.player(f"car {i}", x[i], minimize=price @ x[i] + x[i] @ x[i] / 100)
        m.constraint(f"need {i}", x[i].sum() == need[i], player=f"car {i}")
    return m, x, need


def test_players_with_their_own_constraints_meet_in_a_curved_price():
    m, _, need = charging()
    result = m.solve()
    x, load = result["x"], (result["base"] + result["x"].sum(axis=0)) / 100
    slope = load**1.5 + 0.015 * np.sqrt(load) * x + x / 50
    dearest_used, cheapest_left = np.where(x > 0, slope, 0).max(axis=1), np.where(x < 1, slope, 9).min(axis=1)
    assert (dearest_used <= cheapest_left + 1e-8).all()
    assert_allclose(x.sum(axis=1), need)
    assert form(m) == "augmented"


def test_prices_have_derivatives_in_both_directions():
    m, x, _ = charging()
    m.constraint("grid", x.sum(axis=0) <= m.parameter("limit", 45.0))
    solver = m.solver(tol=1e-12)
    first = solver.solve()
    rates = solver.derivative({"limit": 1}, outputs=["x", "grid", "need 3"])
    assert_allclose(solver.adjoint({"grid": np.ones(24)})["limit"], rates["grid"].sum())
    solver.update({"limit": 45 + 1e-6})
    second = solver.solve()
    assert first["grid"].max() > 0
    for name in "x", "grid", "need 3":
        assert_allclose((second[name] - first[name]) / 1e-6, rates[name], atol=1e-5)


def test_watching_changes_nothing_and_limits_hold():
    m = charging()[0]
    assert_array_equal(m.solve(history=True).x, m.solve().x)
    with pytest.warns(ep.ConvergenceWarning, match="max_iter"):
        assert m.solve(max_iter=2).iterations == 2


def test_the_prices_of_a_fisher_market_use_up_each_budget():
    rng, m = np.random.default_rng(0), ep.Model()
    tastes, budgets = rng.random((40, 100)), rng.uniform(1, 2, 40)
    x = m.variable("x", tastes.shape, lower=0, start=1 / 40)
    m.player("market", x, maximize=budgets @ np.log((tastes * x).sum(axis=1)))
    m.constraint("supply", x.sum(axis=0) <= 1)
    result = m.solve()
    assert_allclose(result["x"] @ result["supply"], budgets, rtol=1e-7)
    assert form(m) == "augmented"


def test_running_sums_are_aggregates_of_each_other():
    n, m = 1500, ep.Model()
    answer = np.clip(2 * np.sin(np.arange(n) / 5), -1, 1)
    x = m.variable("x", n, lower=-1, upper=1)
    push = answer + np.cumsum(answer) / 20 + np.trunc(answer)
    m.complement("F", x + np.cumsum(x) / 20 - push, x)
    assert_allclose(m.solve().x, answer, atol=1e-8)
    assert form(m) == "augmented"


@pytest.mark.parametrize(("bend", "is_best"), [(0.9, True), (1.1, False)])
def test_a_player_is_judged_by_its_curvature_through_the_aggregate_too(bend, is_best):
    """At zero each loss has the curvature 2 − 2 bend along its constraint."""
    m = ep.Model()
    x = m.variable("x", (500, 2), lower=-1, upper=1)
    total = x[:, 0].sum() + x[:, 1].sum() * 2
    for i in range(500):
        m.player(f"p{i}", x[i], minimize=x[i, 0] ** 2 + bend * np.sin(total) * x[i, 0])
        m.constraint(f"c{i}", x[i].sum() == 0, player=f"p{i}")
    if is_best:
        assert m.solve(max_iter=0).success
    else:
        with pytest.warns(ep.ConvergenceWarning, match="gains by moving"):
            m.solve(max_iter=0)


@pytest.mark.parametrize(("bend", "is_best"), [(0.45, True), (0.55, False)])
def test_so_it_is_through_an_aggregate_of_aggregates(bend, is_best):
    """At zero the index moves by twice a player's own move, so each loss has the curvature 2 − 4 bend."""
    m = ep.Model()
    x = m.variable("x", 500, lower=-1, upper=1)
    index = np.sin(x + np.tanh(x.sum()) / 500).sum()
    for i in range(500):
        m.player(f"p{i}", x[i], minimize=x[i] ** 2 - bend * index * x[i])
    m.constraint("idle", x[0] + x[1] <= 1.5)
    if is_best:
        assert m.solve(max_iter=0).success
    else:
        with pytest.warns(ep.ConvergenceWarning, match="gains by moving"):
            m.solve(max_iter=0)


def test_conflicting_rows_are_proved_to_be_so():
    m = ep.Model()
    x = m.variable("x", 800, lower=0, upper=1)
    m.complement("F", x + np.sqrt(1 + x.sum()) - np.linspace(0, 30, 800), x)
    m.constraint("need", x.sum() >= 900)
    with pytest.warns(ep.ConvergenceWarning, match="infeasible.*need"):
        m.solve()


def test_a_lasso_with_few_samples_is_solved_through_its_residuals():
    rng, m = np.random.default_rng(0), ep.Model()
    features, targets, w = rng.normal(size=(100, 700)), rng.normal(size=100), m.variable("w", 700)
    m.player("fit", w, minimize=((features @ w - targets) ** 2).sum() / 2 + 10 * abs(w).sum())
    w = m.solve().x
    moved = w - features.T @ (features @ w - targets)
    assert_allclose(w, moved - np.clip(moved, -10, 10), atol=1e-7)
    assert form(m) == "augmented"


@pytest.mark.parametrize("bend", [0, 1])
def test_equations_in_another_order_than_their_variables(bend):
    rng, n = np.random.default_rng(0), 2000
    cost, slope = rng.uniform(10, 60, n), rng.uniform(0.5, 2, n)

    def forces(u):
        return cost + slope * u + bend * np.sinh(u / 3) - 100 + 5 * u.sum() / n

    m = ep.Model()
    u = m.variable("u", n)
    m.complement("F", forces(u)[rng.permutation(n)], u)
    result = m.solve(max_iter=30)
    assert result.success and abs(forces(result.x)).max() < 1e-6


def test_a_ball_that_barely_binds_a_dense_model_holds_its_derivative():
    rng, regions, sectors = np.random.default_rng(54), 35, 8
    size, places = rng.lognormal(0, 1, regions), rng.uniform(0, 1, (regions, 2))
    ease = (1 + 2 * np.linalg.norm(places[:, None] - places, axis=2)) ** -4.0
    skill, tastes = rng.lognormal(0, 0.3, (regions, sectors)), rng.dirichlet(np.full(sectors, 5), regions)
    supply = (size[:, None] * rng.dirichlet(np.full(sectors, 5), regions)).ravel()
    lower, upper = np.r_[1, np.full(supply.size - 1, 1e-3)], np.r_[1, np.full(supply.size - 1, np.inf)]

    def solver(**within):
        m = ep.Model()
        labour, wage = (
            m.parameter("labour", supply),
            m.variable("w", supply.size, lower=lower, upper=upper, start=1, **within),
        )
        table, income = wage.reshape(regions, sectors), (wage * labour).reshape(regions, sectors).sum(axis=1)
        offer = (table / skill) ** -4.0
        demand = offer * (ease @ (tastes * income[:, None] / (ease.T @ offer))) / table
        m.complement("market", labour - demand.reshape(supply.size), wage)
        return m.solver()

    radius = 0.97 * np.linalg.norm([float(f"{wage:.4g}") for wage in solver().solve().x])
    bound = solver(within=ep.Ball(np.zeros(supply.size), radius))
    result = bound.solve()
    rates = bound.derivative({"labour": supply * np.random.default_rng(0).normal(size=supply.size)})["w"]
    assert result.success and abs(result.x @ rates) < 1e-6 * np.linalg.norm(result.x) * np.linalg.norm(rates)


def test_an_idle_norm_does_not_lead_a_dense_model_astray():
    rng, n = np.random.default_rng(112), 115
    labour, places = rng.lognormal(0, 1, n), rng.uniform(0, 1, (n, 2))
    freight, skill = 1 + 2 * np.linalg.norm(places[:, None] - places, axis=2), rng.lognormal(0, 0.3, n)
    m = ep.Model()
    wage = m.variable("w", n, lower=np.r_[1, np.full(n - 1, 1e-3)], upper=np.r_[1, np.full(n - 1, np.inf)], start=1)
    offer = (freight * (wage / skill)[:, None]) ** -4
    m.complement("market", labour - (offer / offer.sum(axis=0) * (wage * labour)).sum(axis=1) / wage, wage)
    m.constraint("idle", np.linalg.norm(wage) <= 60)
    assert m.solve(max_iter=30).success

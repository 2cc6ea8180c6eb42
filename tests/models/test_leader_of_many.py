"""A leader with few controls above many followers, who is solved and differentiated in the controls alone."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

import equipoise as ep

FIRMS = 600
COST, GROUP = np.linspace(1, 3, FIRMS), np.arange(FIRMS) % 3


def sales_at(taxes, demand=10.0):
    def own(total):
        return np.sqrt(np.maximum(demand - total - COST - taxes[GROUP] * (1 + GROUP), 0) + 1) - 1

    return own(brentq(lambda total: own(total).mean() - total, 0, demand, xtol=1e-14))


def taxed(**options):
    m = ep.Model()
    taxes, x = (
        m.variable("taxes", 3, **{"lower": 0, "upper": m.parameter("cap", 9.0)} | options),
        m.variable("x", FIRMS, lower=0),
    )
    m.complement("F", x * (x + 2) + x.mean() + COST + taxes[GROUP] * (1 + GROUP) - m.parameter("demand", 10.0), x)
    m.leader("state", taxes, maximize=taxes[GROUP] @ x / FIRMS)
    return m


def best_taxes(*constraints, most=9):
    def loss(taxes):
        return -taxes[GROUP] @ sales_at(taxes) / FIRMS

    return minimize(loss, [0.3] * 3, method="SLSQP", bounds=[(0, most)] * 3, constraints=constraints, tol=1e-14).x


def with_target():
    m = taxed()
    m.constraint("target", m["x"].mean() >= m.parameter("least", 1.4), player="state")
    return m


CASES = {
    "free": (taxed, lambda: best_taxes()),
    "capped": (lambda: taxed(upper=2), lambda: best_taxes(most=2)),
    "target": (with_target, lambda: best_taxes({"type": "ineq", "fun": lambda t: sales_at(t).mean() - 1.4})),
    "simplex": (lambda: taxed(within=ep.Simplex(3)), lambda: best_taxes({"type": "eq", "fun": lambda t: t.sum() - 1})),
    "ball": (
        lambda: taxed(within=ep.Ball([0] * 3, 2)),
        lambda: best_taxes({"type": "ineq", "fun": lambda t: 4 - t @ t}),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_every_iterate_is_an_equilibrium_and_there_are_few(case):
    build, expected = CASES[case]
    result = build().solve(history=True)
    assert_allclose(result["taxes"], expected(), atol=1e-5)
    assert result.iterations < 40
    for point in result.history.x[1:]:
        assert_allclose(point[3:], sales_at(point[:3]), atol=1e-7)


@pytest.mark.parametrize("name", ["demand", "least", "cap"])
def test_derivatives_match_differences(name):
    values, names = {"demand": 10.0, "least": 1.2, "cap": 2.5}, ["taxes", "x", "state", "target"]
    solver = with_target().solver()
    solver.update(values)
    result = solver.solve()
    assert result["target"] > 0.1 and result["taxes"][0] == 2.5
    rates = pickle.loads(pickle.dumps(solver)).derivative({name: 1}, outputs=names[:3])
    rates |= solver.derivative({name: 1}, outputs=names[3:])
    around = solver.solve_batch({name: values[name] + np.array([-1e-4, 1e-4])})
    for each in names:
        assert_allclose(rates[each], np.diff(around[each], axis=0)[0] / 2e-4, rtol=1e-4, atol=1e-5)
    with pytest.warns(ep.AfterBatchWarning):
        gradient = solver.adjoint(dict.fromkeys(names, 1.0))
    assert gradient[name] == pytest.approx(sum(np.sum(rates[each]) for each in names))


def test_an_optimum_where_the_capacities_begin_to_bind():
    m = ep.Model()
    tax, x = m.variable("tax", lower=0), m.variable("x", 1000, lower=0, upper=2)
    m.complement("F", x + x.mean() + tax - 10, x)
    m.leader("state", tax, maximize=tax * x.mean())
    result = m.solve()
    assert result["tax"] == pytest.approx(6, rel=1e-7) and result.iterations < 30


def test_the_leader_still_chooses_among_equilibria():
    """Two plants have the same cost, and the leader owns the first."""
    m = ep.Model()
    fee, x, plants = m.variable("fee", lower=0), m.variable("x", 500, lower=0), m.variable("plants", 2, lower=0)
    m.complement("F", x + x.mean() + fee - 8, x)
    m.complement("G", plants.sum() - x.mean(), plants)
    m.leader("owner", fee, maximize=fee * x.mean() + 2 * plants[0])
    result = m.solve()
    assert_allclose([result["fee"], *result["plants"]], [3, 2.5, 0], atol=1e-6)


def test_a_saddle_at_the_start_is_left():
    m = ep.Model()
    u, y = m.variable("u", 2, lower=-1, upper=1), m.variable("y", 500)
    m.complement("F", y + y.mean() - 2 * u[0], y)
    m.leader("leader", u, minimize=u @ u - 3 * u[1] * y.mean())
    assert m.solve()["leader"] == pytest.approx(-1)


def test_a_total_that_all_share_leaves_the_branches_sparse():
    """With this many controls the search is in all variables, whose Jacobian would have 25 million entries."""
    m = ep.Model()
    taxes, x = m.variable("taxes", 50, lower=0), m.variable("x", 5000, lower=0)
    own = taxes[np.arange(5000) % 50]
    m.complement("F", x + x.sum() / 5000 + own - 8, x)
    m.leader("state", taxes, maximize=own @ x)
    assert_allclose(m.solve(time_limit=60)["taxes"], 4)


def with_bystanders(controls, **goal):
    """The followers y copy the controls, beside many that don't concern the leader."""
    m = ep.Model()
    t, y, others = (
        m.variable("t", controls, lower=0, upper=1),
        m.variable("y", controls, lower=0),
        m.variable("others", 400),
    )
    m.complement("copy", y - t, y)
    m.complement("rest", others + others.mean() - t.sum(), others)
    m.leader("leader", t, **{sense: loss(t, y) for sense, loss in goal.items()})
    return m.solve()


def test_a_kink_that_no_single_control_leaves():
    assert_allclose(with_bystanders(3, maximize=lambda t, y: y.min() - 0.3 * t.sum())["t"], 1)


def test_a_saddle_of_higher_order():
    assert_allclose(with_bystanders(4, maximize=lambda t, y: np.prod(y))["t"], 1)

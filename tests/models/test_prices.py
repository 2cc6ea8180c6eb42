"""A constraint's price as an expression."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import equipoise as ep


def permits():
    """Each gas has a cap, and a household owns the permits. The prices are worth − cap."""
    m = ep.Model()
    gas, income = m.variable("gas", ["carbon", "sulphur"], lower=0), m.variable("income")
    cap = m.parameter("cap", pd.Series({"carbon": 4.0, "sulphur": 1.0}))
    m.player("firm", gas, maximize=gas @ [10, 3] - gas @ gas / 2)
    price = m.constraint("limit", gas <= cap)
    m.complement("budget", income - price @ cap, income)
    return m, price


def test_a_price_has_labels_and_is_read_like_any_expression():
    m, price = permits()
    result = m.solve()
    assert (result["income"], result[price.loc["sulphur"]]) == pytest.approx((26, 2))
    assert result.series(2 * price).to_dict() == pytest.approx({"carbon": 12, "sulphur": 4})
    assert_allclose(m.solver().solve_batch({"cap": [[1, 1], [20, 2]]})[price], [[9, 2], [0, 1]], atol=1e-9)
    assert pickle.loads(pickle.dumps(m)).solve()["income"] == pytest.approx(26)
    assert not m.check(result).errors and list(m.check({"gas": [4, 1], "income": 1}).errors)


def test_derivatives_follow_the_price():
    solver = permits()[0].solver()
    solver.solve()
    rates = solver.derivative({"cap": [1, 0]}, outputs=["income", "budget"])
    assert (rates["income"], rates["budget"]) == pytest.approx((2, 0))
    assert_allclose(solver.adjoint({"income": 1})["cap"], [2, 1])


def test_players_take_a_price_as_given():
    """The seller gets the price of the cap, 10 − 2 − sold, and would sell less if it foresaw that."""
    m = ep.Model()
    used, sold = m.variable("used", lower=0), m.variable("sold", lower=0)
    m.player("buyer", used, maximize=10 * used - used**2 / 2)
    price = m.constraint("cap", used <= 2 + sold, player="buyer")
    m.player("seller", sold, maximize=price * sold - sold**2 / 2)
    solver = m.solver()
    assert solver.solve()["sold"] == pytest.approx(4)
    assert solver.regrets() == pytest.approx({"buyer": 0, "seller": 0}, abs=1e-8)


def test_a_constraint_may_use_a_price():
    m, price = permits()
    spent = m.variable("spent", lower=0)
    m.player("household", spent, maximize=np.log(1 + spent))
    m.constraint("means", spent <= price.sum())
    assert m.solve()["spent"] == pytest.approx(8)


@pytest.mark.parametrize("plants", [3, 400])
def test_a_leader_foresees_the_price(plants):
    """The rivals together supply as much as the price, so that is 12 − own, unless the leader must keep it down."""
    m = ep.Model()
    own, rivals = m.variable("own", lower=0), m.variable("rivals", plants, lower=0)
    m.player("operator", rivals, minimize=plants * rivals @ rivals / 2)
    price = m.constraint("load", rivals.sum() + own >= m.parameter("demand", 12.0))
    m.leader("firm", own, maximize=(price - 2) * own)
    ceiling = m.constraint("ceiling", price <= m.parameter("most", 9.0), player="firm")
    solver = m.solver()
    assert solver.solve()["own"] == pytest.approx(5)
    assert solver.derivative({"demand": 1}, outputs=["load", "firm"]) == pytest.approx({"load": 0.5, "firm": 5})
    solver.update({"most": 6})
    result = solver.solve()
    assert (result["own"], result[ceiling]) == pytest.approx((6, 2))


def test_a_bidder_stops_at_a_step_of_the_merit_order():
    m = ep.Model()
    own, rivals = m.variable("own", lower=0, upper=5), m.variable("rivals", 2, lower=0, upper=6)
    m.player("operator", rivals, minimize=rivals @ [3, 20])
    price = m.constraint("load", rivals.sum() + own >= 10)
    m.leader("firm", own, maximize=price * own)
    result = m.solve()
    assert (result["own"], result[price]) == pytest.approx((4, 20))


def test_refusals():
    m, price = permits()
    with pytest.raises(ValueError, match="upper of z may depend on parameters, but not on prices"):
        m.variable("z", upper=price.sum())
    with pytest.raises(ValueError, match=r"uses a price, as this one does that of limit\[carbon\]"):
        m.solve(method="extragradient")
    u = m.variable("u")
    own = m.constraint("own", u <= 1)
    m.leader("leader", u, maximize=u * own)
    with pytest.raises(ValueError, match="own binds the leader alone"):
        m.solve()

"""In Pyomo, `optimal` is about the pairs and the constraints as they were written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import equipoise.pyomo  # noqa: F401


def is_optimal(model, solver=None):
    return pyo.check_optimal_termination((solver or pyo.SolverFactory("equipoise")).solve(model))


def test_a_toll_keeps_its_sign():
    m = pyo.ConcreteModel()
    m.flow, m.toll = pyo.Var(within=pyo.NonNegativeReals), pyo.Var()
    m.capacity = Complementarity(expr=complements(m.toll >= 0, m.flow <= 9))
    m.choice = Complementarity(expr=complements(m.flow >= 0, 2 * m.flow + 3 + m.toll >= 0))
    assert is_optimal(m) and (m.flow.value, m.toll.value) == (0, 0)


def test_a_variable_is_refused_as_a_limit():
    m = pyo.ConcreteModel()
    m.use, m.size = pyo.Var(), pyo.Var(initialize=1)
    m.pair = Complementarity(expr=complements(pyo.inequality(0, m.use, 2 * m.size), m.use - 9))
    m.sized = pyo.Constraint(expr=m.size == 2)
    with pytest.raises(ValueError, match="of pair is a variable"):
        is_optimal(m)


def test_equal_bounds_fix_a_variable_until_they_change():
    m, solver = pyo.ConcreteModel(), pyo.SolverFactory("equipoise")
    m.wage, m.rent = pyo.Var(bounds=(2, 2)), pyo.Var()
    m.cost = pyo.Constraint(expr=m.rent == 3 * m.wage)
    for wage in 2, 5:
        m.wage.bounds = wage, wage
        assert is_optimal(m, solver) and (m.wage.value, m.rent.value) == pytest.approx((wage, 3 * wage))
    m.wage.bounds = 0, 9
    with pytest.raises(ValueError, match="not square"):
        is_optimal(m, solver)


def test_equal_bounds_may_also_have_an_equation():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(2, 2))
    m.same = pyo.Constraint(expr=3 * m.x == 6)
    assert is_optimal(m) and m.x.value == 2


def test_the_pair_of_a_numeraire_is_dropped_although_its_other_side_is_a_variable():
    m = pyo.ConcreteModel()
    m.price, m.wage, m.surplus = pyo.Var(), pyo.Var(), pyo.Var()
    m.price.fix(1)
    m.books = pyo.Constraint(expr=m.surplus == 3 - m.wage)
    m.goods = Complementarity(expr=complements(m.price >= 0, m.surplus >= 0))
    m.work = Complementarity(expr=complements(m.wage >= 0, m.wage - 3 >= 0))
    assert is_optimal(m) and m.wage.value == pytest.approx(3)


def test_bounds_may_cross_by_rounding_and_duals_are_fresh():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(3 * 0.1, 0.3)), pyo.Var()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.cost, m.cap = pyo.Objective(expr=(m.x + m.y - 4) ** 2), pyo.Constraint(expr=m.y <= 1)
    assert is_optimal(m) and m.dual[m.cap] < 0
    m.cap.deactivate()
    assert is_optimal(m) and m.cap not in m.dual


def test_an_undefined_condition_is_named():
    m = pyo.ConcreteModel()
    m.sales, m.subsidy = pyo.Var(), pyo.Param(initialize=np.inf, mutable=True)
    m.entry = Complementarity(expr=complements(m.sales >= 0, m.sales - m.subsidy >= 0))
    with pytest.raises(ValueError, match="entry"):
        is_optimal(m)


def test_a_condition_on_a_variable():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 9), initialize=8)
    m.cost = pyo.Objective(expr=pyo.Expr_if(pyo.inequality(2, m.x, 10, strict=True), 5 * (m.x - 2), 0) - 3 * m.x)
    assert pyo.check_optimal_termination(pyo.SolverFactory("equipoise").solve(m))
    assert m.x.value == pytest.approx(2)

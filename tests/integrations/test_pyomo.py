"""The Pyomo plugin, against Pyomo itself."""

import numpy as np
import pyomo.environ as pe
import pytest
from numpy.testing import assert_allclose
from pyomo.mpec import Complementarity, ComplementarityList, complements
from pyomo_models import priced_program

import equipoise.pyomo  # noqa: F401

Condition = pe.TerminationCondition


def solve(m, solver=None, **arguments):
    return (solver or pe.SolverFactory("equipoise")).solve(m, **arguments).solver.termination_condition


def single(rule, **variable):
    m = pe.ConcreteModel()
    m.x = pe.Var(**variable)
    m.pair = Complementarity(expr=complements(*rule(m.x)))
    return m


@pytest.mark.parametrize("is_swapped", [False, True])
@pytest.mark.parametrize(
    ("rule", "answer"),
    [
        (lambda x: (x >= 0, x - 2 >= 0), 2),
        (lambda x: (x >= 3, 2 * x >= 2), 3),
        (lambda x: (x >= 0, 2 - x <= 0), 2),
        (lambda x: (x <= 5, 2 * x <= 4), 2),
        (lambda x: (x <= 1, 4 - 2 * x >= 0), 1),
        (lambda x: (2 * x >= 2, x**3 >= 27), 3),
        (lambda x: (2 * x >= x + 1, x + 5 >= -x), 1),
        (lambda x: (pe.inequality(0, x, 1), x - 2), 1),
        (lambda x: (pe.inequality(-1, x, 4), x - 2), 2),
        (lambda x: (pe.inequality(6, 2 * x, 8), x - 2), 3),
        (lambda x: (pe.exp(x) == 1, x), 0),
    ],
)
def test_every_form_of_a_pair(rule, answer, is_swapped):
    m = single(lambda x: rule(x)[:: -1 if is_swapped else 1], initialize=0.5)
    assert solve(m) == Condition.optimal
    assert m.x.value == pytest.approx(answer, abs=1e-8)


def test_a_variables_own_bounds_join_those_of_its_pair():
    m = single(lambda x: (x >= 0, x - 9 >= 0), bounds=(None, 4))
    assert solve(m) == Condition.optimal and m.x.value == 4
    m.x.setub(-1)
    assert solve(m) == Condition.infeasible


def exchange_economy():
    m = pe.ConcreteModel()
    m.price, m.income = pe.Var("ab", within=pe.NonNegativeReals, initialize=1), pe.Var(within=pe.PositiveReals)
    m.share, m.supply = pe.Param(initialize=0.25, mutable=True), pe.Param("ab", initialize={"a": 1, "b": 2})
    m.home = pe.Block()
    m.home.demand = pe.Expression(
        "ab", rule=lambda _, g: (m.share if g == "a" else 1 - m.share) * m.income / m.price[g]
    )
    m.home.budget = pe.Constraint(expr=m.income == sum(m.price[g] * m.supply[g] for g in "ab"))
    m.market = Complementarity("ab", rule=lambda m, g: complements(m.supply[g] >= m.home.demand[g], m.price[g] >= 0))
    m.price["a"].fix(1)
    return m


def test_data_change_without_a_rebuild_and_structure_with_one():
    m, solver = exchange_economy(), pe.SolverFactory("equipoise")
    assert solve(m, solver) == Condition.optimal and m.price["b"].value == pytest.approx(1.5)
    compiled = solver._compiled.solver
    m.share = 0.5
    m.price["a"].fix(4)
    assert solve(m, solver) == Condition.optimal and m.price["b"].value == pytest.approx(2)
    assert solver._compiled.solver is compiled
    m.price["a"].unfix()
    m.price["b"].fix(1)
    assert solve(m, solver) == Condition.optimal and m.price["a"].value == pytest.approx(2)
    m.home.demand["a"] = 0.75 * m.income / m.price["a"]
    assert solve(m, solver) == Condition.optimal and m.price["a"].value == pytest.approx(6)
    m.home.budget.set_value(m.income == 4)
    assert solve(m, solver) == Condition.optimal and m.price["a"].value == pytest.approx(3)


def test_slack_variables_with_domains():
    M, q, m = np.array([[2.0, 1], [1, 2]]), [-4, 1], pe.ConcreteModel()
    m.x, m.w = pe.Var([0, 1], within=pe.NonNegativeReals), pe.Var([0, 1], within=pe.NonNegativeReals)
    m.slack = pe.Constraint([0, 1], rule=lambda m, i: M[i, 0] * m.x[0] + M[i, 1] * m.x[1] + q[i] == m.w[i])
    m.pairs = Complementarity([0, 1], rule=lambda m, i: complements(m.x[i] >= 0, m.w[i] >= 0))
    assert solve(m) == Condition.optimal
    assert_allclose([v.value for v in (*m.x.values(), *m.w.values())], [2, 0, 0, 3], atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_equation_must_hold_within_its_variables_bounds(sign):
    m = pe.ConcreteModel()
    m.x = pe.Var(within=pe.NonNegativeReals, initialize=0)
    m.roots = pe.Constraint(expr=sign * (m.x + 1) * (m.x - 5) == 0)
    assert solve(m) == Condition.optimal and m.x.value == pytest.approx(5)
    m.x.setub(4)
    results = pe.SolverFactory("equipoise").solve(m)
    assert not pe.check_optimal_termination(results) and "bound of x" in results.solver.message


def test_functions_and_choices():
    m = pe.ConcreteModel()
    m.x, m.p = pe.Var(initialize=0.4), pe.Param(initialize=1.5, mutable=True)
    parts = pe.log10(m.x) + pe.asin(m.x) + abs(m.x - 1) + 2**m.x + pe.floor(m.p) + pe.Expr_if(m.p >= 2, m.x, 3 * m.x)
    m.c = pe.Constraint(expr=parts == 4.5)
    solver = pe.SolverFactory("equipoise")
    for m.p in 1.5, 2.5:
        assert solve(m, solver) == Condition.optimal and pe.value(parts) == pytest.approx(4.5)


@pytest.mark.parametrize("sense", [pe.minimize, pe.maximize])
def test_optimization_with_duals(sense):
    m = priced_program(sense)
    assert solve(m) == Condition.optimal
    assert_allclose([v.value for v in m.x.values()], [2, 1, 3])
    assert_allclose([int(sense) * m.dual[c] for c in (m.disc, m.band, m.level)], [-0.5, 2, 6])


def test_statuses_options_and_output(capsys):
    m = pe.ConcreteModel()
    m.x = pe.Var(initialize=7)
    m.goal = pe.Objective(expr=m.x)
    assert solve(m) == Condition.unbounded and m.x.value == 7
    m.low, m.high = pe.Constraint(expr=m.x >= 2), pe.Constraint(expr=m.x <= 1)
    results = pe.SolverFactory("equipoise").solve(m)
    assert results.solver.termination_condition == Condition.infeasible and "high" in results.solver.message
    assert solve(exchange_economy(), timelimit=0) == Condition.maxTimeLimit
    solver = pe.SolverFactory("equipoise")
    solver.options["major_iteration_limit"] = 1
    assert solve(single(lambda x: (x >= 0, x**3 >= 999), initialize=1), solver) == Condition.maxIterations
    assert solve(exchange_economy(), solver, options={"max_iter": 99}, tee=True) == Condition.optimal
    assert "residual" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="crash_method"):
        assert solve(exchange_economy(), options={"crash_method": "none"}) == Condition.optimal
    with pytest.raises(TypeError, match="colour"):
        solve(exchange_economy(), options={"colour": "red"})


def test_loading_the_solution_later():
    m = exchange_economy()
    results = pe.SolverFactory("equipoise").solve(m, load_solutions=False)
    assert m.price["b"].value == 1
    m.solutions.load_from(results)
    assert m.price["b"].value == pytest.approx(1.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda m: pe.Constraint(expr=pe.floor(m.income) == 9),
        lambda m: Complementarity(expr=complements(m.income >= 0, m.income)),
        lambda m: pe.SOSConstraint(var=m.price, sos=1),
    ],
)
def test_refusals_name_the_component(make):
    m = exchange_economy()
    m.odd = make(m)
    with pytest.raises(ValueError, match="odd"):
        solve(m)
    assert m.income.value is None


def test_integers_and_idle_variables_are_refused():
    m = single(lambda x: (x >= 0, x >= 2), within=pe.Integers)
    with pytest.raises(ValueError, match="x is discrete"):
        solve(m)
    m = pe.ConcreteModel()
    m.x, m.idle = pe.Var(), pe.Var()
    m.pair = Complementarity(expr=complements(m.x >= 0, m.x >= m.idle))
    with pytest.raises(ValueError, match=r"not square.*idle"):
        solve(m)


def test_shared_and_deep_expressions_are_recorded_once():
    n, m = 3000, pe.ConcreteModel()
    m.x, m.pairs = pe.Var(range(3)), ComplementarityList()
    level = m.x[0]
    for _ in range(n):
        level = pe.sin(level) / 2
    m.level = pe.Expression(expr=level)
    for i in range(3):
        m.pairs.add(complements(m.x[i] >= 0, m.x[i] + m.level >= i))
    solver = pe.SolverFactory("equipoise")
    assert solve(m, solver) == Condition.optimal and m.x[2].value == pytest.approx(2)
    assert len(solver._written.recorder._known) < 5 * n

"""No model from the grammar gets a false status, however it is stated."""

import numpy as np
import pytest
from grammar import OPTIONS, STYLES, draw, evaluate, fault, solve
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore")


@st.composite
def specs(choose):
    return draw(lambda choices: choose(st.sampled_from(choices)))


@pytest.mark.parametrize("style", STYLES)
@settings(max_examples=40)
@given(specs())
def test_no_status_is_false(style, spec):
    assert fault(spec, *solve(spec, style)) is None


@settings(max_examples=40)
@given(specs())
def test_no_way_of_stating_contradicts_another(spec):
    statuses = {solve(spec, style)[0] for style in STYLES}
    assert not ("solved" in statuses and statuses & {"infeasible", "no_solution"})


@settings(max_examples=40)
@given(specs().filter(lambda spec: len(spec.owners) == 1))
def test_optimal_is_true_in_pyomo(spec):
    import pyomo.environ as pyo

    import equipoise.pyomo  # noqa: F401

    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(spec.start)),
        bounds=lambda _, i: (spec.lower[i], spec.upper[i]),
        initialize=lambda _, i: spec.start[i],
    )
    m.loss = pyo.Objective(expr=evaluate(spec.losses[0], m.x, library=pyo))
    m.rows = pyo.ConstraintList()
    for node, is_equation, _ in spec.constraints:
        value = evaluate(node, m.x, library=pyo)
        m.rows.add(value == 0 if is_equation else value <= 0)
    ending = pyo.SolverFactory("equipoise").solve(m, options=OPTIONS).solver.termination_condition.name
    status = {"optimal": "solved", "infeasible": "infeasible"}.get(ending, "failed")
    assert fault(spec, status, np.array([each.value for each in m.x.values()], float)) is None

"""A model's derivative agrees with finite differences, or comes with a warning."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm

import equipoise as ep

cases = pytest.mark.parametrize
TERMS = [
    lambda x, p: 0,
    lambda x, p: (1 + p[0] ** 2) * abs(x - p[1]).sum(),
    lambda x, p: 2 * np.sqrt(((x - p) ** 2).sum()),
    lambda x, p: norm(x - p) ** 2,
    lambda x, p: norm(x - p, 3),
    lambda x, p: (x * [1, 2, 3] + p).max(),
    lambda x, p: ep.logsumexp(x + p),
    lambda x, p: np.interp(x, [-9, 0, 1, 9], [9, 0, 1, 25]).sum(),
    lambda x, p: np.where(x >= p, 2 * (x - p), 0).sum(),
    lambda x, p: (np.maximum(x - p, 0) ** 2).sum(),
]
SETS = [None, None, ep.Simplex(3), ep.Ball(np.zeros(3), 1), ep.SecondOrderCone(3), ep.Box(-1, [1, 1, 0.5])]
RULES = [
    lambda x, p: x.sum() <= 9,
    lambda x, p: x @ [1, 2, 1] <= 1.5 + p[2],
    lambda x, p: x @ x <= 1 + p[0] ** 2,
    lambda x, p: x[0] - (1 + p[1] ** 2) * x[1] == 0.1,
    lambda x, p: norm(x - p / 4) <= 1,
]
NAMES = ["x", "y", "rule", "chooser", "follower"]
triples = st.lists(st.sampled_from([0.0, 0.0, 0.5, 1, -1, 2, 0.37]), min_size=3, max_size=3).map(np.array)


def drawn_model(term, within, rule, is_capped, values):
    m = ep.Model()
    p = m.parameter("p", values)
    x = m.variable("x", 3, upper=0.5 + p if is_capped else None, within=within)
    y = m.variable("y", lower=0)
    m.player("chooser", x, minimize=((x - [2, -1, 0.5] - p[::-1]) ** 2).sum() + term(x, p) + 0.1 * y * x[0])
    m.complement("follower", y + np.maximum(y, p[0]) - x[0], y)
    m.constraint("rule", rule(x, p))
    return m


def disagreement(m, values, change):
    """None if a warning excuses the derivative, or if the model has no solution there."""
    solver, step = m.solver(tol=1e-11, max_iter=300), 1e-5
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        here = solver.solve()
        if not here.success:
            return None
        rates = solver.derivative({"p": change}, NAMES)
        gradient = solver.adjoint(dict.fromkeys(NAMES, 1))["p"]
        solver.update({"p": values + step * change})
        there = solver.solve()
    if caught:
        return None
    errors = [np.max(abs((there[name] - here[name]) / step - rates[name])) for name in NAMES]
    size = 1 + max(np.max(abs(rate)) for rate in rates.values())
    return max(*errors, abs(gradient @ change - sum(map(np.sum, rates.values())))) / size


@settings(max_examples=150)
@given(st.sampled_from(TERMS), st.sampled_from(SETS), st.sampled_from(RULES), st.booleans(), triples, triples)
def test_generated_models(term, within, rule, is_capped, values, change):
    error = disagreement(drawn_model(term, within, rule, is_capped, values), values, change)
    assert error is None or error < 2e-3


@cases("term", TERMS)
def test_an_ordinary_point_needs_no_warning(term):
    values = np.array([0.37, -0.21, 0.83])
    assert disagreement(drawn_model(term, None, RULES[1], True, values), values, np.array([1, -2, 0.5])) < 1e-3


def solver_of(force, value=0.0, **variable):
    m = ep.Model()
    p = m.parameter("p", value)
    x = m.variable("x", **{name: p if each == "p" else each for name, each in variable.items()})
    m.complement("F", force(x, p), x)
    solver = m.solver()
    solver.solve()
    return solver


@cases(
    ("force", "variable", "words"),
    [
        (lambda x, p: np.cbrt(x) - p, {}, "finite slope"),
        (lambda x, p: x - np.sqrt(p), {}, "finite slope"),
        (lambda x, p: x + 3 * np.maximum(x, 0) - p, {}, "kink"),
        (lambda x, p: x + 0.1 + 3 * np.maximum(x + 0.1, 0) + 0.3 - (p + 0.3), {}, "kink"),
        (lambda x, p: x - abs(p), {}, "kink"),
        (lambda x, p: x - np.where(p > 0, 1, 0), {}, "kink"),
        (lambda x, p: x, {"lower": 0, "upper": "p"}, "degenerate"),
    ],
)
def test_where_there_is_no_derivative(force, variable, words):
    solver = solver_of(force, **variable)
    for call in lambda: solver.derivative({"p": 1}), lambda: solver.adjoint({"x": 1}):
        with pytest.warns(ep.SensitivityWarning, match=words):
            call()


@cases(
    ("force", "variable", "right"),
    [
        (lambda x, p: x - 5, {"lower": 0, "upper": "p"}, 1),
        (lambda x, p: x + 5, {"lower": 0, "upper": "p"}, 0),
        (lambda x, p: x, {"lower": "p", "upper": "p"}, 1),
        (lambda x, p: np.sqrt(x) + 1 + p, {"lower": 0}, 0),
        (lambda x, p: x + np.maximum(x, 0) ** 2 - p, {}, 1),
    ],
)
def test_where_there_is_one(force, variable, right):
    solver = solver_of(force, **variable)
    assert solver.derivative({"p": 1})["x"] == pytest.approx(right)
    assert solver.adjoint(weights={"x": 1})["p"] == pytest.approx(right)


def test_an_unknown_output_is_named():
    with pytest.raises(KeyError, match="profit"):
        solver_of(lambda x, p: x - p).derivative({"p": 1}, ["profit"])

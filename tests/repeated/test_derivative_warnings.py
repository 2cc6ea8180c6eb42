"""A derivative is right, or comes with a warning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax, xlogy

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("error::equipoise.SensitivityWarning")


def solved(m):
    solver = m.solver()
    assert solver.solve().success
    return solver


@pytest.mark.parametrize("power", [3, 5])
@pytest.mark.parametrize("center", [-40, 0.3, 2])
def test_a_multiple_root_has_no_derivative(power, center):
    m = ep.Model()
    x = m.variable("x", start=center + 1)
    m.complement("F", (x - center) ** power - m.parameter("p", 0.0), x)
    with pytest.warns(ep.SensitivityWarning):
        solved(m).derivative({"p": 1})


def test_a_simple_root_near_a_multiple_one_has():
    m = ep.Model()
    x = m.variable("x", start=3)
    m.complement("F", (x - 2) ** 3 - m.parameter("p", 1e-3), x)
    assert solved(m).derivative({"p": 1})["x"] == pytest.approx(100 / 3, rel=1e-4)


def test_a_tie_between_two_plants():
    K = ep.Polyhedron(A_eq=[[1, 1, 1]], b_eq=[5], lower=0, upper=4)
    solver = ep.Solver(ep.AffineVI(np.zeros((3, 3)), [2, 2, 7]), K)
    assert solver.solve().success
    with pytest.warns(ep.SensitivityWarning):
        solver.derivative(q=[1, 0, 0])


def test_a_slack_constraint_with_a_kink_changes_nothing():
    def rates(is_constrained):
        m = ep.Model()
        x, aim = m.variable("x", 3, lower=-9, upper=9), m.parameter("aim", [3.0, -2, 1])
        m.player("one", x, minimize=np.linalg.norm(x - aim) + (x**2).sum() / 2)
        if is_constrained:
            m.constraint("slack", abs(x[0] - x[2]) <= 5)
        return solved(m).derivative({"aim": [1, 1, 0]})["x"]

    # The solution is aim / ‖aim‖.
    unit = np.array([3, -2, 1]) / 14**0.5
    for is_constrained in False, True:
        assert_allclose(rates(is_constrained), (np.eye(3) - np.outer(unit, unit)) @ [1, 1, 0] / 14**0.5, atol=1e-7)


@pytest.mark.parametrize("worst", [-5, -25, -60])
def test_a_tiny_logit_share(worst):
    m = ep.Model()
    share, value = m.variable("share", 3, lower=0, start=1 / 3), m.parameter("value", [0.0, 1, worst])
    m.player("buyer", share, maximize=value @ share - xlogy(share, share).sum())
    m.constraint("all", share.sum() == 1)
    exact = softmax([0, 1, worst])
    assert_allclose(solved(m).derivative({"value": [1, 0, 0]})["share"], exact * ([1, 0, 0] - exact[0]), atol=1e-8)


def test_a_zero_weight_on_a_pole():
    """x = p to first order, although the force holds x on its bound at p = 0."""
    m = ep.Model()
    x = m.variable("x", lower=0, start=1)
    m.complement("F", x + 1 - m.parameter("p", 0.0) / x, x)
    with pytest.warns(ep.SensitivityWarning):
        solved(m).derivative({"p": 1})


@pytest.mark.parametrize("loss", [lambda x: x - np.sin(x), lambda x: np.cos(x) + x * x / 2], ids=["sin", "cos"])
@pytest.mark.parametrize("side", [1, -1])
def test_a_multiple_root_just_inside_a_bound_warns(loss, side):
    m = ep.Model()
    x = m.variable("x", lower=min(0, 2 * side), upper=max(0, 2 * side), start=side)
    m.player("p", x, minimize=2 * loss(side * x) + m.parameter("pull", 0.0) * x)
    solver = m.solver()
    assert abs(solver.solve()["x"]) < 1e-6
    with pytest.warns(ep.SensitivityWarning):
        solver.derivative({"pull": 1})

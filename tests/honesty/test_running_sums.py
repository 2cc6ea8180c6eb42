"""The second-order test keeps a large player's aggregates, and must judge as the dense Hessian does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")

T = 400
LOWER = np.tril(np.ones((T, T)))


def stationary_model(seed, margin, *, is_curved, is_limited, has_kinks=False):
    """A game and a stationary point, which is a minimum for the owner if the margin is positive, and else a saddle.

    The states are running sums of u, or of sin(u) if `is_curved`. Their Hessian in u is written out here. The loss
    then gets 1 + margin times the curvature that would make it semidefinite along the active limits. The rival only
    takes the potential away, so that Newton's method goes to the point whatever it is.
    """
    rng = np.random.default_rng(seed)
    point, weights = rng.uniform(-0.5, 0.5, T), rng.uniform(-1, 1, T)
    on_kink = has_kinks & (np.arange(T) % 9 == 0)
    point[on_kink] = 0
    inflow, slope, bend = (np.sin(point), np.cos(point), -np.sin(point)) if is_curved else (point, np.ones(T), 0)
    state, jacobian = np.cumsum(inflow), LOWER * slope
    active = is_limited & (np.arange(T) % 25 == 24) & (abs(state) > 0.5)
    prices = active * rng.uniform(-0.1, 0.1, T)
    adjoint = LOWER.T @ (2 * (weights + prices) * state)
    hessian = jacobian.T * (2 * (weights + prices)) @ jacobian + np.diag(adjoint * bend)
    normals = np.vstack([jacobian[active], np.eye(T)[on_kink]])
    tangents = np.linalg.svd(normals)[2][len(normals) :] if len(normals) else np.eye(T)
    shift = -(1 + margin) * np.linalg.eigvalsh(tangents @ hessian @ tangents.T)[0]

    m = ep.Model()
    u, v = m.variable("u", T, start=point), m.variable("v", start=point[1])
    s = np.cumsum(np.sin(u) if is_curved else u)
    gradient = adjoint * slope + has_kinks * np.sign(point)
    loss = weights @ s**2 - gradient @ u + shift / 2 * ((u - point) ** 2).sum()
    m.player("owner", u, minimize=loss + abs(u).sum() if has_kinks else loss)
    m.player("rival", v, minimize=(v - u[1]) ** 2)
    if is_limited:
        m.constraint("limit", s[active] ** 2 == state[active] ** 2)
    return m, point


FORMS = [
    dict(is_curved=is_curved, is_limited=is_limited, has_kinks=has_kinks)
    for is_curved in (False, True)
    for is_limited, has_kinks in [(False, False), (True, False), (True, True)]
]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_minimum_is_accepted(form):
    m, point = stationary_model(0, 0.05, **form)
    result = m.solve()
    assert result.success
    assert_allclose(result["u"], point, atol=1e-5)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_saddle_is_left_or_refused(form):
    m, point = stationary_model(0, -0.05, **form)
    result = m.solve(max_iter=20)
    assert not result.success or abs(result["u"] - point).max() > 1e-4


def test_the_root_of_a_total_keeps_the_hessian_sparse():
    m = ep.Model()
    x = m.variable("x", 10**5, lower=0, start=1)
    m.player("p", x, minimize=x.size * np.sqrt(1 + x.mean()) + (x**2 - 6.25 * x).sum())
    result = m.solve()
    assert result.success
    assert_allclose(result["x"], 3, atol=1e-6)


def test_the_stated_hessian_need_not_fit_in_memory():
    m = ep.Model()
    x = m.variable("x", 10**5, lower=0, start=0.5)
    m.player("p", x, minimize=((x**2 - 1) ** 2).sum())
    m.constraint("c", np.cos(x + x.mean()) <= 0.1)
    result = m.solve()
    assert result.success
    assert_allclose(result["x"], 1, atol=1e-6)

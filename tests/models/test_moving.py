"""Sets that move with x: quasi-variational inequalities and quasi-equilibrium problems."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import equipoise as ep


def reach(form):
    """The point nearest to (3, 1) with y₀ ≤ reach + x₁ / 2."""
    m = ep.Model()
    x, limit = m.variable("x", 2), m.parameter("reach", 1.0)
    if form == "complement":
        m.complement("F", x - [3, 1], x)
    elif form == "bifunction":
        m.bifunction("f", x, lambda y: (x + y - [6, 2]) @ (y - x) / 2)
    else:
        for i, wish in enumerate([3, 1]):
            m.player(f"player {i}", x[i], minimize=(x[i] - wish) ** 2 / 2)
    m.constraint("limit", lambda y: y[0] <= limit + x[1] / 2, moving=x)
    return m


@pytest.mark.parametrize("form", ["complement", "bifunction", "players"])
def test_the_set_is_taken_as_given(form):
    solver = pickle.loads(pickle.dumps(reach(form))).solver()
    result = solver.solve()
    assert_allclose([*result["x"], result["limit"]], [1.5, 1, 1.5])
    assert not reach(form).check(result).errors and not reach(form).check([1.5, 1]).errors
    assert_allclose(list(solver.regrets().values()), 0, atol=1e-9)
    rates = solver.derivative({"reach": 1}, outputs=["x", "limit"])
    assert_allclose([*rates["x"], rates["limit"]], [1, 0, -1], atol=1e-9)
    solver.update({"reach": np.inf})
    assert_allclose(pickle.loads(pickle.dumps(solver)).solve()["x"], [3, 1])
    assert_allclose(solver.solve_batch({"reach": [0, 2, 9]})["x"], [[0.5, 1], [2.5, 1], [3, 1]])


@given(st.integers(0, 2**32 - 1), st.integers(1, 6), st.sampled_from(["box", "square", "norm", "abs"]))
def test_a_solution_is_a_fixed_point_of_the_projection_on_its_own_set(seed, n, kind):
    rng = np.random.default_rng(seed)
    skew, C = rng.normal(size=(2, n, n))
    M, q, C = np.eye(n) + 0.2 * (skew - skew.T) / n, 3 * rng.normal(size=n), 0.3 * C / np.linalg.norm(C, 2)
    m = ep.Model()
    x = m.variable("x", n)
    m.complement("F", M @ x + q, x)
    center = np.sin(C @ x)
    relations = {
        "box": lambda y: [y - center <= 1, center - y <= 1],
        "abs": lambda y: abs(y - center) <= 1,
        "square": lambda y: ((y - center) ** 2).sum() <= 1,
        "norm": lambda y: np.linalg.norm(y - center) <= 1,
    }
    m.constraint("near", relations[kind], moving=x)
    result = m.solve()
    at = result[center]
    K = ep.Box(at - 1, at + 1) if kind in ("box", "abs") else ep.Ball(at, 1)
    assert result.success
    assert_allclose(K.project(result.x - M @ result.x - q), result.x, atol=1e-6)


@pytest.mark.parametrize(("sign", "is_best"), [(1, True), (-1, False)])
def test_a_nonconvex_player_deviates_within_the_set_as_it_stands(sign, is_best):
    """At the origin the set is y₁ ≥ y₀². On the diagonal it would be x₁ ≥ −9 x₀², and with sign −1, x₁ ≥ 11 x₀²."""
    m = ep.Model()
    x = m.variable("x", 2, lower=-1, upper=1)
    m.player("player", x, minimize=x[1] - (0.5 if is_best else 2) * x[0] ** 2)
    m.constraint("bowl", lambda y: y[0] ** 2 - sign * 10 * x[0] ** 2 <= y[1], moving=x)
    with pytest.warns() if not is_best else np.errstate():
        result = m.solve([0, 0], max_iter=1 if not is_best else 100)
    assert (result.success and abs(result.x).max() < 1e-6) == is_best


def test_a_list_of_variables_and_a_limit_by_others():
    m = ep.Model()
    a, b, level = m.variable("a", 2), m.variable("b"), m.variable("level")
    m.complement("F", a - 5, a)
    m.complement("G", b - 5, b)
    m.complement("H", level - 2 - b / 2, level)
    m.constraint("total", lambda y: y.sum() == 3 * level, moving=[a, b])
    assert_allclose(m.solve().x, 4)


def test_a_leader_foresees_a_moving_set():
    m = ep.Model()
    u, x = m.variable("u"), m.variable("x", 2)
    m.complement("F", x - [3, 1], x)
    m.constraint("limit", lambda y: y[0] <= u + x[1] / 2, moving=x)
    m.leader("leader", u, minimize=u**2 - 2 * x[0])
    assert_allclose(m.solve().x, [1, 1.5, 1], atol=1e-7)
    m.constraint("own", lambda y: y <= x[0], moving=u)
    with pytest.raises(ValueError, match="moving holds u"):
        m.solve()


def test_bad_input():
    m = reach("players")
    x = m["x"]
    for call in m.problem, lambda: m.solve(method="extragradient"), lambda: m.solve(method="linesearch"):
        with pytest.raises(ValueError, match="fixed set, but limit is moving"):
            call()
    for error, text, relation, options in [
        (TypeError, "moving=x", lambda y: y <= x, {}),
        (TypeError, "function of y", x <= 1, {"moving": x}),
        (TypeError, "moving of bad must be a variable", lambda y: y <= x, {"moving": 2 * x}),
        (TypeError, "not both", lambda y: y <= x, {"moving": x, "player": "player 0"}),
        (TypeError, "must compare", lambda y: y - x, {"moving": x}),
        (ValueError, "doesn't involve the y", lambda y: x <= 1, {"moving": x}),
    ]:
        with pytest.raises(error, match=text):
            m.constraint("bad", relation, **options)
    with pytest.raises(ValueError, match="moving=x"):
        m.variable("z", upper=x[0])
    assert_allclose(m.solve().x, [1.5, 1])

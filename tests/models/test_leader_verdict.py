"""A leader is solved only where no small move gains, and is solved where that is plain."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import equipoise as ep


def after_update(model, data):
    solver = model.solver()
    assert solver.solve().success
    solver.update(data)
    return solver.solve()


def two_wells(wish):
    """A town draws from the cheap well first. The price of water is not unique where that is just empty."""
    m = ep.Model()
    saved, drawn = m.variable("saved", lower=0, upper=9), m.variable("drawn", 2, lower=0, upper=[3, 9])
    m.player("town", drawn, minimize=drawn @ [1, 4])
    m.constraint("need", drawn.sum() == 9 - saved)
    m.leader("council", saved, minimize=(saved - m.parameter("wish", wish)) ** 2)
    return m


@pytest.mark.parametrize("first, second", [(8, 1), (1, 8), (6, 2), (6, 7)])
def test_a_jump_of_the_followers_price_does_not_stop_the_leader(first, second):
    assert after_update(two_wells(first), {"wish": second})["saved"] == pytest.approx(second)
    assert_allclose(two_wells(first).solver().solve_batch({"wish": [second]}, x0={"saved": 6})["saved"], [second])


def test_prices_move_where_no_poll_finds_the_way():
    """Only moves along u₀ = 3 u₁ keep the leader's equation, so only the branches can show the gain."""
    m = ep.Model()
    u, y = m.variable("u", 2, lower=-3, upper=3), m.variable("y")
    m.player("follower", y, maximize=y)
    m.constraint("roof", [y <= 1 + u[0], y <= 1 - u[0]], player="follower")
    m.leader("leader", u, maximize=m.parameter("stake", 2.0) * y + m.parameter("slope", 0.0) * u[1])
    m.constraint("tie", u[0] == 3 * u[1], player="leader")
    for slope in 9, -9:
        assert_allclose(after_update(m, {"slope": slope})["u"], np.sign(slope) * np.array([3, 1]), atol=1e-7)


@given(st.integers(0, 10**6))
def test_no_small_move_gains_in_any_units(seed):
    rng = np.random.default_rng(seed)
    root, N, q = rng.integers(-1, 2, (3, 3)), rng.integers(-2, 3, (3, 2)), rng.integers(-1, 2, 3)
    M, costs = root @ root.T + np.eye(3), rng.integers(-3, 4, (2, 5))
    of_u, of_y, of_force, of_loss = 10.0 ** rng.integers(-4, 5, 4)
    m = ep.Model()
    u, y = m.variable("u", 2, lower=-2 * of_u, upper=2 * of_u), m.variable("y", 3, lower=0)
    z = np.concatenate([u / of_u, y / of_y])
    m.complement("F", of_force * (M @ z[2:] + N @ z[:2] + q), y)
    m.leader("leader", u, minimize=of_loss * m.parameter("cost", costs[0]) @ z)
    point = after_update(m, {"cost": costs[1]})[z]
    for angle in np.arange(24) * np.pi / 12:
        moved = np.clip(point[:2] + 1e-4 * np.array([np.cos(angle), np.sin(angle)]), -2, 2)
        answer = ep.solve(ep.AffineVI(M, N @ moved + q), ep.Orthant(3)).x
        assert costs[1] @ (np.r_[moved, answer] - point) >= -1e-7


def test_an_inflection_beside_the_origin_is_left():
    """The loss is 2 (u − tanh u) above zero, and u below."""
    m = ep.Model()
    u, y = m.variable("u", lower=-2, upper=2, start=1), m.variable("y", lower=0)
    m.complement("F", y - np.tanh(u) + u / 2, y)
    m.leader("leader", u, minimize=m.parameter("cost", [-2.0, 1]) @ np.stack([u, y]))
    assert_allclose(after_update(m, {"cost": [1, -2]}).x, [-2, 0.0359724], atol=1e-6)


KINKS = {
    "abs": lambda u: abs(u - 0.3),
    "maximum": lambda u: np.maximum(2 * (u - 0.3), 0.3 - u),
    "interp": lambda u: np.interp(u, [-1, 0.3, 1], [2, 0, 1]),
    "where": lambda u: np.where(u >= 0.3, np.expm1(u - 0.3), 0.6 - 2 * u),
}


@pytest.mark.parametrize("kink", KINKS)
def test_an_optimum_on_a_kink_of_a_condition(kink):
    m = ep.Model()
    u, y = m.variable("u", 2, lower=-1, upper=1), m.variable("y")
    m.complement("F", y - KINKS[kink](u[0] - u[1] / 2), y)
    m.leader("leader", u, minimize=y + (u[1] - 0.4) ** 2)
    assert_allclose(m.solve().x, [0.5, 0.4, 0], atol=1e-6)


def test_an_optimum_on_the_apex_of_a_cone_has_derivatives():
    m = ep.Model()
    u, y = m.variable("u", 3, lower=-3, upper=3), m.variable("y", 3, within=ep.SecondOrderCone(3))
    m.player("follower", y, minimize=((y - u) ** 2).sum())
    m.leader("leader", u, minimize=2 * y[0] + ((u - m.parameter("wish", [-2, 0.5, 0.2])) ** 2).sum())
    solver = m.solver()
    assert_allclose(solver.solve().x, [-2, 0.5, 0.2, 0, 0, 0], atol=1e-7)
    assert_allclose(solver.derivative({"wish": [1, 2, 3]})["u"], [1, 2, 3], atol=1e-5)


def one_follower(own_loss, leaders_loss, **options):
    m = ep.Model()
    u, y = m.variable("u", **options), m.variable("y")
    m.player("follower", y, minimize=own_loss(u, y))
    m.leader("leader", u, minimize=leaders_loss(u, y))
    return m.solve()


def test_a_flat_follower():
    result = one_follower(lambda u, y: (y - 2 * u) ** 4, lambda u, y: u**2 + (y - 5) ** 2)
    assert_allclose(result.x, [2, 4], atol=1e-5)


def test_a_follower_whose_minimum_turns_into_a_maximum():
    """Beyond u = 2 the follower moves to y² = u − 2, which costs the leader more than it gains."""
    result = one_follower(lambda u, y: y**4 - 2 * (u - 2) * y**2, lambda u, y: 3 * y**2 - u, lower=0, upper=4, start=1)
    assert result["leader"] == pytest.approx(-2, abs=1e-5)


def test_a_leader_who_gains_without_end():
    with pytest.warns(ep.ConvergenceWarning, match="leader gains ever more as u grows"):
        assert one_follower(lambda u, y: (y - u) ** 2, lambda u, y: -u * y, lower=0, start=1).status == "diverged"


def test_an_impossible_limit_is_named_and_changes_nothing():
    m = two_wells(5)
    m.constraint("reserve", m["drawn"][0] >= m.parameter("least", 0.0), player="council")
    solver = m.solver()
    with pytest.raises(ValueError, match="reserve can never hold"):
        solver.update({"least": np.inf})
    assert solver.solve()["saved"] == pytest.approx(5)
    solver.update({"least": -np.inf})
    assert solver.solve()["saved"] == pytest.approx(5)


def test_a_set_without_formulas_is_named():
    m = ep.Model()
    u, y = m.variable("u"), m.variable("y", 3, within=ep.ProjectionSet(3, lambda y: np.maximum(y, 0)))
    m.complement("F", y - u, y)
    m.leader("leader", u, minimize=y[0] ** 2)
    with pytest.raises(ValueError, match=r"the set of y\[0\]"):
        m.solve()


def test_a_constraint_on_the_controls_alone_is_the_leaders():
    m = two_wells(5)
    m.constraint("most", m["saved"] <= 3)
    result = m.solve()
    assert (result["saved"], result["most"]) == pytest.approx((3, 4))


def membrane(n, unit):
    """The narrowest room in which a sagging string rests on a soft floor at its middle. Its multipliers decay."""
    m = ep.Model()
    width, sag = m.variable("width", lower=0.1, upper=5, start=3), m.variable("sag", n) / unit
    push = m.variable("push", n, lower=0)
    padded = np.concatenate([[0], sag, [0]])
    load = 2 * sag - padded[:-2] - padded[2:] + (width / n) ** 2
    m.complement("floor", sag + 0.05 + load, push)
    m.leader("designer", [width, m["sag"]], minimize=width)
    m.constraint("balance", load == push * unit, player="designer")
    m.constraint("contact", (sag + 0.05 + load)[n // 2] <= 0, player="designer")
    return m.solve()


def test_units_change_no_design():
    assert [membrane(61, unit)["width"] for unit in (1e-4, 1e4)] == pytest.approx([membrane(61, 1)["width"]] * 2)


def test_the_worst_point_of_a_circle_of_equilibria_is_left():
    m = ep.Model()
    area, y = m.variable("area", lower=1, upper=4), m.variable("y", 2, start=[1, 0])
    m.complement("F", (y @ y - area) * y, y)
    m.leader("leader", area, minimize=area + y[0])
    assert_allclose(m.solve().x, [1, -1, 0], atol=1e-6)


@pytest.mark.parametrize("slopes", [(0, 1), (1, 0), (-1, 1)])
def test_a_ray_of_equilibria_is_no_optimum(slopes):
    """At u = 0 every y = (s, s) is an equilibrium."""
    m = ep.Model()
    u, y = m.variable("u", lower=0, upper=1), m.variable("y", 2, lower=0)
    m.complement("F", y - y[::-1] + np.array(slopes) * u, y)
    m.leader("leader", u, maximize=y[1] - u)
    with pytest.warns(ep.ConvergenceWarning, match="gains ever more as y"):
        assert m.solve().status == "diverged"


def test_linear_demands_that_conflict_are_proved_to():
    m = two_wells(5)
    m.constraint("reserve", m["drawn"].sum() >= 10, player="council")
    with pytest.warns(ep.ConvergenceWarning, match="reserve.*need"):
        assert m.solve().status == "infeasible"


def test_an_inflection_along_the_leaders_own_equations_is_no_solution():
    """Along the equations the loss has the slope 4(z − 1)²(z + 2), and its infimum at z = 0 is not attained."""
    m = ep.Model()
    own = m.variable("own", 4, start=[1, 1, 1, 0])
    x, z, price, loss = own
    slack = m.variable("slack", lower=0, start=1)
    m.complement("pair", price, slack)
    m.leader("planner", own, minimize=loss)
    m.constraint("loss", loss == (x - 3.5) ** 2 + (z + 4) ** 2, player="planner")
    m.constraint("balance", 2 * z * price + 2 * z == 6, player="planner")
    m.constraint("room", x - z**2 == slack, player="planner")
    with pytest.warns(ep.ConvergenceWarning):
        assert m.solve().status == "stalled"


@pytest.mark.parametrize(
    ("root", "push", "q", "cap", "wish", "limit"),
    [
        ([[-1, 1, 0], [0, -2, -1], [1, -1, 1]], [-2, -2, 2], [2, 1, 0], [3, 1, 2], [0, 2, 1, -2], 1),
        ([[1, 2], [2, 2]], [-2, -1], [0, -1], [3, 2], [2, 1, 1], 2),
    ],
)
def test_a_corner_whose_multiplier_is_only_rounding_is_degenerate(root, push, q, cap, wish, limit):
    """The leader's own optimum lies on a corner, so the solution has other rates on its two sides."""
    m = ep.Model()
    q, wish = m.parameter("q", q), m.parameter("wish", wish)
    u, y = m.variable("u", 1, lower=-3, upper=3), m.variable("y", len(cap), lower=0, upper=cap)
    m.player("follower", y, minimize=((root @ y) ** 2).sum() / 2 + y @ y / 2 + (push * u + q) @ y)
    m.leader("leader", u, minimize=((np.concatenate([u, y]) - wish) ** 2).sum())
    m.constraint("limit", y.sum() + u[0] <= limit)
    solver = m.solver()
    assert solver.solve().success
    with pytest.warns(ep.SensitivityWarning):
        solver.derivative({"q": np.ones(len(cap))})


def test_prices_that_have_drifted_along_a_ray_hide_no_gain():
    """Two rows force u₀ = u₁ and y = 0, and their prices can grow together without end."""
    m = ep.Model()
    u, y = m.variable("u", 2, lower=-3, upper=3), m.variable("y", 2, lower=0, upper=10)
    m.player("follower", y, minimize=y @ y / 2 - u[1] * y[0] + y[1])
    A, B = np.array([[1, -2], [2, 0], [0, -1], [2, 2]]), np.array([[2, -2], [0, -1], [2, 0], [-1, 1]])
    m.constraint("rows", A @ y + B @ u <= [0, 0, 2, 0])
    z = np.concatenate([u, y])
    m.leader("leader", u, minimize=m.parameter("cost", [1, -1, 2, 3]) @ z + [2, 1, 2, 1] @ z**2 / 2)
    m.constraint("own", [-1, -1, -2, 2] @ z <= 0, player="leader")
    solver = m.solver(max_iter=5000)
    for cost in [1, -1, 2, 3], [2, 2, -1, 0], [1, -2, 1, -2]:
        solver.update({"cost": cost})
        result = solver.solve()
    assert result.success
    assert_allclose(result["u"], 1 / 3, atol=1e-7)


def test_a_loaded_solver_stays_in_the_valley_of_its_solution():
    m = ep.Model()
    tilt, u, y = m.parameter("tilt", 0.0), m.variable("u", lower=-2, upper=2, start=-1), m.variable("y")
    m.complement("follower", y - u, y)
    m.leader("leader", u, minimize=(y**2 - 1) ** 2 + tilt * y)
    solver = m.solver()
    first = solver.solve({"u": 1, "y": 1})
    loaded = pickle.loads(pickle.dumps(solver))
    for each in solver, loaded:
        each.update({"tilt": 1e-4})
    own, other = solver.solve(), loaded.solve()
    assert_allclose(other.x, first.x, atol=1e-3)
    assert other.iterations <= own.iterations + 2


def test_a_flat_loss_does_not_stop_a_hair_short_of_a_better_branch():
    m = ep.Model()
    u, y = m.variable("u", 2, lower=-3, upper=3, start=[2, 0]), m.variable("y", 3, lower=0, upper=[3, 1, 1])
    M, N = np.array([[0, -1, 0], [-1, 0, -1], [-2, 0, 0]]), np.array([[-2, 2], [2, -2], [0, 0]])
    m.complement("F", M @ y + N @ u + [2, 0, 0], y)
    z = np.concatenate([u, y])
    m.leader("leader", u, minimize=m.parameter("cost", [2, -2, 1, 0, 1]) @ z)
    m.constraint("own", [0, 1, 1, 1, 1] @ z <= 0, player="leader")
    solver = m.solver()
    solver.solve()
    solver.update({"cost": [1, 0, -3, 1, 0]})
    result = solver.solve()
    assert result.success
    assert result["leader"] <= -3 + 1e-7


def test_a_slight_multiplier_hides_no_saddle_point():
    # For u₀ ≥ 0 the loss is 2 u₀² − u₀ u₁, which falls beside the origin only within a narrow cone.
    m = ep.Model()
    u, y = m.variable("u", 2, lower=-2, upper=2, start=[-0.5, 0]), m.variable("y", lower=0)
    m.complement("F", y - u[0], y)
    cost = m.parameter("cost", [0, 0, 1])
    m.leader("leader", u, minimize=cost[:2] @ u + cost[2] * y + (y + 1) * (u[0] - u[1] + y))
    solver = m.solver()
    solver.solve()
    solver.update({"cost": [-2, 1, 0]})
    result = solver.solve()
    assert result.success
    assert_allclose(result["u"], [0.5, 2], atol=1e-6)


def test_a_slope_that_huge_prices_feign_hides_no_true_one():
    m = ep.Model()
    u, y = m.variable("u", 2, lower=-3, upper=3), m.variable("y", 2, lower=0, upper=10)
    m.player("follower", y, minimize=(np.array([[1, 1], [0, 1]]) @ u) @ y)
    A, B = np.array([[-2, -2], [1, 0], [0, 2]]), np.array([[1, -1], [-2, 1], [1, -2]])
    m.constraint("rows", A @ y + B @ u <= [1, 0, 0])
    m.leader("leader", u, minimize=m.parameter("cost", [0, 1, 2, 0]) @ np.concatenate([u, y]))
    m.constraint("own", [2, 1] @ u <= 2, player="leader")
    assert_allclose(after_update(m, {"cost": [1, -1, 2, 0]})["u"], [0.5, 1], atol=1e-7)


def test_both_sides_of_a_where_are_tried_at_a_corner():
    def bent(a):
        return np.where(a >= 0, a, 2 * a)

    def rules(u, y):
        return [bent(-u[0] - u[1]) + 1 - u[1], bent(u[0] + 1) + u[0], abs(y[0] - u[1]) + u[1] + y[0]]

    def loss(u, y, cost):
        return cost @ np.concatenate([u, y]) + abs(u[1] - u[0] - y[0] + y[1]) + u[0] - y[1]

    def loss_after(u, cost):
        y = np.zeros(3)
        for _ in range(2):
            y = np.maximum(rules(u, y), 0)
        return loss(u, y, cost)

    m = ep.Model()
    u, y = m.variable("u", 2, lower=-2, upper=2, start=[-0.5, 0]), m.variable("y", 3, lower=0)
    m.complement("F", y - np.stack(rules(u, y)), y)
    m.leader("leader", u, minimize=loss(u, y, m.parameter("cost", np.zeros(5))))
    solver, angles = m.solver(), np.linspace(0, 2 * np.pi, 360)
    for cost in np.array([[2, -2, -1, 0, -2], [-1, 2, -1, 2, 2], [-1, 2, 2, 2, 2]]):
        solver.update({"cost": cost})
        result = solver.solve()
        around = np.clip(result["u"] + 1e-3 * np.c_[np.cos(angles), np.sin(angles)], -2, 2)
        assert result.success
        assert min(loss_after(moved, cost) for moved in around) > result["leader"] - 1e-7


def test_a_descent_that_creeps_toward_a_corner_looks_beyond_it():
    # Along u₁ = −1 − 2 u₀ the last loss is 1 + ⅔ u₀³ for u₀ > 0, and 1 + u₀ beyond.
    m = ep.Model()
    u, y = m.variable("u", 2, lower=-2, upper=2, start=[1, 0.5]), m.variable("y", 2, lower=0)
    m.complement("first", y[0] - (u[0] + u[1] - u[0]), y[0])
    m.complement("second", y[1] - (np.tanh(u[0] + y[0]) + (y[0] - u[0]) / 2), y[1])
    bonus = np.maximum(-u[0] - u[1], u[0] + y[0] + 1)
    m.leader("leader", u, minimize=m.parameter("cost", np.zeros(4)) @ np.concatenate([u, y]) + bonus)
    solver = m.solver()
    for cost in [1, 0, 2, 0], [0, 1, -1, 0], [0, 0, -2, -2]:
        solver.update({"cost": cost})
        result = solver.solve()
    assert result.success
    assert result["leader"] < 0.9


@pytest.mark.parametrize("seed", [40, 41, 42])
def test_an_axis_of_a_norm_is_no_corner(seed):
    wanted = np.random.default_rng(seed).normal(size=3)
    m = ep.Model()
    u, y, x = m.variable("u", lower=-3, upper=3), m.variable("y"), m.variable("x", 3)
    m.player("follower", [x, y], minimize=(y - u) ** 2)
    m.leader("leader", u, minimize=(y - 1) ** 2 - wanted @ x)
    # A limit that varies keeps the norm as it is stated.
    m.constraint("limit", np.linalg.norm(x) <= 1 + 1e-30 * u)
    result = m.solve()
    assert result.success
    assert_allclose(result["x"], wanted / np.linalg.norm(wanted), atol=1e-6)


@pytest.mark.parametrize(("of_follower", "of_control"), [(1e9, 1e-3), (1e6, 1e-6), (1e-6, 1e6)])
def test_the_units_of_the_followers_hide_no_gain_in_the_controls(of_follower, of_control):
    m = ep.Model()
    control = m.variable("control", lower=-3 * of_control, upper=3 * of_control)
    answer = m.variable("answer", upper=of_follower)
    u, x = control / of_control, answer / of_follower
    m.player("follower", answer, minimize=(x - u) ** 2 / 2)
    m.leader("leader", control, minimize=(u - 2) ** 2 + 2 * x)
    result = m.solve()
    assert result.success and result["control"] / of_control == pytest.approx(2)


@pytest.mark.parametrize("seed", [220, 229, 265, 276])
def test_a_given_start_is_not_left_for_a_worse_valley(seed):
    random = np.random.default_rng(seed)
    offsets, slopes, weights = random.normal(size=(3, 12))
    m = ep.Model()
    u, x = m.variable("u", lower=-3, upper=3), m.variable("x", 12, lower=0)
    m.player("follower", x, minimize=((x - offsets - slopes * u) ** 2).sum())
    m.leader("leader", u, minimize=weights @ x + u**2 / 10)
    grid = np.linspace(-3, 3, 601)
    losses = np.maximum(offsets + slopes * grid[:, None], 0) @ weights + grid**2 / 10
    result = m.solve({"u": grid[losses.argmin()]})
    assert result.success and result["leader"] <= losses.min() + 1e-9

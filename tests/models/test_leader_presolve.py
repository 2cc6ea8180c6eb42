"""A leader's model is solved without the limits that stay slack, and gets the answer of the whole model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")

LIMITS = {
    "squares": lambda x, most: x @ x <= most**2 * len(x),
    "each": lambda x, most: x**2 <= most**2,
    "norm": lambda x, most: np.linalg.norm(x) <= most * np.sqrt(len(x)),
    "abs": lambda x, most: abs(x) <= most,
    "rows": lambda x, most: x + 0.0 <= most,
}
SHAPES = [(1, 6), (3, 300), (50, 100)]


def taxed(shape, limit=None, most=1e6):
    """Demand is 4 − tax, so the best tax is 2. A limit below 2 on the demand raises it to 4 − limit."""
    goods, n = shape
    m = ep.Model()
    tax, x = m.variable("tax", goods, lower=0, upper=3.5), m.variable("x", n, lower=0)
    paid = tax[np.arange(n) % goods] @ x
    m.player("buyer", x, minimize=((x - 4) ** 2).sum() / 2 + paid)
    m.leader("state", tax, maximize=paid)
    if limit:
        m.constraint("limit", LIMITS[limit](x, m.parameter("most", most)))
    return m


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("limit", LIMITS)
def test_an_idle_limit_changes_no_step(limit, shape):
    plain, limited = taxed(shape).solve(), taxed(shape, limit).solve()
    assert limited.success and limited.iterations == plain.iterations
    assert_allclose(limited["tax"], 2, atol=1e-6)
    assert_array_equal(limited["limit"], 0)


@pytest.mark.parametrize("limit", LIMITS)
def test_updates_move_a_limit_in_and_out(limit):
    solver = taxed((1, 6), limit).solver()
    for most in [1e6, 1.5, 1e6, 1.0]:
        solver.update({"most": most})
        result = solver.solve()
        assert result.success
        assert_allclose(result["tax"], max(2, 4 - most), atol=1e-6)


@pytest.mark.parametrize("limit", LIMITS)
def test_the_rows_of_a_batch_keep_what_binds_in_them(limit):
    most = np.array([1e6, 1.5, 50, 1.0, 1e6])
    batch = taxed((1, 6), limit).solver().solve_batch({"most": most}, threads=1)
    assert batch.success.all()
    assert_allclose(batch["tax"].ravel(), np.maximum(2, 4 - most), atol=1e-6)


@pytest.mark.parametrize("size", [1, 300])
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-9])
def test_a_leader_gains_by_pushing_the_followers_against_a_limit_that_is_barely_slack(size, gap):
    # Without the limit x = t, and the loss (t − 1)² is least at 1. With it the loss falls until t = 1.5.
    m = ep.Model()
    t, x = m.variable("t", lower=0, upper=3), m.variable("x", size, lower=0)
    m.player("follower", x, minimize=((x - t) ** 2).sum())
    m.leader("leader", t, minimize=(t - 1) ** 2 + x.mean() - t)
    m.constraint("limit", x**2 <= 1 + gap)
    result = m.solve()
    assert result.success and result["t"] == pytest.approx(1.5)


def test_a_limit_that_alone_gives_the_followers_an_answer_is_taken_back():
    m = ep.Model()
    t, x = m.variable("t", lower=1, upper=3), m.variable("x", 2)
    m.player("follower", x, maximize=t * x[0] + x[1])
    m.constraint("limit", x @ x <= 1)
    m.leader("leader", t, minimize=(x[0] - 2 * x[1]) ** 2)
    result = m.solve()
    assert result.success and result["t"] == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_loaded_solver_stays_at_its_solution(shape):
    solver = taxed(shape, "each").solver()
    first = solver.solve()
    again = pickle.loads(pickle.dumps(solver)).solve()
    assert again.success and again.iterations < first.iterations / 2
    assert_allclose(again.x, first.x, atol=1e-7)


@pytest.mark.parametrize("radius", [1.5, 100])
def test_followers_may_have_a_ball_of_many_dimensions(radius):
    n = 200
    m = ep.Model()
    tax = m.variable("tax", lower=0, upper=3.5)
    x = m.variable("x", n, within=ep.Ball(np.zeros(n), radius * np.sqrt(n)))
    m.player("buyer", x, minimize=((x - 4) ** 2).sum() / 2 + tax * x.sum())
    m.leader("state", tax, maximize=tax * x.sum())
    result = m.solve()
    assert result.success and result["tax"] == pytest.approx(max(2, 4 - radius))


def test_an_intersection_that_never_binds_changes_no_step():
    n = 100
    results = []
    for within in (None, ep.Ball(np.zeros(n), 1e6) & ep.Polyhedron(np.ones((1, n)), [1e6], lower=0)):
        m = ep.Model()
        tax, x = m.variable("tax", lower=0, upper=3.5), m.variable("x", n, lower=0, within=within)
        m.player("buyer", x, minimize=((x - np.linspace(-1, 4, n)) ** 2).sum() / 2 + tax * x.sum())
        m.leader("state", tax, maximize=tax * x.sum())
        results.append(m.solve())
    assert results[1].success and results[1].iterations == results[0].iterations
    assert_allclose(results[1].x, results[0].x, atol=1e-7)


def test_a_term_of_the_leader_counts_once_its_weight_is_not_zero():
    m = ep.Model()
    t, x = m.variable("t", lower=0, upper=3), m.variable("x", 3)
    m.player("follower", x, minimize=((x - t * np.arange(1, 4)) ** 2).sum())
    m.leader("leader", t, minimize=(t - 2) ** 2 + m.parameter("weight", 0.0) * x.max())
    solver = m.solver()
    assert solver.solve()["t"] == pytest.approx(2)
    assert solver.derivative({"weight": 1.0})["t"] == pytest.approx(-1.5, rel=1e-5)
    solver.update({"weight": 1.0})
    assert solver.solve()["t"] == pytest.approx(0.5)


def seller(has_idle_limit):
    """A leader who is paid the price of a market, which it lowers by 1 / 2 for each unit."""
    m = ep.Model()
    own, x = m.variable("own", lower=0), m.variable("x", 2, lower=0)
    m.player("others", x, minimize=x @ x / 2)
    if has_idle_limit:
        m.constraint("idle", abs(x) <= 1e4)
    price = m.constraint("demand", x.sum() + own >= m.parameter("level", 10.0))
    m.leader("firm", own, maximize=(price - 1) * own)
    return m


def test_a_model_that_uses_a_price_leaves_out_its_other_limits():
    solver = seller(True).solver()
    result = solver.solve()
    assert result.success and result.iterations == seller(False).solve().iterations
    assert [result["own"], result["demand"]] == pytest.approx([4, 3])
    change = solver.derivative({"level": 1.0}, ["own", "demand", "idle"])
    assert [change["own"], change["demand"]] == pytest.approx([0.5, 0.25], rel=1e-5)
    assert_array_equal(change["idle"], 0)


@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_split_limit_has_derivatives(is_loaded):
    n = 250
    wanted = np.linspace(1, 6, n)
    m = ep.Model()
    t, x = m.variable("t", lower=-3, upper=3), m.variable("x", n, lower=0)
    most = m.parameter("most", 5.0)
    m.player("follower", x, minimize=((x - wanted - t) ** 2).sum() / 2)
    m.constraint("limit", x.max() <= most, player="follower")
    m.leader("leader", t, minimize=(t - 0.1) ** 2 + x.mean() / 10)
    m.constraint("own", t <= most / 500, player="leader")
    solver = m.solver()
    assert solver.solve()["t"] == pytest.approx(0.01)
    solver = pickle.loads(pickle.dumps(solver)) if is_loaded else solver
    change = solver.derivative({"most": 1.0}, ["t", "limit", "own"])
    tight = np.count_nonzero(wanted + 0.01 > 5)
    assert [change["t"], change["limit"], change["own"]] == pytest.approx([0.002, -0.998 * tight, -0.004], rel=1e-4)
    assert solver.adjoint({"limit": 1.0})["most"] == pytest.approx(-0.998 * tight, rel=1e-4)


def test_the_iteration_limit_is_reported_wherever_the_relaxed_search_ends():
    m = taxed((1, 6), "each", most=1.5)
    results = [m.solve(max_iter=count) for count in range(0, m.solve().iterations, 3)]
    assert {result.status for result in results} - {"solved"} == {"max_iter"}


def capped_buyer(caps, n=30):
    """The buyer answers a tax t with x = wish − t, unless it is capped. So the best tax is half of the mean wish."""
    m = ep.Model()
    tax, x = m.variable("tax", lower=0, upper=20), m.variable("x", n, lower=0)
    wish = m.parameter("scale", 1.0) * np.linspace(12, 14, n)
    m.player("buyer", x, minimize=((x - wish) ** 2).sum() / 2 + tax * x.sum())
    m.leader("state", tax, maximize=tax * x.sum())
    m.constraint("caps", x <= m.parameter("cap", np.broadcast_to(caps, n)))
    return m


@pytest.mark.parametrize("huge", [1e9, 1e15])
def test_a_limit_that_is_lifted_is_left_out_again(huge):
    solver = capped_buyer(4.0).solver()
    assert solver.solve()["caps"].max() > 0
    for _ in range(3):
        solver.update({"cap": np.full(30, huge)})
        lifted = solver.solve()
        assert lifted.success and lifted.iterations <= 20
        assert_allclose(lifted["tax"], 6.5)
        assert_allclose(solver.derivative({"scale": 1})["tax"], 6.5)
        solver.update({"cap": np.full(30, 4.0)})
        assert solver.solve()["x"].max() <= 4 + 1e-9


def test_a_batch_leaves_out_the_limits_that_a_row_lifts():
    caps = np.repeat([[1e15], [4], [1e15], [4]], 30, axis=1)
    batch = capped_buyer(4.0).solver().solve_batch({"cap": caps}, threads=1)
    assert batch.success.all() and batch.iterations[0] == capped_buyer(np.inf).solve().iterations
    assert_allclose(batch["tax"][0], 6.5)
    assert (batch["x"][:2] == batch["x"][2:]).all()


def test_huge_entries_of_a_limit_that_binds_count_as_infinite():
    solvers = [capped_buyer(np.where(np.arange(30) % 3, none, 3)).solver() for none in (np.inf, 1e12)]
    infinite, huge = (solver.solve() for solver in solvers)
    assert huge.success and huge.iterations == infinite.iterations
    # Ten buyers stay at their caps of 3, and the other twenty answer the tax.
    wishes = np.linspace(12, 14, 30)[np.arange(30) % 3 > 0]
    assert_allclose(huge["tax"], (30 + wishes.sum()) / 40)
    assert_allclose(solvers[1].derivative({"scale": 1})["tax"], wishes.sum() / 40)


@pytest.mark.parametrize("offset", [1e-7, 1e-11])
def test_a_ball_whose_center_is_almost_the_start_spoils_no_units(offset):
    """The follower projects wish + tax on the unit ball, and the leader wants it outside."""
    wish, aim = np.array([2.0, 1, -1]), np.array([0.6, 0, 0.8])

    def solve(center):
        m = ep.Model()
        tax, x = m.variable("tax", 3), m.variable("x", 3, within=ep.Ball(center, 1))
        m.player("buyer", x, minimize=((x - wish - tax) ** 2).sum() / 2)
        m.leader("state", tax, minimize=((x - 3 * aim) ** 2).sum() + 0.1 * tax @ tax)
        return m.solve()

    centered, moved = solve(np.zeros(3)), solve(offset * np.array([1, -2, 0.5]))
    assert moved.success and moved.iterations <= 2 * centered.iterations
    assert_allclose(moved["tax"], centered["tax"], atol=1e-5)


def test_no_branch_holds_a_follower_on_a_bound_that_means_infinity():
    def solver(bound):
        m = ep.Model()
        tax, x = m.variable("tax", lower=-2, upper=2), m.variable("x", 2, lower=-bound, upper=bound)
        gain = ([-2.3, -1.25] + tax * np.array([-0.04, -1.52])) @ x
        m.player("buyer", x, minimize=x @ np.array([[1.11, 0.59], [0.59, 1.84]]) @ x / 2 - gain + (x**4).sum() / 20)
        m.leader("state", tax, minimize=2 * (tax - 0.5) ** 2 + ((x - 1) ** 2).sum() / 10)
        rows = np.array([[0.54, -0.51], [1.1, 1.22], [-1.14, -1.37]])
        m.constraint("limits", (rows @ x) ** 2 <= m.parameter("limit", [0.4, 1.9, 0.9]))
        return m.solver()

    huge, infinite = solver(1e30), solver(np.inf)
    for limit in [0.4, 1.9, 0.9], [1.9, 0.7, 1e20], [1e19, 1e100, 1e19], [0.83, 1e100, 0.31]:
        huge.update({"limit": limit})
        infinite.update({"limit": limit})
        assert_allclose(huge.solve().x, infinite.solve().x, atol=1e-7)


def test_remote_limits_stay_out_however_often_others_were_taken_back():
    caps = np.where(np.arange(30) < 3, 3, 1e19)
    solver = capped_buyer(1e19).solver()
    for shift in range(6):
        solver.update({"cap": np.roll(caps, 3 * shift)})
        result = solver.solve()
        wishes = np.linspace(12, 14, 30)[np.roll(caps, 3 * shift) > 3]
        assert result.success and result.iterations <= 100
        assert_allclose(result["tax"], (9 + wishes.sum()) / 54)
        assert_allclose(solver.derivative({"scale": 1})["tax"], wishes.sum() / 54)

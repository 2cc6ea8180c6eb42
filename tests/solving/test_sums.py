"""Long sums in rows, in Hessians and in affine forces give what a variable for the sum gives."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")

HOURS = 400
PRICE = 50 + 20 * np.sin(np.arange(HOURS) / 4)


def storage(has_stock, owners=1, least=0.0):
    """Owners who buy and sell from one store."""
    m = ep.Model()
    bought = m.variable("bought", (owners, HOURS), lower=-1, upper=1)
    for k, own in enumerate(bought):
        m.player(f"owner {k}", own, minimize=(PRICE + k + bought.sum(0)) @ own + 4 * (own @ own))
    stock = np.cumsum(bought.sum(0))
    if has_stock:
        stock = m.variable("stock", HOURS)
        m.complement("free", 0 * stock, stock)
        m.constraint("flow", np.diff(stock, prepend=0) == bought.sum(0))
    m.constraint("empty", stock >= least)
    m.constraint("full", stock <= m.parameter("room", 4.3))
    return m


@pytest.mark.parametrize("owners", [1, 3])
def test_a_running_sum_gives_the_same_point_and_prices(owners):
    m = storage(False, owners)
    result, expected = m.solve(), storage(True, owners).solve()
    assert result.success and expected.success and max(m.check(result).errors.values(), default=0) < 1e-6
    assert result.x.size == owners * HOURS and result.iterations <= expected.iterations + 5
    assert_allclose(result["bought"], expected["bought"], atol=1e-6)
    assert_allclose(result["full"].sum(), expected["full"].sum(), rtol=1e-6)


def test_a_running_sum_that_cannot_be_met_is_infeasible():
    assert storage(False, least=2).solve().status == "infeasible"


def test_a_running_sum_has_derivatives_batches_and_pickles():
    solver, rooms = storage(False).solver(tol=1e-11), [4.3, 4.3001]
    first = solver.solve()
    rates = solver.derivative({"room": 1})["bought"]
    batch = solver.solve_batch({"room": rooms})
    assert_allclose(batch["bought"][0], first["bought"], atol=1e-8)
    assert_allclose(rates, np.diff(batch["bought"], axis=0)[0] / 1e-4, atol=1e-3)
    loaded = pickle.loads(pickle.dumps(solver))
    loaded.update({"room": rooms[1]})
    assert_allclose(loaded.solve()["bought"], batch["bought"][1], atol=1e-8)


def herd(pull, start, n=600):
    """A loss whose curvature along the mean at 0 is that of s² − pull·log(1 + s²), and positive across it."""
    m = ep.Model()
    x = m.variable("x", n, start=start)
    m.player("herd", x, minimize=(x**2).mean() - pull * np.log(1 + x.mean() ** 2))
    return m


@pytest.mark.parametrize("start", [0, 0.3])
@pytest.mark.parametrize(("pull", "level"), [(0.9, 0), (1.25, 0.5), (5, 2)])
def test_a_mean_in_a_loss_is_minimized_even_from_a_saddle(pull, level, start):
    result = herd(pull, start).solve()
    assert result.success
    assert_allclose(abs(result["x"]), level, atol=1e-6)


def test_a_saddle_along_a_mean_is_refused():
    assert not herd(1.25, 0).solve(max_iter=0).success
    assert herd(0.9, 0).solve(max_iter=0).success


def crowd(sign, n=700):
    m = ep.Model()
    x = m.variable("x", n, lower=0)
    m.complement("force", m.parameter("sign", sign) * (x + x.sum() / n) - np.linspace(1, 2, n), x)
    return m


def test_affine_forces_with_a_total_still_prove_that_there_is_no_solution():
    solver = crowd(1.0).solver()
    expected = np.linspace(1, 2, 700) - 0.75
    assert_allclose(solver.solve()["x"], expected, atol=1e-7)
    assert list(solver.solve_batch({"sign": [1, 0, 2]}).status) == ["solved", "no_solution", "solved"]
    solver.update({"sign": 0.0})
    assert solver.solve().status == "no_solution"
    solver.update({"sign": 2.0})
    assert_allclose(solver.solve()["x"], expected / 2, atol=1e-7)


@pytest.mark.parametrize("write", [lambda d: np.where(d >= 0, d, -d), lambda d: np.where(d < 0, -d, d)])
def test_where_for_abs_stops_at_the_kink(write):
    m, target = ep.Model(), np.linspace(-2, 2, 40)
    x = m.variable("x", 40, start=1)
    m.player("fit", x, minimize=((x - target) ** 2 / 2 + write(x)).sum())
    result = m.solve()
    assert result.success
    assert_allclose(result["x"], np.sign(target) * np.maximum(abs(target) - 1, 0), atol=1e-7)


@pytest.mark.parametrize("n", [100, 300])
@pytest.mark.parametrize("run", [np.cumsum, lambda x: np.tri(len(x)) @ x], ids=["cumsum", "matrix"])
def test_a_far_point_does_not_pass_a_conflict_off_as_rounding(run, n):
    m = ep.Model()
    x = m.variable("x", n)
    m.player("fit", x, minimize=((x - np.random.default_rng(1).normal(size=n)) ** 2).sum() / 2)
    m.constraint("run", run(x) <= 5)
    m.constraint("total", x.sum() >= m.parameter("least", 5.1))
    solver = m.solver()
    assert m.solve().status == solver.solve().status == solver.solve().status == "infeasible"
    solver.update({"least": 4.9})
    assert 4.9 - 1e-9 <= solver.solve()["x"].sum() <= 5 + 1e-9


@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_choice_among_whole_arrays_stops_at_its_kink(is_loaded):
    m, target = ep.Model(), np.linspace(-4, 4, 200)
    x = m.variable("x", 200)
    m.player("fit", x, minimize=((x - target) ** 2 / 2 + np.where(x >= 0, x + x * x, -2 * x)).sum())
    result = (pickle.loads(pickle.dumps(m)) if is_loaded else m).solve()
    assert result.success
    assert_allclose(result["x"], np.maximum(target - 1, 0) / 3 + np.minimum(target + 2, 0), atol=1e-7)


def trader(stock_of, bend, owners=1):
    """A store whose wear is concave for every seventh hour, if `bend` is above 5."""
    m = ep.Model()
    bought = m.variable("bought", (owners, HOURS), lower=-1, upper=1)
    wear = 5 - bend * (np.arange(HOURS) % 7 == 0)
    for k, own in enumerate(bought):
        rivalry = k * bought.sum(0) @ own / 9
        m.player(f"owner {k}", own, minimize=PRICE @ own + (wear * own**2 - np.log(1 + own**2) / 9).sum() + rivalry)
    m.constraint("limits", stock_of(np.cumsum(bought.sum(0))))
    return m


def within_limits(stock):
    return [stock <= 2.5, stock >= -2.5]


@pytest.mark.parametrize(("bend", "owners"), [(0, 1), (6, 1), (0, 2)])
def test_a_running_sum_beside_a_loss_that_is_not_convex(bend, owners):
    m = trader(within_limits, bend, owners)
    result = m.solve()
    assert result.success and result.iterations < 100
    assert max(m.check(result).errors.values(), default=0) < 1e-6
    assert_allclose(abs(np.cumsum(result["bought"].sum(0))).max(), 2.5)


@pytest.mark.parametrize(("pinned", "is_best"), [(slice(None), True), (slice(0, -1), False), (slice(1, None), False)])
def test_curvature_counts_along_rows_with_running_sums(pinned, is_best):
    # The loss is concave, so the origin is a minimum only if the rows hold every running total with a force.
    m = ep.Model()
    x = m.variable("x", HOURS, lower=-1, upper=1)
    totals = np.cumsum(x)[pinned]
    m.player("p", x, minimize=-100 * totals.sum() - x @ x)
    m.constraint("limit", totals <= 0)
    assert m.solve(max_iter=0).success == is_best


@pytest.mark.parametrize(
    "limit",
    [lambda s: abs(s) <= 2.5, lambda s: abs(s).max() <= 2.5, lambda s: [s.max() <= 2.5, 2 * s.min() + 5 >= 0]],
    ids=["abs", "largest abs", "max and min"],
)
def test_a_limit_on_a_maximum_is_solved_as_rows(limit):
    m = trader(limit, 0)
    result, expected = m.solve(), trader(within_limits, 0).solve()
    assert result.success and result.iterations <= expected.iterations + 2
    assert_allclose(result["bought"], expected["bought"], atol=1e-6)
    weights = [1, 2] if np.shape(result["limits"]) == (2,) else 1
    assert_allclose(np.sum(weights * result["limits"]), np.sum(expected["limits"]), rtol=1e-6)


def test_idle_running_sums_hide_no_concave_variable():
    # Each variable is held on a bound, but for one that rests at the top of its hill.
    x0 = np.tile([0.4, -0.4], HOURS // 2)
    x0[93] = 0.1
    m = ep.Model()
    x = m.variable("x", HOURS)
    m.player("hills", x, minimize=np.cos(2 * x).sum() + 2 * np.sin(0.2) * x[93])
    m.constraint("limit", abs(x) <= 0.4)
    m.constraint("idle", within_limits(np.cumsum(x)))
    assert m.solve(x0, max_iter=0).status == "max_iter"
    assert_allclose(abs(m.solve(x0)["x"]), 0.4)


def tracker(curvature, is_active, within=None, quartic_limit=None):
    """A stationary point, where the active limits on the running sum have prices, and those limits' rows."""
    random = np.random.default_rng(0)
    center = random.uniform(-1, 1, HOURS)
    rows = np.tri(HOURS)[is_active]
    m = ep.Model()
    x = m.variable("x", HOURS, lower=-9, upper=9, within=within)
    if quartic_limit:
        m.constraint("idle", (x**4).sum() <= quartic_limit)
    slope = m.parameter("slope", -rows.T @ random.uniform(0.2, 1, len(rows)))
    gap = x - center
    m.player("tracker", x, minimize=(slope * gap + curvature * gap**2 / 2 + gap**4).sum())
    m.constraint("limit", np.cumsum(x) <= np.cumsum(center) + 0.5 * ~is_active)
    return m, center, rows


def test_the_derivative_keeps_active_running_sums_in_place():
    m, _, rows = tracker(1.0, np.arange(HOURS) % 6 == 5)
    solver = m.solver()
    assert solver.solve().success
    change = np.random.default_rng(1).normal(size=HOURS)
    expected = rows.T @ np.linalg.solve(rows @ rows.T, rows @ change) - change
    assert_allclose(solver.derivative({"slope": change})["x"], expected, atol=1e-6)
    assert_allclose(solver.adjoint({"x": change})["slope"], expected, atol=1e-6)


@pytest.mark.parametrize(("curvature", "is_minimum"), [(-0.19, True), (-0.21, False)])
def test_curvature_is_judged_along_active_running_sums(curvature, is_minimum):
    # Each six variables keep their sum. One gains against five of curvature 1 if its own is below -1/5.
    curvatures = np.where(np.arange(HOURS) == 93, curvature, 1.0)
    m, center, _ = tracker(curvatures, np.arange(HOURS) % 6 == 5)
    assert m.solve(center, max_iter=0).success == is_minimum


def test_an_interior_minimum_is_accepted_beside_idle_running_sums():
    m = ep.Model()
    x = m.variable("x", HOURS, lower=-9, upper=9)
    m.player("p", x, minimize=(x**2 + x**4 + np.cos(x) - 0.1 * x**3).sum())
    m.constraint("idle", np.cumsum(x) <= 0.5)
    assert m.solve(np.zeros(HOURS), max_iter=0).success


@pytest.mark.parametrize(("curvature", "is_minimum"), [(-0.199, True), (-0.201, False)])
@pytest.mark.parametrize("idle", ["ball", "quartic"])
def test_an_idle_constraint_hides_no_curvature_along_active_rows(idle, curvature, is_minimum):
    curvatures = np.where(np.arange(HOURS) == 93, curvature, 1.0)
    within = ep.Ball(np.zeros(HOURS), 1e3) if idle == "ball" else None
    m, center, _ = tracker(curvatures, np.arange(HOURS) % 6 == 5, within, 1e8 if idle == "quartic" else None)
    assert m.solve(center, max_iter=0).success == is_minimum


def test_an_interior_minimum_is_accepted_within_an_idle_ball():
    center = np.random.default_rng(0).uniform(-1, 1, HOURS)
    discounts = 0.95 ** np.arange(HOURS)
    m = ep.Model()
    x = m.variable("x", HOURS, within=ep.Ball(np.zeros(HOURS), 1e3))
    m.player("p", x, minimize=((x - center) ** 2 + (x - center) ** 4).sum())
    m.constraint("idle", np.cumsum(discounts * x) >= np.cumsum(discounts * center) - 0.5)
    assert m.solve(center, max_iter=0).residual <= 1e-14

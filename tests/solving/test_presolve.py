"""A large model is solved without the parts that don't bind, and judged with them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")

N = 300
TARGET = np.random.default_rng(0).uniform(-1, 2, N)
NEAREST = np.maximum(TARGET, 0)
LENGTH = np.linalg.norm(NEAREST)
WEIGHTS = np.random.default_rng(1).random((40, N))
LIMITS = {
    "squares": lambda x, share: x @ x <= (share * LENGTH) ** 2,
    "norm": lambda x, share: np.linalg.norm(x) <= share * LENGTH,
    "each": lambda x, share: x**2 <= (share * NEAREST.max()) ** 2,
    "rows": lambda x, share: WEIGHTS @ x <= share * (WEIGHTS @ NEAREST).max(),
}


def nearest(limit=None, share=2.0, within=None):
    """The point nearest to the target, under a limit that binds if the share is below 1."""
    m = ep.Model()
    x = m.variable("x", N, lower=0 if within is None else -np.inf, within=within)
    m.player("fit", x, minimize=((x - TARGET) ** 2).sum() / 2)
    if limit:
        m.constraint("limit", LIMITS[limit](x, m.parameter("share", share)))
    return m


@pytest.mark.parametrize("limit", LIMITS)
def test_an_idle_limit_changes_no_step(limit):
    plain, limited = nearest().solve(), nearest(limit).solve()
    assert limited.success and limited.iterations <= plain.iterations + 1
    assert_allclose(limited["x"], NEAREST, atol=1e-8)
    assert_array_equal(limited["limit"], 0)


@pytest.mark.parametrize("limit", LIMITS)
def test_a_limit_that_is_slack_only_at_the_start_is_taken_back(limit):
    m = nearest(limit, share=0.5)
    result = m.solve()
    assert result.success and np.max(result["limit"]) > 1e-3
    assert max(m.check(result).errors.values(), default=0) < 1e-6
    if limit != "rows":
        expected = np.minimum(NEAREST, NEAREST.max() / 2) if limit == "each" else NEAREST / 2
        assert_allclose(result["x"], expected, atol=1e-6)


@pytest.mark.parametrize("share", [0.5, 2])
def test_a_set_counts_whether_it_binds_or_not(share):
    result = nearest(within=ep.Ball(np.zeros(N), share * np.linalg.norm(TARGET))).solve()
    assert result.success
    assert_allclose(result["x"], min(share, 1) * TARGET, atol=1e-6)


def test_updates_move_a_limit_in_and_out():
    solver = nearest("norm").solver()
    for share in [2, 3, 0.5, 2, 0.25, np.inf]:
        solver.update({"share": share})
        assert_allclose(solver.solve()["x"], min(share, 1) * NEAREST, atol=1e-6)
        solver = pickle.loads(pickle.dumps(solver)) if share == 0.5 else solver


@pytest.mark.parametrize("share", [0.5, 2])
def test_derivatives_see_the_limit(share):
    solver = nearest("squares", share).solver()
    assert solver.solve().success
    assert_allclose(solver.derivative({"share": 1})["x"], NEAREST * (share < 1), atol=1e-5)


def test_a_term_counts_once_its_weight_is_not_zero():
    m = ep.Model()
    x = m.variable("x", N)
    m.player("fit", x, minimize=((x - TARGET) ** 2).sum() / 2 + m.parameter("weight", 0.0) * abs(x).sum())
    solver = m.solver()
    for weight in [0, 0.5, 0]:
        solver.update({"weight": weight})
        result = solver.solve()
        assert result.success
        assert_allclose(result["x"], np.sign(TARGET) * np.maximum(abs(TARGET) - weight, 0), atol=1e-6)


def test_a_limit_that_alone_gives_a_solution_is_taken_back():
    m = ep.Model()
    x = m.variable("x", N)
    m.player("push", x, maximize=TARGET @ x)
    m.constraint("ball", x @ x <= 1)
    result = m.solve()
    assert result.success
    assert_allclose(result["x"], TARGET / np.linalg.norm(TARGET), atol=1e-6)


def test_the_history_and_the_callback_count_through_all_attempts():
    seen = []
    result = nearest("squares", 0.5).solve(history=True, callback=lambda state: seen.append(state.iteration))
    assert result.success and seen == sorted(set(seen)) and seen[-1] <= result.iterations
    assert result.history.x.shape == (result.iterations + 1, N)
    assert (np.diff(result.history.time) >= 0).all()


@pytest.mark.parametrize("max_iter", [0, 1, 2, 3])
def test_max_iter_covers_all_attempts(max_iter):
    result = nearest("squares", 0.5).solve(max_iter=max_iter)
    assert result.status == "max_iter" and result.iterations == max_iter


def test_a_loaded_norm_keeps_its_gradient():
    """Loading turns its squares into an array."""
    m = ep.Model()
    x = m.variable("x", N)
    m.player("fit", x, minimize=((x - TARGET) ** 2).sum() / 2)
    m.constraint("ball", np.linalg.norm(x - 0.3) <= 2)
    result = pickle.loads(pickle.dumps(m)).solve()
    assert result.success
    assert_allclose(result["x"], 0.3 + 2 * (TARGET - 0.3) / np.linalg.norm(TARGET - 0.3), atol=1e-6)


@pytest.mark.parametrize("relation", [lambda x: x @ x <= 1e6, lambda x: WEIGHTS @ x <= 1e6], ids=["ball", "rows"])
def test_an_idle_limit_changes_no_step_of_a_descent(relation):
    results = []
    for is_limited in [False, True]:
        m = ep.Model()
        x = m.variable("x", N, start=TARGET)
        m.player("wells", x, minimize=((x**2 - 1) ** 2).sum())
        if is_limited:
            m.constraint("limit", relation(x))
        results.append(m.solve())
    plain, limited = results
    assert limited.success and limited.iterations == plain.iterations
    assert_allclose(limited["x"], plain["x"])
    assert_allclose(abs(limited["x"]), 1)


@pytest.mark.parametrize("limit", LIMITS)
def test_the_rows_of_a_batch_leave_out_what_does_not_bind_in_them(limit):
    shares = np.tile([2, 0.5, 3], 11)
    batch = nearest(limit).solver().solve_batch({"share": shares}, threads=1)
    assert batch.success.all()
    for share in [2, 0.5, 3]:
        alone = nearest(limit, share).solve()
        assert_allclose(batch["x"][shares == share], np.tile(alone["x"], (11, 1)), atol=1e-6)
        assert batch.iterations[shares == share].max() <= alone.iterations + 3


def test_a_split_limit_has_derivatives():
    m = ep.Model()
    x = m.variable("x", N)
    m.player("fit", x, minimize=((x - TARGET) ** 2).sum() / 2)
    m.constraint("limit", abs(x).max() <= m.parameter("most", 0.5))
    solver = m.solver()
    result = solver.solve()
    assert_allclose(result["limit"], np.maximum(abs(TARGET) - 0.5, 0).sum())
    assert_allclose(solver.derivative({"most": 1})["x"], np.sign(TARGET) * (abs(TARGET) > 0.5), atol=1e-7)


def wells(weight):
    m = ep.Model()
    x = m.variable("x", N)
    m.player("wells", x, minimize=(x**4).sum() / 4 - m.parameter("weight", weight) * (x @ x) / 2)
    return m


def test_a_maximum_is_refused_once_the_weight_that_was_left_out_counts():
    solver = wells(0.0).solver()
    assert_allclose(abs(solver.solve_batch({"weight": [1, 4]})["x"]).T, np.tile([1, 2], (N, 1)))
    assert_array_equal(solver.solve()["x"], 0)
    solver.update({"weight": 1})
    assert_allclose(abs(solver.solve()["x"]), 1)


def test_a_limit_stays_split_after_a_solve_that_has_failed():
    m = ep.Model()
    x = m.variable("x", N, lower=0)
    m.player("fit", x, minimize=((x - TARGET) ** 2).sum() / 2)
    m.constraint("limit", abs(np.cumsum(x - 0.7)) <= m.parameter("most", 1.0))
    solver, fresh = m.solver(), m.solve()
    solver.update({"most": -1})
    assert not solver.solve(max_iter=2000, time_limit=1).success
    solver.update({"most": 1})
    result = solver.solve(np.zeros(N))
    assert result.success and result.iterations <= fresh.iterations + 15
    assert_allclose(result["x"], fresh["x"], atol=1e-7)


@pytest.mark.parametrize("share", [np.inf, 0.5, 0.0])
def test_a_norm_in_squares_keeps_its_price_at_any_limit(share):
    solver = nearest("norm", share=0.25).solver()
    assert solver.solve()["limit"] == pytest.approx(0.75 * LENGTH)
    solver.update({"share": share})
    result = solver.solve()
    assert result.success
    assert_allclose(result["x"], min(share, 1) * NEAREST, atol=1e-6)


STEEP_LIMITS = {
    "total of roots": lambda x: np.sqrt(x).sum() <= 10 * x.size,
    "powers": lambda x: x**0.7 <= 100,
    "product": lambda x: x[0] ** 0.3 * x[-1] ** 0.7 <= 100,
    "roots of running sums": lambda x: np.sqrt(np.cumsum(x)) <= 10 * x.size,
}


@pytest.mark.parametrize("n", [4, N])
@pytest.mark.parametrize("limit", STEEP_LIMITS)
def test_an_idle_limit_may_have_an_infinite_slope(limit, n):
    target = np.linspace(-1, 2.1, n)
    m = ep.Model()
    x = m.variable("x", n, lower=0)
    m.player("fit", x, minimize=((x - m.parameter("target", target)) ** 2).sum() / 2)
    m.constraint("limit", STEEP_LIMITS[limit](x))
    solver = m.solver(max_iter=100)
    result = solver.solve()
    assert result.success and not m.check(result).errors
    assert_allclose(result["x"], np.maximum(target, 0), atol=1e-8)
    assert_allclose(solver.derivative({"target": np.ones(n)})["x"], target > 0, atol=1e-8)


def test_a_price_of_zero_that_the_model_uses_defines_nothing():
    m = ep.Model()
    x = m.variable("x", lower=0, upper=0)
    y = m.variable("y")
    cap = m.constraint("cap", y <= 5)
    m.complement("balance", y - 1 + cap * np.log(x), y)
    m.complement("idle", 0 * x, x)
    assert not m.solve(max_iter=100).success


def test_a_long_descent_goes_on_without_its_idle_limit():
    def valley(has_limit):
        m = ep.Model()
        x = m.variable("x", N, start=-1)
        m.player("walker", x, minimize=(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())
        if has_limit:
            m.constraint("limit", np.cumsum(x) ** 2 <= 1e9)
        return m.solve()

    plain, limited = valley(False), valley(True)
    assert limited.success and 50 < plain.iterations <= limited.iterations <= plain.iterations + 50
    assert_array_equal(limited["x"], plain["x"])

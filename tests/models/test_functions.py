"""Functions of a user's own, splines and gradients in a model."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
FORMULAS = {
    "exp": (np.exp, np.exp),
    "cosh": (np.cosh, np.sinh),
    "entropy": (lambda x: x * np.log(x), lambda x: np.log(x) + 1),
    "power": (lambda x: x**1.5, lambda x: 1.5 * x**0.5),
}


def firms(cost, unit=1.0):
    m = ep.Model()
    demand, x = m.parameter("demand", 6.0), m.variable("x", 3, lower=0, start=unit)
    costs = cost(x) * [1, 2, 3]
    for i in range(3):
        m.player(f"firm {i}", x[i], maximize=x[i] / unit * (demand - x.sum() / unit) - costs[i])
    return m


@settings(max_examples=30)
@given(st.sampled_from(list(FORMULAS)), st.booleans(), st.sampled_from([1e-6, 1, 1e6]), st.floats(4, 9))
def test_a_wrapped_formula_gives_what_the_compiled_one_does(name, has_slope, unit, demand):
    formula, slope = FORMULAS[name]
    own = ep.function(lambda x: formula(x / unit), (lambda x: slope(x / unit) / unit) if has_slope else None)
    found = []
    for cost in own, lambda x: formula(x / unit):
        solver = firms(cost, unit).solver()
        solver.update({"demand": demand})
        result = solver.solve()
        assert result.success, result.message
        rows = solver.derivative({"demand": 1})["x"], solver.solve_batch({"demand": [5, 8]})["x"].ravel()
        found.append(np.concatenate([result.x, *rows]) / unit)
    assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize("method", ["extragradient", "linesearch"])
def test_the_papers_methods(method):
    assert_allclose(firms(ep.function(np.cosh)).solve(method=method).x, firms(np.cosh).solve().x, atol=1e-6)


@pytest.mark.parametrize("derivative", [None, lambda x, t: (2 * x + t * np.cosh(x), None)])
def test_a_leader_above_a_function_of_two_arguments(derivative):
    def formula(x, tax):
        return x**2 + tax * np.sinh(x)

    found = []
    for cost in ep.function(formula, derivative), formula:
        m = ep.Model()
        tax, x = m.variable("tax", lower=0, upper=5), m.variable("x", lower=0)
        m.player("firm", x, maximize=4 * x - cost(x, tax))
        m.leader("state", tax, maximize=tax * x)
        found.append(m.solve())
    assert found[0].success
    assert_allclose(found[0].x, found[1].x, atol=1e-5)


@pytest.mark.parametrize(
    "noisy",
    [lambda x: np.exp(x).astype(np.float32), lambda x: np.round(np.exp(x), 5), lambda x: (1e11 + np.exp(x)) - 1e11],
)
@pytest.mark.parametrize("start", [0, 1, -0.35])
def test_noise_in_a_loss_buys_no_wrong_solution(noisy, start):
    m = ep.Model()
    x = m.variable("x", start=start)
    m.player("player", x, minimize=ep.function(noisy)(x) + x**2)
    result = m.solve(max_iter=200)
    assert not result.success or abs(np.exp(result["x"]) + 2 * result["x"]) < 1e-6


def test_a_maximum_and_a_force_that_only_fades_are_not_solved():
    m = ep.Model()
    x = m.variable("x", lower=-4, upper=4)
    m.player("player", x, minimize=ep.function(np.cos)(x))
    assert abs(m.solve([0])["x"]) == pytest.approx(np.pi)
    m = ep.Model()
    x = m.variable("x")
    m.complement("F", ep.function(np.exp)(x - 1e9), x)
    assert not m.solve([1e9], max_iter=300).success


def test_calls_take_whole_arrays():
    sizes = []
    m = ep.Model()
    x = m.variable("x", 3000)
    m.complement("F", ep.function(lambda x: sizes.append(x.size) or np.sinh(x))(x) - np.linspace(0, 3, 3000), x)
    assert_allclose(m.solve().x, np.arcsinh(np.linspace(0, 3, 3000)), atol=1e-7)
    assert len(sizes) < 200 and max(sizes) >= 3000


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, ValueError])
def test_an_exception_reaches_the_caller_and_spoils_nothing(kind):
    is_broken = False

    def cost(x):
        if is_broken:
            raise kind("own")
        return np.cosh(x)

    m = firms(ep.function(cost))
    solver, (f, K) = m.solver(), m.problem()
    right, at = firms(np.cosh).solve().x, np.ones(3)
    calls = solver.solve, lambda: solver.solve_batch({"demand": np.full(40, 6)}), lambda: f.prox(at, at, 1, K), m.check
    for call in calls:
        is_broken = True
        with pytest.raises(kind, match="own"):
            call()
        is_broken = False
        call()
    assert_allclose(solver.solve().x, right, atol=1e-7)


def test_an_update_that_raises_changes_nothing():
    m = ep.Model()
    level, x = m.parameter("level", 2.0), m.variable("x")
    m.complement("F", x - ep.function(lambda p: p * [1][int(p.max() > 5)])(level), x)
    solver = m.solver()
    with pytest.raises(IndexError):
        solver.update({"level": 9.0})
    assert solver.solve().x == pytest.approx([2])


def test_threads_share_a_bifunction_that_calls_python():
    f, K = firms(ep.function(np.cosh)).problem()
    points = np.random.default_rng(0).uniform(0, 2, (24, 3))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: f.subgradient(x, x), points))
    assert_allclose(found, [firms(np.cosh).problem()[0].subgradient(x, x) for x in points], atol=1e-8)
    assert K.dim == 3


@ep.function
def decorated(x):
    return np.cosh(x)


@pytest.mark.parametrize("cost", [decorated, ep.function(np.cosh, np.sinh)])
def test_pickles(cost):
    solver = pickle.loads(pickle.dumps(firms(cost).solver()))
    gc.collect()
    assert_allclose(solver.solve().x, firms(np.cosh).solve().x, atol=1e-7)


def test_a_model_that_its_function_refers_to_is_collected():
    holder = []
    holder.append(firms(ep.function(lambda x, holder=holder: np.cosh(x))))
    alive = weakref.ref(holder[0])
    del holder
    gc.collect()
    assert alive() is None


KNOTS = np.array([0, 0.5, 1.2, 2, 2.5, 3])
HEIGHTS = np.array([1, 0, 2, 1.5, 3, 1])


@pytest.mark.parametrize(
    "spline",
    [
        interpolate.CubicSpline(KNOTS, HEIGHTS, bc_type="periodic"),
        interpolate.CubicSpline([0.8, 1.6, 2.4, 2.9, 3.5], [1, 3, 2, 5, 1], bc_type="periodic"),
        interpolate.PchipInterpolator(KNOTS, HEIGHTS),
        interpolate.Akima1DInterpolator(KNOTS, HEIGHTS),
        interpolate.make_interp_spline(KNOTS, HEIGHTS, k=5),
        interpolate.make_interp_spline(KNOTS, HEIGHTS, k=1),
        interpolate.UnivariateSpline(KNOTS, HEIGHTS, k=2, s=0.5),
        interpolate.BPoly.from_derivatives(KNOTS, np.c_[HEIGHTS, KNOTS]),
    ],
    ids=lambda spline: type(spline).__name__,
)
def test_a_spline_is_compiled(spline, monkeypatch):
    points = np.linspace(-1.01, 4.01, 40)
    values, slopes = spline(points), spline(points, 1)
    compiled = pickle.loads(pickle.dumps(ep.function(spline)))
    monkeypatch.setattr(type(spline), "__call__", None)
    m = ep.Model()
    x = m.variable("x", 40)
    m.complement("F", x - points, x)
    result = m.solve()
    assert_allclose(compiled(points), values, atol=1e-9)
    assert_allclose(result[ep.gradient(compiled(x).sum(), x)], slopes, atol=1e-9)


def test_demands_from_a_cost_function_clear_their_markets():
    m = ep.Model()
    p = m.variable("p", ["labour", "land"], lower=0, start=1)
    m.complement("market", [0.5, 2] - ep.gradient(np.log(([0.25, 0.75] @ p**0.5) ** 2), p), p)
    found = m.solve()["p"]
    assert_allclose([0.25, 0.75] / found**0.5 / ([0.25, 0.75] @ found**0.5), [0.5, 2])
    for text, arguments in {"x must be a variable": (p.sum(), 2 * p), "single": (p, p)}.items():
        with pytest.raises((TypeError, ValueError), match=text):
            ep.gradient(*arguments)


def test_bad_functions_and_the_advice_to_use_one():
    from scipy.stats import lognorm

    with pytest.raises(TypeError, match="derivative must be callable"):
        ep.function(np.sin, 3)
    with pytest.raises(ValueError, match="result of f must have one number for each"):
        firms(ep.function(np.sum)).solve()
    with pytest.raises(ValueError, match="result of derivative must be a tuple"):
        firms(ep.function(np.sin, lambda x: (x, x))).solve()
    for unknown in np.i0, lambda x: lognorm.cdf(x, 1), interpolate.CubicSpline(KNOTS, HEIGHTS):
        with pytest.raises(TypeError, match=r"ep\.function"):
            firms(unknown)

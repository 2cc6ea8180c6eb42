"""Models: derivatives, games, kinks, repeated solves, pickles and bad input."""

import math
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import equipoise as ep
from equipoise.testing import assert_decrease

SEEDS = st.integers(0, 2**32 - 1)
MATRIX = np.array([[1.0, 2, 0], [0, -1, 3], [0.5, 0, 1]])
UFUNCS = "exp expm1 log log1p log2 log10 sqrt cbrt square reciprocal sin cos tan arcsin arccos arctan sinh cosh tanh"
OPERATIONS = {name: getattr(np, name) for name in [*UFUNCS.split(), "arcsinh", "arctanh", "cumsum", "cumprod"]} | {
    "power": lambda x: x**2.5 + 2**x + x ** x[::-1],
    "quotient": lambda x: x / x[::-1] ** 2,
    "product": lambda x: x * x.prod() - x.mean(),
    "logaddexp": lambda x: np.logaddexp(x, 2 * x[::-1]),
    "kinks": lambda x: abs(x - 2) * np.maximum(x, 3 * x) + np.minimum(x, x**2),
    "norm": lambda x: x * np.linalg.norm(x),
    "matrices": lambda x: (MATRIX @ x) * (sp.csr_array(MATRIX) @ x) + np.outer(x, x).T @ x,
    "where": lambda x: np.where([True, False, True], x**2, np.concatenate([x[1:], x[:1]]) ** 3),
}


def slopes(function, x, step=1e-5):
    return np.array([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))]).T


def cournot():
    m = ep.Model()
    cost, cap = m.parameter("cost", [10, 16, 24]), m.parameter("cap", 55)
    x = m.variable("output", ["north", "south", "east"], lower=0)
    for i in range(3):
        m.player(f"firm {i}", x[i], maximize=x[i] * (100 - x.sum() - cost[i]))
    m.constraint("limit", x.sum() <= cap)
    return m


def curved():
    m = ep.Model()
    cost, x = m.parameter("cost", [1.0, 1.5, 2]), m.variable("output", 3, lower=0, start=1)
    for i in range(3):
        m.player(f"firm {i}", x[i], maximize=x[i] * 40 / x.sum() ** 0.8 - cost[i] * x[i] ** 1.3)
    return m


@pytest.mark.parametrize("name", OPERATIONS)
@settings(max_examples=5)
@given(seed=SEEDS)
def test_values_and_derivatives_match_numpy_and_differences(name, seed):
    operation, point = OPERATIONS[name], np.random.default_rng(seed).uniform(0.2, 0.8, 3)
    m = ep.Model()
    p, image, gradient = m.parameter("p", point), m.variable("image", 3), m.variable("gradient", 3)
    x, shift = m.variable("x", 3, start=point), m.variable("shift", 3)
    m.complement("pin", x - p, x)
    m.complement("copy", image - operation(x) - operation(p), image)
    # The force on `shift` is the gradient of the operation, so its sensitivity is the second derivative.
    m.bifunction("pull", shift, lambda y: (operation(x + y) - operation(x + shift)).sum() - (y - shift) @ gradient)
    m.complement("still", shift, gradient)
    solver = m.solver()
    result = solver.solve()
    assert result.success
    assert_allclose(result["image"], 2 * operation(point), rtol=1e-7)
    first = slopes(operation, point)
    second = slopes(lambda z: slopes(lambda w: operation(w).sum(), z, 1e-4), point, 1e-4)
    assert_allclose(result["gradient"], first.sum(axis=0), rtol=1e-5, atol=1e-6)
    change = solver.derivative({"p": [1, -2, 3]})
    assert_allclose(change["image"], 2 * first @ [1, -2, 3], rtol=1e-5, atol=1e-6)
    assert_allclose(change["gradient"], second @ [1, -2, 3], rtol=1e-3, atol=1e-4)
    assert_allclose(solver.adjoint({"image": [1, 2, 3]})["p"], 2 * first.T @ [1, 2, 3], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("method", ["extragradient", "linesearch"])
@settings(max_examples=20)
@given(seed=SEEDS, n=st.integers(1, 5))
def test_the_papers_steps_approach_the_solution_of_a_generated_model(method, seed, n):
    rng = np.random.default_rng(seed)
    root, skew = rng.normal(size=(2, n, n))
    M, solution = root @ root.T + skew - skew.T + np.eye(n), rng.uniform(-1, 1, n) * (rng.random(n) < 0.7)
    weights, q = rng.uniform(0, 1, n), -M @ solution - np.exp(solution)
    q -= weights * np.sign(solution)
    m = ep.Model()
    x = m.variable("x", n, lower=-2, upper=2, start=rng.uniform(-2, 2, n))
    m.bifunction("f", x, lambda y: (M @ x + q) @ (y - x) + (np.exp(y) - np.exp(x)).sum() + weights @ (abs(y) - abs(x)))
    c = np.linalg.norm(M, 2) / 2
    options = {"rho": 0.4 / c} if method == "extragradient" else {}
    result = quietly(lambda: m.solve(method=method, history=True, max_iter=30, **options))
    assert_decrease(result, solution, c, c, tol=1e-6)
    assert_allclose(m.solve().x, solution, atol=1e-6)


def quietly(call):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ep.ConvergenceWarning)
        return call()


def test_results_are_read_by_name():
    m = cournot()
    result = m.solve()
    assert_allclose(result["output"], [25, 19, 11])
    assert_allclose([result["limit"], result[100 - m["output"].sum()], result["firm 0"]], [10, 45, 875])
    assert result.series("output")["south"] == pytest.approx(19)
    assert ep.certify(*m.problem(), result.x).residual < 1e-8


def test_a_players_own_constraint_binds_no_other():
    m = ep.Model()
    x, y = m.variable("x"), m.variable("y")
    m.player("first", x, minimize=(x - 2) ** 2)
    m.player("second", y, minimize=(y - 0.6) ** 2)
    m.constraint("disc", x**2 + y**2 <= 1, player="first")
    result = m.solve()
    assert_allclose([*result.x, result["disc"]], [0.8, 0.6, 1.5], rtol=1e-7)
    with pytest.raises(ValueError, match="shared"):
        m.problem()


def test_a_player_leaves_its_own_maximum():
    m = ep.Model()
    x = m.variable("x", lower=-2, upper=2)
    m.player("only", x, minimize=x**4 - 2 * x**2)
    solver = m.solver()
    assert abs(solver.solve()["x"]) == pytest.approx(1)
    assert solver.regrets()["only"] < 1e-8


def test_regrets_find_a_better_valley():
    m = ep.Model()
    x = m.variable("x", lower=-2, upper=2, start=1)
    m.player("only", x, minimize=x**4 - 2 * x**2 + 0.1 * x)
    solver = m.solver()
    assert solver.solve()["only"] - solver.regrets()["only"] == pytest.approx(-1.1006, abs=1e-3)


def test_affine_models_get_proofs():
    m = ep.Model()
    x, push = m.variable("x", 2, lower=0), m.parameter("push", -1)
    m.complement("F", [push, x[1] - 1], x)
    assert quietly(m.solve).status == "no_solution"


def test_an_infinite_slope_at_a_bound_is_no_obstacle():
    m = ep.Model()
    x = m.variable("x", 2, lower=0)
    m.complement("F", np.sqrt(x) - [2, -1], x)
    assert_allclose(m.solve().x, [4, 0], rtol=1e-7)


@pytest.mark.parametrize("build", [cournot, curved])
def test_updates_batches_and_executors_agree(build):
    solver = build().solver()
    costs, rows = np.random.default_rng(0).uniform(1, 3, (40, 3)), []
    for cost in costs:
        solver.update({"cost": cost})
        rows.append(solver.solve()["output"])
    assert_allclose(solver.solve_batch({"cost": costs}, threads=2)["output"], rows, rtol=1e-6)
    for kind in ThreadPoolExecutor, ProcessPoolExecutor:
        with kind(2) as pool:
            assert_allclose(solver.solve_batch({"cost": costs}, executor=pool)["output"], rows, rtol=1e-6)


def test_a_solve_after_a_small_change_takes_few_steps():
    solver = curved().solver()
    solver.solve()
    solver.update({"cost": [1.001, 1.5, 2]})
    assert solver.solve().iterations <= 3


@pytest.mark.parametrize("is_stored", [False, True])
def test_pickles_open(is_stored):
    m = cournot()
    solver = m.solver(tol=1e-9)
    solver.update({"cap": 52})
    data = pickle.dumps((m, solver, m.solve(), solver.solve_batch({"cap": [52, 55]})))
    m, solver, result, batch = pickle.loads(
        (Path(__file__).parents[1] / "stored" / "format_2.pickle").read_bytes() if is_stored else data
    )
    assert_allclose([m.solve()["output"], result["output"], batch["output"][1]], [[25, 19, 11]] * 3)
    assert_allclose([solver.solve()["limit"], batch["limit"][0], result["firm 0"]], [14, 14, 875])


@pytest.mark.parametrize(
    ("error", "words", "call"),
    [
        (ValueError, "already has", lambda m, x: m.variable("output")),
        (ValueError, r"z\[1\]", lambda m, x: m.variable("z", 2, lower=[0, 2], upper=1)),
        (ValueError, "not on variables", lambda m, x: m.variable("z", lower=x[0])),
        (ValueError, "NaN", lambda m, x: m.parameter("p", np.nan)),
        (ValueError, r"output\[north\]", lambda m, x: m.complement("again", x, x)),
        (ValueError, "limit of", lambda m, x: m.variable("z", (10**6, 10**6))),
        (TypeError, "must compare", lambda m, x: m.constraint("c", True)),
        (TypeError, "minimize or maximize", lambda m, x: m.player("p", x)),
        (TypeError, "np.exp|NumPy", lambda m, x: math.exp(x[0])),
        (TypeError, "maximum|where", lambda m, x: 1 if x[0] >= 0 else 0),
    ],
)
def test_bad_input_is_named_and_changes_nothing(error, words, call):
    m = cournot()
    with pytest.raises(error, match=words):
        call(m, m["output"])
    assert_allclose(m.solve().x, [25, 19, 11])


@pytest.mark.parametrize("bad", [{"price": 1}, {"cost": [1, 2]}, {"cost": [1, 2, np.nan]}])
def test_a_refused_update_changes_nothing(bad):
    solver = cournot().solver()
    with pytest.raises((ValueError, KeyError), match=next(iter(bad))):
        solver.update({"cap": 3} | bad)
    assert_allclose(solver.solve().x, [25, 19, 11])


def test_a_long_sum_and_a_deep_chain_built_in_a_loop():
    m = ep.Model()
    x, total = m.variable("x"), 0
    chain = x
    for k in range(100_000):
        total = total + (x - k % 3)
        chain = np.tanh(chain) if k % 10 == 0 else chain
    m.complement("F", total + 0.001 * chain, x)
    assert m.solve()["x"] == pytest.approx(0.99999)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_model_beyond_the_memory_is_refused():
    script = """
import resource, numpy as np, equipoise as ep
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
x = ep.Model().variable("x", 9000)
try:
    np.exp(np.outer(x, np.sin(x)))
except (MemoryError, ValueError):
    print("refused")
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment, check=True)
    assert done.stdout == "refused\n"

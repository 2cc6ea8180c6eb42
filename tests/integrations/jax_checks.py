"""The checks that test_jax.py runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import equipoise as ep
from equipoise.jax import layer


@pytest.fixture(params=[True, False], ids=["double", "single"])
def accuracy(request):
    jax.config.update("jax_enable_x64", request.param)
    return 1e-9 if request.param else 1e-5


def roots():
    """x = min(cbrt(level), cap), and the curved constraint's multiplier is an auxiliary unknown."""
    m = ep.Model()
    level, cap, x = m.parameter("level", [1, 1]), m.parameter("cap", 2), m.variable("x", 2, lower=0, start=1)
    m.complement("F", x**3 - level, x)
    m.constraint("limit", x**2 <= cap**2)
    return m.solver()


def test_values_and_gradients_under_every_transformation(accuracy):
    solve, levels = layer(roots()), jnp.arange(1.5, 13).reshape(2, 3, 2)

    def loss(solve, levels, cap):
        return (jax.vmap(jax.vmap(lambda level: solve({"level": level, "cap": cap})["x"]))(levels) ** 2).sum()

    def by_hand(given):
        return {"x": jnp.minimum(jnp.cbrt(given["level"]), given["cap"])}

    both = jax.value_and_grad(loss, (1, 2))
    for found in both(solve, levels, 2.0), jax.jit(both, static_argnums=0)(solve, levels, 2.0):
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=100 * accuracy), found, both(by_hand, levels, 2.0))
    slopes = jax.jacrev(lambda level: solve({"level": level})["x"])(jnp.array([1.0, 27]))
    assert_allclose(slopes, [[1 / 3, 0], [0, 0]], atol=accuracy)
    assert slopes.dtype == levels.dtype
    assert_allclose(solve({"level": 1})["x"], solve({})["x"])


def test_a_failed_row_gives_nan_and_a_warning(accuracy):
    m = ep.Model()
    slope, x = m.parameter("slope", 1), m.variable("x", lower=0)
    m.complement("F", slope * x - 1, x)
    solve = layer(m.solver())
    with pytest.warns(ep.ConvergenceWarning, match="2 of 3"):
        both = jax.vmap(jax.value_and_grad(lambda slope: solve({"slope": slope})["x"]))
        found = np.array(both(jnp.array([2, -1, np.nan])))
    assert_allclose(found, [[0.5, np.nan, np.nan], [-0.25, np.nan, np.nan]], atol=accuracy)


def test_a_degenerate_solution_warns_of_its_gradient():
    m = ep.Model()
    q, x = m.parameter("q", 0), m.variable("x", lower=0)
    m.complement("F", x + q, x)
    with pytest.warns(ep.SensitivityWarning):
        float(jax.grad(lambda q: layer(m.solver())({"q": q})["x"])(0.0))


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="solver"):
        layer(ep.Model())
    with pytest.raises(ValueError, match="level"):
        layer(roots())({"level": jnp.ones(3)})
    with pytest.raises(KeyError, match="height"):
        layer(roots())({"height": 1})


@pytest.mark.parametrize("kink", [0, 0.3])
def test_a_batchs_gradients_are_the_solvers_own(kink):
    jax.config.update("jax_enable_x64", True)
    m, rng = ep.Model(), np.random.default_rng(0)
    p = m.parameter("p", np.zeros(4))
    x = m.variable("x", 4, lower=0.1 * p[0] - 0.3, upper=1)
    for i in range(4):
        m.player(f"p{i}", x[i], minimize=x[i] * (x[i] + x[i - 1] / 2 - p[i]) + x[i] ** 4 + kink * abs(x[i] - 0.05))
    m.constraint("cap", x[0] + (2 + np.tanh(p[1])) * x[1] <= 0.3)
    m.constraint("tie", x[2] - 2 * x[3] == 0.1 * p[2])
    solver, rows, weights = m.solver(), rng.normal(size=(40, 4)), rng.normal(size=4)
    solve = layer(solver)
    for row, found in zip(rows, jax.vmap(jax.grad(lambda p: solve({"p": p})["x"] @ weights))(rows), strict=True):
        solver.update({"p": row})
        solver.solve()
        assert_allclose(found, solver.adjoint({"x": weights})["p"], atol=1e-7)


def test_prices_in_both_modes_and_no_second_derivative(accuracy):
    solve = layer(roots(), outputs=["limit", "F"])

    def price(cap):
        return solve({"level": jnp.array([27.0, 1]), "cap": cap})["limit"][0]

    # It is (27 − cap³) / (2 cap).
    for mode in jax.jacfwd, jax.jacrev:
        assert_allclose(jax.jit(jax.vmap(mode(price)))(jnp.array([2.0, 4])), [-27 / 8 - 2, 0], atol=10 * accuracy)
    with pytest.raises(ValueError, match="JVP"):
        jax.hessian(price)(2.0)


def test_parameters_that_vary_along_different_axes_of_a_batch(accuracy):
    solve, levels, caps = layer(roots()), jnp.array([[1.0, 27], [2, 3], [64, 5]]), jnp.array([1.5, 2.5])

    def total(solve, levels, caps):
        by_cap = jax.vmap(lambda level, cap: solve({"level": level, "cap": cap})["x"], (None, 0))
        return (jax.vmap(by_cap, (0, None))(levels, caps) ** 2).sum()

    def by_hand(given):
        return {"x": jnp.minimum(jnp.cbrt(given["level"]), given["cap"])}

    for mode in jax.jacfwd, jax.jacrev:
        for wanted in 1, 2, (1, 2):
            found, expected = (mode(total, wanted)(each, levels, caps) for each in (solve, by_hand))
            jax.tree.map(lambda a, b: assert_allclose(a, b, atol=100 * accuracy), found, expected)


@pytest.mark.filterwarnings("error")
def test_a_kink_in_a_parameter_that_is_not_differentiated_gives_no_warning():
    m = ep.Model()
    gap, level, x = m.parameter("gap", 0), m.parameter("level", 0), m.variable("x")
    m.complement("F", x - 2 * level - abs(gap), x)
    solve = layer(m.solver())
    assert_allclose(jax.grad(lambda level: solve({"gap": 0.0, "level": level})["x"])(1.0), 2)

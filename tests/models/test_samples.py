"""A sum over many samples is differentiated as whole arrays. Python's own `sum` adds term by term, and is not."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import equipoise as ep

COUNT = 2501
TOTALS = np.sum, lambda terms: sum(terms[k] for k in range(len(terms)))


def logit(total, rng, as_conditions=False):
    m = ep.Model()
    taste, price = m.parameter("data", rng.lognormal(0, 0.3, COUNT)), m.variable("x", 6, lower=0, start=1)
    appeal = np.exp(rng.normal(size=(6, COUNT)) - taste * price[:, None])
    choice = appeal / (1 + appeal.sum(axis=0))
    for j in range(6) if as_conditions else ():
        m.complement(
            f"markup {j}", (price[j] - 1) * total(taste * choice[j] * (1 - choice[j])) - total(choice[j]), price[j]
        )
    for j in () if as_conditions else (0, 2, 4):
        m.player(f"firm {j}", price[j : j + 2], maximize=sum((price[k] - 1) * total(choice[k]) for k in (j, j + 1)))
    return m


def conditions(total, rng):
    return logit(total, rng, as_conditions=True)


def portfolio(total, rng):
    """Log utility under a budget, with leverage that reaches the edge of the logarithm's domain."""
    m = ep.Model()
    returns, x = m.parameter("data", rng.normal(0.06, 0.2, (5, COUNT))), m.variable("x", 5, lower=-1)
    m.player("investor", x, maximize=total(np.log(1 + (returns * x[:, None]).sum(axis=0))))
    m.constraint("budget", x.sum() <= 1.5)
    return m


def contest(total, rng):
    """Each loss is a curved function of totals, so a second pass is needed."""
    m = ep.Model()
    luck, x = m.parameter("data", rng.lognormal(0, 0.5, (3, COUNT))), m.variable("x", 3, lower=0.01, start=1)
    share = luck * x[:, None] ** 0.8 / (luck * x[:, None] ** 0.8).sum(axis=0)
    for i in range(3):
        mean = total(share[i]) / COUNT
        m.player(
            f"rival {i}", x[i], maximize=np.sqrt(mean) - 0.3 * (total(share[i] ** 2) / COUNT - mean**2) - x[i] / (3 + i)
        )
    return m


def fit(total, rng):
    """Not convex, and it starts on a saddle."""
    m, t = ep.Model(), rng.uniform(-2, 2, COUNT)
    seen, x = m.parameter("data", 2 * np.tanh(t) + rng.normal(0, 0.1, COUNT)), m.variable("x", 2)
    m.player("fit", x, minimize=total((x[0] * np.tanh(x[1] * t) - seen) ** 2 + (x[0] * t - 2 * x[1] * t) ** 4))
    return m


def newsvendors(total, rng):
    """Each kink gets an unknown of its own."""
    m = ep.Model()
    demand, x = m.parameter("data", rng.uniform(5, 10, 200)), m.variable("x", 2, lower=0)
    for i in range(2):
        m.player(f"shop {i}", x[i], minimize=x[i] ** 2 + total(np.maximum(demand - x[i] - 0.3 * x[1 - i], 0)) / 15)
    return m


@pytest.mark.parametrize("model", [logit, conditions, portfolio, contest, fit, newsvendors])
def test_whole_arrays_change_no_answer(model):
    whole, plain = (model(total, np.random.default_rng(0)).solver() for total in TOTALS)
    results = whole.solve(), plain.solve()
    assert_allclose(abs(results[0].x), abs(results[1].x), rtol=1e-6, atol=1e-9)
    data = results[0]["data"]
    rates = [
        solver.derivative({"data": data})["x"] * np.sign(r.x) for solver, r in zip((whole, plain), results, strict=True)
    ]
    assert_allclose(*rates, rtol=1e-5, atol=1e-8)
    batches = [
        solver.solve_batch({"data": [1.1 * data, 0.9 * data]}) for solver in (pickle.loads(pickle.dumps(whole)), plain)
    ]
    assert_allclose(abs(batches[0].x), abs(batches[1].x), rtol=1e-6, atol=1e-9)
    assert_array_equal(
        whole.solve_batch({"data": [0.9 * data]}).x, whole.solve_batch({"data": [data, 0.9 * data]}).x[1:]
    )


def test_a_weight_of_zero_switches_off_an_undefined_sample():
    levels = np.r_[np.random.default_rng(1).uniform(0, 1, 9999), -100]
    m = ep.Model()
    weight, x = m.parameter("weight", 1.0 * (levels > 0)), m.variable("x", lower=0, upper=50, start=1)
    m.player("one", x, minimize=(weight * (x / 2 - np.sqrt(levels + x) - np.log(levels + x))).sum())
    solver = m.solver()
    total = levels[:-1] + solver.solve()["x"]
    assert np.mean(0.5 / np.sqrt(total) + 1 / total) == pytest.approx(0.5)
    solver.update({"weight": np.ones(10000)})
    with pytest.warns(ep.ConvergenceWarning):
        solver.solve()


def test_a_loss_that_one_sample_leaves_undefined_is_not_solved():
    """The slope of the logarithm has a zero beyond its domain."""
    m = ep.Model()
    x, levels = m.variable("x", lower=0, upper=10, start=3), np.r_[np.linspace(1, 2, 9999), -100]
    m.player("one", x, minimize=(x / 4 - np.log(levels + x)).sum())
    with pytest.warns(ep.ConvergenceWarning):
        m.solve(max_iter=200)


def test_an_infinite_datum_presses_a_variable_on_its_bound():
    m = ep.Model()
    x, cost = m.variable("x", 2, lower=0, start=1), m.parameter("cost", [1.0, 1.0])
    draws = np.random.default_rng(2).uniform(1, 2, 9000)
    m.complement("margin", cost - 3 * np.exp(-draws * (x + x.sum())[:, None]).mean(axis=1), x)
    solver = m.solver()
    assert solver.solve().x.min() > 0.2
    solver.update({"cost": [1, np.inf]})
    x = solver.solve().x
    assert x[1] == 0 and 3 * np.exp(-2 * draws * x[0]).mean() == pytest.approx(1)

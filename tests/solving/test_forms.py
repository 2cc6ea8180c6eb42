"""One problem in two forms takes about as many steps, and large ones are solved without factors."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from test_large import form, stages

import equipoise as ep


def traffic(side, has_volumes=True, ceiling=np.inf):
    """Flows by origin on a grid of two-way streets."""
    rng, nodes = np.random.default_rng(side), np.arange(side * side).reshape(side, side)
    ends = np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()], np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()]
    arrivals = np.eye(nodes.size)[:, np.r_[ends[::-1]]] - np.eye(nodes.size)[:, np.r_[ends]]
    trips, free = rng.uniform(0, 80, (nodes.size, nodes.size)), rng.uniform(1, 3, arrivals.shape[1])
    m = ep.Model()
    flow = m.variable("flow", (len(free), nodes.size), lower=0, upper=ceiling)
    m.constraint("trips", arrivals @ flow == trips - np.diag(trips.sum(axis=0)))
    volume = flow.sum(axis=1)
    if has_volumes:
        volume = m.variable("volume", len(free), lower=0, upper=ceiling)
        m.constraint("sum", volume == flow.sum(axis=1))
        m.complement("time", free * (1 + (volume / 900) ** 4), volume)
        m.complement("route", 0 * flow, flow)
    else:
        m.complement("route", (free * (1 + (volume / 900) ** 4))[:, None] + 0 * flow, flow)
    return m


@pytest.mark.parametrize("change", [{"has_volumes": False}, {"ceiling": 1e12}], ids=str)
def test_traffic_takes_as_many_steps_in_another_form(change):
    plain, changed = traffic(5).solve(), traffic(5, **change).solve()
    assert plain.success and changed.success
    assert changed.iterations <= plain.iterations + 4
    assert_allclose(changed["flow"].sum(axis=1), plain["volume"], atol=1e-2)


def test_the_totals_of_a_small_network_are_aggregates():
    assert form(traffic(5, has_volumes=False)) == "augmented"


@pytest.mark.parametrize("limit", [1e9, 1e12])
def test_a_far_limit_still_binds(limit):
    result = ep.solve(ep.AffineVI(sp.diags([0.0, 1.0]), [-1, -2]), ep.Box([0, 0], [limit, limit]))
    assert result.success
    assert_allclose(result.x, [limit, 2])


def sparse_game(n=1500):
    rng = np.random.default_rng(0)
    return sp.csr_matrix((rng.uniform(-1, 1, 20 * n), rng.integers(n, size=(2, 20 * n))), (n, n))


def exploitability(A, x):
    u, v = np.split(x, 2)
    assert min(x) >= 0
    assert_allclose([u.sum(), v.sum()], 1, atol=1e-12)
    return (A @ v).max() - (u @ A).min()


def test_averaged_steps_come_before_costly_factors_and_beat_plain_ones():
    A = sparse_game()
    game = ep.MatrixGame(A)
    averaged, plain = (
        ep.solve(game, game.strategies, method=method, callback=lambda state: state.iteration >= 600)
        for method in ("auto", "extragradient")
    )
    assert averaged.iterations == plain.iterations == 600
    assert exploitability(A, averaged.x) < exploitability(A, plain.x)


def test_a_small_max_iter_is_left_to_the_newton_steps():
    A = sparse_game(700)
    game = ep.MatrixGame(A)
    result = ep.solve(game, game.strategies, max_iter=60)
    assert result.success
    assert exploitability(A, result.x) < 1e-9


def test_steps_that_are_programs_themselves_do_not_come_first():
    A = sparse_game(700)
    Q = sp.diags(np.repeat([1e-3, 0], 700))
    f = ep.QuadraticBifunction(sp.bmat([[None, -A], [A.T, None]]) + Q, Q, np.zeros(1400))
    result = ep.solve(f, ep.Product(ep.Simplex(700), ep.Simplex(700)))
    assert result.success and result.iterations < 60


def test_the_default_method_takes_no_jacobian_where_the_papers_steps_are_cheaper(capsys):
    n = 1000
    f, K = ep.VI(lambda x: np.exp(-x @ x / n) * np.cumsum(x) / n), ep.Ball(np.zeros(n), 2 * n**0.5)
    start = np.sin(3 * (np.arange(n) + 0.5) / n)
    result = ep.solve(f, K, start)
    assert result.success and abs(result.x).max() < 1e-5
    assert result.evaluations < 2 * ep.solve(f, K, start, method="extragradient").evaluations
    ep.solve(f, K, start, verbose=True)
    assert "linearized" not in stages(capsys)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_each_factor_of_a_product_may_have_its_own_units(unit):
    """Its solution is planted. With this many variables and no Jacobian, only first-order steps are taken."""
    rng, n = np.random.default_rng(0), 2000
    mix, point = rng.dirichlet(np.full(n, 20.0)), rng.normal(size=n)

    def force(x):
        u, v = x[:n] - point, x[n:] / unit - mix
        return np.r_[u + np.tanh(u) + v, (3 * v + v**3 - u) / unit]

    result = ep.solve(ep.VI(force), ep.Product(ep.Reals(n), ep.Simplex(n, unit)), max_iter=300)
    assert result.success
    assert_allclose(result.x / np.repeat([1, unit], n), np.r_[point, mix], atol=1e-6)


@pytest.mark.parametrize("radius", [0, 0.5, 9])
def test_a_norm_in_a_constraint_is_solved_on_bounds_alone(radius, capsys):
    wish = np.linspace(-1, 2, 8)
    m = ep.Model()
    x = m.variable("x", 8)
    m.complement("F", x - wish, x)
    m.constraint("near", np.linalg.norm(x) <= radius)
    result = m.solve(verbose=True)
    assert result.success and "semismooth" in stages(capsys)
    assert_allclose(result.x, wish * min(1, radius / np.linalg.norm(wish)), atol=1e-8)
    assert not m.check(result).errors


@pytest.mark.parametrize("kind", ["ball", "term", "function"])
def test_a_large_curved_set_or_term_gets_the_papers_steps_before_any_factors(kind, capsys):
    rng, n = np.random.default_rng(0), 700
    S, q = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=n)
    M = np.eye(n) + 0.3 * (S - S.T)
    f = ep.VI(lambda x: M @ x + q, jacobian=lambda _: M) if kind == "function" else ep.AffineVI(M, q)
    f, K = (f + ep.L1Norm(np.full(n, 0.3)), ep.Reals(n)) if kind == "term" else (f, ep.Ball(np.zeros(n), 5))
    result = ep.solve(f, K, verbose=True)
    assert stages(capsys) == {"extragradient"}
    step = result.x - (M @ result.x + q)
    prox = np.sign(step) * np.maximum(abs(step) - 0.3, 0) if kind == "term" else 5 * step / np.linalg.norm(step)
    assert_allclose(result.x, prox, atol=1e-7)


def test_slow_steps_soon_give_way_to_cheap_factors():
    """A star has wide levels, which suggest far more fill than there is."""
    n = 3000
    spokes = sp.csr_matrix((np.full(n, 0.01), (np.zeros(n, int), np.arange(n))), (n, n))
    M = sp.diags(np.logspace(-5, 0, n)) + spokes - spokes.T
    f = ep.AffineVI(M, np.random.default_rng(0).normal(size=n)) + ep.L1Norm(np.full(n, 0.3))
    result = ep.solve(f, ep.Reals(n))
    assert result.success and result.iterations < 100


def shrinkage(square=lambda v, unit: v @ v, size=lambda v: abs(v).sum(), n=40):
    """min ½‖x − target‖² + ½ ‖x‖₁"""
    target = np.linspace(-2, 2.1, n)
    m = ep.Model()
    x = m.variable("x", n)
    m.player("fit", x, minimize=square(x - target, m.parameter("unit", 3.0)) / 2 + size(x) / 2)
    return m.solve(), np.sign(target) * np.maximum(abs(target) - 0.5, 0)


@pytest.mark.parametrize(
    "form",
    [
        {"square": lambda v, unit: 4 * (np.linalg.norm(v) / 2) ** 2},
        {"square": lambda v, unit: (unit * np.linalg.norm(v)) ** 2 / unit**2},
        {"square": lambda v, unit: unit * np.linalg.norm(v) * np.linalg.norm(v) / unit},
        {"size": lambda v: np.sign(v) @ v},
        {"size": lambda v: np.where(v > 0, 1, -1) @ v},
        {"size": lambda v: np.where(v > 0, 1, np.where(v < 0, -1, 0)) @ v},
        {"size": lambda v: (np.sign(-2 * v) + 1) @ -v + v.sum()},
        {"size": lambda v: (0.5 * np.where(v < 0, -4, 4) * (v / 2)).sum()},
    ],
)
def test_a_product_is_as_smooth_as_its_value(form):
    result, expected = shrinkage(**form)
    assert result.success and result.iterations <= shrinkage()[0].iterations
    assert_allclose(result["x"], expected, atol=1e-8)


@pytest.mark.parametrize("at", [-2.0, 0.0, 0.5, 1.0, 3.0])
def test_a_product_with_a_step_keeps_its_value(at):
    def products(v, low):
        steps = np.sign(v), np.where(v > 0, 1, 0), np.where(v >= 1, 2, low), 3 * np.where(v < 1, low, -1) / low
        return [step * factor for step in steps for factor in (v, low * v, 1 - v, (v - 1) / low, abs(v))]

    m = ep.Model()
    x = m.variable("x")
    m.complement("fixed", x - at, x)
    recorded, result = products(x, m.parameter("low", 0.25)), m.solve(x0=[at])
    assert_allclose([result[each] for each in recorded], products(np.float64(at), 0.25), rtol=1e-15)


def test_buying_and_selling_at_two_prices():
    wish = np.linspace(-1, 2, 30)
    m = ep.Model()
    x = m.variable("x", wish.size)
    price = np.where(x > 0, m.parameter("buy", 1.0), m.parameter("sell", 0.2))
    m.player("trader", x, minimize=((x - wish) ** 2).sum() / 2 + price @ x)
    result = m.solve()
    assert result.success
    assert_allclose(result["x"], np.maximum(wish - 1, 0) + np.minimum(wish - 0.2, 0), atol=1e-8)


def test_a_norm_of_norms_has_one_tip():
    m = ep.Model()
    x = m.variable("x", (2, 2), start=1)
    lengths = m.parameter("weight", 2.0) * np.linalg.norm(x, axis=1)
    m.player("fit", x, minimize=((x - 0.1) ** 2).sum() + np.linalg.norm(lengths))
    result = m.solve(max_iter=20)
    assert result.success
    assert_allclose(result["x"], 0, atol=1e-12)

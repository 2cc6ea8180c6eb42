"""Models whose Jacobian is not formed, cheap re-solves, and several cores for one solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import equipoise as ep


def stages(capsys):
    return {line.split(maxsplit=5)[-1] for line in capsys.readouterr().out.splitlines() if line[:9].strip().isdigit()}


def form(model):
    return model.solver()._native.jacobian_form()


def pricing(start, products=24, buyers=200):
    """Firms with three products each, and what their best prices must equal."""
    rng, m = np.random.default_rng(0), ep.Model()
    appeal, thrift = rng.normal(size=(products, buyers)), rng.uniform(0.5, 1.5, buyers)
    cost, price = m.parameter("cost", rng.uniform(1, 2, products)), m.variable("price", products, lower=0, start=start)

    def profits(price, cost):
        weight = np.exp(appeal - price[:, None] * thrift)
        return ((price - cost) * (weight / (1 + weight.sum(0))).mean(1)).reshape(-1, 3).sum(1)

    for firm, profit in enumerate(profits(price, cost)):
        m.player(f"firm {firm}", price[3 * firm : 3 * firm + 3], maximize=profit)

    def slopes(result):
        moved = result.x + 1e-20j * np.eye(products)
        return [profits(point, result["cost"])[i // 3].imag * 1e20 for i, point in enumerate(moved)]

    return m, slopes


@pytest.mark.parametrize("start", [0, 3, 25])
def test_prices_are_found_by_products_alone_even_where_profits_curve_up(start, capsys):
    m, slopes = pricing(start)
    result = m.solve(verbose=True, max_iter=25)
    assert form(m) == "products" and stages(capsys) == {"semismooth"} and result.x.max() < 5
    assert_allclose(slopes(result), 0, atol=1e-9)


def test_derivatives_are_found_by_products_too():
    solver = pricing(3)[0].solver(tol=1e-12)
    first = solver.solve()
    rates = solver.derivative({"cost": 1})["price"]
    solver.update({"cost": first["cost"] + 1e-6})
    assert_allclose((solver.solve().x - first.x) / 1e-6, rates, rtol=1e-4)


def test_a_minimum_of_the_profit_is_refused_without_the_whole_jacobian():
    rng, m = np.random.default_rng(0), ep.Model()
    x, weights = m.variable("x", 20, lower=-1, upper=1), rng.uniform(1, 2, (20, 500))
    crowd = np.cosh(weights * x[:, None]).sum(0)
    for i in range(20):
        m.player(f"p{i}", x[i], maximize=x[i] ** 2 * np.log(crowd).mean())
    with pytest.warns(ep.ConvergenceWarning, match="gains by moving"):
        m.solve(max_iter=0)
    assert_array_equal(abs(m.solve().x), 1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_dense_system_with_bounds_and_either_sign(sign, capsys):
    rng, m, n = np.random.default_rng(1), ep.Model(), 1200
    links, answer = rng.random((n, 40)) / 40, np.maximum(rng.normal(size=2 * n), np.repeat([0, -np.inf], n))
    sources = rng.integers(0, 2 * n, links.shape)

    def forces(z):
        return z + np.tile((links * np.tanh(z)[sources]).sum(1), 2)

    x, y = m.variable("x", n, lower=0), m.variable("y", n)
    excess = forces(np.concatenate([x, y])) - forces(answer) + (answer == 0)
    m.complement("bounded", excess[:n], x)
    m.complement("free", sign * excess[n:], y)
    assert_allclose(m.solve(verbose=True, max_iter=8).x, answer, atol=1e-8)
    assert form(m) == "products" and stages(capsys) == {"semismooth"}


def test_steps_by_products_may_leave_a_curved_valley(capsys):
    rng, m, n = np.random.default_rng(0), ep.Model(), 2000
    x, u, v = m.variable("x", n, start=1), m.variable("u", start=1), m.variable("v", start=1)
    m.complement("linked", x - np.tanh(x)[rng.integers(0, n, (n, 40))].mean(1) - 3, x)
    m.complement("along", u**4 - v + (u - 2) / 10, u)
    m.complement("across", v - u**4, v)
    assert_allclose(m.solve(verbose=True, max_iter=12)["v"], 16)
    assert form(m) == "products" and stages(capsys) == {"semismooth"}


def test_a_change_of_few_data_costs_fewer_steps_than_a_cold_solve():
    rng, m, plants, hours = np.random.default_rng(0), ep.Model(), 30, 100
    cost, output = m.parameter("cost", rng.uniform(10, 60, plants)), m.variable("output", (plants, hours), 0, 10)
    demand = 100 + 30 * np.sin(np.arange(hours) / 4)
    m.player("market", output, minimize=(cost @ output + output.sum(0) * (output.sum(0) / 5 - demand)).sum())
    m.constraint("ramps", [np.diff(output) <= 1, np.diff(output) >= -1])
    solver = m.solver()
    first = solver.solve()
    solver.update({"cost": first["cost"] * np.where(np.arange(plants) < 5, 1.01, 1)})
    assert solver.solve().iterations < first.iterations


def lattice(is_symmetric):
    line = sp.diags([-1, 2.1, -1 if is_symmetric else -0.7], [-1, 0, 1], (22, 22))
    return sp.kronsum(sp.kronsum(line, line), line).tocsr()


@pytest.mark.parametrize(
    "matrix",
    [
        lambda: lattice(True),
        lambda: lattice(False),
        lambda: np.random.default_rng(0).normal(size=(900, 900)) + 60 * np.eye(900),
    ],
    ids=["symmetric", "unsymmetric", "dense"],
)
def test_any_number_of_threads_gives_the_same_bits(matrix):
    M = matrix()
    q = np.random.default_rng(1).normal(size=M.shape[0])
    one, *several = (ep.solve(ep.AffineVI(M, q), ep.Reals(len(q)), threads=count).x for count in (1, 2, 5))
    assert_allclose(M @ one, -q, atol=1e-8)
    assert_array_equal(several, [one, one])


@pytest.mark.parametrize("threads", [0, -1, 1.5, "all"])
def test_threads_must_be_a_count(threads):
    with pytest.raises((ValueError, TypeError), match="threads"):
        ep.solve(ep.AffineVI([[1]], [1]), ep.Reals(1), threads=threads)


def road_grid(side, as_complementarity):
    """Flows by origin on two-way streets, with a variable for each street's volume. That makes it not monotone."""
    rng, nodes = np.random.default_rng(side), np.arange(side * side).reshape(side, side)
    ends = np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()], np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()]
    tail, head = np.r_[ends], np.r_[ends[::-1]]
    arrivals = np.eye(nodes.size)[:, head] - np.eye(nodes.size)[:, tail]
    is_origin = np.eye(nodes.size, dtype=bool)[:, ::3]
    trips = np.where(is_origin, 0, rng.uniform(0, 80, is_origin.shape))
    m = ep.Model()
    demand = m.parameter("demand", 1.0) * (trips - is_origin * trips.sum(axis=0))
    flow, volume = m.variable("flow", (len(tail), trips.shape[1]), lower=0), m.variable("volume", len(tail), lower=0)
    time = (rng.uniform(1, 3, len(tail)) * (1 + (volume / 900) ** 4))[:, None]
    m.complement("sum", volume - flow.sum(axis=1), volume)
    if as_complementarity:
        arrival = m.variable("arrival", trips.shape, lower=0, upper=np.where(is_origin, 0, np.inf))
        m.complement("route", time - arrivals.T @ arrival, flow)
        m.complement("trips", arrivals @ flow - demand, arrival)
    else:
        m.complement("route", time + 0 * flow, flow)
        m.constraint("trips", arrivals @ flow == demand)
    return m


def test_traffic_takes_few_steps_in_either_form_and_fewer_again():
    volumes = []
    for as_complementarity in False, True:
        solver = road_grid(7, as_complementarity).solver(max_iter=35)
        cold = solver.solve()
        solver.update({"demand": 1.03})
        warm = solver.solve()
        assert warm.iterations < 0.8 * cold.iterations
        volumes.append(warm["volume"])
    assert_allclose(*volumes, atol=1e-2)


def debts(n, passed_on):
    rng = np.random.default_rng(0)
    shares = sp.csr_matrix((np.full(5 * n, passed_on / 5), (rng.integers(n, size=5 * n), np.arange(5 * n) // 5)))
    return shares, rng.uniform(2, 4, n), rng.uniform(0, 2 * (1 - passed_on), n)


@pytest.mark.parametrize("passed_on", [0.8, 0.999])
def test_a_random_network_of_debts_is_cleared_without_factors(passed_on, capsys):
    shares, owed, cash = debts(n := 30_000, passed_on)
    solver = ep.Solver(ep.AffineVI(sp.eye(n) - shares, -cash), ep.Box(0 * owed, owed), verbose=True, max_iter=20)
    for share in 1, 0.9:
        solver.update(q=-share * cash)
        paid = solver.solve().x
        assert stages(capsys) == {"active set"} and 0 < (paid == owed).sum() < n
        assert_allclose(paid, np.minimum(owed, shares @ paid + share * cash), rtol=1e-9)


def test_a_batch_on_a_network_whose_factors_would_not_fit():
    shares, owed, cash = debts(n := 60_000, 0.5)
    cash = np.linspace(2, 3, 32)[:, None] * cash
    paid = ep.Solver(ep.AffineVI(sp.eye(n) - shares, -cash[0]), ep.Box(0 * owed, owed)).solve_batch(q=-cash).x
    assert_allclose(paid, np.minimum(owed, paid @ shares.T + cash), rtol=1e-9)


def test_traffic_whose_directions_hinder_each_other_is_solved_by_origins():
    side, origins, rng = 8, 24, np.random.default_rng(0)
    node = np.arange(side**2).reshape(side, side)
    ends = np.r_[node[1:].ravel(), node[:, 1:].ravel()], np.r_[node[:-1].ravel(), node[:, :-1].ravel()]
    tail, head, at = np.r_[ends], np.r_[ends[::-1]], sp.eye(side**2, format="csc")
    length, trips = rng.uniform(1, 2, len(tail)), rng.random((side**2, origins))
    trips[np.diag_indices(origins)] -= trips.sum(0)

    def times(volume):
        return length * (1 + ((volume + 0.3 * np.roll(volume, len(tail) // 2)) / 30) ** 2)

    m = ep.Model()
    flow, volume = m.variable("flow", (len(tail), origins), lower=0), m.variable("volume", len(tail))
    m.complement("total", volume - flow.sum(1), volume)
    m.complement("time", times(volume)[:, None] + 0 * flow, flow)
    m.constraint("trips", (at[:, head] - at[:, tail]) @ flow == trips)
    volume = m.solve(max_iter=40)["volume"]
    shortest = sp.csgraph.dijkstra(sp.csr_matrix((times(volume), (tail, head))), indices=range(origins))
    assert_allclose(times(volume) @ volume, (shortest.T * trips).sum(), rtol=1e-8)

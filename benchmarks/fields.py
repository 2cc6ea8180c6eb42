"""Three fields' models at their real sizes, beside the methods of those fields, and at ten times the size."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import piqp
import scipy.sparse as sp
from models import Array

import equipoise as ep


class Job(NamedTuple):
    state: Callable[[], ep.Model]
    """The model, with the parameter "shock" at one."""
    peer: Callable[[float], Array]
    """The first variables for a shock."""


def trade(regions: int, sectors: int = 20, has_idle_cap: bool = False) -> Job:
    """Prices in a world with input-output links and CES sourcing, after freight has become dearer."""
    rng, home = np.random.default_rng(0), np.eye(regions)[:, :, None]
    sourcing = rng.lognormal(0, 1, (regions, regions, sectors)) + 2 * regions * home
    sourcing /= sourcing.sum(1, keepdims=True)
    recipe, elasticity = 0.8 * rng.dirichlet(np.ones(sectors), sectors).T, rng.uniform(2, 8, sectors)

    def next_prices(price: Any, shock: Any) -> Any:
        delivered = np.exp(np.log(price) @ recipe) * (1 + 0.3 * shock * (1 - home))
        return (sourcing * delivered**-elasticity).sum(1) ** (-1 / elasticity)

    def state() -> ep.Model:
        m = ep.Model()
        price = m.variable("price", (regions, sectors), lower=0, start=1)
        m.complement("cost", price - next_prices(price, m.parameter("shock", 1.0)), price)
        if has_idle_cap:
            m.constraint("cap", price[0, 0] + price[1, 0] <= 1e3)
        return m

    return Job(state, lambda shock: iterated(lambda price: next_prices(price, shock), np.ones((regions, sectors))))


def pricing(buyers: int, products: int = 60, each: int = 5, has_idle_cap: bool = False) -> Job:
    """Firms with several products under mixed logit demand, beside the fixed point of Morrow and Skerlos."""
    rng = np.random.default_rng(0)
    appeal, thrift = rng.normal(-1, 1, (products, buyers)), rng.uniform(0.5, 1.5, buyers)
    cost, owns = rng.uniform(1, 2, products), np.kron(np.eye(products // each), np.ones((each, each)))

    def choices(price: Any) -> Any:
        weight = np.exp(appeal - price[:, None] * thrift)
        return weight / (1 + weight.sum(0))

    def state() -> ep.Model:
        m = ep.Model()
        price = m.variable("price", products, lower=0, start=cost + 1)
        profits = (price - m.parameter("shock", 1.0) * cost) * choices(price).sum(1)
        for first in range(0, products, each):
            m.player(f"firm {first}", price[first : first + each], maximize=profits[first : first + each].sum())
        if has_idle_cap:
            m.constraint("cap", price[0] + price[1] <= 1e3, player="firm 0")
        return m

    def next_prices(price: Array, cost: Array) -> Any:
        chosen = choices(price)
        diverted = (owns * (chosen * thrift @ chosen.T)) @ (price - cost)
        return cost + (diverted + chosen.sum(1)) / (chosen @ thrift)

    return Job(state, lambda shock: iterated(lambda price: next_prices(price, shock * cost), cost + 1))


def power(hours: int, plants: int = 30, firms: int = 3) -> Job:
    """Cournot firms whose plants ramp slowly, beside PIQP on the game's potential."""
    rng, owner = np.random.default_rng(0), np.arange(plants) % firms
    cost, level = rng.uniform(10, 60, plants), 120 + 30 * np.sin(np.arange(hours) / 4) + rng.normal(0, 3, hours)

    def state() -> ep.Model:
        m = ep.Model()
        output, shock = m.variable("output", (plants, hours), lower=0, upper=10), m.parameter("shock", 1.0)
        margin = level - 0.3 * output.sum(0) - shock * cost[:, None] - 0.1 * output
        for firm in range(firms):
            m.player(f"firm {firm}", output[owner == firm], maximize=(margin * output)[owner == firm].sum())
        m.constraint("ramps", [np.diff(output) <= 1, np.diff(output) >= -1])
        return m

    def peer(shock: float) -> Array:
        hessian = sp.kron(0.3 * (1 + (owner[:, None] == owner)) + 0.2 * np.eye(plants), sp.eye(hours), "csc")
        ramps = sp.kron(sp.eye(plants), sp.diags([-1.0, 1.0], [0, 1], (hours - 1, hours)), "csc")
        ones, solver = np.ones(ramps.shape[0]), piqp.SparseSolver()
        bounds = np.zeros(plants * hours), np.full(plants * hours, 10.0)
        solver.setup(hessian, (shock * cost[:, None] - level).ravel(), None, None, ramps, -ones, ones, *bounds)
        solver.solve()
        return np.asarray(solver.result.x)

    return Job(state, peer)


def iterated(step: Callable[[Array], Array], x: Array) -> Array:
    while abs((following := step(x)) / x - 1).max() > 1e-10:
        x = following
    return following.ravel()


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def report(make: Callable[[int], Job], size: int, unit: str) -> None:
    job = make(size)
    solver, building = timed(lambda: job.state().solver(threads=1))
    first, solving = timed(solver.solve)
    second, again = timed(lambda: (solver.update({"shock": 1.1}), solver.solve())[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    theirs, peer = timed(lambda: job.peer(1.0))
    if not (np.allclose(first.x, theirs, atol=1e-2) and np.allclose(second.x, job.peer(1.1), atol=1e-2)):
        raise RuntimeError(f"the answers to {make.__name__} differ")
    seconds = " | ".join(f"{each:.3g}" for each in (building, solving, again, peer))
    ratio = peer / (building + solving)
    print(f"| {make.__name__.title()}, {size:,} {unit} | {seconds} | {ratio:.2f} | {peak:,.0f} |", flush=True)


def main() -> None:
    print("| Model | Build | Solve | Re-solve | Peer | Ratio | Peak memory, MiB |\n|---|" + "--:|" * 6, flush=True)
    for make, sizes, unit in (
        (trade, (40, 126), "regions"),
        (pricing, (500, 5000), "buyers"),
        (power, (72, 720), "hours"),
    ):
        for size in sizes:
            # A process of its own gives each size its own peak.
            process = multiprocessing.get_context("spawn").Process(target=report, args=(make, size, unit))
            process.start()
            process.join()


if __name__ == "__main__":
    main()

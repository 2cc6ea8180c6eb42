"""What a harmless change to a model costs, mostly on the models of fields.py. A ratio far above one is a cliff."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from fields import pricing, trade
from scipy import sparse

import equipoise as ep

Work = Callable[[], Any]


def solved(model: ep.Model) -> Any:
    solver = model.solver(threads=1)
    if not solver.solve().success:
        raise RuntimeError("a model is not solved")
    return solver


def building_and_solving(state: Callable[[], ep.Model]) -> Work:
    return lambda: solved(state())


def derivative(state: Callable[[], ep.Model]) -> Work:
    return partial(solved(state()).derivative, {"shock": 1.0})


def storage(as_sum: bool, hours: int = 1200, has_abs: bool = False) -> ep.Model:
    """A battery that trades against known prices."""
    m = ep.Model()
    charge = m.variable("charge", hours, lower=-1, upper=1)
    stock = np.cumsum(charge) if as_sum else m.variable("stock", hours)
    cost = (50 + 20 * np.sin(np.arange(hours) / 4) + 5 * charge) @ charge
    m.player("owner", [charge] if as_sum else [charge, stock], minimize=cost)
    if not as_sum:
        m.constraint("motion", np.diff(np.concatenate([[0.0], stock])) == charge)
    m.constraint("limits", abs(stock - 2.5) <= 2.5 if has_abs else [stock >= 0, stock <= 5])
    return m


def planner(as_sum: bool, n: int = 2500) -> ep.Model:
    """A loss that is concave in the mean of its variables."""
    m = ep.Model()
    x = m.variable("x", n, lower=0, upper=10, start=1)
    mean = x.mean() if as_sum else m.variable("mean", start=1)
    loss = ((x - np.linspace(0.5, 1.5, n)) ** 2).mean() - np.log(1 + mean**2)
    m.player("planner", [x] if as_sum else [x, mean], minimize=loss)
    if not as_sum:
        m.constraint("definition", mean == x.mean())
    return m


def worn_storage(as_sum: bool, hours: int = 1200) -> ep.Model:
    """The battery with a loss that is not convex, and with a curved limit on its stock."""
    m = ep.Model()
    charge = m.variable("charge", hours, lower=-1, upper=1)
    stock = np.cumsum(charge) if as_sum else m.variable("stock", hours)
    cost = (50 + 20 * np.sin(np.arange(hours) / 4) + 5 * charge) @ charge - np.log(1 + charge**2).sum() / 9
    m.player("owner", [charge] if as_sum else [charge, stock], minimize=cost)
    if not as_sum:
        m.constraint("motion", np.diff(np.concatenate([[0.0], stock])) == charge)
    m.constraint("limits", stock**2 + charge**2 <= 9)
    return m


def taxes(has_idle_limits: bool, n: int = 400) -> ep.Model:
    """A leader who taxes three groups of goods."""
    m = ep.Model()
    tax, x = m.variable("tax", 3, lower=0, upper=5), m.variable("x", n, lower=0)
    paid = tax[np.arange(n) % 3] @ x
    m.player("buyer", x, minimize=((x - np.linspace(1, 6, n)) ** 2).sum() / 2 + (np.diff(x) ** 2).sum() / 10 + paid)
    m.leader("state", tax, maximize=paid)
    if has_idle_limits:
        m.constraint("limits", x**2 <= 1e6)
    return m


def obstacle(has_idle_ball: bool, n: int = 5000) -> Work:
    """A chain over an obstacle, by the paper's method."""
    f = ep.AffineVI(sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (n, n)).tocsr(), np.sin(np.arange(n)))
    K = ep.Orthant(n) & ep.Ball(np.zeros(n), 1e6) if has_idle_ball else ep.Orthant(n)

    def work() -> None:
        if not ep.solve(f, K, method="extragradient", threads=1).success:
            raise RuntimeError("the obstacle problem is not solved")

    return work


def seconds(prepare: Callable[[], Work]) -> float:
    """The least of three times. Each has its own preparation, so that none finds the factors of another."""
    times = []
    for _ in range(3):
        work, began = prepare(), time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def report(change: str, base: Callable[[], Work], changed: Callable[[], Work]) -> None:
    before, after = seconds(base), seconds(changed)
    print(f"| {change} | {before:.3g} | {after:.3g} | {after / before:.1f} |", flush=True)


def main() -> None:
    print("| Change | As written | Changed | Ratio |\n|---|--:|--:|--:|")
    world = trade(126).state
    report(
        "Trade, 126 regions: a constraint that never binds",
        lambda: building_and_solving(world),
        lambda: building_and_solving(trade(126, has_idle_cap=True).state),
    )
    report(
        "The same: a derivative, beside a first solve without its build",
        lambda: world().solver(threads=1).solve,
        lambda: derivative(world),
    )
    report(
        "Pricing, 5,000 buyers: a private constraint that never binds",
        lambda: building_and_solving(pricing(5000).state),
        lambda: building_and_solving(pricing(5000, has_idle_cap=True).state),
    )
    report(
        "Pricing, 300 buyers: 405 products, not 400",
        lambda: building_and_solving(pricing(300, products=400).state),
        lambda: building_and_solving(pricing(300, products=405).state),
    )
    for change, state in (
        ("Storage, 1,200 hours: the stock as a `cumsum`, not a variable", storage),
        ("A loss that is not convex, n = 2,500: a mean as an expression, not a variable", planner),
        ("The same for storage, with a curved limit on the `cumsum`", worn_storage),
        ("A leader above 400 variables: a curved limit on each that never binds", taxes),
    ):
        report(change, *(partial(building_and_solving, partial(state, is_changed)) for is_changed in (False, True)))
    report(
        "Storage with a `cumsum`: its limits as one `abs`",
        lambda: building_and_solving(partial(storage, True)),
        lambda: building_and_solving(partial(storage, True, has_abs=True)),
    )
    report(
        "Extragradient, n = 5,000: K within a ball that never binds",
        partial(obstacle, False),
        partial(obstacle, True),
    )


if __name__ == "__main__":
    main()

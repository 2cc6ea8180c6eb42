"""What a harmless change to a model costs, on the models of fields.py. A ratio far above one is a cliff."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from fields import pricing, trade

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


if __name__ == "__main__":
    main()

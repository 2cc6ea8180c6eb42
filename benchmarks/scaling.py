"""How time and memory grow with the size of a sparse problem, and what a second thread gains."""

from __future__ import annotations

import multiprocessing
import resource
import sys
from collections.abc import Callable
from timeit import repeat

import models
import numpy as np
import scipy.sparse as sp

import equipoise as ep


def solve_obstacle(side: int) -> None:
    M, q, floor = models.obstacle(side)
    result = ep.solve(ep.AffineVI(M, q), ep.Box(floor, np.inf))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        f"| {side**2:,} | {result.status} | {result.iterations} | {result.solve_time:.2f} | {peak:,.0f} |", flush=True
    )


def compare_threads(name: str, work: Callable[[int], object], rounds: int) -> None:
    def seconds(threads: int) -> float:
        return repeat(lambda: work(threads), number=1, repeat=1)[0]

    one, two = np.median([(seconds(1), seconds(2)) for _ in range(rounds)], axis=0)
    print(f"{name}: {one:.3f} s on one thread, {two:.3f} s on two, {one / two:.2f} times faster", flush=True)


def main() -> None:
    print("| n | Status | Iterations | Seconds | Peak memory, MiB |\n|--:|---|--:|--:|--:|", flush=True)
    for side in 100, 316, 1000:
        # A process of its own gives each size its own peak.
        process = multiprocessing.get_context("spawn").Process(target=solve_obstacle, args=(side,))
        process.start()
        process.join()

    rng = np.random.default_rng(0)
    model = models.dense(rng, 20)
    solver = ep.Solver(ep.AffineVI(model.M, model.q), ep.Polyhedron(model.A, model.b, lower=-1, upper=1))
    costs = rng.normal(model.q, 0.3, (20_000, 20))
    compare_threads("A batch of 20,000 at n = 20", lambda threads: solver.solve_batch(q=costs, threads=threads), 15)

    line = sp.diags([-1.0, 2.0, -0.5], [-1, 0, 1], (30, 30))
    drift = ep.AffineVI(sp.kronsum(sp.kronsum(line, line), line) + sp.eye(30**3, k=1), rng.normal(size=30**3))
    compare_threads("Drift in a cube", lambda threads: ep.solve(drift, ep.Orthant(30**3), threads=threads), 3)


if __name__ == "__main__":
    main()

"""Compares the two algorithms of Quoc and Muu with three that are written here, and draws the usual three figures.

Each method is a generator of iterates. All are timed without the computing of their errors.
"""

import time
from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import equipoise as ep
from equipoise.testing import assert_decrease

Array = NDArray[np.float64]
ACCURACY, MOST_ITERATIONS = 1e-6, 2000
GOLDEN = (1 + np.sqrt(5)) / 2


def popov(f: ep.QuadraticBifunction, K: ep.ConvexSet, x: Array, c: float) -> Iterator[Array]:
    """Two subproblems with one section, f(y, ·). It needs rho < 1 / (6 c)."""
    y, rho = x, 0.16 / c
    while True:
        x = f.prox(y, x, rho, K)
        y = f.prox(y, x, rho, K)
        yield x


def golden_ratio(f: ep.QuadraticBifunction, K: ep.ConvexSet, x: Array, c: float) -> Iterator[Array]:
    """One subproblem, centred at a running mean of the iterates. It needs rho ≤ φ / (4 c)."""
    mean, rho = x, GOLDEN / (4 * c)
    while True:
        mean = ((GOLDEN - 1) * x + mean) / GOLDEN
        x = f.prox(x, mean, rho, K)
        yield x


def subgradient_extragradient(f: ep.QuadraticBifunction, K: ep.ConvexSet, x: Array, c: float) -> Iterator[Array]:
    """The second subproblem is over a half-space that holds K. The step adapts, so c is not used."""
    rho = 1.0
    while True:
        y = f.prox(x, x, rho, K)
        normal = x - rho * f.subgradient(x, y) - y
        # Inside K the normal is only rounding.
        is_inside = np.linalg.norm(normal) <= 1e-10 * np.linalg.norm(x)
        z = f.prox(y, x, rho, ep.Reals(len(x)) if is_inside else ep.Polyhedron([normal], [normal @ y]))
        excess = f(x, z) - f(x, y) - f(y, z)
        if excess > 0:
            rho = min(rho, 0.45 * float((x - y) @ (x - y) + (z - y) @ (z - y)) / excess)
        x = z
        yield x


OWN = {"Popov": popov, "golden ratio": golden_ratio, "subgradient extragradient": subgradient_extragradient}
BUILT_IN = {"Algorithm 1": "extragradient", "Algorithm 2": "linesearch"}


def problem(seed: int, n: int) -> tuple[ep.QuadraticBifunction, ep.ConvexSet, float]:
    """⟨Px + Qy + q, y − x⟩ on a polyhedron, with its constant c of (3.3)."""
    rng = np.random.default_rng(seed)
    root, skew = rng.normal(size=(2, n, n)) / np.sqrt(n)
    Q = root @ root.T
    P = Q + 0.3 * np.eye(n) + rng.uniform(0.2, 2) * (skew - skew.T)
    K = ep.Polyhedron(rng.normal(size=(n // 2, n)), rng.uniform(0.1, 1, n // 2), lower=-5, upper=5)
    return ep.QuadraticBifunction(P, Q, rng.uniform(-2, 2, n)), K, float(np.linalg.norm(P - Q, 2)) / 2


def run(name: str, f: ep.QuadraticBifunction, K: ep.ConvexSet, c: float, solution: Array) -> tuple[Array, Array]:
    """The iterates from the origin, and the seconds until each."""
    start = np.zeros(K.dim)
    if name in BUILT_IN:
        history = ep.solve(f, K, start, method=BUILT_IN[name], history=True).history
        assert history is not None
        return history.x, np.r_[0, history.time]
    iterates, seconds, method = [start], [0.0], OWN[name](f, K, start, c)
    while np.linalg.norm(iterates[-1] - solution) > ACCURACY and len(iterates) <= MOST_ITERATIONS:
        began = time.perf_counter()
        iterates.append(next(method))
        seconds.append(seconds[-1] + time.perf_counter() - began)
    return np.array(iterates), np.array(seconds)


names = [*BUILT_IN, *OWN]
figure, (by_iteration, by_time, profile) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
problems = [problem(seed, n) for n in (10, 30, 60) for seed in range(4)]
needed = np.full((len(problems), len(names)), np.inf)
for row, (f, K, c) in enumerate(problems):
    solution = ep.solve(f, K, tol=1e-12).x
    for column, name in enumerate(names):
        iterates, seconds = run(name, f, K, c, solution)
        errors = np.linalg.norm(iterates - solution, axis=1)
        last = np.argmax(errors <= ACCURACY) or len(errors) - 1
        if errors[last] <= ACCURACY:
            needed[row, column] = seconds[last]
        if name == "Algorithm 1":
            assert_decrease(iterates, solution)
        if row == len(problems) - 1:
            by_iteration.semilogy(errors[: last + 1], label=name)
            by_time.semilogy(1e3 * seconds[1 : last + 1], errors[1 : last + 1])
            print(f"{name:26}{last:5} iterations{1e3 * seconds[last]:8.1f} ms")

# Dolan and Moré's profile: the share of the problems that a method solves within a factor of the fastest.
ratios = needed / needed.min(axis=1, keepdims=True)
factors = np.geomspace(1, 1.5 * ratios[np.isfinite(ratios)].max(), 400)
profile.semilogx(factors, (ratios <= factors[:, None, None]).mean(axis=1), drawstyle="steps-post")
by_iteration.set(xlabel="iteration", ylabel="‖x − x*‖")
by_time.set(xlabel="milliseconds", ylabel="‖x − x*‖", xscale="log")
profile.set(xlabel="time, as a multiple of the fastest method's", ylabel="share of the problems solved")
figure.legend(loc="outside upper center", ncols=len(names), frameon=False)
figure.savefig("methods.png", dpi=80)

"""A seeded run over awkward problems, judged without the library: python tests/stress.py [COUNT] [FIRST_SEED]

Each affine problem is built in plain units around a known solution, a proof of emptiness or a ray. The solver sees it
in other units, and its answer is converted back before it is judged. Half as many nonlinear problems, of every kind
and in every disguise, come from disguises.py.
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace

import disguises
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import equipoise as ep

KINDS = ["monotone"] * 14 + ["empty", "empty", "unsolvable", "unsolvable", "nonmonotone", "nonmonotone"]
FAULTS = ("false solved", "false infeasible", "false no_solution", "hang")
TIME_LIMIT = 20


@dataclass
class Data:
    M: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def random_matrix(rng, rows, cols, density, integers):
    values = rng.integers(-2, 3, (rows, cols)).astype(float) if integers else rng.standard_normal((rows, cols))
    return values * (rng.random((rows, cols)) < density)


def planted(rng, kind):
    n = rng.choice([1, 2, 3, 5, 8, 13, 20, 40, 90], p=[0.06, 0.12, 0.14, 0.2, 0.17, 0.13, 0.1, 0.05, 0.03])
    style = rng.choice([1, 1, 0.5, min(1, 3 / n)]), rng.random() < 0.3
    root, skew = random_matrix(rng, n, rng.choice([0, n // 4, n // 2, n]), *style), random_matrix(rng, n, n, *style)
    M = root @ root.T + rng.choice([0, 1, 1]) * (skew - skew.T) + rng.choice([0, 0, 1e-4, 1]) * np.eye(n)
    if kind == "nonmonotone":
        M = skew
    x = rng.standard_normal(n) * (rng.random(n) < 0.8)
    x = np.round(2 * x) if style[1] else x

    def multipliers(count):
        return rng.uniform(0.1, 2, count) * (rng.random(count) < 0.7)

    side = rng.choice([-1, 0, 0, 1], n) * (rng.random() < 0.85)
    room = np.where(rng.random((2, n)) < rng.choice([0, 0.5, 1]), np.inf, rng.uniform(0.1, 3, (2, n)))
    fixed = rng.random(n) < rng.choice([0, 0, 0.2])
    lower, upper = x - np.where((side < 0) | fixed, 0, room[0]), x + np.where((side > 0) | fixed, 0, room[1])
    A = random_matrix(rng, rng.integers(0, 2 * n + 1) * (rng.random() < 0.8), n, *style)
    A_eq = random_matrix(rng, rng.integers(0, n // 2 + 2) * (rng.random() < 0.5), n, *style)
    slack = rng.uniform(0.1, 2, len(A)) * (rng.random(len(A)) < 0.6)
    if rng.random() < 0.3:
        A, slack = np.vstack([A, 3 * A[:2], np.zeros((1, n))]), np.r_[slack, 3 * slack[:2], rng.choice([0, 1])]
        A_eq = np.vstack([A_eq, A_eq[:1], A_eq[:2].sum(axis=0)])
    normal = side * multipliers(n) + A.T @ (multipliers(len(A)) * (slack == 0)) + A_eq.T @ rng.normal(size=len(A_eq))
    return Data(M, -M @ x - normal, A, A @ x + slack, A_eq, A_eq @ x, lower, upper), x


def emptied(rng, data, x):
    """Adds rows that contradict each other, by a margin down to 1e-7."""
    rows, weights = rng.standard_normal((rng.integers(1, 4), x.size)), rng.uniform(0.5, 2, 3)
    rows = np.vstack([rows, -weights[: len(rows)] @ rows])
    b = rows @ x
    b[-1] -= 10 ** rng.uniform(-7, 0)
    return replace(data, A=np.vstack([data.A, rows]), b=np.r_[data.b, b])


def without_solution(rng, data, x):
    """Adds a variable that is pushed up for ever, and mixes it with a free one."""
    n = x.size
    M = np.zeros((n + 2, n + 2))
    M[:n, :n], M[n + 1, n + 1] = data.M, 1
    q = np.r_[data.q, -(10 ** rng.uniform(-4, 0)), rng.normal()]
    mix = np.eye(n + 2)
    mix[n + 1, n] = rng.choice([0, 1, -2])
    A = np.c_[data.A, -rng.integers(0, 2, len(data.A)), np.zeros(len(data.A))]
    A_eq = np.c_[data.A_eq, np.zeros((len(data.A_eq), 2))]
    lower, upper = np.r_[data.lower, rng.choice([0, -np.inf]), -np.inf], np.r_[data.upper, np.inf, np.inf]
    return Data(mix.T @ M @ mix, mix.T @ q, A, data.b, A_eq, data.b_eq, lower, upper)


def generate(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    data, x = planted(rng, kind)
    change = {"empty": emptied, "unsolvable": without_solution}.get(kind)
    return rng, kind, change(rng, data, x) if change else data


def solve_in_other_units(rng, data, **options):
    """Returns the result, and its x, multipliers and ray in plain units."""

    def factors(digits, size=None):
        return 10 ** (rng.uniform(-digits, digits, size) * (rng.random() < 0.4))

    of_f, of_x = factors(8), factors(8) * factors(3, data.q.size)
    of_ineq, of_eq = factors(8, data.b.size), factors(8, data.b_eq.size)
    form = sp.csr_array if rng.random() < 0.3 else np.asarray
    M, q = of_f * of_x[:, None] * data.M * of_x, of_f * of_x * data.q
    A, A_eq = of_ineq[:, None] * data.A * of_x, of_eq[:, None] * data.A_eq * of_x
    K = ep.Polyhedron(form(A), of_ineq * data.b, form(A_eq), of_eq * data.b_eq, data.lower / of_x, data.upper / of_x)
    f = ep.VI(lambda x: M @ x + q) if options.pop("as_function", False) else ep.AffineVI(form(M), q)
    result = ep.solve(f, K, **{"time_limit": TIME_LIMIT, "max_iter": 2000, **options})
    m, ray = result.multipliers, None if result.ray is None else of_x * result.ray
    plain = m and (m.ineq * of_ineq / of_f, m.eq * of_eq / of_f, m.lower / of_x / of_f, m.upper / of_x / of_f)
    return result, of_x * result.x, plain, ray


def kkt_error(data, x, multipliers):
    ineq, eq, at_lower, at_upper = multipliers
    gradient = data.M @ x + data.q + data.A.T @ ineq + data.A_eq.T @ eq - at_lower + at_upper
    pairs = (ineq, data.b - data.A @ x), (at_lower, x - data.lower), (at_upper, data.upper - x)
    errors = np.concatenate([gradient, data.A_eq @ x - data.b_eq, *(np.minimum(*pair) for pair in pairs)])
    return abs(errors).max() / (1 + abs(data.q).max() + abs(data.M).max() + min(abs(x).max(), 100))


def ray_is_proof(data, ray):
    """Whether K is unbounded along the ray, and a linear program finds ⟨F(x), ray⟩ negative all over K."""
    ray = ray / abs(ray).max()
    outward = np.r_[data.A @ ray, abs(data.A_eq @ ray), ray[np.isfinite(data.upper)], -ray[np.isfinite(data.lower)], 0]
    slope = data.M.T @ ray
    slope[abs(slope) < 1e-9] = 0
    bounds = np.c_[np.maximum(data.lower, -1e4), np.minimum(data.upper, 1e4)]
    best = linprog(-slope, data.A, data.b, data.A_eq, data.b_eq, bounds)
    return outward.max() < 1e-8 and best.status == 0 and data.q @ ray - best.fun < 0


def verdict(seed, **options):
    """The kind of problem, and the status or the fault."""
    rng, kind, data = generate(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ep.ConvergenceWarning)
        result, x, multipliers, ray = solve_in_other_units(rng, data, **options)
    if result.solve_time > TIME_LIMIT + 1:
        return kind, "hang"
    if result.success and (kind in ("empty", "unsolvable") or not kkt_error(data, x, multipliers) < 1e-6):
        return kind, "false solved"
    if result.status == "infeasible" and kind != "empty":
        return kind, "false infeasible"
    if result.status == "no_solution" and not (kind == "unsolvable" and ray_is_proof(data, ray)):
        return kind, "false no_solution"
    return kind, str(result.status)


def run(seeds, **options):
    return Counter(verdict(seed, **options) for seed in seeds)


def run_disguised(seeds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ep.ConvergenceWarning)
        return Counter(map(disguises.outcome, seeds))


if __name__ == "__main__":
    count, first = (int(argument) for argument in [*sys.argv[1:], *["20000", "0"][len(sys.argv) - 1 :]])
    began, tally = time.perf_counter(), run(range(first, first + count))
    tally += run_disguised(range(first, first + count // 2))
    for (kind, outcome), times in sorted(tally.items()):
        print(f"{kind:12}{outcome:18}{times:6}")
    print(f"{tally.total()} problems in {time.perf_counter() - began:.0f} s")
    sys.exit(any(outcome in FAULTS for _, outcome in tally))

"""Nonlinear problems of every kind with a known solution, and changes to them that must not change the answer."""

from dataclasses import dataclass

import numpy as np

import equipoise as ep

KINDS = ["matrix", "quadratic", "operator", "jacobian", "fixed point", "term", "gradient", "values", "game", "general"]
DISGUISES = ["none", "shift", "variable units", "row units", "force units", "stranger", "idle", "start", "constant"]
HAS_POTENTIAL = ("gradient", "values", "game")
# Convex functions whose slope vanishes at zero, with that slope and its derivative.
CURVES = [
    (lambda t: np.hypot(1, t), lambda t: t / np.hypot(1, t), lambda t: np.hypot(1, t) ** -3),
    (lambda t: t**6 / 6, lambda t: t**5, lambda t: 5 * t**4),
    (lambda t: np.exp(-t) + t, lambda t: -np.expm1(-t), lambda t: np.exp(-t)),
]
STRAIGHT = (lambda t: 0 * t,) * 3


@dataclass
class Disguised:
    f: object
    K: object
    x0: np.ndarray
    solution: np.ndarray
    unit: np.ndarray
    """The change of each variable that counts as an error of one."""

    def error(self, x):
        return abs((x - self.solution) / self.unit).max()


def disguised(seed, kind, disguise):
    """The same seed and kind give the same problem under every disguise."""
    rng, dress = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    n = int(rng.integers(1, 7))
    root, skew = rng.normal(size=(2, n, n))
    M = root.T @ root / n + 0.3 * np.eye(n) + (kind not in HAS_POTENTIAL) * (skew - skew.T) / n
    area, bend, slope = STRAIGHT if kind in ("matrix", "quadratic") else CURVES[rng.integers(3)]
    center, held = rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n), rng.choice([-1, 0, 0, 1], n)
    A = rng.normal(size=(rng.integers(n) * (rng.random() < 0.5), n))
    room = rng.uniform(0.5, 1, len(A)) * (rng.random(len(A)) < 0.5)
    push = -held * rng.uniform(0.2, 1, n) - A.T @ (rng.uniform(0.2, 1, len(A)) * (room == 0))
    below, above = np.where(held < 0, 0, np.inf), np.where(held > 0, 0, np.inf)

    def factors(name, digits, size):
        return 10 ** dress.uniform(-digits, digits, size) if disguise == name else np.ones(size)

    unit, weight = factors("variable units", 4, n), factors("force units", 8, 1) * np.ones(n)
    if kind in ("matrix", "operator", "jacobian", "game") and not len(A):
        weight = factors("force units", 8, n)
    if disguise == "idle":
        below, above = (np.minimum(side, 10 ** dress.uniform(5, 14)) for side in (below, above))
        A, room = np.vstack([A, np.ones(n)]), np.r_[room, 10 ** dress.uniform(5, 14)]
    if disguise == "stranger":
        M, A = np.block([[M, np.zeros((n, 1))], [np.zeros(n), 1]]), np.c_[A, np.zeros(len(A))]
        center, push, below, above = np.r_[center, 1], np.r_[push, 0], np.r_[below, 1], np.r_[above, np.inf]
        size = 1 if kind in ("values", "general") else 10 ** dress.uniform(-6, 6)
        unit, weight, n = np.r_[unit, 10 ** dress.uniform(-4, 8)], np.r_[weight, size], n + 1
    origin = np.full(n, 10 ** dress.uniform(1, 4) if disguise == "shift" else 0)
    constant, solution = 10 ** dress.uniform(1, 4) * (disguise == "constant"), origin + unit * center
    kink = 0.3 * weight / unit * (kind == "term")

    def F(x):
        t = (x - solution) / unit
        return weight / unit * (M @ t + bend(t) + push) - kink * np.sign(solution)

    def jacobian(x):
        return (weight / unit)[:, None] * (M + np.diag(slope((x - solution) / unit))) / unit

    def loss(x, players=weight):
        t = (x - solution) / unit
        return constant + players @ (t * (M @ t / 2 + push) + area(t))

    def own_loss(i):
        def of(x):
            t = (x - solution) / unit
            return constant + weight[i] * (t[i] * (M[i] @ t - M[i, i] * t[i] / 2 + push[i]) + area(t[i]))

        return of

    def quadratic():
        Q = np.diag(0.1 * weight / unit**2)
        return ep.QuadraticBifunction(jacobian(origin) - Q, Q, F(0 * origin))

    f = {
        "matrix": lambda: ep.AffineVI(jacobian(origin), F(0 * origin)),
        "quadratic": quadratic,
        "operator": lambda: ep.VI(F),
        "jacobian": lambda: ep.VI(F, jacobian),
        "fixed point": lambda: ep.FixedPoint(lambda x: x - F(x) * (unit**2 / weight).max()),
        "term": lambda: ep.VI(F, jacobian) + ep.L1Norm(kink),
        "gradient": lambda: ep.Minimization(loss, F),
        "values": lambda: ep.Minimization(loss),
        "game": lambda: ep.NashGame([1] * n, [own_loss(i) for i in range(n)]),
        "general": lambda: ep.Bifunction(lambda x, y: F(x) @ (y - x), lambda x, y: F(x)),
    }[kind]()
    rows = factors("row units", 8, len(A))
    A = rows[:, None] * A / unit
    K = ep.Polyhedron(A, A @ solution + rows * room, lower=solution - unit * below, upper=solution + unit * above)
    x0 = origin + (20 * dress.normal(size=n) if disguise == "start" else 0)
    return Disguised(f, K, x0, solution, unit)


def outcome(seed):
    """For the stress run: the group of problem, and the status or the fault."""
    kind, disguise = KINDS[seed % len(KINDS)], DISGUISES[seed // len(KINDS) % len(DISGUISES)]
    problem = disguised(seed, kind, disguise)
    with np.errstate(all="ignore"):
        result = ep.solve(problem.f, problem.K, problem.x0, max_iter=500)
    is_false = problem.error(result.x) > 1e-3 if result.success else result.status in ("infeasible", "no_solution")
    return "differences" if kind in ("values", "game") else "nonlinear", "false " * bool(is_false) + result.status.value

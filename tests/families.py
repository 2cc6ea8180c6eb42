"""Seeded families of hard problems. Each gives a function that takes the options of `solve` and returns a result."""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import stress
from problems import Pile

import equipoise as ep


def awkward(seed):
    """Of the stress run."""

    def solve(**options):
        rng, _, data = stress.generate(seed)
        return stress.solve_in_other_units(rng, data, **options)[0]

    return solve


def complementarity(seed):
    """Small whole numbers, not monotone."""
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 9)
    M, x = rng.integers(-3, 4, (n, n)), rng.integers(0, 3, n)
    return partial(ep.solve, ep.AffineVI(M, (x == 0) * rng.integers(0, 3, n) - M @ x), ep.Orthant(n))


def bimatrix(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(2, *[rng.integers(30, 70)] * 2))
    game = ep.BimatrixGame(A, B - rng.choice([0, 0.5, 1, 2]) * A)
    return partial(ep.solve, game, game.strategies)


def program(seed, rounding=None):
    """Sparse and degenerate, with data over many orders of magnitude. `rounding` seeds the costs' last bits."""
    rng = np.random.default_rng(seed)
    n, digits = rng.integers(40, 200), rng.uniform(1, 3)

    def spread(*shape):
        return 10 ** rng.uniform(-digits, digits, shape)

    A = sp.csr_array(rng.normal(size=(n // 2, n)) * spread(n // 2, n) * (rng.random((n // 2, n)) < 4 / n))
    x, curvature = np.maximum(rng.normal(size=n), 0) * spread(n), rng.random(n) < rng.choice([0, 0.1])
    cost = (x == 0) * rng.integers(0, 3, n) - curvature * x - A.T @ (rng.normal(size=n // 2) * spread(n // 2))
    if rounding is not None:
        cost *= 1 + np.finfo(float).eps * np.random.default_rng(rounding).integers(-1, 2, n)
    return partial(ep.solve, ep.AffineVI(sp.diags(1.0 * curvature), cost), ep.Polyhedron(A_eq=A, b_eq=A @ x, lower=0))


def equations(seed):
    """Sparse and indefinite, with little on the diagonal. Odd seeds are nonlinear."""
    rng = np.random.default_rng(seed)
    n, offsets = 2 * rng.integers(60, 200), (-3, -1, 0, 1, 3)
    M = sp.diags([rng.normal(size=n - abs(k)) * (1 if k else 1e-9) for k in offsets], offsets).tocsr()
    q = M @ rng.normal(size=n)
    f = ep.VI(lambda x: M @ (x + x**3) + q, lambda x: M @ sp.diags(1 + 3 * x**2)) if seed % 2 else ep.AffineVI(M, q)
    return partial(ep.solve, f, ep.Reals(n))


def new_data(seed):
    """A second solve, whose constants are a little different or in wholly other sizes."""
    rng = np.random.default_rng(seed)
    n = rng.choice([8, 30, 150])
    M = sp.diags([-1.0, 2.1, -0.7], [-1, 0, 1], (n, n)) * rng.choice([0, 1, 1])
    A, q = sp.random(n // 2, n, 3 / n, random_state=seed), rng.normal(size=n)
    K = [ep.Polyhedron(A, np.ones(n // 2), lower=-9, upper=9), ep.Ball(np.zeros(n), 2) & ep.Orthant(n)][seed % 2]
    later = q * 10 ** (rng.choice([0.01, 0.3, 12]) * rng.uniform(-1, 1, n))

    def solve(**options):
        solver = ep.Solver(ep.AffineVI(M, q), K, **options)
        solver.solve()
        solver.update(q=later)
        return solver.solve()

    return solve


def polynomial(seed):
    """Quadratic forces around a planted solution, on an orthant or on cones."""
    rng = np.random.default_rng(seed)
    n = 3 * rng.integers(1, 3)
    bend, M, center = rng.normal(size=(n, n, n)), rng.normal(size=(n, n)), np.tile([2, 1, 0.5], n // 3)
    f = ep.VI(
        lambda x: (M + bend @ (x - center)) @ (x - center),
        (lambda x: M + (bend + bend.transpose(0, 2, 1)) @ (x - center)) if seed % 3 else None,
    )
    K = ep.Product(*[ep.SecondOrderCone(3)] * (n // 3)) if seed % 4 == 0 else ep.Orthant(n)
    return partial(ep.solve, f, K, rng.uniform(0, 10, n))


def kinked(seed):
    """A black box with kinks, on a set whose projection needs a solver."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    root, q = rng.normal(size=(n, n)), 3 * rng.normal(size=n)
    S = root @ root.T / n + 0.1 * np.eye(n)
    f = ep.Minimization(lambda x: x @ S @ x / 2 + q @ x + abs(x).sum(), lambda x: S @ x + q + np.sign(x))
    K = [ep.Ball(np.ones(n), 1.5), ep.SecondOrderCone(n, 0.7), ep.Ball(np.zeros(n), 2) & ep.Simplex(n)][seed % 3]
    return partial(ep.solve, f, K, tol=1e-6)


def steep(seed):
    """Monotone, but far from Lipschitz on some planes, where it may also start."""
    rng = np.random.default_rng(seed)
    n, power = rng.integers(1, 4), rng.choice([0.02, 0.05, 0.1, 0.3])
    skew, center = rng.normal(size=(n, n)), rng.integers(0, 2, n)
    q = rng.normal(size=n) * rng.choice([0, 0.3, 1, 2], n)
    f = ep.VI(lambda x: np.sign(x - center) * abs(x - center) ** power + (skew - skew.T) @ (x - center) + q)
    x0 = np.where(rng.random(n) < 0.5, center, rng.uniform(0, 3, n))
    return partial(ep.solve, f, ep.ProjectionSet(n, lambda x: np.clip(x, 0, 3)), x0, tol=1e-6)


def logit(seed):
    """Firms set prices against a demand that fades, from prices far too high."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 8)
    quality, cost = rng.uniform(0, 3, (2, n))
    m = ep.Model()
    price = m.variable("price", n, lower=0, start=rng.uniform(3, 12))
    share = np.exp(quality - price) / (1 + np.exp(quality - price).sum())
    m.complement("margin", share * ((price - cost) * (1 - share) - 1), price)
    return m.solve


def quadratic(seed):
    """Small, strictly convex and badly conditioned, with many rows."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(20, 20)) * np.geomspace(1e-3, 1, 20)
    K = ep.Polyhedron(rng.normal(size=(40, 20)), rng.uniform(0.1, 1, 40))
    return partial(ep.solve, ep.AffineVI(root @ root.T, rng.normal(size=20)), K)


def lattice(seed):
    """A convex program on a box in three dimensions, whose factors would fill in, and whose signs rule out sweeps."""
    rng, n = np.random.default_rng(seed), 22**3
    line = sp.diags([1, 2.1, 1], [-1, 0, 1], (22, 22))
    M = sp.kronsum(sp.kronsum(line, line), line)
    return partial(ep.solve, ep.AffineVI(M, rng.normal(size=n)), ep.Box(np.zeros(n), 0.2))


def _network(seed):
    rng, side = np.random.default_rng(seed), 18
    step = sp.diags([-1.0, 1], [0, 1], shape=(side - 1, side))
    arrivals = sp.vstack([sp.kron(step, sp.identity(side)), sp.kron(sp.identity(side), step)]).T
    free, power = rng.uniform(1, 2, arrivals.shape[1]), rng.choice([4, 8])
    f = ep.VI(lambda x: free * (1 + x**power), lambda x: sp.diags(power * free * x ** (power - 1)))
    demand = np.r_[-1, np.zeros(side**2 - 2), 1] * 10 ** rng.uniform(0, 2)
    return f, ep.Polyhedron(A_eq=arrivals, b_eq=demand, lower=0), demand


def network(seed):
    """Congested routes across a grid."""
    return partial(ep.solve, *_network(seed)[:2])


def players(seed):
    """Two players whose losses have peaks and kinks."""
    rng, m = np.random.default_rng(seed), ep.Model()
    x = m.variable("x", 3, lower=-2, upper=3, start=rng.integers(0, 2))
    for name, own in ("first", slice(2)), ("second", slice(2, 3)):
        a, b, weights = rng.integers(-2, 3, (3, 3))
        m.player(name, x[own], minimize=weights @ np.stack([(a @ x - 1) ** 2, abs(b @ x), x.prod()]))
    return m.solve


def obstacle(seed):
    """A membrane over a rough obstacle, whose contact zone moves by one cell in each step on the active set."""
    rng, side = np.random.default_rng(seed), 120
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    bump = np.sin(np.linspace(0, rng.uniform(5, 12), side))
    floor = np.outer(bump, bump).ravel()
    return partial(ep.solve, ep.AffineVI(sp.kronsum(line, line), np.zeros(side**2)), ep.Box(floor, np.inf))


def zero_sum(seed):
    game = ep.MatrixGame(np.random.default_rng(seed).normal(size=(30, 30)))
    return partial(ep.solve, game, game.strategies)


def wells(seed):
    """One player whose loss has many peaks."""
    rng, m = np.random.default_rng(seed), ep.Model()
    x = m.variable("x", 12, start=rng.normal(size=12) / 10)
    m.player("chooser", x, minimize=np.cos(rng.normal(size=(12, 12)) @ x).sum() + (x @ x) / 20)
    return m.solve


def shares(seed):
    """A logit equilibrium of congested routes, in which some shares are tiny."""
    rng, m = np.random.default_rng(seed), ep.Model()
    n = rng.integers(3, 9)
    share = m.variable("share", n, lower=0, start=1 / n)
    cost = rng.uniform(0, 2, n) + rng.normal(size=(n, n)) @ share
    m.complement("choice", np.log(share) + rng.choice([10, 30, 100]) * cost, share)
    m.constraint("all", share.sum() == 1)
    return m.solve


def near_start(seed):
    """A start beside the solution of an affine problem."""
    rng = np.random.default_rng(seed)
    root, x = rng.normal(size=(40, 10)), np.maximum(rng.normal(size=40), 0)
    M = root @ root.T + np.triu(np.ones((40, 40)), 1) - np.tril(np.ones((40, 40)), -1)
    return partial(ep.solve, ep.AffineVI(M, (x == 0) - M @ x), ep.Orthant(40), x * rng.uniform(0.999, 1.001, 40))


def second_solve(f, K, change, **options):
    solver = ep.Solver(f, K, **options)
    solver.solve()
    change(solver)
    return solver.solve()


def drifting_function(seed):
    """A second solve of an ill-conditioned function without a Jacobian."""

    def solve(**options):
        rng = np.random.default_rng(seed)
        root, q = rng.normal(size=(40, 40)) * np.geomspace(1e-2, 1, 40), rng.normal(size=40)
        f = ep.VI(lambda x: root @ (root.T @ x) + np.tanh(x) / 100 + q)
        return second_solve(f, ep.Reals(40), lambda _: np.multiply(q, 1.001, out=q), **options)

    return solve


def drifting_cone(seed):
    """A second solve on a ball that bounds cut."""
    rng = np.random.default_rng(seed)
    skew, q = rng.normal(size=(30, 30)), rng.normal(size=30)
    f, K = ep.AffineVI(np.eye(30) + skew - skew.T, q), ep.Ball(0 * q, 0.3) & ep.Orthant(30)
    later = q + rng.normal(size=30) / 1000
    return partial(second_solve, f, K, lambda solver: solver.update(q=later))


def drifting_network(seed):
    """A second solve of `network`, with a little more demand."""
    f, K, demand = _network(seed)
    return partial(second_solve, f, K, lambda solver: solver.update(b_eq=1.01 * demand))


def contacts(seed):
    """Coulomb friction with redundant contacts."""
    pile = Pile(seed, 2.5, count=30)
    return partial(ep.solve, pile.problem(), pile.K)


def rivals(seed):
    """Two players whose losses have many peaks, and no potential."""
    rng, m = np.random.default_rng(seed), ep.Model()
    x = m.variable("x", (2, 8), start=rng.normal(size=(2, 8)) / 10)
    for own, other in (0, 1), (1, 0):
        waves = np.cos(rng.normal(size=(8, 8)) @ x[own]).sum()
        m.player(f"player {own}", x[own], minimize=waves + x[own] @ (x[own] + (1 + own) * x[other] / 4) / 20)
    return m.solve


def power_cones(seed):
    """A small operator that is not symmetric, on a ball of the 3-norm in power cones."""
    rng, x, t = np.random.default_rng(seed), cp.Variable(4), cp.Variable(4)
    skew = rng.normal(size=(4, 4))
    K = ep.from_cvxpy(x, [cp.PowCone3D(t, np.ones(4), x, 1 / 3), cp.sum(t) <= 1])
    return partial(ep.solve, ep.AffineVI(skew - skew.T, rng.normal(size=4)), K)


def mixture(seed):
    """A drum that splits a feed into vapour and liquid, with its equations in any order and of any sign. It starts
    empty, where the Jacobian is singular."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 5)
    liquid, vapour = rng.dirichlet(np.ones(n), 2)
    split, heat = rng.uniform(0.2, 0.8), rng.uniform(8, 16, n)
    m = ep.Model()
    z = m.variable("z", 2 * n + 3, start=np.r_[np.zeros(2 * n + 2), 2])
    x, y, (left, risen, temperature) = z[:n], z[n : 2 * n], z[2 * n :]
    equations = np.concatenate(
        [
            left * x + risen * y - ((1 - split) * liquid + split * vapour),
            y - x * vapour / liquid * np.exp(heat * (1 - 1 / temperature)),
            np.stack([x.sum() - 1, y.sum() - 1, risen + 0.3 * temperature - split - 0.3]),
        ]
    )
    m.complement("balance", rng.choice([-1, 1], 2 * n + 3) * equations[rng.permutation(2 * n + 3)], z)
    return m.solve

"""Bifunctions with kinks, stated as models: factor(x) · (⟨Mx + q, y − x⟩ + φ(y) − φ(x)), with a planted solution.

Each φ serves arrays and expressions alike, and comes with a subgradient at the solution s, where it often has a kink.
"""

import numpy as np

import equipoise as ep
from equipoise._verify.planted import PlantedProblem, plant_set


def twin_quadratics(rng, s):
    """As in Contreras' market, the two costs of a plant are equal, or differ only in their last digits."""
    a = rng.uniform(0.1, 2, s.size)
    b = a * (1 + rng.choice([0, 1e-15, 1e-7, 1e-3, 0.3], s.size))
    return lambda y: np.maximum(a * y**2, b * y**2).sum(), 2 * b * s


def quadratics(rng, s):
    count = rng.integers(2, 5)
    roots, slopes = rng.normal(size=(count, s.size, s.size)) / 2, rng.normal(size=(count, s.size))
    drop = rng.uniform(0, 1, count) * (rng.random(count) < 0.4) * (np.arange(count) > 0)
    shares = rng.dirichlet(np.ones(count)) * (drop == 0)

    def phi(y):
        return np.stack([((roots[k] @ (y - s)) ** 2).sum() + slopes[k] @ (y - s) - drop[k] for k in range(count)]).max()

    return phi, shares @ slopes / shares.sum()


def norm(order):
    def draw(rng, s):
        A = rng.normal(size=(rng.integers(1, s.size + 2), s.size))
        offset = rng.normal(size=len(A)) * (rng.random() < 0.5)
        if not offset.any():
            dual = rng.uniform(-1, 1, len(A)) / len(A)
        elif order == np.inf:
            dual = np.sign(offset) * (abs(offset) == abs(offset).max())
        else:
            dual = np.sign(offset) * (abs(offset) / np.linalg.norm(offset, order)) ** (order - 1)
        return lambda y: np.linalg.norm(A @ (y - s) + offset, order), dual @ A

    return draw


def hinges(rng, s):
    edge = s + rng.normal(size=s.size) * (rng.random(s.size) < 0.5)
    return lambda y: (np.maximum(y - edge, 0) ** 2).sum(), 2 * np.maximum(s - edge, 0)


def huber(rng, s):
    center = s + rng.choice([0, 1, -1, 0.5, 3], s.size)

    def phi(y):
        return np.where(abs(y - center) <= 1, (y - center) ** 2 / 2, abs(y - center) - 0.5).sum()

    return phi, np.clip(s - center, -1, 1)


def nested(rng, s):
    """A dead zone: max(‖y − s‖ − radius, 0) + max(|y − s|)."""
    radius = rng.choice([0, 0.5])
    return lambda y: np.maximum(np.linalg.norm(y - s) - radius, 0) + abs(y - s).max(), 0 * s


def soft_norm(rng, s):
    return lambda y: np.exp(abs(y - s) / 4).sum(), rng.uniform(-0.25, 0.25, s.size)


TERMS = {
    "twin quadratics": twin_quadratics,
    "quadratics": quadratics,
    "1-norm": norm(1),
    "2-norm": norm(2),
    "3-norm": norm(3),
    "max norm": norm(np.inf),
    "hinges": hinges,
    "huber": huber,
    "nested": nested,
    "soft norm": soft_norm,
}
SETS = ["reals", "box", "simplex", "polyhedron", "ball"]


def stated(seed, n, term, set_kind, fades):
    """The planted problem, and φ."""
    rng = np.random.default_rng(seed)
    K, solution, normal = plant_set(rng, n, set_kind)
    phi, subgradient = TERMS[term](rng, solution)
    root, skew = rng.normal(size=(2, n, n))
    M = (root @ root.T + skew - skew.T) / n + 0.2 * np.eye(n)
    q = -normal - subgradient - M @ solution
    m = ep.Model()
    x = m.variable("x", n, within=K)
    factor = np.exp(-(x @ x) / 4) if fades else 1
    m.bifunction("f", x, lambda y: factor * ((M @ x + q) @ (y - x) + phi(y) - phi(x)))
    c = None if fades else np.linalg.norm(M, 2) / 2
    return PlantedProblem(*m.problem(), solution, K.project(solution + 2 * rng.normal(size=n)), c), m

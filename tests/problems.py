"""Problems that several test files use."""

import numpy as np
import scipy.sparse as sp

import equipoise as ep

METHODS = ["auto", "extragradient", "linesearch"]


def paper_example(q=(1, -2, -1, 2, -1)):
    """The first example of Quoc and Muu: f, K, the start, and ‖P − Q‖."""
    P, Q = np.zeros((2, 5, 5))
    P[:2, :2], P[2:4, 2:4], P[4, 4] = [[3.1, 2], [2, 3.6]], [[3.5, 2], [2, 3.3]], 3
    Q[:2, :2], Q[2:4, 2:4], Q[4, 4] = [[1.6, 1], [1, 1.6]], [[1.5, 1], [1, 1.5]], 2
    K = ep.Polyhedron(A=-np.ones((1, 5)), b=[1], lower=-5, upper=5)
    return ep.QuadraticBifunction(P, Q, q), K, [1, 3, 1, 1, 2], np.linalg.norm(P - Q, 2)


def planted(n=8, seed=0):
    """M, q, the arguments of Polyhedron, and the unique solution, at which two rows and a bound are active."""
    rng = np.random.default_rng(seed)
    root, skew = rng.standard_normal((2, n, n))
    M, x = (root @ root.T + skew - skew.T) / n + 0.3 * np.eye(n), np.r_[1, rng.uniform(-0.8, 0.8, n - 1)]
    A, A_eq = rng.standard_normal((4, n)), rng.standard_normal((1, n))
    q = -M @ x - A.T @ [1, 0.5, 0, 0] - 0.7 * A_eq[0] - np.eye(n)[0]
    rows = {"A": A, "b": A @ x + [0, 0, 0.5, 1], "A_eq": A_eq, "b_eq": A_eq @ x}
    return M, q, rows | {"lower": -np.ones(n), "upper": np.ones(n)}, x


def membrane(side):
    """A sparse, unsymmetric obstacle problem: M, q and the floor."""
    line = sp.diags([-1.3, 2.3, -1.0], [-1, 0, 1], shape=(side, side))
    u, v = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    return sp.csr_array(sp.kronsum(line, line)), np.full(side**2, 8 / side**2), (0.3 - u**2 - v**2).ravel()


def oligopoly(x):
    """Marginal cost less marginal revenue of firms facing the price 100 / √(total output)."""
    with np.errstate(all="ignore"):
        return np.arange(1, x.size + 1) + np.sqrt(x) - 100 / np.sqrt(x.sum()) * (1 - x / (2 * x.sum()))


def complementarity_error(x, force, lower=0):
    return abs(np.minimum(x - lower, force)).max()


class Pile:
    """Contacts between bodies with fewer degrees of freedom than there are impulses."""

    def __init__(self, seed, slope, count=120):
        rng, self.slope = np.random.default_rng(seed), slope
        H = sp.random(3 * count, 2 * count, 2.5 / count, random_state=seed, data_rvs=lambda k: rng.normal(size=k))
        self.H, self.normal = H.toarray(), np.tile([1.0, 0, 0], count)
        self.q = self.H @ rng.normal(size=2 * count) + 0.1 * self.normal
        self.K = ep.Product(*[ep.SecondOrderCone(3, slope)] * count)

    def problem(self):
        W, q, heads = sp.csr_array(self.H @ self.H.T), self.q, np.flatnonzero(self.normal)
        tails = np.flatnonzero(self.normal == 0)

        def slip(r):
            tangent = (W @ r + q)[tails].reshape(-1, 2)
            return tangent, np.linalg.norm(tangent, axis=1)

        def jacobian(r):
            tangent, speed = slip(r)
            directions = (tangent / np.maximum(speed, 1e-300)[:, None]).ravel()
            return W + self.slope * sp.csr_array((directions, (heads.repeat(2), tails)), W.shape) @ W

        return ep.VI(lambda r: W @ r + q + self.slope * self.normal * slip(r)[1].repeat(3), jacobian)

    def error(self, r):
        u, r = (self.H @ (self.H.T @ r) + self.q).reshape(-1, 3), r.reshape(-1, 3)
        speed, limit = np.linalg.norm(u[:, 1:], axis=1), self.slope * r[:, 0]
        separation = abs(np.minimum(r[:, 0], u[:, 0])).max()
        resistance = abs(r[:, 1:] * speed[:, None] + limit[:, None] * u[:, 1:]).max()
        return max(separation, resistance, (np.linalg.norm(r[:, 1:], axis=1) - limit).max())

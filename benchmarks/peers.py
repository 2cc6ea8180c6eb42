"""What users would run in place of equipoise."""

from __future__ import annotations

from collections.abc import Callable

import clarabel
import daqp
import numpy as np
import scipy.sparse as sp
from models import Array, Dense
from scipy.sparse.linalg import splu

QPSolver = Callable[[Array], Array]


def daqp_workspace(hessian: Array, model: Dense, is_avi: bool = False) -> QPSolver:
    workspace = daqp.Model()
    workspace.setup(hessian, model.q, *model.daqp_constraints(), is_avi=is_avi)
    if not is_avi:
        workspace.settings = {"primal_tol": 1e-11}

    def solve(linear: Array) -> Array:
        workspace.update(f=linear)
        return workspace.solve()[0]

    return solve


def clarabel_workspace(hessian: Array, model: Dense) -> QPSolver:
    identity, settings = sp.identity(len(hessian)), clarabel.DefaultSettings()
    settings.verbose = False
    rows = sp.vstack([identity, -identity, sp.csc_matrix(model.A)], format="csc")
    limits = np.concatenate([np.full(2 * len(hessian), model.bound), model.b])
    cones = [clarabel.NonnegativeConeT(len(limits))]
    workspace = clarabel.DefaultSolver(sp.triu(hessian, format="csc"), model.q, rows, limits, cones, settings)

    def solve(linear: Array) -> Array:
        workspace.update(q=linear)
        return np.asarray(workspace.solve().x)

    return solve


def extragradient_loop(workspace: Callable[[Array, Dense], QPSolver], model: Dense, Q: Array, rho: float) -> Array:
    """Algorithm 1 in NumPy around a QP solver that is set up once."""
    minimize, coupling = workspace(np.identity(len(Q)) + 2 * rho * Q, model), rho * (model.M - 2 * Q)
    x, constant = np.zeros(len(Q)), rho * model.q
    for _ in range(10_000):
        trial = minimize(coupling @ x + constant - x)
        if np.linalg.norm(trial - x) <= 1e-8:
            break
        x = minimize(coupling @ trial + constant - x)
    return x


def active_set_loop(M: Array, q: Array, floor: Array) -> Array:
    """The primal-dual active-set method around SciPy's sparse LU."""
    x, is_free = np.maximum(floor, 0), np.zeros(0, bool)
    while not np.array_equal(is_free, is_free := M @ x + q <= x - floor):
        x, rows = floor * ~is_free, M[is_free]
        x[is_free] = -splu(rows[:, is_free].tocsc(), permc_spec="MMD_AT_PLUS_A").solve(rows @ x + q[is_free])
    return x

"""What users would run in place of equipoise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import clarabel
import daqp
import numpy as np
import piqp
import scipy.sparse as sp
from models import Array, Dense, Program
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


def piqp_workspace(program: Program) -> Callable[[], Any]:
    """A call that sets PIQP up. The data are converted beforehand."""
    P, A, A_eq = map(sp.csc_matrix, (program.P, program.A, program.A_eq))
    floor = np.full(len(program.b), -np.inf)

    def set_up() -> Any:
        workspace = piqp.SparseSolver()
        workspace.setup(P, program.q, A_eq, program.b_eq, A, floor, program.b, program.lower, program.upper)
        return workspace

    return set_up


def piqp_answer(workspace: Any) -> Array:
    return np.array(workspace.result.x) if workspace.solve() == piqp.PIQP_SOLVED else None


def sparse_solvers(program: Program) -> dict[str, Callable[[], Array]]:
    """Calls that return x, or None where the solver reports a failure."""
    identity, settings = sp.identity(len(program.q), format="csr"), clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    limits = np.concatenate([program.b_eq, program.b, program.upper, -program.lower])
    rows = sp.vstack([program.A_eq, program.A, identity, -identity], format="csr")[np.isfinite(limits)].tocsc()
    cones = [clarabel.ZeroConeT(len(program.b_eq)), clarabel.NonnegativeConeT(rows.shape[0] - len(program.b_eq))]
    data = sp.triu(program.P, format="csc"), program.q, rows, limits[np.isfinite(limits)], cones, settings
    set_up = piqp_workspace(program)

    def by_clarabel() -> Array:
        solution = clarabel.DefaultSolver(*data).solve()
        return np.array(solution.x) if str(solution.status) == "Solved" else None

    return {"PIQP": lambda: piqp_answer(set_up()), "Clarabel": by_clarabel}

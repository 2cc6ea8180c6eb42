"""Each stage and phase of the default method earns its place: some problems fail, or take twice the iterations, when
the private option `_without` switches it off."""

import re
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import families
import numpy as np
import pytest

import equipoise as ep

LIMIT = 1000


class Need(NamedTuple):
    stage: str
    family: str
    seeds: tuple = (0, 1, 2)
    stand_ins: tuple = ()
    """What is off in both runs, because it would take over in about as many iterations, though dearer ones."""


NEEDS = [
    # Stages for players.
    Need("descent", "wells", (3, 6, 7, 8)),
    Need("responses", "rivals", stand_ins=("semismooth", "linearized", "flow", "least squares")),
    # Stages for affine operators.
    Need("dual active set", "quadratic"),
    Need("own start", "near_start", (0, 3)),
    Need("engine", "program", (0, 3, 4)),
    Need("rescaled", "new_data", (65, 187, 233, 357)),
    Need("proof", "awkward", (234, 1034, 1094, 1535)),
    Need("persist", "complementarity", (3, 17, 32)),
    Need("polish", "quadratic", (2, 4, 5), stand_ins=("dual active set", "engine", "persist", "least squares")),
    # Stages for nonlinear operators.
    Need("friction", "contacts", stand_ins=("linearized",)),
    Need("old jacobian", "drifting_function"),
    Need("warm interior", "drifting_network", (2, 9)),
    Need("semismooth", "polynomial", (5, 34, 41, 43)),
    Need("geometric", "shares", (40, 76, 122, 141), stand_ins=("least squares",)),
    Need("quasi-newton", "steep", (4, 5, 15)),
    Need("interior", "network", (0, 2, 3), stand_ins=("linearized",)),
    Need("linearized", "polynomial", (4, 8, 16)),
    Need("flow", "logit", (0, 2, 3)),
    Need("least squares", "mixture", (1, 2, 3, 5, 6)),
    # Parts of the plan.
    Need("between", "steep", (15, 45)),
    Need("restarts", "polynomial", (103, 143, 228, 256)),
    # Phases of the engine.
    Need("active set", "near_start", (0, 3)),
    Need("warm interior", "program", (21, 82)),
    Need("warm smoothing", "drifting_cone"),
    Need("game", "zero_sum"),
    Need("origin", "complementarity", (20, 259, 422)),
    Need("splitting", "complementarity", (100, 275, 340)),
    Need("gradient", "lattice", (0,)),
    Need("sweeps", "obstacle", (0,)),
    Need("equations", "equations", (6, 10)),
    Need("interior", "complementarity", (9, 25, 30)),
    Need("long game", "bimatrix", (0, 1, 4)),
    Need("clarabel", "program", (21, 82)),
    Need("smoothing", "power_cones", stand_ins=("persist", "polish")),
    Need("branching", "complementarity", (184, 586, 594), stand_ins=("least squares",)),
]
SETTLED = ("solved", "infeasible", "no_solution")


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::equipoise.ConvergenceWarning")
@pytest.mark.parametrize("need", NEEDS, ids=lambda need: f"{need.stage} on {need.family}")
def test_problems_need(need):
    """The last bits differ between processors, and can decide a hard problem. So half of the seeds suffice."""

    def is_needed(seed):
        solve = getattr(families, need.family)(seed)
        usual = solve(max_iter=LIMIT, _without=list(need.stand_ins))
        if usual.status not in SETTLED:
            return False
        without = solve(max_iter=2 * usual.iterations + 1, _without=[need.stage, *need.stand_ins])
        return without.status not in SETTLED

    assert 2 * sum(map(is_needed, need.seeds)) >= len(need.seeds)


def test_every_stage_and_phase_of_the_manual_is_needed():
    manual = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
    tables = re.findall(r"^\| (?:Stage|Phase) \|.*?\n\n", manual, re.MULTILINE | re.DOTALL)
    described = set(re.findall(r"^\| `(.+?)` \|", "".join(tables), re.MULTILINE))
    assert described == {need.stage for need in NEEDS} - {"between", "restarts", "branching"}


# Safeguards inside a stage, which have no switch, each with a problem that once failed for the lack of it.
SAFEGUARDS = {
    "refining a close point": ("program", 94),
    "zeros for noise in an exact point": ("new_data", 21),
    "clarabel for subproblems": ("kinked", 64),
    "Lemke's path": ("awkward", 2319),
    "a path with a missing label": ("awkward", 998),
    "scattered starts in the engine": ("complementarity", 507),
    "refining the end of a path": ("polynomial", 305),
    "a projected step from a point at rest": ("kinked", 100),
    "line-search steps": ("steep", 150),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_a_hard_problem_is_solved_by(safeguard):
    family, seed = SAFEGUARDS[safeguard]
    assert getattr(families, family)(seed)(max_iter=LIMIT).success


@pytest.mark.parametrize("seed", [140, 182])
def test_damped_steps_take_over_where_newton_steps_fail(seed):
    """Without damping from the first step on, these need the fallbacks and over 100 iterations."""
    assert families.polynomial(seed)(max_iter=60).success


@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
def test_unstable_factors_need_more_regularization():
    """The last bits decide whether the factors are unstable, and how long the finish takes, so several are tried."""
    assert sum(families.program(3790, rounding)(max_iter=LIMIT).success for rounding in range(10)) >= 8


def test_a_proof_on_exponential_cones_needs_smoothing():
    x = cp.Variable(2)
    K = ep.from_cvxpy(x, [cp.exp(x[0]) <= x[1], x[1] <= x[0]])
    with pytest.warns(ep.ConvergenceWarning, match="infeasible"):
        ep.solve(ep.AffineVI([[1, 1], [-1, 1]], [0, 0]), K, max_iter=200)


def test_a_large_network_needs_no_subproblems_beside_one_interior_path(capsys):
    assert families.network(11)(verbose=True).success
    assert {line.split()[-1] for line in capsys.readouterr().out.splitlines()[1:-1]} == {"interior"}


def test_small_changes_need_no_new_jacobian():
    cost, demand, calls = np.arange(10) / 9, np.array(50.0), []
    f = ep.VI(
        lambda x: cost + x**1.2 - demand / x.sum(),
        lambda x: calls.append(x) or np.diag(1.2 * x**0.2) + demand / x.sum() ** 2,
    )
    solver = ep.Solver(f, ep.Orthant(10))
    solver.solve(np.ones(10))
    calls.clear()
    for _ in range(20):
        demand *= 1.0001
        assert solver.solve().success
    assert len(calls) <= 2


def test_a_models_subproblems_take_newton_steps():
    rng, m = np.random.default_rng(0), ep.Model()
    x, q, S = m.variable("x", 12, lower=-1, upper=1), rng.normal(size=12), rng.normal(size=(12, 12))
    force = x + (S - S.T) @ x / 4 + q
    m.bifunction("f", x, lambda y: force @ (y - x) + (np.exp(S @ y) - np.exp(S @ x)).sum())
    assert m.solve(method="extragradient", tol=1e-6).evaluations < 1000


def test_a_bundle_on_an_ellipsoid_solves_its_subproblems_until_rounding_hides_the_decrease():
    rng = np.random.default_rng(13)
    n = rng.integers(2, 9)
    (root, skew), q = rng.normal(size=(2, n, n)), 3 * rng.normal(size=n)
    M = root @ root.T / n + (skew - skew.T) + 0.1 * np.eye(n)
    S = (M + M.T) / 2
    f = ep.Minimization(lambda x: x @ S @ x / 2 + q @ x + abs(x).sum(), lambda x: S @ x + q + np.sign(x))
    K = ep.Ellipsoid(root @ root.T + np.eye(n), np.zeros(n))
    with pytest.warns(ep.ConvergenceWarning, match="rounding hides the decrease"):
        found = ep.solve(f, K, method="linesearch", tol=1e-12).x
    assert abs(found - ep.solve(ep.AffineVI(S, q) + ep.L1Norm(1.0), K).x).max() < 1e-5

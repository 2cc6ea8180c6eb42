"""Each stage, phase and retry of the default method has a problem here that fails without it, or else a test that
names it. Those that most problems need, such as the engine's interior steps, are left to the other tests."""

import cvxpy as cp
import families
import numpy as np
import pytest

import equipoise as ep

# What is needed: the family, the seed, and a limit on the iterations that is well below what it takes without.
NEEDS = {
    "dual active set": ("quadratic", 4, 2),
    "rescaled": ("new_data", 233, 300),
    "refining a close point": ("program", 94, 200),
    "zeros for noise in an exact point": ("new_data", 21, 200),
    "origin": ("complementarity", 259, 2),
    "splitting": ("complementarity", 340, 20),
    "gradient": ("lattice", 1, 3),
    "equations": ("equations", 22, 2),
    "warm interior": ("program", 21, 100),
    "clarabel": ("program", 575, 120),
    "clarabel for subproblems": ("kinked", 64, 150),
    "long game": ("bimatrix", 52, 50),
    "Lemke's path": ("awkward", 2319, 100),
    "a path with a missing label": ("awkward", 998, 100),
    "scattered starts in the engine": ("complementarity", 507, 100),
    "semismooth": ("logit", 40, 30),
    "Fischer's direction": ("polynomial", 122, 50),
    "linearized": ("equations", 29, 20),
    "flow": ("logit", 37, 350),
    "centered": ("polynomial", 825, 250),
    "refining the end of a path": ("polynomial", 305, 115),
    "a projected step from a point at rest": ("kinked", 100, 14),
    "quasi-newton between the paper's steps": ("steep", 15, 250),
    "linearized between the paper's steps": ("players", 169, 100),
    "line-search steps": ("steep", 150, 600),
    "flow and linearized from another start": ("players", 431, 300),
    "centered from another start": ("polynomial", 725, 310),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("need", NEEDS)
def test_a_problem_that_needs(need):
    family, seed, max_iter = NEEDS[need]
    assert getattr(families, family)(seed)(max_iter=max_iter).success


def test_a_narrow_conflict_needs_a_projected_proof():
    with pytest.warns(ep.ConvergenceWarning, match="infeasible"):
        families.awkward(1034)(max_iter=150)


def test_unstable_factors_need_more_regularization():
    """The last bits decide whether the factors are unstable, so several are tried."""
    assert all(families.program(3790, rounding)(max_iter=300).success for rounding in range(10))


def test_a_proof_on_exponential_cones_needs_smoothing():
    x = cp.Variable(2)
    K = ep.from_cvxpy(x, [cp.exp(x[0]) <= x[1], x[1] <= x[0]])
    with pytest.warns(ep.ConvergenceWarning, match="infeasible"):
        ep.solve(ep.AffineVI([[1, 1], [-1, 1]], [0, 0]), K, max_iter=200)


def test_a_small_change_on_a_cone_needs_only_warm_smoothing(capsys):
    rng = np.random.default_rng(0)
    skew, q = rng.normal(size=(30, 30)), rng.normal(size=30)
    solver = ep.Solver(ep.AffineVI(np.eye(30) + skew - skew.T, q), ep.Ball(0 * q, 0.3) & ep.Orthant(30), verbose=True)
    cold = solver.solve()
    capsys.readouterr()
    solver.update(q=q + rng.normal(size=30) / 1000)
    warm = solver.solve()
    assert warm.success and warm.iterations < cold.iterations
    assert "warm smoothing" in capsys.readouterr().out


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

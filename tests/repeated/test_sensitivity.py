"""derivative and adjoint, against finite differences."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import METHODS, planted

import equipoise as ep

M, q, ROWS, SOLUTION = planted()
BIFUNCTIONS = {
    "dense": lambda q: ep.AffineVI(M, q),
    "sparse": lambda q: ep.AffineVI(sp.csr_array(M), q),
    "quadratic": lambda q: ep.QuadraticBifunction(M - 0.1 * np.eye(8), 0.1 * np.eye(8), q),
    "function": lambda q: ep.VI(lambda x: M @ x + q + 0.1 * x**3),
    "jacobian": lambda q: ep.VI(lambda x: M @ x + q + 0.1 * x**3, lambda x: M + np.diag(0.3 * x**2)),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", BIFUNCTIONS)
def test_against_finite_differences(name, method):
    rng = np.random.default_rng(0)
    change, weights = {"q": rng.normal(size=8), "b": rng.normal(size=4), "b_eq": rng.normal(size=1)}, rng.normal(size=8)

    def solution(t):
        K = ep.Polyhedron(**ROWS | {key: ROWS[key] + t * change[key] for key in ("b", "b_eq")})
        return ep.solve(BIFUNCTIONS[name](q + t * change["q"]), K, tol=1e-12).x

    solver = ep.Solver(BIFUNCTIONS[name](q), ep.Polyhedron(**ROWS), method=method)
    solver.solve()
    dx, gradient = solver.derivative(**change), solver.adjoint(weights)
    assert_allclose(dx, (solution(1e-4) - solution(-1e-4)) / 2e-4, atol=1e-5)
    assert sum(getattr(gradient, key) @ value for key, value in change.items()) == pytest.approx(weights @ dx)


def test_after_a_change_of_the_active_set():
    solver = ep.Solver(ep.AffineVI([[2, 1], [0, 4]], [1, -4]), ep.Orthant(2))
    solver.solve()
    assert_allclose(solver.adjoint([1, 1]).q, [0, -0.25])
    solver.update(q=[-3, -4])
    with pytest.raises(ValueError, match="solve"):
        solver.derivative(q=[1, 1])
    solver.solve()
    assert_allclose(solver.adjoint([1, 1]).q, [-0.5, -0.125])


@pytest.mark.parametrize(
    ("f", "K", "word"),
    [
        (ep.AffineVI(np.eye(2), [0, -1]), ep.Orthant(2), "degenerate"),
        (ep.AffineVI(np.eye(2), [-1, -1]), ep.Polyhedron([[1, 1]], [2]), "degenerate"),
        (ep.AffineVI(np.ones((2, 2)), [-1, -1]), ep.Reals(2), "not unique"),
        (ep.AffineVI(np.zeros((2, 2)), [1, 1]), ep.Simplex(2), "degenerate|not unique"),
        (ep.AffineVI(np.eye(2), [-0.6, -0.8]), ep.Ball([0, 0], 1), "degenerate"),
    ],
)
def test_doubtful_derivatives_warn(f, K, word):
    solver = ep.Solver(f, K)
    solver.solve()
    for call in lambda: solver.derivative(q=[1, 0]), lambda: solver.adjoint([1, 0]):
        with pytest.warns(ep.SensitivityWarning, match=word):
            call()


def on_ball(x):
    return x / max(1, np.linalg.norm(x))


@pytest.mark.parametrize("name", ["dense", "jacobian"])
@pytest.mark.parametrize(
    ("terms", "K"),
    [
        ([], ep.Ball(np.zeros(8), 0.3)),
        ([], ep.SecondOrderCone(8) & ep.Polyhedron([-np.ones(8)], [-1])),
        ([], ep.Ellipsoid(np.diag(np.arange(1.0, 9)), np.ones(8))),
        ([], ep.ProjectionSet(8, on_ball)),
        ([ep.L1Norm(1)], ep.Reals(8)),
        ([ep.L2Norm(0.3), ep.MaxAffine(np.eye(8), np.zeros(8))], ep.Polyhedron(**ROWS)),
    ],
)
def test_curved_sets_and_terms(name, terms, K):
    change = np.random.default_rng(0).normal(size=8)
    solver, *sides = (ep.Solver(sum(terms, BIFUNCTIONS[name](q + t * change)), K, tol=1e-10) for t in (0, 1e-4, -1e-4))
    solver.solve()
    dx = solver.derivative(q=change)
    assert_allclose(dx, (sides[0].solve().x - sides[1].solve().x) / 2e-4, atol=1e-4)
    assert solver.adjoint(np.ones(8)).q @ change == pytest.approx(dx.sum(), abs=1e-6)


@pytest.mark.parametrize("history", [False, True])
def test_a_derivative_belongs_to_the_last_solution(history):
    solver = ep.Solver(ep.AffineVI([[-2]], [1]), ep.Box([0], 1), history=history)
    assert [solver.solve([start]).x[0] for start in (0.95, 0.5)] == [1, 0.5]
    assert_allclose(solver.derivative(q=[1]), [0.5])


def test_a_derivative_after_a_batch_warns():
    solver = ep.Solver(ep.AffineVI(np.eye(1), [-1]), ep.Orthant(1))
    solver.solve()
    solver.solve_batch(q=[[1]])
    with pytest.warns(ep.AfterBatchWarning, match="batch"):
        assert_allclose(solver.adjoint([1]).q, [-1])


def test_a_derivative_by_differences_is_right_or_warns():
    solver = ep.Solver(ep.VI(lambda x: np.arctan(3 * (x - 1e6))), ep.Reals(1))
    solver.solve([1e6])
    assert_allclose(solver.derivative(q=[1]), [-1 / 3], rtol=1e-4)
    solver = ep.Solver(ep.VI(lambda x: np.cbrt(x - 1)), ep.Reals(1))
    solver.solve([1])
    with pytest.warns(ep.SensitivityWarning, match="differences"):
        solver.derivative(q=[1])


@pytest.mark.parametrize("seed", [1, 4])
def test_a_derivative_on_cones_keeps_its_digits_under_an_ill_conditioned_operator(seed):
    def projected(z):
        head, tail = z.reshape(-1, 3)[:, :1], z.reshape(-1, 3)[:, 1:]
        length = np.sqrt((tail * tail).sum(axis=1, keepdims=True))
        on_side = (head + length) / 2 * np.c_[np.ones(len(head)), tail / length]
        return np.where(length.real <= head.real, z.reshape(-1, 3), on_side * (length.real > -head.real)).ravel()

    rng = np.random.default_rng(seed)
    slopes, z, dz = 1e5 ** -rng.random(6), rng.normal(size=6), rng.normal(size=6)
    x = projected(z + 1e-30j * dz)
    q = x - (z + 1e-30j * dz) - slopes * x
    K = ep.Product(ep.SecondOrderCone(3), ep.SecondOrderCone(3))
    solver = ep.Solver(ep.AffineVI(np.diag(slopes), q.real), K, tol=1e-11)
    assert solver.solve().success
    assert_allclose(solver.derivative(q=q.imag * 1e30), x.imag * 1e30, atol=1e-6)

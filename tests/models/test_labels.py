"""pandas objects are matched by label."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import equipoise as ep

GOODS = ["oil", "gas", "coal"]
M = pd.DataFrame([[2.0, 1, 0], [-1, 3, 0], [0, 1, 4]], GOODS, GOODS)
q, upper = pd.Series([-4.0, -9, -30], GOODS), pd.Series([5.0, 2, 6], GOODS)
A, b = pd.DataFrame([[1.0, 0, 1], [0, 1, 0]], ["total", "pipe"], GOODS), pd.Series({"total": 6.5, "pipe": 9})
RIGHT = ep.solve(ep.AffineVI(M.values, q.values), ep.Polyhedron(A.values, b.values, upper=upper.values)).x


def test_data_bounds_and_rows_in_any_order():
    f, K = ep.AffineVI(M.iloc[::-1], q[::-1]), ep.Polyhedron(A.iloc[:, [1, 2, 0]], b[::-1], upper=upper[::-1])
    for f_, K_ in (f, K), pickle.loads(pickle.dumps((f, K))), (f, ep.Box(-99, upper[::-1]) & ep.Polyhedron(A, b)):
        assert_allclose(ep.solve(f_, K_).x, RIGHT)
    assert ep.certify(f, K, pd.Series(RIGHT, GOODS)[::-1]).residual < 1e-12


def test_equations_with_names_of_their_own():
    names = ["first", "second", "third"]
    f = ep.AffineVI(M.set_axis(names), q.set_axis(names)[::-1])
    assert_allclose(ep.solve(f, ep.Polyhedron(A, b, upper=upper)).x, RIGHT)


def test_terms_and_products():
    weights = pd.Series([0.0, 1, 2], GOODS)
    expected = ep.solve(ep.AffineVI(M.values, q.values) + ep.L1Norm(weights.values), ep.Box(0, upper.values)).x
    K = ep.Product(ep.Box(0, upper[["gas", "oil"]]), ep.Box([0], 6))
    assert_allclose(ep.solve(ep.AffineVI(M, q) + ep.L1Norm(weights[::-1]), K).x, expected, atol=1e-9)


def test_updates_batches_and_sensitivities():
    solver = ep.Solver(ep.AffineVI(M, 0 * q), ep.Polyhedron(A, b + 1))
    solver.update(q=q[::-1], b=b[::-1], upper=upper[::-1])
    assert_allclose(solver.solve().x, RIGHT)
    assert_allclose(solver.derivative(q=q[::-1]), solver.derivative(q=q.values))
    assert_allclose(solver.solve_batch(q=pd.DataFrame([q[::-1]] * 2)).x, [RIGHT] * 2)
    solver.update(f=ep.AffineVI(M.iloc[::-1, ::-1], q))
    assert_allclose(solver.solve().x, RIGHT)


def test_other_labels_go_by_position_and_a_partial_overlap_warns(recwarn):
    plain = np.linalg.solve(M, -q)
    assert_allclose(ep.solve(ep.AffineVI(M, q.reset_index(drop=True)), ep.Reals(3)).x, plain)
    assert not recwarn
    with pytest.warns(UserWarning, match="q has labels such as 'wind'"):
        f = ep.AffineVI(M, q.set_axis(["gas", "oil", "wind"]))
    assert_allclose(ep.solve(f, ep.Reals(3)).x, plain)

"""Stored problems, results and solvers."""

import copy
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_equal
from problems import planted
from scipy.stats import norm

import equipoise as ep

M, q, ROWS, SOLUTION = planted()
I2, X, Y = np.eye(2), np.array([0.5, 2.0]), np.array([1.0, -1])


def specimens():
    """One of everything that can be stored."""
    solver = ep.Solver(ep.AffineVI(sp.csr_array(M), -q), ep.Polyhedron(**ROWS | {"b": ROWS["b"] + 1}), tol=1e-9)
    solver.update(q=q, b=ROWS["b"])
    solver.solve()
    affine = ep.AffineVI(I2, X)
    terms = (
        ep.L1Norm(X),
        ep.L2Norm(1),
        ep.MaxAffine(I2, X),
        ep.MaxQuadratic([I2], [X], [1]),
        ep.ConvexTerm(sum, np.sign),
    )
    gradient = solver.adjoint(q)
    batch = solver.solve_batch(q=[q])
    solver.solve()
    return {
        "bifunctions": [
            *(ep.QuadraticBifunction(I2, I2, X), ep.QuadraticBifunction(np.exp, I2, X), ep.VI(np.exp)),
            *(ep.SetValuedVI(np.exp), ep.FixedPoint(np.cos), ep.Minimization(sum), ep.Bifunction(np.dot)),
            *(ep.NashGame([1, 1], [sum, max]), ep.QuadraticGame([1, 1], [I2, I2], I2), ep.SaddlePoint([1, 1], np.dot)),
            *(ep.MatrixGame([[3]]), sum(terms, affine)),
        ],
        "sets": [
            *(ep.Reals(2), ep.Orthant(2), ep.Box(0, [1, 1]), ep.Simplex(2, 3), ep.Ball(Y, 1), ep.Ellipsoid(2 * I2, Y)),
            *(ep.SecondOrderCone(2), ep.ProjectionSet(2, np.abs), ep.Product(ep.Reals(1), ep.Simplex(1))),
            *(ep.Simplex(2) & ep.Ball([1, 0], 1), ep.Polyhedron(np.zeros((0, 2)), [], upper=1)),
        ],
        "solver": solver,
        "result": ep.solve(ep.AffineVI(M, q), ep.Polyhedron(**ROWS), method="linesearch", history=True, tol=1e-2),
        "records": [
            batch,
            gradient,
            ep.certify(affine, ep.Reals(2), X),
            ep.Status.STALLED,
        ],
        "assumptions": ep.check_assumptions(ep.AffineVI(-I2, X), ep.Reals(2)),
    }


def assert_works_like_the_original(loaded):
    original = specimens()
    for name, observe in ("bifunctions", lambda f: f(X, Y)), ("sets", lambda K: K.project(X)):
        for stored, fresh in zip(loaded[name], original[name], strict=True):
            assert repr(stored) == repr(fresh)
            assert_allclose(observe(stored), observe(fresh))
    assert_allclose(loaded["solver"].derivative(q=q), original["solver"].derivative(q=q), atol=1e-9)
    assert_allclose(loaded["solver"].solve().x, SOLUTION)
    result = loaded["result"]
    assert result.status is ep.Status.SOLVED
    assert_equal(result.history.x[-1], result.x)
    assert (len(result.history.sigma), len(result.multipliers.ineq)) == (result.iterations, 4)
    batch, gradient, certificate, status = loaded["records"]
    assert_allclose([*batch.x[0], *gradient.b], [*SOLUTION, *original["records"][1].b], atol=1e-9)
    assert (certificate.infeasibility, status, loaded["assumptions"].monotone.holds) == (0, "stalled", False)


@pytest.mark.parametrize("round_trip", [lambda value: pickle.loads(pickle.dumps(value)), copy.deepcopy])
def test_round_trips(round_trip):
    assert_works_like_the_original(round_trip(specimens()))


def test_format_1_still_opens():
    assert_works_like_the_original(pickle.loads((Path(__file__).parent / "format_1.pickle").read_bytes()))


def test_pickles_are_plain_data():
    names = {name for opcode, name, _ in pickletools.genops(pickle.dumps(specimens(), 2)) if opcode.name == "GLOBAL"}
    assert {name for name in names if name.startswith(("equipoise", "scipy"))} == {"equipoise._stored restore"}


def test_a_later_format_is_refused():
    restore, (version, *rest) = ep.Reals(2).__reduce__()
    with pytest.raises(ValueError, match="upgrade"):
        restore(version + 1, *rest)


def test_format_3_still_opens():
    """A solver, at rest, for a state that taxes a seller whose sales are the normal distribution of the margin."""
    solver = pickle.loads((Path(__file__).parent / "format_3.pickle").read_bytes())
    margin = solver.solve()["value"] - solver.solve()["tax"]
    assert solver.solve()["tax"] == pytest.approx(norm.cdf(margin) / norm.pdf(margin))


def test_format_4_still_opens():
    """A solver with `atol`, its unfinished result with a history, and a certificate, all for x³ = 8 from x = 1."""
    solver, result, certificate = pickle.loads((Path(__file__).parent / "format_4.pickle").read_bytes())
    assert result.error == result.history.error[-1] == pytest.approx(abs(result["x"] ** 3 - 8))
    assert certificate.error == 7
    assert solver.solve([2.0001], max_iter=0).success


def test_earlier_formats_have_no_error():
    loaded = pickle.loads((Path(__file__).parent / "format_1.pickle").read_bytes())
    assert np.isnan([loaded["result"].error, loaded["records"][2].error]).all()
    assert loaded["result"].history.error is None

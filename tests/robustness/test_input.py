"""Input as users hold it, and bad input."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import planted

import equipoise as ep

M, q, ROWS, SOLUTION = planted()
f, K, I2 = ep.AffineVI(M, q), ep.Polyhedron(**ROWS), np.eye(2)


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


def halves(A):
    """Unsorted, with every entry stored twice."""
    rows, cols = (np.tile(indices[::-1], 2) for indices in np.nonzero(A))
    return sp.coo_array((A[rows, cols] / 2, (rows, cols)), A.shape)


def untidy_columns(A):
    indices = np.tile(np.arange(len(A))[::-1], 2 * A.shape[1])
    return sp.csc_array(
        (np.tile(A.T[:, ::-1] / 2, 2).ravel(), indices, 2 * len(A) * np.arange(A.shape[1] + 1)), A.shape
    )


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape)


FORMS = [np.ndarray.tolist, read_only, unaligned, lambda a: a.astype(">f8"), lambda a: a.astype(object)]
FORMS += [lambda a: np.repeat(a, 2, axis=-1)[..., ::2], lambda a: a[::-1].copy()[::-1], np.ma.masked_array]
SPARSE = [
    getattr(sp, f"{name}_{kind}")
    for name in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for kind in ("array", "matrix")
]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("form", [*FORMS, *SPARSE, np.asfortranarray, np.matrix, pd.DataFrame, halves, untidy_columns])
def test_forms_of_matrices(form):
    own_set = ep.Polyhedron(**ROWS | {name: form(ROWS[name]) for name in ("A", "A_eq")})
    Q = 0.1 * np.eye(8) + 0.01
    for own in (
        ep.AffineVI(form(M), q),
        ep.QuadraticBifunction(form(M - Q), form(Q), q),
        ep.VI(lambda x: M @ x + q, lambda x: form(M)),
    ):
        assert_allclose(ep.solve(own, own_set).x, SOLUTION, atol=1e-9)


@pytest.mark.parametrize(
    "form",
    [
        *FORMS,
        tuple,
        pd.Series,
        pd.DataFrame,
        lambda a: a[:, None],
        lambda a: a[None],
        lambda a: sp.csc_array(a[:, None]),
    ],
)
def test_forms_of_vectors(form):
    own_set = ep.Polyhedron(**ROWS | {name: form(ROWS[name]) for name in ("b", "b_eq", "lower", "upper")})
    solver = ep.Solver(ep.AffineVI(M, form(-q)), own_set)
    solver.update(q=form(q))
    assert_allclose(solver.solve(form(q)).x, SOLUTION, atol=1e-9)
    assert_allclose(ep.solve(ep.VI(lambda x: form(M @ x + q)), K).x, SOLUTION, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.int64, np.float32])
def test_number_types(dtype):
    doubled = sp.coo_array((np.array([100, 100, 100], dtype), ([0, 0, 1], [0, 0, 1])))
    assert_allclose(ep.solve(ep.AffineVI(doubled, np.array([100, 100], dtype)), ep.Reals(np.int8(2))).x, [-0.5, -1])


def test_rounding_in_q_and_huge_bounds():
    root = np.random.default_rng(0).standard_normal((8, 3))
    Q = root @ root.T
    for rounded, error in (Q * (1 + 1e-15 * np.tri(8)), 1e-9), (Q.astype(np.float32), 1e-5):
        assert_allclose(ep.solve(ep.QuadraticBifunction(M - Q, rounded, q), K).x, SOLUTION, atol=error)
    assert ep.Box([-1e20, 0], 1e30).project([-1e25, 1e35]).tolist() == [-1e25, 1e35]


def test_inputs_are_copied_and_specifications_are_immutable():
    matrix, constant = M.copy(), q.copy()
    own = ep.AffineVI(matrix, constant)
    matrix[:], constant[:] = 0, 0
    assert_allclose(ep.solve(own, K).x, SOLUTION)
    for target, name in (own, "q"), (K, "dim"), (ep.L2Norm(1), "weight"):
        with pytest.raises(AttributeError):
            setattr(target, name, 1)


def test_functions_may_reuse_change_and_keep_arrays():
    out, kept = np.empty(8), []

    def F(x):
        out[:] = M @ x + q
        kept.append((x, -x))
        x *= -1
        return out

    assert_allclose(ep.solve(ep.VI(F), K).x, SOLUTION, atol=1e-6)
    assert all((x == copy).all() for x, copy in kept)


@pytest.mark.parametrize("error", [KeyError("tariff"), KeyboardInterrupt(), ValueError("own")])
def test_a_users_exception_passes_through(error):
    def fail(*_):
        raise error

    runs = [(ep.VI(fail), K, {}), (f, ep.ProjectionSet(8, fail), {}), (f, K, {"callback": fail})]
    for own_f, own_set, options in [*runs, (f, K, {"method": "linesearch", "gamma": fail})]:
        with pytest.raises(type(error)) as caught:
            ep.solve(own_f, own_set, **options)
        assert caught.value is error


def broken_sparse():
    matrix = sp.csc_array(I2)
    matrix.indices[1] = 7
    return matrix


def solved():
    solver = ep.Solver(f, K)
    solver.solve()
    return solver


BAD = [
    ("M", lambda: ep.AffineVI([[1, 2], [3]], [0, 0])),
    ("M", lambda: ep.AffineVI([["1"]], [0])),
    ("M", lambda: ep.AffineVI(None, [0])),
    ("M", lambda: ep.AffineVI(np.zeros((0, 0)), [])),
    ("M", lambda: ep.AffineVI(np.ones((2, 2, 2)), [0, 0])),
    ("M", lambda: ep.AffineVI(sp.csr_array(I2 * 1j), [0, 0])),
    ("M", lambda: ep.AffineVI(broken_sparse(), [0, 0])),
    ("M", lambda: ep.AffineVI([[np.inf]], [0])),
    ("q", lambda: ep.AffineVI(I2, [0, 0, 0])),
    ("q", lambda: ep.AffineVI(np.eye(4), I2)),
    ("q", lambda: ep.AffineVI(I2, np.ma.masked_array([1, 2], [0, 1]))),
    ("Q", lambda: ep.QuadraticBifunction(I2, [[1, 1], [0, 1]], [0, 0])),
    ("Q", lambda: ep.QuadraticBifunction(I2, sp.csr_array([[1, 2], [2, 1]]), [0, 0])),
    ("Q", lambda: ep.QuadraticBifunction(I2, np.diag([1e6, -1e-6]), [0, 0])),
    ("Q", lambda: ep.QuadraticBifunction(I2, np.eye(3), [0, 0])),
    ("Q", lambda: ep.QuadraticGame([1, 1], [I2, -I2], I2)),
    ("c", lambda: ep.QuadraticGame([1, 1], [I2, I2], [1, 1])),
    ("jacobian", lambda: ep.QuadraticBifunction(I2, I2, [0, 0], lambda x: I2)),
    ("F", lambda: ep.VI(I2)),
    ("sizes", lambda: ep.NashGame([1, 0], [sum, sum])),
    ("sizes", lambda: ep.SaddlePoint([1, 1, 1], max)),
    ("losses", lambda: ep.NashGame([1, 1], [sum])),
    ("A", lambda: ep.MatrixGame(np.zeros((0, 2)))),
    ("weights", lambda: ep.L1Norm([1, -1])),
    ("term", lambda: f + ep.L1Norm([1, 1])),
    ("C", lambda: ep.MaxQuadratic([-I2], [[0, 0]], [0])),
    ("n", lambda: ep.Reals(0)),
    ("n", lambda: ep.Orthant(2.5)),
    ("n", lambda: ep.Simplex(10**30)),
    ("total", lambda: ep.Simplex(2, -1)),
    ("radius", lambda: ep.Ball([0], np.nan)),
    ("slope", lambda: ep.SecondOrderCone(3, -1)),
    ("S", lambda: ep.Ellipsoid([[1, 2], [2, 1]], [0, 0])),
    ("lower", lambda: ep.Box(0, 1)),
    ("lower", lambda: ep.Box([np.inf], np.inf)),
    ("lower", lambda: ep.Box([0, 0], [1, 1, 1])),
    ("upper", lambda: ep.Box([0], [np.nan])),
    ("b", lambda: ep.Polyhedron(A=I2)),
    ("b_eq", lambda: ep.Polyhedron(A_eq=I2, b_eq=[0, np.inf])),
    ("A_eq", lambda: ep.Polyhedron(I2, [0, 0], [[1, 1, 1]], [0])),
    ("sets", lambda: ep.Product()),
    ("sets", lambda: ep.Product([K, K])),
    ("dim", lambda: K & ep.Reals(2)),
    ("x", lambda: K.project([1, 2])),
    ("y", lambda: f(q, [1])),
    ("f", lambda: ep.solve(np.sin, K)),
    ("K", lambda: ep.solve(f, (0, 1))),
    ("K", lambda: ep.solve(f, ep.Reals(3))),
    ("x0", lambda: ep.solve(f, K, q * np.nan)),
    ("tolerance", lambda: ep.solve(f, K, tolerance=1)),
    ("jacobian", lambda: ep.solve(ep.VI(np.exp, lambda x: I2), K)),
    ("fun", lambda: ep.solve(ep.Minimization(np.exp), K)),
    ("T", lambda: ep.solve(ep.SetValuedVI(lambda x: I2), K)),
    ("T", lambda: ep.SetValuedVI(lambda x: ep.Orthant(2))([0, 0], [1, 1])),
    ("project", lambda: ep.solve(f, ep.ProjectionSet(8, lambda x: x * np.nan))),
    ("prox", lambda: ep.solve(ep.Bifunction(f, prox=lambda a, c, rho: c + 9), K, method="extragradient")),
    ("gamma", lambda: ep.solve(f, K, method="linesearch", gamma=lambda k: k)),
    ("q", lambda: ep.Solver(ep.VI(np.exp), K).update(q=q)),
    ("q", lambda: solved().solve_batch(q=q)),
    ("q", lambda: solved().solve_batch(q=[q, q * np.nan])),
    ("b", lambda: solved().solve_batch(q=[q], b=[ROWS["b"]] * 2)),
    ("threads", lambda: solved().solve_batch(q=[q], threads=0)),
    ("executor", lambda: solved().solve_batch(q=[q], executor=4)),
    ("dx", lambda: solved().adjoint([1])),
    ("x", lambda: ep.certify(f, K, [1])),
]
BAD_OPTIONS = {
    "method": ["newton", None],
    "rho": [0, -1, np.inf, "1"],
    "tol": [0, np.nan, None],
    "stop": ["gap"],
    "alpha": [0, 1],
    "theta": [1.5],
    "gamma": [2, "fast"],
    "projection": [3],
    "subsolver": ["osqp"],
    "max_iter": [-1, 2.5, True],
    "time_limit": [-1, np.nan],
    "history": ["yes"],
    "callback": [5],
    "verbose": ["no"],
}


@pytest.mark.parametrize(("name", "call"), BAD)
def test_bad_input_is_named(name, call):
    with pytest.raises((ValueError, TypeError), match=rf"\b{name}\b"):
        call()


@pytest.mark.parametrize(("name", "value"), [(name, value) for name, values in BAD_OPTIONS.items() for value in values])
def test_bad_options_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=rf"\b{name}\b"):
        ep.solve(f, K, **{name: value})

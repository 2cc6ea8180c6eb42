"""An expression has the value that NumPy gives for its numbers, or is refused by name."""

import math  # noqa: F401

import numpy as np
import pytest
import scipy.sparse as sp  # noqa: F401
import scipy.special
import scipy.stats
from numpy.linalg import norm  # noqa: F401
from numpy.testing import assert_allclose

import equipoise as ep
from equipoise._model.expression import FUNCTIONS, UFUNCS

cases = pytest.mark.parametrize
V, T = np.array([0.3, 0.8, 0.5]), np.array([[0.2, 0.9, 0.4], [0.7, 0.1, 0.6]])
A = np.array([[1.0, 2, 0], [0, 1, 0], [3, 0, 1]])


def value_of(code):
    m = ep.Model()
    v, t = m.variable("v", V.shape), m.variable("t", T.shape)
    m.complement("F", v - V, v)
    m.complement("G", t - T, t)
    return m.solve()[run(code, v.copy(), t.copy())]


def run(code, v, t):
    names = globals() | {"v": v, "t": t}
    *statements, last = code.split("; ")
    exec("\n".join(statements), names)
    return eval(last, names)


CALLS = """
np.append(v, values=3.5) | np.append(arr=t, values=[v], axis=0) | np.insert(v, 1, values=7) | np.insert(t, [0, 2], 2, 1)
np.concatenate((v, [2, 3])) | np.stack([v, V], axis=-1) | np.hstack([v, 2.5]) | np.vstack([t, v]) | np.dstack([v, v])
np.column_stack([v, V]) | np.block([[t], [v]]) | np.delete(t, 1, axis=1) | np.take(v, [4, -1], mode="wrap")
np.take_along_axis(t, np.array([[2], [0]]), 1) | np.repeat(v, repeats=[2, 0, 1]) | np.tile(A=v, reps=2)
np.split(v, [1])[1] | np.array_split(v, 2)[0] | np.hsplit(t, 3)[1] | np.vsplit(t, 2)[1] | np.dsplit(t[None], 3)[2]
np.flip(m=t, axis=0) | np.fliplr(t) | np.flipud(t) | np.rot90(t, k=3) | np.roll(t, 1) | np.roll(t, (1, 2), (0, 1))
np.reshape(t, (3, 2), order="F") | t.reshape(-1, 2) | np.ravel(t, "F") | t.flatten("F") | np.squeeze(t[:1])
np.expand_dims(v, 1) | np.swapaxes(t, 0, 1) | np.moveaxis(t, 0, -1) | np.transpose(t) | np.broadcast_to(v, (2, 3))
np.broadcast_arrays(v, t, 4)[2] | np.atleast_1d(v[0]) | np.atleast_2d(v) | np.copy(v) | np.diag(v, k=1)
np.diagonal(t, 1) | np.diagflat(t) | np.tril(t) | np.triu(t, 1) | np.trace(t, offset=1) | np.kron(v, A)
np.zeros_like(v, dtype=float) | np.ones_like(v, shape=2) | np.full_like(v, 2.5) | np.empty_like(v)[:0]
np.pad(v, (1, 2), constant_values=(7, 8)) | np.pad(t, 1, "edge") | np.shape(t) | np.ndim(t) | np.size(t, 1)
np.sum(t, axis=(0, 1), keepdims=True) | t.sum(0, dtype=float) | np.prod(t, -1) | np.mean(t, 1) | np.var(v, ddof=1)
np.std(t, axis=1, ddof=1, keepdims=True) | np.average(t, 1, V) | np.average(t, weights=T) | np.max(t, 0) | np.amax(t)
np.min(t, axis=1, keepdims=True) | np.amin(v) | np.cumsum(t) | np.cumprod(t, axis=-1) | np.diff(t, 2)
np.diff(v, prepend=1, append=[2, 3]) | np.diff(t, axis=0, prepend=0) | norm(t) | norm(v, 1) | norm(t, 3, 1)
norm(t - 0.5, np.inf, axis=0) | np.add.reduce(t) | np.minimum.reduce(t, 1) | np.logaddexp.reduce(t, axis=1)
np.maximum.accumulate(v) | np.multiply.outer(v, t) | np.subtract.outer(V, v) | np.dot(t, A) | np.dot(2, v)
np.inner(t, t) | np.inner(v, 2) | np.vdot(t, T) | np.vdot(t, T.T) | np.outer(t, V) | np.tensordot(t, T)
np.einsum("ij,j", t, v) | np.einsum("ii->i", A * v) | np.einsum("ij,kj->ki", t, A) | A @ v | t @ A | v @ v
np.stack([t, t]) @ np.stack([A, 2 * A]) | sp.csr_array(A) @ v | t @ sp.csc_array(A) | sp.csr_matrix(A) * v
np.clip(v, 0.4, 0.6) | v.clip(max=0.6) | np.clip(V, v / 2, 0.6) | np.polyval([2, 0, 1], v) | np.polyval(v, 2)
np.interp(t, [0.25, 0.5, 0.8], [1, 4, 2]) | np.interp([-1, 0.5, 9], [0, 1, 2], v) | np.interp(v, [0], [3])
np.where([True, False, True], v, 9) | np.where(v >= 0.5, v, -v) | np.where(v > 0.5, 1, 2) | np.where(v == 0.8, v, 1)
np.where((v < 0.6) & ~(v < 0.4), v, t) | np.where(v != 0.8, v, 3) | np.where(v > 0.4, np.log(v - 0.4), 0)
np.select([v < 0.4, v <= 0.5], [v, 2 * v], 7) | np.fmax(v, [np.nan, 1, 0]) | np.fmin([np.nan, 1, 0], v)
w = v[1:]; w += 1; v | w = v; w *= t[0]; v | t[0] -= v; t | t[:, 1] **= 2; t | w = +v; w /= 2; v | w = v[0]; w += 1; v
w = t.T; w[0] = 5; t | w = t.flatten(); w[0] = 5; t | v[[True, False, True]] = [1, 2]; v | t[T > 0.5] | t[[1, 0], 1:]
ep.logsumexp(900 * t, axis=1) | ep.logsumexp(t) | ep.softmax(t - 900, 0) | ep.softmax(v + [0, -np.inf, 0])
"""
CALLS = [code for line in CALLS.strip().splitlines() for code in line.split(" | ")]


@pytest.mark.filterwarnings("ignore:invalid value")
@cases("code", CALLS)
def test_a_call_has_numpys_value(code):
    found, right = value_of(code), run(code, V.copy(), T.copy())
    assert np.shape(found) == np.shape(right)
    assert_allclose(found, right, rtol=1e-12)


def test_every_function_is_tried():
    assert not [name for name in FUNCTIONS if not any(f"{name}(" in code for code in CALLS)]


@cases("name", [name for name in UFUNCS if "." not in name and name not in ("matmul", "less", "greater")])
def test_a_ufunc_has_its_value(name):
    owner = "np" if hasattr(np, name) else "scipy.special"
    code = f"{owner}.{name}({'v + 1' if name == 'arccosh' else 'v'}{', t' * (eval(f'{owner}.{name}').nin - 1)})"
    code = f"np.where({code}, 1, 0)" if name.endswith("equal") else code
    assert_allclose(value_of(code), run(code, V, T), rtol=1e-13)


@cases("name", ["erf", "erfc", "ndtr", "log_ndtr", "expit", "gammaln", "digamma"])
def test_a_special_functions_value_and_two_derivatives(name):
    """The slope of g at x balances q, so x is where g′ = q, and its derivative in q is 1 / (g″ + weight)."""
    g, step = getattr(scipy.special, name), 1e-4
    for point in -30.4, -5.5, -1.3, 0.4, 2.5, 40.0:
        slope = (g(point + step) - g(point - step)) / (2 * step)
        bend = (g(point + step) - 2 * g(point) + g(point - step)) / step**2
        weight = 1 + 2 * abs(bend)
        m = ep.Model()
        q, x = m.parameter("q", slope), m.variable("x", start=point)
        m.player("p", x, minimize=g(x) - q * x + weight * (x - point) ** 2 / 2)
        solver = m.solver()
        result = solver.solve()
        assert result.x == pytest.approx(point, abs=1e-6)
        assert result[g(x)] == pytest.approx(g(result.x[0]), rel=1e-12, abs=1e-300)
        assert solver.derivative({"q": 1})["x"] == pytest.approx(1 / (bend + weight), rel=1e-4)


def test_logsumexp_and_softmax_of_numbers():
    table = np.array([[1.0, 900], [-np.inf, 2]])
    for axis in None, 0, -1, (0, 1):
        assert_allclose(ep.logsumexp(table, axis), scipy.special.logsumexp(table, axis))
        assert_allclose(ep.softmax(table, axis), scipy.special.softmax(table, axis))
    assert ep.logsumexp([-np.inf]) == -np.inf


@cases(
    ("code", "words"),
    [
        ("scipy.special.gamma(v)", r"scipy\.special\.gamma .*gammaln"),
        ("scipy.special.logsumexp(v)", r"scipy\.special\.logsumexp .*ep\.logsumexp"),
        ("scipy.special.softmax(v)", r"ep\.softmax"),
        ("scipy.stats.norm.cdf(v)", "ndtr"),
        ("np.floor(v)", r"np\.floor .*whole numbers"),
        ("v // 2", "whole numbers"),
        ("np.linalg.solve(A, v)", r"np\.linalg\.solve .*variable"),
        ("np.sort(v)", r"np\.sort"),
        ("math.exp(v[0])", "np.exp"),
        ("np.sum(v, where=[True, False, True])", r"np\.sum .*where"),
        ("np.add(v, 1, where=False)", "where"),
        ("np.cumsum(v, dtype=int)", "dtype"),
        ("np.exp(v, out=V.copy())", "in place"),
        ("np.interp(v, [0, 1], [0, 1], left=5)", "left"),
        ("np.take(V, 0) * np.take(v, v)", "constant"),
        ("v[v >= 0]", "np.where"),
        ("(v >= 0) * v", "np.where"),
        ("np.asmatrix(A) * v", "@"),
    ],
)
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_what_is_not_followed_is_refused_by_name(code, words):
    with pytest.raises(TypeError, match=words):
        value_of(code)


@cases(
    ("loss", "right"),
    [
        (lambda x: np.where(x >= 2, 5 * (x - 2), 0) - 3 * x, 2),
        (lambda x: np.where(x > 2, 5 * x - 8, x) - 3 * x, 2),
        (lambda x: np.where(x > 1, (x - 1) * np.log(x - 1), 0) + (x - 1.5) ** 2, 1.4263),
        (lambda x: np.where(x < 1, np.sqrt(1 - x) * abs(np.log(1 - x)), 0) + (x - 3) ** 2, 3),
        (lambda x: np.interp(x, [0, 1, 3, 9], [5, 1, 0, 6]), 3),
    ],
)
def test_a_loss_in_pieces(loss, right):
    m = ep.Model()
    x = m.variable("x", lower=0, upper=8, start=4)
    m.player("p", x, minimize=loss(x))
    assert m.solve()["x"] == pytest.approx(right, abs=1e-3)


def test_a_condition_is_broadcast_unless_that_looks_like_a_slip():
    m = ep.Model()
    x = m.variable("x", (2, 2), lower=0, upper=1)
    with pytest.raises(ValueError, match=r"shape.*F\[None, :\]"):
        m.complement("F", x[0], x)
    m.complement("F", [1, -1], x)
    assert_allclose(m.solve().x, [0, 1, 0, 1])

"""Labels in a model: the order in which pandas data come changes no value, or the user is told."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import equipoise as ep

cases = pytest.mark.parametrize
GOODS, PLACES = ["a", "b", "c"], ["north", "south"]
V, S = pd.Series([0.3, 0.8, 0.5], GOODS), pd.Series([1.0, 10, 100], GOODS)
T = pd.DataFrame([[0.2, 0.9, 0.4], [0.7, 0.1, 0.6]], PLACES, GOODS)
D = pd.DataFrame([[1.0, 2, 3], [5, 7, 11]], PLACES, GOODS)
Q = pd.DataFrame(np.arange(9.0).reshape(3, 3) ** 2, GOODS, GOODS)
SHUFFLED = {"s": S[["c", "a", "b"]], "d": D.iloc[::-1, [1, 2, 0]], "q": Q.iloc[[2, 0, 1], [1, 0, 2]]}


def run(code, names):
    names = {"np": np, "ep": ep} | names
    *statements, last = code.split("; ")
    exec("\n".join(statements), names)
    return eval(last, names)


def value_of(code, as_parameters=False, labels=GOODS):
    m = ep.Model()
    v, t = m.variable("v", labels), m.variable("t", (PLACES, GOODS))
    m.complement("F", v - V.values, v)
    m.complement("G", t - T, t)
    data = {name: m.parameter(name, value) for name, value in SHUFFLED.items()} if as_parameters else SHUFFLED
    expression = run(code, {"v": v, "t": t, "mask": SHUFFLED["s"] > 5, "masks": SHUFFLED["d"] > 2.5} | data)
    return m.solve()[expression]


MATCHED = """
s * v | v - s | s / v | s**v | np.maximum(s, 50 * v) | np.minimum(t, d) | d * t | t * s | np.hypot(s, v) | s @ v | v @ s
np.clip(50 * v, s / 2, s) | (d @ v) * t[:, 0] | (q @ v) * v | (v @ q) * v | (s @ t.T) * t[:, 0]
(d @ t.T) * t[:, 0] * (t @ s)[:, None] | np.einsum("ii,i", q, v) | np.tile(v, (2, 1)) * s | np.triu(t) * d
np.dot(s, v) | np.inner(v, s) | np.vdot(t, d) | np.tensordot(t, d) | np.einsum("ij,ij,j->i", d, t, s)
np.outer(v, v) * q | np.multiply.outer(v, v) * q | np.diag(v) * q | np.trace(q * v) | np.average(v, weights=s)
np.average(t, 1, s) | v.copy() * s | np.cumsum(v) * s | np.cumprod(t, 1) * d | np.exp(v) * s | t.sum(0) * s | t.T.T * d
t.max(0, keepdims=True) * s | v.ravel() * s | v.reshape(1, 3) * s | np.squeeze(v[None]) * s | np.expand_dims(v, 0) * s
np.swapaxes(t, 0, 1).T * d | np.moveaxis(t, 0, 1).T * d | np.broadcast_to(v, (2, 3)) * s | np.atleast_2d(v) * s
np.stack([s, v]) | np.vstack([t, s]) | np.concatenate([d, t])[:, 0].sum() | np.column_stack([v, s])
np.repeat(t, 2, 0) * s | np.roll(t, 1, 0) * s | np.diff(t, axis=0) * s | np.pad(t, ((1, 0), (0, 0))) * s
np.split(t, 2)[1] * s | np.delete(t, 0, 0) * s | np.take(t, 1, 0) * s | t[0] * s | t[..., :] * d | t[[1, 0]][0] * s
np.where(mask, v, 0) | np.where(v >= s / 20, s, v) | np.where(masks, t, s) | v[mask] | t[:, mask] | t[masks]
w = np.zeros_like(v); w[:] = s; w | w = v.copy(); w += s; w | w = np.ones_like(t); w[0] = s; w * d
w = v.copy(); w[mask] = 0; w | ep.softmax(v) * s | ep.logsumexp(t, 0) * s | np.interp(v, [0, 1], [2, 5]) * s
"""


@pytest.mark.filterwarnings("error")
@cases("as_parameters", [False, True])
@cases("code", [code for line in MATCHED.strip().splitlines() for code in line.split(" | ")])
def test_shuffled_data_give_the_value_of_ordered_ones(code, as_parameters):
    plain = {"v": V, "t": T, "s": S, "d": D, "q": Q, "mask": S > 5, "masks": D > 2.5}
    right = run(code, {name: each.to_numpy().copy() for name, each in plain.items()})
    assert_allclose(value_of(code, as_parameters), right, rtol=1e-12)


@cases("code", ["loc['b']", "loc[['c', 'a']]", "loc['b':]", "loc[:'b']", "loc['c':'b':-1]", "iloc[1:]", "iloc[[2, 0]]"])
def test_loc_and_iloc_are_those_of_pandas(code):
    assert_allclose(value_of(f"v.{code}"), run(f"v.{code}", {"v": V}))


@cases(
    ("code", "error", "words"),
    [
        ("v - v[::-1]", ValueError, r"'a' meets 'c'.*\.values.*\.loc"),
        ("v @ v[['b', 'a', 'c']]", ValueError, "another order"),
        ("v * s[:2]", ValueError, "'b' is in only one"),
        ("v.loc['z']", KeyError, "'z'"),
        ("v.iloc['a']", TypeError, "loc"),
        ("d.mul(v)", TypeError, "by position"),
    ],
)
def test_what_has_no_single_reading_is_refused(code, error, words):
    with pytest.raises(error, match=words):
        value_of(code)


@cases(
    "code",
    [
        "v[1:] - v[:-1]",
        "np.roll(v, 1) * s",
        "np.flip(v) - v",
        "np.concatenate([v[:1], v[1:]]) * s",
        "np.diff(v) * s[['c', 'b']]",
        "t.ravel() * d.stack()",
        "v[:2] * d['a']",
        "w = v.copy(); w[:] = v[::-1]; w",
    ],
)
def test_going_by_position_is_never_silent(code):
    with pytest.warns(UserWarning, match="position") as caught:
        value_of(code)
    assert caught[0].filename == "<string>"


@pytest.mark.filterwarnings("error")
@cases("code", ["v - np.roll(v, 1)", "v - np.concatenate([[0], v[:-1]])", "v - np.pad(v, (1, 0))[:-1]", "np.diff(v)"])
def test_a_lag_needs_no_warning(code):
    assert_allclose(value_of(code), run(code, {"v": V.values}))


@cases(
    ("code", "right"), [("v[1]", 0.3), ("v[[2, 1]]", [0.8, 0.3]), ("v[np.array([1])]", [0.8]), ("v[1:]", [0.8, 0.5])]
)
def test_whole_numbers_that_could_be_either_warn(code, right):
    with pytest.warns(UserWarning, match="loc.*iloc"):
        assert_allclose(value_of(code, labels=[1, 2, 3]), right)


def test_years():
    years = [2020, 2021, 2022]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(value_of("[v[2021], v[0], v.copy()[2022], v[1:][-1]]", labels=years), [0.8, 0.3, 0.5, 0.5])
    with pytest.raises(IndexError, match="2021"):
        value_of("v[2021:]", labels=years)


def floored():
    m = ep.Model()
    floor, shift = m.parameter("floor", SHUFFLED["s"]), m.parameter("shift", 0.0)
    x = m.variable("x", GOODS)
    m.player("p", x, minimize=(x - shift) @ (x - shift) / 2)
    m.constraint("least", floor <= x)
    return m


@cases("restore", [lambda m: m, lambda m: pickle.loads(pickle.dumps(m))])
def test_prices_and_series_come_in_the_variables_order(restore):
    m = restore(floored())
    result = m.solve(x0=SHUFFLED["s"])
    assert_allclose(result["least"], S)
    assert result.series(m["floor"] * m["x"]).to_dict() == pytest.approx((S * S).to_dict())


def test_the_rows_of_a_batch_are_matched():
    floors = pd.DataFrame([S, 2 * S], ["low", "high"]).iloc[:, ::-1]
    batch = floored().solver().solve_batch({"floor": floors, "shift": pd.Series({"high": 50, "low": 5})})
    assert_allclose(batch["x"], [[5, 10, 100], [50, 50, 200]])


def test_a_bad_number_is_named_by_its_label():
    with pytest.raises(ValueError, match=r"floor\[b\]"):
        floored().solver().update({"floor": S.where(S != 10)})


def test_a_result_reads_by_name_and_a_label_stays_text():
    m = ep.Model()
    x = m.variable("x", ["<i>\x1b[2J", *range(100)])
    m.complement("F", x - 2, x)
    result = m.solve()
    assert "x[99]" in str(result) and "89 more" in str(result) and "\x1b" not in str(result)
    assert "&lt;i&gt;" in result._repr_html_() and "<i>" not in result._repr_html_()

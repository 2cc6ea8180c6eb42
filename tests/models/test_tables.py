"""Named axes and tuples beside pandas and xarray, on shuffled and incomplete data; scenarios and tables."""

import operator
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LABELS = {"mine": list("ABC"), "town": list("WXYZ"), "year": [2030, 2040, 2050]}
seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
names = st.lists(st.sampled_from(list(LABELS)), min_size=1, max_size=3, unique=True)
operators = st.sampled_from([operator.add, operator.sub, operator.mul, operator.truediv, operator.pow, np.maximum])


def index(rng, name):
    return pd.Index(rng.permutation(LABELS[name]).tolist(), name=name)


def grid(rng, dims):
    coords = [index(rng, name) for name in dims]
    return xr.DataArray(rng.uniform(1, 2, list(map(len, coords))), coords)


def routes(rng):
    every = pd.MultiIndex.from_product(LABELS.values(), names=LABELS)
    kept = every[rng.permutation(len(every))[: rng.integers(2, len(every))]]
    return pd.Series(rng.uniform(1, 2, len(kept)), kept)


def solved_at(*tables):
    """A result, and variables that have these values in it."""
    m, variables = ep.Model(), []
    for number, table in enumerate(tables):
        axes = tuple(map(table.get_index, table.dims)) if isinstance(table, xr.DataArray) else table.index
        variables.append(m.variable(f"x{number}", axes))
        m.complement(f"F{number}", variables[-1] - table.to_numpy(), variables[-1])
    return m.solve(), *variables


def assert_same(found, expected):
    expected = expected.to_series() if isinstance(expected, xr.DataArray) else expected
    assert sorted(found.index.names) == sorted(expected.index.names)
    found = found.reorder_levels(expected.index.names) if found.index.nlevels > 1 else found
    assert sorted(found.index) == sorted(expected.index)
    assert_allclose(found.loc[expected.index], expected, rtol=1e-9)


@given(seeds, names, names, operators, st.booleans())
def test_a_data_array_meets_axes_as_in_xarray(rng, own, other, apply, is_first):
    table, data = grid(rng, own), grid(rng, other)
    result, x = solved_at(table)
    order = -1 if is_first else 1
    assert_same(result.series(apply(*[x, data][::order])), apply(*[table, data][::order]))


@given(seeds, st.permutations(list(LABELS)), st.sampled_from(["sum", "mean", "max", "min", "prod", "std"]), st.data())
def test_reductions_by_name_and_what_they_leave(rng, dims, method, data):
    table, gone = grid(rng, dims), data.draw(st.lists(st.sampled_from(dims), min_size=1, max_size=2, unique=True))
    result, x = solved_at(table)
    assert_same(result.series(getattr(x, method)(gone)), getattr(table, method)(gone))
    assert_same(result.series(x / getattr(x, method)(gone)), table / getattr(table, method)(gone))
    assert_same(result.series(x.cumsum(gone[0])), table.cumsum(gone[0]))
    assert_same(result.series(ep.softmax(x, gone[0])), np.exp(table) / np.exp(table).sum(gone[0]))
    weights = grid(rng, gone)
    assert_same(result.series(weights @ x), weights @ table)
    assert_same(result.series(np.where(x > 1.5, x, weights)), table.where(table > 1.5, weights.reindex_like(table)))


@given(seeds, st.permutations(list(LABELS)), names, st.booleans())
def test_labels_find_their_axis_without_names(rng, dims, other, is_bound):
    table, data = grid(rng, dims), grid(rng, other[:2])
    plain = data.to_pandas().rename_axis(None)
    plain = plain.rename_axis(columns=None) if plain.ndim == 2 else plain
    m = ep.Model()
    x = m.variable("x", tuple(map(table.get_index, dims)), upper=plain if is_bound else None)
    m.complement("F", x - 5 if is_bound else x - plain, x)
    assert_same(m.solve().series("x"), 0 * table + data)


@given(seeds, names, operators, st.sampled_from(["series", "data array", "variable"]))
def test_levels_are_spread_over_tuples(rng, levels, apply, form):
    table, data = routes(rng), grid(rng, levels[:2])
    result, x, y = solved_at(table, data)
    operand = {"series": data.to_series(), "data array": data, "variable": y}[form]
    spread = table.to_frame("own").join(data.to_series().rename("other"), on=levels[:2])["other"]
    assert_same(result.series(apply(x, operand)), apply(table, spread))
    assert_same(result.series(apply(operand, x)), apply(spread, table))


@given(seeds, names, st.sampled_from(["sum", "mean", "prod", "max", "min"]))
def test_groups_are_those_of_pandas(rng, levels, method):
    table = routes(rng)
    result, x = solved_at(table)
    grouped = getattr(x.groupby(levels), method)()
    pd.testing.assert_series_equal(result.series(grouped), table.groupby(levels).agg(method))
    assert_same(result.series(x / grouped), table / table.groupby(levels).transform(method))


@given(seeds)
@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_selections_are_those_of_pandas(rng):
    table = routes(rng)
    result, x = solved_at(table)
    mine, town, year = table.index[0]
    for key in mine, [mine], (mine, town), (slice(None), town), (slice(None), slice(None), year), list(table.index[:2]):
        pd.testing.assert_series_equal(result.series(x.loc[key]), table.loc[key])
    assert result[x.loc[mine, town, year]] == pytest.approx(table.iloc[0])
    wanted = [*rng.permutation(LABELS["town"])[:3], "new"]
    assert_same(
        result.series(x.groupby("town").sum().reindex(wanted, 7)),
        table.groupby("town").sum().reindex(wanted, fill_value=7),
    )
    copy, changed = x.copy(), table.copy()
    copy.loc[:, town], changed.loc[:, town] = 9, 9
    assert_same(result.series(copy), changed)


def test_origins_and_destinations():
    origin, destination = (pd.Index(["EU", "US"], name=name) for name in ("origin", "destination"))
    table = xr.DataArray([[1, 3.0], [7, 1]], [origin, destination])
    result, x, cost = solved_at(table, pd.Series([10.0, 20], origin))
    for doubtful in table.to_pandas().T, cost, x.sum(1):
        with pytest.warns(UserWarning, match="of an operand meets the axis '(origin|destination)' by its position"):
            found = x - doubtful
        assert_allclose(result[found], table.to_numpy() - result[0 * x.values + doubtful.values])
    assert_allclose(result[x - table.T], 0)
    assert_allclose(result[x - x.T], [[0, -4], [4, 0]])
    assert_allclose(result[x + cost[:, None] - cost[None, :]], [[1, -7], [17, 1]])
    assert_allclose(result[x.sum("origin") - x.sum("destination")], [4, -4])


COST = pd.Series([1.0, 2, 3], pd.MultiIndex.from_tuples([("A", "X"), ("A", "Y"), ("B", "X")], names=["mine", "town"]))


def shipping():
    m = ep.Model()
    cost, flow = m.parameter("cost", COST), m.variable("flow", COST.index, lower=0, upper=8)
    m.player("shipper", flow, minimize=((flow - 10) ** 2 / 2 + cost * flow).sum())
    m.constraint("cap", flow.loc["B"].sum() <= 5)
    return m


def test_some_entries_change_alone():
    m = shipping()
    solver = m.solver()
    solver.update({"cost": {("A", "Y"): 4}})
    solver.update({"cost": {"B": 6}})
    assert_allclose(solver.solve()["flow"], [8, 6, 4])
    with pytest.raises(KeyError, match=r"cost has no entry.*'Q' is not a label of the level 'town'"):
        solver.update({"cost": {("A", "X"): 9, ("A", "Q"): 1}})
    assert_allclose(solver.derivative({"cost": {"A": 1}})["flow"], [0, -1, 0])
    bill = {"bill": (m["cost"] * m["flow"]).sum()}
    assert solver.derivative({"cost": {("A", "Y"): 1}}, outputs=bill)["bill"] == pytest.approx(6 - 4)
    assert_allclose(solver.adjoint({"bill": 1}, outputs=bill)["cost"], [8, 2, -2])
    with pytest.raises(ValueError, match="late uses a parameter"):
        solver.derivative({"cost": 1}, outputs={"late": m.parameter("late", 1.0)})


def test_the_derivative_of_an_expression_under_a_leader():
    m = ep.Model()
    demand, tax, x = m.parameter("demand", 12.0), m.variable("tax"), m.variable("x", lower=0)
    m.player("firm", x, maximize=x * (demand - x - tax))
    m.leader("state", tax, maximize=tax * x)
    solver = m.solver()
    assert solver.solve().success
    assert solver.derivative({"demand": 1}, outputs={"own": tax**2 + x})["own"] == pytest.approx(6 + 1 / 4)


def test_tables_of_results_after_a_pickle():
    m = shipping()
    scenarios = xr.DataArray(pd.DataFrame({"base": COST, "dear": 3 * COST}).rename_axis(columns="case"))
    m, result, batch = pickle.loads(pickle.dumps((m, m.solve(), m.solver().solve_batch({"cost": scenarios}))))
    frame = result.frame("flow")
    assert frame.index.equals(COST.index) and frame.index.names == ["mine", "town"]
    assert_allclose(frame, [[8, 0, 8, -1], [8, 0, 8, 0], [5, 0, 8, 0]], atol=1e-8)
    by_town = batch.series(m["flow"].groupby("town").sum())
    assert by_town.index.names == ["case", "town"] and by_town["dear", "X"] == pytest.approx(7 + 1)
    assert batch.series("flow").index.names == ["case", "mine", "town"]
    assert m.solver().solve_batch({"cost": {"A": [1, 5]}}).series("flow")[1, "A", "Y"] == pytest.approx(5)


def test_a_long_table_serves_an_array():
    table = grid(np.random.default_rng(0), ["mine", "town"])
    m = ep.Model()
    wish = m.parameter("wish", 0 * table)
    x = m.variable("x", (table.town, table.mine))
    m.complement("F", x - wish, x)
    solver = m.solver()
    solver.update({"wish": table.T.to_series().iloc[::-1]})
    assert_same(solver.solve().series("x"), table)
    with pytest.raises(ValueError, match="wish lacks the label"):
        solver.update({"wish": table.to_series().iloc[1:]})


def test_errors_name_the_argument_the_level_and_the_label():
    m = shipping()
    flow, by_mine = m["flow"], pd.Series({"A": 1.0}).rename_axis("mine")
    for text, call in {
        "an operand lacks the label 'B' of the level 'mine'": lambda: flow * by_mine,
        "upper of y lacks the label 'B' of the level 'mine'": lambda: m.variable("y", COST.index, upper=by_mine),
        "repeats the label 'A' of the level 'mine'": lambda: flow * pd.concat([by_mine, by_mine]),
        "groupby names 'port'.*it has 'mine', 'town'": lambda: flow.groupby("port"),
        "'mine', which is a level.*groupby": lambda: flow.sum("mine"),
    }.items():
        with pytest.raises(ValueError, match=text):
            call()
    with pytest.raises(TypeError, match="write left - right"):
        m.complement("market", flow >= 1, m.variable("z", 3))


@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
def test_a_nan_from_unstack_is_blamed_on_the_data(power):
    m, table = ep.Model(), COST.unstack()
    x = m.variable("x", tuple(table.axes), start=1)
    m.complement("margin", x**power - table, x)
    try:
        message = m.solve().message
    except ValueError as error:
        message = str(error)
    assert "margin[B, Y] is NaN because its data are" in message and "x0" not in message


def test_xarray_that_is_imported_late_goes_by_no_position():
    script = """
import equipoise as ep
x = ep.Model().variable("x", ["a", "b"])
import xarray as xr
xr.DataArray([1, 2], {"k": ["b", "a"]}) * x
"""
    assert (
        "left of the DataArray" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )


def test_matrices_take_a_data_array():
    q = xr.DataArray([-2.0, -1], {"k": ["b", "a"]})
    assert_allclose(ep.solve(ep.AffineVI(pd.DataFrame(np.eye(2), list("ab"), list("ab")), q), ep.Reals(2)).x, [1, 2])


def test_tuples_look_up_a_fuller_table_and_respect_the_order_of_levels():
    full = pd.Series([1.0, 10, 100, 1000], pd.MultiIndex.from_product([list("AB")] * 2, names=["from", "to"]))
    result, x, one = solved_at(full.iloc[1:] * 0 + [1, 2, 3], full.iloc[[2]])
    for table in full, full.swaplevel():
        assert_allclose(result[x * table], [10, 200, 3000])
        assert_allclose(result[one * table], [10_000])
    assert result[x @ full.iloc[1:].swaplevel()] == pytest.approx(3210)
    assert_allclose(result[x - x[:1]], [0, 1, 2])
    with pytest.raises(ValueError, match=r"lacks the label \('B', 'A'\)"):
        x * full.iloc[[1]]
    with pytest.raises(ValueError, match="'From' is none of the levels"):
        x * pd.Series({"A": 1, "B": 2}).rename_axis("From")
    with pytest.warns(UserWarning, match="level 'to' of an operand meets the level 'from'"):
        x * full.iloc[1:].rename_axis(["to", "market"])


def test_a_nested_dictionary_leaves_the_other_entries():
    solver = shipping().solver()
    solver.update({"cost": {"A": {"X": 5}}})
    assert_allclose(solver.solve()["flow"], [5, 8, 5])
    solver.update({"cost": {"A": {"Y": 4}}})
    assert_allclose(solver.solve_batch({"cost": {"A": {"X": [3, 6]}}})["flow"], [[7, 6, 5], [4, 6, 5]])


def test_whole_numbers_as_labels_relate_no_axes():
    result, x = solved_at(pd.Series([1.0, 2, 3], pd.RangeIndex(3, name="unit")))
    assert_allclose(result[x * xr.DataArray([1, 10], dims="hour")], [[1, 10], [2, 20], [3, 30]])
    with pytest.warns(UserWarning, match="xarray would form all combinations"):
        x * xr.DataArray([1, 10, 100], dims="hour")


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_times_are_selected_as_in_pandas(zone):
    days = pd.date_range("2024-01-30", periods=4, tz=zone, name="day")
    plain = pd.Series([1.0, 2, 3, 4], days)
    tuples = pd.Series(np.arange(8.0), pd.MultiIndex.from_product([days, list("ab")], names=["day", "plant"]))
    result, x, y = solved_at(plain, tuples)
    for key in days[1], "2024-01-31", "2024-02", slice("2024-02-01", None):
        assert_allclose(result[x.loc[key]], plain.loc[key])
        assert_allclose(result[y.loc[key]], tuples.loc[key])

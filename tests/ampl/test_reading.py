"""`read_nl` on whole files, and on broken ones."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nl_files import cube_root, encode, market, program, written
from numpy.testing import assert_allclose
from pyomo.mpec import Complementarity, complements

import equipoise as ep

forms = pytest.mark.parametrize("form", "g<>")


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "model.nl").write_bytes(data)
        return ep.read_nl(tmp_path / "model.nl")

    return read


@forms
def test_pairs_equations_and_defined_variables(read, form):
    assert_allclose(read(cube_root(form)).solve().x, [3, 4])


def test_names_and_helper_variables(tmp_path):
    model = ep.read_nl(written(market(), tmp_path / "marché 1.nl"))
    for each in model, pickle.loads(pickle.dumps(model)):
        x = each.solve().series("x")
        assert (x["price"], x["output[old mill]"], x["output[café]"]) == pytest.approx((6, 4, 0))
        assert x["profit[café].bv"] == pytest.approx(3)


@pytest.mark.parametrize("goal", [None, pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("has_pairs", [False, True])
def test_a_file_is_the_same_model_before_and_after_a_look_into_it(tmp_path, goal, has_pairs):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(bounds=(0, 4), initialize=1) for _ in range(3))
    m.link = pyo.Constraint(expr=m.x**2 + m.y == 3 + m.z)
    m.range = pyo.Constraint(expr=(1, m.x + m.y, 5))
    if has_pairs:
        m.pair = Complementarity(expr=complements(m.z >= 0, m.z + m.y - 2 >= 0))
    if goal:
        m.goal = pyo.Objective(expr=pyo.exp(m.x) - m.y * m.z, sense=goal)
    model = ep.read_nl(written(m, tmp_path / "model.nl"))
    before = model.solve()
    x = model["x"]
    after = model.solve()
    assert before.success and before.iterations == after.iterations
    assert str(before).splitlines()[1:] == str(after).splitlines()[1:]
    assert (before[2 * x] == 2 * after.x).all()


def test_a_file_takes_additions(read):
    model = read(program([("v", 0)], (0.0, 9.0), 5.0, "g"))
    first = model.solve()
    model.constraint("floor", model["x"] >= 2)
    assert_allclose([first["x"], model.solve()["x"]], [[0], [2]])


@forms
@pytest.mark.parametrize(
    ("expression", "least"),
    [
        # Slopes of −2, −1 and 3, which change at 1 and 2.5.
        ([("o", 64), (3,), ("n", -2.0), ("n", 1.0), ("n", -1.0), ("n", 2.5), ("n", 3.0), ("v", 0)], 2.5),
        # If x ≤ 1 then −x else x − 2.
        ([("o", 35), ("o", 23), ("v", 0), ("n", 1.0), ("o", 16), ("v", 0), ("o", 1), ("v", 0), ("n", 2.0)], 1),
        # The larger of x and 3 − x.
        ([("o", 12), (2,), ("v", 0), ("o", 1), ("n", 3.0), ("v", 0)], 1.5),
        # exp(x) − 2x + 7, as a sum of three.
        ([("o", 54), (3,), ("o", 44), ("v", 0), ("o", 2), ("n", -2.0), ("v", 0), ("n", 7.0)], np.log(2)),
    ],
)
def test_operators(read, form, expression, least):
    assert read(program(expression, (0.0, 9.0), 5.0, form)).solve().x == pytest.approx([least])


def test_nesting_has_no_limit(read):
    deep = [("o", 0), ("n", 1.0)] * 200_000 + [("o", 5), ("o", 1), ("v", 0), ("n", 2.0), ("n", 2.0)]
    result = read(program(deep, (0.0, 9.0), 5.0)).solve()
    assert result.x == pytest.approx([2]) and result["objective"] == pytest.approx(200_000)


@pytest.mark.parametrize(("supply", "is_solved"), [(2, True), (3, False)])
def test_an_extra_equation_is_checked(tmp_path, supply, is_solved):
    m = pyo.ConcreteModel()
    m.price = pyo.Var(within=pyo.NonNegativeReals, initialize=1)
    m.first = Complementarity(expr=complements(m.price >= 0, m.price**2 >= 4))
    m.second = pyo.Constraint(expr=m.price == supply)
    model = ep.read_nl(written(m, tmp_path / "m.nl"))
    if is_solved:
        assert model.solve().series("x")["price"] == pytest.approx(2)
    else:
        with pytest.warns(ep.ConvergenceWarning, match="second"):
            assert not model.solve().success


def test_an_objective_beside_pairs_leads(tmp_path):
    m = pyo.ConcreteModel()
    m.tax, m.sales = pyo.Var(bounds=(0, 20)), pyo.Var(within=pyo.NonNegativeReals)
    m.seller = Complementarity(expr=complements(m.sales >= 0, m.sales + m.tax >= 8))
    m.revenue = pyo.Objective(expr=m.tax * m.sales, sense=pyo.maximize)
    assert ep.read_nl(written(m, tmp_path / "m.nl")).solve()["objective"] == pytest.approx(16)


@pytest.mark.parametrize(
    "change",
    [lambda data: data.replace(b"\n", b"\r\n"), lambda data: b"\xef\xbb\xbf" + data, lambda data: data + b"\n"],
)
def test_files_as_editors_save_them(tmp_path, change):
    written(market(), tmp_path / "m.nl")
    for path in tmp_path.iterdir():
        path.write_bytes(change(path.read_bytes()))
    assert ep.read_nl(tmp_path / "m.nl").solve().series("x")["price"] == pytest.approx(6)


@forms
def test_a_file_is_refused_wherever_it_is_cut(read, form):
    data = cube_root(form)
    for length in range(len(data)):
        with pytest.raises(ValueError, match=r"model\.nl, (line|byte) \d+"):
            read(data[:length])


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (b" 2 2 0 0 0", b" 2000000000 2 0 0 0", "line 2: the header promises more"),
        (b" 2 2 0 0 0", b" 2 2 0 0 0 1", "logical"),
        (b" 0 0 0 1\n", b" 0 1 0 1\n", "external"),
        (b"1\n 0 0 0 0 0\n", b"1\n 0 1 0 0 0\n", "integer"),
        (b"x1\n", b"S0 1 sosno\n0 1\nx1\n", "SOS"),
        (b"l27", b"n27,5", "line 18"),
        (b"v2", b"v3", "line 17"),
    ],
)
def test_refusals_say_what_and_where(read, old, new, complaint):
    assert old in cube_root()
    with pytest.raises(ValueError, match=complaint):
        read(cube_root().replace(old, new))


def test_names_of_another_model_are_refused(read, tmp_path):
    (tmp_path / "model.col").write_text("a\nb\nc\nd\n")
    with pytest.raises(ValueError, match=r"model\.col has 4 names for 2"):
        read(cube_root())


def test_a_variable_cannot_be_defined_by_itself(read):
    with pytest.raises(ValueError, match="line 12"):
        read(encode([("V", 1, 0, 0), ("v", 1), ("b",), ("3",)], n=1, defined=1))


@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
@given(st.sampled_from("g<>"), st.lists(st.tuples(st.integers(0, 400), st.binary(max_size=2)), min_size=1, max_size=3))
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, form, edits):
    data, path = bytearray(cube_root(form)), tmp_path_factory.getbasetemp() / "damaged.nl"
    for at, new in edits:
        data[at % len(data) : at % len(data) + 1] = new
    path.write_bytes(data)
    try:
        result = ep.read_nl(path).solve(max_iter=50)
    except ValueError as error:
        assert str(error)
    else:
        assert not result.success or np.isfinite(result.x).all()


def test_names_may_go_on_with_the_defined_variables(read, tmp_path):
    (tmp_path / "model.col").write_text("root\nother\ncube\n")
    assert read(cube_root()).solve().series("x").to_dict() == pytest.approx({"root": 3, "other": 4})


def test_a_variable_in_two_pairs(read):
    """x ⊥ y and x ⊥ z. The leader wants (1, 3, 3), and gives up x."""
    squares = [line for i, aim in enumerate([1.0, 3.0, 3.0]) for line in [("o", 77), ("o", 1), ("v", i), ("n", aim)]]
    lines = [("C", 0), ("v", 1), ("C", 1), ("v", 2), ("O", 0, 0), ("o", 54), (3,), *squares]
    lines += [("r",), ("5", 1, 1), ("5", 1, 1), ("b",), *[("2", 0.0)] * 3]
    assert_allclose(read(encode(lines, n=3, rows=2, objectives=1)).solve()["x"], [0, 3, 3], atol=1e-8)

"""`Model.check`, and the hints that a failed solve takes from it."""

import pickle

import numpy as np
import pytest

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
GOODS = ["corn", "iron", "silk"]


def exchange(spent=1.0, numeraire=True):
    """One household with Cobb-Douglas demands, which spends this share of its income."""
    m, stock = ep.Model(), np.array([5.0, 3, 2])
    lower, upper = ([1, 0, 0], [1, np.inf, np.inf]) if numeraire else (0, np.inf)
    price = m.variable("price", GOODS, lower=lower, upper=upper, start=1)
    m.complement("market", stock - m.parameter("spent", spent) * stock / 10 * (price @ stock) / price, price)
    return m


def test_a_benchmark_that_balances():
    assert str(exchange().check()) == "Every condition is met, and every variable is determined."


def test_errors_come_largest_first():
    report = exchange(spent=1.1).check()
    assert list(report.errors) == ["market[iron]", "market[silk]"]
    assert list(report.errors.values()) == pytest.approx([0.3, 0.2])
    assert "market[iron]" in str(report) and "market[iron]" in report._repr_html_()
    assert pickle.loads(pickle.dumps(report)).errors == report.errors


def test_an_undefined_condition_comes_first():
    errors = exchange().check([1, 5, 0]).errors
    assert next(iter(errors)) == "market[silk]" and np.isnan(errors["market[silk]"])


def test_a_leak_shows_in_the_dropped_market_with_the_results_parameters():
    m = exchange()
    solver = m.solver()
    solver.update({"spent": 0.8})
    report = m.check(solver.solve())
    # The other two markets clear at an income of 25/3.
    assert not report.errors and report.dropped == {"market[corn]": pytest.approx(5 - 0.4 * 25 / 3)}


def test_prices_without_a_numeraire_are_undetermined():
    assert exchange(numeraire=False).check().undetermined == [f"price[{good}]" for good in GOODS]


def test_constraints_count_with_the_prices_of_a_result():
    m = ep.Model()
    x = m.variable("x", 2, start=3)
    m.player("one", x, minimize=((x - 3) ** 2).sum())
    m.constraint("cap", x.sum() <= 4)
    assert m.check().errors == {"cap": pytest.approx(2)}
    assert not m.check(m.solve()).errors


def test_a_failure_names_an_unused_variable():
    m = ep.Model()
    x, spare = m.variable("x", start=1), m.variable("spare")
    m.complement("F", x**3 - 8, x)
    m.complement("G", x - 3, spare)
    assert m.check().unused == ["spare"] and "spare" in m.solve().message


def test_a_point_of_the_wrong_size():
    with pytest.raises(ValueError, match=r"\bx\b"):
        exchange().check([1, 2])


def test_units_hide_no_undetermined_variable():
    """The last row is the sum of the first and the third."""
    rows = np.array([[-1, 0, 0, -2], [-2, -1, 3, 3], [-3, 2, 3, -2], [-4, 2, 3, -4]])
    m, units = ep.Model(), np.array([1e3, 100, 1, 100])
    x = m.variable("x", 4, start=units)
    m.complement("F", [1e4, 1e-4, 1e-3, 1e-3] * (rows @ (x / units - 1)), x)
    assert len(m.check().undetermined) == 4

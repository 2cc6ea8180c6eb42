"""No status says more than is true."""

import numpy as np
import pytest
import stress
from numpy.testing import assert_allclose
from problems import METHODS, planted

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
M, q, ROWS, SOLUTION = planted()


def test_a_slice_of_the_stress_run():
    tally = stress.run(range(1000))
    assert not [key for key in tally if key[1] in stress.FAULTS]
    assert (tally["monotone", "solved"], tally["empty", "infeasible"]) == (700, 100)
    assert tally["unsolvable", "no_solution"] >= 98


@pytest.mark.parametrize("options", [{"method": "extragradient"}, {"method": "linesearch"}, {"as_function": True}])
def test_other_paths_make_no_false_claims_either(options):
    assert not [key for key in stress.run(range(100), max_iter=300, **options) if key[1] in stress.FAULTS]


def test_an_underflow_is_no_proof():
    assert stress.verdict(1368) == ("monotone", "solved")


def in_units(of_f, of_rows, of_x, as_function):
    matrix, constant = of_f * np.outer(of_x, of_x) * M, of_f * of_x * q
    scaled = {name: of_rows * ROWS[name] * (of_x if name[0] == "A" else 1) for name in ("A", "b", "A_eq", "b_eq")}
    K = ep.Polyhedron(**scaled, lower=ROWS["lower"] / of_x, upper=ROWS["upper"] / of_x)
    return ep.VI(lambda x: matrix @ x + constant) if as_function else ep.AffineVI(matrix, constant), K


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("what", range(3))
def test_units_do_not_matter(what, factor, method, as_function):
    of_f, of_rows, of_x = np.where(np.arange(3) == what, factor, 1)
    result = ep.solve(*in_units(of_f, of_rows, np.full(8, of_x), as_function), method=method)
    assert result.success
    assert_allclose(of_x * result.x, SOLUTION, atol=1e-6)


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_units_of_single_variables_do_not_matter(seed, as_function):
    of_x = 10 ** np.random.default_rng(seed).uniform(-3, 3, 8)
    result = ep.solve(*in_units(1, 1, of_x, as_function))
    assert result.success
    assert_allclose(of_x * result.x, SOLUTION, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_units_do_not_matter_on_curved_sets_or_without_data(method, unit):
    ball = ep.solve(ep.AffineVI(np.eye(2) / unit, [-3, -4]), ep.Ball([0, 0], unit), method=method)
    free = ep.solve(ep.VI(lambda x: np.sinh(x / unit - [0.6, 0.8])), ep.Reals(2), method=method)
    assert ball.success
    assert free.success
    assert_allclose([ball.x / unit, free.x / unit], [[0.6, 0.8]] * 2, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "K",
    [
        ep.Polyhedron([[1, 1], [-1, -1]], [1, -1 - 1e-9]),
        ep.Polyhedron([[0, 0]], [-1e-30]),
        ep.Polyhedron(A_eq=[[1, 2], [2, 4]], b_eq=[1, 2.000001]),
        ep.Box([0, 0], 1) & ep.Box([2, 0], 3),
        ep.Simplex(2) & ep.Box([0, 0], 0.49999),
        ep.Ball([0, 0], 1) & ep.Ball([2.0001, 0], 1),
        ep.SecondOrderCone(2) & ep.Polyhedron([[1, 0]], [-0.01]),
    ],
    ids=repr,
)
def test_empty_sets(K, method):
    for f in ep.AffineVI(np.eye(2), [1, -2]), ep.VI(np.sinh):
        with pytest.warns(ep.ConvergenceWarning, match="K is empty"):
            assert ep.solve(f, K, method=method).status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("f", "K"),
    [
        (ep.AffineVI([[1, -1], [-1, 1]], [-1, 0]), ep.Orthant(2)),
        (ep.AffineVI([[0, 0], [0, 1]], [1e-3, 5]), ep.Reals(2)),
        (ep.AffineVI(np.zeros((2, 2)), [-1, 0]), ep.Polyhedron([[1, -2]], [3])),
        (ep.AffineVI(np.zeros((2, 2)), [-1, 0.5]), ep.SecondOrderCone(2)),
        (ep.AffineVI(np.zeros((2, 2)), [-2, 0]) + ep.L1Norm(1), ep.Reals(2)),
    ],
)
def test_no_solution_comes_with_a_ray(f, K, method):
    result = ep.solve(f, K, method=method)
    assert result.status == "no_solution"
    assert result.iterations < 3000
    for x in map(K.project, 10 * np.random.default_rng(0).standard_normal((20, 2))):
        assert K.contains(x + 1e3 * result.ray, 1e-6)
        assert f(x, x + result.ray) < 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "F",
    [lambda x: -np.exp(-x), lambda x: -1 / (1 + x), lambda x: -np.ones(2), lambda x: [x[0] - x[1] - 1, x[1] - x[0]]],
)
def test_iterates_that_run_away_are_never_solved(F, method):
    assert not ep.solve(ep.VI(F), ep.Orthant(2), method=method, max_iter=5000).success


def test_a_step_that_is_too_long_diverges():
    result = ep.solve(ep.AffineVI(M, q), ep.Reals(8), method="extragradient", rho=100)
    assert result.status == "diverged"
    assert "lower rho" in result.message


@pytest.mark.parametrize("method", METHODS)
def test_a_tolerance_below_rounding_stalls(method):
    result = ep.solve(ep.AffineVI(M, q), ep.Polyhedron(**ROWS), method=method, tol=1e-30)
    assert result.status == "stalled"
    assert_allclose(result.x, SOLUTION, atol=1e-9)


def test_the_step_rule_alone_is_not_solved():
    result = ep.solve(ep.AffineVI(M, q), ep.Polyhedron(**ROWS), method="extragradient", rho=1e-12, stop="step")
    assert (result.status, result.success) == ("stopped", False)


def test_a_huge_cost_on_one_variable_does_not_hide_the_others():
    assert_allclose(ep.solve(ep.VI(lambda x: x + np.array([1e15, -1])), ep.Orthant(2)).x, [0, 1], atol=1e-7)


@pytest.mark.parametrize("seed", [57, 376, 397, 777, 997, 1576, 1956, 1976])
def test_a_function_that_misses_a_solution_by_a_little_is_not_solved_far_away(seed):
    assert stress.verdict(seed, as_function=True, max_iter=300)[1] not in stress.FAULTS


@pytest.mark.parametrize("seed", [2517, 3836, 3937, 4656, 4736, 5697, 6496, 6856, 11676, 12797, 19057])
def test_nor_where_units_hide_how_far_the_variables_have_drifted(seed):
    assert stress.verdict(seed, as_function=True, max_iter=100) == ("unsolvable", "max_iter")


@pytest.mark.parametrize("seed", [6254, 17235, 17535])
def test_a_far_point_hides_no_conflict_between_rows(seed):
    assert stress.verdict(seed) == ("empty", "infeasible")

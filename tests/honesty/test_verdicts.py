"""The contract of `solved`, as properties for every kind of bifunction, and on ordinary models."""

import math

import numpy as np
import pytest
from disguises import DISGUISES, KINDS, disguised
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import METHODS

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
seeds, cases = st.integers(0, 10**6), pytest.mark.parametrize


@cases("disguise", DISGUISES)
@cases("kind", KINDS)
@settings(max_examples=8)
@given(seed=seeds)
def test_no_disguise_changes_the_verdict_or_the_accuracy(kind, disguise, seed):
    problem = disguised(seed, kind, disguise)
    result = ep.solve(problem.f, problem.K, problem.x0, max_iter=500)
    assert result.success or (kind in ("values", "game") and "precision" in result.message), result.message
    assert problem.error(result.x) < 1e-5
    assert problem.K.contains(result.x, 1e-9 * abs(result.x).max())


@cases("kind", KINDS)
@settings(max_examples=15)
@given(seed=seeds, disguise=st.sampled_from(["none", "variable units", "row units", "force units", "stranger", "idle"]))
def test_certify_passes_the_solution_and_refuses_its_neighbour(kind, disguise, seed):
    problem = disguised(seed, kind, disguise)
    result = ep.solve(problem.f, problem.K, problem.x0, max_iter=500)
    assert not result.success or ep.certify(problem.f, problem.K, result.x).residual <= 1e-8
    wrong = problem.solution + 1e-2 * problem.unit * (np.arange(len(result.x)) == 0) * np.sign(problem.solution)
    assert ep.certify(problem.f, problem.K, wrong).residual > 1e-6 * (disguise != "stranger") * (
        disguise != "variable units"
    )


@cases("kind", KINDS)
@settings(max_examples=10)
@given(seed=seeds, method=st.sampled_from(METHODS), max_iter=st.integers(0, 12))
def test_no_limit_skips_the_verdict(kind, seed, method, max_iter):
    problem = disguised(seed, kind, "stranger")
    result = ep.solve(problem.f, problem.K, problem.x0, method=method, max_iter=max_iter)
    assert not result.success or problem.error(result.x) < 1e-5


@cases("kind", ["matrix", "operator", "jacobian", "gradient"])
@settings(max_examples=15)
@given(seed=seeds)
def test_an_earlier_solve_changes_nothing(kind, seed):
    problem = disguised(seed, kind, "none")
    n = problem.K.dim
    solver = ep.Solver(ep.AffineVI(1e9 * np.eye(n), np.full(n, -3e10)), problem.K)
    solver.solve()
    solver.update(f=problem.f)
    assert problem.error(solver.solve().x) < 1e-6


def saving(c):
    """A budget in money, and an Euler equation in marginal utility."""
    return [c[0] + c[1] / 1.05 - 2e6, c[0] ** -3 - 1.02 * c[1] ** -3]


def bertrand(p):
    share = 1 / (1 + np.exp(p - 3))
    return share * (p * (1 - share) - 1)


ORDINARY = {
    "saving": (
        ep.VI(saving),
        ep.Orthant(2),
        [1.9e6, 1e5],
        np.array([1, 1.02 ** (1 / 3)]) * 2e6 / (1 + 1.02 ** (1 / 3) / 1.05),
    ),
    "consumer": (
        ep.Minimization(lambda x: -(x[0] ** 0.6) * x[1] ** 0.4),
        ep.Polyhedron([[3, 1]], [50], lower=0),
        None,
        [10, 20],
    ),
    "steep": (ep.VI(lambda x: np.sinh(x - 5000)), ep.Box([4800], 5300), None, [5000]),
    "pole": (ep.VI(lambda x: 5 - 1 / (x - 1)), ep.Box([1], np.inf), [1 + 1e-10], [1.2]),
    "logit prices": (ep.VI(bertrand), ep.Orthant(2), [1, 9], [2.557145599] * 2),
    "fading demand": (ep.VI(lambda p: (p - 3) * np.exp(-p)), ep.Orthant(1), [8], [3]),
    "huge start": (ep.VI(lambda x: x**3 - 8), ep.Reals(1), [1e14], [2]),
    "flat beyond": (ep.VI(lambda x: np.r_[x[0] - 1, -max(2 - x[1], 0)]), ep.Orthant(2), [0, 7], [1, 7]),
    "tiny solution": (ep.VI(lambda x: 50 * x - 1e-23), ep.Orthant(1), None, [2e-25]),
    "zero solution": (ep.VI(lambda x: np.expm1(x) + x[::-1] * [1, -1]), ep.Reals(2), [1, 2], [0, 0]),
    "zero in rounding": (ep.VI(lambda x: (x + 0.3) - 0.1 - 0.2), ep.Reals(1), [1], [0]),
    "zero by values": (ep.Minimization(lambda x: np.cosh(x).sum()), ep.Reals(2), [1, 2], [0, 0]),
    "math's domain": (ep.VI(lambda x: math.log(x[0]) + 5), ep.Reals(1), [2], [math.exp(-5)]),
    "math's range": (ep.VI(lambda x: math.exp(x[0]) - 2), ep.Reals(1), [-12], [math.log(2)]),
    "column": (ep.FixedPoint(lambda x: 0.5 * x[:, None] + [[1], [2]]), ep.Reals(2), None, [2, 4]),
    "idle bound": (ep.AffineVI([[1, -1], [-1, 1]], [-1, 0]), ep.Box(0, [1e9, 1e9]), [9e8, 9e8], [1e9, 1e9]),
    "zero row": (ep.AffineVI(np.eye(1), [-1]), ep.Polyhedron([[0], [1]], [-2e-15, 40], [[0]], [1e-15]), None, [1]),
    "rows that touch": (ep.AffineVI(np.eye(1), [0]), ep.Polyhedron([[7], [-1]], [0.7, -0.1]), None, [0.1]),
    "bounds that touch": (ep.AffineVI(np.eye(1), [0]), ep.Box([0.1], 1) & ep.Box([0], 0.3 / 3), None, [0.1]),
}


@cases("name", ORDINARY)
def test_ordinary_models_get_the_right_answer(name):
    *problem, right = ORDINARY[name]
    result = ep.solve(*problem, max_iter=3000)
    assert result.success, result.message
    assert_allclose(result.x, right, rtol=1e-6, atol=1e-9 * (not any(right)))


@pytest.mark.parametrize("nearly_zero", [0, 1e-21, 1e-12])
def test_a_zero_with_an_error_hides_no_inflection(nearly_zero):
    def loss(x):
        along, across = x[0] - 0.08 * (x[1] - 2), 0.08 * x[0] + x[1] - 2
        return 0.4 * along**3 + along**6 + 2.6 * across**2

    result = ep.solve(ep.NashGame([2], [loss]), ep.Box([-6, -4], [6, 8]), [nearly_zero, 2])
    assert result.success, result.message
    assert_allclose(loss(result.x), -0.04, rtol=1e-6)


def test_a_player_is_not_left_at_a_maximum_or_a_saddle():
    game = ep.NashGame([1, 1], [lambda x, i=i: x[i] ** 2 + 4 * np.exp(-((x[0] - x[1]) ** 2)) for i in (0, 1)])
    assert ep.certify(game, ep.Reals(2), [0, 0]).residual == 1
    assert_allclose(np.sort(ep.solve(game, ep.Reals(2)).x), np.array([-0.5, 0.5]) * np.log(8) ** 0.5, rtol=1e-6)
    saddle = ep.Minimization(lambda x: x @ x + 3 * x[0] * x[1] + (x @ x) ** 2)
    assert_allclose(abs(ep.solve(saddle, ep.Reals(2)).x), 8**-0.5, rtol=1e-6)
    assert "player[0]" in ep.solve(saddle, ep.Reals(2), method="extragradient").message


@cases("method", METHODS)
@cases(
    ("f", "K", "x0"),
    [
        (ep.AffineVI([[1, -1], [-1, 1]], [-1, 0]), ep.Box(-1e12, [np.inf] * 2), None),
        (ep.AffineVI([[1, -1], [-1, 1]], [-1, 0]), ep.Orthant(2), [1e10, 1e10]),
        (ep.VI(lambda x: [x[0] - x[1] - 1, x[1] - x[0]]), ep.Orthant(2), [1e10, 1e10]),
        (ep.VI(lambda x: [x[0] - 2, -np.exp(-x[1])]), ep.Orthant(2), [0, 1e40]),
        (ep.VI(lambda x: np.tanh(x) - 1), ep.Orthant(1), None),
        (ep.FixedPoint(lambda x: x + 1 / x), ep.Box([1], np.inf), [1e12]),
    ],
)
def test_what_has_no_solution_is_never_solved(f, K, x0, method):
    assert not ep.solve(f, K, x0, method=method, max_iter=600).success


@settings(max_examples=200)
@given(seeds)
def test_redundant_contacts_always_have_a_solution(seed):
    rng = np.random.default_rng(seed)
    J = rng.integers(-3, 4, (10, 4))
    M, q = J * 10.0 ** rng.integers(0, 7, 4) @ J.T, J @ rng.integers(-3, 4, 4)
    assert ep.solve(ep.AffineVI(M, q), ep.Orthant(10), max_iter=500).success


@cases(
    "f",
    [
        ep.VI(lambda x: np.float32(np.float32(x) ** 3 + np.float32(x)).astype(float) - 11.30000067),
        ep.Minimization(lambda x: 1e13 + np.cosh(x - 2.09).sum()),
    ],
)
def test_where_accuracy_cannot_be_had_the_run_ends_soon_and_says_why(f):
    result = ep.solve(f, ep.Orthant(2), [1, 3])
    assert (result.status, "precision" in result.message) == ("stalled", True)
    assert result.iterations < 300
    assert_allclose(result.x, 2.09, atol=0.02)


def test_single_precision_excuses_no_wrong_point():
    f = ep.VI(lambda x: (np.float32(x) ** 3 - np.float32(8)).astype(float))
    assert ep.certify(f, ep.Reals(1), [2.01]).residual > 1e-3


def test_limits_that_are_rounding_errors_count_as_zero():
    K = ep.Polyhedron([[1, 1, 0], [1, 0, 1]], [-2e-16, 50], lower=0)
    result = ep.solve(ep.AffineVI(np.eye(3), [-1, -1, -80]), K)
    assert result.success
    assert_allclose(result.x, [0, 0, 50], atol=1e-9)


@cases("tiny", [1e-60, -1e-200])
def test_differences_see_past_a_variable_that_is_almost_zero(tiny):
    f = ep.Minimization(lambda x: ((x - 1) ** 2).sum())
    assert ep.certify(f, ep.Reals(2), [1, tiny]).residual > 1e-3
    assert_allclose(ep.solve(f, ep.Reals(2), [1, tiny]).x, 1, rtol=1e-6)


def test_other_exceptions_pass_through():
    with pytest.raises(ValueError, match="tariff"):
        ep.solve(ep.VI(lambda x: float("tariff")), ep.Reals(1))


def test_failures_name_their_place():
    assert "F[3]" in ep.solve(ep.VI(lambda x: np.log(x - [0, 0, 0, 9, 0])), ep.Box([0] * 5, 2)).message
    assert "worst condition is F[1]" in ep.solve(ep.VI(lambda x: [x[0] - 1, -1]), ep.Orthant(2), max_iter=300).message
    K = ep.Polyhedron([[1, 0, 0], [0, 0, 1], [-1, -2, 0]], [1, 9, -3], [[0, 1, 0]], [0])
    assert "meets A[0], A[2], A_eq[0]" in ep.solve(ep.AffineVI(np.eye(3), [0, 0, 0]), K).message


@cases("method", METHODS)
def test_no_message_advises_the_option_in_use(method):
    for options in {"max_iter": 3}, {"time_limit": 0}, {"max_iter": 2000}:
        message = ep.solve(ep.VI(lambda x: 0 * x - 1), ep.Reals(1), method=method, **options).message
        assert f'method="{method}"' not in message
        assert "lower rho" not in message


@cases("offset", [1e-3, 1e-5, 1e-7])
def test_the_residual_of_a_nearby_point_is_of_the_size_of_its_error(offset):
    residual = ep.certify(ep.AffineVI([[2, 1], [-1, 2]], [-3, -1]), ep.Reals(2), [1 + offset, 1]).residual
    assert offset / 10 < residual < offset


def test_a_homogeneous_condition_is_not_taken_for_a_faded_one():
    f = ep.VI(lambda x: [1, x[1] - 1, x[2] - 2 * x[1] - 2 * x[0]])
    assert ep.certify(f, ep.Box([1, 0, 0], [1, 9, 9]), [1, 1, 4]).residual == 0


@cases("size", [1e2, 1e4, 1e6])
def test_a_parabola_far_from_its_vertex(size):
    f = ep.AffineVI([[0]], [-size]) + ep.MaxQuadratic([[[1]]], [[0]], [0])
    result = ep.solve(f, ep.Reals(1), max_iter=100)
    assert result.success and result.x[0] == pytest.approx(size, rel=1e-7)
    assert not ep.solve(f, ep.Reals(1), [0.8 * size], max_iter=0).success


@cases("size", [1, 1e3, 1e6])
def test_prices_beside_a_parabola_far_from_its_vertex(size):
    m = ep.Model()
    x, y = m.variable("x"), m.variable("y")
    m.player("firm", [x, y], minimize=np.maximum(x * x / 2, 0.1) - size * x - 3 * y)
    m.constraint("cap", 2 * y <= 4)
    result = m.solve()
    assert_allclose([result["x"], result["cap"]], [size, 1.5], rtol=1e-7)


@cases("method", ["auto", "extragradient", "linesearch"])
@cases("idle", [np.inf, 2e16])
def test_a_large_variable_excuses_no_row_that_only_the_operator_ties_it_to(method, idle):
    f, K = ep.AffineVI([[0, 0], [1, 1]], [0, -1e16]), ep.Polyhedron([[1, 0], [1, 1]], [1.5, idle])
    certificate = ep.certify(f, K, [3, 1e16 - 4])
    assert certificate.residual > 0.1 and certificate.infeasibility == pytest.approx(1.5)
    result = ep.solve(f, K, [3, 1e16 - 4], method=method)
    assert result.success and result.x[0] <= 1.5


def test_a_variable_that_has_drifted_far_away_excuses_no_row():
    f, K = ep.AffineVI([[0, 0], [1, 0]], [0, -3]), ep.Polyhedron([[1, 0]], [1.5])
    assert ep.certify(f, K, [3, 1e16]).residual > 0.1
    assert not ep.solve(f, K, [3, 1e16], max_iter=50).success
    assert ep.certify(ep.VI(lambda x: [0, x[1] - 1e16]), K, [3, 1e16]).residual > 0.1

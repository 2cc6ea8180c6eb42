"""`solved` is about the model as it was written, and so are the proofs of failure and the messages."""

import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import equipoise as ep
from equipoise._model.solver import _restore

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
cases = pytest.mark.parametrize


def one_player(loss, shape=(), rules=lambda x: [], player=None, **variable):
    m = ep.Model()
    x = m.variable("x", shape, **variable)
    m.player("chooser", x, minimize=loss(x))
    for number, rule in enumerate(rules(x)):
        m.constraint(f"rule {number}", rule, player=player)
    return m


def solution(m, **options):
    result = m.solve(**options)
    assert result.success, result.message
    return result


def test_the_largest_parcel():
    m = one_player(lambda x: 1e9 - x.prod(), 3, lambda x: [x @ [1, 2, 2] <= 108], lower=0)
    assert_allclose(solution(m).x, [36, 18, 18])


@cases(
    ("loss", "shape", "rules", "variable"),
    [
        (lambda x: (x - 1) ** 5, (), lambda x: [], {"start": 1, "lower": 0}),
        (lambda x: x[0] ** 2 - 3 * x[0] * x[1] ** 2, 2, lambda x: [], {"lower": -1, "upper": 1}),
        (lambda x: x @ x - 3 * abs(x[0]) * x[1], 2, lambda x: [], {"lower": -1, "upper": 1}),
        (lambda x: x - 2 * abs(x), (), lambda x: [], {"lower": 0, "upper": 1}),
        (lambda x: x[1] + x[0] ** 2 / 4, 2, lambda x: [x[1] >= -(x[0] ** 2)], {"lower": -1, "upper": 1}),
        (lambda x: 9 * abs(x[1] - x[0] ** 2) - x[1], 2, lambda x: [], {"lower": -1, "upper": 1}),
        (lambda x: x @ x - 2 * x[7] ** 2, 300, lambda x: [x.sum() == 0], {"lower": -1, "upper": 1}),
        (
            lambda x: (x[0] - x[1]) ** 2 - (x[1] - x[2]) ** 4 + 10 * x[2] ** 4,
            3,
            lambda x: [],
            {"lower": -2, "upper": 2},
        ),
    ],
)
def test_a_start_where_the_slopes_vanish_but_a_small_move_gains(loss, shape, rules, variable):
    m = one_player(loss, shape, rules, **variable)
    start = np.full(shape, variable.get("start", 0.0))
    assert not m.solve(max_iter=0).success
    assert solution(m)["chooser"] < loss(start) - 1e-3


@cases("start", [1 + 1e-6, 1 + 1e-5, 1 + 5e-5, 1.001, 1.5, 3])
def test_the_convex_side_of_an_inflection_is_no_minimum(start):
    # Along the constraint the slope is 4(z − 1)²(z + 2).
    m = one_player(
        lambda x: (x[0] - 3.5) ** 2 + (x[1] + 4) ** 2, 2, lambda x: [x[0] == x[1] ** 2], start=[start**2, start]
    )
    assert_allclose(solution(m).x, [4, -2])


def test_a_bound_that_holds_only_for_the_shortest_moves():
    m = one_player(lambda x: x / 2 - 1000 * x * x, lower=0, upper=10)
    assert solution(m).x == 10


@cases(
    ("loss", "rules", "variable"),
    [
        (lambda x: (x**4).sum() - (x**6).sum(), lambda x: [], {}),
        (lambda x: x.prod(), lambda x: [], {"lower": 0}),
        (lambda x: -x[0] * x[1], lambda x: [x[0] + x[1] == 0], {}),
        (lambda x: x[1] - x[0] ** 2, lambda x: [x[1] >= 2 * x[0] ** 2], {}),
        (lambda x: abs(x).sum() - x @ x, lambda x: [], {}),
        (lambda x: np.sqrt(x).sum() - x.sum(), lambda x: [], {"lower": 0}),
        (lambda x: norm(x, 1.5) + x[0] / 2, lambda x: [], {}),
        (lambda x: norm(x, 4) + x[0] / 2, lambda x: [], {}),
    ],
)
def test_a_local_best_that_is_not_convex_or_not_smooth_is_accepted(loss, rules, variable):
    assert_allclose(solution(one_player(loss, 2, rules, **variable)).x, 0, atol=1e-9)


@cases("p", [1.5, 3])
def test_a_p_norm_away_from_its_tip(p):
    target = np.array([3.0, -2.0, 0.5])
    x = solution(one_player(lambda x: norm(x, p) + ((x - target) ** 2).sum() / 2, 3)).x
    assert_allclose(target - x, np.sign(x) * (abs(x) / norm(x, p)) ** (p - 1), atol=1e-7)


def test_a_stored_solution_whose_kinks_had_other_unknowns():
    solver = one_player(lambda x: norm(x, 3) + ((x - 2) ** 2).sum(), 2).solver()
    x = solver.solve().x
    restored = _restore(solver._layout, {}, np.zeros(0), np.r_[x, 1, 1], True)
    assert_allclose(pickle.loads(pickle.dumps(restored)).solve().x, x)


def test_a_monopolist_stays_where_the_log_is_defined():
    m = one_player(lambda x: -np.log(2 - x) - 4 * x, lower=0, upper=5, start=4)
    assert solution(m).x == pytest.approx(1.75)


def test_a_loss_that_is_undefined_by_another_variable_is_named():
    m = ep.Model()
    x, level = m.variable("x"), m.variable("level")
    m.player("firm", x, minimize=x * x + np.log(level))
    m.complement("rule", level + 1, level)
    result = m.solve(max_iter=50)
    assert not result.success and "the loss of firm" in result.message


@cases("powers", [[3], [4, 3], [2, 4, 4, 3]])
def test_a_flat_by_callbacks(powers):
    powers = np.array(powers)
    f = ep.Minimization(lambda x: (x**powers).sum(), lambda x: powers * x ** (powers - 1))
    K = ep.Box(-np.ones(len(powers)), 1)
    assert not ep.solve(f, K, max_iter=0).success


def test_a_saddle_among_many_variables_by_callbacks():
    curvature = np.r_[np.ones(40), -1]
    f = ep.Minimization(lambda x: curvature @ x**2, lambda x: 2 * curvature * x)
    assert abs(ep.solve(f, ep.Box(-np.ones(41), 1)).x[-1]) == 1


@cases("player", [None, "chooser"])
def test_a_curved_constraint_is_met_whatever_the_tolerance(player):
    m = one_player(lambda x: -x[0] - 2 * x[1], 2, lambda x: [np.exp(x).sum() <= 3], player)
    assert np.exp(solution(m, tol=1e-2).x).sum() <= 3 + 1e-9


@cases("force", [np.cosh, np.exp, lambda u: u * u + 1, lambda u: abs(u) + 1])
def test_an_offset_excuses_no_force(force):
    assert not ep.solve(ep.VI(lambda x: force(x - 3e9)), ep.Reals(1), [3e9], max_iter=0).success


def test_a_slope_that_is_lost_in_rounding_is_no_zero():
    assert not one_player(lambda x: -2 * x / (3 + x), lower=0).solve(max_iter=500).success


def test_a_runaway_lends_no_rounding():
    M, q = np.array([[0, 0, 1], [-2, 0, 0], [1, 0, 3]]), [-4, 0, 0]
    assert not ep.solve(ep.AffineVI(M, q), ep.Orthant(3), max_iter=3000).success


@cases("as_parameters", [False, True])
def test_summed_constants_prove_nothing(as_parameters):
    m = ep.Model()
    x = m.variable("x", 2, lower=[0.2, 0])
    a, b, c = m.parameter("p", [0.1, 0.2, 0.3]) if as_parameters else (0.1, 0.2, 0.3)
    m.player("chooser", x, minimize=x[0] - (a * x[1] + b * x[1] - c * x[1]))
    m.constraint("budget", x[0] + 1e6 + a + 0.1 <= 1e6 + c + 0.1)
    assert solution(m)["x"][0] == pytest.approx(0.2)


@cases(("gap", "status"), [(0, "solved"), (1e-5, "infeasible")])
def test_shares_in_single_precision(gap, status):
    shares = np.full(7, 1 / 7, np.float32)
    K = ep.Polyhedron(A_eq=np.vstack([np.eye(7), np.ones(7)]), b_eq=np.r_[shares, 1 + gap])
    solver = ep.Solver(ep.AffineVI(np.eye(7), np.zeros(7)), K)
    result = solver.solve()
    assert result.status == status
    assert gap or np.allclose(result.x, 1 / 7, rtol=3e-7, atol=0)


def test_a_small_conflict_in_double_precision_stays_one():
    K = ep.Polyhedron([[1], [-1]], [0.1, -0.1 * (1 + 3e-8)])
    assert ep.solve(ep.AffineVI([[1]], [0]), K).status == "infeasible"


@cases("player", [None, "chooser"])
def test_weights_and_limits_switch_off_and_on_again(player):
    m = ep.Model()
    x = m.variable("x", 2, lower=0, upper=9, start=1)
    weight, limit = m.parameter("weight", [1.0, 0.0]), m.parameter("limit", [np.inf, np.inf])
    m.player("chooser", x, minimize=x.sum() - 4 * weight @ np.log(x))
    m.constraint("size", x * x <= limit, player=player)
    solver = m.solver()
    for change, right in [({}, [4, 0]), ({"limit": [9.0, np.inf]}, [3, 0]), ({"limit": np.inf}, [4, 0])]:
        solver.update(change)
        assert_allclose(solver.solve().x, right, atol=1e-7)


def test_an_infinite_cost_keeps_a_plant_idle():
    m = ep.Model()
    output, price = m.variable("output", 2, lower=0), m.variable("price")
    m.complement("margin", m.parameter("cost", [np.inf, 2]) + output - price, output)
    m.complement("market", output.sum() - 3, price)
    assert_allclose(solution(m).x, [0, 3, 5])


def test_proofs_of_failure_use_the_models_names():
    unbounded = one_player(lambda x: -x[1], 2, lower=0).solve()
    assert unbounded.status == "no_solution" and "the slope of chooser in x[1]" in unbounded.message
    private = one_player(lambda x: x * x, (), lambda x: [x <= 1, x >= 2], "chooser").solve()
    assert private.status == "no_solution" and "the price of rule 0" in private.message
    shared = one_player(lambda x: x * x, (), lambda x: [x <= 1, x >= 2]).solve()
    assert shared.status == "infeasible" and "rule 1" in shared.message
    for message in unbounded.message, private.message, shared.message:
        assert not any(word in message for word in ("K ", "ray", "F["))


def test_a_regret_counts_any_feasible_gain_and_no_noise():
    solver = one_player(lambda x: x**3 - 12 * x, start=2).solver()
    assert solver.solve().x == pytest.approx(2) and solver.regrets()["chooser"] > 1
    for cost in np.linspace(1.1, 2.9, 7):
        m = ep.Model()
        output, price = m.variable("output", lower=0), m.variable("price", lower=0, start=1)
        m.player("farm", output, maximize=price * output - cost * output)
        m.complement("market", output - 3 * np.exp(-price / 3), price)
        solver = m.solver()
        assert solver.solve().success and solver.regrets()["farm"] < 1e-6


def test_a_solution_at_zero_is_listed_once():
    assert len(one_player(lambda x: (x - 0.3) @ (x - 0.3) + abs(x).sum(), 3, start=2).solve_all()) == 1


def test_a_gap_is_right_or_unknown():
    assert ep.certify(ep.AffineVI([[0]], [-3]), ep.Ball([0], 1e13), [0]).gap == pytest.approx(3e13)
    f = ep.Minimization(lambda x: -np.log1p(x[0]), lambda x: -1 / (1 + x))
    assert not np.isfinite(ep.certify(f, ep.Orthant(1), [0]).gap)


def test_a_model_is_not_proved_convex_by_being_native():
    f, K = one_player(np.cos, lower=-2, upper=2).problem()
    assert ep.check_assumptions(f, K).convex.holds is False


def test_whole_numbers_are_not_taken_for_single_precision():
    Q = 3e6 + np.array([[0, 1], [1, 0]])
    with pytest.raises(ValueError, match="semidefinite"):
        ep.QuadraticBifunction(Q, Q, [0, 0])


def test_a_definite_matrix_has_no_ray():
    hilbert = 1 / (1 + np.add.outer(range(10), range(10)))
    assert ep.solve(ep.AffineVI(hilbert, (-1.0) ** np.arange(10)), ep.Reals(10), max_iter=200).status != "no_solution"


def test_a_long_row_keeps_the_check_of_curvature_sparse():
    n = 30_000
    m = one_player(lambda x: (x - 1) @ (x - 1) - 3 * x[0] ** 2, n, lambda x: [x.sum() == n, x[0] == 1])
    assert_allclose(solution(m).x, 1)


def test_the_time_limit_holds_while_a_model_compiles():
    m = ep.Model()
    x = m.variable("x", 60_000, lower=0, start=2)
    price = 50 - x.sum()
    for i in range(x.size):
        m.player(f"firm {i}", x[i], maximize=x[i] * price)
    result = m.solve(time_limit=1e-3)
    assert result.status == "time_limit" and "compiled" in result.message and (result["x"] == 2).all()


def test_the_rounding_error_of_a_zero_has_no_curvature():
    m = ep.Model()
    x = m.variable("x", 2, lower=[-3, 0], upper=[1, 4], start=[1, 0])
    m.player("first", x[0], minimize=x[0] ** 3)
    m.player("second", x[1], minimize=4 * (x[1] - 2) * (x[0] - 1))
    assert_allclose(solution(m).x, [-3, 4])


def test_a_multiplier_that_runs_away_excuses_no_row():
    m = one_player(lambda x: np.maximum(x * x, -x - 1) / 2, (), lambda x: [x / 2 <= 0], lower=-1, upper=1)
    m.constraint("own", m["x"] == 1, player="chooser")
    assert not m.solve(max_iter=300).success


def test_an_infinite_slope_holds_only_if_it_pushes_outward():
    m = one_player(lambda x: -np.sqrt(-2 * (x - 1)), lower=0, upper=1, start=1)
    assert solution(m).x == 0


def test_a_price_that_holds_only_for_the_shortest_moves():
    m = one_player(lambda x: -x / 2 - 1000 * x * x, (), lambda x: [2 * x <= 0], lower=-10, upper=10)
    assert solution(m).x == -10


def test_a_force_that_is_zero_all_along_x_has_not_faded():
    rates = np.linspace(0.3, 0.9, 200)
    F = ep.VI(lambda x: np.r_[x[:200] - rates * x[200], np.log(x[200] / 3)])
    assert ep.solve(F, ep.Reals(201), np.r_[rates * 3, 3], max_iter=0).success


def test_a_steep_force_far_from_its_zero_has_a_large_residual_and_its_gap():
    certificate = ep.certify(ep.VI(lambda x: np.sinh(x - 500)), ep.Box([400], 600), [492])
    assert certificate.residual > 1e-3 and certificate.gap == pytest.approx(108 * np.sinh(8))


def test_a_narrow_cone_of_gain_on_a_flat():
    shear = np.array([[1, 1, 1, 0], [0, 1, -1, -1], [0, 0, 1, 0], [0, 0, 0, 1]])
    m = one_player(lambda x: [7, 7, -0.1, 1] @ (shear @ x) ** 4, 4, lower=-2, upper=2)
    result = m.solve(max_iter=40)
    assert not result.success or result["chooser"] < -0.1


def test_a_steep_cube_is_no_square():
    weights, powers = np.array([0.1, 0.1, 7]), np.array([2, 2, 3])
    centre = np.array([1.0, 1, -2])
    f = ep.Minimization(
        lambda x: 100 + weights @ (x - centre) ** powers, lambda x: weights * powers * (x - centre) ** (powers - 1)
    )
    assert ep.certify(f, ep.Box(centre - 2, centre + 2), centre).residual == 1


def test_a_hollow_that_is_narrower_than_a_small_move():
    result = solution(one_player(lambda x: 3 * x**2 - 5000 * x**3, lower=0, upper=10))
    assert result.x == pytest.approx(10)


def test_the_edge_of_an_idle_piece_is_no_wall():
    def loss(x):
        return np.maximum(np.log(x[0] + x[1] - 0.5), (x[0] + 1) * x[1] + x[1] - 1)

    m = one_player(loss, 2, lower=[-1, -3], upper=1, start=[0.3771204, 0.5 - 0.3771204 + 1e-16])
    result = m.solve(max_iter=50)
    assert not result.success or result.x[0] == 1


def test_two_variables_leave_their_bounds_together():
    m = one_player(lambda x: 0.005 * x.sum() - 400 * x[0] * x[1], 2, lower=0, upper=3)
    assert_allclose(solution(m).x, [3, 3])


def test_an_unpriced_piece_of_a_constraint_is_no_wall():
    m = ep.Model()
    a, b = m.variable("a", lower=-3, upper=1), m.variable("b", lower=-1, upper=1, start=0.3)
    m.player("second", b, minimize=-1.5 * b)
    m.player("first", a, minimize=np.cos(a))
    m.constraint("both", np.maximum(a - b, b) <= 0)
    assert_allclose(solution(m).x, [-3, 0], atol=1e-9)


def test_a_dip_that_is_narrower_than_a_small_move_is_left():
    m = one_player(lambda x: 40 * x[0] ** 3 - 3e-7 * x[0] - x[1], 2, lower=-2, upper=10, start=[5e-5, 10])
    assert solution(m).x[0] == -2


@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
def test_a_loss_that_has_a_value_only_by_rounding_is_undefined():
    m = ep.Model()
    x, y = m.variable("x", start=1 - 2e-16), m.variable("y", lower=0, upper=1, start=1)
    m.player("first", x, minimize=(x - 1) ** 2)
    m.player("second", y, maximize=np.log(y - x))
    assert not m.solve(max_iter=0).success


def test_a_weak_force_on_a_bound_does_not_outweigh_a_steep_cube():
    m = one_player(lambda x: 0.07 * x[0] - 5e5 * x[0] ** 3 * x[1] - x[1], 2, lower=0, upper=10, start=[0, 10])
    assert solution(m).x[0] == 10


@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
@pytest.mark.parametrize(("sign", "is_best"), [(1, False), (-1, True)])
def test_a_player_at_inexact_zeros_is_judged_as_at_zero(sign, is_best):
    m = ep.Model()
    x = m.variable("x", 3)
    m.player("p", x, minimize=sign * np.cos(2 * x).sum() + 1e-23 * x.sum())
    assert m.solve(np.full(3, sign * 0.25e-23), max_iter=0).success == is_best

"""Players who are not convex, and equations whose sign and order are arbitrary."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyomo.mpec import ComplementarityList, complements
from scipy.optimize import brentq, linprog

import equipoise as ep
import equipoise.pyomo


def alone(loss, start, *constraints, **bounds):
    m = ep.Model()
    x = m.variable("x", len(start), start=start, **bounds)
    m.player("p", x, minimize=loss(x))
    for number, constraint in enumerate(constraints):
        m.constraint(f"c{number}", constraint(x))
    return m


def test_a_maximum_is_left_in_all_directions_at_once():
    result = alone(lambda x: np.cos(x).sum(), np.zeros(300)).solve(max_iter=60)
    assert result["p"] == pytest.approx(-300)


def test_the_start_may_lie_outside_nested_domains():
    result = alone(lambda x: (x - 8 * np.sqrt(np.log(x - 3))).sum(), [0.0]).solve()
    assert result.x == pytest.approx([brentq(lambda x: (x - 3) * np.sqrt(np.log(x - 3)) - 4, 4.1, 20)])


def test_points_on_a_sphere():
    def energy(x):
        points = x.reshape(4, 3)
        return sum(1 / np.linalg.norm(points[i] - points[j]) for i in range(4) for j in range(i))

    m = alone(energy, np.sin(np.arange(12.0) ** 2), lambda x: (x.reshape(4, 3) ** 2).sum(axis=1) == 1)
    assert m.solve(max_iter=100)["p"] == pytest.approx(6 / np.sqrt(8 / 3))


def test_a_re_solve_is_warm():
    m = ep.Model()
    goal, x = m.parameter("goal", 1.0), m.variable("x", 30, start=-1)
    m.player("p", x, minimize=(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - goal) ** 2).sum())
    solver = m.solver()
    assert solver.solve().iterations > 10
    solver.update({"goal": 1.001})
    assert solver.solve().iterations <= 5


def test_a_game_without_a_potential_leaves_the_players_maxima():
    m = ep.Model()
    x = m.variable("x", 2)
    m.player("chaser", x[0], minimize=(x[0] ** 2 - 1) ** 2 - 0.3 * x[0] * x[1])
    m.player("other", x[1], minimize=(x[1] ** 2 - 1) ** 2 - 0.1 * x[0] * x[1])
    solver = m.solver()
    assert abs(solver.solve().x).min() > 1 and max(solver.regrets().values()) < 1e-9


def test_no_feasible_point_is_a_failure_that_names_the_constraint():
    m = alone(lambda x: -x[0] * x[1], [1.0, 2.0], lambda x: x @ x + 1 == 0)
    with pytest.warns(ep.ConvergenceWarning, match="c0"):
        result = m.solve()
    assert result.status == "stalled" and result.iterations < 5000


def test_a_descent_does_not_step_over_a_pole():
    """The best rational approximation of this degree to exp. Beyond its poles lie far worse local ones."""
    t = np.linspace(-1, 1, 15)
    m = ep.Model()
    c, error = m.variable("c", 5, start=[0.5, 0, 0, 0, 0]), m.variable("error")
    under = 1 + c[2] * t + c[3] * t**2 + c[4] * t**3
    m.player("fit", [c, error], minimize=error)
    m.constraint(
        "band", [(c[0] + c[1] * t) / under - np.exp(t) <= error, np.exp(t) - (c[0] + c[1] * t) / under <= error]
    )
    assert 1e-4 < m.solve()["error"] < 1.3e-4


def test_a_divisor_that_vanishes_without_harm_is_no_pole():
    def loss(x):
        return (x[0] - 2) ** 2 + np.sin(x[0]) / x[0] + np.where(x[1] > 5, 1 / x[1], 0) + np.cos(x[1] - 4)

    x = alone(loss, [-1.0, -0.3]).solve().x
    assert x[0] > 2 and x[1] == pytest.approx(4 - np.pi)


@pytest.mark.parametrize("detour", [20, 60, 120])
def test_tiny_logit_shares(detour):
    m = ep.Model()
    share, times = m.variable("share", 3, lower=0, start=1 / 3), np.array([1, 1.5, detour])
    m.complement("choice", times + np.log(share) / 2, share)
    m.constraint("all", share.sum() == 1)
    assert_allclose(m.solve().x, ep.softmax(-2 * times), rtol=1e-5)


def by_matrix(M, q, lower):
    return ep.solve(ep.AffineVI(M, q), ep.Box(lower, np.inf)).x


def by_model(M, q, lower):
    m = ep.Model()
    x = m.variable("x", len(q), lower=lower)
    m.complement("F", M @ x + q, x)
    return m.solve().x


def in_pyomo(M, q, lower):
    m = pyo.ConcreteModel()
    m.x, m.pairs, m.rows = pyo.Var(range(len(q))), ComplementarityList(), pyo.ConstraintList()
    for i, row in enumerate(M):
        force = q[i] + sum(float(entry) * m.x[j] for j, entry in enumerate(row) if entry)
        m.pairs.add(complements(m.x[i] >= 0, force >= 0)) if lower[i] == 0 else m.rows.add(force == 0)
    return m


def by_pyomo(M, q, lower):
    m = in_pyomo(M, q, lower)
    pyo.assert_optimal_termination(pyo.SolverFactory("equipoise").solve(m))
    return np.array([x.value for x in m.x.values()])


@pytest.mark.parametrize("way", [by_matrix, by_model, by_pyomo, "file"])
@given(seed=st.integers(0, 10**6))
def test_the_sign_and_order_of_equations_change_nothing(tmp_path_factory, way, seed):
    """The conditions of a linear program, whose equations are shuffled and turned at random."""

    def by_file(*data):
        m, path = in_pyomo(*data), tmp_path_factory.getbasetemp() / "signs.nl"
        pyo.TransformationFactory("mpec.nl").apply_to(m)
        m.write(str(path), io_options={"symbolic_solver_labels": True})
        return ep.read_nl(path).solve().series("x")[[x.name for x in m.x.values()]].to_numpy()

    rng, k, n = np.random.default_rng(seed), 8, 14
    A = rng.integers(1, 6, (k, n)) * (rng.random((k, n)) < 0.3) + np.eye(k, n) + np.eye(k, n, n - k)
    b, c = A @ rng.integers(0, 9, n), rng.integers(1, 20, n)
    turn = (rng.choice([-1, 1], (k, 1)) * np.eye(k))[rng.permutation(k)]
    M = np.block([[np.zeros((n, n)), -A.T], [turn @ A, np.zeros((k, k))]])
    x = (by_file if way == "file" else way)(M, np.r_[c, -turn @ b], np.r_[np.zeros(n), np.full(k, -np.inf)])
    assert c @ x[:n] == pytest.approx(linprog(c, A_eq=A, b_eq=b).fun)


def test_rows_that_leave_no_interior_keep_moderate_prices():
    squeezed = [lambda x: x[0] + x[1] <= 0, lambda x: x[0] ** 2 + x[1] <= 0]
    result = alone(lambda x: np.cos(x[2]) + x[2] * (x[0] - x[1]), [1.0, 1, 1], *squeezed, lower=0, upper=5).solve(
        max_iter=40
    )
    assert_allclose(result.x, [0, 0, np.pi], atol=1e-7)
    assert max(result["c0"], result["c1"]) < 1e4


@given(st.integers(0, 10**6))
def test_a_planted_solution_of_a_small_problem_is_found_whatever_its_matrix(seed):
    rng = np.random.default_rng(seed)
    M, sides = rng.integers(-3, 4, (5, 5)) * (rng.random((5, 5)) < 0.4), rng.integers(-3, 4, 5)
    q = np.maximum(-sides, 0) - M @ np.maximum(sides, 0)
    x = ep.solve(ep.AffineVI(M, q), ep.Orthant(5), max_iter=2000).x
    assert_allclose(np.minimum(x, M @ x + q), 0, atol=1e-7 * (1 + x.max()))


@pytest.mark.parametrize(("n", "coupling"), [(40, 1), (80, 1), (150, 3)])
def test_a_circle_of_solutions_whose_entries_fall_by_hundreds_of_orders(n, coupling):
    m, levels = ep.Model(), np.arange(n) ** 2.0
    x = m.variable("x", (n, 2), start=np.random.default_rng(0).normal(size=(n, 2)))
    m.player("wave", x, minimize=(levels[:, None] * x**2).sum() - coupling * (x[1:] * x[:-1]).sum())
    m.constraint("unit", (x**2).sum() == 1)
    energy = np.diag(levels) - coupling / 2 * (np.eye(n, k=1) + np.eye(n, k=-1))
    assert m.solve(max_iter=60)["wave"] == pytest.approx(np.linalg.eigvalsh(energy)[0])


@pytest.mark.parametrize("steps", [100, 1000])
def test_an_epidemic_is_controlled_although_a_tiny_miss_would_end_it(steps):
    """The least cost is that of IPOPT."""
    m, dt = ep.Model(), 100 / steps
    well, ill = m.variable("well", steps, start=0.9), m.variable("ill", steps, start=0.01)
    caution = m.variable("caution", steps, lower=0, upper=0.9)
    were_well, were_ill = np.concatenate([[0.99], well[:-1]]), np.concatenate([[0.01], ill[:-1]])
    cases = 0.4 * (1 - caution) * were_well * were_ill
    m.player("cost", [well, ill, caution], minimize=dt * (50 * ill**2 + caution**2).sum())
    m.constraint("infection", well == were_well - dt * cases)
    m.constraint("recovery", ill == were_ill + dt * (cases - 0.15 * were_ill))
    assert_allclose(m.solve(max_iter=200)["cost"], {100: 22.6928, 1000: 22.4613}[steps], atol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_a_constraint_that_is_stated_twice_hides_no_force(seed):
    target = np.random.default_rng(seed).normal(size=3)
    m = ep.Model()
    x = m.variable("x", 3, start=[1, -0.5, 2])
    m.player("p", x, minimize=((x - target) ** 2).sum())
    m.constraint("circle", x[:2] @ x[:2] == 1)
    m.constraint("again", np.sinh(x[:2] @ x[:2] - 1) == 0)
    assert_allclose(m.solve().x, [*target[:2] / np.linalg.norm(target[:2]), target[2]], atol=1e-6)


ENTROPIES = {
    "factor first": lambda x, c: c * x * np.log(x) - c * x,
    "quotient": lambda x, c: x * np.log(x / c) - x * (1 - np.log(c)),
    "both": lambda x, c: (x / c) * np.log(c * x) - x * (1 + np.log(c)) / c,
}


@pytest.mark.parametrize("form", ENTROPIES)
def test_an_entropy_is_convex_however_its_factors_stand(form, capsys):
    m = ep.Model()
    x = m.variable("x", 3, lower=0, start=0.5)
    m.player("p", x, minimize=ENTROPIES[form](x, m.parameter("c", 3.0)).sum())
    assert_allclose(m.solve(verbose=True).x, 1)
    assert "descent" not in capsys.readouterr().out


def test_an_entropy_with_a_negative_factor_is_not_at_its_best_where_it_is_flat():
    m = ep.Model()
    x = m.variable("x", lower=0.5, upper=2, start=1)
    m.player("p", x, minimize=ENTROPIES["factor first"](x, m.parameter("c", -3.0)))
    assert m.solve().x[0] in (0.5, 2)


def test_a_kink_whose_weight_is_a_parameter_needs_no_descent_while_that_is_positive(capsys):
    m, data = ep.Model(), np.array([3, 0.2, -2])
    x = m.variable("x", 3)
    m.player("p", x, minimize=((x - data) ** 2).sum() / 2 + m.parameter("weight", 1.0) * abs(x).sum())
    solver = m.solver(verbose=True)
    assert_allclose(solver.solve().x, [2, 0, -1], atol=1e-9)
    assert "descent" not in capsys.readouterr().out
    solver.update({"weight": -0.1})
    assert_allclose(solver.solve().x, [3.1, 0.3, -2.1])

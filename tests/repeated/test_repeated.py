"""Updates, warm solves and batches."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from numpy.testing import assert_allclose
from problems import METHODS, planted

import equipoise as ep

M, q, ROWS, SOLUTION = planted()
generators = st.integers(0, 10**6).map(np.random.default_rng)


class UpdatedSolver(RuleBasedStateMachine):
    """After any updates, a solver gives the answer of a fresh one."""

    @initialize(
        method=st.sampled_from(["auto", "auto", "extragradient"]), form=st.sampled_from([np.array, sp.csr_array])
    )
    def start(self, method, form):
        self.M, self.q, self.rows = M, q, dict(ROWS)
        self.solver = ep.Solver(ep.AffineVI(form(M), q), ep.Polyhedron(**ROWS | {"A": form(ROWS["A"])}), method=method)

    @rule(rng=generators, size=st.sampled_from([1e-3, 1, 30]))
    def change_q(self, rng, size):
        self.q = self.q + size * rng.standard_normal(8)
        self.solver.update(q=self.q)

    @rule(rng=generators, name=st.sampled_from(["b", "b_eq", "lower", "upper"]), with_infinity=st.booleans())
    def change_the_set(self, rng, name, with_infinity):
        values = ROWS[name] + rng.uniform(-0.9, 0.9, ROWS[name].shape)
        if with_infinity and name != "b_eq":
            values[rng.random(values.size) < 0.5] = -np.inf if name == "lower" else 1e20
        self.rows[name] = values
        self.solver.update(**{name: values})

    @rule()
    def make_the_set_unlikely(self):
        self.rows["b_eq"] = np.array([50.0])
        self.solver.update(b_eq=[50])

    @rule(seed=st.integers(0, 100))
    def change_f(self, seed):
        self.M, self.q = planted(seed=seed)[:2]
        self.solver.update(f=ep.AffineVI(self.M, self.q))

    @rule(bad=st.sampled_from([{"b": [1]}, {"lower": 5, "upper": 4}, {"b_eq": [np.nan]}, {"f": ep.MatrixGame([[1]])}]))
    def refuse_an_update(self, bad):
        with pytest.raises(ValueError, match=next(iter(bad))):
            self.solver.update(q=-self.q, **bad)

    @rule()
    def solve_a_batch(self):
        self.solver.solve_batch(q=[-self.q, 2 * self.q])

    @rule()
    def store_and_load(self):
        self.solver = pickle.loads(pickle.dumps(self.solver))

    @invariant()
    def agrees_with_a_fresh_solver(self):
        warm, fresh = self.solver.solve(), ep.solve(ep.AffineVI(self.M, self.q), ep.Polyhedron(**self.rows))
        assert warm.status == fresh.status
        assert warm.status in ("solved", "infeasible")
        if warm.success:
            assert_allclose(warm.x, fresh.x, atol=1e-5 * (1 + abs(fresh.x).max()))


TestUpdatedSolver = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")(UpdatedSolver.TestCase)
TestUpdatedSolver.settings = settings(stateful_step_count=15)


def test_time_steps_of_a_sparse_problem_cost_few_iterations():
    floor, n = np.maximum(np.linspace(1, -1, 400), 0), 400
    heat = sp.diags([-2.0, 5.01, -2], [-1, 0, 1], shape=(n, n))
    solver = ep.Solver(ep.AffineVI(heat, -floor), ep.Box(floor, np.inf))
    result, iterations = solver.solve(), 0
    for _ in range(100):
        solver.update(q=-result.x)
        result = solver.solve()
        iterations += result.iterations
    assert iterations < 250


def test_a_small_change_costs_one_iteration():
    solver = ep.Solver(ep.AffineVI(M, q), ep.Polyhedron(**ROWS))
    solver.solve()
    for change in {"q": q + 1e-3}, {"b": ROWS["b"] + 1e-3}, {"f": ep.AffineVI(M * 1.001, q)}:
        solver.update(**change)
        assert solver.solve().iterations == 1


@pytest.mark.parametrize("method", METHODS)
def test_sets_with_a_closed_form_can_be_updated(method):
    f = ep.AffineVI(np.eye(3), [-3, -2, 0])
    solver = ep.Solver(f, ep.Simplex(3), method=method)
    assert_allclose(solver.solve().x, [1, 0, 0], atol=1e-6)
    solver.update(b_eq=[3], upper=1.5)
    assert_allclose(solver.solve().x, [1.5, 1.5, 0], atol=1e-6)
    solver = ep.Solver(f + ep.L1Norm(0.5), ep.Ball([0, 0, 0], 1), method=method)
    solver.solve()
    solver.update(upper=[0.6, 9, 9])
    assert_allclose(solver.solve().x, [0.6, 0.8, 0], atol=1e-6)


def test_results_are_not_changed_by_later_solves():
    solver = ep.Solver(ep.AffineVI(M, q), ep.Polyhedron(**ROWS))
    first = solver.solve()
    solver.update(q=-q)
    solver.solve().x[:] = np.nan
    assert_allclose(first.x, SOLUTION)
    assert_allclose(first.multipliers.eq, [0.7])
    assert solver.solve().success


def test_a_batch_is_the_same_on_any_number_of_threads():
    solver = ep.Solver(ep.AffineVI(0 * M, q), ep.Polyhedron(**ROWS))
    costs = np.random.default_rng(0).integers(-1, 2, (500, 8))
    batches = [solver.solve_batch(q=costs, threads=threads) for threads in (1, 2, 7, None)]
    assert all((batch.x == batches[0].x).all() and batch.success.all() for batch in batches)


@pytest.mark.parametrize("method", METHODS)
def test_a_failed_row_spoils_no_other(method):
    solver = ep.Solver(ep.AffineVI(M, q), ep.Polyhedron(**ROWS), method=method)
    b, lower = np.tile(ROWS["b"], (40, 1)), np.tile(ROWS["lower"], (40, 1))
    b[4], lower[8, 0] = -100, 2
    with pytest.warns(ep.ConvergenceWarning, match="2 of 40.*row 4"):
        batch = solver.solve_batch(b=b, lower=lower)
    assert list(batch.status[[4, 8]]) == ["infeasible"] * 2
    assert_allclose(batch.x[batch.success], np.tile(SOLUTION, (38, 1)), atol=1e-6)
    assert_allclose(solver.solve().x, SOLUTION, atol=1e-6)


def test_batches_of_functions_and_of_no_rows():
    solver = ep.Solver(ep.VI(lambda x: x**3 - 8), ep.Orthant(2))
    assert_allclose(solver.solve_batch(upper=[[1, 3], [3, 0.5]], threads=2).x, [[1, 2], [2, 0.5]], atol=1e-7)
    assert solver.solve_batch(upper=np.zeros((0, 2))).x.shape == (0, 2)


def test_a_rolling_horizon_starts_from_the_plan_moved_up():
    stages, drift = 80, np.array([[1, 0.1], [0, 1]])
    own, previous = np.c_[np.eye(2), [0, -0.1]], np.c_[-drift, [0, 0]]
    dynamics = sp.csr_array(np.kron(np.eye(stages), own) + np.kron(np.eye(stages, k=-1), previous))
    limits, weights = np.tile([np.inf, 0.6, 1], stages), np.tile([1, 0.1, 0.01], stages)
    K = ep.Polyhedron(A_eq=dynamics, b_eq=np.zeros(2 * stages), lower=-limits, upper=limits)
    solver, state, iterations = ep.Solver(ep.AffineVI(sp.diags(weights), 0 * weights), K), np.zeros(2), []
    for time in range(30):
        q = np.kron(-np.sin(0.1 * (time + np.arange(stages))), [1, 0, 0])
        solver.update(q=q, b_eq=np.r_[drift @ state, np.zeros(2 * stages - 2)])
        result = solver.solve()
        state = result.x[:2]
        iterations.append(result.iterations)
    assert sum(iterations) <= 85


@pytest.mark.parametrize("method", METHODS)
def test_limits_may_move_while_the_same_constraints_stay_active(method):
    f = ep.AffineVI(np.eye(3), [-9, -9, -9])
    solver = ep.Solver(f, ep.Polyhedron([[1, 1, 0]], [2], upper=[9, 9, 1]), method=method)
    for b, upper in (2, 1), (4, 1), (4, 3), (2, 1):
        solver.update(b=[b], upper=[9, 9, upper])
        result = solver.solve()
        assert result.status == "solved"
        assert_allclose(result.x, [b / 2, b / 2, upper], rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_kink_in_one_solve_is_forgotten_in_the_next(method):
    weight, target = np.array([4.0]), np.array([1, -3, 0.5])
    f = ep.Minimization(
        lambda x: np.hypot(1, x - target).sum() + (x - target) @ (x - target) + weight[0] * abs(x).sum(),
        lambda x: (x - target) * (2 + 1 / np.hypot(1, x - target)) + weight * np.sign(x),
    )
    used, fresh = (ep.Solver(f, ep.Reals(3), method=method, tol=1e-6) for _ in range(2))
    assert used.solve(np.ones(3)).x[0] == pytest.approx(0, abs=1e-5)
    weight[0] = 0
    again, first = used.solve(np.ones(3)), fresh.solve(np.ones(3))
    assert (again.iterations, again.evaluations) == (first.iterations, first.evaluations)
    assert again.x.tobytes() == first.x.tobytes()
    assert_allclose(used.derivative(q=np.ones(3)), -1 / 3, rtol=1e-4)


def test_solves_of_a_models_bifunction_share_no_start():
    m = ep.Model()
    x = m.variable("x", 3, lower=-1)
    m.player("p", x, minimize=np.exp(x).sum() + 3 * abs(x - [1, 2, 0.3]).sum())
    f, K = m.problem()
    first, second = (ep.solve(f, K, method="extragradient") for _ in range(2))
    assert first.x.tobytes() == second.x.tobytes()

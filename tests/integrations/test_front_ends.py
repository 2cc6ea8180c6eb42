"""The plugin, a file and the command give a Pyomo model one meaning: that which was written."""

import itertools
import shutil
import sysconfig

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, ComplementarityList, complements
from scipy.optimize import linprog

import equipoise.pyomo  # noqa: F401

COMMAND = shutil.which("equipoise", path=sysconfig.get_path("scripts"))
DRIVERS = {
    "plugin": lambda: pyo.SolverFactory("equipoise"),
    "command": lambda: pyo.SolverFactory("asl:equipoise", executable=COMMAND),
}
drivers = pytest.mark.parametrize("driver", DRIVERS)


def is_optimal(model, driver="plugin", **arguments):
    results = DRIVERS[driver]().solve(model, load_solutions=False, **arguments)
    if pyo.check_optimal_termination(results):
        model.solutions.load_from(results)
    return pyo.check_optimal_termination(results)


class Drawn:
    """Variables u and y, with the pairs y ≥ 0 ⊥ rows @ (u, y) + q ≥ 0. Without an objective, u is fixed."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        root = rng.integers(-1, 2, (2, 2))
        self.rows, self.q = np.c_[rng.integers(-2, 3, 2), root @ root.T + np.eye(2)], rng.integers(-3, 4, 2) * 1.0
        self.cost = rng.integers(1, 4, 3) * rng.choice([-1, 1], 3) if rng.random() < 0.7 else None
        self.lower, self.upper = np.array([-3.0, 0, 0]), np.r_[3, rng.choice([1, 2, 9], 2)].astype(float)
        self.fixed = {} if self.cost is not None else {0: float(rng.integers(-2, 3))}
        if rng.random() < 0.3:
            self.fixed[1] = float(rng.integers(0, 2))

    def model(self):
        m = pyo.ConcreteModel()
        m.z, m.pairs = (
            pyo.Var(range(3), bounds=lambda _, i: (self.lower[i], self.upper[i]), initialize=0),
            ComplementarityList(),
        )
        for i, (row, q) in enumerate(zip(self.rows.tolist(), self.q.tolist(), strict=True), 1):
            m.pairs.add(
                complements(pyo.quicksum(a * z for a, z in zip(row, m.z.values(), strict=True)) + q >= 0, m.z[i] >= 0)
            )
        if self.cost is not None:
            m.goal = pyo.Objective(expr=sum(float(c) * z for c, z in zip(self.cost, m.z.values(), strict=True)))
        for i, value in self.fixed.items():
            m.z[i].fix(value)
        return m

    def least(self, around=0, radius=np.inf):
        """The least cost of the points that meet all that was written, by a linear program for each branch."""
        found = []
        for tight in map(np.array, itertools.product([True, False], repeat=2)):
            lower, upper = np.maximum(self.lower, around - radius), np.minimum(self.upper, around + radius)
            for i, value in self.fixed.items():
                lower[i] = upper[i] = value
            zeros = np.eye(3)[1:][~tight]
            equations = np.vstack([self.rows[tight], zeros]), np.r_[-self.q[tight], np.zeros(len(zeros))]
            best = linprog(self.cost, -self.rows, self.q, *equations, np.c_[lower, upper])
            found += [best.fun] if best.status == 0 else []
        return min(found, default=None)

    def judge(self, z):
        force = self.rows @ z + self.q
        if self.cost is None:
            # PATH's meaning: an upper bound narrows the pair, and a fixed variable drops it.
            errors = z[1:] - np.clip(z[1:] - force, 0, self.upper[1:])
            assert abs(errors[[i - 1 for i in (1, 2) if i not in self.fixed]]).max() < 1e-7
        else:
            assert force.min() > -1e-7 and abs(force * z[1:]).max() < 1e-7 and (z <= self.upper + 1e-7).all()
            assert self.least(z, 1e-3) == pytest.approx(self.cost @ z, abs=1e-6)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_both_front_ends_keep_what_was_written(seed):
    drawn = Drawn(seed)
    # Pyomo's writer leaves a fixed variable's pair out of the file, so only the plugin can see it.
    for driver in DRIVERS if 1 not in drawn.fixed else ["plugin"]:
        m = drawn.model()
        if is_optimal(m, driver):
            drawn.judge(np.array([z.value for z in m.z.values()], float))
        else:
            assert drawn.cost is not None and drawn.least() is None


def taxed(sense):
    """Sales are 10 − tax. The revenue would peak at a tax of 5."""
    m = pyo.ConcreteModel()
    m.tax, m.sales, m.grant = pyo.Var(bounds=(0, 9)), pyo.Var(), pyo.Var(bounds=(1, 5))
    m.seller = Complementarity(expr=complements(m.sales + m.tax >= 10, m.sales >= 0))
    m.supply = pyo.Constraint(expr=m.sales >= 7)
    m.goal = pyo.Objective(expr=-int(sense) * (m.tax * m.sales - 3 * m.grant), sense=sense)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.lower_bound_duals = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@drivers
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_prices_under_a_leader(driver, sense):
    m = taxed(sense)
    pyo.assert_optimal_termination(DRIVERS[driver]().solve(m))
    of_bounds = m.rc if driver == "plugin" else m.lower_bound_duals
    assert (m.dual[m.supply], of_bounds[m.grant]) == pytest.approx(int(sense) * np.array([4, 3]))


def test_a_bound_that_is_tighter_than_its_pair_has_a_price_and_may_change():
    m, solver = taxed(pyo.minimize), pyo.SolverFactory("equipoise")
    m.supply.deactivate()
    for most, tax, price in (2, 8, -6), (None, 5, 0), (4, 6, -2):
        m.sales.setub(most)
        pyo.assert_optimal_termination(solver.solve(m))
        assert (m.tax.value, m.rc[m.sales]) == pytest.approx((tax, price))


@pytest.mark.parametrize("transformation", ["mpec.nl", "mpec.standard_form"])
def test_pairs_that_pyomo_has_rewritten(transformation):
    m = taxed(pyo.maximize)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert is_optimal(m) and (m.tax.value, m.sales.value) == pytest.approx((3, 7))


def test_options_as_pyomo_and_idaes_give_them():
    solver = pyo.SolverFactory("equipoise")
    solver.set_options("max_iter=0")
    assert not pyo.check_optimal_termination(solver.solve(taxed(pyo.maximize)))
    solver.config.writer_config["linear_presolve"] = True
    with pytest.warns(UserWarning, match="nlp_scaling_method"):
        options = {"tol": "1e-9", "nlp_scaling_method": "user-scaling"}
        results = solver.solve(taxed(pyo.maximize), options=options, options_string="majiterlim=500", suffixes=["dual"])
    pyo.assert_optimal_termination(results)

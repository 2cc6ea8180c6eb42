"""certify and check_assumptions."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import membrane, oligopoly, paper_example, planted
from scipy.optimize import linprog

import equipoise as ep
from equipoise.testing import planted_problems

M, q, ROWS, SOLUTION = planted()
SQUARE = ep.Box([0, 0], 1)


@given(planted_problems(["strongly_monotone", "quadratic", "nonsmooth"]), st.sampled_from([0, 1e-9, 1e-4, 1]))
def test_the_error_bound_holds(problem, offset):
    x = problem.solution + offset * (problem.x0 - problem.solution)
    error = np.linalg.norm(x - problem.solution)
    bound = ep.certify(problem.f, problem.K, x).error_bound
    is_a_point = problem.K.dim == 1 and problem.K.project([-9]) == pytest.approx(problem.K.project([9]))
    assert is_a_point or error <= bound <= 200 * error + 1e-8


@given(planted_problems(sets=["box", "simplex", "ball", "ellipsoid", "orthant"], max_dim=4))
def test_solutions_are_certified(problem):
    certificate = ep.certify(problem.f, problem.K, problem.solution)
    assert certificate.infeasibility < 1e-12
    assert certificate.residual < 1e-7
    assert abs(certificate.gap) < 1e-7


def test_the_gap_is_the_value_of_a_linear_program():
    K = ep.Polyhedron(**ROWS)
    x = K.project(np.zeros(8))
    force = M @ x + q
    least = linprog(force, ROWS["A"], ROWS["b"], ROWS["A_eq"], ROWS["b_eq"], (-1, 1)).fun
    for f in ep.AffineVI(M, q), ep.VI(lambda x: M @ x + q):
        assert ep.certify(f, K, x).gap == pytest.approx(force @ x - least, rel=1e-8)


def test_certificates_of_wrong_points():
    f = ep.AffineVI([[0, 1], [-1, 0]], [-1, 0])
    unbounded, outside = ep.certify(f, ep.Orthant(2), [0, 0]), ep.certify(f, SQUARE, [4, 5])
    assert (unbounded.gap, unbounded.error_bound) == (np.inf, None)
    assert outside.infeasibility == pytest.approx(5)
    assert min(unbounded.residual, outside.residual) > 0.1
    assert ep.certify(f, SQUARE & ep.Box([2, 2], 3), [0, 0]).infeasibility == np.inf
    assert ep.certify(ep.Minimization(lambda x: x @ x), ep.Reals(2), [3, 4]).gap == pytest.approx(25)
    assert ep.certify(ep.VI(oligopoly), SQUARE, [0, 0]).residual == np.inf


def test_certify_reports_the_residual_of_a_solve():
    f, K = ep.AffineVI(M, q), ep.Polyhedron(**ROWS)
    result = ep.solve(f, K, method="extragradient", tol=1e-4)
    assert ep.certify(f, K, result.x).residual == pytest.approx(result.residual, rel=1e-6)


def test_the_constants_of_the_papers_example():
    f, K, _, norm = paper_example()
    report = ep.check_assumptions(f, K)
    assert (
        report.convex.holds is report.monotone.holds is report.pseudomonotone.holds is report.constants_proved is True
    )
    assert (report.c1, report.c2) == pytest.approx((norm / 2, norm / 2))
    assert report.strong_monotonicity == pytest.approx(1.75 - np.hypot(0.25, 1))


def test_matrices_are_judged_on_the_affine_hull():
    f = ep.AffineVI([[1, 0], [0, -1]], [0, 0])
    flat = [
        ep.Box([0, 3], [1, 3]),
        ep.Polyhedron([[0.5, -1], [-0.5, 1]], [0, 0]),
        ep.Product(ep.Reals(1), ep.Simplex(1)),
    ]
    assert [ep.check_assumptions(f, K).monotone.holds for K in flat] == [True] * 3
    for K in SQUARE, ep.Box([0, 0], [1, 1e-4]):
        finding = ep.check_assumptions(f, K).monotone
        x, y = finding.witness
        assert (finding.holds, K.contains(x), K.contains(y)) == (False, True, True)
        assert f(x, y) + f(y, x) > 0


def test_a_large_sparse_matrix_is_proved_monotone():
    matrix, load, floor = membrane(50)
    report = ep.check_assumptions(ep.AffineVI(matrix, load), ep.Box(floor, np.inf))
    assert report.monotone.holds is True
    assert 0 < report.strong_monotonicity <= 2 * 2.3 * (1 - np.cos(np.pi / 51))


@settings(max_examples=15)
@given(planted_problems(["pseudomonotone", "black_box", "set_valued", "non_lipschitz"], ["box", "ball"], max_dim=3))
def test_sound_functions_are_neither_refuted_nor_proved(problem):
    report = ep.check_assumptions(problem.f, problem.K)
    for name in "convex", "pseudomonotone", "zero_on_diagonal", "subgradient", "jacobian":
        assert getattr(report, name).holds is None, name
    assert not report.constants_proved


def test_a_violation_in_a_corner_is_found():
    def F(x):
        return x - 40 * np.maximum(x.sum() - 7.9, 0)

    x, y = ep.check_assumptions(ep.VI(F), ep.Box(np.zeros(8), 1)).monotone.witness
    assert (F(x) - F(y)) @ (x - y) < 0


def test_pseudomonotone_is_told_from_monotone():
    damped = ep.check_assumptions(ep.VI(lambda x: x * np.exp(-5 * x @ x)), ep.Ball([0, 0], 1))
    assert (damped.monotone.holds, damped.pseudomonotone.holds) == (False, None)
    f = ep.AffineVI(np.diag([1, -0.1]), [0, 0.05])
    x, y = ep.check_assumptions(f, SQUARE).pseudomonotone.witness
    assert f(x, y) >= 0
    assert f(y, x) > 0


@pytest.mark.parametrize(
    ("name", "f"),
    [
        ("convex", ep.Minimization(lambda x: -x @ x)),
        ("zero_on_diagonal", ep.Bifunction(lambda x, y: x @ y)),
        ("subgradient", ep.Minimization(lambda x: x @ x, lambda x: 2.1 * x)),
        ("subgradient", ep.AffineVI(np.eye(2), [0, 0]) + ep.ConvexTerm(lambda x: abs(x).sum(), lambda x: -np.sign(x))),
        ("jacobian", ep.VI(lambda x: [x[0] + x[1], x[1]], lambda x: [[1, 0], [1, 1]])),
        ("jacobian", ep.Minimization(lambda x: x @ x, lambda x: 2 * x, lambda x: np.eye(2))),
    ],
)
def test_mistakes_in_functions_are_caught(name, f):
    finding = getattr(ep.check_assumptions(f, SQUARE), name)
    assert finding.holds is False
    assert all(map(SQUARE.contains, finding.witness))


def test_a_right_jacobian_passes_and_the_lipschitz_constant_is_estimated():
    report = ep.check_assumptions(ep.VI(lambda x: x**3, lambda x: np.diag(3 * x**2)), SQUARE)
    assert (report.jacobian.holds, report.monotone.holds) == (None, None)
    assert 2.8 < report.lipschitz <= 3 + 1e-6


@pytest.mark.parametrize(
    ("matrix", "K"),
    [
        (np.diag([1, -1]), ep.Box([1e12, 0], [3e12, 1e-3])),
        (np.diag([1e20, -1e-5]), SQUARE),
        ([[-1e-10, 1e8], [-1e8, 1]], SQUARE),
        ([[10**8, 10**8 + 1], [10**8 + 1, 10**8 + 2]], SQUARE),
        (sp.diags(np.r_[1e20, -1, np.ones(2000)]), ep.Orthant(2002)),
    ],
)
def test_no_false_proof_on_thin_sets_or_awkward_matrices(matrix, K):
    f = ep.AffineVI(matrix, np.zeros(K.dim))
    assert ep.check_assumptions(f, K).monotone.holds is not True
    assert ep.certify(f, K, K.project(np.zeros(K.dim))).error_bound is None


def test_the_error_bound_sees_a_thin_side():
    f, K = ep.AffineVI(np.diag([1, 1e-4]), [-2e10, -1]), ep.Box([1e10, 0], [3e10, 0.5])
    assert ep.certify(f, K, [2e10, 0]).error_bound >= 0.5


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "f",
    [
        ep.VI(np.cbrt, lambda x: np.diag(np.cbrt(x) ** -2 / 3)),
        ep.VI(np.log, lambda x: np.diag(1 / x)),
        ep.Minimization(lambda x: 1e9 + x @ x, lambda x: 2 * x),
        ep.Minimization(lambda x: (x**1.1).sum()),
    ],
)
def test_right_derivatives_are_not_refuted(f):
    report = ep.check_assumptions(f, ep.Orthant(2))
    assert (report.jacobian.holds, report.subgradient.holds, report.convex.holds) == (None, None, None)


@pytest.mark.parametrize(
    ("f", "K", "x", "gap"),
    [
        (ep.VI(lambda x: np.expm1(x - 500)), ep.Box([400], 600), [505], 105 * np.expm1(5)),
        (ep.AffineVI(np.zeros((2, 2)), [1e16, -2]), ep.Box([0, 0], [1, 50]), [0, 0], 100),
        (ep.AffineVI(np.zeros((2, 2)), [1e9, -1e-3]), ep.Orthant(2), [0, 0], np.inf),
    ],
)
def test_the_gap_beside_steep_or_huge_forces(f, K, x, gap):
    assert ep.certify(f, K, x).gap == pytest.approx(gap)


def test_another_solvers_point_just_off_its_bounds_is_certified():
    assert ep.certify(ep.AffineVI(np.eye(2), [-1, 3]), ep.Orthant(2), [1, 1e-11]).residual == pytest.approx(1e-11)

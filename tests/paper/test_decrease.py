"""Inequalities (3.4) and (4.7) on generated problems with a planted solution."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import paper_example

import equipoise as ep
from equipoise.testing import assert_decrease, planted_problems

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
AFFINE = ["strongly_monotone", "monotone", "skew", "quadratic", "nonsmooth"]
KINKED = ["black_box", "set_valued"]
EXPLICIT_SETS = ["reals", "orthant", "box", "simplex", "polyhedron", "ball", "cone"]
subsolvers = st.sampled_from(["auto", "clarabel"])
line_search_options = st.fixed_dictionaries(
    {
        "rho": st.none() | st.floats(0.05, 5),
        "alpha": st.floats(0.05, 0.95),
        "theta": st.floats(0.1, 0.9),
        "gamma": st.floats(0.1, 1.9),
        "projection": st.sampled_from(["cut", "plain"]),
    }
)


def run(problem, method, max_iter=25, **options):
    result = ep.solve(problem.f, problem.K, problem.x0, method=method, history=True, max_iter=max_iter, **options)
    assert result.success or result.iterations == max_iter, result.message
    return result


@given(planted_problems(AFFINE), st.floats(0.05, 0.99), subsolvers)
def test_3_4_with_a_given_step(problem, share, subsolver):
    result = run(problem, "extragradient", rho=share / (2 * problem.c or 1), subsolver=subsolver, tol=1e-6)
    assert_decrease(result, problem.solution, problem.c)


@given(planted_problems([*AFFINE, "pseudomonotone"]), subsolvers)
def test_3_4_with_a_chosen_step(problem, subsolver):
    assert_decrease(run(problem, "extragradient", subsolver=subsolver, tol=1e-6), problem.solution)


@given(planted_problems(KINKED, EXPLICIT_SETS, max_dim=5))
def test_3_4_with_kinks(problem):
    assert_decrease(run(problem, "extragradient", max_iter=12, tol=1e-4), problem.solution)


@given(planted_problems(AFFINE), line_search_options, subsolvers)
def test_4_7(problem, options, subsolver):
    assert_decrease(run(problem, "linesearch", 15, subsolver=subsolver, tol=1e-5, **options), problem.solution)


@given(planted_problems(["pseudomonotone", "non_lipschitz"]), line_search_options)
def test_4_7_without_monotonicity_or_a_lipschitz_constant(problem, options):
    assert_decrease(run(problem, "linesearch", tol=1e-5, **options), problem.solution)


@given(planted_problems(KINKED, EXPLICIT_SETS, max_dim=5), line_search_options)
def test_4_7_with_kinks(problem, options):
    assert_decrease(run(problem, "linesearch", max_iter=10, tol=1e-3, **options), problem.solution)


@pytest.mark.parametrize(("method", "inequality"), [("extragradient", r"\(3.4\)"), ("linesearch", r"\(4.7\)")])
def test_a_wrong_solution_is_noticed(method, inequality):
    f, K, x0, _ = paper_example()
    result = ep.solve(f, K, x0, method=method, history=True)
    assert_decrease(result, result.x, tol=1e-7)
    with pytest.raises(AssertionError, match=inequality):
        assert_decrease(result, result.x + 0.01 * (x0 - result.x))


def test_an_operator_that_is_not_pseudomonotone_is_noticed():
    result = ep.solve(
        ep.AffineVI(-np.eye(2), [0, 0]), ep.Ball([0, 0], 1), [0.1, 0], method="extragradient", history=True
    )
    with pytest.raises(AssertionError, match="iteration 0"):
        assert_decrease(result, [0, 0])

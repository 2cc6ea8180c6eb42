"""Inequalities (3.4) and (4.7) on generated problems with a planted solution."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import paper_example
from stated_bifunctions import SETS, TERMS, stated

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


stated_problems = st.builds(
    stated,
    st.integers(0, 2**32 - 1),
    st.integers(1, 5),
    st.sampled_from(list(TERMS)),
    st.sampled_from(SETS),
    st.booleans(),
)


def run_model(problem, model, method, **options):
    result = model.solve(problem.x0, method=method, history=True, max_iter=8, tol=1e-4, **options)
    assert result.success or result.iterations == 8, result.message
    return result


@given(stated_problems)
def test_3_4_for_a_model_with_kinks(case):
    assert_decrease(run_model(*case, "extragradient"), case[0].solution)


@given(stated_problems, line_search_options)
def test_4_7_for_a_model_with_kinks(case, options):
    assert_decrease(run_model(*case, "linesearch", **options), case[0].solution)


@pytest.mark.parametrize("term", TERMS)
def test_a_broken_step_on_a_model_is_noticed(term):
    """One step is too long for (3.3), and the other's projection overshoots."""
    problem, model = stated(2, 4, term, "reals", False)
    too_long = model.solve(problem.x0, method="extragradient", history=True, max_iter=8, rho=50 / problem.c)
    with pytest.raises(AssertionError, match=r"\(3.4\)"):
        assert_decrease(too_long, problem.solution, 0.01 * problem.c / 50)
    pushed = model.solve(problem.x0, method="linesearch", history=True, max_iter=8, projection=lambda x: x + 1)
    with pytest.raises(AssertionError, match=r"\(4.7\)"):
        assert_decrease(pushed, problem.solution)


def test_plain_iterates():
    assert_decrease([[4, 0], [2, 1], [2, -1], [0, 0], [0, 0]], [0, 0])
    for wrong in [[4, 0], [2, 1], [3, 0]], [[4, 0], [2, 1], [np.nan, 0]]:
        with pytest.raises(AssertionError, match="iteration 1"):
            assert_decrease(wrong, [0, 0])
    with pytest.raises(ValueError, match="solution must hold 2"):
        assert_decrease([[4, 0], [2, 1]], [0])
    with pytest.raises(TypeError, match="c1"):
        assert_decrease([[4, 0], [2, 1]], [0, 0], 1.0)

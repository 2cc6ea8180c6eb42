"""`history`, `callback` and `verbose` change nothing."""

import contextlib
import io
from functools import partial

import families
import numpy as np
import pytest
import stress
from disguises import DISGUISES, KINDS, disguised
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import METHODS, membrane, planted

import equipoise as ep
from equipoise.testing import planted_problems

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
watchers = st.sampled_from([{"history": True}, {"callback": lambda state: False}, {"verbose": True}])
limits = st.sampled_from([1, 2, 3, 7, 60])
seeds = st.integers(0, 2**32)


def assert_unchanged(solve, watcher):
    """`solve` takes options, and returns a result or a list of them."""

    def facts(options):
        with contextlib.redirect_stdout(io.StringIO()):
            results = solve(**options)
        return [(r.status, r.iterations, r.residual, r.x.tobytes()) for r in np.atleast_1d(results)]

    assert facts(watcher) == facts({})


@given(planted_problems(), st.sampled_from(METHODS), limits, watchers)
def test_on_every_kind_of_problem_and_set(problem, method, max_iter, watcher):
    def solve(**options):
        return ep.solve(problem.f, problem.K, problem.x0, method=method, max_iter=max_iter, **options)

    assert_unchanged(solve, watcher)


@given(seeds, st.sampled_from(KINDS), st.sampled_from(DISGUISES), watchers)
def test_on_disguised_problems(seed, kind, disguise, watcher):
    problem = disguised(seed, kind, disguise)
    assert_unchanged(lambda **options: ep.solve(problem.f, problem.K, problem.x0, max_iter=60, **options), watcher)


@given(seeds, st.booleans(), limits, watchers)
def test_on_degenerate_empty_and_unsolvable_problems(seed, as_function, max_iter, watcher):
    def solve(**options):
        rng, _, data = stress.generate(seed)
        return stress.solve_in_other_units(rng, data, as_function=as_function, max_iter=max_iter, **options)[0]

    assert_unchanged(solve, watcher)


@given(seeds, st.sampled_from(METHODS), watchers)
def test_on_players_with_peaks_and_kinks(seed, method, watcher):
    assert_unchanged(partial(families.players(seed), method=method, max_iter=40), watcher)


@settings(max_examples=30)
@given(seeds, st.sampled_from(METHODS), st.booleans(), watchers)
def test_on_the_solves_that_follow(seed, method, is_affine, watcher):
    M, q, rows, _ = planted(seed=seed)
    f = ep.AffineVI(M, q) if is_affine else ep.QuadraticBifunction(lambda x: M @ x + np.tanh(x), 0 * M, q)

    def solve(**options):
        solver = ep.Solver(f, ep.Polyhedron(**rows), method=method, max_iter=100, **options)
        return [solver.update(q=q + shift) or solver.solve() for shift in (0, 0.01, 1)]

    assert_unchanged(solve, watcher)


def test_on_a_large_set_that_the_start_is_not_in():
    M, q, floor = membrane(25)
    f, K = ep.AffineVI(M, q), ep.Polyhedron(A_eq=np.ones((1, len(q))), b_eq=[90], lower=floor)
    assert_unchanged(lambda **options: ep.solve(f, K, **options), {"history": True})
    assert K.contains(ep.solve(f, K, history=True).history.x[0])


def test_a_callback_ends_a_search_for_all_solutions_at_once():
    calls = []
    with pytest.warns(ep.ConvergenceWarning, match="stopped"):
        found = ep.solve_all(ep.VI(np.sin), ep.Box([-9], 9), [1], callback=lambda state: calls.append(state) or True)
    assert (found, len(calls)) == ([], 1)

"""Bimatrix games, and the search for several equilibria."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import equipoise as ep

games = st.tuples(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 6))


def regret(A, B, x):
    u, v = np.split(x, [len(A)])
    return max((A @ v).max() - u @ A @ v, (u @ B).max() - u @ B @ v)


def by_supports(A, B):
    """Every equilibrium of a nondegenerate game."""
    (m, n), A, B = A.shape, A - A.min() + 1, B - B.min() + 1
    for size in range(1, min(m, n) + 1):
        for rows, columns in itertools.product(*(itertools.combinations(range(k), size) for k in (m, n))):
            u, v, block = np.zeros(m), np.zeros(n), np.ix_(rows, columns)
            u[list(rows)], v[list(columns)] = (np.linalg.solve(C, np.ones(size)) for C in (B[block].T, A[block]))
            x = np.r_[u / u.sum(), v / v.sum()]
            if x.min() >= 0 and regret(A, B, x) < 1e-10:
                yield x


def points(results):
    assert all(result.success for result in results)
    return np.array(sorted(np.round(result.x, 7).tolist() for result in results))


@given(games, st.sampled_from([1e-9, 1, 1e9]))
def test_all_equilibria_of_a_nondegenerate_game_in_any_units(game, unit):
    A, B = np.random.default_rng(game[0]).normal(size=(2, *game[1:]))
    stated = ep.BimatrixGame(unit * (A + 100), B)
    expected = sorted(np.round(x, 7).tolist() for x in by_supports(A, B))
    assert_allclose(points(ep.solve_all(stated, stated.strategies)), expected, atol=2e-7)


@given(games)
def test_degenerate_games_are_solved(game):
    A, B = np.random.default_rng(game[0]).integers(0, 3, size=(2, *game[1:]))
    stated = ep.BimatrixGame(A, B)
    found = [ep.solve(stated, stated.strategies), *ep.solve_all(stated, stated.strategies)]
    assert len(found) > 1 and all(result.success and regret(A, B, result.x) < 1e-9 for result in found)


def test_a_large_game_takes_one_step_after_pivoting():
    A, B = np.random.default_rng(0).normal(size=(2, 150, 120))
    game = pickle.loads(pickle.dumps(ep.BimatrixGame(A, B)))
    result = ep.solve(game, game.strategies)
    assert result.iterations == 1 and regret(A, B, result.x) < 1e-9
    assert [len(part) for part in game.split(result.x)] == [150, 120]


@pytest.mark.parametrize(("n", "common", "most"), [(100, 0.01, 20), (60, 0.5, 200)])
def test_games_of_opposed_interests_have_long_paths(n, common, most):
    A, C = np.random.default_rng(0).normal(size=(2, n, n))
    game = ep.BimatrixGame(A, common * C - A)
    result = ep.solve(game, game.strategies)
    assert 1 < result.iterations <= most and regret(A, common * C - A, result.x) < 1e-9


def test_the_limit_and_the_time_limit():
    game = ep.BimatrixGame(np.eye(7), np.eye(7))
    assert len(ep.solve_all(game, game.strategies)) == 100
    assert len(ep.solve_all(game, game.strategies, limit=200)) == 2**7 - 1
    game = ep.BimatrixGame(*np.random.default_rng(0).normal(size=(2, 60, 60)))
    with pytest.warns(ep.ConvergenceWarning, match="may be more"):
        ep.solve_all(game, game.strategies, limit=10**6, time_limit=0.2)


@pytest.mark.parametrize(
    ("f", "K", "expected"),
    [
        (ep.VI(lambda x: x**3 - x), ep.Reals(1), [[-1], [0], [1]]),
        (ep.VI(np.sin), ep.Box([0.5], [13]), [[0.5], *np.pi * np.arange(1, 5)[:, None]]),
        (ep.VI(lambda x: (x - 1) * (x - 30) * (x - 900)), ep.Orthant(1), [[1], [30], [900]]),
        (ep.AffineVI(-np.eye(3), np.ones(3)), ep.Orthant(3), list(itertools.product([0, 1], repeat=3))),
        (ep.AffineVI([[2, 1], [-1, 2]], [-3, -1]), ep.Orthant(2), [[1, 1]]),
    ],
)
def test_the_search_finds_stable_and_unstable_solutions(f, K, expected):
    assert_allclose(points(ep.solve_all(f, K)), expected, atol=1e-6)


def test_a_multiple_root_counts_once():
    assert len(ep.solve_all(ep.VI(lambda x: (x - 1) ** 3), ep.Reals(1))) == 1


def test_a_model_is_searched_by_name_and_no_player_rests_on_a_maximum():
    m = ep.Model()
    x = m.variable("x", start=0.1)
    m.player("one", x, minimize=(x**2 - 1) ** 2)
    assert sorted(result["x"] for result in m.solve_all()) == pytest.approx([-1, 1])


def test_failures_and_bad_input():
    with pytest.warns(ep.ConvergenceWarning, match="no_solution"):
        assert ep.solve_all(ep.AffineVI([[0]], [-1]), ep.Orthant(1)) == []
    with pytest.raises(ValueError, match="limit"):
        ep.solve_all(ep.AffineVI([[1]], [-1]), ep.Orthant(1), limit=0)
    with pytest.raises(ValueError, match="B must"):
        ep.BimatrixGame(np.eye(2), np.eye(3))
    with pytest.raises(ValueError, match="B must"):
        ep.BimatrixGame([[1]], [[np.nan]])


@given(games)
def test_a_strategy_with_a_huge_penalty_hides_no_equilibrium(game):
    A, B = np.random.default_rng(game[0]).normal(size=(2, *game[1:]))
    stated = ep.BimatrixGame(np.r_[A, A[:1] - 1e12], np.r_[B, B[:1]])
    assert len(ep.solve_all(stated, stated.strategies)) == len(list(by_supports(A, B)))

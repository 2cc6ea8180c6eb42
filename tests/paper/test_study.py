"""The tools of those who study methods."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import equipoise as ep

M, q, K = np.array([[2.0, 1], [-1, 2]]), np.array([-8.0, -3]), ep.Polyhedron([[1, 1]], [3], lower=0)
f = ep.AffineVI(M, q)


@pytest.mark.parametrize(
    "same",
    [
        ep.QuadraticBifunction(np.eye(2), np.eye(2), [0, 0]),
        ep.Minimization(lambda x: x @ x),
        ep.Bifunction(lambda x, y: y @ y - x @ x, lambda x, y: 2 * y),
    ],
)
@pytest.mark.parametrize("a", [[0, 0], [1, 2], [-4, 9]])
@pytest.mark.parametrize("c", [[2, 1], [9, 5], [-3, 2]])
def test_prox_is_the_subproblem(same, a, c):
    assert_allclose(same.prox(a, c, 0.5, K), K.project(np.array(c) / 2), atol=1e-6)


def test_prox_with_a_term_and_with_bad_input():
    assert_allclose((ep.AffineVI(0 * M, 0 * q) + ep.L1Norm([1, 1])).prox([0, 0], [3, -0.5], 1, ep.Reals(2)), [2, 0])
    for arguments, name in [(([0], q, 1), "a"), ((q, [np.nan, 0], 1), "c"), ((q, q, 0), "rho")]:
        with pytest.raises(ValueError, match=f"{name} must"):
            f.prox(*arguments, K)
    with pytest.raises(ValueError, match="empty"):
        f.prox(q, q, 1, ep.Polyhedron([[1, 1]], [-1], lower=0))


@pytest.mark.parametrize("method", ["extragradient", "linesearch"])
def test_a_schedule_sets_each_step(method):
    def schedule(k):
        return 0.3 - 0.1 / (k + 1)

    result = ep.solve(f, K, method=method, rho=schedule, history=True)
    history = result.history
    assert result.success and history.rho.tolist() == list(map(schedule, range(result.iterations)))
    assert_allclose(history.y[2], f.prox(history.x[2], history.x[2], schedule(2), K))
    assert ep.solve(f, K, method=method, rho=schedule).iterations <= result.iterations + 5
    with pytest.raises(ValueError, match="rho must"):
        ep.solve(f, K, method=method, rho=lambda k: 0.1 - k)


def test_history_keeps_running_totals():
    result = pickle.loads(pickle.dumps(ep.solve(ep.VI(lambda x: M @ x + q), K, method="extragradient", history=True)))
    time, evaluations = result.history.time, result.history.evaluations
    assert len(time) == len(evaluations) == result.iterations
    assert (np.diff(time) >= 0).all() and 0 < time[-1] <= result.solve_time
    assert (np.diff(evaluations) >= 2).all() and evaluations[-1] <= result.evaluations


def test_plots_overlay_name_their_method_and_show_the_tolerance_once():
    ax = Figure().subplots()
    assert ep.solve(f, K, method="extragradient", history=True).plot(ax=ax, label="mine") is ax.figure
    ep.solve(f, K, method="linesearch", history=True).plot(ax=ax)
    assert sorted(text.get_text() for text in ax.get_legend().texts) == ["linesearch", "mine", "tol = 1e-08"]
    with pytest.raises(TypeError, match="ax must"):
        ep.solve(f, K, history=True).plot(ax="left")


@pytest.mark.parametrize(
    "image", [lambda v: v, lambda v: np.add(v, [[0, 0], [0.1, 0.2], [-0.2, -0.3]]), lambda v: ep.Ball(v, 0.1)]
)
def test_a_map_that_leaves_the_set_warns(image, recwarn):
    square = ep.Box([0, 0], [1, 1])
    assert ep.solve(ep.FixedPoint(lambda x: image(x / 2 + 0.25)), square).success
    assert not recwarn.list
    with pytest.warns(RuntimeWarning, match="T leaves K"):
        assert ep.solve(ep.FixedPoint(lambda x: image(x / 2 + 2)), square).success

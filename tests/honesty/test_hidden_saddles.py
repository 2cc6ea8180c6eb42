"""Saddles whose gain lies in a narrow cone, which pseudo-random moves miss. Each test also shows the gain."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")


def is_accepted(loss, point, **variable):
    m = ep.Model()
    x = m.variable("x", len(point), **variable)
    m.player("p", x, minimize=loss(x))
    return m.solve(point, max_iter=0).success


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("least", [-0.1, 0.1])
def test_the_curvature_counts_on_the_face_of_bounds_with_moderate_prices(seed, least):
    n, random = 160, np.random.default_rng(seed)
    weights = random.normal(size=n) / np.sqrt(n)
    point = random.uniform(0.5, 1.5, n) * random.choice([1, 1, -1], n)
    is_held = random.random(n) < 0.3
    prices = is_held * random.uniform(0.1, 1, n)
    lower = np.tril(np.ones((n, n))) * weights
    slopes = (lower + lower.T) @ point
    hessian = 0.6 * (lower + lower.T) + 2 * np.outer(slopes, slopes)
    values, vectors = np.linalg.eigh(hessian[~is_held][:, ~is_held])

    def loss(x):
        z, excess = x - point, np.cumsum(weights * x) @ x - slopes @ point / 2
        return (prices - 0.6 * slopes) @ z + excess**2 + 0.6 * excess + (least - values[0]) / 2 * (z @ z)

    move = np.zeros(n)
    move[~is_held] = 1e-2 * vectors[:, 0]
    assert np.sign(loss(point + move)) == np.sign(least)
    assert is_accepted(loss, point, lower=np.where(is_held, point, -np.inf)) == (least > 0)


@pytest.mark.parametrize("n", [100, 200, 1000])
def test_one_concave_variable_is_found_among_many_on_their_bounds(n):
    for j in (7, 49, 77):

        def loss(x, j=j):
            z = x - 1
            return 1.1 * z.sum() ** 2 - z @ z - 0.2 * z[j] ** 2

        assert loss(1 + 0.01 * np.eye(n)[j]) < 0
        assert not is_accepted(loss, np.ones(n), lower=1)


@pytest.mark.parametrize("n", [30, 200])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_curvature_counts_on_either_side_of_a_kink(n, sign):
    signs = sign * (-1.0) ** np.arange(n)

    def by_choice(x):
        z = x - 1
        return z @ z + np.where(signs @ z >= 0, 1, -1.2) * (signs @ z) ** 2 / n

    def by_maximum(x):
        z = sign * (x - 1)
        return z @ z - 1.2 * n * z.mean() ** 2 + (np.maximum(np.cumsum(z), 0) ** 2).sum()

    for loss, direction in (by_choice, signs), (by_maximum, np.full(n, sign)):
        assert loss(1 - 0.005 * direction) < 0
        assert not is_accepted(loss, np.ones(n))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("least", [-0.01, 0.01])
def test_the_surface_of_an_ellipsoid_adds_its_own_curvature(seed, least):
    n, random = 130, np.random.default_rng(seed)
    point, shape = random.uniform(0.5, 1.5, n), random.uniform(0.5, 2, n)
    normal = shape * point
    a, b = random.normal(size=(2, n)) / np.sqrt(n)
    tangents = np.linalg.svd(normal[None])[2][1:]
    hessian = np.diag(shape) / 2 - 3 * (np.outer(a, b) + np.outer(b, a))
    values, vectors = np.linalg.eigh(tangents @ hessian @ tangents.T)

    def loss(x):
        z = x - point
        return (least - values[0]) / 2 * (z @ z) - 3 * (a @ z) * (b @ z) - normal @ z / 2

    moved = point + 0.01 * vectors[:, 0] @ tangents
    moved *= np.sqrt(normal @ point / (shape @ moved**2))
    assert np.sign(loss(moved)) == np.sign(least)
    within = ep.Ellipsoid(np.diag(shape / (normal @ point)), np.zeros(n))
    assert is_accepted(loss, point, within=within) == (least > 0)


@pytest.mark.parametrize("unit", [1e-6, np.logspace(-3, 3, 200), 1.0], ids=["small", "mixed", "plain"])
def test_a_kink_is_followed_in_any_units(unit):
    n, random = 200, np.random.default_rng(0)
    on_kink = np.arange(n) % 3 == 0
    concave = np.where(on_kink, 0, random.normal(size=n))
    concave /= np.linalg.norm(concave)
    steep = concave + on_kink / 4

    def loss(z):
        return z @ z - 1.05 * (steep @ z) ** 2 + abs(z[on_kink]).sum() + (z**4).sum()

    assert loss(0.01 * concave) < 0
    m = ep.Model()
    x, y = m.variable("x", n, start=unit), m.variable("y", start=1)
    m.player("p", x, minimize=loss(x / unit - 1))
    m.player("rival", y, minimize=(y - (x / unit)[0]) ** 2)
    assert not m.solve(max_iter=0).success


@pytest.mark.parametrize("point", [[1e-90, 0], [1.7e-164, 2.8e-164]])
@pytest.mark.parametrize("as_limit", [False, True])
def test_a_root_makes_no_minimum_of_a_point_beside_the_origin(as_limit, point):
    """The product vanishes on both axes, so the loss falls all the way from the origin to (0, 1)."""
    m = ep.Model()
    x, z = m.variable("x", 2, lower=0), m.variable("z")
    product = x[0] ** 0.8 * x[1] ** 0.2
    m.player("chooser", x, minimize=((x - [-0.6, 1]) ** 2).sum() / 2 + (0 if as_limit else 20 * product))
    m.complement("follows", z - 1 - (m.constraint("limit", product <= 0) if as_limit else x[0]), z)
    for result in m.solve(x0=[*point, 1], max_iter=0), m.solve(x0=[*point, 1]), m.solve():
        assert not result.success or np.allclose(result["x"], [0, 1])


@pytest.mark.parametrize(("powers", "wish"), [((0.3, 0.6), (-0.64, 1)), ((0.8, 0.2), (-1.9128871, 1.55907097))])
@pytest.mark.parametrize("start", [0, 0.3, 1])
def test_a_price_does_not_hold_a_player_at_the_origin(powers, wish, start):
    m = ep.Model()
    x, z = m.variable("x", 2, lower=0, start=start), m.variable("z")
    m.player("chooser", x, minimize=((x - wish) ** 2).sum() / 2)
    m.complement("follows", z - 1 - m.constraint("limit", (x**powers).prod() <= 0), z)
    result = m.solve()
    assert result.success
    assert_allclose(result["x"], [0, wish[1]], atol=1e-7)

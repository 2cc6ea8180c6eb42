"""Problems without a solution, whose residual falls without end along a ray."""

import numpy as np
import pytest

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
COUNT, SLOPE = 4, 0.5
NORMAL = np.tile([1.0, 0, 0], COUNT)
CONES = ep.Product(*[ep.SecondOrderCone(3, SLOPE)] * COUNT)
BOX = ep.Box(np.where(NORMAL, 0, -np.inf), np.inf)
SETS = {
    "box": BOX,
    "cones": CONES,
    "cones and an idle row": CONES & ep.Polyhedron([-NORMAL], [5]),
    "a box beside a cone": ep.Product(ep.SecondOrderCone(3, SLOPE), ep.Box(np.where(NORMAL, 0, -np.inf)[3:], np.inf)),
}


def wedged(seed, overlap):
    """The first two contacts face each other, so their normal velocities add up to minus `overlap`."""
    rng = np.random.default_rng(seed)
    H = rng.normal(size=(3 * COUNT, 2 * COUNT))
    q = H @ rng.normal(size=2 * COUNT) + 0.1 * NORMAL
    H[3:6], q[3:6] = -H[:3], -q[:3] - overlap * NORMAL[:3]
    return H @ H.T, q


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("overlap", [1, 1e-3])
@pytest.mark.parametrize("seed", range(5))
def test_matrix_data_get_their_proof(seed, overlap, name):
    W, q = wedged(seed, overlap)
    result = ep.solve(ep.AffineVI(W, q), SETS[name])
    assert result.status == "no_solution"
    assert q @ result.ray < 0 and abs(W @ result.ray).max() < 1e-6


@pytest.mark.parametrize("name", SETS)
def test_the_same_data_with_room_are_solved(name):
    W, q = wedged(0, -1e-3)
    result = ep.solve(ep.AffineVI(W, q), SETS[name])
    assert result.success
    assert abs(SETS[name].project(result.x - (W @ result.x + q)) - result.x).max() < 1e-6


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("seed", range(5))
def test_a_slight_compliance_ends_the_ray(seed, name):
    W, q = wedged(seed, 1)
    compliance = 2e-9
    result = ep.solve(ep.AffineVI(W + compliance * np.eye(3 * COUNT), q), SETS[name], max_iter=1000)
    # So far out, a set without an exact projection may not be met closely enough for `solved`.
    assert result.success or (name == "cones and an idle row" and result.status == "max_iter")
    assert compliance * (result.x[0] + result.x[3]) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("name", ["box", "cones", "a box beside a cone"])
@pytest.mark.parametrize("distance", [1e9, 1e12, 1e15, 1e18])
def test_certify_refuses_a_far_point_whose_entries_differ_widely(distance, name):
    x = np.zeros(3 * COUNT)
    x[:6] = distance * np.tile([1, 5e-3, -1e-4], 2)
    assert ep.certify(ep.AffineVI(*wedged(0, 1)), SETS[name], x).residual > 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_a_function_on_cones_is_not_solved_far_away(seed):
    W, q = wedged(seed, 0.1)

    def coulomb(r):
        u = W @ r + q
        return u + SLOPE * NORMAL * np.linalg.norm(u.reshape(-1, 3)[:, 1:], axis=1).repeat(3)

    assert not ep.solve(ep.VI(coulomb), CONES, max_iter=1000).success


@pytest.mark.parametrize("slack", [0, 1e-6, 0.5])
def test_a_bound_that_barely_holds_does_not_excuse_a_far_point(slack):
    """The second condition asks for x[1] = x[2] and the last for a gap between them, so there is no solution."""
    f = ep.AffineVI([[0, 2, 0, 0], [0, 2, -2, -3], [0, 0, 0, -3], [0, 3, -3, 0]], [0, 0, 0, -5])
    assert ep.certify(f, ep.Orthant(4), [0, 5e8 + (5 + slack) / 3, 5e8, 0]).residual > 1e-3
    with pytest.warns(ep.ConvergenceWarning):
        ep.solve(f, ep.Orthant(4), max_iter=300)

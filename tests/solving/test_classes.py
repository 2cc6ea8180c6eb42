"""Every class of bifunction, with every set and every method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import METHODS

import equipoise as ep

pytestmark = pytest.mark.filterwarnings("ignore:.*T leaves K")

# Each bifunction below has the operator M x + q, or adds a term to it.
S, COUPLING = np.array([[2.0, 0.5, 0], [0.5, 1.5, 0], [0, 0, 1]]), np.array([[0, 0, 0.6], [0, 0, -0.4], [-0.6, 0.4, 0]])
M, q, Q = S + COUPLING, np.array([-3.0, 1, -2]), 0.3 * np.eye(3)
OWN = np.array([[1, 1, 0], [0, 0, 1]])
HESSIANS = [np.outer(own, own) * S + (own[:, None] * COUPLING) + (own[:, None] * COUPLING).T for own in OWN]
LOSSES = [lambda x, H=H, own=own: x @ H @ x / 2 + (own * q) @ x for H, own in zip(HESSIANS, OWN, strict=True)]
PLANES, BOWLS = np.array([[1.0, 0, 1], [-1, 1, 0], [0, 0, -1]]), np.array([np.eye(3), np.diag([2.0, 0, 1])])
AFFINE = ep.AffineVI(M, q)


def F(x):
    return M @ x + q


def saddle(u, v):
    return u @ S[:2, :2] @ u / 2 + q[:2] @ u + u @ COUPLING[:2, 2:] @ v - v @ v / 2 - q[2:] @ v


def shrink(x, rho):
    return np.sign(x) * np.maximum(abs(x) - rho, 0)


WITH_L1 = AFFINE + ep.L1Norm(1)
BIFUNCTIONS = {
    "quadratic": (ep.QuadraticBifunction(M - Q, Q, q), AFFINE),
    "form 5.3": (ep.QuadraticBifunction(lambda x: (M - Q) @ x, Q, q, lambda x: M - Q), AFFINE),
    "vi": (ep.VI(F), AFFINE),
    "vi with jacobian": (ep.VI(F, lambda x: M), AFFINE),
    "vertices": (ep.SetValuedVI(lambda x: [F(x), 2 * F(x)]), AFFINE),
    "set of forces": (ep.SetValuedVI(lambda x: ep.Ball(F(x), 0)), AFFINE),
    "fixed point": (ep.FixedPoint(lambda x: x - 0.3 * F(x)), AFFINE),
    "minimization": (ep.Minimization(lambda x: x @ S @ x / 2 + q @ x), ep.AffineVI(S, q)),
    "nash": (ep.NashGame([2, 1], LOSSES), AFFINE),
    "nash with derivatives": (ep.NashGame([2, 1], LOSSES, F, lambda x: M), AFFINE),
    "quadratic game": (ep.QuadraticGame([2, 1], HESSIANS, OWN * q), AFFINE),
    "saddle": (ep.SaddlePoint([2, 1], saddle), AFFINE),
    "saddle with gradient": (
        ep.SaddlePoint([2, 1], saddle, lambda u, v: (F(np.r_[u, v])[:2], -F(np.r_[u, v])[2])),
        AFFINE,
    ),
    "general": (ep.Bifunction(lambda x, y: F(x) @ (y - x) + np.sum((y - x) ** 4)), AFFINE),
    "l1": (ep.VI(F) + ep.L1Norm([1, 1, 1]), WITH_L1),
    "term with prox": (AFFINE + ep.ConvexTerm(lambda x: abs(x).sum(), np.sign, shrink), WITH_L1),
    "term": (AFFINE + ep.ConvexTerm(lambda x: abs(x).sum(), np.sign), WITH_L1),
    "l2": (ep.VI(F) + ep.L2Norm(1.5), AFFINE + ep.L2Norm(1.5)),
    "max affine": (ep.VI(F) + ep.MaxAffine(PLANES, [0, 1, 2]), AFFINE + ep.MaxAffine(PLANES, [0, 1, 2])),
    "max quadratic": (
        ep.VI(F) + ep.MaxQuadratic(BOWLS, PLANES[:2], [0, 1]),
        AFFINE + ep.MaxQuadratic(BOWLS, PLANES[:2], [0, 1]),
    ),
    "two terms": (ep.NashGame([2, 1], LOSSES, F) + ep.L1Norm(0.5) + ep.L1Norm(0.5), WITH_L1),
}
SETS = {
    "reals": ep.Reals(3),
    "orthant": ep.Orthant(3),
    "box": ep.Box([-1, -0.2, 0], 0.8),
    "simplex": ep.Simplex(3),
    "ball": ep.Ball([0, 0, 0.2], 1),
    "polyhedron": ep.Polyhedron([[1, 0, 1]], [1], [[1, 1, 0]], [0.1], lower=-2),
    "ellipsoid": ep.Ellipsoid(S, [0, 0, 0]),
    "cone": ep.SecondOrderCone(3, 0.5),
    "product": ep.Product(ep.Simplex(2), ep.Ball([0], 0.5)),
    "intersection": ep.Ball([0, 0, 0], 1) & ep.Polyhedron([[1, 1, 1]], [0.5]),
    "projection": ep.ProjectionSet(3, ep.Ball([0, 0, 0.2], 1).project),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("set_name", SETS)
@pytest.mark.parametrize("name", BIFUNCTIONS)
def test_the_whole_grid(name, set_name, method):
    (f, equivalent), K = BIFUNCTIONS[name], SETS[set_name]
    result = ep.solve(f, K, method=method, tol=1e-5)
    assert_allclose(result.x, ep.solve(equivalent, SETS["ball"] if set_name == "projection" else K).x, atol=3e-4)


@pytest.mark.parametrize("set_name", SETS)
@pytest.mark.parametrize("name", ["quadratic", "l1", "l2", "max affine", "max quadratic"])
def test_the_grids_references_satisfy_the_definition(name, set_name):
    f, K = BIFUNCTIONS[name][1], SETS[set_name]
    x, rng = ep.solve(f, K).x, np.random.default_rng(0)
    assert K.contains(x, 1e-8)
    assert min(f(x, K.project(x + reach * rng.standard_normal(3))) for reach in [1e-3, 1] * 100) > -1e-8


@pytest.mark.parametrize("name", BIFUNCTIONS)
def test_values_and_subgradients_agree(name):
    f, (x, y, z) = BIFUNCTIONS[name][0], np.random.default_rng(0).standard_normal((3, 3))
    assert f(x, x) == 0
    assert (f(x, y + 1e-6 * z) - f(x, y - 1e-6 * z)) / 2e-6 == pytest.approx(f.subgradient(x, y) @ z, abs=1e-6)


def test_values_follow_the_definitions():
    x, y = np.random.default_rng(1).standard_normal((2, 3))
    deviations = LOSSES[0](np.r_[y[:2], x[2]]) + LOSSES[1](np.r_[x[:2], y[2]]) - LOSSES[0](x) - LOSSES[1](x)
    expected = [
        (BIFUNCTIONS["quadratic"][0], ((M - Q) @ x + Q @ y + q) @ (y - x)),
        (BIFUNCTIONS["nash"][0], deviations),
        (BIFUNCTIONS["quadratic game"][0], deviations),
        (BIFUNCTIONS["saddle"][0], saddle(y[:2], x[2:]) - saddle(x[:2], y[2:])),
        (ep.SetValuedVI(lambda x: PLANES), (PLANES @ (y - x)).max()),
        (ep.SetValuedVI(lambda x: ep.Box(-1, [1, 2, 3])), np.maximum(x - y, [1, 2, 3] * (y - x)).sum()),
        (ep.FixedPoint(lambda x: ep.Ball(q, 2)), (x - q) @ (y - x) + 2 * np.linalg.norm(y - x)),
        (ep.MatrixGame([[1], [2]]), x[:2] @ [1, 2] * y[2] - y[:2] @ [1, 2] * x[2]),
        (AFFINE + ep.L2Norm(2), F(x) @ (y - x) + 2 * (np.linalg.norm(y) - np.linalg.norm(x))),
    ]
    assert_allclose([f(x, y) for f, _ in expected], [value for _, value in expected], atol=1e-9)


@pytest.mark.filterwarnings("ignore::equipoise.ConvergenceWarning")
@pytest.mark.parametrize("method", ["extragradient", "linesearch"])
def test_the_subproblem_of_a_black_box_is_the_true_one(method):
    P = M - Q
    structured = ep.QuadraticBifunction(P, Q, q)
    black_box = ep.Bifunction(lambda x, y: (P @ x + Q @ y + q) @ (y - x))
    kinked = ep.Bifunction(WITH_L1, WITH_L1.subgradient)
    for pair in (structured, black_box), (WITH_L1, kinked):
        runs = [
            ep.solve(f, SETS["box"], [0.5, 0.5, 0.5], method=method, rho=0.3, max_iter=3, history=True) for f in pair
        ]
        assert_allclose(runs[0].history.y, runs[1].history.y, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_users_prox_solves_the_subproblems(method):
    calls = []

    def prox(a, c, rho):
        calls.append(rho)
        return np.clip(shrink(c - rho * F(a), rho), -0.7, 0.7)

    K = ep.Box([-0.7] * 3, 0.7)
    result = ep.solve(ep.Bifunction(WITH_L1, WITH_L1.subgradient, prox), K, method=method, tol=1e-6)
    assert_allclose(result.x, ep.solve(WITH_L1, K).x, atol=1e-5)
    assert calls or method == "auto"


@pytest.mark.parametrize("method", METHODS)
def test_maps_to_sets_with_an_interior(method):
    K = ep.Box([-3, -3, -3], 3)
    x = ep.solve(ep.FixedPoint(lambda x: ep.Ball(COUPLING @ x + 1, 0.2)), K, [3, -3, 3], method=method, tol=1e-5).x
    assert np.linalg.norm(COUPLING @ x + 1 - x) <= 0.2 + 1e-3
    x = ep.solve(ep.SetValuedVI(lambda x: ep.Box(F(x) - 0.1, F(x) + 0.2)), K, method=method, tol=1e-5).x
    assert ((F(x) >= -0.2 - 1e-3) & (F(x) <= 0.1 + 1e-3)).all()


@pytest.mark.parametrize("seed", range(8))
def test_friction_cones_with_a_singular_matrix(seed):
    rng = np.random.default_rng(seed)
    contacts = rng.normal(size=(120, 40)) * (rng.random((120, 40)) < 0.2)
    W, push = contacts @ contacts.T, contacts @ rng.normal(size=40)
    K = ep.Product(*(ep.SecondOrderCone(3, slope) for slope in rng.uniform(0.1, 1, 40)))
    x = ep.solve(ep.AffineVI(W, push), K, max_iter=300).x
    assert_allclose(K.project(x - W @ x - push), x, atol=1e-6)


def test_games_split_x_among_their_players():
    for game in (
        BIFUNCTIONS["nash"][0],
        BIFUNCTIONS["saddle"][0],
        BIFUNCTIONS["two terms"][0],
        ep.MatrixGame([[1], [2]]),
    ):
        assert [list(part) for part in game.split([1, 2, 3])] == [[1, 2], [3]]

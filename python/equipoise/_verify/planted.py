"""Problems built around a chosen solution: the operator there is minus a chosen normal of K."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._bifunctions import VI, AffineVI, AnyBifunction, Bifunction, QuadraticBifunction, SetValuedVI
from .._sets import (
    Ball,
    Box,
    ConvexSet,
    Ellipsoid,
    Orthant,
    Polyhedron,
    Product,
    ProjectionSet,
    Reals,
    SecondOrderCone,
    Simplex,
)
from .._terms import L1Norm

if TYPE_CHECKING:
    from .._arrays import Array

    Rng = np.random.Generator


class PlantedProblem(NamedTuple):
    """A problem, one of its solutions and a start. `c` is c₁ = c₂ of the paper's (3.3), if that is known."""

    f: AnyBifunction
    K: ConvexSet
    solution: Array
    x0: Array
    c: float | None


class PlantedSet(NamedTuple):
    K: ConvexSet
    point: Array
    normal: Array


def _multipliers(rng: Rng, count: int) -> Array:
    """A third are zero, which makes their constraints degenerate."""
    return rng.uniform(0.2, 2, count) * (rng.random(count) < 2 / 3)


def _box_around(rng: Rng, x: Array) -> tuple[Array, Array, Array]:
    side, n = rng.integers(-1, 2, x.size), x.size
    slack = np.where(rng.random((2, n)) < 0.2, np.inf, rng.uniform(0.1, 2, (2, n)))
    return x - np.where(side < 0, 0, slack[0]), x + np.where(side > 0, 0, slack[1]), side * _multipliers(rng, n)


def _box(rng: Rng, x: Array) -> PlantedSet:
    lower, upper, normal = _box_around(rng, x)
    return PlantedSet(Box(lower, upper), x, normal)


def _orthant(rng: Rng, x: Array) -> PlantedSet:
    return PlantedSet(Orthant(x.size), np.maximum(x, 0), -_multipliers(rng, x.size) * (x <= 0))


def _simplex(rng: Rng, x: Array) -> PlantedSet:
    point = np.append(np.maximum(x[1:], 0), 0.1 + abs(x[0]))
    return PlantedSet(Simplex(x.size, point.sum()), point, rng.normal() - _multipliers(rng, x.size) * (point == 0))


def _ball(rng: Rng, x: Array) -> PlantedSet:
    offset, is_inside = rng.standard_normal(x.size), rng.random() < 0.25
    ball = Ball(x - offset, float(np.linalg.norm(offset)) + is_inside)
    return PlantedSet(ball, x, offset * _multipliers(rng, 1) * (not is_inside))


def _ellipsoid(rng: Rng, x: Array) -> PlantedSet:
    root, offset = rng.standard_normal((x.size, x.size)), rng.standard_normal(x.size)
    S = root @ root.T + 0.3 * np.eye(x.size)
    S /= offset @ S @ offset
    return PlantedSet(Ellipsoid(S, x - offset), x, S @ offset * _multipliers(rng, 1))


def _cone(rng: Rng, x: Array) -> PlantedSet:
    cone, outside = SecondOrderCone(x.size, rng.uniform(0.3, 2)), 2 * x
    point = cone.project(outside)
    return PlantedSet(cone, point, (outside - point) * _multipliers(rng, 1))


def _polyhedron(rng: Rng, x: Array) -> PlantedSet:
    lower, upper, normal = _box_around(rng, x)
    A, A_eq = (rng.standard_normal((rng.integers(most), x.size)) for most in (x.size + 3, (x.size + 1) // 2))
    A = np.vstack([A, 2 * A[: rng.integers(2)]])
    slack = rng.uniform(0.1, 1, len(A)) * (rng.random(len(A)) < 0.5)
    normal = normal + A.T @ (_multipliers(rng, len(A)) * (slack == 0)) + A_eq.T @ rng.standard_normal(len(A_eq))
    return PlantedSet(Polyhedron(A, A @ x + slack, A_eq, A_eq @ x, lower, upper), x, normal)


def _product(rng: Rng, x: Array) -> PlantedSet:
    makers = (_box, _simplex, _ball, _polyhedron, _cone)
    parts = [makers[rng.integers(len(makers))](rng, part) for part in np.array_split(x, min(2, x.size))]
    sets, points, normals = zip(*parts, strict=True)
    return PlantedSet(Product(*sets), np.concatenate(points), np.concatenate(normals))


def _intersection(rng: Rng, x: Array) -> PlantedSet:
    # The ball's centre lies inside the box, so that the two sets overlap rather than touch.
    lower, upper, normal = _box_around(rng, x)
    center = rng.uniform(np.maximum(lower, x - 1), np.minimum(upper, x + 1))
    K = Box(lower, upper) & Ball(center, float(np.linalg.norm(x - center)))
    return PlantedSet(K, x, normal + (x - center) * _multipliers(rng, 1))


def _projection(rng: Rng, x: Array) -> PlantedSet:
    K, point, normal = (_ball, _simplex)[rng.integers(2)](rng, x)
    return PlantedSet(ProjectionSet(x.size, K.project), point, normal)


_SETS: dict[str, Callable[[Rng, Array], PlantedSet]] = {
    "reals": lambda rng, x: PlantedSet(Reals(x.size), x, 0 * x),
    "orthant": _orthant,
    "box": _box,
    "simplex": _simplex,
    "ball": _ball,
    "polyhedron": _polyhedron,
    "ellipsoid": _ellipsoid,
    "cone": _cone,
    "product": _product,
    "intersection": _intersection,
    "projection": _projection,
}
SET_KINDS = tuple(_SETS)
PROBLEM_KINDS = (
    *("strongly_monotone", "monotone", "skew", "quadratic"),
    *("pseudomonotone", "nonsmooth", "black_box", "set_valued", "non_lipschitz"),
)


def plant_set(rng: Rng, n: int, kind: str) -> PlantedSet:
    return _SETS[kind](rng, rng.standard_normal(n) * (rng.random(n) < 0.8))


def plant_problem(rng: Rng, n: int, kind: str, set_kind: str) -> PlantedProblem:
    K, solution, normal = plant_set(rng, n, set_kind)
    rank = {"skew": 0, "monotone": n // 2}.get(kind, n)
    root, skew = rng.standard_normal((n, rank)), rng.standard_normal((n, n))
    M = (root @ root.T + skew - skew.T) / n + (0.2 * np.eye(n) if rank == n else 0)
    f = _bifunction(rng, kind, M, solution, -normal - M @ solution)
    c = None if kind in ("pseudomonotone", "set_valued", "non_lipschitz") else float(np.linalg.norm(M, 2)) / 2
    return PlantedProblem(f, K, solution, solution + 2 * rng.standard_normal(n), c)


def _bifunction(rng: Rng, kind: str, M: Array, solution: Array, q: Array) -> AnyBifunction:
    n, weights = q.size, rng.uniform(0.1, 1, q.size)
    # With this constant, the weighted norm's subgradient at the solution is accounted for.
    kinked = q - weights * np.where(solution == 0, rng.uniform(-1, 1, n), np.sign(solution))
    if kind == "quadratic":
        root = rng.standard_normal((n, rng.integers(1, n + 1)))
        Q = root @ root.T / n
        return QuadraticBifunction(M + Q, Q, q - 2 * Q @ solution)
    if kind == "pseudomonotone":
        return VI(lambda x: (0.1 + 1 / (1 + x @ x)) * (M @ x + q))
    if kind == "non_lipschitz":
        return VI(lambda x: M @ x + q + np.cbrt(x - solution - weights) + np.cbrt(weights))
    if kind == "nonsmooth":
        return AffineVI(M, kinked) + L1Norm(weights)
    if kind == "black_box":
        return Bifunction(
            lambda x, y: (M @ x + kinked) @ (y - x) + weights @ (abs(y) - abs(x)),
            lambda x, y: M @ x + kinked + weights * np.sign(y),
        )
    if kind == "set_valued":
        # Positive multiples of one monotone operator form a pseudomonotone map.
        return SetValuedVI(lambda x: np.outer([1, 1 + weights[0], 2], M @ x + q))
    return AffineVI(M, q)

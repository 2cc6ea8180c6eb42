"""Closed convex sets."""

from __future__ import annotations

import warnings
from math import inf
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from . import _arrays
from ._core import Region
from ._functions import Function, wrap
from ._results import ConvergenceWarning
from ._specification import Specification, describe

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ._arrays import Array

_MAX_DEPTH = 100
_LARGEST_ERROR = 1e-5
"""A projection warns beyond this relative error."""


class ConvexSet(Specification):
    """The base of all sets, for annotations and `isinstance`. `K1 & K2` is the intersection of two sets."""

    __slots__ = ("_native",)
    _native: Region

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self._native.dim

    def project(self, x: ArrayLike) -> Array:
        """The nearest point of the set. Raises `ValueError` if the set is empty, and warns of a large error."""
        nearest = self._nearest(self._point(x, "x"), 0.0)
        if nearest is None:
            raise ValueError("the set is empty, so x has no projection on it")
        return nearest

    def contains(self, x: ArrayLike, tol: float = 1e-9) -> bool:
        """Whether the distance from x to the set is at most `tol`, apart from rounding."""
        point, tol = self._point(x, "x"), _arrays.number(tol, "tol")
        if not tol >= 0:
            raise ValueError(f"tol must not be negative, but it is {tol}")
        nearest = self._nearest(point, tol)
        return nearest is not None and bool(np.linalg.norm(point - nearest) <= tol + 1e-14 * np.linalg.norm(point))

    def _nearest(self, point: Array, tol: float) -> Array | None:
        """`None` if the set is empty. An error below `tol` gives no warning."""
        found = self._native.project(point)
        if found is None:
            return None
        nearest, error = found
        if error > tol and error > _LARGEST_ERROR * max(abs(point).max(), abs(nearest).max()):
            message = f"the projection may be off by {error:.1e}; the set's parts may differ too much in size"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return nearest

    def __and__(self, other: ConvexSet) -> ConvexSet:
        if not isinstance(other, ConvexSet):
            return NotImplemented
        parts = [K._arguments["sets"] if isinstance(K, _Intersection) else [K] for K in (self, other)]
        return _Intersection(*parts[0], *parts[1])


def region_of(K: Any) -> Region:
    if not isinstance(K, ConvexSet):
        raise TypeError(f"K must be a set such as Box or Polyhedron, not {type(K).__name__}")
    return K._native


class Reals(ConvexSet):
    """All of n-dimensional space."""

    __slots__ = ()

    def __init__(self, n: int) -> None:
        self._arguments = {"n": _arrays.count(n, "n")}
        self._native = Region.uniform(self._arguments["n"], -inf, inf)


class Orthant(ConvexSet):
    """The n variables are nonnegative."""

    __slots__ = ()

    def __init__(self, n: int) -> None:
        self._arguments = {"n": _arrays.count(n, "n")}
        self._native = Region.uniform(self._arguments["n"], 0.0, inf)


class Box(ConvexSet):
    """lower ≤ x ≤ upper. One of the two may be a scalar. A bound may be None or infinite, as are those beyond ±1e20."""

    __slots__ = ()
    _AXES: ClassVar = {"lower": ("x",), "upper": ("x",)}

    def __init__(self, lower: Any, upper: Any) -> None:
        lower, upper = self._match(lower, upper)
        self._arguments = {"lower": _bound(lower, "lower"), "upper": _bound(upper, "upper")}
        self._native = Region.polyhedron(None, None, None, None, *self._arguments.values())


def _bound(value: Any, name: str) -> float | Array:
    """A scalar stays one, and serves every variable."""
    if type(value) is float or (type(value) is int and abs(value) < 2**63):
        return value
    bound = _arrays.vector(_arrays.unbounded(value, -inf if name == "lower" else inf), name)
    return float(bound[0]) if bound.size == 1 and np.ndim(value) == 0 else bound


class Polyhedron(ConvexSet):
    """A x ≤ b, A_eq x = b_eq and lower ≤ x ≤ upper.

    Variables are free unless bounded. A bound may be a scalar, a block may have no rows, and an infinite entry of b
    switches its row off.
    """

    __slots__ = ()
    _AXES: ClassVar = {
        "A": ("b", "x"),
        "b": ("b",),
        "A_eq": ("b_eq", "x"),
        "b_eq": ("b_eq",),
        "lower": ("x",),
        "upper": ("x",),
    }

    def __init__(
        self,
        A: Any = None,
        b: ArrayLike | None = None,
        A_eq: Any = None,
        b_eq: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        A, b, A_eq, b_eq, lower, upper = self._match(A, b, A_eq, b_eq, lower, upper)
        self._arguments = {
            "A": None if A is None else _arrays.matrix(A, "A"),
            "b": None if b is None else _arrays.vector(b, "b"),
            "A_eq": None if A_eq is None else _arrays.matrix(A_eq, "A_eq"),
            "b_eq": None if b_eq is None else _arrays.vector(b_eq, "b_eq"),
            "lower": None if lower is None else _bound(lower, "lower"),
            "upper": None if upper is None else _bound(upper, "upper"),
        }
        self._native = Region.polyhedron(*self._arguments.values())


class Simplex(ConvexSet):
    """The n variables are nonnegative and add up to `total`."""

    __slots__ = ()

    def __init__(self, n: int, total: float = 1) -> None:
        self._arguments = {"n": _arrays.count(n, "n"), "total": _arrays.number(total, "total")}
        self._native = Region.simplex(*self._arguments.values())


class Ball(ConvexSet):
    """‖x − center‖ ≤ radius."""

    __slots__ = ()
    _AXES: ClassVar = {"center": ("x",)}

    def __init__(self, center: ArrayLike, radius: float) -> None:
        (center,) = self._match(center)
        self._arguments = {"center": _arrays.vector(center, "center"), "radius": _arrays.number(radius, "radius")}
        self._native = Region.ball(*self._arguments.values())


class Ellipsoid(ConvexSet):
    """(x − center)ᵀ S (x − center) ≤ 1, for a symmetric positive definite S."""

    __slots__ = ()
    _AXES: ClassVar = {"S": ("x", "x"), "center": ("x",)}

    def __init__(self, S: Any, center: ArrayLike) -> None:
        S, center = self._match(S, center)
        self._arguments = {"S": _arrays.matrix(S, "S"), "center": _arrays.vector(center, "center")}
        self._native = Region.ellipsoid(*self._arguments.values())


class SecondOrderCone(ConvexSet):
    """‖x[1:]‖ ≤ slope · x[0], with x[0] ≥ 0. For a friction cone, `slope` is the coefficient of friction."""

    __slots__ = ()

    def __init__(self, n: int, slope: float = 1) -> None:
        self._arguments = {"n": _arrays.count(n, "n"), "slope": _arrays.number(slope, "slope")}
        self._native = Region.second_order(*self._arguments.values())


class ProjectionSet(ConvexSet):
    """A closed convex set in n variables, known only by `project(x)`, which returns its point nearest to x."""

    __slots__ = ()

    def __init__(self, n: int, project: Function) -> None:
        self._arguments = {"n": _arrays.count(n, "n"), "project": project}
        self._functions = wrapped = wrap(project, "project", _arrays.vector, may_be_undefined=False)
        self._native = Region.opaque(self._arguments["n"], wrapped)


class _Combination(ConvexSet):
    __slots__ = ("_depth",)
    _depth: int

    def _take(self, sets: tuple[ConvexSet, ...]) -> list[Region]:
        for part in sets:
            if not isinstance(part, ConvexSet):
                raise TypeError(f"sets must be sets of this library, one per argument, not {type(part).__name__}")
        self._depth = 1 + max((part._depth for part in sets if isinstance(part, _Combination)), default=0)
        if self._depth > _MAX_DEPTH:
            raise ValueError(f"sets can be nested at most {_MAX_DEPTH} deep; pass them all to one Product")
        sets = self._arranged(sets)
        self._arguments, self._known_labels = {"sets": list(sets)}, {}
        for kind in "b", "b_eq":
            labelled = [part._labels[kind] for part in sets if kind in part._labels]
            if labelled:
                self._known_labels[kind] = [label for labels in labelled for label in labels]
        variables = self._variables(sets)
        if variables:
            self._known_labels["x"] = variables
        return [part._native for part in sets]

    def _arranged(self, sets: tuple[ConvexSet, ...]) -> tuple[ConvexSet, ...]:
        return sets

    def _variables(self, sets: tuple[ConvexSet, ...]) -> list[Any] | None:
        return next((part._labels["x"] for part in sets if "x" in part._labels), None)

    @classmethod
    def _restore(cls, arguments: dict[str, Any]) -> Specification:
        return cls(*arguments["sets"])

    def _listed(self, separator: str) -> str:
        sets = self._arguments["sets"]
        if self._depth > 3:
            return f"<{len(sets)} sets, dim={self.dim}>"
        return separator.join(map(repr, sets)) if len(sets) <= 5 else describe(sets)[1:-1]


class Product(_Combination):
    """The Cartesian product: x is the sets' variables, one set after another."""

    __slots__ = ()

    def __init__(self, *sets: ConvexSet) -> None:
        self._native = Region.product(self._take(sets))

    def _variables(self, sets: tuple[ConvexSet, ...]) -> list[Any] | None:
        """A variable without a label gets one that matches nothing."""
        if super()._variables(sets) is None:
            return None
        return [label for part in sets for label in part._labels.get("x", [None] * part.dim)]

    def _facing(self, variables: list[Any] | None, name: str) -> Product:
        if not variables or "x" not in self._labels:
            return self
        sets, ends = self._arguments["sets"], np.cumsum([part.dim for part in self._arguments["sets"]])
        spans = [variables[end - part.dim : end] for part, end in zip(sets, ends, strict=True)]
        for part, span in zip(sets, spans, strict=True):
            if set(span) != set(part._labels.get("x", span)) and set(part._labels["x"]) <= set(variables):
                raise ValueError(f"{name} is a Product whose sets are not in the order of f's labels; reorder them")
        return Product(*(part._facing(span, name) for part, span in zip(sets, spans, strict=True)))

    def __repr__(self) -> str:
        return f"Product({self._listed(', ')})"


class _Intersection(_Combination):
    __slots__ = ()

    def __init__(self, *sets: ConvexSet) -> None:
        self._native = Region.intersection(self._take(sets))

    def _arranged(self, sets: tuple[ConvexSet, ...]) -> tuple[ConvexSet, ...]:
        return tuple(part._facing(self._variables(sets), "one of the intersected sets") for part in sets)

    def _facing(self, variables: list[Any] | None, name: str) -> _Intersection:
        if "x" not in self._labels:
            return self
        return _Intersection(*(part._facing(variables, name) for part in self._arguments["sets"]))

    def __repr__(self) -> str:
        return f"({self._listed(' & ')})"

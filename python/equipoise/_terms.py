"""Convex functions φ. `f + term` adds φ(y) − φ(x) to a bifunction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from . import _arrays, _core
from ._functions import Function, wrap, wrap_optional
from ._labels import matched
from ._specification import Specification

if TYPE_CHECKING:
    from collections.abc import Iterable

    from numpy.typing import ArrayLike


class Term(Specification):
    __slots__ = ("_native",)
    _native: _core.Term


class L1Norm(Term):
    """Σ weights[i] · abs(x[i]). A single weight serves every variable."""

    __slots__ = ()
    _AXES: ClassVar = {"weights": ("x",)}

    def __init__(self, weights: ArrayLike) -> None:
        (weights,) = self._match(weights)
        self._arguments = {"weights": _arrays.vector(weights, "weights")}
        self._native = _core.Term.l1_norm(*self._arguments.values())


class L2Norm(Term):
    """weight · ‖x‖."""

    __slots__ = ()

    def __init__(self, weight: float) -> None:
        self._arguments = {"weight": _arrays.number(weight, "weight")}
        self._native = _core.Term.l2_norm(*self._arguments.values())


class MaxAffine(Term):
    """The largest entry of A x + b."""

    __slots__ = ()
    _AXES: ClassVar = {"A": ("pieces", "x"), "b": ("pieces",)}

    def __init__(self, A: Any, b: ArrayLike) -> None:
        A, b = self._match(A, b)
        self._arguments = {"A": _arrays.matrix(A, "A"), "b": _arrays.vector(b, "b")}
        self._native = _core.Term.max_affine(*self._arguments.values())


class MaxQuadratic(Term):
    """The largest over k of ½ xᵀC[k]x + d[k]ᵀx + e[k], for symmetric positive semidefinite C[k]."""

    __slots__ = ()
    _AXES: ClassVar = {"C": ("x", "x"), "d": ("pieces", "x")}

    def __init__(self, C: Iterable[Any], d: ArrayLike, e: ArrayLike) -> None:
        known = self._known_labels = {}
        pieces = [_arrays.matrix(matched(piece, "C", ("x", "x"), known), "C") for piece in _arrays.sequence(C, "C")]
        d, e = matched(d, "d", ("pieces", "x"), known), matched(e, "e", ("pieces",), known)
        self._arguments = {"C": pieces, "d": _arrays.table(d, "d"), "e": _arrays.vector(e, "e")}
        self._native = _core.Term.max_quadratic(*self._arguments.values())


class ConvexTerm(Term):
    """Any convex φ, by `value(x)` and `subgradient(x)`.

    `prox(x, rho)`, if given, returns the y that minimizes rho · φ(y) + ½‖y − x‖² over all of space. It makes a
    nonsmooth term much faster.
    """

    __slots__ = ()

    def __init__(self, value: Function, subgradient: Function, prox: Function | None = None) -> None:
        self._arguments = {"value": value, "subgradient": subgradient, "prox": prox}
        self._functions = functions = (
            wrap(value, "value", _arrays.number),
            wrap(subgradient, "subgradient", _arrays.vector),
            wrap_optional(prox, "prox", _arrays.vector),
        )
        self._native = _core.Term.callable(*functions)

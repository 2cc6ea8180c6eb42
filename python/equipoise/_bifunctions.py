"""Bifunctions other than games."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from . import _arrays, _core
from ._functions import Function, wrap, wrap_optional
from ._labels import Labels
from ._sets import ConvexSet, region_of
from ._specification import Specification
from ._terms import Term

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ._arrays import Array


class AnyBifunction(Specification):
    """A function f(x, y) that is convex in y, with f(x, x) = 0."""

    __slots__ = ("_native",)
    _native: _core.Bifunction

    def __call__(self, x: ArrayLike, y: ArrayLike) -> float:
        """f(x, y). It is +inf or NaN where a user's function is."""
        return self._native.value(self._point(x, "x"), self._point(y, "y"), None)

    def subgradient(self, x: ArrayLike, y: ArrayLike) -> Array:
        """A subgradient of f(x, ·) at y. It is NaN where a user's function is undefined."""
        return self._native.subgradient(self._point(x, "x"), self._point(y, "y"), None)

    def prox(self, a: ArrayLike, c: ArrayLike, rho: float, K: ConvexSet) -> Array:
        """The paper's subproblem: the y in K that minimizes rho · f(a, y) + ½‖y − c‖²."""
        region = facing(self, K)._native
        return self._native.prox(self._point(a, "a"), self._point(c, "c"), _arrays.number(rho, "rho"), region)

    def __add__(self, term: Term) -> Sum:
        if not isinstance(term, Term):
            return NotImplemented
        if isinstance(self, Sum):
            return Sum(self._arguments["f"], [*self._arguments["terms"], term])
        return Sum(self, [term])

    __radd__ = __add__


def native_of(f: Any) -> _core.Bifunction:
    if not isinstance(f, AnyBifunction):
        raise TypeError(f"f must be a bifunction such as AffineVI, VI or Bifunction, not {type(f).__name__}")
    return f._native


def facing(f: AnyBifunction, K: ConvexSet) -> ConvexSet:
    """K with its variables in the order of f's labels."""
    native_of(f)
    region_of(K)
    return K._facing(f._labels["x"], "K") if "x" in f._labels else K


def labels_of(f: AnyBifunction, K: ConvexSet) -> Labels:
    return K._labels | f._labels


class Sum(AnyBifunction):
    """A bifunction plus convex terms. It has `split` and `strategies` if the bifunction does."""

    __slots__ = ()

    def __init__(self, f: AnyBifunction, terms: list[Term]) -> None:
        variables = next((part._labels["x"] for part in (f, *terms) if "x" in part._labels), None)
        terms = [term._facing(variables, "a term") for term in terms]
        self._arguments, self._known_labels = {"f": f, "terms": terms}, {"x": variables} if variables else {}
        self._native = f._native.plus([term._native for term in terms])

    def _facing(self, variables: list[Any] | None, name: str) -> Sum:
        f, terms = self._arguments.values()
        return Sum(f._facing(variables, name), [term._facing(variables, name) for term in terms])

    def __getattr__(self, name: str) -> Any:
        if name not in ("split", "strategies"):
            raise AttributeError(f"a sum of a bifunction and terms has no attribute {name!r}")
        return getattr(self._arguments["f"], name)

    def __repr__(self) -> str:
        return " + ".join(map(repr, [self._arguments["f"], *self._arguments["terms"]]))


class AffineVI(AnyBifunction):
    """⟨M x + q, y − x⟩. On an `Orthant` it is a linear complementarity problem; on a `Box`, a mixed one."""

    __slots__ = ()
    _AXES: ClassVar = {"M": ("x", "x"), "q": ("x",)}

    def __init__(self, M: Any, q: ArrayLike) -> None:
        M, q = self._match(M, q)
        matrix, constant = _arrays.matrix(M, "M"), _arrays.vector(q, "q")
        self._arguments = {"M": matrix, "q": constant}
        self._native = _core.Bifunction.affine(matrix, constant)


class QuadraticBifunction(AnyBifunction):
    """⟨P x + Q y + q, y − x⟩, for a symmetric positive semidefinite Q.

    P may be a function, whose value P(x) then takes the place of P x, and whose derivative is `jacobian(x)`.
    """

    __slots__ = ()
    _AXES: ClassVar = {"P": ("x", "x"), "Q": ("x", "x"), "q": ("x",)}

    def __init__(self, P: Any, Q: Any, q: ArrayLike, jacobian: Function | None = None) -> None:
        P, Q, q = self._match(P, Q, q)
        curvature, constant = _arrays.matrix(Q, "Q"), _arrays.vector(q, "q")
        if callable(P):
            functions = wrap(P, "P", _arrays.vector), wrap_optional(jacobian, "jacobian", _arrays.matrix)
            self._functions = functions
            self._native = _core.Bifunction.quadratic_operator(*functions, curvature, constant)
        elif jacobian is None:
            P = _arrays.matrix(P, "P")
            self._native = _core.Bifunction.quadratic(P, curvature, constant)
        else:
            raise ValueError("jacobian is only for a callable P")
        self._arguments = {"P": P, "Q": curvature, "q": constant, "jacobian": jacobian}


class VI(AnyBifunction):
    """⟨F(x), y − x⟩, a variational inequality. `jacobian(x)` may return a dense or a sparse matrix.

    Without it, `sparsity` may mark where the Jacobian can have entries. Differences then move many variables at once.
    """

    __slots__ = ()

    def __init__(self, F: Function, jacobian: Function | None = None, sparsity: Any = None) -> None:
        pattern = None if sparsity is None else _arrays.matrix(sparsity, "sparsity")
        self._arguments = {"F": F, "jacobian": jacobian, "sparsity": pattern}
        self._functions = functions = wrap(F, "F", _arrays.vector), wrap_optional(jacobian, "jacobian", _arrays.matrix)
        self._native = _core.Bifunction.operator(*functions, pattern)


def _image(value: Any, name: str) -> Any:
    return (value._native, value) if isinstance(value, ConvexSet) else _arrays.table(value, name)


class SetValuedVI(AnyBifunction):
    """The largest ⟨v, y − x⟩ over v in T(x). T returns a k×n array of vertices, or a bounded set."""

    __slots__ = ()

    def __init__(self, T: Function) -> None:
        self._arguments = {"T": T}
        self._functions = wrapped = wrap(T, "T", _image)
        self._native = _core.Bifunction.set_valued(wrapped)


class FixedPoint(AnyBifunction):
    """The largest ⟨x − v, y − x⟩ over v in T(x). T returns a point, a k×n array of vertices, or a bounded set.

    If T maps K into K, the solutions are the points x in T(x). A solution that is not comes with a warning.
    """

    __slots__ = ()

    def __init__(self, T: Function) -> None:
        self._arguments = {"T": T}
        self._functions = wrapped = wrap(T, "T", _image)
        self._native = _core.Bifunction.fixed_point(wrapped)


class Minimization(AnyBifunction):
    """fun(y) − fun(x), for a convex `fun`. `grad` may return a subgradient; without it, `fun` must be smooth."""

    __slots__ = ()

    def __init__(self, fun: Function, grad: Function | None = None, hessian: Function | None = None) -> None:
        self._arguments = {"fun": fun, "grad": grad, "hessian": hessian}
        self._functions = functions = (
            wrap(fun, "fun", _arrays.number),
            wrap_optional(grad, "grad", _arrays.vector),
            wrap_optional(hessian, "hessian", _arrays.matrix),
        )
        self._native = _core.Bifunction.minimization(*functions)


class Bifunction(AnyBifunction):
    """Any `value(x, y)` that is convex in y and zero at y = x. It may be +inf.

    `subgradient(x, y)` is in y; without it, `value` must be smooth. `prox(a, c, rho)`, if given, returns the y in K
    that minimizes rho · value(a, y) + ½‖y − c‖², and is trusted.
    """

    __slots__ = ()

    def __init__(self, value: Function, subgradient: Function | None = None, prox: Function | None = None) -> None:
        self._arguments = {"value": value, "subgradient": subgradient, "prox": prox}
        self._functions = functions = (
            wrap(value, "value", _arrays.number),
            wrap_optional(subgradient, "subgradient", _arrays.vector),
            wrap_optional(prox, "prox", _arrays.vector),
        )
        self._native = _core.Bifunction.general(*functions)

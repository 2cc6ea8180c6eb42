"""Games and saddle points. Where K couples the players, the solution is the variational equilibrium."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from . import _arrays, _core
from ._bifunctions import AnyBifunction
from ._functions import Function, require_callable, wrap, wrap_optional
from ._labels import Labels, matched, order_of
from ._sets import Product, Simplex

if TYPE_CHECKING:
    from collections.abc import Iterable

    from numpy.typing import ArrayLike

    from ._arrays import Array


class _Game(AnyBifunction):
    __slots__ = ("_sizes",)
    _sizes: list[int]

    def _take_sizes(self, sizes: Iterable[int]) -> list[int]:
        self._sizes = [_arrays.count(size, "each of sizes") for size in _arrays.sequence(sizes, "sizes")]
        return self._sizes

    def split(self, x: ArrayLike) -> list[Array]:
        """Each player's part of x."""
        point = _arrays.vector(x, "x")
        if point.size != sum(self._sizes):
            raise ValueError(f"x must have length {sum(self._sizes)}, not {point.size}")
        return np.split(point, np.cumsum(self._sizes[:-1], dtype=int))


class NashGame(_Game):
    """Player i chooses `sizes[i]` variables to minimize `losses[i](x)`, a function of the whole x.

    Each loss must be convex in the player's own variables. `gradient(x)` returns each player's gradient in its own
    variables, stacked, and `jacobian(x)` the derivative of that.
    """

    __slots__ = ()

    def __init__(
        self,
        sizes: Iterable[int],
        losses: Iterable[Function],
        gradient: Function | None = None,
        jacobian: Function | None = None,
    ) -> None:
        sizes, losses = self._take_sizes(sizes), _arrays.sequence(losses, "losses")
        self._arguments = {"sizes": sizes, "losses": losses, "gradient": gradient, "jacobian": jacobian}
        self._functions = functions = (
            [wrap(loss, f"losses[{i}]", _arrays.number) for i, loss in enumerate(losses)],
            wrap_optional(gradient, "gradient", _arrays.vector),
            wrap_optional(jacobian, "jacobian", _arrays.matrix),
        )
        self._native = _core.Bifunction.nash_game(sizes, *functions)


class QuadraticGame(_Game):
    """Player i chooses `sizes[i]` variables to minimize ½ xᵀQ[i]x + c[i]ᵀx. No Python runs while it is solved.

    For `Solver.update`, its q holds each player's own entries of c[i], stacked.
    """

    __slots__ = ()

    def __init__(self, sizes: Iterable[int], Q: Iterable[Any], c: ArrayLike) -> None:
        known = self._known_labels = {}
        hessians = [_arrays.matrix(matched(part, "Q", ("x", "x"), known), "Q") for part in _arrays.sequence(Q, "Q")]
        c = matched(c, "c", (None, "x"), known)
        self._arguments = {"sizes": self._take_sizes(sizes), "Q": hessians, "c": _arrays.table(c, "c")}
        self._native = _core.Bifunction.quadratic_game(*self._arguments.values())

    def _facing(self, variables: list[Any] | None, name: str) -> QuadraticGame:
        if variables and "x" in self._labels and order_of(self._labels["x"], variables, name):
            raise ValueError(f"{name} must list its variables in the order of the game that it replaces")
        return self


class SaddlePoint(_Game):
    """The minimum over u and the maximum over v of `value(u, v)`, with x = (u, v) of the two `sizes`.

    `gradient(u, v)` returns the pair of partial gradients.
    """

    __slots__ = ()

    def __init__(self, sizes: Iterable[int], value: Function, gradient: Function | None = None) -> None:
        sizes = self._take_sizes(sizes)
        if len(sizes) != 2:
            raise ValueError(f"sizes must give the lengths of u and v, but it has {len(sizes)} entries")
        self._arguments = {"sizes": sizes, "value": value, "gradient": gradient}

        def of_x(function: Function, name: str) -> Function:
            require_callable(function, name)
            return lambda x: function(x[: sizes[0]], x[sizes[0] :])

        def stack(pair: Any, name: str) -> Array:
            parts = [_arrays.vector(part, name) for part in _arrays.sequence(pair, name)]
            if [part.size for part in parts] != sizes:
                raise ValueError(f"{name} must be two vectors, of lengths {sizes[0]} and {sizes[1]}")
            return np.concatenate(parts)

        self._functions = functions = (
            wrap(of_x(value, "value"), "value", _arrays.number),
            None if gradient is None else wrap(of_x(gradient, "gradient"), "gradient", stack),
        )
        self._native = _core.Bifunction.saddle_point(sizes, *functions)


class _FiniteGame(_Game):
    __slots__ = ()

    @property
    def strategies(self) -> Product:
        """The pairs of mixed strategies."""
        return Product(*map(Simplex, self._sizes))


class MatrixGame(_FiniteGame):
    """The zero-sum game in which the row player maximizes uᵀA v, with x = (u, v). Solve it on `strategies`."""

    __slots__ = ()

    def __init__(self, A: Any) -> None:
        payoff = _arrays.matrix(A, "A")
        self._arguments, self._sizes = {"A": payoff}, list(_arrays.shape(payoff))
        self._native = _core.Bifunction.matrix_game(payoff)


class BimatrixGame(_FiniteGame):
    """The row player maximizes uᵀA v and the column player uᵀB v, with x = (u, v). Solve it on `strategies`."""

    __slots__ = ()

    def __init__(self, A: Any, B: Any) -> None:
        known: Labels = {}
        A, B = (_arrays.matrix(matched(v, name, ("rows", "columns"), known), name) for v, name in ((A, "A"), (B, "B")))
        self._arguments, self._sizes = {"A": A, "B": B}, list(_arrays.shape(A))
        self._native = _core.Bifunction.bimatrix_game(A, B)

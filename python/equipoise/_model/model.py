"""The model that a user builds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _arrays, _labels, _stored
from .._core import Tape
from .._results import warn_of
from .._sets import ConvexSet
from . import conversion, labels
from .axis import Axes, Labels, Order, Source, axes_of
from .check import ModelCheck, check
from .expression import DEVIATION, MAX_ENTRIES, PARAMETER, PRICE, VARIABLE, Expression, lift, tape_of
from .layout import Layout, Part
from .operations.choices import Mask, Relation
from .placement import Frame
from .solver import ModelSolver, solve_once, stated_problem

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from .._bifunctions import AnyBifunction
    from .expression import Ids
    from .results import ModelResult

ROUNDED = 2 * float(np.finfo(np.float32).eps)
"""Bounds that cross by less than this share may do so by rounding, which the extension decides."""


def _shape_of(shape: Any, name: str) -> tuple[tuple[int, ...], Axes]:
    lengths, axes = [], []
    for axis in shape if isinstance(shape, tuple) else (shape,):
        if isinstance(axis, str):
            raise TypeError(f"each axis of the shape of {name} must be a length or a list of labels, not a string")
        axis = axis.to_index() if _labels.is_data_array(axis) and axis.ndim == 1 else axis
        if np.iterable(axis) and not hasattr(axis, "nlevels"):
            axis = _arrays.sequence(axis, f"the shape of {name}")
        own = Labels(axis, Source.VARIABLE) if np.iterable(axis) else None
        if own and not own.is_unique:
            twice = next(label for at, label in enumerate(own.names) if own.positions[label] != at)
            raise ValueError(f"the labels of {name} must differ from each other, but {twice!r} is repeated")
        lengths.append(_arrays.count(axis if own is None else len(own), f"each length in the shape of {name}"))
        axes.append(own)
    if math.prod(lengths) > MAX_ENTRIES:
        raise ValueError(f"{name} is beyond the limit of {MAX_ENTRIES} entries")
    return tuple(lengths), tuple(axes) if any(axes) else ()


class Model:
    """An equilibrium problem, stated by expressions that the solver can see into.

    Declare variables and parameters, and give each entry of each variable to one `complement`, `player` or
    `bifunction`. `model[name]` is a variable or a parameter.
    """

    def __init__(self) -> None:
        self._layout = Layout(Tape(), {})
        self._counts = dict.fromkeys(["variable", "parameter", "constraint"], 0)
        self._is_taken = np.zeros(0, bool)
        self._values = np.zeros(0)
        """Those of the parameters, with room for more."""

    def _check_name(self, name: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, not {type(name).__name__}")
        if name in self._layout.parts:
            raise ValueError(f"the model already has a {self._layout.parts[name].kind} named {name!r}")

    def _add(self, name: str, part: Part) -> None:
        part.ids.flags.writeable = False
        axes = tuple(None if each is None or each.order is Order.MOVED else each for each in part.axes)
        self._layout.parts[name] = part._replace(axes=axes if any(axes) else ())
        if part.kind == "parameter":
            if len(self._values) < part.span.stop:
                self._values = np.concatenate([self._values, np.zeros(part.span.stop)])
            self._values[part.span] = part.options["value"].ravel()
        if part.kind in self._counts:
            self._counts[part.kind] += part.ids.size
        if len(self._is_taken) < self._counts["variable"]:
            self._is_taken = np.concatenate([self._is_taken, np.zeros(self._counts["variable"], bool)])
        if part.variables is not None:
            self._is_taken[part.variables] = True

    def _declare(self, name: str, kind: str, shape: tuple[int, ...], axes: Axes, **options: Any) -> Expression:
        first, leaf = self._counts[kind], VARIABLE if kind == "variable" else PARAMETER
        ids = self._layout.tape.leaves(leaf, np.arange(first, first + math.prod(shape), dtype=np.uint32))
        self._add(name, Part(kind, ids.reshape(shape), axes, first, None, options))
        return self[name]

    def __getitem__(self, name: str) -> Expression:
        conversion.let_xarray_defer()
        part = self._layout.part(name, "variable", "parameter")
        return Expression(self._layout.tape, part.ids, part.axes)

    def _fitted(self, value: Any, name: str, shape: tuple[int, ...], axes: Axes) -> Ids:
        """An expression of the parameters, spread over a variable's shape."""
        if type(value) in (int, float):
            return np.full(shape, self._layout.tape.constants(_arrays.vector(value, name))[0])
        found = lift(self._layout.tape, labels.in_order(value, name, Frame(axes, shape)), name)
        for kind, what in (VARIABLE, "variables"), (PRICE, "prices"):
            if found._tape.leaves_in(found._ids.ravel(), kind):
                raise ValueError(
                    f"{name} may depend on parameters, but not on {what}. For a limit that moves but is taken as "
                    "given, use constraint(name, lambda y: y <= limit, moving=x); for one that all respect "
                    "together, a constraint without moving"
                )
        ids = labels.fitted(found._ids, found._axes, Frame(axes, shape), name)
        try:
            return np.broadcast_to(ids, shape).copy()
        except ValueError:
            raise ValueError(f"{name} must fit the shape {shape}, but its shape is {found.shape}") from None

    def variable(
        self,
        name: str,
        shape: Any = (),
        lower: Any = None,
        upper: Any = None,
        start: Any = None,
        within: ConvexSet | None = None,
    ) -> Expression:
        """Adds an array of unknowns. Each axis of `shape` is a length or a list of labels; a tuple gives several axes.

        The bounds may depend on parameters. `within` is a set for all entries, taken row by row.
        """
        self._check_name(name)
        shape, axes = _shape_of(shape, name)
        if within is not None and not isinstance(within, ConvexSet):
            raise TypeError(f"within must be a set such as Simplex, not {type(within).__name__}")
        if within is not None and within.dim != math.prod(shape):
            raise ValueError(f"within has {within.dim} variables, but {name} has {math.prod(shape)}")
        given = {
            "lower": _arrays.unbounded(lower, -np.inf),
            "upper": _arrays.unbounded(upper, np.inf),
            "start": 0 if start is None else start,
        }
        fitted = {key: self._fitted(value, f"{key} of {name}", shape, axes) for key, value in given.items()}
        low, high, first = (self._evaluate(ids) for ids in fitted.values())
        is_ordered = (low <= high) | np.isclose(low, high, rtol=ROUNDED, atol=0)
        for position in np.flatnonzero(~(is_ordered & (low < np.inf) & (high > -np.inf) & np.isfinite(first))):
            entry = Part("variable", fitted["start"], axes).entry(name, int(position))
            raise ValueError(
                f"{entry} needs lower ≤ upper and a finite start, "
                f"not {low[position]}, {high[position]} and {first[position]}"
            )
        within = within and within._facing(axes[0].names if len(axes) == 1 and axes[0] else None, "within")
        return self._declare(name, "variable", shape, axes, **fitted | {"start": first, "within": within})

    def _evaluate(self, ids: Ids) -> Any:
        return self._layout.tape.fixed_values(ids.ravel(), self._values)

    def parameter(self, name: str, value: ArrayLike) -> Expression:
        """Adds an array that may change between solves. A pandas value or a DataArray brings its labels."""
        self._check_name(name)
        numbers = _arrays.real_array(value, name)
        axes = axes_of(value, Source.PARAMETER)
        for position in np.flatnonzero(np.isnan(numbers))[:1]:
            entry = Part("parameter", np.zeros(numbers.shape, np.uint32), axes).entry(name, int(position))
            raise ValueError(f"{entry} must not hold NaN")
        return self._declare(name, "parameter", numbers.shape, axes, value=numbers)

    def _positions(self, variables: Any, name: str) -> Ids:
        tape = self._layout.tape
        parts = variables if isinstance(variables, list | tuple) else [variables]
        ids = np.concatenate([lift(tape, part, name)._ids.ravel() for part in parts]) if tape_of(parts) else None
        positions = None if ids is None else tape.variable_indices(ids)
        if positions is None or (positions < 0).any():
            raise TypeError(f"{name} must be a variable, a slice of one, or a list of those")
        return positions.astype(np.uint32)

    def _deviation(self, x: Any, positions: Ids) -> Expression:
        """The y that stands against these variables. A list of variables of several shapes gives one vector."""
        tape = self._layout.tape
        y = tape.leaves(DEVIATION, positions)
        if isinstance(x, list | tuple) and len({np.shape(part) for part in x}) > 1:
            return Expression(tape, y, ())
        x = lift(tape, x)
        return Expression(tape, y.reshape(x.shape), x._axes)

    def _claim(self, variables: Any, name: str) -> Ids:
        """The positions of some variables that nobody has yet."""
        positions = self._positions(variables, name)
        ordered = np.sort(positions)
        for position in np.concatenate(
            [positions[self._is_taken[positions]], ordered[1:][ordered[1:] == ordered[:-1]]]
        ):
            raise ValueError(
                f"{self._layout.entry('variable', position)} can belong to only one complement, player or bifunction"
            )
        return positions

    def _own(self, value: Any, name: str, is_single: bool = False) -> Expression:
        found = lift(self._layout.tape, value, name)
        if is_single and found.size != 1:
            raise ValueError(f"{name} must be a single expression, but its shape is {found.shape}")
        return Expression(
            found._tape, found._ids.reshape(() if is_single else found.shape).copy(), () if is_single else found._axes
        )

    def complement(self, name: str, F: Any, x: Any) -> None:
        """Adds ⟨F, y − x⟩: F is zero between the bounds of x, F ≥ 0 on a lower one, and F ≤ 0 on an upper one.

        F is broadcast to the shape of x.
        """
        self._check_name(name)
        positions, x = self._claim(x, f"the x of {name}"), lift(self._layout.tape, x)
        if isinstance(F, Mask):
            raise TypeError(
                f"the F of {name} must be an expression, not a comparison: write left - right for left >= right, "
                "and right - left for left <= right. "
                "The bounds of x say whether it may be positive"
            )
        force = self._own(F, f"the F of {name}")
        ids = labels.fitted(force._ids, force._axes, x._frame, f"the F of {name}")
        misfit = f"the F of {name} must fit the shape of its x, {x.shape}, but its shape is {force.shape}"
        # A row of a square x that stands against all of x is more often a slip than meant.
        is_ambiguous = force.size > 1 and ids.ndim < x.ndim and len(set(x.shape)) < x.ndim
        if is_ambiguous and np.isin(force._tape.leaves_in(ids.ravel(), VARIABLE), positions).any():
            raise ValueError(f"{misfit}; to repeat it along an axis, say which, as in F[None, :]")
        try:
            ids = np.broadcast_to(ids.reshape(()) if ids.size == 1 else ids, x.shape).copy()
        except ValueError:
            raise ValueError(misfit) from None
        axes = x._axes or (force._axes if force.shape == x.shape else ())
        self._add(name, Part("complement", ids, axes, 0, positions))

    def player(self, name: str, controls: Any, minimize: Any = None, maximize: Any = None) -> None:
        """Adds a player who chooses `controls`, a variable, a slice or a list of those, given everyone else's."""
        self._add_chooser("player", name, controls, minimize, maximize)

    def leader(self, name: str, controls: Any, minimize: Any = None, maximize: Any = None) -> None:
        """Adds a leader, who chooses `controls` knowing how everyone else will answer. A model has at most one.

        Among several equilibria it gets the one that it likes best, so with `controls=[]` it selects one. Its own
        constraints may involve any variable. A solution is a local best for it.
        """
        for other in self._layout.of_kind("leader"):
            raise ValueError(f"{name} can't lead, since the model already has the leader {other}")
        self._add_chooser("leader", name, controls, minimize, maximize)

    def _add_chooser(self, kind: str, name: str, controls: Any, minimize: Any, maximize: Any) -> None:
        self._check_name(name)
        if (minimize is None) == (maximize is None):
            raise TypeError(f"{kind} {name} needs either minimize or maximize")
        has_none = kind == "leader" and isinstance(controls, list | tuple) and not controls
        positions = np.zeros(0, np.uint32) if has_none else self._claim(controls, f"the controls of {name}")
        objective = self._own(maximize if minimize is None else minimize, f"the objective of {name}", is_single=True)
        loss = objective if maximize is None else -objective
        self._add(name, Part(kind, objective._ids, (), 0, positions, {"loss": int(loss._ids)}))

    def _define(self, name: str, x: Expression, values: Ids) -> None:
        """Gives values to free variables that nothing else uses. They are computed after a solve."""
        self._add(name, Part("definition", values.copy(), (), 0, self._claim(x, name)))

    def bifunction(self, name: str, x: Any, f: Callable[[Expression], Any]) -> None:
        """Adds the paper's general form: `f(y)` returns the expression f(x, y), convex in y and zero at y = x."""
        self._check_name(name)
        if not callable(f):
            raise TypeError(f"the f of {name} must be a function of y, not {type(f).__name__}")
        positions = self._claim(x, f"the x of {name}")
        value = self._own(f(self._deviation(x, positions)), f"the f of {name}", is_single=True)
        self._add(name, Part("bifunction", np.zeros((), np.uint32), (), 0, positions, {"loss": int(value._ids)}))

    def constraint(self, name: str, relation: Any, player: str | None = None, *, moving: Any = None) -> Expression:
        """Adds a relation with <=, >= or ==. All share it at one price, unless it binds only the named `player`.

        Returns that price. Players and conditions that use it take it as given, and a leader foresees it.

        With `moving=x`, `relation(y)` returns a relation between y and x that is convex in y. Then x must lie in that
        set, which moves with x, and is compared only with the y in it.
        """
        self._check_name(name)
        if callable(relation) != (moving is not None):
            raise TypeError(f"for a set that moves, {name} needs both a function of y and moving=x, not one of them")
        if moving is not None:
            if player is not None:
                raise TypeError(f"{name} takes moving or player, not both: it binds whoever has the moving variables")
            relation = relation(self._deviation(moving, self._positions(moving, f"moving of {name}")))
        relations: Any = relation if type(relation) in (list, tuple) else [relation]
        if any(type(each) is Mask for each in relations):
            raise TypeError(
                f"{name} must be written with <=, >= or ==; strict and combined comparisons are for np.where"
            )
        if not relations or not all(isinstance(each, Relation) for each in relations):
            raise TypeError(
                f"{name} must compare expressions with <=, >= or ==, but its type is {type(relation).__name__}"
            )
        if len({each.is_equation for each in relations}) > 1:
            raise ValueError(f"{name} mixes equations with inequalities; give each kind a name of its own")
        if player is not None:
            self._layout.part(player, "player", "leader")
        value = self._own(
            relation.value if isinstance(relation, Relation) else [each.value for each in relations], name
        )
        options = {"is_equation": relations[0].is_equation, "player": player, "is_moving": moving is not None}
        first, tape = self._counts["constraint"], self._layout.tape
        if moving is not None and value.size and not tape.leaves_in(value._ids.ravel(), DEVIATION):
            raise ValueError(f"{name} doesn't involve the y that its function is given, so it would restrict nothing")
        prices = tape.leaves(PRICE, np.arange(first, first + value.size, dtype=np.uint32))
        self._add(name, Part("constraint", value._ids, value._axes, first, None, options))
        return Expression(tape, prices.reshape(value.shape), self._layout.parts[name].axes)

    def _finished(self) -> Layout:
        """A copy that later additions leave alone."""
        if not self._counts["variable"]:
            raise ValueError("the model has no variables")
        for position in np.flatnonzero(~self._is_taken[: self._counts["variable"]]):
            raise ValueError(
                f"{self._layout.entry('variable', int(position))} belongs to no complement, player or bifunction"
            )
        return Layout(self._layout.tape, dict(self._layout.parts))

    def solver(self, **options: Any) -> ModelSolver:
        """A `Solver` for the model as it is now, compiled once. It takes the options of `solve`."""
        return ModelSolver(self._finished(), **options)

    def solve(self, x0: Any = None, **options: Any) -> ModelResult:
        """Solves the model with the options of `equipoise.solve`. `x0` may be a dictionary by name, or a result."""
        return warn_of(solve_once(self._finished(), x0, options))

    def solve_all(self, x0: Any = None, limit: int = 100, **options: Any) -> list[ModelResult]:
        """Up to `limit` distinct solutions, from a search that may miss some. See `equipoise.solve_all`."""
        return self.solver(**options)._solve_all(x0, limit)

    def check(self, x: Any = None) -> ModelCheck:
        """What is violated, unused or undetermined at x, which is a start or a result. It solves nothing.

        By default x is the model's own start. At a start, the constraints get the prices that fit best.
        """
        return check(self._finished(), x)

    def problem(self) -> tuple[AnyBifunction, ConvexSet]:
        """`(f, K)` at the present parameters. Every constraint must be shared and linear."""
        return stated_problem(self._finished())

    def __reduce__(self) -> tuple[Any, ...]:
        return _stored.reduce("Model", self._layout)

    def __repr__(self) -> str:
        counts = {
            kind: len(self._layout.of_kind(kind)) for kind in ("leader", "player", "complement", "bifunction")
        } | self._counts
        return f"Model({', '.join(f'{kind}s={count}' for kind, count in counts.items() if count)})"


def model_of(layout: Layout) -> Model:
    model = Model()
    model._layout.tape = layout.tape
    for name, part in layout.parts.items():
        model._add(name, part)
    return model


_stored.register("Model", model_of)

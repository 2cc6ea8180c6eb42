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
from . import operations  # noqa: F401
from .expression import DEVIATION, MAX_ENTRIES, PARAMETER, VARIABLE, Axes, Expression, Relation, facing, lift, tape_of
from .layout import Layout, Part, in_order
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
        labels = _arrays.sequence(axis, f"the shape of {name}") if hasattr(axis, "__iter__") else None
        if labels is not None and len(set(labels)) < len(labels):
            raise ValueError(f"the labels of {name} must differ from each other")
        lengths.append(_arrays.count(axis if labels is None else len(labels), f"each length in the shape of {name}"))
        axes.append(labels)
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

    def _check_name(self, name: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, not {type(name).__name__}")
        if name in self._layout.parts:
            raise ValueError(f"the model already has a {self._layout.parts[name].kind} named {name!r}")

    def _add(self, name: str, part: Part) -> None:
        part.ids.flags.writeable = False
        self._layout.parts[name] = part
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
        part = self._layout.part(name, "variable", "parameter")
        return Expression(self._layout.tape, part.ids, part.axes)

    def _fitted(self, value: Any, name: str, shape: tuple[int, ...], axes: Axes) -> Ids:
        """An expression of the parameters, spread over a variable's shape."""
        if type(value) in (int, float):
            return np.full(shape, self._layout.tape.constants(_arrays.vector(value, name))[0])
        found = facing(lift(self._layout.tape, in_order(value, name, axes), name), axes, name)
        if found._tape.depends_on(found._ids.ravel(), VARIABLE):
            raise ValueError(f"{name} may depend on parameters, but not on variables; use a constraint")
        try:
            return np.broadcast_to(found._ids, shape).copy()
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
        within = within and within._facing(axes[0] if len(axes) == 1 else None, "within")
        return self._declare(name, "variable", shape, axes, **fitted | {"start": first, "within": within})

    def _evaluate(self, ids: Ids) -> Any:
        tape = self._layout.tape
        parameters = self._layout.values() if tape.depends_on(ids.ravel(), PARAMETER) else np.zeros(0)
        return tape.evaluate(ids.ravel(), parameters[None], np.zeros((1, 0)))

    def parameter(self, name: str, value: ArrayLike) -> Expression:
        """Adds an array that may change between solves. A pandas value brings its labels."""
        self._check_name(name)
        numbers = _arrays.real_array(value, name)
        if np.isnan(numbers).any():
            raise ValueError(f"{name} must not hold NaN")
        return self._declare(name, "parameter", numbers.shape, tuple(_labels.axes_of(value)), value=numbers)

    def _claim(self, variables: Any, name: str) -> Ids:
        """The positions of some variables that nobody has yet."""
        tape = self._layout.tape
        parts = variables if isinstance(variables, list | tuple) else [variables]
        ids = np.concatenate([lift(tape, part, name)._ids.ravel() for part in parts]) if tape_of(parts) else None
        positions = None if ids is None else tape.variable_indices(ids)
        if positions is None or (positions < 0).any():
            raise TypeError(f"{name} must be a variable, a slice of one, or a list of those")
        ordered = np.sort(positions)
        for position in np.concatenate(
            [positions[self._is_taken[positions]], ordered[1:][ordered[1:] == ordered[:-1]]]
        ):
            raise ValueError(
                f"{self._layout.entry('variable', position)} can belong to only one complement, player or bifunction"
            )
        return positions.astype(np.uint32)

    def _own(self, value: Any, name: str, is_single: bool = False) -> Expression:
        found = lift(self._layout.tape, value, name)
        if is_single and found.size != 1:
            raise ValueError(f"{name} must be a single expression, but its shape is {found.shape}")
        return Expression(
            found._tape, found._ids.reshape(() if is_single else found.shape).copy(), () if is_single else found._axes
        )

    def complement(self, name: str, F: Any, x: Any) -> None:
        """Adds ⟨F, y − x⟩: F is zero between the bounds of x, F ≥ 0 on a lower one, and F ≤ 0 on an upper one."""
        self._check_name(name)
        positions, x = self._claim(x, f"the x of {name}"), lift(self._layout.tape, x)
        force = facing(self._own(F, f"the F of {name}"), x._axes, f"the F of {name}")
        if force.shape != x.shape and not force.size == x.size == 1:
            raise ValueError(f"the F of {name} must have the shape of its x, {x.shape}, but its shape is {force.shape}")
        self._add(name, Part("complement", force._ids.reshape(x.shape), x._axes or force._axes, 0, positions))

    def player(self, name: str, controls: Any, minimize: Any = None, maximize: Any = None) -> None:
        """Adds a player who chooses `controls`, a variable, a slice or a list of those, given everyone else's."""
        self._check_name(name)
        if (minimize is None) == (maximize is None):
            raise TypeError(f"player {name} needs either minimize or maximize")
        positions = self._claim(controls, f"the controls of {name}")
        objective = self._own(maximize if minimize is None else minimize, f"the objective of {name}", is_single=True)
        loss = objective if maximize is None else -objective
        self._add(name, Part("player", objective._ids, (), 0, positions, {"loss": int(loss._ids)}))

    def bifunction(self, name: str, x: Any, f: Callable[[Expression], Any]) -> None:
        """Adds the paper's general form: `f(y)` returns the expression f(x, y), convex in y and zero at y = x."""
        self._check_name(name)
        if not callable(f):
            raise TypeError(f"the f of {name} must be a function of y, not {type(f).__name__}")
        positions, tape = self._claim(x, f"the x of {name}"), self._layout.tape
        x = lift(tape, x)
        value = self._own(
            f(Expression(tape, tape.leaves(DEVIATION, positions).reshape(x.shape), x._axes)),
            f"the f of {name}",
            is_single=True,
        )
        self._add(name, Part("bifunction", np.zeros((), np.uint32), (), 0, positions, {"loss": int(value._ids)}))

    def constraint(self, name: str, relation: Any, player: str | None = None) -> None:
        """Adds a relation with <=, >= or ==. All share it at one price, unless it binds only the named `player`."""
        self._check_name(name)
        relations: Any = relation if type(relation) in (list, tuple) else [relation]
        if not relations or not all(isinstance(each, Relation) for each in relations):
            raise TypeError(f"{name} must compare expressions with <=, >= or ==, but it is a {type(relation).__name__}")
        if len({each.is_equation for each in relations}) > 1:
            raise ValueError(f"{name} mixes equations with inequalities; give each kind a name of its own")
        if player is not None:
            self._layout.part(player, "player")
        value = self._own(
            relation.value if isinstance(relation, Relation) else [each.value for each in relations], name
        )
        options = {"is_equation": relations[0].is_equation, "player": player}
        self._add(name, Part("constraint", value._ids, value._axes, self._counts["constraint"], None, options))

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
        """Solves the model with the options of `equipoise.solve`. `x0` may be a dictionary by name."""
        return warn_of(solve_once(self._finished(), x0, options))

    def solve_all(self, x0: Any = None, limit: int = 100, **options: Any) -> list[ModelResult]:
        """Up to `limit` distinct solutions, from a search that may miss some. See `equipoise.solve_all`."""
        return self.solver(**options)._solve_all(x0, limit)

    def problem(self) -> tuple[AnyBifunction, ConvexSet]:
        """`(f, K)` at the present parameters. Every constraint must be shared and linear."""
        return stated_problem(self._finished())

    def __reduce__(self) -> tuple[Any, ...]:
        return _stored.reduce("Model", self._layout)

    def __repr__(self) -> str:
        counts = {
            kind: len(self._layout.of_kind(kind)) for kind in ("player", "complement", "bifunction")
        } | self._counts
        return f"Model({', '.join(f'{kind}s={count}' for kind, count in counts.items() if count)})"


def _restore(layout: Layout) -> Model:
    model = Model()
    model._layout.tape = layout.tape
    for name, part in layout.parts.items():
        model._add(name, part)
    return model


_stored.register("Model", _restore)

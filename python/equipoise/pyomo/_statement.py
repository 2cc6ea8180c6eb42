"""A Pyomo model, stated as a `Model` whose data and bounds are parameters."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyomo.core import is_fixed, maximize, value

from .._model.expression import Expression
from .._model.model import Model
from ._components import Components, Side, side_of, sides_of_constraint
from ._recorder import Recorder, is_number, is_variable

if TYPE_CHECKING:
    from .._arrays import Array
    from .._model.expression import Ids

_ROUNDING = 8 * float(np.finfo(float).eps)
"""Bounds that cross by this share were meant to be equal."""


class Auxiliary(NamedTuple):
    """A variable that stands for one side of a pair."""

    name: str
    body: Any


class _Equation(NamedTuple):
    owner: Any
    ids: Ids
    candidates: list[int]
    """The variables that it would best be matched with."""


def _names(components: list[Any]) -> str:
    return ", ".join(each.name for each in components[:5]) + (" and others" if len(components) > 5 else "")


def _is_narrowed(side: Side) -> bool:
    """Whether it is a variable with a bound where the side has no limit."""
    body = side.body
    return is_variable(body) and ((side.lower is None and body.has_lb()) or (side.upper is None and body.has_ub()))


def state(components: Components) -> Statement:
    """In a system, a variable with equal bounds is fixed, unless that leaves an equation without a variable."""
    if components.pairs or not components.objectives:
        with suppress(ValueError):
            return Statement(components, heeds_bounds=True)
    return Statement(components, heeds_bounds=False)


class Statement:
    def __init__(self, components: Components, heeds_bounds: bool) -> None:
        self.components, self.model = components, Model()
        self.recorder = Recorder(self.model._layout.tape, heeds_bounds)
        self.owners: dict[int, Any] = {}
        """By variable, the component that it is paired with."""
        self.rows: dict[str, list[tuple[Any, int]]] = {"inequalities": [], "equations": []}
        """For an optimization problem, each row's constraint and the sign of its body."""
        self.matched: list[int] = []
        """The variables that are matched with equations."""
        self._signed: list[tuple[Any, Side]] = []
        """The pairs whose force is a variable with a limit, and that side of each."""
        self._limits: dict[int, Side] = {}
        self._forces: dict[int, Ids] = {}
        self._equations: list[_Equation] = []
        self._fixed: list[Any] = []
        objectives = components.objectives
        # Some users add a constant objective, to please other solvers.
        goals = [each for each in objectives if not is_fixed(each.expr)] if components.pairs else objectives
        if goals and components.pairs:
            raise ValueError(f"the objective {goals[0].name} can't stand beside complementarity; deactivate it")
        if len(goals) > 1:
            raise ValueError(f"the model has several active objectives: {_names(goals)}")
        self.objective: Any = goals[0] if goals else None
        self._idle_objectives = [] if goals else objectives
        if goals:
            self._state_program()
        else:
            self._state_system()

    def is_current(self, components: Components) -> bool:
        return (
            components.is_same_as(self.components)
            and self.recorder.is_current()
            and all(map(is_fixed, self._fixed + self._idle_objectives))
        )

    def _array(self, ids: list[Ids]) -> Expression:
        return Expression(self.recorder.tape, np.concatenate(ids))

    def _declare(self) -> Expression:
        """Gives names to the recorder's leaves, which have the first positions."""
        count = len(self.recorder.variables)
        if not count:
            raise ValueError("the model has no variables that aren't fixed")
        self.model.parameter("data", self.data())
        lower, upper = self.bounds()
        least = self.model.parameter("lower", np.minimum(lower, upper))
        return self.model.variable("x", count, least, self.model.parameter("upper", upper))

    def _state_program(self) -> None:
        goal = self.recorder.difference(self.objective.expr, 0, self.objective)
        values: dict[str, list[Ids]] = {name: [] for name in self.rows}
        for constraint in self.components.constraints:
            lower, body, upper = side = sides_of_constraint(constraint)
            name = "equations" if side.is_equation else "inequalities"
            for sign, left, right in [(1, body, upper)] + [(-1, lower, body)] * (not side.is_equation):
                if left is not None and right is not None:
                    values[name].append(self.recorder.difference(left, right, constraint))
                    self.rows[name].append((constraint, sign))
        sense = "maximize" if self.objective.sense == maximize else "minimize"
        self.model.player("objective", self._declare(), **{sense: self._array([goal])})
        for name, ids in values.items():
            if ids:
                self.model.constraint(name, self._array(ids) == 0 if name == "equations" else self._array(ids) <= 0)

    def _state_system(self) -> None:
        spare: list[Callable[[], None]] = []
        for pair, arguments in zip(self.components.pairs, self.components.arguments, strict=True):
            first, second = sorted(map(side_of, arguments), key=lambda side: side.is_equation)
            if second.is_equation:
                fixed = [first.body] if self.recorder.is_fixed(first.body) else []
                add = partial(self._add_equation, pair, second, None if fixed else first.body)
            else:
                fixed = [side.body for side in (first, second) if side.limits and self.recorder.is_fixed(side.body)]
                add = partial(self._add_pair, pair, first, second)
                if first.limits + second.limits != 2:
                    raise ValueError(f"{pair.name} must have exactly two finite limits")
            if not fixed:
                add()
                continue
            self.recorder.watch(fixed[0])
            partners = [] if second.is_equation else [side for side in (first, second) if side.limits]
            if second.is_equation or any(self._position(side.body, pair) is not None for side in partners):
                spare.append(add)
        for constraint in self.components.constraints:
            side = sides_of_constraint(constraint)
            if side.is_equation:
                self._add_equation(constraint, side)
            elif side.limits:
                raise ValueError(f"the system is not square: the inequality {constraint.name} complements nothing")
        # A pair goes with its fixed variable, unless the system is short of it.
        for restore in spare:
            if len(self._equations) + len(self._forces) < len(self.recorder.variables):
                restore()
        self._match()
        x = self._declare()
        signs = self.model.parameter("signs", np.ones(x.size))
        self.model.complement("F", signs * self._array([self._forces[i] for i in range(x.size)]), x)

    def _position(self, node: Any, owner: Any) -> int | None:
        """That of a variable which has no partner yet."""
        if not is_variable(node):
            return None
        self.recorder.difference(node, 0, owner)
        position = self.recorder.positions.get(id(node))
        return None if position in self._forces else position

    def _add_equation(self, owner: Any, side: Side, partner: Any = None) -> None:
        wanted = self._position(partner, owner)
        ids = self.recorder.difference(side.body, side.upper, owner)
        self._equations.append(_Equation(owner, ids, ([] if wanted is None else [wanted]) + self.recorder.met))

    def _add_pair(self, pair: Any, first: Side, second: Side) -> None:
        """One side becomes a variable with bounds, and the other its force."""
        ways = [(own, other) for own, other in ((second, first), (first, second)) if own.limits]
        # A variable's own bounds would hold it where the pair doesn't, and so free the other side from its limit.
        ways.sort(key=lambda way: _is_narrowed(way[0]))
        own, other = next((way for way in ways if self._position(way[0].body, pair) is not None), ways[0])
        position = self._position(own.body, pair)
        if position is None and any(self.recorder.is_fixed(side.body) for side, _ in ways):
            return
        if position is None:
            position, stand_in = (
                len(self.recorder.variables),
                self.recorder.new_variable(Auxiliary(pair.name, own.body)),
            )
            ids = self.recorder.tape.binary("subtract", self.recorder.difference(own.body, 0, pair), stand_in)
            self._equations.append(_Equation(pair, ids, self.recorder.met))
        limit = next((limit for limit in (other.lower, other.upper) if limit is not None), 0)
        is_opposed = other.limits and (own.lower is None) != (other.lower is None)
        left, right = (limit, other.body) if is_opposed else (other.body, limit)
        self._forces[position] = self.recorder.difference(left, right, pair)
        self._limits[position], self.owners[position] = own, pair
        if other.limits and is_variable(other.body) and not self.recorder.is_fixed(other.body):
            self._signed.append((pair, other))
        for end in (own.lower, own.upper):
            if self.recorder.is_fixed(end):
                self.recorder.watch(end)
            elif not is_fixed(end):
                raise ValueError(f"the limit {end} of {pair.name} is a variable; write the range as two pairs")
            elif not is_number(end) and end.is_potentially_variable():
                self._fixed.append(end)

    def broken_pair(self, x: Array, tol: float) -> Any:
        """One in which a variable is beyond the limit that it was written with."""
        for pair, side in self._signed:
            found = x[self.recorder.positions[id(side.body)]]
            excess = found - self._value(side.upper) if side.lower is None else self._value(side.lower) - found
            if excess > tol * abs(x).max():
                return pair
        return None

    def _value(self, node: Any) -> Any:
        return node.lb if self.recorder.is_fixed(node) and not node.fixed else value(node, exception=False)

    def _match(self) -> None:
        """Gives each equation a variable. Any order is right, but one that it contains makes for better steps."""
        free = dict.fromkeys(i for i in range(len(self.recorder.variables)) if i not in self._forces)
        chosen, left = [], []
        for equation in sorted(self._equations, key=lambda equation: len(equation.candidates)):
            position = next((i for i in equation.candidates if i in free), None)
            if position is None:
                left.append(equation)
            else:
                chosen.append((position, equation))
                del free[position]
        if len(left) != len(free):
            counts = f"{len(self._equations)} equations for {len(chosen) + len(free)} variables outside its pairs"
            odd = [each.owner for each in left] if len(left) > len(free) else [self.recorder.variables[i] for i in free]
            raise ValueError(f"the system is not square: it has {counts}; left without a partner: {_names(odd)}")
        for position, equation in [*chosen, *zip(free, left, strict=True)]:
            self._forces[position], self.owners[position] = equation.ids, equation.owner
            self.matched.append(position)

    def data(self) -> Array:
        numbers = np.array([self._value(each) for each in self.recorder.data], float)
        for position in np.flatnonzero(np.isnan(numbers)):
            raise ValueError(f"{self.recorder.data[position]} has no value")
        return numbers

    def bounds(self) -> tuple[Array, Array]:
        """The variables' own, narrowed by the limits in their pairs."""
        lower, upper = (np.full(len(self.recorder.variables), end) for end in (-np.inf, np.inf))
        for i, variable in enumerate(self.recorder.variables):
            is_own = not isinstance(variable, Auxiliary)
            if is_own and not variable.is_continuous():
                raise ValueError(f"{variable.name} is discrete, but equipoise solves continuous models only")
            side = self._limits.get(i, Side(None, None, None))
            low, high = variable.bounds if is_own else (None, None)
            lower[i] = max((self._value(end) for end in (low, side.lower) if end is not None), default=-np.inf)
            upper[i] = min((self._value(end) for end in (high, side.upper) if end is not None), default=np.inf)
        return lower, np.where(np.isclose(lower, upper, rtol=_ROUNDING, atol=0), np.maximum(lower, upper), upper)

    def start(self) -> Array:
        def present(variable: Any) -> Any:
            try:
                return value(variable.body, exception=False) if isinstance(variable, Auxiliary) else variable.value
            except (ArithmeticError, ValueError):
                return None

        found = np.array(
            [x if isinstance(x, int | float | np.number) else 0 for x in map(present, self.recorder.variables)], float
        )
        return np.where(np.isfinite(found), found, 0)

"""A Pyomo model, stated as a `Model` whose data and bounds are parameters."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyomo.core import is_fixed, maximize, value

from .._model.expression import Expression
from .._model.labels import Labels, Source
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
    partner: int | None
    """The variable that it was written to complement."""


def _names(components: list[Any]) -> str:
    return ", ".join(each.name for each in components[:5]) + (" and others" if len(components) > 5 else "")


def _labelled(entries: Expression, positions: Any) -> Expression:
    """So that messages name them by their variables' positions."""
    return Expression(entries._tape, entries._ids, (Labels(positions, Source.VARIABLE),))


def _is_narrowed(side: Side) -> bool:
    """Whether it is a variable with a bound where the side has no limit."""
    body = side.body
    return is_variable(body) and ((side.lower is None and body.has_lb()) or (side.upper is None and body.has_ub()))


def state(components: Components) -> Statement:
    """In a system, a variable with equal bounds is fixed, unless no variable is left then."""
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
        """Of the objective's constraints: each row's constraint and the sign of its body."""
        self._matched = np.zeros(0, int)
        """The variables that are matched with equations. Their bounds are no part of a pair, and become constraints."""
        self._finite_bounds: list[Any] = []
        self._rows: dict[str, list[Ids]] = {name: [] for name in self.rows}
        self._signed: list[tuple[Any, Side]] = []
        """The pairs whose force is a variable with a limit, and that side of each."""
        self._limits: dict[int, Side] = {}
        self._forces: dict[int, Ids] = {}
        self._equations: list[_Equation] = []
        self._fixed: list[Any] = []
        objectives = components.objectives
        # Some users add a constant objective, to please other solvers.
        goals = [each for each in objectives if not is_fixed(each.expr)] if components.pairs else objectives
        if len(goals) > 1:
            raise ValueError(f"the model has several active objectives: {_names(goals)}")
        self.objective: Any = goals[0] if goals else None
        self._idle_objectives = [] if goals else objectives
        self.is_program = bool(goals) and not components.pairs
        self._state()

    def is_current(self, components: Components) -> bool:
        return (
            components.is_same_as(self.components)
            and self.recorder.is_current()
            and all(map(is_fixed, self._fixed + self._idle_objectives))
            and (
                not self._matched.size
                or np.array_equal(np.isfinite(self.bounds())[:, self._matched], self._finite_bounds)
            )
        )

    def _array(self, ids: list[Ids]) -> Expression:
        return Expression(self.recorder.tape, np.concatenate([np.zeros(0, np.uint32), *ids]))

    def _state(self) -> None:
        goal = self.recorder.difference(0 if self.objective is None else self.objective.expr, 0, self.objective)
        spare = self._add_pairs()
        for constraint in self.components.constraints:
            self._add_constraint(constraint)
        # A pair goes with its fixed variable, unless the system is short of it.
        for restore in spare:
            if self.objective is None and len(self._equations) + len(self._forces) < len(self.recorder.variables):
                restore()
        for equation in self._equations if self.objective is not None else self._match():
            self._add_row("equations", equation.ids, equation.owner, 1)
        x, constraints = self._declare()
        paired = sorted(self._forces)
        if paired:
            self.model.complement("F", _labelled(self._array([self._forces[i] for i in paired]), paired), x[paired])
        equations, inequalities = self._array(self._rows["equations"]), self._array(self._rows["inequalities"])
        constraints = {"inequalities": inequalities <= 0, "equations": equations == 0} | constraints
        if self.objective is not None or any(relation.value.size for relation in constraints.values()):
            self._add_goal(x[np.delete(np.arange(x.size), paired)], self._array([goal]), constraints)

    def _add_goal(self, controls: Expression, goal: Expression, constraints: dict[str, Any]) -> None:
        """An objective alone is a player. Beside pairs it is a leader, and so is none where constraints are left."""
        sense = "maximize" if self.objective is not None and self.objective.sense == maximize else "minimize"
        (self.model.player if self.is_program else self.model.leader)("objective", controls, **{sense: goal})
        for name, relation in constraints.items():
            if relation.value.size:
                self.model.constraint(name, relation, player=None if self.is_program else "objective")

    def _declare(self) -> tuple[Expression, dict[str, Any]]:
        """Names the recorder's leaves, which have the first positions. Returns the matched ones' bounds too."""
        count = len(self.recorder.variables)
        if not count:
            raise ValueError("the model has no variables that aren't fixed")
        self.model.parameter("data", self.data())
        lower, upper = self.bounds()
        least, most = self.model.parameter("lower", np.minimum(lower, upper)), self.model.parameter("upper", upper)
        is_matched = np.isin(np.arange(count), self._matched)
        x = self.model.variable("x", count, np.where(is_matched, -np.inf, least), np.where(is_matched, np.inf, most))
        self._finite_bounds = list(np.isfinite([lower, upper])[:, self._matched])
        below, above = (self._matched[is_finite] for is_finite in self._finite_bounds)
        return x, {
            "floor": _labelled(x[below], below) >= least[below],
            "ceiling": _labelled(x[above], above) <= most[above],
        }

    def _add_row(self, kind: str, ids: Ids, owner: Any, sign: int) -> None:
        self._rows[kind].append(ids)
        self.rows[kind].append((owner, sign))

    def _add_constraint(self, constraint: Any) -> None:
        lower, body, upper = side = sides_of_constraint(constraint)
        if side.is_equation:
            self._add_equation(constraint, side)
        elif side.limits and self.objective is None:
            raise ValueError(f"the system is not square: the inequality {constraint.name} complements nothing")
        else:
            for sign, left, right in (1, body, upper), (-1, lower, body):
                if left is not None and right is not None:
                    self._add_row("inequalities", self.recorder.difference(left, right, constraint), constraint, sign)

    def _add_pairs(self) -> list[Callable[[], None]]:
        """Returns what adds those whose variable is fixed."""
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
        return spare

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
        self._equations.append(_Equation(owner, ids, wanted))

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
            self._equations.append(_Equation(pair, ids, None))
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

    def _match(self) -> list[_Equation]:
        """Gives each variable an equation, and returns the others, such as that of a numeraire's market."""
        free = [i for i in range(len(self.recorder.variables)) if i not in self._forces]
        ids = self._array([equation.ids for equation in self._equations])._ids
        wishes = [equation.partner for equation in self._equations]
        equations, variables, spare_equations, spare_variables = self.recorder.tape.match_equations(ids, free, wishes)
        if spare_variables:
            counts = f"{len(self._equations)} equations for {len(free)} variables outside its pairs"
            odd = _names([self.recorder.variables[i] for i in spare_variables])
            raise ValueError(f"the system is not square: it has {counts}; left without a partner: {odd}")
        self._matched = np.array(variables, int)
        for at, position in zip(equations, variables, strict=True):
            self._forces[position], self.owners[position] = self._equations[at].ids, self._equations[at].owner
        return [self._equations[at] for at in spare_equations]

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

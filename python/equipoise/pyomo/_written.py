"""A Pyomo model as it was written, on a tape. Its data and its bounds are parameters.

The extension's rules say what its pairs and equations mean, as they do for a .nl file.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import is_fixed, maximize, value

from .._ampl.parts import parts_of
from .._core import Statement, Tape
from .._model.expression import PARAMETER
from .._model.layout import Layout, Part
from ._components import Components, Side, is_fixed_variable, side_of, sides_of_constraint
from ._recorder import Recorder, is_variable

if TYPE_CHECKING:
    from .._arrays import Array

    Ranged = tuple[int, int, int, bool]

_ENDS = -np.inf, np.inf


def names(components: list[Any]) -> str:
    return ", ".join(each.name for each in components[:5]) + (" and others" if len(components) > 5 else "")


def _has_equal_bounds(node: Any) -> bool:
    return is_variable(node) and node.lb is not None and node.lb == node.ub


class Written:
    def __init__(self, components: Components) -> None:
        self.components, self.recorder = components, Recorder(Tape())
        self.variables = self.recorder.variables
        self.owners = [*components.pairs, *components.constraints]
        """The extension knows pairs and rows by their positions here."""
        self._rows: list[tuple[int, Ranged, Ranged | None]] = []
        self._pairs: list[tuple[int, list[Ranged]]] = []
        self._pinned: list[Any] = []
        """The variables with equal bounds that are limits of pairs."""
        objectives = components.objectives
        # Some users add a constant objective, to please other solvers.
        goals = [each for each in objectives if not is_fixed(each.expr)] if components.pairs else objectives
        if len(goals) > 1:
            raise ValueError(f"the model has several active objectives: {names(goals)}")
        self._idle_objectives = [] if goals else objectives
        self.objective = next(((self.recorder.record(own.expr, own), own.sense == maximize) for own in goals), None)
        for number, arguments in enumerate(components.arguments):
            self._add_pair(number, *sorted(map(side_of, arguments), key=lambda side: side.is_equation))
        for number, constraint in enumerate(components.constraints, len(components.pairs)):
            self._rows.append((number, self._ranged(sides_of_constraint(constraint), constraint), None))
        first, count = len(self.recorder.data), 2 * len(self.variables)
        self._parameters = self.recorder.tape.leaves(PARAMETER, np.arange(first + count, dtype=np.uint32))
        self._bounds = self._parameters[first:]

    def is_current(self, components: Components) -> bool:
        return (
            components.is_same_as(self.components)
            and self.recorder.is_current()
            and all(map(is_fixed, self._idle_objectives))
            and all(map(_has_equal_bounds, self._pinned))
        )

    def _ranged(self, side: Side, owner: Any) -> Ranged:
        lower, upper = (
            self._limit(end if limit is None else limit, owner)
            for limit, end in zip((side.lower, side.upper), _ENDS, strict=True)
        )
        return self.recorder.record(side.body, owner), lower, upper, is_fixed_variable(side.body)

    def _limit(self, limit: Any, owner: Any) -> int:
        if _has_equal_bounds(limit) and not limit.fixed:
            self._pinned.append(limit)
            return int(self.recorder.datum(limit)[0])
        if not is_fixed(limit):
            raise ValueError(f"the limit {limit} of {owner.name} is a variable; write the range as two pairs")
        return self.recorder.record(limit, owner)

    def _add_pair(self, number: int, first: Side, second: Side) -> None:
        pair = self.owners[number]
        if second.is_equation:
            partner = self._ranged(Side(None, first.body, None), pair) if is_variable(first.body) else None
            self._rows.append((number, self._ranged(Side(0, second.body - second.upper, 0), pair), partner))
        elif first.limits + second.limits != 2:
            raise ValueError(f"{pair.name} must have exactly two finite limits")
        else:
            # Pyomo's own writer also prefers the second side as the variable.
            self._pairs.append((number, [self._ranged(second, pair), self._ranged(first, pair)]))

    def parameters(self) -> Array:
        """The present values of the data, and then of each variable's two bounds."""
        data = [
            each.lb if is_variable(each) and not each.fixed else value(each, exception=False)
            for each in self.recorder.data
        ]
        numbers = np.array(data, float)
        for position in np.flatnonzero(np.isnan(numbers)):
            raise ValueError(f"{self.recorder.data[position]} has no value")
        for variable in (each for each in self.variables if not each.is_continuous()):
            raise ValueError(f"{variable.name} is discrete, but equipoise solves continuous models only")
        bounds = np.array([each.bounds for each in self.variables], float).reshape(-1, 2)
        return np.concatenate([numbers, np.where(np.isnan(bounds), _ENDS, bounds).ravel()])

    def statement(self, parameters: Array) -> Statement:
        statement = Statement(self.recorder.tape, parameters, self._bounds, self._rows, self._pairs, self.objective)
        if statement.spare_variables and not (statement.is_program and self.objective):
            spare = names([self.variables[i] for i in statement.spare_variables])
            raise ValueError(f"the system is not square: it has too few equations; left without a partner: {spare}")
        return statement

    def layout(self, statement: Statement, parameters: Array) -> Layout:
        parts = parts_of(statement, self.recorder.tape, np.zeros(len(self.variables) + len(statement.stand_ins)))
        parts["data"] = Part("parameter", self._parameters, (), 0, None, {"value": parameters})
        return Layout(self.recorder.tape, parts)

    def bounds(self, parameters: Array) -> Array:
        return parameters[len(self.recorder.data) :].reshape(-1, 2).T

    def start(self, statement: Statement, parameters: Array) -> Array:
        given = [each.value if isinstance(each.value, int | float | np.number) else 0 for each in self.variables]
        x = np.clip(np.nan_to_num(np.array(given, float), posinf=0, neginf=0), *self.bounds(parameters))
        bodies = np.array([body for body, _ in statement.stand_ins], np.uint32)
        stand_ins = self.recorder.tape.evaluate(bodies, parameters[None], x[None], np.zeros((1, 0)))
        return np.concatenate([x, np.nan_to_num(stand_ins, posinf=0, neginf=0)])

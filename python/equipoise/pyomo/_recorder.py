"""Pyomo's expression trees, recorded on a model's tape. Each node is visited once, however often it is shared."""

from __future__ import annotations

from functools import reduce
from itertools import pairwise
from operator import and_
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.expr import numeric_expr, value

from .._model.expression import PARAMETER, UFUNCS, VARIABLE, Expression

if TYPE_CHECKING:
    from .._core import Tape
    from .._model.expression import Ids

_BINARY = {nodes.ProductExpression: "multiply", nodes.DivisionExpression: "divide", nodes.PowExpression: "power"}
_RELATIONS = nodes.EqualityExpression, nodes.InequalityExpression, nodes.RangedExpression
_FUNCTIONS = {name: f"arc{name[1:]}" for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")} | {
    "abs": "absolute"
}


def is_number(node: Any) -> bool:
    return not hasattr(node, "is_potentially_variable")


def is_variable(node: Any) -> bool:
    return not is_number(node) and node.is_variable_type()


def has_equal_bounds(variable: Any) -> bool:
    lower, upper = variable.bounds
    return lower is not None and lower == upper


def _gate(relation: Any, sides: list[Any]) -> Ids:
    """One where a relation holds, and zero elsewhere."""
    if isinstance(relation, nodes.EqualityExpression):
        holds = sides[0] == sides[1]
    else:
        steps = zip(pairwise(sides), np.ravel(relation.strict), strict=True)
        holds = reduce(and_, (low < high if is_strict else low <= high for (low, high), is_strict in steps))
    ids: Ids = holds._gate()._ids
    return ids


class Recorder:
    """Numbers the variables and the data as it meets them. Data are whatever may change without being a variable."""

    def __init__(self, tape: Tape, heeds_bounds: bool) -> None:
        self.tape = tape
        self.heeds_bounds = heeds_bounds
        """Whether equal bounds fix a variable."""
        self.variables: list[Any] = []
        self.data: list[Any] = []
        self.positions: dict[int, int] = {}
        """Of the variables, by their `id`."""
        self._known: dict[int, tuple[Any, Ids]] = {}
        self._fixings: list[tuple[Any, tuple[bool, bool]]] = []
        self._named: list[tuple[Any, Any]] = []
        self._conditions: list[tuple[Any, bool]] = []

    def is_current(self) -> bool:
        """Whether the recorded expressions still mean the same, with the present values of their data."""
        return (
            all((variable.fixed, has_equal_bounds(variable)) == fixing for variable, fixing in self._fixings)
            and all(named.expr is body for named, body in self._named)
            and all(bool(value(condition)) == held for condition, held in self._conditions)
        )

    def is_fixed(self, node: Any) -> bool:
        """Whether it is a variable, and fixed."""
        return is_variable(node) and (node.fixed or (self.heeds_bounds and has_equal_bounds(node)))

    def watch(self, variable: Any) -> None:
        """Makes the recording depend on whether a variable outside its expressions is fixed."""
        self._fixings.append((variable, (variable.fixed, has_equal_bounds(variable))))

    def fixed_by_bounds(self) -> list[Any]:
        return [variable for variable, fixing in self._fixings if self.heeds_bounds and fixing == (False, True)]

    def new_variable(self, variable: Any) -> Ids:
        self.positions[id(variable)] = len(self.variables)
        self.variables.append(variable)
        return self.tape.leaves(VARIABLE, np.array([len(self.variables) - 1], np.uint32))

    def difference(self, first: Any, second: Any, owner: Any) -> Ids:
        """`owner` is the component that errors name."""
        return self.tape.binary("subtract", self._walk(first, owner), self._walk(second, owner))

    def _walk(self, root: Any, owner: Any) -> Ids:
        stack: list[tuple[Any, Any, list[Ids]]] = [(None, iter([root]), [])]
        while True:
            node, remaining, operands = stack[-1]
            for child in remaining:
                leaf = self._leaf(child)
                if leaf is None:
                    stack.append((child, iter(self._operands(child, owner)), []))
                    break
                operands.append(leaf)
            else:
                stack.pop()
                if node is None:
                    return operands[0]
                ids = self._apply(node, operands, owner)
                self._known[id(node)] = node, ids
                stack[-1][2].append(ids)

    def _leaf(self, node: Any) -> Ids | None:
        """The ids of a node that needs no descent."""
        if is_number(node):
            return self.tape.constants(np.array([node], np.float64))
        if id(node) not in self._known:
            if node.is_variable_type():
                self._fixings.append((node, (node.fixed, has_equal_bounds(node))))
            elif node.is_potentially_variable():
                return None
            if node.is_variable_type() and not self.is_fixed(node):
                ids = self.new_variable(node)
            else:
                ids = self.tape.leaves(PARAMETER, np.array([len(self.data)], np.uint32))
                self.data.append(node)
            self._known[id(node)] = node, ids
        return self._known[id(node)][1]

    def _operands(self, node: Any, owner: Any) -> Any:
        if node.is_named_expression_type():
            if node.expr is None:
                raise ValueError(f"{owner.name} uses {node.name}, which has no expression")
            self._named.append((node, node.expr))
            return [node.expr]
        if isinstance(node, nodes.Expr_ifExpression):
            condition, first, second = node.args
            if not is_number(condition) and condition.is_potentially_variable():
                return node.args
            self._conditions.append((condition, bool(value(condition))))
            return [first if value(condition) else second]
        return node.args

    def _apply(self, node: Any, operands: list[Ids], owner: Any) -> Ids:
        if isinstance(node, nodes.SumExpression):
            return self.tape.reduce("sum", np.concatenate([np.zeros(0, np.uint32), *operands]), 1)
        for kind, name in _BINARY.items():
            if isinstance(node, kind):
                return self.tape.binary(name, *operands)
        if isinstance(node, nodes.Expr_ifExpression) and len(operands) == 3:
            condition, first, second = (Expression(self.tape, ids) for ids in operands)
            gate = condition if isinstance(node.args[0], _RELATIONS) else (condition != 0)._gate()
            return self.tape.select(gate._ids, first._ids, second._ids)
        if node.is_named_expression_type() or isinstance(node, nodes.Expr_ifExpression):
            return operands[0]
        if isinstance(node, _RELATIONS):
            return _gate(node, [Expression(self.tape, ids) for ids in operands])
        if isinstance(node, nodes.NegationExpression):
            return self.tape.unary("negative", operands[0])
        arguments, name = Expression(self.tape, np.concatenate(operands)), node.getname()
        if isinstance(node, numeric_expr.MaxExpression | numeric_expr.MinExpression):
            found: Expression = getattr(arguments, name)(keepdims=True)
        elif isinstance(node, nodes.UnaryFunctionExpression) and _FUNCTIONS.get(name, name) in UFUNCS:
            found = UFUNCS[_FUNCTIONS.get(name, name)](arguments)
        else:
            raise ValueError(f"{owner.name} applies {name} to a variable, which equipoise can't follow")
        return found._ids

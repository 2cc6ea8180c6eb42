"""Pyomo's expression trees, recorded on a model's tape. Each node is visited once, however often it is shared."""

from __future__ import annotations

from functools import reduce
from itertools import pairwise
from operator import and_
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.expr import numeric_expr, value

from .._model.expression import PARAMETER, UFUNCS, VARIABLE, Expression, unary

if TYPE_CHECKING:
    from .._core import Tape
    from .._model.expression import Ids

_BINARY = {nodes.ProductExpression: "multiply", nodes.DivisionExpression: "divide", nodes.PowExpression: "power"}
_RELATIONS = nodes.EqualityExpression, nodes.InequalityExpression, nodes.RangedExpression
_FUNCTIONS = {name: f"arc{name[1:]}" for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")} | {
    "abs": "absolute"
}
_ROUNDINGS = {"floor": 1, "ceil": -1}
"""ceil(a) is −floor(−a)."""


def is_number(node: Any) -> bool:
    return not hasattr(node, "is_potentially_variable")


def is_variable(node: Any) -> bool:
    return not is_number(node) and node.is_variable_type()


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

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.variables: list[Any] = []
        self.data: list[Any] = []
        self._known: dict[int, tuple[Any, Ids]] = {}
        self._fixings: list[tuple[Any, bool]] = []
        self._named: list[tuple[Any, Any]] = []
        self._conditions: list[tuple[Any, bool]] = []

    def is_current(self) -> bool:
        """Whether the recorded expressions still mean the same, with the present values of their data."""
        return (
            all(variable.fixed == was_fixed for variable, was_fixed in self._fixings)
            and all(named.expr is body for named, body in self._named)
            and all(bool(value(condition)) == held for condition, held in self._conditions)
        )

    def record(self, node: Any, owner: Any) -> int:
        """The id of an expression. `owner` is the component that errors name."""
        return int(self._walk(node, owner)[0])

    def datum(self, node: Any) -> Ids:
        self.data.append(node)
        return self.tape.leaves(PARAMETER, np.array([len(self.data) - 1], np.uint32))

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
                self._fixings.append((node, node.fixed))
            elif node.is_potentially_variable():
                return None
            if node.is_variable_type() and not node.fixed:
                ids = self.tape.leaves(VARIABLE, np.array([len(self.variables)], np.uint32))
                self.variables.append(node)
            else:
                ids = self.datum(node)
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
        elif name in _ROUNDINGS and not self.tape.leaves_in(arguments._ids, VARIABLE):
            found = _ROUNDINGS[name] * unary("floor", _ROUNDINGS[name] * arguments)
        else:
            raise ValueError(f"{owner.name} applies {name} to a variable, which equipoise can't follow")
        return found._ids

"""Comparisons of expressions, which serve as constraints and as the masks of np.where."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from .. import labels, refusals
from ..axis import axes_of
from ..expression import UFUNCS, Expression, binary, call_function, flat, lift, lifted, tape_of, unary
from .registry import stands_for


class Mask:
    """Truths that depend on the solution."""

    __pandas_priority__ = 5000
    __array_ufunc__ = None

    def __init__(self, gate: Expression) -> None:
        self._open = gate

    def _gate(self) -> Expression:
        """One where it is true, and zero elsewhere."""
        return self._open

    def __and__(self, other: Any) -> Mask:
        gate = self._gate()
        return Mask(binary("gate", gate, _gate_of(other, gate._tape)))

    def __invert__(self) -> Mask:
        return Mask(_select(self._gate(), 0, 1))

    def __or__(self, other: Any) -> Mask:
        gate = self._gate()
        return Mask(_select(gate, 1, _gate_of(other, gate._tape)))

    __rand__, __ror__ = __and__, __or__

    def __bool__(self) -> bool:
        raise refusals.no_value("`if`, `and`, `or`, `max`, `min` or a chain of comparisons")

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise refusals.no_value("a comparison as an index or as a number", "write np.where(comparison, a, b)")

    __array__ = __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return call_function(function, arguments, options)


class Relation(Mask):
    """`value` ≤ 0 or `value` = 0."""

    def __init__(self, value: Expression, is_equation: bool) -> None:
        self.value, self.is_equation = value, is_equation

    def _gate(self) -> Expression:
        at_most = unary("at_most_zero", self.value)
        return binary("gate", at_most, unary("at_most_zero", -self.value)) if self.is_equation else at_most


def _gate_of(mask: Any, tape: Any) -> Expression:
    if isinstance(mask, Mask):
        return lift(tape, mask._gate(), "the mask")
    if tape_of(mask):
        raise TypeError("a mask must be a comparison such as x >= 0, or an array of truths")
    return Expression(tape, np.asarray(mask, bool), axes_of(mask))


def _select(gate: Expression, first: Any, second: Any) -> Expression:
    operands = [lift(gate._tape, each) for each in (first, second, gate)]
    arrays, axes = labels.broadcast([(each._ids, each._axes) for each in operands])
    a, b, gates = np.broadcast_arrays(*arrays)
    ids = gate._tape.select(flat(gates), flat(a), flat(b)).reshape(gates.shape)
    return Expression(gate._tape, ids, tuple(each and each.behind_function for each in axes))


@stands_for("where")
def _where(condition: Any, x: Any = None, y: Any = None) -> Expression:
    if x is None or y is None:
        raise refusals.unknown("np.nonzero")
    tape = condition._gate()._tape if isinstance(condition, Mask) else lifted(x, y)[0]._tape
    return _select(_gate_of(condition, tape), x, y)


@stands_for("select")
def _first_true(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    if len(condlist) != len(choicelist):
        raise ValueError("np.select needs as many choices as conditions")
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = np.where(condition, choice, default)
    return default


UFUNCS.update(
    less_equal=lambda a, b: Relation(binary("subtract", a, b), False),
    greater_equal=lambda a, b: Relation(binary("subtract", b, a), False),
    equal=lambda a, b: Relation(binary("subtract", a, b), True),
    less=lambda a, b: ~UFUNCS["greater_equal"](a, b),
    greater=lambda a, b: ~UFUNCS["less_equal"](a, b),
    not_equal=lambda a, b: ~UFUNCS["equal"](a, b),
)

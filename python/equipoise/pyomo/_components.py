"""The active components of a Pyomo model, and the sides of its relations."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Objective, SortComponents, Suffix
from pyomo.core import expr as nodes
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec import Complementarity

from ._recorder import is_number, is_variable


class Side(NamedTuple):
    """lower ≤ body ≤ upper, where a missing limit is None. An equation has the same object as both."""

    lower: Any
    body: Any
    upper: Any

    @property
    def limits(self) -> int:
        return (self.lower is not None) + (self.upper is not None)

    @property
    def is_equation(self) -> bool:
        return self.lower is not None and self.lower is self.upper


def _finite(limit: Any) -> Any:
    return None if is_number(limit) and limit in (None, float("inf"), -float("inf")) else limit


def _constancy(node: Any) -> int:
    """Two for data, one for a fixed variable, and zero for the rest."""
    return 2 if is_number(node) or not node.is_potentially_variable() else int(is_fixed_variable(node))


def side_of(relation: Any) -> Side:
    """One argument of `complements`."""
    if isinstance(relation, nodes.RangedExpression):
        return Side(_finite(relation.args[0]), relation.args[1], _finite(relation.args[2]))
    if not isinstance(relation, nodes.EqualityExpression | nodes.InequalityExpression):
        return Side(None, relation, None)
    left, right = relation.args
    if isinstance(relation, nodes.EqualityExpression):
        return Side(right, left, right)
    if not (_constancy(left) or _constancy(right)):
        return Side(0, right - left, None)
    return (
        Side(_finite(left), right, None) if _constancy(left) > _constancy(right) else Side(None, left, _finite(right))
    )


def is_fixed_variable(node: Any) -> bool:
    return is_variable(node) and node.fixed


def _stands_for_a_pair(constraint: Any) -> bool:
    return hasattr(constraint, "_complementarity") or hasattr(constraint, "_complementarity_type")


class Components:
    def __init__(self, model: Any) -> None:
        for kind in model.collect_ctypes(active=True) - {Block, Complementarity, Constraint, Objective, Suffix}:
            for component in (
                model.component_data_objects(kind, active=True) if issubclass(kind, ActiveComponent) else ()
            ):
                raise ValueError(f"{component.name} is a {kind.__name__}, which equipoise can't solve")
        self.pairs, self.constraints, self.objectives = (
            list(model.component_data_objects(kind, active=True, sort=SortComponents.deterministic))
            for kind in (Complementarity, Constraint, Objective)
        )
        # Pyomo's own transformations turn a pair into a block, in which a marked constraint stands for it.
        marked = [row for row in self.constraints if _stands_for_a_pair(row)]
        self.constraints = [row for row in self.constraints if not _stands_for_a_pair(row)]
        self.pairs += [row.parent_block() for row in marked]
        # Pyomo has no public name for the arguments of `complements`.
        self.arguments: list[Any] = [getattr(pair, "_args", None) for pair in self.pairs]
        for pair in (pair for pair, given in zip(self.pairs, self.arguments, strict=True) if given is None):
            raise ValueError(f"{pair.name} has no condition")
        self._identities = [*self.pairs, *self.constraints, *self.objectives, *self.arguments]
        self._identities += [each.expr for each in (*self.constraints, *self.objectives)]
        self._traits = [(row.has_lb(), row.has_ub()) for row in self.constraints], [o.sense for o in self.objectives]

    def is_same_as(self, other: Components) -> bool:
        return self._traits == other._traits and list(map(id, self._identities)) == list(map(id, other._identities))


def sides_of_constraint(constraint: Any) -> Side:
    lower, body, upper = constraint.to_bounded_expression()
    if constraint.equality:
        return Side(upper, body, upper)
    return Side(lower if constraint.has_lb() else None, body, upper if constraint.has_ub() else None)

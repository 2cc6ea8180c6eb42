"""From pairs, equations, inequalities and an objective to the parts of a model, for Pyomo and for AMPL's files.

An objective alone is a player, and beside pairs a leader. Without one, each equation becomes the condition of a
variable that is in no pair. Whatever that leaves over must still hold, and so binds a leader who has nothing to gain.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .._core import Tape
    from .expression import Expression, Ids
    from .model import Model

OBJECTIVE = "objective"


class Matching(NamedTuple):
    equations: Any
    variables: Any
    """The partner of each of those equations."""
    spare_equations: Any
    spare_variables: Any


def match(tape: Tape, equations: Ids, variables: Any, wishes: list[int | None] | None = None) -> Matching:
    """Any order is right, but a variable that an equation contains makes for better steps."""
    partners = np.array(tape.match_equations(equations, np.asarray(variables, np.uint32), wishes or []), int)
    lonely, idle = np.flatnonzero(partners < 0), np.setdiff1d(variables, partners).astype(int)
    # A price is not in its own equation, so those left over are paired as they come.
    count = min(len(lonely), len(idle))
    partners[lonely[:count]] = idle[:count]
    matched = np.flatnonzero(partners >= 0)
    return Matching(matched, partners[matched], lonely[count:], idle[count:])


def add_goal(
    model: Model, controls: Expression, goal: tuple[Any, bool], constraints: dict[str, Any], is_leading: bool
) -> None:
    """`goal` is the objective and whether it is maximized. Empty `constraints` are left out."""
    sense = {"maximize" if goal[1] else "minimize": goal[0]}
    (model.leader if is_leading else model.player)(OBJECTIVE, controls, **sense)
    for name, relation in constraints.items():
        if relation.value.size:
            model.constraint(name, relation, player=OBJECTIVE if is_leading else None)

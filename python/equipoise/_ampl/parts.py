"""The parts of a model, from what the extension's rules have made of a file or of a Pyomo model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._model.axis import Labels, Source
from .._model.expression import VARIABLE
from .._model.layout import Part

if TYPE_CHECKING:
    from .._arrays import Array
    from .._core import Statement, Tape

OBJECTIVE, STAND_INS = "objective", "stand-ins"


def parts_of(
    statement: Statement, tape: Tape, start: Array, columns: list[str] | None = None, rows: list[str] | None = None
) -> dict[str, Part]:
    """Entries are labelled by the names of their rows or variables, or else by the numbers of those."""
    stated, stand_ins = statement.arrays(), statement.stand_ins
    count = len(start) - len(stand_ins)
    ids, (lower, upper) = tape.leaves(VARIABLE, np.arange(len(start), dtype=np.uint32)), stated["bounds"]

    def labels(names: list[str] | None, positions: list[int]) -> tuple[Labels]:
        return (Labels([names[at] for at in positions] if names else positions, Source.VARIABLE),)

    def variable(span: slice, axes: tuple[Labels] | tuple[()]) -> Part:
        options = {"lower": lower[span], "upper": upper[span], "start": start[span], "within": None}
        return Part("variable", ids[span], axes, span.start, None, options)

    parts = {"x": variable(slice(0, count), (Labels(columns, Source.VARIABLE),) if columns else ())}
    if stand_ins:
        parts[STAND_INS] = variable(slice(count, None), labels(rows, [number for _, number in stand_ins]))
    if stated["goal"] is not None:
        controls, objective, loss = stated["goal"]
        kind = "player" if statement.is_program else "leader"
        parts[OBJECTIVE] = Part(kind, np.array(objective, np.uint32), (), 0, controls, {"loss": loss})
    constraints = 0
    for name, kind, values, variables, numbers in stated["parts"]:
        axes = labels(rows, numbers) if numbers else labels(columns, variables.tolist())
        if kind in ("complement", "definition"):
            parts[name] = Part(kind, values, axes, 0, variables)
        else:
            options = {"is_equation": kind == "equation", "player": None if statement.is_program else OBJECTIVE}
            parts[name] = Part("constraint", values, axes, constraints, None, options)
            constraints += len(values)
    return parts

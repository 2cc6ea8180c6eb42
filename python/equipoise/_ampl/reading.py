"""A .nl file as a model."""

from __future__ import annotations

import os
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core
from .._model import system
from .._model.expression import VARIABLE, Expression
from .._model.labels import Labels, Source
from .._model.model import Model

if TYPE_CHECKING:
    from .._arrays import Array
    from .._model.results import ModelResult


def _names(path: Path, count: int, most: int) -> list[str] | None:
    """The first `count` lines of a .col or .row file, if there is one. A .row file lists the objectives too."""
    if not path.is_file():
        return None
    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    names = [line.strip() for line in text.rstrip().split("\n") if text.strip()]
    if not count <= len(names) <= most:
        raise ValueError(f"{path} has {len(names)} names for {count} entries; it may belong to another model")
    first_lines: dict[str, int] = {}
    for line, name in enumerate(names[:count], 1):
        if first_lines.setdefault(name, line) != line:
            raise ValueError(f"{path}, line {line}: the name {name!r} comes twice")
    return names[:count]


class NlFile:
    """A file's model, and what a .sol file needs to know of it."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | bytes | os.PathLike):
            raise TypeError(f"path must be the path of a .nl file, not {type(path).__name__}")
        path = Path(os.fsdecode(path))
        try:
            self.parts = parts = SimpleNamespace(**_core.read_nl(path.read_bytes()))
        except ValueError as error:
            raise ValueError(f"{path}, {error}") from None
        n, count, stub = len(parts.start), len(parts.bodies), str(path).removesuffix(".nl")
        self._columns = _names(Path(f"{stub}.col"), n, n)
        self._rows = np.array(_names(Path(f"{stub}.row"), count, 2**31) or range(count), object)
        self._priced: dict[str, tuple[Any, int]] = {}
        """By constraint: its rows, and the sign of their bodies in it."""
        self.model = Model()
        self.model._layout.tape = parts.tape
        self._state()

    def _labelled(self, ids: Any, names: Any) -> Expression:
        return Expression(self.parts.tape, ids, (Labels(names, Source.VARIABLE),))

    def _of_rows(self, rows: Any) -> Expression:
        return self._labelled(self.parts.bodies[rows], self._rows[rows])

    def _state(self) -> None:
        parts, model = self.parts, self.model
        (lower, upper), (least, most) = parts.bounds.reshape(-1, 2).T, parts.limits.reshape(-1, 2).T
        helpers, defining, values = parts.helpers.reshape(-1, 3).T
        pairs = np.flatnonzero(parts.partners >= 0)
        equations = np.setdiff1d(np.flatnonzero(least == most), defining)
        unpaired = np.setdiff1d(np.arange(len(lower)), np.concatenate([parts.partners[pairs], helpers]))
        goal, is_maximized = parts.objective or (0, False)
        matching = None
        if not parts.tape.leaves_in(np.array([goal], np.uint32), VARIABLE):
            matching = system.match(parts.tape, parts.bodies[equations], unpaired[lower[unpaired] < upper[unpaired]])
            # Without pairs, only a square system is one. Any other asks for a feasible point.
            matching = matching if pairs.size or not matching.spare_variables.size else None
        # The bounds of an equation's variable, and bounds that cross, become constraints.
        is_loose = lower > upper
        is_loose[matching.variables if matching else []] = True
        ends = np.where(is_loose, -np.inf, lower), np.where(is_loose, np.inf, upper)
        x = model.variable("x", self._columns or len(lower), *ends, np.clip(parts.start, lower, upper)).values
        self._complement("pairs", self._of_rows(pairs), x[parts.partners[pairs]])
        if helpers.size:
            model._define("helpers", x[helpers], values)
        controls = unpaired
        if matching:
            rows, controls = equations[matching.equations], matching.spare_variables
            self._complement("equations", self._of_rows(rows) - least[rows], x[matching.variables])
            self._complement("fixed", 0, x[unpaired[(lower == upper)[unpaired]]])
            controls = np.union1d(controls, unpaired[(lower > upper)[unpaired]])
            equations = equations[matching.spare_equations]
        floors, ceilings = (np.flatnonzero(np.isfinite(end) & (least != most)) for end in (least, most))
        self._priced = {"equal rows": (equations, 1), "least rows": (floors, -1), "most rows": (ceilings, 1)}
        below, above = (np.flatnonzero(is_loose & np.isfinite(end)) for end in (lower, upper))
        columns = np.array(self._columns or range(len(lower)), object)
        constraints = {
            "equal rows": self._of_rows(equations) == least[equations],
            "least rows": self._of_rows(floors) >= least[floors],
            "most rows": self._of_rows(ceilings) <= most[ceilings],
            "lower bounds": self._labelled(x._ids[below], columns[below]) >= lower[below],
            "upper bounds": self._labelled(x._ids[above], columns[above]) <= upper[above],
        }
        self.is_program = not (pairs.size or matching)
        has_rest = controls.size or any(relation.value.size for relation in constraints.values())
        if has_rest or not matching or (parts.objective and not pairs.size):
            objective = Expression(parts.tape, goal), is_maximized
            system.add_goal(model, x[controls], objective, constraints, not self.is_program)

    def _complement(self, name: str, force: Any, x: Expression) -> None:
        if x.size:
            self.model.complement(name, force, x)

    def duals(self, result: ModelResult) -> Array:
        """The rate at which a program's objective changes with each row's limit."""
        duals, sense = np.zeros(len(self.parts.bodies)), -1 if self.parts.objective and self.parts.objective[1] else 1
        for name, (rows, sign) in self._priced.items():
            duals[rows] -= sense * sign * result[name] if rows.size else 0
        return duals


def read_nl(path: Any) -> Model:
    """The model in one of AMPL's .nl files, text or binary.

    Its one variable, "x", is in the file's order, and has the names of the .col file beside it, if there is one. An
    objective is the player or the leader "objective". A malformed file is a `ValueError` that names the line, and so
    are integers, SOS, logic and external functions.
    """
    return NlFile(path).model

"""A .nl file as a model."""

from __future__ import annotations

import os
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core
from .._model.labels import Labels, Source
from .._model.layout import Part
from .._model.model import Model

if TYPE_CHECKING:
    from .._arrays import Array
    from .._model.expression import Ids
    from .._model.results import ModelResult

_OBJECTIVE = "objective"
_SIGNS = {"equal rows": 1, "least rows": -1, "most rows": 1}
"""That of a row's body in each of these constraints."""


def _contents(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.read()


def _names(path: str, count: int, most: int) -> list[str] | None:
    """The first `count` lines of a .col or .row file, if there is one. A .row file lists the objectives too."""
    if not os.path.isfile(path):
        return None
    data = _contents(path)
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
        path = os.fsdecode(path)
        try:
            self.stated = stated = SimpleNamespace(**_core.read_nl(_contents(path)))
        except ValueError as error:
            raise ValueError(f"{path}, {error}") from None
        n, stub = len(stated.start), path.removesuffix(".nl")
        self._columns = _names(f"{stub}.col", n, n)
        self._rows = _names(f"{stub}.row", stated.row_count, 2**31)
        self.is_program = stated.goal is not None and not stated.goal[-1]
        self.model = Model()
        self.model._layout.tape = stated.tape
        axes = (Labels(self._columns, Source.VARIABLE),) if self._columns else ()
        lower, upper = stated.bounds
        self.model._declare("x", "variable", (n,), axes, lower=lower, upper=upper, start=stated.start, within=None)
        if stated.goal is not None:
            controls, objective, loss, is_leading = stated.goal
            kind = "leader" if is_leading else "player"
            self.model._add(_OBJECTIVE, Part(kind, np.array(objective, np.uint32), (), 0, controls, {"loss": loss}))
        for part in stated.parts:
            self._add(*part)

    def _add(self, name: str, kind: str, values: Ids, variables: Ids, rows: list[int]) -> None:
        positions, names = (rows, self._rows) if rows else (variables.tolist(), self._columns)
        axes = (Labels(map(names.__getitem__, positions) if names else positions, Source.VARIABLE),)
        if kind in ("complement", "definition"):
            self.model._add(name, Part(kind, values, axes, 0, variables))
        else:
            options = {"is_equation": kind == "equation", "player": None if self.is_program else _OBJECTIVE}
            self.model._add(name, Part("constraint", values, axes, self.model._counts["constraint"], None, options))

    def duals(self, result: ModelResult) -> Array:
        """The rate at which a program's objective changes with each row's limit."""
        _, objective, loss, _ = self.stated.goal
        duals, sense = np.zeros(self.stated.row_count), 1 if objective == loss else -1
        for name, *_, rows in self.stated.parts:
            if name in _SIGNS:
                duals[rows] -= sense * _SIGNS[name] * result[name]
        return duals


def read_nl(path: Any) -> Model:
    """The model in one of AMPL's .nl files, text or binary.

    Its one variable, "x", is in the file's order, and has the names of the .col file beside it, if there is one. An
    objective is the player or the leader "objective". A malformed file is a `ValueError` that names the line, and so
    are integers, SOS, logic and external functions.
    """
    return NlFile(path).model

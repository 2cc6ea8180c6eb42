"""A .nl file as a model."""

from __future__ import annotations

import os
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core
from .._model.expression import VARIABLE
from .._model.labels import Labels, Source
from .._model.layout import Layout, Part
from .._model.model import Model, model_of
from .._model.results import ModelResult
from .._model.solver import solve_once
from .._options import are_plain
from .._results import warn_of

if TYPE_CHECKING:
    from .._arrays import Array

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


class NlFile(Layout):
    """A file's parts, and what a .sol file needs to know of it. They become arrays and labels when first asked for."""

    _columns: list[str] | None = None
    _rows: list[str] | None = None

    def __init__(self, path: Any) -> None:
        try:
            path = os.fsdecode(path)
        except TypeError:
            raise TypeError(f"path must be the path of a .nl file, not {type(path).__name__}") from None
        try:
            self.native = _core.NlFile(_contents(path))
        except ValueError as error:
            raise ValueError(f"{path}, {error}") from None
        self.tape = self.native.tape
        stub = path.removesuffix(".nl")
        if os.access(f"{stub}.col", os.F_OK):
            self._columns = _names(f"{stub}.col", len(self.stated.start), len(self.stated.start))
        if os.access(f"{stub}.row", os.F_OK):
            self._rows = _names(f"{stub}.row", self.native.row_count, 2**31)

    @cached_property
    def stated(self) -> SimpleNamespace:
        return SimpleNamespace(**self.native.statement())

    @property
    def is_program(self) -> bool:
        return self.stated.goal is not None and not self.stated.goal[-1]

    @cached_property
    def parts(self) -> dict[str, Part]:  # type: ignore[override]
        stated = self.stated
        ids = self.tape.leaves(VARIABLE, np.arange(len(stated.start), dtype=np.uint32))
        axes = (Labels(self._columns, Source.VARIABLE),) if self._columns else ()
        options = {"lower": stated.bounds[0], "upper": stated.bounds[1], "start": stated.start, "within": None}
        parts = {"x": Part("variable", ids, axes, 0, None, options)}
        if stated.goal is not None:
            controls, objective, loss, is_leading = stated.goal
            kind = "leader" if is_leading else "player"
            parts[_OBJECTIVE] = Part(kind, np.array(objective, np.uint32), (), 0, controls, {"loss": loss})
        constraints = 0
        for name, kind, values, variables, rows in stated.parts:
            positions, names = (rows, self._rows) if rows else (variables.tolist(), self._columns)
            axes = (Labels(map(names.__getitem__, positions) if names else positions, Source.VARIABLE),)
            if kind in ("complement", "definition"):
                parts[name] = Part(kind, values, axes, 0, variables)
            else:
                options = {"is_equation": kind == "equation", "player": None if self.is_program else _OBJECTIVE}
                parts[name] = Part("constraint", values, axes, constraints, None, options)
                constraints += len(values)
        return parts

    def duals(self, result: ModelResult) -> Array:
        """The rate at which a program's objective changes with each row's limit."""
        _, objective, loss, _ = self.stated.goal
        duals, sense = np.zeros(self.native.row_count), 1 if objective == loss else -1
        for name, *_, rows in self.stated.parts:
            if name in _SIGNS:
                duals[rows] -= sense * _SIGNS[name] * result[name]
        return duals


class _FileModel(Model):
    """Until it is looked into or added to, it is only the file, which the extension solves as it stands."""

    def __init__(self, file: NlFile) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        if name != "_file" and "_layout" not in self.__dict__:
            self.__dict__.update(model_of(self._file).__dict__)
        return object.__getattribute__(self, name)

    def solve(self, x0: Any = None, **options: Any) -> ModelResult:
        if x0 is not None or "_layout" in self.__dict__ or not are_plain(options):
            return warn_of(solve_once(self._finished(), x0, options))
        try:
            outcome = self._file.native.solve(options)
        except ValueError as error:
            raise ValueError(self._file.reword(str(error))) from None
        result = ModelResult(outcome, self._file)
        return result if outcome.is_quiet else warn_of(result)


def read_nl(path: Any) -> Model:
    """The model in one of AMPL's .nl files, text or binary.

    Its one variable, "x", is in the file's order, and has the names of the .col file beside it, if there is one. An
    objective is the player or the leader "objective". A malformed file is a `ValueError` that names the line, and so
    are integers, SOS, logic and external functions.
    """
    return _FileModel(NlFile(path))

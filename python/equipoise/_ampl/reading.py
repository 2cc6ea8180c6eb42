"""A .nl file as a model."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np

from .. import _core
from .._model.layout import Layout, Part
from .._model.model import Model, model_of
from .._model.results import ModelResult
from .._model.solver import solve_once
from .._options import are_plain
from .._results import warn_of
from .files import contents, parsed
from .parts import parts_of


def _names(path: str, count: int, most: int) -> list[str] | None:
    """The first `count` lines of a .col or .row file, if there is one.

    A .row file may go on with the objectives, and a .col file with the defined variables.
    """
    if not os.path.isfile(path):
        return None
    data = contents(path)
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    names = [line.strip() for line in text.rstrip().split("\n")] if text.strip() else []
    if not count <= len(names) <= most:
        raise ValueError(f"{path} has {len(names)} names for {count} entries; it may belong to another model")
    first_lines: dict[str, int] = {}
    for line, name in enumerate(names[:count], 1):
        if first_lines.setdefault(name, line) != line:
            raise ValueError(f"{path}, line {line}: the name {name!r} comes twice")
    return names[:count]


class NlFile(Layout):
    """A file's parts. They become arrays and labels when first asked for."""

    def __init__(self, path: Any, native: _core.NlFile | None = None) -> None:
        try:
            path = os.fsdecode(path)
        except TypeError:
            raise TypeError(f"path must be the path of a .nl file, not {type(path).__name__}") from None
        self.native = native = native or parsed(path)
        self.tape = native.tape
        stub = path.removesuffix(".nl")
        self._columns = _names(f"{stub}.col", native.variable_count, native.variable_count + native.defined_count)
        self._rows = _names(f"{stub}.row", native.row_count, 2**31)

    @cached_property
    def parts(self) -> dict[str, Part]:  # type: ignore[override]
        return parts_of(self.native.statement, self.tape, np.array(self.native.start), self._columns, self._rows)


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

    Its variable "x" is in the file's order, and has the names of the .col file beside it, if there is one. An
    objective is the player or the leader "objective". A malformed file is a `ValueError` that names the line, and so
    are integers, SOS, logic and external functions.
    """
    return _FileModel(NlFile(path))

"""A compiled model, solved for changing parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _arrays, _batch, _core, _labels, _options, _stored
from .._bifunctions import AnyBifunction
from .._results import Result
from .._sets import ConvexSet
from .._solver import Solver
from .axis import Labels, axes_of, padded
from .labels import in_order
from .layout import Layout, Part, by_name
from .outputs import Outputs
from .placement import Frame, targets
from .results import ModelBatch, ModelResult

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from .._arrays import Array


@contextmanager
def _by_names(layout: Layout) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(layout.reword(str(error))) from None


def _by_rows(part: Part, name: str, value: Any, problems: _batch.Problems) -> Any:
    """A batch's value of one parameter, with the problems along its first axis and in their order."""
    if isinstance(value, Mapping):
        return {key: problems.matched(own, name) for key, own in value.items()}
    axes = axes_of(value)
    found = targets(axes, Frame(padded(part.axes, part.ids.ndim), part.ids.shape), name) if len(axes) > 1 else None
    if found and found.count(None) == 1 and (rows := found.index(None)):
        value = value.transpose(value.dims[rows], ...) if _labels.is_data_array(value) else value.T
    return problems.matched(value, name)


class ModelSolver(Solver):
    """A model that is compiled once and solved many times. Its data are given and returned as dictionaries by name."""

    __slots__ = ("_layout",)
    _native: _core.ModelSolver  # type: ignore[assignment]

    def __init__(self, layout: Layout, values: Array | None = None, /, **options: Any) -> None:
        prepared = _options.prepare(options)
        with _by_names(layout):
            native = _core.ModelSolver(
                layout.parts_for_extension(layout.values() if values is None else values), prepared
            )
        self._adopt(native, layout, options, prepared)

    def _adopt(self, native: _core.ModelSolver, layout: Layout, options: dict[str, Any], prepared: Any) -> None:
        self._native = native
        self._layout = layout
        self._is_batch_last = False
        self._options = options
        self._prepared = prepared
        self._verbose = options.get("verbose", False)

    if TYPE_CHECKING:

        def solve(
            self,
            x0: Any = None,
            *,
            tol: float | None = None,
            atol: float | None = None,
            max_iter: int | None = None,
            time_limit: float | None = None,
        ) -> ModelResult: ...

        def _run(self, x0: Any, limits: dict[str, Any] | None = None) -> ModelResult: ...

    def _start(self, x0: Any, name: str = "x0") -> Array | None:
        if isinstance(x0, ModelResult) and x0._layout is not self._layout:
            own, theirs = (
                [(name, part.ids.shape) for name, part in layout.of_kind("variable").items()]
                for layout in (self._layout, x0._layout)
            )
            if own != theirs:
                raise ValueError(f"{name} is the result of a model with other variables; give a dictionary by name")
        return super()._start(x0, name)

    def _result(self, outcome: _core.Outcome) -> ModelResult:
        return ModelResult(outcome, self._layout)

    def _vector(self, value: Any, name: str) -> Array | None:
        if not isinstance(value, dict):
            return _arrays.optional_vector(self._in_declared_order(value, name), name)
        return self._layout.pack(value, name, "variable", self._layout.joined("variable", "start"))

    def _in_declared_order(self, start: Any, name: str) -> Any:
        """For all variables at once, labels can only be those of a single vector."""
        given = axes_of(start)[-1:]
        if not any(each and not each.is_numbering for each in given):
            return start
        first, *others = self._layout.of_kind("variable").values()
        if others or first.ids.ndim > 1:
            raise TypeError(f"{name} has labels, so it must be a dictionary by the variables' names")
        return in_order(start, name, first.frame)

    def update(self, parameters: Any) -> None:  # type: ignore[override]
        """Changes the named parameters, or with `{name: {label: value}}` some entries. A refusal changes nothing."""
        try:
            if not self._native.update(parameters):
                given = by_name(parameters, "parameters").items()
                now = self._native.state()[0] if any(isinstance(value, Mapping) for _, value in given) else None
                numbers = {name: self._layout.numbers(name, value, "parameter", base=now) for name, value in given}
                self._native.update(numbers)
        except ValueError as error:
            raise ValueError(self._layout.reword(str(error), self._native.constraint_places())) from None

    def _rows(self, parameters: Any, problems: _batch.Problems) -> tuple[Any, Array]:
        """The positions of the named parameters, and their values with one row per problem."""
        layout = self._layout
        given = {
            name: _by_rows(layout.part(name, "parameter"), name, value, problems)
            for name, value in by_name(parameters, "parameters").items()
        }
        now = self._native.state()[0]
        tables = {name: layout.numbers(name, value, "parameter", leading=1, base=now) for name, value in given.items()}
        counts = {name: len(table) for name, table in tables.items()}
        if len(set(counts.values())) != 1:
            raise ValueError(f"parameters must hold arrays with one row per problem, but its rows are {counts}")
        flat = [table.reshape(len(table), layout.parts[name].ids.size) for name, table in tables.items()]
        return layout.positions(tables), np.hstack(flat)

    def _starts(self, x0: Any, count: int, problems: _batch.Problems) -> Array | None:
        """One row of the declared variables, or one for each problem."""
        layout = self._layout
        x0 = self._start(x0) if isinstance(x0, Result) else x0
        if not isinstance(x0, dict):
            x0 = problems.matched(x0, "x0") if np.ndim(x0) == 2 else x0
            return _batch.starts(self._in_declared_order(x0, "x0"), count, layout.size("variable"))
        starts = np.tile(layout.joined("variable", "start"), (count, 1))
        for name, value in x0.items():
            part = layout.part(name, "variable")
            leading = int(np.shape(value) not in (part.ids.shape, ()))
            value = problems.matched(value, f"x0 of {name}") if leading else value
            numbers = layout.numbers(name, value, "variable", leading=leading).reshape(-1, part.ids.size)
            starts[:, part.span] = _batch.starts(numbers, count, part.ids.size, f"x0 of {name}")
        return starts

    def solve_batch(  # type: ignore[override]
        self, parameters: Any, *, x0: Any = None, threads: int | None = None, executor: Executor | None = None
    ) -> ModelBatch:
        """Solves one problem per row of the named parameters, and leaves the solver's own as they were.

        `x0`, `threads` and `executor` are as for any `Solver`, and `x0` may be a dictionary by name.
        """
        problems = _batch.Problems()
        places, table = self._rows(parameters, problems)
        rows = (len(table), [(places, table)]), self._starts(x0, len(table), problems)
        numbers, fields = _batch.run(self, rows, len(table), threads, executor)
        n, priced = self._layout.size("variable"), self._layout.size("constraint")
        numbers = numbers.reshape(len(table), -1 if len(table) else n + priced)
        width, changes = numbers.shape[1] - priced, (self._native.state()[0], places, table)
        batch = ModelBatch(
            x=numbers[:, :n].copy(), **fields, _layout=self._layout, _prices=numbers[:, width:].copy(), _changes=changes
        )
        batch._rows = None if problems.index is None else Labels(problems.index).stored()
        self._is_batch_last = True
        return _batch.warn_of(batch)

    @staticmethod
    def _chunk(data: Any, rows: slice) -> Any:
        _, [(places, table)] = data
        return len(table[rows]), [(places, table[rows])]

    def _check_batch(self, data: Any) -> None:
        """`_rows` has done that."""

    def derivative(self, parameters: Any, outputs: Any = None) -> dict[str, Array]:  # type: ignore[override]
        """By name, the derivative of the last solution along this change of the named parameters.

        `outputs` lists variables, constraints (for their prices), players (for their objectives) and complements.
        It may also be a dictionary of expressions, by names of their own. By default it is all variables.
        A `SensitivityWarning` says that no derivative may exist.
        """
        named = Outputs(self._layout, outputs)
        change = self._layout.pack(parameters, "parameters", "parameter")
        rates, caveat = self._native.sensitivity(change, named.on_tape, False)
        self._warn_of_caveat(caveat)
        return named.unpack(rates[named.columns])

    def adjoint(self, dx: Any = None, *, weights: Any = None, outputs: Any = None) -> dict[str, Array]:  # type: ignore[override]
        """By parameter, the gradient of Σ dx[name] · result[name] at the last solution. `weights` means `dx`.

        `outputs` is a dictionary of expressions, whose names `dx` may then use.
        """
        if (dx is None) == (weights is None):
            raise TypeError("adjoint takes one dictionary of weights by name, as dx or as weights")
        given = by_name(weights if dx is None else dx, "dx")
        known = {} if outputs is None else by_name(outputs, "outputs")
        named = Outputs(self._layout, {name: known.get(name) for name in given.keys()})  # noqa: SIM118
        flat = np.concatenate([[], *(named.parts[name].numbers(name, value).ravel() for name, value in given.items())])
        gradient, caveat = self._native.sensitivity(named.spread(flat), named.on_tape, True)
        self._warn_of_caveat(caveat)
        return self._layout.unpack(gradient, "parameter")

    def regrets(self) -> dict[str, float]:
        """By player, the gain from the best deviation that a search from several starts finds at the last solution."""
        return dict(zip(self._layout.of_kind("player"), self._native.regrets(), strict=True))

    def _copy(self) -> ModelSolver:
        return _restore(self._layout, _options.unobserved(self._options), *self._native.state())

    def __reduce__(self) -> tuple[Any, ...]:
        return _stored.reduce("ModelSolver", self._layout, self._options, *self._native.state())

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options.items())
        return f"Solver(<model of {self._layout.size('variable')} variables>{options})"


def _restore(
    layout: Layout, options: dict[str, Any], values: Array, start: Array | None, is_solved: bool
) -> ModelSolver:
    solver = ModelSolver(layout, values, **options)
    if start is None:
        return solver
    unknowns = solver._native.width() - layout.size("constraint")
    if len(start) == unknowns:
        solver._native.set_start(start, is_solved)
    elif is_solved:
        # The release that stored it gave the kinks other unknowns, which a solve finds again.
        solver._native.solve(start[: layout.size("variable")])
    else:
        declared = start[: layout.size("variable")]
        solver._native.set_start(np.pad(declared, (0, unknowns - len(declared))), False)
    return solver


def solve_once(layout: Layout, x0: Any, options: dict[str, Any]) -> ModelResult:
    """Compiles and solves, both within the time limit."""
    prepared = _options.prepare(options)
    with _by_names(layout):
        native = _core.ModelSolver.in_time(layout.parts_for_extension(layout.values()), prepared)
    if isinstance(native, _core.Outcome):
        return ModelResult(native, layout)
    solver = ModelSolver.__new__(ModelSolver)
    solver._adopt(native, layout, options, prepared)
    return solver._run(x0)


_stored.register("ModelSolver", _restore)


class _ModelBifunction(AnyBifunction):
    __slots__ = ()

    def __init__(self, layout: Layout) -> None:
        self._arguments = {"layout": layout}
        self._native = _stated(layout)[0]

    def __repr__(self) -> str:
        return "<a model's bifunction>"


class _ModelSet(ConvexSet):
    __slots__ = ()

    def __init__(self, layout: Layout) -> None:
        self._arguments = {"layout": layout}
        self._native = _stated(layout)[1]

    def __repr__(self) -> str:
        return "<a model's set>"


def _stated(layout: Layout) -> tuple[_core.Bifunction, _core.Region]:
    with _by_names(layout):
        return _core.ModelSolver.problem(layout.parts_for_extension(layout.values()))


def stated_problem(layout: Layout) -> tuple[AnyBifunction, ConvexSet]:
    return _ModelBifunction(layout), _ModelSet(layout)

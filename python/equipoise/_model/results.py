"""The results of a model, which are read by name."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core, _extras, _options, _stored
from .._results import BatchResult, Result, restore_result
from . import display
from .axis import Labels, Order, Source, padded
from .expression import lift

if TYPE_CHECKING:
    from .._arrays import Array
    from .._core import Outcome
    from .layout import Layout


def _lookup(layout: Layout, key: Any, x: Array, prices: Array, parameters: Array) -> Array:
    """The values of a name or an expression, for each row of x."""
    part = layout.part(key) if isinstance(key, str) else None
    if part is not None and part.kind in ("variable", "constraint"):
        return (x if part.kind == "variable" else prices)[:, part.span].reshape(len(x), *part.ids.shape).copy()
    ids = lift(layout.tape, key, "the expression")._ids if part is None else part.ids
    return layout.tape.evaluate(ids.ravel(), parameters, x, prices).reshape(len(x), *ids.shape)


def _series(layout: Layout, name: Any, values: Array, rows: tuple[Labels | None, ...] = ()) -> Any:
    """With a level for each axis, or for each level of an axis of named tuples. `rows` are the leading axes."""
    pandas, title = _extras.require("pandas", "pandas", "series"), name if isinstance(name, str) else None
    own = layout.part(name).axes if title is not None else lift(layout.tape, name)._axes
    indexes = [
        labels.index if labels and labels.order is not Order.MOVED else pandas.RangeIndex(length)
        for labels, length in zip(rows + padded(own, values.ndim - len(rows)), values.shape, strict=True)
    ]
    if len(indexes) < 2:
        return pandas.Series(values.ravel(), indexes[0] if indexes else [title or 0], name=title)
    levels = []
    for index, positions in zip(indexes, np.indices(values.shape), strict=True):
        index = index if any(index.names) else index.to_flat_index()
        levels += [index.get_level_values(level).take(positions.ravel()) for level in range(index.nlevels)]
    return pandas.Series(values.ravel(), pandas.MultiIndex.from_arrays(levels), name=title)


class ModelResult(Result):
    """A `Result` that is read by name: `result["output"]`, or `result[expression]`.

    A name gives a variable's value, a constraint's multiplier, a player's objective or a complement's F.
    """

    __slots__ = ("_layout",)

    def __init__(self, native: Outcome, layout: Layout) -> None:
        self._native, self._x = native, None
        self._layout = layout

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        native = self._native
        return native.message if self.success else self._layout.reword(native.message, native.constraint_places)

    def __getitem__(self, key: Any) -> Any:
        prices, parameters = self._native.model_values or (np.zeros(0), np.zeros(0))
        return _lookup(self._layout, key, self._native.x[None], prices[None], parameters[None])[0]

    def series(self, name: Any) -> Any:
        """The values of a name or of an expression, as a pandas Series by label."""
        return _series(self._layout, name, np.asarray(self[name]))

    def frame(self, name: str) -> Any:
        """A variable's `value`, `lower`, `upper` and `marginal`, as a pandas DataFrame by label.

        The marginal is its condition, or the slope of its player's loss, with the forces of the constraints' prices.
        It is zero between the bounds, and NaN for a leader's controls.
        """
        layout, part = self._layout, self._layout.part(name, "variable")
        table = self.series(name).to_frame("value")
        prices, parameters = self._native.model_values or (np.zeros(0), np.zeros(0))
        for side in "lower", "upper":
            table[side] = layout.tape.fixed_values(part.options[side].ravel(), parameters)
        table["marginal"] = np.nan
        if np.isfinite(self._native.x).all():
            solver = _core.ModelSolver(layout.parts_for_extension(parameters), _options.prepare({}))
            others = np.concatenate([prices, self._native.kink_weights])
            table["marginal"] = solver.marginals(self._native.x, others)[part.span]
        return table

    def __str__(self) -> str:
        return display.text(self, self.__getitem__, self._layout)

    def _repr_html_(self) -> str:
        return display.html(self, self.__getitem__, self._layout)

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self._fields() | {name: getattr(self._native, name) for name in ("model_values", "kink_weights")}
        return _stored.reduce("ModelResult", self.status.value, fields, self._layout, self._native.constraint_places)


def _restore(status: str, fields: dict[str, Any], layout: Layout, places: Any) -> ModelResult:
    return ModelResult(
        restore_result(status, {"kink_weights": np.zeros(0)} | fields | {"constraint_places": places})._native, layout
    )


_stored.register("ModelResult", _restore)


class ModelBatch(BatchResult):
    """A `BatchResult` that is read like the result of a model, with one more leading axis."""

    _layout: Layout
    _prices: Array
    _changes: tuple[Array, Any, Array]
    """All parameters before the batch, the positions of those that it changed, and their rows."""
    _rows: Any = None
    """The labels of the rows as they are stored, if a parameter had some."""

    def __getitem__(self, key: Any) -> Array:
        parameters, places, table = self._changes
        is_stored = isinstance(key, str) and self._layout.part(key).kind in ("variable", "constraint")
        parameters = np.tile(parameters, (0 if is_stored else len(table), 1))
        parameters[:, places] = table[: len(parameters)]
        return _lookup(self._layout, key, self.x, self._prices, parameters)

    def series(self, name: Any) -> Any:
        """The values of a name or of an expression, as a pandas Series whose first level labels the problems."""
        rows = None if self._rows is None else Labels.restored(self._rows, Source.DATA)
        return _series(self._layout, name, self[name], (rows,))

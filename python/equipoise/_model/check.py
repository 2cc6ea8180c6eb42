"""What is wrong with a model at one point, by the model's own names."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from .._results import Record
from .display import printable
from .results import ModelResult
from .solver import ModelSolver

if TYPE_CHECKING:
    from .layout import Layout

_MOST_SHOWN = 6
_HEADINGS = {
    "errors": "Not met",
    "dropped": "Not met, but dropped because their variables are fixed",
    "unused": "In no condition, loss or constraint",
    "undetermined": "Not determined by the active conditions",
}


class ModelCheck(Record):
    """The findings of `Model.check`.

    Attributes:
        errors: each condition and constraint that is not met, with its absolute error, the largest first. An undefined
            one comes first, as NaN.
        dropped: the same for the conditions of fixed variables, with the size of F. A numeraire's market shows here.
        unused: the variables that no condition, loss or constraint involves.
        undetermined: the variables that can move together without changing any active condition, to first order.
    """

    errors: dict[str, float]
    dropped: dict[str, float]
    unused: list[str]
    undetermined: list[str]

    def __str__(self) -> str:
        lines = []
        for field, heading in _HEADINGS.items():
            found = getattr(self, field)
            names = list(found)[:_MOST_SHOWN]
            width = max((len(printable(name)) for name in names), default=0)
            lines += [f"{heading} ({len(found)})"] * bool(found)
            for name in names:
                error = f"  {found[name]:.3g}" if isinstance(found, dict) else ""
                lines.append(f"  {printable(name):<{width}}{error}".rstrip())
            lines += [f"  … {len(found) - len(names)} more"] * (len(found) > len(names))
        return "\n".join(lines) or "Every condition is met, and every variable is determined."

    def __repr__(self) -> str:
        return f"ModelCheck({', '.join(f'{field}={len(getattr(self, field))}' for field in _HEADINGS)})"

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"


def _largest_first(errors: dict[str, float]) -> dict[str, float]:
    return dict(sorted(errors.items(), key=lambda item: -np.nan_to_num(item[1], nan=np.inf)))


def check(layout: Layout, x: Any) -> ModelCheck:
    """A result brings its own parameters and prices, unless the model has gained some since."""
    parameters, others = layout.values(), np.zeros(0)
    if isinstance(x, ModelResult) and x._native.model_values is not None:
        prices, own_parameters = x._native.model_values
        parameters = own_parameters if len(own_parameters) == len(parameters) else parameters
        if len(prices) == layout.size("constraint"):
            others = np.concatenate([prices, x._native.kink_weights])
    solver = ModelSolver(layout, parameters)
    conditions, is_fixed, constraints, unused, undetermined = solver._native.check(solver._start(x, "x"), others)
    unmet = np.flatnonzero(conditions)
    errors: dict[str, float] = {}
    dropped: dict[str, float] = {}
    for name, index in zip(layout.conditions(unmet), unmet, strict=True):
        (dropped if is_fixed[index] else errors)[name] = float(conditions[index])
    broken = np.flatnonzero(constraints)
    errors.update(zip(layout.entries("constraint", broken), constraints[broken].tolist(), strict=True))
    return ModelCheck(
        errors=_largest_first(errors),
        dropped=_largest_first(dropped),
        unused=layout.entries("variable", unused),
        undetermined=layout.entries("variable", undetermined),
    )

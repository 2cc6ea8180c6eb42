"""Named results as one vector, for derivatives and layers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _arrays
from .expression import PARAMETER, PRICE, VARIABLE, Expression, lift, tape_of
from .layout import Part

if TYPE_CHECKING:
    from .._arrays import Array
    from .layout import Layout


def _part(layout: Layout, name: Any, given: Any) -> Part:
    """`given` is an expression, the name of a part, or anything else if `name` is that."""
    if tape_of(given) is None:
        return layout.part(given if isinstance(given, str) else name)
    found = lift(layout.tape, given, f"the output {name}")
    for leaf, kind in (VARIABLE, "variable"), (PARAMETER, "parameter"), (PRICE, "constraint"):
        if max(layout.tape.leaves_in(found._ids.ravel(), leaf), default=-1) >= layout.size(kind):
            raise ValueError(f"the output {name} uses a {kind} that the model got after this solver was made")
    return Part("expression", found._ids, found._axes)


class Outputs:
    """The extension knows some expressions, `ids`, followed by every price. `columns` picks the named ones."""

    def __init__(self, layout: Layout, names: Any = None) -> None:
        if names is None:
            names = layout.of_kind("variable")
        given = names if isinstance(names, Mapping) else {}
        names = [names] if isinstance(names, str | Expression) else _arrays.sequence(names, "outputs")
        if any(isinstance(name, Expression) for name in names):
            raise TypeError('outputs takes an expression under a name of its own, as in {"welfare": expression}')
        self.parts = {name: _part(layout, name, given.get(name)) for name in names}
        expressions = [part.ids.ravel() for part in self.parts.values() if part.kind != "constraint"]
        self.ids = np.concatenate([np.zeros(0, np.uint32), *expressions])
        self.on_tape = layout.tape, self.ids
        self.width = len(self.ids) + layout.size("constraint")
        columns, used = [np.zeros(0, int)], 0
        for part in self.parts.values():
            is_price = part.kind == "constraint"
            columns.append((len(self.ids) + part.first if is_price else used) + np.arange(part.ids.size))
            used += 0 if is_price else part.ids.size
        self.columns = np.concatenate(columns)

    def spread(self, weights: Array) -> Array:
        """Weights of the named entries, as the extension takes them."""
        spread = np.zeros((*weights.shape[:-1], self.width))
        spread[..., self.columns] = weights
        return spread

    def unpack(self, entries: Any) -> dict[str, Any]:
        """By name, from the last axis of an array of any library."""
        found, first = {}, 0
        for name, part in self.parts.items():
            found[name] = entries[..., first : first + part.ids.size].reshape((*entries.shape[:-1], *part.ids.shape))
            first += part.ids.size
        return found

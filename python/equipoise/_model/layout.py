"""Where each named part of a model lies among its numbers, and what its entries are called."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _arrays, _stored
from .._core import Tape
from .labels import Axes, Labels, Source, in_order

if TYPE_CHECKING:
    from .._arrays import Array
    from .expression import Ids

_MENTION = re.compile(r"\b(F|x|A|A_eq|constraint|player)\[(\d+)\]")
_PHRASES = {
    ": K is unbounded along `ray`, and f(x, x + ray) < 0 for every x in K;": ":",
    "bound K in that direction": "add bounds",
    "bound K": "add bounds",
    "K is empty": "the constraints conflict",
    "K may be empty or badly scaled": "the constraints may conflict or be badly scaled",
    "parts of K don't agree, so K may be empty": "sets don't agree, so they may conflict",
    "f(x, ·) may not be convex": "a player's problem may not be convex",
    "run check_assumptions": "check the signs of the conditions",
}
"""What the extension says of f and K, in a model's words."""


class Part(NamedTuple):
    """A named array. A constraint's entries are counted by `first`; so are a variable's, and a parameter's."""

    kind: str
    ids: Ids
    axes: Axes
    first: int = 0
    variables: Ids | None = None
    """Those that a complement, a player or a bifunction decides."""
    options: Any = None

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.ids.size)

    def entry(self, name: str, position: int) -> str:
        index = np.unravel_index(position, self.ids.shape)
        axes = self.axes or (None,) * len(index)
        labels = (str(labels.names[i] if labels else i) for i, labels in zip(index, axes, strict=True))
        return f"{name}[{', '.join(labels)}]" if index else name


class Layout:
    """The parts of a model, by name, in the order in which they were added."""

    def __init__(self, tape: Tape, parts: dict[str, Part]) -> None:
        self.tape, self.parts = tape, parts

    def of_kind(self, *kinds: str) -> dict[str, Part]:
        return {name: part for name, part in self.parts.items() if part.kind in kinds}

    def size(self, kind: str) -> int:
        return sum(part.ids.size for part in self.of_kind(kind).values())

    def joined(self, kind: str, option: str, dtype: Any = float) -> Any:
        """One option of all parts of a kind, end to end."""
        return np.concatenate(
            [np.zeros(0, dtype), *(part.options[option].ravel() for part in self.of_kind(kind).values())]
        )

    def values(self) -> Any:
        """The parameters as they were declared."""
        return self.joined("parameter", "value")

    def part(self, name: Any, *kinds: str) -> Part:
        part = self.parts.get(name) if isinstance(name, str) else None
        if part is None or (kinds and part.kind not in kinds):
            known = ", ".join(list(self.of_kind(*kinds) if kinds else self.parts)[:12]) or "none"
            raise KeyError(f"the model has no {' or '.join(kinds) or 'part'} named {name!r}; it has {known}")
        return part

    def numbers(self, name: str, value: Any, *kinds: str, leading: int = 0) -> Array:
        """A checked value for a part. A single number serves all entries."""
        part = self.part(name, *kinds)
        if isinstance(value, list | tuple) and value and hasattr(value[0], "to_numpy"):
            value = [in_order(row, name, part.axes) for row in value]
        axes = part.axes if len(getattr(value, "axes", ())) > leading else ()
        numbers = _arrays.real_array(in_order(value, name, axes), name)
        if numbers.ndim < leading or numbers.shape[leading:] not in (part.ids.shape, ()):
            each = " for each problem" * leading
            raise ValueError(f"{name} must have shape {part.ids.shape}{each}, but its shape is {numbers.shape}")
        for position in np.flatnonzero(np.isnan(numbers))[:1]:
            is_entry = numbers.ndim > leading
            raise ValueError(f"{part.entry(name, position % part.ids.size) if is_entry else name} must not hold NaN")
        head = numbers.shape[:leading]
        spread = numbers if numbers.ndim > leading else numbers.reshape(head + (1,) * part.ids.ndim)
        return np.array(np.broadcast_to(spread, head + part.ids.shape), order="C")

    def pack(self, given: Any, name: str, kind: str, base: Array | None = None) -> Array:
        """All numbers of one kind: those given by name, and the rest from `base` or zero."""
        packed = np.zeros(self.size(kind)) if base is None else base.copy()
        for key, value in by_name(given, name).items():
            packed[self.part(key, kind).span] = self.numbers(key, value, kind).ravel()
        return packed

    def positions(self, names: Any) -> Ids:
        """Those of the named parameters' entries."""
        spans = [self.parts[name].span for name in names]
        return np.concatenate([np.zeros(0, int), *(np.arange(span.start, span.stop) for span in spans)]).astype(
            np.uint32
        )

    def unpack(self, packed: Array, kind: str) -> dict[str, Array]:
        return {name: packed[part.span].reshape(part.ids.shape) for name, part in self.of_kind(kind).items()}

    def entry(self, kind: str, index: int) -> str | None:
        parts = self.of_kind(kind).items()
        return next((part.entry(name, index - part.first) for name, part in parts if index < part.span.stop), None)

    def entries(self, kind: str, indices: Any) -> list[str]:
        """The names of many entries of one kind."""
        parts = list(self.of_kind(kind).items())
        numbers = np.searchsorted([part.span.stop for _, part in parts], indices, side="right")
        owners = (parts[number] for number in numbers)
        return [part.entry(name, index - part.first) for (name, part), index in zip(owners, indices, strict=True)]

    def conditions(self, variables: Any) -> list[str]:
        """The names of these variables' conditions. A variable without one lends its own."""
        names = dict(zip(np.ravel(variables).tolist(), self.entries("variable", variables), strict=True))
        for name, part in self.of_kind("complement", "player", "bifunction").items():
            for position, index in enumerate(np.ravel(part.variables).tolist()):  # type: ignore[arg-type]
                if index in names:
                    is_own = part.kind == "complement"
                    names[index] = part.entry(name, position) if is_own else f"the slope of {name} in {names[index]}"
        return list(names.values())

    def reword(self, text: str, places: list[tuple[str, int]] | None = None) -> str:
        """Replaces the extension's positions by names. `places` is what it calls each constraint."""

        def name_of(mention: re.Match[str]) -> str:
            kind, index = mention[1], int(mention[2])
            if kind == "x" and index >= self.size("variable"):
                is_price = places and ("F", index) in places
                return f"the price of {self.reword(f'F[{index}]', places)}" if is_price else "the slope of a kink"
            if places and (kind, index) in places:
                kind, index = "constraint", places.index((kind, index))
            if kind == "player":
                return list(self.of_kind("player", "bifunction") | self.of_kind("leader"))[index]
            if kind == "F":
                unnamed = "the condition of a kink" if places is not None else "a constraint"
                return self.conditions([index])[0] if index < self.size("variable") else unnamed
            found = self.entry({"x": "variable"}.get(kind, kind), index)
            return found or "a constraint"

        for phrase, own in _PHRASES.items():
            text = text.replace(phrase, own)
        return _MENTION.sub(name_of, text)

    def __reduce__(self) -> tuple[Any, ...]:
        plain = {
            name: (part.kind, part.ids, tuple(labels and labels.names for labels in part.axes), *part[3:])
            for name, part in self.parts.items()
        }
        return _stored.reduce("Layout", self.tape.store(), plain)


def by_name(given: Any, name: str) -> Any:
    if not hasattr(given, "items"):
        raise TypeError(f"{name} must be a dictionary by name, not {type(given).__name__}")
    return given


def _restore(tape: Any, parts: dict[str, Any]) -> Layout:
    def part(kind: str, ids: Ids, axes: Any, *rest: Any) -> Part:
        source = Source.PARAMETER if kind == "parameter" else Source.VARIABLE
        return Part(kind, ids, tuple(Labels(names, source) if names else None for names in axes), *rest)

    return Layout(Tape.load(*tape), {name: part(*stored) for name, stored in parts.items()})


_stored.register("Layout", _restore)

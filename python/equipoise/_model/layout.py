"""Where each named part of a model lies among its numbers, and what its entries are called."""

from __future__ import annotations

import copyreg
import re
from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _arrays, _labels, _stored
from .._core import Tape
from .axis import Axes, Labels, Source
from .functions import Function
from .indexing import by_label, select
from .labels import in_order
from .placement import Frame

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

    @property
    def frame(self) -> Frame:
        return Frame(self.axes, self.ids.shape)

    def entry(self, name: str, position: int) -> str:
        index = np.unravel_index(position, self.ids.shape)
        axes = self.axes or (None,) * len(index)
        labels = (str(labels.names[i] if labels else i) for i, labels in zip(index, axes, strict=True))
        return f"{name}[{', '.join(labels)}]" if index else name

    def numbers(self, name: str, value: Any, leading: int = 0, base: Array | None = None) -> Array:
        """A checked value, with `leading` axes before its own. A single number serves all entries.

        A dictionary gives some entries by label. The others come from `base`, which holds all numbers of this kind.
        """
        if isinstance(value, Mapping):
            value = self._with_entries(name, value, leading, base)
        if isinstance(value, list | tuple) and value and hasattr(value[0], "to_numpy"):
            value = [in_order(row, name, self.frame) for row in value]
        is_labelled = len(_labels.indexes_of(value)) > leading
        numbers = _arrays.real_array(in_order(value, name, self.frame) if is_labelled else value, name)
        shape = numbers.shape[leading:]
        # An axis that has met its own by label is repeated along the others.
        is_placed = is_labelled and numbers.ndim > np.ndim(value) and len(shape) == self.ids.ndim
        is_placed = is_placed and all(own in (1, length) for own, length in zip(shape, self.ids.shape, strict=True))
        if numbers.ndim < leading or (shape not in (self.ids.shape, ()) and not is_placed):
            each = " for each problem" * leading
            raise ValueError(f"{name} must have shape {self.ids.shape}{each}, but its shape is {numbers.shape}")
        head = numbers.shape[:leading]
        spread = np.broadcast_to(
            numbers if shape else numbers.reshape(head + (1,) * self.ids.ndim), head + self.ids.shape
        )
        for position in np.flatnonzero(np.isnan(spread))[:1]:
            raise ValueError(f"{self.entry(name, position % self.ids.size) if shape else name} must not hold NaN")
        return np.array(spread, order="C")

    def _with_entries(self, name: str, given: Mapping[Any, Any], leading: int, base: Array | None) -> Array:
        places = np.arange(self.ids.size).reshape(self.ids.shape)
        first: Any = given
        while isinstance(first, Mapping):
            first = next(iter(first.values()), ())
        rows = np.shape(first)[:leading]
        present = np.zeros(self.ids.size) if base is None else base[self.span]
        numbers = np.tile(present, (*rows, 1))
        for key, value in given.items():
            try:
                positions, axes = select(places, self.axes, key, by_label)
            except (KeyError, IndexError) as error:
                raise KeyError(f"{name} has no entry {key!r}: {error.args[0]}") from None
            chosen = Part(self.kind, np.asarray(positions), axes)
            own = chosen.numbers(f"{name}[{key!r}]", value, leading, present[chosen.ids.ravel()])
            if own.shape[:leading] != rows:
                raise ValueError(f"the entries of {name} must have as many rows as each other, but {key!r} has not")
            numbers[..., positions] = own
        return numbers.reshape(rows + self.ids.shape)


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

    def numbers(self, name: str, value: Any, *kinds: str, leading: int = 0, base: Array | None = None) -> Array:
        """A checked value for a part, with `leading` more axes. See `Part.numbers`."""
        return self.part(name, *kinds).numbers(name, value, leading, base)

    def pack(self, given: Any, name: str, kind: str, base: Array | None = None) -> Array:
        """All numbers of one kind: those given by name, and the rest from `base` or zero."""
        packed = np.zeros(self.size(kind)) if base is None else base.copy()
        for key, value in by_name(given, name).items():
            packed[self.part(key, kind).span] = self.numbers(key, value, kind, base=packed).ravel()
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

    def _entry_with_nan(self) -> str | None:
        """The first entry of a condition, a loss or a constraint that holds a constant NaN."""
        for name, part in self.of_kind("complement", "constraint", "player", "leader", "bifunction").items():
            ids = np.array([part.options["loss"]], np.uint32) if part.kind == "bifunction" else part.ids.ravel()
            for position in np.flatnonzero(self.tape.have_nan(ids))[:1]:
                return part.entry(name, int(position))
        return None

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

        if "NaN" in text and (entry := self._entry_with_nan()):
            return (
                f"{entry} is NaN because its data are, as where unstack or reindex has found no value; "
                "fill them, or declare the variable only on the tuples that exist"
            )
        for phrase, own in _PHRASES.items():
            text = text.replace(phrase, own)
        return _MENTION.sub(name_of, text)

    def parts_for_extension(self, values: Array) -> SimpleNamespace:
        """The model as the extension takes it."""
        forces, variables = np.zeros(self.size("variable"), np.uint32), self.of_kind("variable").values()
        for part in self.of_kind("complement").values():
            forces[part.variables] = part.ids.ravel()
        players = self.of_kind("player", "bifunction")
        leaders = self.of_kind("leader")
        numbers = {name: number for number, name in enumerate(players | leaders)}
        constraints = self.of_kind("constraint").values()
        return SimpleNamespace(
            tape=self.tape,
            lower=self.joined("variable", "lower", np.uint32),
            upper=self.joined("variable", "upper", np.uint32),
            start=self.joined("variable", "start"),
            within=[(part.first, part.options["within"]._native) for part in variables if part.options["within"]],
            forces=forces,
            players=[(part.variables, part.options["loss"], part.kind == "bifunction") for part in players.values()],
            leader=next(((part.variables, part.options["loss"]) for part in leaders.values()), None),
            definitions=[(part.variables, part.ids) for part in self.of_kind("definition").values()],
            constraints=[
                (
                    part.ids.ravel(),
                    part.options["is_equation"],
                    numbers.get(part.options["player"]),
                    part.options.get("is_moving", False),
                )
                for part in constraints
            ],
            values=values,
            places={name: (part.first, part.ids.shape) for name, part in self.of_kind("parameter").items()},
        )

    def __reduce__(self) -> tuple[Any, ...]:
        plain = {
            name: (part.kind, part.ids, tuple(labels and labels.stored() for labels in part.axes), *part[3:])
            for name, part in self.parts.items()
        }
        return _stored.reduce("Layout", self.tape, plain)


def by_name(given: Any, name: str) -> Any:
    if not hasattr(given, "items"):
        raise TypeError(f"{name} must be a dictionary by name, not {type(given).__name__}")
    return given


def _restore(tape: Any, parts: dict[str, Any]) -> Layout:
    def part(kind: str, ids: Ids, axes: Any, *rest: Any) -> Part:
        source = Source.PARAMETER if kind == "parameter" else Source.VARIABLE
        return Part(kind, ids, tuple(Labels.restored(names, source) if names else None for names in axes), *rest)

    tape = tape if isinstance(tape, Tape) else Tape.load(*tape)
    return Layout(tape, {name: part(*stored) for name, stored in parts.items()})


def _restore_tape(stored: Any, functions: list[Function]) -> Tape:
    tape = Tape.load(*stored)
    for function in functions:
        function.number_on(tape)
    return tape


# As an object of its own in a pickle, a tape stays shared between a model and the results that are stored with it.
copyreg.pickle(Tape, lambda tape: _stored.reduce("Tape", tape.store(), tape.functions()))
_stored.register("Tape", _restore_tape)
_stored.register("Layout", _restore)

"""A model's result for a person: by name and label, in a terminal or in a notebook."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .._results import Result
    from .layout import Layout

_HEADINGS = {"variable": "Variables", "constraint": "Prices", "leader player": "Objectives", "complement": "Conditions"}
_MOST_ENTRIES = 12
"""Of one name. There are as many names of one kind at most."""
_MOST_CHARACTERS = 60

Row = tuple[str, str]
Reader = Callable[[str], Any]
"""Gives the values that bear a name."""


def _shown(count: int, most: int) -> Iterator[int | None]:
    """The first and the last positions, with None for those in between."""
    is_long = count > most
    yield from [*range(most // 2), None, *range(count - most // 2, count)] if is_long else range(count)


def printable(name: str) -> str:
    """A label can neither break a line nor command a terminal."""
    name = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)
    return name if len(name) <= _MOST_CHARACTERS else f"{name[: _MOST_CHARACTERS - 12]}…{name[-11:]}"


def _rows(read: Reader, layout: Layout, kinds: str, most: int) -> Iterator[Row]:
    parts = list(layout.of_kind(*kinds.split()).items())
    for number in _shown(len(parts), most):
        if number is None:
            yield f"… {len(parts) - most // 2 * 2} more names", ""
            continue
        name, part = parts[number]
        values = np.ravel(read(name))
        for at in _shown(values.size, most):
            if at is None:
                yield f"… {values.size - most // 2 * 2} more", ""
            else:
                yield printable(part.entry(name, at)), f"{values[at] + 0.0:.6g}"


def _sections(read: Reader, layout: Layout, most: int) -> dict[str, list[Row]]:
    return {heading: rows for kind, heading in _HEADINGS.items() if (rows := list(_rows(read, layout, kind, most)))}


def _summary(result: Result) -> list[str]:
    steps = f"{result.iterations} iteration{'s' * (result.iterations != 1)}"
    first = f"{result.status}: residual {result.residual:.1e} after {steps}, {result.solve_time:.3g} s"
    return [first] if result.success else [first, result.message, "These values are not a solution."]


def text(result: Result, read: Reader, layout: Layout, most: int = _MOST_ENTRIES) -> str:
    lines, sections = _summary(result), _sections(read, layout, most)
    width = max(len(name) for rows in sections.values() for name, _ in rows)
    for heading, rows in sections.items():
        lines += ["", heading, *(f"  {name:<{width}}  {value:>12}".rstrip() for name, value in rows)]
    return "\n".join(lines)


def html(result: Result, read: Reader, layout: Layout) -> str:
    left = 'style="text-align: left"'
    lines = [f"<p>{escape(line)}</p>" for line in _summary(result)] + ["<table>"]
    for heading, rows in _sections(read, layout, _MOST_ENTRIES).items():
        lines.append(f'<tr><th colspan="2" {left}>{heading}</th></tr>')
        lines += [
            f'<tr><td {left}>{escape(name)}</td><td style="text-align: right">{value}</td></tr>' for name, value in rows
        ]
    # These classes keep a notebook from reading $ in a label as mathematics.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *lines, "</table></div>"])

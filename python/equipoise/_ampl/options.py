"""The command's options, from the environment and from its arguments."""

from __future__ import annotations

import os

from .. import _path_options

_VARIABLES = "path_options", "pathampl_options", "equipoise_options"
"""A later one overrules an earlier one, and the arguments overrule them all."""
_OWN = {
    "wantsol": "1 to write the .sol file without -AMPL",
    "version": "without a value: prints the version",
}
"""These are for the command, and not for the solve."""


def listing() -> str:
    meanings = {name: meaning for name, (_, meaning) in _path_options.OPTIONS.items()} | _OWN
    lines = [f"{name:<12}{meaning}" for name, meaning in meanings.items()]
    return "\n".join([*lines, "", "PATH's other options are accepted and ignored."])


def parse(words: list[str], from_environment: bool) -> tuple[dict[str, object], list[str]]:
    """The options, and the names of those that are ignored."""
    # An argument's value may hold spaces without being quoted.
    quoted = [_quoted(word) for word in words]
    texts = [os.environ.get(name, "") for name in _VARIABLES if from_environment] + [" ".join(quoted)]
    chosen: dict[str, object] = {}
    ignored: list[str] = []
    for text in filter(None, texts):
        given = _path_options.settings(text)
        if "version" in given:
            chosen["version"] = given.pop("version") is not None
        if "wantsol" in given:
            chosen["wantsol"] = _path_options.converted("wantsol", given.pop("wantsol"), int, _OWN["wantsol"])
        own, skipped = _path_options.translate(dict(given))
        for name in own.keys() - _path_options.OPTIONS.keys():
            raise ValueError(f"{name} is an option of neither equipoise nor PATH; `equipoise -=` lists them")
        chosen, ignored = chosen | own, ignored + skipped
    return chosen, list(dict.fromkeys(ignored))


def _quoted(word: str) -> str:
    name, _, value = word.partition("=")
    is_bare = len(name.split()) == 1 and len(value.split()) > 1 and not set(value) & set("\"'=")
    return f'{name}="{value}"' if is_bare else word

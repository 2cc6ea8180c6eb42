"""The command's options, from the environment and from its arguments."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Any

from .. import _path_options

_VARIABLES = "path_options", "pathampl_options", "equipoise_options"
"""A later one overrules an earlier one, and the arguments overrule them all."""
_SETTING = re.compile(r"""([^\s=]+)(?:\s*=\s*|\s+|$)("[^"]*"|'[^']*'|\S*)""")


def _whole(text: str) -> int:
    if not float(text).is_integer():
        raise ValueError
    return int(float(text))


_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "tol": (float, "the relative residual to reach (1e-8); also convergence_tolerance"),
    "atol": (float, "an absolute error that is accepted in any condition (0)"),
    "max_iter": (_whole, "the most iterations (100000); also major_iteration_limit"),
    "time_limit": (float, "the most seconds (no limit)"),
    "threads": (_whole, "the most cores (all)"),
    "verbose": (lambda text: _path_options.is_on(text, "verbose"), "yes or no, for the table of progress; also output"),
    "method": (str, "auto, or extragradient or linesearch"),
    "stop": (str, "residual or step, for those two methods"),
    "rho": (float, "their fixed step"),
    "alpha": (float, "of the line search (0.5)"),
    "theta": (float, "of the line search (0.5)"),
    "gamma": (float, "of the line search (1)"),
    "projection": (str, "cut or plain, of the line search"),
    "subsolver": (str, "auto or clarabel"),
}


def listing() -> str:
    lines = [f"{name:<12}{meaning}" for name, (_, meaning) in _OPTIONS.items()]
    return "\n".join([*lines, "", "PATH's other options are accepted and ignored."])


def _settings(text: str) -> dict[str, str]:
    """AMPL takes a space in place of =."""
    return {name: value.strip("\"'") for name, value in _SETTING.findall(text)}


def parse(words: list[str], from_environment: bool) -> tuple[dict[str, Any], list[str]]:
    """The options of a solve, and the names of those that are ignored."""
    # An argument's value may hold spaces without being quoted.
    quoted = [re.sub(r"^([^\s=]+)=([^\"']*\s[^\"']*)$", r'\1="\2"', word) for word in words]
    texts = [os.environ.get(name, "") for name in _VARIABLES if from_environment] + [" ".join(quoted)]
    given: dict[str, Any] = {}
    ignored: list[str] = []
    for text in texts:
        own, skipped = _path_options.translate(_settings(text))
        given, ignored = given | own, ignored + skipped
    options = {}
    for name, value in given.items():
        if name not in _OPTIONS:
            raise ValueError(f"{name} is an option of neither equipoise nor PATH; `equipoise -=` lists them")
        try:
            options[name] = _OPTIONS[name][0](value)
        except ValueError:
            raise ValueError(f"{name} can't be {value!r}; it is {_OPTIONS[name][1].partition(';')[0]}") from None
    return options, list(dict.fromkeys(ignored))

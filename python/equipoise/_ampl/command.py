"""The `equipoise` command, for a person and for AMPL, JuMP and Pyomo."""

from __future__ import annotations

import io
import os
import sys
from pathlib import Path
from typing import Any

from .. import _path_options
from .._core import VERSION
from .._model import display
from .._model.solver import solve_once
from . import options, solution
from .reading import NlFile

USAGE = """usage: equipoise MODEL.nl [key=value ...]     solves, and prints the solution by name
       equipoise STUB -AMPL [key=value ...]   solves STUB.nl, and writes STUB.sol
       equipoise -v | -= | --help             the version, the options, this text

It exits with 0 if the model is solved, 1 if not, and 2 on a bad file or option.
With -AMPL it exits with 0 once STUB.sol is written, and also reads its options from
the variables path_options, pathampl_options and equipoise_options."""
_UNSOLVED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_MOST_SHOWN = 1000


def _settings(words: list[str], from_environment: bool) -> dict[str, Any]:
    chosen, ignored = options.parse(words, from_environment)
    if ignored:
        print(_path_options.note(ignored))
    return chosen


def _for_a_person(name: str, words: list[str]) -> int:
    chosen = {"verbose": True} | _settings(words, from_environment=False)
    file = NlFile(name if Path(name).is_file() or name.endswith(".nl") else f"{name}.nl")
    result = solve_once(file, None, chosen)
    text = display.text(result, result.__getitem__, result._layout, _MOST_SHOWN)
    # The table of progress has ended with the same first line.
    print(text.partition("\n")[2] if chosen["verbose"] and result.iterations else text)
    return 0 if result.success else _UNSOLVED


def _for_a_client(stub: str, words: list[str]) -> int:
    answer = Path(f"{stub}.sol")
    # Whatever happens next, an old answer must not pass for the new one.
    answer.unlink(missing_ok=True)
    chosen, file = _settings(words, from_environment=True), NlFile(f"{stub}.nl")
    try:
        result = solve_once(file, None, chosen)
    except KeyboardInterrupt:
        solution.write_interruption(answer, file)
        return 0
    solution.write_result(answer, file, result)
    print(f"equipoise {VERSION}: {result.status}: {result.message}")
    return 0


def _run(words: list[str]) -> int:
    for flags, text in [("-v --version", f"equipoise {VERSION}"), ("-=", options.listing()), ("-h -? --help", USAGE)]:
        if set(words) & set(flags.split()):
            print(text)
            return 0
    rest = [word for word in words if word != "-AMPL"]
    if not rest or rest[0].startswith("-"):
        raise ValueError(f"the first argument must name a .nl file\n{USAGE}")
    if "-AMPL" in words:
        return _for_a_client(rest[0].removesuffix(".nl"), rest[1:])
    return _for_a_person(rest[0], rest[1:])


def main() -> int:
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        code = _run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, and Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _UNSOLVED
    except (OSError, ValueError, TypeError, MemoryError) as error:
        reason = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        print(f"equipoise: {reason}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("equipoise: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return code
